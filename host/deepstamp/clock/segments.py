"""Cuts the fitted pulses into segments, at each jump of their phase. One curve runs through a segment."""

import math

import numpy as np

from ..formats.link import COARSE_HZ
from ..stats.arrays import Integers, Mask, Rows
from ..time.scales import NS
from .fit import Fit
from .noise import Noise
from .outliers import Start
from .track import bound_ns
from .windows import PAST_S, Series, around

LONGEST_BRIDGE_NS = 3600 * NS
_DISAGREEMENT = 5.0  # standard deviations


def assign(track: Rows, was_fitted: Mask, starts: list[Start], noise: Noise) -> list[int]:
    """Gives each newly fitted pulse its segment. Returns the rows of the jumps found."""
    fitted = np.flatnonzero(track["fitted"])
    done = int(np.count_nonzero(was_fitted))
    jumps = []
    for start in starts:
        first = int(start.rows[0])
        at = int(np.searchsorted(fitted, first))
        if at > done:
            track["segment"][fitted[done:at]] = track["segment"][fitted[done - 1]]
        track["segment"][first] = track["instant"][first]
        done = at + 1
        if not at:
            continue
        last = int(fitted[at - 1])
        mismatch_ns, jumped = _mismatch(track, fitted[:at], start, noise)
        alike = all(track[name][first] == track[name][last] for name in ("setup", "scale", "period"))
        if alike and not jumped and track["instant"][first] - track["instant"][last] <= LONGEST_BRIDGE_NS:
            track["segment"][first] = track["segment"][last]
            continue
        track["mismatch_ns"][first] = mismatch_ns
        track["jumped"][first] = jumped
        labels_stepped = track["dated"][last] and track["origin"][first] != track["origin"][last]
        if jumped and not labels_stepped:  # which would be the same fault, and is counted there
            jumps.append(first)
    if done < len(fitted):
        track["segment"][fitted[done:]] = track["segment"][fitted[done - 1]]
    return jumps


def _mismatch(track: Rows, earlier: Integers, start: Start, noise: Noise) -> tuple[float, bool]:
    """How far the new pulses are from the earlier ones' curve, in ns, and whether that is a jump."""
    last = track[earlier[-1]]
    new = track[start.rows]
    recent = np.searchsorted(track["place"][earlier], last["place"] - PAST_S * COARSE_HZ)
    series = Series(track, earlier[recent:])
    anchor = np.array([len(series.place) - 1])
    fit = Fit(series, around(series, anchor, series.place[anchor], int(last["period"]), future=0), noise)
    seconds = (new["place"] - last["place"]) / COARSE_HZ
    phase, variance, _ = fit.at(seconds)
    predicted = fit.slope[0] * (new["instant"] - last["instant"]) + phase[0]
    misses = (new["phase_ps"] - last["phase_ps"]) / 1000 - predicted

    # If the rate changed at some moment between the two, the phase is still in one piece.
    turned = 0.0
    if not new["noisy"].any():
        turned = (misses[-1] - misses[0]) / (seconds[-1] - seconds[0]) * seconds[0]
    unexplained = abs(misses[0] - np.clip(misses[0], min(turned, 0), max(turned, 0)))
    bound = float(bound_ns(new["edge_sigma_ps"], new["sawtooth"])[0])
    allowed = _DISAGREEMENT * math.sqrt(variance[0, 0] + noise.jitter_ns**2) + bound
    return float(abs(misses[0])), bool(unexplained > max(allowed, start.limit_ns))
