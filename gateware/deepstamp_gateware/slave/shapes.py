"""What the Slave's components hand to each other."""

from typing import Any

from amaranth import signed
from amaranth.lib import data

from deepstamp.formats import link, native, records, settings

from ..lib.shapes import struct

LINK_LANE = records.CHANNELS
LANES = records.CHANNELS + 1
CYCLE_BITS = 31  # of the counter, that are queued: they wrap in 43 s, and nothing waits 30
LOST_BITS = 32
SAMPLE_BITS = (records.SAMPLES_PER_CYCLE - 1).bit_length()

# One core cycle of samples, oldest first. Each has a bit for every lane.
SAMPLES = data.ArrayLayout(LANES, records.SAMPLES_PER_CYCLE)

# A bit for each channel, in each of the places where a cycle can have an edge.
EDGES = data.ArrayLayout(records.CHANNELS, records.SAMPLES_PER_CYCLE // 2)
TOTALS = data.ArrayLayout(LOST_BITS, records.CHANNELS)

# One cycle's edges. `hit` has each channel's first, and `planes[b]` bit b of its sample.
# `later` has the edges after a channel's first.
CYCLE_EDGES = data.StructLayout(
    {
        "hit": records.CHANNELS,
        "planes": data.ArrayLayout(records.CHANNELS, SAMPLE_BITS),
        "later": data.ArrayLayout(records.CHANNELS, EDGES.length - 1),
    }
)

# The first sample that saw an edge. As an integer it sorts by time, until `cycle` wraps.
INSTANT = data.StructLayout({"sample": SAMPLE_BITS, "cycle": CYCLE_BITS})
EVENT = data.StructLayout({"at": INSTANT, "channel": range(records.CHANNELS), "after_loss": 1})

SETTINGS = struct(settings.SETTINGS)
FORMAT_BITS = settings.FORMAT.bits
ASCII, PAPER, NATIVE = map(settings.FORMATS.index, records.Format)
COUNTER_BITS = native.CYCLE_BITS

PULSE = data.StructLayout(
    {"coarse": link.COARSE_BITS, "drifting": 1}
    | {f.name: f.bits for f in (link.FAST, link.SETUP, link.SCALE)}
)

# The end of an interval: a mark, or a heartbeat while none come. `lost` is a running total.
# `format` is that of the interval which begins here.
BOUNDARY = data.StructLayout(
    {
        "at": INSTANT,
        "lost": LOST_BITS,
        "state": link.STATE.bits,
        "link_errors": 1,
        "pulse": PULSE,
        "format": FORMAT_BITS,
    }
)
BIAS = data.StructLayout({"ps": signed(link.BIAS_BITS), "predicted": 1})


def needs_warning(pulse: Any) -> Any:
    """Whether times from this mark may be far off, which format `paper` has no way to say."""
    return (pulse.setup == link.Setup.UNKNOWN) | (pulse.scale >= link.Scale.BUILT_IN)


# An event record's fields; a monitoring record has its losses in `first` and its status in `second`.
RECORD = data.StructLayout(
    {
        "monitor": 1,
        "channel": range(records.CHANNELS),
        "first": signed(link.BIAS_BITS),
        "second": link.COARSE_BITS,
        "count": range(records.COUNT_MAX + 1),
    }
)
