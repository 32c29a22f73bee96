"""Which window suits a polynomial method, judged on points that its fits did not see."""

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...events import Flag
from ...stats.arrays import Floats
from ..clock_model import DEGREES, ClockModel
from .follower import WARM_UP

_FOLDS = 4
_MOST_WINDOWS = 10


def scan_windows(model: ClockModel) -> dict[str, Floats]:
    """Tries windows that double in length, and gives `window_s`, `prediction_ns` and `expected_ns` for each.

    `expected_ns` is the rms of the estimate's own `sigma_ns`.

    `prediction_ns` is the rms miss at unseen points, their own noise included. The residuals of a fit's own
    points would always favour the shortest window.
    """
    method = model.method
    series = model.series.take(model.used)
    if method.name not in DEGREES:
        raise InputError(f"--scan tries windows, so it needs --method offline or online, not {method.name}")
    if len(series) < 3 * WARM_UP:
        raise InputError(
            f"--scan needs at least {3 * WARM_UP} epochs, and {series.name} has {len(series)}; give a "
            "longer series"
        )
    shortest = (method.polynomial[1] + 2) * series.step_s
    windows = shortest * 2.0 ** np.arange(_MOST_WINDOWS)
    windows = windows[windows <= max(series.seconds[-1] / 2, shortest)]
    places = np.arange(len(series))
    rows = []
    for window in windows:
        trial = replace(method, window_s=float(window), noise=model.noise)
        whole = ClockModel(series, trial)
        # A moment before its epoch, a causal method does not have the point yet.
        estimate, sigma, _ = whole.at(series.gps_ns - 1000)
        for fold in range(0 if method.causal else _FOLDS):
            unseen = places % _FOLDS == fold
            offset, _, flags = ClockModel(series.take(~unseen), trial).at(series.gps_ns[unseen])
            estimate[unseen] = np.where(flags & Flag.TIME_STEP.value, np.nan, offset)
        rows.append((estimate - series.offset_ns, sigma))
    misses, sigmas = np.array(rows).transpose(1, 0, 2)
    fair = (places >= WARM_UP) & (places < len(series) - 1) & np.isfinite(misses).all(axis=0)
    fair &= model.at(series.gps_ns - 1000)[2] == 0
    if not fair.any():
        raise InputError(
            f"--scan found no stretch of {series.name} without steps and gaps; give a longer series, or "
            "leave --scan out"
        )
    prediction, expected = (np.sqrt((each[:, fair] ** 2).mean(axis=1)) for each in (misses, sigmas))
    return {"window_s": windows, "prediction_ns": prediction, "expected_ns": expected}
