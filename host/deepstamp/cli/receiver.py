"""`deepstamp receiver`."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import InputError
from ..formats import ubx_setup
from ..formats.position import parse_metres, parse_position
from ..formats.sbf import BAUD
from ..units import parse_duration
from ._receiver_status import status

if TYPE_CHECKING:
    from ..readout.receiver import Command
    from ..readout.time_mode import TimeMode

receiver = typer.Typer(help="Set up the GNSS receiver, or check its state.")
receiver.command()(status)

_FACTORY_BAUDS = {"septentrio": (BAUD,), "ublox8": (9600,), "ublox9": ubx_setup.FACTORY_BAUDS}
_FREE = "free"


def _say(text: str) -> None:
    print(text, file=sys.stderr)


def _acknowledged(command: "Command") -> None:
    _say(f"acknowledged: {command.purpose}")


def _print(command: "Command") -> None:
    print(f"# {command.purpose}\n{command.text}")
    if command.older:
        print(f"# if that is refused, as by older firmware: {command.older.text}")


def _time_mode(
    survey: bool, position: str | None, survey_time: str | None, accuracy: str | None
) -> "TimeMode | None":
    """What these options ask for, or None if they leave the receiver's position as it is."""
    from ..readout.time_mode import TimeMode

    if survey and position == _FREE:
        raise InputError("--survey and --position exclude each other; give one")
    mode = TimeMode(
        survey=survey,
        position=None if position is None or position == _FREE else parse_position(position, "--position"),
        survey_s=None if survey_time is None else parse_duration(survey_time, "--survey-time") // 10**12,
        accuracy_m=None if accuracy is None else parse_metres(accuracy, "--accuracy"),
    )
    return mode if survey or position else None


@receiver.command()
def setup(
    port: Annotated[
        str | None, typer.Argument(help="The receiver's serial port. Without it, the settings are printed.")
    ] = None,
    model: Annotated[
        str,
        typer.Option(
            metavar="septentrio|ublox8|ublox9",
            help="The kind of receiver. ublox9 is for generation 9 and later.",
        ),
    ] = "septentrio",
    pulse_rate: Annotated[int, typer.Option(metavar="1|10", help="The number of pulses in a second.")] = 1,
    receiver_baud: Annotated[
        int, typer.Option(metavar="N", help="The speed at which the Master was built to listen.")
    ] = BAUD,
    baud: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="The speed that the receiver's port has now. [default: the factory's]"
        ),
    ] = None,
    com: Annotated[int, typer.Option(metavar="N", help="The Septentrio port wired to the Master.")] = 1,
    survey: Annotated[
        bool,
        typer.Option("--survey", help="Have the receiver average its antenna's position, and then hold it."),
    ] = False,
    survey_time: Annotated[
        str | None,
        typer.Option(metavar="DURATION", help="The shortest time for which a u-blox surveys. [default: 24h]"),
    ] = None,
    position: Annotated[
        str | None,
        typer.Option(
            metavar="LAT,LON,HEIGHT",
            help="The antenna's position to hold: degrees north and east, and metres above the WGS 84 "
            "ellipsoid, not above sea level. Or Earth-centred X,Y,Z in metres, or `free` to hold none.",
        ),
    ] = None,
    accuracy: Annotated[
        str | None,
        typer.Option(
            metavar="METRES",
            help="For a u-blox: the accuracy that the survey must reach, or that of --position. "
            "[default: 2m]",
        ),
    ] = None,
    no_check: Annotated[
        bool, typer.Option("--no-check", help="Do not compare --position with the receiver's own.")
    ] = False,
) -> None:
    """Print the settings that a receiver needs for timing, or send them to it and save them."""
    from ..readout.receiver import commands, send, tell
    from ..readout.time_mode import send_checked, with_time_mode

    basic = commands(model, pulse_rate=pulse_rate, baud=receiver_baud, com=com)
    mode = _time_mode(survey, position, survey_time, accuracy)
    wanted = with_time_mode(model, basic, mode) if mode else basic
    is_fixed = mode is not None and mode.position is not None
    if no_check and not is_fixed:
        raise InputError("--no-check is for a fixed position; give --position too")

    *other_bauds, baud = (baud,) if baud else _FACTORY_BAUDS[model]
    if port is not None:
        for other in other_bauds:
            tell(port, other, wanted[0])
    if port is None:
        for command in wanted:
            _print(command)
    elif mode and is_fixed and not no_check:
        _say(send_checked(port, baud, model, basic, mode, _acknowledged))
    else:
        send(port, baud, wanted, _acknowledged)

    if is_fixed and (port is None or no_check):
        _say("warning: the position was not checked; a wrong one gives wrong times, and nothing flags them")
    if port is not None:
        _say('the receiver now compensates no delay: site.toml needs compensated_delay = "0 ns"')
