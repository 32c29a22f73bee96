"""Fits the Gaussian of prompt light, without being pulled by the reflected light that follows it."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtr, xlogy

from ...stats.arrays import Floats

# The fit works in units of a rough width.
_EDGES = np.linspace(-6, 6, 61)
_MIDDLES = (_EDGES[1:] + _EDGES[:-1]) / 2
_BIN = float(_EDGES[1] - _EDGES[0])
_FASTEST_DECAY = 0.5  # a tail that fades within two widths cannot be told from the peak
_TAIL_EVIDENCE = 9.0  # the fall in deviance that shows a tail


@dataclass(frozen=True, kw_only=True)
class Prompt:
    """The fitted Gaussian. `hits` is its area."""

    centre_ns: float
    centre_error_ns: float
    width_ns: float
    width_error_ns: float
    hits: float


def _expected(parameters: Floats) -> Floats:
    """Each bin's share of the hits: a Gaussian, flat dark counts and, with seven parameters, a tail.

    The tail is light that sets in after the peak and fades exponentially, blurred as the peak is.
    """
    centre, width, prompt, dark = parameters[:4]
    shares = prompt * np.diff(ndtr((_EDGES - centre) / width)) + dark * _BIN
    if len(parameters) > 4:
        height, onset, decay = parameters[4:]
        since = _MIDDLES - centre - onset
        shares += height * _BIN * np.exp(-decay * since) * ndtr(since / width - decay * width)
    return np.asarray(np.maximum(shares, 1e-12))


def fit_prompt(residual_ns: Floats, rough_width_ns: float) -> Prompt:
    """A Poisson likelihood fit of the hits within six widths of zero."""
    counts = np.histogram(residual_ns / rough_width_ns, _EDGES)[0]
    total = counts.sum()

    def deviations(parameters: Floats) -> Floats:
        expected = total * _expected(parameters)
        deviance = 2 * (expected - counts + xlogy(counts, counts / expected))
        return np.asarray(np.sign(counts - expected) * np.sqrt(np.maximum(deviance, 0)))

    lowest = [-2, 0.05, 0, 0, 0, 0, -_FASTEST_DECAY]
    highest = [2, 4, 2, 1, 10, 6, _FASTEST_DECAY]
    start = [0, 1, 0.9, 1e-3]
    best = least_squares(deviations, start, bounds=(lowest[:4], highest[:4]), x_scale="jac")
    with_tails = (
        least_squares(deviations, [*start, 0.01, onset, 0.1], bounds=(lowest, highest), x_scale="jac")
        for onset in (0.5, 3.0)
    )
    with_tail = min(with_tails, key=lambda fit: float(fit.cost))
    if 2 * (best.cost - with_tail.cost) > _TAIL_EVIDENCE:
        best = with_tail

    slopes = best.jac[:, (best.active_mask == 0) | (np.arange(len(best.x)) < 3)]
    errors = np.sqrt(np.diag(np.linalg.pinv(slopes.T @ slopes)))
    return Prompt(
        centre_ns=float(best.x[0] * rough_width_ns),
        centre_error_ns=float(errors[0] * rough_width_ns),
        width_ns=float(best.x[1] * rough_width_ns),
        width_error_ns=float(errors[1] * rough_width_ns),
        hits=float(best.x[2] * total),
    )
