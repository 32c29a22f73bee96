"""`deepstamp record`."""

import signal
import sys
import threading
from pathlib import Path
from typing import Annotated

import typer

from ..units import counted, parse_duration
from ._log import log
from ._ports import Baud


def _stop_signals() -> list[signal.Signals]:
    """SIGHUP is left ignored where `nohup` has made it so."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    return numbers


def record(
    out: Annotated[
        Path,
        typer.Option(metavar="DIR", help="The folder to record in. It may already hold earlier recordings."),
    ],
    ports: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[[NAME=]PORT]...",
            help="The boards' ports: serial devices, pyserial URLs or udp://ADDRESS:PORT. Write master=PORT "
            "for the Master. [default: the ports in site.toml]",
        ),
    ] = None,
    site_file: Annotated[
        Path | None,
        typer.Option(
            "--site",
            metavar="FILE",
            help="The site.toml that gives the boards' ports, and the settings to send to them.",
        ),
    ] = None,
    baud: Baud = None,
    rotate: Annotated[
        str | None, typer.Option(metavar="TIME", help="Begin a new file this often. [default: 1h]")
    ] = None,
    compress: Annotated[
        bool, typer.Option("--compress", help="Compress each file with Zstandard once it is closed.")
    ] = False,
    keep: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="Delete these boards' recordings once they are older than this, as in 90d."
        ),
    ] = None,
) -> None:
    """Record what the boards send, in files for `decode`.

    The bytes are stored as they come, with their arrival times. It runs until Ctrl-C, SIGTERM or SIGHUP.
    """
    stopping = threading.Event()
    handlers = {number: signal.signal(number, lambda *_: stopping.set()) for number in _stop_signals()}
    try:
        from ..readout import recorder
        from ..readout.plan import find_boards
        from ..site import Site

        site = Site.load(site_file) if site_file else None
        boards = find_boards(ports or (), site, baud)
        rotate_s = recorder.ROTATE_S if rotate is None else parse_duration(rotate, "--rotate", "min") / 10**12
        keep_s = None if keep is None else parse_duration(keep, "--keep", "d") / 10**12
        if site and not ports and (left := [name for name, own in site.slaves.items() if not own.port]):
            log(
                f"warning: these boards are not recorded, because they have no port in {site_file}: "
                f"{', '.join(left)}"
            )
        totals = recorder.record(
            boards,
            out,
            stop=stopping.is_set,
            notify=log,
            rotate_s=rotate_s,
            compress=compress,
            keep_s=keep_s,
        )
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    for total in totals:
        log(
            f"{total.name}: {total.bytes} bytes from {total.port} in {counted(total.files, 'file')}, "
            f"{counted(total.gaps, 'gap')}, {total.dropped_bytes} bytes dropped"
        )
