"""Puts native frames back in their sequence, and counts what is missing from it."""

import zlib
from collections import deque

from ..errors import InputError
from ..formats import native
from ..formats.records import CORE_HZ
from .frame_scan import Frame

WINDOW = 4096  # frames that may overtake one
REMEMBERED = 1 << 16  # frames, at least, whose repeats are known
COUNTER = 1 << 32  # where the counts in frames wrap
_MOST_EVENTS = native.MAX_PAYLOAD_BYTES // native.WORD_BYTES
_MOST_RETURNS = 8
_PACKET = native.Kind.PACKET.value

# How long a frame is waited for, in cycles of the board: in the sequence, and before the first one seen.
_PATIENCE = {False: (60 * CORE_HZ, 5 * CORE_HZ), True: (CORE_HZ, CORE_HZ // 10)}

Ordered = list[tuple[Frame, bool]]  # each frame, and whether the board was reset before it


class FrameOrder:
    """A `causal` one waits less. `lost` counts the events of frames that never came, or came too late."""

    def __init__(self, causal: bool) -> None:
        self.missing = self.repeated = self.reordered = self.lost = 0
        self._patience, self._joining_patience = _PATIENCE[causal]
        self._seen: tuple[set[int], set[int]] = set(), set()
        self._boots: deque[int] = deque(maxlen=_MOST_RETURNS)
        self._returns = 0
        self._held: dict[int, Frame] = {}
        self._begin(0, joining=True, reset=False)

    @property
    def held(self) -> int:
        return len(self._held)

    def _begin(self, sequence: int, *, joining: bool, reset: bool) -> None:
        self._next, self._events, self._joining, self._reset = sequence, 0, joining, reset
        self._newest = self._oldest = 0  # cycles of the frames held
        self._highest = sequence
        self._joined = 0, 0  # the sequence number and cycle of the first frame
        self._cycles: dict[int, int] = {}  # the latest of each kind
        self._gaps: deque[range] = deque(maxlen=WINDOW)

    def add(self, frame: Frame) -> Ordered:
        header = frame.header
        boot, sequence, cycle = header["boot"], header["sequence"], header["cycle"]
        if self._is_repeat(hash((boot, sequence, cycle, zlib.crc32(frame.payload)))):
            self.repeated += 1
            return []
        in_line = sequence == self._next % COUNTER and not (self._held or self._joining)
        if in_line and boot == self._boots[-1]:
            return [self._enter(frame, self._next)]
        done: Ordered = []
        number = self._next + (sequence - self._next + COUNTER // 2) % COUNTER - COUNTER // 2
        if not self._boots or boot != self._boots[-1]:
            done, number = self.flush(), sequence
            self._change_boot(boot, sequence)
        elif self._joining and self._next - WINDOW < number < self._next:
            self.reordered += 1
            self._next = number
        elif number < self._next and self._is_late(frame, number):
            return []
        elif number < self._next or number in self._held:
            done, number = self.flush(), sequence
            self._begin(sequence, joining=True, reset=True)
        elif self._held and number < self._highest:
            self.reordered += 1

        if not self._held:
            self._oldest, self._newest, self._highest = cycle, cycle, number
        self._held[number] = frame
        self._newest, self._highest = max(self._newest, cycle), max(self._highest, number)
        return done + self._release(everything=False)

    def flush(self) -> Ordered:
        """Gives up waiting."""
        return self._release(everything=True)

    def _is_repeat(self, fingerprint: int) -> bool:
        if fingerprint in self._seen[0] or fingerprint in self._seen[1]:
            return True
        if len(self._seen[0]) == REMEMBERED:
            self._seen = set(), self._seen[0]
        self._seen[0].add(fingerprint)
        return False

    def _change_boot(self, boot: int, sequence: int) -> None:
        returned = boot in self._boots
        self._returns = self._returns + 1 if returned else 0
        if self._returns >= _MOST_RETURNS:
            raise InputError(
                "frames from two boards that share one identity are mixed in this stream; "
                "give each board its own port"
            )
        from_zero = bool(self._boots) and not returned
        self._begin(0 if from_zero else sequence, joining=not from_zero, reset=bool(self._boots))
        self._boots.append(boot)

    def _is_late(self, frame: Frame, number: int) -> bool:
        """Whether a frame from behind was overtaken by too many, rather than sent after a reset."""
        if any(number in gap for gap in self._gaps):
            self.reordered += 1
            return True
        first, cycle = self._joined
        if first - WINDOW < number < first and abs(cycle - frame.header["cycle"]) < 2 * CORE_HZ:
            self.reordered += 1
            self.missing += 1
            self.lost += frame.events
            return True
        return False

    def _release(self, everything: bool) -> Ordered:
        done: Ordered = []
        while self._held:
            if self._next not in self._held or (self._joining and self._next):
                patience = self._joining_patience if self._joining else self._patience
                if not everything and len(self._held) <= WINDOW and self._newest - self._oldest <= patience:
                    break
            number = self._next if self._next in self._held else min(self._held)
            done.append(self._enter(self._held.pop(number), number))
            if self._held and self._next not in self._held:
                self._oldest = self._held[min(self._held)].header["cycle"]
        return done

    def _enter(self, frame: Frame, number: int) -> tuple[Frame, bool]:
        header, skipped = frame.header, number - self._next
        kind, cycle = header["kind"], header["cycle"]
        lost = (header["events"] - self._events) % COUNTER
        earliest = self._cycles.get(kind, -1) + (kind == _PACKET)
        if self._joining:
            self._joined = number, cycle
        elif cycle < earliest or lost > (skipped + 1) * _MOST_EVENTS:
            self._reset, self._cycles = True, {}  # the counters went back, though the sequence did not
        else:
            self.missing += skipped
            self.lost += lost
            if skipped:
                self._gaps.append(range(self._next, number))
        reset, self._reset, self._joining = self._reset, False, False
        self._next, self._events, self._cycles[kind] = number + 1, header["events"] + frame.events, cycle
        return frame, reset
