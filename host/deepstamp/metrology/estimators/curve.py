"""A clock's estimated offset as polynomial pieces, and the noise model behind their uncertainty."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from ...errors import InputError
from ...stats.arrays import Floats, Integers

VALUE_TERMS = 4
VARIANCE_TERMS = 7


@dataclass(frozen=True)
class ClockNoise:
    """The noise of a clock, and of the measurements of it.

    The clock's OADEV is `white_frequency / sqrt(tau)` and `random_walk * sqrt(tau)`, with tau in s.

    Each measurement of it has `measurement_ns` of white noise. The defaults are a rubidium seen by GPS.
    """

    measurement_ns: float = 2.0
    white_frequency: float = 7e-12
    random_walk: float = 1e-15

    def __post_init__(self) -> None:
        levels = (self.white_frequency, self.random_walk)
        if not (0 < self.measurement_ns < 1e9 and all(0 <= level < 1e-3 for level in levels)):
            raise InputError(
                "the measurement noise must be above 0, and the clock's noise levels from 0 to 1e-3"
            )

    @property
    def variances(self) -> tuple[float, float, float]:
        """A measurement's variance (ns²), and the growth of the phase's (ns²/s) and frequency's (ns²/s³)."""
        return self.measurement_ns**2, (self.white_frequency * 1e9) ** 2, 3 * (self.random_walk * 1e9) ** 2

    @classmethod
    def of_variances(cls, r: float, q1: float, q2: float) -> Self:
        """The noise that has these three `variances`."""
        if max(r / 1e6, q1, q2) >= 1e11:
            raise InputError("the clock series scatters by milliseconds and more; check its unit and columns")
        return cls(math.sqrt(r), math.sqrt(q1) / 1e9, math.sqrt(q2 / 3) / 1e9)


def terms(count: int, *coefficients: Any) -> Floats:
    """Polynomials in rows, from their columns of rising power, padded to `count`."""
    return np.stack(np.broadcast_arrays(*coefficients, *[0.0] * (count - len(coefficients))), axis=-1)


def product(a: Floats, b: Floats) -> Floats:
    """The products of two arrays of cubics, row by row. Coefficients are in order of rising power."""
    result = np.zeros((len(a), VARIANCE_TERMS))
    for power in range(a.shape[1]):
        result[:, power : power + b.shape[1]] += a[:, power, None] * b
    return result


def horner(polynomials: Floats, rows: Integers, t: Floats) -> Floats:
    """For each time in `t`, the value of the polynomial that `rows` picks for it."""
    result = np.zeros(len(t))
    for column in polynomials.T[::-1]:
        result = result * t + column[rows]
    return result


@dataclass(frozen=True)
class Pieces:
    """A curve as polynomial pieces, each of which holds from its `start` to the next one's.

    A piece's polynomials are in the time since its `origin`.

    Times are seconds since the series began. `value` is in ns, and `variance` in ns².
    """

    start: Floats
    origin: Floats
    value: Floats
    variance: Floats

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(cls)))

    def take(self, which: Any) -> Self:
        return type(self)(*(getattr(self, f.name)[which] for f in fields(self)))

    def at(self, t: Floats) -> tuple[Floats, Floats]:
        """The offset and its sigma; NaN before the first piece."""
        rows = np.searchsorted(self.start, t, "right") - 1
        if not len(self.start):
            return np.full(len(t), np.nan), np.full(len(t), np.nan)
        since = np.where(rows >= 0, t - self.origin[rows], np.nan)
        return horner(self.value, rows, since), np.sqrt(np.maximum(horner(self.variance, rows, since), 0))


NO_PIECES = Pieces(np.empty(0), np.empty(0), np.empty((0, VALUE_TERMS)), np.empty((0, VARIANCE_TERMS)))
