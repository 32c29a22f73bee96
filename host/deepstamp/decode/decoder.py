"""From a Slave's bytes to timed events."""

import os
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..events import EVENT, Events, Flag
from ..formats.link import PACKET, Setup, State
from ..formats.native import START, Kind
from ..formats.records import Format
from ..readout.intervals import IntervalReader
from ..readout.native_reader import NativeReader
from ..readout.stretch import Stretch
from ..site import Site, SlaveSite, parse_fiber_delay, suggestion
from ..site.chain import Delays, table_of
from ..stream.frame_scan import Frame, FrameScanner
from ..stream.record_scan import Rows, Scanner
from ..time.interval import Integrity, Interval
from ..time.scales import NS, leap_table
from ..time.segment import Noise
from ..time.stamp import stamp
from ..time.tracker import ClockTracker
from ..version import __version__
from .advice import warnings_for
from .arrival_check import ArrivalCheck
from .live_time import Exposure, RecordExposure
from .selection import Moment, Selection
from .tally import Tally

SUMMARY_VERSION = 1
_FOLLOWS = {
    Setup.UNKNOWN: "unknown",
    Setup.GNSS: "satellites",
    Setup.GNSS_UNCORRECTED: "satellites",
    Setup.RECEIVER: "receiver",
}
_TIME_SCALES = {
    "receiver": "GPS time as the receiver realises it; UTC is that less the leap seconds",
    "none": "the receiver's pulses, with Clock Bias left in; UTC is that less the leap seconds",
}


class Decoder:
    """Decodes one Slave's stream. Give it the bytes in pieces of any size; the result is the same.

    `site` is a site.toml, or a `Site`. `slave` names the Slave in it, unless it has only one. `fiber_delay`,
    such as `"45977 ns"`, overrides the site's. `method` is `fit` or `paper`; `bias` is `receiver`
    or `none`. A `causal` decoder returns events within two pulses, and so has less to go by.
    The format is found from the bytes, and may change among them. `wrapped` says
    that the stream is from a board with 32 bits of Coarse Time, and begins after they wrapped.

    `channels`, such as `[0, 2]` or `"0,5-7"`, selects events, as do `start` (included) and `stop` (not).
    Those are `unix_ns`, or dates and times, which are in UTC unless they name a zone.

    Events are NumPy structured arrays, with the columns of docs/decoding.md.
    """

    def __init__(
        self,
        *,
        site: Site | str | os.PathLike[str] | None = None,
        slave: str | None = None,
        fiber_delay: str | None = None,
        method: str = "fit",
        bias: str = "receiver",
        causal: bool = False,
        wrapped: bool = False,
        channels: int | str | Iterable[int] | None = None,
        start: Moment | None = None,
        stop: Moment | None = None,
    ) -> None:
        for option, value, choices in (("method", method, ("fit", "paper")), ("bias", bias, _TIME_SCALES)):
            if value not in choices:
                raise InputError(f"--{option} is {value}; choose from {', '.join(choices)}")
        site = site if isinstance(site, Site) else Site() if site is None else Site.load(Path(site))
        if site.slaves and slave is None:
            if len(site.slaves) > 1:
                raise InputError(
                    f"{site.path} has several Slaves; name one with --slave: {', '.join(site.slaves)}"
                )
            (slave,) = site.slaves
        if site.path and slave is not None and slave not in site.slaves:
            raise InputError(f"{site.path} has no Slave named {slave}; {suggestion(slave, site.slaves)}")
        own = site.slaves.get(slave or "", SlaveSite())
        if fiber_delay is not None:
            own = replace(own, fiber_delay=parse_fiber_delay(str(fiber_delay), "--fiber-delay"))

        self._settings = {"slave": slave, "method": method, "bias": bias, "time_scale": _TIME_SCALES[bias]}
        self._use_bias, self._delays, self._leaps = bias != "none", Delays(site, own), leap_table()
        if site.utc_offset:
            self._settings["time_scale"] = f"{_TIME_SCALES[bias]}, moved to {site.utc_name}"
        self._accuracy_ps = site.accuracy_ps
        self._setups: set[int | None] = set()  # of the marks
        self._frames, self._scanner, self._reader = (
            FrameScanner(),
            Scanner(),
            IntervalReader(wrapped, compact=True),
        )
        noise = Noise(own.allan_deviation * NS, site.clock_drift_ppm * 1000)
        options = {"paper_method": method == "paper", "use_bias": self._use_bias, "causal": causal}
        self._tracker = ClockTracker(noise, **options)
        self._queue: deque[list[Interval] | Stretch] = deque()  # what is to be returned, in order
        self._selection, self._exposure = Selection.parse(channels, start, stop), Exposure()
        self._live_records = RecordExposure(self._exposure, self._use_bias)
        self._native = NativeReader(noise, options, self._queue, self._exposure)
        self._in_records = self._in_frames = self._scanning = False
        self._restarts = 0  # that the current format's reader had counted when it took over
        self._stray_counted = 0
        self._tally = Tally()
        self._skimming = False  # events are dropped untimed, by one that only wants the state after them
        self._notes: list[str] = []
        self._cut_files = self._gaps = 0
        self._arrivals = ArrivalCheck()
        self._limit: int | None = None  # events still wanted
        self._until: int | None = None  # the time of the last one, if that limit was reached

    def feed(self, data: bytes) -> Events:
        """The events that are now timed. Later ones are held until the pulses around them have come."""
        return _joined(self.feed_chunks(data))

    def finish(self) -> Events:
        """The events still held, at the end of the stream."""
        return _joined(self.finish_chunks())

    def feed_chunks(self, data: bytes) -> Iterator[Events]:
        """As `feed`, in arrays of bounded size: the end of an outage can release any number of events."""
        self._take(self._frames.feed(data))
        return self._release()

    def finish_chunks(self) -> Iterator[Events]:
        """As `finish`, in arrays of bounded size."""
        self._take(self._frames.finish())
        self._end_bytes(self._in_frames)
        self._end_records()
        self._native.flush(final=True)
        return self._release()

    def skip_gap(self) -> Iterator[Events]:
        """Says that bytes may be missing here. Nothing is joined or fitted across; gives the events held."""
        self._gaps += 1
        self._break()
        return self._release()

    def intervals(self) -> NDArray[np.void]:
        """When the Slave was live, as `decode --intervals` writes it. It is complete after `finish`."""
        return self._exposure.table(self._delays, self._leaps, self._selection, self._until)

    def summary(self) -> dict[str, Any]:
        """Totals so far, as `decode --summary` writes them."""
        flags: Counter[str] = Counter()
        for combination, count in sorted(self._tally.combinations.items()):
            flags.update({flag.words: count for flag in Flag(combination)})
        form = Format.NATIVE if self._in_frames else self._reader.format
        totals = {
            "summary_version": SUMMARY_VERSION,
            "version": __version__,
            "format": form,
            "verified": form is not None and self._reader.format != Format.PAPER,
            "events": self._tally.combinations.total(),
            "flagged": self._tally.combinations.total() - self._tally.combinations[0],
            "flags": dict(flags),
            "selection": self._selection.describe(),
            "selected": self._tally.selected,
            "lost": self._reader.lost + self._native.losses.total + self._native.order.lost,
            "damaged_bytes": self._scanner.stray_bytes + self._reader.damaged_bytes,
            "damaged_intervals": self._reader.damaged_intervals,
            "cut_files": self._cut_files,
            "gaps": self._gaps,
            "clock_offsets_s": list(self._arrivals.offsets),
            "restarts": self._reader.restarts + self._native.restarts,
            "time_steps": self._tracker.steps + self._native.findings["steps"],
            **self._native.describe(),
            **self._settings,
            "pulses_follow": sorted({_FOLLOWS[Setup(s)] for s in self._setups if s is not None}),
            "delays": self._delays.describe(),
            "receiver_accuracy_ns": None if self._accuracy_ps is None else self._accuracy_ps / 1000,
        }
        found = warnings_for(
            totals, self._reader, self._scanner, self._tally, self._leaps, framed=bool(self._native.frames)
        )
        return totals | {"warnings": found + self._arrivals.warnings() + self._notes}

    # For the package's own readers of files and ports.

    @property
    def _records(self) -> int:
        """Records and frames so far."""
        return self._scanner.records + self._native.frames

    @property
    def _tables(self) -> list[Path]:
        """The files from which delays vary."""
        tables = (table_of(entry) for term in self._delays.terms for entry in term.delay)
        return [Path(table.path) for table in tables if table]

    def _check_owner(self, files: Iterable[Path]) -> None:
        slave = self._settings["slave"]
        for path in files:
            if (owner := self._delays.site.owner(path)) not in (None, slave):
                return self._warn(f"by its name {path} is {owner}'s, but it was given the delays of {slave}")

    @property
    def _stray_bytes(self) -> int:
        return self._scanner.stray_bytes

    @property
    def _holding(self) -> bool:
        return bool(self._reader.held or self._frames.held or self._native.holding)

    @property
    def _expects_closers(self) -> bool:
        """Whether monitoring records or statuses keep coming even with no link to the Master."""
        return self._in_frames or self._reader.format == Format.ASCII

    def _warn(self, note: str, cut_file: bool = False) -> None:
        self._notes.append(note)
        self._cut_files += cut_file

    def _break(self) -> None:
        self._take(self._frames.finish())
        self._scanner.drop()
        self._end_bytes(self._in_frames)
        unclosed = self._reader.flush()
        for interval in unclosed:
            interval.flags |= Flag.UNVERIFIED.value
        self._track(unclosed)
        self._end_records()
        self._reader.after_gap()
        self._native.flush(final=True)

    def _abandon(self) -> None:
        """No more events are wanted; completes `intervals` as far as they are known."""
        self._live_records.interrupt()
        for part in self._queue:
            if isinstance(part, Stretch):
                part.exposure.finish()

    def _flush(self) -> Events:
        """Gives up waiting for the record or the frames that would close the latest events."""
        self._take(self._frames.finish())
        if self._in_records:
            self._track(self._reader.flush())
        self._native.flush(final=False)
        return _joined(self._release())

    def _take(self, parts: list[Frame | bytes]) -> None:
        for part in parts:
            if isinstance(part, bytes):
                self._scanning = True
                self._take_records(self._scanner.feed(part))
            elif self._native.accepts(part):
                if self._scanning:
                    self._end_bytes(True)
                if self._in_records:
                    self._end_records()
                    self._native.after_records(self._reader.restarts > self._restarts, self._tracker.latest)
                if not self._in_frames:
                    self._in_frames, self._restarts = True, self._native.restarts
                self._native.add(part)
                if part.header["kind"] == Kind.PACKET:
                    packet = START.field("packet", int.from_bytes(part.payload, "little"))
                    if PACKET.field("state", packet) == State.MARK:
                        self._setups.add(PACKET.field("setup", packet))

    def _take_records(self, rows: Rows) -> None:
        if not len(rows):
            return
        if self._in_frames:
            self._native.flush(final=True)
            self._reader.after_frames(self._native.restarts > self._restarts)
            if not self._native.left:  # if it did, its packets may have run ahead of a backlog
                self._tracker.resume_after(self._native.latest)
            self._in_frames, self._restarts = False, self._reader.restarts
        self._in_records = True
        self._track(self._reader.feed(rows, self._scanner.after_remains))

    def _track(self, intervals: list[Interval]) -> None:
        self._setups.update(i.setup for i in intervals if i.coarse and i.integrity is Integrity.VERIFIED)
        self._live_records.add(intervals)
        self._queue.append(self._tracker.add(intervals))

    def _end_bytes(self, among_frames: bool) -> None:
        """Bytes from the two sides of a frame are never joined into a record."""
        self._take_records(self._scanner.finish())
        stray = self._scanner.stray_bytes
        self._native.damaged += among_frames and not self._in_records and stray > self._stray_counted
        self._scanning, self._stray_counted = False, stray

    def _end_records(self) -> None:
        if self._in_records:
            self._track(self._reader.flush())
            self._live_records.interrupt()
            self._queue.append(self._tracker.finish())
        self._in_records = False

    def _release(self) -> Iterator[Events]:
        while self._queue:
            head = self._queue[0]
            if isinstance(head, Stretch):
                yield from map(self._counted, head.release(self._delays, self._leaps, self._skimming))
                if not head.closed:
                    return
                self._queue.popleft()
            else:
                self._queue.popleft()
                if head and not self._skimming:
                    yield self._counted(stamp(head, self._delays, self._leaps, self._use_bias))

    def _counted(self, events: Events) -> Events:
        if self._limit is not None:
            count = self._limit
            if self._selection.describe():
                wanted = np.flatnonzero(self._selection.wanted(events))
                count = count and (int(wanted[count - 1]) + 1 if count <= len(wanted) else len(events))
            events = events[:count]
        self._tally.count(events)
        events, unplaced = self._selection.apply(events)
        self._tally.selected += len(events)
        self._tally.unplaced += unplaced
        if self._limit:
            self._limit -= len(events)
            self._until = None if self._limit else max(int(events["gps_ns"][-1]), 0)
        return events


def _joined(chunks: Iterator[Events]) -> Events:
    parts = list(chunks)
    if len(parts) == 1:
        return parts[0]
    return np.concatenate([np.empty(0, np.uint8), *(part.view(np.uint8) for part in parts)]).view(EVENT)
