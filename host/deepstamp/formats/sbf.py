"""The parts of the Septentrio Binary Format that carry time and position."""

from . import link
from .place import Place

BAUD = 115_200
SYNC = b"$@"
HEADER_BYTES = 8
NUMBER_BITS = 13  # the rest of ID is the revision
LENGTH_LIMIT = 1024  # timing blocks are under 100 bytes; this leaves later revisions room

PVT_CARTESIAN, PVT_GEODETIC, PULSE_OFFSET, RECEIVER_TIME = 4006, 4007, 5911, 5914
MIN_LENGTH = {PVT_CARTESIAN: 76, PVT_GEODETIC: 76, PULSE_OFFSET: 20, RECEIVER_TIME: 24}

WEEK_MS = link.WEEK_MS
NO_WEEK, NO_TOW, NO_FLOAT, NO_LEAP, NO_COUNT = 0xFFFF, 0xFFFFFFFF, -2e10, -128, 255
SYNCED = 0b111  # week set, time of week set, fine time
MODE_MASK = 0x0F
ON_GPS, ON_UTC, ON_RECEIVER, ON_GLONASS, ON_GALILEO, ON_BEIDOU = range(1, 7)

CRC, ID, LENGTH = Place(2, "<H"), Place(4, "<H"), Place(6, "<H")
TOW, WEEK = Place(8, "<I"), Place(12, "<H")

# PVTCartesian and PVTGeodetic
MODE, ERROR = Place(14, "<B"), Place(15, "<B")
CLOCK_BIAS_MS, CLOCK_DRIFT_PPM = Place(60, "<d"), Place(68, "<f")
TIME_SYSTEM, SATELLITES = Place(72, "<B"), Place(74, "<B")
COORDINATES = tuple(
    Place(16 + 8 * i, "<d") for i in range(3)
)  # X, Y, Z; or two angles in radians and a height
SEA_LEVEL_M = Place(40, "<f")
TWICE_ACCURACIES_CM = (Place(90, "<H"), Place(92, "<H"))  # horizontal and vertical, from revision 2
LENGTH_WITH_ACCURACIES = 96
NO_ACCURACY = 0xFFFF
FIXED_POSITION = 3  # a mode
FIX_2D = 0x80  # a bit of the mode

# ReceiverTime
UTC_FIELDS = tuple(Place(14 + i, "<b") for i in range(6))
LEAP, SYNC_LEVEL = Place(20, "<b"), Place(21, "<B")

# xPPSOffset
SYNC_AGE, TIME_SCALE, OFFSET_NS = Place(14, "<B"), Place(15, "<B"), Place(16, "<f")
