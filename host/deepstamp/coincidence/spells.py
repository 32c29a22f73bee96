"""How long a detector runs between outages. Side bands must be much shorter, or they reach into those."""

import numpy as np

from ..stats.arrays import Integers

_OUTAGE = 20  # times the interval that nine in ten keep to; steady random events never leave such a gap
_SAMPLE = 100_000  # intervals, from which that one is found


def usual_spell_ns(times_ns: Integers, close_ns: int) -> int:
    """The length of the spell of unbroken running that a typical event is in. The times must be sorted.

    Events within `close_ns` of each other may have one cause, and so say nothing of the rate.
    """
    intervals = np.diff(times_ns)
    apart = intervals[intervals > close_ns]
    if not len(apart):
        return int(intervals.sum())
    outage_ns = _OUTAGE * np.quantile(apart[:: len(apart) // _SAMPLE + 1], 0.9, method="lower")
    firsts = np.concatenate([[0], np.flatnonzero(intervals > outage_ns) + 1])
    ends = np.append(firsts[1:], len(times_ns))
    lengths_ns = times_ns[ends - 1] - times_ns[firsts]
    by_length = np.argsort(lengths_ns)
    events_so_far = np.cumsum((ends - firsts)[by_length])
    return int(lengths_ns[by_length[np.searchsorted(events_so_far, len(times_ns) / 2)]])
