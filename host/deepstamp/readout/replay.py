"""Serves a recorded stream on a pseudo-terminal, at the pace that it arrived."""

import time
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path

from ..errors import InputError
from ..files import STDIO, read_chunks
from ..formats import arrivals, records, status
from ..formats.link import COARSE_HZ
from ..raw.folder import read_arrivals
from ..raw.read import slave_chunks
from ..stream.frame_scan import FrameScanner
from ..stream.master import MasterReader
from ..stream.record_scan import RecordScanner, numbers
from ..stream.sniff import is_masters
from .terminal import Terminal

_POLL_S = 0.01
_OPENING_S = 0.25  # a serial library discards what arrives while it sets a port up
_MAX_PAUSE_S = 1.0
_MIN_SPEED = 0.001

Bursts = Iterator[tuple[float, bytes]]  # each with the pause before it


def _by_arrivals(chunks: Iterator[bytes], path: Path) -> Bursts:
    counts, times = (column.tolist() for column in read_arrivals(path))
    data, offset, sent = b"", 0, 0
    for count, now, before in zip(counts, times, times[:1] + times, strict=False):
        while len(data) - offset < count - sent and (chunk := next(chunks, None)) is not None:
            data, offset = data[offset:] + chunk, 0
        burst = data[offset : offset + max(count - sent, 0)]
        if not burst:
            break
        yield max(now - before, 0) / 1e9, burst
        offset, sent = offset + len(burst), sent + len(burst)
    yield from _by_content(chain([data[offset:]], chunks))


def _by_content(chunks: Iterator[bytes]) -> Bursts:
    """A frame leaves at about its cycle, or at once if it has waited."""
    scanner, latest = FrameScanner(), dict[int, int]()
    for chunk in chain(chunks, [None]):
        for part in scanner.finish() if chunk is None else scanner.feed(chunk):
            if isinstance(part, bytes):
                latest.clear()
                yield from _by_counts(part)
                continue
            boot, cycle = part.header["boot"], part.header["cycle"]
            before = latest.get(boot, cycle)
            latest = {boot: max(before, cycle)}
            yield min(max(cycle - before, 0) / records.CORE_HZ, _MAX_PAUSE_S), part.to_bytes()


def _by_counts(data: bytes) -> Bursts:
    """A Slave sends each interval's records together, once the interval has ended."""
    found = RecordScanner().feed(data)
    closes = found.lines[:, records.KIND.start] == ord(records.MONITOR)
    counts = numbers(found.lines[closes], records.COUNT)
    start = 0
    for count, end in zip(counts.tolist(), found.ends[closes].tolist(), strict=True):
        yield min(count / records.CORE_HZ, _MAX_PAUSE_S), data[start:end]
        start = end
    yield 0, data[start:]


def _by_pulses(chunks: Iterator[bytes]) -> Bursts:
    """The Master sends one frame for each pulse."""
    reader = MasterReader()
    size = status.FRAME.frame_bytes
    data = b""
    pause = 1.0
    for chunk in chunks:
        data += chunk
        if len(rows := reader.feed(chunk)):
            pause = int(rows["period"][0]) / COARSE_HZ
        whole = len(data) - len(data) % size
        yield from ((pause, data[start : start + size]) for start in range(0, whole, size))
        data = data[whole:]
    yield 0, data


def replay(raw: Path | str, announce: Callable[[str], None], *, speed: float = 1, wait: bool = True) -> None:
    """Plays the recorded file `raw` on a pseudo-terminal, as if a board were sending it.

    `announce` is called with the terminal's path, which a reader can then open as a port. `speed` is how many
    times faster than real time to play. With `wait`, the stream starts when a reader first opens the
    terminal; otherwise it starts at once. The function returns when the whole file has been played.
    """
    if not speed >= _MIN_SPEED:
        raise InputError(f"--speed is {speed:g}; it must be at least {_MIN_SPEED}")
    raw = Path(raw)
    # A pipe can be read only once, and is taken for a Slave's stream.
    master = raw != STDIO and raw.is_file() and is_masters(next(read_chunks(raw), b""))
    chunks, pace = (read_chunks(raw), _by_pulses) if master else (slave_chunks(raw), _by_content)
    times = arrivals.path_for(raw) if raw.name else raw
    bursts = _by_arrivals(chunks, times) if times.is_file() else pace(chunks)
    _, first = next(bursts)  # refuses a wrong file before a path is printed

    terminal = Terminal()
    try:
        announce(terminal.path)
        if wait:
            while not terminal.has_reader():
                time.sleep(_POLL_S)
            time.sleep(_OPENING_S)
        due = time.monotonic()
        for pause, burst in chain([(0.0, first)], bursts):
            due += pause / speed
            if (early := due - time.monotonic()) > 0:
                time.sleep(early)
            terminal.send(burst)
        terminal.drain()
    finally:
        terminal.close()
