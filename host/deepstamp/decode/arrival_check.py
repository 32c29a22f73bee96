"""Notices, from `.arrivals` files, when a recording's time and the host's clock are whole seconds apart."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..files import CutArchiveError
from ..formats import arrivals, records
from ..formats.link import Scale, State
from ..formats.records import CORE_HZ, COUNT_MAX, STATUS_BASE
from ..raw.folder import read_arrivals, read_note
from ..raw.order import Part, packets
from ..raw.read import plain_size, read_range
from ..stream.wrap import WRAP
from ..time.scales import NS, label_gps_ns, leap_table, to_gps

_WINDOW, _STRIDE = 1 << 20, 1 << 24  # bytes that are looked at, and how often
_MARKS = 16  # from each window, at most
_AGREEING = 5  # marks in a row, so that one late or damaged record means nothing
_BITS_PER_BYTE = 10
_BUSY = 0.9  # of the line's capacity, beyond which records may have queued
_LAST_COARSE = 10**10
_CLOSED = re.compile(rb"#@\d [-+\d]\d{6} (\d{10}) \d{10}\n#@A 0{7} (3\d{4})\d{5} (\d{10})\n")
_SCALES = (Scale.GPS, Scale.UTC)


def _marks(data: bytes, wrapped: bool) -> Iterator[tuple[int, int, int | None]]:
    """Where each was complete, its GPS time, and for a record how many seconds more it may have waited."""
    for match in islice(_CLOSED.finditer(data), _MARKS):
        coarse, status, cycles = map(int, match.groups())
        bits = records.STATUS_BITS.unpack(status - STATUS_BASE)
        on_mark = status == STATUS_BASE or (bits["state"] == State.MARK and not bits["predicted"])
        if coarse and cycles < COUNT_MAX and on_mark and bits["scale"] in _SCALES:
            coarse += WRAP * (wrapped and coarse < WRAP // 2)
            gps_ns = label_gps_ns(coarse + to_gps(coarse, bits["scale"])) + cycles * NS // CORE_HZ
            yield match.end(), gps_ns, int(cycles > CORE_HZ // 2)
    for frame, end in islice(packets(data), _MARKS):
        packet = frame.packet()
        coarse, scale = packet["coarse"], packet["scale"]
        if packet["state"] == State.MARK and scale in _SCALES and coarse < _LAST_COARSE:
            yield end, label_gps_ns(coarse + to_gps(coarse, scale)), None


class ArrivalCheck:
    """`offsets` has the seconds by which the board was behind, each with the first file to show it."""

    def __init__(self) -> None:
        self.offsets: dict[int, str] = {}
        self.unreadable: dict[str, None] = {}
        self._latest = self._agreeing = 0

    def see(self, part: Part, wrapped: bool) -> None:
        path = part.path
        if not (path.name and path.is_file() and arrivals.path_for(path).is_file()):
            return
        size = plain_size(path)  # a compressed file is looked at only at its start
        stop = 1 if size is None else part.stop or size
        marks = []
        with suppress(CutArchiveError):
            for start in range(-(-part.start // _STRIDE) * _STRIDE, stop, _STRIDE):
                data = b"".join(read_range(path, start, start + _WINDOW))
                marks += [(start + end, time, wait) for end, time, wait in _marks(data, wrapped)]
        if marks:
            try:
                self._compare(path, marks)
            except InputError as error:
                self.unreadable[str(error)] = None

    def _compare(self, path: Path, marks: list[tuple[int, int, int | None]]) -> None:
        counts, times = read_arrivals(arrivals.path_for(path))
        baud = (read_note(path) or {}).get("baud")
        capacity = (baud if isinstance(baud, int) and baud > 0 else records.BAUD) / _BITS_PER_BYTE
        for end, gps_ns, may_wait_s in marks:
            if (row := int(np.searchsorted(counts, end))) == len(counts):
                continue
            lag = (int(times[row]) - int(leap_table().to_unix(np.array([gps_ns]))[0][0])) / NS
            if may_wait_s is not None:
                earlier = min(int(np.searchsorted(times, times[row] - NS, "right")), row)
                printing = (end - int(counts[earlier - 1] if earlier else 0)) / capacity
                if printing > _BUSY and lag > 0:
                    continue
                lag -= min(printing, 1) / 2
            offset = 0 if 0 <= round(lag) <= (may_wait_s or 0) else round(lag)
            self._agreeing = self._agreeing + 1 if offset == self._latest else 1
            self._latest = offset
            if offset and self._agreeing >= _AGREEING:
                self.offsets.setdefault(offset, path.name)

    def warnings(self) -> list[str]:
        texts = [f"{error}; the host's clock was not compared there" for error in self.unreadable]
        for offset, name in self.offsets.items():
            wraps = abs(offset - WRAP // 10) < 86400
            texts.append(
                f"in {name}, the board's time is {abs(offset)} s {'behind' if offset > 0 else 'ahead of'} "
                "the recording computer's clock; "
                + (
                    "its Coarse Time has wrapped, so give --wrapped"
                    if wraps
                    else "one of them is wrong, so check the receiver, and the computer's NTP"
                )
            )
        return texts
