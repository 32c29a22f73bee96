"""One message of a receiver, in terms that are the same for every protocol."""

import calendar
from dataclasses import dataclass
from datetime import date

from ...formats.position import HEIGHTS_M, Position
from ...formats.receivers import Protocol

DAY_MS = 86_400_000


@dataclass(frozen=True, kw_only=True, slots=True)
class Location:
    """A position in three dimensions. It `is_held` if the receiver does not measure it.

    `mode` tells kinds of solution apart, whose positions may differ by metres. `sigma_m` is the receiver's
    own estimate of the rms error, and `sea_level_m` is the sea's height above the ellipsoid.
    """

    position: Position
    mode: int | bytes
    is_held: bool = False
    sigma_m: float | None = None
    sea_level_m: float | None = None


@dataclass(kw_only=True, slots=True)
class Message:
    """A field is None if the message lacks it, or marks it as unknown.

    `day_ms` is its time of day, even if invalid; the messages of one solution share it. `gps_ms` counts from
    1980-01-06, and it and `unix_ms` are set only if the time is valid. `pulse_offset_ns` is how late a pulse
    is for its label, and `pulse_scale` is the time scale that the pulse follows.
    """

    protocol: Protocol
    kind: int | bytes
    day_ms: int | None = None
    time_valid: bool | None = None
    gps_ms: int | None = None
    unix_ms: int | None = None
    leap_s: int | None = None
    fix: bool | None = None
    satellites: int | None = None
    clock_bias_ns: float | None = None
    clock_drift_ns_per_s: float | None = None
    pulse_offset_ns: float | None = None
    pulse_scale: str | None = None
    location: Location | None = None
    position_sigma_m: float | None = None  # from a message that has no position of its own


def unix_ms(year: int, month: int, day: int, day_ms: int) -> int | None:
    """Unix milliseconds, or None if there is no such date."""
    try:
        return 1000 * calendar.timegm(date(year, month, day).timetuple()) + day_ms
    except ValueError:
        return None


def is_on_earth(position: Position) -> bool:
    """Whether a position could be an antenna's. Placeholders and NaN are not."""
    lowest, highest = HEIGHTS_M
    return (
        abs(position.latitude) <= 90
        and abs(position.longitude) <= 360
        and lowest <= position.height_m <= highest
    )
