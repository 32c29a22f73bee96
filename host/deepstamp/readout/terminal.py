"""A pseudo-terminal that stands in for a board's port."""

import math
import os
import select
import time

from ..errors import InputError

_POLL_S = 0.01
_READ_BYTES = 4096


class Terminal:
    """A reader opens `path` as it would a board's port."""

    def __init__(self) -> None:
        if not hasattr(os, "openpty"):
            raise InputError(
                "that needs pseudo-terminals, which this operating system does not have; use Linux or macOS"
            )
        import tty

        self._near, far = os.openpty()
        tty.setraw(far)
        self.path = os.ttyname(far)
        os.close(far)
        os.set_blocking(self._near, False)
        self._poll = select.poll()
        self._poll.register(self._near, select.POLLHUP)

    def has_reader(self) -> bool:
        return not self._poll.poll(0)

    def offer(self, data: bytes | bytearray | memoryview) -> int:
        """Writes what there is room for, and returns how many bytes that was."""
        try:
            return os.write(self._near, data)
        except BlockingIOError:
            return 0

    def receive(self) -> bytes:
        """What the reader has written, if anything."""
        try:
            return os.read(self._near, _READ_BYTES)
        except OSError:  # there is nothing, or no reader
            return b""

    def send(self, data: bytes) -> None:
        """Waits for a slow reader. With none, the bytes are gone, as a board's would be."""
        rest = memoryview(data)
        while rest and self.has_reader():
            if rest := rest[self.offer(rest) :]:
                select.select([], [self._near], [], _POLL_S)

    def drain(self, deadline: float = math.inf) -> None:
        """Waits until all has been read, or until this monotonic time. Closing throws the rest away."""
        empty = 0
        while self.has_reader() and empty < 3 and time.monotonic() < deadline:
            time.sleep(_POLL_S)
            far = os.open(self.path, os.O_RDONLY | os.O_NOCTTY | os.O_NONBLOCK)
            empty = 0 if select.select([far], [], [], 0)[0] else empty + 1
            os.close(far)

    def close(self) -> None:
        os.close(self._near)
