"""`deepstamp record`."""

import signal
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from ..time.text import format_time
from ..units import counted, parse_duration
from ._ports import Baud


def _log(text: str) -> None:
    with suppress(OSError):  # the recording outlives its terminal, and a log on a full disk
        print(format_time(time.time_ns(), 0), text, file=sys.stderr, flush=True)


def record(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write; it may hold earlier runs.")],
    ports: Annotated[
        list[str] | None,
        typer.Argument(metavar="[[NAME=]PORT]...", help="Devices, pyserial URLs or udp://ADDRESS:PORT."),
    ] = None,
    site_file: Annotated[
        Path | None, typer.Option("--site", metavar="FILE", help="The site.toml with the ports and settings.")
    ] = None,
    baud: Baud = None,
    rotate: Annotated[
        str | None, typer.Option(metavar="TIME", help="How often a new file begins. [default: 1h]")
    ] = None,
) -> None:
    """Write the boards' raw bytes to rotating files, until Ctrl-C or SIGTERM."""
    stopping = threading.Event()
    handlers = {n: signal.signal(n, lambda *_: stopping.set()) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        from ..readout import recorder
        from ..readout.plan import find_boards
        from ..site import Site

        site = Site.load(site_file) if site_file else None
        boards = find_boards(ports or (), site, baud)
        rotate_s = recorder.ROTATE_S if rotate is None else parse_duration(rotate, "--rotate") / 10**12
        if site and not ports and (left := [name for name, own in site.slaves.items() if not own.port]):
            _log(f"warning: not recorded, for want of a port in {site_file}: {', '.join(left)}")
        totals = recorder.record(boards, out, stop=stopping.is_set, notify=_log, rotate_s=rotate_s)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    for total in totals:
        _log(
            f"{total.name}: {total.bytes} bytes from {total.port} in {counted(total.files, 'file')}, "
            f"{counted(total.gaps, 'gap')}, {total.dropped_bytes} bytes dropped"
        )
