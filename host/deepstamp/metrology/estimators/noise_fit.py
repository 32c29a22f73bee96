"""The levels of white phase, white frequency and random-walk frequency noise in a clock."""

from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...stats.arrays import Floats

TERMS = {"white_phase": -1.0, "white_frequency": -0.5, "random_walk": 0.5}  # each one's power of tau
_ROUNDS = 8


@dataclass(frozen=True)
class NoiseFit:
    """The levels of noise that fit a clock's overlapping Allan deviation (OADEV).

    OADEV² is the sum of `(level * tau**power)²` over `TERMS`. `misfit` is chi² per degree of freedom.
    """

    levels: dict[str, float]
    sigmas: dict[str, float]
    misfit: float

    def oadev(self, tau_s: Floats) -> Floats:
        return np.asarray(np.sqrt(sum((self.levels[name] * tau_s**p) ** 2 for name, p in TERMS.items())))


def fit_noise(tau_s: Floats, oadev: Floats, freedom: Floats) -> NoiseFit:
    """Fits the levels of `TERMS` to the overlapping Allan deviations at `tau_s`.

    Independent noises add as variances. Each tau is weighted by its degrees of freedom.
    """
    from scipy.optimize import nnls

    if len(tau_s) <= len(TERMS) or not (oadev > 0).all():
        raise InputError(
            f"--fit needs noise at {len(TERMS) + 1} octaves of tau or more; give a longer record"
        )
    shapes = tau_s[:, None] ** (2 * np.array(list(TERMS.values())))
    model = oadev**2
    for _ in range(_ROUNDS):  # weights from the data itself would favour the values that fell low
        errors = model * np.sqrt(2 / freedom)
        norms = np.linalg.norm(shapes / errors[:, None], axis=0)
        design = shapes / errors[:, None] / norms
        solution, residual = nnls(design, oadev**2 / errors)
        variances = solution / norms
        model = shapes @ variances
    misfit = residual**2 / (len(tau_s) - len(TERMS))
    # Neighbouring octaves share their data, and count as about half as many.
    spread = np.sqrt(2 * max(misfit, 1) * np.diag(np.linalg.inv(design.T @ design))) / norms
    levels = np.sqrt(variances)
    sigmas = np.sqrt(variances + spread) - np.sqrt(variances)
    return NoiseFit(
        levels=dict(zip(TERMS, levels.tolist(), strict=True)),
        sigmas=dict(zip(TERMS, sigmas.tolist(), strict=True)),
        misfit=float(misfit),
    )
