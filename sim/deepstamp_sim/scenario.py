"""What to simulate."""

import math
import re
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any, Self

from deepstamp.errors import InputError
from deepstamp.formats import link, records, sbf
from deepstamp.formats.faults import FaultName, InputFault, LineFault
from deepstamp.formats.fine import LINK_LANE
from deepstamp.formats.options import check_port, check_receiver, choose, within
from deepstamp.formats.receivers import COARSE_ZERO, Protocol
from deepstamp.formats.settings import DEFAULT_SETTINGS, Settings
from deepstamp.units import parse_duration

from .signals import MS, SECOND

ENGINES = ("model", "rtl")
LINKS = ("uart", "ethernet")
EVENT_PATTERNS = ("random", "locked", "pairs", "shared")
LINK_JUMPERS = ("link", "link_gate")
MAX_SECONDS = 10 * 86400
FIBER_DELAY = 45_977_000
SOLO_DELAY = 7_800  # the Master's gate, and 30 cm of jumper wire
_WANDER = re.compile(r"\s*(?P<size>[0-9]+\.?[0-9]*|\.[0-9]+)\s*(?P<unit>ppb|ppm)\s*@(?P<period>.+)")
_CHANNELS = {str(channel): channel for channel in range(records.CHANNELS)}
_LANES = _CHANNELS | {"link": LINK_LANE}
_PPB = {"ppb": 1, "ppm": 1000}


@dataclass(frozen=True, kw_only=True)
class OscillatorKind:
    """The noises of one kind of oscillator, as Allan deviations at 1 s, and its steps of frequency."""

    flicker_fm: float
    white_fm: float = 0
    random_walk_fm: float = 0
    step_ppb: float = 0
    step_every_s: float = math.inf


OSCILLATORS = {
    "ocxo": OscillatorKind(flicker_fm=1e-11),
    "tcxo": OscillatorKind(flicker_fm=5e-10, white_fm=1e-9, step_ppb=30, step_every_s=60),
    "crystal": OscillatorKind(flicker_fm=1e-8, random_walk_fm=5e-9),
}


@dataclass(frozen=True)
class Wander:
    """The oscillator's frequency swings by `ppb` either way, as a sine wave."""

    ppb: float
    period_s: float

    def __post_init__(self) -> None:
        if not 0 <= self.ppb <= 10_000:
            raise InputError(f"--wander: its size is {self.ppb:g} ppb; it must be from 0 to 10000")
        if not 0.001 <= self.period_s <= MAX_SECONDS:
            raise InputError(
                f"--wander: its period is {self.period_s:g} s; it must be from 0.001 to {MAX_SECONDS}"
            )

    @classmethod
    def parse(cls, text: str) -> Self:
        """From `SIZE@PERIOD`, as in `20ppb@8.3s`."""
        match = _WANDER.fullmatch(text)
        if not match:
            raise InputError(f"--wander: {text!r} is not a size and a period; write it as in 20ppb@8.3s")
        period = parse_duration(match["period"], "--wander")
        return cls(ppb=float(match["size"]) * _PPB[match["unit"]], period_s=period / SECOND)


@dataclass(frozen=True)
class Fault:
    """Timed from the first pulse. Without a length it lasts to the end, unless it is a reset.

    A fault of a channel or of a delay line hits that of `lane`: a channel's number, or `fine.LINK_LANE`.
    """

    name: str
    start_ps: int
    length_ps: int | None = None
    lane: int = 0

    def __post_init__(self) -> None:
        names = (*FaultName, *InputFault, *LineFault)
        if self.name not in names:
            raise InputError(f"--fault: {self.name!r} cannot be simulated; choose from {', '.join(names)}")
        if not all(0 <= ps <= MAX_SECONDS * SECOND for ps in (self.start_ps, self.length_ps or 0)):
            raise InputError(f"--fault {self.name}: its start and length must be 0 to {MAX_SECONDS} s")

    @property
    def is_of_line(self) -> bool:
        return self.name in tuple(LineFault)

    @classmethod
    def parse(cls, text: str) -> Self:
        """From `NAME@START[+LENGTH]`. The name may end in `:CHANNEL` or `:link`, to say what is hit."""
        name, at, times = text.partition("@")
        if not at:
            raise InputError(f"--fault: {text!r} has no start; write it as in fiber-cut@20s+30s")
        if ":" in times:
            raise InputError(f"--fault: in {text!r}, put the channel before the @, as in line-stuck:3@20s")
        start, plus, length = times.partition("+")
        name, colon, lane = name.partition(":")
        fault = cls(
            name, parse_duration(start, "--fault"), parse_duration(length, "--fault") if plus else None
        )
        if not colon:
            return fault
        if name == InputFault.DEAD:
            choose(f"--fault {name}: the channel", lane, _CHANNELS)
        elif not fault.is_of_line:
            raise InputError(f"--fault {name} is not a fault of a delay line; leave out ':{lane}'")
        choose(f"--fault {name}: the line", lane, _LANES)
        return replace(fault, lane=_LANES[lane])


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """The options of `deepstamp simulate`; docs/reference/simulation.md describes each.

    Slaves take their fibre delays and drifts from those tuples in turn; with no delays given, they have
    `FIBER_DELAY`, or `SOLO_DELAY` on a solo board. `allan_deviation` replaces the flicker noise of the kind
    of `oscillator`. `white_fm` and `random_walk_fm` are Allan deviations at 1 s,
    and add to its other noises. They, `wanders` and `pulse_jitter_ps` begin at `rough_from_ps`.
    """

    seconds: float | None = None
    engine: str = "model"
    format: str | None = None
    link: str = "uart"
    settings: Settings = DEFAULT_SETTINGS
    solo: bool = False
    unplugged: tuple[str, ...] = ()
    free_input: int | None = None
    gnss: Path | None = None
    receiver: str | None = None
    built: date = COARSE_ZERO
    start: str | None = None
    pulse_rate: int = 1
    pulse_on: str | None = None
    receiver_baud: int = sbf.BAUD
    receiver_drift_ppm: float = -0.097
    rubidium: bool = False
    slaves: int = 1
    baud: int = records.BAUD
    events: Path | None = None
    event_rate: float | None = None
    event_pattern: str = "random"
    fiber_delays_ps: tuple[int, ...] = ()
    drifts_ppm: tuple[float, ...] = (0.2,)
    oscillator: str = "ocxo"
    allan_deviation: float | None = None
    white_fm: float = 0
    random_walk_fm: float = 0
    wanders: tuple[Wander, ...] = ()
    frequency_record: Path | None = None
    pulse_jitter_ps: int = 0
    unreported_sawtooth: bool = False
    rough_from_ps: int = 0
    faults: tuple[Fault, ...] = ()
    inputs: int = records.CHANNELS
    seed: int = 0
    fine: bool = False
    taps: Path | None = None
    line_drift_percent: float = 0

    def __post_init__(self) -> None:
        choose("--engine", self.engine, ENGINES)
        choose("--format", self.format or records.Format.ASCII, records.Format)
        choose("--link", self.link, LINKS)
        choose("--oscillator", self.oscillator, OSCILLATORS)
        choose("--event-pattern", self.event_pattern, EVENT_PATTERNS)
        within("--inputs", self.inputs, 1, records.CHANNELS)
        self.settings.for_inputs(self.inputs)  # refuses a setting for a channel that is not built
        for jumper in self.unplugged:
            choose("--unplug", jumper, (*map(str, range(self.inputs)), *LINK_JUMPERS))
        check_receiver(
            self.receiver or Protocol.SBF,
            pulse_rate=self.pulse_rate,
            baud=self.receiver_baud,
            pulse_on=self.pulse_on,
        )
        check_port(self.baud, self.slave_settings.format if self.ethernet else None)
        for option, number, least, most in (
            ("--seconds", self.seconds, 0.1, MAX_SECONDS),
            ("--slaves", self.slaves, 1, link.MAX_SLAVES),
            ("--receiver-drift-ppm", self.receiver_drift_ppm, -50, 50),
            ("--event-rate", self.event_rate, 0, 50_000_000),
            ("--allan-deviation", self.allan_deviation, 0, 1e-7),
            ("--white-fm", self.white_fm, 0, 1e-7),
            ("--random-walk-fm", self.random_walk_fm, 0, 1e-7),
            ("--pulse-jitter, in ns,", self.pulse_jitter_ps / 1000, 0, 10_000),
            ("--rough-from, in s,", self.rough_from_ps / SECOND, 0, MAX_SECONDS),
            ("--line-drift-percent", self.line_drift_percent, -20, 20),
            ("--free-input", self.free_input, 0, self.inputs - 1),
            ("--seed", self.seed, 0, math.inf),
            *(("--drift-ppm", drift, -50, 50) for drift in self.drifts_ppm),
            *(("--fiber-delay, in ms,", delay / MS, 0, 5) for delay in self.fiber_delays_ps),
        ):
            if number is not None:
                within(option, number, least, most)
        if self.gnss and self.start:
            raise InputError(
                "--gnss and --start exclude each other: a capture has its own date, so leave out --start"
            )
        if self.events and self.event_rate is not None:
            raise InputError("--events and --event-rate exclude each other; give one")
        if self.event_pattern != "random" and (self.events or self.is_selftest):
            other = "leave out --events" if self.events else "give --event-rate too"
            raise InputError(f"--event-pattern arranges random events; {other}")
        self._check_solo()
        self._check_fine()
        if self.has_rubidium and (self.gnss or self.receiver not in (None, Protocol.SBF)):
            raise InputError(
                "--rubidium, reference-cut and rubidium-unlocked need the built-in SBF receiver: "
                + ("a capture's clock cannot be changed" if self.gnss else "a module has no 10 MHz input")
            )
        if self.gnss and self.has_fault(FaultName.LABEL_STEP, FaultName.LABEL_STEP_BACK):
            raise InputError(
                "a step of the labels needs a built-in receiver: a capture's labels cannot be changed"
            )
        if self.unreported_sawtooth and (self.gnss or self.pulse_on == "receiver"):
            raise InputError("--unreported-sawtooth needs a built-in receiver whose pulse follows GPS time")
        if self.frequency_record and self.oscillator != "ocxo":
            raise InputError("--frequency-record and --oscillator exclude each other; give one")
        if self.ethernet and self.has_fault(FaultName.OVERFLOW):
            raise InputError(
                "--fault overflow: on Ethernet that takes too many events to simulate for long; "
                "give --event-rate 20000000 for a short run at --pulse-rate 10"
            )

    def _check_solo(self) -> None:
        if self.unplugged and not self.solo:
            raise InputError("--unplug leaves out a jumper of a solo board; give --solo too")
        if self.free_input is not None and not self.is_selftest:
            raise InputError(
                "--free-input is for a board wired for `selftest`; give --solo, and no receiver or events"
            )
        if not self.solo:
            return
        if self.slaves > 1:
            raise InputError(
                f"--solo is one board with one Slave, but --slaves is {self.slaves}; leave out one of the "
                "two options"
            )
        if self.has_fault(FaultName.MASTER_OFF, FaultName.MASTER_RESET):
            raise InputError(
                "a solo board's Master cannot stop without its Slave; "
                "--fault slave-reset stops the whole board"
            )
        if self.unplugged and not self.is_selftest:
            raise InputError(
                "--unplug is for a board that is wired for `selftest`, with no receiver, events or faults; "
                "to pull the link's jumper here, give --fault fiber-cut@0s"
            )
        if self.is_selftest and (self.pulse_jitter_ps or self.unreported_sawtooth):
            raise InputError(
                "--solo alone simulates a board with its own test pulse and no receiver; for --pulse-jitter "
                "or --unreported-sawtooth, give --receiver too"
            )

    def _check_fine(self) -> None:
        line_faults = [fault for fault in self.faults if fault.is_of_line]
        if not self.fine:
            if line_faults:
                raise InputError(f"--fault {line_faults[0].name} is a fault of a delay line; give --fine too")
            if self.taps or self.line_drift_percent:
                raise InputError("--taps and --line-drift-percent describe delay lines; give --fine too")
        elif self.slave_settings.format != records.Format.NATIVE:
            raise InputError(f"--fine needs format native: {self.format} records have no room for fine times")
        for fault in self.faults:
            if fault.lane not in (*range(self.inputs), LINK_LANE):
                raise InputError(
                    f"--fault {fault.name}: there is no channel {fault.lane} with --inputs {self.inputs}"
                )

    @property
    def is_selftest(self) -> bool:
        """Whether this is a solo board with nothing attached but its own test pulse."""
        other_faults = not all(fault.is_of_line for fault in self.faults)
        attached = self.receiver or self.gnss or self.events or self.event_rate
        return self.solo and not (attached or other_faults)

    def check_faults_begin(self, end: int) -> None:
        """Refuses a fault that would begin after a run has ended, `end` ps after its first pulse."""
        for fault in self.faults:
            if fault.start_ps > end:
                raise InputError(f"--fault {fault.name} starts after the run's end; give more --seconds")

    @property
    def names(self) -> list[str]:
        """The names of the Slaves."""
        return [f"slave{n}" for n in range(self.slaves)]

    def has_fault(self, *names: FaultName) -> bool:
        return any(fault.name in names for fault in self.faults)

    @property
    def oscillator_kind(self) -> OscillatorKind:
        """The Slaves' kind of oscillator, with `allan_deviation` as its flicker noise if that is given."""
        kind = OSCILLATORS[self.oscillator]
        if self.allan_deviation is None:
            return kind
        return replace(kind, flicker_fm=self.allan_deviation)

    @property
    def has_rubidium(self) -> bool:
        return self.rubidium or self.has_fault(FaultName.REFERENCE_CUT, FaultName.RUBIDIUM_UNLOCKED)

    @property
    def ethernet(self) -> bool:
        return self.link == "ethernet"

    @property
    def slave_settings(self) -> Settings:
        """`settings`, with the format that `format` names or that the link or `fine` needs."""
        usual = records.Format.NATIVE if self.ethernet or self.fine else self.settings.format
        return replace(self.settings, format=records.Format(self.format or usual))

    @property
    def slave_options(self) -> dict[str, Any]:
        """For the Slave's core, and for its model."""
        return {
            "settings": self.slave_settings,
            "baud": self.baud,
            "ethernet": self.ethernet,
            "inputs": self.inputs,
        }

    @property
    def master_options(self) -> dict[str, Any]:
        """For the Master's core, and for its model."""
        protocol = Protocol(self.receiver or Protocol.SBF)
        assumed = protocol.setup(link.PULSE_SETUPS[self.pulse_on])
        return {"receiver": protocol, "earliest": self.built, "assumed": assumed}

    @property
    def fast(self) -> int:
        return int(self.pulse_rate != 1)

    @property
    def period(self) -> int:
        return SECOND // self.pulse_rate

    def fiber_delay(self, slave: int) -> int:
        if not self.fiber_delays_ps:
            return SOLO_DELAY if self.solo else FIBER_DELAY
        return self.fiber_delays_ps[slave % len(self.fiber_delays_ps)]

    def drift_ppm(self, slave: int) -> float:
        return self.drifts_ppm[slave % len(self.drifts_ppm)]
