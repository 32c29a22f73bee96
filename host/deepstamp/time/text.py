"""Dates and times as text: the one parser and the one printer. docs/reference/site.md lists the forms."""

import re
import time
from datetime import UTC, date, datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .scales import NS, Nanoseconds

Moment = int | str | date | np.datetime64  # a `datetime` is a `date` too

_UNIX_ZERO = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_END_NS = (datetime(2200, 1, 1, tzinfo=UTC) - _UNIX_ZERO) // _MICROSECOND * 1000
_UNIX_NS = re.compile(r"[1-7][0-9]{18}")
_COMPACT_DATE_DIGITS = len("20270301")
# Decimals 7 to 9 of the seconds, which `datetime` drops.
_NANOSECONDS = re.compile(r"[.,][0-9]{6}([0-9]{1,3})[0-9]*(?:Z|[+-][0-9:]+)?$")
_SPACE_BEFORE_ZONE = re.compile(r"\s+(?=(?:Z|[+-][0-9:]+)$)")
_YEAR_FIRST_SLASHES = re.compile(r"^([0-9]{4})/([0-9]{2})/([0-9]{2})")  # as data loggers write
_FORMS = "write it as in 2027-03-01 or 2027-03-01T12:00:00.5Z, or give the 19 digits of a unix_ns"


def parse_time(moment: Moment, where: str) -> int:
    """Unix nanoseconds from an ISO 8601 date or time, or from the 19 digits of a `unix_ns`.

    A date means its first instant, and a time without a zone is UTC. `where` names the source in errors.
    """
    text = _as_text(moment)
    if _UNIX_NS.fullmatch(text):
        return int(text)
    unix_ns = _from_iso(text, where)
    if not 0 <= unix_ns < _END_NS:
        raise InputError(f"{where} is {text[:40]!r}; it needs a real year, from 1970 to 2199")
    return unix_ns


def parse_option(moment: Moment, option: str) -> int:
    """Unix nanoseconds from any form that `parse_time` takes, or from `now` by the host's clock."""
    if _as_text(moment).lower() == "now":
        return time.time_ns()
    return parse_time(moment, option)


def parse_day(moment: Moment, option: str) -> date:
    """The day in UTC of any form that `parse_option` takes."""
    text = _as_text(moment)
    if not text.isdigit():
        try:
            return date.fromisoformat(text)  # a day has no nanoseconds to overflow, so any year will do
        except ValueError:
            pass
    return to_datetime(parse_option(text, option)).date()


def _as_text(moment: Moment) -> str:
    return moment.isoformat() if isinstance(moment, date) else str(moment).strip()


def _from_iso(text: str, where: str) -> int:
    refusal = InputError(f"{where} is {text[:40]!r}; {_FORMS}")
    if text.isdigit() and len(text) != _COMPACT_DATE_DIGITS:
        raise refusal  # Unix seconds or milliseconds, which could pass for a date and an hour
    text = _SPACE_BEFORE_ZONE.sub("", text.upper().replace(" UTC", "Z"))
    text = _YEAR_FIRST_SLASHES.sub(r"\1-\2-\3", text)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise refusal from None
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=UTC)
    unix_ns = (moment - _UNIX_ZERO) // _MICROSECOND * 1000
    if digits := _NANOSECONDS.search(text):
        unix_ns += int(digits[1].ljust(3, "0"))
    return unix_ns


def to_datetime(unix_ns: int) -> datetime:
    """The same instant with UTC as its zone, rounded down to a microsecond."""
    return _UNIX_ZERO + int(unix_ns) // 1000 * _MICROSECOND


def format_time(unix_ns: int, decimals: int | None = None) -> str:
    """Text such as `2027-03-01T12:00:00.500Z`, rounded down to 0 to 9 `decimals` of a second.

    By default there are six decimals, or none if all six are zero.
    """
    seconds, nanoseconds = divmod(int(unix_ns), NS)
    if decimals is None:
        decimals = 6 if nanoseconds >= 1000 else 0
    whole = np.datetime64(seconds, "s")
    if decimals == 0:
        return f"{whole}Z"
    fraction = f"{nanoseconds:09}"[:decimals]
    return f"{whole}.{fraction}Z"


def format_day(unix_ns: int) -> str:
    """The day in UTC, as in `2027-03-01`."""
    return to_datetime(unix_ns).date().isoformat()


def utc_text(unix_ns: Nanoseconds, in_leap: NDArray[np.bool_]) -> NDArray[np.bytes_]:
    """A column of times as ISO 8601 with nine decimals. A leap second is second 60; NO_TIME is empty."""
    moments = np.where(in_leap, unix_ns - NS, unix_ns).view("M8[ns]")
    text = moments.astype("S30")
    letters = text.view(np.uint8).reshape(-1, 30)
    letters[:, -1] = ord("Z")
    letters[in_leap, 17:19] = list(b"60")
    letters[np.isnat(moments)] = 0
    return text
