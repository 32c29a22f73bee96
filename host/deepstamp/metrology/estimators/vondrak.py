"""Vondrak's smoothing, and the filter that rejects epochs far from it."""

import math
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ...stats.arrays import Floats, Mask
from ...stats.robust import RESOLUTION_NS, mad_sigma

_MIN_POINTS = 8  # fewer cannot outvote one of their number
_STEP_SIGMAS = 10


def vondrak(t: Floats, y: Floats, period: float, weights: Floats | None = None) -> Floats:
    """Smooths `y`, halving a sine of `period`. `t` rises strictly, has four values or more, and any unit."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    count = len(t)
    step = float(np.median(np.diff(t)))
    t = (t - t[0]) / step
    weights = np.ones(count) if weights is None else weights
    nodes = [t[i : count - 3 + i] for i in range(4)]
    third = [6 / np.prod([nodes[i] - nodes[j] for j in range(4) if j != i], axis=0) for i in range(4)]
    differences = sparse.diags(third, range(4), shape=(count - 3, count))
    softness = (2 * math.pi * step / period) ** 6 / count * (t[-2] - t[1]) / (nodes[2] - nodes[1])
    # The normal equations would square the condition number, and fail on epochs 30 s apart.
    system = sparse.bmat([[sparse.diags(weights), differences.T], [differences, sparse.diags(-softness)]])
    trend = np.polynomial.Polynomial.fit(t, y, 2, w=np.sqrt(weights))(t)
    solution = spsolve(system.tocsc(), np.concatenate([weights * (y - trend), np.zeros(count - 3)]))
    return np.asarray(solution[:count] + trend)


def lasting_steps(t: Floats, y: Floats) -> NDArray[np.intp]:
    """The indices of the first point after each jump that the next points confirm."""
    if len(t) < _MIN_POINTS:
        return np.empty(0, np.intp)
    spans = np.diff(t)
    level = y - np.median(np.diff(y) / spans) * (t - t[0])
    jumps = np.diff(level)
    limits = _STEP_SIGMAS * max(mad_sigma(jumps), RESOLUTION_NS) * np.maximum(spans / np.median(spans), 1)
    steps = [
        n + 1
        for n in np.flatnonzero(np.abs(jumps) > limits)
        if 2 <= n < len(t) - 3
        and (np.abs(level[n + 1 : n + 4, None] - level[n - 2 : n + 1]) > limits[n] / 2).all()
    ]
    return np.array(steps, np.intp)


def reject_outliers(t: Floats, y: Floats, period: float) -> tuple[Mask, Floats]:
    """Which points lie within 3 sigma of the smooth curve, and that curve.

    The curve starts afresh after a step or a gap of half a period. It is NaN where too few points remain.
    """
    keep = np.ones(len(t), bool)
    smooth = np.full(len(t), np.nan)
    cuts = np.union1d(lasting_steps(t, y), np.flatnonzero(np.diff(t) > period / 2) + 1)
    for start, stop in pairwise([0, *cuts, len(t)]):
        run = slice(start, stop)
        while keep[run].sum() >= _MIN_POINTS:
            smooth[run] = vondrak(t[run], y[run], period, keep[run].astype(float))
            residuals = np.where(keep[run], y[run] - smooth[run], 0)
            kept = residuals[keep[run]]
            sigma = min(float(kept.std(ddof=1)), 2 * mad_sigma(kept))  # many outliers would hide each other
            # The worst go first, since they drag the curve away from their good neighbours.
            far = np.abs(residuals) > max(3 * sigma, RESOLUTION_NS, np.abs(kept).max() / 2)
            if not far.any():
                break
            keep[run] &= ~far
    return keep, smooth
