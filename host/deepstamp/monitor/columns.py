"""Operations on columns that stand in for the watches' loops over rows."""

import numpy as np

from ..stats.arrays import Integers, Mask


def leading(mask: Mask) -> int:
    """How many values are true before the first false one."""
    return len(mask) if mask.all() else int(mask.argmin())


def thinned(places: Integers, gap: int, start: int) -> Integers:
    """The indices of the first place at `start` or later, and of each first one `gap` after the last taken.

    A place that is lower than an earlier one is never taken.
    """
    places = np.maximum.accumulate(places)
    count = len(places)
    first = int(np.searchsorted(places, start))
    if (np.diff(places[first:]) >= gap).all():
        return np.arange(first, count)
    # Each pass doubles the number of indices found, and the length of the jump from one to a later one.
    jump = np.append(np.searchsorted(places, places + gap), count)
    taken = np.array([first])
    while taken[-1] < count:
        taken = np.concatenate([taken, jump[taken]])
        jump = jump[jump]
    return taken[taken < count]
