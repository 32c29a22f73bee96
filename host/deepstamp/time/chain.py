"""Pulses that one curve of the Slave's clock runs through, and that curve in a bounded window."""

import math
from array import array
from bisect import bisect_left, bisect_right

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..formats.link import COARSE_HZ, Scale, Setup
from .clockfit import Floats
from .marks import COARSE_TICKS, SAMPLE_NS, SECOND, Mark
from .phasefit import PhaseFit
from .scales import COARSE_NS
from .segment import JITTER_NS, SAWTOOTH_SIGMA, UTC_TRIAL

ROUNDING_NS = SAMPLE_NS / 12**0.5
PAST = 512 * COARSE_HZ  # how far a window reaches back
_LEAST_PULSES = 3
_BINS_PER_OCTAVE = 4  # of distance from the stretch to be timed
_NEAREST = 48  # pulses whose scatter shows whether their rounding averages away
_LATEST, _LAGGING = 8, 3.5  # pulses, and the standard deviations by which their mean may be off the curve
_BOUND = 2.0  # of a pulse's error, in standard deviations: most of it is rounding
_LAG_PULSES = 3  # either side of one that is further off the curve, over which the curve is doubted
_UNDITHERED = 0.6  # of the variance that independent errors would show
_LEAST_OF_SAWTOOTH = 0.25  # of its variance


def bounded_error(setup: Setup, use_bias: bool) -> float:
    """The rms of a start edge's error that may be the same from pulse to pulse, in ns."""
    exact = setup == Setup.RECEIVER or (setup == Setup.GNSS and use_bias)
    return ROUNDING_NS if exact else math.hypot(ROUNDING_NS, SAWTOOTH_SIGMA)


def _unaveraged(residuals: Floats, bounded_ns: float) -> float:
    """The variance of a rounding or a sawtooth that stands still. It shows as too little scatter."""
    seen, full = float(residuals @ residuals) / (len(residuals) - 2), bounded_ns**2
    if bounded_ns > ROUNDING_NS:  # a clock that turns can also hide in a sawtooth, and pass for scatter
        return max(full - seen, _LEAST_OF_SAWTOOTH * full)
    return full - seen if seen < _UNDITHERED * full else 0.0


def _lags(residuals: Floats, scatter: float) -> Floats:
    """A quiet past holds the curve back when the clock turns. Pulses beyond their bound show by how much."""
    beyond = np.maximum(np.abs(residuals) - _BOUND * scatter, 0)
    if not beyond.any():
        return beyond
    return np.asarray(sliding_window_view(np.pad(beyond, _LAG_PULSES), 2 * _LAG_PULSES + 1).max(1))


def _lag_at_end(backwards: Floats, scatter: float) -> float:
    """At the curve's very end, so do several pulses that are off to one side."""
    counts = np.arange(1, len(backwards[:_LATEST]) + 1)
    means = np.abs(np.cumsum(backwards[:_LATEST])) / counts
    return float(np.max(means * (means > _LAGGING * scatter / np.sqrt(counts))))


class Chain:
    """`wander` is the stated Allan deviation in ns a second."""

    def __init__(self, first: Mark, use_bias: bool, wander: float) -> None:
        self.first_tick, self.setup, self.scale = first.tick, first.setup, first.scale
        self.period, self.wander = first.period, wander
        self.bounded_ns = bounded_error(first.setup, use_bias)
        self.mismatch_ns = 0.0  # with the chain before, if they disagree and their labels do not
        self.not_after = 0  # the highest Coarse Time that earlier chains may have used
        self.trial_ends = first.tick + UTC_TRIAL * COARSE_TICKS * (first.scale == Scale.UTC)
        self.retracted = False  # its labels stepped before that tick
        self._columns = array("q"), array("q"), array("q")

    def add(self, mark: Mark) -> None:
        mark.chain, mark.suspect = self, False
        for column, value in zip(self._columns, (mark.coarse, mark.tick, mark.bias_ps), strict=True):
            column.append(value)

    def forget_before(self, coarse: int) -> None:
        count = bisect_left(self._columns[0], coarse - PAST) - _LEAST_PULSES
        if count > len(self._columns[0]) // 2:
            for column in self._columns:
                del column[:count]

    def curve(self, low: int, high: int, future: int) -> "Curve":
        """For the Coarse Times from `low` to `high`, from the pulses up to `future` beyond them."""
        labels = self._columns[0]
        stop = max(bisect_right(labels, high + future), _LEAST_PULSES)
        start = min(bisect_left(labels, low - PAST), stop - _LEAST_PULSES)
        coarse, ticks, bias_ps = (np.array(column[start:stop]) for column in self._columns)
        return Curve(self, coarse, ticks, bias_ps, low, high)


class Curve:
    """The time at a tick is the label `coarse`, plus 2 ns for each tick after `tick`, plus an offset."""

    def __init__(
        self,
        chain: Chain,
        coarse: NDArray[np.int64],
        ticks: NDArray[np.int64],
        bias_ps: NDArray[np.int64],
        low: int,
        high: int,
    ) -> None:
        self.chain, self.coarse, self.tick = chain, int(coarse[-1]), int(ticks[-1])
        time = (ticks - self.tick) / SECOND
        offset = (coarse - self.coarse) * COARSE_NS - (ticks - self.tick) * SAMPLE_NS - bias_ps / 1000
        self._start, self._slope = offset[-1], (offset[-1] - offset[0]) / -time[0]
        offset -= self._start + self._slope * time

        # Pulses are averaged by the second within the stretch, and ever more coarsely away from it.
        within = np.clip(coarse, low, high)
        away = np.log2(1 + np.abs(coarse - within) / (_BINS_PER_OCTAVE * chain.period)) * _BINS_PER_OCTAVE
        bins = within // COARSE_HZ + np.sign(coarse - within) * np.ceil(away)
        starts = np.flatnonzero(np.diff(bins, prepend=-np.inf))
        if len(starts) < _LEAST_PULSES or len(time) <= _NEAREST:
            starts = np.arange(len(time))
        count = np.diff(starts, append=len(time)).astype(float)
        means = (np.add.reduceat(values, starts) / count for values in (time, offset))
        scatter = math.hypot(chain.bounded_ns, JITTER_NS)
        self._fit = PhaseFit(next(means), next(means), count, scatter, chain.wander)
        self.scatter, self.wander = self._fit.scatter, self._fit.wander

        distance = np.abs(coarse - within)
        nearest = np.argsort(distance, kind="stable")[:_NEAREST]
        near = np.union1d(nearest, np.flatnonzero(distance <= _LAG_PULSES * chain.period))
        residuals = offset[near] - self._fit.at(time[near])[0]
        by_distance = residuals[np.searchsorted(near, nearest)]
        self._common = _unaveraged(by_distance, chain.bounded_ns)
        if low == high == self.coarse:
            self._common += _lag_at_end(by_distance, scatter) ** 2
        self._lags = time[near], _lags(residuals, self.scatter)

    def at(self, ticks: NDArray[np.int64]) -> tuple[Floats, Floats]:
        """The offset and its rms error, in ns."""
        time = (ticks - self.tick) / SECOND
        offset, sigma = self._fit.at(time)
        lag = np.interp(time, *self._lags)
        return offset + self._start + self._slope * time, np.sqrt(sigma**2 + self._common + lag**2)

    @property
    def restless(self) -> bool:
        """The clock is noisier than it is said to be."""
        return self.wander > self.chain.wander

    def departure_at(self, mark: Mark) -> float:
        """The most by which the clock can be off the curve at this mark, in ns."""
        (offset,), _ = self.at(np.array([mark.tick]))
        return abs(self.offset_of(mark) - float(offset)) + 3**0.5 * self.chain.bounded_ns + JITTER_NS

    def offset_of(self, mark: Mark) -> float:
        """The offset that would put the curve through this mark."""
        whole = (mark.coarse - self.coarse) * COARSE_NS - (mark.tick - self.tick) * SAMPLE_NS
        return whole - mark.bias_ps / 1000
