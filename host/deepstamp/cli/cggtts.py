"""`deepstamp cggtts`."""

from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError
from ..files import STDIO
from ._analysis import Json, print_json, warn


def cggtts(
    observations: Annotated[
        list[Path], typer.Argument(help="One receiver's RINEX observations: files or folders.")
    ],
    nav: Annotated[
        list[Path],
        typer.Option(metavar="FILE...", help="RINEX navigation files for the same days, or their folders."),
    ],
    output: Annotated[
        Path,
        typer.Option(
            "-o",
            "--output",
            metavar="DIR",
            help="The folder to write. It gets one file for each day and constellation.",
        ),
    ],
    position: Annotated[
        str | None,
        typer.Option(metavar="X,Y,Z", help="The antenna's surveyed Earth-centred position, in metres."),
    ] = None,
    site: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The site.toml that gives the delays of the receiver and its cables."
        ),
    ] = None,
    min_elevation: Annotated[
        float, typer.Option(metavar="DEGREES", help="Use only satellites that are higher than this.")
    ] = 10.0,
    json: Json = False,
) -> None:
    """Make CGGTTS files from a receiver's RINEX files.

    CGGTTS is the format in which time laboratories exchange their clock's offset from each satellite. The
    files hold the signals GPS L3P and Galileo L3E, and `commonview` compares them.
    """
    from ..metrology.cggtts import make_tracks
    from ..metrology.inputs.navigation import is_navigation
    from ..metrology.inputs.rinex import read_head
    from ..site import Site
    from ..site.cggtts import parse_position

    if output == STDIO:
        raise InputError("-o must be a folder, since each day and constellation has its own file")
    # An option takes one value, so navigation files after the first come among the observations.
    more = [path for path in observations if path.is_file() and is_navigation(read_head(path))]
    if len(more) == len(observations):
        raise InputError(f"{more[0]} is a navigation file; give the receiver's RINEX observations too")
    files = make_tracks(
        [path for path in observations if path not in more],
        [*nav, *more],
        position=None if position is None else parse_position(position, "--position"),
        site=Site.load(site) if site else None,
        min_elevation_deg=min_elevation,
    )
    files.write(output)
    summary = files.summary()
    for text in summary["warnings"]:
        warn(text)
    for file in summary["files"]:
        typer.echo(
            f"{output / file['name']}: {file['tracks']} {file['code']} tracks in {file['epochs']} epochs, "
            f"from {' and '.join(file['from'])}",
            err=True,
        )
    if json:
        print_json(summary)
