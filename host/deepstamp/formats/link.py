"""The packet that the Master sends down the fibre. See docs/reference/formats.md."""

from enum import IntEnum

from .layout import Field, Layout

VERSION = 1
SYNC = 0xE5  # odd, so that the start bit ends after one bit time and its width can be checked
BAUD = 10_000

COARSE_HZ = 10
MS_PER_COARSE = 1000 // COARSE_HZ
WEEK_MS = 604_800_000
COARSE_BITS = 40
EPOCH_WEEK = 1774  # Coarse Time 0 is the start of this GPS week, 2014-01-05
BIAS_BITS = 32
BIAS_LIMIT_PS = 999_999_499  # the most that rounds to six digits of nanoseconds
PULSE_RATES = (1, 10)
MAX_SLAVES = 16


class State(IntEnum):
    """Whether a start edge is a time mark and, if it is not, why. Never 0."""

    MARK = 1
    NO_LINK = 2  # said by a Slave that hears no packets; never sent on the fibre
    NO_PULSE = 3
    NO_MESSAGE = 4
    NO_FIX = 5
    LOCKING = 6
    NO_RECEIVER = 7  # neither pulses nor messages


class Setup(IntEnum):
    """What the receiver's pulse follows, which decides what Clock Bias holds."""

    UNKNOWN = 0
    GNSS = 1  # satellite time, with each pulse's offset reported
    GNSS_UNCORRECTED = 2  # satellite time, offsets not reported: Clock Bias is 0
    RECEIVER = 3  # the receiver's own clock


# What `--pulse-on` may say.
PULSE_SETUPS = {None: Setup.UNKNOWN, "gps": Setup.GNSS_UNCORRECTED, "receiver": Setup.RECEIVER}


class Scale(IntEnum):
    """The time scale of label minus bias. Slaves pass any value on; hosts flag all but GPS and UTC.

    From BUILT_IN up a label is not GPS time, which format `paper` cannot say.
    """

    GPS = 0
    OTHER = 1
    BUILT_IN = 2  # a solo board with no receiver, counting from its own power-up
    UTC = 3  # labels count days of 86,400 s from 2014-01-05 00:00:00 UTC
    BEFORE_BUILD = 4  # the receiver's date is earlier than the Master's gateware, and so is false


STATE = Field("state", 3)
FAST = Field("fast", 1)  # ten pulses a second
SETUP = Field("setup", 2)
SCALE = Field("scale", 3)

PACKET = Layout(
    Field("sync", 8),
    Field("version", 4),
    STATE,
    FAST,
    SETUP,
    SCALE,
    Field("bias_age", 2),
    Field("leap_known", 1),
    Field("coarse", COARSE_BITS),
    Field("predicted_ps", BIAS_BITS, signed=True),
    Field("measured_ps", BIAS_BITS, signed=True),
    Field("leap", 8, signed=True),
    Field("satellites", 8),
    Field("spare", 16),
)


def coarse_step(fast: int) -> int:
    """Coarse Time units from one pulse to the next."""
    return 1 if fast else COARSE_HZ
