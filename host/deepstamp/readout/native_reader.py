"""Follows one board's native frames through resets and changes of format."""

from collections import Counter, deque
from typing import Any

from ..decode.live_time import Exposure
from ..errors import InputError
from ..formats import native
from ..formats.native import Kind
from ..formats.records import SAMPLES_PER_CYCLE
from ..site.settings import describe
from ..stream.frame_order import FrameOrder, Ordered
from ..stream.frame_scan import Frame
from ..stream.losses import NATIVE, Losses, at_power_up
from ..time.marks import SECOND
from ..time.segment import Noise
from ..time.timeline import Timeline
from .stretch import OLDEST_EVENT, Stretch

_PACKET_DELAY = SECOND // 10  # from a start edge until its frame has left, at most
_LISTED_BOOTS = 1000


class NativeReader:
    """Each new stretch is added to `queue`. `noise` and `options` are for its timeline."""

    def __init__(self, noise: Noise, options: dict[str, bool], queue: deque[Any], exposure: Exposure) -> None:
        self._noise, self._options, self._queue, self._exposure = noise, options, queue, exposure
        self.order, self.losses = FrameOrder(options["causal"]), Losses()
        self.frames = self.damaged = self.restarts = self.setting_changes = 0
        self.latest = 0  # the highest Coarse Time so far
        self.left = False  # the board has said that it leaves this format
        self._board: int | None = None
        self._identity: tuple[int, ...] = ()  # of the latest frame
        self._boots: list[int] = []
        self._taken_boots: deque[int] = deque(maxlen=_LISTED_BOOTS)
        self._gateware: int | None = None
        self._settings: Frame | None = None
        self._settings_word = 0
        self._stretch: Stretch | None = None
        self._findings: Counter[str] = Counter()  # of the stretches that are closed
        self._after_records = self._restart_counted = False

    @property
    def holding(self) -> bool:
        return bool(self.order.held or (self._stretch and self._stretch.holding))

    @property
    def findings(self) -> Counter[str]:
        if not self._stretch:
            return self._findings
        screen = self._stretch.timeline.screen
        return self._findings + Counter(
            steps=screen.step_count, outliers=screen.outliers, disagreements=screen.disagreements
        )

    def accepts(self, frame: Frame) -> bool:
        """Whether `add` may be given it. A reply is dealt with here."""
        header = frame.header
        identity = header["version"], header["board"], header["gateware"], header["boot"]
        if frame.events and identity == self._identity:
            self.frames += 1
            return True
        if header["version"] != native.VERSION:
            raise InputError(
                f"the stream has native frames of version {header['version']}, and this deepstamp reads "
                f"version {native.VERSION}; upgrade it"
            )
        if self._board not in (None, header["board"]):
            raise InputError(
                f"the stream has frames from two boards, {self._board:08x} and {header['board']:08x}; "
                "decode each board's files apart, and give each board its own UDP port"
            )
        self._board, self._gateware = header["board"], header["gateware"]
        self.frames, self._identity = self.frames + 1, identity
        if header["boot"] not in self._boots[-2:] and len(self._boots) < _LISTED_BOOTS:
            self._boots.append(header["boot"])
        if not frame.readable:
            self.damaged += 1
            return False
        if header["kind"] == Kind.REPLY:
            self.losses.add_reply(frame)
            if not self._stretch and not self.order.held:  # otherwise statuses tell, in their order
                self._note_settings(frame)
        return header["kind"] != Kind.REPLY

    def after_records(self, restarted: bool, latest: int) -> None:
        """ASCII records came since the last frame. If they `restarted`, that has been counted."""
        self._after_records, self._restart_counted = True, restarted
        self.latest = max(self.latest, latest)

    def add(self, frame: Frame) -> None:
        self._take(self.order.add(frame))

    def flush(self, final: bool) -> None:
        """Gives up waiting for frames. If `final`, later ones begin a new stretch."""
        self._take(self.order.flush())
        if final:
            self._close()
        elif self._stretch:
            self._stretch.flush(final=False)

    def describe(self) -> dict[str, Any]:
        """For the summary."""
        settings = self._settings.settings() if self._settings else None
        counted = self._stretch is not None or "stretches" in self._findings
        return {
            "lost_in_transit": self.order.lost,
            "lost_by_channel": list(self.losses.lost) if counted else None,
            "held_off_by_channel": list(self.losses.held) if counted else None,
            "missing_frames": self.order.missing,
            "repeated_frames": self.order.repeated,
            "reordered_frames": self.order.reordered,
            "damaged_frames": self.damaged,
            "outlying_edges": self.findings["outliers"],
            "phase_jumps": self.findings["disagreements"],
            "board": None if self._board is None else f"{self._board:08x}",
            "boots": [f"{boot:08x}" for boot in dict.fromkeys(self._boots)],
            "gateware": self._gateware,
            "settings": describe(settings) if settings else None,
            "setting_changes": self.setting_changes,
        }

    def _close(self) -> None:
        if self._stretch:
            self._stretch.flush(final=True)
            self.latest = self._stretch.timeline.screen.latest
            self._findings, self._stretch = self.findings + Counter(stretches=1), None

    def _note_settings(self, frame: Frame, status: dict[str, int] | None = None) -> None:
        word = (status or frame.status())["settings"]
        self.setting_changes += self._settings is not None and word != self._settings_word
        self._settings, self._settings_word = frame, word

    def _take(self, frames: Ordered) -> None:
        for frame, reset in frames:
            if reset or self._after_records:
                reset |= at_power_up(frame)
                self._close()
                self.restarts += reset and not self._restart_counted
                self.losses.interrupt(reset)
                if reset and frame.header["boot"] in self._taken_boots:
                    self.losses.rejoin()
                self._after_records = self._restart_counted = False
            kind, tick = frame.header["kind"], frame.header["cycle"] * SAMPLES_PER_CYCLE
            if not self._stretch:
                timeline = Timeline(self._noise, max(tick - OLDEST_EVENT, 0), self.latest, **self._options)
                self._stretch = Stretch(timeline, self._exposure)
                self._queue.append(self._stretch)
                self._taken_boots.append(frame.header["boot"])
                self.left = False
            status = frame.status() if not frame.events and kind == Kind.STATUS else None
            self._stretch.exposure.add_frame(frame, tick, status)
            if frame.events:
                self._stretch.add_events(frame)
            elif kind == Kind.PACKET:
                packet = frame.packet()
                self._stretch.timeline.add_packet(tick + packet["sample"], packet)
            elif status:
                self.losses.add_status(frame, status)
                self._note_settings(frame, status)
                self._stretch.timeline.screen.add_link_errors(tick, status["link_errors"])
                self._stretch.timeline.advance(tick - _PACKET_DELAY)
                if status["format"] != NATIVE:
                    self._close()
                    self.left = True
