"""The kind of noise at an averaging time, and the confidence interval that it gives a deviation."""

import numpy as np

from ...stats.arrays import Floats
from ..allan import Samples, second_differences

ONE_SIGMA = 0.6827
_LEAST_POINTS = 30
_FINE = 256  # steps in a tau, beyond which only phase noise in an unmodified deviation depends on them


def _lag_one(values: Floats) -> float:
    """Riley and Greenhall's delta: minus half the spectrum's exponent, if that is above -1."""
    known = ~np.isnan(values)
    centred = np.where(known, values - values[known].mean(), 0)
    pairs = np.count_nonzero(known[1:] & known[:-1])
    if not (pairs and (power := centred @ centred)):
        return 0.0
    correlation = max(float(centred[1:] @ centred[:-1] / power * (known.sum() - 1) / pairs), -0.9)
    return correlation / (1 + correlation)


def noise_type(samples: Samples, m: int) -> int:
    """The kind of noise at a tau of `m` steps, as alpha: 2 is white phase, -2 is random-walk frequency.

    It comes from the lag-1 autocorrelation.

    Where too few points remain it is that of a shorter tau, or else -2, whose interval is the widest.
    """
    m = max(min(m, len(samples.phase_s) // _LEAST_POINTS), 1)
    while np.isfinite(second := second_differences(samples, m, m)).sum() < _LEAST_POINTS - 2:
        if not (m := m // 2):
            return -2
    phase = samples.phase_s[::m]
    if samples.run is None:
        known = np.flatnonzero(~np.isnan(phase))
        powers = np.vander(np.linspace(-1, 1, len(phase)), 3)
        design = powers[known]
        phase = phase - phase[known[0]]
        phase = phase - powers @ np.linalg.solve(design.T @ design, design.T @ phase[known])
    first = np.diff(phase)
    if samples.run is not None:
        first[np.diff(samples.run[::m]) != 0] = np.nan
    differences = list(enumerate((phase, first, second)))
    if samples.run is not None:
        del differences[0]  # the phase itself means nothing across a break
    for order, values in differences:
        if (delta := _lag_one(values)) < 0.25 or order == 2:
            break
    return int(np.clip(2 - 2 * order - round(2 * delta), -2, 2))


def degrees_of_freedom(alpha: int, m: int, terms: int, kind: str) -> float:
    """The degrees of freedom of a variance that averages `terms` terms, at a tau of `m` steps.

    They follow from the correlation between the terms, by the method of Greenhall and Riley.
    """
    modified = kind in ("mdev", "tdev")
    if m > _FINE and kind != "adev" and (modified or alpha <= 0):
        terms = max(round(terms * _FINE / m), 1)
        m = _FINE
    stride = 1 if kind == "adev" else m
    width = 1.0 if modified else 1 / (m if alpha > 0 else min(m, _FINE))  # of a sample's average, in taus

    def integral(t: Floats) -> Floats:  # the generalised autocovariance of the phase's integral
        size = np.abs(t)
        power = size ** (3 - alpha)
        return np.asarray(power * np.log(np.where(size > 0, size, 1)) if alpha % 2 else power)

    t = np.arange(-2 * stride, 5 * stride + 1) / stride
    phase = 2 * integral(t) - integral(t - width) - integral(t + width)
    lags = np.arange(min(terms, 3 * stride + 1))
    covariance = sum(weight * phase[lags + n * stride] for n, weight in enumerate((1, -4, 6, -4, 1)))
    shares = (1 - lags / terms) * (covariance / np.asarray(covariance)[0]) ** 2
    return float(terms / (2 * shares.sum() - 1))


def interval(deviations: Floats, freedom: Floats, level: float = ONE_SIGMA) -> tuple[Floats, Floats]:
    """The lower and upper ends of the chi-squared confidence interval of each deviation."""
    from scipy.special import chdtri

    low, high = (deviations * np.sqrt(freedom / chdtri(freedom, (1 + side * level) / 2)) for side in (-1, 1))
    return low, high
