"""Time intervals as an instrument gave them, and their mean with its uncertainty."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..errors import InputError
from ..site.entries import parse_delay
from ..stats.arrays import Floats, Integers, Mask
from ..stats.robust import error_of_mean, mad_sigma
from ..tables.uncertainty import CommonTerm, combined
from ..time.scales import NS

OUTLIER_SIGMAS = 5
_ROUNDING_NS = 1e-9
_MOST_REJECTED = 0.25
_STEADY = 1e-3  # of a period: the most that a steady phase moves between readings
_FINEST_NS, _COARSEST_NS = 0.05, 4.0  # steps that a reading is taken to come in


class DelayError(NamedTuple):
    """The error of a delay that was applied to events: its name in a budget, and what identifies it."""

    name: str
    source: str


@dataclass(frozen=True)
class Readings:
    """`ns` is stop minus start. Each array, where there is one, has an item for each reading.

    `unix_ns` dates a reading, well enough to tell its second. `counter_s` is its start on the
    instrument's own clock. `tick_ns` is set if the readings come from a Slave and not from a counter.
    `is_fine` says that both ends have fine times, and `lines_ns` is the rms error that their delay lines
    give to all readings alike. `delays_ns` says how far one standard error of each applied delay moves them.
    """

    name: str
    ns: Floats
    unix_ns: Integers | None = None
    counter_s: Floats | None = None
    tick_ns: float = 0.0
    is_fine: bool = False
    lines_ns: float = 0.0
    one_input: bool = False  # against the instrument's own second, so not an interval
    warnings: tuple[str, ...] = ()
    delays_ns: Mapping[DelayError, float] = field(default_factory=dict)

    def take(self, which: Any) -> Self:
        return replace(
            self,
            ns=self.ns[which],
            unix_ns=None if self.unix_ns is None else self.unix_ns[which],
            counter_s=None if self.counter_s is None else self.counter_s[which],
        )

    @property
    def seconds(self) -> Floats | None:
        """Since the first reading."""
        if self.unix_ns is not None:
            return np.asarray((self.unix_ns - self.unix_ns[0]) / NS, np.float64)
        return None if self.counter_s is None else self.counter_s - self.counter_s[0]


@dataclass(frozen=True, kw_only=True)
class CounterSetup:
    """What a log does not say.

    `unit` is that of bare numbers. `period_ns` is the pulses', by which a counter that starts too late
    reads too much. `sigma_ns` and `timebase`, a fraction of the reading, do not average down.
    """

    unit: str | None = None
    period_ns: float = NS
    sigma_ns: float = 0.1
    timebase: float = 1e-9

    def __post_init__(self) -> None:
        if not 0 <= self.timebase <= 1e-3:
            raise InputError(f"--timebase is {self.timebase:g}; it must be a fraction from 0 to 1e-3")
        if not (self.sigma_ns >= 0 and self.period_ns > 0):
            raise InputError("--counter-uncertainty must not be negative, and --period must be above zero")


USUAL_COUNTER = CounterSetup()


@dataclass(frozen=True)
class Measured:
    """A time difference. `own_ns` is independent of every other one's; `counter_ns` may be shared."""

    ns: float
    own_ns: float = 0.0
    counter_ns: float = 0.0
    readings: Readings | None = None
    kept: Mask | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def parse(cls, text: str, where: str) -> Self:
        """From text such as `91954 ns +- 0.2 ns`."""
        value = parse_delay(text, where)
        return cls(value.ps / 1000, value.sigma_ps / 1000)

    def summary(self) -> dict[str, Any]:
        summary: dict[str, Any] = {"value_ns": self.ns, "sigma_ns": math.hypot(self.own_ns, self.counter_ns)}
        if self.readings is None:
            return summary
        used = self.readings.take(self.kept)
        seconds = used.seconds
        slope = (
            np.polyfit(seconds, used.ns - self.ns, 1)[0] if seconds is not None and seconds.std() else None
        )
        if used.lines_ns:
            summary["lines_sigma_ns"] = used.lines_ns
        return summary | {
            "source": used.name,
            "readings": len(used.ns),
            "rejected": len(self.readings.ns) - len(used.ns),
            "std_ns": float(used.ns.std(ddof=1)),
            "range_ns": [float(used.ns.min()), float(used.ns.max())],
            "drift_ns_per_day": None if slope is None else float(slope) * 86400,
        }


ZERO = Measured(0.0)


def unwrapped(values: Floats, period: float) -> Floats:
    """A steady phase without its jumps of one period, as where a counter shows -5 ns as 0.999999995 s.

    Other values are returned as they are. NaN stays NaN.
    """
    known = ~np.isnan(values)
    steps = np.diff(values[known]) / period
    turns = np.rint(steps)
    if not len(steps) or np.abs(turns).max() != 1 or np.abs(values[known]).max() > 1.5 * period:
        return values
    steady = np.abs(steps - turns) < _STEADY
    if steady.mean() < 1 - _MOST_REJECTED or not turns[steady].any():
        return values
    result = values.copy()
    result[known] -= period * np.append(0, np.cumsum(turns))
    return np.asarray(result - period * np.rint(np.median(result[known]) / period))


def folded(readings: Readings, setup: CounterSetup) -> tuple[Readings, float]:
    """The readings within half a period of zero, and the uncertainty that the counter adds to them."""
    if readings.one_input:
        raise InputError(f"{readings.name} has the pulses of one input only; an interval needs two")
    if readings.tick_ns:
        return readings, 0.0
    period, warnings = setup.period_ns, readings.warnings
    if (typical := float(np.median(np.abs(readings.ns)))) > 1.01 * period:
        raise InputError(
            f"{readings.name}: its readings are about {typical / NS:g} s, more than the pulses' period; "
            "give --unit or --period"
        )
    middle = float(np.quantile(readings.ns, 0.5, method="lower"))
    centre = middle - period * round(middle / period)
    turns = np.clip(np.rint((readings.ns - centre) / period), -1, 1)
    late = np.count_nonzero(turns) > _MOST_REJECTED * len(turns)
    if late:
        warnings += (
            f"{readings.name}: the stop came before the start, so a period of {period / NS:g} s was taken "
            "off; this is right only if the counter's timebase has the pulses' own frequency, to within "
            "--timebase",
        )
    else:
        # A few readings that are over a period long are a missed pulse, and are left to be rejected.
        # Those just short of a period are the negative tail of the others.
        turns = np.where(readings.ns < period, np.maximum(turns, 0), 0)
    ns = readings.ns - turns * period
    span = period if late else typical + period * float(turns.mean())
    return replace(readings, ns=ns, warnings=warnings), math.hypot(setup.sigma_ns, setup.timebase * span)


def inliers(ns: Floats, tick_ns: float = 0.0) -> Mask:
    """Readings come in steps, so the scatter is never taken to be under half a step."""
    steps = np.diff(np.unique(ns))
    step = tick_ns or (steps.min() if len(steps) and steps.min() <= _COARSEST_NS else 0)
    return np.abs(ns - np.median(ns)) <= OUTLIER_SIGMAS * max(mad_sigma(ns), step / 2, _FINEST_NS)


def average(readings: Readings, setup: CounterSetup = USUAL_COUNTER) -> Measured:
    """The mean without outliers. Its uncertainty allows for readings that wander together."""
    readings, counter_ns = folded(readings, setup)
    name, count = readings.name, len(readings.ns)
    if count < 2:
        raise InputError(
            f"{name} has {count} reading, and an uncertainty needs two; take more readings, or give a value "
            "as in '5ns +- 0.1ns'"
        )
    kept = inliers(readings.ns, readings.tick_ns)
    ns, warnings = readings.ns[kept], readings.warnings
    if len(ns) < (1 - _MOST_REJECTED) * count:
        raise InputError(
            f"{name}: {count - len(ns)} of {count} readings are far from the others, at "
            f"{np.median(ns):.3f} ns; check the trigger levels, and that the set-up did not change"
        )
    if len(ns) < count:
        warnings += (f"{name}: left out {count - len(ns)} of {count} readings as outliers",)
    error = math.hypot(error_of_mean(ns - ns[0]), readings.lines_ns)
    rounding_ns = 0.0 if readings.is_fine else readings.tick_ns
    if ns.std() < rounding_ns / 10:  # with nothing to dither it, the rounding does not average
        error = math.hypot(error, rounding_ns / math.sqrt(12))
    if len(ns) >= 10 and ns.std() > max(0.2, 3 * mad_sigma(np.diff(ns)) / math.sqrt(2), rounding_ns):
        warnings += (f"{name} steps or drifts over {np.ptp(ns):.3g} ns, and the mean spans that; see --plot",)
    return Measured(float(ns.mean()), error, counter_ns, readings, kept, warnings)


@dataclass(frozen=True)
class Estimate:
    """A result, and what each input adds to its standard uncertainty, in quadrature."""

    ns: float
    budget_ns: Mapping[str, float] = field(default_factory=dict)

    @property
    def sigma_ns(self) -> float:
        return math.hypot(*self.budget_ns.values())


def combine(**parts: tuple[float, Measured]) -> Estimate:
    """The sum of factors times inputs. Counters' errors add linearly, as it may be the same counter.

    The error of an applied delay enters with its sign, and so cancels where the delay does.
    """
    budget = {name: abs(factor) * part.own_ns for name, (factor, part) in parts.items()}
    budget["counter"] = sum(abs(factor) * part.counter_ns for factor, part in parts.values())
    moved_ns: dict[DelayError, float] = defaultdict(float)
    for factor, part in parts.values():
        for error, ns in part.readings.delays_ns.items() if part.readings else ():
            moved_ns[error] += factor * ns
    terms = (CommonTerm(error.name, abs(ns)) for error, ns in moved_ns.items() if abs(ns) > _ROUNDING_NS)
    budget |= {term.name: term.sigma_ns or 0.0 for term in combined(terms)}
    total = sum(factor * part.ns for factor, part in parts.values())
    return Estimate(total, {name: ns for name, ns in budget.items() if ns})
