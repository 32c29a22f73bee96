"""A cheap look at a Slave's stream as it is recorded: its frames, and the records that close intervals."""

import re
from typing import NamedTuple

from ..formats import records
from ..formats.records import SIZE, STATUS_BASE, Column, Format
from ..stream.frame_scan import Frame, FrameScanner

_TAIL = re.escape(records.TEMPLATE[records.BIAS.start + 1 :]).replace(b"0", rb"\d")
_MONITOR = re.compile(rb"#@%s \d%s" % (records.MONITOR, _TAIL))
_EVENT = re.compile(rb"#@\d [-\d]%s" % _TAIL)
_SATURATED = b" %d\n" % records.COUNT_MAX


class Closer(NamedTuple):
    """A monitoring record, unchecked. `coarse` is of the event before it, and `size` its interval's bytes."""

    format: Format
    status: dict[str, int]
    lost: int
    cycles: int
    coarse: int | None
    size: int


class Glimpse(NamedTuple):
    frames: list[Frame]
    closers: list[Closer]
    saturated: bool  # some record's count is


def _number(record: bytes, column: Column) -> int:
    return int(record[column.start : column.stop])


class Tap:
    def __init__(self) -> None:
        self._scanner, self._tail, self._size = FrameScanner(), b"", 0

    def feed(self, data: bytes) -> Glimpse:
        parts = self._scanner.feed(data)
        frames = [part for part in parts if isinstance(part, Frame) and part.readable]
        text = self._tail + b"".join(part for part in parts if isinstance(part, bytes))
        counted = len(self._tail)
        fresh, closers = max(counted - SIZE + 1, 0), []
        for match in _MONITOR.finditer(text, fresh):
            record, event = match[0], _EVENT.fullmatch(text, max(match.start() - SIZE, 0), match.start())
            bits = _number(record, records.STATUS) - STATUS_BASE
            closers.append(
                Closer(
                    Format.ASCII if bits else Format.PAPER,
                    records.STATUS_BITS.unpack(bits),
                    _number(record, records.LOST),
                    _number(record, records.COUNT),
                    _number(event[0], records.COARSE) if event else None,
                    self._size + match.end() - counted,
                )
            )
            self._size, counted = 0, match.end()
        saturated = text.find(_SATURATED, max(len(self._tail) - len(_SATURATED) + 1, 0)) >= 0
        self._tail, self._size = text[-2 * SIZE :], self._size + len(text) - counted
        return Glimpse(frames, closers, saturated)
