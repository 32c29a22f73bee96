"""An oscillator's phase against the pulses, and whether it keeps to a straight line."""

from collections import deque
from typing import NamedTuple, TypeVar

import numpy as np

from ...formats.link import COARSE_HZ
from ...stats.arrays import Floats, Integers
from ..columns import leading, thinned

AHEAD = 4 * COARSE_HZ  # how far the phase is predicted
BEHIND = 40 * COARSE_HZ  # and from how far back
_SHORTEST_LINE = 2 * COARSE_HZ
_DEVIATIONS = 12.0  # Allan deviations, by which the rate may change
_NOISE_NS = 8.0  # from peak to peak, that any real receiver's pulse has
_JITTERS = 7.0  # times the pulses' rms jitter, by which the phase may differ from one sample to another
_ROUGH_SAMPLES = 256  # from which that jitter is learnt
_ROUGHEST_NS = 100  # that a sample counts for, so that one wild pulse hides little
_RMS_PER_MEAN = 1.25  # of the absolute value, for a Gaussian
_SHORTEST_TRIAL = 8 * COARSE_HZ  # of samples after a departure, that show the rate to be unchanged
LONGEST_TRIAL = 24 * COARSE_HZ
_FEWEST_ON_TRIAL = 3

_Value = TypeVar("_Value", float, Floats)


class Errors(NamedTuple):
    """The known errors of a sample, in ns: their sum from peak to peak, and their variance."""

    span: float
    variance: float


class Departure(NamedTuple):
    """The phase left a line of `rate` ns a second after the place `kept`, and had done so by `left`."""

    kept: int
    left: int
    rate: float
    behind_s: float  # the length of that line
    tolerance_ns: float  # by how much two samples could then differ by chance


class Phases:
    """Samples of the phase, about once a second. A place is in Coarse Time, and a phase in ns.

    `wander_ns` is the oscillator's Allan deviation in ns a second. The pulses' jitter is learnt from how
    rough the samples are, and is at least `jitter_ns`.
    """

    def __init__(self, wander_ns: float, jitter_ns: float) -> None:
        self.samples: deque[tuple[int, float]] = deque()
        self.rate = 0.0  # ns a second, since the anchor
        self.old_rate = 0.0  # and before it
        self._wander_ns = wander_ns
        self._jitter_ns = jitter_ns
        self._anchor = 0  # the latest sample that is AHEAD old
        self._excess = 0.0  # the latest change of the rate, over its limit
        self._tolerance = 0.0  # the latest sample's, in ns
        self._roughness_ps: deque[int] = deque(maxlen=_ROUGH_SAMPLES)

    def clear(self) -> None:
        """Starts a new line. What was learnt of the jitter stays."""
        self.samples.clear()
        self._anchor = 0
        self._excess = 0.0

    def add(self, place: int, phase: float, errors: Errors) -> bool | None:
        """Whether the phase has twice in a row left the line of older samples; None if it cannot tell."""
        samples = self.samples
        if samples and place - samples[-1][0] < COARSE_HZ:
            return None
        samples.append((place, phase))
        while place - samples[0][0] > BEHIND:
            samples.popleft()
        if len(samples) >= 3:
            roughness = _roughness_ns(*samples[-3], *samples[-2], place, phase)
            self._roughness_ps.append(round(1000 * min(roughness, _ROUGHEST_NS)))
        self._anchor = len(samples) - 1
        while self._anchor and place - samples[self._anchor][0] < AHEAD:
            self._anchor -= 1
        first, first_phase = samples[0]
        middle, middle_phase = samples[self._anchor]
        if middle - first < _SHORTEST_LINE:
            return None
        ahead_s = (place - middle) / COARSE_HZ
        behind_s = (middle - first) / COARSE_HZ
        self.rate = (phase - middle_phase) / ahead_s
        self.old_rate = (middle_phase - first_phase) / behind_s
        self._tolerance = self._tolerance_ns(
            errors, float(sum(self._roughness_ps)), float(len(self._roughness_ps))
        )
        before = self._excess
        self._excess = (self.rate - self.old_rate) / self._limit(self._tolerance, ahead_s, behind_s)
        return abs(before) > 1 and abs(self._excess) > 1 and before * self._excess > 0

    def departure(self) -> Departure:
        """Where the phase left its line, just after `add` has said that it did."""
        kept = self.samples[self._anchor][0]
        behind_s = (kept - self.samples[0][0]) / COARSE_HZ
        return Departure(kept, self.samples[-1][0], self.old_rate, behind_s, self._tolerance)

    def step_ns(self, departure: Departure) -> float | None:
        """By how much the line has moved, if it proves to have kept its rate; otherwise None.

        It is 0 if the phase only scattered. Ask again after each sample, for LONGEST_TRIAL.
        """
        places, phases = np.array(self.samples).T
        is_before = (places <= departure.kept) & (places >= departure.kept - _SHORTEST_TRIAL)
        is_after = places >= departure.left
        waited = places[-1] - departure.left
        if waited < _SHORTEST_TRIAL or is_after.sum() < _FEWEST_ON_TRIAL or not is_before.any():
            return None
        seconds = (places - departure.kept) / COARSE_HZ
        if np.ptp(phases - np.polyfit(seconds, phases, 1)[0] * seconds) <= self._tolerance:
            return 0.0

        # The step itself has made the samples rough, so the tolerance from before it is the one to use.
        offsets = phases - departure.rate * seconds
        rate_error = departure.tolerance_ns / departure.behind_s / 2 + self._wander_ns
        spread = np.ptp(offsets[is_after]) - rate_error * waited / COARSE_HZ
        step = float(offsets[is_after].mean() - offsets[is_before].mean())
        doubt = departure.tolerance_ns / 2 + rate_error * (
            seconds[is_after].mean() - seconds[is_before].mean()
        )
        return step if spread <= departure.tolerance_ns and abs(step) > doubt else None

    def quiet(self, places: Integers, phases: Floats, errors: Errors) -> int:
        """How many of these samples, from the first, keep to the line."""
        if abs(self._excess) > 1:
            return 0
        taken, places, phases = self._joined(places, phases)
        new = np.arange(len(self.samples), len(places))
        first = np.searchsorted(places, places[new] - BEHIND)
        middle = np.maximum(np.searchsorted(places, places[new] - AHEAD, "right") - 1, first)
        is_rough = new - first >= 2
        totals = np.cumsum(np.append(0, self._roughnesses_ps(places, phases, new[is_rough])))
        known = len(self._roughness_ps) + np.cumsum(is_rough)
        counts = np.minimum(known, _ROUGH_SAMPLES)
        tolerance = self._tolerance_ns(errors, totals[known] - totals[known - counts], counts)

        ahead_s = np.maximum(places[new] - places[middle], 1) / COARSE_HZ
        behind_s = np.maximum(places[middle] - places[first], 1) / COARSE_HZ
        change = (phases[new] - phases[middle]) / ahead_s - (phases[middle] - phases[first]) / behind_s
        keeps = np.abs(change / self._limit(tolerance, ahead_s, behind_s)) <= 1
        count = leading(keeps | (places[middle] - places[first] < _SHORTEST_LINE))
        return int(taken[count])

    def skim(self, places: Integers, phases: Floats) -> None:
        """Takes samples that are `quiet`, as `add` would one by one."""
        _, places, phases = self._joined(places, phases)
        if len(places) == len(self.samples):
            return
        new = np.arange(max(len(self.samples), 2), len(places))
        rough = new[places[new] - places[new - 2] <= BEHIND][-_ROUGH_SAMPLES:]
        self._roughness_ps = deque(self._roughnesses_ps(places, phases, rough).tolist(), _ROUGH_SAMPLES)
        recent = places >= places[-1] - BEHIND
        self.samples = deque(zip(places[recent].tolist(), phases[recent].tolist(), strict=True))

    def _joined(self, places: Integers, phases: Floats) -> tuple[Integers, Integers, Floats]:
        """The indices of the samples that `add` would keep, and then their number in all; and the places
        and phases of the old samples followed by those."""
        start = self.samples[-1][0] + COARSE_HZ if self.samples else np.iinfo(np.int64).min
        taken = thinned(places, COARSE_HZ, start)
        old_places = np.array([place for place, _ in self.samples], np.int64)
        old_phases = np.array([phase for _, phase in self.samples])
        return (
            np.append(taken, len(places)),
            np.append(old_places, places[taken]),
            np.append(old_phases, phases[taken]),
        )

    def _roughnesses_ps(self, places: Integers, phases: Floats, ends: Integers) -> Integers:
        """The roughnesses so far, followed by those of the three samples that end at each of `ends`."""
        columns = (places.astype(np.float64), phases)
        triples = [column[ends - back] for back in (2, 1, 0) for column in columns]
        new = np.rint(1000 * np.minimum(_roughness_ns(*triples), _ROUGHEST_NS))
        return np.append(self._roughness_ps, new).astype(np.int64)

    def _tolerance_ns(self, errors: Errors, roughness_ps: _Value, count: _Value) -> _Value:
        """By how much two samples can differ by chance, given the sum of `count` roughnesses.

        Only what the known errors cannot explain, even by chance, counts as jitter.
        """
        count = count + 1e-9  # there may be none
        variance = (_RMS_PER_MEAN * roughness_ps / count / 1000) ** 2
        unexplained = variance - errors.variance * (1 + 3 / count**0.5)
        jitter_ns = np.sqrt(np.maximum(unexplained, self._jitter_ns**2))
        allowance_ns: _Value = np.maximum(_JITTERS * jitter_ns, _NOISE_NS)
        return errors.span + allowance_ns

    def _limit(self, tolerance_ns: _Value, ahead_s: _Value, behind_s: _Value) -> _Value:
        """The most that a sound oscillator's rate can seem to change, in ns a second."""
        return tolerance_ns * (1 / ahead_s + 1 / behind_s) + _DEVIATIONS * self._wander_ns


def _roughness_ns(
    first: _Value, first_phase: _Value, middle: _Value, middle_phase: _Value, last: _Value, last_phase: _Value
) -> _Value:
    """How far the middle sample is from the line of its neighbours, scaled to the error of one sample."""
    share = (middle - first) / (last - first)
    away = middle_phase - first_phase - share * (last_phase - first_phase)
    scale: _Value = (1 + share * share + (1 - share) * (1 - share)) ** 0.5
    return abs(away) / scale
