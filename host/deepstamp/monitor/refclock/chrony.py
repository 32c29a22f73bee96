"""Samples for chrony's SOCK driver, as refclock_sock.c in its source defines them."""

import os
import socket
import struct
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from ...errors import InputError
from ...time.scales import NS, leap_table
from .marks import Mark

_SAMPLE = struct.Struct("@lldiiii")  # seconds, microseconds, offset, pulse, leap, padding, magic
_MAGIC = int.from_bytes(b"SOCK")
_MAX_PATH_BYTES = 107
_DAY_NS = 86400 * NS


class Leap(IntEnum):
    """What happens at the end of the UTC day."""

    NONE = 0
    INSERT = 1
    DELETE = 2


class Sample(NamedTuple):
    """When this computer's clock showed `host_ns`, UTC was later than that by `offset_ns`."""

    host_ns: int
    offset_ns: int
    leap: Leap

    @classmethod
    def of(cls, mark: Mark) -> Self | None:
        """None within 2 s of a leap second, when the computer's clock may be on either side of it."""
        leaps = leap_table()
        if (np.abs(leaps.changes_gps_ns - mark.gps_ns) <= 2 * NS).any():
            return None
        unix_ns = int(leaps.to_unix(np.array([mark.gps_ns]))[0][0])
        to_midnight_ns = _DAY_NS - unix_ns % _DAY_NS
        midnight_gps_ns = int(leaps.from_unix(np.array([unix_ns + to_midnight_ns]))[0][0])
        extra_ns = midnight_gps_ns - mark.gps_ns - to_midnight_ns
        return cls(
            mark.host_ns, unix_ns - mark.host_ns, {NS: Leap.INSERT, -NS: Leap.DELETE}.get(extra_ns, Leap.NONE)
        )

    def to_bytes(self) -> bytes:
        seconds, microseconds = divmod(self.host_ns // 1000, 10**6)
        return _SAMPLE.pack(seconds, microseconds, self.offset_ns / NS, 0, self.leap, 0, _MAGIC)


class ChronySocket:
    """The socket that chronyd makes. Each sample is addressed afresh, so chronyd may come and go."""

    def __init__(self, path: Path) -> None:
        if len(os.fsencode(path)) > _MAX_PATH_BYTES:
            raise InputError(
                f"{path}: a socket's path has {_MAX_PATH_BYTES} bytes at most; choose a shorter one"
            )
        if os.path.isfile(path) or os.path.isdir(path):
            raise InputError(
                f"{path} is not a socket; give the path that follows `refclock SOCK` in chrony.conf"
            )
        self._path = path
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.setblocking(False)

    def send(self, sample: Sample) -> str:
        """Returns why chronyd did not take it; nothing if it did."""
        try:
            self._socket.sendto(sample.to_bytes(), os.fspath(self._path))
        except (FileNotFoundError, ConnectionRefusedError):
            return f"nothing listens on {self._path}; start chronyd, with that path after `refclock SOCK`"
        except PermissionError:
            return (
                f"{self._path}: permission denied; chronyd creates the socket for root, so chown it to this "
                "user"
            )
        except OSError as error:
            return f"{self._path} takes no samples: {error.strerror}"
        return ""

    def close(self) -> None:
        self._socket.close()
