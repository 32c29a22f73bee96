"""Splits a byte stream into native frames and the bytes between them. See docs/native.md."""

import struct
import zlib
from dataclasses import dataclass, field

from ..formats import native
from ..formats.layout import CRC_BYTES
from ..formats.link import PACKET
from ..formats.settings import FORMATS, SETTINGS, Settings

_OPENING = struct.Struct("<2sBBH")  # the header as far as `length`
_HEADER = struct.Struct("<HBBHHIIIIQ")  # `native.HEADER`, whose last two fields share a word
_SYNC, _SYNC_BYTE = int.from_bytes(native.SYNC, "little"), native.SYNC[0]
_LENGTHS = frozenset(range(0, native.MAX_PAYLOAD_BYTES + 1, native.WORD_BYTES))
_LEAST_FRAME = native.HEADER_BYTES + CRC_BYTES
_CYCLES = 1 << native.CYCLE_BITS
_CRC_RESIDUE = 0x2144DF1C  # the CRC-32 of any bytes and their own
_EVENTS = native.Kind.EVENTS.value
LARGEST_FRAME = native.HEADER_BYTES + native.MAX_PAYLOAD_BYTES + CRC_BYTES
_LEAST_PAYLOAD: dict[int, int] = {
    native.Kind.PACKET: native.START.bits // 8,
    native.Kind.STATUS: native.STATUS.bits // 8,
    native.Kind.REPLY: native.STATUS.bits // 8,
}


@dataclass(slots=True)
class Frame:
    """A frame whose CRC is right. Check `readable` before trusting more than its `version`."""

    header: dict[str, int]
    payload: bytes
    kind: int = field(init=False)
    events: int = field(init=False)

    def __post_init__(self) -> None:
        self.kind = self.header["kind"]
        self.events = len(self.payload) // native.WORD_BYTES if self.kind == _EVENTS else 0

    @property
    def size(self) -> int:
        return native.HEADER_BYTES + len(self.payload) + CRC_BYTES

    @property
    def readable(self) -> bool:
        """Whether it is of this version of the format, and long enough for its kind."""
        least = _LEAST_PAYLOAD.get(self.kind, 0)
        return self.header["version"] == native.VERSION and len(self.payload) >= least

    def to_bytes(self) -> bytes:
        fields = {name: value for name, value in self.header.items() if name not in ("kind", "length")}
        return native.frame(self.kind, self.payload, **fields)

    def status(self) -> dict[str, int]:
        """The fields of a STATUS or a REPLY."""
        return native.STATUS.unpack(int.from_bytes(self.payload, "little"))

    def settings(self) -> Settings | None:
        """Those of a STATUS or a REPLY; None if they name a format that this version does not know."""
        word = self.status()["settings"]
        return Settings.unpack(word) if SETTINGS.field("format", word) < len(FORMATS) else None

    def packet(self) -> dict[str, int]:
        """The link packet's fields in a PACKET, and its start edge's `sample`."""
        start = native.START.unpack(int.from_bytes(self.payload, "little"))
        return PACKET.unpack(start["packet"]) | {"sample": start["sample"]}


class FrameScanner:
    """Joins a stream at any byte. Every byte comes out once, in order, in a frame or in a run of bytes.

    What may be the start of a frame is held until its length has arrived: `LARGEST_FRAME` at most.
    """

    def __init__(self) -> None:
        self._held = b""

    @property
    def held(self) -> int:
        return len(self._held)

    def feed(self, data: bytes) -> list[Frame | bytes]:
        return self._split(self._held + data, final=False)

    def finish(self) -> list[Frame | bytes]:
        """Gives up what is held. Also for the end of a datagram, or a silence: feeding may go on."""
        return self._split(self._held, final=True)

    def _split(self, data: bytes, final: bool) -> list[Frame | bytes]:
        parts: list[Frame | bytes] = []
        given = at = 0
        keep = len(data)
        while (at := data.find(_SYNC_BYTE, at)) >= 0:
            fields = _HEADER.unpack_from(data, at) if len(data) - at >= _HEADER.size else None
            if fields and fields[0] == _SYNC and fields[3] in _LENGTHS:
                size = _LEAST_FRAME + fields[3]
            else:
                size = _size(data[at : at + _OPENING.size])
            end = at + size
            if end > len(data) and not final:
                keep = at
                break
            if fields and size and end <= len(data) and zlib.crc32(data[at:end]) == _CRC_RESIDUE:
                if given < at:
                    parts.append(data[given:at])
                _, version, kind, length, gateware, board, boot, sequence, events, last = fields
                header = {
                    "sync": _SYNC, "version": version, "kind": kind, "length": length, "gateware": gateware,
                    "board": board, "boot": boot, "sequence": sequence, "events": events,
                    "cycle": last % _CYCLES, "spare": last // _CYCLES,
                }  # fmt: skip
                parts.append(Frame(header, data[at + native.HEADER_BYTES : end - CRC_BYTES]))
                given = at = end
            else:
                at += 1
        if given < keep:
            parts.append(data[given:keep])
        self._held = data[keep:]
        return parts


def _size(opening: bytes) -> int:
    """Of the frame that begins so, or at least; 0 if none can."""
    if len(opening) < _OPENING.size:
        return _LEAST_FRAME if native.SYNC.startswith(opening[: len(native.SYNC)]) else 0
    sync, _, _, length = _OPENING.unpack(opening)
    return int(_LEAST_FRAME + length) if sync == native.SYNC and length in _LENGTHS else 0
