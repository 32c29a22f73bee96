"""Makes runs with faults, and judges them: were its times honest, and was each fault named?"""

import heapq
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import repeat
from pathlib import Path
from typing import NamedTuple

import numpy as np

from deepstamp import Decoder, Flag, Site, decode_files
from deepstamp.formats import arrivals
from deepstamp.formats.faults import FaultName
from deepstamp.formats.records import Format
from deepstamp.monitor.diagnoser import Diagnoser
from deepstamp.monitor.findings import Finding
from deepstamp.monitor.observer import Observer
from deepstamp.raw.folder import read_arrivals

from .scenario import Fault, Scenario
from .signals import SECOND
from .truth import errors_ns, read_truth
from .world.calendar import parse_start, unix_from_gps
from .world.facility import DEFAULT_START, World
from .world.faults import Schedule
from .world.receiver import LEAD

NOISY_ALLOWANCE_NS = 40  # by which a start edge can be out in `ascii` without showing
_ASKING_NS = 10**8
STEPS = (FaultName.LABEL_STEP, FaultName.LABEL_STEP_BACK, FaultName.PULSE_STEP)
# The faults of the sweep, after which good times are due within five pulses. Seeds depend on their order.
SWEPT_FAULTS = tuple(name for name in FaultName if name not in STEPS)
_SIGMA_HOLDS = (Flag.HOLDOVER | Flag.BIAS_PREDICTED | Flag.AFTER_LOSS).value


class Times(NamedTuple):
    unflagged: int
    wrong: int  # of those, beyond five `sigma_ns` and any allowance
    worst: float  # in `sigma_ns`, after the allowance
    recovery: float  # pulses from the end of the last fault to the last edge that has no good time
    overrated: int  # beyond the same limit, with only flags under which `sigma_ns` is said to hold


def _fault(cause: FaultName, start_s: float, length_s: float) -> Fault:
    return Fault(cause, round(start_s * SECOND), round(length_s * SECOND))


def random_scenario(
    rng: np.random.Generator, causes: Sequence[FaultName], format: str, pulse_rate: int
) -> Scenario:
    """Faults of up to 20 s that begin within 8 s of each other, at any phase, on either pulse set-up."""
    start, faults, end = rng.uniform(8, 24), [], 0.0
    for cause in causes:
        longest = 3 if cause == FaultName.OVERFLOW else 20
        begins, length = start + rng.uniform(0, 8), float(rng.uniform(0.05, 1) ** 2 * longest)
        faults.append(_fault(cause, begins, length))
        end = max(end, begins + length)
    return Scenario(
        seconds=end + 12,
        format=format,
        pulse_rate=pulse_rate,
        pulse_on="receiver" if rng.random() < 0.5 else None,
        event_rate=float(rng.choice([0.5, 10, 10])) * pulse_rate,
        drifts_ppm=(rng.uniform(-2, 2),),
        faults=tuple(faults),
        seed=int(rng.integers(2**31)),
    )


def naming_scenario(cause: FaultName, format: str, pulse_rate: int, seed: int) -> Scenario:
    """One fault of 5 to 12 s, or of an hour at the rubidium, among the Master and four Slaves."""
    rng = np.random.default_rng([seed, list(FaultName).index(cause), pulse_rate, len(format)])
    start, length = rng.uniform(12, 14), rng.uniform(5, 6 if cause == FaultName.OVERFLOW else 12)
    length = 3600 if cause == FaultName.RUBIDIUM_UNLOCKED else length
    return Scenario(
        seconds=start + length + 10,
        format=format,
        pulse_rate=pulse_rate,
        slaves=4,
        event_rate=min(5, 60 / length),
        faults=(_fault(cause, start, length),),
        seed=int(rng.integers(2**31)),
    )


def fault_span_ns(scenario: Scenario) -> tuple[int, int]:
    """From the start of the first fault to the end of the last, in Unix time, with the built-in receiver."""
    spans = Schedule(scenario.faults, round((scenario.seconds or 0) * SECOND)).spans(*FaultName)
    zero = int(unix_from_gps(np.array([parse_start(scenario.start or DEFAULT_START)]))[0]) - LEAD // 1000
    return zero + min(span.start for span in spans) // 1000, zero + max(span.stop for span in spans) // 1000


def judge_times(scenario: Scenario, run: Path, slave: str = "slave0", causal: bool = False) -> Times:
    """`run` is the folder that the scenario was simulated into. `causal` decodes as `read` does."""
    decoder = Decoder(site=Site.load(run / "site.toml"), slave=slave, causal=causal)
    events, truth = (
        np.concatenate(list(decode_files([run / f"{slave}.raw"], decoder))),
        read_truth(run, slave),
    )
    is_native = scenario.slave_settings.format == Format.NATIVE
    events = events[events["flags"] | _SIGMA_HOLDS == _SIGMA_HOLDS]
    allowance = NOISY_ALLOWANCE_NS * (scenario.has_fault(FaultName.FIBER_NOISY) and not is_native)
    pulls = (np.abs(errors_ns(events, truth)) - allowance) / events["sigma_ns"]
    # In `native`, `after_loss` goes to a channel's next event, however much later. Its time is good.
    good = np.isin(events["flags"], [0, Flag.AFTER_LOSS * is_native])
    # A flagged event's `sigma_ns` takes the oscillator to be sound where no pulse shows otherwise.
    overrated = int((~(pulls[~good] <= 5)).sum()) * (not scenario.has_fault(FaultName.OSCILLATOR_DRIFT))
    events, pulls = events[good], pulls[good]

    end, given = fault_span_ns(scenario)[1], np.sort(events["unix_ns"])
    later = truth["unix_ns"][truth["unix_ns"] > end]
    missing = later[np.searchsorted(given, later - 1000) == np.searchsorted(given, later + 1000)]
    recovery = (int(missing.max(initial=end)) - end) * 1000 / scenario.period
    return Times(len(events), int((~(pulls <= 5)).sum()), float(pulls.max(initial=0)), recovery, overrated)


class Naming(NamedTuple):
    delay_s: float  # from the first symptom until the fault was among the causes given
    findings: list[Finding]  # at the end


def _pieces(raw: Path) -> Iterator[tuple[int, bytes]]:
    data, (counts, times) = raw.read_bytes(), read_arrivals(arrivals.path_for(raw))
    for start, stop, time in zip([0, *counts.tolist()], counts.tolist(), times.tolist(), strict=False):
        yield time, data[start:stop]


def replay(run: Path, units: Sequence[str]) -> Iterator[tuple[tuple[int, bytes], str]]:
    """Each piece of each stream as the host got it, with its time and its unit."""
    return heapq.merge(*(zip(_pieces(run / f"{unit}.raw"), repeat(unit)) for unit in units))


def first_symptom_ns(scenario: Scenario, run: Path) -> int:
    """The first pulse after the fault began, which is as early as any stream could show it.

    For `overflow` it is the first report of a loss. For `oscillator-drift` the phase must first have
    moved by one step of the count.
    """
    start = fault_span_ns(scenario)[0]
    if scenario.has_fault(FaultName.OVERFLOW) and scenario.slave_settings.format != Format.PAPER:
        observer = Observer("slave0")
        return next(
            t for t, data in _pieces(run / "slave0.raw") if any(o.lost for o in observer.feed(data, t))
        )
    if scenario.has_fault(FaultName.OSCILLATOR_DRIFT):
        is_native = scenario.slave_settings.format == Format.NATIVE
        healthy, failing = (
            World(each).halls[0].oscillator for each in (replace(scenario, faults=()), scenario)
        )
        times = scenario.faults[0].start_ps + LEAD + np.arange(600) * (SECOND // 10)
        moved = np.abs(failing.local(times) - healthy.local(times)) >= (2000 if is_native else 20_000)
        start += int(np.argmax(moved)) * 10**8
    period = scenario.period // 1000
    return -(-start // period) * period


def judge_naming(scenario: Scenario, run: Path, units: Sequence[str] | None = None) -> Naming:
    """Streams a run with one fault into a Diagnoser, as its bytes arrived."""
    units = units or ["master", *(f"slave{n}" for n in range(scenario.slaves))]
    diagnoser, named, asked = Diagnoser(units, Site.load(run / "site.toml")), math.inf, 0
    cause = scenario.faults[0].name.removesuffix("-back")  # labels that step either way are one cause
    for (time, data), unit in replay(run, units):
        diagnoser.feed(unit, data, time)
        if named == math.inf and time - asked > _ASKING_NS:
            asked = time
            if any(cause in finding.causes for finding in diagnoser.findings()):
                named = time
    return Naming((named - first_symptom_ns(scenario, run)) / 1e9, diagnoser.findings())
