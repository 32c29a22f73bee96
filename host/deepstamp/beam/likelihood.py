"""The unbinned likelihood of a shift between the events and the protons, over a flat background."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..stats.arrays import Floats
from .shapes import Shapes

_DEPTH = 20  # of the log-likelihood: shifts that are further down have no weight
_POINTS = 60  # that the peaks are sampled with, at least
_SIGNIFICANT = 12  # the log-likelihood over background alone; chance gives under 10 in the widest search
_RIVAL = 6


class Agreement(NamedTuple):
    """Pearson's test of the fitted shape, in bins of equal expected count."""

    chi2: float
    degrees: int
    p_value: float


@dataclass(frozen=True)
class Fit:
    """`shift_ns` and `sigma_ns` are the likelihood's mean and rms, which hold for any shape of it.

    `rivals_ns` are its other peaks. `noise_share` is the part of its curvature due to waveform noise.
    """

    shift_ns: float
    sigma_ns: float
    peak_ns: float
    rivals_ns: list[float]
    background: float
    noise_sigma_ns: float
    noise_share: float
    agreement: Agreement | None
    scan_ns: Floats
    scan: Floats


def window_ns(mean: Shapes, search_ns: float) -> tuple[float, float]:
    """It holds the whole spill at every shift, so that no shift changes the normalisation."""
    return float(mean.times_ns[0]) - search_ns, float(mean.times_ns[-1]) + search_ns


def _flat(shapes: Shapes, background: float, width: float) -> float:
    """The density under the spill. Below the waveforms' noise nothing is known of it."""
    return max(background / width, shapes.noise)


def _background(signal: Floats, width: float) -> float:
    """The most likely share, by bisection of the score; never less than half an event."""
    low, high = 0.5 / len(signal), 1 - 0.5 / len(signal)
    for _ in range(25):
        share = (low + high) / 2
        score = ((1 / width - signal) / ((1 - share) * signal + share / width)).sum()
        low, high = (share, high) if score > 0 else (low, share)
    return share


def _coarse(x: Floats, mean: Shapes, background: float, width: float, reach: int) -> Floats:
    """The log-likelihood over background at each whole sample from -reach to reach, as one correlation."""
    flat = _flat(mean, background, width)
    gain = np.log1p((1 - background) * mean.rows[0] / flat)
    size = len(gain) + 2 * reach
    place = ((x - mean.first_ns) / mean.step_ns + reach).clip(0, size - 1)
    below = place.astype(np.int64)
    weights = np.bincount(below, 1 - (place - below), size + 1) + np.bincount(
        below + 1, place - below, size + 1
    )
    padded = 1 << size.bit_length()
    product = np.fft.rfft(weights, padded) * np.fft.rfft(gain, padded).conj()
    return np.asarray(np.fft.irfft(product, padded)[: 2 * reach + 1] + len(x) * np.log(flat * width))


def _high(cells: NDArray[np.int64], values: Floats) -> NDArray[np.int64]:
    """The cells that may hold weight, since a peak can hide between two; and their neighbours."""
    top = int(values.argmax())
    hidden = (values[top] - values[max(top - 1, 0) : top + 2].min()) / 2
    kept = cells[values > values[top] - _DEPTH - hidden]
    return np.unique(kept[:, None] + [-1, 0, 1])


def _rivals(shifts: Floats, values: Floats) -> list[float]:
    """Peaks that are nearly as high as the best, and parted from it by a valley."""
    top, found = int(values.argmax()), []
    for side in (np.arange(top, len(values)), np.arange(top, -1, -1)):
        own = values[side]
        apart = (own - np.minimum.accumulate(own) > 2) & (own > values[top] - _RIVAL)
        if apart.any():
            found.append(float(shifts[side[apart][own[apart].argmax()]]))
    return found


def _agreement(
    x: Floats, mean: Shapes, shift: float, background: float, search_ns: float
) -> Agreement | None:
    from scipy.special import chdtrc

    if (bins := min(len(x) // 20, 100)) < 5:
        return None
    low, high = window_ns(mean, search_ns)
    summed = np.cumsum(mean.rows[0]) - mean.rows[0] / 2
    signal = np.interp(x - shift, mean.times_ns, summed / summed[-1])
    counts = np.histogram((1 - background) * signal + background * (x - low) / (high - low), bins, (0, 1))[0]
    chi2 = float(((counts - counts.mean()) ** 2).sum() / counts.mean())
    return Agreement(chi2, bins - 3, float(chdtrc(bins - 3, chi2)))


def _noise_effects(mean: Shapes, used: Shapes, background: float, width: float) -> tuple[float, float]:
    """The shift's error from the mean waveform's noise, and the share of the curvature that noise fakes."""
    shape, step = mean.rows[0], mean.step_ns
    density = shape + _flat(used, background, width) / (1 - background)
    score = np.gradient(shape, step) / density
    information = float((score**2 * density).sum()) * step
    faked = float((used.noise**2 / (2 * used.blur_ns**2) / density[shape > 3 * used.noise]).sum()) * step
    share = faked / (information if used is mean else information + faked)
    return mean.white * step * float((score**2).sum()) ** 0.5 / information, min(share, 1.0)


def fit_shift(
    x: Floats, mean: Shapes, search_ns: float, own: Shapes | None = None, row: NDArray[np.int64] | int = 0
) -> Fit:
    """`x` has the times of all events in the window. With `own`, each is held to its `row` of that."""
    low, high = window_ns(mean, search_ns)
    width, reach, used = high - low, int(search_ns / mean.step_ns), own or mean
    absent = InputError(
        f"the {len(x)} events near the extractions show no beam within {search_ns:g} ns of light's time; "
        "check --baseline, the channels and the delays, or widen --search"
    )
    if len(x) < 2:
        raise absent
    background = 0.5
    for _ in range(3):
        coarse = _coarse(x, mean, background, width, reach)
        background = _background(mean.at(x - (int(coarse.argmax()) - reach) * mean.step_ns), width)
    coarse = _coarse(x, mean, background, width, reach)
    cells, step = _high(np.arange(-reach, reach + 1), coarse), mean.step_ns
    if coarse.max() - len(x) * np.log(1 - background + _flat(mean, background, width) * width) < _SIGNIFICANT:
        raise absent
    if abs(int(coarse.argmax()) - reach) == reach:
        raise absent

    flat = _flat(used, background, width) / (1 - background)

    def scan(shifts: NDArray[np.floating[Any]]) -> Floats:
        return np.array([np.log(used.at(x - shift, row) + flat).sum() for shift in shifts])

    cells = cells[np.abs(cells) <= reach]
    values = coarse[cells + reach] if own is None and len(cells) > 10 * _POINTS else scan(cells * step)
    while len(finer := _high(cells, values)) < _POINTS and step > 1e-4:
        cells, step = (3 * finer[:, None] + np.arange(-1, 2)).ravel(), step / 3
        values = scan(cells * step)
    shifts, values = np.asarray(cells * step, np.float64), values - values.max()
    if values[np.abs(shifts) >= (reach - 1) * mean.step_ns].max(initial=-np.inf) > -_RIVAL:
        raise InputError(f"the likelihood reaches the end of the {search_ns:g} ns searched; widen --search")
    weights = np.exp(values) / np.exp(values).sum()
    shift, peak = float(weights @ shifts), float(shifts[values.argmax()])
    return Fit(
        shift,
        float(weights @ (shifts - shift) ** 2) ** 0.5,
        peak,
        _rivals(shifts, values),
        background,
        *_noise_effects(mean, used, background, width),
        _agreement(x, mean, peak, background, search_ns),
        shifts,
        values,
    )
