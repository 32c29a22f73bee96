"""Reads a Septentrio's blocks."""

import math
import re
from binascii import crc_hqx

from ...formats import sbf
from ...formats.position import Position
from ...formats.receivers import Protocol
from .message import DAY_MS, Location, Message, is_on_earth

_REVISIONS = range(1 << (16 - sbf.NUMBER_BITS))
_IDS = [number | revision << sbf.NUMBER_BITS for number in sbf.MIN_LENGTH for revision in _REVISIONS]
HEADER = b"%s..(?:%s).." % (re.escape(sbf.SYNC), b"|".join(re.escape(n.to_bytes(2, "little")) for n in _IDS))
_SCALES = {
    sbf.ON_GPS: "GPS",
    sbf.ON_UTC: "UTC",
    sbf.ON_RECEIVER: "receiver",
    sbf.ON_GLONASS: "GLONASS",
    sbf.ON_GALILEO: "Galileo",
    sbf.ON_BEIDOU: "BeiDou",
}


def _number(block: bytes) -> int:
    return int(sbf.ID.read(block) % (1 << sbf.NUMBER_BITS))


def length(header: bytes) -> int | None:
    """The length of the block that begins so, or None if no such block can have it."""
    stated = int(sbf.LENGTH.read(header))
    return (
        stated if stated % 4 == 0 and sbf.MIN_LENGTH[_number(header)] <= stated <= sbf.LENGTH_LIMIT else None
    )


def _is_known(value: float) -> bool:
    return math.isfinite(value) and value != sbf.NO_FLOAT


def _location(block: bytes) -> Location | None:
    mode = sbf.MODE.read(block)
    first, second, third = coordinates = [place.read(block) for place in sbf.COORDINATES]
    if mode & sbf.FIX_2D or not all(map(_is_known, coordinates)):
        return None
    if _number(block) == sbf.PVT_CARTESIAN:
        position = Position.from_xyz(first, second, third)
        sea_level_m = None
    else:
        position = Position(latitude=math.degrees(first), longitude=math.degrees(second), height_m=third)
        sea_level_m = sbf.SEA_LEVEL_M.read(block)
    sigma_m = None
    if len(block) >= sbf.LENGTH_WITH_ACCURACIES:
        twice_cm = [place.read(block) for place in sbf.TWICE_ACCURACIES_CM]
        sigma_m = None if sbf.NO_ACCURACY in twice_cm else math.hypot(*twice_cm) / 200
    if not is_on_earth(position):
        return None
    mode &= sbf.MODE_MASK
    return Location(
        position=position,
        mode=mode,
        is_held=mode == sbf.FIXED_POSITION,
        sigma_m=sigma_m,
        sea_level_m=sea_level_m,
    )


def _read_solution(block: bytes, message: Message) -> None:
    message.fix = bool(sbf.MODE.read(block) & sbf.MODE_MASK) and not sbf.ERROR.read(block)
    if (satellites := sbf.SATELLITES.read(block)) != sbf.NO_COUNT:
        message.satellites = satellites
    if _is_known(bias_ms := sbf.CLOCK_BIAS_MS.read(block)):
        message.clock_bias_ns = bias_ms * 1e6
    if _is_known(drift_ppm := sbf.CLOCK_DRIFT_PPM.read(block)):
        message.clock_drift_ns_per_s = drift_ppm * 1000
    if message.fix:
        message.location = _location(block)


def read(block: bytes) -> Message | None:
    """What a whole block says, or None if it is damaged."""
    if crc_hqx(block[sbf.ID.offset :], 0) != sbf.CRC.read(block):
        return None
    number = _number(block)
    week = sbf.WEEK.read(block)
    tow_ms = sbf.TOW.read(block)
    message = Message(
        protocol=Protocol.SBF, kind=number, time_valid=week != sbf.NO_WEEK and tow_ms < sbf.WEEK_MS
    )
    if tow_ms != sbf.NO_TOW:
        message.day_ms = tow_ms % DAY_MS
    if number == sbf.RECEIVER_TIME:
        if sbf.SYNC_LEVEL.read(block) & sbf.SYNCED != sbf.SYNCED:
            message.time_valid = False
        if (leap_s := sbf.LEAP.read(block)) != sbf.NO_LEAP:
            message.leap_s = leap_s
    elif number == sbf.PULSE_OFFSET:
        message.pulse_scale = _SCALES.get(sbf.TIME_SCALE.read(block))
        if _is_known(offset_ns := sbf.OFFSET_NS.read(block)):
            message.pulse_offset_ns = offset_ns
    else:
        _read_solution(block, message)
    if message.time_valid:
        message.gps_ms = week * sbf.WEEK_MS + tow_ms
    return message
