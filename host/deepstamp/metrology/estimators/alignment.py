"""Aligns two traces of one beam by their correlation, and finds the other alignments that fit as well.

All lengths here are in samples. A *lag* is how much later the second trace shows the beam than the first.
"""

import math
from dataclasses import dataclass
from itertools import product
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import uniform_filter1d
from scipy.signal import correlate, find_peaks

from ...stats.arrays import Floats, Integers

Spectrum = NDArray[np.complex128]

_AS_GOOD = 0.001  # couplings whose correlations differ by less than this share cannot be told apart
_LEAST_KEPT = 0.01  # of a trace's power: with more blur, unlike signals would come to look alike
_RIVAL_HEIGHT = 0.8  # of the best peak: a lower one is no rival
_RIVAL_SIGMAS = 5
_ALL_TESTED = 10
_FINE_STEPS = 16
_TIME_CONSTANTS = 2.0 ** np.append(np.arange(-2, 6, 0.5), np.arange(6, 19))
_TAILS = 2.0 ** np.arange(0, 7)
_BLURS = 2.0 ** np.arange(-2, 8, 0.25)


class Coupling(NamedTuple):
    """A capacitive coupling that one trace has and the other lacks: a high-pass with this time constant.

    At 0 it gives the derivative of the beam's current, and at infinity the current itself.
    """

    time_constant: float
    in_second: bool = True

    def response(self, omega: Floats) -> Spectrum:
        if math.isinf(self.time_constant):
            return np.ones(len(omega), np.complex128)
        return np.asarray(1j * omega / (1 + 1j * omega * self.time_constant), np.complex128)


class _Choice(NamedTuple):
    """A coupling and its correlation's peak. `shifts` are of the lag, for couplings that do about as well."""

    coupling: Coupling
    lag: float
    height: float
    shifts: list[float]


class Peak(NamedTuple):
    """A peak of the correlation, which is negative if one trace is inverted."""

    lag: float
    correlation: float


@dataclass(frozen=True, kw_only=True)
class Alignment:
    """`first` and `second` are the traces as they were compared. `errors` are those of the lag, by cause.

    `correlation[n]` is for the lag `n + 1 - len(first)`. `significance` is the best peak over the noise.
    """

    best: Peak
    rivals: list[Peak]
    errors: dict[str, float]
    coupling: Coupling
    significance: float
    spacing: float | None  # of the bunches, if they are too close to be told apart
    first: Floats
    second: Floats
    correlation: Floats


def _pedestal(trace: Floats) -> float:
    """The level at the record's ends."""
    count = max(len(trace) // 50, 5)
    return float(np.median(np.append(trace[:count], trace[-count:])))


def _above_noise(spectrum: Spectrum) -> Floats:
    """A weight for each frequency: 1 where the trace has signal, and about 0.1 where it has only noise."""
    power = uniform_filter1d(np.abs(spectrum) ** 2, max(len(spectrum) // 12, 9)).clip(1e-300)
    return np.asarray((power / (power + 2 * np.quantile(power, 0.2))) ** 2)


def _top(values: Floats, near: int) -> tuple[float, float]:
    """The place and the height of the maximum next to `near`, between the samples."""
    reach = 12
    around = np.arange(max(near - reach, 0), min(near + reach + 1, len(values)))
    places = near + np.linspace(-1, 1, 2 * _FINE_STEPS + 1)
    distance = places[:, None] - around
    kernel = np.sinc(distance) * np.exp(-0.5 * (distance / (reach / 4)) ** 2)
    curve = kernel @ values[around] / kernel.sum(axis=1)
    top = int(np.argmax(curve).clip(1, len(curve) - 2))
    before, middle, after = curve[top - 1 : top + 2]
    bend = before - 2 * middle + after
    shift = np.clip((before - after) / (2 * bend), -1, 1) if bend < 0 else 0
    return float(places[top] + shift / _FINE_STEPS), float(middle)


def _highest(cross: Spectrum, omega: Floats) -> tuple[float, float]:
    """The lag and the size of the highest peak of a cross-spectrum's correlation, by Newton's method."""
    values = np.abs(fft.irfft(cross, 4 * (len(omega) - 1)))
    lag = ((int(np.argmax(values)) + len(values) // 2) % len(values) - len(values) // 2) / 2
    for _ in range(3):
        turned = cross * np.exp(1j * omega * lag)
        lag -= float(np.clip((omega @ turned.imag) / (omega**2 @ turned.real), -0.3, 0.3))
    return lag, abs(float(turned.real.sum()))


def _couplings(cross: Spectrum, omega: Floats, in_second: bool) -> list[_Choice]:
    """The couplings of one trace that explain the phases of the cross-spectrum: the simple ones, or the best.

    Only phases count here, so that a difference in bandwidth is not taken for a coupling.
    """
    simple = [Coupling(math.inf), Coupling(0, in_second)]
    others = [Coupling(each, in_second) for each in _TIME_CONSTANTS.tolist() if each < 16 * len(omega)]
    peaks = {}
    for coupling in (*simple, *others):
        phase = np.angle(coupling.response(omega))
        peaks[coupling] = _highest(cross * np.exp(-1j * phase if in_second else 1j * phase), omega)
    ranked = sorted(peaks, key=lambda coupling: -peaks[coupling][1])
    height = peaks[ranked[0]][1]
    good = [coupling for coupling in peaks if peaks[coupling][1] >= (1 - _AS_GOOD) * height]
    chosen = [coupling for coupling in simple if coupling in good]
    if not chosen:
        chosen = ranked[:1]
        good = list({*good, *ranked[:3]})  # the true time constant lies between two that were tried
    lags = np.array([peaks[coupling][0] for coupling in good])
    return [_Choice(each, peaks[each][0], height, (lags - peaks[each][0]).tolist()) for each in chosen]


def _moved_by_tail(cross: Spectrum, omega: Floats, choice: _Choice) -> float:
    """How far the lag moves if a slow tail in one trace explains the phases better, or else 0."""
    # With these phases taken out, the lag is that between the bunches' centres of gravity.
    phases = (np.arctan(omega * tail) - omega * tail for tail in (*_TAILS, *-_TAILS))
    lag, height = max((_highest(cross * np.exp(1j * phase), omega) for phase in phases), key=itemgetter(1))
    return abs(lag - choice.lag) if height > (1 + _AS_GOOD) * choice.height else 0.0


def _equally_sharp(spectra: list[Spectrum], omega: Floats) -> list[Spectrum]:
    """The spectra once the sharper trace is blurred to match the other. A symmetric blur moves nothing."""
    sizes = [np.abs(spectrum) for spectrum in spectra]

    def gain(blur: float) -> Floats:
        return np.exp(-0.5 * (blur * omega) ** 2)

    def likeness(choice: tuple[int, float]) -> float:
        which, blur = choice
        blurred = sizes[which] * gain(blur)
        if blurred @ blurred < _LEAST_KEPT * (sizes[which] @ sizes[which]):
            return 0.0
        other = sizes[1 - which]
        return float(blurred @ other / (np.linalg.norm(blurred) * np.linalg.norm(other) + 1e-300))

    which, blur = max([(0, 0.0), *product((0, 1), _BLURS.tolist())], key=likeness)
    return [spectrum * gain(blur) if n == which else spectrum for n, spectrum in enumerate(spectra)]


def _prepared(first: Floats, second: Floats) -> tuple[Floats, Floats, _Choice, float]:
    """The traces with less noise and equal coupling and sharpness; that coupling; and `_moved_by_tail`."""
    size = 2 * fft.next_fast_len(max(len(first), len(second)) + 1, real=True)
    omega = 2 * np.pi * fft.rfftfreq(size)
    a, b = (fft.rfft((trace - _pedestal(trace)) / np.ptp(trace), size) for trace in (first, second))
    weight = np.minimum(_above_noise(a), _above_noise(b))
    a *= weight
    b *= weight
    cross = a.conj() * b

    tried = []
    for choice in (*_couplings(cross, omega, True), *_couplings(cross, omega, False)):
        response = choice.coupling.response(omega)
        coupled = [a * response, b] if choice.coupling.in_second else [a, b * response]
        one, other = _equally_sharp(coupled, omega)
        likeness = _highest(one.conj() * other, omega)[1] / (np.linalg.norm(one) * np.linalg.norm(other))
        tried.append((likeness, one, other, choice))
    _, a, b, choice = max(tried, key=itemgetter(0))
    return (
        fft.irfft(a)[: len(first)],
        fft.irfft(b)[: len(second)],
        choice,
        _moved_by_tail(cross, omega, choice),
    )


def _correlation(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """Pearson's coefficient of the parts that overlap, for each lag, and the share of signal in them.

    The coefficient is 0 where most of both traces' signal lies outside the overlap. Counting only
    the overlap keeps the ends of the records from passing for the ends of the beam.
    """
    lags: Integers = np.arange(1 - len(first), len(second))
    start = np.maximum(-lags, 0)
    stop = np.minimum(len(first), len(second) - lags)
    count = stop - start
    sums = []
    spreads = []
    for trace, shift in ((first, np.zeros_like(lags)), (second, lags)):
        running = np.append(0, np.cumsum(trace))
        running_squares = np.append(0, np.cumsum(trace**2))
        sums.append(running[stop + shift] - running[start + shift])
        spreads.append(running_squares[stop + shift] - running_squares[start + shift] - sums[-1] ** 2 / count)
    shares = [spread / spread.max() for spread in spreads]
    usable = (np.maximum(*shares) > 0.5) & (np.minimum(*shares) > 1e-3)
    usable &= count > min(len(first), len(second)) / 8
    covariance = correlate(second, first, method="fft") - sums[0] * sums[1] / count
    scale = np.sqrt(np.where(usable, spreads[0] * spreads[1], 1))
    return np.where(usable, covariance, 0) / scale, np.where(usable, shares[0] * shares[1], 0)


def _moved(trace: Floats, lag: float, length: int) -> Floats:
    """The trace made later by `lag`, as `length` samples. It is NaN where the trace does not reach."""
    whole = round(lag)
    size = fft.next_fast_len(len(trace) + 64, real=True)
    turn = np.exp(-2j * np.pi * fft.rfftfreq(size) * (lag - whole))
    shifted = fft.irfft(fft.rfft(trace, size) * turn, size)
    source = np.arange(length) - whole
    return np.where((source >= 0) & (source < len(trace)), shifted.take(source, mode="clip"), np.nan)


def _unit(values: Floats) -> Floats:
    centred = values - values.mean()
    return np.asarray(centred / (np.linalg.norm(centred) or 1))


def _chance_product(residual: Floats, pattern: Floats) -> float:
    """The rms of the residual's product with the pattern, over all the places that the pattern could have."""
    power = np.abs(fft.rfft(residual) * fft.rfft(pattern)) ** 2
    return math.sqrt(2 * power.sum()) / len(residual)


def _is_ruled_out(first: Floats, second: Floats, best: Peak, other: Peak) -> bool:
    """Whether `best` fits better than `other` by much more than its own misfit could give by chance."""
    moved = [
        math.copysign(1, peak.correlation) * _moved(first, peak.lag, len(second)) for peak in (best, other)
    ]
    both = ~np.isnan(moved[0] + moved[1])
    if np.count_nonzero(both) < 2:
        return False
    seen, as_best, as_other = (_unit(values[both]) for values in (second, *moved))
    difference = as_best - as_other
    residual = seen - (seen @ as_best) * as_best
    # Where the residual is large next to the difference, as when the beam runs over the records' ends,
    # it could give more than it does on average.
    local = float(np.linalg.norm(residual * difference))
    return bool(seen @ difference > _RIVAL_SIGMAS * max(_chance_product(residual, difference), local))


def _skew(heights: Floats, top: int, place: float) -> float:
    """How far the middle of a peak at 70% of its height is from its top. Like shapes give 0."""
    level = 0.7 * heights[top]
    sides = []
    for flank in (heights[top::-1], heights[top:]):
        end = int(np.argmax(flank < level))
        if end == 0 or (np.diff(flank[: end + 1]) > 0.05 * heights[top]).any():
            return 0.0  # the peak has neighbours above that level, and they are judged as rivals
        sides.append(end - (level - flank[end]) / (flank[end - 1] - flank[end]))
    return float(abs(top + (sides[1] - sides[0]) / 2 - place))


def _bunch_spacing(trace: Floats, longest: float) -> float | None:
    """The period with which a trace repeats itself, if it has one that is no longer than `longest`."""
    size = 2 * fft.next_fast_len(len(trace), real=True)
    # The noise is judged in the trace itself. In its slope, noise grows with frequency and passes for signal.
    weight = _above_noise(fft.rfft(trace - _pedestal(trace), size))
    own = fft.irfft(np.abs(fft.rfft(np.diff(trace), size) * weight**2) ** 2)[: len(trace)]
    indices, _ = find_peaks(own[: math.ceil(longest) + 2], height=0.5 * own[0], prominence=0.5 * own[0])
    spacing = _top(own, int(indices[0]))[0] if len(indices) else math.inf
    return spacing if spacing <= longest else None


def align(first: Floats, second: Floats, trusted_beyond: float) -> Alignment:
    """The best lag of two traces with one sampling step, and its rivals.

    A shift by whole bunches is always a rival if it is within `trusted_beyond`. Only the train's outline
    tells such shifts apart, and an instrument's own response can move that outline so far.
    """
    spacing = _bunch_spacing(second, trusted_beyond) or _bunch_spacing(first, trusted_beyond)
    first, second, choice, from_tail = _prepared(first, second)
    correlation, share = _correlation(first, second)
    heights = np.abs(correlation) * share**0.05  # of two equal fits, prefer the one that explains more
    top = int(np.argmax(heights))

    def peak_at(index: int) -> Peak:
        sign = math.copysign(1, correlation[index])
        place, height = _top(sign * correlation, index)
        return Peak(place + 1 - len(first), sign * min(height, 1.0))

    best = peak_at(top)
    moved = _moved(first, best.lag, len(second))
    overlap = ~np.isnan(moved)
    seen = _unit(second[overlap])
    expected = _unit(moved[overlap]) * math.copysign(1, best.correlation)
    residual = seen - (seen @ expected) * expected
    noise = max(_chance_product(residual, expected), 1e-9)
    slope = np.gradient(expected)
    sharpness = max(abs(float(np.gradient(seen) @ slope)), 1e-12)

    # A dip that noise alone could make does not part two peaks.
    dip = _RIVAL_SIGMAS * _chance_product(residual, slope)
    indices, _ = find_peaks(heights, height=_RIVAL_HEIGHT * heights[top], prominence=dip)
    indices = indices[indices != top]
    indices = indices[np.argsort(-heights[indices])]
    # There may be thousands. The highest are all tested, and ever fewer of the others.
    ranks = np.append(np.arange(_ALL_TESTED), _ALL_TESTED * 2 ** np.arange(10))
    others = map(peak_at, indices[ranks[ranks < len(indices)]].tolist())
    rivals = [other for other in others if not _is_ruled_out(first, second, best, other)]
    if spacing:
        most = min(int(trusted_beyond / spacing), _ALL_TESTED)
        for lag in (best.lag + bunches * spacing for bunches in range(-most, most + 1)):
            if all(abs(lag - peak.lag) > spacing / 4 for peak in (best, *rivals)):
                value = np.interp(lag + len(first) - 1, np.arange(len(correlation)), correlation)
                rivals.append(Peak(lag, float(value)))
    rivals.sort(key=lambda peak: -abs(peak.correlation))
    near_lags = [lag for lag in choice.shifts if abs(lag) < 1 / math.sqrt(sharpness)]
    errors = {
        "noise": _chance_product(residual, slope) / sharpness,
        "shapes": math.hypot(_skew(heights, top, best.lag + len(first) - 1), np.std(near_lags), from_tail),
    }
    return Alignment(
        best=best,
        rivals=rivals,
        errors=errors,
        coupling=choice.coupling,
        significance=abs(best.correlation) / noise,
        spacing=spacing,
        first=first,
        second=second,
        correlation=correlation,
    )
