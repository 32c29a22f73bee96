"""Chooses the rate of the Slave's clock for a block of ASCII intervals, among the fits around it."""

import math
from dataclasses import dataclass, replace

from ..events import Flag
from ..formats.link import COARSE_HZ
from .clockfit import ClockFit
from .pulses import Window
from .runaway import Edge

_GOOD_ENOUGH_NS = 0.25  # the rate's error over one period, at which a window stops widening
_CHECKED = 4  # pulses on one line, which then cannot hide a change of rate between them
_CONTRADICTION = 5.0  # standard deviations


@dataclass(frozen=True)
class Rate:
    """How fast the Slave's clock is, in ns a second, and the flags that the fit found."""

    value: float
    sigma: float
    flags: int = 0
    bad_places: frozenset[int] = frozenset()
    bend: "_Bend | None" = None
    edges: tuple[Edge, ...] = ()

    def during(self, place: int, period: int) -> "Rate":
        """For the period that begins at `place`."""
        is_bad = place in self.bad_places
        if not self.bend or not (local := self.bend.window.local_rate(place, period)):
            return replace(self, flags=self.flags | Flag.BAD_PULSE.value) if is_bad else self
        is_bad &= local.strays or place not in self.bend.window.places
        doubt = 0.0 if self.bend.rival is None else local.value - self.bend.rival
        sigma = math.hypot(local.sigma, self.bend.extra, doubt)
        return Rate(local.value, sigma, self.flags | Flag.BAD_PULSE.value * is_bad)


@dataclass(frozen=True)
class _Bend:
    """Where no line fits, each period takes its rate from the pulses next to it."""

    window: Window
    extra: float
    rival: float | None = None  # a rate that may be the right one instead


def _bend(window: Window, fit: ClockFit, extra: float, rival: float | None = None) -> _Bend:
    return _Bend(window.where(~(fit.doubtful & window.noisy)), extra, rival)


class RateSearch:
    """Weighs ever wider windows: of all pulses by their counts, and of those whose bias is known.

    `unseen` is how fast the pulses may drift against GPS time, which counts cannot show.
    """

    def __init__(self, wander: float, unseen: float, period: int, causal: bool) -> None:
        self._wander, self._unseen, self._causal = wander, unseen, causal
        self._enough = max(_GOOD_ENOUGH_NS * COARSE_HZ / period, wander)
        self.counts: tuple[Window, ClockFit] | None = None  # the narrowest
        self._by_counts: tuple[float, float] | None = None  # the best sigma, and its rate
        self._by_known: tuple[float, float] | None = None
        self._checked = False  # that last fit has pulses enough to show a change of rate
        self._sparse: bool | None = None
        self._flags, self._bad = 0, set[int]()
        self._bend: _Bend | None = None

    def _better(self, best: tuple[float, float] | None, fit: ClockFit, extra: float) -> tuple[float, float]:
        # The rate during one period differs from a window's mean by some Allan deviations.
        sigma = math.hypot(fit.sigma, extra, fit.excess_sigma * (1 + self._causal), 3 * self._wander)
        return min(best or (sigma, fit.rate), (sigma, fit.rate))

    def try_counts(self, window: Window, on_satellites: bool = True) -> bool:
        """Whether no wider window is wanted."""
        if not (fit := window.fit(self._wander)):
            return False
        if fit.bent and self.counts:
            return True
        self.counts = self.counts or (window, fit)
        self._by_counts = self._better(self._by_counts, fit, self._unseen)
        if len(window.places) < 3:  # two pulses cannot check each other
            self._flags |= Flag.SETTLING
        if on_satellites:
            self._bad.update(window.places[fit.doubtful].tolist())
            self._bend = _bend(window, fit, 3 * self._wander) if fit.bent else None
        return fit.bent or fit.sigma <= self._enough

    def try_known(self, window: Window, start: int, stop: int) -> bool:
        """The same, for pulses that follow the receiver's clock. The block is from `start` up to `stop`."""
        if not self.counts:
            return False
        pulses, counts = self.counts
        if self._sparse is None:
            self._sparse = len(window.places) < len(pulses.places) / 2
            # Pulses that the fit below cannot check. A lasting jump may be the receiver's own step.
            unchecked = set(pulses.places[counts.isolated | (counts.doubtful & pulses.noisy)].tolist())
            self._bad.update(unchecked.difference(() if self._sparse else window.places.tolist()))
        if self._sparse:  # too few to outvote an edge that was moved
            window = window.where(~window.noisy)
        if not (fit := window.fit(self._wander)):
            return False
        straight = not (fit.bent or fit.doubtful.any())
        if not self._sparse:
            if fit.bent and self._by_known:
                return True
            self._bend = _bend(window, fit, 3 * self._wander) if fit.bent else None
        elif not straight and (counts.bent or self._unseen < _CONTRADICTION * counts.sigma):
            return True  # the rate changed between these pulses, and the counts tell it better
        self._bad.update(window.places[fit.doubtful].tolist())
        self._by_known = self._better(self._by_known, fit, 0.0)
        around = window.places[0] < start and (self._causal or window.places[-1] >= stop)
        self._checked = not self._sparse or (straight and around and len(window.places) >= _CHECKED)
        return bool(self._bend) or (fit.sigma <= self._enough and (self._checked or not counts.bent))

    def result(self) -> Rate | None:
        if not self.counts or not self._by_counts:
            return None
        (sigma, value), bend, known = self._by_counts, self._bend, self._by_known
        if known:
            apart = abs(known[1] - value)
            contradict = apart > _CONTRADICTION * math.hypot(sigma, known[0])
            sigma, value = known if contradict and self._checked else min(known, self._by_counts)
            if contradict and not self._checked:  # either the receiver's clock has changed, or the Slave's
                sigma = math.hypot(sigma, apart)
        if self._sparse and not self._checked and self.counts[1].bent:
            bend = _bend(
                *self.counts, math.hypot(self._unseen, 3 * self._wander), known[1] if known else None
            )
        return Rate(value, sigma, int(self._flags), frozenset(self._bad), bend)
