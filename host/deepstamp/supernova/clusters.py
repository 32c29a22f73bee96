"""Notices events that come in clusters, such as a muon and its neutrons.

The stated rate of false alarms holds only for events that are independent of each other.
"""

import numpy as np
from numpy.typing import ArrayLike

from ..stats.arrays import Floats, Integers
from ..time.scales import NS

ADVICE = "give --merge 1ms to count each cluster once"
_LONGEST_NS = 1_000_000
_BY_CHANCE = 0.01  # the largest share of a steady rate's intervals that count as close
_SHARE_OF_STREAM = 0.05
_LEAST_IN_STREAM = 10
_SHARE_OF_PEAK = 0.1
_LEAST_IN_PEAK = 3


def close_span_ns(rate_hz: ArrayLike) -> Floats:
    """The span within which independent events at this rate seldom follow each other."""
    return np.asarray(np.minimum(_LONGEST_NS, _BY_CHANCE * NS / np.asarray(rate_hz)))


def is_clustered(close: int, events: int) -> bool:
    """Whether more of a stream's events closely follow another than chance explains."""
    return close >= max(_LEAST_IN_STREAM, _SHARE_OF_STREAM * events)


def count_clustered(gps_ns: Integers, window_ns: int, threshold: int) -> int:
    """How many of a peak's events closely follow another. It is 0 unless they make the peak a burst."""
    peak = len(gps_ns)
    close = int(np.count_nonzero(np.diff(gps_ns) < close_span_ns(peak * NS / window_ns)))
    is_beyond_chance = close >= max(_LEAST_IN_PEAK, _SHARE_OF_PEAK * peak)
    return close if is_beyond_chance and peak - close < threshold else 0
