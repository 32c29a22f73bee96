"""Finds the prompt peak of each channel's hits, among late light and dark counts."""

from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc

from ...stats.arrays import Floats, Integers, Mask

MIN_HITS = 10
MAX_WIDTH_NS = 200.0
MIN_WIDTH_NS = 0.005

# Hits are weighted by Tukey's biweight, which falls to nothing this many widths from the centre.
_REACH = 3.5
# For Gaussian hits, the weighted variance is this share of the true one,
_VARIANCE_SHARE = 0.7118
# and the centre is as exact as the plain mean of this share of the hits.
EFFICIENCY = 0.858

_ROUNDS = 15
_FEW_HITS = 20  # with so few, a channel's width is taken halfway between its own and the usual one
_WIDEST_PER_USUAL = 8
_SIDE_WINDOWS = 5  # dark counts are measured before the peak, in a span this many times the peak's
_CHANCE = 1e-7
_RIVAL_SHARE = 0.25  # of a peak's hits, in another span of its length
_LEAST_RIVAL_HITS = 20
_SAME_TICK_NS = 0.02
_TICKS_NS = (0.09, 30.0)


@dataclass(frozen=True, kw_only=True)
class Peaks:
    """Each array has an item for each channel. `hits` counts those in the peak, and `width_ns` is an rms."""

    centre_ns: Floats
    error_ns: Floats  # of the centre
    width_ns: Floats
    hits: Integers
    found: Mask


def tick_ns(which: Integers, lag_ns: Floats) -> float:
    """The step in which each channel's lags come, or 0 if they show none. `which` numbers the channels."""
    order = np.lexsort((lag_ns, which))
    gaps_ns = np.diff(lag_ns[order])[np.diff(which[order]) == 0]
    gaps_ns = gaps_ns[(gaps_ns > _SAME_TICK_NS) & (gaps_ns < _TICKS_NS[1])]
    if not len(gaps_ns):
        return 0.0
    step_ns = float(np.quantile(gaps_ns, 0.05, method="lower"))
    step_ns = float(np.median(gaps_ns[np.abs(gaps_ns - step_ns) <= _SAME_TICK_NS]))
    on_grid = np.abs(gaps_ns - step_ns * np.rint(gaps_ns / step_ns)) <= _SAME_TICK_NS
    return step_ns if step_ns > _TICKS_NS[0] and on_grid.mean() > 0.8 else 0.0


def _densest_ns(ordered_ns: Floats) -> float:
    """The half-sample mode: the shortest span that holds half the values, again and again."""
    while (count := len(ordered_ns)) > MIN_HITS:
        half = (count + 1) // 2
        first = int(np.argmin(ordered_ns[half - 1 :] - ordered_ns[: count - half + 1]))
        ordered_ns = ordered_ns[first : first + half]
    return float(ordered_ns[len(ordered_ns) // 2])


def _fullest_ns(ordered_ns: Floats, span_ns: float) -> float:
    """The median of the span of this length that holds the most values."""
    ends = np.searchsorted(ordered_ns, ordered_ns + span_ns)
    first = int(np.argmax(ends - np.arange(len(ends))))
    return float(ordered_ns[(first + ends[first]) // 2]) if ends[first] > first else float(ordered_ns[first])


def _rough_width_ns(residual_ns: Floats) -> float:
    """The width at which the hits around zero stand out most from those just before them."""
    ordered_ns = np.sort(residual_ns[residual_ns != 0])
    reach_ns = np.geomspace(MIN_WIDTH_NS, 2 * MAX_WIDTH_NS, 60)
    early, first, last = (np.searchsorted(ordered_ns, factor * reach_ns) for factor in (-2, -1, 1))
    excess = (last - first) - 2 * (first - early)
    return float(reach_ns[np.argmax(excess / np.sqrt(reach_ns))] / 1.75)


def _by_channel(which: Integers, lag_ns: Floats) -> list[Floats]:
    """Each channel's lags, in order."""
    return np.split(lag_ns[np.lexsort((lag_ns, which))], np.cumsum(np.bincount(which))[:-1])


def has_second_peak(which: Integers, lag_ns: Floats, peaks: Peaks) -> Mask:
    """Which channels have a peak, and also many hits close together outside it."""
    crowded = np.zeros(len(peaks.found), bool)
    for row, ordered_ns in enumerate(_by_channel(which, lag_ns)):
        reach_ns = _REACH * peaks.width_ns[row]
        outside_ns = ordered_ns[np.abs(ordered_ns - peaks.centre_ns[row]) > reach_ns]
        counts = np.searchsorted(outside_ns, outside_ns + 2 * reach_ns) - np.arange(len(outside_ns))
        crowded[row] = counts.max(initial=0) >= max(_RIVAL_SHARE * peaks.hits[row], _LEAST_RIVAL_HITS)
    return crowded & peaks.found


def find_peaks(which: Integers, lag_ns: Floats) -> Peaks:
    """The peak of each channel. `which` numbers the hits' channels from 0, leaving no number out."""
    by_channel = _by_channel(which, lag_ns)
    centre_ns = np.array([_densest_ns(lags) for lags in by_channel])
    usual_ns = _rough_width_ns(lag_ns - centre_ns[which])
    centre_ns = np.array([_fullest_ns(lags, _REACH * usual_ns) for lags in by_channel])
    width_ns = np.full(len(by_channel), usual_ns)

    def sums(values: Floats | Mask) -> Floats:
        return np.asarray(np.bincount(which, values, len(by_channel)), np.float64)

    for _ in range(_ROUNDS):
        residual_ns = lag_ns - centre_ns[which]
        weight = np.maximum(1 - (residual_ns / (_REACH * width_ns[which])) ** 2, 0) ** 2
        total = np.maximum(sums(weight), 1e-9)
        centre_ns += sums(weight * residual_ns) / total
        variance = sums(weight * residual_ns**2) / total / _VARIANCE_SHARE
        if (total > MIN_HITS / 2).any():
            usual_ns = max(float(np.sqrt(np.median(variance[total > MIN_HITS / 2]))), MIN_WIDTH_NS)
        widest_ns = min(_WIDEST_PER_USUAL * usual_ns, MAX_WIDTH_NS)
        trust = total**2 / (total**2 + _FEW_HITS**2)
        width_ns = (np.sqrt(variance) ** trust * usual_ns ** (1 - trust)).clip(MIN_WIDTH_NS, widest_ns)

    in_reaches = (lag_ns - centre_ns[which]) / (_REACH * width_ns[which])
    inside = sums(np.abs(in_reaches) <= 1).astype(np.int64)
    before = sums((in_reaches < -1) & (in_reaches > -1 - 2 * _SIDE_WINDOWS)).astype(np.int64)
    chance = bdtrc(inside - 1, inside + before, 1 / (1 + _SIDE_WINDOWS))
    found = (inside >= MIN_HITS) & (chance < _CHANCE) & (width_ns < widest_ns)
    error_ns = width_ns / np.sqrt(EFFICIENCY * np.maximum(inside, 1))
    return Peaks(centre_ns=centre_ns, error_ns=error_ns, width_ns=width_ns, hits=inside, found=found)
