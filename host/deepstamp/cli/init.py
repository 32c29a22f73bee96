"""`deepstamp init`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError
from ..files import STDIO, write_whole
from ..formats.link import MAX_SLAVES
from ..formats.oscillators import CLOCKS, DEFAULT_CLOCK, allan_deviation_of


def init(
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="FILE", help="The file to write; - is standard output.")
    ] = Path("site.toml"),
    slaves: Annotated[
        int, typer.Option(min=1, max=MAX_SLAVES, metavar="N", help="How many Slaves the installation has.")
    ] = 1,
    fiber_delay: Annotated[
        str | None,
        typer.Option(
            metavar="DELAY",
            help="The delay from the Master to a Slave, as in 45977ns, if you already know it.",
        ),
    ] = None,
    clock: Annotated[
        str, typer.Option(metavar="|".join(CLOCKS), help="The Slaves' oscillator, as given to `build`.")
    ] = DEFAULT_CLOCK,
    solo: Annotated[
        bool,
        typer.Option("--solo", help="Write the file for a solo board, which is Master and Slave in one."),
    ] = False,
) -> None:
    """Write a site.toml for you to fill in.

    The site file describes your installation: its boards, their ports, and the delays of its cables and
    fibres.
    """
    from ..site import parse_fiber_delay
    from ..site.template import site_text

    if solo and slaves > 1:
        raise InputError(f"--solo is one board with one Slave, but --slaves is {slaves}; give one of them")
    delay = None if fiber_delay is None else parse_fiber_delay(fiber_delay, "--fiber-delay")[0]
    if output != STDIO and output.is_file():
        raise InputError(f"{output} already exists; edit it, or name another file with -o")
    text = site_text({f"slave{n}": delay for n in range(slaves)}, allan_deviation_of(clock), solo=solo)
    with write_whole(output) as file:
        file.write(text.encode())
    if output != STDIO:
        print(f"wrote {output}; fill in its delays", file=sys.stderr)
