"""Compresses and deletes a recording's closed files.

See "Looking after the disk" in docs/tasks/recording.md.
"""

import os
import shutil
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import zstandard

from ..errors import InputError
from ..files import CHUNK_BYTES, read_chunks, read_stored, sync
from ..formats import arrivals
from ..raw import folder as recording
from ..raw.order import first_label, plain_name
from ..time.scales import NS, label_gps_ns, leap_table

HOLD_S = 900.0  # for a board to show the date, or for the host to set its clock
_LOOK_S = 1.0
_RELIST_S = 60.0
_SPARE_BYTES = 256 << 20  # that compressing leaves free for the recording itself
_MS_NS = 1_000_000


class Shelf(NamedTuple):
    """The files of one port. `latest` gives the last that this run has begun, if any."""

    folder: Path
    suffix: str
    latest: Callable[[], Path | None]


class _File(NamedTuple):
    """A recorded file. A kill may have left it both plain and compressed."""

    begins_ns: int
    path: Path  # before it was compressed
    copies: list[Path]  # none if only its arrival times are left


class _StoppedError(Exception):
    """The recording ended while a file was being compressed."""


class Housekeeper:
    """Call `run` in a thread of its own. Its failures are warnings, and never end the recording.

    `board_now_ns` gives the Unix time according to a board, or None if none has shown it.
    """

    def __init__(
        self,
        shelves: Sequence[Shelf],
        *,
        compress: bool,
        keep_ns: int | None,
        board_now_ns: Callable[[], int | None],
        warn: Callable[[str], None],
    ) -> None:
        self._shelves = shelves
        self._compress = compress
        self._keep_ns = keep_ns
        self._board_now_ns = board_now_ns
        self._warn = warn
        self._warned: set[str] = set()
        self._began = time.monotonic()
        self._began_unix_ns = time.time_ns()

    def run(self, stopping: threading.Event) -> None:
        """Tidies each shelf when a file has been closed, and once a minute, until `stopping` is set."""
        tidied: dict[Shelf, Path | None] = {}  # the latest file at the time
        due = 0.0
        while not stopping.wait(_LOOK_S):
            if time.monotonic() >= due:
                tidied.clear()
                due = time.monotonic() + _RELIST_S
            latest = {shelf: shelf.latest() for shelf in self._shelves}
            changed = [shelf for shelf in latest if shelf not in tidied or tidied[shelf] != latest[shelf]]
            tidied = latest
            try:
                self.tidy(changed, stopping)
            except _StoppedError:
                return

    def tidy(self, shelves: Sequence[Shelf], stopping: threading.Event) -> None:
        """One round. Deleting comes first, since it makes room."""
        if self._keep_ns is not None:
            for shelf in shelves:
                with self._warning(f"cannot delete old files in {shelf.folder}"):
                    self._delete_expired(shelf, self._keep_ns)
        if self._compress:
            for shelf in shelves:
                with self._warning(f"cannot compress the files in {shelf.folder}"):
                    self._compress_closed(shelf, stopping)

    @contextmanager
    def _warning(self, failure: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._warn_once(f"{failure}: {error.strerror or error}")
        except InputError as error:
            self._warn_once(f"{failure}: {error}")

    def _warn_once(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            self._warn(text)

    def _delete_expired(self, shelf: Shelf, keep_ns: int) -> None:
        files = _listed(shelf)
        if len(files) < 2:
            return
        times_ns = [*(file.begins_ns for file in files), self._host_now_ns()]
        may_have_jumped = any(later - earlier > keep_ns + 86400 * NS for earlier, later in pairwise(times_ns))
        if may_have_jumped and self._board_now_ns() is None and time.monotonic() < self._began + HOLD_S:
            self._warn_once(
                f"by this computer's clock, {shelf.folder} had a pause longer than the time to keep; in case "
                f"the clock is wrong, nothing is deleted until a board shows the date, or for {HOLD_S:g} s"
            )
            return
        for file, following in pairwise(files):
            if self._age_ns(file.begins_ns) <= keep_ns or self._age_ns(_ends_ns(file, following)) <= keep_ns:
                return
            if self._has_recent_labels(file, following, keep_ns):
                return
            for path in (*file.copies, _partial(file), arrivals.path_for(file.path)):
                path.unlink(missing_ok=True)

    def _has_recent_labels(self, file: _File, following: _File, keep_ns: int) -> bool:
        """A file that was recorded while the host's clock was behind is younger than its name says."""
        begins_ns = _labelled_ns(file)
        if begins_ns is None or self._age_ns(begins_ns) < 0:  # a date in the future is false
            return False
        return self._age_ns(begins_ns + _ends_ns(file, following) - file.begins_ns) <= keep_ns

    def _host_now_ns(self) -> int:
        """The host's time, without the forward jumps that it has made since the start."""
        return min(time.time_ns(), self._began_unix_ns + round((time.monotonic() - self._began) * NS))

    def _age_ns(self, unix_ns: int) -> int:
        """The least by any clock. A board that is before that very time has no true date, and no say."""
        board_ns = self._board_now_ns()
        if board_ns is None or board_ns < unix_ns:
            return self._host_now_ns() - unix_ns
        return min(time.time_ns(), board_ns) - unix_ns

    def _compress_closed(self, shelf: Shelf, stopping: threading.Event) -> None:
        for file in _listed(shelf)[:-1]:
            if file.path in file.copies:
                with self._warning(f"cannot compress {file.path}"):
                    _compress(file, stopping)


def _listed(shelf: Shelf) -> list[_File]:
    """The ordinary files that are named exactly as this port's are, oldest first.

    All but the last are closed.
    """
    latest = shelf.latest()
    files: dict[str, _File] = {}
    with os.scandir(shelf.folder) as entries:
        paths = [Path(entry.path) for entry in entries if entry.is_file(follow_symlinks=False)]
    for path in paths:
        unix_ms = recording.stamp_ms(path)
        if unix_ms is None:
            continue
        own = recording.path_in(shelf.folder, unix_ms, recording.follows_gap(path), shelf.suffix)
        if latest and own > latest:
            continue
        is_copy = plain_name(path) == own.name
        if is_copy or path == arrivals.path_for(own):
            file = files.setdefault(own.name, _File(unix_ms * _MS_NS, own, []))
            if is_copy:
                file.copies.append(path)
    return sorted(files.values())


def _ends_ns(file: _File, following: _File) -> int:
    """The host's time at a file's last byte, or later."""
    if recording.follows_gap(following.path):
        with suppress(InputError):  # if it has no arrival times that can be read
            _, unix_ns = recording.read_arrivals(arrivals.path_for(file.path))
            return int(unix_ns.max(initial=file.begins_ns))
    return following.begins_ns


def _labelled_ns(file: _File) -> int | None:
    """The first Unix time that the board itself shows in a file; None if there is none to be read."""
    with suppress(InputError):
        if file.copies and (label := first_label(file.copies[0])) is not None:
            return int(leap_table().to_unix(np.array([label_gps_ns(label)]))[0][0])
    return None


def _partial(file: _File) -> Path:
    return file.path.with_name(f".{file.path.name}{recording.COMPRESSED}.partial")


def _compress(file: _File, stopping: threading.Event) -> None:
    """The plain file goes only once its compressed copy is on the disk, and has been read back."""
    packed = file.path.with_name(file.path.name + recording.COMPRESSED)
    if os.path.lexists(packed):
        _compare(packed, file.path, stopping)
    else:
        partial = _partial(file)
        try:
            _pack(file.path, partial, stopping)
            _compare(partial, file.path, stopping)
            partial.replace(packed)
        finally:
            partial.unlink(missing_ok=True)
    sync(packed)
    sync(packed.parent)
    file.path.unlink()


def _pack(plain: Path, packed: Path, stopping: threading.Event) -> None:
    size = plain.stat().st_size
    if shutil.disk_usage(plain.parent).free < size + _SPARE_BYTES:
        raise InputError("the disk has too little room for a second copy")
    compressor = zstandard.ZstdCompressor(write_checksum=True).compressobj(size)
    with open(packed, "wb") as file:
        for chunk in _until(stopping, read_stored(plain)):
            file.write(compressor.compress(chunk))
        file.write(compressor.flush())
    shutil.copystat(plain, packed)
    sync(packed)


def _compare(packed: Path, plain: Path, stopping: threading.Event) -> None:
    with open(plain, "rb", CHUNK_BYTES) as file:
        is_start = all(chunk == file.read(len(chunk)) for chunk in _until(stopping, read_chunks(packed)))
        if not is_start or file.read(1):
            raise InputError(f"{packed.name} holds other bytes, so the plain file stays")


def _until(stopping: threading.Event, chunks: Iterator[bytes]) -> Iterator[bytes]:
    for chunk in chunks:
        if stopping.is_set():
            raise _StoppedError
        yield chunk
