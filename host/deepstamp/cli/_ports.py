"""The options of the commands that work on boards' ports."""

from typing import Annotated

import typer

from ..formats.records import BAUD

Baud = Annotated[
    int | None,
    typer.Option(min=1, metavar="N", help=f"The baud rate that the board was built with. [default: {BAUD}]"),
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
