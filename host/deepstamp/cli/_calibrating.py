"""The options and the output that the `calibrate` commands and `counter` share."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import InputError
from ..files import refuse_overwrite
from ..plots import check_plot
from ..units import parse_duration
from ._analysis import print_json, warn

if TYPE_CHECKING:
    from ..metrology.calibrate import Result
    from ..metrology.readings import CounterSetup, Estimate, Measured
    from ..site.edit import Target

Unit = Annotated[
    str | None,
    typer.Option(metavar="s|ms|us|ns|ps", help="The unit of a log whose numbers have none. [default: s]"),
]
Period = Annotated[
    str,
    typer.Option(
        metavar="DURATION",
        help="The time between pulses. A reading just short of it counts as a negative interval.",
    ),
]
CounterUncertainty = Annotated[
    str, typer.Option(metavar="DELAY", help="The part of the counter's error that averaging does not remove.")
]
Timebase = Annotated[
    float, typer.Option(metavar="FRACTION", help="The relative frequency error of the counter's clock.")
]
SumCables = Annotated[
    str | None, typer.Option(metavar="DELAY", help="The delay that the test leads add to the sum.")
]
DifferenceCables = Annotated[
    str | None,
    typer.Option(metavar="DELAY", help="The delay of this path's test lead minus that of the spare's."),
]
OutputDelay = Annotated[
    str | None,
    typer.Option(
        metavar="DELAY", help="The delay from the Slave's link pin to its reference output. It is subtracted."
    ),
]
Write = Annotated[Path | None, typer.Option(metavar="SITE", help="Put the result into this site.toml.")]
Slave = Annotated[str | None, typer.Option(metavar="NAME", help="The Slave whose delay --write sets.")]
Channel = Annotated[int | None, typer.Option(metavar="N", help="The channel whose delay --write sets.")]
From = Annotated[
    str | None,
    typer.Option(
        "--from",
        metavar="DATE",
        help="Apply the written value only from this time on, as in 2027-03-01T12:00:00Z. "
        "Earlier events keep their times.",
    ),
]
Add = Annotated[
    str | None,
    typer.Option(metavar="TERM", help="Write the result under this name, and add it to events' times."),
]
Subtract = Annotated[
    str | None,
    typer.Option(
        metavar="TERM", help="Write the result under this name, and subtract it from events' times."
    ),
]
Applied = Annotated[
    bool | None,
    typer.Option(
        "--applied/--not-applied",
        help="Say whether the events were decoded with the value that --write changes. "
        "If they were, the result is added to that value.",
    ),
]


def counter_setup(unit: str | None, period: str, uncertainty: str, timebase: float) -> "CounterSetup":
    from ..metrology.readings import CounterSetup

    return CounterSetup(
        unit=unit,
        period_ns=parse_duration(period, "--period") / 1000,
        sigma_ns=parse_duration(uncertainty, "--counter-uncertainty") / 1000,
        timebase=timebase,
    )


def value(text: str | None, option: str) -> "Measured":
    from ..metrology.readings import ZERO, Measured

    return ZERO if text is None else Measured.parse(text, option)


def check_outputs(
    sources: Iterable[str | None], plot: Path | None, site: Path | None, *outputs: Path | None
) -> None:
    """Refuses outputs that would replace an input. `site` is the file that `--write` is to update."""
    from ..metrology.intervals import split_channel

    check_plot(plot)
    inputs = [split_channel(text)[0] for text in sources if text]
    refuse_overwrite((plot, *outputs), (*inputs, site))
    refuse_overwrite([site], inputs, owned=True)


def target(
    write: Path | None,
    slave: str | None,
    start: str | None,
    usual: tuple[str, int] | None,
    channel: int | None = None,
    add: str | None = None,
    subtract: str | None = None,
) -> "Target | None":
    """What `--write` is to change. `usual` is the term and its sign where no option names one."""
    from ..site.edit import find_target
    from ..time.text import parse_option

    if write is None:
        named = {
            "--slave": slave,
            "--from": start,
            "--channel": channel,
            "--add": add,
            "--subtract": subtract,
        }
        if given := [option for option, text in named.items() if text is not None]:
            raise InputError(f"{given[0]} has no effect without --write site.toml")
        return None
    term = (add, 1) if add else (subtract, -1) if subtract else usual
    if term is None or (add and subtract):
        raise InputError(
            "--write needs one of --add TERM and --subtract TERM, to say which way it moves events, "
            "as in --add antenna_delay"
        )
    return find_target(write, *term, slave, channel, None if start is None else parse_option(start, "--from"))


def applied_ps(place: "Target", span_unix_ns: tuple[int, int] | None, applied: bool | None) -> int:
    """The part of a delay that the events in this span were decoded with, and so do not show.

    The span is None if the measurement did not come from a Slave's events.
    """
    has_value = any(entry.ps or entry.varying for entry in place.present)
    if span_unix_ns is None or applied is False or not has_value:
        return 0
    if applied is None:
        raise InputError(
            f"{place.name} has a value already; say whether the events were decoded with it: --applied "
            "adds the result to it, and --not-applied replaces it"
        )
    first, last = (
        next((entry for entry in reversed(place.present) if entry.from_unix_ns <= time), place.present[0])
        for time in span_unix_ns
    )
    if first != last or first.varying:
        raise InputError(f"{place.name} varies over these events; decode without it, and give --not-applied")
    return first.ps


def _span_of_events(result: "Result") -> tuple[int, int] | None:
    """The first and last time of the Slave's events that a result comes from, or None if there are none."""
    for part in result.inputs.values():
        if part.readings and part.readings.tick_ns and part.readings.unix_ns is not None:
            return int(part.readings.unix_ns.min()), int(part.readings.unix_ns.max())
    return None


def write_site(values: Sequence[tuple["Target", int, int]], summary: dict[str, Any]) -> None:
    """Writes each target's picoseconds and their uncertainty. The summary's `written` names the first."""
    from ..site.edit import write_values

    summary["warnings"] += write_values(values)
    for place, ps, _ in values:
        print(f"wrote {place.name} = {ps / 1000:.3f} ns to {place.path}", file=sys.stderr)
    place, ps, sigma_ps = values[0]
    summary["written"] = {"key": place.name, "value_ns": ps / 1000, "sigma_ns": sigma_ps / 1000}


def conclude(summary: dict[str, Any], as_json: bool, lines: Iterable[str], err: bool = False) -> None:
    """Prints the summary's warnings, and then the summary as JSON or else these lines.

    With `err` the lines go to standard error, since a table has gone to standard output.
    """
    for text in summary["warnings"]:
        warn(text)
    sys.stderr.flush()
    if as_json:
        print_json(summary)
    else:
        typer.echo("\n".join(lines), err=err)


def estimate_lines(name: str, estimate: "Estimate", sign: str) -> list[str]:
    """A value with its uncertainty, its sign in words, and the parts of that uncertainty."""
    lines = [_value_line(name, estimate), f"  sign: {sign}"]
    if parts := ", ".join(f"{part} {ns:.3f}" for part, ns in estimate.budget_ns.items()):
        lines.append(f"  uncertainty, in ns: {parts}")
    return lines


def _value_line(name: str, estimate: "Estimate") -> str:
    return f"{name} {estimate.ns:.3f} ns +- {estimate.sigma_ns:.3f} ns"


def _result_lines(result: "Result", summary: dict[str, Any]) -> list[str]:
    main, *others = result.estimates.items()
    lines = estimate_lines(*main, result.sign)
    lines += [_value_line(name, estimate) for name, estimate in others]
    for name, part in summary["inputs"].items():
        if "readings" in part:
            lines.append(
                f"{name}: {part['value_ns']:.3f} ns from {part['readings']} readings, "
                f"sd {part['std_ns']:.3f} ns"
            )
        if "lines_sigma_ns" in part:
            lines.append(
                f"  of its uncertainty, the delay lines' offsets give {part['lines_sigma_ns']:.3f} ns"
            )
    return lines


def deliver(
    result: "Result",
    as_json: bool,
    plot: Path | None,
    place: "Target | None" = None,
    applied: bool | None = False,
) -> None:
    """Draws, writes and prints a result."""
    from ..metrology.plots import plot_readings

    ps = round(result.main.ns * 1000)
    if place:
        result = result.replacing(place.term)
        ps += applied_ps(place, _span_of_events(result), applied)
    summary = result.summary()
    lines = _result_lines(result, summary)
    if plot:
        parts = result.inputs.items()
        logs = {name: (p.readings, p.kept) for name, p in parts if p.readings and p.kept is not None}
        plot_readings(plot, lines[0].replace("+-", "±"), logs, result.main.budget_ns)
    if place:
        write_site([(place, ps, round(result.main.sigma_ns * 1000))], summary)
    conclude(summary, as_json, lines)
