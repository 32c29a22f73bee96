"""`deepstamp read`."""

from collections.abc import Callable, Iterable
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import InputError
from ..files import STDIO
from ..formats import records
from . import _decoding as shared
from ._stopping import stop_flag

if TYPE_CHECKING:
    from ..decode.live.blocks import Notice
    from ..decode.selection import Selection
    from ..events import Events
    from ..site import Site


def read(
    port: Annotated[
        str,
        typer.Argument(
            metavar="PORT|DIR",
            help="A serial device, a pyserial URL, udp://ADDRESS:PORT, or the folder that `record` writes.",
        ),
    ],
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
    baud: Annotated[
        int, typer.Option(min=1, metavar="N", help="The baud rate that the board was built with.")
    ] = records.BAUD,
    count: Annotated[int | None, typer.Option(min=1, metavar="N", help="Stop after N events.")] = None,
    wait: Annotated[
        bool,
        typer.Option(
            "--wait",
            help="Hold each event back until later pulses have checked its time, as `decode` does. Events "
            "then come about a minute late.",
        ),
    ] = False,
    rates: Annotated[
        bool, typer.Option("--rates", help="Print each channel's rate every second, instead of the events.")
    ] = False,
) -> None:
    """Print a Slave's events with their UTC times, as they come.

    It reads the board's port, or follows the folder that `record` is writing, until Ctrl-C.
    """
    shared.one_thread()
    from ..decode.decoder import Decoder
    from ..decode.export import export
    from ..decode.from_port import read_port
    from ..decode.live.events import follow
    from ..decode.selection import Selection
    from ..site import Site

    site = Site.load(site_file) if site_file else None
    is_folder = Path(port).is_dir()
    if rates and (summary or intervals or output != STDIO):
        raise InputError(
            "--rates prints only rates, on standard output; leave out -o, --summary and --intervals"
        )
    if is_folder and intervals:
        raise InputError(
            "--intervals is not for a growing folder, such as one that `record` writes; use `deepstamp "
            "decode` with --from and --to"
        )
    options: dict[str, Any] = {
        "site": site,
        "fiber_delay": fiber_delay,
        "method": method,
        "bias": bias,
        "wrapped": wrapped,
        "labels_right": labels_right,
        "causal": not wait,
        "channels": channels,
        "start": start,
        "stop": stop,
    }
    told = set()

    def notify(notice: "Notice") -> None:
        shared.warn(notice.sentence())
        if notice.kind == "warning":
            told.add(notice.sentence())

    with stop_flag() as stopping:
        if rates:
            _print_rates(port, site, slave, baud, Selection.parse(channels, start, stop), count, stopping)
            return
        chunks: Iterable[Events]
        if is_folder:
            chunks = live = follow(
                port, slave=slave, count=count, until=stopping, flush=True, notify=notify, **options
            )
            decoder = live.decoder
        else:
            decoder = Decoder(slave=slave or (site.owner(port) if site else None), **options)
            chunks = read_port(port, decoder, baud=baud, count=count, stop=stopping, notify=shared.warn)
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
    totals["warnings"] = [text for text in totals["warnings"] if text not in told]
    shared.conclude([totals], strict and not is_folder)
    if strict and any(totals[name] for name in ("flagged", "lost", "gaps")):  # the counts of what was printed
        raise typer.Exit(1)


def _print_rates(
    port: str,
    site: "Site | None",
    slave: str | None,
    baud: int,
    selection: "Selection",
    count: int | None,
    stopping: Callable[[], bool],
) -> None:
    from ..decode.live.following import find_slave
    from ..decode.live.rates import rates_of_folder, rates_of_port
    from ..time.text import format_time

    if Path(port).is_dir():
        name, home = find_slave(Path(port), site, slave)
        rows = rates_of_folder(name, home, selection.start, stopping, shared.warn)
    else:
        rows = rates_of_port(port, baud, stopping, shared.warn)
    channels = range(records.CHANNELS) if selection.channels is None else selection.channels
    next(rows)
    print("utc", *(f"channel{n}_hz" for n in channels), "lost_hz", sep=",", flush=True)
    wanted = (row for row in rows if row and row.host_ns >= (selection.start or 0))
    for row in islice(wanted, count):
        if selection.stop is not None and row.host_ns >= selection.stop:
            return
        numbers = (*(row.hz[n] for n in channels), row.lost_hz)
        print(format_time(row.host_ns, 0), *(f"{round(hz, 1):.10g}" for hz in numbers), sep=",", flush=True)
