"""Puts a stream's files in order, and leaves out what they repeat. See docs/reference/raw-files.md."""

import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..files import STDIO, CutArchiveError
from ..formats import native, records
from ..formats.link import State
from ..formats.records import COUNT_MAX, SIZE
from ..stats.arrays import Mask
from ..stream.frame_marks import PACKET_AT, read_packets
from ..stream.frame_scan import LARGEST_FRAME, Frame, FrameScanner, frames_in
from ..stream.labels import NEAR_WRAP, WRAP
from ..stream.record_scan import RecordScanner, numbers
from ..stream.sniff import has_checked_record, has_frame
from .folder import as_stored, follows_gap, stamp_ms
from .read import plain_size, read_range

_WINDOW = 1 << 19  # at each side of a seam; more than an interval's records


class Part(NamedTuple):
    """Bytes `start` to `stop` of a file, counted as `read_range` does."""

    path: Path
    start: int = 0
    stop: int | None = None
    after_gap: bool = False


class Landmark(NamedTuple):
    """An event's record or a mark's frame. It shows the time, and comes only once in a stream."""

    coarse: int
    ticks: int
    data: bytes
    end: int  # in its file


def natural(path: Path) -> list[tuple[str, int]]:
    """Sorts names with their numbers in numeric order."""
    return [(text, int(number or 0)) for text, number in re.findall(r"(\D*)(\d*)", str(path))]


def plain_name(path: Path) -> str:
    """A file's name before it was compressed."""
    return re.sub(r"\.(gz|zst)$", "", path.name)


def _landmarks(data: bytes, offset: int) -> list[Landmark]:
    """The first and the last landmark of the records in `data`, and of its frames. It begins at `offset`."""
    marks = []
    scanned = RecordScanner().feed(data + b"\n")
    lines = scanned.lines
    ends = scanned.ends
    labels, ticks = numbers(lines, records.COARSE), numbers(lines, records.COUNT)
    is_event = lines[:, records.KIND.start] != ord(records.MONITOR)
    for place in _outermost(is_event & (labels != 0) & (ticks < COUNT_MAX)):
        text, end = (
            lines[place, :-1].tobytes(),
            int(ends[place]) - 1,
        )  # without the line end, which may differ
        marks.append(Landmark(int(labels[place]), int(ticks[place]), text, offset + end))

    headers = frames_in(data)
    headers = headers.part(headers.readable() & (headers.kind == native.Kind.PACKET))
    packets = read_packets(headers.data, headers.start + PACKET_AT)
    for place in _outermost(packets["state"] == State.MARK):
        start, end = int(headers.start[place]), int(headers.end[place])
        marks.append(Landmark(int(packets["coarse"][place]), 0, data[start:end], offset + end))
    return marks


def _outermost(chosen: Mask) -> list[int]:
    """The first and the last place that is chosen; none if none is."""
    places = np.flatnonzero(chosen)
    return [int(places[0]), int(places[-1])] if len(places) else []


def _read(parts: Iterable[Part]) -> Iterator[bytes]:
    for part in parts:
        with suppress(CutArchiveError):  # decoding reports it
            yield from read_range(part.path, part.start, part.stop)


def _windows(parts: Iterable[Part], offset: int = 0) -> Iterator[tuple[bytes, int]]:
    """Chunks that overlap by a frame, each with its offset."""
    data = b""
    for chunk in _read(parts):
        kept = data[-LARGEST_FRAME:]
        offset, data = offset + len(data) - len(kept), kept + chunk
        yield data, offset


def _find(parts: Iterable[Part], wanted: bytes) -> int | None:
    """The offset at which `wanted` first ends in these parts; None if it is not there."""
    ends = (at + data.index(wanted) + len(wanted) for data, at in _windows(parts) if wanted in data)
    return next(ends, None)


class _File:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._plain = plain_size(path)

    @cached_property
    def size(self) -> int:
        return sum(map(len, _read([Part(self.path)]))) if self._plain is None else self._plain

    @cached_property
    def first(self) -> Landmark | None:
        for window in _windows([Part(self.path)]):
            if found := _landmarks(*window):
                return min(found, key=lambda mark: mark.end)
        return None

    @cached_property
    def last(self) -> Landmark:
        assert self.first
        length = 4096 if self._plain is not None else _WINDOW
        while True:
            start = max(self.size - length, 0)
            windows = _windows([Part(self.path, start)], start)
            marks = (mark for window in windows for mark in _landmarks(*window))
            if (mark := max(marks, key=lambda mark: mark.end, default=None)) or not start:
                return mark or self.first
            length *= 16


def first_label(path: Path) -> int | None:
    """The first Coarse Time that a Slave's file shows; None if it shows none."""
    landmark = _File(path).first
    return landmark.coarse if landmark else None


class _Arrangement:
    """Files in one order. `faults` counts those that go back in time, and neither repeat nor continue."""

    def __init__(self, files: Sequence[_File], wraps: bool) -> None:
        self.files = files
        self._wraps = wraps
        self.kept: list[tuple[_File, Part]] = []
        self.faults = self.repeated_bytes = 0
        self._reach: int | None = None  # the latest of `kept` with a landmark
        for place, file in enumerate(files):
            self._add(file, files[place:])

    def _time(self, mark: Landmark) -> tuple[int, int]:
        return _time(mark, self._wraps)

    def _add(self, file: _File, rest: Sequence[_File]) -> None:
        start: int | None = 0
        if file.first and self._reach is not None:
            latest = self._time(self.kept[self._reach][0].last)
            if self._time(file.first) <= latest and not self._continues(rest):
                start = self._resume(file, file.first, self._reach)
                if start == 0 and self._time(file.first) < latest:
                    self.faults += 1
        if start == 0 and self.kept:
            start = self._shared_bytes(rest)
        self.repeated_bytes += file.size if start is None else start
        if start is not None:
            self._reach = len(self.kept) if file.first else self._reach
            after_gap = bool(self.kept) and not start and follows_gap(file.path)
            self.kept.append((file, Part(file.path, start, None, after_gap)))

    def _resume(self, file: _File, first: Landmark, reach: int) -> int | None:
        """Where `file` takes over; None if it has nothing new; 0 if it does not repeat what came before."""
        earliest = reach
        for place in range(reach, -1, -1):
            earliest = place
            mark = self.kept[place][0].first
            if mark and self._time(mark) < self._time(first):
                break
        earlier = [part for _, part in self.kept[earliest:]]
        if _find(earlier, first.data) is None:
            return 0
        holder, part = self.kept[reach]
        start = _find([Part(file.path)], holder.last.data)
        if start is None:
            return 0 if _find(earlier, file.last.data) is None else None
        after = sum(other.size for other, _ in self.kept[reach:]) - holder.last.end
        if start == file.last.end and file.size - start <= after:
            return None
        self.kept[reach:] = [(holder, part._replace(stop=holder.last.end))]
        self.repeated_bytes += after
        return start

    def _sides(self, rest: Sequence[_File]) -> tuple[bytes, bytes]:
        before = after = b""
        for file, part in reversed(self.kept):
            start = (file.size if part.stop is None else part.stop) - (_WINDOW - len(before))
            before = b"".join(_read([part._replace(start=max(start, part.start))])) + before
            if len(before) >= _WINDOW:
                break
        for chunk in _read(Part(file.path) for file in rest):
            if len(after := after + chunk) >= _WINDOW:
                break
        return before, after[:_WINDOW]

    def _continues(self, rest: Sequence[_File]) -> bool:
        """Whether a check or the frames' numbers run through the seam."""
        before, after = self._sides(rest)
        scanner = FrameScanner()
        near = 3 * LARGEST_FRAME
        old, new = (
            [f.header for f in scanner.feed(data) if isinstance(f, Frame) and f.kind != native.Kind.REPLY]
            for data in (before[-near:], after[:near])
        )
        if old and new:
            return (old[-1]["boot"], old[-1]["sequence"] + 1) == (new[0]["boot"], new[0]["sequence"])
        lines = RecordScanner()
        head = lines.feed(before).lines
        rows = np.concatenate([head, lines.feed(after).lines])
        closers = np.flatnonzero(rows[:, records.KIND.start] == ord(records.MONITOR))
        # The record at the seam may have its check before it, so one more is needed.
        first, last = np.searchsorted(closers, [len(head), len(head) + 1]).tolist()
        text = rows.tobytes()
        splits = [0, *(closers * SIZE + records.CHECK.start).tolist()]
        return last < len(closers) and all(
            zlib.crc32(text[start:stop]) % (1 << records.CHECK_BITS)
            == int(text[stop : stop + records.CHECK.width])
            for start, stop in pairwise(splits[first : last + 2])
        )

    def _shared_bytes(self, rest: Sequence[_File]) -> int:
        """The length of an overlap with no landmark in it."""
        before, after = self._sides(rest[:1])
        at = before.find(after[:SIZE]) if len(after) >= SIZE else -1
        while at >= 0 and not after.startswith(memoryview(before)[at:]):
            at = before.find(after[:SIZE], at + 1)
        shared = before[at:] if at >= 0 else b""
        unique = has_checked_record(shared) or has_frame(shared)
        return len(shared) if unique and not self._continues(rest) else 0


def _time(mark: Landmark, wraps: bool) -> tuple[int, int]:
    """What landmarks sort by. If the stream `wraps`, low labels are the later ones."""
    if wraps and mark.coarse < WRAP // 2:
        return mark.coarse + WRAP, mark.ticks
    return mark.coarse, mark.ticks


def _by_time(files: list[_File], wraps: bool) -> list[_File]:
    """A file that shows no time stays behind the one before it."""
    keys = []
    key = (0, 0)
    for file in files:
        keys.append(key := _time(file.first, wraps) if file.first else key)
    return [file for _, file in sorted(zip(keys, files, strict=True), key=lambda pair: pair[0])]


def _without_copies(paths: Sequence[Path]) -> list[Path]:
    """Of files with one name, compressed or not, the longest, if the others are its beginning."""
    kept: list[Path] = []
    places: dict[str, int] = {}
    for path in paths:
        name = plain_name(path)
        longer = _longer(kept[places[name]], path) if name in places else None
        if longer:
            kept[places[name]] = longer
        else:
            places[name] = len(kept)
            kept.append(path)
    return kept


def _longer(one: Path, other: Path) -> Path | None:
    """The file that begins with the other; None if neither does."""
    ours = theirs = b""
    streams = _read([Part(one)]), _read([Part(other)])
    while (ours := ours or next(streams[0], b"")) and (theirs := theirs or next(streams[1], b"")):
        length = min(len(ours), len(theirs))
        if ours[:length] != theirs[:length]:
            return None
        ours, theirs = ours[length:], theirs[length:]
    return one if ours else other


def arrange(paths: Sequence[Path]) -> tuple[list[Part], list[str]]:
    """The stream's parts, and notes on what was done to the order given."""
    if len(paths) == 1 or not all(path != STDIO and as_stored(path).is_file() for path in paths):
        return [Part(path, after_gap=n > 0 and follows_gap(path)) for n, path in enumerate(paths)], []
    distinct = _without_copies(paths)
    notes = []
    if len(distinct) < len(paths):
        notes.append(f"{len(paths) - len(distinct)} files are copies of others, and were left out")
    stamps = {stamp_ms(path): path for path in distinct}
    if None not in stamps and len(stamps) == len(distinct):  # `record` never repeats a byte
        ordered = [stamps[stamp] for stamp in sorted(stamps, key=lambda stamp: stamp or 0)]
        return [Part(path, after_gap=n > 0 and follows_gap(path)) for n, path in enumerate(ordered)], notes

    files = [_File(path) for path in distinct]
    labels = [file.first.coarse for file in files if file.first]
    ends = (mark.coarse for file in files if file.first for mark in (file.first, file.last))
    wraps = min(labels, default=WRAP) < NEAR_WRAP and any(WRAP - NEAR_WRAP < end < WRAP for end in ends)
    by_name = sorted(files, key=lambda file: natural(file.path))
    best = _Arrangement(files, wraps)
    for order in (by_name, _by_time(files, wraps)):
        if best.faults and order != files and (other := _Arrangement(order, wraps)).faults < best.faults:
            best = other
    if best.files is not files:
        notes.append("the files were out of order, and were read in the order of their times")
        if best.files is not by_name and len(labels) < len(files):
            notes.append(
                "files that show no time were each read after the file named before them; check their order"
            )
    if best.repeated_bytes:
        notes.append(f"the files overlap; {best.repeated_bytes} repeated bytes were left out")
    return [part for _, part in best.kept], notes
