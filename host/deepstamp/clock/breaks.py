"""What an oscillator may have done where the pulses stop or start, with none beyond to show it.

An oven that fails makes the rate run away evenly, and so the phase as the square of time. It shows only
once it has moved a pulse by more than that pulse's rounding, its *bound*. The results are added to
`sigma_ns`, and put the worst case that can hide within five of that.
"""

import numpy as np

from ..stats.arrays import Floats, Integers, Rows
from ..time.scales import COARSE_NS, NS
from .track import bound_ns

_BREAK_NS = 5 * NS // 2  # pulses further apart do not check each other
_REACH_S = 8  # from the outermost pulse; a change further in has shown
_FASTEST = 10.0  # ns a second, each second
_WORST_IN_SIGMAS = 4  # which leaves one for the usual errors
_HIDDEN = 2  # bounds, by which the outermost pulse can be off the line unseen


def _shortest_s(departure_ns: Floats) -> Floats:
    return np.asarray(np.sqrt(2 * departure_ns / _FASTEST))


def phase_sigma(last: Rows, after_s: Floats) -> Floats:
    """In ns, at that time after each of these last pulses."""
    departure = _HIDDEN * bound_ns(last["edge_sigma_ps"], last["sawtooth"])
    return np.asarray(departure * (1 + after_s / _shortest_s(departure)) ** 2 / _WORST_IN_SIGMAS)


def rate_sigma(track: Rows, marks: Integers, causal: bool) -> Floats:
    """In ns a second, during the period after each of these marks, which are rows of the track in order."""
    rows = np.flatnonzero(track["fitted"] & ~track["noisy"])
    apart = np.diff(track["instant"][rows]) > _BREAK_NS
    sides = [(1, np.append(True, apart)[: len(rows)])]
    if not causal:  # which is always at the end of its pulses
        sides.append((-1, np.append(apart, True)[: len(rows)]))
    sigma = np.zeros(len(marks))
    starts = track["instant"][marks]
    for inward, is_outermost in sides:
        for at in np.flatnonzero(is_outermost):
            outermost = track[rows[at]]
            low, high = sorted(outermost["instant"] + [0, inward * _REACH_S * NS])
            near = slice(*np.searchsorted(starts, [low, high + 1]))
            if near.start < near.stop:
                # The pulse next to it may be known better: the last before an outage lacks its bias.
                inner = track[rows[np.clip(at + inward, 0, len(rows) - 1)]]
                either = [_unchecked_rate(pulse, inward, starts[near]) for pulse in (outermost, inner)]
                sigma[near] = np.maximum(sigma[near], np.minimum(*either))
    return sigma


def _unchecked_rate(pulse: np.void, inward: int, starts: Integers) -> Floats:
    """What this pulse leaves open in the periods from `starts`. It says nothing of those outside it."""
    inside_s = inward * (starts + pulse["period"] * COARSE_NS // 2 - pulse["instant"]) / NS
    departure = _HIDDEN * bound_ns(pulse["edge_sigma_ps"], pulse["sawtooth"])
    began_s = np.maximum(_shortest_s(departure), 2 * inside_s)  # whichever moment is worst
    sigma = 2 * departure * (began_s - inside_s) / began_s**2 / _WORST_IN_SIGMAS
    is_outside = inward * (starts - pulse["instant"]) < 0
    return np.where(is_outside, np.inf, sigma)
