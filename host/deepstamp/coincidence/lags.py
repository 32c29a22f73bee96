"""Exact counts of the pairs whose lag A - B is in a range, in bounded memory."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..stats.arrays import Integers
from .side import Side

MAX_LAG_PS = 10 * 86400 * 10**12
_BLOCK_ROWS = 1 << 15
_BLOCK_NS = 30 * 86400 * 10**9  # with the lags on each side, its picoseconds fit 64 bits


class Block(NamedTuple):
    """A run of A's events and all of B's that can pair with them, in ps from one origin."""

    first_a: int
    first_b: int
    a: Integers
    b: Integers

    def ranges(self, least_ps: int, most_ps: int) -> tuple[Integers, Integers]:
        """For each of `a`: where its partners in `b` begin, and how many they are."""
        begin = np.searchsorted(self.b, self.a - most_ps, "left")
        return begin, np.searchsorted(self.b, self.a - least_ps, "right") - begin


def blocks(a: Side, b: Side, least_ps: int, most_ps: int) -> Iterator[Block]:
    """A's events in blocks, each with the events of B that are within these lags of it."""
    start = 0
    while start < len(a):
        zero = int(a.gps_ns[start])
        stop = min(start + _BLOCK_ROWS, int(np.searchsorted(a.gps_ns, zero + _BLOCK_NS)))
        reach = [zero - most_ps // 1000 - 2, int(a.gps_ns[stop - 1]) - least_ps // 1000 + 2]
        low, high = np.searchsorted(b.gps_ns, reach).tolist()
        yield Block(start, low, a.ps_since(zero, slice(start, stop)), b.ps_since(zero, slice(low, high)))
        start = stop


def _expand(begin: Integers, counts: Integers) -> tuple[Integers, Integers]:
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) + (begin - (np.cumsum(counts) - counts))[rows]


def count(a: Side, b: Side, least_ps: int, most_ps: int) -> int:
    """The number of pairs with a lag from `least_ps` to `most_ps`, both included."""
    return sum(int(block.ranges(least_ps, most_ps)[1].sum()) for block in blocks(a, b, least_ps, most_ps))


def histogram(a: Side, b: Side, edges_ps: Integers) -> Integers:
    """The number of pairs in each bin of lags. A bin includes its lower edge, and not its upper one."""
    least = int(edges_ps[0])
    most = int(edges_ps[-1]) - 1
    total = np.zeros(len(edges_ps) - 1, np.int64)
    for block in blocks(a, b, least, most):
        begin, counts = block.ranges(least, most)
        if counts.sum() <= min(len(total), 100) * len(counts):
            rows, partners = _expand(begin, counts)
            bins = np.searchsorted(edges_ps, block.a[rows] - block.b[partners], "right") - 1
            total += np.bincount(bins, minlength=len(total))
        else:  # too many to list
            total -= np.diff([np.searchsorted(block.b, block.a - edge, "right").sum() for edge in edges_ps])
    return total


def indices(a: Side, b: Side, least_ps: int, most_ps: int) -> tuple[Integers, Integers]:
    """Each pair's places in A and in B."""
    in_a = [np.empty(0, np.int64)]
    in_b = [np.empty(0, np.int64)]
    for block in blocks(a, b, least_ps, most_ps):
        rows, partners = _expand(*block.ranges(least_ps, most_ps))
        in_a.append(rows + block.first_a)
        in_b.append(partners + block.first_b)
    return np.concatenate(in_a), np.concatenate(in_b)


def first_partners(a: Side, b: Side, least_ps: int, most_ps: int) -> tuple[Integers, Integers]:
    """As `indices`, but with only the earliest partner of each of A's events."""
    in_a = [np.empty(0, np.int64)]
    in_b = [np.empty(0, np.int64)]
    for block in blocks(a, b, least_ps, most_ps):
        begin, counts = block.ranges(least_ps, most_ps)
        in_a.append(np.flatnonzero(counts) + block.first_a)
        in_b.append(begin[counts > 0] + block.first_b)
    return np.concatenate(in_a), np.concatenate(in_b)


def differences_ps(a: Side, in_a: Integers, b: Side, in_b: Integers) -> Integers:
    """The time of each of these rows of A, less that of the row of B in the same place."""
    return np.asarray((a.gps_ns[in_a] - b.gps_ns[in_b]) * 1000 + (a.ps[in_a] - b.ps[in_b]))
