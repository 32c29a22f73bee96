"""`deepstamp correct`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import InputError
from ..files import STDIO, refuse_overwrite
from ..plots import check_plot
from . import _clocks as shared
from ._analysis import Json, Plot, print_json, warn


def _duration(text: str) -> Any:
    return typer.Option(metavar="DURATION", help=text)


def _report(summary: dict[str, Any]) -> None:
    flags = ", ".join(f"{word} {count}" for word, count in summary["flags"].items())
    noise = summary["noise"]
    lines = [
        f"{summary['events']} events, {summary['flagged']} flagged{f' ({flags})' if flags else ''}",
        f"{summary['method']} on {summary['epochs']} epochs: {summary['outliers']} outliers, "
        f"{len(summary['steps'])} steps, {len(summary['gaps'])} gaps",
        f"noise {'learnt' if noise['learnt'] else 'assumed'}: measurement {noise['measurement_ns']:.3g} ns, "
        f"white frequency {noise['white_frequency']:.2g}, random walk {noise['random_walk']:.2g}",
    ]
    if summary["corrected"]:
        lines.append(
            f"mean offset {summary['mean_offset_ns']:.3f} ns; rms sigma {summary['rms_sigma_ns']:.3f} ns"
        )
    if scan := summary.get("scan"):
        lines += [
            f"window {window:.0f} s: misses unseen points by {miss:.2f} ns, sigma {sigma:.2f} ns"
            + " (best)" * bool(miss == scan["prediction_ns"].min())
            for window, miss, sigma in zip(*scan.values(), strict=True)
        ]
    typer.echo("\n".join([*lines, f"sign: {summary['sign']} ({summary['reference']})"]), err=True)


def correct(
    events: Annotated[
        Path, typer.Argument(help="From decode --bias none, or any table with channel,unix_ns.")
    ],
    clock: Annotated[
        list[Path], typer.Option(metavar="FILE...", help="CGGTTS, RINEX clock or CSV files, or folders.")
    ],
    more: Annotated[list[Path] | None, typer.Argument(hidden=True, metavar="FILE")] = None,
    method: Annotated[
        str, typer.Option(metavar="smoother|kalman|offline|online|interpolate", help="The estimator.")
    ] = "smoother",
    window: Annotated[str | None, _duration("Of offline's and online's fits; by default 3h.")] = None,
    degree: Annotated[
        int | None, typer.Option(metavar="1|2|3", help="By default 2 offline, 1 online.")
    ] = None,
    prefit: Annotated[
        str | None, _duration("Remove the frequency drift found in this first stretch.")
    ] = None,
    latency: Annotated[str, _duration("From a measurement's end until kalman or online has it.")] = "0s",
    max_holdover: Annotated[str, _duration("Further from a measurement, events get no time.")] = "1d",
    measurement_noise: Annotated[
        str | None, typer.Option(metavar="DELAY", help="Of one epoch, as in 2ns. By default noise is learnt.")
    ] = None,
    white_frequency: Annotated[
        float | None, typer.Option(metavar="LEVEL", help="OADEV at 1 s: 7e-12.")
    ] = None,
    random_walk: Annotated[float | None, typer.Option(metavar="LEVEL", help="OADEV at 1 s: 1e-15.")] = None,
    scan: Annotated[bool, typer.Option("--scan", help="Also report how other windows would do.")] = False,
    coefficients: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the polynomials for a DAQ, as CSV.")
    ] = None,
    assume_local: Annotated[
        bool,
        typer.Option("--assume-local", help="Vouch that a table with no metadata is on the local clock."),
    ] = False,
    slave: Annotated[str | None, typer.Option(metavar="NAME", help="From a table with several.")] = None,
    constellation: shared.Constellation = None,
    code: shared.Code = None,
    min_elevation: shared.MinElevation = None,
    min_track: shared.MinTrack = None,
    max_dsg: shared.MaxDsg = None,
    station: shared.Station = None,
    raw_columns: Annotated[bool, typer.Option("--raw-columns", help="Write the board's own fields.")] = False,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="FILE", help="A .csv, .parquet, .h5 or .npy file."),
    ] = None,
    json: Json = False,
    plot: Plot = None,
) -> None:
    """Move event times from a local or free-running clock to GPS time."""
    import os

    from ..metrology.clock_model import ClockModel, Method
    from ..metrology.clocks import files_in, read_clock
    from ..metrology.correct import correct_file
    from ..metrology.estimators.curve import ClockNoise
    from ..metrology.estimators.window_scan import scan_windows
    from ..metrology.inputs.tracks import Selection
    from ..tables import output_paths, write_table

    clock = [*clock, *(more or ())]  # an option takes one value, so the rest come as arguments
    check_plot(plot)
    output = output or (Path(os.devnull) if json else STDIO)
    inputs = [*files_in([events, *clock]), *output_paths(events)]
    refuse_overwrite((*output_paths(output), coefficients, plot), inputs)
    if [output, coefficients].count(STDIO) + json > 1:
        raise InputError("only one of the events, --json and --coefficients can go to standard output")
    levels = {
        "measurement_ns": shared.nanoseconds(measurement_noise, "--measurement-noise"),
        "white_frequency": white_frequency,
        "random_walk": random_walk,
    }
    given = {name: value for name, value in levels.items() if value is not None}
    chosen = Method(
        name=method,
        window_s=shared.seconds(window, "--window"),
        degree=degree,
        prefit_s=shared.seconds(prefit, "--prefit"),
        latency_s=shared.seconds(latency, "--latency") or 0,
        max_holdover_s=shared.seconds(max_holdover, "--max-holdover") or 0,
        noise=ClockNoise(**given) if given else None,
    )
    selection = Selection(
        constellation=constellation,
        code=code,
        min_elevation_deg=min_elevation,
        min_length_s=shared.seconds(min_track, "--min-track"),
        max_dsg_ns=shared.nanoseconds(max_dsg, "--max-dsg"),
    )
    model = ClockModel(read_clock(clock, selection, station=station), chosen)
    scanned = scan_windows(model) if scan else None
    summary = correct_file(
        events, model, output, assume_local=assume_local, slave=slave, raw_columns=raw_columns
    )
    summary["scan"] = scanned
    for text in summary["warnings"]:
        warn(text)
    if coefficients:
        write_table(coefficients, model.coefficients())
    if plot:
        from ..metrology.plots import plot_model

        plot_model(model, plot, scanned)
    if json:
        print_json(summary)
    _report(summary)
