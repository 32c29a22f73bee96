"""Reads a port for as long as it is wanted, and opens it again whenever it has gone away."""

import threading
import time
from abc import ABC, abstractmethod
from contextlib import closing

from .ports import Disconnected, Source, open_source

RECONNECT_S = 0.2


class Listener(ABC):
    """Keeps one port open. A subclass says what becomes of its bytes, and of the news about it."""

    def __init__(self, port: str, baud: int) -> None:
        self.port = port
        self._baud = baud

    def run(self, source: Source | None, stopping: threading.Event) -> None:
        """Listens until `stopping` is set. `source` is the open port, or None if it is still to be opened."""
        while source := source or self._reopen(stopping):
            with closing(source):
                try:
                    self._read(source, stopping)
                    return
                except Disconnected as error:
                    self._lost(error)
            source = None

    def _reopen(self, stopping: threading.Event) -> Source | None:
        began = time.monotonic()
        while not stopping.wait(RECONNECT_S):
            try:
                source = open_source(self.port, self._baud)
            except Exception as error:  # a device that is half there raises all kinds, termios.error too
                self._refused(error)
            else:
                self._returned(time.monotonic() - began)
                return source
        return None

    @abstractmethod
    def _read(self, source: Source, stopping: threading.Event) -> None:
        """Reads one connection until `stopping` is set, or until it raises `Disconnected`."""

    @abstractmethod
    def _lost(self, error: Disconnected) -> None:
        """The port has gone away, so bytes may be missing from here on."""

    @abstractmethod
    def _refused(self, error: Exception) -> None:
        """An attempt to open the port has failed. Another will follow."""

    @abstractmethod
    def _returned(self, gap_s: float) -> None:
        """The port is open, after being away for `gap_s` seconds."""
