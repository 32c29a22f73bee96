"""The recent events of a stream, in time order."""

import numpy as np

from ..stats.arrays import Integers, Mask, Rows
from ..time.scales import NS
from .chance import Background

ROW = np.dtype(
    [
        ("gps_ns", np.int64),
        ("sigma_ns", np.float64),
        ("flags", np.uint32),
        ("skipped", np.int64),  # rows with no usable time, since the event before
        ("after_gap", np.bool_),  # the stream says that rows are missing since the event before
    ]
)
_COLUMNS = ("times", "total", "live_ns", "counted", "silences")


class History:
    """Events with running sums beside them. Each of `_COLUMNS` has one entry for each event.

    Events less than `merge_ns` apart are one *interaction*, as when several channels see one test pulse or
    one muon. Only interactions are counted. `total` is their number up to and including each event.
    `Baseline` fills in the other sums.
    """

    times: Integers
    total: Integers
    live_ns: Integers
    counted: Integers
    silences: Integers

    def __init__(self, merge_ns: int) -> None:
        self._merge_ns = merge_ns
        self._rows = np.empty(0, ROW)
        self._columns = np.empty((len(_COLUMNS), 0), np.int64)
        self._resize(0)

    def __len__(self) -> int:
        return len(self.rows)

    def append(self, rows: Rows) -> None:
        old = len(self)
        size = old + len(rows)
        if size > len(self._rows):
            self._move(0, 2 * size)
        self._resize(size)
        self.rows[old:] = rows
        self.times[old:] = rows["gps_ns"]
        begins = self.intervals_ns(old, size) >= self._merge_ns
        if not old:
            begins[0] = True
        self.total[old:] = np.cumsum(begins) + (self.total[old - 1] if old else 0)

    def intervals_ns(self, start: int, stop: int) -> Integers:
        """For each of these events, the time since the one before. It is 0 for the stream's first."""
        return np.diff(self.times[start:stop], prepend=self.times[max(start - 1, 0)])

    def begins_interaction(self, start: int, stop: int) -> Mask:
        """Which of these events are the first of an interaction."""
        return np.diff(self.total[start:stop], prepend=self._total_before(start)) > 0

    def is_interrupted(self, start: int, stop: int) -> Mask:
        """Before which of these events rows are known to be missing, or to have no time."""
        rows = self.rows[start:stop]
        return np.asarray(rows["after_gap"] | (rows["skipped"] > 0))

    def window_counts(self, start: int, stop: int, window_ns: int, floor: int) -> Integers:
        """The interactions in the window that ends with each of these events, from event `floor` on."""
        first = np.searchsorted(self.times, self.times[start:stop] - window_ns, "right").clip(floor)
        before = np.where(first > 0, self.total[first - 1], self._total_before(0))
        return np.asarray(self.total[start:stop] - before)

    def sample(self, from_gps_ns: int, until_gps_ns: int) -> Background:
        """The interactions of a span and its length, both without the known interruptions."""
        start, stop = np.searchsorted(self.times, [from_gps_ns, until_gps_ns], "right").tolist()
        interrupted = self.is_interrupted(start, stop + 1)
        edges = np.concatenate([[from_gps_ns], self.times[start:stop], [until_gps_ns]])
        missing_ns = int(np.diff(edges)[: len(interrupted)][interrupted].sum())
        events = self.begins_interaction(start, stop) & ~interrupted[: stop - start]
        return Background(int(events.sum()), (until_gps_ns - from_gps_ns - missing_ns) / NS)

    def forget(self, count: int) -> int:
        """Drops the first `count` events, if that is worth moving the rest. Returns how many."""
        if count < max(len(self) // 2, 1024):
            return 0
        self._move(count, len(self._rows))
        return count

    def _total_before(self, row: int) -> int:
        return int(self.total[row - 1] if row else self.total[0] - 1)

    def _move(self, first: int, room: int) -> None:
        size = len(self) - first
        rows = np.empty(room, ROW)
        rows[:size] = self.rows[first:]
        columns = np.empty((len(_COLUMNS), room), np.int64)
        columns[:, :size] = self._columns[:, first : len(self)]
        self._rows = rows
        self._columns = columns
        self._resize(size)

    def _resize(self, size: int) -> None:
        self.rows = self._rows[:size]
        for name, column in zip(_COLUMNS, self._columns, strict=True):
            setattr(self, name, column[:size])
