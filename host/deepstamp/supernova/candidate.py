"""Tells a burst from a rate that rises and stays up, as it does when a run starts.

At the moment that the threshold is crossed, the two look the same. A supernova has faded some 15 s later.
So the peak is compared with the rate that follows it, and with the rate just before it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..time.scales import NS
from .baseline import Baseline
from .chance import Background
from .history import History

LEAST_STEP_NS = 10 * NS
_FADING_STEPS = 1.5  # from the trigger until the rate after it is measured
_LEAST_STEPS = 3  # measured before a rate is said to have stayed up
_USUAL_STEPS = 6  # measured before a faint burst is said to have left no trace
_MOST_STEPS = 30
_STEPS_BEFORE = (6, 24, 96)
_RAISED_CHANCE = 1e-3


class Verdict(NamedTuple):
    """`background` is what the peak stands out from if it `is_burst`, and else the new rate.

    That rate was measured until `until_gps_ns`.
    """

    is_burst: bool
    background: Background
    until_gps_ns: int = 0


@dataclass
class Candidate:
    """The event at which the window reached its `threshold`. Judging it goes in steps of `step_ns`."""

    gps_ns: int
    threshold: int
    background: Background
    window_ns: int
    most_false_hz: float
    verdict: Verdict | None = None
    _recent: Sequence[Background] = ()
    _steps_done: int = 0

    @property
    def step_ns(self) -> int:
        return max(self.window_ns, LEAST_STEP_NS)

    @property
    def faded_gps_ns(self) -> int:
        """When a supernova would have faded."""
        return self.gps_ns + round(_FADING_STEPS * self.step_ns)

    def look_back(self, baseline: Baseline, row: int) -> None:
        """Notes the rates over several spans just before the trigger, which is event `row`."""
        samples = (baseline.recent(row, steps * self.step_ns) for steps in _STEPS_BEFORE)
        self._recent = [sample for sample in samples if sample.seconds >= self.step_ns / NS]

    def judge(self, history: History, row: int, floor: int, quiet_ns: int, ended: bool) -> Verdict | None:
        """The verdict, or None while more of the stream is needed.

        The trigger is event `row`, and events before `floor` belong to an earlier burst. No event has come
        for `quiet_ns` since the last one. If the stream has `ended`, there is always a verdict.
        """
        known_ns = int(history.times[-1]) + quiet_ns
        next_step_ns = self.faded_gps_ns + (self._steps_done + 1) * self.step_ns
        if self.verdict is None and (known_ns > next_step_ns or quiet_ns or ended):
            stop = int(np.searchsorted(history.times, self.faded_gps_ns, "right"))
            peak = int(history.window_counts(row, stop, self.window_ns, floor).max())
            self.verdict = self._verdict(history, peak, known_ns, quiet_ns, ended)
        return self.verdict

    def _verdict(
        self, history: History, peak: int, known_ns: int, quiet_ns: int, ended: bool
    ) -> Verdict | None:
        raised = [sample for sample in self._recent if self._is_raised(sample)]
        background = max(raised, key=lambda sample: sample.rate_hz, default=self.background)
        if raised and not self._stands_out(peak, background):
            return Verdict(False, background, self.gps_ns)
        burst = Verdict(True, background)
        while (until_ns := self.faded_gps_ns + (self._steps_done + 1) * self.step_ns) < known_ns:
            self._steps_done += 1
            after = history.sample(self.faded_gps_ns, until_ns)
            latest = history.sample(until_ns - self.step_ns, until_ns)
            if self._stands_out(peak, after) or self._stands_out(peak, latest):
                return burst
            if not self._is_raised(after):
                if self._steps_done >= _USUAL_STEPS:
                    return burst
            elif self._steps_done >= _MOST_STEPS or (
                self._steps_done >= _LEAST_STEPS and self._outweighs(after, peak)
            ):
                return Verdict(False, after, until_ns)
        if self._stands_out(peak, Background(0, quiet_ns / NS)):
            return burst
        if not ended:
            return None
        if known_ns < self.faded_gps_ns:
            return burst  # better an alert that says it was cut short than none
        after = history.sample(min(self.faded_gps_ns, known_ns - self.step_ns), known_ns)
        has_faded = after.seconds > 0 and (
            after.p_value(peak, self.window_ns / NS) < _RAISED_CHANCE * self.window_ns / self.step_ns
        )
        return Verdict(False, after, known_ns) if self._is_raised(after) and not has_faded else burst

    def _is_raised(self, sample: Background) -> bool:
        """Whether a sample has more events than the background can account for."""
        if not (sample.events and sample.seconds):
            return False
        return self.background.p_value(sample.events, sample.seconds) < _RAISED_CHANCE

    def _stands_out(self, peak: int, sample: Background) -> bool:
        """Whether the peak would be over the threshold if this sample were the background."""
        return sample.seconds > 0 and sample.is_rare(peak, self.window_ns / NS, self.most_false_hz)

    def _outweighs(self, after: Background, peak: int) -> bool:
        """Whether more has come after the peak than in it. A burst's tail has less."""
        rate_hz = self.background.rate_hz
        return bool(after.events - rate_hz * after.seconds >= peak - rate_hz * self.window_ns / NS)
