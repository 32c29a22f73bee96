"""Reads NMEA sentences."""

import math
import re

from ...formats import nmea
from ...formats.position import Position
from ...formats.receivers import Protocol
from .message import Location, Message, is_on_earth, unix_ms

LONGEST = 200  # the standard allows 82 bytes, and precise receivers send more
_KINDS = b"|".join((nmea.RMC, nmea.ZDA, nmea.GGA, nmea.GNS, nmea.GST))
SENTENCE = rb"\$(?!%s)[A-Z]{2}(?:%s),[ -#%%-)+-~]{0,%d}\*[0-9A-Fa-f]{2}" % (nmea.PROPRIETARY, _KINDS, LONGEST)
_FIELDS = 13
_NUMBER = re.compile(rb"[+-]?[0-9]{1,9}(?:\.[0-9]*)?")
_TIME = re.compile(rb"([01][0-9]|2[0-3])([0-5][0-9])([0-6][0-9](?:\.[0-9]*)?)")
_DATE = re.compile(rb"([0-9]{2})([0-9]{2})([0-9]{2})")


def _number(field: bytes) -> float:
    """NaN if the field is empty."""
    return float(field) if _NUMBER.fullmatch(field) else math.nan


def _degrees(fields: list[bytes], place: int) -> float:
    degrees, minutes = divmod(_number(fields[place]), 100)
    return (degrees + minutes / 60) * (-1 if fields[place + 1] in (b"S", b"W") else 1)


def _read_rmc(fields: list[bytes], message: Message) -> None:
    mode = fields[nmea.RMC_MODE]
    message.fix = fields[nmea.RMC_STATUS] == nmea.ACTIVE and not (mode and mode in nmea.VOID_MODES)
    if message.fix and message.day_ms is not None and (date := _DATE.fullmatch(fields[nmea.RMC_DATE])):
        day, month, year = map(int, date.groups())
        message.unix_ms = unix_ms(
            nmea.FIRST_YEAR + (year - nmea.FIRST_YEAR) % 100, month, day, message.day_ms
        )
    message.time_valid = message.unix_ms is not None


def _read_zda(fields: list[bytes], message: Message) -> None:
    """ZDA does not say whether its time is valid. Only a fix in the same epoch shows that."""
    parts = [fields[place] for place in (nmea.ZDA_YEAR, nmea.ZDA_MONTH, nmea.ZDA_DAY)]
    if message.day_ms is not None and all(part.isdigit() and len(part) <= 4 for part in parts):
        year, month, day = map(int, parts)
        message.unix_ms = unix_ms(year, month, day, message.day_ms)


def _read_solution(kind: bytes, fields: list[bytes], message: Message) -> None:
    mode = fields[nmea.GGA_QUALITY]
    if kind == nmea.GNS and not mode:
        return  # it only counts one system's satellites, after the sentence with the solution
    void = nmea.VOID_QUALITIES if kind == nmea.GGA else nmea.VOID_MODES
    message.fix = any(letter not in void for letter in mode)
    if fields[nmea.GGA_SATELLITES].isdigit():
        message.satellites = int(fields[nmea.GGA_SATELLITES][:3])
    sea_level_m = _number(fields[nmea.SEA_LEVEL[kind]] or b"0")
    position = Position(
        latitude=_degrees(fields, nmea.LATITUDE),
        longitude=_degrees(fields, nmea.LONGITUDE),
        height_m=_number(fields[nmea.HEIGHT_ABOVE_SEA]) + sea_level_m,
    )
    if message.fix and is_on_earth(position):
        is_held = mode[:1] in nmea.HELD_MODES
        message.location = Location(position=position, mode=mode, is_held=is_held, sea_level_m=sea_level_m)


def read(sentence: bytes) -> Message | None:
    """What a sentence says, from its `$` to its checksum; or None if it is damaged."""
    body, _, stated = sentence[1:].partition(b"*")
    if nmea.checksum(body) != int(stated, 16):
        return None
    fields = body.split(b",") + [b""] * _FIELDS
    kind = fields[0][2:]
    message = Message(protocol=Protocol.NMEA, kind=kind)
    if time := _TIME.fullmatch(fields[nmea.TIME]):
        message.day_ms = round(1000 * (3600 * int(time[1]) + 60 * int(time[2]) + float(time[3])))
    if kind == nmea.RMC:
        _read_rmc(fields, message)
    elif kind == nmea.ZDA:
        _read_zda(fields, message)
    elif kind != nmea.GST:
        _read_solution(kind, fields, message)
    elif (sigma_m := math.hypot(*map(_number, fields[nmea.GST_SIGMAS]))) > 0:
        message.position_sigma_m = sigma_m
    return message
