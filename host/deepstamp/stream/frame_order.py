"""Puts native frames back in their sequence, drops repeats, and notices resets."""

from collections.abc import Mapping
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..formats.layout import CRC_BYTES, Field, Layout
from ..formats.records import CORE_HZ
from ..state import Resumable, State
from ..stats.arrays import Integers, Mask
from .columns import PADDING, Fields, previous
from .frame_scan import Headers
from .totals import Totals

WINDOW = 4096  # frames that may overtake one
REMEMBERED = 1 << 16  # frames whose repeats are known
COUNTER = 1 << 32  # where the counts in frames wrap
_MOST_RETURNS = 8  # to an earlier boot, in a row
_CRC = Fields(Layout(Field("crc", 8 * CRC_BYTES)), "crc")


class Patience(Enum):
    """How long a reader waits for a frame that others have overtaken, in seconds of the board's counter.

    The first is within the sequence. The second is for frames before the first one seen, or None.
    """

    FILE = (60.0, 5.0)
    LIVE = (1.0, 0.1)
    NONE = (0.1, None)  # only so long that two neighbours may swap


class Ordered(NamedTuple):
    """Frames in their sequence."""

    headers: Headers
    offset: Integers  # bytes of the stream up to the end of each
    stray_bytes: Integers  # the stream's total when each arrived
    skipped: Integers  # frames that are missing just before each
    joins: Mask  # nothing is known of the frames before it
    reset: Mask  # the board was reset before it

    def part(self, which: slice) -> "Ordered":
        """The frames in a slice."""
        return Ordered(self.headers.part(which), *(column[which] for column in self[1:]))  # type: ignore[arg-type]


class _Waiting(NamedTuple):
    data: bytes
    cycle: int
    offset: int
    stray_bytes: int


class _Released:
    """Frames as they leave: stretches of those just given, and single ones that had to wait."""

    def __init__(self, data: bytes) -> None:
        self._parts = [data]
        self._size = len(data)
        self._singles: list[tuple[int, ...]] = []
        self._blocks: list[Integers] = []

    def add_stretch(self, headers: Headers, offset: int, stray_bytes: int) -> None:
        self._close_singles()
        block = np.zeros((7, len(headers.start)), np.int64)
        block[:3] = headers.start, headers.end, headers.end + offset
        block[3] = stray_bytes
        self._blocks.append(block)

    def add_single(self, frame: _Waiting, skipped: int, joins: bool, reset: bool) -> None:
        start = self._size
        self._parts.append(frame.data)
        self._size += len(frame.data)
        self._singles.append((start, self._size, frame.offset, frame.stray_bytes, skipped, joins, reset))

    def ordered(self) -> Ordered | None:
        """All of them; None if there are none."""
        self._close_singles()
        if not self._blocks:
            return None
        start, end, offset, stray_bytes, skipped, joins, reset = np.concatenate(self._blocks, axis=1)
        headers = Headers.read(b"".join([*self._parts, PADDING]), start, end)
        return Ordered(headers, offset, stray_bytes, skipped, joins != 0, reset != 0)

    def _close_singles(self) -> None:
        if self._singles:
            self._blocks.append(np.array(self._singles, np.int64).T)
            self._singles = []


class FrameOrder(Resumable):
    """Frames are *numbered* by their `sequence`, carried on past its wrap."""

    STATE = (
        "_seen", "_boots", "_returns", "_next", "_joining", "_reset", "_joined", "_gaps",
        "_oldest", "_newest", "_highest",
    )  # fmt: skip

    def __init__(self, totals: Totals, patience: Patience) -> None:
        self._totals = totals
        self._patience = patience
        self._seen = np.full(REMEMBERED, -1)  # fingerprints of frames, in a ring
        self._boots: list[list[int]] = []  # the latest: board, boot, and the place in the ring of frame 0
        self._returns = 0
        self._held: dict[int, _Waiting] = {}  # by number
        self._oldest = 0  # the cycles of the first and the latest of those
        self._newest = 0
        self._highest = 0  # of their numbers
        self._begin(0, joining=True, reset=False)

    def _begin(self, number: int, *, joining: bool, reset: bool) -> None:
        self._next = number
        self._joining = joining  # frames from before `_next` may yet come first
        self._reset = reset  # before the next frame to leave
        self._joined = [0, 0]  # the number and the cycle of the first frame
        self._gaps: list[list[int]] = []  # the first number that was given up, and the one after the last

    @property
    def held(self) -> int:
        """How many frames wait for an earlier one."""
        return len(self._held)

    def state(self) -> State:
        frames = self._held.values()
        places = [(n, len(f.data), f.cycle, f.offset, f.stray_bytes) for n, f in self._held.items()]
        return super().state() | {
            "held_bytes": np.frombuffer(b"".join(frame.data for frame in frames), np.uint8),
            "held_places": np.array(places, np.int64),
        }

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        super().restore(state)
        data, start = state["held_bytes"].tobytes(), 0
        for number, size, cycle, offset, stray_bytes in state["held_places"].tolist():
            self._held[number] = _Waiting(data[start : start + size], cycle, offset, stray_bytes)
            start += size

    def add(self, headers: Headers, offset: int, stray_bytes: int) -> Ordered | None:
        """The frames that can now leave, if any. `offset` is the stream's at the start of `headers.data`."""
        count = len(headers.start)
        crcs = _CRC.matrix(headers.data, headers.end - CRC_BYTES)[0]
        fingerprints = (headers.sequence & COUNTER // 2 - 1) << 32 | crcs
        follows = (headers.sequence - previous(headers.sequence, 0)) % COUNTER == 1
        follows &= (headers.boot == previous(headers.boot, 0)) & (headers.board == previous(headers.board, 0))
        breaks = (~follows[1:]).nonzero()[0] + 1
        if not len(breaks) and self._is_next(headers, 0):
            self._pass(fingerprints)
            none = np.zeros(count, np.int64)
            return Ordered(headers, headers.end + offset, none + stray_bytes, none, none != 0, none != 0)

        released = _Released(headers.data)
        for start, stop in zip([0, *breaks.tolist()], [*breaks.tolist(), count], strict=True):
            for place in range(start, stop):
                if self._is_next(headers, place):
                    self._pass(fingerprints[place:stop])
                    released.add_stretch(headers.part(slice(place, stop)), offset, stray_bytes)
                    break
                if self._is_repeat(headers, place, fingerprints.item(place)):
                    self._totals.repeated_frames += 1
                    continue
                end = headers.end.item(place)
                data = headers.data[headers.start.item(place) : end]
                frame = _Waiting(data, headers.cycle.item(place), end + offset, stray_bytes)
                self._hold(frame, headers, place, released)
                self._seen[self._slot(self._boots[-1], headers.sequence.item(place))] = fingerprints[place]
                self._release(released, everything=False)
        return released.ordered()

    def flush(self) -> Ordered | None:
        """Gives up waiting, and returns the frames that were held, if any."""
        released = _Released(b"")
        self._release(released, everything=True)
        return released.ordered()

    def _is_next(self, headers: Headers, place: int) -> bool:
        """Whether a frame is the one that is expected, with none waiting."""
        if self._held or self._joining or headers.sequence.item(place) != self._next % COUNTER:
            return False
        return self._boots[-1][:2] == [headers.board.item(place), headers.boot.item(place)]

    def _pass(self, fingerprints: Integers) -> None:
        """Notes frames that leave at once."""
        first = self._slot(self._boots[-1], self._next)
        self._seen[np.arange(first, first + len(fingerprints)) % REMEMBERED] = fingerprints
        self._next += len(fingerprints)

    @staticmethod
    def _slot(boot: list[int], sequence: int) -> int:
        return (boot[2] + sequence) % REMEMBERED

    def _is_repeat(self, headers: Headers, place: int, fingerprint: int) -> bool:
        sequence = headers.sequence.item(place)
        return any(self._seen.item(self._slot(boot, sequence)) == fingerprint for boot in self._boots)

    def _hold(self, frame: _Waiting, headers: Headers, place: int, released: _Released) -> None:
        """Numbers a frame and keeps it, unless it is too late."""
        identity = [headers.board.item(place), headers.boot.item(place)]
        sequence = headers.sequence.item(place)
        number = self._next + (sequence - self._next + COUNTER // 2) % COUNTER - COUNTER // 2
        if not self._boots or identity != self._boots[-1][:2]:
            self._release(released, everything=True)
            self._change_boot(identity, sequence)
            number = sequence
        elif self._joining and self._next - WINDOW < number < self._next:
            self._totals.reordered_frames += 1
            self._next = number
        elif number < self._next and self._is_late(number, headers.part(slice(place, place + 1))):
            self._totals.reordered_frames += 1
            return
        elif number < self._next or number in self._held:
            self._release(released, everything=True)
            self._begin(sequence, joining=True, reset=True)
            number = sequence
        elif self._held and number < self._highest:
            self._totals.reordered_frames += 1

        if not self._held:
            self._oldest = self._newest = frame.cycle
            self._highest = number
        self._held[number] = frame
        self._newest = max(self._newest, frame.cycle)
        self._highest = max(self._highest, number)

    def _change_boot(self, identity: list[int], sequence: int) -> None:
        returned = any(boot[:2] == identity for boot in self._boots)
        self._returns = self._returns + 1 if returned else 0
        if self._returns >= _MOST_RETURNS and self._patience is not Patience.NONE:
            raise InputError(
                "frames from two boards that share one identity are mixed in this stream; "
                "give each board its own port"
            )
        from_zero = bool(self._boots) and not returned and identity[0] == self._boots[-1][0]
        free_slot = self._slot(self._boots[-1], self._next) if self._boots else 0
        self._begin(0 if from_zero else sequence, joining=not from_zero, reset=bool(self._boots))
        self._boots = [*self._boots[1 - _MOST_RETURNS :], [*identity, free_slot - self._next]]

    def _is_late(self, number: int, header: Headers) -> bool:
        """Whether a frame from behind was overtaken by too many, rather than sent after a reset."""
        if any(first <= number < stop for first, stop in reversed(self._gaps)):
            return True
        first, cycle = self._joined
        if first - WINDOW < number < first and abs(cycle - header.cycle.item()) < 2 * CORE_HZ:
            events = header.event_counts().item()
            self._totals.missing_frames += 1
            self._totals.lost_in_transit += events
            self._totals.lost += events
            return True
        return False

    def _release(self, released: _Released, everything: bool) -> None:
        while self._held and (everything or not self._waits()):
            number = self._next if self._next in self._held else min(self._held)
            frame = self._held.pop(number)
            if self._joining:
                self._joined = [number, frame.cycle]
            elif number > self._next:
                self._gaps.append([self._next, number])
                del self._gaps[:-WINDOW]
            released.add_single(frame, number - self._next, self._joining, self._reset)
            self._next = number + 1
            self._joining = False
            self._reset = False
            if self._held and self._next not in self._held:
                self._oldest = self._held[min(self._held)].cycle

    def _waits(self) -> bool:
        """Whether a frame that belongs before those held may still come."""
        if self._next in self._held and not (self._joining and self._next):
            return False
        in_sequence_s, joining_s = self._patience.value
        seconds = joining_s if self._joining else in_sequence_s
        if seconds is None or len(self._held) > WINDOW:
            return False
        return bool(self._newest - self._oldest <= seconds * CORE_HZ)
