"""How well a correction follows the clock's own measurements. See docs/tasks/correct.md."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..events import Flag
from ..stats.arrays import Floats
from .clock_model import DEGREES, ClockModel
from .series import ClockSeries

_UNJUDGED = Flag.TIME_STEP | Flag.SETTLING | Flag.NO_TIME
_MOST_WINDOWS = 50


def _misses_ns(model: ClockModel) -> Floats:
    """Each epoch minus the estimate; NaN for an outlier, beside a step, and while the estimate settles."""
    # A moment before its epoch, a causal method does not have the point yet.
    estimate_ns, _, flags = model.at(model.series.gps_ns - 1000)
    judged = model.used & (flags & _UNJUDGED.value == 0)
    return np.where(judged, model.series.offset_ns - estimate_ns, np.nan)


def residuals_of(model: ClockModel) -> ClockSeries:
    """What is left of the clock's offset after the correction, at each epoch that can be judged."""
    misses_ns = _misses_ns(model)
    kept = np.isfinite(misses_ns)
    if np.count_nonzero(kept) < 2:
        raise InputError(f"{model.series.name} has too few unflagged epochs for residuals; give more of it")
    # Under this reference, `correct` flags any event that they are applied to by mistake.
    reference = f"its estimate from {model.series.reference}"
    return replace(model.series.take(kept), offset_ns=misses_ns[kept], reference=reference, common=())


def compare_windows(model: ClockModel, windows_s: Sequence[float]) -> dict[str, Floats]:
    """The residuals' standard deviation for each window: `window_s`, `offline_ns` and `online_ns`.

    All are of the same epochs. The model gives the noise, the drift's fits and the latency; and the degree,
    to its own method.
    """
    if not 0 < len(windows_s) <= _MOST_WINDOWS or not min(windows_s) >= 1:
        raise InputError(f"--windows takes 1 to {_MOST_WINDOWS} windows, each of at least 1s")
    given = model.method
    rows = []
    for name in DEGREES:
        degree = given.degree if name == given.name else None
        latency_s = given.latency_s if name == "online" else 0
        for window_s in windows_s:
            method = replace(given, name=name, window_s=window_s, degree=degree, latency_s=latency_s)
            rows.append(_misses_ns(ClockModel(model.series, method)))
    misses_ns = np.array(rows)
    shared = np.isfinite(misses_ns).all(axis=0)
    if np.count_nonzero(shared) < 2:
        raise InputError(f"--windows found too few unflagged epochs in {model.series.name}; give more of it")
    deviations_ns = misses_ns[:, shared].std(axis=1, ddof=1).reshape(len(DEGREES), -1)
    columns = {f"{name}_ns": values for name, values in zip(DEGREES, deviations_ns, strict=True)}
    return {"window_s": np.array(windows_s, float), **columns}
