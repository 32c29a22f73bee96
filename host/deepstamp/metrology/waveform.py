"""The delay between two traces of one beam, and a beam monitor's own delay from it.

See docs/tasks/calibration/waveform.md.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from ..errors import InputError
from ..stats.arrays import Floats
from .calibrate import check_path
from .estimators.alignment import Alignment, Peak, align
from .inputs.traces import MAX_SAMPLES, Trace
from .readings import Estimate, Measured, combine

SIGN = "the time of the beam in trace B minus that in trace A; positive when B shows it later"
MONITOR_SIGN = "from the beam passing the monitor to the oscilloscope's input"
# The CERN note found that a current transformer's delay depends on the set-up by about this much.
EDGE_UNCERTAINTY_NS = 10.0
_LEAST_CORRELATION = 0.5
_GOOD_CORRELATION = 0.9
_LEAST_SIGNIFICANCE = 10


@dataclass(frozen=True, kw_only=True)
class TraceDelay:
    """How much later trace B shows the beam than trace A. `step_ns` is the step of `alignment`."""

    a: Trace
    b: Trace
    step_ns: float
    alignment: Alignment

    def delay_ns(self, peak: Peak) -> float:
        return self.b.first_ns - self.a.first_ns + peak.lag * self.step_ns

    @property
    def rivals_ns(self) -> list[float]:
        """The other delays that fit the traces, the best of them first."""
        return [self.delay_ns(peak) for peak in self.alignment.rivals]

    @property
    def delay(self) -> Estimate:
        """The best delay. Its uncertainty reaches to the farthest rival."""
        best_ns = self.delay_ns(self.alignment.best)
        budget_ns = {name: error * self.step_ns for name, error in self.alignment.errors.items()}
        if self.rivals_ns:
            budget_ns["rivals"] = max(abs(ns - best_ns) for ns in self.rivals_ns)
        return Estimate(best_ns, budget_ns)

    @property
    def warnings(self) -> list[str]:
        warnings = []
        if self.rivals_ns:
            listed = ", ".join(f"{ns:.1f}" for ns in sorted(self.rivals_ns))
            warnings.append(
                f"the delay is ambiguous: {listed} ns also fit the traces. Record a beam whose bunches are "
                "further apart, with the start of the train in both traces"
            )
        if (correlation := abs(self.alignment.best.correlation)) < _GOOD_CORRELATION:
            warnings.append(
                f"the traces differ in shape or are noisy: their correlation is only {correlation:.2f}; "
                "check the alignment with --plot"
            )
        return warnings

    def monitor_delay(self, pickup_delay: Measured, flight: Measured) -> Estimate:
        """The delay of the monitor in trace A, as `tof --monitor-delay` takes it.

        `pickup_delay` is that of the pick-up's cable, in trace B. `flight` is the beam's time from the
        pick-up to the monitor, and is negative if the beam passes the monitor first.
        """
        traces = Measured(self.delay.ns, self.delay.sigma_ns)
        delay = combine(pickup=(1, pickup_delay), flight=(-1, flight), traces=(-1, traces))
        advice = "give the monitor's trace first, and check whether the pick-up is upstream or downstream"
        check_path("the monitor's delay", delay.ns, advice)
        return delay

    def summary(self) -> dict[str, Any]:
        """As `--json` prints it."""
        delay = self.delay
        coupling = self.alignment.coupling
        high_pass = None
        if not math.isinf(coupling.time_constant):
            side = "B" if coupling.in_second else "A"
            high_pass = {"trace": side, "time_constant_ns": coupling.time_constant * self.step_ns}
        return {
            "delay_ns": delay.ns,
            "sigma_ns": delay.sigma_ns,
            "sign": SIGN,
            "budget_ns": dict(delay.budget_ns),
            "ambiguous": bool(self.rivals_ns),
            "rivals_ns": self.rivals_ns,
            "correlation": abs(self.alignment.best.correlation),
            "inverted": self.alignment.best.correlation < 0,
            "high_pass": high_pass,
            "warnings": self.warnings,
        }


def _resampled(trace: Trace, step_ns: float) -> Floats:
    count = math.floor((len(trace.samples) - 1) * trace.step_ns / step_ns + 1e-6) + 1
    if count > MAX_SAMPLES:
        raise InputError(f"{trace.name} is too long beside the other trace's step; export a shorter part")
    return np.asarray(CubicSpline(trace.times_ns, trace.samples)(trace.first_ns + step_ns * np.arange(count)))


def trace_delay(a: Trace, b: Trace, edge_uncertainty_ns: float = EDGE_UNCERTAINTY_NS) -> TraceDelay:
    """Aligns two traces that share a trigger. Either may be inverted, or capacitively coupled.

    Bunches that are no more than `edge_uncertainty_ns` apart always make the delay ambiguous.
    """
    if edge_uncertainty_ns < 0:
        raise InputError("--edge-uncertainty is negative; leave its sign out")
    step_ns = min(a.step_ns, b.step_ns)
    reach = 1.1 * edge_uncertainty_ns / step_ns  # a peak that is just that far away must not slip out
    alignment = align(_resampled(a, step_ns), _resampled(b, step_ns), reach)
    # Traces with many close bunches agree at many delays, which makes the noise look large.
    is_significant = alignment.significance >= _LEAST_SIGNIFICANCE or alignment.spacing is not None
    if abs(alignment.best.correlation) < (_LEAST_CORRELATION if is_significant else _GOOD_CORRELATION):
        raise InputError(
            f"{a.name} and {b.name} do not show the same beam: at no delay do they agree better than noise "
            "could. Check the channels, and that both traces are of one extraction"
        )
    return TraceDelay(a=a, b=b, step_ns=step_ns, alignment=alignment)
