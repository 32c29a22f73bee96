"""`deepstamp receiver status`."""

import html
from contextlib import ExitStack, closing
from importlib.util import find_spec
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import InputError, missing_extra
from ..files import STDIO, refuse_overwrite
from ..formats.position import Position, parse_metres, parse_position
from ..formats.sbf import BAUD
from ..plots import check_plot
from ..units import parse_duration
from ._analysis import Json, Plot
from ._calibrating import conclude
from ._log import log
from ._stopping import until_stopped

if TYPE_CHECKING:
    from ..monitor.receiver.state import ReceiverState


def _stated_position(position: str | None, site: Path | None) -> Position | None:
    from ..site import Site

    if position is not None:
        return parse_position(position, "--position")
    if site is None:
        return None
    if (xyz_m := Site.load(site).cggtts.position) is None:
        raise InputError(f"{site} has no position in its table [cggtts]; add one, or give --position")
    return Position.from_xyz(*xyz_m)


def _follow(port: str, baud: int, state: "ReceiverState", listen: str | None) -> None:
    from ..monitor.receiver.sources import Follower
    from ..monitor.receiver.words import lines
    from ..readout.ports import open_source

    follower = Follower(port, baud, state, log)

    def page() -> str:
        summary = follower.summary
        text = html.escape("\n".join([*lines(summary), "", *summary["warnings"]]))
        return (
            f'<!doctype html><title>Receiver</title><meta http-equiv="refresh" content="5"><pre>{text}</pre>'
        )

    with until_stopped(), ExitStack() as stack:
        source = stack.enter_context(closing(open_source(port, baud)))
        if listen is not None:
            from ..monitor.live.server import serve
            from ..monitor.receiver.metrics import ReceiverMetrics

            url = stack.enter_context(serve(listen, ReceiverMetrics(lambda: follower.summary), page))
            log(f"serving {url}/metrics and {url}/status")
        log(f"following {port}")
        follower.run(source, Event())


def status(
    source: Annotated[
        str,
        typer.Argument(
            metavar="PORT|CAPTURE",
            help="The receiver's serial port, or a file of its SBF, UBX or NMEA bytes.",
        ),
    ],
    baud: Annotated[int, typer.Option(min=1, metavar="N", help="The speed of the port.")] = BAUD,
    duration: Annotated[
        str | None, typer.Option("--duration", metavar="DURATION", help="How long to listen. [default: 3s]")
    ] = None,
    follow: Annotated[
        bool,
        typer.Option("--follow", help="Listen until stopped, and log each problem as it begins and ends."),
    ] = False,
    listen: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS:PORT", help="Follow, and serve Prometheus metrics, as on 127.0.0.1:9466."
        ),
    ] = None,
    position: Annotated[
        str | None,
        typer.Option(
            metavar="LAT,LON,HEIGHT",
            help="Where the antenna should be, in any form that `receiver setup` takes.",
        ),
    ] = None,
    site: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Take that position from [cggtts] in this site.toml.")
    ] = None,
    move_limit: Annotated[
        str, typer.Option(metavar="METRES", help="Never warn of a move that is shorter than this.")
    ] = "2m",
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help="Write each epoch to this CSV file.")
    ] = None,
    metrics: Annotated[
        bool, typer.Option("--metrics", help="Print the result as Prometheus metrics.")
    ] = False,
    as_json: Json = False,
    plot: Plot = None,
) -> None:
    """Show a receiver's fix, satellites, clock bias and position, and warn if its antenna has moved.

    It sends nothing to the receiver. The exit status is 1 if it finds a problem.
    """
    from ..monitor.receiver import sources, words
    from ..monitor.receiver.history import History
    from ..monitor.receiver.state import ReceiverState
    from ..tables import write_table

    follow = follow or listen is not None
    is_port = sources.is_port(source)
    if [as_json, metrics, output == STDIO].count(True) > 1:
        raise InputError("only one of --json, --metrics and -o - can have standard output")
    if not is_port and (follow or duration):
        raise InputError(f"{source} is not a port; --follow, --listen and --duration are only for ports")
    if follow and (duration or output or plot):
        raise InputError("--duration, -o and --plot are for a run that ends; leave them out when following")
    if (metrics or listen is not None) and not find_spec("prometheus_client"):
        raise missing_extra("serving or printing metrics", "monitor")
    if (limit_m := parse_metres(move_limit, "--move-limit")) <= 0:
        raise InputError("--move-limit must be above zero")
    if (seconds := parse_duration(duration or "3s", "--duration", "s") / 10**12) <= 0:
        raise InputError("--duration must be above zero")
    check_plot(plot)
    refuse_overwrite((output, plot), (Path(source), site))

    stated = _stated_position(position, site)
    history = History(stated)
    state = ReceiverState(stated, limit_m, history.add if output or plot else None)
    if follow:
        _follow(source, baud, state, listen)
    elif is_port:
        sources.read_port(source, baud, seconds, state)
    else:
        sources.read_capture(Path(source), state)

    summary = state.summary()
    if output:
        write_table(output, history.table())
    if plot:
        history.plot(plot)
    lines = words.lines(summary)
    if metrics:
        from ..monitor.receiver.metrics import ReceiverMetrics

        lines = ReceiverMetrics(lambda: summary).text().splitlines()
    conclude(summary, as_json, lines, err=output == STDIO)
    if summary["problems"] and not follow:
        raise typer.Exit(1)
