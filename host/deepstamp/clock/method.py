"""How the user wants events to be timed."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..formats.link import COARSE_HZ
from ..formats.timing import MAX_RATE
from ..stats.arrays import Floats, Integers
from ..time.scales import NS
from .noise import SAWTOOTH_NS, Noise
from .tick_map import papers_slope


@dataclass(frozen=True)
class Method:
    noise: Noise
    paper: bool  # from one count, and not from the fit
    use_bias: bool
    causal: bool  # with no waiting for later pulses

    PAPER_WAIT_NS: ClassVar[int] = 20 * NS  # for the count that closes a period, unless `causal`


def unfitted_rate(count_rate: Floats, period: Integers, noise: Noise) -> tuple[Floats, Floats]:
    """The slope and its rms error where there is no fit: from one count, or from nothing if that is NaN."""
    is_counted = ~np.isnan(count_rate)
    error = np.hypot(noise.receiver_drift, SAWTOOTH_NS * COARSE_HZ / period) / NS
    return np.where(is_counted, papers_slope(count_rate), 0), np.where(
        is_counted, error, MAX_RATE / np.sqrt(3)
    )
