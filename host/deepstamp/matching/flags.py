"""The flags of a DAQ's times. docs/reference/match.md explains each."""

from enum import IntFlag


class MatchFlag(IntFlag):
    """Why a DAQ time's UTC is missing or in need of care. The values never change."""

    NO_TIME = 1 << 0
    AMBIGUOUS = 1 << 1
    UNPAIRED = 1 << 2
    EXTRAPOLATED = 1 << 3
    GAP = 1 << 4
    IRREGULAR = 1 << 5
    LEAP_SECOND = 1 << 6
    PROVISIONAL = 1 << 7
    EXCURSION = 1 << 8
    TURN_UNSURE = 1 << 9
