"""The two ends of the link, on UDP."""

import select
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Self
from urllib.parse import urlsplit

from ..errors import InputError
from .gate import Decision, Gate, Now
from .message import Period, check_key

ADDRESS = "127.0.0.1:17750"
POLL_S = 0.02
LARGEST_DATAGRAM = 1 << 16


def open_socket(address: str, bind: bool) -> tuple[socket.socket, Any]:
    """A UDP socket, and the place that `address` (HOST:PORT) names. With `bind`, it listens there."""
    try:
        parts = urlsplit("//" + address.removeprefix("udp://"))
        if parts.port is None or parts.path or not (bind or parts.port):
            raise ValueError
        found = socket.getaddrinfo(parts.hostname or "127.0.0.1", parts.port, type=socket.SOCK_DGRAM)
    except ValueError:
        raise InputError(f"{address!r} is not an address and a port; write it as in {ADDRESS}") from None
    except OSError as error:
        raise InputError(f"{address}: cannot find that host: {error.strerror}") from None
    family, kind, _, _, place = min(found, key=lambda entry: entry[0])  # IPv4 first, at both ends
    link = socket.socket(family, kind)
    if bind:
        try:
            link.bind(place)
        except OSError as error:
            link.close()
            raise InputError(f"{address}: cannot listen there: {error.strerror}") from None
    return link, place


class Sender:
    """The accelerator's end: signs messages with `key`, and sends them to the gate at `address` (HOST:PORT).

    A control system calls `announce` for each basic period. Use it in a `with` block.
    """

    def __init__(self, key: bytes, address: str = ADDRESS) -> None:
        self._key = check_key(key)
        self._socket, self._place = open_socket(address, bind=False)

    def announce(self, period: Period) -> None:
        """Waits for the period's start, and sends its message."""
        while (wait_ns := period.start_unix_ns - time.time_ns()) > 0:
            time.sleep(min(wait_ns / 1e9, 1))
        self._socket.sendto(period.pack(time.time_ns(), self._key), self._place)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()


class Listener:
    """The detector's end. It has no thread, unlike `Watcher`.

    A message is judged when it is read, so one that is left waiting becomes late.
    """

    def __init__(self, gate: Gate, address: str = ADDRESS) -> None:
        self.gate = gate
        self._socket, _ = open_socket(address, bind=True)
        self._socket.setblocking(False)
        self.port: int = self._socket.getsockname()[1]

    def poll(self, timeout_s: float = POLL_S) -> Decision:
        """Waits for one datagram, or for the end of the permission, and gives the decision then."""
        left_s = self.gate.decide().remaining_ns() / 1e9
        if select.select([self._socket], [], [], min(timeout_s, left_s or timeout_s))[0]:
            with suppress(BlockingIOError):
                self.gate.receive(self._socket.recv(LARGEST_DATAGRAM))
        return self.gate.decide()

    def decisions(self, seconds: float | None = None) -> Iterator[Decision]:
        """One at once, then one for each datagram and each permission that runs out."""
        began, last = Now.read(), self.gate.decide()
        yield last if last.at.unix_ns else Decision(began, last.reason)
        while seconds is None or time.monotonic_ns() - began.monotonic_ns < seconds * 1e9:
            if (decision := self.poll()) is not last:
                yield (last := decision)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()


class Watcher:
    """The detector's end: listens at `address` (HOST:PORT) in a thread, and gives each message to `gate`.

    A DAQ asks `may_calibrate` whenever it likes; `decision` is the gate's latest `Decision`. If the thread
    dies, the permission runs out by itself. Use it in a `with` block.
    """

    def __init__(self, gate: Gate, address: str = ADDRESS) -> None:
        self._listener = Listener(gate, address)
        self._stop = threading.Event()
        self.port = self._listener.port
        self.decision = Decision(Now.read(), "silence")
        self._thread = threading.Thread(target=self._listen, daemon=True)
        self._thread.start()

    def _listen(self) -> None:
        with self._listener:
            while not self._stop.is_set():
                self.decision = self._listener.poll()
        self.decision = Decision(Now.read(), "stopped")

    def may_calibrate(self, seconds: float = 0) -> bool:
        """Whether a calibration that begins now and takes this many `seconds` is allowed."""
        return self.decision.remaining_ns() > max(seconds, 0) * 1e9

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()
