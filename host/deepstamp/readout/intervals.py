"""Groups records into intervals, and checks each."""

import zlib
from bisect import bisect_left
from collections import deque
from collections.abc import Iterable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ..events import EVENT, Events, Flag
from ..formats import records
from ..formats.link import COARSE_HZ, Scale, Setup, State
from ..formats.records import CORE_HZ, COUNT_MAX, SIZE, STATUS_BASE, TICKS_PER_CYCLE, Format
from ..stream.record_scan import Rows, changes, numbers
from ..stream.wrap import Unwrapper
from ..time.clockfit import Mask
from ..time.interval import Integrity, Interval
from ..time.scales import mark_flags, to_gps
from ..time.tracker import whole_periods
from .quiet import quiet_rows

MAX_EVENTS = 1 << 17  # no Slave sends more between two monitoring records, unless its link is dead
_DISORDER_TICKS = 250  # how far the events of a board that is not ours may be out of order
_FLAGS = {Integrity.UNVERIFIED: Flag.UNVERIFIED.value, Integrity.DAMAGED: Flag.DAMAGED.value}


@cache
def _status(field: int) -> tuple[Setup, int, int, bool, bool, bool, bool]:
    """An interval's set-up, period and flags; whether a mark ends it; `boot`, `link_errors`, `drifting`."""
    bits = records.STATUS_BITS.unpack(field - STATUS_BASE)
    flags = Flag.BIAS_PREDICTED * bits["predicted"] | mark_flags(bits["setup"], bits["scale"])
    period = 1 if bits["fast"] else COARSE_HZ
    on_mark = bits["state"] == State.MARK
    boot, noisy, drifting = (bool(bits[name]) for name in ("boot", "link_errors", "drifting"))
    return Setup(bits["setup"]), period, int(flags), on_mark, boot, noisy, drifting


def _events(rows: Rows, is_monitor: Mask) -> tuple[Events, NDArray[np.intp]]:
    """A row for every record; and the records that cannot follow the event before them.

    Only the channel and the raw columns are set. A monitoring record's `ticks` is its count of cycles.
    """
    events = np.empty(len(rows), EVENT)
    events["channel"] = rows[:, records.KIND.start] - ord("0")
    events["ticks"] = ticks = numbers(rows, records.COUNT)
    heads = np.flatnonzero(changes(rows, records.BIAS.start, records.COARSE.stop))  # few, at a high rate
    marks, lengths = rows.take(heads, 0), np.diff(heads, append=len(rows))
    bias, coarse = numbers(marks, records.BIAS), numbers(marks, records.COARSE)
    events["bias_ns"], events["coarse"] = (
        np.repeat(bias.astype(np.int32), lengths),
        np.repeat(coarse, lengths),
    )

    wrong, other_mark = ticks > COUNT_MAX, np.zeros(len(rows), bool)
    other_mark[heads[1:]] = (coarse[1:] != coarse[:-1]) | (bias[1:] != bias[:-1])
    ticks[is_monitor] *= TICKS_PER_CYCLE
    early = ticks[1:] < ticks[:-1] - _DISORDER_TICKS
    wrong[1:] |= ~is_monitor[:-1] & ((other_mark & ~is_monitor)[1:] | early)
    return events, np.flatnonzero(wrong)


class IntervalReader:
    """A `compact` one gives runs of uneventful intervals as `Interval.followers`."""

    def __init__(self, wrapped: bool = False, compact: bool = False) -> None:
        self._compact = compact
        self.unwrapper = Unwrapper(wrapped)
        self.format: Format | None = None
        self.lost = self.restarts = self.damaged_intervals = self.damaged_bytes = 0
        self.starts_unverified = self.ends_unverified = False
        self._held: list[Rows] = []
        self.held = 0
        self._crc = 0
        self._first, self._after_frames, self._after_gap = True, False, False
        self._after_remains: deque[int] = deque()  # records, counted from the stream's first
        self._done = 0  # records that have left in intervals
        self._period, self._last_steps = COARSE_HZ, 0
        self._setup: Setup | None = None
        self._scale = 0  # of the last interval that passed its check, or of the first

    def feed(self, rows: Rows, after_remains: Iterable[int] = ()) -> list[Interval]:
        self._after_remains.extend(self._done + self.held + place for place in after_remains)
        is_monitor = rows[:, records.KIND.start] == ord(records.MONITOR)
        self._held.append(rows)
        self.held += len(rows)
        if not is_monitor.any() and self.held <= MAX_EVENTS:
            return []
        return self._cut(everything=False)

    def flush(self) -> list[Interval]:
        """The events that no monitoring record has closed."""
        return self._cut(everything=True) if self.held else []

    def after_gap(self) -> None:
        """Bytes may be missing here, so the next check cannot be tested. Call `flush` first."""
        self._crc, self._after_gap, self.ends_unverified = 0, not self._first, False

    def after_frames(self, restarted: bool) -> None:
        """Native frames came since the last record. The chain of checks runs on, unless they `restarted`."""
        self._after_frames = True
        if restarted:
            self._crc, self._first = 0, True

    def _cut(self, everything: bool) -> list[Interval]:
        rows = np.concatenate(self._held)
        is_monitor = rows[:, records.KIND.start] == ord(records.MONITOR)
        (table, wrong), data = _events(rows, is_monitor), rows.ravel().data
        faults = wrong.tolist()
        compact = self._compact and not self._after_remains
        places = np.flatnonzero(is_monitor & ~quiet_rows(rows, is_monitor) if compact else is_monitor)
        columns = (records.LOST, records.STATUS, records.CHECK, records.COUNT)
        monitors = rows[places]
        closers = zip(*(numbers(monitors, column).tolist() for column in columns), strict=True)

        intervals: list[Interval] = []
        start = 0

        def interval(stop: int, closer: tuple[int, ...] | None) -> int:
            events, end = table[start:stop] if stop > start else None, stop + (closer is not None)
            plausible = events is None or (
                bisect_left(faults, end) == bisect_left(faults, start + 1) and events["ticks"][0] <= COUNT_MAX
            )
            intervals.append(self._interval(events, data[start * SIZE : end * SIZE], closer, bool(plausible)))
            return end

        for place in (*places.tolist(), len(rows)):
            if place > start and is_monitor[start]:
                intervals[-1].followers = table["ticks"][start:place].copy()
                self._crc = zlib.crc32(data[(place - 1) * SIZE + records.CHECK.start : place * SIZE])
                self._done, start = self._done + place - start, place
            while place - start > MAX_EVENTS:
                start = interval(start + MAX_EVENTS, None)
            if place < len(rows):
                start = interval(place, next(closers))
            elif everything and place > start:
                start = interval(place, None)
        self._held, self.held = [rows[start:]], len(rows) - start
        return intervals

    def _interval(
        self, events: Events | None, data: memoryview, closer: tuple[int, ...] | None, plausible: bool
    ) -> Interval:
        flags, on_mark, cycles, holed = 0, False, 0, self._first or self._after_gap
        noisy = drifting = False
        if closer is None:
            self._crc = zlib.crc32(data, self._crc)
            integrity = Integrity.PAPER if self.format == Format.PAPER else Integrity.UNVERIFIED
        else:
            lost, status, check, cycles = closer
            split = len(data) - SIZE + records.CHECK.start
            passes = zlib.crc32(data[:split], self._crc) % (1 << records.CHECK_BITS) == check
            self._crc = zlib.crc32(data[split:])
            if (status, check) == (STATUS_BASE, 0):
                self.format, self._setup, integrity, on_mark = Format.PAPER, None, Integrity.PAPER, True
                self._scale = Scale.GPS
                self._learn_period(whole_periods(cycles))
            else:
                self._setup, self._period, flags, on_mark, boot, noisy, drifting = _status(status)
                integrity = self._verdict(passes, boot and cycles == COUNT_MAX)
                if integrity is not Integrity.DAMAGED:
                    self._scale = records.STATUS_BITS.field("scale", status - STATUS_BASE)
                self.lost += max(lost, 0)
                flags |= Flag.AFTER_LOSS.value if lost else 0
            self._first = self._after_gap = False

        # An unverified interval may hold the last events before a restart and the first after it.
        if not plausible and integrity is not Integrity.UNVERIFIED:
            integrity = Integrity.DAMAGED
        if integrity is Integrity.DAMAGED:
            self.damaged_intervals += 1
            self.damaged_bytes += len(data)
        coarse = bias_ns = ticks = 0
        if events is not None:
            coarse, bias_ns, ticks = events[-1].item()[-3:]
            if wrap := self.unwrapper.shift(coarse, ticks < COUNT_MAX, integrity is not Integrity.DAMAGED):
                events["coarse"][events["coarse"] == coarse] += wrap
                coarse += wrap
        self._done += len(data) // SIZE
        while self._after_remains and self._after_remains[0] < self._done:
            self._after_remains.popleft()
            holed = True
        holed &= integrity is Integrity.PAPER  # a check would tell for sure
        self.ends_unverified = closer is None and self.format == Format.ASCII
        flags |= _FLAGS.get(integrity, 0)
        length = max(cycles, ticks // TICKS_PER_CYCLE) / CORE_HZ * COARSE_HZ
        if integrity is Integrity.PAPER and length > self._period + 0.5:
            flags |= Flag.BIAS_PREDICTED.value  # the packet with this mark's measured bias never came
        saturated = ticks >= COUNT_MAX or cycles >= COUNT_MAX
        if closer is None and self._scale == Scale.BEFORE_BUILD:
            flags |= mark_flags(Setup.GNSS, self._scale)
        shift = to_gps(coarse, self._scale)
        mark = coarse + shift, bias_ns, self._setup, self._period
        interval = Interval(events, integrity, flags, *mark, on_mark, cycles, saturated, shift, holed, noisy)
        interval.drifting, interval.on_utc = drifting, self._scale == Scale.UTC
        return interval

    def _learn_period(self, steps: int) -> None:
        """Format `paper` does not state it. One count of a second may be nine missed packets."""
        if steps == 1 or steps == self._last_steps == COARSE_HZ:
            self._period = steps
        self._last_steps = steps

    def _verdict(self, passes: bool, booted: bool) -> Integrity:
        if passes or self.format is None:
            self.format = Format.ASCII
        if booted and (self._after_frames or not self._first):
            self.restarts += 1
            return Integrity.UNVERIFIED
        if passes:
            return Integrity.VERIFIED
        if self._first or self._after_gap:
            self.starts_unverified |= self._first
            return Integrity.UNVERIFIED
        return Integrity.DAMAGED
