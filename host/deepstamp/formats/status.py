"""The Master's status stream: one frame for each pulse, seen or missed. See docs/reference/formats.md."""

from collections.abc import Iterator

from .layout import Field, Layout
from .link import BIAS_BITS, PACKET

VERSION = 1
SYNC = b"\xd5M"
BAUD = 1_000_000

COUNTERS = (
    "serial_bytes",
    "serial_errors",
    "messages",
    "bad_messages",
    "late_messages",
    "label_steps",
    "missed_pulses",
    "stray_pulses",
)

FRAME = Layout(
    Field("sync", 16),
    Field("version", 8),
    Field("sequence", 32),
    Field("packet", PACKET.bits),
    *(Field(name, 16) for name in COUNTERS),
    Field("clock_bias_ps", BIAS_BITS, signed=True),
    Field("clock_drift", BIAS_BITS, signed=True),  # ps per 0.1 s
    Field("spare", 32),
)


def frames(data: bytes) -> Iterator[dict[str, int]]:
    """The intact frames in `data`, each with its packet's fields beside its own."""
    start = data.find(SYNC)
    while start >= 0:
        fields = FRAME.unframe(data[start : start + FRAME.frame_bytes])
        if fields and fields["version"] == VERSION:
            yield PACKET.unpack(fields["packet"]) | fields
        start = data.find(SYNC, start + 1)
