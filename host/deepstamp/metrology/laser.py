"""Photomultipliers' offsets and a detector's delay, from a laser run. See docs/tasks/calibration/laser.md."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..stats.arrays import Floats, Integers
from ..stats.robust import error_of_mean, group_means
from .estimators.peaks import EFFICIENCY, MAX_WIDTH_NS, MIN_HITS, Peaks, find_peaks, has_second_peak, tick_ns
from .estimators.prompt_fit import Prompt, fit_prompt
from .inputs.laser_hits import Hits
from .readings import ZERO, Estimate, Measured, combine

TERM = "detector"  # the name of the delay in a channel's chain
SIGN = "a positive offset or delay means that the signal is late; subtract it from the time"
_LISTED = 10
_TAIL_ROUNDS = 5
_TAIL_SIGMAS = 7  # this many rms from the mean hold all but 0.03% of an exponential tail
_CLOSE_SHARE = 0.01  # of a long interval between triggers: two that are closer are hardly two shots
_MOST_CLOSE = 0.1  # of the intervals; a laser that fires at random has about 0.02
_NARROWEST_IN_TICKS = 0.6  # a narrower peak has the shape of the tick, and no Gaussian can be fitted


class Response(NamedTuple):
    """The time from light to a signal, and the rms scatter of that time from one shot to the next."""

    delay: Estimate
    jitter_ns: float


def _jitter_ns(hits: Hits, width_ns: float, step_ns: float) -> float:
    """A peak's width, less a Slave's rounding of hit and trigger, which `decode` counts by itself."""
    if hits.span_unix_ns is None:
        return width_ns
    return math.sqrt(max(width_ns**2 - step_ns**2 / 6, 0))


@dataclass(frozen=True, kw_only=True)
class LaserRun:
    """What a laser run shows. `peaks` has an item for each of `channels`, whether it saw the laser or not.

    `lag_ns` and `residual_ns` have the hits of the channels that saw it, before and after equalisation.
    `known` has the delays outside the detector, each with the sign that takes it out of a lag.
    """

    hits: Hits
    channels: Integers
    peaks: Peaks
    lag_ns: Floats
    residual_ns: Floats
    prompt: Prompt
    known: Mapping[str, tuple[float, Measured]]
    detector: Response
    detector_channel: int | None
    tick_ns: float
    warnings: tuple[str, ...]

    @property
    def mean_lag_ns(self) -> float:
        """The mean over the channels of the prompt light's lag."""
        return float(self.peaks.centre_ns[self.peaks.found].mean())

    @property
    def width_before_ns(self) -> float:
        """The rms width that the prompt light has without equalisation."""
        found = self.peaks.found
        spread = np.cov(self.peaks.centre_ns[found], aweights=self.peaks.hits[found], ddof=0)
        own = np.average(self.peaks.error_ns[found] ** 2, weights=self.peaks.hits[found])
        return math.sqrt(self.prompt.width_ns**2 + max(float(spread - own), 0))

    def responses(self) -> dict[int, Response]:
        """The response of the detector's own trigger, if it is known, or else of each channel with a peak."""
        if self.detector_channel is not None:
            return {self.detector_channel: self.detector}
        responses = {}
        for row in np.flatnonzero(self.peaks.found):
            lag = Measured(float(self.peaks.centre_ns[row]), float(self.peaks.error_ns[row]))
            delay = combine(hits=(1, lag), **self.known)
            budget_ns = {**self.detector.delay.budget_ns, **delay.budget_ns}
            jitter_ns = _jitter_ns(self.hits, float(self.peaks.width_ns[row]), self.tick_ns)
            responses[int(self.channels[row])] = Response(Estimate(delay.ns, budget_ns), jitter_ns)
        return responses

    def offsets(self) -> dict[str, NDArray[Any]]:
        """A row for each channel, as `-o` writes it. A channel without a peak has NaN."""

        def if_found(ns: Floats) -> Floats:
            return np.where(self.peaks.found, ns.round(4), np.nan)

        return {
            "channel": self.channels,
            "offset_ns": if_found(self.peaks.centre_ns - self.mean_lag_ns),
            "sigma_ns": if_found(self.peaks.error_ns),
            "lag_ns": if_found(self.peaks.centre_ns),
            "width_ns": if_found(self.peaks.width_ns),
            "hits": np.where(self.peaks.found, self.peaks.hits, 0),
        }

    def summary(self) -> dict[str, Any]:
        """As `--json` prints it."""
        columns = {name: values.tolist() for name, values in self.offsets().items()}
        return {
            "width_ns": self.prompt.width_ns,
            "width_sigma_ns": self.prompt.width_error_ns,
            "width_before_ns": self.width_before_ns,
            "delay_ns": self.detector.delay.ns,
            "sigma_ns": self.detector.delay.sigma_ns,
            "jitter_ns": self.detector.jitter_ns,
            "sign": SIGN,
            "budget_ns": dict(self.detector.delay.budget_ns),
            "mean_lag_ns": self.mean_lag_ns,
            "shots": self.hits.shots,
            "hits": len(self.lag_ns),
            "prompt_hits": min(round(self.prompt.hits), len(self.lag_ns)),
            "tick_ns": self.tick_ns,
            "channels": int(np.count_nonzero(self.peaks.found)),
            "channels_without_peak": self.channels[~self.peaks.found].tolist(),
            "offsets": [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)],
            "warnings": list(self.warnings),
        }


class _Lags(NamedTuple):
    """Hits whose lags are spread evenly over their tick, since a comb of values has no peak to fit."""

    channels: Integers
    which: Integers
    exact_ns: Floats
    spread_ns: Floats
    tick_ns: float

    def without_spreading(self, width_ns: Any) -> Any:
        return np.sqrt(np.maximum(np.square(width_ns) - self.tick_ns**2 / 12, 0))


def _lags(channel: Integers, lag_ns: Floats) -> _Lags:
    channels, which = np.unique(channel, return_inverse=True)
    step_ns = tick_ns(which, lag_ns)
    # Multiples of the golden ratio fill a tick more evenly than random numbers do.
    share = np.empty(len(lag_ns))
    share[np.lexsort((lag_ns, which))] = np.arange(len(lag_ns)) * (math.sqrt(5) - 1) / 2 % 1 - 0.5
    return _Lags(channels, which, lag_ns, lag_ns + share * step_ns, step_ns)


def _peaks(lags: _Lags, what: str) -> Peaks:
    peaks = find_peaks(lags.which, lags.spread_ns)
    if not peaks.found.any():
        raise InputError(
            f"{what} shows no peak after the laser's trigger; a peak needs {MIN_HITS} hits and a width under "
            f"{MAX_WIDTH_NS:g} ns. Check --trigger-channel, and the unit of the times"
        )
    return peaks


def _likely_widths_ns(peaks: Peaks) -> Floats:
    """The channels' widths, drawn towards their mean as far as chance explains their differences."""
    logarithms = np.log(peaks.width_ns)
    mean = np.average(logarithms[peaks.found], weights=peaks.hits[peaks.found])
    by_chance = 1 / np.maximum(peaks.hits, 1)  # the variance of each logarithm
    real = max(np.mean(((logarithms - mean) ** 2 - by_chance)[peaks.found]), 0)
    return np.asarray(np.exp(mean + (logarithms - mean) * real / (real + by_chance)))


def _fitted(lags: _Lags, peaks: Peaks) -> tuple[Peaks, Prompt]:
    """The peaks without the tail's pull, and the Gaussian of all their hits. Its centre is that pull."""
    lit = peaks.found[lags.which]
    which = lags.which[lit]
    widths_ns = _likely_widths_ns(peaks)
    usual_ns = math.sqrt(np.average(widths_ns[peaks.found] ** 2, weights=peaks.hits[peaks.found]))
    scales = widths_ns / usual_ns
    # A centre follows its own hits a little, which would make a channel with few of them look narrow.
    shrinkage = np.sqrt(1 - (2 - 1 / EFFICIENCY) / peaks.hits[which])
    fit = fit_prompt((lags.spread_ns[lit] - peaks.centre_ns[which]) / shrinkage / scales[which], usual_ns)
    corrected = replace(
        peaks,
        centre_ns=peaks.centre_ns + fit.centre_ns * scales,
        error_ns=peaks.error_ns * widths_ns / peaks.width_ns,
        width_ns=lags.without_spreading(fit.width_ns * scales),
    )
    return corrected, replace(fit, width_ns=float(lags.without_spreading(fit.width_ns)))


def _averaged(lags: _Lags, peaks: Peaks) -> tuple[Peaks, Prompt]:
    """As `_fitted`, for peaks that fill only a few ticks: the plain mean and rms of those ticks."""
    reach_ns = np.maximum(1.6 * lags.tick_ns, 3 * peaks.width_ns)
    near = np.abs(lags.exact_ns - peaks.centre_ns[lags.which]) <= reach_ns[lags.which]
    _, centre_ns, error_ns, counts = group_means(lags.which[near], lags.exact_ns[near])
    width_ns = np.nan_to_num(error_ns) * np.sqrt(counts)
    # Hits that all have one value could lie anywhere in that tick.
    error_ns = np.where(width_ns < lags.tick_ns / 100, lags.tick_ns / math.sqrt(12), error_ns)
    found = peaks.found
    usual_ns = math.sqrt(np.average(width_ns[found] ** 2, weights=counts[found]))
    total = int(counts[found].sum())
    prompt = Prompt(
        centre_ns=0.0,
        centre_error_ns=float(np.linalg.norm(error_ns[found]) / found.sum()),
        width_ns=usual_ns,
        width_error_ns=usual_ns / math.sqrt(2 * total),
        hits=total,
    )
    return Peaks(centre_ns=centre_ns, error_ns=error_ns, width_ns=width_ns, hits=counts, found=found), prompt


def _trigger_peak(hits: Hits, channel: int) -> tuple[_Lags, Peaks]:
    """The lags of the detector's own trigger, and their peak."""
    mine = hits.channel == channel
    if not mine.any():
        raise InputError(f"{hits.name} has no hits on channel {channel}; check --detector-channel")
    lags = _lags(hits.channel[mine], hits.lag_ns[mine])
    return lags, _peaks(lags, f"{hits.name}: channel {channel}")


def _trigger_lag(hits: Hits, lags: _Lags, peaks: Peaks) -> tuple[Measured, float]:
    """The mean lag of the detector's own trigger, and its rms.

    A trigger's jitter need not be Gaussian, and has no reflections in it. So all of its peak counts.
    """
    centre_ns = peaks.centre_ns[0]
    width_ns = peaks.width_ns[0]
    for _ in range(_TAIL_ROUNDS):  # the peak's width is that of its core, and a tail makes the rms larger
        ns = lags.exact_ns[np.abs(lags.exact_ns - centre_ns) <= _TAIL_SIGMAS * width_ns]
        centre_ns = ns.mean()
        width_ns = max(ns.std(), width_ns)
    lag = Measured(float(ns.mean()), error_of_mean(ns - ns[0]))
    return lag, _jitter_ns(hits, float(ns.std(ddof=1)), lags.tick_ns)


def _check_triggers(hits: Hits, lag_ns: float) -> None:
    """Refuses triggers that are so close that a hit's nearest one need not be that of its shot."""
    if hits.intervals_ns is None or not len(hits.intervals_ns):
        return
    least_ns = max(2 * abs(lag_ns), _CLOSE_SHARE * float(np.quantile(hits.intervals_ns, 0.9)))
    close = np.count_nonzero(hits.intervals_ns < least_ns)
    if close > _MOST_CLOSE * len(hits.intervals_ns):
        raise InputError(
            f"{hits.name}: {close} of its {hits.shots} triggers follow another within {least_ns:.0f} ns, so "
            "hits cannot be given to their shots. Check that the trigger does not ring and that no rows are "
            "repeated; if the clock restarts at each shot, number the shots in a column `shot`"
        )


def _listed(channels: list[int]) -> str:
    listed = ", ".join(map(str, channels[:_LISTED]))
    return f"{listed} and {len(channels) - _LISTED} more" if len(channels) > _LISTED else listed


def _with_second_peak(lags: _Lags, peaks: Peaks) -> list[int]:
    return list(lags.channels[has_second_peak(lags.which, lags.spread_ns, peaks)].tolist())


def _warnings(dark: list[int], doubled: list[int], delay: Estimate, has_light_delay: bool) -> list[str]:
    """`dark` are the channels with no peak, and `doubled` are those with a second one."""
    warnings = []
    if dark:
        warnings.append(f"these channels show no laser peak, and get no offset: {_listed(dark)}")
    if doubled:
        warnings.append(
            "these channels have a second peak or a large tail, so their delay and jitter may be wrong: "
            f"{_listed(doubled)}; check for ringing, and for a delay that changed during the run"
        )
    if not has_light_delay:
        warnings.append("the delay still includes the light's time in the fibres; give --light-delay")
    if delay.ns < -3 * delay.sigma_ns:
        warnings.append(
            "the delay is negative, as if the signal came before the light; check --light-delay and "
            "--trigger-delay, and that the laser's period is more than twice the delay"
        )
    return warnings


def calibrate_laser(
    hits: Hits,
    *,
    light_delay: Measured | None = None,
    trigger_delay: Measured = ZERO,
    detector_channel: int | None = None,
) -> LaserRun:
    """Each channel's offset, the width after equalisation, and the detector's delay and jitter.

    `light_delay` is from the laser's flash to the photomultipliers, and `trigger_delay` from the flash to
    the trigger channel's input. `detector_channel` has the detector's own trigger; without it the
    detector's delay is the mean of the channels'.
    """
    is_tube = hits.channel != detector_channel
    if not is_tube.any():
        is_tube = ~is_tube
    lags = _lags(hits.channel[is_tube], hits.lag_ns[is_tube])
    peaks = _peaks(lags, hits.name)
    doubled = _with_second_peak(lags, peaks)
    if np.median(peaks.width_ns[peaks.found]) < _NARROWEST_IN_TICKS * lags.tick_ns:
        peaks, prompt = _averaged(lags, peaks)
    else:
        peaks, prompt = _fitted(lags, peaks)
    lit = peaks.found[lags.which]

    known = {"light_delay": (-1.0, light_delay or ZERO), "trigger_delay": (1.0, trigger_delay)}
    if detector_channel is None:
        lag = Measured(float(peaks.centre_ns[peaks.found].mean()), prompt.centre_error_ns)
        tail = Measured(0.0, abs(prompt.centre_ns) / 2)
        delay = combine(hits=(1, lag), tail=(1, tail), **known)
        detector = Response(delay, _jitter_ns(hits, prompt.width_ns, lags.tick_ns))
    else:
        trigger = _trigger_peak(hits, detector_channel)
        doubled = sorted({*doubled, *_with_second_peak(*trigger)})
        lag, jitter_ns = _trigger_lag(hits, *trigger)
        detector = Response(combine(hits=(1, lag), **known), jitter_ns)
    _check_triggers(hits, lag.ns)
    dark = lags.channels[~peaks.found].tolist()
    return LaserRun(
        hits=hits,
        channels=lags.channels,
        peaks=peaks,
        lag_ns=lags.spread_ns[lit],
        residual_ns=(lags.spread_ns - peaks.centre_ns[lags.which])[lit],
        prompt=prompt,
        known=known,
        detector=detector,
        detector_channel=detector_channel,
        tick_ns=lags.tick_ns,
        warnings=(*hits.warnings, *_warnings(dark, doubled, detector.delay, light_delay is not None)),
    )
