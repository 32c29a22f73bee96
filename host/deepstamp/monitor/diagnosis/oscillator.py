"""The symptom of a Slave's oscillator whose rate changes faster than its noise allows."""

from collections import deque

from ...formats.link import COARSE_HZ, Setup, State
from ...formats.records import CORE_HZ
from ..causes import Cause
from ..observation import Observation, Source
from .reference import ReferenceWatch
from .symptom import RECEIVER, SECOND, Symptom, at

_CYCLE_NS = SECOND // CORE_HZ
_COARSE_NS = SECOND // COARSE_HZ
_AHEAD, _BEHIND = 4 * COARSE_HZ, 40 * COARSE_HZ  # how far the phase is predicted, and from how far back
# From peak to peak, in ns: a start edge's rounding, a real receiver's noise, and its pulse's sawtooth.
_ROUNDING = {Source.PACKET: 2.0, Source.ASCII: 20.0, Source.PAPER: 20.0}
_NOISE, _SAWTOOTH, _UNREPORTED = 8.0, 34.0, 100.0
_DEVIATIONS = 12.0  # Allan deviations, by which the rate may change
_JUMP = 200e-6  # no oscillator is this far off, so the pulse has moved
_SETTLED = 60 * SECOND
_RETRACE = 50.0  # ns a second: an oven that is warm again gives the old rate this closely
_DRIFTING_MARKS = 3  # in a row; a receiver's noise may set that bit for fewer
_TOLD = 5 * SECOND  # by when it is set, after the receiver's clock has changed its rate


class _Phases:
    """The oscillator's phase about once a second."""

    def __init__(self, wander: float) -> None:
        self._wander = wander
        self.samples: deque[tuple[int, float]] = deque()
        self._anchor = 0  # the latest sample that is `_AHEAD` old
        self._excess = 0.0
        self.rate = self.old_rate = 0.0  # ns a second: since the anchor, and before it

    def clear(self) -> None:
        self.samples.clear()
        self._anchor, self._excess = 0, 0.0

    def add(self, place: int, phase: float, error: float) -> bool | None:
        """Whether it has twice in a row left the line of the older samples; None if it cannot tell."""
        samples = self.samples
        if samples and place - samples[-1][0] < COARSE_HZ:
            return None
        samples.append((place, phase))
        while place - samples[0][0] > _BEHIND:
            samples.popleft()
            self._anchor = max(self._anchor - 1, 0)
        while self._anchor + 1 < len(samples) and place - samples[self._anchor + 1][0] >= _AHEAD:
            self._anchor += 1
        (first, first_phase), (middle, middle_phase) = samples[0], samples[self._anchor]
        if middle - first < 2 * COARSE_HZ:
            return None
        ahead, behind = (place - middle) / COARSE_HZ, (middle - first) / COARSE_HZ
        self.rate, self.old_rate = (phase - middle_phase) / ahead, (middle_phase - first_phase) / behind
        limit = error * (1 / ahead + 1 / behind) + _DEVIATIONS * self._wander
        before, self._excess = self._excess, (self.rate - self.old_rate) / limit
        return abs(before) > 1 and abs(self._excess) > 1 and before * self._excess > 0


class OscillatorWatch:
    """It follows the phase against the pulses, and more finely where their Clock Bias is shown."""

    def __init__(
        self, log: list[Symptom], unit: str, allan_deviation: float, reference: ReferenceWatch
    ) -> None:
        self._log, self._unit, self._reference = log, unit, reference
        self._plain, self._corrected = (_Phases(allan_deviation * SECOND) for _ in range(2))
        self._place, self._phase = 0, 0.0  # of the latest mark, in Coarse Time and in ns
        self._origin = 0  # the label of place 0
        self._recent: deque[tuple[int, float]] = deque(maxlen=3)
        self._symptom: Symptom | None = None
        self._good_rate = 0.0
        self._moved = 0
        self._certain = False  # that the symptom is this oscillator's
        self._drifting = self._drifted = 0  # marks in a row with that bit, and when there were last enough

    def see(self, seen: Observation, period: int) -> None:
        if seen.link_errors or seen.damaged_bytes or seen.after_gap:  # edges may be moved, or missing
            self._forget()
            return
        if seen.state != State.MARK:
            if seen.state not in (None, State.NO_LINK):
                self._leave_open(seen.host_ns)
            return
        elapsed = (seen.cycles or 0) * _CYCLE_NS
        if abs(elapsed - period) > _JUMP * period:
            self._forget()
            return
        self._place, self._phase = self._place + period // _COARSE_NS, self._phase + elapsed - period
        if (
            seen.coarse and seen.coarse - self._place != self._origin
        ):  # format `paper` can lose records unseen
            self._forget()
            self._origin = seen.coarse - self._place
        self._recent.append((self._place, self._phase))

        error, setup = _ROUNDING[seen.source] + _NOISE, seen.setup
        if seen.bias_ps is not None and seen.coarse and setup in (Setup.GNSS, Setup.RECEIVER, None):
            wanted = self._place - (seen.coarse - (seen.bias_coarse or 0))
            for place, phase in self._recent:
                if place == wanted:  # format `paper` does not say when a bias is only predicted
                    doubt = error + _SAWTOOTH * (setup is None)
                    self._add(self._corrected, place, phase + seen.bias_ps / 1000, doubt, seen.host_ns, True)
        on_satellites = setup in (Setup.GNSS, Setup.GNSS_UNCORRECTED)
        if on_satellites or self._reference.steered:
            error += _UNREPORTED if setup == Setup.GNSS_UNCORRECTED else _SAWTOOTH
            self._add(self._plain, self._place, self._phase, error, seen.host_ns, on_satellites)
        elif self._plain.samples:
            self._plain.clear()
        if seen.drifting is not None:
            self._blame(seen.drifting, seen.host_ns, period)

    def _blame(self, drifting: bool, time: int, period: int) -> None:
        """With no events, only that bit says which of the two clocks has changed."""
        self._drifting = self._drifting + 1 if drifting else 0
        if self._drifting >= _DRIFTING_MARKS:
            self._drifted = time
        if (symptom := self._symptom) and not self._certain:
            if self._drifted > symptom.start - _BEHIND * _COARSE_NS:
                symptom.suspects, self._moved = at(RECEIVER, Cause.REFERENCE_CUT), time
                if time - self._drifted > _DRIFTING_MARKS * SECOND:
                    symptom.end, self._symptom = max(self._drifted, symptom.start), None
                    self._forget()
            elif period == SECOND and time - symptom.start > _TOLD:  # at 10 Hz the bit is too coarse
                symptom.suspects = at(self._unit, Cause.OSCILLATOR_DRIFT)

    def _leave_open(self, time: int) -> None:
        """The receiver has failed too, before it could tell which of the two clocks had changed."""
        if (symptom := self._symptom) and len(symptom.suspects) > 1 and time - symptom.start <= _TOLD:
            symptom.end, self._symptom = time, None
            self._forget()

    def _forget(self) -> None:
        self._plain.clear()
        self._corrected.clear()
        self._recent.clear()

    def _add(self, phases: _Phases, place: int, phase: float, error: float, time: int, certain: bool) -> None:
        """Unless `certain`, the pulses themselves may have changed their rate."""
        moves, symptom = phases.add(place, phase, error), self._symptom
        if moves:
            own = at(self._unit, Cause.OSCILLATOR_DRIFT)
            if symptom is None:
                suspects = own + at(RECEIVER, Cause.REFERENCE_CUT)
                self._symptom = symptom = Symptom(self._unit, suspects, time - 2 * SECOND)
                self._log.append(symptom)
                self._good_rate, self._certain = phases.old_rate, False
            if certain:
                symptom.suspects, self._certain = own, True
            self._moved = time
        elif symptom and moves is not None:
            if abs(phases.rate - self._good_rate) > _RETRACE:
                self._moved = time
            elif time - self._moved > _SETTLED:
                symptom.end, self._symptom = self._moved, None
