"""`deepstamp ports`."""

import json
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from ._ports import Json

_CAUTIONS = {
    "socket": "this name holds only while the board stays in the same USB socket",
    "nothing": "this name may change when the board is plugged in again",
}


def ports(
    site_file: Annotated[
        Path | None,
        typer.Option("--site", metavar="FILE", help="Also show which board of this site.toml each port is."),
    ] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="List every serial port, even if it does not look like a board.")
    ] = False,
    as_json: Json = False,
) -> None:
    """List the serial ports that may be boards.

    Where it can, it gives a name that stays the same when the board is plugged in again. Use that name in
    site.toml.
    """
    from ..readout.discovery import find_ports
    from ..site import Site

    found = find_ports(Site.load(site_file) if site_file else None, everything=everything)
    if as_json:
        print(json.dumps({"ports": [asdict(port) for port in found]}))
        return
    for port in found:
        notes = (
            port.name,
            port.likely and f"perhaps {port.likely}",
            port.device,
            _CAUTIONS.get(port.follows),
        )
        print(f"{port.port}\t{'; '.join(filter(None, notes))}")
    if not found:
        hint = "" if everything else ", or list every port with --all"
        print(f"no port found; check the USB cable{hint}", file=sys.stderr)
