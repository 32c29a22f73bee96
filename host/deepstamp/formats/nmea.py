"""The parts of NMEA 0183 that carry time, or show a fix. Field 1 follows the first comma."""

from functools import reduce
from operator import xor

KINDS = RMC, ZDA, GGA, GNS, GLL, GSA = b"RMC", b"ZDA", b"GGA", b"GNS", b"GLL", b"GSA"
DATED = (RMC, ZDA)  # only these can name a pulse
HEADER_BYTES = len(b"$GPRMC,")
PROPRIETARY = b"P"  # no talker begins with it; Garmin's $PGRMC is not an RMC
ALL_SYSTEMS = b"GN"  # the talker of a solution from several satellite systems

TIME = 1
RMC_STATUS, RMC_DATE, RMC_MODE = 2, 9, 12
ZDA_DAY, ZDA_MONTH, ZDA_YEAR = 2, 3, 4
GGA_QUALITY, GGA_SATELLITES = 6, 7
GNS_MODES, GNS_SATELLITES = 6, 7  # it has a mode for each satellite system
GLL_TIME, GLL_STATUS, GLL_MODE = 5, 6, 7
GSA_FIX = 2

# GGA and GNS have their position in the same fields. A hemisphere follows each angle.
LATITUDE = 2
LONGITUDE = 4
HEIGHT_ABOVE_SEA = 9
SEA_LEVEL = {GGA: 11, GNS: 10}
HELD_MODES = (b"7", b"M")  # the position was entered by hand

GST = b"GST"  # the position's errors, which the Master does not read
GST_SIGMAS = slice(6, 9)

ACTIVE = b"A"
VOID_MODES = b"NES"  # no fix, dead reckoning, simulator
VOID_QUALITIES = b"068"  # the same
GSA_FIXES = b"23"  # in two dimensions, or in three
FIRST_YEAR = 1980  # a year of two digits is one of the hundred from this
YEAR_LIMIT = 2100

# NMEA announces no leap second. Marks stop from this second of the last minute of these months: early
# enough that those sent through missing sentences still end before a second could be added or left out.
LEAP_MONTHS = (6, 12)
LEAP_GUARD_SECOND = 56


def checksum(body: bytes) -> int:
    return reduce(xor, body, 0)


def sentence(body: bytes) -> bytes:
    return b"$%s*%02X\r\n" % (body, checksum(body))
