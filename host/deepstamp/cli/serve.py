"""`deepstamp serve`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from ..files import read_text
from ..units import parse_duration
from . import _decoding as shared
from ._stopping import stop_flag

_TOKEN_BYTES = 1 << 20


def serve(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder that `record` writes.")],
    site_file: shared.SiteFile = None,
    listen: Annotated[
        str,
        typer.Option(
            metavar="ADDRESS:PORT",
            help="The address to listen on. The default is open only to this computer.",
        ),
    ] = "127.0.0.1:9465",
    token_file: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Admit only clients that send the token in this file. [default: the variable "
            "DEEPSTAMP_TOKEN, if it is set]",
        ),
    ] = None,
    max_clients: Annotated[
        int, typer.Option(min=1, metavar="N", help="The most clients to serve at once.")
    ] = 64,
    history: Annotated[
        str, typer.Option(metavar="DURATION", help="How far in the past a client may ask to begin.")
    ] = "1d",
) -> None:
    """Serve live events to other programs over HTTP.

    Clients ask for /events?slave=NAME, and get CSV or Arrow. It runs until Ctrl-C or SIGTERM.
    """
    shared.one_thread()
    with stop_flag() as stopping:
        from .. import serving
        from ._log import log

        token = read_text(token_file, _TOKEN_BYTES) if token_file else os.environ.get("DEEPSTAMP_TOKEN")
        serving.serve(
            folder,
            site_file,
            listen=listen,
            token=token and token.strip(),
            max_clients=max_clients,
            history_s=parse_duration(history, "--history", "d") / 10**12,
            stop=stopping,
            announce=lambda url: log(f"serving {folder} at {url}"),
            notify=lambda text: log(f"warning: {text}"),
        )
