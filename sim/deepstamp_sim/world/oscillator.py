"""A board's oscillator: offset, ageing, flicker noise, and an oven that can fail."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..signals import SECOND, Times, Trace
from .roughness import Disturbance

AGEING = -0.009e-6 / (30 * 86400)  # a second; the first Slave at Gran Sasso lost 0.009 ppm a month
_GRID_S = 0.25
_COOLING_S, _HEATING_S = 200.0, 60.0
_COLD = (-1e-6, -10e-6)  # the change of frequency at room temperature: its linear and its quadratic part


def rc_noise(rng: np.random.Generator) -> Trace:
    """The first milliseconds of an RC oscillator of about 2 MHz."""
    times = np.cumsum(rng.normal(250_000, 2500, 8000)).astype(np.int64)
    return Trace.of(times, np.arange(len(times)) % 2)


def _chill(oven_off: NDArray[np.int64]) -> NDArray[np.float64]:
    """The fractional frequency at each step. The crystal is kept near the top of its parabola."""
    fallen = [0.0]  # of the way to room temperature
    for off in oven_off[:-1].tolist():
        fallen.append(fallen[-1] + _GRID_S * (off - fallen[-1]) / (_COOLING_S if off else _HEATING_S))
    return np.asarray(_COLD[0] * np.array(fallen) + _COLD[1] * np.array(fallen) ** 2)


class Oscillator:
    """Converts between true time and the time that a board counts.

    Its flicker noise has the Allan deviation `allan_deviation` at every averaging time from a second up.
    `ageing` is the change of its fractional frequency in a second.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        seconds: float,
        ppm: float,
        allan_deviation: float,
        oven_off: Trace | None = None,
        *,
        disturbances: Sequence[Disturbance] = (),
        ageing: float = AGEING,
    ) -> None:
        count = int(seconds / _GRID_S) + 2
        length = 1 << (4 * count).bit_length()  # longer than the run, so that the noise does not repeat
        spectrum = np.fft.rfft(rng.standard_normal(length))
        density = allan_deviation**2 / (2 * np.log(2)) / np.fft.rfftfreq(length, _GRID_S)[1:]
        spectrum[0] = 0
        spectrum[1:] *= np.sqrt(density / (2 * _GRID_S))
        flicker = np.fft.irfft(spectrum)[:count]

        grid = np.arange(count) * _GRID_S
        self._grid = grid * SECOND
        self._wander = (np.cumsum(flicker - flicker[0]) * _GRID_S + ageing * grid**2 / 2) * SECOND
        if oven_off and len(oven_off.times):
            self._wander += np.cumsum(_chill(oven_off.at(self._grid))) * _GRID_S * SECOND
        self._rate = ppm * 1e-6
        self._phase = rng.uniform(0, 100_000)
        self._disturbances = disturbances

    def _ahead(self, true: Times) -> Times:
        ahead = self._phase + self._rate * true + np.interp(true, self._grid, self._wander)
        for disturbance in self._disturbances:
            ahead += disturbance(true)
        return np.asarray(np.round(ahead), np.int64)

    def local(self, true: Times) -> Times:
        return true + self._ahead(true)

    def true(self, local: Times) -> Times:
        guess = local
        for _ in range(4):
            guess = local - self._ahead(guess)
        return guess
