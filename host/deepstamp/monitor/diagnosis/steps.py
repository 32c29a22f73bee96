"""The symptom of a pulse that moves, and stays where it has moved to."""

from collections import deque

import numpy as np

from ...formats.link import Setup
from ...stats.arrays import Integers
from ..causes import Cause
from ..columns import leading
from .symptom import RECEIVER, SECOND, Symptom, at

_PULSE_STEP = at(RECEIVER, Cause.PULSE_STEP)
_PLAIN_STEP_NS = 500  # every format shows this in one count, whatever the receiver's sawtooth
_DEVIATIONS = 12  # of the stated noises, by which a count may differ from its neighbours
_CLOCK_JUMP_NS = 500_000  # a receiver sets its own clock by a multiple of this, and says so in its bias
_CLOCK_JUMP_ERROR_NS = 5000
_RETURN = 300 * SECOND  # a pulse that steps back within this time has had one fault


class StepWatch:
    """Finds the one count between marks that differs from its neighbours.

    `noise_ns` is what the site states of the pulses' jitter and the oscillator's wander in a second.
    """

    def __init__(self, log: list[Symptom], unit: str, noise_ns: float) -> None:
        self._log = log
        self._unit = unit
        self._least_ns = _PLAIN_STEP_NS + _DEVIATIONS * noise_ns
        self._counts_ns: deque[int] = deque(maxlen=4)  # of the latest periods in a row
        self._latest: Symptom | None = None  # unless the pulse has stepped back since
        self._latest_ns = 0.0

    def forget(self) -> None:
        """The next count does not follow the last."""
        self._counts_ns.clear()

    def see(self, count_ns: int, setup: int | None, time: int, period: int) -> bool:
        """Takes the count of one period, which ended at `time`. Returns whether the last one had a step."""
        self._counts_ns.append(count_ns)
        if len(self._counts_ns) < 4:
            return False
        earlier, before, middle, after = self._counts_ns
        step_ns = middle - (before + after) / 2
        # One stray pulse makes two counts wrong, and a change of rate makes all later ones different.
        if (
            abs(step_ns) < self._least_ns
            or max(abs(after - before), abs(before - earlier)) > abs(step_ns) / 3
        ):
            return False
        self._counts_ns[2] = before
        if setup in (Setup.GNSS, Setup.GNSS_UNCORRECTED) or not _is_clock_jump(step_ns):
            local = at(self._unit, Cause.OSCILLATOR_DRIFT, Cause.FIBER_NOISY)
            symptom = Symptom(self._unit, _PULSE_STEP, time - period, excuses=local[1:], otherwise=local)
            self._note(symptom, step_ns)
        return True

    def note_small(self, step_ns: float, time: int) -> None:
        """Takes a step that only many samples showed, and that another Slave may have missed."""
        suspects = _PULSE_STEP + at(self._unit, Cause.OSCILLATOR_DRIFT)
        excuses = at(RECEIVER, Cause.REFERENCE_CUT) + at(self._unit, Cause.FIBER_NOISY)
        self._note(Symptom(self._unit, suspects, time, excuses=excuses, proven=True), step_ns)

    def quiet(self, counts_ns: Integers) -> int:
        """How many of these counts, from the first, can neither be a step nor show one."""
        changes = np.abs(np.diff(np.append(self._counts_ns, counts_ns)))
        return max(leading(changes < self._least_ns / 2) + 1 - len(self._counts_ns), 0)

    def skim(self, counts_ns: Integers) -> None:
        """Takes counts that are `quiet`."""
        self._counts_ns.extend(counts_ns[-4:].tolist())

    def _note(self, symptom: Symptom, step_ns: float) -> None:
        latest = self._latest
        returns = abs(step_ns + self._latest_ns) < abs(step_ns) / 2
        if latest and returns and symptom.start - latest.start < _RETURN:
            latest.end = symptom.start
            self._latest = None
            return
        symptom.end = symptom.start
        way = "later" if step_ns > 0 else "earlier"
        symptom.detail = f"The pulse came about {float(f'{abs(step_ns):.1g}'):,.0f} ns {way} from then on."
        self._log.append(symptom)
        self._latest = symptom
        self._latest_ns = step_ns


def _is_clock_jump(step_ns: float) -> bool:
    jumps = round(step_ns / _CLOCK_JUMP_NS)
    return jumps != 0 and abs(step_ns - jumps * _CLOCK_JUMP_NS) < _CLOCK_JUMP_ERROR_NS
