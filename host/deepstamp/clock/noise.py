"""Every assumption about the Slave's oscillator and the receiver's pulse. See docs/how-it-works/time.md."""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..formats.link import COARSE_HZ
from ..formats.oscillators import OCXO_ALLAN_DEVIATION, RECEIVER_DRIFT_PPM
from ..stats.arrays import Floats

LEAST_JITTER_NS = 0.25  # of the best pulse, after the optical link
SAWTOOTH_NS = 100 / 3  # from peak to peak, of a pulse on satellite time
SAWTOOTH_SIGMA_NS = SAWTOOTH_NS / math.sqrt(12)
PREDICTION_SIGMA_NS = 3.0  # of a free-running receiver clock's bias, a second ahead
UNKNOWN_SIGMA_NS = 1e6 / math.sqrt(12)  # such a clock stays within half a millisecond
FREE_RUNNING = 1000 * RECEIVER_DRIFT_PPM  # ns a second, by which a receiver's own crystal drifts

PARTS = 8  # straight pieces in a period, where one will not do

_STRAIGHT_NS = 0.2
_AGEING_S = 1000.0  # ageing is expected to move the rate by one Allan deviation in this time,
_LEAST_AGEING = 5e-6  # and by at least this many ns a second, each second: 0.013 ppm a month
_QUIETEST = 1e-4  # Allan deviations at one second, in ns a second
_NOISIEST = 600.0
_LEVEL_STEP = 1.6
_CROSSOVERS_S = (1.5, 6.0, 24.0, 100.0)  # where white frequency noise gives way to a random walk
PLAIN = 2 + len(_CROSSOVERS_S)  # spectra with no swing
_FASTEST_SWING = 2.4  # periods of the pulse
_SLOWEST_SWING_S = 18.0  # a slower one passes for a random walk
_OCTAVE = 0.2  # the rms width of a band that covers one
_BROAD_SWING = (8.0, 0.7)  # the period in seconds and the width of a band for several swings at once
_UNDER_SWING = (0.001, 0.01, 0.04, 0.15, 0.5)  # levels of the other noises, beside a swing of 1 ns
_FINEST_JITTER = 0.25  # of the known scatter; less than that cannot be seen beside it
_ROUGHEST_JITTER_NS = 300.0
_JITTER_STEP = 1.45


@dataclass(frozen=True)
class Noise:
    """What site.toml says of the clocks. The fit may find more noise than this, and never less."""

    allan_deviation: float = OCXO_ALLAN_DEVIATION
    pulse_jitter_ns: float = 0.0
    receiver_drift_ppm: float = RECEIVER_DRIFT_PPM

    @property
    def level(self) -> float:
        """The oscillator's Allan deviation, in ns a second."""
        return max(self.allan_deviation * 1e9, _QUIETEST)

    def is_straight(self, period: int) -> bool:
        """Whether the phase of such an oscillator is as good as a line from one pulse to the next."""
        return self.level * period / COARSE_HZ < _STRAIGHT_NS

    @property
    def jitter_ns(self) -> float:
        """The rms of a start edge's jitter at the Slave."""
        return math.hypot(self.pulse_jitter_ns, LEAST_JITTER_NS)

    @property
    def receiver_drift(self) -> float:
        """How fast the receiver's own clock may drift, in ns a second."""
        return self.receiver_drift_ppm * 1000


@dataclass(frozen=True)
class Spectrum:
    """A mix of noises. Each frequency noise's field is its Allan deviation at one second, in the mix.

    With `swing_s` the phase also swings by 1 rms, in a band of periods around that one.
    """

    white: float = 0.0
    flicker: float = 0.0
    random_walk: float = 0.0
    ageing: float = 1 / _AGEING_S  # the rms change of the rate in a second
    swing_s: float = 0.0
    swing_width: float = _OCTAVE  # the rms of the band, as a fraction of its frequency

    def of_drift(self, first: Floats, second: Floats) -> Floats:
        """The covariance of the phase at two times in seconds, apart from the swing and from any line."""
        apart = np.abs(first - second)
        total = (self.ageing / 2 * first**2) * (self.ageing / 2 * second**2)
        if self.flicker:
            total += self.flicker**2 * apart**2 * np.log(np.maximum(apart, 1e-100)) / (4 * math.log(2))
        if self.white or self.random_walk:
            total += apart * (self.random_walk**2 * apart**2 / 4 - self.white**2 / 2)
        return np.asarray(total)

    def of_swing(self, first: Floats, second: Floats) -> Floats | float:
        """The swing's covariance at two times."""
        if not self.swing_s:
            return 0.0
        angle = (first - second) * (2 * math.pi / self.swing_s)
        return np.asarray(np.exp(-np.minimum((self.swing_width * angle) ** 2 / 2, 50)) * np.cos(angle))

    def averaged_swing(self, spread: Floats) -> tuple[Floats, Floats]:
        """For means of pulses whose times have this standard deviation: the fraction of the swing that
        each still follows, and the variance of what else the swing leaves in it."""
        if not self.swing_s:
            return np.zeros_like(spread), np.zeros_like(spread)
        angle2 = (spread * (2 * math.pi / self.swing_s)) ** 2
        followed = np.exp(-np.minimum(angle2 / 2, 50))
        return followed, (1 - followed) ** 2 / (1 + 3 * angle2)


def _drifts(crossover_s: float, level: float = 1.0) -> Spectrum:
    return Spectrum(white=level, random_walk=level / crossover_s, ageing=level / _AGEING_S)


@cache
def spectra(noise: Noise, period: int) -> tuple[Spectrum, ...]:
    """The mixes that the fit tries: the `PLAIN` ones, of which the site's is first, then those that swing."""
    stated = Spectrum(flicker=1, ageing=max(1 / _AGEING_S, _LEAST_AGEING / noise.level))
    plain = (stated, Spectrum(random_walk=1), *map(_drifts, _CROSSOVERS_S))
    periods_s = _ladder(_FASTEST_SWING * period / COARSE_HZ, _SLOWEST_SWING_S, 2).tolist()
    swinging = (
        replace(_drifts(_CROSSOVERS_S[1], level), swing_s=swing_s, swing_width=width)
        for swing_s, width in (*((each, _OCTAVE) for each in periods_s), _BROAD_SWING)
        for level in _UNDER_SWING
    )
    return *plain, *swinging


def _ladder(first: float, last: float, step: float) -> Floats:
    count = max(math.ceil(math.log(last / first, step)), 0) + 1
    return np.asarray(first * step ** np.arange(count))


@cache
def combinations(noise: Noise, rounding_ns: float) -> tuple[Floats, Floats]:
    """The level of the spectrum and the pulse's jitter in each combination that the fit tries, squared.

    The first combination is the site's. `rounding_ns` is the rms of a pulse's rounding and sawtooth.
    """
    levels = _ladder(noise.level, _NOISIEST, _LEVEL_STEP)
    finest = _FINEST_JITTER * math.hypot(rounding_ns, noise.jitter_ns)
    unstated = np.append(0, _ladder(finest, _ROUGHEST_JITTER_NS, _JITTER_STEP))
    return np.repeat(levels**2, len(unstated)), np.tile(unstated**2 + noise.jitter_ns**2, len(levels))
