"""How many pairs chance gives, measured at lags beside the window."""

from typing import NamedTuple

import numpy as np

from ..stats.arrays import Floats, Integers
from . import lags
from .side import Side
from .spells import usual_spell_ns

_WANTED_PAIRS = 100_000  # in the side bands, which are no wider than that needs
_GUARD = 5  # windows that are left to the tails of a true peak
_STEP = 2  # from one width of the bands that is tried to the next
_MOST_STEPS = 16
_LEAST = 10  # windows in a band, if the run is long enough
_LEAST_TICKS = 100  # in a narrowed band, so that one tick more or less does not matter
_ECHO_PS = 10**9  # within this lag, pairs may be the ringing or afterpulses of true coincidences
_SIGMAS = 3  # by which both narrower bands must be denser, for the wider ones to be given up
_NEGLIGIBLE = 0.01  # a share by which they may be denser besides


class Chance(NamedTuple):
    """Pairs for each picosecond of lag. `bands_ps` is None where steady rates had to be assumed."""

    density: float
    sigma: float
    overlap_s: float
    bands_ps: tuple[int, int] | None


def chance(a: Side, b: Side, window_ps: int, offset_ps: int, tick_ps: int = 1) -> Chance:
    """Counts the pairs in two side bands: ranges of lag on either side of the window.

    They see the same outages and changes of rate as the window does, if those last longer than the bands.
    So the bands are narrowed if the pairs are denser close to the window.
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
    reach = min(max(wanted, _LEAST * window_ps), shared / 20, lags.MAX_LAG_PS / 2)
    width = int(reach) // 1000 * 1000  # whole nanoseconds, to be fair to tables without `ps`
    widths = np.array([width // _STEP**n // 1000 * 1000 for n in range(_MOST_STEPS, -1, -1)])
    widths = widths[(widths >= max(_LEAST * window_ps, _LEAST_TICKS * tick_ps, _ECHO_PS)) | (widths == width)]
    exposures = np.array(
        [[overlap(way * inner, way * (inner + each)) * each for each in widths.tolist()] for way in (1, -1)]
    )
    if width < max(window_ps, 1) or not exposures[:, -1].any():
        return Chance(steady, steady * (1 / len(a) + 1 / len(b)) ** 0.5, shared / 1e12, None)
    edges = inner + np.append(0, widths)
    after = lags.histogram(a, b, offset_ps + edges)
    before = lags.histogram(a, b, offset_ps + 1 - edges[::-1])[::-1]
    counts = np.cumsum([after, before], axis=1)
    # The narrowest bands may hold echoes, so only the lags beyond them judge the width.
    chosen = _widest_level(counts - counts[:, :1], exposures - exposures[:, :1])
    found = int(counts[:, chosen].sum())
    scale = shared / float(exposures[:, chosen].sum())
    bands_ps = (inner, inner + int(widths[chosen]))
    return Chance(found * scale, max(found, 1) ** 0.5 * scale, shared / 1e12, bands_ps)


def _widest_level(counts: Integers, exposures: Floats) -> int:
    """The index of the widest bands that are as densely filled as all narrower ones.

    Each row is one side of the window, and each column a width, rising. Where the rates rise and fall
    together, pairs thin out with the lag on both sides. A true peak at another lag is on one side only.
    """
    for wide in range(1, counts.shape[1]):
        with np.errstate(divide="ignore", invalid="ignore"):
            expected = counts[:, wide, None] * exposures[:, :wide] / exposures[:, wide, None]
        is_denser = counts[:, :wide] - expected > _SIGMAS * np.sqrt(counts[:, :wide]) + _NEGLIGIBLE * expected
        if is_denser.all(axis=0).any():
            return wide - 1
    return int(counts.shape[1]) - 1
