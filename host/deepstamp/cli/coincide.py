"""`deepstamp coincide`."""

from collections.abc import Collection
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import InputError
from ..files import STDIO, is_pipe, refuse_overwrite
from ..plots import check_plot
from ..units import counted, parse_duration
from . import _using as using
from ._analysis import Json, Plot, print_json, warn
from ._stopping import until_stopped

if TYPE_CHECKING:
    from ..coincidence import Side
    from ..coincidence.live import GrowingSide

_FORGOTTEN = "the stream was too long to keep, so these totals leave out its beginning"


@dataclass(frozen=True)
class _Wanted:
    """The results that the user asked for."""

    output: Path | None
    json: bool
    plot: Path | None
    bins: int | None
    from_pipe: bool

    @property
    def rows_as_they_come(self) -> bool:
        return self.from_pipe and not self.json and self.output in (None, STDIO)

    @property
    def rows_at_the_end(self) -> bool:
        return not self.rows_as_they_come and (self.output is not None or not self.json)


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text)


def _refuse_given(options: dict[str, object], reason: str) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{name} {reason}")


def coincide(
    a: Annotated[
        Path,
        typer.Argument(help="Events: any output of decode, a table with channel,unix_ns, or a live pipe."),
    ],
    window: Annotated[
        str,
        _option(
            "DURATION",
            "One table: the longest time from a coincidence's first event to its last, as in 20ns. "
            "Two tables: the largest |A - B|.",
        ),
    ],
    b: Annotated[Path | None, typer.Argument(help="A second table, to pair with the first.")] = None,
    channels: Annotated[
        str | None, _option("LIST", "One table: the channels to use, as in 0,2,5-7. [default: all]")
    ] = None,
    fold: Annotated[
        int | None, _option("N", "One table: how many different channels must fire. [default: 2]")
    ] = None,
    slave: Annotated[str | None, _option("NAME", "One table: the Slave, if it holds several.")] = None,
    offset: Annotated[
        str | None, _option("DURATION", "Two tables: centre the window on this A - B. [default: 0ns]")
    ] = None,
    channels_a: Annotated[str | None, _option("LIST", "Two tables: use only these channels of A.")] = None,
    channels_b: Annotated[str | None, _option("LIST", "Two tables: use only these channels of B.")] = None,
    slave_a: Annotated[str | None, _option("NAME", "Two tables: the Slave, if A holds several.")] = None,
    slave_b: Annotated[str | None, _option("NAME", "Two tables: the Slave, if B holds several.")] = None,
    accept: using.Accept = None,
    bins: Annotated[
        int | None, _option("N", "Equal bins for the histogram. [default: up to 50, of whole ticks]")
    ] = None,
    output: Annotated[
        Path | None,
        _option("FILE", "Write the coincidences here, as CSV. [default: standard output]", "-o", "--output"),
    ] = None,
    json: Json = False,
    plot: Plot = None,
) -> None:
    """Find events that are close in time, and say how many are due to chance.

    Given one table, it finds groups of --fold or more different channels. Given two, it finds every pair
    of an event of A and an event of B.
    """
    from .. import tables
    from ..coincidence.grid import check_bins
    from ..coincidence.groups import check_fold
    from ..coincidence.live import GrowingSide
    from ..coincidence.pairs import check_window
    from ..tables.usable import parse_accepted

    inputs = [a] if b is None else [a, b]
    if json and output == STDIO:
        raise InputError("the coincidences and --json cannot both go to standard output; give -o FILE")
    outputs = tables.output_paths(output) if output else []
    refuse_overwrite((*outputs, plot), (each for path in inputs for each in tables.output_paths(path)))
    tables.check_table(output)
    check_plot(plot)
    check_bins(bins)
    window_ps = parse_duration(window, "--window", "ns")
    offset_ps = parse_duration(offset or "0ns", "--offset", "ns")
    check_window(window_ps, offset_ps)
    accepted = parse_accepted(accept)
    wanted = _Wanted(output=output, json=json, plot=plot, bins=bins, from_pipe=any(map(is_pipe, inputs)))

    if b is None:
        _refuse_given(
            {
                "--offset": offset,
                "--channels-a": channels_a,
                "--channels-b": channels_b,
                "--slave-a": slave_a,
                "--slave-b": slave_b,
            },
            "is for two tables; name a second table, or use --channels, --fold and --slave with this one",
        )
        chosen = using.channels(channels, "--channels")
        fold = 2 if fold is None else fold
        check_fold(fold, chosen)
        _within_one(GrowingSide(a, slave, chosen, accepted), window_ps, fold, chosen or (), wanted)
        return

    _refuse_given(
        {"--channels": channels, "--fold": fold, "--slave": slave},
        "is for one table; with two, use --channels-a, --channels-b, --slave-a and --slave-b",
    )
    if a == b and is_pipe(a) and (channels_a is None or channels_b is None or slave_a != slave_b):
        raise InputError(
            "only one table can come from standard input, or from one pipe; to pair its own channels, "
            "give --channels-a and --channels-b"
        )
    growing_a = GrowingSide(a, slave_a, using.channels(channels_a, "--channels-a"), accepted)
    growing_b = GrowingSide(b, slave_b, using.channels(channels_b, "--channels-b"), accepted)
    _between_two(growing_a, growing_b, window_ps, offset_ps, wanted)


def _missing_rows(growing: "GrowingSide", events: "Side", metadata: dict[str, Any]) -> list[str]:
    """A warning if the rows themselves show a loss, as in a pipe, which has no metadata to count it."""
    from ..events import Flag
    from ..tables.usable import lost_events

    if lost_events(metadata) or not (growing.notices or events.screen.used_flags[Flag.AFTER_LOSS.words]):
        return []
    name = "standard input" if growing.path == STDIO else growing.path
    return [f"{name} says that events were lost, so coincidences may be missing"]


def _within_one(
    growing: "GrowingSide", window_ps: int, fold: int, channels: Collection[int], wanted: _Wanted
) -> None:
    from .. import tables
    from ..coincidence import find_groups
    from ..coincidence.live import LiveGroups, read_all
    from ..coincidence.plot import plot_groups
    from ..tables import uncertainty
    from ..tables.metadata import write_sidecar
    from ..tables.usable import decoding_warnings, lost_events

    live = LiveGroups(growing, window_ps, fold, channels)
    needs_header = True
    with until_stopped() if wanted.from_pipe else nullcontext():
        for _ in read_all(growing):
            if wanted.rows_as_they_come:
                tables.write_table(STDIO, live.new_rows(), header=needs_header)
                needs_header = False
    if wanted.rows_as_they_come:
        tables.write_table(STDIO, live.new_rows(is_last=True), header=needs_header)

    events = growing.whole()
    found = find_groups(events, window_ps, fold, wanted.bins)
    metadata = tables.read_metadata(growing.path, growing.slave)
    common = uncertainty.summarised(
        uncertainty.of_one_channel(uncertainty.of_table(metadata), events.channels)
    )
    summary = found.summary(str(growing.path)) | common
    summary["events"]["lost"] = lost_events(metadata)
    warnings = summary["warnings"]
    warnings += decoding_warnings(str(growing.path), metadata)
    warnings += _missing_rows(growing, events, metadata)
    if silent := sorted(set(channels) - set(events.channels)):
        warnings += [f"channel {channel} has no usable event" for channel in silent]
    elif len(events.channels) < fold:
        warnings.append(f"--fold is {fold}, but the events are on {counted(len(events.channels), 'channel')}")
    if growing.forgotten:
        warnings.append(_FORGOTTEN)
    if live.late:
        warnings.append(
            f"{counted(live.late, 'event')} came out of order, too late for the rows above, but not for "
            "these totals; give -o FILE to list the coincidences of a stream that is not in order of time"
        )
    if wanted.rows_at_the_end:
        tables.write_table(wanted.output or STDIO, found.table(channels))
        write_sidecar(wanted.output or STDIO, common)
    if wanted.plot:
        plot_groups(found, wanted.plot, growing.path.name)

    lines = [
        f"{counted(found.coincidences, 'coincidence')} of {fold} or more channels, "
        f"from {counted(len(events), 'event')} over {summary['span_s']:.6g} s"
    ]
    if found.accidentals is not None:
        lines.append(f"{found.accidentals:.3g} expected by chance")
    if found.mixed_accidentals:
        lines.append(
            f"{found.mixed_accidentals:.3g} more expected where an unrelated event joins "
            f"a true coincidence of {fold - 1}"
        )
    _report(summary, ["; ".join(lines)], wanted)


def _between_two(a: "GrowingSide", b: "GrowingSide", window_ps: int, offset_ps: int, wanted: _Wanted) -> None:
    import numpy as np

    from .. import tables
    from ..coincidence import find_coincidences
    from ..coincidence.live import new_pairs, read_all
    from ..coincidence.plot import plot_pairs
    from ..tables import uncertainty
    from ..tables.metadata import write_sidecar
    from ..tables.usable import decoding_warnings, lost_events

    with until_stopped() if wanted.from_pipe else nullcontext():
        for number, _ in enumerate(read_all(a, b)):
            if wanted.rows_as_they_come:
                tables.write_table(STDIO, new_pairs(a, b, window_ps, offset_ps), header=number == 0)

    found = find_coincidences(a.whole(), b.whole(), window_ps, offset_ps, wanted.bins)
    about_a = tables.read_metadata(a.path, a.slave)
    about_b = tables.read_metadata(b.path, b.slave)
    terms_a, terms_b = uncertainty.of_two_tables(about_a, about_b)
    common = uncertainty.difference(
        uncertainty.of_one_channel(terms_a, found.a.channels),
        uncertainty.of_one_channel(terms_b, found.b.channels),
    )
    summary = found.summary() | uncertainty.summarised(common)
    warnings = summary["warnings"]
    if a.forgotten or b.forgotten:
        warnings.append(_FORGOTTEN)
    for key, growing, events, metadata in (("a", a, found.a, about_a), ("b", b, found.b, about_b)):
        summary[key]["lost"] = lost_events(metadata)
        warnings += decoding_warnings(str(growing.path), metadata)
        warnings += _missing_rows(growing, events, metadata)
    is_one_table = (a.path.resolve(), a.slave) == (b.path.resolve(), b.slave)
    is_copy = np.array_equal(found.a.gps_ns, found.b.gps_ns) and np.array_equal(found.a.ps, found.b.ps)
    if (is_one_table or is_copy) and set(found.a.channels) & set(found.b.channels):
        warnings.append(
            "A and B share events, which pair with themselves; part them with --channels-a and --channels-b"
        )
    if wanted.rows_at_the_end:
        tables.write_table(wanted.output or STDIO, found.table())
        write_sidecar(wanted.output or STDIO, uncertainty.summarised(common))
    if wanted.plot:
        plot_pairs(found, wanted.plot, f"A: {a.path.name}    B: {b.path.name}")

    lines = [
        f"{found.pairs} pairs from {len(found.a)} and {len(found.b)} events; "
        f"{found.accidentals:.4g} expected by chance "
        f"({summary['accidental_rate_hz'] or 0:.3g} Hz over {summary['overlap_s']:.6g} s)"
    ]
    if uncertainty.total_ns(common):
        lines.append(f"common to all differences: {uncertainty.in_words(common)}")
    _report(summary, lines, wanted)


def _report(summary: dict[str, Any], lines: list[str], wanted: _Wanted) -> None:
    for text in summary["warnings"]:
        warn(text)
    typer.echo("\n".join(lines), err=True)
    if wanted.json:
        print_json(summary)
