"""The times between the events of a channel that has a periodic signal."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...events import Events, Flag

LEAST = 16  # intervals
REACH_NS = 1000
_BLOCK = 256
_LONGEST_NS = 10**15  # its picoseconds fit in 64 bits
_FINE_PS = 50


class Histogram(NamedTuple):
    """`counts` of intervals at `offsets_ns` from their mean.

    `others` are intervals that are not in it: far from the period, or from before it was found.
    """

    period_ns: float
    std_ns: float
    offsets_ns: NDArray[np.float64]
    counts: NDArray[np.int64]
    others: int


class PulseIntervals:
    """Takes one channel's events. Only intervals between two unflagged neighbours count.

    The channel is periodic once 80% of a block of intervals are within 1 µs, and 1%, of their median.
    """

    def __init__(self) -> None:
        self._last: Events | None = None
        self._untried = np.empty(0, np.int64)
        self._period_ps = self._reach_ps = self._intervals = 0
        self._sum = self._squares = 0.0
        self._counts = np.zeros(2 * REACH_NS * 1000 // _FINE_PS + 1, np.int64)

    def add(self, events: Events) -> None:
        if self._last is not None:
            events = np.concatenate([self._last, events])
        self._last = events[-1:].copy()
        good = (events["flags"] == 0) | (events["flags"] == Flag.UNCALIBRATED)  # a delay moves both alike
        ns, ps = (np.diff(events[name].astype(np.int64))[good[1:] & good[:-1]] for name in ("gps_ns", "ps"))
        intervals = np.clip(ns, -_LONGEST_NS, _LONGEST_NS) * 1000 + ps
        self._intervals += len(intervals)
        self._untried = np.concatenate([self._untried, intervals])
        if not self._period_ps:
            whole = len(self._untried) // _BLOCK * _BLOCK
            self._untried = self._untried[self._search(self._untried[:whole].reshape(-1, _BLOCK)) :]
        self._count()

    def histogram(self) -> Histogram | None:
        if not self._period_ps and len(self._untried) >= LEAST:
            self._search(self._untried.reshape(1, -1))
            self._count()
        if not (count := int(self._counts.sum())):
            return None
        mean, used = self._sum / count, np.flatnonzero(self._counts)
        return Histogram(
            period_ns=(self._period_ps + mean) / 1000,
            std_ns=float(np.sqrt(max(self._squares - count * mean**2, 0) / (count - 1))) / 1000,
            offsets_ns=(used * _FINE_PS - mean) / 1000 - REACH_NS,
            counts=self._counts[used],
            others=self._intervals - count,
        )

    def _search(self, blocks: NDArray[np.int64]) -> int:
        """How many intervals come before the first periodic block."""
        middle = blocks.shape[1] // 2
        medians = np.partition(blocks, middle, axis=1)[:, middle]
        reach = np.minimum(medians // 100, REACH_NS * 1000)
        near = np.abs(blocks - medians[:, None]) <= reach[:, None]
        periodic = np.flatnonzero((near.mean(axis=1) >= 0.8) & (reach > 0))
        if not len(periodic):
            return blocks.size
        self._period_ps, self._reach_ps = int(medians[periodic[0]]), int(reach[periodic[0]])
        return int(periodic[0] * blocks.shape[1])

    def _count(self) -> None:
        if not self._period_ps or not len(self._untried):
            return
        offsets, self._untried = self._untried - self._period_ps, self._untried[:0]
        offsets = offsets[np.abs(offsets) <= self._reach_ps]
        self._sum += float(offsets.sum())
        self._squares += float(np.sum(offsets.astype(np.float64) ** 2))
        np.add.at(self._counts, (offsets + REACH_NS * 1000 + _FINE_PS // 2) // _FINE_PS, 1)
