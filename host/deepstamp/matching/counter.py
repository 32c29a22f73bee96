"""A DAQ's clock as it is read: a count of ticks, which may wrap. One *turn* is from a wrap to the next."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .search import Times

DISORDER = 0.01  # of a turn: a smaller fall is a row out of order, not a wrap
_LIMIT_NS = 2**62 - 1  # so that differences fit 64 bits


@dataclass(frozen=True)
class DaqCounter:
    """One count lasts `tick_ns`. Given `bits`, the counter wraps after 2**bits counts; it may be signed."""

    tick_ns: Fraction | float = 1
    bits: int | None = None

    def __post_init__(self) -> None:
        if not 1e-3 <= self.tick_ns <= 1e9:
            raise InputError(f"the tick is {float(self.tick_ns):g} ns; it must be from 1 ps to 1 s")
        if self.bits is not None and not 1 <= self.bits <= 64:
            raise InputError(f"the counter has {self.bits} bits; it must have 1 to 64")

    @property
    def turn_ns(self) -> int:
        """How long one turn takes. It is 0 if the counter never wraps, or takes over a century to."""
        if self.bits is None or max(self.tick_ns, 1) * 2**self.bits > _LIMIT_NS:
            return 0
        return max(round(self.tick_ns * 2**self.bits), 1)

    def checked(self, readings: ArrayLike) -> Times:
        """The readings as int64, if this counter can have shown them."""
        counts = np.asarray(readings)
        if counts.ndim != 1 or (counts.dtype.kind not in "iu" and len(counts)):
            raise InputError(
                "the clock's readings must be a row of integers; floating-point numbers lose digits"
            )
        least = int(counts.min(initial=0))
        most = int(counts.max(initial=0))
        largest = max(least, most, key=abs)
        if abs(largest) * max(self.tick_ns, 1) > _LIMIT_NS:
            raise InputError(f"the reading {largest} is too large; check the column and the length of a tick")
        needed = max(most, -least - 1).bit_length() + 1 if least < 0 else most.bit_length()
        if self.bits is not None and needed > self.bits:
            raise InputError(
                f"the readings go from {int(counts.min())} to {int(counts.max())}, which takes {needed} "
                f"bits, but the counter is said to have {self.bits}"
            )
        return counts.astype(np.int64)

    def turns(self, counts: Times) -> Times:
        """How often the counter has wrapped before each reading, if none is a turn after the one before."""
        if not self.turn_ns or self.bits is None:
            return np.zeros(len(counts), np.int64)
        steps = np.diff(counts, prepend=counts[:1])
        return np.cumsum(-((steps + int(DISORDER * 2**self.bits)) >> self.bits))

    def nanoseconds(self, counts: Times, turns: Times | None = None) -> Times:
        """The readings in nanoseconds, to the nearest, after so many `turns`."""
        if turns is not None and self.turn_ns and self.bits is not None:
            if (int(turns.max(initial=0)) + 1) * max(self.turn_ns, 2**self.bits) > _LIMIT_NS:
                raise InputError(
                    "unwrapped, the readings span over a century; check the tick, and the rows' order"
                )
            counts = counts + (turns << self.bits)
        whole_ns, part = divmod(Fraction(self.tick_ns).limit_denominator(10**9), 1)
        if not part:
            return counts * whole_ns
        rounds, rest = np.divmod(counts, part.denominator)
        rest_ns = (rest * part.numerator + part.denominator // 2) // part.denominator
        return np.asarray(counts * whole_ns + rounds * part.numerator + rest_ns)


class DaqPulses:
    """The DAQ's readings of the sync pulses. `ns` has them unwrapped, by the turns known so far."""

    def __init__(self, counter: DaqCounter, readings: ArrayLike) -> None:
        self.counter = counter
        self.counts = counter.checked(readings)
        self.turns = counter.turns(self.counts)
        self.ns = counter.nanoseconds(self.counts, self.turns)

    def shown_ns(self, row: int) -> int:
        """What the counter showed in this row, in nanoseconds."""
        return int(self.counter.nanoseconds(self.counts[row : row + 1])[0])

    def add_turns(self, rows: Times, turns: Times) -> None:
        """Notes that the counter turned so many times more, just before each of these rows."""
        if turns.any():
            added = np.zeros(len(self.counts), np.int64)
            added[rows] = turns
            self.turns += np.cumsum(added)
            self.ns = self.counter.nanoseconds(self.counts, self.turns)
