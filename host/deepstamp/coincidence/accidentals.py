"""How many pairs chance gives, measured at lags beside the window."""

from typing import NamedTuple

import numpy as np

from . import lags
from .side import Side
from .spells import usual_spell_ns

_WANTED_PAIRS = 100_000  # in the side bands, which are no wider than that needs
_GUARD = 5  # windows that are left to the tails of a true peak


class Chance(NamedTuple):
    """Pairs for each picosecond of lag. `bands_ps` is None where steady rates had to be assumed."""

    density: float
    sigma: float
    overlap_s: float
    bands_ps: tuple[int, int] | None


def chance(a: Side, b: Side, window_ps: int, offset_ps: int) -> Chance:
    """Counts the pairs in two side bands: ranges of lag on either side of the window.

    They see the same outages and changes of rate as the window does, if those last longer than the bands.
    """
    if not len(a) or not len(b):
        return Chance(0.0, 0.0, 0.0, None)
    zero = int(a.gps_ns[0])
    a_end, b_start, b_end = ((int(ns) - zero) * 1e3 for ns in (a.gps_ns[-1], b.gps_ns[0], b.gps_ns[-1]))
    b_start += offset_ps
    b_end += offset_ps

    def overlap(least: float, most: float) -> float:
        """The mean time that both lists cover, when B is moved by these lags."""
        moves = least + (most - least) * (np.arange(200) + 0.5) / 200
        return float((np.minimum(a_end, b_end + moves) - np.maximum(0, b_start + moves)).clip(0).mean())

    shared = overlap(-window_ps, window_ps)
    if not shared:
        return Chance(0.0, 0.0, 0.0, None)
    steady = len(a) / a_end * len(b) / (b_end - b_start) * shared
    inner = -(-_GUARD * window_ps // 1000) * 1000 + 1000
    # Outages of one list alone do no harm, since the other is then as busy in the bands as in the window.
    spell_ps = 1e3 * max(usual_spell_ns(side.gps_ns, inner // 1000) for side in (a, b))
    wanted = min(_WANTED_PAIRS / steady / 2, spell_ps / 20)
    reach = min(max(wanted, 10 * window_ps), shared / 20, lags.MAX_LAG_PS / 2)
    width = int(reach) // 1000 * 1000  # whole nanoseconds, to be fair to tables without `ps`
    bands = [(inner, inner + width - 1), (-inner - width + 1, -inner)]
    exposure = sum(overlap(*band) for band in bands) * width
    if width < max(window_ps, 1) or not exposure:
        return Chance(steady, steady * (1 / len(a) + 1 / len(b)) ** 0.5, shared / 1e12, None)
    found = sum(lags.count(a, b, offset_ps + least, offset_ps + most) for least, most in bands)
    scale = shared / exposure
    return Chance(found * scale, max(found, 1) ** 0.5 * scale, shared / 1e12, (inner, inner + width))
