"""Follows one board's files as `record` writes them."""

import os
import re
import time
from contextlib import ExitStack
from pathlib import Path

from ...formats import arrivals
from ...raw.folder import RAW, follows_gap
from .feed import Arrival

LOOKBACK_NS = 30 * 10**9  # read at the start, and the most that the monitor may fall behind
_ROWS_BYTES = 1 << 16  # over 30 s of rows
_POLL_BYTES = 16 << 20
_RELIST_S = 10
_ROW = re.compile(rb"^(\d{1,19}),(\d{1,19})\r?$", re.MULTILINE)
_AFTER_NAME = re.compile(r"(\.\d{8}T\d{6}\.\d{3}Z(\.gap)?)?\.raw(\.gz|\.zst)?")


def is_file_of(unit: str, name: str) -> bool:
    return name.startswith(unit) and bool(_AFTER_NAME.fullmatch(name, len(unit)))


class _Growing:
    """A raw file and its arrival times, held open so that either may be moved or deleted."""

    def __init__(self, path: Path) -> None:
        self.path, self.offset = path, 0
        self.rows: list[tuple[int, int]] = []
        self._rest = b""
        with ExitStack() as stack:
            self.raw = stack.enter_context(open(path, "rb"))
            self._times = stack.enter_context(open(arrivals.path_for(path), "rb"))
            self.close = stack.pop_all().close

    def read_rows(self) -> None:
        while not self.rows and (text := self._times.read(_ROWS_BYTES)):
            whole, _, rest = (self._rest + text).rpartition(b"\n")
            self.rows = [(int(count), int(when)) for count, when in _ROW.findall(whole)]
            self._rest = rest[-_ROWS_BYTES:]

    def skip_to(self, now_ns: int) -> None:
        """Leaves the rows of the last `LOOKBACK_NS`. Those from the future show nothing of the present."""
        start = max(os.fstat(self._times.fileno()).st_size - _ROWS_BYTES, 0)
        self._times.seek(start)
        self.rows, self._rest = [], b"#" if start else b""  # a cut row is no row
        self.read_rows()
        recent = range(now_ns - LOOKBACK_NS, now_ns + 10**9)
        old = [n for n, (_, when) in enumerate(self.rows) if when not in recent] or [0] * bool(start)
        if old and self.rows:
            self.offset, self.rows = self.rows[old[-1]][0], self.rows[old[-1] + 1 :]

    def take(self, count: int) -> bytes:
        self.raw.seek(self.offset)
        data = self.raw.read(min(max(count - self.offset, 0), _POLL_BYTES))
        self.offset += len(data)
        return data

    def replaced(self) -> bool:
        own = os.fstat(self.raw.fileno())
        shrunk = os.fstat(self._times.fileno()).st_size < self._times.tell()
        return shrunk or (self.path.exists() and not os.path.samestat(own, self.path.stat()))


class Tail:
    """`behind_ns` is how far it has read, while more is waiting. `problem` says why it cannot read."""

    def __init__(self, unit: str, folder: Path) -> None:
        self.unit, self.folder, self.problem = unit, folder, ""
        self.behind_ns: int | None = None
        self._file: _Growing | None = None
        self._gap = True
        self._latest_ns = 0
        self._listed: tuple[int, float] | None = None  # the folder's time, when it had no later file

    def poll(self, now_ns: int) -> list[Arrival]:
        found: list[Arrival] = []
        self.behind_ns = None
        try:
            if self._file is None or self._file.replaced():
                self._join(now_ns)
            while self._file and self._drain(self._file, now_ns, found) and self._rotate(self._file, found):
                pass
            if self.behind_ns is not None and now_ns - self.behind_ns > LOOKBACK_NS:
                self.close()
                self.behind_ns = None
            self.problem = "" if self._file else f"nothing to follow in {self.folder}"
        except OSError as error:
            self.problem = f"cannot read {error.filename or self.folder}: {error.strerror or error}"
            self.close()
        return found

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._file, self._gap, self._listed = None, True, None

    def _later(self, than: str) -> list[str]:
        """A year is 17,000 names, so they are listed again only if the folder has changed."""
        changed, now = self.folder.stat().st_mtime_ns, time.monotonic()
        if self._listed and self._listed[0] == changed and now - self._listed[1] < _RELIST_S:
            return []
        stem = than.removesuffix(RAW)
        names = [name for name in os.listdir(self.folder) if name > than and not name.startswith(f"{stem}.r")]
        names = sorted(name for name in names if is_file_of(self.unit, name))
        settled = abs(time.time_ns() - changed) > 2 * 10**9  # file systems keep coarse times
        self._listed = (changed, now) if settled and not any(n.endswith(RAW) for n in names) else None
        return names

    def _join(self, now_ns: int) -> None:
        if self._file:
            self.close()
        if plain := [name for name in self._later("") if name.endswith(RAW)]:
            self._file = _Growing(self.folder / plain[-1])
            self._file.skip_to(now_ns)
            # After an error, what has been given already is not given again.
            while self._file.rows and self._file.rows[0][1] <= self._latest_ns <= now_ns:
                self._file.offset = self._file.rows.pop(0)[0]

    def _give(self, data: bytes, found: list[Arrival]) -> None:
        if data:
            found.append(Arrival(self.unit, data, self._latest_ns, self._gap))
            self._gap = False

    def _drain(self, file: _Growing, now_ns: int, found: list[Arrival]) -> bool:
        """Whether it has come to the end of the file, within one poll's share of bytes."""
        room = _POLL_BYTES - sum(len(each.data) for each in found)
        file.read_rows()
        while file.rows:
            count, when = file.rows[0]
            if room <= 0 or now_ns - when > 2 * LOOKBACK_NS:
                self.behind_ns = when
                return False
            data, self._latest_ns = file.take(count), min(when, now_ns)
            self._give(data, found)
            room -= len(data)
            if file.offset < count and not data:
                return True  # the row is ahead of its bytes, as after a power cut
            if file.offset >= count:
                del file.rows[0]
                file.read_rows()
        return True

    def _rotate(self, file: _Growing, found: list[Arrival]) -> bool:
        later = self._later(file.path.name)
        plain = next((name for name in later if name.endswith(RAW)), None)
        if plain is None:
            return False
        if not file.rows:
            file.read_rows()
            if file.rows:
                return True  # its last rows came while the folder was listed
        self._give(file.take(file.offset + _POLL_BYTES), found)  # a crash leaves bytes with no row
        file.close()
        self._file = None
        self._file = _Growing(self.folder / plain)
        self._gap |= plain != later[0] or follows_gap(self._file.path)
        return True
