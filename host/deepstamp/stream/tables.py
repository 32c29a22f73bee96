"""The three tables that a Slave's stream becomes, whatever its format.

An *instant* is a `cycle` of the Slave's 50 MHz counter, and `fine_ps` picoseconds more, at the counter's
nominal rate. A *run* is a part of the stream that one unbroken counter ties together. Runs are numbered
upwards, and each is in one format. Frames show the counter itself. In records it is the sum of the
checked counts from the run's first mark, so damage, a saturated count, a gap or a reset ends the run.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..stats.arrays import Rows

NO_PULSE = -1  # in `pulse`: instants are the counter's own, and not counted from a start edge
UNSTATED = -1  # in `setup`: format `paper` does not say


class Integrity(IntEnum):
    """How far the bytes behind a row can be trusted."""

    VERIFIED = 0
    PAPER = 1  # plausible, in a format that has no check
    UNVERIFIED = 2  # the stream begins, ends or restarts here, so no check covers it
    DAMAGED = 3


# One row for each time mark. Frames give it once its measured bias has come, or no longer can.
#
# Records give one for each interval, so while marks are missing the last one is stated `again`. An
# interval that is unverified or damaged gives one for each mark that its events show, each a run of its own.
PULSE = np.dtype(
    [
        ("run", np.int64),
        ("pulse", np.int64),  # records: this row's number in the stream, which its edges name
        ("cycle", np.int64),
        ("coarse", np.int64),  # the label on GPS time, past any wrap; 0 if no event shows it
        ("label", np.int64),  # the same on the Master's own scale, for the raw column `coarse`
        ("count", np.int64),  # records: cycles from the mark to the interval's end; 0 if it has none
        ("offset", np.int64),  # bytes of the stream up to the end of the packet's frame, or of the interval
        ("fine_ps", np.int32),
        ("edge_sigma_ps", np.int32),  # the rms of the instant's rounding, which is uniform
        ("bias_ps", np.int32),  # measured if `has_bias`; otherwise predicted, or 0 if none is shown
        ("period", np.int8),  # in units of Coarse Time
        ("setup", np.int8),  # a `link.Setup`
        ("scale", np.int8),  # a `link.Scale`
        ("integrity", np.int8),
        ("has_bias", np.bool_),
        ("noisy", np.bool_),  # the Slave was refusing packets about then, so noise may have moved this edge
        ("drifting", np.bool_),  # records: it follows a receiver's clock that is not steady
        ("again", np.bool_),  # records: an earlier row of this run has the same mark
        ("ends_on_mark", np.bool_),  # records: `count` reaches the next mark
    ],
    align=True,
)

# One row for each event, in the order sent. Records count an event from its mark's start edge, so there
# the instant is that pulse's plus the event's ticks, and may pass the next pulse's by its rounding.
EDGE = np.dtype(
    [
        ("run", np.int64),
        ("pulse", np.int64),
        ("cycle", np.int64),
        ("ticks", np.int64),  # as the board sent them, for the raw column
        ("fine_ps", np.int16),
        ("sigma_ps", np.int16),  # the rms of the roundings: in records also the start edge's and its bias's
        (
            "flags",
            np.uint16,
        ),  # what the bytes show: no_time, saturated, damaged, unverified, after_loss
        ("channel", np.int8),
    ],
    align=True,
)

# One row for each monitoring record, status frame and packet frame, as soon as it is read.
REPORT = np.dtype([("run", np.int64), ("cycle", np.int64), ("offset", np.int64)], align=True)


class Position(NamedTuple):
    """A place in the stream. Positions compare as tuples, in the stream's order."""

    run: int
    pulse: int
    cycle: int


class Tables(NamedTuple):
    """What some bytes added to the stream. No later `pulses` row lies before `complete`."""

    pulses: Rows
    edges: Rows
    reports: Rows
    complete: Position
