"""`deepstamp simulate`."""

import sys
import textwrap
from pathlib import Path
from typing import Annotated, Any

import typer

from ..formats.faults import FaultName, InputFault, LineFault
from ..formats.records import Format
from ..site.settings import parse_settings
from ..units import counted, parse_duration
from . import _settings
from ._progress import progress
from ._stopping import until_stopped

# The backspace keeps the lines as they are, so that no name is broken at its hyphen.
_FAULT_HELP = (
    "Add a fault: fiber-cut@20s+30s cuts the fibre for 30 s, from 20 s into the run. May be repeated.\n\n\b\n"
    + textwrap.fill(
        f"Names: {', '.join(FaultName)}, {InputFault.DEAD}:CHANNEL. "
        f"With --fine, and then :CHANNEL or :link: {', '.join(LineFault)}.",
        46,
        break_on_hyphens=False,
    )
)


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text)


def _warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr)


def _warn_of_refused_marks(master: Path) -> None:
    from ..formats.link import State
    from ..monitor.observer import Observer
    from ..monitor.status import PAPER_REFUSES, paper_refuses

    with master.open("rb") as file:
        marks = [seen for seen in Observer("master").feed(file.read(1 << 16), 0) if seen.state == State.MARK]
    if marks and paper_refuses(marks[-1]):
        _warn(PAPER_REFUSES)


def simulate(
    out: Annotated[Path, _option("DIR", "The folder for the simulated recording.")],
    seconds: Annotated[
        float | None,
        _option("N", "How many seconds to simulate. [default: 10, or the whole of --gnss or --events]"),
    ] = None,
    engine: Annotated[
        str | None,
        _option(
            "model|rtl",
            "`model` is a fast model of the boards. `rtl` simulates the real FPGA logic, and is much "
            "slower. [default: model]",
        ),
    ] = None,
    format: _settings.FormatName = None,
    link: Annotated[
        str | None,
        _option("uart|ethernet", "How the boards send their data to the computer. [default: uart]"),
    ] = None,
    gnss: Annotated[
        Path | None,
        _option(
            "CAPTURE", "Replay this capture of a real receiver (SBF, UBX or NMEA) instead of simulating one."
        ),
    ] = None,
    receiver: Annotated[
        str | None, _option("sbf|ubx|nmea", "The receiver's protocol. [default: that of --gnss, or sbf]")
    ] = None,
    built: Annotated[
        str | None,
        _option(
            "DATE",
            "The Master takes any date before this one as a fault of the receiver. [default: 2014-01-05]",
        ),
    ] = None,
    start: Annotated[
        str | None, _option("TIME", "When the run begins. [default: 2026-03-01T12:00:00Z]")
    ] = None,
    pulse_rate: Annotated[
        int | None, _option("1|10", "How many pulses the receiver sends each second. [default: 1]")
    ] = None,
    pulse_on: Annotated[
        str | None,
        _option("gps|receiver", "Whether the receiver's pulse follows GPS time or the receiver's own clock."),
    ] = None,
    receiver_baud: Annotated[
        int | None, _option("N", "The baud rate of the receiver's serial line. [default: 115200]")
    ] = None,
    receiver_drift_ppm: Annotated[
        float | None,
        _option("PPM", "The frequency error of the simulated receiver's clock. [default: -0.097]"),
    ] = None,
    rubidium: Annotated[
        bool, typer.Option("--rubidium", help="Run the simulated receiver from a rubidium clock.")
    ] = False,
    slaves: Annotated[int | None, _option("N", "How many Slaves to simulate. [default: 1]")] = None,
    baud: Annotated[
        int | None, _option("N", "The baud rate of the Slaves' ports. [default: 1000000]")
    ] = None,
    events: Annotated[
        Path | None,
        _option(
            "FILE.csv",
            "Send these events to every Slave, instead of random ones. The table needs the columns channel "
            "and unix_ns.",
        ),
    ] = None,
    event_rate: Annotated[
        float | None, _option("HZ", "The rate of random events at each Slave. [default: 10]")
    ] = None,
    fiber_delay: Annotated[
        list[str] | None,
        _option(
            "DELAY",
            "The delay from the Master to a Slave. Repeat the option for each Slave. [default: 45977ns; "
            "with --solo, 7.8ns]",
        ),
    ] = None,
    drift_ppm: Annotated[
        list[float] | None,
        _option(
            "PPM",
            "The frequency error of a Slave's oscillator. Repeat the option for each Slave. [default: 0.2]",
        ),
    ] = None,
    oscillator: Annotated[
        str | None,
        _option(
            "ocxo|tcxo|crystal",
            "The Slaves' oscillators: oven-controlled, temperature-compensated, or a plain crystal. "
            "[default: ocxo]",
        ),
    ] = None,
    allan_deviation: Annotated[
        float | None,
        _option(
            "X",
            "The oscillators' flicker noise, as an Allan deviation. [default: set by --oscillator; 1e-11 "
            "for ocxo]",
        ),
    ] = None,
    white_fm: Annotated[
        float | None,
        _option("X", "Give the oscillators white frequency noise with this Allan deviation at 1 s."),
    ] = None,
    random_walk_fm: Annotated[
        float | None,
        _option("X", "Give the oscillators random-walk frequency noise with this Allan deviation at 1 s."),
    ] = None,
    wander: Annotated[
        list[str] | None,
        _option(
            "SIZE@PERIOD",
            "Make the oscillators' frequency swing by SIZE once every PERIOD, as in 20ppb@8.3s. May be "
            "repeated.",
        ),
    ] = None,
    frequency_record: Annotated[
        Path | None,
        _option(
            "FILE",
            "Make the oscillators follow the measured frequencies in this file, which has one for each "
            "second.",
        ),
    ] = None,
    pulse_jitter: Annotated[
        str | None, _option("RMS", "Add white jitter to the receiver's pulse, as in 5ns.")
    ] = None,
    unreported_sawtooth: Annotated[
        bool,
        typer.Option(
            "--unreported-sawtooth",
            help="Make the simulated receiver report its pulse's error (the sawtooth) as 0.",
        ),
    ] = False,
    rough_from: Annotated[
        str | None,
        _option("START", "How long into the run the added jitter, noise and wander begin. [default: 0s]"),
    ] = None,
    fault: Annotated[list[str] | None, _option("NAME@START[+LENGTH]", _FAULT_HELP)] = None,
    inputs: Annotated[
        int | None, _option("N", "How many inputs each Slave has: 4 gives the channels 0 to 3. [default: 10]")
    ] = None,
    channels: _settings.Channels = None,
    falling: _settings.Falling = None,
    holdoff: _settings.Holdoff = None,
    or_channels: _settings.OrChannels = None,
    or_holdoff: _settings.OrHoldoff = None,
    solo: Annotated[
        bool,
        typer.Option(
            "--solo",
            help="Simulate one solo board. Unless you also give a receiver, events or faults, it is wired "
            "for `selftest`.",
        ),
    ] = False,
    unplug: Annotated[
        list[str] | None,
        _option("CHANNEL|link|link_gate", "Leave this jumper wire off the solo board. May be repeated."),
    ] = None,
    seed: Annotated[
        int | None, _option("N", "The random seed. The same seed gives the same files. [default: 0]")
    ] = None,
    fine: Annotated[
        bool,
        typer.Option("--fine", help="Give the Slaves delay lines, for fine time. Implies --format native."),
    ] = False,
    taps: Annotated[
        Path | None,
        _option(
            "taps.json",
            "With --fine: use the delay lines that `build --fine` described in this file. [default: those "
            "of a ULX3S]",
        ),
    ] = None,
    line_drift_percent: Annotated[
        float | None,
        _option(
            "N", "With --fine: slow the delay lines down by N percent an hour, as when a board warms up."
        ),
    ] = None,
    event_pattern: Annotated[
        str | None,
        _option(
            "NAME",
            "How the events are spread in time: `random`; `locked` to the Slave's clock; in `pairs` 12 ns "
            "apart; or `shared` by two channels. [default: random]",
        ),
    ] = None,
    free_input: Annotated[
        int | None,
        _option("N", "Give this input of the solo board a generator's signal instead of the test pulse."),
    ] = None,
    live: Annotated[
        bool,
        typer.Option(
            "--live",
            help="Run in real time until Ctrl-C, and serve each board on a pseudo-terminal that `record` "
            "can read.",
        ),
    ] = False,
) -> None:
    """Simulate a whole installation, to try deepstamp without hardware.

    It writes what each board would send, a site.toml, and the true times of the events. To begin, run
    `deepstamp simulate --out run`, and then `deepstamp decode run/slave0.raw --site run/site.toml`.
    """
    options = dict(locals())  # each is named as its field in `Scenario`, or is dealt with below
    from ..backends import backend
    from ..time.text import format_time, parse_day, parse_option

    sim = backend("sim")
    del options["out"], options["live"]
    options["fiber_delays_ps"] = tuple(
        parse_duration(d, "--fiber-delay") for d in options.pop("fiber_delay") or ()
    )
    names = ("channels", "falling", "holdoff", "or_channels", "or_holdoff")
    options["settings"] = parse_settings(**{name: options.pop(name) for name in names})
    options["built"] = None if built is None else parse_day(built, "--built")
    if start is not None:  # `now` must be one instant for every part of the run
        options["start"] = format_time(parse_option(start, "--start"))
    options["unplugged"] = tuple(options.pop("unplug") or ())
    options["drifts_ppm"] = tuple(options.pop("drift_ppm") or ())
    options["wanders"] = tuple(map(sim.Wander.parse, options.pop("wander") or ()))
    options["pulse_jitter_ps"] = parse_duration(options.pop("pulse_jitter") or "0s", "--pulse-jitter")
    options["rough_from_ps"] = parse_duration(options.pop("rough_from") or "0s", "--rough-from")
    options["faults"] = tuple(map(sim.Fault.parse, options.pop("fault") or ()))
    scenario = sim.Scenario(**{name: value for name, value in options.items() if value not in (None, ())})
    if any(fault.name == FaultName.MASTER_RESET and fault.length_ps for fault in scenario.faults):
        _warn("master-reset has no length; to keep the Master down for a time, use master-off")
    if live:
        with until_stopped():
            sim.simulate_live(scenario, out, ready=lambda: print("ready", flush=True), warn=_warn)
        return
    with progress() as report:
        counts = sim.simulate(scenario, out, report)
    where = "a solo board" if solo else counted(len(counts), "Slave")
    what = where if scenario.is_selftest else f"{counted(sum(counts), 'event')} at {where}"
    print(f"wrote {out}: {what}", file=sys.stderr)
    if scenario.slave_settings.format == Format.PAPER and not solo:
        _warn_of_refused_marks(out / "master.raw")
    if not sum(counts) and event_rate != 0 and not scenario.is_selftest:
        _warn(
            "no events; give more --seconds, since events start at the fourth pulse and stop two before the "
            "end"
        )
