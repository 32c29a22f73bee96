"""GPS time and UTC for the simulated truth. Only the published list of leap seconds is shared."""

import calendar
import re
from datetime import UTC, datetime
from functools import cache
from importlib.resources import files

import numpy as np
from numpy.typing import NDArray

from deepstamp.errors import InputError
from deepstamp.time.text import parse_option, to_datetime

GPS_ZERO = datetime(1980, 1, 6, tzinfo=UTC)
_ZERO_NS = int(GPS_ZERO.timestamp()) * 10**9
_MONTHS = "JanFebMarAprMayJunJulAugSepOctNovDec"


@cache
def _leaps() -> list[tuple[int, int]]:
    """For each leap second since GPS time began: the Unix ns of the midnight after it, and its size."""
    text = files("tzdata").joinpath("zoneinfo", "leapseconds").read_text(encoding="utf-8")
    leaps = []
    for year, month, day, sign in re.findall(r"^Leap\s+(\d+)\s+(\w+)\s+(\d+)\s+\S+\s+([+-])", text, re.M):
        midnight = calendar.timegm((int(year), _MONTHS.index(month) // 3 + 1, int(day), 24, 0, 0))
        leaps.append((midnight * 10**9, int(f"{sign}1") * 10**9))
    return [leap for leap in leaps if leap[0] > _ZERO_NS]


def gps_from_unix(unix_ns: NDArray[np.int64]) -> NDArray[np.int64]:
    gps_ns = unix_ns - _ZERO_NS
    for midnight, size in _leaps():
        gps_ns += size * (unix_ns >= midnight)
    return gps_ns


def unix_from_gps(gps_ns: NDArray[np.int64]) -> NDArray[np.int64]:
    unix_ns = gps_ns + _ZERO_NS
    for midnight, size in _leaps():
        unix_ns -= size * (unix_ns >= midnight + size)
    return unix_ns


def parse_start(text: str) -> int:
    """GPS nanoseconds from any form of date that an option takes."""
    unix_ns = parse_option(text, "--start")
    if to_datetime(unix_ns).year <= GPS_ZERO.year:
        raise InputError(f"--start: {text} is outside the range of Coarse Time, 2014 to 2045")
    return int(gps_from_unix(np.array([unix_ns]))[0])
