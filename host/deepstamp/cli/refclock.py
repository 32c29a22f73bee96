"""`deepstamp refclock`."""

from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError
from ..units import parse_duration
from ._log import log
from ._ports import Baud
from ._stopping import until_stopped


def refclock(
    source: Annotated[
        str, typer.Argument(metavar="DIR|PORT", help="The folder that `record` writes, or a board's port.")
    ],
    chrony_sock: Annotated[
        Path,
        typer.Option(
            metavar="PATH", help="chronyd's socket: the path that follows `refclock SOCK` in chrony.conf."
        ),
    ],
    slave: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Use only this board of the folder. [default: the best one]"),
    ] = None,
    baud: Baud = None,
    trial: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help="If the receiver's time and this computer's clock disagree, trust the receiver only after "
            "its time has run steadily for this long. [default: 13min]",
        ),
    ] = None,
) -> None:
    """Give the boards' time to chronyd, to set computers' clocks.

    The time is passed on only while the board is locked to the receiver. It runs until Ctrl-C or SIGTERM.
    """
    with until_stopped():
        from ..clock.labels import TRIAL_NS
        from ..monitor.refclock import runner

        trial_ns = TRIAL_NS if trial is None else parse_duration(trial, "--trial", "min") // 1000
        if trial_ns < 0:
            raise InputError(f"--trial is {trial}; it cannot be negative")
        runner.refclock(source, chrony_sock, slave=slave, baud=baud, trial_ns=trial_ns, notify=log)
