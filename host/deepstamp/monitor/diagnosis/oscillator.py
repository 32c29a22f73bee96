"""The symptom of a Slave's oscillator whose rate changes faster than its noise allows."""

from collections import deque
from typing import NamedTuple

import numpy as np

from ...formats.link import COARSE_HZ, Setup, State
from ...formats.records import CYCLE_NS
from ...stats.arrays import Floats, Integers, Rows
from ...stream.columns import latest
from ..causes import Cause
from ..columns import leading
from ..observation import NOT_SHOWN, Observation, Source
from .phases import BEHIND, LONGEST_TRIAL, Departure, Errors, Phases
from .reference import ReferenceWatch
from .steps import StepWatch
from .symptom import RECEIVER, SECOND, Symptom, at

_COARSE_NS = SECOND // COARSE_HZ
# From peak to peak, in ns: a start edge's rounding, and the pulse's sawtooth.
_ROUNDING: dict[int, float] = {Source.PACKET: 2.0, Source.ASCII: 20.0, Source.PAPER: 20.0}
_SAWTOOTH = 34.0
_UNREPORTED_SAWTOOTH = 100.0
_JUMP = 200e-6  # no oscillator is this far off, so the pulse has moved
_WINDOW_NS = 2_500_000  # the Master takes no pulse that has moved further
_BIAS_AGES = 3  # a measured Clock Bias is of the latest mark, or of one of the two before
_SETTLED = 60 * SECOND
_RETRACE = 50.0  # ns a second: an oven that is warm again gives the old rate this closely
_DRIFTING_MARKS = 3  # in a row; a receiver's noise may set that bit for fewer
_TOLD = 5 * SECOND  # by when it is set, after the receiver's clock has changed its rate
_REFERENCE_CUT = at(RECEIVER, Cause.REFERENCE_CUT)
_ON_SATELLITES = (Setup.GNSS, Setup.GNSS_UNCORRECTED)
_WITH_BIAS = (Setup.GNSS, Setup.RECEIVER, None)


class _Marks(NamedTuple):
    """The counts, places and phases of some marks, and the phases that their Clock Biases correct."""

    counts_ns: Integers
    places: Integers
    phases: Floats
    correcting: Integers  # the marks that show a Clock Bias
    corrected_places: Integers
    corrected_phases: Floats


class OscillatorWatch:
    """Follows the phase against the pulses, and more finely where their Clock Bias is shown.

    `allan_deviation` and `jitter_ns` are what the site states of the oscillator and of the pulses.
    """

    def __init__(
        self,
        log: list[Symptom],
        unit: str,
        allan_deviation: float,
        jitter_ns: float,
        reference: ReferenceWatch,
    ) -> None:
        self._log = log
        self._unit = unit
        self._own = at(unit, Cause.OSCILLATOR_DRIFT)
        self._reference = reference
        self._plain = Phases(allan_deviation * SECOND, jitter_ns)
        self._corrected = Phases(allan_deviation * SECOND, jitter_ns)
        self._steps = StepWatch(log, unit, allan_deviation * SECOND + jitter_ns)
        self._place = 0  # of the latest mark, in Coarse Time
        self._phase = 0.0  # and in ns
        self._origin = 0  # the label of place 0
        self._recent: deque[tuple[int, float]] = deque(maxlen=_BIAS_AGES)
        self._symptom: Symptom | None = None
        self._trial: tuple[Phases, Departure] | None = None  # until it is clear that the rate has changed
        self._good_rate = 0.0
        self._moved = 0  # when the symptom last showed
        self._certain = False  # that the symptom is this oscillator's
        self._drifting = 0  # marks in a row with that bit
        self._drifted = 0  # when there were last enough

    def see(self, seen: Observation, period: int) -> None:
        """Takes the next observation. `period` is the pulses', in ns."""
        time = seen.host_ns
        if seen.link_errors or seen.damaged_bytes or seen.after_gap:  # edges may be moved, or missing
            self._steps.forget()
            self._forget()
            return
        if seen.state != State.MARK:
            if seen.state not in (None, State.NO_LINK):
                self._leave_open(time)
            return
        count_ns = round((seen.cycles or 0) * CYCLE_NS)
        if abs(count_ns - period) > _WINDOW_NS:
            self._steps.forget()
        elif self._steps.see(count_ns, seen.setup, time, period):
            self._forget()
        if abs(count_ns - period) > _JUMP * period:
            self._forget()
            return
        self._place += period // _COARSE_NS
        self._phase += count_ns - period
        if seen.coarse and seen.coarse - self._place != self._origin:  # `paper` can lose records unseen
            self._forget()
            self._origin = seen.coarse - self._place
        self._recent.append((self._place, self._phase))

        plain_errors, corrected_errors = _errors(seen.source, seen.setup)
        if seen.bias_ps is not None and seen.coarse and seen.setup in _WITH_BIAS:
            place = self._place - (seen.coarse - (seen.bias_coarse or 0))
            if (phase := dict(self._recent).get(place)) is not None:
                phase += seen.bias_ps / 1000
                self._add(self._corrected, place, phase, corrected_errors, time, certain=True)
        on_satellites = seen.setup in _ON_SATELLITES
        if on_satellites or self._reference.steered:
            self._add(self._plain, self._place, self._phase, plain_errors, time, certain=on_satellites)
        elif self._plain.samples:
            self._plain.clear()
        if seen.drifting is not None:
            self._blame(seen.drifting, time, period)

    def quiet(self, marks: Rows, period: int) -> int:
        """How many of these marks, from the first, show nothing new. No other rows may have a symptom."""
        if self._symptom or not len(marks):
            return 0
        source, setup = _kind(marks)
        found = self._follow(marks, period)
        plain = np.abs(found.counts_ns - period) <= _JUMP * period
        plain &= (marks["source"] == source) & (marks["setup"] == marks["setup"][0])
        plain &= (marks["coarse"] == 0) | (marks["coarse"] - found.places == self._origin)
        limits = [leading(plain), self._steps.quiet(found.counts_ns)]
        plain_errors, corrected_errors = _errors(source, setup)
        if len(found.correcting):
            count = self._corrected.quiet(found.corrected_places, found.corrected_phases, corrected_errors)
            limits.append(int(np.append(found.correcting, len(marks))[count]))
        if setup in _ON_SATELLITES or self._reference.steered:
            limits.append(self._plain.quiet(found.places, found.phases, plain_errors))
        return min(limits)

    def skim(self, marks: Rows, period: int) -> None:
        """Takes marks that are `quiet`, as `see` would one by one."""
        if not len(marks):
            return
        found = self._follow(marks, period)
        self._steps.skim(found.counts_ns)
        self._corrected.skim(found.corrected_places, found.corrected_phases)
        if _kind(marks)[1] in _ON_SATELLITES or self._reference.steered:
            self._plain.skim(found.places, found.phases)
        else:
            self._plain.clear()
        recent = slice(-_BIAS_AGES, None)
        self._recent.extend(zip(found.places[recent].tolist(), found.phases[recent].tolist(), strict=True))
        self._place, self._phase = self._recent[-1]
        if marks["drifting"][0] != NOT_SHOWN:
            numbers = np.arange(1, len(marks) + 1)
            in_a_row = numbers - latest(numbers, marks["drifting"] == 0, -self._drifting)
            self._drifting = int(in_a_row[-1])
            self._drifted = int(latest(marks["host_ns"], in_a_row >= _DRIFTING_MARKS, self._drifted)[-1])

    def _follow(self, marks: Rows, period: int) -> _Marks:
        """What `see` would compute for these marks, if each came one period after the one before."""
        step = period // _COARSE_NS
        counts_ns = np.rint(np.nan_to_num(marks["cycles"]) * CYCLE_NS).astype(np.int64)
        places = self._place + step * np.arange(1, len(marks) + 1)
        phases = self._phase + np.cumsum(counts_ns - period)

        known_phases = np.append([phase for _, phase in self._recent], phases)
        ages, rest = np.divmod(marks["coarse"] - marks["bias_coarse"], step)
        owners = len(self._recent) + np.arange(len(marks)) - ages
        shown = (marks["coarse"] != 0) & (marks["bias_coarse"] != 0) & (_kind(marks)[1] in _WITH_BIAS)
        correcting = np.flatnonzero(shown & (rest == 0) & (ages >= 0) & (ages < _BIAS_AGES) & (owners >= 0))
        return _Marks(
            counts_ns=counts_ns,
            places=places,
            phases=phases,
            correcting=correcting,
            corrected_places=(places - step * ages)[correcting],
            corrected_phases=known_phases[owners[correcting]] + marks["bias_ps"][correcting] / 1000,
        )

    def _blame(self, drifting: bool, time: int, period: int) -> None:
        """With no events, only the bit `drifting` says which of the two clocks has changed."""
        self._drifting = self._drifting + 1 if drifting else 0
        if self._drifting >= _DRIFTING_MARKS:
            self._drifted = time
        symptom = self._symptom
        if symptom is None or self._certain:
            return
        if self._drifted > symptom.start - BEHIND * _COARSE_NS:
            symptom.suspects = _REFERENCE_CUT
            self._moved = time
            if time - self._drifted > _DRIFTING_MARKS * SECOND:
                self._end(max(self._drifted, symptom.start))
                self._forget()
        elif period == SECOND and time - symptom.start > _TOLD:  # at 10 Hz the bit is too coarse
            symptom.suspects = self._own

    def _leave_open(self, time: int) -> None:
        """The receiver has failed too, before it could tell which of the two clocks had changed."""
        if (symptom := self._symptom) and len(symptom.suspects) > 1 and time - symptom.start <= _TOLD:
            self._end(time)
            self._forget()

    def _end(self, time: int) -> None:
        assert self._symptom
        self._symptom.end = time
        self._symptom = None
        self._trial = None

    def _forget(self) -> None:
        self._plain.clear()
        self._corrected.clear()
        self._recent.clear()
        self._trial = None

    def _add(
        self, phases: Phases, place: int, phase: float, errors: Errors, time: int, *, certain: bool
    ) -> None:
        """Unless `certain`, the pulses themselves may have changed their rate."""
        moves = phases.add(place, phase, errors)
        if moves:
            if self._symptom is None:
                self._symptom = Symptom(self._unit, self._own + _REFERENCE_CUT, time - 2 * SECOND)
                self._log.append(self._symptom)
                self._trial = (phases, phases.departure())
                self._good_rate = phases.old_rate
                self._certain = False
            if certain:
                self._symptom.suspects = self._own
                self._certain = True
            self._moved = time
        elif self._symptom and moves is not None:
            if abs(phases.rate - self._good_rate) > _RETRACE:
                self._moved = time
            elif time - self._moved > _SETTLED:
                self._end(self._moved)
        if self._trial and self._trial[0] is phases:
            self._try(*self._trial)

    def _try(self, phases: Phases, departure: Departure) -> None:
        """Withdraws the symptom if the rate proves to be unchanged: the phase only stepped, or scattered."""
        symptom = self._symptom
        if not symptom or symptom.suspects == _REFERENCE_CUT or self._place - departure.left > LONGEST_TRIAL:
            self._trial = None
            return
        if (step_ns := phases.step_ns(departure)) is None:
            return
        symptom.suspects = ()
        self._end(symptom.start)
        self._forget()
        if step_ns:
            self._steps.note_small(step_ns, symptom.start)


def _kind(marks: Rows) -> tuple[int, int | None]:
    """The source and the set-up of the first mark."""
    setup = int(marks["setup"][0])
    return int(marks["source"][0]), None if setup == NOT_SHOWN else setup


def _errors(source: int, setup: int | None) -> tuple[Errors, Errors]:
    """The known errors of a plain phase, and of one that its Clock Bias corrects."""
    rounding = _ROUNDING[source]
    sawtooth = _UNREPORTED_SAWTOOTH if setup == Setup.GNSS_UNCORRECTED else _SAWTOOTH
    plain = Errors(span=rounding + sawtooth, variance=(rounding**2 + sawtooth**2) / 12)
    if setup is None:  # format `paper` does not say when a bias is only predicted
        return plain, plain
    return plain, Errors(span=rounding, variance=rounding**2 / 12)
