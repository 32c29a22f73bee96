"""`deepstamp coincide`."""

from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError
from ..files import STDIO, refuse_overwrite
from ..plots import check_plot
from ..units import parse_duration
from . import _using as using
from ._analysis import Json, Plot, print_json, warn


def coincide(
    a: Annotated[Path, typer.Argument(help="Any output of decode, or a table with channel,unix_ns.")],
    b: Annotated[Path, typer.Argument(help="Another, or the same one with other channels.")],
    window: Annotated[str, typer.Option(metavar="DURATION", help="The largest |A - B|, as in 100ns.")],
    offset: Annotated[str, typer.Option(metavar="DURATION", help="Centre the window on this A - B.")] = "0ns",
    channels_a: using.Channels = None,
    channels_b: using.Channels = None,
    slave_a: using.Slave = None,
    slave_b: using.Slave = None,
    accept: using.Accept = None,
    bins: Annotated[int, typer.Option(metavar="N", help="Of the histogram.")] = 50,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help="The pairs, as CSV.")
    ] = None,
    json: Json = False,
    plot: Plot = None,
) -> None:
    """Find the pairs of events within a window, and how many of them are due to chance."""
    import numpy as np

    from .. import tables
    from ..coincidence import Side, find_coincidences
    from ..coincidence.pairs import check_window
    from ..coincidence.plot import plot as draw
    from ..tables.usable import decoding_warnings, lost_events, parse_accepted

    if json and output == STDIO:
        raise InputError("the pairs and --json cannot both go to standard output; give -o FILE")
    if a == b == STDIO:
        raise InputError("only one table can come from standard input")
    refuse_overwrite((output, plot), (*tables.output_paths(a), *tables.output_paths(b)))
    check_plot(plot)
    window_ps, offset_ps = parse_duration(window, "--window"), parse_duration(offset, "--offset")
    check_window(window_ps, offset_ps, bins)
    accepted = parse_accepted(accept)
    chosen_a, chosen_b = (
        using.channels(channels_a, "--channels-a"),
        using.channels(channels_b, "--channels-b"),
    )

    side_a = Side.of(tables.iter_events(a, slave_a), chosen_a, accepted)
    side_b = Side.of(tables.iter_events(b, slave_b), chosen_b, accepted)
    found = find_coincidences(side_a, side_b, window_ps, offset_ps, bins)
    summary = found.summary()
    for key, path, slave in (("a", a, slave_a), ("b", b, slave_b)):
        metadata = tables.read_metadata(path, slave)
        summary[key]["lost"] = lost_events(metadata)
        summary["warnings"] += decoding_warnings(str(path), metadata)
    if (a.resolve(), slave_a) == (b.resolve(), slave_b) and np.isin(side_a.channel, side_b.channel).any():
        summary["warnings"].append(
            "A and B share events, which pair with themselves; part them with --channels-a and --channels-b"
        )
    if output or not json:
        tables.write_table(output or STDIO, found.table())
    if plot:
        draw(found, plot, f"A: {a.name}    B: {b.name}")
    for text in summary["warnings"]:
        warn(text)
    typer.echo(
        f"{found.pairs} pairs from {len(side_a)} and {len(side_b)} events; {found.accidentals:.4g} expected "
        f"by chance ({summary['accidental_rate_hz'] or 0:.3g} Hz over {summary['overlap_s']:.6g} s)",
        err=True,
    )
    if json:
        print_json(summary)
