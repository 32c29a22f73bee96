"""Averages that outliers and correlations do not mislead."""

import numpy as np

from .arrays import Floats, Integers, Mask

MAD_TO_SIGMA = 1.4826
RESOLUTION_NS = 0.1  # of CGGTTS
MAD_LIMIT = 4.0
_POOL = 20  # tracks, from which a day has a sigma; until then an epoch has twice its own


def mad_sigma(values: Floats) -> float:
    """An estimate of the standard deviation that ignores outliers, from the median absolute deviation."""
    return MAD_TO_SIGMA * float(np.median(np.abs(values - np.median(values))))


def _medians(groups: Integers, values: Floats) -> Floats:
    """The median of each value's group."""
    _, which, counts = np.unique(groups, return_inverse=True, return_counts=True)
    ranked = values[np.lexsort((values, which))]
    starts = np.cumsum(counts) - counts
    return np.asarray((ranked[starts + (counts - 1) // 2] + ranked[starts + counts // 2])[which] / 2)


def agreeing(epochs_s: Integers, values_ns: Floats, limit: float = MAD_LIMIT) -> Mask:
    """Which values are within `limit` robust sigmas of their epoch's median.

    The MAD of eight satellites is often far too small or too large by chance. So the deviations are
    pooled over the day that ends with the epoch, which also keeps later tracks out of the verdict.
    """
    away = np.abs(values_ns - _medians(epochs_s, values_ns))
    epochs, which, counts = np.unique(epochs_s, return_inverse=True, return_counts=True)
    order = np.argsort(epochs_s, kind="stable")
    pool = order[counts[which[order]] > 2]
    starts, stops = np.searchsorted(epochs_s[pool], [epochs - 86400, epochs], "right")
    days = (away[pool[start:stop]] for start, stop in zip(starts, stops, strict=True))
    pooled = np.array([np.median(day) if len(day) >= _POOL else np.nan for day in days])[which]
    mad = np.where(np.isnan(pooled), 2 * _medians(epochs_s, away), pooled)
    return np.asarray(away <= limit * np.maximum(MAD_TO_SIGMA * mad, RESOLUTION_NS))


def group_means(groups: Integers, values: Floats) -> tuple[Integers, Floats, Floats, Integers]:
    """Each group, its mean, that mean's standard error (NaN for one value) and its size."""
    names, which, counts = np.unique(groups, return_inverse=True, return_counts=True)
    means = np.bincount(which, values) / counts
    squares = np.bincount(which, (values - means[which]) ** 2)
    return names, means, np.sqrt(squares / np.where(counts > 1, counts * (counts - 1), np.nan)), counts


def error_of_mean(values: Floats) -> float:
    """The standard error of a series' mean, allowing for correlation up to its first negative lag."""
    count = len(values)
    if count < 2:
        return float("nan")
    spectrum = np.fft.rfft(values - values.mean(), 2 * count)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[:count]
    if covariance[0] <= 0:
        return 0.0
    per_independent = 1 + 2 * covariance[1 : np.argmax(covariance <= 0)].sum() / covariance[0]
    return float(values.std(ddof=1) / np.sqrt(max(count / per_independent - 1, 1)))
