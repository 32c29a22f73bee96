"""Reads a u-blox's frames."""

import math
import re

from ...formats import ubx
from ...formats.link import WEEK_MS
from ...formats.position import Position
from ...formats.receivers import Protocol
from .message import DAY_MS, Location, Message, is_on_earth, unix_ms

_HEADERS = ubx.TIMING_HEADERS | {
    ubx.header(ubx.NAV_CLOCK, ubx.CLOCK_LENGTH): (ubx.NAV_CLOCK, ubx.CLOCK_LENGTH)
}
HEADER = b"|".join(map(re.escape, _HEADERS))
_SYSTEMS = {0: "GPS", 1: "GLONASS", 2: "BeiDou", 3: "Galileo"}


def length(header: bytes) -> int:
    """The length of the frame that begins so."""
    return ubx.HEADER_BYTES + _HEADERS[header][1] + ubx.CHECK_BYTES


def _epoch_ms(payload: bytes) -> int:
    """The time of week of the solution, which a receiver may give a millisecond short of its pulse."""
    return int(round(ubx.TOW.read(payload), -1))


def _read_gps_time(payload: bytes, message: Message, valid_bits: int) -> None:
    message.time_valid = ubx.VALID.read(payload) & valid_bits == valid_bits
    if message.time_valid:
        message.gps_ms = ubx.WEEK.read(payload) * WEEK_MS + _epoch_ms(payload)


def _read_fix(message: Message, flags: int, fix_type: int, location: Location) -> None:
    message.fix = bool(flags & ubx.FIX_OK) and fix_type in ubx.SATELLITE_FIXES
    if message.fix and (fix_type in ubx.FIX_3D or location.is_held) and is_on_earth(location.position):
        message.location = location


def _read_sol(payload: bytes, message: Message) -> None:
    _read_gps_time(payload, message, ubx.SOL_TIME_VALID)
    message.satellites = ubx.SOL_SATELLITES.read(payload)
    flags = ubx.VALID.read(payload)
    fix_type = ubx.SOL_FIX_TYPE.read(payload)
    location = Location(
        position=Position.from_xyz(*(place.read(payload) / 100 for place in ubx.SOL_XYZ_CM)),
        mode=flags & ubx.DIFFERENTIAL,
        is_held=fix_type == ubx.FIX_TIME_ONLY,
        sigma_m=ubx.SOL_ACCURACY_CM.read(payload) / 100,
    )
    _read_fix(message, flags, fix_type, location)


def _read_pvt(payload: bytes, message: Message) -> None:
    message.time_valid = ubx.VALID.read(payload) & ubx.PVT_TIME_VALID == ubx.PVT_TIME_VALID
    if message.time_valid:
        year, month, day, hour, minute, second = (place.read(payload) for place in ubx.PVT_UTC_FIELDS)
        fraction_ms = round(ubx.PVT_FRACTION_NS.read(payload) / 1e7) * 10
        message.unix_ms = unix_ms(year, month, day, 1000 * (3600 * hour + 60 * minute + second) + fraction_ms)
    message.satellites = ubx.PVT_SATELLITES.read(payload)
    flags = ubx.PVT_FLAGS.read(payload)
    fix_type = ubx.PVT_FIX_TYPE.read(payload)
    height_mm = ubx.PVT_HEIGHT_MM.read(payload)
    location = Location(
        position=Position(
            latitude=ubx.PVT_LATITUDE.read(payload) / 1e7,
            longitude=ubx.PVT_LONGITUDE.read(payload) / 1e7,
            height_m=height_mm / 1000,
        ),
        mode=flags & (ubx.DIFFERENTIAL | ubx.CARRIER_PHASE),
        is_held=fix_type == ubx.FIX_TIME_ONLY,
        sigma_m=math.hypot(*(place.read(payload) for place in ubx.PVT_ACCURACIES_MM)) / 1000,
        sea_level_m=(height_mm - ubx.PVT_HEIGHT_ABOVE_SEA_MM.read(payload)) / 1000,
    )
    _read_fix(message, flags, fix_type, location)


def _read_pulse(payload: bytes, message: Message) -> None:
    message.day_ms = None  # it describes the next pulse, and perhaps on UTC
    flags = ubx.PULSE_FLAGS.read(payload)
    system = ubx.REFERENCE.read(payload) & ubx.SYSTEM_MASK
    message.pulse_scale = "UTC" if flags & ubx.ON_UTC else _SYSTEMS.get(system)
    if not flags & ubx.QERR_INVALID:
        message.pulse_offset_ns = -ubx.QERR_PS.read(payload) / 1000


def read(frame: bytes) -> Message | None:
    """What a whole frame says, or None if it is damaged."""
    if ubx.checksum(frame[: -ubx.CHECK_BYTES]) != frame[-ubx.CHECK_BYTES :]:
        return None
    kind, _ = _HEADERS[frame[: ubx.HEADER_BYTES]]
    payload = frame[ubx.HEADER_BYTES : -ubx.CHECK_BYTES]
    message = Message(protocol=Protocol.UBX, kind=kind, day_ms=_epoch_ms(payload) % DAY_MS)
    match kind:
        case ubx.NAV_PVT:
            _read_pvt(payload, message)
        case ubx.NAV_SOL:
            _read_sol(payload, message)
        case ubx.TIM_TP:
            _read_pulse(payload, message)
        case ubx.NAV_CLOCK:
            message.clock_bias_ns = ubx.CLOCK_BIAS_NS.read(payload)
            message.clock_drift_ns_per_s = ubx.CLOCK_DRIFT_NS_PER_S.read(payload)
        case ubx.NAV_TIMEGPS:
            _read_gps_time(payload, message, ubx.TIME_VALID)
            if ubx.VALID.read(payload) & ubx.LEAP_VALID:
                message.leap_s = ubx.LEAP.read(payload)
        case ubx.NAV_TIMELS:
            if (
                ubx.CURRENT_VALID.read(payload) & 1
                and ubx.LEAP_SOURCE.read(payload) not in ubx.GUESSED_SOURCES
            ):
                message.leap_s = ubx.CURRENT_LEAP.read(payload)
    return message
