"""`deepstamp calibrate`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import InputError
from ..files import STDIO
from ..units import parse_duration
from . import _calibrating as shared
from ._analysis import Json, Plot, print_json, warn
from ._calibrate_laser import laser
from ._calibrate_receiver import receiver
from ._calibrate_utc import utc
from ._calibrate_waveform import waveform
from ._log import log
from ._stopping import stop_flag

calibrate = typer.Typer(
    help="Measure a delay or an offset, and put it into site.toml.", rich_markup_mode=None
)

calibrate.command()(receiver)
calibrate.command()(utc)
calibrate.command()(laser)
calibrate.command()(waveform)

_SOURCE = "VALUE|LOG"
_FIBER = ("fiber_delay", 1)


@calibrate.command()
def fiber(
    total: Annotated[
        str,
        typer.Option("--sum", metavar=_SOURCE, help="The delay of this path plus that of the spare fibre."),
    ],
    difference: Annotated[
        str, typer.Option(metavar=_SOURCE, help="The delay of this path minus that of the spare fibre.")
    ],
    sum_cables: shared.SumCables = None,
    difference_cables: shared.DifferenceCables = None,
    output_delay: shared.OutputDelay = None,
    loopback: Annotated[
        str | None,
        typer.Option(
            metavar="RAW:CHANNEL",
            help="Instead of --output-delay: a raw file, recorded with reference0 wired to this channel.",
        ),
    ] = None,
    loopback_cable: Annotated[
        str | None, typer.Option(metavar="DELAY", help="The delay of the cable used for --loopback.")
    ] = None,
    unit: shared.Unit = None,
    period: shared.Period = "1s",
    counter_uncertainty: shared.CounterUncertainty = "100ps",
    timebase: shared.Timebase = 1e-9,
    write: shared.Write = None,
    slave: shared.Slave = None,
    start: shared.From = None,
    as_json: Json = False,
    plot: Plot = None,
) -> None:
    """Measure a Slave's fibre delay, from the sum and the difference of two paths."""
    from ..metrology.calibrate import fiber_delay
    from ..metrology.intervals import looped_output, measure

    if (loopback is None) != (loopback_cable is None) or (loopback and output_delay):
        raise InputError("give either --output-delay, or both --loopback and --loopback-cable")
    shared.check_outputs((total, difference, loopback), plot, write)
    place = shared.target(write, slave, start, _FIBER)
    setup = shared.counter_setup(unit, period, counter_uncertainty, timebase)
    stated = None if output_delay is None else shared.value(output_delay, "--output-delay")
    result = fiber_delay(
        measure(total, "--sum", setup),
        measure(difference, "--difference", setup),
        sum_cables=shared.value(sum_cables, "--sum-cables"),
        difference_cables=shared.value(difference_cables, "--difference-cables"),
        output_delay=looped_output(loopback) if loopback else stated,
        loopback_cable=shared.value(loopback_cable, "--loopback-cable"),
    )
    shared.deliver(result, as_json, plot, place)


@calibrate.command("two-way")
def two_way(
    forward: Annotated[
        list[str],
        typer.Option(
            metavar=_SOURCE,
            help="For pulses sent from the near end to the far end: the far time minus the near time. "
            "Or give it twice as EVENTS:CHANNEL, first for the sender and then for the receiver.",
        ),
    ],
    back: Annotated[
        list[str],
        typer.Option(
            "--return", metavar=_SOURCE, help="For pulses sent back: the near time minus the far time."
        ),
    ],
    asymmetry: Annotated[
        str | None, typer.Option(metavar="DELAY", help="The forward path's delay minus the return path's.")
    ] = None,
    unit: shared.Unit = None,
    period: shared.Period = "1s",
    counter_uncertainty: shared.CounterUncertainty = "100ps",
    timebase: shared.Timebase = 1e-9,
    write: shared.Write = None,
    add: shared.Add = None,
    slave: shared.Slave = None,
    start: shared.From = None,
    applied: shared.Applied = None,
    as_json: Json = False,
    plot: Plot = None,
) -> None:
    """Measure the offset of two clocks and the delay between them, from pulses sent each way.

    To correct the far end's times, give its site.toml to --write, and name the offset with --add.
    """
    from ..metrology import calibrate as methods
    from ..metrology.intervals import measure

    shared.check_outputs((*forward, *back), plot, write)
    if write and not add:
        raise InputError("--write needs --add TERM: fiber_delay, or a name of your own")
    place = shared.target(write, slave, start, None, add=add)
    setup = shared.counter_setup(unit, period, counter_uncertainty, timebase)
    there, home = measure(forward, "--forward", setup), measure(back, "--return", setup)
    result = methods.two_way(there, home, shared.value(asymmetry, "--asymmetry"))
    shared.deliver(result, as_json, plot, place, applied)


@calibrate.command(context_settings={"ignore_unknown_options": True})  # so that -100ns is a value
def offset(
    source: Annotated[
        list[str],
        typer.Argument(
            metavar="VALUE | LOG | A B",
            help="The time of B minus that of A, as a value or a counter's log. "
            "Or two tables of events, each as EVENTS:CHANNEL.",
        ),
    ],
    cables: Annotated[
        str | None, typer.Option(metavar="DELAY", help="The delay of B's test lead minus that of A's.")
    ] = None,
    before: Annotated[
        str | None,
        typer.Option(metavar=_SOURCE, help="For a carried clock: the same reading at home, before its trip."),
    ] = None,
    after: Annotated[
        str | None, typer.Option(metavar=_SOURCE, help="The same reading at home, after the trip.")
    ] = None,
    reflection: Annotated[
        bool,
        typer.Option("--reflection", help="B is the echo of A in a cable. Print the cable's delay one way."),
    ] = False,
    unit: shared.Unit = None,
    period: shared.Period = "1s",
    counter_uncertainty: shared.CounterUncertainty = "100ps",
    timebase: shared.Timebase = 1e-9,
    write: shared.Write = None,
    add: shared.Add = None,
    subtract: shared.Subtract = None,
    slave: shared.Slave = None,
    channel: shared.Channel = None,
    start: shared.From = None,
    applied: shared.Applied = None,
    as_json: Json = False,
    plot: Plot = None,
) -> None:
    """Measure how much later pulse B comes than pulse A, or a cable's delay from its echo."""
    from ..metrology.calibrate import pulse_offset
    from ..metrology.intervals import measure

    if unknown := [text for text in source if text.startswith("--")]:
        raise InputError(f"{unknown[0]} is no option of `calibrate offset`; see --help")
    shared.check_outputs((*source, before, after), plot, write)
    place = shared.target(
        write, slave, start, None if channel is None else ("delay", -1), channel, add, subtract
    )
    setup = shared.counter_setup(unit, period, counter_uncertainty, timebase)
    result = pulse_offset(
        measure(source, "the offset", setup),
        cables=shared.value(cables, "--cables"),
        before=None if before is None else measure(before, "--before", setup),
        after=None if after is None else measure(after, "--after", setup),
        reflection=reflection,
    )
    shared.deliver(result, as_json, plot, place, applied)


def _visit(option: str, site: str) -> object:
    text = (
        f"The travelling receiver minus {site}. Or give it twice with CGGTTS files or folders, "
        "first the travelling receiver's and then the other's."
    )
    return typer.Option(option, metavar="VALUE|FILES", help=text)


@calibrate.command()
def travelling(
    at_a: Annotated[list[str] | None, _visit("--at-a", "site A's receiver")] = None,
    at_b: Annotated[list[str] | None, _visit("--at-b", "site B's receiver")] = None,
    before: Annotated[list[str] | None, _visit("--before", "its home receiver, before the trip")] = None,
    after: Annotated[list[str] | None, _visit("--after", "its home receiver, after the trip")] = None,
    side_by_side: Annotated[
        tuple[str, str] | None,
        typer.Option(
            metavar="A B", help="Instead of visits: the tracks of the link's own two receivers, on one clock."
        ),
    ] = None,
    cables: Annotated[
        str | None,
        typer.Option(
            metavar="DELAY", help="The delay that cables used only for the visits add to the result."
        ),
    ] = None,
    filter: Annotated[
        str, typer.Option(metavar="robust|none", help="Whether outlying tracks are left out.")
    ] = "robust",
    constellation: Annotated[
        str | None, typer.Option(metavar="G|E|C|R", help="Use only GPS, Galileo, BeiDou or GLONASS.")
    ] = None,
    code: Annotated[
        str | None, typer.Option("--code", metavar="CODE", help="Use only tracks of this signal, as in L3P.")
    ] = None,
    min_elevation: Annotated[
        float | None, typer.Option(metavar="DEGREES", help="Leave out satellites that are lower than this.")
    ] = None,
    as_json: Json = False,
    plot: Plot = None,
) -> None:
    """Measure the constant offset of a GNSS link, with a travelling receiver or two side by side."""
    from ..metrology import travelling as methods
    from ..metrology.inputs.tracks import Selection

    visits = {"--at-a": at_a, "--at-b": at_b, "--before": before, "--after": after}
    if any(visits.values()) if side_by_side else not (at_a and at_b):
        raise InputError("give --at-a and --at-b, or else --side-by-side alone")
    given = {option: texts for option, texts in (visits | {"--side-by-side": side_by_side}).items() if texts}
    shared.check_outputs((text for texts in given.values() for text in texts), plot, None)
    selection = Selection(constellation=constellation, code=code, min_elevation_deg=min_elevation)
    found, leads = methods.measure_visits(given, selection, filter), shared.value(cables, "--cables")
    if side_by_side:
        result = methods.side_by_side(found["--side-by-side"], leads)
    else:
        result = methods.link_constant(
            found["--at-a"],
            found["--at-b"],
            before=found.get("--before"),
            after=found.get("--after"),
            cables=leads,
        )
    shared.deliver(result, as_json, plot)


@calibrate.command()
def watch(
    difference: Annotated[
        list[str],
        typer.Option(
            metavar=_SOURCE, help="The delay of this path minus that of the spare. Repeat it for more logs."
        ),
    ],
    total: Annotated[
        list[Path] | None,
        typer.Option(
            "--sum",
            metavar="LOG",
            help="The delay of this path plus that of the spare. Repeat it for more logs.",
        ),
    ] = None,
    round_trip: Annotated[
        list[Path] | None,
        typer.Option(metavar="LOG", help="Instead of --sum: the spare's delay there and back."),
    ] = None,
    every: Annotated[
        str, typer.Option(metavar="DURATION", help="The time that each row of the series averages.")
    ] = "10min",
    first: Annotated[
        str | None,
        typer.Option(
            "--start", metavar="DATE", help="The time of the first reading, for logs that have no dates."
        ),
    ] = None,
    sum_cables: shared.SumCables = None,
    difference_cables: shared.DifferenceCables = None,
    output_delay: shared.OutputDelay = None,
    unit: shared.Unit = None,
    period: shared.Period = "1s",
    counter_uncertainty: shared.CounterUncertainty = "100ps",
    timebase: shared.Timebase = 1e-9,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help="Write the series to this CSV file.")
    ] = None,
    follow: Annotated[
        bool, typer.Option("--follow", help="Keep running, and extend the series as the logs grow.")
    ] = False,
    hold: Annotated[
        str, typer.Option(metavar="DURATION", help="With --follow: how long the last reading is trusted.")
    ] = "2min",
    write: shared.Write = None,
    add: shared.Add = None,
    subtract: shared.Subtract = None,
    slave: shared.Slave = None,
    start: shared.From = None,
    as_json: Json = False,
    plot: Plot = None,
) -> None:
    """Follow a fibre's delay through time, as a series that decode applies.

    --write makes the series the Slave's fiber_delay. Without --from, it holds from its first reading on.
    """
    from ..metrology import watch as methods
    from ..metrology.clocks import files_in
    from ..metrology.inputs.counter_logs import read_log
    from ..metrology.intervals import is_value
    from ..metrology.live.watch import LiveWatch
    from ..metrology.plots import plot_watch
    from ..metrology.readings import Readings
    from ..time.text import parse_option

    if not (loops := total or round_trip) or (total and round_trip):
        raise InputError("give one of --sum and --round-trip")
    if ((write or follow) and output in (None, STDIO)) or (as_json and output == STDIO):
        raise InputError("give the series a file of its own, with -o FILE")
    logs = files_in([*loops, *difference])
    shared.check_outputs(map(str, logs), plot, write, output)
    place = shared.target(write, slave, start, _FIBER, None, add, subtract)
    first_ns = None if first is None else parse_option(first, "--start")
    constant = len(difference) == 1 and is_value(difference[0])
    options: dict[str, Any] = {
        "every_s": round(parse_duration(every, "--every") / 10**12),
        "round_trip": bool(round_trip),
        "sum_cables": shared.value(sum_cables, "--sum-cables"),
        "difference_cables": shared.value(difference_cables, "--difference-cables"),
        "output_delay": shared.value(output_delay, "--output-delay"),
        "setup": shared.counter_setup(unit, period, counter_uncertainty, timebase),
    }
    if place and place.keys[-1] == "fiber_delay" and output_delay is None:
        notes = ["if the path ends at the Slave's output, give --output-delay"]
    else:
        notes = []
    aparts = shared.value(difference[0], "--difference") if constant else list(map(Path, difference))
    if follow and output:
        if as_json or plot:
            raise InputError("--json and --plot are for finished logs; leave them out with --follow")
        for text in notes:
            warn(text)
        options |= {"hold_s": parse_duration(hold, "--hold") / 10**12, "start_unix_ns": first_ns}
        with stop_flag() as stop:
            LiveWatch(loops, aparts, output, log, target=place, **options).run(stop)
        return

    def readings(paths: list[Path]) -> Readings:
        return methods.dated([read_log(path, unit) for path in files_in(paths)], first_ns)

    series = methods.watch_fiber(
        readings(loops), readings(aparts) if isinstance(aparts, list) else aparts, **options
    )
    summary = series.summary()
    summary["warnings"] += notes
    if plot:
        plot_watch(plot, series)
    if place and output:
        summary["warnings"] += series.install(output, place)
        print(f"{place.name} in {place.path} now follows {output}", file=sys.stderr)
    elif output or not as_json:
        series.write(output or STDIO)
    for text in summary["warnings"]:
        warn(text)
    if as_json:
        print_json(summary)
    low, high = summary["range_ns"]
    print(
        f"{summary['rows']} rows: delay {low:.3f} to {high:.3f} ns, each +- {summary['sigma_ns']:.3f} ns "
        f"({summary['statistical_ns']:.3f} ns statistical)\n  sign: {summary['sign']}",
        file=sys.stderr,
    )
