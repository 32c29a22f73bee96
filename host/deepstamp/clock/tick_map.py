"""The time of every instant of the Slave's counter, as straight pieces."""

import numpy as np

from ..formats.records import CYCLE_NS
from ..stats.arrays import Floats, Integers, Rows

# A piece holds from its position, (`run`, `pulse`, `cycle`, `fine_ps`), until the next piece of the same
# `run` and `pulse`. At `elapsed` nominal ns after its start,
#
#     GPS time, before any delay = gps_ns + offset_ns + elapsed * (1 + slope)
#     its variance, in ns²       = variance + (error_ns + elapsed * growth)²
#
# to which an event's own rounding is to be added. An instant that no piece holds has no time.
PIECE = np.dtype(
    [
        ("run", np.int64),
        ("pulse", np.int64),
        ("cycle", np.int64),
        ("gps_ns", np.int64),
        ("label", np.int64),  # of the latest mark, for the raw column `coarse`
        ("offset_ns", np.float64),
        ("slope", np.float64),
        ("variance", np.float64),
        ("error_ns", np.float64),
        ("growth", np.float64),
        ("fine_ps", np.int32),
        ("bias_ns", np.int32),  # of the latest mark, for the raw column
        ("flags", np.uint32),
    ],
    align=True,
)


def rounded(ns: Floats) -> Floats:
    """To a hundredth of a picosecond. The last bits of a matrix product depend on how many rows it has,
    and so on how the stream was cut; after this, nothing does."""
    return np.asarray(np.rint(ns * 1e5) / 1e5)


def rounded_slope(slope: Floats) -> Floats:
    """Likewise, to a femtosecond in a second."""
    return np.asarray(np.rint(slope * 1e15) / 1e15)


def papers_slope(count_rate: Floats) -> Floats:
    """The paper's formula divides a count by 1 + D, where D is how fast the Slave's clock is."""
    return np.asarray(-count_rate / (1 + count_rate))


def new_pieces(run: int, pulse: Integers | int, instant: Integers, marks: Rows, mark: Integers) -> Rows:
    """Pieces with their positions, and with the raw columns of `marks[mark]`. Instants are in ns."""
    pieces = np.zeros(len(instant), PIECE)
    pieces["run"] = run
    pieces["pulse"] = pulse
    cycle = instant // CYCLE_NS
    pieces["cycle"] = cycle
    pieces["fine_ps"] = (instant - cycle * CYCLE_NS) * 1000
    pieces["label"] = marks["label"][mark]
    bias_ps = marks["bias_ps"][mark]
    pieces["bias_ns"] = np.sign(bias_ps) * ((np.abs(bias_ps) + 500) // 1000)
    return pieces
