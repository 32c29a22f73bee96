"""`deepstamp stability`."""

from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError
from ..files import STDIO, refuse_overwrite
from ..plots import check_plot
from . import _clocks as shared
from ._analysis import Json, Plot, print_json, warn


def _taus(text: str) -> str | list[float]:
    if text.isalpha():
        return text
    words = [word.strip() for word in text.split(",")]
    return [shared.seconds(word + "s" * (not word[-1:].isalpha()), "--taus") or 0 for word in words]


def stability(
    file: Annotated[
        list[Path],
        typer.Argument(help="A file of readings, a clock series, CGGTTS files, or a Slave's raw files."),
    ],
    data: Annotated[
        str | None,
        typer.Option(
            metavar="phase|frequency",
            help="Whether a plain column of readings holds time offsets (phase) or frequencies.",
        ),
    ] = None,
    tau0: Annotated[
        str | None,
        typer.Option(
            metavar="DURATION", help="The time between readings. [default: from the readings' times, or 1s]"
        ),
    ] = None,
    kind: Annotated[
        str,
        typer.Option(
            metavar="oadev|adev|mdev|tdev",
            help="Which deviation to compute: overlapping Allan, Allan, modified Allan, or time deviation.",
        ),
    ] = "oadev",
    taus: Annotated[
        str,
        typer.Option(
            metavar="1,2,4|octave|decade|all", help="The averaging times: a list in seconds, or a spacing."
        ),
    ] = "octave",
    unit: Annotated[
        str | None, typer.Option(metavar="s|ms|us|ns|ps", help="The unit of phase readings. [default: s]")
    ] = None,
    nominal_hz: Annotated[
        float | None,
        typer.Option(
            metavar="HZ", help="The nominal frequency, for readings in hertz. They are divided by it."
        ),
    ] = None,
    column: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The column that holds the readings, if the table has several."),
    ] = None,
    time_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The column that holds the readings' times.")
    ] = None,
    time_unit: Annotated[
        str | None,
        typer.Option(
            metavar="s|d|ns", help="The unit of the readings' times. Use d for Modified Julian Dates."
        ),
    ] = None,
    remove_drift: Annotated[
        bool, typer.Option("--remove-drift", help="Remove a linear drift of frequency first.")
    ] = False,
    fit: Annotated[
        bool,
        typer.Option(
            "--fit",
            help="Also fit the levels of white phase, white frequency and random-walk frequency noise.",
        ),
    ] = False,
    confidence: Annotated[
        float | None,
        typer.Option(
            metavar="LEVEL",
            help="Add confidence intervals at this level, as in 0.683. They are the columns low and high; "
            "alpha is the type of noise.",
        ),
    ] = None,
    slave: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which Slave's raw files to take from a folder.")
    ] = None,
    bias: Annotated[
        str,
        typer.Option(
            metavar="receiver|none",
            help="For raw files: `receiver` compares the Slave's oscillator with GPS time, and `none` with "
            "the receiver's pulses as they are.",
        ),
    ] = "receiver",
    constellation: shared.Constellation = None,
    code: shared.Code = None,
    min_elevation: shared.MinElevation = None,
    station: shared.Station = None,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="FILE", help="Write the deviations to this file, as CSV."),
    ] = None,
    json: Json = False,
    plot: Plot = None,
) -> None:
    """Measure a clock's stability, as an Allan deviation."""
    from ..metrology import stability as analysis
    from ..metrology.clocks import files_in
    from ..metrology.estimators.confidence import ONE_SIGMA
    from ..metrology.inputs.samples import Layout, read_samples
    from ..metrology.inputs.tracks import Selection
    from ..tables import write_table

    check_plot(plot)
    refuse_overwrite((output, plot), files_in(file))
    if json and output == STDIO:
        raise InputError("--json and the table cannot both go to standard output; give -o FILE")
    if bias not in ("receiver", "none"):
        raise InputError(f"--bias is {bias}; choose from receiver, none")
    layout = Layout(
        data=data,
        tau0_s=shared.seconds(tau0, "--tau0"),
        unit=unit,
        nominal_hz=nominal_hz,
        column=column,
        time_column=time_column,
        time_unit=time_unit,
    )
    selection = Selection(constellation=constellation, code=code, min_elevation_deg=min_elevation)
    samples = read_samples(
        file, layout, selection=selection, station=station, slave=slave, use_bias=bias != "none"
    )
    level = ONE_SIGMA if confidence is None else confidence
    result = analysis.stability(
        samples, kind, _taus(taus), remove_drift=remove_drift, fit=fit, confidence=level
    )
    for text in result.warnings:
        warn(text)
    if output or not json:
        write_table(output or STDIO, dict(list(result.columns().items())[: None if confidence else 3]))
    if plot:
        from ..metrology.plots import plot_stability

        plot_stability(result, plot)
    if json:
        print_json(result.summary())
    lines = [
        f"{kind.upper()} in {result.unit}, from {samples.data} {samples.tau0_s:g} s apart",
        f"sign: {samples.sign}",
    ]
    if result.drift:
        lines.append(f"removed a frequency drift of {result.drift[0]:.3g} +- {result.drift[1]:.2g} a second")
    if fitted := result.fit:
        lines += [
            f"{name} = {value:.3g} +- {fitted.sigmas[name]:.2g}" for name, value in fitted.levels.items()
        ]
    typer.echo("\n".join(lines), err=True)
