"""Asks a Slave for its settings, and changes them. See docs/tasks/configure.md."""

import secrets
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

from ..errors import InputError
from ..formats import native, records
from ..formats.records import Format
from ..formats.settings import FORMATS, Settings, command
from ..formats.udp import is_udp
from ..stream.frame_scan import Frame, FrameScanner
from ..stream.health import Health
from .ports import Disconnected, Source, open_source

ATTEMPTS = 4
REPLY_S = 0.5  # a reply overtakes any backlog, so this is mostly for the host and its USB


@dataclass(frozen=True, kw_only=True)
class Reply:
    """A Slave's answer. `sending` lags behind `settings.format` until the next mark or heartbeat.

    `health` is None from a board of gateware 1.
    """

    settings: Settings
    sending: Format
    board: int
    boot: int
    gateware: int
    health: Health | None = None

    @property
    def inputs(self) -> int:
        """How many channels the board has."""
        return self.health.inputs if self.health else records.CHANNELS


class Request:
    """One command, which is harmless to repeat. Without `settings` it only asks."""

    def __init__(self, settings: Settings | None = None) -> None:
        self.token = secrets.randbits(32) | 1  # 0 is a Slave's token until its first command
        self.bytes = command(self.token, settings)

    def reply(self, frame: Frame) -> Reply | None:
        """What `frame` says, if it answers this command."""
        if not frame.readable or frame.kind != native.Kind.REPLY:
            return None
        status, settings, header = frame.status(), frame.settings(), frame.header
        if status["token"] != self.token or settings is None or status["format"] >= len(FORMATS):
            return None
        return Reply(
            settings=settings,
            sending=FORMATS[status["format"]],
            board=header["board"],
            boot=header["boot"],
            gateware=header["gateware"],
            health=Health.in_frame(frame),
        )


def _exchange(source: Source, request: Request, port: str, baud: int, outcome: str) -> Reply:
    scanner, heard = FrameScanner(), False
    for _ in range(ATTEMPTS):
        source.write(request.bytes)
        deadline, waiting = time.monotonic() + REPLY_S, True
        while waiting:
            waiting = time.monotonic() < deadline
            data = source.read()
            heard |= bool(data)
            for part in scanner.feed(data) + ([] if waiting else scanner.finish()):
                if isinstance(part, Frame) and (reply := request.reply(part)):
                    return reply
    advice = (
        f"it sends other bytes, so check that it is a Slave, built for {baud} baud by this version"
        if heard
        else "it sends nothing at all, so check the port, the power and the bitstream"
    )
    raise InputError(f"{port}: no reply to {ATTEMPTS} commands, and {outcome}; {advice}")


def configure(
    port: str,
    change: Settings | Callable[[Settings], Settings] | None = None,
    *,
    baud: int = records.BAUD,
) -> Reply:
    """Reads the settings of the Slave on the serial `port`, or changes them until its next reset.

    `change` is the new `Settings`, or a function that takes the present settings and returns new ones. With
    None, nothing is changed. `baud` is the port's speed in bits a second.

    Returns the Slave's reply, whose `settings` are those now in force and whose `board` is its `board_id`.
    Raises `InputError` if the board does not acknowledge the settings, or if they name a channel that it
    lacks.
    """
    if is_udp(port):
        raise InputError(
            f"{port}: a board's Ethernet only sends; to configure it, name its serial port, which is "
            "control_port in site.toml"
        )
    with closing(open_source(port, baud)) as source:
        try:
            reply = _exchange(source, Request(), port, baud, "nothing was changed")
            if change is None:
                return reply
            wanted = change if isinstance(change, Settings) else change(reply.settings)
            try:
                wanted = wanted.for_inputs(reply.inputs)
            except InputError as error:
                raise InputError(f"{port}: {error}; nothing was changed") from None
            reply = _exchange(source, Request(wanted), port, baud, "the settings may or may not have changed")
        except Disconnected as error:
            raise InputError(f"{error} before it replied; connect it, and give the command again") from None
    if reply.settings != wanted:
        raise InputError(f"{port}: the board replied with other settings; build it with this version")
    return reply
