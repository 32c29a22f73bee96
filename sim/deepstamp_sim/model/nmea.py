"""What the Master's NMEA decoder makes of a byte stream."""

import re
from datetime import date, timedelta

from deepstamp.formats import link, nmea
from deepstamp.formats.link import Scale, Setup
from deepstamp.formats.receivers import first_label

from .messages import EMPTY, Message, Messages, labelled

# Up to the first byte that is a star, a dollar or not text.
_SENTENCE = re.compile(rb"\$((?!%s)[@-_]{2}(%s),[ -#%%-)+-~]*)" % (nmea.PROPRIETARY, b"|".join(nmea.KINDS)))
_MOMENT = re.compile(rb"(\d\d)(\d\d)(\d\d)(?:\.(\d*))?,(\d\d),(\d\d),(\d{4})")
_ALWAYS = EMPTY | {"has_setup": 1, "setup": Setup.GNSS_UNCORRECTED, "scale": Scale.UTC}


def _moment(*fields: bytes) -> Message:
    """From the time, the day, the month and a year of four digits."""
    if not (match := _MOMENT.fullmatch(b",".join(fields))):
        return {"time_unset": 1}
    hour, minute, second, day, month, year = map(int, match.group(1, 2, 3, 5, 6, 7))
    tenth, hundredth = divmod(int((match[4] or b"").ljust(2, b"0")[:2]), 10)
    try:
        today = date(year, month, day)
    except ValueError:
        return {"time_unset": 1}
    if not (nmea.FIRST_YEAR <= year < nmea.YEAR_LIMIT and hour < 24 and minute < 60 and second <= 60):
        return {"time_unset": 1}
    last_day = month in nmea.LEAP_MONTHS and (today + timedelta(1)).day == 1
    if second == 60 or (last_day and (hour, minute, second) >= (23, 59, nmea.LEAP_GUARD_SECOND)):
        return {"relock": 1}
    label = first_label(today) + (3600 * hour + 60 * minute + second) * link.COARSE_HZ + tenth
    return {"half_year": month > nmea.LEAP_MONTHS[0]} | (labelled(label) if hundredth < 5 else {})


def _is_valid(status: bytes, mode: bytes) -> bool:
    return status == nmea.ACTIVE and not (mode and mode[0] in nmea.VOID_MODES)


def _shows_fix(kind: bytes, field: list[bytes]) -> bool:
    """For any kind of sentence but ZDA."""
    if kind == nmea.RMC:
        return _is_valid(field[nmea.RMC_STATUS], field[nmea.RMC_MODE])
    if kind == nmea.GLL:
        return _is_valid(field[nmea.GLL_STATUS], field[nmea.GLL_MODE])
    if kind == nmea.GNS:
        return any(mode not in nmea.VOID_MODES for mode in field[nmea.GNS_MODES])
    if kind == nmea.GSA:
        return len(field[nmea.GSA_FIX]) == 1 and field[nmea.GSA_FIX] in nmea.GSA_FIXES
    quality = field[nmea.GGA_QUALITY]
    return len(quality) == 1 and quality.isdigit() and quality not in nmea.VOID_QUALITIES


class FixEvidence:
    """Follows what the sentences say of the fix."""

    def __init__(self) -> None:
        self._vouched = False
        self._fixing_talker = nmea.ALL_SYSTEMS

    def judge(self, talker: bytes, kind: bytes, field: list[bytes]) -> bool | None:
        """True if a sentence shows a fix, False if it shows that there is none, and otherwise None."""
        if kind == nmea.ZDA:
            borrowed = self._vouched
            self._vouched = False
            return borrowed or None
        shown = _shows_fix(kind, field)
        if kind == nmea.GNS and shown:
            self._fixing_talker = talker
        of_one_system = kind == nmea.GSA or (kind == nmea.GNS and talker != self._fixing_talker)
        if of_one_system and not shown:
            return None
        self._vouched = shown
        return shown


def _satellites(count: bytes) -> Message:
    return {"has_satellites": 1, "satellites": int(count) if count.isdigit() and len(count) <= 2 else 0}


def _content(talker: bytes, kind: bytes, field: list[bytes]) -> Message:
    """All that a sentence says, but for the fix."""
    if kind == nmea.ZDA:
        return _moment(*(field[n] for n in (nmea.TIME, nmea.ZDA_DAY, nmea.ZDA_MONTH, nmea.ZDA_YEAR)))
    if kind == nmea.RMC:
        day = field[nmea.RMC_DATE]
        century = b"19" if day[4:] >= b"%d" % (nmea.FIRST_YEAR % 100) else b"20"
        return _moment(field[nmea.TIME], day[:2], day[2:4], century + day[4:])
    if kind == nmea.GGA:
        return _satellites(field[nmea.GGA_SATELLITES])
    if kind == nmea.GNS and talker == nmea.ALL_SYSTEMS:
        return _satellites(field[nmea.GNS_SATELLITES])
    return {}


def fields(body: bytes) -> list[bytes]:
    """The fields of a sentence, and empty ones for any that it leaves out."""
    return body.split(b",") + [b""] * nmea.RMC_MODE


def messages(data: bytes) -> Messages:
    evidence = FixEvidence()
    for match in _SENTENCE.finditer(data):
        end, wanted = match.end(), b"*%02X" % nmea.checksum(match[1])
        found = data[end : end + len(wanted)].upper()
        if found == wanted:
            sentence = (match[1][:2], match[2], fields(match[1]))
            fix = evidence.judge(*sentence)
            message = _ALWAYS | _content(*sentence) | {"fix": fix is True, "no_fix": fix is False}
            yield end + len(wanted) - 1, message
        elif wrong := [n for n, byte in enumerate(found) if byte != wanted[n]]:
            yield end + wrong[0], None
