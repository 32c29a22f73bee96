"""A reader of native frames, written from docs/reference/native.md alone."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple


class Frame(NamedTuple):
    kind: int
    board: int
    boot: int
    sequence: int
    events_before: int
    cycle: int
    payload: bytes

    @property
    def tick(self) -> int:
        """The 2 ns tick of the start edge, if this frame holds a packet."""
        return 10 * self.cycle + self.payload[0] % 16

    @property
    def start_code(self) -> int:
        """The 10 bits of the start edge's code, if this frame holds a packet."""
        return int.from_bytes(self.payload[:2], "little") >> 4 & 0x3FF

    @property
    def histogram(self) -> tuple[int, list[list[int]]]:
        """The lane, and the 64 bins of each direction, if this frame holds a histogram."""
        version, lane, _, *bins = struct.unpack("<BBH128H", self.payload)
        assert version == 1
        return lane, [bins[:64], bins[64:]]

    @property
    def status(self) -> dict[str, Any]:
        """The payload's fields, if this frame is a status or a reply."""
        head, link_errors, token, accounted, *totals = struct.unpack_from("<HHII20I", self.payload)
        return {
            "format": head & 3,
            "first": head >> 2 & 1,
            "link_errors": link_errors,
            "token": token,
            "accounted": accounted,
            "lost": totals[:10],
            "held": totals[10:],
            "settings": int.from_bytes(self.payload[92:132], "little"),
        }

    @property
    def health(self) -> dict[str, Any]:
        """The fields after those of `status`. `refused` has only the causes that have occurred."""
        version, inputs, gate, ringing, rung, gate_faults, *counts = struct.unpack_from(
            "<4B8H", self.payload, 132
        )
        assert version >= 1
        causes = ("start_bit", "ringing", "flicker", "framing", "crc", "version")
        return {
            "inputs": inputs,
            "gate": gate,
            "ringing": ringing,
            "rung": rung,
            "gate_faults": gate_faults,
            "refused": {cause: count for cause, count in zip(causes, counts, strict=True) if count},
        }


def in_order(data: bytes) -> Iterator[bytes | Frame]:
    """Each whole record and frame of an undamaged stream."""
    start = 0
    while start + 34 <= len(data):
        if data[start : start + 2] == b"#@":
            yield data[start : start + 34]
            start += 34
            continue
        sync, version, kind, length, _, *fields = struct.unpack_from("<2sBBHHIIIIQ", data, start)
        assert (sync, version) == (b"\xd5S", 1)
        end = start + 32 + length
        if end + 4 > len(data):
            return
        assert zlib.crc32(data[start:end]).to_bytes(4, "little") == data[end : end + 4]
        yield Frame._make([kind, *fields, data[start + 32 : end]])
        start = end + 4


def split(data: bytes) -> tuple[bytes, list[Frame]]:
    """The records' text, and the frames."""
    parts = list(in_order(data))
    return b"".join(p for p in parts if isinstance(p, bytes)), [p for p in parts if isinstance(p, Frame)]


def events_in(frames: Iterable[Frame]) -> list[tuple[int, int, int]]:
    """Each event's channel, tick and `after_loss`."""
    return [
        (word >> 27 & 15, 10 * (frame.cycle + (word >> 4) % 2**23) + word % 16, word >> 31)
        for frame in frames
        if frame.kind == 1
        for (word,) in struct.iter_unpack("<I", frame.payload)
    ]


def codes_in(frames: Iterable[Frame]) -> list[int]:
    """The code of each event of `events_in`. Each frame of events must come straight after its codes."""
    codes: list[int] = []
    for before, frame in pairwise(frames):
        assert (before.kind == 5) == (frame.kind == 1)
        if frame.kind == 1:
            assert (before.cycle, before.events_before) == (frame.cycle, frame.events_before)
            count = len(frame.payload) // 4
            assert before.payload[2 * count :] == bytes(count % 2 * 2)
            codes += struct.unpack_from(f"<{count}H", before.payload)
    return codes
