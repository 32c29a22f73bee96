"""What an oscillator may have done where the pulses stop or start, with none beyond to show it.

An oven that fails makes the rate run away evenly, and so the phase as the square of time. A *departure*
is the most, in ns, by which the phase can have left its line at the outermost pulse. The results are
added to `sigma_ns`, and put the worst case within five of that.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..formats.link import COARSE_HZ
from .clockfit import MARGIN_NS, fit_line
from .pulses import Window

_FASTEST = 10.0  # ns a second, each second
_WORST_IN_SIGMAS = 4  # which leaves one for the usual errors
_FOLLOWING = 2  # a line follows its outermost pulses, and so hides half of their departure
_REACH_S = 8  # from the outermost pulse; a change further in has shown
_BREAK = 2 * COARSE_HZ  # pulses further apart do not check each other


def _shortest_s(departure: float) -> float:
    return math.sqrt(2 * departure / _FASTEST)


def phase_sigma(departure: float, after_s: float) -> float:
    """In ns, at that time after the last pulse."""
    return departure * (1 + after_s / _shortest_s(departure)) ** 2 / _WORST_IN_SIGMAS


class Edge(NamedTuple):
    """The first pulse of a run, if `inward` is 1, or its last, if it is -1."""

    place: int
    inward: int
    departure: float

    def rate_sigma(self, place: int, period: int) -> float:
        """In ns a second, during the period from `place`."""
        inside_s = (place + period / 2 - self.place) * self.inward / COARSE_HZ
        if self.departure <= 0 or (place - self.place) * self.inward < 0 or inside_s > _REACH_S:
            return 0.0
        began_s = max(_shortest_s(self.departure), 2 * inside_s)  # whichever moment is worst
        return 2 * self.departure * (began_s - inside_s) / began_s**2 / _WORST_IN_SIGMAS


def _off_line(run: Window, known: Window, end: int) -> tuple[float, float]:
    """How far the pulse at one end of a run is from its line, and how far rounding alone can put it."""
    known = known.where(np.isin(known.places, run.places))
    if len(known.places) > len(run.places) / 2 and known.places[end] == run.places[end]:
        run = known
    time, phase = run.places - run.places[0], run.phase - run.phase[0]
    _, residual, _ = fit_line(time / COARSE_HZ, phase, run.sigma**-2, np.zeros(len(time), np.intp))
    return abs(float(residual[end])), float(run.bound[end])


def edges(pulses: Window, known: Window, low: int, high: int, causal: bool) -> Iterator[Edge]:
    """Of the runs of `pulses`, which are all that there are from place `low` up to `high`.

    `known` has those with a bias, if that is kept apart. The `causal` form is always at an end, so it
    allows only for a departure that shows.
    """
    places = pulses.places[~pulses.noisy]
    if not len(places):
        return
    breaks = (np.flatnonzero(np.diff(places) > _BREAK) + 1).tolist()
    starts, stops = places[0] - low > _BREAK, high - places[-1] > _BREAK
    if not (breaks or starts or stops or causal):
        return
    for first, stop in zip([0, *breaks], [*breaks, len(places)], strict=True):
        run = pulses.where(
            ~pulses.noisy & (places[first] <= pulses.places) & (pulses.places <= places[stop - 1])
        )
        if first or starts:
            off, bound = _off_line(run, known, 0)
            yield Edge(int(places[first]), 1, _FOLLOWING * off + bound)
        if stop < len(places) or stops or causal:
            off, bound = _off_line(run, known, -1)
            live = causal and stop == len(places)
            yield Edge(
                int(places[stop - 1]), -1, (_FOLLOWING * off + bound) * (not live or off > bound + MARGIN_NS)
            )
