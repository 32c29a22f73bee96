"""The Allan deviation and its relatives, for evenly spaced phase with holes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..errors import InputError
from ..stats.arrays import Floats, Integers

KINDS = ("oadev", "adev", "mdev", "tdev")
MAX_SAMPLES = 100_000_000
_SPARSE_SAMPLES = 4_000_000  # a longer grid must be in proportion to its readings
_MOST_STEPS_FOR_EACH = 50


@dataclass(frozen=True)
class Samples:
    """Phase at steps of `tau0_s`, with NaN for a hole.

    Where `run` changes, the phase has lost its count, as after a missing frequency reading. `data`
    says what was measured, and `notes` what was assumed.
    """

    phase_s: Floats
    tau0_s: float = 1.0
    run: Integers | None = None
    data: str = "phase"
    sign: str = "that of the input"
    fractional: bool = True  # if not, frequency is in the input's own unit
    notes: tuple[str, ...] = ()

    @classmethod
    def of_frequency(cls, frequency: Floats, tau0_s: float = 1.0) -> Self:
        """The mean is removed first: summed, it would use up the digits that hold the noise."""
        holes = np.isnan(frequency)
        if holes.all():
            raise InputError("there are no readings")
        phase = np.cumsum(np.where(holes, 0, frequency - frequency[~holes].mean())) * tau0_s
        run = np.append(0, np.cumsum(holes)) if holes.any() else None
        return cls(np.append(0, phase), tau0_s, run, "frequency")

    @cached_property
    def holes(self) -> int:
        return int(np.isnan(self.phase_s).sum())

    @property
    def breaks(self) -> int:
        return 0 if self.run is None else int(np.count_nonzero(np.diff(self.run)))

    def steps(self) -> tuple[Floats, Floats]:
        """The mean frequency between neighbouring points of one run, and the time of each."""
        places = np.flatnonzero(~np.isnan(self.phase_s))
        joined = slice(None) if self.run is None else np.diff(self.run[places]) == 0
        frequency = np.diff(self.phase_s[places]) / np.diff(places) / self.tau0_s
        return frequency[joined], ((places[1:] + places[:-1]) / 2 * self.tau0_s)[joined]

    def _drift(self, part: slice) -> float:
        piece = replace(self, phase_s=self.phase_s[part], run=None if self.run is None else self.run[part])
        if self.data == "phase" and self.run is None:
            places = np.flatnonzero(~np.isnan(piece.phase_s))
            values, t, degree = piece.phase_s[places], places * self.tau0_s, 2
        else:
            (values, t), degree = piece.steps(), 1
        if len(t) < 3:
            return math.nan
        return float(degree * np.polyfit(t - t.mean(), values - values[0], degree)[0])

    def without_drift(self) -> tuple[Self, float, float]:
        """The samples less a linear frequency drift; that drift per second; and its uncertainty.

        The uncertainty is from the scatter of the four quarters' own drifts.
        """
        count = len(self.phase_s)
        if math.isnan(drift := self._drift(slice(None))):
            raise InputError(
                "--remove-drift needs more readings than these; give a longer record, or leave the option out"
            )
        quarters = [self._drift(slice(n * count // 4, (n + 1) * count // 4)) for n in range(4)]
        t = (np.arange(count) - count / 2) * self.tau0_s
        return (
            replace(self, phase_s=self.phase_s - drift / 2 * t**2),
            drift,
            float(np.std(quarters, ddof=1) / 2),
        )


def on_grid(places: Integers, values: Floats, name: str) -> Floats:
    """Values at rising places from 0, with NaN between them."""
    if places[-1] >= MAX_SAMPLES:
        raise InputError(f"{name} spans over {MAX_SAMPLES} steps, gaps included; cut it at the long gap")
    if places[-1] >= max(_SPARSE_SAMPLES, _MOST_STEPS_FOR_EACH * len(places)):
        last = int(np.diff(places).argmax())
        raise InputError(
            f"{name} is nearly all gap: {places[last + 1] - places[last] - 1} steps are missing after "
            f"reading {last + 1} of {len(places)}; correct the time of the next reading, or cut the record "
            "there"
        )
    grid = np.full(places[-1] + 1, np.nan)
    grid[places] = values
    return grid


def second_differences(samples: Samples, m: int, stride: int = 1) -> Floats:
    """NaN where one touches a hole or spans a break. `stride` is 1 or `m`."""
    x, lag = samples.phase_s[::stride], m // stride
    first = x[lag:] - x[:-lag]
    second = first[lag:] - first[:-lag]
    if samples.run is not None:
        run = samples.run[::stride]
        second[run[2 * lag :] != run[: -2 * lag]] = np.nan
    return second


def deviation(samples: Samples, m: int, kind: str = "oadev") -> tuple[float, int]:
    """The deviation at tau = `m` steps, and how many terms it rests on. A gap is never closed."""
    terms, tau = second_differences(samples, m, m if kind == "adev" else 1), m * samples.tau0_s
    gapped, scale = samples.holes or samples.run is not None, 1 / tau
    if kind in ("mdev", "tdev"):
        if gapped:
            missing = np.isnan(terms)
            terms[missing] = 0
        sums = np.zeros(len(terms) + 1)
        np.cumsum(terms, out=sums[1:])
        terms, scale = sums[m:] - sums[:-m], (scale if kind == "mdev" else 3**-0.5) / m
        if gapped:
            counts = np.append(0, np.cumsum(missing))
            terms = terms[counts[m:] == counts[:-m]]
    elif gapped:
        terms = terms[~np.isnan(terms)]
    return (scale * math.sqrt(terms @ terms / (2 * len(terms))) if len(terms) else math.nan), len(terms)
