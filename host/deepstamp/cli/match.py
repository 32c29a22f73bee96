"""`deepstamp match`."""

import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import InputError
from ..files import STDIO, is_pipe, refuse_overwrite
from ..plots import check_plot
from ..units import counted, parse_duration, parse_exact_duration
from . import _analysis as shared

if TYPE_CHECKING:
    from ..matching.pairing import Offset

_DATE = re.compile(r"\s*([0-9]{4}[-/][0-9]|[0-9]{8}T|[0-9]{19}\s*$)")


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text)


@contextmanager
def _about(files: str) -> Iterator[None]:
    """Errors in the block name these files."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{files}: {error}") from None


def _offset(text: str) -> "Offset":
    """A date, or a duration in nanoseconds."""
    import numpy as np

    from ..time.text import parse_time

    if _DATE.match(text):
        return np.datetime64(parse_time(text, "--offset"), "ns")
    return parse_duration(text, "--offset", "s") // 1000


def _joined(theirs: Mapping[str, Any], ours: Mapping[str, Any]) -> dict[str, Any]:
    """The DAQ's columns and then ours. One of theirs that has one of our names gets `daq_` before it."""
    from ..tables import column_name

    renamed = {}
    for title, values in theirs.items():
        name = title
        while column_name(name) in ours or (name != title and name in theirs):
            name = f"daq_{name}"
        renamed[name] = values
    return renamed | dict(ours)


def _report(summary: dict[str, Any]) -> None:
    for text in summary["warnings"]:
        shared.warn(text)
    lines = [
        f"{counted(summary['pairs'], 'pair')}, residuals {summary['residual_rms_ns']:.2f} ns rms; "
        f"left unpaired: {counted(summary['unpaired_daq'], 'DAQ pulse')} and "
        f"{counted(summary['unpaired_sync'], 'sync event')}"
    ]
    if summary["untrusted_sync"]:
        lines.append(f"not used because of their flags: {counted(summary['untrusted_sync'], 'sync event')}")
    for number, stretch in enumerate(summary["stretches"]):
        if stretch["pairs"]:
            lines.append(
                f"stretch {number}: rows {stretch['first_row']} to {stretch['last_row']}, "
                f"{counted(stretch['pairs'], 'pair')}, DAQ clock {stretch['rate_ppm']:+.4f} ppm, "
                f"{counted(stretch['gaps'], 'gap')}, "
                f"{counted(stretch['irregular_intervals'], 'irregular interval')}"
            )
    if applied := summary.get("applied"):
        reasons = ", ".join(f"{word} {count}" for word, count in applied["flags"].items())
        flagged = f"{applied['flagged']} flagged ({reasons})" if reasons else "0 flagged"
        lines.append(f"{counted(applied['rows'], 'time')}, {flagged}, {applied['no_time']} with no time")
    print("\n".join(lines), file=sys.stderr)


def match(
    events: Annotated[
        Path,
        typer.Argument(help="The Slave's events: any output of decode, or a table with channel,unix_ns."),
    ],
    daq: Annotated[
        Path, typer.Argument(help="The DAQ's table of the sync pulses, in the order in which they came.")
    ],
    sync_channel: Annotated[int, _option("N", "The Slave's input that sees the sync pulse.")] = 0,
    apply: Annotated[
        Path | None, _option("TABLE", "Give UTC for each row of this table from the same DAQ.")
    ] = None,
    column: Annotated[
        str, _option("NAME", "The column of the DAQ's tables that holds its clock.")
    ] = "daq_ns",
    tick: Annotated[str, _option("DURATION", "How long one count of that clock lasts, as in 16ns.")] = "1ns",
    bits: Annotated[
        int | None, _option("N", "The clock is a counter of N bits, which wraps. [default: it never wraps]")
    ] = None,
    keep_columns: Annotated[
        bool, typer.Option("--keep-columns", help="Copy all columns of the DAQ's table to the output.")
    ] = False,
    offset: Annotated[
        list[str] | None,
        _option(
            "DATE|DURATION",
            "For evenly spaced pulses: roughly the date at which the clock last read zero before the first "
            "pulse, or that pulse's Unix time minus its reading. Repeat it for each reset of the clock.",
        ),
    ] = None,
    apply_from: Annotated[
        str | None,
        _option(
            "DATE",
            "With --bits: roughly when the table of --apply begins. [default: when the sync pulses begin]",
        ),
    ] = None,
    slave: Annotated[str | None, _option("NAME", "The Slave, if EVENTS holds several.")] = None,
    output: Annotated[
        Path | None,
        _option("FILE", "Write the table here, as CSV. [default: standard output]", "-o", "--output"),
    ] = None,
    as_json: shared.Json = False,
    plot: shared.Plot = None,
) -> None:
    """Give UTC for a DAQ's own clock, through a sync pulse that both the DAQ and a Slave record."""
    import numpy as np

    from .. import tables
    from ..events import EVENT
    from ..matching import DaqCounter, MatchFlag, match_clock
    from ..matching.advice import table_warnings
    from ..matching.plot import plot as draw
    from ..tables import uncertainty
    from ..tables.metadata import write_sidecar
    from ..time.text import parse_time

    if as_json and (output == STDIO or (apply and not output)):
        raise InputError("the table and --json cannot both go to standard output; give -o FILE")
    pipes = [path for path in (events, daq, apply) if path and is_pipe(path)]
    if len(set(pipes)) < len(pipes):
        raise InputError("only one table can come from standard input, or from one pipe")
    if apply_from and not (apply and bits):
        raise InputError(
            "--apply-from says in which turn of a counter a table begins; give --apply and --bits"
        )
    outputs = tables.output_paths(output) if output else []
    refuse_overwrite((*outputs, plot), (*tables.output_paths(events), daq, apply))
    tables.check_table(output)
    check_plot(plot)
    offsets_ns = [_offset(text) for text in offset or ()]
    first_unix_ns = parse_time(apply_from, "--apply-from") if apply_from else None
    counter = DaqCounter(Fraction(parse_exact_duration(tick, "--tick", "ns")) / 1000, bits)

    name = tables.column_name(column)
    pulses = tables.read_columns(daq, [name], keep_all=keep_columns and not apply)
    times = tables.read_columns(apply, [name], ["stretch"], keep_all=keep_columns) if apply else None
    chunks = (chunk[chunk["channel"] == sync_channel] for chunk in tables.iter_events(events, slave))
    sync = np.concatenate([np.empty(0, EVENT), *chunks])
    with _about(f"{events} and {daq}"):
        found = match_clock(sync, pulses.named[name], sync_channel, offsets_ns, counter)

    metadata = tables.read_metadata(events, slave)
    common = uncertainty.of_one_channel(uncertainty.of_table(metadata), [sync_channel])
    summary = found.summary() | uncertainty.summarised(common)
    if metadata.get("bias") == "none":
        summary["warnings"].append(
            f"{events} was decoded with --bias none: times are the receiver's, not UTC"
        )
    if times is None:
        results = found.pairs()
        del results["daq_ns"]
        results["residual_ns"] = results["residual_ns"].round(2)
    else:
        with _about(str(apply)):
            mapped = found.apply(times.named[name], times.named.get("stretch"), first_unix_ns)
        summary["warnings"] += [f"{apply}: {text}" for text in table_warnings(times.named[name], counter)]
        results = {"unix_ns": mapped.unix_ns, "sigma_ns": mapped.sigma_ns.round(2), "flags": mapped.flags}
        counts = {str(flag.name).lower(): np.count_nonzero(mapped.flags & flag.value) for flag in MatchFlag}
        summary["applied"] = {
            "rows": len(mapped.flags),
            "flagged": np.count_nonzero(mapped.flags),
            "no_time": counts.pop("no_time"),
            "flags": {word: count for word, count in counts.items() if count},
        }
        if counts["turn_unsure"]:
            first = int(np.argmax(mapped.flags & MatchFlag.TURN_UNSURE.value))
            summary["warnings"].append(
                f"{apply}, {times.place(first)}: from here on, times may be wrong by whole turns "
                f"of the counter ({counter.turn_ns / 1e9:.4g} s); a turn is sure only if the rows are in the "
                "order of reading, and the table begins and ends with the sync pulses; for any other "
                "table, give --apply-from"
            )
    if plot:
        draw(found, plot, daq.name)
    if output or not as_json:
        source = pulses if times is None else times
        results["flags"] = tables.flag_words(results["flags"], MatchFlag)
        kept = source.all if keep_columns else {column: source.named[name]}
        tables.write_table(output or STDIO, _joined(kept, results))
        write_sidecar(output or STDIO, uncertainty.summarised(common))
    _report(summary)
    if uncertainty.total_ns(common):
        print(f"common to all times: {uncertainty.in_words(common)}", file=sys.stderr)
    if as_json:
        shared.print_json(summary)
