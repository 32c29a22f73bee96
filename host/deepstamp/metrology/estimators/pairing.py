"""Which pulse on one input belongs to which on another."""

import numpy as np

from ...stats.arrays import Integers
from ...time.scales import NS


def nearest(among: Integers, times: Integers) -> Integers:
    """For each of `times`, the index of the nearest of `among`, which must be sorted."""
    after = np.minimum(np.searchsorted(among, times), len(among) - 1)
    before = np.maximum(after - 1, 0)
    return np.where(np.abs(times - among[before]) <= np.abs(among[after] - times), before, after)


def pair_nearest(a_ns: Integers, b_ns: Integers) -> tuple[Integers, Integers]:
    """Indices of the pulses that are each other's nearest, within half a second. Both must be sorted."""
    if not len(a_ns) or not len(b_ns):
        return np.empty(0, np.int64), np.empty(0, np.int64)
    partner = nearest(b_ns, a_ns)
    mutual = nearest(a_ns, b_ns)[partner] == np.arange(len(a_ns))
    mine = np.flatnonzero(mutual & (np.abs(b_ns[partner] - a_ns) <= NS // 2))
    return mine, partner[mine]
