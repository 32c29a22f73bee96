"""Joins a receiver's messages into *epochs*: all that it says of one solution."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...formats.receivers import Protocol
from ...stream.receiver import Location, Message
from ...stream.receiver.message import DAY_MS
from ...time.scales import GPS_ZERO_UNIX_S, leap_table

_MS_NS = 10**6
_LAST_UNIX_MS = 7_258_118_400_000  # the year 2200


@dataclass(frozen=True, kw_only=True, slots=True)
class Epoch:
    """The fields are those of `Message`. `elapsed_s` counts from the first epoch, by the receiver's clock."""

    elapsed_s: float
    unix_ns: int | None
    time_valid: bool | None
    leap_s: int | None
    fix: bool | None
    satellites: int | None
    clock_bias_ns: float | None
    clock_drift_ns_per_s: float | None
    pulse_offset_ns: float | None
    pulse_scale: str | None
    location: Location | None


def _first(messages: list[Message], name: str) -> Any:
    return next((value for message in messages if (value := getattr(message, name)) is not None), None)


def _agreed(messages: list[Message], name: str) -> bool | None:
    """True if every message that has this field says so, and None if none has it."""
    said = [value for message in messages if (value := getattr(message, name)) is not None]
    return all(said) if said else None


def _unix_ns(messages: list[Message], leap_s: int | None) -> int | None:
    unix_ms: int | None = _first(messages, "unix_ms")
    gps_ms: int | None = _first(messages, "gps_ms")
    if gps_ms is None:
        return unix_ms * _MS_NS if unix_ms is not None and 0 < unix_ms < _LAST_UNIX_MS else None
    if gps_ms + 1000 * GPS_ZERO_UNIX_S > _LAST_UNIX_MS:
        return None
    if leap_s is None:
        return int(leap_table().to_unix(np.array([gps_ms * _MS_NS]))[0][0])
    return (gps_ms + 1000 * (GPS_ZERO_UNIX_S - leap_s)) * _MS_NS


def _joined(messages: list[Message], elapsed_s: float) -> Epoch:
    # A binary message comes first: NMEA rounds positions, and may count at most twelve satellites.
    messages = sorted(messages, key=lambda message: message.protocol == Protocol.NMEA)
    fix = _agreed(messages, "fix")
    time_valid = _agreed(messages, "time_valid")
    if time_valid is None and _first(messages, "unix_ms") is not None:
        time_valid = fix
    location = _first(messages, "location") if fix else None
    if location and location.sigma_m is None:
        location = replace(location, sigma_m=_first(messages, "position_sigma_m"))
    leap_s = _first(messages, "leap_s")
    has_clock = fix is not False  # without a fix, a u-blox sends a guess
    return Epoch(
        elapsed_s=elapsed_s,
        unix_ns=_unix_ns(messages, leap_s) if time_valid else None,
        time_valid=time_valid,
        leap_s=leap_s,
        fix=fix,
        satellites=_first(messages, "satellites"),
        clock_bias_ns=_first(messages, "clock_bias_ns") if has_clock else None,
        clock_drift_ns_per_s=_first(messages, "clock_drift_ns_per_s") if has_clock else None,
        pulse_offset_ns=_first(messages, "pulse_offset_ns"),
        pulse_scale=_first(messages, "pulse_scale"),
        location=location,
    )


class Epochs:
    """An epoch ends when a message has another time, or has none and is of a kind that has come already."""

    def __init__(self) -> None:
        self._open: dict[tuple[Protocol, int | bytes], Message] = {}
        self._times_ms: dict[Protocol, int] = {}  # NMEA's are on UTC, and the others' on GPS time
        self._last_times_ms: dict[Protocol, int] = {}
        self._elapsed_ms = 0
        self._had_time = False

    def add(self, message: Message) -> Epoch | None:
        """Returns the epoch that this message has shown to be over, if any."""
        key = (message.protocol, message.kind)
        if message.day_ms is None:
            is_new = key in self._open and not self._times_ms
        else:
            is_new = self._times_ms.get(message.protocol, message.day_ms) != message.day_ms
        ended = self.close() if is_new else None
        self._open.setdefault(key, message)
        if message.day_ms is not None:
            self._times_ms[message.protocol] = message.day_ms
        return ended

    def close(self) -> Epoch | None:
        """Ends the open epoch, as when the bytes end."""
        if not self._open:
            return None
        messages = list(self._open.values())
        if shared := sorted(self._times_ms.keys() & self._last_times_ms.keys()):
            step_ms = (self._times_ms[shared[0]] - self._last_times_ms[shared[0]]) % DAY_MS
            is_clock_set = step_ms > DAY_MS // 2 or (not self._had_time and step_ms > 60_000)
            self._elapsed_ms += 1000 if is_clock_set else step_ms
        self._last_times_ms |= self._times_ms
        self._had_time = _agreed(messages, "time_valid") is not False
        self._open = {}
        self._times_ms = {}
        return _joined(messages, self._elapsed_ms / 1000)
