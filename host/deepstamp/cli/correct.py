"""`deepstamp correct`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import InputError
from ..files import STDIO, decode_text, peek, read_chunks, refuse_overwrite
from ..plots import check_plot
from ..units import counted
from . import _clocks as shared
from ._analysis import Json, Plot, print_json, warn
from ._log import log
from ._stopping import stop_flag, until_stopped

if TYPE_CHECKING:
    from ..metrology.clock_model import ClockModel


def _duration(text: str) -> Any:
    return typer.Option(metavar="DURATION", help=text)


def _report(summary: dict[str, Any]) -> None:
    from ..tables import uncertainty

    noise = summary["noise"]
    lines = [
        f"{summary['method']} on {summary['epochs']} epochs: {summary['outliers']} outliers, "
        f"{len(summary['steps'])} steps, {len(summary['gaps'])} gaps",
        f"noise {'learnt' if noise['learnt'] else 'assumed'}: measurement {noise['measurement_ns']:.3g} ns, "
        f"white frequency {noise['white_frequency']:.2g}, random walk {noise['random_walk']:.2g}",
    ]
    if fits := summary["drift_fits"]:
        lines.append(
            f"drift {summary['drift_per_s']:.3g} a second, by the last of {counted(len(fits), 'fit')}"
        )
    if "events" in summary:
        flags = ", ".join(f"{word} {count}" for word, count in summary["flags"].items())
        lines.insert(
            0, f"{summary['events']} events, {summary['flagged']} flagged{f' ({flags})' if flags else ''}"
        )
    if summary.get("corrected"):
        lines.append(
            f"mean offset {summary['mean_offset_ns']:.3f} ns; rms sigma {summary['rms_sigma_ns']:.3f} ns"
        )
        lines.append(
            "common to all events: " + uncertainty.in_words(uncertainty.from_json(summary["common_terms"]))
        )
    if found := summary.get("residuals"):
        lines.append(f"residuals: sd {found['sd_ns']:.3f} ns at {found['epochs']} epochs")
    if windows := summary.get("windows"):
        lines += [
            f"window {window:.0f} s: residuals' sd {offline:.2f} ns offline, {online:.2f} ns online"
            for window, offline, online in zip(*windows.values(), strict=True)
        ]
    if scan := summary.get("scan"):
        lines += [
            f"window {window:.0f} s: misses unseen points by {miss:.2f} ns, sigma {sigma:.2f} ns"
            + " (best)" * bool(miss == scan["prediction_ns"].min())
            for window, miss, sigma in zip(*scan.values(), strict=True)
        ]
    typer.echo("\n".join([*lines, f"sign: {summary['sign']} ({summary['reference']})"]), err=True)


def _deliver(summary: dict[str, Any], json: bool) -> None:
    for text in summary["warnings"]:
        warn(text)
    if json:
        print_json(summary)
    _report(summary)


def _is_clock_file(path: Path) -> bool:
    from ..metrology.clocks import HEAD, is_clock

    return path.is_file() and is_clock(decode_text(peek(read_chunks(path, HEAD), HEAD)[0]))


def _coefficient_writer(path: Path | None) -> Callable[["ClockModel"], None]:
    """A function that replaces the file with each model's rows. Standard output gets only the new rows."""
    import numpy as np

    from ..tables import write_table

    printed: set[tuple[int, float]] = set()

    def write(model: "ClockModel") -> None:
        columns = model.coefficients()
        if path == STDIO:
            keys = list(zip(columns["from_ns"].tolist(), columns["c0"].tolist(), strict=True))
            new = np.array([key not in printed for key in keys], bool)
            if new.any():
                write_table(path, {name: values[new] for name, values in columns.items()}, header=not printed)
            printed.update(keys)
        elif path:
            write_table(path, columns)

    return write


def correct(
    events: Annotated[
        Path | None,
        typer.Argument(
            help="The events: a table from `decode --bias none`, or any table with the columns channel and "
            "unix_ns."
        ),
    ] = None,
    clock: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE...",
            help="The clock's measured offsets: CGGTTS, RINEX clock or CSV files, or folders of them.",
        ),
    ] = None,
    more: Annotated[list[Path] | None, typer.Argument(hidden=True, metavar="FILE")] = None,
    method: Annotated[
        str | None,
        typer.Option(
            metavar="smoother|kalman|offline|online|interpolate",
            help="How to estimate the offset between measurements. `kalman` and `online` use only earlier "
            "measurements; `offline` and `online` fit polynomials. [default: smoother; with --follow, "
            "online]",
        ),
    ] = None,
    follow: Annotated[
        bool, typer.Option("--follow", help="Keep running, and correct new events as the clock's files grow.")
    ] = False,
    reference_channel: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=0,
            max=9,
            help="Measure the offsets from this channel, which gets a pulse each second from a better clock.",
        ),
    ] = None,
    reference_on_gps: Annotated[
        bool,
        typer.Option(
            "--reference-on-gps", help="State that the pulses on --reference-channel are on GPS time."
        ),
    ] = False,
    window: Annotated[
        str | None,
        _duration("For --method offline or online: the length of each polynomial's fit. [default: 3h]"),
    ] = None,
    degree: Annotated[
        int | None,
        typer.Option(
            metavar="1|2|3", help="The degree of those polynomials. [default: 2 for offline, 1 for online]"
        ),
    ] = None,
    prefit: Annotated[
        str | None, _duration("Fit the clock's frequency drift over this long at the start, and remove it.")
    ] = None,
    refit: Annotated[str | None, _duration("Fit the frequency drift again this often, as in 7d.")] = None,
    latency: Annotated[
        str,
        _duration("For --method kalman or online: how long after its end a measurement becomes available."),
    ] = "0s",
    max_holdover: Annotated[
        str, _duration("Give no time to events that are further than this from any measurement.")
    ] = "1d",
    measurement_noise: Annotated[
        str | None,
        typer.Option(
            metavar="DELAY",
            help="The rms noise of one measurement, as in 2ns. If no noise level is given, all three are "
            "learnt from the data.",
        ),
    ] = None,
    white_frequency: Annotated[
        float | None,
        typer.Option(
            metavar="LEVEL",
            help="The clock's white frequency noise, as an Allan deviation at 1 s, such as 7e-12.",
        ),
    ] = None,
    random_walk: Annotated[
        float | None,
        typer.Option(
            metavar="LEVEL",
            help="The clock's random walk of frequency, as an Allan deviation at 1 s, such as 1e-15.",
        ),
    ] = None,
    scan: Annotated[
        bool,
        typer.Option(
            "--scan",
            help="Try a range of values of --window, and report how well each predicts the measurements.",
        ),
    ] = False,
    windows: Annotated[
        str | None,
        typer.Option(
            metavar="DURATION,...",
            help="Report the residuals that these values of --window would give, as in 2880s,10560s.",
        ),
    ] = None,
    residuals: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write each measurement minus the estimate, as CSV.")
    ] = None,
    coefficients: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Write the correction as polynomials that a DAQ can apply, as CSV."
        ),
    ] = None,
    assume_local: Annotated[
        bool,
        typer.Option(
            "--assume-local",
            help="State that the times are on the local clock, if the table has no metadata to say so.",
        ),
    ] = False,
    site: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The site.toml that the events were decoded with, if the table has no metadata.",
        ),
    ] = None,
    slave: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Which Slave's events to use, if the table has several."),
    ] = None,
    constellation: shared.Constellation = None,
    code: shared.Code = None,
    min_elevation: shared.MinElevation = None,
    min_track: shared.MinTrack = None,
    max_dsg: shared.MaxDsg = None,
    station: shared.Station = None,
    raw_columns: Annotated[
        bool,
        typer.Option(
            "--raw-columns", help="Also write the fields as the board sent them: coarse, bias_ns and ticks."
        ),
    ] = False,
    output: Annotated[
        Path | None,
        typer.Option(
            "-o",
            "--output",
            metavar="FILE",
            help="Write the corrected events to this file, in any format that `decode` writes. [default: "
            "standard output]",
        ),
    ] = None,
    json: Json = False,
    plot: Plot = None,
) -> None:
    """Move event times from a local clock's time to GPS time.

    Use it when the pulses follow a free-running clock, such as a rubidium. Decode with --bias none first, and
    give the clock's measured offsets with --clock.
    """
    import os

    from ..metrology.clock_model import ClockModel, Method
    from ..metrology.clocks import files_in, read_clock
    from ..metrology.correct import SIGN, correct_file
    from ..metrology.estimators.curve import ClockNoise
    from ..metrology.estimators.window_scan import scan_windows
    from ..metrology.inputs.tracks import Selection
    from ..metrology.live.clock import LiveClock, correct_live
    from ..metrology.live.growing import refuse_among
    from ..metrology.reference_channel import ReferenceModel, read_pulses
    from ..metrology.residuals import compare_windows, residuals_of
    from ..site import Site
    from ..tables import output_paths, write_table

    if events and clock and _is_clock_file(events):
        more = [events, *(more or ())]
        events = None
    clock = [*(clock or ()), *(more or ())]  # an option takes one value, so the rest come as arguments
    by_pulses = reference_channel is not None
    for wrong, message in (
        (not clock and not by_pulses, "give the clock's offsets with --clock, or --reference-channel"),
        (not events and (output or by_pulses), "-o and --reference-channel need a table of events"),
        (
            reference_on_gps and (clock or not by_pulses),
            "--reference-on-gps is for --reference-channel alone; give that option, and leave out --clock",
        ),
        (
            follow and (by_pulses or scan or windows or residuals or plot or (json and not events)),
            "--follow does not go with --reference-channel, --scan, --windows, --residuals or --plot, nor "
            "with --json unless there are events; leave those out, or run without --follow",
        ),
    ):
        if wrong:
            raise InputError(message)
    check_plot(plot)
    if events:
        output = output or (Path(os.devnull) if json else STDIO)
    elif follow:
        coefficients = coefficients or STDIO
    inputs = [*files_in(clock), *((*files_in(events), *output_paths(events)) if events else ())]
    outputs = [*(output_paths(output) if output else ()), coefficients, residuals, plot]
    refuse_overwrite(outputs, [*inputs, site] if site else inputs)
    if outputs.count(STDIO) + json > 1:
        raise InputError(
            "only one of the events, --json, --coefficients and --residuals can go to standard output; name "
            "a file for the others"
        )
    levels = {
        "measurement_ns": shared.nanoseconds(measurement_noise, "--measurement-noise"),
        "white_frequency": white_frequency,
        "random_walk": random_walk,
    }
    given = {name: value for name, value in levels.items() if value is not None}
    chosen = Method(
        name=method or ("online" if follow else "smoother"),
        window_s=shared.seconds(window, "--window"),
        degree=degree,
        prefit_s=shared.seconds(prefit, "--prefit"),
        refit_s=shared.seconds(refit, "--refit"),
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
    options: dict[str, Any] = {"assume_local": assume_local, "slave": slave, "raw_columns": raw_columns}
    options["site"] = Site.load(site) if site else None
    if follow:
        refuse_among(outputs, clock)
        on_model = _coefficient_writer(coefficients)
        live = LiveClock(clock, chosen, log, selection=selection, station=station, on_model=on_model)
        if events and output:
            with until_stopped():
                _deliver(correct_live(events, live, output, **options), json)
        else:
            with stop_flag() as stop:
                live.run(stop)
        return

    reference = None
    if events and reference_channel is not None:
        pulses = read_pulses(events, reference_channel, slave, reference_on_gps)
        reference = ReferenceModel(pulses, reference_channel, Method() if clock else chosen)
    model = (
        reference
        if reference and not clock
        else ClockModel(read_clock(clock, selection, station=station), chosen)
    )
    windows_s = [shared.seconds(text, "--windows") or 0 for text in windows.split(",")] if windows else None
    compared = compare_windows(model, windows_s) if windows_s else None
    scanned = scan_windows(model) if scan else None
    left = residuals_of(model) if residuals else None
    if events and output:
        summary = correct_file(events, model, output, reference=reference, **options)
    else:
        summary = {"sign": SIGN, **model.summary(), "warnings": model.warnings}
    summary |= {"scan": scanned, "windows": compared}
    if residuals and left:
        left.write(residuals)
        summary["residuals"] = {"epochs": len(left), "sd_ns": float(left.offset_ns.std(ddof=1))}
    if coefficients:
        write_table(coefficients, model.coefficients())
    if plot:
        from ..metrology.plots import plot_model

        plot_model(model, plot, scanned, compared)
    _deliver(summary, json)
