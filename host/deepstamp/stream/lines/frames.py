"""Reads what native frames hold for the delay lines: codes, histograms and polarities.

See docs/reference/native.md.
"""

from typing import NamedTuple

import numpy as np

from ...formats import fine, native
from ...formats.layout import CRC_BYTES
from ...formats.native import Kind
from ...formats.settings import SETTINGS
from ...state import Resumable
from ...stats.arrays import Integers, Mask
from ..columns import Fields, first_bit, gathered, previous, spans
from ..frame_order import Ordered
from ..frame_scan import Headers
from .bins import Histograms
from .codes import Codes, LaneEdges

_HEAD = Fields(fine.HISTOGRAM_HEAD, "version", "lane", at_byte=native.HEADER_BYTES)
_HEAD_BYTES = fine.HISTOGRAM_HEAD.bits // 8
_START = Fields(native.START, "sample", "code", at_byte=native.HEADER_BYTES)
_FALLING = Fields(
    SETTINGS, "falling", at_byte=native.HEADER_BYTES + first_bit(native.STATUS, "settings") // 8
)


class FoundHistograms(NamedTuple):
    """The histograms among some frames."""

    frames: Integers  # the place of each
    lanes: Integers
    counts: Histograms


def is_fine(headers: Headers) -> Mask:
    """Whether each frame is of a kind that only a fine build sends."""
    return np.asarray((headers.kind == Kind.CODES.value) | (headers.kind == Kind.HISTOGRAM.value))


def read_histograms(headers: Headers) -> FoundHistograms:
    """It skips those of another version, and those that no line can have sent."""
    frames = (headers.kind == Kind.HISTOGRAM.value).nonzero()[0]
    frames = frames[_payload_bytes(headers)[frames] >= fine.HISTOGRAM_BYTES]
    versions, lanes = _HEAD.matrix(headers.data, headers.start[frames])
    known = (versions == fine.HISTOGRAM_VERSION) & (lanes < fine.LANES)
    starts = headers.start[frames[known]] + native.HEADER_BYTES + _HEAD_BYTES
    counts = spans(headers.data, starts, fine.HISTOGRAM_BYTES - _HEAD_BYTES).view("<u2")
    return FoundHistograms(frames[known], lanes[known], counts.reshape(-1, fine.DIRECTIONS, fine.BINS))


def read_start_edges(headers: Headers, packets: Integers) -> LaneEdges:
    """The link's edges in the packet frames at these places."""
    samples, codes = _START.matrix(headers.data, headers.start[packets]).astype(np.uint16)
    return LaneEdges(cycles=headers.cycle[packets], samples=samples, codes=codes)


def read_polarities(headers: Headers, statuses: Integers) -> Integers:
    """The setting `falling` in the status frames at these places: a bit for each channel."""
    return np.asarray(_FALLING.matrix(headers.data, headers.start[statuses])[0])


class CodePairing(Resumable):
    """Gives events the codes in the frame just before theirs, if that frame proves to be their own."""

    STATE = ("_held", "_held_for")

    def __init__(self) -> None:
        self._held = b""  # the payload of the latest frame, if it was one of codes
        self._held_for = [-1, -1]  # its `cycle` and `events`

    def add(self, frames: Ordered, counts: Integers) -> tuple[Codes, Mask]:
        """A code for each event, and whether each frame's events have theirs. Each frame holds `counts`."""
        headers = frames.headers
        data = headers.data
        sizes = np.where(headers.kind == Kind.CODES.value, _payload_bytes(headers), 0)
        paired = (counts > 0) & (frames.skipped == 0) & ~frames.joins
        paired &= previous(sizes, len(self._held)) >= counts * fine.CODE_BYTES
        paired &= previous(headers.cycle, self._held_for[0]) == headers.cycle
        paired &= previous(headers.events, self._held_for[1]) == headers.events

        payloads = headers.start + native.HEADER_BYTES
        starts = np.where(paired, previous(payloads, payloads[0]), payloads)  # any will do for those unpaired
        codes = gathered(data, starts[counts > 0], counts[counts > 0], "<u2")
        if paired[0]:
            codes[: counts[0]] = np.frombuffer(self._held, "<u2", counts[0])

        self._held = data[payloads[-1] : payloads[-1] + sizes[-1]]
        self._held_for = [headers.cycle.item(-1), headers.events.item(-1)]
        return codes, paired


def _payload_bytes(headers: Headers) -> Integers:
    return headers.end - headers.start - native.HEADER_BYTES - CRC_BYTES
