"""`deepstamp calibrate utc`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import InputError
from ..files import STDIO, refuse_overwrite
from ..plots import check_plot
from . import _calibrating as shared
from ._analysis import Json, Plot


def _lines(summary: dict[str, Any]) -> list[str]:
    lines = [f"  MJD  UTC - UTC({summary['laboratory']})"]
    for row in summary["rows"]:
        sigma = "not calibrated" if row["sigma_ns"] is None else f"+- {row['sigma_ns']} ns"
        lines.append(f"{row['mjd']}  {row['offset_ns']:+.1f} ns {sigma}")
    if prediction := summary["prediction"]:
        lines.append(
            "provisional after {after}, until {until}: {offset_ns:+.1f} ns, "
            "and a further +- {sigma_ns_per_day:.3f} ns for each day".format(**prediction)
        )
    return [*lines, f"sign: {summary['sign']}"]


def utc(
    circular_t: Annotated[
        list[Path],
        typer.Option(metavar="FILE...", help="Issues of Circular T, such as cirt.464, or folders of them."),
    ],
    lab: Annotated[str, typer.Option(metavar="NAME", help="The laboratory, as in IT for UTC(IT).")],
    more: Annotated[list[Path] | None, typer.Argument(hidden=True, metavar="FILE")] = None,
    write: shared.Write = None,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help="Write the values to this CSV file.")
    ] = None,
    as_json: Json = False,
    plot: Plot = None,
) -> None:
    """Read UTC minus a laboratory's own UTC(k) from the BIPM's Circular T.

    --write adds the new values to the site's table of them, which decode applies.
    """
    from ..metrology import utc as methods
    from ..metrology.clocks import files_in
    from ..site import Site

    bulletins = [*circular_t, *(more or ())]  # an option takes one value, so the rest come as arguments
    check_plot(plot)
    refuse_overwrite((output, plot), (*files_in(bulletins), write))
    if as_json and output == STDIO:
        raise InputError("--json and the values cannot both go to standard output; give -o FILE")
    if write:
        site = Site.load(write)
        table = methods.table_path(site, methods.parse_laboratory(lab))
        link = methods.install(write, bulletins, lab)
        print(f"utc.circular_t in {write} follows {table}; decode again to apply it", file=sys.stderr)
        if not site.utc_offset:
            print(
                f"to reach UTC, then run `correct` with a link to {link.name}, "
                "since the site file has no utc.offset",
                file=sys.stderr,
            )
    else:
        link = methods.utc_link(bulletins, lab)
    if output:
        link.offsets.write(output)
    if plot:
        from ..metrology.utc_plot import plot_utc

        plot_utc(plot, link)
    summary = link.summary()
    shared.conclude(summary, as_json, _lines(summary), err=output == STDIO)
