"""The events of one unbroken run of native frames, kept until their ticks have a time."""

from collections.abc import Iterator

import numpy as np

from ..decode.backlog import Backlog
from ..decode.live_time import Exposure, FrameExposure
from ..events import Events, Flag
from ..formats import native
from ..formats.records import CHANNELS, SAMPLES_PER_CYCLE
from ..site.chain import Delays
from ..stream.frame_scan import Frame
from ..time.marks import SECOND
from ..time.pieces import stamp_ticks
from ..time.scales import LeapTable
from ..time.timeline import Timeline

BATCH_EVENTS = 1 << 15  # are timed together, and a frame more at most
OLDEST_EVENT = 120 * SECOND  # longer than any event waits in a Slave
_COUNT_BYTES = 8


def _ticks(cycles: np.ndarray | int, words: np.ndarray) -> np.ndarray:
    within = native.EVENT.field("cycles", words) * SAMPLES_PER_CYCLE + native.EVENT.field("sample", words)
    return np.asarray(cycles * SAMPLES_PER_CYCLE + within.astype(np.int64))


class Stretch:
    def __init__(self, timeline: Timeline, exposure: Exposure) -> None:
        self.timeline, self.closed = timeline, False
        self.exposure = FrameExposure(exposure, timeline)
        self._backlog = Backlog()
        self._frames: list[Frame] = []  # not yet in the backlog
        self._gathered = 0
        self._last: Frame | None = None
        self._ticks, self._words = np.empty(0, np.int64), np.empty(0, np.uint32)  # the next to leave
        self._latest = 0

    @property
    def holding(self) -> bool:
        return bool(self._frames or self._backlog or len(self._ticks))

    def add_events(self, frame: Frame) -> None:
        self._frames.append(frame)
        self._gathered += frame.events
        self._last = frame
        if self._gathered >= BATCH_EVENTS:
            self._store()

    def flush(self, final: bool) -> None:
        """Stops waiting for the packets that began before the latest event."""
        last = self._last
        end = _ticks(last.header["cycle"], np.frombuffer(last.payload, "<u4")).max() if last else -1
        self.timeline.advance(max(int(end), self.timeline.horizon) + 1, silent=True, final=final)
        self.closed = final
        if final:
            self.exposure.finish()

    def release(self, delays: Delays, leaps: LeapTable, skim: bool) -> Iterator[Events]:
        """The events that now have a time. To `skim` is to drop them instead."""
        timeline = self.timeline
        while len(self._ticks) or self._load():
            ticks, words = self._ticks, self._words
            if ticks[0] >= timeline.until and not self.closed:
                timeline.forget_before(min(int(ticks[0]), timeline.horizon - OLDEST_EVENT))
                return
            # No Slave sends events out of order. If one does, they are given no time.
            ordered = np.maximum(np.maximum.accumulate(ticks), self._latest)
            count = len(ticks) if self.closed else int(np.searchsorted(ordered, timeline.until))
            self._ticks, self._words = ticks[count:], words[count:]
            ticks, words, ordered = ticks[:count], words[:count], ordered[:count]
            self._latest = int(ordered[-1])
            if skim:
                timeline.forget_before(self._latest)
                continue

            channels = native.EVENT.field("channel", words).astype(np.int8)
            flags = native.EVENT.field("after_loss", words) * np.uint32(Flag.AFTER_LOSS)
            wrong = (channels >= CHANNELS) | (native.EVENT.field("sample", words) >= SAMPLES_PER_CYCLE)
            flags[wrong | (ticks < ordered) | (ordered >= timeline.until)] |= (
                Flag.DAMAGED | Flag.NO_TIME
            ).value
            events = stamp_ticks(ordered, channels, flags, timeline.pieces(self._latest), delays, leaps)
            events["ticks"] = ticks
            timeline.forget_before(self._latest)
            yield events
        waiting = self._frames[0].header["cycle"] * SAMPLES_PER_CYCLE if self._frames else timeline.horizon
        timeline.forget_before(min(waiting, timeline.horizon - OLDEST_EVENT))

    def _store(self) -> None:
        frames, self._frames, self._gathered = self._frames, [], 0
        table = np.array([(frame.header["cycle"], frame.events) for frame in frames], np.int64)
        count = len(frames).to_bytes(_COUNT_BYTES, "little")
        self._backlog.push(b"".join([count, table.tobytes(), *(frame.payload for frame in frames)]))

    def _load(self) -> bool:
        if not self._backlog:
            if not self._frames:
                return False
            if not self.closed and self._frames[0].header["cycle"] * SAMPLES_PER_CYCLE >= self.timeline.until:
                return False
            self._store()
        data = self._backlog.pop()
        table = np.frombuffer(data, np.int64, 2 * int.from_bytes(data[:_COUNT_BYTES], "little"), _COUNT_BYTES)
        self._words = np.frombuffer(data, "<u4", offset=_COUNT_BYTES + table.nbytes)
        self._ticks = _ticks(np.repeat(table[::2], table[1::2]), self._words)
        return True
