"""`deepstamp calibrate waveform`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import InputError
from ..units import parse_duration
from . import _calibrating as shared
from ._analysis import Json, Plot

if TYPE_CHECKING:
    from ..metrology.echo import Echo
    from ..metrology.readings import Measured
    from ..metrology.waveform import TraceDelay
    from ..site.edit import Target


def _refuse(options: dict[str, Any], reason: str) -> None:
    if given := [option for option, value in options.items() if value is not None]:
        raise InputError(f"{given[0]} {reason}")


def _flight(upstream: str | None, downstream: str | None, beta: float | None) -> "Measured":
    """The beam's time from the pick-up to the monitor."""
    from ..beam.flight import LIGHT_M_PER_NS
    from ..beam.systematics import parse_length
    from ..metrology.readings import Measured

    if (upstream is None) == (downstream is None):
        raise InputError("--pickup-delay needs the pick-up's place; give one of --upstream and --downstream")
    beta = 1.0 if beta is None else beta
    if not 0 < beta <= 1:
        raise InputError(f"--beta is {beta:g}; it must be above 0 and at most 1")
    if upstream is not None:
        metres, sigma_m = parse_length(upstream, "--upstream")
    else:
        metres, sigma_m = parse_length(downstream or "", "--downstream")
        metres = -metres
    return Measured(metres / (beta * LIGHT_M_PER_NS), sigma_m / (beta * LIGHT_M_PER_NS))


def _deliver_echo(found: "Echo", place: "Target | None", as_json: bool, plot: Path | None) -> None:
    from ..metrology.detector_plots import plot_echo

    summary = found.summary()
    if plot:
        plot_echo(plot, found)
    if place:
        if found.rivals:
            raise InputError(f"nothing was written, since {summary['warnings'][0]}")
        shared.write_site(
            [(place, round(found.delay.ns * 1000), round(found.delay.sigma_ns * 1000))], summary
        )
    lines = shared.estimate_lines("delay", found.delay, summary["sign"])
    lines.append(
        "pulse at {pulse_ns:.2f} ns, echo at {echo_ns:.2f} ns, {reflection:+.2f} times as large".format(
            **summary
        )
    )
    shared.conclude(summary, as_json, lines)


def _deliver_delay(
    found: "TraceDelay", pickup: "tuple[Measured, Measured] | None", as_json: bool, plot: Path | None
) -> None:
    """`pickup` is the delay of the pick-up's cable, and the beam's time from there to the monitor."""
    from ..metrology.detector_plots import plot_traces
    from ..metrology.waveform import MONITOR_SIGN

    summary = found.summary()
    lines = shared.estimate_lines("delay", found.delay, summary["sign"])
    verdict = "ambiguous" if found.rivals_ns else "no rival peak"
    lines.append(f"correlation {summary['correlation']:.3f}, {verdict}")
    if pickup:
        monitor = found.monitor_delay(*pickup)
        for_tof = f"{monitor.ns:.3f}ns +- {monitor.sigma_ns:.3f}ns"
        summary |= {"monitor_delay_ns": monitor.ns, "monitor_sigma_ns": monitor.sigma_ns}
        lines += shared.estimate_lines("monitor delay", monitor, MONITOR_SIGN)
        if not found.rivals_ns:
            summary["monitor_delay"] = for_tof
            lines.append(f'for tof: --monitor-delay "{for_tof}"')
    if plot:
        plot_traces(plot, found)
    shared.conclude(summary, as_json, lines)


def waveform(
    traces: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[A B]",
            help="The beam monitor's trace and the pick-up's, from one trigger. "
            "Write FILE:SIGNAL for a file with several, as in scope.csv:CH2.",
        ),
    ] = None,
    echo: Annotated[
        str | None, typer.Option(metavar="TRACE", help="Instead of A and B: a pulse and its echo in a cable.")
    ] = None,
    unit: Annotated[
        str | None,
        typer.Option(metavar="s|ms|us|ns|ps", help="The unit of times whose header names none. [default: s]"),
    ] = None,
    pickup_delay: Annotated[
        str | None,
        typer.Option(metavar="DELAY", help="The delay of the pick-up's cable. Give it to get the monitor's."),
    ] = None,
    upstream: Annotated[
        str | None,
        typer.Option(metavar="LENGTH", help="How far before the monitor the pick-up is, as in '70m +- 1cm'."),
    ] = None,
    downstream: Annotated[
        str | None, typer.Option(metavar="LENGTH", help="Or how far after the monitor the pick-up is.")
    ] = None,
    beta: Annotated[
        float | None, typer.Option(metavar="FRACTION", help="The beam's speed over light's. [default: 1]")
    ] = None,
    edge_uncertainty: Annotated[
        str | None,
        typer.Option(
            metavar="DELAY",
            help="How far the monitor's response may shift the start of a train of bunches. Bunches that are "
            "no further apart than this make the delay ambiguous. [default: 10ns]",
        ),
    ] = None,
    cables: Annotated[
        str | None,
        typer.Option(metavar="DELAY", help="With --echo: the delay of a lead before the cable, to subtract."),
    ] = None,
    write: shared.Write = None,
    add: shared.Add = None,
    subtract: shared.Subtract = None,
    slave: shared.Slave = None,
    channel: shared.Channel = None,
    start: shared.From = None,
    as_json: Json = False,
    plot: Plot = None,
) -> None:
    """Measure the delay between two oscilloscope traces of a beam, or a cable's delay from its echo."""
    from ..metrology.echo import echo_delay
    from ..metrology.inputs.traces import read_trace, split_signal
    from ..metrology.waveform import EDGE_UNCERTAINTY_NS, trace_delay

    sources = traces or []
    if len(sources) != (2 if echo is None else 0):
        raise InputError("give two traces, A and B, or else one trace with --echo")
    geometry = {"--upstream": upstream, "--downstream": downstream, "--beta": beta}
    if echo is None:
        _refuse({"--write": write, "--cables": cables}, "goes with --echo; give a monitor's delay to tof")
    else:
        for_two = {"--pickup-delay": pickup_delay, "--edge-uncertainty": edge_uncertainty}
        _refuse(for_two | geometry, "goes with two traces, and not with --echo")
    shared.check_outputs([str(split_signal(text)[0]) for text in (*sources, echo) if text], plot, write)
    place = shared.target(
        write, slave, start, None if channel is None else ("delay", -1), channel, add, subtract
    )
    if echo is not None:
        found = echo_delay(read_trace(echo, unit), shared.value(cables, "--cables"))
        _deliver_echo(found, place, as_json, plot)
        return

    pickup = None
    if pickup_delay is None:
        _refuse(geometry, "has no effect without --pickup-delay")
    else:
        pickup = (shared.value(pickup_delay, "--pickup-delay"), _flight(upstream, downstream, beta))
    edge_ns = EDGE_UNCERTAINTY_NS
    if edge_uncertainty is not None:
        edge_ns = parse_duration(edge_uncertainty, "--edge-uncertainty") / 1000
    a, b = (read_trace(source, unit) for source in sources)
    _deliver_delay(trace_delay(a, b, edge_ns), pickup, as_json, plot)
