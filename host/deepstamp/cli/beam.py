"""`deepstamp beam`."""

import json
import os
import secrets
import time
from collections import Counter, deque
from itertools import islice
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import InputError
from ..files import STDIO, refuse_overwrite
from ..plots import check_plot
from ..units import parse_duration
from ._analysis import Json, Plot, print_json, warn
from ._progress import progress
from ._stopping import stop_flag, until_stopped

beam = typer.Typer(help="Tell a detector when no beam is coming, so that it may calibrate.")
_ADDRESS = "127.0.0.1:17750"
_ECHO_ADDRESS = "127.0.0.1:17751"
_PLOTTED = 2000  # the latest decisions

KeyFile = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="The key that both ends share, from `beam key`. [default: the variable DEEPSTAMP_BEAM_KEY]",
    ),
]


def _duration(text: str) -> Any:
    return typer.Option(metavar="DURATION", help=text)


def _address(text: str) -> Any:
    return typer.Option(metavar="ADDRESS:PORT", help=text)


def _say_heard(counts: Counter[str]) -> None:
    heard = ", ".join(f"{reason} {number}" for reason, number in counts.most_common())
    typer.echo(f"messages: {heard or 'none'}", err=True)


@beam.command()
def key(
    file: Annotated[Path, typer.Argument(help="The file to create. Only you will be able to read it.")],
) -> None:
    """Make a random key, with which both ends sign their messages.

    Copy the file to the other site by a secure route, such as scp.
    """
    try:
        with open(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as opened:
            opened.write(secrets.token_hex(32) + "\n")
    except OSError as error:
        raise InputError(f"{file}: cannot create the key file: {error.strerror}") from None


@beam.command()
def send(
    cycles: Annotated[
        Path,
        typer.Argument(
            help="The accelerator's cycles: a table with the columns destination and periods. "
            "Add a column unix_ns to give each cycle its own start."
        ),
    ],
    start: Annotated[
        str | None,
        typer.Option(
            metavar="DATE|now", help="When the table's first cycle began. The table then repeats for ever."
        ),
    ] = None,
    to: Annotated[str, _address("Where `beam gate` listens.")] = _ADDRESS,
    period: Annotated[
        str, _duration("The accelerator's basic period. Each cycle lasts a whole number of these.")
    ] = "1.2s",
    count: Annotated[int | None, typer.Option(min=1, metavar="N", help="Stop after N periods.")] = None,
    key_file: KeyFile = None,
) -> None:
    """At the accelerator: announce where the beam of each cycle goes.

    One signed UDP message goes to `beam gate` at the start of each basic period.
    """
    from ..beam.message import load_key
    from ..beam.network import Sender
    from ..beam.schedule import Schedule
    from ..time.text import parse_option

    secret = load_key(key_file)
    now = time.time_ns()  # not after a start of `now`, whose first period would then be missed
    began = None if start is None else parse_option(start, "--start")
    schedule = Schedule.read(cycles, began, parse_duration(period, "--period", "s") // 1000)
    if not next(schedule.periods(now), None):
        raise InputError(f"{cycles}: every cycle is in the past; unix_ns must be nanoseconds since 1970")
    sent = failed = 0
    with Sender(secret, to) as sender, until_stopped():
        for each in islice(schedule.periods(now), count):
            try:
                sender.announce(each)
                sent += 1
            except OSError as error:  # the gate closes by itself, and the network may come back
                failed += 1
                warn(f"{to}: cannot send: {error.strerror}")
    typer.echo(f"{sent} periods announced, {failed} failed", err=True)


@beam.command()
def gate(
    free: Annotated[
        str, typer.Option(metavar="NAMES", help="The destinations that send you no beam, as in NORTH,LHC.")
    ],
    listen: Annotated[str, _address("Where to listen for `beam send`.")] = _ADDRESS,
    max_delay: Annotated[
        str,
        _duration(
            "Refuse a message that comes more than this long after its period began. "
            "Calibration also ends this long before a cycle does. `beam probe` suggests a value."
        ),
    ] = "100ms",
    clock_tolerance: Annotated[
        str, _duration("Refuse a message that is dated more than this far in the future.")
    ] = "20ms",
    interruptible: Annotated[
        bool,
        typer.Option(
            "--interruptible",
            help="Grant one period at a time. Use it if the accelerator can cut a cycle short.",
        ),
    ] = False,
    whole_cycle: Annotated[
        bool,
        typer.Option(
            "--whole-cycle",
            help="Grant the rest of a free cycle on one message, for calibrations longer than a period. "
            "Use it only if the accelerator never cuts a cycle short.",
        ),
    ] = False,
    seconds: Annotated[float | None, typer.Option(min=0, metavar="N", help="Stop after N seconds.")] = None,
    key_file: KeyFile = None,
    plot: Plot = None,
) -> None:
    """At the detector: say until when it may calibrate.

    Each decision is printed as one line of JSON. Calibrate only while the latest line has the state
    "calibrate", and stop at its until_unix_ns even if no other line comes.
    """
    from ..beam.gate import Decision, Gate, Now
    from ..beam.gate_plot import plot as draw
    from ..beam.message import load_key
    from ..beam.network import Listener

    check_plot(plot)
    refuse_overwrite([plot], [key_file])
    judge = Gate(
        load_key(key_file),
        filter(None, (name.strip() for name in free.split(","))),
        max_delay_ns=parse_duration(max_delay, "--max-delay", "ms") // 1000,
        clock_tolerance_ns=parse_duration(clock_tolerance, "--clock-tolerance", "ms") // 1000,
        interruptible=interruptible,
        whole_cycle=whole_cycle,
    )
    kept: deque[Decision] = deque(maxlen=_PLOTTED)

    def say(decision: Decision) -> None:
        print(json.dumps(decision.line()), flush=True)
        kept.append(decision)

    with Listener(judge, listen) as listener, until_stopped():
        typer.echo(f"listening on port {listener.port}", err=True)
        warned = interruptible
        for decision in listener.decisions(seconds):
            say(decision)
            if judge.cycles_cut_short and not warned:
                warned = True
                warn(
                    "the accelerator cut an announced cycle short, so a calibration may have met the beam. "
                    + ("The gate now grants one period at a time. " if whole_cycle else "")
                    + "On this accelerator, run the gate with --interruptible"
                )
    say(Decision(Now.read(), "stopped"))
    if plot:
        draw(list(kept), plot)
    _say_heard(judge.reasons)


@beam.command()
def echo(
    listen: Annotated[str, _address("Where to listen for `beam probe`.")] = _ECHO_ADDRESS,
    seconds: Annotated[float | None, typer.Option(min=0, metavar="N", help="Stop after N seconds.")] = None,
    key_file: KeyFile = None,
) -> None:
    """Answer `beam probe`, at the far end of a network test.

    Only probes that are signed with the shared key are answered. Stop it with Ctrl-C.
    """
    from ..beam.echo import Echo
    from ..beam.message import load_key

    with Echo(load_key(key_file), listen) as server, until_stopped():
        typer.echo(f"listening on port {server.port}", err=True)
        began = time.monotonic()
        while seconds is None or time.monotonic() - began < seconds:
            server.poll()
    _say_heard(server.counts)


_PROBE_REPORT = """\
probes      {sent} sent, {lost} lost, {late} late (over {late_after_ms:.0f} ms), {repeated} repeated
round trip  fastest {min_ms:.1f} ms, median {median_ms:.1f} ms, 99% within {p99_ms:.1f} ms, \
slowest {max_ms:.1f} ms
clocks      the echo's minus this computer's is {clock_offset_ms:+.1f} ms, \
to within {clock_offset_bound_ms:.1f} ms
suggestion  deepstamp beam gate --max-delay {max_delay_ms}ms"""


@beam.command()
def probe(
    to: Annotated[str, _address("Where `beam echo` listens.")] = _ECHO_ADDRESS,
    count: Annotated[int, typer.Option(metavar="N", help="How many probes to send.")] = 1000,
    interval: Annotated[str, _duration("The time between probes.")] = "100ms",
    timeout: Annotated[
        str, _duration("How long to wait for the echo's first answer, and for missing replies at the end.")
    ] = "10s",
    key_file: KeyFile = None,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="FILE", help="Write each probe's round trip, as CSV."),
    ] = None,
    json: Json = False,
    plot: Plot = None,
) -> None:
    """Measure the network's delays and losses, and suggest a --max-delay.

    First start `beam echo` at the other site. Ctrl-C ends the test early, and reports on the probes so far.
    """
    from ..beam.message import load_key
    from ..beam.probe import probe_network
    from ..beam.probe_plot import plot as draw
    from ..tables import check_table, write_table

    if json and output == STDIO:
        raise InputError("the round trips and --json cannot both go to standard output; give -o FILE")
    check_table(output)
    check_plot(plot)
    refuse_overwrite([output, plot], [key_file])
    with stop_flag() as stopped, progress() as show:
        trips = probe_network(
            load_key(key_file),
            to,
            count=count,
            interval_ns=parse_duration(interval, "--interval", "ms") // 1000,
            timeout_ns=parse_duration(timeout, "--timeout", "s") // 1000,
            stop=stopped,
            progress=lambda done: show("probing", done),
        )
    summary = trips.summary()
    for text in summary["warnings"]:
        warn(text)
    typer.echo(_PROBE_REPORT.format(**summary), err=json or output == STDIO)
    if json:
        print_json(summary)
    if output:
        write_table(output, trips.table())
    if plot:
        draw(trips, plot)
