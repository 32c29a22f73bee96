"""`deepstamp tof`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import InputError
from ..files import STDIO, refuse_overwrite
from ..plots import check_plot
from ..units import parse_duration
from . import _using as using
from ._analysis import Json, Plot, print_json, warn


def _delay(text: str) -> Any:
    return typer.Option(metavar="DELAY", help=text)


def _others(texts: list[str]) -> dict[str, float]:
    others = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not name or name in others or (ps := parse_duration(value, "--systematic")) < 0:
            raise InputError(
                f"--systematic: {text!r} must be a new name and an uncertainty, as in target=1ns"
            )
        others[name] = ps / 1000
    return others


def _lines(summary: dict[str, Any]) -> list[str]:
    lines = []
    if "tof_ns" in summary:
        lines += [
            "time of flight      {tof_ns:.2f} ns; light takes {light_ns:.2f} ns".format(**summary),
            "delay behind light  {delay_ns:+.2f} +- {stat_ns:.2f} (stat) +- {syst_ns:.2f} (syst) ns".format(
                **summary
            ),
            "(v - c) / c         {v_minus_c_over_c:+.3e} +- {v_stat:.1e} (stat) "
            "+- {v_syst:.1e} (syst)".format(**summary),
            "fitted              {fitted_events} events, about {background_events:.0f} of them background, "
            "from {} extractions".format(summary["extractions"]["fitted"], **summary),
        ]
        if agreement := summary["agreement"]:
            lines.append(
                "agreement           chi2 {chi2:.1f} / {degrees}, p = {p_value:.2g}".format(**agreement)
            )
        lines += [f"  syst {sigma:8.2f} ns  {name}" for name, sigma in summary["systematics_ns"].items()]
    return [
        *lines,
        "spill               {on} events on, {off} off, {unknown} unknown".format(**summary["tags"]),
    ]


def tof(
    events: Annotated[Path, typer.Argument(help="The detector's events, from `decode` or `correct`.")],
    extractions: Annotated[
        Path,
        typer.Option(
            metavar="FILE", help="The times of the accelerator's extractions, from `decode` or `correct`."
        ),
    ],
    waveforms: Annotated[
        Path,
        typer.Option(
            metavar="FILE",
            help="The proton current of the extractions: a .npz file, or a table with the columns time_ns "
            "and current.",
        ),
    ],
    baseline: Annotated[
        str,
        typer.Option(
            metavar="LENGTH",
            help="The distance from the proton monitor to the detector, as in '730085.0m +- 0.2m'.",
        ),
    ],
    trigger_delay: Annotated[
        str | None,
        _delay(
            "The delay from an extraction's time in its table to the trigger of the waveform's digitiser."
        ),
    ] = None,
    monitor_delay: Annotated[
        str | None,
        _delay("The delay from the protons passing the monitor to their signal reaching the digitiser."),
    ] = None,
    link: Annotated[
        str | None,
        _delay(
            "The detector's clock minus the accelerator's, from a calibration that is in neither site.toml."
        ),
    ] = None,
    sagnac: Annotated[
        str | None,
        _delay(
            "How much the Earth's rotation adds to light's time of flight. It is positive for a beam that "
            "goes east."
        ),
    ] = None,
    systematic: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=DELAY", help="Add a systematic uncertainty, as in target=1ns. May be repeated."
        ),
    ] = None,
    template: Annotated[
        str,
        typer.Option(
            metavar="sum|own",
            help="Fit the events to the `sum` of all waveforms, or each to its `own` extraction's. Use own "
            "for short bunches.",
        ),
    ] = "sum",
    resolution: Annotated[
        str, _delay("The detector's rms time jitter, unless the events' sigma_ns already includes it.")
    ] = "0ns",
    search: Annotated[str, _delay("Search this far on each side of light's time of flight.")] = "5us",
    match_within: Annotated[
        str, _delay("Pair a waveform with the extraction that is within this time of its unix_ns.")
    ] = "10ms",
    same_clock: Annotated[
        bool, typer.Option("--same-clock", help="State that both tables were timed by one clock.")
    ] = False,
    no_fit: Annotated[
        bool,
        typer.Option(
            "--no-fit", help="Do not fit. Only tag the events, as if they flew at the speed of light."
        ),
    ] = False,
    channels: using.Channels = None,
    slave: using.Slave = None,
    extraction_channel: Annotated[
        int | None,
        typer.Option(
            min=0, max=9, metavar="N", help="The channel of --extractions that gets the kicker's pulse."
        ),
    ] = None,
    extraction_slave: using.Slave = None,
    accept: using.Accept = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "-o", "--output", metavar="FILE", help="Write each event's tag (on or off spill), as CSV."
        ),
    ] = None,
    json: Json = False,
    plot: Plot = None,
) -> None:
    """Measure a neutrino beam's time of flight.

    It fits the times of the detector's events to the protons' waveforms, and tags each event as on or off
    spill. A length or a delay may have an uncertainty, as in '30ns +- 1ns'.
    """
    from .. import tables
    from ..beam import Link, Measured, Station, read_waveforms, time_of_flight
    from ..beam.flight_plot import plot as draw
    from ..beam.systematics import parse_length
    from ..site.entries import parse_delay
    from ..tables.usable import parse_accepted

    def measured(text: str | None, where: str) -> Measured | None:
        if text is None:
            return None
        delay = parse_delay(text, where)
        return Measured(delay.ps / 1000, delay.sigma_ps / 1000)

    def station(path: Path, name: str | None, chosen: frozenset[int] | None) -> Station:
        return Station.of(tables.read_events(path, name), tables.read_metadata(path, name), chosen, accepted)

    if json and output == STDIO:
        raise InputError("the tags and --json cannot both go to standard output; give -o FILE")
    if [events, extractions, waveforms].count(STDIO) > 1:
        raise InputError("only one table can come from standard input; give the others as files")
    inputs = (*tables.output_paths(events), *tables.output_paths(extractions), waveforms)
    refuse_overwrite((output, plot), inputs)
    check_plot(plot)
    accepted = parse_accepted(accept)
    between = Link(
        baseline=parse_length(baseline, "--baseline"),
        trigger_delay=measured(trigger_delay, "--trigger-delay"),
        monitor_delay=measured(monitor_delay, "--monitor-delay"),
        clocks=measured(link, "--link"),
        sagnac=measured(sagnac, "--sagnac"),
        others=_others(systematic or []),
    )
    kicker = None if extraction_channel is None else frozenset([extraction_channel])
    flight = time_of_flight(
        station(extractions, extraction_slave, kicker),
        station(events, slave, using.channels(channels, "--channels")),
        read_waveforms(waveforms),
        between,
        template=template,
        resolution_ns=parse_duration(resolution, "--resolution") / 1000,
        search_ns=parse_duration(search, "--search") / 1000,
        match_within_ns=parse_duration(match_within, "--match-within") // 1000,
        same_clock=same_clock,
        fit=not no_fit,
    )
    summary = flight.summary()
    if output:
        tables.write_table(output, flight.tags())
    if plot:
        draw(flight, plot)
    for text in summary["warnings"]:
        warn(text)
    typer.echo("\n".join(_lines(summary)), err=json or output == STDIO)
    if json:
        print_json(summary)
