"""Decides which pulses time each stretch of the free-running counter, and with which flags."""

import math
from collections import deque

import numpy as np

from ..events import Flag
from ..formats.link import COARSE_HZ
from ..formats.records import SAMPLES_PER_CYCLE
from . import runaway
from .chain import Chain, Curve
from .marks import COARSE_TICKS, SECOND, WINDOW_TICKS, BiasMatcher, Mark
from .pieces import PIECE, Pieces, Span, make_pieces
from .screening import GAP, LONGEST_BRIDGE, STATUS_TICKS, Screen
from .segment import BLOCK, MAX_RATE, SETTLING, Noise
from .tracker import count_rate

# In units of Coarse Time: how far a window reaches past a block, and past the end of a gap.
_FUTURE, _FUTURE_OF_GAP = 32 * COARSE_HZ, 64 * COARSE_HZ
_SCREENING = 8 * SECOND  # by when a mark has its bias, and has been compared with the next ones
_BLOCK_TICKS = BLOCK * COARSE_TICKS
_NEAR = 3  # periods, within which a pulse in the fit vouches for a mark that is not
_SHARPEST_TURN_NS = 40  # the largest mismatch between chains that a restless clock explains
_PIECES_PER_DISTANCE = 64  # a piece lasts a second, or this fraction of its distance from a pulse

_Window = tuple[Chain, int, int, int]


def _near(mark: Mark, other: Mark | None) -> bool:
    return other is not None and abs(mark.tick - other.tick) <= (_NEAR + 0.5) * mark.period_ticks


def _labels_agree(mark: Mark, other: Mark) -> bool:
    ticks = mark.tick - other.tick
    return abs(ticks - (mark.coarse - other.coarse) * COARSE_TICKS) <= WINDOW_TICKS + MAX_RATE * abs(ticks)


class Timeline:
    """Packets go in, in order; pieces come out for all ticks before `until`.

    They depend only on the order of the calls that bring packets and statuses. The `causal` form
    uses one later pulse at most. `latest` is the highest Coarse Time seen earlier in the stream.
    """

    def __init__(
        self, noise: Noise, start: int, latest: int, *, paper_method: bool, use_bias: bool, causal: bool
    ) -> None:
        self._noise, self._paper, self._causal = noise, paper_method, causal
        self._matcher, self.screen = BiasMatcher(use_bias), Screen(use_bias, noise.oscillator, latest)
        self.until = self.horizon = start  # all packets that began before `horizon` are in
        self._ahead: deque[Mark] = deque()
        self._measured: deque[Mark] = deque()
        self._mark: Mark | None = None  # the latest at `until`,
        self._before: Mark | None = None  # and the latest that is in a chain
        self._count_rate: float | None = None
        self._window: _Window | None = None
        self._curve: Curve | None = None
        self._spans: list[Span] = []
        self._made: deque[tuple[int, Pieces]] = deque()  # each with its end
        self.made: list[tuple[int, Pieces]] = []  # the same, for a caller to take away
        self._timeless = make_pieces([Span(-1, 0, 0, None, None, (0, 0))], None, noise, False)

    def add_packet(self, tick: int, packet: dict[str, int]) -> None:
        if mark := self._matcher.add(tick, packet):
            self._ahead.append(mark)
        self.advance(tick)

    def advance(self, horizon: int, *, silent: bool = False, final: bool = False) -> None:
        """If the port is `silent`, the next packet is not waited for; if `final`, nothing is."""
        self.horizon = max(self.horizon, horizon)
        self._measured.extend(self._matcher.measured(None if final else self.horizon))
        # The next status says whether the fibre was noisy.
        judged = self.horizon if final or self._causal else self.horizon - STATUS_TICKS
        while self._measured and self._measured[0].tick <= judged:
            self.screen.add(self._measured.popleft())
        while self.until < self.horizon and self._step(silent, final):
            pass
        self._make()

    def pieces(self, stop: int) -> Pieces:
        """Those not forgotten, as far as the tick `stop`. The first gives earlier ticks no time."""
        parts = [self._timeless]
        for end, pieces in self._made:
            parts.append(pieces)
            if end > stop:
                break
        return np.concatenate([part.view(np.uint8) for part in parts]).view(PIECE)

    def forget_before(self, tick: int) -> None:
        while self._made and self._made[0][0] <= tick:
            self._made.popleft()

    def _make(self) -> None:
        if self._spans:
            self._made.append((self.until, make_pieces(self._spans, self._curve, self._noise, self._paper)))
            self.made.append(self._made[-1])
            self._spans = []

    def _step(self, silent: bool, final: bool) -> bool:
        """Times the next span, if all that it depends on has come."""
        start, accepted = self.until, self.screen.accepted
        while self._ahead and self._ahead[0].tick <= start:
            self._close_count()
            previous, self._mark = self._mark, self._ahead.popleft()
            if previous and previous.suspect and self._mark.measured_ps is None and not self._mark.chain:
                self._mark.suspect = True  # it cannot show that the pulses are back in line
        while accepted and accepted[0].tick <= start:
            self._before = accepted.popleft()
        before, after = self._before, accepted[0] if accepted and not self._causal else None

        if self._causal and not (silent or final) and self._awaits_packet():
            return False
        closing = self._closing()

        stop = min(self._ahead[0].tick, self.horizon) if self._ahead else self.horizon
        source = self._source(before, after)
        window = self._window_for(source, before, after) if source else None
        if before and closing and closing.chain is before.chain:
            window, after = self._window_for(closing, before, after), closing
        if not (final or self._causal):
            if after is None:
                if self.horizon - start < LONGEST_BRIDGE + _SCREENING + _BLOCK_TICKS:
                    return False
                stop = min(stop, self.horizon - LONGEST_BRIDGE - _SCREENING)
            elif source and window:
                reach = source.tick + (window[2] + window[3] - source.coarse) * COARSE_TICKS
                if self.horizon < max(reach, after.tick) + _SCREENING:
                    return False
            if source and source.chain and self.horizon < source.chain.trial_ends + _SCREENING:
                return False
        if window != self._window:
            self._make()
            self._window, self._curve = window, window[0].curve(*window[1:]) if window else None
            if window:
                window[0].forget_before(window[1] - BLOCK)

        flags, stop = self._flags(start, stop, before, after)
        if source:
            distance = min(abs(start - mark.tick) for mark in (before, after) if mark)
            stop = min(stop, start + max(SECOND + WINDOW_TICKS, distance // _PIECES_PER_DISTANCE))
            flags |= self._chain_flags(start, stop, source)
        doubt = 0.0, 0.0
        if source and before and after and after.chain and after.chain is not before.chain:
            # Whichever side is wrong, or whatever the oscillator did, the error can grow to the mismatch.
            growth = after.chain.mismatch_ns / (after.tick - before.tick)
            doubt = growth * abs(start - source.tick), growth * abs(stop - source.tick)
        if moved := self._moved(before, after, bool(flags & Flag.HOLDOVER)):
            doubt = math.hypot(doubt[0], moved), math.hypot(doubt[1], moved)
        if before and source is before and not flags & Flag.HOLDOVER:
            if not (after and after.chain is before.chain):
                first, last = self._runaway(before, closing, (start, stop))
                doubt = math.hypot(doubt[0], first), math.hypot(doubt[1], last)
        self._close_count()
        self._spans.append(Span(start, stop, int(flags), self._mark, self._count_rate, doubt))
        self.until = stop
        return True

    def _awaits_packet(self) -> bool:
        """The next packet closes the count and brings the bias; the one after, the closing mark's."""
        if not (mark := self._mark):
            return False
        if not self._ahead:
            return self.horizon < mark.tick + mark.period_ticks + WINDOW_TICKS
        closing = self._closing()
        if not closing or closing.measured_ps is not None:
            return False
        return self.horizon < closing.tick + closing.period_ticks + WINDOW_TICKS

    def _closing(self) -> Mark | None:
        """The mark that ends this period, if the causal form is to use it: in a second, much can happen."""
        mark = self._mark
        if not (self._causal and mark and self._ahead and mark.period == COARSE_HZ):
            return None
        return self._ahead[0] if self._ahead[0].tick <= mark.tick + SECOND + WINDOW_TICKS else None

    def _runaway(self, last: Mark, closing: Mark | None, ticks: tuple[int, int]) -> list[float]:
        """The error, in ns, at ticks after the last mark of a chain."""
        assert self._curve
        if self._causal and last.period < COARSE_HZ:
            return [0.0, 0.0]
        departure, seconds = self._curve.departure_at(last), [(tick - last.tick) / SECOND for tick in ticks]
        sigmas = [runaway.phase_sigma(departure, after_s) for after_s in seconds]
        if closing and closing.measured_ps is not None and _labels_agree(closing, last):
            growth = self._curve.departure_at(closing) / ((closing.tick - last.tick) / SECOND)
            return [max(sigma, growth * after_s / 2) for sigma, after_s in zip(sigmas, seconds, strict=True)]
        return sigmas

    def _moved(self, before: Mark | None, after: Mark | None, holdover: bool) -> float:
        """The error, in ns, that edges accepted on a noisy fibre may bring."""
        limit = max(before.limit_ns if before else 0, after.limit_ns if after else 0)
        if not limit or not self._curve:
            return 0.0
        # A curve that has to follow a restless clock follows them too, and they were judged against it.
        parted = before and after and before.chain is not after.chain
        return limit if self._curve.restless or parted else limit / 3 * (not holdover)

    def _close_count(self) -> None:
        if self._mark and self._ahead:
            cycles = self._ahead[0].tick // SAMPLES_PER_CYCLE - self._mark.tick // SAMPLES_PER_CYCLE
            if (rate := count_rate(cycles)) is not None:
                self._count_rate = rate

    def _source(self, before: Mark | None, after: Mark | None) -> Mark | None:
        """The pulse whose chain times `until`: the nearer one, if there are two chains."""
        if before and after and before.chain is not after.chain:
            return after if 2 * self.until > before.tick + after.tick else before
        return before or after

    def _window_for(self, source: Mark, before: Mark | None, after: Mark | None) -> _Window:
        assert source.chain
        if self._causal:
            return source.chain, source.coarse, source.coarse, 0
        if before and after and before.chain is after.chain:
            if after.coarse - before.coarse > GAP * before.period:
                return source.chain, before.coarse, after.coarse, _FUTURE_OF_GAP
        elif source is after:
            return source.chain, source.coarse, source.coarse, _FUTURE_OF_GAP
        low = source.coarse - source.coarse % BLOCK
        return source.chain, low, low + BLOCK, _FUTURE

    def _flags(self, start: int, stop: int, before: Mark | None, after: Mark | None) -> tuple[int, int]:
        """What the marks say of the ticks from `start`, and where that ends if before `stop`."""
        mark = self._mark
        if mark is None:  # a stream may begin anywhere in a period
            if not (after and _near(self._ahead[0], after)):
                return Flag.HOLDOVER, stop
            begins = self._ahead[0].tick - after.period_ticks - WINDOW_TICKS
            return (Flag.HOLDOVER, min(stop, begins)) if start < begins else (0, stop)

        flags, ends = 0, mark.tick + mark.period_ticks + WINDOW_TICKS
        if start < ends:
            stop = min(stop, ends)
        else:
            flags |= Flag.HOLDOVER
        joined = before is not None and after is not None and before.chain is after.chain
        if before and after and after.chain and not joined and _near(before, after):
            flags |= Flag.BAD_PULSE * (after.chain.mismatch_ns > self._turn_ns(before))
        if mark.chain or not (before or after):
            return flags, stop
        vouched = _near(mark, before) or _near(mark, after)
        if not vouched:
            flags |= Flag.HOLDOVER
        if self._paper or not (joined and vouched):  # otherwise the fit repairs the mark
            if not any(_labels_agree(mark, other) for other in (before, after) if other):
                flags |= Flag.TIME_STEP
            elif mark.suspect and (self._paper or _near(mark, before) or (vouched and joined)):
                flags |= Flag.BAD_PULSE
        return flags, stop

    def _turn_ns(self, last: Mark) -> float:
        """The mismatch after this mark that is put down to a restless clock, and so is doubt and no jump."""
        assert last.chain
        just_turned = last.chain.mismatch_ns and last.tick - last.chain.first_tick < _BLOCK_TICKS
        return _SHARPEST_TURN_NS if just_turned or (self._curve and self._curve.restless) else 0

    def _chain_flags(self, start: int, stop: int, source: Mark) -> int:
        assert source.chain
        steps, flags = self.screen.steps, 0
        while steps and steps[0][1] + _BLOCK_TICKS <= start:
            steps.popleft()
        # Either side of a step may be the wrong one, and time neither runs backwards nor stands still.
        if (steps and steps[0][0] - _BLOCK_TICKS < stop) or source.coarse <= source.chain.not_after:
            flags |= Flag.TIME_STEP
        if source.chain.retracted and not self._causal:
            flags |= Flag.TIME_STEP
        if self._causal and start - source.chain.first_tick < SETTLING * COARSE_TICKS - WINDOW_TICKS:
            flags |= Flag.SETTLING
        return flags
