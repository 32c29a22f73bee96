"""A clock's stability over averaging time, with confidence intervals. See docs/tasks/stability.md."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..stats.arrays import Floats, Integers
from ..stats.robust import mad_sigma
from .allan import KINDS, Samples, deviation
from .estimators.confidence import ONE_SIGMA, degrees_of_freedom, interval, noise_type
from .estimators.noise_fit import NoiseFit, fit_noise

SPACINGS = ("octave", "decade", "all")
_MOST_TAUS = 500
_OUTLIER_SIGMAS = 10
_POOR_FIT = 5


@dataclass(frozen=True)
class Stability:
    """One row for each tau. `low` and `high` bound the deviation; `alpha` is the noise type they assume."""

    samples: Samples
    kind: str
    tau_s: Floats
    deviation: Floats
    terms: Integers
    alpha: Integers
    freedom: Floats
    low: Floats
    high: Floats
    confidence: float
    drift: tuple[float, float] | None  # per second, and its sigma
    fit: NoiseFit | None
    warnings: tuple[str, ...]

    @property
    def unit(self) -> str:
        if self.samples.fractional:
            return "s" if self.kind == "tdev" else "fractional frequency"
        return "the input's unit" + " times s" * (self.kind == "tdev")

    def columns(self) -> dict[str, Any]:
        names = ("tau", "deviation", "n", "low", "high", "alpha")
        values = (self.tau_s, self.deviation, self.terms, self.low, self.high, self.alpha)
        return dict(zip(names, values, strict=True))

    def summary(self) -> dict[str, Any]:
        """As `stability --json` prints it."""
        samples, (drift, drift_sigma) = self.samples, self.drift or (None, None)
        return {
            "kind": self.kind,
            "data": samples.data,
            "unit": self.unit,
            "sign": samples.sign,
            "tau0_s": samples.tau0_s,
            "points": len(samples.phase_s) - samples.holes,
            "holes": samples.holes,
            "breaks": samples.breaks,
            "confidence": self.confidence,
            **self.columns(),
            "degrees_of_freedom": self.freedom,
            "drift_per_s": drift,
            "drift_sigma_per_s": drift_sigma,
            "fit": asdict(self.fit) if self.fit else None,
            "warnings": list(self.warnings),
        }


def _factors(samples: Samples, taus_s: str | Sequence[float]) -> list[int]:
    longest = max(len(samples.phase_s) // 4, 1)
    if isinstance(taus_s, str):
        if taus_s not in SPACINGS:
            raise InputError(f"--taus is {taus_s}; give seconds, as in 1,2,4, or {', '.join(SPACINGS)}")
        lists = {
            "octave": [2**n for n in range(30)],
            "decade": [lead * 10**n for n in range(9) for lead in (1, 2, 4)],
            "all": [round(longest ** (n / _MOST_TAUS)) for n in range(_MOST_TAUS + 1)],
        }
        return sorted({m for m in lists[taus_s] if m <= longest})
    for tau in taus_s:
        if not (0.5 < (m := tau / samples.tau0_s) < 1e15 and math.isclose(m, round(m), rel_tol=1e-6)):
            raise InputError(f"--taus: {tau:g} s is not a multiple of the step, {samples.tau0_s:g} s")
    return sorted({round(tau / samples.tau0_s) for tau in taus_s})


def _rows(samples: Samples, factors: list[int], kind: str) -> Floats:
    """The factor, deviation, terms, noise type and degrees of freedom of each that has two terms."""
    rows = []
    for m in factors:
        value, terms = deviation(samples, m, kind)
        if terms >= 2:
            alpha = noise_type(samples, m)
            rows.append((m, value, terms, alpha, degrees_of_freedom(alpha, m, terms, kind)))
    if not rows:
        raise InputError(
            f"the record's {len(samples.phase_s) - samples.holes} points are too few for any tau asked; "
            "give shorter --taus, or a longer record"
        )
    return np.array(rows).T


def stability(
    samples: Samples,
    kind: str = "oadev",
    taus_s: str | Sequence[float] = "octave",
    *,
    remove_drift: bool = False,
    fit: bool = False,
    confidence: float = ONE_SIGMA,
) -> Stability:
    """`taus_s` are seconds, or a spacing that runs to a quarter of the record.

    A tau with fewer than two terms is left out. The `fit` is always to OADEV at octaves.
    """
    if kind not in KINDS:
        raise InputError(f"--kind is {kind}; choose from {', '.join(KINDS)}")
    if not 0 < confidence < 1:
        raise InputError(f"--confidence is {confidence:g}; it must be between 0 and 1, as in 0.95")
    warnings, drift, factors = list(samples.notes), None, _factors(samples, taus_s)
    if remove_drift:
        samples, rate, sigma = samples.without_drift()
        drift = rate, sigma
    m, values, terms, alpha, freedom = _rows(samples, factors, kind)
    if short := [f"{factor * samples.tau0_s:g}" for factor in factors if factor not in m]:
        listed = ", ".join(short[:8]) + ", ..." * (len(short) > 8)
        warnings.append(f"left out tau = {listed} s: the record gives fewer than two terms there")
    if samples.holes or samples.breaks:
        warnings.append(
            f"{samples.holes} holes and {samples.breaks} breaks are in the record; the deviations leave out "
            "every term that touches one"
        )
    frequency = samples.steps()[0]
    if len(frequency) > 30 and (spread := mad_sigma(frequency)) > 1e-3 * frequency.std():
        if far := int((np.abs(frequency - np.median(frequency)) > _OUTLIER_SIGMAS * spread).sum()):
            warnings.append(
                f"{far} phase steps are over {_OUTLIER_SIGMAS} sigma, and are included; if they are faults, "
                "write nan in place of those readings"
            )

    fitted = None
    if fit:
        octaves, oadev, _, _, weights = _rows(samples, _factors(samples, "octave"), "oadev")
        fitted = fit_noise(octaves * samples.tau0_s, oadev, weights)
        if fitted.misfit > _POOR_FIT:
            warnings.append(
                "the three noise terms fit poorly: the record also has flicker noise, drift or a periodic "
                "term, so do not rely on the fitted levels"
            )
    counts = terms.astype(np.int64), alpha.astype(np.int64)
    low, high = interval(values, freedom, confidence)
    tau_s = np.round(m * samples.tau0_s, 12)
    return Stability(
        samples, kind, tau_s, values, *counts, freedom, low, high, confidence, drift, fitted, tuple(warnings)
    )
