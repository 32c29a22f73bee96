"""Finds native frames in a stream of bytes, wherever it was cut. See docs/reference/native.md."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..formats import native
from ..formats.layout import CRC_BYTES
from ..formats.link import PACKET
from ..formats.settings import Settings
from ..state import Resumable
from ..stats.arrays import Integers, Mask
from .columns import CRC_RESIDUE, PADDING, Fields, crcs, first_bit, previous
from .tables import known_settings

LARGEST_FRAME = native.HEADER_BYTES + native.MAX_PAYLOAD_BYTES + CRC_BYTES
_LEAST_FRAME = native.HEADER_BYTES + CRC_BYTES
_LENGTH = Fields(native.HEADER, "length")
_OPENING_BYTES = first_bit(native.HEADER, "gateware") // 8  # the header as far as `length`
_HEADER = Fields(native.HEADER, "version", "kind", "gateware", "board", "boot", "sequence", "events", "cycle")
_LEAST_PAYLOAD = np.zeros(256, np.int64)  # by kind
_LEAST_PAYLOAD[native.Kind.PACKET] = native.START.bits // 8
_LEAST_PAYLOAD[[native.Kind.STATUS, native.Kind.REPLY]] = native.STATUS.bits // 8


class Found(NamedTuple):
    """Frames whose CRC is right, among other bytes. All of `data` up to `used` has been judged."""

    data: bytes
    starts: Integers
    ends: Integers
    used: int
    offset: int  # bytes of the stream before `data`


class Headers(NamedTuple):
    """The headers of some frames in `data`, as columns. See `native.HEADER`."""

    data: bytes
    start: Integers
    end: Integers
    version: Integers
    kind: Integers
    gateware: Integers
    board: Integers
    boot: Integers
    sequence: Integers
    events: Integers
    cycle: Integers

    @classmethod
    def read(cls, data: bytes, starts: Integers, ends: Integers) -> "Headers":
        """The headers at `starts`. `data` must end in PADDING."""
        return cls(data, starts, ends, **_HEADER.read(data, starts))

    def part(self, which: slice | Integers | Mask) -> "Headers":
        """The headers that an index picks."""
        return Headers(self.data, *(column[which] for column in self[1:]))

    def event_counts(self) -> Integers:
        """How many events each frame holds."""
        words = (self.end - self.start - _LEAST_FRAME) // native.WORD_BYTES
        return np.where(self.kind == native.Kind.EVENTS.value, words, 0)

    def readable(self) -> Mask:
        """Whether each is of this version of the format, and long enough for its kind."""
        long_enough = self.end - self.start - _LEAST_FRAME >= _LEAST_PAYLOAD[self.kind]
        return np.asarray((self.version == native.VERSION) & long_enough)


_NOWHERE = np.empty(0, np.int64)


class FrameFinder(Resumable):
    """Joins a stream at any byte. Every byte is judged once, in order.

    What may be the start of a frame is held until its length has arrived: `LARGEST_FRAME` at most.
    """

    STATE = ("offset", "_held", "_awaited")

    def __init__(self) -> None:
        self.offset = 0  # bytes fed
        self._held = b""
        self._awaited = 0  # nothing can be judged until this many are held

    @property
    def held(self) -> int:
        """How many bytes have not been judged."""
        return len(self._held)

    def feed(self, data: bytes) -> Found:
        """The frames that `data` completes."""
        self.offset += len(data)
        if len(self._held) + len(data) < self._awaited:
            self._held += data
            return Found(b"", _NOWHERE, _NOWHERE, 0, self.offset - self.held)
        return self._find(self._held + data, final=False)

    def finish(self) -> Found:
        """Gives up what is held. Also for the end of a datagram, or a silence: feeding may go on."""
        return self._find(self._held, final=True)

    def _find(self, data: bytes, final: bool) -> Found:
        size = used = len(data)
        starts = ends = _NOWHERE
        self._awaited = 0
        if native.SYNC[0] in data:
            data += PADDING
            starts, ends = _candidates(data, size)
            is_cut = ends > size
            cut_starts, cut_ends = starts[is_cut], ends[is_cut]
            starts, ends = _sound(data, starts[~is_cut], ends[~is_cut])
            if len(cut_starts) and not final:
                before = starts.searchsorted(cut_starts)
                outside = (cut_starts >= np.append(0, ends)[before]).nonzero()[0]
                if len(outside):
                    first = outside[0]
                    used = int(cut_starts[first])
                    self._awaited = int(cut_ends[first]) - used
                    starts, ends = starts[: before[first]], ends[: before[first]]
        self._held = data[used:size]
        return Found(data, starts, ends, used, self.offset - size)


def frames_in(data: bytes) -> Headers:
    """The headers of all whole frames in `data`."""
    padded = data + PADDING
    starts, ends = _candidates(padded, len(data))
    whole = ends <= len(data)
    return Headers.read(padded, *_sound(padded, starts[whole], ends[whole]))


def _candidates(data: bytes, size: int) -> tuple[Integers, Integers]:
    """The starts and ends of what may be frames, by its first bytes. One that is cut ends after `size`."""
    starts = (np.frombuffer(data, np.uint8, size) == native.SYNC[0]).nonzero()[0]
    starts = starts[(np.frombuffer(data, np.uint8)[starts + 1] == native.SYNC[1]) | (starts == size - 1)]
    length = _LENGTH.matrix(data, starts)[0]
    possible = (length <= native.MAX_PAYLOAD_BYTES) & (length % native.WORD_BYTES == 0)
    ends = starts + _LEAST_FRAME + length
    if len(starts) and starts[-1] > size - _OPENING_BYTES:  # its length has not arrived
        early = starts > size - _OPENING_BYTES
        ends[early] = size + 1
        possible |= early
    return starts[possible], ends[possible]


def _sound(data: bytes, starts: Integers, ends: Integers) -> tuple[Integers, Integers]:
    """The candidates whose CRC is right, and that do not begin inside an earlier such frame."""
    right = crcs(data, starts, ends) == CRC_RESIDUE
    starts, ends = starts[right], ends[right]
    while len(inside := (starts < previous(ends, 0)).nonzero()[0]):
        starts, ends = np.delete(starts, inside[0]), np.delete(ends, inside[0])
    return starts, ends


@dataclass(slots=True)
class Frame:
    """A frame whose CRC is right. Check `readable` before trusting more than its `version`."""

    header: dict[str, int]
    payload: bytes
    kind: int = field(init=False)
    events: int = field(init=False)

    def __post_init__(self) -> None:
        self.kind = self.header["kind"]
        self.events = len(self.payload) // native.WORD_BYTES if self.kind == native.Kind.EVENTS else 0

    @property
    def size(self) -> int:
        return native.HEADER_BYTES + len(self.payload) + CRC_BYTES

    @property
    def readable(self) -> bool:
        """Whether it is of this version of the format, and long enough for its kind."""
        least = int(_LEAST_PAYLOAD[self.kind])
        return self.header["version"] == native.VERSION and len(self.payload) >= least

    def to_bytes(self) -> bytes:
        fields = {name: value for name, value in self.header.items() if name not in ("kind", "length")}
        return native.frame(self.kind, self.payload, **fields)

    def status(self) -> dict[str, int]:
        """The fields of a STATUS or a REPLY."""
        return native.STATUS.unpack(int.from_bytes(self.payload, "little"))

    def settings(self) -> Settings | None:
        """Those of a STATUS or a REPLY; None if they name a format that this version does not know."""
        return known_settings(self.status()["settings"])

    def packet(self) -> dict[str, int]:
        """The link packet's fields in a PACKET, and its start edge's `sample`."""
        start = native.START.unpack(int.from_bytes(self.payload, "little"))
        return PACKET.unpack(start["packet"]) | {"sample": start["sample"]}


class FrameScanner:
    """A `FrameFinder` that makes an object of each frame, for those who want only a few.

    Every byte comes out once, in order, in a frame or in a run of bytes.
    """

    def __init__(self) -> None:
        self._finder = FrameFinder()

    @property
    def held(self) -> int:
        """How many bytes have not come out yet."""
        return self._finder.held

    def feed(self, data: bytes) -> list[Frame | bytes]:
        """The frames that `data` completes, and the bytes between them."""
        return _parts(self._finder.feed(data))

    def finish(self) -> list[Frame | bytes]:
        """Gives up what is held. Also for the end of a datagram, or a silence: feeding may go on."""
        return _parts(self._finder.finish())


def _parts(found: Found) -> list[Frame | bytes]:
    parts: list[Frame | bytes] = []
    given = 0
    for start, end in zip(found.starts.tolist(), found.ends.tolist(), strict=True):
        if given < start:
            parts.append(found.data[given:start])
        payload = start + native.HEADER_BYTES
        header = native.HEADER.unpack(int.from_bytes(found.data[start:payload], "little"))
        parts.append(Frame(header, found.data[payload : end - CRC_BYTES]))
        given = end
    if given < found.used:
        parts.append(found.data[given : found.used])
    return parts
