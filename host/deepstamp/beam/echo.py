"""The datagrams of the network test, and the far end that answers them."""

import select
import struct
import time
from collections import Counter, OrderedDict
from contextlib import suppress
from typing import NamedTuple, Self

from .message import RejectedError, check_key, sign, verify
from .network import LARGEST_DATAGRAM, POLL_S, open_socket

ECHO_ADDRESS = "127.0.0.1:17751"
# The signature covers these first bytes, so a probe, a reply and a gate's message cannot pass for each other.
PROBE = b"DSP1"
REPLY = b"DSE1"
RUN_BYTES = 16
_BODY = struct.Struct(f">4s{RUN_BYTES}sIq16x")  # padded to the length of a gate's message
_MOST_ANSWERS = 3  # to one probe: enough to show that a network repeats datagrams, too few for a flood
_REMEMBERED = 1 << 16


class Ping(NamedTuple):
    """Probe `number` of the test that the random bytes `run` identify, or the reply to it.

    `unix_ns` is when the datagram left, by the clock of the computer that sent it.
    """

    run: bytes
    number: int
    unix_ns: int

    def pack(self, kind: bytes, key: bytes) -> bytes:
        """The signed datagram. `kind` is `PROBE` or `REPLY`."""
        return sign(_BODY.pack(kind, self.run, self.number, self.unix_ns), key)

    @classmethod
    def unpack(cls, datagram: bytes, kind: bytes, key: bytes) -> Self:
        """Raises `RejectedError` unless the datagram is of this `kind` and signed with this key."""
        _, run, number, unix_ns = _BODY.unpack(verify(datagram, kind, _BODY.size, key))
        return cls(run, number, unix_ns)


class Echo:
    """Listens at `address` (HOST:PORT) and answers the probes that are signed with `key`, and nothing else.

    A reply is not a probe, so two echoes never answer each other. `port` is the port that it listens on.
    `counts` has the number of datagrams that were `answered`, `failed` (the reply could not be sent),
    `replayed`, `unauthenticated` or `malformed`. Use it in a `with` block.
    """

    def __init__(self, key: bytes, address: str = ECHO_ADDRESS) -> None:
        self._key = check_key(key)
        self._socket, _ = open_socket(address, bind=True)
        self._socket.setblocking(False)
        self._heard: OrderedDict[Ping, int] = OrderedDict()
        self.port: int = self._socket.getsockname()[1]
        self.counts: Counter[str] = Counter()

    def poll(self, timeout_s: float = POLL_S) -> None:
        """Waits up to `timeout_s` seconds for one datagram, and answers it if it is a signed probe."""
        if not select.select([self._socket], [], [], timeout_s)[0]:
            return
        with suppress(BlockingIOError):  # the kernel dropped it for a bad checksum
            datagram, source = self._socket.recvfrom(LARGEST_DATAGRAM)
            try:
                self._socket.sendto(self._reply(datagram), source)
                self.counts["answered"] += 1
            except RejectedError as error:
                self.counts[str(error)] += 1
            except OSError:
                self.counts["failed"] += 1

    def _reply(self, datagram: bytes) -> bytes:
        probe = Ping.unpack(datagram, PROBE, self._key)
        self._heard[probe] = self._heard.get(probe, 0) + 1
        if self._heard[probe] > _MOST_ANSWERS:
            raise RejectedError("replayed")
        if len(self._heard) > _REMEMBERED:
            self._heard.popitem(last=False)
        return Ping(probe.run, probe.number, time.time_ns()).pack(REPLY, self._key)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()
