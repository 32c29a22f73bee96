"""Builds the world of one scenario."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from deepstamp.errors import InputError
from deepstamp.files import read_bytes
from deepstamp.formats.faults import FaultName
from deepstamp.formats.receivers import Protocol

from ..scenario import MAX_SECONDS, Scenario
from ..signals import SECOND, Serial, Times, Trace
from . import capture, module_capture, modules
from .calendar import parse_start
from .events import EventFile, Events, read_events
from .faults import Schedule, Span
from .fiber import Fiber
from .lines import Lines
from .oscillator import AGEING, Oscillator, rc_noise
from .outages import with_outages
from .placements import read_placement
from .receiver import LEAD, Receiver, built_in
from .reference import ReceiverClock
from .roughness import disturbances, read_frequency_record, recorded_frequency
from .steps import label_errors_ms, with_moved_pulses
from .surroundings import (
    MASTER_ALLAN_DEVIATION,
    MASTER_PPM,
    Stream,
    Surroundings,
    check_start,
    own_schedule,
    random,
)

DEFAULT_START = "2026-03-01T12:00:00Z"
DEFAULT_SECONDS = 10
DRAIN_SECONDS = 35  # the receiver runs on for as long as a Slave could need to empty its FIFO
_MAX_CAPTURE_BYTES = 1 << 30
_LOCK_SECONDS = 10  # allowed before the first event of a file


@dataclass(frozen=True)
class Hall:
    """One Slave's surroundings."""

    oscillator: Oscillator
    fiber: Fiber
    usb_stalled: Trace
    lives: list[Span]  # from each start of the board to its next reset
    noises: list[Trace]  # in each, of the RC oscillator from which the board draws its boot identity
    lines: Lines | None  # of a fine build


def _protocol(scenario: Scenario, data: bytes) -> Protocol:
    """The best in which a capture gives the time, of those that the scenario allows."""
    allowed = [Protocol(scenario.receiver)] if scenario.receiver else list(Protocol)
    for protocol in allowed:
        if (
            capture.gives_time(data)
            if protocol == Protocol.SBF
            else module_capture.gives_time(protocol, data)
        ):
            return protocol
    needs = {
        Protocol.SBF: "no SBF block 4006, 4007, 5914 or 5911",
        Protocol.UBX: "no UBX NAV-TIMEGPS, NAV-SOL or TIM-TP",
        Protocol.NMEA: "no NMEA RMC, or ZDA with a fix in GGA, GNS, GLL or GSA",
    }
    raise InputError(
        f"{scenario.gnss}: nothing in it gives a valid time: {'; '.join(needs[p] for p in allowed)}; "
        "--gnss needs a receiver's own output, as `deepstamp receiver setup` sets it"
    )


class World:
    """`pulses` and `serial` are what reaches the Master's pins, where `serial_glitches` invert the line.

    Its `scenario` names the protocol that was found in a capture.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._file = read_events(scenario.events, scenario.inputs) if scenario.events else None
        receiver, self.count = self._receiver(self._file)
        self.zero_gps_ns = receiver.first_label_ns - LEAD // 1000
        self.last_pulse = LEAD + (self.count - 1) * scenario.period
        self.horizon = self.last_pulse + DRAIN_SECONDS * SECOND

        schedule = Schedule(scenario.faults, self.horizon)
        receiver = with_moved_pulses(scenario, self._rng(Stream.JITTER), schedule, receiver)
        receiver = with_outages(self.scenario, self._rng(Stream.OUTAGE), schedule, receiver)
        self.pulses: Times = receiver.pulses
        self.serial: Serial = receiver.serial
        self._surroundings = Surroundings(self.scenario, schedule, Span(0, self.horizon))
        self.serial_glitches = self._surroundings.serial_glitches()

        self._record = None
        if scenario.frequency_record:
            self._record = read_frequency_record(scenario.frequency_record, self.count / scenario.pulse_rate)
        self._taps = read_placement(scenario.taps, scenario.inputs) if scenario.fine else None
        self.halls = [self._hall(n) for n in range(scenario.slaves)]
        if scenario.solo:  # one FPGA, with one clock and one reset
            self.master_oscillator = self.halls[0].oscillator
            self.master_lives = self.halls[0].lives
        else:
            self.master_oscillator = Oscillator(
                self._rng(Stream.MASTER), self.horizon / SECOND, MASTER_PPM, MASTER_ALLAN_DEVIATION
            )
            self.master_lives = schedule.lives(FaultName.MASTER_OFF, FaultName.MASTER_RESET)

    def events(self, slave: int, locked: int) -> Events:
        """The events at one Slave. Random ones begin once the mark sent at `locked` has arrived."""
        period = self.scenario.period
        stop = self.last_pulse - period
        if self._file:
            events = self._file.place(self.zero_gps_ns, self.last_pulse + period)
        else:
            events = self._surroundings.random_events(slave, self.halls[slave].oscillator, locked, stop)
        return self._surroundings.with_faults(slave, events, stop)

    def _hall(self, n: int) -> Hall:
        own = own_schedule(self.scenario, n, self.horizon)
        oscillator = self._oscillator(n, oven_off=own.during(FaultName.OSCILLATOR_DRIFT))
        lives, rng = own.lives(FaultName.SLAVE_RESET), self._rng(Stream.NOISE, n)
        return Hall(
            oscillator=oscillator,
            fiber=self._surroundings.fiber(n, self.pulses),
            usb_stalled=own.during(FaultName.USB_STALL),
            lives=lives,
            noises=[rc_noise(rng) for _ in lives],
            lines=self._lines(n, own),
        )

    def _lines(self, n: int, schedule: Schedule) -> Lines | None:
        """The delay lines of Slave `n`. All Slaves have one placement, each on a chip of its own."""
        if self._taps is None:
            return None
        lines = Lines.drawn(self._rng(Stream.LINES, n), self._taps, self.scenario.line_drift_percent / 100)
        return lines.with_faults({lane: schedule.of_line(lane) for lane in lines.lanes})

    def _oscillator(self, n: int, oven_off: Trace) -> Oscillator:
        """The oscillator of Slave `n`. Slaves begin at evenly spaced places in a frequency record."""
        scenario = self.scenario
        found = disturbances(scenario, self._rng(Stream.ROUGHNESS, n), self.horizon)
        flicker = scenario.oscillator_kind.flicker_fm
        ageing = AGEING
        if self._record is not None:  # which has its own noise and ageing
            first = n * len(self._record) // scenario.slaves
            found.append(recorded_frequency(self._record, first, self.horizon))
            flicker = scenario.allan_deviation or 0
            ageing = 0
        return Oscillator(
            self._rng(Stream.SLAVE, n),
            seconds=self.horizon / SECOND,
            ppm=scenario.drift_ppm(n),
            allan_deviation=flicker,
            oven_off=oven_off,
            disturbances=found,
            ageing=ageing,
        )

    def _rng(self, *stream: int) -> np.random.Generator:
        return random(self.scenario, *stream)

    def _receiver(self, file: EventFile | None) -> tuple[Receiver, int]:
        """The receiver, and the number of pulses in the run proper."""
        scenario = self.scenario
        rate, period_ns = scenario.pulse_rate, scenario.period // 1000
        count = None if scenario.seconds is None else max(round(scenario.seconds * rate), 1)
        if scenario.gnss:
            data = read_bytes(scenario.gnss, _MAX_CAPTURE_BYTES)
            self.scenario = replace(scenario, receiver=_protocol(scenario, data))
            replay = capture.replay if self.scenario.receiver == Protocol.SBF else module_capture.replay
            receiver = replay(scenario.gnss, data, self.scenario, self._rng(Stream.RECEIVER))
            if count is not None and count > len(receiver.pulses):
                raise InputError(
                    f"--seconds is {scenario.seconds:g}, but {scenario.gnss} lasts "
                    f"{len(receiver.pulses) / rate:g} s; lower --seconds, or leave it out"
                )
            return receiver, count or len(receiver.pulses)

        if file and not scenario.start:
            first = (int(file.gps_ns[0]) // 10**9 - _LOCK_SECONDS) * 10**9
        else:
            first = -(-parse_start(scenario.start or DEFAULT_START) // period_ns) * period_ns
        if count is None:
            count = (
                max((int(file.gps_ns[-1]) - first) // period_ns + 3, 1) if file else DEFAULT_SECONDS * rate
            )
        if count > MAX_SECONDS * rate:
            raise InputError(
                f"{scenario.events}: the last event is over {MAX_SECONDS} s after the start; give a later "
                "--start, or fewer events"
            )
        check_start(first)
        pulses = count + DRAIN_SECONDS * rate
        schedule = Schedule(scenario.faults, LEAD + pulses * scenario.period)
        errors_ms = label_errors_ms(schedule, LEAD + np.arange(pulses) * scenario.period)
        if scenario.receiver not in (None, Protocol.SBF):
            return modules.built_in(scenario, self._rng(Stream.RECEIVER), first, errors_ms), count
        clock = partial(ReceiverClock(scenario, self._rng(Stream.CLOCK)).run, schedule)
        return built_in(scenario, self._rng(Stream.RECEIVER), first, errors_ms, clock), count
