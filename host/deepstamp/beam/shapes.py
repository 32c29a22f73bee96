"""From waveforms to the probability density of an event's time."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..stats.arrays import Floats
from .waveforms import Waveforms

_QUIET = 0.02  # of a record, at each end, gives its pedestal and noise
_NOISE_GATE = 3  # sigmas, under which a density is taken to be noise
_TAIL = 1e-4  # of the protons, on each side, are outside the spill
_CHUNK_SAMPLES = 1 << 20


def _level(samples: NDArray[Any]) -> tuple[Floats, Floats]:
    """The rows less their pedestals, and their quiet ends."""
    count = max(int(_QUIET * samples.shape[1]), 4)
    ends = np.concatenate([samples[:, :count], samples[:, -count:]], axis=1).astype(float)
    pedestal = ends.mean(axis=1, keepdims=True)
    return samples - pedestal, ends - pedestal


def _smooth(rows: Floats, sigma: float) -> Floats:
    size = -(-(rows.shape[1] + int(8 * sigma) + 1) // 1024) * 1024
    spectrum = np.fft.rfft(rows, size) * np.exp(-2 * (np.pi * sigma * np.fft.rfftfreq(size)) ** 2)
    return np.fft.irfft(spectrum, size)[:, : rows.shape[1]]


def _gated(rows: Floats, noise: float) -> Floats:
    rows = rows.clip(0)
    squares = rows * rows
    return np.asarray(rows * squares / (squares + (_NOISE_GATE * noise) ** 2 + 1e-200))


@dataclass(frozen=True)
class Shapes:
    """Densities for each ns, of mean area 1, at `first_ns + n * step_ns`. They are 0 at both ends.

    `noise` is a density's after smoothing, and `white` one raw sample's.
    """

    rows: NDArray[Any]
    first_ns: float
    step_ns: float
    blur_ns: float
    noise: float
    white: float
    spill_ns: tuple[float, float]
    scale: float
    kept: slice

    @classmethod
    def summed(cls, waveforms: Waveforms, chosen: NDArray[np.int64], blur_ns: float) -> Self:
        """The mean of the chosen waveforms, each from its own trigger, blurred by the events' resolution."""
        total = np.zeros((1, waveforms.samples.shape[1]))
        for rows in np.array_split(chosen, len(chosen) * total.size // _CHUNK_SAMPLES + 1):
            total += waveforms.samples[rows].sum(axis=0, dtype=float) / len(chosen)
        level, ends = _level(total)
        step, sign = waveforms.step_ns, np.sign(level.flat[np.abs(level).argmax()])
        blur_ns = max(blur_ns, step)
        if blur_ns > step * total.size / 10:
            raise InputError(
                f"the time resolution, {blur_ns:.0f} ns, is too coarse for waveforms this short; check "
                "--resolution, or record longer waveforms"
            )
        smooth = _smooth(level * sign, blur_ns / step)
        white = float(ends.std())
        noise = white / (2 * np.pi**0.5 * blur_ns / step) ** 0.5
        early, late = (float(half.mean()) for half in np.split(ends[0], 2))
        if not smooth.max() > max(10 * noise, 1e-9 * np.abs(total).max()) or (
            abs(early - late) > 0.02 * smooth.max() + 5 * np.diff(ends).std() / ends.size**0.5
        ):
            raise InputError(
                f"the waveforms must show a pulse, with no beam in their first and last {_QUIET:.0%}"
            )
        density = _gated(smooth, noise)
        area = float(density.sum()) * step
        above = np.cumsum(np.where(smooth > 5 * noise, smooth, 0))
        low, high = np.searchsorted(above, above[-1] * np.array([_TAIL, 1 - _TAIL])).tolist()
        margin = (high - low) // 20 + int(50 / step + 5 * blur_ns / step) + 2
        kept = slice(max(low - margin, 0), high + margin)
        rows = np.pad(density[:, kept] / area, [(0, 0), (1, 1)])
        first = waveforms.first_ns
        spill = first + low * step, first + high * step
        start = first + (kept.start - 1) * step
        return cls(rows, start, step, blur_ns, noise / area, white / area, spill, sign / area, kept)

    def separate(self, waveforms: Waveforms, chosen: NDArray[np.int64]) -> Self:
        """Each of these waveforms by itself, on the same grid and scale as their mean."""
        rows = np.zeros((len(chosen), self.rows.shape[1]), np.float32)
        sigma, size = self.blur_ns / self.step_ns, max(_CHUNK_SAMPLES // waveforms.samples.shape[1], 1)
        count = max(int(_QUIET * waveforms.samples.shape[1]), 4)
        white = float(waveforms.samples[chosen, :count].std(axis=1, dtype=float).mean()) * abs(self.scale)
        noise = white / (2 * np.pi**0.5 * sigma) ** 0.5
        for start in range(0, len(chosen), size):
            level = _level(waveforms.samples[chosen[start : start + size]])[0][:, self.kept]
            rows[start : start + size, 1:-1] = _gated(_smooth(level * self.scale, sigma), noise)
        return replace(self, rows=rows, noise=noise, white=white)

    @property
    def times_ns(self) -> Floats:
        return self.first_ns + self.step_ns * np.arange(self.rows.shape[1], dtype=float)

    def at(self, ns: Floats, row: NDArray[np.int64] | int = 0) -> Floats:
        """Interpolated linearly, and 0 outside."""
        size = self.rows.shape[1]
        place = ((ns - self.first_ns) / self.step_ns).clip(0, size - 1)
        below = np.minimum(place.astype(np.int64), size - 2)
        low, high = (self.rows.take(row * size + below + n) for n in (0, 1))
        return np.asarray(low + (high - low) * (place - below))
