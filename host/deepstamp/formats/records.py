"""The Slave's 34-byte ASCII records, formats `ascii` and `paper`. See docs/reference/formats.md."""

from enum import StrEnum
from typing import NamedTuple

from .layout import Field, Layout
from .link import FAST, SCALE, SETUP, STATE

BAUD = 1_000_000
MIN_BAUD = 115_200  # any slower, and a full FIFO could outlast the Slave's queue of marks
MAX_BAUD = 12_000_000
CHANNELS = 10
FIFO_EVENTS = 8192
FAIR_SHARE = 16  # a channel may hold this many times the room that is left, which starts this fraction larger

CORE_HZ = 50_000_000  # monitoring records count these cycles
CYCLE_NS = 10**9 // CORE_HZ
TICKS_PER_CYCLE = 5  # event records count 250 MHz ticks
TICK_NS = 10**9 // (CORE_HZ * TICKS_PER_CYCLE)
SAMPLES_PER_CYCLE = 10  # inputs are sampled on both edges of each tick

COUNT_MAX = 2**32 - 1
LOST_MAX = 9_999_999


class Format(StrEnum):
    ASCII = "ascii"
    PAPER = "paper"
    NATIVE = "native"  # not records: see `native`


class Column(NamedTuple):
    start: int
    width: int

    @property
    def stop(self) -> int:
        return self.start + self.width


TEMPLATE = b"#@0 0000000 0000000000 0000000000\n"
SIZE = len(TEMPLATE)
MONITOR = b"A"

KIND = Column(2, 1)  # a channel's digit, or MONITOR
BIAS = LOST = Column(4, 7)
COARSE = Column(12, 10)
STATUS = Column(12, 5)  # STATUS_BASE + status bits
CHECK = Column(17, 5)
COUNT = Column(23, 10)

STATUS_BASE = 30_000
CHECK_BITS = 16
DRIFTING_BITS = 11  # a receiver's clock is `drifting` if its bias moves by 2**this ps from pulse to pulse

# `state`, `link_errors` and `boot` describe the record; the rest, the mark before it.
STATUS_BITS = Layout(
    STATE,
    FAST,
    SETUP,
    SCALE,
    Field("predicted", 1),
    Field("link_errors", 1),
    Field("boot", 1),
    Field("drifting", 1),
)
