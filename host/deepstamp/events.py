"""The table of events that decoding gives. See docs/reference/events.md."""

from enum import IntFlag

import numpy as np
from numpy.typing import NDArray

#: The value of `unix_ns` and `gps_ns` for an event that has no time. NumPy reads it as NaT.
NO_TIME = -(2**63)
FINE_SIGMA_NS = 0.5  # only a fine time has a `sigma_ns` below this

COLUMNS = [
    ("channel", np.int8),
    ("unix_ns", np.int64),
    ("ps", np.int16),
    ("gps_ns", np.int64),
    ("sigma_ns", np.float64),
    ("flags", np.uint32),
]
RAW_COLUMNS = [("coarse", np.int64), ("bias_ns", np.int32), ("ticks", np.int64)]
EVENT = np.dtype([*COLUMNS, *RAW_COLUMNS])

Events = NDArray[np.void]


class Flag(IntFlag):
    """The bits of an event's `flags`: each says why its time is missing, doubtful or in need of care.

    An event with `flags == 0` has nothing against it. Test one bit with `events["flags"] & Flag.HOLDOVER`,
    and get the names with `Flag(int(event["flags"])).words`. The bits' values never change between versions.
    """

    NO_TIME = 1 << 0
    SATURATED = 1 << 1
    DAMAGED = 1 << 2
    UNVERIFIED = 1 << 3
    BAD_PULSE = 1 << 4
    TIME_STEP = 1 << 5
    HOLDOVER = 1 << 6
    SETTLING = 1 << 7
    BIAS_PREDICTED = 1 << 8
    PULSE_UNKNOWN = 1 << 9
    OTHER_SCALE = 1 << 10
    UNCALIBRATED = 1 << 11
    AFTER_LOSS = 1 << 12
    LEAP_SECOND = 1 << 13
    NOT_GPS = 1 << 14
    BEFORE_BUILD = 1 << 15
    PROVISIONAL = 1 << 16

    @property
    def words(self) -> str:
        """The flags' names as a CSV table has them, such as `holdover|bias_predicted`."""
        return "|".join(str(flag.name).lower() for flag in self)
