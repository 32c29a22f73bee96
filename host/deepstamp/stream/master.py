"""From the bytes of the Master's status stream to a table. See docs/reference/formats.md."""

import numpy as np

from ..formats import status
from ..state import Resumable
from ..stats.arrays import Integers, Rows
from .columns import CRC_RESIDUE, PADDING, Fields, crcs, first_bit, previous, windows
from .frame_marks import read_packets, show_packets
from .frame_order import COUNTER
from .tables import MASTER_REPORT

_SIZE = status.FRAME.frame_bytes
_OPENING = status.SYNC + bytes([status.VERSION])
_FIELDS = Fields(status.FRAME, "sequence", "clock_bias_ps", "clock_drift")
_COUNTERS = Fields(status.FRAME, *status.COUNTERS)
_COUNTERS_WRAP = 1 << 16
_PACKET_AT = first_bit(status.FRAME, "packet") // 8


class MasterReader(Resumable):
    """Joins the stream at any byte. The rows never depend on how the bytes were cut."""

    STATE = ("offset", "_held", "_frame", "_sequence", "_counters", "_stray", "_after_gap")

    def __init__(self) -> None:
        self.offset = 0  # bytes fed
        self._held = b""
        self._frame = bytes(_SIZE)  # the latest
        self._sequence: int | None = None  # of the latest
        self._counters = [0] * len(status.COUNTERS)
        self._stray = 0  # bytes in no frame, since the latest row
        self._after_gap = False

    def skip_gap(self) -> None:
        """Says that bytes may be missing here, through no fault of the Master."""
        self._held = b""
        self._after_gap = True

    def feed(self, data: bytes) -> Rows:
        """A MASTER_REPORT for each frame that these bytes complete, and that is no repeat of the last."""
        self.offset += len(data)
        data = self._held + data
        starts = _find_frames(data)
        used = max(len(data) - _SIZE + 1, int(starts[-1]) + _SIZE if len(starts) else 0)
        self._held = data[used:]
        stray = self._stray + starts - _SIZE * np.arange(len(starts))  # before each frame
        self._stray += used - _SIZE * len(starts)
        if not len(starts):
            return np.empty(0, MASTER_REPORT)

        # A network may repeat a datagram. But a Master that is reset again and again repeats its frame 0.
        padded = data + PADDING
        frames = windows(data, _SIZE)[starts]
        differs = (frames != previous(frames, np.frombuffer(self._frame, np.uint8))).any(axis=1)
        new = differs | (_FIELDS.read(padded, starts)["sequence"] == 0)
        self._frame = frames[-1].tobytes()
        if not new.any():
            return np.empty(0, MASTER_REPORT)
        starts, stray = starts[new], stray[new]
        self._stray -= int(stray[-1])
        rows = self._rows(padded, starts, stray - previous(stray, 0))
        rows["offset"] = self.offset - len(data) + starts + _SIZE
        return rows

    def _rows(self, data: bytes, starts: Integers, stray_bytes: Integers) -> Rows:
        rows = np.zeros(len(starts), MASTER_REPORT)
        for name, values in _FIELDS.read(data, starts).items():
            rows[name] = values
        show_packets(rows, slice(None), read_packets(data, starts + _PACKET_AT))

        sequence = rows["sequence"]
        last = sequence[0] - 1 if self._sequence is None else self._sequence
        steps = (sequence - previous(sequence, last)) % COUNTER
        rows["reset"] = reset = (steps > COUNTER // 2) | (steps == 0) | (sequence == 0)
        rows["after_gap"][0] = self._after_gap
        follows = ~reset
        follows[0] &= self._sequence is not None and not self._after_gap
        rows["missing_frames"] = np.where(follows, steps - 1, 0)
        rows["stray_bytes"] = np.where(follows, stray_bytes, 0)

        counters = _COUNTERS.matrix(data, starts).T
        rises = (counters - previous(counters, self._counters)) % _COUNTERS_WRAP
        rises[~follows] = 0
        rises[reset] = counters[reset]
        rows["counters"] = rises
        self._sequence = int(sequence[-1])
        self._counters = counters[-1].tolist()
        self._after_gap = False
        return rows


def _find_frames(data: bytes) -> Integers:
    """Where the whole frames of this version begin whose CRC is right."""
    if len(data) < _SIZE or _OPENING not in data:
        return np.empty(0, np.int64)
    places = windows(data, _SIZE)
    starts = (places[:, 0] == _OPENING[0]).nonzero()[0]
    starts = starts[(places[starts, : len(_OPENING)] == np.frombuffer(_OPENING, np.uint8)).all(axis=1)]
    return np.asarray(starts[crcs(data, starts, starts + _SIZE) == CRC_RESIDUE])
