"""The parts of u-blox's UBX protocol that carry time and position. Offsets count from the payload."""

import struct
from collections.abc import Iterator
from itertools import accumulate

from .place import Place

SYNC = b"\xb5\x62"
HEADER_BYTES = 6
CHECK_BYTES = 2

# Class, then id.
TIM_TP, NAV_SOL, NAV_PVT, NAV_TIMEGPS, NAV_TIMELS = 0x0D01, 0x0106, 0x0107, 0x0120, 0x0126
LENGTHS = {TIM_TP: (16,), NAV_SOL: (52,), NAV_PVT: (92, 84), NAV_TIMEGPS: (16,), NAV_TIMELS: (24,)}

EPOCH_SLACK_MS = 2  # a navigation epoch this near a tenth of a second belongs to that pulse
WEEK_LIMIT = 1 << 15
MAX_ACCURACY_NS = 100  # a receiver that gives its time a worse accuracy is not tracking
QERR_BITS = 21  # signed: a quantisation error is well under a microsecond

TOW = Place(0, "<I")

# TIM-TP
SUB_MS, QERR_PS, PULSE_WEEK = Place(4, "<I"), Place(8, "<i"), Place(12, "<H")
PULSE_FLAGS, REFERENCE = Place(14, "<B"), Place(15, "<B")
ON_UTC, UTC_KNOWN, QERR_INVALID, NOT_LOCKED = 0x01, 0x02, 0x10, 0x20
SYSTEM_MASK = 0x0F  # of REFERENCE; 0 is GPS

# NAV-TIMEGPS, and NAV-SOL for WEEK and VALID
FRACTION_NS, WEEK, LEAP = Place(4, "<i"), Place(8, "<H"), Place(10, "<b")
VALID, ACCURACY_NS = Place(11, "<B"), Place(12, "<I")
TIME_VALID, LEAP_VALID = 0x03, 0x04

# NAV-SOL and NAV-PVT
SOL_TIME_VALID, FIX_OK = 0x0C, 0x01
SOL_FIX_TYPE, SOL_SATELLITES = Place(10, "<B"), Place(47, "<B")
PVT_FIX_TYPE, PVT_FLAGS, PVT_SATELLITES = Place(20, "<B"), Place(21, "<B"), Place(23, "<B")
SATELLITE_FIXES = (2, 3, 4, 5)  # not none, nor dead reckoning alone
FIX_3D = (3, 4)
FIX_TIME_ONLY = 5  # the receiver holds its position
SOL_XYZ_CM = tuple(Place(12 + 4 * i, "<i") for i in range(3))
SOL_ACCURACY_CM = Place(24, "<I")
PVT_UTC_FIELDS = (Place(4, "<H"), *(Place(6 + i, "<B") for i in range(5)))
PVT_TIME_VALID = 0x07  # of VALID: date, time, and fully resolved
PVT_LONGITUDE = Place(24, "<i")  # angles are in 1e-7 degrees
PVT_LATITUDE = Place(28, "<i")
PVT_HEIGHT_MM = Place(32, "<i")
PVT_HEIGHT_ABOVE_SEA_MM = Place(36, "<i")
PVT_ACCURACIES_MM = (Place(40, "<I"), Place(44, "<I"))  # horizontal and vertical
PVT_FRACTION_NS = Place(16, "<i")
DIFFERENTIAL = 0x02  # of the flags that have FIX_OK
CARRIER_PHASE = 0xC0  # of PVT_FLAGS

# NAV-CLOCK, which the Master does not read
NAV_CLOCK = 0x0122
CLOCK_LENGTH = 20
CLOCK_BIAS_NS = Place(4, "<i")
CLOCK_DRIFT_NS_PER_S = Place(8, "<i")

# NAV-TIMELS
LEAP_SOURCE, CURRENT_LEAP, CURRENT_VALID = Place(8, "<B"), Place(9, "<b"), Place(23, "<B")
GUESSED_SOURCES = (0, 255)  # the firmware's default, and unknown


def header(kind: int, length: int) -> bytes:
    return SYNC + kind.to_bytes(2, "big") + struct.pack("<H", length)


def checksum(start: bytes) -> bytes:
    """Of a frame up to the end of its payload."""
    body = start[len(SYNC) :]
    return bytes([sum(body) % 256, sum(accumulate(body)) % 256])


def frame(kind: int, payload: bytes) -> bytes:
    start = header(kind, len(payload)) + payload
    return start + checksum(start)


def frames(data: bytes) -> Iterator[tuple[int, int, bytes]]:
    """The start, kind and payload of every intact frame."""
    start = data.find(SYNC)
    while start >= 0:
        first = start + HEADER_BYTES
        end = first + int.from_bytes(data[first - 2 : first], "little")
        if end < len(data) and data[end : end + CHECK_BYTES] == checksum(data[start:end]):
            yield start, int.from_bytes(data[start + 2 : start + 4], "big"), data[first:end]
            start = end
        start = data.find(SYNC, start + 1)


TIMING_HEADERS = {header(kind, size): (kind, size) for kind, sizes in LENGTHS.items() for size in sizes}
