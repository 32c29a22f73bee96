"""Asks a receiver where it finds itself, to check a position before that is fixed."""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass

from ..errors import InputError
from ..formats import ubx
from ..formats.position import Position
from ..formats.receivers import Protocol
from ..stream.receiver import Scanner
from .ports import open_source
from .receiver import Command, ask, send

FIX_PATIENCE_S = 60.0  # a cold start takes about half of this
POLL_S = 1.0
MAX_ACCURACY_M = 25  # a fix that the receiver itself rates worse than this checks nothing
WARN_BEYOND_M = 10
REFUSE_BEYOND_M = 25  # or twice the accuracy of the fix, if that is more
_FIXES = 3  # the first ones after a fixed position may still lean on it

_PROMPT = re.compile(rb"\$R: *getPVTMode.*?\b((?:COM|USB|IP)[0-9]+)>", re.DOTALL)


@dataclass(frozen=True, kw_only=True)
class Fix:
    """A position that a receiver has measured. `sea_level_m` is the height of the sea above the ellipsoid."""

    position: Position
    sea_level_m: float
    accuracy_m: float  # 0 if the receiver does not say


def _fixes(data: bytes, protocol: Protocol) -> Iterator[Fix]:
    for message in Scanner().feed(data, is_last=True):
        place = message.location
        if message.protocol == protocol and place and not place.is_held and place.sea_level_m is not None:
            yield Fix(position=place.position, sea_level_m=place.sea_level_m, accuracy_m=place.sigma_m or 0.0)


def ubx_fixes(data: bytes) -> Iterator[Fix]:
    """The three-dimensional fixes in a u-blox's NAV-PVT messages."""
    return _fixes(data, Protocol.UBX)


def sbf_fixes(data: bytes) -> Iterator[Fix]:
    """The three-dimensional fixes in a Septentrio's PVTGeodetic blocks."""
    return _fixes(data, Protocol.SBF)


def _await_fix(port: str, baud: int, fixes: Callable[[bytes], Iterator[Fix]], poll: bytes) -> Fix | None:
    """A good fix, or None if none comes in time. `poll` is sent again and again, to ask for one."""
    heard = b""
    deadline = time.monotonic() + FIX_PATIENCE_S
    with closing(open_source(port, baud)) as line:
        while time.monotonic() < deadline:
            line.write(poll)
            next_poll = time.monotonic() + POLL_S
            while time.monotonic() < next_poll:
                heard += line.read()
            good = [fix for fix in fixes(heard) if fix.accuracy_m <= MAX_ACCURACY_M]
            if len(good) >= _FIXES:
                return good[-1]
    return None


def ublox_fix(port: str, baud: int) -> Fix | None:
    """Where a u-blox finds itself, or None if it has no good fix in time."""
    return _await_fix(port, baud, ubx_fixes, poll=ubx.frame(ubx.NAV_PVT, b""))


def septentrio_fix(port: str, baud: int) -> Fix | None:
    """Where a Septentrio finds itself, or None if it has no good fix in time.

    It leaves the receiver's Stream1 turned to `port`, which need not be the one that is wired to the Master.
    """
    prompt = ask(port, baud, b"getPVTMode\r\n", _PROMPT.search)
    if prompt is None:
        raise InputError(f"{port}: the receiver did not name this port, so its position cannot be asked for")
    text = f"setSBFOutput, Stream1, {prompt[1].decode()}, PVTGeodetic, sec1"
    send(port, baud, [Command.of_text("send the position", text)])
    return _await_fix(port, baud, sbf_fixes, poll=b"")


def compare(given: Position, fix: Fix | None) -> str:
    """A line that says how well the two agree. Raises `InputError` if they do not, or if there is no fix."""
    if fix is None:
        raise InputError(
            f"--position cannot be checked: in {FIX_PATIENCE_S:g} s the receiver did not find its own to "
            f"{MAX_ACCURACY_M} m. Nothing was saved. Connect the antenna and try again, or give --no-check"
        )
    distance_m = given.distance_m(fix.position)
    text = f"--position is {distance_m:.1f} m from where the receiver finds itself, {fix.position}"
    if fix.accuracy_m > WARN_BEYOND_M:
        text += f", which it knows only to {fix.accuracy_m:.0f} m"
    elif distance_m <= WARN_BEYOND_M:
        return text
    too_low_m = fix.position.height_m - given.height_m
    is_mostly_height = abs(too_low_m) > max(distance_m / 2, WARN_BEYOND_M)
    if is_mostly_height and abs(too_low_m - fix.sea_level_m) < abs(too_low_m) / 2:
        text += f"; if your height is above sea level, add {fix.sea_level_m:.1f} m to it"
    if distance_m > max(REFUSE_BEYOND_M, 2 * fix.accuracy_m):
        raise InputError(
            f"{text}. Nothing was saved. Correct the position or, if you are sure, give --no-check"
        )
    return f"warning: {text}; each metre of error can move the times by 3 ns"
