"""A Septentrio's blocks from an antenna whose measured position wanders, and which may be moved."""

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from deepstamp.formats import sbf

from .receiver import blocks, sawtooth

LATITUDE = 42.4198
LONGITUDE = 13.5172
HEIGHT_M = 1033.0
_METRES_PER_RADIAN = 6.375e6
_WANDER_M = np.array([0.5, 0.6, 1.2])  # east, north and up
_WANDER_LASTS_S = 600
_SCATTER_M = 0.05


def positions_m(rng: np.random.Generator, seconds: int) -> NDArray[np.float64]:
    """The error of each second's position, east, north and up."""
    kept = np.exp(-1 / _WANDER_LASTS_S)
    kicks = rng.normal(0, np.sqrt(1 - kept**2), (seconds, 3))
    kicks[0] = rng.normal(size=3)
    wander = lfilter([1], [1, -kept], kicks, axis=0) * _WANDER_M
    return np.asarray(wander + rng.normal(0, _SCATTER_M, (seconds, 3)))


def capture(rng: np.random.Generator, first_gps_ms: int, seconds: int, moved_east_m: float = 0.0) -> bytes:
    """One epoch a second. The antenna is moved halfway through."""
    east_m, north_m, up_m = positions_m(rng, seconds).T
    east_m[seconds // 2 :] += moved_east_m
    latitude = np.radians(LATITUDE) + north_m / _METRES_PER_RADIAN
    longitude = np.radians(LONGITUDE) + east_m / (_METRES_PER_RADIAN * np.cos(latitude))
    labels_ms = first_gps_ms + 1000 * np.arange(seconds)
    drift_ns_per_s = 0.02
    bias_ns = 250 + drift_ns_per_s * np.arange(seconds) + rng.normal(0, 1, seconds)
    solution = {
        sbf.MODE: 1,
        sbf.SATELLITES: 11,
        sbf.CLOCK_BIAS_MS: bias_ns / 1e6,
        sbf.CLOCK_DRIFT_PPM: drift_ns_per_s / 1000,
        **dict(zip(sbf.COORDINATES, (latitude, longitude, HEIGHT_M + up_m), strict=True)),
        **dict(
            zip(sbf.TWICE_ACCURACIES_CM, (200 * np.hypot(*_WANDER_M[:2]), 200 * _WANDER_M[2]), strict=True)
        ),
    }
    pulse = {sbf.TIME_SCALE: sbf.ON_GPS, sbf.OFFSET_NS: sawtooth(bias_ns, 0.0)}
    epochs = [blocks(sbf.PVT_GEODETIC, labels_ms, solution), blocks(sbf.PULSE_OFFSET, labels_ms, pulse)]
    return np.hstack(epochs).tobytes()
