"""`deepstamp receiver`."""

import sys
from typing import Annotated

import typer

from ..formats.sbf import BAUD

receiver = typer.Typer(help="Work on the GNSS receiver.")
_FACTORY_BAUDS = {"ublox8": 9600, "ublox9": 38400}


@receiver.command()
def setup(
    port: Annotated[
        str | None, typer.Argument(help="The receiver's serial port. Without it, the settings are printed.")
    ] = None,
    model: Annotated[
        str, typer.Option(metavar="septentrio|ublox8|ublox9", help="ublox9 is generation 9 and later.")
    ] = "septentrio",
    pulse_rate: Annotated[int, typer.Option(metavar="1|10", help="Pulses a second.")] = 1,
    receiver_baud: Annotated[int, typer.Option(metavar="N", help="As the Master was built.")] = BAUD,
    baud: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="PORT's present speed. [default: the factory's]")
    ] = None,
    com: Annotated[int, typer.Option(metavar="N", help="The Septentrio port wired to the Master.")] = 1,
) -> None:
    """Print the settings that a receiver needs for timing, or send them and have it keep them."""
    from ..readout.receiver import commands, send

    wanted = commands(model, pulse_rate=pulse_rate, baud=receiver_baud, com=com)
    if port is None:
        print("\n".join(f"# {command.purpose}\n{command.text}" for command in wanted))
        return
    baud = baud or _FACTORY_BAUDS.get(model, BAUD)
    send(port, baud, wanted, lambda command: print(f"acknowledged: {command.purpose}", file=sys.stderr))
    print(
        'the receiver now compensates no delay: site.toml needs compensated_delay = "0 ns"', file=sys.stderr
    )
