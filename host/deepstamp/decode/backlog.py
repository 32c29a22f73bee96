"""A queue of byte strings that overflows into temporary files."""

import tempfile
from collections import deque
from typing import IO

from ..errors import InputError

MEMORY_BYTES = 32 << 20
_FILE_BYTES = 256 << 20  # a file goes when all of it has been read


class Backlog:
    def __init__(self) -> None:
        self._items: deque[bytes | tuple[IO[bytes], int, int]] = deque()
        self._in_memory = 0
        self._files: deque[IO[bytes]] = deque()
        self._written = 0  # to the last file

    def __len__(self) -> int:
        return len(self._items)

    def __del__(self) -> None:
        for file in self._files:
            file.close()

    def push(self, data: bytes) -> None:
        if self._in_memory + len(data) <= MEMORY_BYTES:
            self._in_memory += len(data)
            self._items.append(data)
            return
        try:
            if not self._files or self._written >= _FILE_BYTES:
                self._files.append(tempfile.TemporaryFile(prefix="deepstamp-"))
                self._written = 0
            file = self._files[-1]
            file.seek(self._written)
            file.write(data)
            file.flush()
        except OSError as error:
            raise InputError(
                f"cannot keep the events that wait for later pulses in a temporary file: {error.strerror}; "
                "set TMPDIR to a folder with more room"
            ) from None
        self._items.append((file, self._written, len(data)))
        self._written += len(data)

    def pop(self) -> bytes:
        item = self._items.popleft()
        if isinstance(item, bytes):
            self._in_memory -= len(item)
            return item
        file, offset, size = item
        while self._files[0] is not file:
            self._files.popleft().close()
        file.seek(offset)
        return file.read(size)
