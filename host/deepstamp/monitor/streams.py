"""Reads a board's recorded files into observations, each with its time."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from ..errors import InputError
from ..events import NO_TIME
from ..files import CutArchiveError, read_chunks, read_stored
from ..formats import arrivals, records
from ..raw.arrivals import Arrivals, arrivals_of
from ..raw.folder import MASTER, Cause, as_stored, follows_gap, read_note
from ..raw.order import Part, arrange
from ..raw.read import in_large_chunks, read_range
from ..site import Site
from ..stats.arrays import Integers, Rows
from ..stream.sniff import lacks_line_end
from . import dating
from .dating import Axis
from .observer import baud_of, reports_of
from .period import WHOLE, Period, observations_for, parts_for
from .translation import Translator

_NO_ARRIVALS = Arrivals(np.empty(0, np.int64), np.empty(0, np.int64))


class PartReader(Protocol):
    """Reads the parts of one board's stream, in order, into the reports of `deepstamp.stream`."""

    @property
    def offset(self) -> int:
        """How many bytes it has read."""

    @property
    def events(self) -> int:
        """How many events it has read."""

    def read(self, part: Part, alone: bool) -> Iterator[Rows]:
        """The reports that this part completes. `alone` says that the stream has no other."""

    def finish(self, notes: list[str]) -> Iterator[Rows]:
        """The reports still held. `notes` say what was done to put the files in order."""

    def take_lines(self) -> Rows:
        """The rows that have been added to the table `lines` since the last call."""


class _PlainReader:
    """A `PartReader` that does nothing else."""

    def __init__(self, unit: str) -> None:
        self._is_master = unit == MASTER
        self._source = reports_of(unit)
        self._last = b""  # the latest bytes

    @property
    def offset(self) -> int:
        return self._source.offset

    @property
    def events(self) -> int:
        return self._source.events

    def read(self, part: Part, alone: bool) -> Iterator[Rows]:
        if part.after_gap:
            yield self._skip_gap()
        begun = part.start > 0
        # Even a file that is `alone` may be too short for a record: its board was silent.
        chunks = _master_chunks(part) if self._is_master else read_range(part.path, part.start, part.stop)
        try:
            for chunk in in_large_chunks(chunks):
                if not begun and lacks_line_end(self._last, chunk):
                    yield self._source.feed(b"\n")
                begun = True
                self._last = (self._last + chunk[-records.SIZE :])[-records.SIZE :]
                yield self._source.feed(chunk)
        except CutArchiveError:
            yield self._skip_gap()  # its last bytes are not to be joined to the next file's first

    def finish(self, notes: list[str]) -> Iterator[Rows]:
        yield self._source.finish()

    def take_lines(self) -> Rows:
        return self._source.take_lines()

    def _skip_gap(self) -> Rows:
        self._last = b""
        return self._source.skip_gap()


def _master_chunks(part: Part) -> Iterator[bytes]:
    """The part's bytes, up to the end of the chunk in which it stops. Only a plain file has a `start`."""
    path = as_stored(part.path)
    offset = part.start if path == part.path else 0  # it may have been compressed since the part was chosen
    for chunk in read_stored(path, offset) if offset else read_chunks(path):
        if wanted := chunk[max(part.start - offset, 0) :]:
            yield wanted
        offset += len(chunk)
        if part.stop is not None and offset >= part.stop:
            return


class Recorded:
    """One board's files, as far as `period` needs them. `axis` says how their observations are dated.

    Once `observations` has ended, `last_ns` is when the last byte arrived, or None if that is not known;
    `trailing_events` is how many events followed the last observation; and `warnings` are complete.
    """

    def __init__(self, unit: str, files: Sequence[Path], site: Site | None, period: Period = WHOLE) -> None:
        self.unit = unit
        self.period = period
        self.files = list(files)
        self.last_ns: int | None = None
        self.trailing_events = 0
        self.warnings: list[str] = []
        self._baud = baud_of(unit, site)
        if unit == MASTER:
            self._parts = [Part(file, after_gap=follows_gap(file)) for file in files]
            self._notes: list[str] = []
        else:
            self._parts, self._notes = arrange(files)
        self._span: tuple[Path, int, int] | None = None  # the latest file, and its first and last arrival
        self._zero_ns: int | None = None
        self.axis = Axis.HOST
        if not all(file.name and arrivals.path_for(file).is_file() for file in files):
            self.axis = Axis.LABELS
            self._zero_ns = dating.zero_ns(self._undated(_PlainReader(unit)))
            if self._zero_ns is None:
                self.axis = Axis.COUNTS
        if self.axis == Axis.HOST:
            self._parts = parts_for(self._parts, period)
        elif self.axis == Axis.COUNTS and not period.is_whole:
            raise InputError(
                f"{files[0]} has no arrival times and no label, so nothing in it has a date; "
                "leave out --from and --to"
            )

    def observations(self, reader: PartReader | None = None) -> Iterator[Rows]:
        """All of them, in order. A `reader` may be given that has another use for the same bytes."""
        reader = reader or _PlainReader(self.unit)
        if self.axis == Axis.HOST:
            batches = self._by_arrivals(reader)
        elif self._zero_ns is None:
            batches = dating.by_counts(self._undated(reader))
        else:
            batches = dating.by_labels(self._undated(reader), self._zero_ns)
        return batches if self.period.is_whole else observations_for(batches, self.period)

    def _undated(self, reader: PartReader) -> Iterator[Rows]:
        translator = Translator(self._baud)
        reported = 0
        for reports in self._reports(reader):
            translator.add_lines(reader.take_lines())
            rows = translator.add(reports, NO_TIME)
            rows["after_stop"] = rows["after_gap"]
            reported += int(rows["events"].sum())
            yield rows
        self.trailing_events = reader.events - reported

    def _reports(self, reader: PartReader) -> Iterator[Rows]:
        for part in self._parts:
            yield from reader.read(part, alone=len(self._parts) == 1)
        yield from reader.finish(self._notes)

    def _by_arrivals(self, reader: PartReader) -> Iterator[Rows]:
        translator = Translator(self._baud)
        known = _NO_ARRIVALS  # of this part and the one before, by the reader's offsets
        own = _NO_ARRIVALS
        stops: list[int] = []  # the offsets after which the recorder was started, and no row has come yet
        reported = 0

        def observe(reports: Rows) -> Rows:
            nonlocal reported
            translator.add_lines(reader.take_lines())
            rows = translator.add(reports, known.at(reports["offset"]))
            reported += int(rows["events"].sum())
            if not len(known.counts):
                return rows[:0]
            rows["host_ns"][rows["host_ns"] == NO_TIME] = known.unix_ns[-1]  # a crash leaves bytes unlisted
            while stops and (later := rows["offset"] > stops[0]).any():
                rows["after_stop"][later.argmax()] = True
                del stops[0]
            return rows

        for part in self._parts:
            origin = reader.offset
            counts, times = self._arrivals(part)
            before = Arrivals(np.minimum(own.counts, origin), own.unix_ns)
            if len(before.counts):
                before.counts[-1] = origin
            own = Arrivals(origin + np.maximum(counts - part.start, 0), times)
            known = Arrivals(*map(np.concatenate, zip(before, own, strict=True)))
            if part.after_gap and _after_stop(part.path):
                stops.append(origin)
            yield from map(observe, reader.read(part, alone=len(self._parts) == 1))
            if len(times) and reader.offset > origin:
                self.last_ns = int(times.take(np.searchsorted(own.counts, reader.offset), mode="clip"))
        yield from map(observe, reader.finish(self._notes))
        self.trailing_events = reader.events - reported

    def _arrivals(self, part: Part) -> tuple[Integers, Integers]:
        """The byte counts and the times that are listed for a part's file."""
        file = part.path
        counts, times = arrivals_of(file) or _NO_ARRIVALS
        if file.suffix == ".raw" and file.is_file():
            size = file.stat().st_size
            listed = int(counts.max(initial=0))
            if abs(size - listed) > max(size, listed) / 10:
                self.warnings.append(
                    f"{file} has {size} bytes, and its arrivals list {listed}; if the file was cut short in "
                    "copying, that will look like a fault"
                )
        if len(times):
            if self._span and not part.start:
                other, first, last = self._span
                if other.parent != file.parent and times[0] < last and times[-1] > first:
                    raise InputError(f"{other} and {file} cover the same time; give one run at a time")
            self._span = (file, int(times[0]), int(times[-1]))
        return counts, times


def site_beside(paths: Sequence[Path]) -> Site | None:
    """The site.toml in the first folder, if there is one."""
    return Site.load(paths[0] / "site.toml") if paths and (paths[0] / "site.toml").is_file() else None


def _after_stop(file: Path) -> bool:
    """Whether the gap before this file is a time when the recorder was not running."""
    gap = (read_note(file) or {}).get("gap")
    return not isinstance(gap, dict) or gap.get("cause") == Cause.START
