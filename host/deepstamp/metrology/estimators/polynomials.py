"""Interpolation and least-squares polynomials, with the error that the clock's noise gives them."""

import numpy as np

from ...stats.arrays import Floats
from .curve import VALUE_TERMS, VARIANCE_TERMS, ClockNoise, Pieces, terms

_SLACK_S = 1e-3  # so that a window of whole steps always holds the same number of points


def fit(t: Floats, z: Floats, degree: int, variances: Floats | tuple[float, ...]) -> Pieces:
    """The least-squares polynomial through the points `z` at the times `t`.

    It is given as one piece before the first point and one after each, since its variance has kinks there.

    An estimate is a weighted sum of the points. Its error follows from the generalised covariance of the
    clock's phase, `-q1 |tau| / 2 + q2 |tau|³ / 12`, which running sums apply in linear time.
    """
    r, q1, q2 = variances
    origin = (t[0] + t[-1]) / 2
    scale = (t[-1] - t[0]) / 2
    u = (t - origin) / scale
    powers = np.vander(u, VALUE_TERMS, increasing=True)
    design = powers[:, : degree + 1]
    weights = np.linalg.solve(design.T @ design, design.T)
    white = q1 * scale / 2
    walk = q2 * scale**3 / 12
    kernel = terms(VALUE_TERMS, white * u - walk * u**3, 3 * walk * u**2 - white, -3 * walk * u, walk)
    running = np.cumsum(weights.T[:, :, None] * kernel[:, None, :], axis=0)
    signed = np.concatenate([-running[-1:], 2 * running - running[-1]])
    among = r * weights @ weights.T + weights @ np.einsum("ikp,ip->ik", signed[1:], powers)
    variance = np.zeros((len(t) + 1, VARIANCE_TERMS))
    for power in range(degree + 1):
        variance[:, power : power + degree + 1] += among[power]
        variance[:, power : power + VALUE_TERMS] -= 2 * signed[:, power]
    value = np.zeros((len(t) + 1, VALUE_TERMS))
    value[:, : degree + 1] = weights @ (z - z[0])
    value[:, 0] += z[0]
    units = scale ** np.arange(VARIANCE_TERMS)
    starts = np.concatenate([[-np.inf], t])
    return Pieces(starts, np.full(len(starts), origin), value / units[:VALUE_TERMS], variance / units)


def interpolate(t: Floats, z: Floats, noise: ClockNoise) -> Pieces:
    """Straight lines between neighbours; the first and the last run on beyond the ends."""
    r, q1, q2 = noise.variances
    steps = np.diff(t)
    second = 2 * r / steps**2 - q1 / steps + q2 * steps / 3
    variance = terms(VARIANCE_TERMS, r, q1 - 2 * r / steps, second, -2 * q2 / 3, q2 / (3 * steps))
    between = Pieces(t[:-1], t[:-1], terms(VALUE_TERMS, z[:-1], np.diff(z) / steps), variance)
    first, last = (fit(t[ends], z[ends], 1, noise.variances) for ends in (slice(2), slice(-2, None)))
    return Pieces.join([first.take([0]), between, last.take([-1])])


def blockwise(t: Floats, z: Floats, noise: ClockNoise, window_s: float, degree: int) -> Pieces:
    """A polynomial for each window from the first point on. One with too few points borrows neighbours."""
    degree = min(degree, len(t) - 1)
    blocks, firsts, counts = np.unique(
        (t - t[0] + _SLACK_S) // window_s, return_index=True, return_counts=True
    )
    least = max(degree + 1, int(np.median(counts)) // 2)
    starts = np.concatenate([[-np.inf], t[0] + blocks[1:] * window_s - _SLACK_S, [np.inf]])
    parts = []
    for n, (first, count) in enumerate(zip(firsts, counts, strict=True)):
        size = max(count, least)
        first = np.clip(first - (size - count) // 2, 0, len(t) - size)
        pieces = fit(t[first : first + size], z[first : first + size], degree, noise.variances)
        low = np.searchsorted(pieces.start, starts[n], "right") - 1
        high = np.searchsorted(pieces.start, starts[n + 1])
        parts.append(pieces.take(np.arange(low, high)))
        parts[-1].start[0] = starts[n]
    return Pieces.join(parts)


def trailing(t: Floats, z: Floats, variances: Floats, window_s: float, degree: int) -> Pieces:
    """The polynomial through the window that ends at the last point, for the time after it."""
    degree = min(degree, len(t) - 1)
    first = min(int(np.searchsorted(t, t[-1] - window_s + _SLACK_S)), len(t) - degree - 1)
    return fit(t[first:], z[first:], degree, variances).take([-1])
