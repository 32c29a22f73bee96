"""The datagram that announces one basic period of the accelerator, and the key that signs it."""

import hmac
import os
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from ..errors import InputError
from ..files import read_text

BASIC_PERIOD_NS = 1_200_000_000
KEY_VARIABLE = "DEEPSTAMP_BEAM_KEY"
MIN_KEY_BYTES = 16
MAX_PERIODS = 1000
_MAGIC = b"DSB1"
_BODY = struct.Struct(">4sqqqHH16s")
_DIGEST_BYTES = 32


class RejectedError(Exception):
    """A datagram is not to be believed. The text is the gate's reason."""


def check_key(key: bytes, where: str = "the key") -> bytes:
    if len(key) < MIN_KEY_BYTES:
        raise InputError(
            f"{where} has under {MIN_KEY_BYTES} characters; make one with: deepstamp beam key FILE"
        )
    return key


def load_key(path: Path | None = None) -> bytes:
    """The shared key: the text of the file `path`, or else of the variable DEEPSTAMP_BEAM_KEY, stripped."""
    if path:
        return check_key(read_text(path, 1 << 20).strip().encode(), f"{path}: the key")
    if KEY_VARIABLE not in os.environ:
        raise InputError(f"there is no shared key; give --key-file FILE, or set {KEY_VARIABLE}")
    return check_key(os.fsencode(os.environ[KEY_VARIABLE].strip()), KEY_VARIABLE)


def sign(body: bytes, key: bytes) -> bytes:
    """A datagram: the body, and then its HMAC-SHA-256."""
    return body + hmac.digest(key, body, "sha256")


def verify(datagram: bytes, magic: bytes, size: int, key: bytes) -> bytes:
    """The datagram's body. Raises `RejectedError` unless it has this size, first bytes and signature."""
    if len(datagram) != size + _DIGEST_BYTES or not datagram.startswith(magic):
        raise RejectedError("malformed")
    if not hmac.compare_digest(datagram, sign(datagram[:size], key)):
        raise RejectedError("unauthenticated")
    return datagram[:size]


@dataclass(frozen=True)
class Period:
    """One basic period of the accelerator, which starts at `start_unix_ns` and lasts `length_ns`.

    It is number `index`, counted from 0, in a cycle of `periods` periods whose beam goes to `destination`.
    """

    start_unix_ns: int
    destination: str
    periods: int = 1
    index: int = 0
    length_ns: int = BASIC_PERIOD_NS

    def __post_init__(self) -> None:
        name = self.destination
        if not (name.isprintable() and 1 <= len(name.encode()) <= 16):
            raise InputError(f"the destination is {name[:40]!r}; it must be a name of 1 to 16 bytes")
        if not 1 <= self.periods <= MAX_PERIODS:
            raise InputError(f"the cycle has {self.periods} periods; it must have from 1 to {MAX_PERIODS}")
        if not 0 <= self.index < self.periods:
            raise InputError(
                f"the index is {self.index}; in this cycle it must be from 0 to {self.periods - 1}"
            )
        if not 10**7 <= self.length_ns <= 60 * 10**9:
            raise InputError("the basic period must be from 10ms to 60s")
        if not 0 <= self.start_unix_ns < 2**62:
            raise InputError(f"the start is {self.start_unix_ns}; it must be nanoseconds since 1970")

    @property
    def cycle_end_unix_ns(self) -> int:
        """When the last period of this cycle ends."""
        return self.start_unix_ns + (self.periods - self.index) * self.length_ns

    def pack(self, sent_unix_ns: int, key: bytes) -> bytes:
        """The datagram that announces this period, dated `sent_unix_ns` and signed with `key`."""
        times = self.start_unix_ns, sent_unix_ns, self.length_ns
        body = _BODY.pack(_MAGIC, *times, self.periods, self.index, self.destination.encode())
        return sign(body, key)

    @classmethod
    def unpack(cls, datagram: bytes, key: bytes) -> tuple[Self, int]:
        """The period, and when it was sent. No field is read before the signature is found good."""
        body = verify(datagram, _MAGIC, _BODY.size, key)
        _, start, sent, length, periods, index, name = _BODY.unpack(body)
        try:
            return cls(start, name.rstrip(b"\0").decode(), periods, index, length), sent
        except (InputError, UnicodeDecodeError):
            raise RejectedError("malformed") from None
