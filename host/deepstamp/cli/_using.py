"""The options with which an analysis chooses its events."""

from typing import Annotated

import typer

Accept = Annotated[
    str | None,
    typer.Option(
        metavar="FLAGS",
        help="Also use events that have these flags, as in holdover,settling. Most flagged events are "
        "otherwise left out.",
    ),
]
Channels = Annotated[str | None, typer.Option(metavar="LIST", help="Use only these channels, as in 0,2,5-7.")]
Slave = Annotated[
    str | None, typer.Option(metavar="NAME", help="Which Slave's events to use, if the table has several.")
]


def channels(text: str | None, where: str) -> frozenset[int] | None:
    from ..site.settings import parse_channels

    return None if text is None else parse_channels(text, where)
