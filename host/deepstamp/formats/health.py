"""What a Slave says of its link and its inputs, after each status and reply. See docs/reference/native.md."""

from enum import IntEnum

from .layout import Field, Layout

VERSION = 1  # a later version only adds fields at the end


class Refusal(IntEnum):
    """Why a Slave took no packet from some light on its link."""

    START_BIT = 0
    RINGING = 1
    FLICKER = 2
    FRAMING = 3
    CRC = 4
    VERSION = 5

    @property
    def word(self) -> str:
        """Its name in JSON and in metrics."""
        return self.name.lower()


class Gate(IntEnum):
    """What the pin `link_gate` did during the latest sound packet."""

    UNKNOWN = 0  # no packet has come yet
    FOLLOWS = 1  # it showed the same light as the link
    STILL = 2  # it has not changed since the packet before
    OTHER = 3  # it showed another signal


REFUSED = tuple(f"refused_{cause.word}" for cause in Refusal)
COUNTERS = ("rung", "gate_faults", *REFUSED)  # they run from the reset, and wrap
COUNTER_BITS = 16

HEALTH = Layout(
    Field("version", 8),
    Field("inputs", 8),  # the Slave has the channels 0 to inputs - 1
    Field("gate", 8),  # a `Gate`
    Field("ringing", 8),  # samples from the first rise to the last, in the latest sound packet's start edge
    Field("rung", COUNTER_BITS),  # sound packets whose start edge rang
    Field("gate_faults", COUNTER_BITS),  # sound packets that `link_gate` did not follow
    *(Field(name, COUNTER_BITS) for name in REFUSED),
)
