"""Feeds a receiver's state from a capture, or from its port. Nothing is ever sent to the receiver."""

import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from threading import Event
from typing import Any

from ...errors import InputError
from ...files import peek, read_chunks, recoded, text_encoding
from ...readout.listener import Listener
from ...readout.ports import Disconnected, Source, open_source
from .state import ReceiverState

SILENCE_S = 5.0
_WANTED = "SBF PVTGeodetic, UBX NAV-PVT or NMEA GGA"


def is_port(source: str) -> bool:
    """Whether this names a serial port, and not a file or a pipe."""
    path = Path(source)
    is_device = path.is_char_device() or (source.startswith(("/dev/", "COM")) and not path.exists())
    return is_device or "://" in source


def read_capture(path: Path, state: ReceiverState) -> None:
    head, chunks = peek(read_chunks(path), 32)
    for chunk in recoded(chunks, text_encoding(head)):
        state.feed(chunk)
    state.feed(b"", is_last=True)
    if not state.epochs:
        raise InputError(f"{path}: found no message of a receiver; it needs such as {_WANTED}")


def read_port(port: str, baud: int, seconds: float, state: ReceiverState) -> None:
    """Listens for so long, or until the port closes or Ctrl-C comes."""
    heard_at = time.monotonic()
    deadline = heard_at + seconds
    count = 0
    with closing(open_source(port, baud)) as source:
        try:
            while time.monotonic() < deadline:
                epochs = state.epochs
                state.feed(data := source.read())
                count += len(data)
                if state.epochs > epochs:
                    heard_at = time.monotonic()
            state.is_silent = deadline - heard_at > SILENCE_S
        except Disconnected:
            state.is_silent = True
        except KeyboardInterrupt:
            pass
    state.feed(b"", is_last=True)
    if not count:
        raise InputError(f"{port}: nothing came; check the wiring, and that the receiver sends on this port")
    if not state.epochs:
        raise InputError(
            f"{port}: {count} bytes came at {baud} baud, with no message of a receiver in them; "
            f"check --baud, and that it sends {_WANTED}"
        )


class Follower(Listener):
    """Keeps reading a port, and logs each problem as it begins and ends.

    Other threads may read `summary`, which is replaced whole.
    """

    def __init__(self, port: str, baud: int, state: ReceiverState, log: Callable[[str], None]) -> None:
        super().__init__(port, baud)
        self._state = state
        self._log = log
        self._heard_at = time.monotonic()
        self._problems: dict[str, str] = {}
        self.summary: dict[str, Any] = state.summary()

    def _publish(self) -> None:
        problems = self._state.problems()
        for name in problems.keys() - self._problems.keys():
            self._log(f"{name}: {problems[name]}")
        for name in self._problems.keys() - problems.keys():
            self._log(f"{name}: over")
        self._problems = problems
        self.summary = self._state.summary()

    def _set_silent(self) -> None:
        if not self._state.is_silent:
            self._state.is_silent = True
            self._publish()

    def _read(self, source: Source, stopping: Event) -> None:
        while not stopping.is_set():
            epochs = self._state.epochs
            self._state.feed(source.read())
            if self._state.epochs > epochs:
                self._heard_at = time.monotonic()
                self._state.is_silent = False
                self._publish()
            elif time.monotonic() - self._heard_at > SILENCE_S:
                self._set_silent()

    def _lost(self, error: Disconnected) -> None:
        self._log(f"{error}; trying to open it again")
        self._set_silent()

    def _refused(self, error: Exception) -> None:
        """The port is still away, which has been logged already."""

    def _returned(self, gap_s: float) -> None:
        self._log(f"{self.port} is open again, after {gap_s:.0f} s")
