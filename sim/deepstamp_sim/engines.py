"""Runs the boards in a world, as a model or as gateware. Results are in true time."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from deepstamp.errors import InputError
from deepstamp.formats import link, records, status
from deepstamp.formats.timing import AGREEMENTS_TO_LOCK, Timing

from .lives import MASTER_HZ, Life, Link, MasterLife, heard_by
from .model.slave import run_slave
from .rtl.ethernet import read_datagrams
from .scenario import Scenario
from .signals import MS, SECOND, Serial, Trace
from .world.events import Events
from .world.facility import World
from .world.faults import Span
from .world.oscillator import Oscillator, boot_identity
from .world.receiver import LEAD, PULSE_WIDTH

if TYPE_CHECKING:
    from .rtl.boards import RtlMaster, RtlSlave

_QUIET = 10 * MS  # a run ends where no port has sent anything for this long, or is about to
_LAST_PACKET = 40 * MS

# What is being done, and how much of it is done, from 0 to 1.
Progress = Callable[[str, float], None]


@dataclass(frozen=True)
class Streams:
    master: Serial
    slaves: list[Serial]
    events: list[Events]
    end: int


def _model_master(world: World) -> tuple[list[Link], Serial]:
    """The Master's packets, and its status stream."""
    links = []
    ports = []
    for span in world.master_lives:
        master = MasterLife(world.scenario, Life(world.master_oscillator, span))
        packets, port = master.run(world.pulses, world.serial, world.serial_glitches, world.horizon)
        links.append(packets)
        ports.append(port)
    return links, Serial.joined(ports)


def quiet_after(time: int, ports: list[Serial]) -> int:
    busy = np.sort(np.concatenate([port.starts[port.starts > time - _QUIET] for port in ports]))
    busy = np.concatenate([[time - _QUIET], busy, [np.iinfo(np.int64).max]])
    return int(busy[np.argmax(np.diff(busy) > 2 * _QUIET)]) + _QUIET


def run_model(world: World, progress: Progress) -> Streams:
    scenario = world.scenario
    progress("simulating", 0)
    links, status_port = _model_master(world)
    marks = (
        int(start)
        for each in links
        for packet, start in zip(each.sent, each.starts, strict=True)
        if link.PACKET.unpack(packet.word)["state"] == link.State.MARK
    )
    locked = next(marks, LEAD + AGREEMENTS_TO_LOCK * scenario.period)

    ports, events, end = [status_port], [], world.last_pulse + _LAST_PACKET
    for n, hall in enumerate(world.halls):
        progress("simulating", (n + 1) / (len(world.halls) + 1))
        events.append(world.events(n, locked))
        parts = []
        for span, noise in zip(hall.lives, hall.noises, strict=True):
            life = Life(hall.oscillator, span)
            seen = life.holds(events[n].times)
            slave = run_slave(
                Timing(records.CORE_HZ),
                *heard_by(hall.fiber, life, links),
                events[n].channels[seen],
                life.local(events[n].times[seen]),
                life.length() + SECOND * (span.stop < world.horizon),
                board=n + 1,
                boot=boot_identity(noise),
                lines=hall.lines.on_clock(life.true) if hall.lines else None,
                **scenario.slave_options,
            )
            parts.append(life.port(slave.serial))
            if slave.emptied:
                end = max(end, min(int(life.true(np.array([slave.emptied]))[0]), span.stop))
        ports.append(Serial.joined(parts))
    end = quiet_after(end, ports)
    progress("simulating", 1)
    ports = [port.where(port.starts < end) for port in ports]
    return Streams(ports[0], ports[1:], events, end)


def run_rtl(world: World, progress: Progress) -> Streams:
    """The model gives this run its events and its length, and nothing else."""
    scenario = world.scenario
    plan = run_model(world, lambda task, done: None)
    master, slave = compile_boards(scenario, progress)

    def lives(oscillator: Oscillator, spans: list[Span]) -> list[Life]:
        return [Life(oscillator, span) for span in spans if span.start < plan.end]

    def port(life: Life, pins: dict[str, Trace], baud: int) -> Serial:
        return life.port(read_port(pins, baud, life.length(plan.end)))

    pulse = Trace.pulses(world.pulses, PULSE_WIDTH)
    serial = world.serial.where(world.serial.starts < plan.end).trace()
    serial = serial.combined(np.bitwise_xor, world.serial_glitches)
    status_ports, outputs = [], [Trace.steady(0)] * 2
    for life in lives(world.master_oscillator, world.master_lives):
        pins = master.run(
            life.pin(pulse), life.pin(serial), *watched(progress, "Master", life.length(plan.end))
        )
        status_ports.append(port(life, pins, status.BAUD))
        for n, pin in enumerate((pins["link0"], pins["link1"])):
            shone = Trace.of([*life.true(pin.times), life.span.stop], [*pin.values, 0])
            outputs[n] = outputs[n].combined(np.bitwise_or, shone)

    def run_hall(n: int) -> Serial:
        hall, parts = world.halls[n], []
        seen = hall.fiber.carry(outputs[n % 2])
        for life, noise in zip(lives(hall.oscillator, hall.lives), hall.noises, strict=False):
            channels = [life.pin(plan.events[n].trace(c)) for c in range(records.CHANNELS)]
            for c in scenario.settings.falling:
                channels[c] = channels[c].inverted()
            span = watched(progress, f"Slave {n}", life.length(plan.end))
            others = {"noise": noise, "board": Trace.steady(n + 1)}
            lines = hall.lines.on_clock(life.true) if hall.lines else None
            pins = slave.run(channels, life.pin(seen), *span, others, lines)
            parts.append(port(life, pins, scenario.baud))
        return Serial.joined(parts)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        slaves = list(pool.map(run_hall, range(len(world.halls))))
    return Streams(Serial.joined(status_ports), slaves, plan.events, plan.end)


def watched(progress: Progress, task: str, end: int) -> tuple[int, Callable[[int], None]]:
    """The last two arguments of a board's `run`."""
    progress(task, 0)
    return end, lambda time: progress(task, time / end)


def read_port(pins: dict[str, Trace], baud: int, end: float = math.inf) -> Serial:
    """What the host receives: from the Ethernet port if the board has one."""
    return read_datagrams(pins["tx_en"], pins["txd"]) if "txd" in pins else Serial.read(pins["tx"], baud, end)


def compile_boards(scenario: Scenario, progress: Progress) -> tuple["RtlMaster", "RtlSlave"]:
    try:
        from .rtl.boards import RtlMaster, RtlSlave
    except ModuleNotFoundError as error:
        raise InputError(
            f"--engine rtl needs the extra `sim`, and {error.name} is missing; install deepstamp again "
            "with it, as in: pip install '.[sim]'"
        ) from None
    progress("compiling the gateware", 0)
    master = RtlMaster(
        Timing(MASTER_HZ),
        pulse_rate=scenario.pulse_rate,
        receiver_baud=scenario.receiver_baud,
        ethernet=scenario.ethernet and not scenario.solo,
        solo=scenario.solo,
        **scenario.master_options,
    )
    progress("compiling the gateware", 0.4)
    slave = RtlSlave(Timing(records.CORE_HZ), fine=scenario.fine, **scenario.slave_options)
    progress("compiling the gateware", 1)
    return master, slave
