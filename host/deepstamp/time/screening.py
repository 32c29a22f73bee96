"""Sorts measured marks into chains, and leaves out the start edges that agree with no others."""

import math
from collections import deque
from collections.abc import Sequence
from statistics import median

import numpy as np

from .chain import Chain, bounded_error
from .clockfit import MAD_TO_SIGMA
from .marks import OLDEST_BIAS, SAMPLE_NS, SECOND, Mark
from .scales import COARSE_NS, NS
from .segment import JITTER_NS, MAX_RATE

LONGEST_BRIDGE = 3600 * SECOND
GAP = 4  # times the usual spacing of marks, beyond which they must prove themselves afresh
_OUTLIER, _DISAGREEMENT = 6.0, 5.0  # standard deviations: of one edge, and of two sides of a gap
_LINE_PULSES, _MEMORY = 8, 64
_LEAST_BENDS = 5
_PLAIN = 2.0  # standard deviations of a curve's bend
_RUN, _NOISY_RUN = 3, 6  # marks in line that begin a run
STATUS_TICKS = SECOND * 5 // 4  # statuses, which count refused packets, are never further apart
_NOISIER = 1.25  # than stated, from where only the latest two pulses are trusted to predict the next


def _about(known: Sequence[Mark], mark: Mark) -> tuple[list[float], list[float]]:
    """The times of others, in s, and their phases, in ns, from those of `mark`."""
    times = [(other.tick - mark.tick) / SECOND for other in known]
    phases = [
        (other.coarse - mark.coarse) * COARSE_NS
        - (other.tick - mark.tick) * SAMPLE_NS
        - (other.bias_ps - mark.bias_ps) / 1000
        for other in known
    ]
    return times, phases


def _surprise(known: Sequence[Mark], mark: Mark) -> tuple[float, float, float]:
    """How far `mark` is from the line through others, in ns; the factor by which their errors and its
    own enter that; and its distance from their middle, in s."""
    times, phases = _about(known, mark)
    middle = sum(times) / len(known)
    spread = sum((time - middle) ** 2 for time in times)
    slope = sum((time - middle) * phase for time, phase in zip(times, phases, strict=True)) / spread
    off = sum(phases) / len(known) - slope * middle if abs(slope) <= MAX_RATE * NS else math.inf
    return off, math.sqrt(1 + 1 / len(known) + middle**2 / spread), abs(middle)


def _on_parabola(known: Sequence[Mark], mark: Mark, scatter: float) -> bool:
    """Whether the others are on a plain curve, as while an oven settles, and `mark` is on it too."""
    times, phases = _about(known, mark)
    inverse = np.linalg.pinv(np.vander(times, 3, increasing=True))
    (off, _, bend), (off_factor, _, bend_factor) = np.abs(inverse @ phases), np.linalg.norm(inverse, axis=1)
    return bool(
        bend > _PLAIN * scatter * bend_factor and off <= _OUTLIER * scatter * math.hypot(1, off_factor)
    )


def _follows(known: Sequence[Mark], mark: Mark) -> bool:
    """Whether `mark` is of the same kind as the marks that lead up to it, and close to the last."""
    last = known[-1]
    spacing = abs(last.tick - known[0].tick) / (len(known) - 1)
    alike = (mark.setup, mark.scale) == (last.setup, last.scale)
    return alike and abs(mark.tick - last.tick) <= (GAP + 0.5) * spacing


class Screen:
    """Three marks in line begin a run, or six on a noisy fibre. It joins a chain that predicts it.

    `accepted` gains the marks that are in a chain, and `steps` the ticks between which the labels
    stepped. `latest` is the highest Coarse Time accepted, here or earlier in the stream.
    """

    def __init__(self, use_bias: bool, wander: float, latest: int) -> None:
        self._use_bias, self._wander, self.latest = use_bias, wander, latest
        self.accepted: deque[Mark] = deque()
        self.steps: deque[tuple[int, int]] = deque()
        self.step_count = self.disagreements = self.outliers = 0
        self._run: list[Mark] = []
        self._suspects: deque[Mark] = deque(maxlen=_MEMORY)
        self._last_two: list[Mark] = []
        self._bends: deque[float] = deque(maxlen=_MEMORY)
        self._bend_ticks: deque[int] = deque(maxlen=_MEMORY)
        self._link_errors: int | None = None
        self._noisy_until = -1

    def add_link_errors(self, tick: int, total: int) -> None:
        """On a noisy fibre most edges may have been moved. Their scatter must not pass for the clock's."""
        if total != (self._link_errors or 0) and (self._link_errors is not None or tick < 2 * STATUS_TICKS):
            self._noisy_until = tick + STATUS_TICKS
            while self._bends and self._bend_ticks[-1] > tick - STATUS_TICKS:
                self._bends.pop()
                self._bend_ticks.pop()
        self._link_errors = total

    def add(self, mark: Mark) -> None:
        mark.noisy = mark.tick <= self._noisy_until
        clear = len(self._last_two) == 2 and self._last_two[0].tick > self._noisy_until
        if clear and _follows(self._last_two, mark):
            off, factor, _ = _surprise(self._last_two, mark)
            if math.isfinite(off):
                self._bends.append(off / factor)
                self._bend_ticks.append(mark.tick)
        self._last_two = [*self._last_two[-1:], mark]

        if self._run and self._agrees(self._run, mark):
            self.outliers += len(self._suspects)
            self._suspects.clear()
            self._accept(self._run[-1].chain, mark)
            return
        mark.suspect = True
        self._suspects.append(mark)
        length = _NOISY_RUN if mark.noisy else _RUN
        if len(self._suspects) >= length:
            run = list(self._suspects)[-length:]
            in_line = all(self._agrees(run[:n], run[n]) for n in range(2, length))
            if (
                in_line
                and _follows(run[:0:-1], run[0])
                and (not run[0].noisy or self._agrees(run[:0:-1], run[0]))
            ):
                self._begin_run(length)

    def _agrees(self, known: Sequence[Mark], mark: Mark) -> bool:
        if not _follows(known, mark):
            return False
        stated, bends = math.hypot(bounded_error(mark.setup, self._use_bias), JITTER_NS), self._bends
        seen = MAD_TO_SIGMA * median(map(abs, bends)) if len(bends) >= _LEAST_BENDS else 0.0
        if len(bends) >= 3 and bends[-1] * bends[-2] > 0 and bends[-2] * bends[-3] > 0:
            seen = max(seen, min(abs(bends[n]) for n in (-1, -2, -3)))  # an outlier's bends alternate
        restless = seen > _NOISIER * stated * (1 + mark.noisy)  # two pulses let a moved edge further out pass
        off, factor, distance = _surprise(known[-2:] if restless else known, mark)
        limit = _OUTLIER * math.hypot(max(stated, seen) * factor, self._wander * distance)
        if mark.noisy and abs(off) <= limit:
            mark.limit_ns = limit
        if abs(off) <= limit or mark.noisy or len(known) < 4 or math.isinf(off):
            return abs(off) <= limit
        return _on_parabola(known, mark, stated)

    def _accept(self, chain: Chain | None, mark: Mark) -> None:
        assert chain
        chain.add(mark)
        self.accepted.append(mark)
        self._run = [*self._run[1 - _LINE_PULSES :], mark]
        self.latest = max(self.latest, mark.coarse)

    def _begin_run(self, length: int) -> None:
        backwards = [self._suspects.pop() for _ in range(length)]
        while self._suspects:
            if self._agrees(backwards[-_LINE_PULSES:], earlier := self._suspects.pop()):
                backwards.append(earlier)
            else:
                self.outliers += 1
        chain, self._run = self._chain_for(backwards[::-1]), []
        for mark in reversed(backwards):
            self._accept(chain, mark)

    def _chain_for(self, run: list[Mark]) -> Chain:
        first, new = run[0], Chain(run[0], self._use_bias, self._wander)
        if first.coarse <= self.latest:  # the last marks before a step may never have got their bias
            new.not_after = self.latest + OLDEST_BIAS * first.period
        if not self._run or not (old := self._run[-1].chain):
            self.step_count += first.coarse <= self.latest
            return new
        last = self._run[-1]
        curve = old.curve(last.coarse, last.coarse, 0)
        offsets, sigmas = curve.at(np.array([mark.tick for mark in run[:3]]))
        mismatch = abs(float(np.mean([curve.offset_of(mark) for mark in run[:3]] - offsets)))
        agree = mismatch <= _DISAGREEMENT * math.hypot(sigmas[1], curve.scatter / 3**0.5)
        if first.coarse <= last.coarse or (not agree and mismatch > COARSE_NS / 2):
            self.step_count += 1
            self.steps.append((last.tick, first.tick))
            old.retracted = first.tick < old.trial_ends
        elif not agree:
            self.disagreements += 1
            new.mismatch_ns = mismatch
        elif (old.setup, old.scale) == (new.setup, new.scale) and first.tick - last.tick <= LONGEST_BRIDGE:
            return old
        return new
