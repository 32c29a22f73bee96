"""`deepstamp generate`."""

from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer

from ..backends import backend
from ..formats.position import parse_metres
from ..formats.records import CHANNELS
from ..units import parse_duration

generate = typer.Typer(help="Make up inputs to try deepstamp on: particles, calibration runs or a receiver.")
_START = "2026-03-01T12:00:00Z"

Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")]
Start = Annotated[str, typer.Option(metavar="DATE", help="When the run begins. Give simulate the same.")]
Seed = Annotated[int, typer.Option(min=0, metavar="N", help="The same seed gives the same files.")]
Seconds = Annotated[
    float,
    typer.Option(min=30, max=864_000, metavar="N", help="The length of the run. Events begin after 10 s."),
]


def _rate(text: str) -> Any:
    return typer.Option(min=0, max=100_000, metavar="RATE", help=text)


def _sources() -> Any:
    return import_module(f"{backend('sim').__name__}.sources")


def _rehearsals() -> Any:
    return import_module(f"{backend('sim').__name__}.rehearsals")


@generate.command()
def beam(
    out: Out,
    events: Annotated[
        int,
        typer.Option(min=0, max=10**6, metavar="N", help="How many events the beam causes in the detector."),
    ] = 15_000,
    extractions: Annotated[
        int,
        typer.Option(
            min=1, max=20_000, metavar="N", help="How many spills the accelerator sends; two every 6 s."
        ),
    ] = 400,
    delay: Annotated[
        str, typer.Option(metavar="DURATION", help="How much later than light the particles arrive.")
    ] = "0ns",
    baseline_km: Annotated[
        float, typer.Option(min=0.001, max=13_000, metavar="KM", help="From the accelerator to the detector.")
    ] = 730.0,
    bunches: Annotated[
        bool, typer.Option("--bunches", help="Four bunches of 3 ns, instead of a spill of 10.5 us.")
    ] = False,
    background_hz: Annotated[float, _rate("Unrelated events a second in the detector.")] = 1.0,
    start: Start = _START,
    seed: Seed = 0,
) -> None:
    """Write kicker.csv and waveforms.npz for the accelerator, and detector.csv for the far site."""
    _sources().write_beam(
        out,
        start,
        seed,
        events=events,
        extractions=extractions,
        delay_ns=parse_duration(delay, "--delay") / 1000,
        baseline_m=baseline_km * 1000,
        bunched=bunches,
        background_hz=background_hz,
    )


@generate.command()
def burst(
    out: Out,
    seconds: Seconds = 600,
    events: Annotated[
        int, typer.Option(min=0, max=10**6, metavar="N", help="How many events the burst has.")
    ] = 300,
    background_hz: Annotated[float, _rate("Unrelated events a second in the detector.")] = 0.5,
    start: Start = _START,
    seed: Seed = 0,
) -> None:
    """Write detector.csv: a steady background, and a burst three quarters of the way through."""
    first = _sources().write_burst(out, start, seed, seconds, events, background_hz)
    if first:
        typer.echo(f"the burst's first event is at unix_ns {first}", err=True)


@generate.command()
def muons(
    out: Out,
    seconds: Seconds = 60,
    surface_hz: Annotated[float, _rate("Noise pulses a second at the surface, on channel 0.")] = 1000,
    underground_hz: Annotated[float, _rate("Noise pulses a second underground, on channel 1.")] = 200,
    muon_hz: Annotated[float, _rate("Muons a second that cross both counters.")] = 2,
    start: Start = _START,
    seed: Seed = 0,
) -> None:
    """Write detector.csv: two counters, and muons that cross the 1400 m from one to the other."""
    _sources().write_muons(out, start, seed, seconds, surface_hz, underground_hz, muon_hz)


@generate.command()
def telescope(
    out: Out,
    seconds: Seconds = 60,
    paddles: Annotated[
        int, typer.Option(min=2, max=CHANNELS, metavar="N", help="How many paddles; channel 0 is on top.")
    ] = 3,
    muon_hz: Annotated[float, _rate("Muons a second that cross all the paddles.")] = 2,
    singles_hz: Annotated[float, _rate("Noise pulses a second in each paddle.")] = 100,
    efficiency: Annotated[
        float, typer.Option(min=0, max=1, metavar="SHARE", help="The share of muons that a paddle sees.")
    ] = 0.95,
    start: Start = _START,
    seed: Seed = 0,
) -> None:
    """Write detector.csv: cosmic muons through a stack of paddles 30 cm apart, and each paddle's noise."""
    _sources().write_telescope(
        out,
        start,
        seed,
        seconds=seconds,
        paddles=paddles,
        muon_hz=muon_hz,
        singles_hz=singles_hz,
        efficiency=efficiency,
    )


@generate.command()
def daq(out: Out, seconds: Seconds = 120, start: Start = _START, seed: Seed = 0) -> None:
    """Write detector.csv with sync pulses for a Slave, and a DAQ's sync.csv and hits.csv for match.

    The DAQ's column `clock` is a counter of 31 bits and 16 ns, which runs 30 ppm fast.
    """
    _sources().write_daq(out, start, seed, seconds)


@generate.command()
def laboratory(
    tracks: Annotated[Path, typer.Argument(help="One day of a receiver's tracks, as cggtts writes them.")],
    out: Out,
    seed: Seed = 0,
) -> None:
    """Write a national laboratory's tracks and bulletins, and a capture and a site.toml for the receiver."""
    import_module(f"{backend('sim').__name__}.laboratory").write_laboratory(out, tracks, seed)


@generate.command()
def tracks(
    output: Annotated[Path, typer.Option("-o", "--output", metavar="FILE", help="The CGGTTS file to write.")],
    start: Annotated[str, typer.Option(metavar="DATE", help="The UTC day that the tracks cover.")] = _START,
    seed: Seed = 0,
) -> None:
    """Write one day of GPS tracks of a steady clock, in place of those that cggtts makes from RINEX."""
    import_module(f"{backend('sim').__name__}.tracks").write_tracks(output, start, seed)


@generate.command()
def laser(
    out: Out,
    tubes: Annotated[
        int, typer.Option(min=1, max=10_000, metavar="N", help="How many photomultipliers there are.")
    ] = 2212,
    shots: Annotated[
        int,
        typer.Option(
            min=1, max=10_000, metavar="N", help="How often the laser flashes. A tube sees a tenth."
        ),
    ] = 1000,
    seed: Seed = 0,
) -> None:
    """Write hits.csv for calibrate laser, and the true offsets to truth.csv.

    Channel 0 has the laser's trigger, and the last channel has the detector's own trigger. The light takes
    250 ns to the tubes. Their hits come 310 ns after it, and the detector's trigger 420 ns after it.
    """
    _rehearsals().write_laser(out, seed, tubes, shots)


@generate.command()
def traces(out: Out, seed: Seed = 0) -> None:
    """Write oscilloscope traces for calibrate waveform: echo.csv, beam-50ns.csv and beam-5ns.csv.

    CH1 is a beam monitor with a delay of 580 ns. CH2 is a pick-up 70 m upstream, whose cable takes 403 ns.
    """
    _rehearsals().write_traces(out, seed)


@generate.command()
def receiver(
    out: Out,
    seconds: Annotated[
        int, typer.Option(min=2, max=864_000, metavar="N", help="The capture's length.")
    ] = 600,
    move: Annotated[
        str, typer.Option(metavar="METRES", help="How far east the antenna is moved, halfway through.")
    ] = "0m",
    start: Annotated[str, typer.Option(metavar="DATE", help="When the capture begins.")] = _START,
    seed: Seed = 0,
) -> None:
    """Write receiver.sbf, a Septentrio's messages, for receiver status."""
    _rehearsals().write_receiver(out, start, seed, seconds, parse_metres(move, "--move"))
