"""Labels, which are Coarse Times: their 32-bit wrap on some boards, and their move to GPS time."""

import numpy as np

from ..formats.link import COARSE_HZ, Scale
from ..formats.records import CORE_HZ, COUNT_MAX
from ..formats.timing import MAX_RATE
from ..state import Resumable
from ..stats.arrays import Integers, Mask
from ..time.scales import to_gps
from .columns import latest, previous

CYCLES_PER_COARSE = CORE_HZ // COARSE_HZ
WRAP = 1 << 32  # boards that keep only 32 bits reach it on 2027-08-16
NEAR_WRAP = 90 * 86400 * COARSE_HZ  # a fall from this close below the wrap to this close above 0 is one


def whole_periods(counts: Integers) -> Integers:
    """The units of Coarse Time that each count of cycles stands for; 0 if far from a whole number."""
    steps = np.rint(counts / CYCLES_PER_COARSE).astype(np.int64)
    whole = steps * CYCLES_PER_COARSE
    return np.where((np.abs(counts - whole) <= MAX_RATE * whole) & (counts < COUNT_MAX), steps, 0)


class Unwrapper(Resumable):
    """`wrapped` says that the stream has passed the wrap."""

    STATE = ("wrapped", "_last")

    def __init__(self, wrapped: bool) -> None:
        self.wrapped = wrapped
        self._last = 0  # the latest label that could be trusted

    def unwrap(self, labels: Integers, shown: Mask, trusted: Mask) -> Integers:
        """The labels past any wrap. Those not `shown` stay; only `trusted` ones bear on later ones."""
        trusted = trusted & shown
        last = latest(labels, trusted, self._last)
        before = previous(last, self._last)
        self._last = int(last[-1])
        past = (labels < NEAR_WRAP) & (before > WRAP - NEAR_WRAP) & (before < WRAP)
        if not (self.wrapped or past.any()):
            return labels
        for_good = np.logical_or.accumulate(past & trusted) | self.wrapped
        self.wrapped = bool(for_good[-1])
        return np.where(shown & (past | for_good) & (labels < WRAP // 2), labels + WRAP, labels)


def on_gps_time(labels: Integers, scales: Integers) -> Integers:
    """Each label, which is on its `link.Scale`, moved to GPS time. A label of 0 stays."""
    on_utc = (scales == Scale.UTC.value) & (labels != 0)
    if not on_utc.any():
        return labels
    chosen = labels[on_utc]
    moved = labels.copy()
    leap = to_gps(int(chosen.min()), Scale.UTC)
    if leap == to_gps(int(chosen.max()), Scale.UTC):
        moved[on_utc] += leap
    else:
        moved[on_utc] += [to_gps(label, Scale.UTC) for label in chosen.tolist()]
    return moved
