"""`deepstamp commonview`."""

from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError
from ..files import STDIO, refuse_overwrite
from ..plots import check_plot
from ..units import counted
from . import _clocks as shared
from ._analysis import Json, Plot, print_json, warn


def _for_each_side(text: str | None, option: str) -> tuple[str | None, str | None]:
    names = [name.strip() or None for name in (text or "").split(",")]
    if len(names) > 2:
        raise InputError(f"{option} is {text}; give one name, or A's and B's with a comma between")
    return names[0], names[-1]


def commonview(
    a: Annotated[
        Path,
        typer.Argument(
            help="Clock A: CGGTTS files, RINEX clock files or a series from `ppp`, as one file or a folder."
        ),
    ],
    b: Annotated[Path, typer.Argument(help="Clock B, which is subtracted, given in the same way.")],
    filter: Annotated[
        str,
        typer.Option(
            metavar="robust|none",
            help="`robust` rejects outlying tracks, and then outlying epochs. `none` keeps them all.",
        ),
    ] = "robust",
    constellation: shared.Constellation = None,
    code: Annotated[
        str | None,
        typer.Option(
            metavar="CODE[,CODE]", help="The signal to use, such as L3P. Give two if A's and B's differ."
        ),
    ] = None,
    min_elevation: shared.MinElevation = None,
    min_track: shared.MinTrack = None,
    max_dsg: shared.MaxDsg = None,
    all_in_view: Annotated[
        bool,
        typer.Option(
            "--all-in-view",
            help="Average all the satellites of each site, not only the common ones. Use it for sites that "
            "are far apart.",
        ),
    ] = False,
    calibration: Annotated[
        str,
        typer.Option(
            metavar="DELAY",
            help="What the two receivers read when they share one clock, as in '232.6ns +- 1.1ns'. It is "
            "subtracted.",
        ),
    ] = "0ns",
    station: Annotated[
        str | None,
        typer.Option(metavar="NAME[,NAME]", help="Which stations are A and B, in RINEX clock files."),
    ] = None,
    reference: Annotated[
        str | None,
        typer.Option(
            metavar="UTC(k)", help="The name of clock B, as in 'UTC(IT)', if its files do not give it."
        ),
    ] = None,
    mad_limit: Annotated[
        float,
        typer.Option(
            metavar="SIGMAS",
            help="Reject a track that is more than this many standard deviations from the others of its "
            "epoch.",
        ),
    ] = 4.0,
    vondrak_period: Annotated[
        str,
        typer.Option(
            metavar="DURATION",
            help="How much to smooth: a variation with this period is halved, and faster ones are removed.",
        ),
    ] = "12h",
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="FILE", help="Write A minus B at each epoch, as CSV."),
    ] = None,
    append: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Add the new epochs to this table, to keep a link up to date day by day."
        ),
    ] = None,
    json: Json = False,
    plot: Plot = None,
) -> None:
    """Compare two laboratories' clocks through the satellites that both see.

    The result is clock A minus clock B.
    """
    from ..metrology.clocks import files_in
    from ..metrology.commonview import common_view
    from ..metrology.inputs.tracks import Selection
    from ..metrology.link_table import append_link
    from ..site import parse_delay

    check_plot(plot)
    refuse_overwrite((output, append, plot), files_in([a, b]))
    if json and output == STDIO:
        raise InputError("--json and the epochs cannot both go to standard output; give -o FILE")
    constant, (code_a, code_b) = parse_delay(calibration, "--calibration"), _for_each_side(code, "--code")
    selection = Selection(
        constellation=constellation,
        code=code_a,
        min_elevation_deg=min_elevation,
        min_length_s=shared.seconds(min_track, "--min-track"),
        max_dsg_ns=shared.nanoseconds(max_dsg, "--max-dsg"),
    )
    link = common_view(
        a,
        b,
        selection,
        filter=filter,
        all_in_view=all_in_view,
        code_b=code_b,
        stations=_for_each_side(station, "--station"),
        calibration_ns=constant.ps / 1000,
        calibration_sigma_ns=constant.sigma_ps / 1000,
        mad_limit=mad_limit,
        vondrak_period_s=shared.seconds(vondrak_period, "--vondrak-period") or 0,
        reference=reference,
    )
    summary = link.summary()
    if append:
        added, revised, rows, warnings = append_link(link, append)
        summary["appended"] = {"added": added, "revised": revised, "rows": rows}
        summary["warnings"] += warnings
        typer.echo(f"{append}: added {added} epochs and revised {revised}; it has {rows}", err=True)
    for text in summary["warnings"]:
        warn(text)
    if output:
        link.series.write(output)
    if plot:
        from ..metrology.plots import plot_link

        plot_link(link, plot)
    if json:
        print_json(summary)
        return
    spread = f" +- {summary['sigma_ns']:.3f} ns; "
    spread += f"scatter {summary['std_ns']:.3f} ns over {summary['epochs']} epochs"
    if summary["epochs"] == 1:
        spread = " from one epoch, which shows no scatter and so gives no uncertainty"
    typer.echo(
        f"A - B = {summary['mean_ns']:.3f} ns{spread}\n"
        f"{summary['first']} to {summary['last']}\n"
        f"{summary['mode']}, filter {filter}: rejected {counted(summary['rejected_tracks'] or 0, 'track')} "
        f"and {counted(summary['rejected_epochs'], 'epoch')}\nsign: {summary['sign']}"
        + "\nthe uncertainty is statistical only; --calibration adds the link's own"
        * (summary["epochs"] > 1 and not summary["common_sigma_ns"]),
        err=output == STDIO,
    )
