"""`deepstamp counter`."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import InputError
from ..files import STDIO, refuse_overwrite
from ..plots import check_plot
from ..units import parse_duration
from . import _calibrating as shared
from ._analysis import Json, Plot, print_json, warn

if TYPE_CHECKING:
    from ..metrology.counter.driver import Counter
    from ..metrology.counter.models import Setup

_SIMULATED = "simulated:"


def _both(text: str, option: str) -> tuple[str, str]:
    parts = [part.strip() for part in text.split(",")]
    if len(parts) > 2:
        raise InputError(f"{option} is {text}; give one for both inputs, or A's and B's")
    return parts[0], parts[-1]


def _volts(text: str) -> float:
    try:
        if text.upper().endswith("V"):  # without it, 1,5 could be one level or two
            return float(text[:-1])
    except ValueError:
        pass
    raise InputError(f"--level has {text!r}; write it as in 1.5V, or 1.5V,-0.4V")


@contextmanager
def _connected(resource: str, setup: "Setup", library: str) -> Iterator["Counter"]:
    from ..metrology.counter.driver import open_counter
    from ..metrology.counter.simulated import SimulatedCounter

    with ExitStack() as stack:
        if resource.startswith(_SIMULATED):
            interval_ps = parse_duration(resource.removeprefix(_SIMULATED), resource)
            simulated = SimulatedCounter(interval_ps / 10**12, seed=interval_ps)
            resource, library = stack.enter_context(simulated.served()), "@py"
        if threading.current_thread() is threading.main_thread():  # a service is stopped like Ctrl-C
            stack.callback(
                signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler)
            )
        yield stack.enter_context(open_counter(resource, setup, warn, library))


def counter(
    resource: Annotated[
        str,
        typer.Argument(
            help="The counter's VISA address, or a file that holds its log. To try the command without a "
            "counter, give simulated:DELAY, as in simulated:100ns."
        ),
    ],
    count: Annotated[
        int | None, typer.Option(metavar="N", help="Stop after N readings. [default: run until Ctrl-C]")
    ] = None,
    duration: Annotated[
        str | None, typer.Option(metavar="TIME", help="Stop after this long, as in 10min.")
    ] = None,
    level: Annotated[
        str,
        typer.Option(
            metavar="VOLTS[,VOLTS]",
            help="The trigger level of both inputs, or A's and B's, as in 1.5V,-0.4V.",
        ),
    ] = "1V",
    edge: Annotated[
        str,
        typer.Option(
            metavar="rising|falling[,...]", help="The edge that triggers both inputs, or A's and B's."
        ),
    ] = "rising",
    high_impedance: Annotated[
        bool, typer.Option("--high-impedance", help="Set the inputs to 1 Mohm instead of 50 ohm.")
    ] = False,
    timeout: Annotated[
        str, typer.Option(metavar="TIME", help="How long the counter waits for a pulse.")
    ] = "2s",
    max_failures: Annotated[
        int,
        typer.Option(metavar="N", min=0, help="Give up after N timeouts in a row. Give 0 to wait for ever."),
    ] = 30,
    block: Annotated[
        int,
        typer.Option(
            metavar="N",
            help="Fetch N readings at a time, which is faster. A timeout discards the whole block.",
        ),
    ] = 1,
    timestamps: Annotated[bool, typer.Option(help="Also ask the counter when it took each reading.")] = True,
    visa_library: Annotated[
        str,
        typer.Option(
            metavar="PATH|@py",
            help="The VISA library to use; @py is the one written in Python. [default: PyVISA's choice]",
        ),
    ] = "",
    unit: shared.Unit = None,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="FILE", help="Write the readings to this file, as CSV."),
    ] = None,
    events: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Use the counter to time events, and write them to this file. Wire the trigger to input A, "
            "and a pulse per second to input B.",
        ),
    ] = None,
    channel: Annotated[
        int,
        typer.Option(metavar="N", min=0, max=9, help="With --events: the channel number to give the events."),
    ] = 0,
    site_file: Annotated[
        Path | None,
        typer.Option("--site", metavar="FILE", help="With --events: apply the delays in this site.toml."),
    ] = None,
    slave: Annotated[
        str | None, typer.Option(metavar="NAME", help="With --site: apply this Slave's delays.")
    ] = None,
    counter_uncertainty: shared.CounterUncertainty = "100ps",
    timebase: shared.Timebase = 1e-9,
    as_json: Json = False,
    plot: Plot = None,
) -> None:
    """Read time intervals from a counter, or from its log.

    Each interval is the time of input B minus that of input A. The counter may be a Pendulum CNT-90 or
    CNT-91, or a Keysight 53220A or 53230A.
    """
    from ..metrology.counter import run as counter_run
    from ..metrology.counter.models import Setup
    from ..metrology.inputs.counter_logs import read_log, write_log
    from ..metrology.inputs.trigger_times import write_triggers
    from ..metrology.plots import plot_readings
    from ..metrology.readings import inliers
    from ..site import Site
    from ..site.chain import Delays
    from ..site.entries import parse_positive
    from ..tables import open_writer, output_paths

    is_log = resource == "-" or Path(resource).exists()
    log = output or (None if as_json or events else STDIO)
    if as_json + (log == STDIO) + (events == STDIO) > 1:
        raise InputError(
            "only one of the log, the events and --json can go to standard output; name a file for the others"
        )
    if (site_file and not events) or (slave and not site_file):
        raise InputError("--site goes with --events, and --slave with --site; add the missing option")
    if resource.startswith(_SIMULATED) and not (count or duration):
        raise InputError("the simulated counter never waits for a pulse; give --count")
    if count is not None and count < 1:
        raise InputError(f"--count is {count}; it must be at least 1")
    check_plot(plot)
    inputs = [Path(resource)] if is_log else []
    refuse_overwrite((log, plot, *(output_paths(events) if events else ())), (*inputs, site_file))
    delays = Delays.of(Site.load(site_file) if site_file else Site(), slave)
    accuracy = shared.counter_setup(unit, "1s", counter_uncertainty, timebase)
    (level_a, level_b), seconds = _both(level, "--level"), duration and parse_positive(duration, "--duration")
    setup = Setup(
        levels_v=(_volts(level_a), _volts(level_b)),
        edges=_both(edge, "--edge"),
        high_impedance=high_impedance,
        timeout_s=parse_positive(timeout, "--timeout") / 10**12,
        block=block,
        timestamps=timestamps,
    )
    about: dict[str, Any] = {}
    fault = None
    with ExitStack() as stack:  # the outputs are opened first, so that a wrong path costs no readings
        writer = stack.enter_context(open_writer(events)) if events else None
        if is_log:
            readings = read_log(Path(resource), unit).take(slice(count))
            if log:
                write_log(log, readings)
        else:
            with _connected(resource, setup, visa_library) as instrument:
                limit_s = seconds / 10**12 if seconds else None
                readings, fault = counter_run.record(instrument, log, count, limit_s, max_failures)
            about = {name: getattr(instrument, name) for name in ("identity", "timeouts", "discarded")}
        if writer:
            about |= write_triggers(writer, readings, delays, channel, accuracy, inputs)
    summary = counter_run.summarize(readings, accuracy) | about
    if plot:
        plot_readings(plot, summary["sign"], {"interval": (readings, inliers(readings.ns))}, {})
    for text in (*summary["warnings"], *about.get("event_warnings", ())):
        warn(text)
    if as_json:
        print_json(summary)
    tally = "".join(
        f", {about[name]} {name}" for name in ("timeouts", "discarded", "flagged") if name in about
    )
    print(
        f"{summary['readings']} readings{tally}: mean {summary['mean_ns']:.3f} ns "
        f"+- {summary['sigma_ns']:.3f} ns, sd {summary['std_ns']:.3f} ns\n  sign: {summary['sign']}",
        file=sys.stderr,
    )
    if fault:
        raise InputError(f"{fault}; the readings before that are kept")
