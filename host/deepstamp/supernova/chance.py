"""How often a steady background fills a sliding window."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import betainc, gammaln

from ..stats.arrays import Floats


class Background(NamedTuple):
    """`events` counted in `seconds`, for one moment or for many.

    The rate is known only as well as that count tells it, so a window's count is negative binomial
    (Jeffreys' prior). Taking the measured rate as exact would understate the false alarms.
    """

    events: Any
    seconds: Any

    @property
    def rate_hz(self) -> Any:
        return (self.events + 0.5) / self.seconds

    def false_alarm_hz(self, count: ArrayLike, window_s: float) -> Floats:
        """The rate of separate excursions of the window to `count` events, well above its mean.

        Arrivals take it to `count` at count * P(count) / window, and 1 - mean / count of them are the
        last of their excursion.
        """
        k = np.asarray(count, float)
        shape = self.events + 0.5
        share = window_s / (window_s + self.seconds)
        log_p = gammaln(k + shape) - gammaln(shape) - gammaln(k + 1)
        log_p += k * np.log(share) + shape * np.log1p(-share)
        rate: Floats = (k - (k + shape) * share) / window_s * np.exp(log_p)
        return rate

    def is_rare(self, count: int, window_s: float, most_hz: float) -> bool:
        """Whether `count` events in a window are at or over the `threshold` for `most_hz`."""
        return bool(count > self._ordinary(window_s) and self.false_alarm_hz(count, window_s) <= most_hz)

    def chance_of_none(self, seconds: Floats) -> Floats:
        """The chance that a span of this length has no event."""
        return np.asarray(np.exp(-(self.events + 0.5) * np.log1p(seconds / self.seconds)))

    def p_value(self, count: int, window_s: float) -> float:
        """The chance of at least `count` events in one given window."""
        return float(betainc(count, self.events + 0.5, window_s / (window_s + self.seconds)))

    def threshold(self, window_s: float, most_hz: float) -> NDArray[np.int64]:
        """The least count whose false alarms come at no more than `most_hz`."""
        low = self._ordinary(window_s)
        high = 2 * low
        while (short := self.false_alarm_hz(high, window_s) > most_hz).any():
            high = np.where(short, 2 * high, high)
        while (high - low > 1).any():
            middle = (low + high + 1) // 2
            short = self.false_alarm_hz(middle, window_s) > most_hz
            low = np.where(short, middle, low)
            high = np.where(short, high, middle)
        return np.asarray(high)

    def _ordinary(self, window_s: float) -> NDArray[np.int64]:
        """A count one standard deviation above the mean, from which `false_alarm_hz` holds."""
        mean = self.rate_hz * window_s
        spread = np.sqrt(mean * (1 + window_s / self.seconds))
        return np.asarray(np.maximum(np.floor(mean + spread), 1), np.int64)
