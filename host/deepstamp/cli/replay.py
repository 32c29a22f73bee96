"""`deepstamp replay`."""

from pathlib import Path
from typing import Annotated

import typer


def replay(
    raw: Annotated[Path, typer.Argument(help="A Slave's .raw file, from `record` or `simulate`.")],
    speed: Annotated[float, typer.Option(metavar="N", help="Run N times as fast as it was recorded.")] = 1,
    at_once: Annotated[
        bool, typer.Option("--at-once", help="Start without waiting for a reader, as a board does.")
    ] = False,
) -> None:
    """Play a recording back on a pseudo-terminal, as if it were a board.

    It first prints the terminal's path. Give that path to another command as the board's port.
    """
    from ..readout.replay import replay as serve

    serve(raw, lambda path: print(path, flush=True), speed=speed, wait=not at_once)
