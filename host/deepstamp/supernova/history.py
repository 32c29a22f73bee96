"""The recent events, with the live time and the count from which the background is measured."""

import numpy as np
from numpy.typing import NDArray

from ..stats.arrays import Rows
from ..time.scales import NS
from .chance import Background

ROW = np.dtype(
    [
        ("gps_ns", np.int64),
        ("sigma_ns", np.float64),
        ("flags", np.uint32),
        ("skipped", np.int64),  # rows with no usable time, since the event before
    ]
)

_RECENT, _SILENCE = 32, 20  # a gap of 20 times the mean of the last 32 has a chance of 2e-7
_MIN_RECENT = 8


class History:
    """Events in time order. The gap before an event is live unless it hides an outage or a burst.

    An outage that counted as live time would lower the background, and the events after it would
    look like a burst.
    """

    def __init__(self) -> None:
        self._rows = np.empty(0, ROW)
        self._columns = np.empty((3, 0), np.int64)
        self._size = 0

    def __len__(self) -> int:
        return self._size

    @property
    def rows(self) -> Rows:
        return self._rows[: self._size]

    @property
    def times(self) -> NDArray[np.int64]:
        return self._columns[0, : self._size]

    @property
    def live_ns(self) -> NDArray[np.int64]:
        """Summed up to each event."""
        return self._columns[1, : self._size]

    @property
    def counted(self) -> NDArray[np.int64]:
        """The live gaps up to each event."""
        return self._columns[2, : self._size]

    def append(self, rows: Rows) -> None:
        old, size = self._size, self._size + len(rows)
        if size > len(self._rows):
            self._move(0, 2 * size)
        self._rows[old:size], self._columns[0, old:size], self._size = rows, rows["gps_ns"], size
        times, new = self.times, np.arange(old, size)
        before, back = np.maximum(new - 1, 0), np.maximum(new - 1 - _RECENT, 0)
        gaps, known = times[new] - times[before], before - back
        silent = (known >= _MIN_RECENT) & (gaps * (known / _SILENCE) > times[before] - times[back])
        live = (new > 0) & ~silent & (rows["skipped"] == 0)
        for column, steps in ((self.live_ns, gaps * live), (self.counted, live)):
            column[old:] = np.cumsum(steps) + (column[old - 1] if old else 0)

    def exclude(self, first: int, last: int) -> None:
        """Takes these events, and the gaps between them, out of the background."""
        for column in (self.live_ns, self.counted):
            column[last + 1 :] -= column[last] - column[first]
            column[first : last + 1] = column[first]

    def live_gaps_ns(self, rows: NDArray[np.int64]) -> NDArray[np.int64]:
        return self.live_ns[rows] - self.live_ns[np.maximum(rows - 1, 0)]

    def background(self, ends_gps_ns: NDArray[np.int64], length_ns: int) -> Background:
        """Over the last `length_ns` of live time before each end. Every end precedes the last event."""
        after = np.searchsorted(self.times, ends_gps_ns)
        last = np.maximum(after - 1, 0)
        end = self.live_ns[last] + np.minimum(ends_gps_ns - self.times[last], self.live_gaps_ns(after)).clip(
            0
        )
        start = np.maximum(end - length_ns, self.live_ns[0])
        first = np.minimum(np.searchsorted(self.live_ns, start, "right") - 1, last)
        return Background(self.counted[last] - self.counted[first], (end - start) / NS)

    def forget(self, before_gps_ns: int, length_ns: int) -> int:
        """Drops events that no background ending after this time needs. Returns how many."""
        row = max(int(np.searchsorted(self.times, before_gps_ns)) - 1, 0)
        drop = int(np.searchsorted(self.live_ns, self.live_ns[row] - length_ns)) - _RECENT - 2
        if drop < max(self._size // 2, 1024):
            return 0
        self._move(drop, len(self._rows))
        return drop

    def _move(self, first: int, room: int) -> None:
        rows, columns, size = np.empty(room, ROW), np.empty((3, room), np.int64), self._size - first
        rows[:size], columns[:, :size] = self.rows[first:], self._columns[:, first : self._size]
        self._rows, self._columns, self._size = rows, columns, size
