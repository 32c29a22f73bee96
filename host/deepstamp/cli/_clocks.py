"""The options that pick a clock out of CGGTTS and RINEX files."""

from typing import Annotated

import typer

from ..units import parse_duration

Constellation = Annotated[
    str | None,
    typer.Option(
        metavar="G|E|C|R",
        help="Which satellites' CGGTTS tracks to use: GPS, Galileo, BeiDou or GLONASS. [default: GPS, if "
        "the files have it]",
    ),
]
Code = Annotated[
    str | None,
    typer.Option(
        "--code",
        metavar="CODE",
        help="Which signal's CGGTTS tracks to use, such as L3P. [default: the best that the files have]",
    ),
]
MinElevation = Annotated[
    float | None,
    typer.Option(metavar="DEGREES", help="Use only tracks of satellites that are higher than this."),
]
MinTrack = Annotated[
    str | None,
    typer.Option(metavar="DURATION", help="Leave out tracks that are shorter than this, as in 750s."),
]
MaxDsg = Annotated[
    str | None,
    typer.Option(
        metavar="DELAY",
        help="Leave out tracks whose own scatter (the column DSG) is larger than this, as in 20ns.",
    ),
]
Station = Annotated[
    str | None, typer.Option(metavar="NAME", help="Which station's clock to take from a RINEX clock file.")
]


def seconds(text: str | None, option: str) -> float | None:
    return None if text is None else parse_duration(text, option, "s") / 10**12


def nanoseconds(text: str | None, option: str) -> float | None:
    return None if text is None else parse_duration(text, option, "ns") / 1000
