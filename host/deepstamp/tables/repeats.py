"""Finds the rows of a table that repeat an earlier event, as when overlapping files are joined.

Two files that were decoded separately give one event slightly different times, so equal rows are not
enough. Only rows of one channel are compared. A row repeats an earlier one in three cases:

1. They are within 1 ns, or within 2 ns in a table that has had other repeats. An input cannot see two edges
   so close together.
2. The table has stepped back in time between them, and their times agree within their uncertainties.
3. The table has stepped back, and this row and the one before it are the same distance from earlier rows.
   That is how the same events look when they are decoded with another delay.

Each step back of a channel begins a new *part*. Two rows of one part are never joined by rules 2 and 3,
so a true double pulse stays two events.
"""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, NamedTuple

import numpy as np

from ..events import Events, Flag
from ..stats.arrays import Floats, Integers, Mask, Rows, joined
from ..time.scales import leap_table
from ..time.text import format_time

_SAME_NS = 1
_CLOSE_NS = 2  # an input needs 4 ns between edges, and rounding to whole ns can make that 3
_SIGMAS = 5
_UNKNOWN_SIGMA_NS = 1.0
_MOST_TOLERANCE_NS = 1000
_REACH_NS = 1_000_000  # the largest difference of delays that rule 3 recognises
_COARSE_NS = 1000  # on a clock with ticks this long, different events can have the same time
_ROWS_A_STEP = 4  # a table that steps back more often than this is shuffled
_FAR = 2**62
_BLOCK_ROWS = 1 << 15
_MOST_PIECES = 64
# Such times can truly come twice: a label that steps back puts a later event at an earlier one's time.
_UNTRUSTED = Flag.NO_TIME | Flag.DAMAGED | Flag.TIME_STEP | Flag.NOT_GPS

_SEEN = np.dtype([("gps_ns", np.int64), ("sigma_ns", np.float32), ("part", np.int32), ("channel", np.int8)])


class _Stored(NamedTuple):
    file: IO[bytes]
    offset: int
    rows: int
    first_ns: int
    last_ns: int


def _sorted(rows: Rows) -> tuple[Rows, Integers]:
    """The rows by channel and then by time, and where each was before."""
    steps = np.diff(rows["channel"])
    if ((steps > 0) | ((steps == 0) & (np.diff(rows["gps_ns"]) >= 0))).all():
        return rows, np.arange(len(rows))
    order = np.lexsort((rows["gps_ns"], rows["channel"]))
    return rows.take(order), order


class _Memory:
    """The latest `limit` rows or more. All but a few are in temporary files, so memory stays flat."""

    def __init__(self, limit: int) -> None:
        self.forgotten_until_ns = -_FAR
        self._limit = limit
        self._recent: list[Rows] = []
        self._older: list[_Stored] = []
        self._newer: list[_Stored] = []

    def add(self, rows: Rows) -> None:
        self._recent.append(rows)
        if sum(map(len, self._recent)) >= _BLOCK_ROWS:
            self._store(joined(self._recent, _SEEN))
            self._recent = []
        elif len(self._recent) > _MOST_PIECES:
            self._recent = [joined(self._recent, _SEEN)]

    def between(self, first_ns: int, last_ns: int) -> Iterator[Rows]:
        """Blocks that hold every remembered row of this span, and others."""
        for block in self._older + self._newer:
            if block.first_ns <= last_ns and block.last_ns >= first_ns:
                block.file.seek(block.offset)
                yield np.frombuffer(block.file.read(block.rows * _SEEN.itemsize), _SEEN)
        if self._recent:
            yield joined(self._recent, _SEEN)

    def close(self) -> None:
        for blocks in (self._older, self._newer):
            if blocks:
                blocks[0].file.close()

    def _store(self, rows: Rows) -> None:
        if self._newer and self._newer[-1].offset >= self._limit * _SEEN.itemsize:
            if self._older:
                self._older[0].file.close()
                self.forgotten_until_ns = max(self.forgotten_until_ns, *(b.last_ns for b in self._older))
            self._older = self._newer
            self._newer = []
        file = self._newer[0].file if self._newer else tempfile.SpooledTemporaryFile(8 << 20)
        times = rows["gps_ns"]
        self._newer.append(_Stored(file, file.seek(0, 2), len(rows), int(times.min()), int(times.max())))
        file.write(rows.view(np.uint8).data)


@dataclass
class _Channel:
    """What the next row of one channel is compared with."""

    part: int = 0
    newest_ns: int = -_FAR
    last_ns: int = -_FAR  # of the row before, which is not the newest once the table has stepped back
    last_shift_ns: int = _FAR  # from that row's partner in an earlier part


@dataclass
class _Partners:
    """For each of `rows`, what has been found among the earlier rows of its channel."""

    rows: Rows
    places: Integers
    distance_ns: Integers = field(init=False)  # to the nearest earlier row
    shift_ns: Integers = field(init=False)  # this row's time less that of the nearest in an earlier part
    sigma_ns: Floats = field(init=False)  # of that row

    def __post_init__(self) -> None:
        self.distance_ns = np.full(len(self.rows), _FAR)
        self.shift_ns = np.full(len(self.rows), _FAR)
        self.sigma_ns = np.zeros(len(self.rows))

    def look_in(self, block: Rows, places: Integers | None, neighbours: int) -> None:
        """Searches a sorted block. It has `places` if it is the chunk of these rows, and else is earlier."""
        for channel, mine in _by_channel(self.rows):
            start = np.searchsorted(block["channel"], channel)
            stop = np.searchsorted(block["channel"], channel, "right")
            if start == stop:
                continue
            times = self.rows["gps_ns"][mine]
            middle = start + np.searchsorted(block["gps_ns"][start:stop], times)
            for step in range(-neighbours, neighbours + 1):
                other = (middle + step).clip(start, stop - 1)
                shift_ns = times - block["gps_ns"][other]
                is_earlier = True if places is None else places[other] < self.places[mine]
                distance_ns = np.where(is_earlier, np.abs(shift_ns), _FAR)
                self.distance_ns[mine] = np.minimum(self.distance_ns[mine], distance_ns)
                nearer = np.abs(shift_ns) < np.abs(self.shift_ns[mine])
                nearer &= block["part"][other] < self.rows["part"][mine]
                self.shift_ns[mine][nearer] = shift_ns[nearer]
                self.sigma_ns[mine][nearer] = block["sigma_ns"][other[nearer]]


def _by_channel(rows: Rows) -> Iterator[tuple[int, slice]]:
    """Each channel, and its rows among rows that are grouped by channel."""
    channels = rows["channel"]
    starts = [0, *(np.flatnonzero(channels[1:] != channels[:-1]) + 1).tolist()]
    for start, stop in zip(starts, [*starts[1:], len(rows)], strict=True):
        yield int(channels[start]), slice(start, stop)


class Repeats:
    """Give `find` a table's chunks in order. The sizes of the chunks do not change the result.

    It remembers at least the last `limit` rows. `count` is the number of repeats found so far.
    """

    def __init__(self, limit: int) -> None:
        self.count = 0
        self.is_shuffled = False  # then a step back means nothing, and only rule 1 applies
        self._limit = limit
        self._memory = _Memory(limit)
        self._channels: dict[int, _Channel] = {}
        self._rows = 0
        self._steps = 0
        self._is_coarse = True
        self._first_ns = _FAR
        self._last_ns = -_FAR
        self._largest_shift_ns = 0
        self._unchecked = 0

    def close(self) -> None:
        """Removes the temporary files."""
        self._memory.close()

    def find(self, events: Events) -> Mask:
        """Which of these events repeat an earlier one."""
        repeated = np.zeros(len(events), bool)
        trusted = np.flatnonzero(events["flags"] & _UNTRUSTED.value == 0)
        if len(trusted):
            repeated[trusted] = self._find(events if len(trusted) == len(events) else events.take(trusted))
        if repeated.any():
            times = events["gps_ns"][repeated]
            self.count += len(times)
            self._first_ns = min(self._first_ns, int(times.min()))
            self._last_ns = max(self._last_ns, int(times.max()))
        return repeated

    def warnings(self) -> list[str]:
        """What to tell the user about the rows so far."""
        notes = []
        if self.count:
            unix_ns, _ = leap_table().to_unix(np.array([self._first_ns, self._last_ns]))
            first, last = (format_time(time, 3) for time in unix_ns.tolist())
            rows = "1 row repeats" if self.count == 1 else f"{self.count} rows repeat"
            notes.append(
                f"{rows} earlier rows, from {first} to {last}, as when overlapping files are joined; "
                "each event is counted once"
            )
        if self._largest_shift_ns:
            notes.append(
                f"repeated rows differ by up to {self._largest_shift_ns} ns, so the parts of this table were "
                "decoded with different delays, and some repeats remain; decode all the raw files in one "
                "command"
            )
        if self._unchecked:
            notes.append(
                f"{self._unchecked} rows go back in time by over {self._limit} rows, which is too far to "
                "check whether they are repeats"
            )
        return notes

    def _find(self, events: Events) -> Mask:
        order = np.argsort(events["channel"], kind="stable")
        rows = np.empty(len(events), _SEEN)
        for name in ("gps_ns", "sigma_ns", "channel"):
            rows[name] = events[name][order]
        previous_ns, newest_ns = self._earlier_times(rows)
        times = rows["gps_ns"]
        stepped_back = times < previous_ns - _CLOSE_NS
        rows["part"] = self._parts(rows, stepped_back)
        in_parts = self._is_orderly(stepped_back, order) & (rows["part"] > 0)
        is_fine = self._has_fine_clock(events["gps_ns"])[order]

        # A row past the newest can repeat only that one, and only if the row before is not nearer to it.
        ahead_ns = times - newest_ns
        in_parts &= (ahead_ns <= 0) | (ahead_ns < np.minimum(newest_ns - previous_ns, _REACH_NS))
        suspects = np.flatnonzero(in_parts | (ahead_ns <= _CLOSE_NS))
        repeated = np.zeros(len(rows), bool)
        is_close = np.zeros(len(rows), bool)
        shift_ns = np.full(len(rows), _FAR)
        tolerance_ns = np.zeros(len(rows))
        stored = rows
        if len(suspects):
            self._unchecked += int(np.count_nonzero(times[suspects] <= self._memory.forgotten_until_ns))
            stored, places = _sorted(rows)
            is_suspect = np.zeros(len(rows), bool)
            is_suspect[suspects] = True
            suspects = places[is_suspect[places]]  # in order of time, which makes the search quick
            partners = self._partners(rows.take(suspects), suspects, stored, places, bool(in_parts.any()))
            repeated[suspects] = (partners.distance_ns <= _SAME_NS) & is_fine[suspects]
            is_close[suspects] = (partners.distance_ns <= _CLOSE_NS) & is_fine[suspects]
            shift_ns[suspects] = np.where(in_parts[suspects], partners.shift_ns, _FAR)
            tolerance_ns[suspects] = _tolerance_ns(rows["sigma_ns"][suspects], partners.sigma_ns)
            repeated |= np.abs(shift_ns) <= tolerance_ns
        previous_shift_ns = self._previous_shifts(rows, shift_ns)
        if len(suspects):
            shifted = ~repeated & (np.abs(shift_ns) <= _REACH_NS) & (times - previous_ns > 2 * tolerance_ns)
            shifted &= np.abs(shift_ns - previous_shift_ns) <= tolerance_ns
            self._largest_shift_ns = int(np.abs(shift_ns[shifted]).max(initial=self._largest_shift_ns))
            repeated |= shifted
            first_repeat = -1 if self.count else order[repeated].min(initial=len(rows))
            repeated |= is_close & (order > first_repeat)
        self._memory.add(stored)
        in_table_order = np.empty(len(rows), bool)
        in_table_order[order] = repeated
        return in_table_order

    def _earlier_times(self, rows: Rows) -> tuple[Integers, Integers]:
        """For each row, the time of its channel's row before, and the latest of all its earlier rows."""
        previous_ns = np.empty(len(rows), np.int64)
        newest_ns = np.empty(len(rows), np.int64)
        for channel, mine in _by_channel(rows):
            state = self._channels.setdefault(channel, _Channel())
            times = rows["gps_ns"][mine]
            previous_ns[mine] = np.concatenate([[state.last_ns], times[:-1]])
            newest_ns[mine] = np.maximum(np.maximum.accumulate(previous_ns[mine]), state.newest_ns)
            state.last_ns = int(times[-1])
            state.newest_ns = max(int(newest_ns[mine][-1]), state.last_ns)
        return previous_ns, newest_ns

    def _previous_shifts(self, rows: Rows, shift_ns: Integers) -> Integers:
        """For each row, the shift of its channel's row before."""
        previous = np.roll(shift_ns, 1)
        for channel, mine in _by_channel(rows):
            state = self._channels[channel]
            previous[mine.start] = state.last_shift_ns
            state.last_shift_ns = int(shift_ns[mine.stop - 1])
        return previous

    def _parts(self, rows: Rows, stepped_back: Mask) -> Integers:
        """For each row, how often its channel has stepped back so far."""
        parts = np.empty(len(rows), np.int64)
        for channel, mine in _by_channel(rows):
            state = self._channels[channel]
            parts[mine] = state.part + np.cumsum(stepped_back[mine])
            state.part = int(parts[mine.stop - 1])
        return parts

    def _is_orderly(self, stepped_back: Mask, order: Integers) -> Mask:
        """For each row, whether the table up to it is a few ordered parts and not a shuffle."""
        steps = np.empty(len(order), bool)
        steps[order] = stepped_back
        is_orderly = _ROWS_A_STEP * (self._steps + np.cumsum(steps)) <= self._rows + np.arange(len(order))
        self._rows += len(order)
        self._steps += int(np.count_nonzero(steps))
        self.is_shuffled = not is_orderly[-1]
        return np.asarray(is_orderly[order])

    def _has_fine_clock(self, gps_ns: Integers) -> Mask:
        """For each row, whether any time up to it has shown that the table's clock resolves nanoseconds."""
        if not self._is_coarse:
            return np.ones(len(gps_ns), bool)
        is_fine = np.logical_or.accumulate(gps_ns % _COARSE_NS != 0)
        self._is_coarse = not is_fine[-1]
        return is_fine

    def _partners(self, rows: Rows, own: Integers, chunk: Rows, places: Integers, wide: bool) -> _Partners:
        """Searches all earlier rows. `own` and `places` say where `rows` and `chunk` were in the table."""
        partners = _Partners(rows, own)
        neighbours = 3 if wide else 1  # rows of the same part may lie between a row and its partner
        partners.look_in(chunk, places, 3)
        first_ns = int(rows["gps_ns"].min()) - _REACH_NS
        last_ns = int(rows["gps_ns"].max()) + _REACH_NS
        for block in self._memory.between(first_ns, last_ns):
            partners.look_in(_sorted(block)[0], None, neighbours)
        return partners


def _tolerance_ns(sigma_ns: Floats, other_sigma_ns: Floats) -> Floats:
    """How far apart two decodings of one event can be."""
    known = np.nan_to_num([sigma_ns, other_sigma_ns], nan=_UNKNOWN_SIGMA_NS)
    tolerance_ns: Floats = np.clip(_SIGMAS * np.hypot(*known), _CLOSE_NS, _MOST_TOLERANCE_NS)
    return tolerance_ns
