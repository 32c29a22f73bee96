"""The symptoms in the receiver's clock, where a rubidium feeds it."""

from collections import deque
from itertools import pairwise
from statistics import median

import numpy as np

from ...formats.link import COARSE_HZ
from ...raw.folder import MASTER
from ...stats.arrays import Floats, Integers
from ...stream.columns import previous
from ..causes import Cause
from ..columns import leading, thinned
from .symptom import RECEIVER, SECOND, Symptom, at

STEERED_PPM = 1e-3  # a site that states less has a rubidium
_CALM = 3.0  # ns a second: no steered clock seems faster
_WILD = 20.0  # and few crystals are slower
_SUDDEN_SAMPLES = 3  # within which a clock that has lost its reference runs wild
_CALM_SAMPLES = 5
_JUMP_NS = 1e6  # by which a receiver steps its clock
_MINUTE = 60 * COARSE_HZ
_STRAYED_NS, _STRAY_MINUTES = 40.0, 45
_STEADY_NS, _STEADY_MINUTES = 12.0, 20
_SMOOTH_NS, _SMOOTH_MINUTES = 30.0, 10  # from each minute to the next: no crystal keeps to that
_RELOCKING = 3600 * SECOND  # a loop that has locked again takes this long to pull the phase back


def _rate(change_ns: Floats | float, coarse: Integers | int) -> Floats | float:
    """In ns a second, from a change of the bias over so much Coarse Time, less any jump of the clock."""
    return ((change_ns + _JUMP_NS / 2) % _JUMP_NS - _JUMP_NS / 2) * COARSE_HZ / coarse


class ReferenceWatch:
    """`stated` says that the site has a rubidium. Otherwise the clock must first show that it has."""

    def __init__(self, log: list[Symptom], stated: bool) -> None:
        self._log = log
        self._stated = stated
        self._last: tuple[int, float, int] | None = None  # label, bias, arrival
        self._calm = 0  # samples in a row
        self._restless = 0
        self._was_calm = False
        self._rate = 0.0
        self._changed = 0  # when the latest run of samples began
        self._cut: Symptom | None = None
        self._unlocked: Symptom | None = None
        self._minute: list[float] = []
        self._minute_number = 0
        self._minutes: deque[tuple[int, float]] = deque(maxlen=_STRAY_MINUTES + 1)

    @property
    def steered(self) -> bool:
        return not self._restless and (self._stated or self._calm >= _CALM_SAMPLES)

    def see(self, coarse: int, bias_ns: float, time: int) -> None:
        """Takes the bias of the receiver's clock at the pulse of this label, which arrived at `time`."""
        last = self._last
        if last and -_MINUTE < coarse - last[0] < COARSE_HZ:
            return
        self._last = coarse, bias_ns, time
        if not last or coarse < last[0]:
            return
        rate = float(_rate(bias_ns - last[1], coarse - last[0]))
        if abs(rate) < _CALM:
            self._see_calm(time)
            self._see_phases(coarse // _MINUTE, [bias_ns], time)
        else:
            self._see_restless(rate, time)
        self._rate = rate

    def quiet(self, labels: Integers, biases_ns: Floats) -> int:
        """How many of these samples, from the first, leave the clock as calm or as restless as it is."""
        if self._last is None:
            return 0
        taken, rates = self._rates(labels, biases_ns)
        if self._calm >= _CALM_SAMPLES:
            count = leading(np.abs(rates) < _CALM)
        elif self._restless > _SUDDEN_SAMPLES and (self._cut or not self._stated):
            count = leading(np.abs(rates) >= _CALM)
        else:
            count = 0
        highest = np.maximum(np.maximum.accumulate(labels), self._last[0])
        return min(int(np.append(taken, len(labels))[count]), leading(highest - labels < _MINUTE))

    def skim(self, labels: Integers, biases_ns: Floats, times: Integers) -> None:
        """Takes samples that are `quiet`, as `see` would one by one."""
        if not len(labels):
            return
        taken, rates = self._rates(labels, biases_ns)
        if not len(taken):
            return
        self._last = int(labels[taken[-1]]), float(biases_ns[taken[-1]]), int(times[taken[-1]])
        self._rate = float(rates[-1])
        if self._restless:
            self._restless += len(taken)
            if np.abs(rates).max() > _WILD:
                self._minute.clear()
                self._minutes.clear()
            return
        self._calm += len(taken)
        minutes = labels[taken] // _MINUTE
        starts = np.flatnonzero(minutes != previous(minutes, -1)).tolist()
        for start, stop in pairwise([*starts, len(taken)]):
            self._see_phases(
                int(minutes[start]), biases_ns[taken[start:stop]].tolist(), int(times[taken[start]])
            )

    def _rates(self, labels: Integers, biases_ns: Floats) -> tuple[Integers, Floats]:
        """The indices of the samples that `see` would use, and the clock's rate at each."""
        assert self._last
        last_label, last_bias_ns, _ = self._last
        taken = thinned(labels, COARSE_HZ, last_label + COARSE_HZ)
        changes_ns = np.diff(biases_ns[taken], prepend=last_bias_ns)
        return taken, np.asarray(_rate(changes_ns, np.diff(labels[taken], prepend=last_label)))

    def _see_calm(self, time: int) -> None:
        if not self._calm:
            self._changed = time
        self._calm, self._restless = self._calm + 1, 0
        if self._cut and self._calm > 2:
            self._cut.end, self._cut = self._changed, None

    def _see_restless(self, rate: float, time: int) -> None:
        if not self._restless:
            self._was_calm, self._changed = self._calm >= _CALM_SAMPLES, time
        self._calm, self._restless = 0, self._restless + 1
        # One wild sample is a jump, as when the receiver restarts. A crystal leaves zero gradually.
        wild = min(abs(rate), abs(self._rate)) > _WILD and rate * self._rate > 0
        if (
            wild
            and not self._cut
            and (self._stated or (self._was_calm and self._restless <= _SUDDEN_SAMPLES))
        ):
            self._cut = Symptom(MASTER, at(RECEIVER, Cause.REFERENCE_CUT), self._changed)
            self._log.append(self._cut)
        if abs(rate) > _WILD:
            self._minute.clear()
            self._minutes.clear()

    def _see_phases(self, number: int, biases_ns: list[float], time: int) -> None:
        """Takes samples from the minute of this number. The first arrived at `time`."""
        if number != self._minute_number and self._minute:
            if number - self._minute_number > _SMOOTH_MINUTES:
                self._minutes.clear()
            else:
                self._minutes.append((time - 30 * SECOND, median(self._minute)))
                self._judge_minutes()
            self._minute = []
        self._minute_number = number
        self._minute += biases_ns

    def _judge_minutes(self) -> None:
        times, biases = zip(*self._minutes, strict=True)
        spell, recent = self._unlocked, biases[-_STEADY_MINUTES - 1 :]
        if spell and spell.end is None:
            if len(recent) > _STEADY_MINUTES and max(recent) - min(recent) < _STEADY_NS:
                spell.end = times[-len(recent)]
                self._minutes = deque(list(self._minutes)[-len(recent) :], self._minutes.maxlen)
            return
        steps = [after - before for before, after in pairwise(biases)]
        far = [n for n, bias in enumerate(biases) if abs(bias - biases[-1]) > _STRAYED_NS]
        if not far or not (
            self._stated or (len(steps) >= _SMOOTH_MINUTES and max(map(abs, steps)) < _SMOOTH_NS)
        ):
            return
        first = far[-1]
        slope = (biases[-1] - biases[first]) / (len(steps) - first)
        while first and steps[first - 1] / slope > 0.5:
            first -= 1
        if spell and times[first] - (spell.end or 0) < _RELOCKING:
            spell.end = None
        else:
            suspects = at(RECEIVER, Cause.RUBIDIUM_UNLOCKED)
            self._unlocked = Symptom(MASTER, suspects, times[first], reopens=2 * _RELOCKING)
            self._log.append(self._unlocked)
