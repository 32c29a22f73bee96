"""The offset between two clocks, by a Kalman smoother whose noise levels come from the data."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..stats.arrays import Floats
from ..stats.kalman import State
from .follow import resolution_ns
from .search import Times, spacing

_BLOCKS = 4  # of consecutive pairs, from which the noise levels are found
_BLOCK = 300  # pairs
_QUERIES = 1 << 18
_COMMON = 0.25  # the share of the sync events' variance that is taken not to average out


def _filter(
    steps: Floats, offsets: Floats, known: Floats, noise: tuple[Any, Any, Any], vague: float
) -> Iterator[tuple[Any, ...]]:
    """The state after each pair, the pair's miss of the prediction, and the variance of that miss.

    Offsets are in ns, and `steps` in spacings of the sync pulses.
    """
    reading, white, walk = noise
    ahead = min(len(steps), 4)
    rate = float((offsets[ahead] - offsets[0]) / steps[:ahead].sum())
    state = State(x=float(offsets[0]), y=rate, xx=float(known[0]) + reading, xy=0.0, yy=vague)
    yield (*state, 0.0, 1.0)
    for step, offset, variance in zip(steps.tolist(), offsets[1:].tolist(), known[1:].tolist(), strict=True):
        predicted = state.after(step, white, walk)
        uncertainty = variance + reading
        state = predicted.given(offset, uncertainty)
        yield (*state, offset - predicted.x, predicted.xx + uncertainty)


class Clock:
    """GPS time as a function of one stretch's `daq_ns`, from at least three pairs.

    `reading_ns` is the scatter of one DAQ reading, and `rate_ppm` how much the DAQ clock runs fast.
    """

    def __init__(self, daq: Times, gps_ns: Times, ps: Floats, sigma_ns: Floats, tick_ns: float = 1) -> None:
        self.daq = daq
        self._gps_zero = int(gps_ns[0])
        self._unit = spacing(daq)
        offsets = ((gps_ns - gps_ns[0]) - (daq - daq[0])) + ps / 1000
        self.rate_ppm = float(-(offsets[-1] - offsets[0]) / (gps_ns[-1] - gps_ns[0]) * 1e6)
        steps = np.diff(daq) / self._unit
        known = sigma_ns**2
        slopes = np.diff(offsets) / steps
        bends = np.diff(slopes) * steps[1:] * steps[:-1] / (steps[1:] + steps[:-1])
        self.tick_ns = resolution_ns(daq, tick_ns)
        least = self.tick_ns**2 / 12
        scatter = float(np.mean(bends**2)) / 1.5
        scale = max(scatter, least, 0.1 * float(np.median(known)))
        vague = 1e7 * scale

        reading, white, walk, most = self._levels(offsets, known, scale, least)
        self._noise = (reading, white, walk)
        self.reading_ns = most**0.5
        self._floor = most + _COMMON * float(np.median(known))
        if scatter - float(np.median(known)) < 0.7 * least:
            self._floor += least  # the pulses keep their place within a tick, so their rounding is shared
        self._forward, self._backward = (
            np.fromiter(_filter(steps[::way], offsets[::way], known[::way], self._noise, vague), "7f8").T
            for way in (1, -1)
        )
        self._backward = self._backward[:, ::-1]
        # Where the clock is less steady than elsewhere, the uncertainty grows with the misses.
        misses = np.pad(self._forward[5] ** 2 / self._forward[6], 5, "edge")
        local = np.convolve(misses, np.ones(11) / 11, "valid")
        self._excess = np.where(local > 2.5, local, 1.0)

    def _levels(self, offsets: Floats, known: Floats, scale: float, least: float) -> tuple[float, ...]:
        """The noise levels of a reading, of white frequency and of random walk, and a reading's largest.

        Of the levels that fit about as well as the likeliest, it takes those with the most wander.
        """
        starts = np.linspace(0, max(len(offsets) - _BLOCK, 0), _BLOCKS).astype(int)
        used = np.unique((starts[:, None] + np.arange(_BLOCK)).clip(0, len(offsets) - 1))
        grid = np.meshgrid(
            least + scale * np.array([0, *np.geomspace(1e-3, 0.1, 4), *np.geomspace(0.15, 3, 16)]),
            scale * np.array([0, *np.geomspace(1e-4, 4, 9)]),
            scale * np.geomspace(1e-12, 30, 24),
        )
        reading, white, walk = (each.ravel() for each in grid)
        steps = np.diff(self.daq[used]) / self._unit
        cost = np.zeros(len(reading))
        for *_, miss, total in _filter(
            steps, offsets[used], known[used], (reading, white, walk), 1e7 * scale
        ):
            with np.errstate(invalid="ignore", divide="ignore"):  # extreme levels can round `total` to 0
                cost += miss * miss / total + np.log(total)
        plausible = np.flatnonzero(cost <= np.nanmin(cost) + 1)
        best = plausible[np.lexsort((cost[plausible], -walk[plausible]))[0]]
        # A few pairs can happen to agree well: widen as Student's distribution does.
        few = 1 + 8 / (len(used) - 2) ** 1.5
        levels = (reading[best], white[best], walk[best], reading[plausible].max())
        return tuple(float(level * few) for level in levels)

    def _smooth(self, daq: Times) -> tuple[Floats, Floats]:
        """The offset and its variance: the filter from before, combined with the filter from after."""
        after = np.searchsorted(self.daq, daq, "right")
        left = np.maximum(after - 1, 0)
        right = np.minimum(after, len(self.daq) - 1)
        (x, v, a, b, c), (y, w, d, e, f) = (
            State(*states[:5, knot]).after(np.abs(daq - self.daq[knot]) / self._unit, *self._noise[1:])
            for states, knot in ((self._forward, left), (self._backward, right))
        )
        w, e = -w, -e  # the second filter's time runs backwards
        determinant = (a + d) * (c + f) - (b + e) ** 2
        with np.errstate(all="ignore"):  # far outside, where only one filter is used
            on_offset = (a * (c + f) - b * (b + e)) / determinant
            on_rate = (b * d - a * e) / determinant
            both = (x + on_offset * (y - x) + on_rate * (w - v), on_offset * d + on_rate * e)
        outside = [after == 0, after == len(self.daq)]
        excess = np.maximum(self._excess[left], self._excess[right])
        return np.select(outside, [y, x], both[0]), (
            np.select(outside, [d, a], both[1]) + self._floor
        ) * excess

    def at(self, daq: Times) -> tuple[Times, Floats, Floats]:
        """`gps_ns` to the nearest ns, the rest, and the uncertainty of one reading's time."""
        pieces = [self._smooth(daq[start : start + _QUERIES]) for start in range(0, len(daq) or 1, _QUERIES)]
        offset, variance = (np.concatenate(each) for each in zip(*pieces, strict=True))
        whole = np.rint(offset)
        gps_ns = daq - self.daq[0] + self._gps_zero + whole.astype(np.int64)
        return gps_ns, offset - whole, np.sqrt(variance + 1 / 12)
