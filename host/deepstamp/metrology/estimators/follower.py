"""Follows a clock point by point: learns its noise, and finds outliers and steps. It never looks ahead."""

import math
from dataclasses import dataclass

import numpy as np

from ...stats.arrays import Floats, Integers, Mask
from ...stats.kalman import State
from ...stats.robust import mad_sigma
from .curve import ClockNoise

WARM_UP = 12  # points, from which the noise can be learnt
LIMIT_SIGMAS = 5.0
_LEAST_NS = 0.5  # no smaller surprise is an outlier, however quiet the clock has been
_LEAST_VARIANCE = 1e-6  # ns²
_CONFIRMING = 3  # rejected points in a row that make a step


@dataclass(frozen=True)
class Followed:
    """What `follow` found. `segment` counts the steps before each point, and is -1 for an outlier.

    `ready` marks the points at which there is a new estimate; `states` and `variances` (as in
    `ClockNoise.variances`) have a row for each point, which is valid there.
    """

    segment: Integers
    ready: Mask
    states: Floats
    variances: Floats
    noise: ClockNoise


class _Bank:
    """Kalman filters for a grid of noise levels, each weighted by how well it has predicted so far.

    Only the ratios between levels need a grid: their common scale follows from the surprises.
    """

    def __init__(self, step: float, noise: ClockNoise | None) -> None:
        self._learns = noise is None
        if noise:
            self.r, self.q1, self.q2 = (np.array([value]) for value in noise.variances)
        else:
            white, walk = np.meshgrid(10 ** np.arange(-6, 3.1, 0.5), 10 ** np.arange(-14, 3.1, 0.5))
            self.r = np.ones(white.size)
            self.q1 = white.ravel() / step
            self.q2 = walk.ravel() / step**3
        self._squares = np.zeros(len(self.r))
        self._logs = np.zeros(len(self.r))
        self.count = 0
        self.weights = np.full(len(self.r), 1 / len(self.r))
        self.scale = np.ones(len(self.r))

    def start(self, t: Floats, z: Floats) -> None:
        x, y, *covariance = State.through(z[0], z[1], t[1] - t[0], self.r, self.q1, self.q2)
        self.state = State(np.full(len(self.r), x), np.full(len(self.r), y), *covariance)
        self.time = t[1]

    def offer(self, t: float, z: float, trusted: bool) -> bool:
        """Takes the point in, unless it is too surprising."""
        ahead = self.state.after(t - self.time, self.q1, self.q2)
        surprise = z - ahead.x
        spread = ahead.xx + self.r
        if not trusted:
            mean = self.weights @ surprise
            sigma = math.sqrt(self.weights @ (spread * self.scale + (surprise - mean) ** 2))
            widening = 1 + 8 / self.count if self._learns else 1  # Student's tails, of a scale just learnt
            if abs(mean) > max(LIMIT_SIGMAS * widening * sigma, _LEAST_NS):
                return False
        self.state = ahead.given(z, self.r)
        self.time = t
        if self._learns:
            self.count += 1
            self._squares += surprise**2 / spread
            self._logs += np.log(spread)
            self.scale = np.maximum(self._squares / max(self.count - 2, 1), _LEAST_VARIANCE)
            misfit = self._logs + self.count * np.log(self.scale)
            self.weights = np.exp(np.maximum(misfit.min() - misfit, -200) / 2)
            self.weights /= self.weights.sum()
        return True

    def estimate(self) -> list[float]:
        """The weighted state, whose covariance includes the filters' disagreement, and the noise."""
        x, y, xx, xy, yy = self.state
        mean_x = self.weights @ x
        mean_y = self.weights @ y
        scaled = self.weights * self.scale
        dx = x - mean_x
        dy = y - mean_y
        pairs = ((xx, dx * dx), (xy, dx * dy), (yy, dy * dy))
        covariance = [scaled @ own + self.weights @ between for own, between in pairs]
        return [mean_x, mean_y, *covariance, scaled @ self.r, scaled @ self.q1, scaled @ self.q2]


def _strays(t: Floats, z: Floats) -> Mask:
    """Points far from the line that most agree on, by Siegel's repeated medians."""
    others = ~np.eye(len(t), dtype=bool)
    slopes = ((z[:, None] - z)[others] / (t[:, None] - t)[others]).reshape(len(t), -1)
    level = z - np.median(np.median(slopes, axis=1)) * t
    return np.asarray(np.abs(level - np.median(level)) > max(15 * mad_sigma(level), _LEAST_NS))


def follow(t: Floats, z: Floats, noise: ClockNoise | None) -> Followed:
    """Follows the offsets `z` (ns) at the times `t` (s), of which there must be two or more.

    Without `noise` it learns the noise, and needs at least `WARM_UP` points.

    The first `WARM_UP` points are judged together, so estimates among them do look ahead. Fewer than that
    are all trusted.
    """
    count = len(t)
    doubted = _strays(t[:WARM_UP], z[:WARM_UP]) if count >= WARM_UP else np.zeros(count, bool)
    order = [*np.flatnonzero(~doubted).tolist(), *range(len(doubted), count)]
    segment = np.full(count, -1)
    ready = np.zeros(count, bool)
    rows = np.zeros((count, 8))
    bank = _Bank(float(np.median(np.diff(t[:WARM_UP]))), noise)
    bank.start(t[order[:2]], z[order[:2]])
    segment[order[:2]] = 0
    ready[order[1]] = True
    rows[order[1]] = bank.estimate()
    steps = 0
    suspects: list[int] = []
    for n in order[2:]:
        if not bank.offer(t[n], z[n], trusted=n < WARM_UP):
            suspects = [*suspects, n][-_CONFIRMING:]
            if len(suspects) < _CONFIRMING:
                continue
            old = bank.state, bank.time
            bank.start(t[suspects], z[suspects])
            if not bank.offer(t[n], z[n], trusted=False):  # they do not agree among themselves either
                bank.state, bank.time = old
                continue
            steps += 1
            segment[suspects] = steps
        suspects = []
        segment[n] = steps
        ready[n] = True
        rows[n] = bank.estimate()
    learnt = noise or ClockNoise.of_variances(*rows[ready][-1, 5:])
    return Followed(segment, ready, rows[:, :5], rows[:, 5:], learnt)
