"""Recognises a pulser's train among the events of a burst."""

from typing import NamedTuple

import numpy as np

from ..stats.arrays import Integers, Mask

_LEAST_PULSES = 5
_JITTER = 1e-3  # of the period
_JITTER_NS = 20  # for the stamps' own error
_NEIGHBOURS = 8  # so up to 7 other events may lie between two pulses
_SAMPLE = 2000


class Train(NamedTuple):
    """`pulses` marks the events that are evenly spaced, `period_ns` apart."""

    period_ns: int
    pulses: Mask


def _tolerance_ns(period_ns: Integers | int) -> Integers:
    return np.asarray(np.multiply(period_ns, _JITTER) + _JITTER_NS, np.int64)


def _commonest_interval_ns(times: Integers) -> int:
    intervals = np.sort(np.concatenate([times[lag:] - times[:-lag] for lag in range(1, _NEIGHBOURS + 1)]))
    first = np.searchsorted(intervals, intervals - _tolerance_ns(intervals))
    stop = np.searchsorted(intervals, intervals + _tolerance_ns(intervals), "right")
    votes = stop - first
    best = int(np.argmax(votes >= 0.8 * votes.max()))  # the period's multiples get nearly as many
    return int(np.median(intervals[first[best] : stop[best]]))


def find_train(times: Integers, peak: int) -> Train:
    """The evenly spaced events among these, at the period that is commonest just before event `peak`."""
    pulses = np.zeros(len(times), bool)
    sample = times[max(peak - _SAMPLE, 0) : peak + _LEAST_PULSES]
    if len(sample) < _LEAST_PULSES:
        return Train(0, pulses)
    period_ns = _commonest_interval_ns(sample)
    tolerance_ns = _tolerance_ns(period_ns)
    following = np.searchsorted(times, times + period_ns - tolerance_ns).clip(max=len(times) - 1)
    is_followed = (np.abs(times[following] - times - period_ns) <= tolerance_ns) & (times[following] > times)
    chain = [np.arange(len(times))]
    is_whole = np.ones(len(times), bool)
    while len(chain) < _LEAST_PULSES:
        is_whole &= is_followed[chain[-1]]
        chain.append(following[chain[-1]])
    for links in chain:
        pulses[links[is_whole]] = True
    return Train(period_ns, pulses)
