"""`deepstamp read`."""

import signal
import threading
from pathlib import Path
from typing import Annotated

import typer

from ..files import STDIO
from ..formats import records
from . import _decoding as shared


def read(
    port: Annotated[str, typer.Argument(help="A serial device, a pyserial URL or udp://ADDRESS:PORT.")],
    site_file: shared.SiteFile = None,
    slave: shared.Slave = None,
    fiber_delay: shared.FiberDelay = None,
    method: shared.Method = "fit",
    bias: shared.Bias = "receiver",
    wrapped: shared.Wrapped = False,
    labels_right: shared.LabelsRight = None,
    strict: shared.Strict = False,
    raw_columns: shared.RawColumns = False,
    channels: shared.Channels = None,
    start: shared.Start = None,
    stop: shared.Stop = None,
    summary: shared.Summary = None,
    intervals: shared.Intervals = None,
    output: shared.Output = STDIO,
    baud: Annotated[int, typer.Option(min=1, metavar="N", help="The Slave's baud rate.")] = records.BAUD,
    count: Annotated[int | None, typer.Option(min=1, metavar="N", help="Stop after N events.")] = None,
    wait: Annotated[
        bool, typer.Option("--wait", help="Hold events until later pulses have checked them, as decode does.")
    ] = False,
) -> None:
    """Print a Slave's events as they come, until Ctrl-C."""
    shared.one_thread()
    from ..decode.decoder import Decoder
    from ..decode.export import export
    from ..decode.from_port import read_port
    from ..site import Site

    site = Site.load(site_file) if site_file else None
    owner = slave or (site.owner(port) if site else None)
    decoder = Decoder(
        site=site,
        slave=owner,
        fiber_delay=fiber_delay,
        method=method,
        bias=bias,
        wrapped=wrapped,
        labels_right=labels_right,
        causal=not wait,
        channels=channels,
        start=start,
        stop=stop,
    )
    stopping = threading.Event()
    handlers = {n: signal.signal(n, lambda *_: stopping.set()) for n in (signal.SIGINT, signal.SIGTERM)}
    chunks = read_port(port, decoder, baud=baud, count=count, stop=stopping.is_set, notify=shared.warn)
    try:
        totals = export(
            chunks,
            decoder,
            output,
            summary=summary,
            intervals=intervals,
            raw_columns=raw_columns,
            site=site_file,
            inputs=[Path(port)],
            live=True,
        )
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    shared.conclude([totals], strict)
