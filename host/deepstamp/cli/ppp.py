"""`deepstamp ppp`."""

from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError
from ..files import STDIO, refuse_overwrite
from ..plots import check_plot
from . import _clocks as shared
from ._analysis import Json, Plot, print_json, warn


def ppp(
    observations: Annotated[
        Path, typer.Argument(help="One receiver's RINEX observations: a file or folder.")
    ],
    products: Annotated[
        list[Path],
        typer.Option(
            metavar="FILE...",
            help="The navigation, SP3 orbit, clock and ANTEX antenna files for those days, or their folders.",
        ),
    ],
    more: Annotated[list[Path] | None, typer.Argument(hidden=True, metavar="FILE")] = None,
    min_elevation: Annotated[
        float, typer.Option(metavar="DEGREES", help="Use only satellites that are higher than this.")
    ] = 10.0,
    settle: Annotated[
        str,
        typer.Option(
            metavar="DURATION",
            help="Leave out this much at the start and after each long gap, while the solution converges.",
        ),
    ] = "30min",
    code: Annotated[
        str | None,
        typer.Option(
            "--code",
            metavar="C1W|C1C",
            help="Which code to use on the L1 frequency. [default: C1W, if the observations have it]",
        ),
    ] = None,
    position: Annotated[
        bool,
        typer.Option(
            "--position",
            help="Print the antenna's Earth-centred X,Y,Z in metres, instead of the clock's offsets.",
        ),
    ] = False,
    output: Annotated[
        Path | None,
        typer.Option(
            "-o", "--output", metavar="FILE", help="Write the clock's offset at each epoch, as CSV."
        ),
    ] = None,
    json: Json = False,
    plot: Plot = None,
) -> None:
    """Find a receiver's clock or position by precise point positioning.

    It needs the receiver's RINEX observations, precise orbits and clocks for the same days, and RTKLIB.
    """
    from ..metrology.clocks import files_in
    from ..metrology.ppp import solve_ppp

    products = [*products, *(more or ())]  # an option takes one value, so the rest come as arguments
    check_plot(plot)
    refuse_overwrite((output, plot), files_in([observations, *products]))
    if json and output == STDIO:
        raise InputError("--json and the series cannot both go to standard output; give -o FILE")
    if position and output == STDIO:
        raise InputError("--position and the series cannot both go to standard output; give -o FILE")
    settle_s = shared.seconds(settle, "--settle") or 0
    solution = solve_ppp(
        observations, products, min_elevation_deg=min_elevation, settle_s=settle_s, code=code
    )
    summary = solution.summary()
    if position:
        summary |= solution.position.summary()
        summary["warnings"] += solution.position.warnings
    for text in summary["warnings"]:
        warn(text)
    if output or not (json or position):
        solution.series.write(output or STDIO)
    if plot:
        from ..metrology.plots import plot_series

        plot_series(solution.series, plot)
    if json:
        print_json(summary)
    elif position:
        typer.echo(",".join(f"{metres:.3f}" for metres in summary["position_m"]))
        sigmas = ", ".join(f"{metres:.3f}" for metres in summary["position_sigma_m"])
        typer.echo(f"that is the antenna's phase centre, in metres; formal sigmas {sigmas} m", err=True)
    typer.echo(
        f"{summary['station']}: mean {summary['mean_ns']:.3f} ns, scatter {summary['std_ns']:.3f} ns, "
        f"formal sigma {summary['formal_sigma_ns']:.3f} ns, over {summary['epochs']} epochs\n"
        f"codes: {' and '.join(summary['codes'])}\n"
        f"sign: {summary['sign']}",
        err=True,
    )
