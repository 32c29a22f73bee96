"""In which turn of a wrapping counter each row of a DAQ's table was read.

The readings show each wrap, but not a pause that is longer than a turn. For the sync pulses, the Slave's
events reveal such a pause. For any other table the only evidence is the sync pulses of the same run: the
table should begin with them, may pause with them, and should end with them. If it ends with them, no
turn can be missing.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..stats.arrays import Mask
from .counter import DISORDER, DaqCounter
from .follow import WANDER
from .search import MAX_RATE, Times
from .stretches import Stretch

_MOST_UNSEEN = 8  # turns in one pause, for which a periodic train is checked
_SLACK_NS = 1000


class _Hole(NamedTuple):
    """Between these two readings the pulses paused, or, unless `is_continuous`, the counter jumped."""

    before_ns: int
    after_ns: int
    is_continuous: bool


class _Table(NamedTuple):
    """How a table compares with the pulses, once it has been given the turns of their pauses."""

    steps: Times  # from each row to the next, in nanoseconds
    is_own_pause: Mask  # for each step: it is too long for chance, and the pulses did not pause there
    first_hole: int  # the first row at a hole in the pulses, or the number of rows
    late_start_ns: int  # after the first pulse
    late_end_ns: int  # after the last pulse


class Turns:
    """Unwraps other tables' readings to agree with the pulses, whose unwrapped readings are `daq`."""

    def __init__(self, counter: DaqCounter, daq: Times, stretches: Sequence[Stretch]) -> None:
        paired = [stretch for stretch in stretches if stretch.clock]
        self._counter = counter
        self._turn_ns = counter.turn_ns
        self._first_ns = int(daq[0])
        self._last_ns = int(daq[-1])
        self._paired_daq = np.concatenate([stretch.daq for stretch in paired])
        self._paired_gps = np.concatenate([stretch.gps_ns for stretch in paired])
        # Two tables of one run begin, pause and end within this time of each other.
        self._margin_ns = min(max(stretch.gap_ns for stretch in paired), self._turn_ns // 4)
        # A table whose end is farther from the pulses' than this might as well be a turn away.
        self._close_ns = max(self._margin_ns, self._turn_ns // 10)
        self._is_end_sure = bool((np.diff(daq[paired[-1].rows[-1] :]) <= self._margin_ns).all())
        self._holes = self._find_holes(daq[: paired[0].rows[0] + 1])

    def unwrap(self, counts: Times, first_gps_ns: int | None = None) -> tuple[Times, int]:
        """The readings in nanoseconds, and the first row whose turn is not sure.

        `first_gps_ns` is the rough time of the first row, if that is not in the pulses' first turn.
        """
        turns = self._counter.turns(counts)
        daq = self._counter.nanoseconds(counts, turns)
        if first_gps_ns is not None:
            closest = int(np.abs(self._paired_gps - first_gps_ns).argmin())
            wanted_ns = int(self._paired_daq[closest] - self._paired_gps[closest]) + first_gps_ns
            first_turn, _ = self._nearest_turn(wanted_ns - int(daq[0]))
            added, unsure = self._follow(daq, first_turn, is_start_told=True)
        else:
            added, unsure = self._follow_from_pulses(daq)
        return self._counter.nanoseconds(counts, turns + added), unsure

    def _follow_from_pulses(self, daq: Times) -> tuple[Times, int]:
        """As `_follow`, for a table that begins in the pulses' first turn, or just across a wrap."""
        added, unsure = self._follow(daq, 0)
        first_turn, miss_ns = self._nearest_turn(self._first_ns - int(daq[0]))
        if not first_turn:
            return added, unsure
        if miss_ns > self._margin_ns:
            return added, unsure if self._is_end_sure and not self._holes else 0
        if unsure < len(daq):
            added, unsure = self._follow(daq, first_turn)
            return added, unsure if unsure == len(daq) else 0
        # It may have begun across the wrap, and ended with the pulses only because it lost or gained a turn.
        return added, 0 if (np.diff(daq) > self._margin_ns).any() else unsure

    def _find_holes(self, unpaired_head: Times) -> list[_Hole]:
        holes = [
            _Hole(int(unpaired_head[row]), int(unpaired_head[row + 1]), is_continuous=False)
            for row in np.flatnonzero(np.diff(unpaired_head) > self._margin_ns)
        ]
        shown = np.diff(self._paired_daq)
        is_continuous = np.abs(np.diff(self._paired_gps) - shown) < self._margin_ns + MAX_RATE * shown
        for pair in np.flatnonzero(~is_continuous | (shown > self._turn_ns // 2)):
            before_ns, after_ns = self._paired_daq[pair : pair + 2].tolist()
            holes.append(_Hole(before_ns, after_ns, is_continuous=bool(is_continuous[pair])))
        return holes

    def _nearest_turn(self, ns: int) -> tuple[int, int]:
        """The nearest whole number of turns, and how far from it this time is."""
        turns = round(ns / self._turn_ns)
        return turns, abs(ns - turns * self._turn_ns)

    def _follow(self, daq: Times, first_turn: int, is_start_told: bool = False) -> tuple[Times, int]:
        """The turns to add to each row, and the first row for which that is not sure."""
        changes = np.zeros(len(daq), np.int64)
        changes[0] = first_turn
        shift_ns = first_turn * self._turn_ns
        reached = np.maximum.accumulate(daq)
        unsure = len(daq)
        first_hole = len(daq)
        steps = np.abs(np.diff(daq))
        is_own_pause = steps > _longest_by_chance(steps, self._margin_ns)
        for hole in self._holes:
            near = int(np.searchsorted(reached, hole.before_ns - self._margin_ns - shift_ns))
            row = int(np.searchsorted(reached, hole.before_ns + self._margin_ns - shift_ns))
            if not 0 < row < len(daq):
                continue
            first_hole = min(first_hole, near)
            late_ns = int(daq[row]) + shift_ns - hole.after_ns
            turns, miss_ns = self._nearest_turn(-late_ns)
            resumed = int(np.searchsorted(reached, daq[row] + self._margin_ns))
            has_one_pause = daq[row] - daq[row - 1] > self._margin_ns and not is_own_pause[row:resumed].any()
            if has_one_pause and miss_ns <= self._margin_ns:  # it paused with the pulses
                changes[row] += turns
                is_own_pause[row - 1] = False
                shift_ns += turns * self._turn_ns
            elif not hole.is_continuous and not -self._margin_ns <= late_ns <= self._turn_ns // 2:
                unsure = min(unsure, near)

        table = _Table(
            steps=steps,
            is_own_pause=is_own_pause,
            first_hole=first_hole,
            late_start_ns=int(daq[0]) + first_turn * self._turn_ns - self._first_ns,
            late_end_ns=int(daq[-1]) + shift_ns - self._last_ns,
        )
        return np.cumsum(changes), min([unsure, *self._doubts(table, is_start_told)])

    def _doubts(self, table: _Table, is_start_told: bool) -> Iterator[int]:
        """The rows from which on the table's ends and pauses leave the turn in doubt."""
        turn_ns = self._turn_ns
        has_hole = table.first_hole <= len(table.steps)
        is_like_fall = table.steps > turn_ns // 2  # a row out of order, or a jump back, passes for a wrap
        # A long pause leaves a step of any size below a turn, so it seldom leaves a very small one.
        first_possible_pause = _first_row(table.steps > DISORDER * turn_ns)
        begins_with_pulses = abs(table.late_start_ns) <= self._close_ns
        ends_with_pulses = abs(table.late_end_ns) <= self._close_ns

        if not is_start_told:
            if not (begins_with_pulses or ends_with_pulses):
                yield 0
            if abs(table.late_end_ns - turn_ns) <= self._margin_ns and not is_like_fall.any():
                yield 0  # if it began a turn earlier, it ends with the pulses
        if table.late_end_ns + turn_ns <= self._margin_ns:  # there is room for a turn that nothing shows
            yield min(table.first_hole, first_possible_pause) if is_start_told else 0
        if table.late_end_ns > self._margin_ns:
            yield _first_row(is_like_fall)
        if table.late_end_ns > turn_ns // 2:
            yield table.first_hole
        if has_hole or not (ends_with_pulses and self._is_end_sure):
            yield _first_row(table.is_own_pause)

        # A false wrap gains a turn. If the end does not show that, a pause may have lost one anywhere.
        falls = np.count_nonzero(is_like_fall & table.is_own_pause)
        if falls and (has_hole or table.is_own_pause.sum() > 1):
            yield _first_row(table.is_own_pause)
            if falls > round(table.late_end_ns / turn_ns):
                yield first_possible_pause


def _longest_by_chance(steps: Times, margin_ns: int) -> float:
    """The longest step to expect in a table that never pauses, if its rows come at random times.

    Rows may come in groups, such as the hits of one event. Steps up to `margin_ns` can lie between those.
    """
    if not len(steps):
        return 0.0
    # One table in twenty has a step of over log(n) + 3 mean steps, and one in 400 of over log(n) + 6.
    between_rows = np.median(steps) / np.log(2) * (np.log(len(steps)) + 3)
    short = np.sort(steps[steps <= margin_ns])
    elapsed = np.cumsum(short)
    # Half of the time passes in steps of over 1.68 mean steps, however many rows each group has.
    mean_ns = short[np.searchsorted(elapsed, elapsed[-1] / 2)] / 1.68 if len(short) else margin_ns
    between_groups = mean_ns * (np.log(len(steps)) + 6)
    return float(max(between_rows, min(between_groups, margin_ns)))


def _first_row(is_odd_step: Mask) -> int:
    """The row after the first such step, or the number of rows if there is none."""
    return int(is_odd_step.argmax() if is_odd_step.any() else len(is_odd_step)) + 1


def first_unseen_turn(stretch: Stretch, sync: Times, turn_ns: int) -> int | None:
    """The reading after which this periodic stretch could have lost whole turns with nothing to show it.

    That takes a turn that is a whole number of periods, missing pulses, and sync events to spare at the end.
    """
    if not (turn_ns and stretch.period_ns and stretch.beat_ns):
        return None
    intervals = np.diff(stretch.daq)
    beats = np.rint(intervals / stretch.beat_ns)
    period_ns = intervals.sum() / beats.sum()
    room = min(int(sync[-1] - stretch.gps_ns[-1] + period_ns / 2) // turn_ns, _MOST_UNSEEN)
    periods = np.arange(1, room + 1) * turn_ns / period_ns
    least_miss_ns = np.abs(periods - np.rint(periods)).min(initial=np.inf) * period_ns
    (pauses,) = np.nonzero((beats > 1) & (least_miss_ns <= _SLACK_NS + WANDER * intervals))
    return int(stretch.daq[pauses[0]]) if len(pauses) else None
