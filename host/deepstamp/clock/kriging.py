"""The best estimate of a clock's phase from measurements of it, for one spectrum of its noise.

The phase is a Gaussian process about a line that is left free. The estimate is that process's mean given
the measurements (kriging), so one formula smooths, bridges a gap and extrapolates, and gives its own error.

The work that depends only on when the measurements were made is done once, and kept. It splits them into
independent *modes*. A mode's variance is `level² * power + scatter²`, so any levels then cost little.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..stats.arrays import Floats, Integers
from .noise import Spectrum


class Geometry:
    """When two or more measurements were made, in seconds.

    Each is the mean of `count` pulses, whose times have the mean `time` and the standard deviation `spread`.
    """

    def __init__(self, time: Floats, spread: Floats, count: Floats) -> None:
        self.time = time
        self.spread = spread
        self.count = count
        self.weight = np.sqrt(count)  # times this, each measurement has the scatter of one pulse
        self.points = (time - spread, time + spread)  # two points stand for all the pulses of a mean
        self._centre = float(time.mean())
        terms = np.stack([self.weight, self.weight * (time - self._centre)], axis=1)
        basis, triangle = np.linalg.qr(terms, "complete")
        self._line = np.linalg.solve(triangle[:2], basis[:, :2].T)
        self.contrasts = basis[:, 2:]  # the combinations of measurements that no line can change

    def line_at(self, times: Floats) -> Floats:
        """For each time, a column of the weights that give the least-squares line there."""
        return np.asarray(self._line[0][:, None] + self._line[1][:, None] * (times - self._centre))


class Modes:
    """The independent modes of a geometry's measurements, under one spectrum."""

    def __init__(self, geometry: Geometry, spectrum: Spectrum) -> None:
        self.geometry = geometry
        self.spectrum = spectrum
        self._followed, rest = spectrum.averaged_swing(geometry.spread)
        time = geometry.time
        early, late = (self._of_drift(side) for side in geometry.points)
        swing = np.outer(self._followed, self._followed) * spectrum.of_swing(time[:, None], time)
        self.covariance = ((early + late) / 2 + swing + np.diag(rest)) * np.outer(
            geometry.weight, geometry.weight
        )
        powers, vectors = np.linalg.eigh(geometry.contrasts.T @ self.covariance @ geometry.contrasts)
        self.powers = np.maximum(powers, 0)
        self.vectors = geometry.contrasts @ vectors

    def covariance_with(self, times: Floats) -> Floats:
        """Of each weighted measurement (rows) with the phase at each time, for a level of 1."""
        swing = self._followed[:, None] * self.spectrum.of_swing(self.geometry.time[:, None], times)
        return np.asarray((self._of_drift(times) + swing) * self.geometry.weight[:, None])

    def _of_drift(self, times: Floats) -> Floats:
        early, late = (self.spectrum.of_drift(side[:, None], times) for side in self.geometry.points)
        return np.asarray((early + late) / 2)

    def precisions(self, level2: Floats, scatter2: Floats) -> Floats:
        """One over each mode's variance, with a row for each squared level and squared scatter."""
        return np.asarray(1 / (level2[:, None] * self.powers + scatter2[:, None]))


class _Covariance(NamedTuple):
    """The parts of the estimates' covariance that belong to the level, to the scatter and to each mode."""

    of_level: Floats
    of_scatter: Floats
    of_modes: Floats

    def at(self, level2: Floats, scatter2: Floats, precisions: Floats) -> Floats:
        level2 = level2[:, None]
        of_line = level2 * self.of_level + scatter2[:, None] * self.of_scatter
        return np.asarray(of_line - (level2**2 * precisions) @ self.of_modes)


class Predictor:
    """Estimates the phase at some times. Each time has a partner, by index, for the covariance."""

    def __init__(self, modes: Modes, times: Floats, partners: Integers) -> None:
        self._line = modes.geometry.line_at(times)
        wanted = modes.covariance_with(times)
        given = modes.covariance @ self._line
        # The line's error is correlated with the modes, which so take a part of it away.
        self._shared = modes.vectors.T @ (wanted - given)

        def paired(others: Integers) -> _Covariance:
            line = self._line[:, others]
            crossed = self._line * (given - wanted)[:, others] - line * wanted
            own = modes.spectrum.of_drift(times, times[others]) + modes.spectrum.of_swing(
                times, times[others]
            )
            return _Covariance(
                of_level=own + crossed.sum(axis=0),
                of_scatter=(self._line * line).sum(axis=0),
                of_modes=self._shared * self._shared[:, others],
            )

        self.variance = paired(np.arange(len(times)))
        self.covariance = paired(partners)

    def phase(self, weighted: Floats, amplitudes: Floats, level2: Floats, precisions: Floats) -> Floats:
        """A row for each row of `weighted` measurements, whose modes have these `amplitudes`."""
        return np.asarray(
            weighted @ self._line + (amplitudes * (level2[:, None] * precisions)) @ self._shared
        )


# In lock every window has the same geometry, so these are nearly always found, and not made.


@lru_cache(maxsize=128)
def _geometry(columns: bytes) -> Geometry:
    return Geometry(*np.frombuffer(columns).reshape(3, -1))


def geometry_of(time: Floats, spread: Floats, count: Floats) -> Geometry:
    return _geometry(np.stack([time, spread, count]).tobytes())


@lru_cache(maxsize=128)
def modes_of(geometry: Geometry, spectrum: Spectrum) -> Modes:
    return Modes(geometry, spectrum)


@lru_cache(maxsize=64)
def _predictor(modes: Modes, times: bytes, partners: bytes) -> Predictor:
    return Predictor(modes, np.frombuffer(times), np.frombuffer(partners, np.int64))


def predictor_of(modes: Modes, times: Floats, partners: Integers) -> Predictor:
    return _predictor(modes, times.tobytes(), partners.tobytes())
