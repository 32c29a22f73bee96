"""The options and the output that `decode` and `read` share."""

import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

from ._time_scale import in_plain_words

SiteFile = Annotated[
    Path | None,
    typer.Option(
        "--site", metavar="FILE", help="The site.toml that gives the delays of the cables and fibres."
    ),
]
Slave = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="The Slave's name in site.toml. Give it if the file's name or the port does not show which "
        "Slave it is.",
    ),
]
FiberDelay = Annotated[
    str | None,
    typer.Option(
        metavar="DELAY",
        help="The delay from the Master to this Slave, as in 45977ns. It replaces fiber_delay in site.toml.",
    ),
]
Method = Annotated[
    str,
    typer.Option(
        metavar="fit|paper",
        help="How to find the rate of the Slave's clock: `fit` uses many pulses, and `paper` one count "
        "between two pulses, as the original paper does.",
    ),
]
Bias = Annotated[
    str,
    typer.Option(
        metavar="receiver|none",
        help="`receiver` removes Clock Bias, the error that the receiver reports for each of its pulses. "
        "`none` leaves it in, which `correct` needs.",
    ),
]
Strict = Annotated[
    bool, typer.Option("--strict", help="Exit with status 1 if anything is flagged, lost or damaged.")
]
RawColumns = Annotated[
    bool,
    typer.Option(
        "--raw-columns", help="Also write the fields as the board sent them: coarse, bias_ns and ticks."
    ),
]
Summary = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Write the totals, warnings and delays to this file, as JSON."),
]
Output = Annotated[
    Path,
    typer.Option(
        "-o",
        "--output",
        metavar="FILE",
        help="A .csv, .parquet, .h5, .npy, .root or .jsonl file; - is CSV on standard output.",
    ),
]
Intervals = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="Write the intervals in which the Slave was live to this file, as CSV."
    ),
]
Wrapped = Annotated[
    bool,
    typer.Option(
        "--wrapped",
        help="Give this for a stream that begins after 2027-08-16, from a board whose date (Coarse Time) "
        "has 32 bits and so wrapped to 0 on that day.",
    ),
]
LabelsRight = Annotated[
    str | None,
    typer.Option(
        "--labels-right",
        metavar="before|after|both",
        help="If the time in the receiver's messages jumps, say which side of the jump is right. `before` "
        "corrects the later times, `after` flags the earlier ones, and `both` accepts both sides.",
    ),
]
Channels = Annotated[
    str | None,
    typer.Option("--channels", "--channel", metavar="LIST", help="Use only these channels, as in 0,2,5-7."),
]
Start = Annotated[
    str | None, typer.Option("--from", metavar="TIME", help="Begin at this time, as in 2027-03-01T12:00:00Z.")
]
Stop = Annotated[str | None, typer.Option("--to", metavar="TIME", help="End just before this time.")]

_PROBLEMS = (
    "lost",
    "damaged_bytes",
    "cut_files",
    "gaps",
    "clock_offsets_s",
    "restarts",
    "time_steps",
    "phase_jumps",
)
_FRAME_PROBLEMS = ("missing", "repeated", "reordered", "damaged")


def one_thread() -> None:
    """Call it before NumPy loads. The fits' matrices are so small that more threads only spin."""
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")


def warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr)


def _delay(entry: dict[str, Any]) -> str:
    sigma = f" +- {entry['sigma_ns']} ns" if entry["sigma_ns"] else ""
    return f"{entry['added_ns']:+} ns{sigma}" + (f" from {entry['from']}" if entry["from"] else "")


def _report_fine_times(lines: list[dict[str, Any]]) -> None:
    from ..formats.fine import LINK_LANE

    channels = [line for line in lines if line["lane"] != LINK_LANE]
    if edges := sum(line["edges"] for line in channels):
        share = sum(line["accepted"] for line in channels) / edges
        print(f"about {share:.0%} of the events have a fine time; see sigma_ns", file=sys.stderr)


def _report(summary: dict[str, Any]) -> None:
    from ..tables import uncertainty

    for text in summary["warnings"]:
        warn(text)
    flags = ", ".join(f"{word} {count}" for word, count in summary["flags"].items())
    print(
        f"{summary['events']} events, {summary['flagged']} flagged{f' ({flags})' if flags else ''}, "
        f"{summary['lost']} lost, {summary['damaged_bytes']} damaged bytes",
        file=sys.stderr,
    )
    if summary["selection"]:
        print(f"{summary['selected']} selected", file=sys.stderr)
    if frames := ", ".join(
        f"{count} {word}" for word in _FRAME_PROBLEMS if (count := summary[f"{word}_frames"])
    ):
        print(f"frames: {frames}", file=sys.stderr)
    for title, name in (("lost", "lost_by_channel"), ("held off", "held_off_by_channel")):
        if counts := ", ".join(f"{n}: {count}" for n, count in enumerate(summary[name] or ()) if count):
            print(f"{title}, by channel: {counts}", file=sys.stderr)
    _report_fine_times(summary.get("lines") or [])
    delays = ", ".join(
        f"{name} {' then '.join(map(_delay, values))}"
        for name, values in summary["delays"].items()
        if any(delay["added_ns"] or delay["sigma_ns"] for delay in values)
    )
    slave = f"{summary['slave']}, " if summary["slave"] else ""
    print(f"{slave}format {summary['format'] or 'unknown'}; delays: {delays or 'none'}", file=sys.stderr)
    print(f"time scale: {in_plain_words(summary['time_scale'])}", file=sys.stderr)
    if (accuracy := summary["receiver_accuracy_ns"]) is not None:
        print(f"the receiver's own accuracy, {accuracy:g} ns, is not in sigma_ns", file=sys.stderr)
    if uncertainty.total_ns(terms := uncertainty.of_table({"summary": summary})):
        print(f"common to all events: {uncertainty.in_words(terms)}", file=sys.stderr)


def conclude(summaries: Iterable[dict[str, Any]], strict: bool, headed: bool = False) -> None:
    """Prints the summaries, each under its Slave's name if `headed`, and sets the exit status."""
    problems, found = (*_PROBLEMS, *(f"{word}_frames" for word in _FRAME_PROBLEMS)), False
    for summary in summaries:
        if headed:
            print(f"{summary['slave']}:", file=sys.stderr)
        _report(summary)
        found |= any(summary[name] for name in problems)
        found |= any(word != "provisional" for word in summary["flags"])  # that one only awaits a bulletin
    if strict and found:
        raise typer.Exit(1)
