"""What an oscillator may have done where the pulses stop or start, with none beyond to show it.

An oven that fails makes the rate run away evenly, and so the phase as the square of time. It shows only
once it has moved a pulse by more than that pulse's rounding, its *bound*. The results are added to
`sigma_ns`, and put the worst case that can hide within five of that.
"""

import numpy as np

from ..stats.arrays import Floats
from ..time.scales import NS

BREAK_NS = 5 * NS // 2  # pulses further apart do not check each other
REACH_S = 8  # from the outermost pulse; a change further in has shown
_FASTEST = 10.0  # ns a second, each second
_WORST_IN_SIGMAS = 4  # which leaves one for the usual errors
_HIDDEN = 2  # bounds, by which the outermost pulse can be off the line unseen


def _shortest_s(departure_ns: Floats) -> Floats:
    return np.asarray(np.sqrt(2 * departure_ns / _FASTEST))


def phase_sigma(bound_ns: Floats, after_s: Floats) -> Floats:
    """In ns, at that time after the last pulse."""
    departure = _HIDDEN * bound_ns
    return np.asarray(departure * (1 + after_s / _shortest_s(departure)) ** 2 / _WORST_IN_SIGMAS)


def rate_sigma(bound_ns: Floats, inside_s: Floats) -> Floats:
    """In ns a second, at that time inside the outermost pulse."""
    departure = _HIDDEN * bound_ns
    began_s = np.maximum(_shortest_s(departure), 2 * inside_s)  # whichever moment is worst
    sigma = 2 * departure * (began_s - inside_s) / began_s**2 / _WORST_IN_SIGMAS
    return np.where(inside_s > REACH_S, 0.0, sigma)
