"""`deepstamp beam`."""

import json
import os
import secrets
import time
from collections import deque
from itertools import islice
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import InputError
from ..files import refuse_overwrite
from ..plots import check_plot
from ..units import parse_duration
from ._analysis import Plot, warn
from ._stopping import until_stopped

beam = typer.Typer(help="Tell a detector when no beam is coming, so that it may calibrate.")
_ADDRESS = "127.0.0.1:17750"
_PLOTTED = 2000  # the latest decisions

KeyFile = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="The shared key. [default: the variable DEEPSTAMP_BEAM_KEY]"),
]


def _duration(text: str) -> Any:
    return typer.Option(metavar="DURATION", help=text)


@beam.command()
def key(file: Annotated[Path, typer.Argument(help="A new file, which only you can read.")]) -> None:
    """Make a random key for both ends to share."""
    try:
        with open(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as opened:
            opened.write(secrets.token_hex(32) + "\n")
    except OSError as error:
        raise InputError(f"{file}: cannot make it: {error.strerror}") from None


@beam.command()
def send(
    cycles: Annotated[Path, typer.Argument(help="A table with destination,periods, and perhaps unix_ns.")],
    start: Annotated[
        str | None, typer.Option(metavar="DATE|now", help="When the supercycle began; it repeats for ever.")
    ] = None,
    to: Annotated[str, typer.Option(metavar="ADDRESS:PORT", help="Where the gate listens.")] = _ADDRESS,
    period: Annotated[str, _duration("The accelerator's basic period.")] = "1.2s",
    count: Annotated[int | None, typer.Option(min=1, metavar="N", help="Stop after N periods.")] = None,
    key_file: KeyFile = None,
) -> None:
    """Announce each basic period of the accelerator, as it begins."""
    from ..beam.message import load_key
    from ..beam.network import Sender
    from ..beam.schedule import Schedule
    from ..time.text import parse_option

    secret = load_key(key_file)
    now = time.time_ns()  # not after a start of `now`, whose first period would then be missed
    began = None if start is None else parse_option(start, "--start")
    schedule = Schedule.read(cycles, began, parse_duration(period, "--period") // 1000)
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
    listen: Annotated[str, typer.Option(metavar="ADDRESS:PORT", help="The address to bind.")] = _ADDRESS,
    max_delay: Annotated[str, _duration("From a period's start to its message; also the margin.")] = "100ms",
    clock_tolerance: Annotated[str, _duration("How far ahead the sender's clock may seem.")] = "20ms",
    interruptible: Annotated[
        bool, typer.Option("--interruptible", help="Cycles may be cut short: trust one period at a time.")
    ] = False,
    seconds: Annotated[float | None, typer.Option(min=0, metavar="N", help="Stop after this long.")] = None,
    key_file: KeyFile = None,
    plot: Plot = None,
) -> None:
    """Print, as JSON lines, until when the detector may calibrate. Any doubt means take data."""
    from ..beam.gate import Decision, Gate, Now
    from ..beam.gate_plot import plot as draw
    from ..beam.message import load_key
    from ..beam.network import Listener

    check_plot(plot)
    refuse_overwrite([plot], [key_file])
    judge = Gate(
        load_key(key_file),
        filter(None, (name.strip() for name in free.split(","))),
        max_delay_ns=parse_duration(max_delay, "--max-delay") // 1000,
        clock_tolerance_ns=parse_duration(clock_tolerance, "--clock-tolerance") // 1000,
        interruptible=interruptible,
    )
    kept: deque[Decision] = deque(maxlen=_PLOTTED)

    def say(decision: Decision) -> None:
        print(json.dumps(decision.line()), flush=True)
        kept.append(decision)

    with Listener(judge, listen) as listener, until_stopped():
        typer.echo(f"listening on port {listener.port}", err=True)
        for decision in listener.decisions(seconds):
            say(decision)
    say(Decision(Now.read(), "stopped"))
    if plot:
        draw(list(kept), plot)
    heard = ", ".join(f"{reason} {number}" for reason, number in judge.reasons.most_common())
    typer.echo(f"messages: {heard or 'none'}", err=True)
