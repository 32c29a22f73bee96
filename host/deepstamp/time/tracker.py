"""Gives each interval the rate of the Slave's clock, from a bounded window of the pulses around it."""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from ..events import Flag
from ..formats.link import BAUD, COARSE_HZ, Setup
from ..formats.records import CORE_HZ, COUNT_MAX
from ..formats.timing import WINDOW_BITS
from .interval import Integrity, Interval
from .rate import Rate
from .scales import NS
from .segment import (
    BLOCK,
    MARGINS,
    MAX_RATE,
    SAWTOOTH_NS,
    SAWTOOTH_SIGMA,
    UNKNOWN_SIGMA,
    Noise,
    Segment,
)

_CYCLES_PER_COARSE = CORE_HZ // COARSE_HZ
_WINDOW_CYCLES = 1.1 * WINDOW_BITS * CORE_HZ / BAUD
_HISTORY = 2 * MARGINS[-1] + 2 * BLOCK
_PREDICTED = Flag.BIAS_PREDICTED.value
_STALE_RATE = 1.0  # ns a second, allowed for a rate that is carried over from earlier pulses
_PREDICTION_SIGMA = 3.0  # ns, of a free-running clock's bias a second ahead


def whole_periods(cycles: int, slack: float = 0) -> int:
    """The units of Coarse Time that a count stands for, or 0 if it is not close to a whole number."""
    steps = round(cycles / _CYCLES_PER_COARSE)
    close = abs(cycles - steps * _CYCLES_PER_COARSE) <= MAX_RATE * steps * _CYCLES_PER_COARSE + slack
    return steps if close and cycles < COUNT_MAX else 0


def count_rate(cycles: int) -> float | None:
    """The paper's D, in ns a second."""
    expected = whole_periods(cycles) * _CYCLES_PER_COARSE
    return (cycles - expected) / expected * NS if expected else None


@dataclass(slots=True)
class _Waiting:
    interval: Interval
    segment: Segment | None
    place: int
    paper_rate: float | None
    closed: bool = False  # the interval after it has been seen


class ClockTracker:
    """Intervals go in and come out in order. What comes out never depends on how the input was cut up.

    The `causal` form uses no later pulses, and so holds nothing back.
    """

    def __init__(self, noise: Noise, *, paper_method: bool, use_bias: bool, causal: bool) -> None:
        self._noise, self._paper, self._use_bias, self._causal = noise, paper_method, use_bias, causal
        self.steps = 0  # of Coarse Time against the counts
        self._waiting: deque[_Waiting] = deque()
        self._segment: Segment | None = None
        self._previous: Interval | None = None
        self._paper_rate: float | None = None
        self.latest = self._last_label = 0  # the highest Coarse Time that has been confirmed, and the last
        self._wanted = 0  # the place that the first waiting interval needs its segment to reach
        self._block: tuple[Segment, int, Rate] | None = None
        self._last_rate: Rate | None = None

    def add(self, intervals: list[Interval]) -> list[Interval]:
        """Returns the intervals with events that are now timed."""
        done: list[Interval] = []
        for interval in intervals:
            self._enter(interval)
            self._release(done)
            if interval.followers is not None and (segment := self._segment):
                bias = 0 if interval.setup == Setup.RECEIVER and not self._use_bias else None
                counts = np.append(interval.cycles, interval.followers[:-1])
                since = segment.place
                segment.add_periods(interval.period, counts, bias, interval.link_errors)
                if interval.drifting and self._use_bias:
                    segment.note_drift(since)
                self._previous = replace(interval, cycles=int(interval.followers[-1]), followers=None)
                self._release(done)
                segment.forget_before(segment.place - 2 * _HISTORY)
        return done

    def finish(self) -> list[Interval]:
        """Returns all that is held. Intervals that follow start afresh."""
        previous, segment = self._previous, self._segment
        if previous and previous.integrity is Integrity.PAPER and self._follow(previous) and segment:
            segment.add_pulse(None)
        self._end_segment()
        for waiting in self._waiting:
            waiting.closed = True
        done: list[Interval] = []
        self._release(done)
        self._paper_rate = self._last_rate = self._block = None
        return done

    def resume_after(self, latest: int) -> None:
        """Native frames have reached this Coarse Time."""
        self.latest = self._last_label = max(self.latest, latest)

    def _end_segment(self) -> None:
        if self._segment:
            self._segment.ended = True
        self._segment = self._previous = None

    def _follow(self, previous: Interval) -> bool:
        """Moves on to the pulse that ends `previous`, if there is one and its count makes sense."""
        steps = whole_periods(previous.cycles, _WINDOW_CYCLES) if previous.ends_on_mark else 0
        if steps and self._segment:
            self._segment.advance(steps, previous.cycles)
            if (rate := count_rate(previous.cycles)) is not None:
                self._paper_rate = rate
                for waiting in reversed(self._waiting):
                    if waiting.segment is not self._segment or waiting.place != self._segment.place - steps:
                        break
                    waiting.paper_rate = rate
        return steps > 0

    def _enter(self, interval: Interval) -> None:
        if self._waiting:
            self._waiting[-1].closed = True
        segment = None
        if interval.integrity in (Integrity.VERIFIED, Integrity.PAPER):
            segment = self._attach(interval)
        if interval.events is not None:
            self._waiting.append(
                _Waiting(interval, segment, segment.place if segment else 0, self._paper_rate)
            )
        if segment is None or interval.saturated:
            self._end_segment()
        elif interval.ends_on_mark and segment.place % _HISTORY < interval.period:
            segment.forget_before(segment.place - 2 * _HISTORY)

    def _attach(self, interval: Interval) -> Segment:
        setup, bias = interval.setup, interval.bias_ns if interval.coarse else None
        if interval.flags & _PREDICTED or setup in (Setup.UNKNOWN, Setup.GNSS_UNCORRECTED):
            bias = None
        if not self._use_bias:  # the pulses themselves are the time scale
            setup, bias = Setup.GNSS, 0 if setup == Setup.RECEIVER else None

        previous, segment = self._previous, self._segment
        new_pulse = previous is None or previous.ends_on_mark
        if previous and new_pulse and not (self._follow(previous) and segment and segment.setup == setup):
            self._end_segment()
        segment = self._segment or Segment(setup, self._noise)
        if interval.coarse:
            if segment.origin not in (None, interval.coarse - segment.place):
                self.steps += 1
                segment.ended = segment.before_step = new_pulse = True
                segment = Segment(setup, self._noise, after_step=True)
            repeated = previous is not None and previous.ends_on_mark and interval.coarse == self.latest
            if interval.coarse < self.latest or repeated:  # time neither runs backwards nor stands still
                self.steps += self._last_label >= self.latest and not segment.beside_step
                interval.flags |= Flag.TIME_STEP
            segment.origin = interval.coarse - segment.place
            segment.labelled += new_pulse
            segment.last_labelled, segment.on_utc = segment.place, interval.on_utc
            self._last_label = interval.coarse
            if segment.labelled >= 3:
                self.latest = max(self.latest, interval.coarse)
        if new_pulse:
            segment.add_pulse(bias, interval.link_errors or bool(previous and previous.link_errors))
            if interval.drifting and self._use_bias:
                segment.note_drift(segment.place)
        self._segment, self._previous = segment, interval
        return segment

    def _release(self, done: list[Interval]) -> None:
        while self._waiting:
            head = self._waiting[0]
            if head.segment and not head.segment.ended and head.segment.place < self._wanted:
                return
            if self._paper and not head.closed:  # the count that closes it is not yet verified
                return
            rate = self._fitted(head)
            if isinstance(rate, int):
                self._wanted = rate
                return
            self._wanted = 0
            self._apply(head, rate or self._carried(head))
            done.append(self._waiting.popleft().interval)

    def _fitted(self, head: _Waiting) -> Rate | int | None:
        segment, interval = head.segment, head.interval
        if segment is None or not interval.coarse:
            return None
        start, length = (head.place, 1) if self._causal else (head.place - interval.coarse % BLOCK, BLOCK)
        if self._block and self._block[:2] == (segment, start):
            return self._block[2]
        rate = segment.rate(start, start + length, interval.period, interval.bias_ns, self._causal)
        if isinstance(rate, Rate):
            self._block = segment, start, rate
            if not rate.flags & Flag.BAD_PULSE:
                self._last_rate = rate
        return rate

    def _carried(self, head: _Waiting) -> Rate:
        """For an interval with no pulses around it: the last rate, else its own count, else nothing."""
        flags = 0
        if head.segment and head.interval.coarse:
            flags = Flag.SETTLING | (Flag.TIME_STEP if head.segment.beside_step else 0)
        if self._last_rate:
            return Rate(self._last_rate.value, math.hypot(self._last_rate.sigma, _STALE_RATE), flags)
        own = count_rate(head.interval.cycles) if head.interval.ends_on_mark else None
        if own is None:
            return Rate(0, MAX_RATE * NS / 3**0.5, flags)
        return Rate(
            own, math.hypot(self._noise.receiver, SAWTOOTH_NS * COARSE_HZ / head.interval.period), flags
        )

    def _apply(self, head: _Waiting, rate: Rate) -> None:
        interval = head.interval
        rate = rate.during(head.place, interval.period)
        for edge in rate.edges:
            interval.runaway_sigma = max(interval.runaway_sigma, edge.rate_sigma(head.place, interval.period))
        interval.rate, interval.rate_sigma = rate.value, rate.sigma
        interval.flags |= rate.flags
        if self._paper and head.paper_rate is not None:
            # The fit says how far the paper's one count is off.
            interval.rate = head.paper_rate
            interval.rate_sigma = math.hypot(rate.sigma, head.paper_rate - rate.value)

        predicted = interval.flags & _PREDICTED and self._use_bias
        if interval.setup == Setup.UNKNOWN:
            interval.bias_sigma = UNKNOWN_SIGMA
        elif interval.setup == Setup.RECEIVER:
            interval.bias_sigma = _PREDICTION_SIGMA if predicted else 0
        elif predicted or interval.setup == Setup.GNSS_UNCORRECTED or (interval.setup and not self._use_bias):
            interval.bias_sigma = SAWTOOTH_SIGMA
