"""An oscillator's ageing, from its drift over time."""

from typing import NamedTuple

import numpy as np

from ...stats.arrays import Floats
from .series import Bins

DAY_S = 86_400
MONTH_S = 30 * DAY_S
_PARTS = 8


class Ageing(NamedTuple):
    """The straight line through the drift: it is `ppm` at `second`. A month is 30 days."""

    ppm_per_month: float
    sigma: float
    ppm: float
    second: float

    def at(self, seconds: Floats) -> Floats:
        return self.ppm + self.ppm_per_month * (seconds - self.second) / MONTH_S


def fit_ageing(drift_ppm: Bins) -> Ageing | None:
    """None unless the bins span a day, and fall in at least four eighths of their span.

    Neighbouring bins are not independent, since a frequency wanders, so the error of least squares would
    be far too small. `sigma` takes what the line leaves, averaged over each eighth, as a random walk.
    """
    seconds, weight = drift_ppm.seconds, drift_ppm.weight
    if len(seconds) < _PARTS or (span := seconds[-1] - seconds[0]) < DAY_S:
        return None
    part = np.minimum((seconds - seconds[0]) * _PARTS // span, _PARTS - 1).astype(int)
    weights = np.bincount(part, weight)
    if np.count_nonzero(weights) < _PARTS // 2:
        return None
    centre, mean = np.average(seconds, weights=weight), np.average(drift_ppm.mean, weights=weight)
    months = (seconds - centre) / MONTH_S
    spread = np.sum(weight * months**2)
    slope = np.sum(weight * months * (drift_ppm.mean - mean)) / spread
    left = drift_ppm.mean - mean - slope * months
    when, wander = (np.bincount(part, weight * v)[weights > 0] / weights[weights > 0] for v in (months, left))
    # Averaging over a part keeps two thirds of a walk's steps, and the line has taken one of them.
    diffusion = 1.5 * np.sum(np.diff(wander) ** 2 / np.diff(when)) / (len(when) - 2)
    # A step of the walk moves the slope by the share of the fit's leverage that comes after it.
    after = np.cumsum((weight * months / spread)[::-1])[::-1][1:]
    walk = diffusion * np.sum(after**2 * np.diff(months))
    white = np.sum(weight * left**2) / (len(left) - 2) / spread
    return Ageing(float(slope), float(np.sqrt(max(walk, white))), float(mean), float(centre))
