"""What an oscilloscope shows of a bunched beam, and of a pulse sent into a cable.

Signals are made on a grid of 50 ps, filtered there, and only then sampled and rounded to eight bits.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from scipy.signal import fftconvolve, lfilter
from scipy.special import erfc, ndtr

Floats = NDArray[np.float64]
_FINE_NS = 0.05


@dataclass(frozen=True, kw_only=True)
class Scope:
    """`noise` is an rms, as a share of the signal's peak. `blur_ns` is the rms of the scope's response."""

    first_ns: float = -200.0
    length_ns: float = 4000.0
    step_ns: float = 1.0
    noise: float = 0.01
    blur_ns: float = 0.4

    @property
    def times_ns(self) -> Floats:
        return self.first_ns + self.step_ns * np.arange(
            round(self.length_ns / self.step_ns), dtype=np.float64
        )

    @property
    def fine_ns(self) -> Floats:
        return np.arange(self.first_ns, self.first_ns + self.length_ns, _FINE_NS, dtype=np.float64)

    def record(self, rng: np.random.Generator, fine: Floats) -> Floats:
        """Volts, from a signal on the grid `fine_ns`."""
        seen = np.interp(self.times_ns, self.fine_ns, gaussian_filter1d(fine, self.blur_ns / _FINE_NS))
        volts = seen / np.abs(seen).max() + 0.07 + rng.normal(0, self.noise, len(seen))
        return np.asarray(np.rint(volts * 100) / 100)


def lagging(signal: Floats, time_constant_ns: float) -> Floats:
    """The signal after a resistor and a capacitor."""
    half = _FINE_NS / (2 * time_constant_ns)
    return np.asarray(lfilter([half, half], [1 + half, half - 1], signal))


@dataclass(frozen=True, kw_only=True)
class Train:
    """Bunches of protons, which vary in charge by `unevenness`. The first and last `ramp` grow and fade."""

    spacing_ns: float = 50.0
    bunches: int = 36
    bunch_rms_ns: float = 0.7
    unevenness: float = 0.05
    ramp: int = 0

    def charges(self, rng: np.random.Generator) -> Floats:
        number = np.arange(self.bunches)
        rise = np.minimum((np.minimum(number, number[::-1]) + 1) / (self.ramp + 1), 1)
        return np.asarray(rise * rng.normal(1, self.unevenness, self.bunches))

    def current(self, charges: Floats, since_first_ns: Floats) -> Floats:
        current = np.zeros(len(since_first_ns))
        for neighbour in (-1, 0, 1):
            number = np.rint(since_first_ns / self.spacing_ns).astype(np.int64) + neighbour
            shape = np.exp(-0.5 * ((since_first_ns - number * self.spacing_ns) / self.bunch_rms_ns) ** 2)
            current += (
                np.where((number >= 0) & (number < self.bunches), charges.take(number, mode="clip"), 0)
                * shape
            )
        return current


def monitor_signal(current: Floats, blur_ns: float = 1.2, droop_ns: float = 50_000) -> Floats:
    """A current transformer: slower than a pick-up, and it passes no steady current."""
    blurred = gaussian_filter1d(current, blur_ns / _FINE_NS)
    return np.asarray(blurred - lagging(blurred, droop_ns))


def pickup_signal(current: Floats, time_constant_ns: float = 3.0) -> Floats:
    """A capacitive pick-up into the cable's resistance."""
    return current - lagging(current, time_constant_ns)


@dataclass(frozen=True, kw_only=True)
class Cable:
    """A pulse that starts at time 0, and its echoes. `reflection` is -1 for a short, and 1 for an open end.

    `skin` is the skin effect's time constant, in ns, for a round trip of 1 us. `end_ns` is the time constant
    of a capacitor at the far end, and `mismatch` the share of an echo that the generator sends out again.
    """

    delay_ns: float = 403.0
    pulse_ns: float = 40.0
    rise_ns: float = 2.0
    reflection: float = -0.9
    skin: float = 0.5
    end_ns: float = 0.0
    mismatch: float = 0.1

    def signal(self, ns: Floats) -> Floats:
        def pulse(start_ns: float) -> Floats:
            edge_ns = self.rise_ns / 2.56
            return np.asarray(
                ndtr((ns - start_ns) / edge_ns) - ndtr((ns - start_ns - self.pulse_ns) / edge_ns)
            )

        total = pulse(0)
        for trips in (1, 2):
            travel_ns = 2 * trips * self.delay_ns
            since_ns = (np.arange(len(ns)) + 0.5) * _FINE_NS
            step = erfc(np.sqrt(self.skin * (travel_ns / 1000) ** 2 / since_ns))
            echo = fftconvolve(pulse(travel_ns), np.diff(step, prepend=0))[: len(ns)]
            if self.end_ns:
                echo = echo - 2 * lagging(echo, self.end_ns)
            total += self.reflection**trips * self.mismatch ** (trips - 1) * echo
        return total
