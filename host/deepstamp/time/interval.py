"""The events between two monitoring records, and what is known about them."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from numpy.typing import NDArray

from ..events import Events
from ..formats.link import Setup


class Integrity(Enum):
    VERIFIED = auto()
    PAPER = auto()  # plausible, in a format that has no check
    UNVERIFIED = auto()  # the stream begins or ends here, so no check covers it
    DAMAGED = auto()


@dataclass(slots=True)
class Interval:
    """`events` has its channel and raw columns filled in; its check also covers the count before it.

    The clock tracker fills in the last four fields, and adds to `flags`.
    """

    events: Events | None
    integrity: Integrity
    flags: int
    coarse: int  # of its mark, or 0 if no event shows it
    bias_ns: int
    setup: Setup | None  # None in format `paper`
    period: int  # in units of Coarse Time
    ends_on_mark: bool
    cycles: int  # from its mark to its end
    saturated: bool  # its mark is so old that counts have stopped
    to_gps: int = 0  # what `coarse` has over its events' own labels, which may be on UTC
    holed: bool = False  # in format `paper`, it may lack records: it is the first, or has remains of one
    link_errors: bool = False  # the Slave refused a packet in it
    drifting: bool = False  # its pulse follows a receiver's clock that is not steady
    on_utc: bool = False  # its events' labels are
    followers: NDArray[np.int64] | None = None  # the counts of the next intervals, otherwise just like it

    rate: float = 0.0  # ns a second
    rate_sigma: float = 0.0
    runaway_sigma: float = 0.0  # more of that, for one period
    bias_sigma: float = 0.0  # ns
