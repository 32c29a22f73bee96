"""The options for a Slave's settings, which `configure`, `build` and `simulate` share."""

from typing import Annotated

import typer

FormatName = Annotated[
    str | None,
    typer.Option(
        "--format",
        metavar="ascii|paper|native",
        help="How the Slave sends its events: `ascii` is text with checks, `paper` is the original paper's "
        "text, and `native` is binary, faster and more precise.",
    ),
]
Channels = Annotated[
    str | None,
    typer.Option(metavar="LIST", help="The channels to switch on, as in 0,2,5-7, or `all` or `none`."),
]
Falling = Annotated[
    str | None,
    typer.Option(metavar="LIST", help="The channels that time falling edges. The others time rising edges."),
]
Holdoff = Annotated[
    list[str] | None,
    typer.Option(
        metavar="[LIST=]TIME",
        help="Ignore a channel for this long after each of its events. Write 1us for all channels, or "
        "2,3=1us for some. May be repeated.",
    ),
]
OrChannels = Annotated[
    str | None,
    typer.Option(
        metavar="LIST",
        help="Join these channels in an OR: only the first of them to fire is timed. Needs --or-holdoff.",
    ),
]
OrHoldoff = Annotated[
    str | None,
    typer.Option(metavar="TIME", help="After one of the --or-channels fires, ignore them all for this long."),
]
