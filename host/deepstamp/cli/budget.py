"""`deepstamp budget`."""

from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError
from ..files import refuse_overwrite
from ..plots import check_plot
from ._analysis import Json, Plot, print_json, warn


def budget(
    file: Annotated[Path | None, typer.Argument(metavar="[SITE]", help="Default: site.toml.")] = None,
    site_file: Annotated[Path | None, typer.Option("--site", metavar="FILE", help="The same.")] = None,
    slave: Annotated[str | None, typer.Option(metavar="NAME", help="If the site has several.")] = None,
    channel: Annotated[int | None, typer.Option(metavar="N", help="Total this channel's chain.")] = None,
    at: Annotated[
        str | None, typer.Option(metavar="DATE", help="The chain at this time; default: the newest values.")
    ] = None,
    as_json: Json = False,
    plot: Plot = None,
) -> None:
    """Print the chain of delays, and its total uncertainty."""
    from ..metrology.budget import SIGN, delay_budget
    from ..metrology.plots import plot_budget
    from ..site import Site
    from ..time.text import parse_option

    if file and site_file:
        raise InputError("give the site's file once")
    path = file or site_file or Path("site.toml")
    check_plot(plot)
    refuse_overwrite([plot], [path])
    found = delay_budget(Site.load(path), slave, channel, None if at is None else parse_option(at, "--at"))
    summary = found.summary()
    if plot:
        plot_budget(plot, found)
    for text in found.warnings:
        warn(text)
    if as_json:
        print_json(summary)
        return
    rows = [("term", "added_ns", "sigma_ns", "")]
    for owner in [channel] if channel is not None else [None, *map(int, summary["channels"])]:
        for line in found.lines:
            if channel is not None or line.channel == owner:
                note = line.note if line.calibrated else f"UNCALIBRATED {line.note}"
                rows.append((line.name, f"{line.added_ns:+.3f}", f"{line.sigma_ns:.3f}", note))
        total, sigma = found.total(owner)
        rows.append(
            ("total" if owner is None else f"total, channel {owner}", f"{total:+.3f}", f"{sigma:.3f}", "")
        )
        if owner == channel and found.accuracy_ns is not None:
            note = f"its own accuracy is {found.accuracy_ns:g} ns"
            rows.append(("  with the receiver", "", f"{summary['absolute_sigma_ns']:.3f}", note))
    width = max(len(row[0]) for row in rows)
    for name, added, spread, note in rows:
        print(f"{name:{width}}  {added:>12}  {spread:>8}  {note}".rstrip())
    print(f"sign: {SIGN}\ntime scale: {found.time_scale}")
