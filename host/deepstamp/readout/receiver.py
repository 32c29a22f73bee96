"""The settings that a receiver needs, and sending them. See docs/tasks/receivers.md."""

import re
import struct
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Self, TypeVar

from ..errors import InputError
from ..formats import sbf, ubx, ubx_setup
from ..formats.options import check_receiver, choose
from ..formats.receivers import Protocol
from ..formats.udp import is_udp
from .ports import Source, open_source

MODELS = ("septentrio", "ublox8", "ublox9")
BAUDS = (9600, 19200, 38400, 57600, 115200, 230400, 460800, 921600)
PATIENCE_S = 2.0  # for an answer; a u-blox promises one within a second
_TRIES = 2
_SETTLE_S = 0.3  # for a command to leave, and the receiver's port to change speed

_Answer = TypeVar("_Answer")

_SAVE = 0x0609
_EPOCHS = "one solution a second, on GPS time"
_PULSES = "a rising pulse each GPS second, only while locked, with no cable delay"
_LINE = "UBX only on UART1, at {} baud"
_SAVING = "keep all this through a power cut"


@dataclass(frozen=True)
class Command:
    """One setting, as the receiver takes it.

    `baud` is set if it changes the speed of the receiver's port. `older` says the same to older firmware,
    and is sent if this is refused. `refusal` tells the user what to do if that is refused too.
    """

    purpose: str
    data: bytes
    baud: int | None = None
    older: "Command | None" = None
    refusal: str = "check --model"

    @classmethod
    def of_text(cls, purpose: str, text: str, baud: int | None = None, older: str | None = None) -> Self:
        """A Septentrio's command, from its line of text."""
        return cls(purpose, f"{text}\r\n".encode(), baud, cls.of_text(purpose, older) if older else None)

    @property
    def name(self) -> bytes:
        """The first word of a Septentrio's command."""
        return self.data.partition(b",")[0]

    @property
    def is_ubx(self) -> bool:
        return self.data.startswith(ubx.SYNC)

    @property
    def text(self) -> str:
        return self.data.hex(" ").upper() if self.is_ubx else self.data.decode().strip()

    def verdict(self, heard: bytes) -> bool | None:
        """Whether the receiver took it, or None if `heard` has no answer."""
        if self.is_ubx:
            answers = (ubx_setup.NAK, ubx_setup.ACK)
            found = (kind for kind in answers if ubx.frame(kind, self.data[2:4]) in heard)
            return next((kind == ubx_setup.ACK for kind in found), None)
        answer = re.search(rb"\$R(?:[:;] *%s|(\?) )" % re.escape(self.name), heard, re.IGNORECASE)
        return None if answer is None else not answer[1]


def _septentrio(pulse_rate: int, baud: int, port: str) -> list[Command]:
    interval = "sec1" if pulse_rate == 1 else "msec100"
    pulse = f"setPPSParameters, {interval}, Low2High, 0.00"
    command = Command.of_text
    return [
        command("take commands, and send only SBF", f"setDataInOut, {port}, CMD, SBF"),
        command("give the clock bias against GPS time", "setTimingSystem, GPS"),
        # TimeSys is the time of the system that the line above names.
        command("a rising pulse on GPS time", f"{pulse}, GPS, 60", older=f"{pulse}, TimeSys, 60"),
        command(f"{baud} baud, 8N1", f"setCOMSettings, {port}, baud{baud}, bits8, No, bit1, none", baud),
        command(
            "the three timing blocks",
            f"setSBFOutput, Stream1, {port}, PVTGeodetic+ReceiverTime+xPPSOffset, {interval}",
        ),
        command(_SAVING, "exeCopyConfigFile, Current, Boot"),
    ]


def _save() -> Command:
    return Command(_SAVING, ubx.frame(_SAVE, struct.pack("<3IB", 0, 0xFFFF, 0, 0x17)))


def _ublox(frames: ubx_setup.SetupFrames, baud: int) -> list[Command]:
    return [
        Command(_LINE.format(baud), frames.line, baud),
        Command(_EPOCHS, frames.epochs),
        Command(_PULSES, frames.pulse),
        *(Command(f"send {name}", frame) for name, frame in frames.outputs.items()),
        _save(),
    ]


def commands(model: str, *, pulse_rate: int = 1, baud: int = sbf.BAUD, com: int = 1) -> list[Command]:
    """What sets up a receiver for a Master that listens at `baud`, on a Septentrio's port COM`com`."""
    choose("--model", model, MODELS)
    choose("--receiver-baud", baud, BAUDS)
    choose("--com", com, (1, 2, 3, 4))
    check_receiver(Protocol.SBF if model == "septentrio" else Protocol.UBX, pulse_rate=pulse_rate, baud=baud)
    if model == "septentrio":
        return _septentrio(pulse_rate, baud, f"COM{com}")
    if com != 1:
        raise InputError("--com is for a Septentrio; wire a u-blox's UART1 to the Master")
    generation = ubx_setup.generation_8 if model == "ublox8" else ubx_setup.generation_9
    return _ublox(generation(baud), baud)


def _open(port: str, baud: int) -> "closing[Source]":
    """Opening drops any answer to an earlier command."""
    if is_udp(port):
        raise InputError(f"{port}: a receiver is set up through its serial port")
    return closing(open_source(port, baud))


def ask(port: str, baud: int, data: bytes, answer_in: Callable[[bytes], _Answer | None]) -> _Answer | None:
    """Sends `data`, and returns what `answer_in` finds in the bytes that follow; None if it finds nothing."""
    with _open(port, baud) as line:
        for _ in range(_TRIES):
            line.write(data)
            heard = b""
            deadline = time.monotonic() + PATIENCE_S
            while time.monotonic() < deadline:
                heard += line.read()
                if (answer := answer_in(heard)) is not None:
                    return answer
    return None


def tell(port: str, baud: int, command: Command) -> None:
    """Sends a command that changes the receiver's speed. Its answer may come at either, and is ignored."""
    with _open(port, baud) as line:
        line.write(command.data)
        time.sleep(_SETTLE_S)


def send(
    port: str, baud: int, wanted: Sequence[Command], done: Callable[[Command], None] = lambda command: None
) -> int:
    """Sends each command to a receiver now at `baud`, and raises `InputError` unless it is acknowledged.

    Returns the receiver's speed afterwards.
    """
    for command in wanted:
        if command.baud and command.baud != baud:
            tell(port, baud, command)
            baud = command.baud
        verdict = ask(port, baud, command.data, command.verdict)
        if verdict is False and command.older:
            verdict = ask(port, baud, command.older.data, command.older.verdict)
        if verdict is None:
            raise InputError(
                f'{port}: no answer at {baud} baud to "{command.purpose}"; check --model and the wiring, '
                "and give the receiver's present speed with --baud"
            )
        if not verdict:
            raise InputError(f'{port}: the receiver refused "{command.purpose}"; {command.refusal}')
        done(command)
    return baud
