"""A run of pulses that the Slave's cycle counts tie together, and the clock's rate along it."""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..events import Flag
from ..formats.link import COARSE_HZ, Setup
from ..formats.records import CORE_HZ
from ..site.model import DEFAULT_CLOCK_DRIFT_PPM
from .pulses import Pulses
from .rate import Rate, RateSearch
from .runaway import edges
from .scales import COARSE_NS, NS

CYCLE_NS = NS // CORE_HZ
SAWTOOTH_NS = 100 / 3  # from peak to peak, of a pulse on satellite time
SAWTOOTH_SIGMA = SAWTOOTH_NS / 12**0.5
UNKNOWN_SIGMA = 1e6 / 12**0.5  # ns; a free-running receiver clock stays within half a millisecond
JITTER_NS = 0.25  # of the pulse and the optical link
MAX_RATE = 100e-6  # no working oscillator is further off
_FREE_RUNNING = DEFAULT_CLOCK_DRIFT_PPM * 1000  # ns a second, of a receiver's own crystal

# In units of Coarse Time.
BLOCK = 16 * COARSE_HZ  # pulses in one block share a fit
MARGINS = tuple(seconds * COARSE_HZ for seconds in (16, 64, 256, 512))  # either side of it, tried in turn
SETTLING = 5 * COARSE_HZ
# A receiver may give UTC with a stale leap count until it hears the true one, which is sent every 750 s.
UTC_TRIAL = 780 * COARSE_HZ
_LONGEST_TRIAL = 2 * UTC_TRIAL  # if no event shows a label after that

_KNOWN = (CYCLE_NS / 2, CYCLE_NS / 12**0.5)  # a phase's largest and rms error, with its bias and without
_UNKNOWN = ((CYCLE_NS + SAWTOOTH_NS) / 2, math.hypot(CYCLE_NS, SAWTOOTH_NS) / 12**0.5)


@dataclass(frozen=True)
class Noise:
    """What site.toml says of the two clocks, in ns a second."""

    oscillator: float
    receiver: float


class Segment:
    """A pulse's *place* is its Coarse Time counted from the segment's first pulse.

    `setup` is None where the records do not say it.
    """

    def __init__(self, setup: Setup | None, noise: Noise, after_step: bool = False) -> None:
        self.setup, self._noise = setup, noise
        self.place = 0  # of the latest pulse
        self.origin: int | None = None  # Coarse Time at place 0, once an event has shown it
        self.labelled = self.last_labelled = 0  # pulses that an event has shown, and the latest's place
        self.on_utc = False
        self.ended = self.before_step = False
        self._after_step = after_step
        self._cycles = 0
        self._all, self._known = Pulses(), Pulses()
        self._drifts: deque[list[int]] = deque()  # each one's first and last place
        self._on_satellites = setup is not None and setup != Setup.RECEIVER

    def advance(self, coarse_steps: int, cycles: int) -> None:
        self.place += coarse_steps
        self._cycles += cycles

    def add_pulse(self, bias_ns: int | None, noisy: bool = False) -> None:
        """Enters the latest pulse. A bias that is not known is never guessed from its neighbours."""
        phase = self._cycles * CYCLE_NS - self.place * COARSE_NS
        if bias_ns is not None and self._on_satellites:
            self._all.add(self.place, phase + bias_ns, _KNOWN, noisy)
            return
        self._all.add(self.place, phase, _UNKNOWN, noisy)
        if bias_ns is not None:
            self._known.add(self.place, phase + bias_ns, _KNOWN, noisy)

    def add_periods(
        self, coarse_steps: int, counts: NDArray[np.int64], bias_ns: int | None, noisy: bool
    ) -> None:
        """`advance` and `add_pulse` for each count. A bias is only for pulses on satellite time."""
        places = self.place + coarse_steps * np.arange(1, len(counts) + 1, dtype=np.int64)
        cycles = self._cycles + np.cumsum(counts)
        phases = cycles * CYCLE_NS - places * COARSE_NS + (bias_ns or 0)
        self._all.extend(places, phases, _UNKNOWN if bias_ns is None else _KNOWN, noisy)
        self.place, self._cycles = int(places[-1]), int(cycles[-1])

    def note_drift(self, since: int) -> None:
        """From that place to the latest pulse, the receiver's clock was seen not to be steady."""
        if self._drifts and since - self._drifts[-1][1] <= MARGINS[0]:
            self._drifts[-1][1] = self.place
        else:
            self._drifts.append([since, self.place])

    def forget_before(self, place: int) -> None:
        while self._drifts and self._drifts[0][1] < place:
            self._drifts.popleft()
        self._all.forget_before(place)
        self._known.forget_before(place)

    def rate(self, start: int, stop: int, period: int, bias_ns: int, causal: bool) -> Rate | int | None:
        """The rate for the pulses from place `start` up to `stop`, whose bias is about `bias_ns`.

        A number instead is the place that the segment must reach first; None, that it has one pulse.
        """
        on_trial = self.on_utc and not causal and self.last_labelled < UTC_TRIAL
        if on_trial and not self.ended and self.place < _LONGEST_TRIAL:
            return self.place + 1
        windows = [(start - 2 * by, stop) if causal else (start - by, stop + by) for by in MARGINS]
        search = RateSearch(self._noise.oscillator, self._unseen(*windows[0], bias_ns), period, causal)
        flags = Flag.TIME_STEP * (on_trial and self.before_step and self.place < _LONGEST_TRIAL)
        for low, high in windows:
            if not (causal or self.ended or self.place >= high):
                return high
            if (self._after_step and low <= 0) or (self.before_step and high > self.place):
                flags |= Flag.TIME_STEP
            if self._on_satellites:
                done = search.try_counts(self._all.window(low, high))
            else:
                if not search.counts:
                    search.try_counts(self._all.window(low, high), on_satellites=False)
                done = search.try_known(self._known.window(low, high), start, stop)
            if done:
                break
        if not (rate := search.result()):
            return None
        if abs(rate.value) > MAX_RATE * NS:
            flags |= Flag.BAD_PULSE
        if causal and start < SETTLING:
            flags |= Flag.SETTLING
        low, high = windows[0]
        near = self._all.window(low, high), self._known.window(low, high)
        return replace(rate, flags=rate.flags | int(flags), edges=tuple(edges(*near, low, high, causal)))

    def _unseen(self, low: int, high: int, bias_ns: int) -> float:
        """Counts alone measure the Slave against the pulses, which may follow a clock that drifts this fast.

        One that happens to be within a sawtooth of GPS time is taken to be steered, as is one that the
        site says is, unless the Slave saw it drift.
        """
        if any(first < high and last >= low for first, last in self._drifts):
            return max(self._noise.receiver, _FREE_RUNNING)
        return 0.0 if self._on_satellites or abs(bias_ns) < SAWTOOTH_NS else self._noise.receiver

    @property
    def beside_step(self) -> bool:
        return self._after_step or self.before_step
