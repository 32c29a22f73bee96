"""When the Slave was live: when every edge is known to have a row, with a time. See docs/decoding.md."""

from array import array
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..events import NO_TIME, Flag
from ..formats import native
from ..formats.records import CORE_HZ, COUNT_MAX, SAMPLES_PER_CYCLE, TICKS_PER_CYCLE
from ..site.chain import Delays
from ..stream.frame_scan import Frame
from ..time.interval import Integrity, Interval
from ..time.marks import SAMPLE_NS, SECOND
from ..time.scales import COARSE_NS, GPS_ZERO_UNIX_S, NS, LeapTable, label_gps_ns
from ..time.segment import CYCLE_NS
from ..time.timeline import Timeline
from ..time.tracker import count_rate, whole_periods
from .selection import Selection

LIVE = np.dtype(
    [(name, np.int64) for name in ("start_unix_ns", "stop_unix_ns", "start_gps_ns", "stop_gps_ns", "live_ns")]
)
_TIMED_NS = COUNT_MAX // TICKS_PER_CYCLE * CYCLE_NS  # after a mark, until events' counts saturate
_FIRST_HEARTBEAT = 2 * CORE_HZ  # a count below this has no monitoring record between it and its mark
_IN_FLIGHT = SECOND // 10  # from a tick until an idle Slave has sent what happened at it, at most
_COUNTED = SECOND // 10**5  # from a lost edge until a status shows it, at most
_JUMP_NS = 1000
_NO_CHANNEL = -1
_NOT_LIVE = (Flag.AFTER_LOSS | Flag.NO_TIME).value


class Exposure:
    """Live periods in GPS time, before any delay."""

    def __init__(self) -> None:
        self._rows = array("q")

    def add(self, start: int, stop: int, dated: bool = True) -> None:
        if stop > start:
            self._rows.extend((start, stop, stop - start) if dated else (NO_TIME, NO_TIME, stop - start))

    def table(
        self, delays: Delays, leaps: LeapTable, selection: Selection, until_gps_ns: int | None
    ) -> NDArray[np.void]:
        start, stop, length = np.array(self._rows, np.int64).reshape(-1, 3).T
        dated = start != NO_TIME
        edges = np.stack([start[dated], stop[dated]]).ravel()
        edges += delays.at(leaps.to_unix(edges)[0], np.full(len(edges), _NO_CHANNEL, np.int8))[0] // 1000
        low, high = (None if t is None else _to_gps(t, leaps) for t in (selection.start, selection.stop))
        for limit, bound in ((np.maximum, low), (np.minimum, high), (np.minimum, until_gps_ns)):
            edges = edges if bound is None else limit(edges, bound)
        table = np.full(len(start), NO_TIME, LIVE)
        table["live_ns"] = 0 if selection.by_time else length
        for name, times in zip(("start", "stop"), edges.reshape(2, -1), strict=True):
            table[f"{name}_gps_ns"][dated], table[f"{name}_unix_ns"][dated] = times, leaps.to_unix(times)[0]
        table["live_ns"][dated] = np.diff(edges.reshape(2, -1), axis=0)[0]
        return table[table["live_ns"] > 0]


def _to_gps(unix_ns: int, leaps: LeapTable) -> int:
    changes = leaps.changes_gps_ns + (GPS_ZERO_UNIX_S - leaps.offsets_s[1:]) * NS
    return unix_ns - (GPS_ZERO_UNIX_S - int(leaps.offsets_s[np.searchsorted(changes, unix_ns, "right")])) * NS


@dataclass(slots=True)
class _Period:
    """In ns of labels from the first mark of its chain. Each end has the bias nearest to it."""

    start: int
    stop: int
    start_bias: int | None
    stop_bias: int | None


class RecordExposure:
    """From the intervals of ASCII records. A chain is a run of marks that sound counts tie together."""

    def __init__(self, exposure: Exposure, use_bias: bool) -> None:
        self._exposure, self._use_bias = exposure, use_bias
        self._previous: Interval | None = None  # its count waits for the check that covers it
        self._periods: list[_Period] = []
        self._mark = 0  # the start of `_previous` is `_offset` after it, if that is known
        self._offset: int | None = None
        self._origin: int | None = None  # the label of the chain's first mark, once an event has shown it
        self._bias: int | None = None
        self._rate = 0.0

    def add(self, intervals: list[Interval]) -> None:
        for interval in intervals:
            if (
                interval.integrity not in (Integrity.VERIFIED, Integrity.PAPER)
                or interval.holed
                or not interval.cycles
            ):
                self.interrupt()
                continue
            if self._previous:
                self._close(self._previous, confirmed=True)
            elif interval.integrity is Integrity.PAPER or interval.cycles < _FIRST_HEARTBEAT:
                self._offset = 0
            if interval.coarse:
                origin = label_gps_ns(interval.coarse) - self._mark
                if self._origin not in (None, origin):
                    self._end_chain()
                self._origin = label_gps_ns(interval.coarse) - self._mark
                self._bias = interval.bias_ns * self._use_bias
                for period in reversed(self._periods):
                    if period.start_bias is not None:
                        break
                    period.start_bias = period.stop_bias = self._bias
            self._previous = interval
            if interval.followers is not None:
                self._close(interval, confirmed=True)
                length = (len(interval.followers) - 1) * interval.period * COARSE_NS
                if self._periods and self._periods[-1].stop == self._mark:
                    self._periods[-1].stop += length
                self._mark += length
                self._previous = replace(interval, cycles=int(interval.followers[-1]), followers=None)

    def interrupt(self) -> None:
        if self._previous:
            self._close(self._previous, confirmed=self._previous.integrity is Integrity.PAPER)
        self._end_chain()
        self._previous = self._offset = None

    def _close(self, interval: Interval, confirmed: bool) -> None:
        steps = whole_periods(interval.cycles) if interval.ends_on_mark else 0
        if steps and confirmed:
            self._rate = count_rate(interval.cycles) or 0.0
        end = steps * COARSE_NS or round(interval.cycles * CYCLE_NS / (1 + self._rate / NS))
        stop = min(end, _TIMED_NS)
        if not confirmed:  # whatever the count was, a mark comes no sooner than this
            stop = min(stop, interval.period * COARSE_NS)
        sound = interval.cycles < COUNT_MAX and not interval.flags & _NOT_LIVE
        if sound and self._offset is not None and stop > self._offset:
            start, periods = self._mark + self._offset, self._periods
            if periods and periods[-1].stop == start:
                periods[-1].stop, periods[-1].stop_bias = self._mark + stop, self._bias
            else:
                periods.append(_Period(start, self._mark + stop, self._bias, self._bias))
        self._offset = 0 if interval.ends_on_mark else end
        if steps:
            self._mark += end
        elif interval.ends_on_mark or interval.cycles >= COUNT_MAX:
            self._end_chain()

    def _end_chain(self) -> None:
        origin = self._origin or 0
        for period in self._periods:
            start, stop = period.start - (period.start_bias or 0), period.stop - (period.stop_bias or 0)
            self._exposure.add(origin + start, origin + stop, self._origin is not None)
        self._periods, self._mark, self._origin, self._bias = [], 0, None, None


class FrameExposure:
    """From one stretch of native frames.

    A tick is live if statuses on both sides of it show no loss, and no frame that could hold it is missing.
    """

    def __init__(self, exposure: Exposure, timeline: Timeline) -> None:
        self._exposure, self._pieces = exposure, timeline.made
        self._dead: list[tuple[int, int]] = []
        self._sent: int | None = None  # the count of events that the next frame should show
        self._missing_from: int | None = 0  # frames with events after this tick may be missing
        self._complete = 0  # no later frame has an event before this tick
        self._last_events: Frame | None = None
        self._quiet_since: int | None = None
        self._status: tuple[int, int | None] = 0, None  # its tick, and the sum of its losses
        self._open: tuple[int, int, int] | None = None  # a period's start and stop, and the tick of that

    def add_frame(self, frame: Frame, tick: int, status: dict[str, int] | None) -> None:
        sent = frame.header["events"]
        if sent != self._sent:
            self._settle()
            self._missing_from = self._complete if self._missing_from is None else self._missing_from
            self._quiet_since = None
        self._sent = (sent + frame.events) % 2**32
        if self._missing_from is not None:
            self._dead.append(
                (self._missing_from, tick + (SAMPLES_PER_CYCLE if frame.events else _IN_FLIGHT))
            )
            self._missing_from = None
        if frame.events:
            self._last_events, self._quiet_since = frame, None
        elif self._quiet_since is None:
            self._quiet_since = tick
        elif tick - self._quiet_since > 2 * _IN_FLIGHT:  # a backlog would have sent events meanwhile
            self._complete = max(self._complete, tick - _IN_FLIGHT)
        if status:
            lost, (before, lost_before) = sum(status[name] for name in native.LOST), self._status
            if lost != lost_before:
                self._dead.append((before - _COUNTED, tick))
            self._status = tick, lost
            self._convert(final=False)

    def finish(self) -> None:
        self._convert(final=True)
        if self._open:
            self._exposure.add(*self._open[:2])
        self._open = None

    def _settle(self) -> None:
        if frame := self._last_events:
            word = int.from_bytes(frame.payload[-native.WORD_BYTES :], "little")
            cycle = frame.header["cycle"] + native.EVENT.field("cycles", word)
            self._complete = max(self._complete, cycle * SAMPLES_PER_CYCLE)
            self._last_events = None

    def _convert(self, final: bool) -> None:
        self._settle()
        known = min(self._complete, self._status[0] - _COUNTED)
        while self._pieces and (final or self._pieces[0][0] <= known):
            end, pieces = self._pieces.pop(0)
            rows = pieces.tolist()
            self._dead = sorted(window for window in self._dead if window[1] > rows[0][0])
            for row, stop in zip(rows, [*(row[0] for row in rows[1:]), end], strict=True):
                if not row[-1] & Flag.NO_TIME.value:
                    self._add_piece(row[0], min(stop, known), row[1], row[3], row[4])

    def _add_piece(self, first: int, stop: int, gps_ns: int, offset: float, slope: float) -> None:
        start = first
        for low, high in (*self._dead, (stop, stop)):
            if (end := min(low, stop)) > start:
                begins, ends = (
                    gps_ns + ticks * SAMPLE_NS + round(offset + ticks * slope)
                    for ticks in (start - first, end - first)
                )
                if self._open and self._open[2] == start and abs(begins - self._open[1]) < _JUMP_NS:
                    begins = self._open[0]
                elif self._open:
                    self._exposure.add(*self._open[:2])
                self._open = begins, ends, end
            if (start := max(start, high)) >= stop or low >= stop:
                return
