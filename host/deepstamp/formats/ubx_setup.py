"""The frames that set a u-blox up for timing. The host and the Master both send them.

None of them saves anything, or touches the timing mode and its position. See docs/tasks/receivers.md.
"""

import struct
from collections.abc import Mapping
from typing import NamedTuple

from . import ubx

# Class, then id.
ACK = 0x0501
NAK = 0x0500
_PORT = 0x0600
_MESSAGE_RATE = 0x0601
_RATE = 0x0608
_PULSE = 0x0631
_SET = 0x068A
_GET = 0x068B

FACTORY_BAUDS = (9600, 38400)  # generation 9 and later come with either

_SECOND_US = 1_000_000
_WIDTH_US = 100_000
_RATE_MEAS = 0x30210001
_OUTPUTS = {  # with generation 9's key for each on UART1
    "TIM-TP": (ubx.TIM_TP, 0x2091017E),
    "NAV-TIMEGPS": (ubx.NAV_TIMEGPS, 0x20910048),
    "NAV-TIMELS": (ubx.NAV_TIMELS, 0x20910061),
    "NAV-PVT": (ubx.NAV_PVT, 0x20910007),
}
_VALUE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8}  # by a key's top digit


class SetupFrames(NamedTuple):
    """The set-up of one generation of receivers. The receiver acknowledges each frame that it takes."""

    poll: bytes  # changes nothing
    line: bytes  # UBX only on UART1, at the wanted speed
    epochs: bytes  # one solution a second, on GPS time
    pulse: bytes  # a rising pulse each GPS second, only while locked, with no cable delay
    outputs: dict[str, bytes]  # each turns on the timing message of that name


def generation_8(baud: int) -> SetupFrames:
    """For an M8 that is to talk at `baud`."""
    # Active, locked to GNSS, with other values when locked, a length, aligned, rising, on the GPS grid.
    pulse = struct.pack("<BBxxhh4IiI", 0, 1, 0, 0, _SECOND_US, _SECOND_US, 0, _WIDTH_US, 0, 0xF7)
    line = struct.pack("<BxHIIHHHxx", 1, 0, 0x8D0, baud, 0b11, 0b01, 0)  # 8N1; UBX and NMEA in, UBX out
    on_uart1 = bytes([0, 1, 0, 0, 0, 0])
    return SetupFrames(
        poll=ubx.frame(_RATE, b""),
        line=ubx.frame(_PORT, line),
        epochs=ubx.frame(_RATE, struct.pack("<3H", 1000, 1, 1)),
        pulse=ubx.frame(_PULSE, pulse),
        outputs={
            name: ubx.frame(_MESSAGE_RATE, kind.to_bytes(2, "big") + on_uart1)
            for name, (kind, _) in _OUTPUTS.items()
        },
    )


def set_values(values: Mapping[int, int]) -> bytes:
    """The CFG-VALSET frame that gives each key its value, in RAM. A value may be negative."""
    pairs = (
        key.to_bytes(4, "little") + value.to_bytes(_VALUE_BYTES[key >> 28], "little", signed=value < 0)
        for key, value in values.items()
    )
    return ubx.frame(_SET, bytes([0, 1, 0, 0]) + b"".join(pairs))


def generation_9(baud: int) -> SetupFrames:
    """For a receiver of generation 9 or later that is to talk at `baud`."""
    line = {
        0x10740001: 1,  # UART1OUTPROT_UBX
        0x10740002: 0,  # UART1OUTPROT_NMEA
        0x40520001: baud,  # UART1_BAUDRATE
    }
    epochs = {
        _RATE_MEAS: 1000,
        0x30210002: 1,  # RATE_NAV
        0x20210003: 1,  # RATE_TIMEREF: GPS
    }
    pulse = {
        0x20050023: 0,  # PULSE_DEF: a period
        0x20050030: 1,  # PULSE_LENGTH_DEF: a length
        0x30050001: 0,  # ANT_CABLEDELAY
        0x40050002: _SECOND_US,  # PERIOD_TP1
        0x40050003: _SECOND_US,  # PERIOD_LOCK_TP1
        0x40050004: 0,  # LEN_TP1
        0x40050005: _WIDTH_US,  # LEN_LOCK_TP1
        0x40050006: 0,  # USER_DELAY_TP1
        **dict.fromkeys(range(0x10050007, 0x1005000C), 1),  # ENA, SYNC_GNSS, USE_LOCKED, ALIGN_TO_TOW, POL
        0x2005000C: 1,  # TIMEGRID_TP1: GPS
    }
    return SetupFrames(
        poll=ubx.frame(_GET, bytes(4) + _RATE_MEAS.to_bytes(4, "little")),
        line=set_values(line),
        epochs=set_values(epochs),
        pulse=set_values(pulse),
        outputs={name: set_values({key: 1}) for name, (_, key) in _OUTPUTS.items()},
    )
