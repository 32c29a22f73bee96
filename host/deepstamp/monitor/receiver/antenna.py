"""Notices that an antenna has moved, among positions that wander by metres on their own.

Positions are averaged in *blocks* of 1 s, 2 s, 4 s and so on. For each length, the earlier blocks show
how far the position wanders in that time. A move is a step that is much larger than that, and that stays.

Blocks cannot show a step across a *gap* in the positions, as when the antenna is unplugged and carried.
There the positions before and after are compared, within the errors that the receiver states.
"""

import math
from collections import deque
from dataclasses import dataclass, replace
from functools import reduce

from ...formats.position import Position
from .epochs import Epoch

Vector = tuple[float, float, float]

MOVE_LIMIT_M = 2.0
_LENGTHS = 17  # the longest block is 18 hours
_HELD_BLOCKS = 4  # a step must show in this many blocks in a row
_LEAST_HISTORY = 6
_MEMORY_BLOCKS = 5000
_OVER_LARGEST = 1.5  # a step must be this many times the largest earlier one,
_OVER_RMS = 3.5  # and this many times their rms,
_FEW_STEPS = 20  # or twice that after only so many steps
_RETURN_S = 900.0  # a position that comes back within this time was a disturbance of the signals
_SETTLING_S = 20.0  # after a fix returns
_RARE_CHANGES_S = 60.0  # in longer blocks, changes of satellites are part of the usual wander
_ERROR_LASTS_S = 1800.0  # a position's error stays much the same for about this long
_UNSTATED_SIGMA_M = 5.0
_STATED_SIGMAS = 2.5
_LEAST_GAP_S = 5.0
_GAP_EPOCHS = 3  # a gap is also longer than this many of the receiver's intervals
_AFTER_GAP_S = 15.0  # positions are averaged for so long, once they have settled
_GAP_LEVEL = 2  # whose blocks show whether a move across a gap comes back


@dataclass(frozen=True, kw_only=True, slots=True)
class Block:
    """The mean of `count` epochs. It is block `number` of its length, counted from the first epoch.

    `satellites` counts as 0 while the receiver is settling.
    """

    number: int
    count: int
    xyz_m: Vector
    sigma_m: float
    satellites: float

    def joined(self, other: "Block") -> "Block":
        count = self.count + other.count

        def mean(mine: float, theirs: float) -> float:
            return mine + (theirs - mine) * other.count / count

        x, y, z = map(mean, self.xyz_m, other.xyz_m)
        return Block(
            number=self.number,
            count=count,
            xyz_m=(x, y, z),
            sigma_m=mean(self.sigma_m, other.sigma_m),
            satellites=mean(self.satellites, other.satellites),
        )


@dataclass(frozen=True, kw_only=True)
class Move:
    """A step of the position. It came between `after_s` and `before_s`, which count from the first epoch."""

    from_xyz_m: Vector
    to_xyz_m: Vector
    after_s: float
    before_s: float
    level: int  # the blocks that showed it are 2**level seconds long

    @property
    def distance_m(self) -> float:
        return math.dist(self.from_xyz_m, self.to_xyz_m)

    @property
    def east_north_up_m(self) -> Vector:
        return Position.from_xyz(*self.from_xyz_m).east_north_up_m(self.to_xyz_m)


@dataclass(kw_only=True)
class _Gap:
    """A time with no positions. `before` and `since` are the mean positions on its two sides."""

    from_s: float
    until_s: float
    before: Block
    since: Block | None = None


def _are_comparable(earlier: Block, later: Block) -> bool:
    return later.number - earlier.number == 2 and 0.5 <= later.count / earlier.count <= 2


def _from_other_satellites_m(before: Block, since: Block, length_s: float) -> float:
    """The step that a change of satellites may cause. If a quarter change, it is the whole stated error."""
    most = max(before.satellites, since.satellites)
    changed = abs(before.satellites - since.satellites) / most if most else 1
    return min(4 * changed, 1) * max(before.sigma_m, since.sigma_m) / (1 + length_s / _RARE_CHANGES_S)


def _sideways_and_up_m(start: Block, end: Block) -> tuple[float, float]:
    """The horizontal and the vertical size of a step. Heights wander about twice as much."""
    up_m = abs(math.hypot(*end.xyz_m) - math.hypot(*start.xyz_m))
    return math.sqrt(max(math.dist(start.xyz_m, end.xyz_m) ** 2 - up_m**2, 0)), up_m


class _Wander:
    """The sizes of the earlier steps in one direction."""

    def __init__(self) -> None:
        self._steps = 0
        self._largest_m = 0.0
        self._mean_square = 0.0

    def learn(self, step_m: float) -> None:
        self._steps = min(self._steps + 1, _MEMORY_BLOCKS)
        self._mean_square += (step_m**2 - self._mean_square) / self._steps
        self._largest_m = max(step_m, self._largest_m * (1 - 1 / _MEMORY_BLOCKS))

    @property
    def threshold_m(self) -> float:
        """The smallest step that stands out from them."""
        if self._steps < _LEAST_HISTORY:
            return math.inf
        over_rms = _OVER_RMS * (1 + _FEW_STEPS / self._steps)
        return max(_OVER_LARGEST * self._largest_m, over_rms * math.sqrt(self._mean_square))


class _Level:
    """The blocks of one length. A step is measured across one block, in which the move itself may lie."""

    def __init__(self, length_s: int) -> None:
        self._length_s = length_s
        self.open: Block | None = None
        self.blocks: deque[Block] = deque(maxlen=_HELD_BLOCKS + 4)
        self.wanders = (_Wander(), _Wander())  # sideways, and up

    def close(self, block: Block, limit_m: float) -> tuple[Block, Block] | None:
        """Takes a finished block. If there was a step, returns the block before it and the mean since."""
        self.blocks.append(block)
        blocks = list(self.blocks)
        held = blocks[-_HELD_BLOCKS:]
        earlier = blocks[:-_HELD_BLOCKS]
        # The step that ends just before the held blocks may hold a part of the move, and is learnt later.
        for first in earlier[:-2]:
            if _are_comparable(first, earlier[-2]):
                for wander, step_m in zip(self.wanders, _sideways_and_up_m(first, earlier[-2]), strict=True):
                    wander.learn(step_m)
        before = next((each for each in earlier if _are_comparable(each, held[0])), None)
        if before is None or (step_m := min(math.dist(before.xyz_m, each.xyz_m) for each in held)) <= limit_m:
            return None
        since = reduce(Block.joined, held)
        parts_m = zip(*(_sideways_and_up_m(before, each) for each in held), strict=True)
        stands_out = any(min(part) > own.threshold_m for part, own in zip(parts_m, self.wanders, strict=True))
        has_stopped = all(math.dist(each.xyz_m, since.xyz_m) < step_m / 2.5 for each in held)
        if stands_out and has_stopped and step_m > _from_other_satellites_m(before, since, self._length_s):
            return before, since
        return None


class Antenna:
    """Follows one antenna's positions. `stated` is where it should be, if that is known.

    `move` is the latest move, and `mean` is the mean of the positions since that move or change of mode.
    `gaps` counts the gaps in the positions.
    """

    def __init__(self, stated: Position | None = None, limit_m: float = MOVE_LIMIT_M) -> None:
        self.stated = stated
        self.limit_m = limit_m
        self.move: Move | None = None
        self.mean: Block | None = None
        self.is_held = False
        self.gaps = 0
        self._gap: _Gap | None = None  # the latest, until it has been judged
        self._interval_s = math.inf  # the shortest between two positions
        self._mean_from_s = 0.0
        self._latest_s = 0.0
        self._settled_s = 0.0
        self._by_mode: dict[tuple[int | bytes, bool], list[_Level]] = {}
        self._levels: list[_Level] = []

    def add(self, epoch: Epoch) -> None:
        elapsed_s = epoch.elapsed_s
        if epoch.fix is False:
            self._settled_s = elapsed_s + _SETTLING_S
        if (location := epoch.location) is None:
            return
        mode = (location.mode, location.is_held)
        if mode not in self._by_mode:
            self._by_mode[mode] = [_Level(2**level) for level in range(_LENGTHS)]
        self._levels = self._by_mode[mode]
        block = Block(
            number=int(elapsed_s),
            count=1,
            xyz_m=location.position.xyz_m,
            sigma_m=location.sigma_m or _UNSTATED_SIGMA_M,
            satellites=0 if elapsed_s < self._settled_s else epoch.satellites or 1,
        )
        self._notice_gap(elapsed_s)
        if self.mean is None or location.is_held or self.is_held:
            self.mean = block
            self._mean_from_s = elapsed_s
        else:
            self.mean = self.mean.joined(block)
        self.is_held = location.is_held
        self._latest_s = elapsed_s
        self._pass_up(block)
        if self._gap:
            self._judge_gap(self._gap, block)

    def _notice_gap(self, elapsed_s: float) -> None:
        """Begins to judge a gap, if one ends with the position of this time."""
        interval_s = elapsed_s - self._latest_s
        if self.mean is None or interval_s <= 0:
            return
        if interval_s > max(_LEAST_GAP_S, _GAP_EPOCHS * self._interval_s):
            self.gaps += 1
            gap = self._gap or _Gap(from_s=self._latest_s, until_s=elapsed_s, before=self.mean)
            self._gap = replace(gap, until_s=elapsed_s, since=None)
        self._interval_s = min(self._interval_s, interval_s)

    def _judge_gap(self, gap: _Gap, block: Block) -> None:
        """Adds a position from after the gap. Once there are enough, it decides whether there was a move."""
        settled_s = self._latest_s - gap.until_s - _SETTLING_S
        if settled_s < 0:
            return
        since = gap.since.joined(block) if gap.since else block
        gap.since = since
        if settled_s < _AFTER_GAP_S or since.count < _HELD_BLOCKS:
            return
        self._gap = None
        if self.is_held or (self.move and self.move.before_s >= gap.from_s):
            return
        allowed_m = max(self.limit_m, _STATED_SIGMAS * math.hypot(gap.before.sigma_m, since.sigma_m))
        if math.dist(gap.before.xyz_m, since.xyz_m) > allowed_m:
            self.move = Move(
                from_xyz_m=gap.before.xyz_m,
                to_xyz_m=since.xyz_m,
                after_s=gap.from_s,
                before_s=gap.until_s,
                level=_GAP_LEVEL,
            )
            self.mean = since
            self._mean_from_s = gap.until_s

    def _pass_up(self, block: Block) -> None:
        """Adds a block to the shortest length. Each block that this finishes goes on to the next length."""
        for number, level in enumerate(self._levels):
            finished = level.open
            if finished and finished.number == block.number:
                level.open = finished.joined(block)
                return
            level.open = block
            if finished is None:
                return
            if step := level.close(finished, self.limit_m):
                self._take_step(number, *step)
            self._check_return(number, level)
            block = replace(finished, number=finished.number // 2)

    def _take_step(self, level: int, before: Block, since: Block) -> None:
        after_s = (before.number + 0.5) * 2**level
        before_s = (since.number + 0.5) * 2**level
        if self.move and after_s <= self.move.before_s:
            return  # longer blocks show the same move again
        self.move = Move(
            from_xyz_m=before.xyz_m, to_xyz_m=since.xyz_m, after_s=after_s, before_s=before_s, level=level
        )
        self.mean = since
        self._mean_from_s = before_s

    def _check_return(self, number: int, level: _Level) -> None:
        move = self.move
        if move is None or move.level != number or self._latest_s - move.before_s > _RETURN_S:
            return
        latest = list(level.blocks)[-_HELD_BLOCKS:]
        if all(math.dist(each.xyz_m, move.from_xyz_m) < move.distance_m / 3 for each in latest):
            self.move = None
            self.mean = latest[-1]
            self._mean_from_s = self._latest_s

    @property
    def position(self) -> Position | None:
        return Position.from_xyz(*self.mean.xyz_m) if self.mean else None

    @property
    def noticeable_m(self) -> tuple[float, float] | None:
        """The smallest sudden moves that would be noticed now, sideways and up; or None if none would."""
        sideways_m, up_m = (
            max(
                min((level.wanders[way].threshold_m for level in self._levels), default=math.inf),
                self.limit_m,
            )
            for way in range(2)
        )
        return None if self.is_held or math.isinf(up_m) else (sideways_m, up_m)

    @property
    def from_stated_m(self) -> float | None:
        """The distance of the mean position from the stated one."""
        return math.dist(self.mean.xyz_m, self.stated.xyz_m) if self.mean and self.stated else None

    @property
    def tolerance_m(self) -> float:
        """How far the mean may be from the stated position. Averaging helps only once the errors change."""
        if self.mean is None or self.is_held:
            return self.limit_m
        independent = 1 + (self._latest_s - self._mean_from_s) / _ERROR_LASTS_S
        return max(self.limit_m, _STATED_SIGMAS * self.mean.sigma_m / math.sqrt(independent))

    @property
    def is_misplaced(self) -> bool:
        return (self.from_stated_m or 0) > self.tolerance_m
