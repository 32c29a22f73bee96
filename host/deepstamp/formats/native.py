"""The Slave's native frames: a header, a payload and a CRC-32, all in 32-bit words.

See docs/reference/native.md.
"""

import zlib
from enum import IntEnum

from .fine import CODE
from .layout import CRC_BYTES, Field, Layout
from .link import PACKET
from .records import CHANNELS
from .settings import FORMAT, SETTINGS

VERSION = 1  # of the format
GATEWARE_VERSION = 2
SYNC = b"\xd5S"
WORD_BYTES = 4
CYCLE_BITS = 56  # of the free-running counter, which so lasts 45 years
MAX_EVENTS = 256  # in a frame
MAX_PAYLOAD_BYTES = 1400  # of any kind, now or later; a frame then fits an Ethernet packet


class Kind(IntEnum):
    """Readers skip a kind that they do not know, and payload bytes beyond those that they do."""

    EVENTS = 1  # `cycle` is its first event's
    PACKET = 2  # a link packet that passed its CRC, mark or not; `cycle` is its start edge's
    STATUS = 3  # `cycle` is when it was taken
    REPLY = 4  # a status that answers a command. It is outside the sequence, and comes in any format
    CODES = 5  # a `fine.CODE` for each event of the next frame, whose `cycle` and `events` it shares
    HISTOGRAM = 6  # of one delay line; `cycle` is when it was sent


HEADER = Layout(
    Field("sync", 16),
    Field("version", 8),
    Field("kind", 8),
    Field("length", 16),  # of the payload, in bytes
    Field("gateware", 16),
    Field("board", 32),
    Field("boot", 32),  # drawn at each reset
    Field("sequence", 32),  # frames before this one, since the reset
    Field("events", 32),  # events in those frames
    Field("cycle", CYCLE_BITS),
    Field("spare", 8),
)
HEADER_BYTES = HEADER.bits // 8

# An edge's tick, of 2 ns, is ten times its cycle plus `sample`.
EVENT = Layout(
    Field("sample", 4),
    Field("cycles", 23),  # after the header's `cycle`
    Field("channel", 4),
    Field("after_loss", 1),  # this channel lost an edge since its previous event
)

START = Layout(
    Field("sample", 4),
    Field("code", CODE.bits),  # the start edge's `fine.CODE`; 0 if it has none
    Field("spare", 28 - CODE.bits),
    Field("packet", PACKET.bits),
)

LOST = tuple(f"lost{n}" for n in range(CHANNELS))
HELD = tuple(f"held{n}" for n in range(CHANNELS))  # edges that a hold-off suppressed

# Counters run from the reset, and wrap. From gateware 2 on, `health.HEALTH` follows it in the payload.
STATUS = Layout(
    FORMAT,  # the one in effect; a new setting waits for the end of an interval
    Field("first", 1),  # of the statuses since the reset, or since the format changed
    Field("spare", 13),
    Field("link_errors", 16),
    Field("token", 32),  # of the last command
    Field("accounted", 32),  # edges lost before the interval with which the format last changed
    *(Field(name, 32) for name in (*LOST, *HELD)),
    Field("settings", SETTINGS.bits),
)


def events_per_frame(baud: int | None) -> int:
    """A full frame takes about 10 ms of a serial line at most. `baud` is None on Ethernet."""
    return MAX_EVENTS if baud is None else min(MAX_EVENTS, baud // (1000 * WORD_BYTES))


def frame(kind: int, payload: bytes, **header: int) -> bytes:
    fixed = {"sync": int.from_bytes(SYNC, "little"), "version": VERSION, "gateware": GATEWARE_VERSION}
    word = HEADER.pack(**fixed | header, kind=kind, length=len(payload))
    body = HEADER.to_bytes(word) + payload
    return body + zlib.crc32(body).to_bytes(CRC_BYTES, "little")
