"""Keeps a Slave on the site's settings, which it forgets at each reset."""

import threading
from collections.abc import Callable

from ..formats.native import Kind
from ..formats.records import Format
from ..formats.settings import Settings
from .control import ATTEMPTS, REPLY_S, Request
from .tap import Glimpse

SILENCE_S = 3.0  # except in format `paper`, a Slave sends something at least every 2 s
RECHECK_S = 10.0  # between commands for a sign that lasts, and may not mean a reset


class Keeper:
    """Decides when to send the settings; it touches no port. Times are monotonic seconds."""

    def __init__(self, settings: Settings, say: Callable[[str], None], warn: Callable[[str], None]) -> None:
        self._settings, self._say, self._warn = settings, say, warn
        self._lock = threading.Lock()  # an Ethernet Slave's two ports have a thread each
        self._request: Request | None = None
        self._reason, self._attempts, self._due = "", 0, 0.0
        self._boot: int | None = None
        self._heard = self._acknowledged = 0.0
        self._saturated, self._said = False, ""

    def connected(self, now: float) -> None:
        with self._lock:
            self._request, self._heard = None, now
            self._begin("on connecting", now)

    def see(self, glimpse: Glimpse, now: float, is_stream: bool = True) -> None:
        """`is_stream` is false for what comes from a control port."""
        with self._lock:
            if is_stream:
                self._heard = now
            for frame in glimpse.frames:
                if frame.kind == Kind.REPLY:
                    reply = self._request.reply(frame) if self._request else None
                    if reply and reply.settings == self._settings:
                        self._acknowledge(reply.boot, now)
                elif self._boot not in (None, frame.header["boot"]):
                    self._begin("after a reset", max(now, self._acknowledged + REPLY_S))
                elif frame.kind == Kind.STATUS and frame.settings() != self._settings:
                    self._doubt("since the board had others", now)
            for closer in glimpse.closers:
                if closer.status["boot"]:
                    self._begin("after a reset", now, again=True)
                elif closer.format != self._settings.format:
                    self._doubt(f"since the board sent format {closer.format}", now)
            if glimpse.saturated and not self._saturated:
                self._begin("after a saturated count", now, again=True)
            elif glimpse.saturated and self._settings.format != Format.ASCII:
                self._doubt("after a saturated count", now)
            if glimpse.saturated or glimpse.closers:
                self._saturated = glimpse.saturated

    def command(self, now: float) -> bytes:
        """What to send now, if anything."""
        with self._lock:
            if now - self._heard > SILENCE_S and self._settings.format != Format.PAPER:
                if self._heard >= self._acknowledged - SILENCE_S:
                    self._begin("after a silence", now)
                self._doubt("after a silence", now)
            if self._request is None or now < self._due:
                return b""
            if self._attempts == ATTEMPTS:
                self._warn(
                    f"{ATTEMPTS} commands with the site's settings were not acknowledged, so the board may "
                    f"have others; check its baud rate and bitstream; trying every {RECHECK_S:g} s"
                )
            self._attempts += 1
            self._due = now + (REPLY_S if self._attempts <= ATTEMPTS else RECHECK_S)
            return self._request.bytes

    def _begin(self, reason: str, due: float, again: bool = False) -> None:
        """With `again`, a reply that is under way no longer counts: it may be from before the reset."""
        if self._request is None or again:
            self._request, self._reason, self._attempts, self._due = Request(self._settings), reason, 0, due

    def _doubt(self, reason: str, now: float) -> None:
        if now - self._acknowledged > RECHECK_S:
            self._begin(reason, now)

    def _acknowledge(self, boot: int, now: float) -> None:
        if self._boot not in (None, boot):
            self._warn("the board was reset, and ran on its built-in settings until now")
        if boot != self._boot or self._attempts > ATTEMPTS or self._reason != self._said:
            self._say(f"settings applied {self._reason}")
        self._request, self._boot, self._acknowledged, self._said = None, boot, now, self._reason
