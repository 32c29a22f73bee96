"""What a board can be clocked by, as `build --clock` and `init --clock` name it."""

from ..errors import InputError

ONBOARD = "onboard"
DEFAULT_CLOCK = ONBOARD
# The frequency of an OCXO on the clock pin, in Hz, or None for the board's own crystal.
CLOCKS = {ONBOARD: None, "10MHz": 10_000_000, "50MHz": 50_000_000, "100MHz": 100_000_000}

OCXO_ALLAN_DEVIATION = 1e-11
CRYSTAL_ALLAN_DEVIATION = 1e-8  # assumed for one in a draught: no board's has been measured
RECEIVER_DRIFT_PPM = 0.3  # of a receiver's own crystal


def allan_deviation_of(clock: str) -> float:
    """The Allan deviation to assume for this kind of oscillator until its own is measured."""
    if clock not in CLOCKS:
        raise InputError(f"--clock is {clock}; choose from {', '.join(CLOCKS)}")
    return CRYSTAL_ALLAN_DEVIATION if clock == ONBOARD else OCXO_ALLAN_DEVIATION
