"""What one board says about one pulse, or about one second without pulses."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from ..formats.link import State


class Source(StrEnum):
    MASTER = "master"  # a status frame of the Master's
    ASCII = "ascii"  # a monitoring record
    PAPER = "paper"  # the same, in format `paper`
    PACKET = "packet"  # a native frame with a link packet
    STATUS = "status"  # a native status frame


class Counters(NamedTuple):
    """How much the Master's counters rose since its previous frame."""

    serial_bytes: int
    serial_errors: int
    messages: int
    bad_messages: int
    late_messages: int
    label_steps: int
    missed_pulses: int
    stray_pulses: int


@dataclass(slots=True)
class Observation:
    """None is what this source does not show. Counts are since the board's previous observation."""

    source: Source
    host_ns: int  # when its last byte arrived
    offset: int  # bytes of the stream up to there
    state: State | None = None  # None in a native status while packets come, and in a damaged record
    fast: bool | None = None  # ten pulses a second
    cycles: float | None = None  # of the Slave's 50 MHz since its previous mark, if no bytes are missing
    events: int = 0
    lost: int = 0  # edges that the Slave had no room for
    link_errors: int = 0  # packets refused; `ascii` says only whether there was one
    damaged_bytes: int = 0  # in no sound record or frame, or in an interval that failed its check
    missing_frames: int = 0
    reset: bool = False  # the first since the board's power-up, which may also be the stream's first
    after_gap: bool = False  # the host was not listening just before
    after_stop: bool = False  # and that was because the recorder was not running
    setup: int | None = None  # a `link.Setup`
    scale: int | None = None  # a `link.Scale`
    drifting: bool | None = None  # `ascii`: the pulses follow a receiver's clock that runs off
    coarse: int | None = None  # this pulse's label; records show it only after an event
    bias_ps: int | None = None  # the latest Clock Bias that was measured
    bias_coarse: int | None = None  # the label of the pulse that it belongs to
    satellites: int | None = None
    tick: int | None = None  # native: 2 ns ticks since the reset
    lost_by_channel: tuple[int, ...] | None = None  # native status
    lost_in_transit: int = 0  # native: events in the missing frames
    sequence: int | None = None  # Master: frames since its reset
    counters: Counters | None = None  # Master
    clock_bias_ps: int | None = None  # Master: the receiver's own clock
    clock_drift: int | None = None  # Master: its rate, in ps per 0.1 s
