"""The search for coincidences of any fold among the channels of one table.

Going through the events in order of time, each opens a window. If that holds `fold` or more different
channels, all its events are one coincidence, and the search goes on with the first event after them.
"""

from typing import NamedTuple

import numpy as np

from ..stats.arrays import Integers, Mask
from . import lags
from .side import Side


class Windows(NamedTuple):
    """Each window holds the events from the row `first` up to, but not including, the row `end`."""

    first: Integers
    end: Integers

    def take(self, which: slice | Mask) -> "Windows":
        return Windows(self.first[which], self.end[which])

    def first_hits(self, events: Side, channel: int) -> Integers:
        """For each window, the row of its first event on this channel, or -1 if it has none."""
        rows = np.append(np.flatnonzero(events.channel == channel), len(events))
        hits = rows[np.searchsorted(rows, self.first)]
        return np.where(hits < self.end, hits, -1)

    def folds(self, events: Side) -> Integers:
        """The number of different channels in each window."""
        counts = np.zeros(len(self.first), np.int64)
        for channel in events.channels:
            counts += self.first_hits(events, channel) >= 0
        return counts


def full_windows(events: Side, window_ps: int, fold: int) -> Windows:
    """Every window with at least `fold` different channels. They may overlap."""
    later_ns = events.gps_ns[fold - 1 :]
    first = np.flatnonzero(later_ns - events.gps_ns[: len(later_ns)] <= window_ps // 1000 + 1)
    ends = [np.empty(0, np.int64)]
    for block in lags.blocks(events.take(first), events, -window_ps, 0):
        ends.append(block.first_b + np.searchsorted(block.b, block.a + window_ps, "right"))
    crowded = Windows(first, np.concatenate(ends))
    return crowded.take(crowded.folds(events) >= fold)


def without_overlaps(windows: Windows) -> Windows:
    """The windows whose first event is not already in an earlier one that is kept."""
    following = np.searchsorted(windows.first, windows.end)
    is_kept = np.ones(len(following), bool)
    overlapping = np.flatnonzero(following > np.arange(len(following)) + 1)
    free_from = 0
    for number, after in zip(overlapping.tolist(), following[overlapping].tolist(), strict=True):
        if number >= free_from:
            is_kept[number + 1 : after] = False
            free_from = after
    return windows.take(is_kept)


def search(events: Side, window_ps: int, fold: int) -> Windows:
    """The coincidences, in order of time."""
    return without_overlaps(full_windows(events, window_ps, fold))


def delays_ps(events: Side, windows: Windows, hits: Integers) -> Integers:
    """How long after its window's first event each of `first_hits` came, or -1 where there is none."""
    return np.where(hits >= 0, lags.differences_ps(events, hits, events, windows.first), -1)


def spreads_ps(events: Side, windows: Windows) -> Integers:
    """For each window, the time from its first event until the last of its channels has fired."""
    last = windows.first
    for channel in events.channels:
        last = np.maximum(last, windows.first_hits(events, channel))
    return lags.differences_ps(events, last, events, windows.first)
