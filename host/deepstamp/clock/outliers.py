"""Finds the start edges that are in line with their neighbours, and leaves the others out of the fit.

Three pulses are in line if they bend by no more than their rounding, the site's noise and the bends around
them allow. A pulse enters the fit if it is one of three in line. Smaller errors are the fit's to learn.
"""

import math
from typing import NamedTuple

import numpy as np

from ..formats.timing import MAX_RATE
from ..stats.arrays import Floats, Integers, Mask, Rows
from ..time.scales import COARSE_NS, NS
from .noise import SAWTOOTH_SIGMA_NS, Noise
from .track import bound_ns, last_where

_FURTHEST = 8  # periods between two pulses that can still be compared
_FEW, _MANY = 7, 31  # bends whose median shows a noise that has just begun, and one that lasts
_FEWEST = 3
LOOK_AHEAD = _FEW + 1  # periods, after which a pulse can be screened
DECIDED = 2 * _FURTHEST + LOOK_AHEAD  # periods, after which nothing can still bring a pulse into the fit
REMEMBERED = _MANY + 4  # usable pulses that screening needs before the first new one
_SIGMAS = 4.0  # of the site's jitter and oscillator, that a bend may reach
_MEDIANS = 9.0  # of the bends nearby, likewise: six standard deviations
_PLAIN_FEW, _PLAIN_MANY = 1.5, 0.9  # a median up to this many stated standard deviations shows nothing new
_EVEN = math.sqrt(6)  # the noise of three evenly spaced pulses' bend, in that of one pulse
_SKIPS = ((3, 2), (3, 1))  # other pairs to compare with, as pulses back: each passes over one outlier


class Start(NamedTuple):
    """Rows of the track that enter the fit together, with no direct tie to the pulses before them."""

    rows: Integers
    limit_ns: float


class _Bends(NamedTuple):
    size: Floats  # NaN if the three cannot be compared
    gain: Floats  # its noise, in that of one pulse
    limit: Floats  # by the site's noise
    noisy: Mask


class _Pulses:
    """The columns that screening reads, for the usable pulses."""

    def __init__(self, track: Rows, rows: Integers, noise: Noise) -> None:
        self._noise = noise
        self.instant = track["instant"][rows]
        self.period_ns = track["period"][rows] * COARSE_NS
        self._phase_ps = track["phase_ps"][rows]
        self._noisy = track["noisy"][rows]
        self._kind = self.period_ns + track["setup"][rows] + 8 * track["scale"][rows].astype(np.int64)
        self.edge_sigma_ps = track["edge_sigma_ps"][rows]
        self.sawtooth = track["sawtooth"][rows]
        self._bound = bound_ns(self.edge_sigma_ps, self.sawtooth)

    def bends(self, first: Integers | slice, middle: Integers | slice, last: Integers | slice) -> _Bends:
        """How far the furthest of each three is from the line through the other two, in ns."""
        before = (self.instant[middle] - self.instant[first]).astype(np.float64)
        after = (self.instant[last] - self.instant[middle]).astype(np.float64)
        rise = (self._phase_ps[middle] - self._phase_ps[first]) / 1000
        next_rise = (self._phase_ps[last] - self._phase_ps[middle]) / 1000
        shorter = np.maximum(np.minimum(before, after), 1)
        longer = np.maximum(before, after)
        of_first = after / shorter
        of_last = before / shorter
        of_middle = of_first + of_last
        size = np.abs(next_rise * of_last - rise * of_first)
        size[np.abs(rise) > MAX_RATE * before + 2 * self._bound[middle]] = np.inf
        alike = (self._kind[first] == self._kind[last]) & (self._kind[middle] == self._kind[last])
        size[~alike | (longer > (_FURTHEST + 0.5) * self.period_ns[last])] = np.nan

        gain = np.sqrt(of_first**2 + of_middle**2 + of_last**2)
        rounding = (
            of_first * self._bound[first] + of_middle * self._bound[middle] + of_last * self._bound[last]
        )
        wander = self._noise.level * (before + after) / NS
        noisy = self._noisy[first] | self._noisy[middle] | self._noisy[last]
        if noisy.any():  # no allowance for uneven spacing, which would let an edge be moved further
            gain[noisy] = _EVEN
            widest = np.maximum.reduce([self._bound[first], self._bound[middle], self._bound[last]])
            rounding = np.where(noisy, np.minimum(rounding, 4 * widest), rounding)
        return _Bends(size, gain, rounding + _SIGMAS * (self._noise.jitter_ns * gain + wander), noisy)

    def learnt_limits(self, history: Floats, at: Integers, causal: bool) -> Floats:
        """What the bends around each of these pulses add to its limit, for a gain of 1.

        `history` has each pulse's bend over its gain, or NaN.
        """
        padded = np.concatenate([np.full(_MANY, np.nan), history, np.full(_FEW, np.nan)])
        padded[np.isinf(padded)] = np.nan
        around = padded[at[:, None] + np.arange(_MANY + 1 + _FEW)]
        later = np.minimum(at[:, None] + np.arange(1, _FEW + 1), len(history) - 1)
        is_soon = self.instant[later] - self.instant[at, None] < (_FEW + 0.5) * self.period_ns[at, None]
        around[:, -_FEW:][~is_soon | causal] = np.nan

        just_before = _median(around[:, _MANY - _FEW : _MANY], _FEW)
        just_after = _median(around[:, -_FEW:], _FEW)
        both_sides = _median(around[:, _MANY - _FEW :], _FEWEST)  # all that a short stream has
        few = np.maximum.reduce([just_before, just_after, both_sides])
        many = _median(around[:, :_MANY], _MANY // 2)

        variance = (self.edge_sigma_ps[at] / 1000) ** 2 + self.sawtooth[at] * SAWTOOTH_SIGMA_NS**2
        variance += self._noise.jitter_ns**2
        unexplained = np.maximum(few**2 - _PLAIN_FEW**2 * variance, many**2 - _PLAIN_MANY**2 * variance)
        return np.asarray(_MEDIANS * np.sqrt(np.maximum(unexplained, 0)))


def _median(values: Floats, least: int) -> Floats:
    """Of each row's numbers that are not NaN, the lower if there are two; 0 if they are under `least`."""
    count = np.count_nonzero(~np.isnan(values), axis=1)
    middle = np.sort(values, axis=1)[np.arange(len(values)), (count - 1) // 2]
    return np.where(count >= least, middle, 0.0)


def was_compared(track: Rows) -> Mask:
    """Whether each row was one of three pulses that were compared, as the first, the middle or the last."""
    usable = np.flatnonzero(track["usable"])
    as_last = np.append(track["compared"][usable], [False, False])
    compared = np.zeros(len(track), bool)
    compared[usable] = as_last[:-2] | as_last[1:-1] | as_last[2:]
    return compared


class _Verdicts(NamedTuple):
    """With an entry for each pulse that is screened."""

    compared: Mask
    in_line: Mask
    partners: Integers  # the earlier pulses that it is in line with, as three rows; the first may be -1
    limit_ns: Floats


def _compare(pulses: _Pulses, new: Integers, causal: bool) -> _Verdicts:
    """Compares each of these consecutive pulses with the two before it. They are not the first two."""
    every = pulses.bends(slice(None, -2), slice(1, -1), slice(2, None))
    plain = every.size <= every.limit
    # On a noisy fibre two moved edges can be in line with a third by chance, so four must be.
    plain &= ~every.noisy | np.append(False, plain[:-1])
    own = slice(new[0] - 2, new[-1] - 1)
    bends = _Bends(every.size[own], every.gain[own], every.limit[own], every.noisy[own])
    partners = np.stack([np.where(bends.noisy, new - 3, -1), new - 2, new - 1])
    found = _Verdicts(~np.isnan(bends.size), plain[own], partners, bends.limit)

    doubtful = np.flatnonzero(found.compared & ~found.in_line & ~bends.noisy)
    if not len(doubtful):
        return found
    history = np.append([np.nan, np.nan], np.where(every.noisy, np.nan, every.size / every.gain))
    learnt = np.zeros(len(new))
    learnt[doubtful] = pulses.learnt_limits(history, new[doubtful], causal)
    found.limit_ns[doubtful] += learnt[doubtful] * bends.gain[doubtful]
    found.in_line[doubtful] = bends.size[doubtful] <= found.limit_ns[doubtful]
    for first, middle in _SKIPS:
        left = doubtful[~found.in_line[doubtful] & (new[doubtful] >= first)]
        other = pulses.bends(new[left] - first, new[left] - middle, new[left])
        passed = left[(other.size <= other.limit + learnt[left] * _EVEN) & ~other.noisy]
        found.in_line[passed] = True
        found.partners[1:, passed] = [new[passed] - first, new[passed] - middle]
    return found


def screen(track: Rows, horizon: float, noise: Noise, causal: bool) -> list[Start]:
    """Screens the pulses that can be, given all marks before the instant `horizon`, and marks the track."""
    forgotten = max(int(np.count_nonzero(track["screened"])) - REMEMBERED, 0)
    rows = np.flatnonzero(track["usable"])[forgotten:]  # a pulse's index is its place among these
    pulses = _Pulses(track, rows, noise)
    new = np.flatnonzero(~track["screened"][rows])
    if not causal:
        is_ready = pulses.instant[new] + LOOK_AHEAD * pulses.period_ns[new] < horizon
        new = new[np.logical_and.accumulate(is_ready)]
    track["screened"][rows[new]] = True
    new = new[new >= 2]
    if not len(new):
        return []

    found = _compare(pulses, new, causal)
    track["compared"][rows[new]] = found.compared
    track["confirmed"][rows[new]] = found.in_line
    # A pulse that a later one has passed over stays out, so that a live fit never changes its past.
    latest = last_where(track["confirmed"][rows])[new - 1]
    admitted = found.in_line & (found.partners > latest)
    track["fitted"][rows[np.append(new[found.in_line], found.partners[admitted])]] = True
    return [
        Start(rows[np.append(found.partners[admitted[:, n], n], new[n])], float(found.limit_ns[n]))
        for n in np.flatnonzero(admitted.any(axis=0))
    ]
