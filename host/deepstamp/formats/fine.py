"""Fine time: the codes of the delay lines, and the frames that carry them. See docs/reference/native.md.

A *lane* is a channel, or the link. Its edge flips a level that then runs down a *line* of taps. Each rise of
the 250 MHz clock, a *beat*, registers the taps, and a change at the first tap is a *hit*. The more taps have
changed by then, the earlier the edge was. Beat n is at the sampler's sample 2n, and holds sample 2n + 1 too.
"""

from .layout import Field, Layout
from .records import CHANNELS, CORE_HZ, TICKS_PER_CYCLE

TAPS = 63
DIRECTIONS = 2  # a line rises at one hit, and falls at the next
LINK_LANE = CHANNELS
LANES = CHANNELS + 1
BEAT_PS = 10**12 // (CORE_HZ * TICKS_PER_CYCLE)

# An edge in beat n carries a hit's code only if all of these hold:
#   - the hit is in one of the beats from n + FIRST_LAG to n + LAST_LAG;
#   - the lane has no other hit from beat n - QUIET_BEATS to n + LAST_LAG, nor in the hit's own cycle;
#   - the sampler saw no other edge of the lane, stored or not, from beat n - LAST_LAG to n + LAST_LAG;
#   - the lane is not being calibrated, and its polarity has not just changed.
FIRST_LAG = 1
LAST_LAG = 4
QUIET_BEATS = 1

# All 0 if the edge has no code.
CODE = Layout(
    Field("count", 6),  # taps that had changed: 1 to TAPS
    Field("direction", 1),  # the level to which they changed
    Field("lag", 2),  # beats from the edge's to the hit's, less FIRST_LAG
    Field("valid", 1),
)
CODE_BYTES = 2  # in a frame of codes; the bits above CODE are 0

HISTOGRAM_VERSION = 1
BINS = TAPS + 1  # one for each count; the first stays empty
BIN_BYTES = 2
HISTOGRAM_HITS = 1 << 14  # about as many as a sound line's histogram holds, in both directions together
HISTOGRAM_PERIOD_S = 10  # from one histogram of a lane to its next

# A frame of kind HISTOGRAM has this, then the BINS bins of direction 0, and then those of direction 1.
HISTOGRAM_HEAD = Layout(Field("version", 8), Field("lane", 8), Field("spare", 16))
HISTOGRAM_BYTES = HISTOGRAM_HEAD.bits // 8 + DIRECTIONS * BINS * BIN_BYTES
