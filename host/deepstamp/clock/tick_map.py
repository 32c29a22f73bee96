"""The time of every instant of the Slave's counter, as straight pieces."""

import numpy as np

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
