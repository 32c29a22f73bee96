"""The near end of the network test: sends probes to an `Echo`, and times the replies."""

import secrets
import select
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ..errors import InputError
from .echo import ECHO_ADDRESS, PROBE, REPLY, RUN_BYTES, Ping
from .message import RejectedError, check_key
from .network import LARGEST_DATAGRAM, open_socket
from .round_trips import LOST, RoundTrips

MAX_PROBES = 1_000_000
_GREETING_INTERVAL_NS = 250_000_000
_LONGEST_WAIT_NS = 100_000_000  # between looks at `stop`


class _Run:
    """One series of probes, and the replies to it so far. Replies to any other series are ignored."""

    def __init__(self, link: socket.socket, place: Any, key: bytes) -> None:
        self._link = link
        self._place = place
        self._key = key
        self._run = secrets.token_bytes(RUN_BYTES)
        self._sent_monotonic_ns: list[int] = []
        self.sent_unix_ns: list[int] = []
        self.round_trip_ns: list[int] = []
        self.echo_unix_ns: list[int] = []
        self.answered = 0
        self.repeated = 0

    def send(self) -> None:
        """Sends the next probe. If that raises `OSError`, the probe counts as lost."""
        ping = Ping(self._run, len(self.sent_unix_ns), time.time_ns())
        self._sent_monotonic_ns.append(time.monotonic_ns())
        self.sent_unix_ns.append(ping.unix_ns)
        self.round_trip_ns.append(LOST)
        self.echo_unix_ns.append(0)
        self._link.sendto(ping.pack(PROBE, self._key), self._place)

    def listen(self, for_ns: int, done: Callable[[], bool]) -> None:
        """Takes replies for this long, or until `done` returns true."""
        deadline = time.monotonic_ns() + for_ns
        while not done():
            left_ns = deadline - time.monotonic_ns()
            wait_s = min(max(left_ns, 0), _LONGEST_WAIT_NS) / 1e9
            if select.select([self._link], [], [], wait_s)[0]:
                with suppress(RejectedError, BlockingIOError):
                    self._take(self._link.recv(LARGEST_DATAGRAM))
                    continue  # a reply that is waiting is read even after the deadline
            if left_ns <= 0:
                return

    def _take(self, datagram: bytes) -> None:
        arrived_ns = time.monotonic_ns()
        reply = Ping.unpack(datagram, REPLY, self._key)
        if reply.run != self._run or reply.number >= len(self.round_trip_ns):
            raise RejectedError("stale")
        if self.round_trip_ns[reply.number] != LOST:
            self.repeated += 1
            raise RejectedError("repeated")
        self.round_trip_ns[reply.number] = arrived_ns - self._sent_monotonic_ns[reply.number]
        self.echo_unix_ns[reply.number] = reply.unix_ns
        self.answered += 1


def _greet(run: _Run, address: str, timeout_ns: int, stop: Callable[[], bool]) -> None:
    """Waits for a first reply, so that an echo that is still starting is not taken for a lossy network."""
    deadline = time.monotonic_ns() + timeout_ns
    while not run.answered:
        if stop() or (run.sent_unix_ns and time.monotonic_ns() > deadline):
            raise InputError(
                f"{address}: no reply came. Check that `deepstamp beam echo` is listening at that address, "
                "that both ends have the same key, and that the firewalls pass UDP both ways"
            )
        try:
            run.send()
        except OSError as error:
            raise InputError(f"{address}: cannot send there: {error.strerror}") from None
        run.listen(_GREETING_INTERVAL_NS, lambda: run.answered > 0)


def probe_network(
    key: bytes,
    address: str = ECHO_ADDRESS,
    *,
    count: int = 1000,
    interval_ns: int = 100_000_000,
    timeout_ns: int = 10_000_000_000,
    stop: Callable[[], bool] = lambda: False,
    progress: Callable[[float], None] = lambda done: None,
) -> RoundTrips:
    """Sends `count` probes, `interval_ns` apart, to the `Echo` at `address`, and returns their round trips.

    The test begins once the echo has answered. `timeout_ns` is how long to wait for that first answer, and
    for the replies that are missing after the last probe. No more probes are sent once `stop` returns true.
    `progress` is called with the share sent so far, from 0 to 1. Raises `InputError` if nothing answers.
    """
    check_key(key)
    if not 1 <= count <= MAX_PROBES:
        raise InputError(f"the count of probes must be from 1 to {MAX_PROBES:,}")
    if not 10**6 <= interval_ns <= 60 * 10**9:
        raise InputError("the interval between probes must be from 1ms to 60s")
    if not 10**7 <= timeout_ns <= 600 * 10**9:
        raise InputError("the timeout must be from 10ms to 10min")
    link, place = open_socket(address, bind=False)
    with link:
        link.setblocking(False)
        _greet(_Run(link, place, key), address, timeout_ns, stop)
        run = _Run(link, place, key)
        for number in range(count):
            with suppress(OSError):  # the network may come back
                run.send()
            progress((number + 1) / count)
            if number + 1 < count:
                run.listen(interval_ns, stop)
            if stop():
                break
        run.listen(timeout_ns, lambda: run.answered == len(run.round_trip_ns))
    if not run.answered:
        raise InputError(
            f"{address}: the echo answered at first, but none of the test's probes came back. "
            "Check that `deepstamp beam echo` is still running there"
        )
    return RoundTrips(
        sent_unix_ns=np.array(run.sent_unix_ns),
        round_trip_ns=np.array(run.round_trip_ns),
        echo_unix_ns=np.array(run.echo_unix_ns),
        repeated=run.repeated,
    )
