"""A cable's delay, from a trace of a pulse and its echo. See docs/tasks/calibration/waveform.md."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from ..errors import InputError
from ..stats.arrays import Floats
from ..stats.robust import mad_sigma
from .calibrate import check_path
from .inputs.traces import Trace
from .readings import ZERO, Estimate, Measured, combine

SIGN = "the cable's delay one way: half the time from the pulse to its echo"
_SMOOTHINGS = 0.7 * 2 ** np.arange(0, 6.5, 0.5)  # in samples, tried in turn until the echo is clear
_EDGE_SIGMAS = 6
_CLEAR_SIGMAS = 36
_SLOPE_OF_NOISE = 0.38  # the rms slope of unit white noise, after a Gaussian smoothing of one sample
_FAINTEST = 0.02  # the swing of an echo, as a share of the whole trace's
_RIVAL = 0.2  # the swing of a rival, as a share of the echo's
_LOSSLESS = 0.98  # the generator's own edges are as large as its pulse, and few echoes are
_FULL_STEP = 0.9  # an opposite step of this share of the pulse's is that pulse's own end


class Edge(NamedTuple):
    """The steepest part of a rise or fall. Lengths are in samples, and `slope` is in sigmas of noise."""

    place: float
    width: float  # of the part that is at least half as steep
    slope: float

    @property
    def error(self) -> float:
        return self.width / 2 / abs(self.slope)


class _Feature(NamedTuple):
    """Edges that follow each other closely, as those of a short pulse do. `step` is the level's change."""

    front: Edge
    swing: float
    step: float
    last: int  # its last sample


@dataclass(frozen=True, kw_only=True)
class Echo:
    """The leading edges of a pulse and of its echo. `reflection` is the echo's swing over the pulse's."""

    trace: Trace
    pulse: Edge
    echo: Edge
    reflection: float
    rivals: list[Edge]
    cables: Measured

    def time_ns(self, edge: Edge) -> float:
        return self.trace.first_ns + edge.place * self.trace.step_ns

    def _one_way_ns(self, edge: Edge) -> float:
        return (self.time_ns(edge) - self.time_ns(self.pulse)) / 2

    @property
    def rivals_ns(self) -> list[float]:
        """The delays that other echoes in the trace would give."""
        return [self._one_way_ns(edge) - self.cables.ns for edge in self.rivals]

    @property
    def delay(self) -> Estimate:
        """The delay one way. An edge that the cable has slowed has no single time, which adds an error."""
        half_step_ns = self.trace.step_ns / 2
        noise_ns = half_step_ns * math.hypot(self.pulse.error, self.echo.error)
        slowing_ns = half_step_ns * math.sqrt(max(self.echo.width**2 - self.pulse.width**2, 0)) / 2
        return combine(
            noise=(1, Measured(self._one_way_ns(self.echo), noise_ns)),
            edges=(1, Measured(0, slowing_ns)),
            cables=(-1, self.cables),
        )

    def summary(self) -> dict[str, Any]:
        """As `--json` prints it."""
        warnings = []
        if self.rivals:
            listed = ", ".join(f"{ns:.1f}" for ns in self.rivals_ns)
            warnings.append(
                f"the delay is ambiguous: other echoes give {listed} ns. Look at --plot for a bad connector "
                "or a second pulse"
            )
        if abs(self.reflection) > _LOSSLESS:
            warnings.append(
                "the echo is as large as the pulse, so it may be the generator's next pulse, or the end of a "
                "long one; check that it moves or goes when you unplug the cable"
            )
        return {
            "delay_ns": self.delay.ns,
            "sigma_ns": self.delay.sigma_ns,
            "sign": SIGN,
            "budget_ns": dict(self.delay.budget_ns),
            "ambiguous": bool(self.rivals),
            "rivals_ns": self.rivals_ns,
            "pulse_ns": self.time_ns(self.pulse),
            "echo_ns": self.time_ns(self.echo),
            "reflection": self.reflection,
            "warnings": warnings,
        }


def _cap(steep: Floats, top: int, share: float) -> tuple[float, float]:
    """The centre and the width of the part of a peak that is above this share of its top."""
    excess = steep - share * steep[top]
    outside = np.flatnonzero(excess <= 0)
    first = outside[outside < top].max(initial=0)
    last = outside[outside > top].min(initial=len(steep) - 1)
    places = np.linspace(first, last, 200)
    weights = CubicSpline(np.arange(first, last + 1), excess[first : last + 1])(places).clip(0)
    return float(np.average(places, weights=weights)), float((last - first) * np.mean(weights > 0))


def _edge(slope: Floats, inside: int) -> Edge:
    """The edge that has this sample at or before its steepest part."""
    steep = slope * np.sign(slope[inside])
    turned = np.flatnonzero(steep[inside:] < steep[inside] / 2)
    top = inside + int(np.argmax(steep[inside : inside + turned[0] if len(turned) else None]))
    return Edge(place=_cap(steep, top, 0.75)[0], width=_cap(steep, top, 0.5)[1], slope=float(slope[top]))


def _spans(slope: Floats, threshold: float, reach: int) -> list[tuple[int, int]]:
    """The first and last sample of each part in which the trace moves. A slow tail stays with its edge."""
    moving = np.flatnonzero(np.abs(slope) > threshold / 2)
    spans: list[tuple[int, int]] = []
    for part in np.split(moving, np.flatnonzero(np.diff(moving) > 2 * reach) + 1):
        first = int(part[0])
        between = slope[spans[-1][1] : first] if spans else slope[:0]
        if 0 < len(between) < 30 * reach and abs(between.mean()) > 1:
            spans[-1] = (spans[-1][0], int(part[-1]))
        elif np.abs(slope[part]).max() > threshold:
            spans.append((first, int(part[-1])))
    return spans


def _features(samples: Floats, smoothing: float) -> list[_Feature]:
    """All that stands out from the noise once the trace is smoothed, in order of time."""
    level = gaussian_filter1d(samples, smoothing, mode="reflect")
    slope = np.gradient(level)
    # A quiet trace may sit on one value of the digitiser, which hides the noise of its rounding.
    rounding = np.diff(np.unique(samples)).min() / math.sqrt(12) * _SLOPE_OF_NOISE / smoothing**1.5
    slope /= max(mad_sigma(slope), rounding, 1e-3 * np.abs(slope).max())
    if np.abs(slope).max() <= _EDGE_SIGMAS:
        return []
    reach = math.ceil(_edge(slope, int(np.argmax(np.abs(slope)))).width)
    features = []
    for first, last in _spans(slope, _EDGE_SIGMAS, reach):
        before = level[max(first - 2 * reach, 0) : first + 1]
        after = level[last : last + 2 * reach + 1]
        ends = [float(np.median(before)), float(np.median(after))]
        swing = float(np.ptp([*ends, level[first : last + 1].min(), level[first : last + 1].max()]))
        if swing > _FAINTEST * np.ptp(level):
            steepness = np.abs(slope[first : last + 1])
            front = _edge(slope, first + int(np.argmax(steepness >= 0.25 * steepness.max())))
            features.append(_Feature(front, swing, ends[1] - ends[0], last))
    return features


def _own_end(pulse: _Feature, later: list[_Feature]) -> _Feature | None:
    """The edge that ends a long pulse. A short pulse holds its own end, and a step has none."""
    if abs(pulse.step) < pulse.swing / 2:
        return None
    return next((feature for feature in later if feature.step / pulse.step <= -_FULL_STEP), None)


def _rivals(pulse: _Feature, end: _Feature | None, echo: _Feature, later: list[_Feature]) -> list[Edge]:
    """The large features that this echo does not explain, as the pulse's edges after whole round trips."""
    trip = echo.front.place - pulse.front.place
    slack = 3 * echo.front.width

    def is_explained(feature: _Feature) -> bool:
        for sent in filter(None, (pulse, end)):
            trips, late = divmod(feature.front.place - sent.front.place + slack, trip)
            if trips >= 1 and late < sent.last - sent.front.place + 2 * slack:
                return True
        return False

    rivals = [each.front for each in later if each.swing >= _RIVAL * echo.swing and not is_explained(each)]
    # A step's echo from a short can pass for a pulse's end, and its second echo for the first.
    if end and abs(trip - 2 * (end.front.place - pulse.front.place)) < slack:
        rivals.append(end.front)
    return rivals


def _echo(trace: Trace, smoothing: float, cables: Measured) -> Echo | None:
    if not (features := _features(trace.samples, smoothing)):
        return None
    largest = max(feature.swing for feature in features)
    first = next(n for n, feature in enumerate(features) if feature.swing >= 0.4 * largest)
    pulse, *later = features[first:]
    end = _own_end(pulse, later)
    if not (later := [feature for feature in later if feature is not end]):
        return None
    largest = max(feature.swing for feature in later)
    echo = next(feature for feature in later if feature.swing >= largest / 2)
    return Echo(
        trace=trace,
        pulse=pulse.front,
        echo=echo.front,
        reflection=math.copysign(echo.swing / pulse.swing, echo.front.slope * pulse.front.slope),
        rivals=_rivals(pulse, end, echo, later),
        cables=cables,
    )


def echo_delay(trace: Trace, cables: Measured = ZERO) -> Echo:
    """Times a pulse or a step against its first large echo, which may be inverted.

    `cables` is the delay one way of any lead between the oscilloscope's tee and the cable.
    """
    found: list[Echo] = []
    for smoothing in _SMOOTHINGS[_SMOOTHINGS < len(trace.samples) / 30]:
        if echo := _echo(trace, float(smoothing), cables):
            found.append(echo)
            is_smooth_enough = smoothing > echo.echo.width / 3.2  # more would gain little, and move the edge
            if abs(echo.echo.slope) >= _CLEAR_SIGMAS / (3 if is_smooth_enough else 1):
                break
    if not found:
        raise InputError(
            f"{trace.name} shows no pulse with an echo after it. Leave the cable's far end open or shorted, "
            "record for more than twice its delay, and send a pulse that is shorter than that"
        )
    clearest = max(found, key=lambda each: abs(each.echo.slope))
    check_path("the cable's delay", clearest.delay.ns, "check --cables")
    return clearest
