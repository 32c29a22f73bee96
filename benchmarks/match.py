"""`match` on a DAQ's wrapping counter, against the true times: its accuracy, and what faults do to it.

`python -m benchmarks.match [RUNS]` takes so many seeded runs of each case.
"""

import sys
from dataclasses import dataclass

import numpy as np

from deepstamp import InputError
from deepstamp.events import EVENT
from deepstamp.matching import DaqCounter, match_clock

S = 10**9
T0 = 1_772_366_400 * S
TO_GPS = (18 - 315_964_800) * S
TICK_NS = 16
BITS = 31
TURN_NS = TICK_NS * 2**BITS
SYNC_SIGMA_NS = 1.7
KINDS = ("periodic", "dithered", "random")


@dataclass
class Run:
    """A DAQ whose clock is about 30 ppm fast. Each side misses 5% of the pulses. Times are ns after T0."""

    seed: int
    kind: str = "periodic"
    seconds: int = 300
    event_hz: float = 10
    missing: float = 0.05
    bits: int = BITS

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.rng = rng
        pulses = np.arange(1, self.seconds) * S
        if self.kind == "dithered":
            pulses += rng.integers(0, 10**6, len(pulses))
        elif self.kind == "random":
            pulses = np.sort(rng.integers(S, pulses[-1], len(pulses)))
        self.at_slave = pulses[rng.random(len(pulses)) >= self.missing]
        self.at_daq = pulses[rng.random(len(pulses)) >= self.missing]
        self.events = np.sort(rng.integers(pulses[0], pulses[-1], int(self.event_hz * self.seconds)))
        self.rate = rng.normal(30e-6, 0.1e-6)
        self.start_ns = int(rng.integers(0, TURN_NS))
        self.jumps = []  # each is a true time, and by how much the clock jumps then

    def pause(self, start, length, pulses=True, events=True):
        if pulses:
            self.at_daq = self.at_daq[(self.at_daq < start) | (self.at_daq > start + length)]
        if events:
            self.events = self.events[(self.events < start) | (self.events > start + length)]

    def clock_ns(self, times):
        ns = self.start_ns + times + np.rint(times * self.rate).astype(np.int64)
        return ns + sum(size * (times >= when) for when, size in self.jumps)

    def counts(self, times):
        return self.clock_ns(times) // TICK_NS % 2**self.bits

    def sync(self):
        events = np.zeros(len(self.at_slave), EVENT)
        noise_ps = np.rint(self.rng.normal(0, SYNC_SIGMA_NS * 1000, len(events))).astype(int)
        events["gps_ns"] = T0 + TO_GPS + self.at_slave + noise_ps // 1000
        events["ps"] = noise_ps % 1000
        events["sigma_ns"] = SYNC_SIGMA_NS
        return events

    def offset_ns(self):
        """When the counter last read zero before the first pulse, wrong by 0.2 s."""
        return T0 + int(self.at_daq[0] - self.counts(self.at_daq[:1])[0] * TICK_NS) + S // 5

    def match(self):
        offsets = [self.offset_ns()] if self.kind == "periodic" else []
        return match_clock(
            self.sync(),
            self.counts(self.at_daq),
            0,
            offsets,
            DaqCounter(TICK_NS, self.bits if self.bits == BITS else None),
        )

    def judged(self):
        """The events' errors, those over their `sigma_ns`, and their flags."""
        mapped = self.match().apply(self.counts(self.events))
        errors = (mapped.unix_ns - T0 - self.events).astype(float)
        return errors, errors / mapped.sigma_ns, mapped.flags


def moment(run):
    return int(run.rng.integers(20 * S, run.seconds * S // 2))


def any_size(run):
    """From 100 ns to 10 s, in either direction."""
    return int(10 ** run.rng.uniform(2, 10)) * int(run.rng.choice([-1, 1]))


def healthy(run):
    pass


def excursion(run, size=None):
    """The clock is wrong during one to five of the pulses that both sides saw."""
    seen = np.intersect1d(run.at_daq, run.at_slave)
    first = np.searchsorted(seen, moment(run))
    last = first + run.rng.integers(0, 5)
    size = size or any_size(run)
    run.jumps.append((run.rng.integers(seen[first - 1] + 1, seen[first]), size))
    run.jumps.append((run.rng.integers(seen[last] + 1, seen[last + 1]), -size))


def small_excursion(run):
    excursion(run, int(run.rng.integers(10, 100)))


def excursion_without_wraps(run):
    run.bits = 60
    excursion(run)


def step(run):
    run.jumps.append((moment(run), any_size(run)))


def reset(run):
    when = moment(run)
    run.jumps.append((when, -int(run.clock_ns(np.array([when]))[0])))


def pause_of_both(run):
    run.pause(moment(run), int(run.rng.integers(20 * S, 120 * S)))


def pause_of_pulses(run):
    run.pause(moment(run), int(run.rng.integers(20 * S, 120 * S)), events=False)


def pause_of_events(run):
    run.pause(moment(run), int(run.rng.integers(20 * S, 120 * S)), pulses=False)


def reset_in_a_pause(run):
    when = moment(run)
    run.pause(when - S, int(run.rng.integers(2 * S, 120 * S)))
    run.jumps.append((when, -int(run.clock_ns(np.array([when]))[0])))


def sparse_events(run):
    run.events = run.events[run.rng.random(len(run.events)) < 15 / len(run.events)]


FAULTS = (
    healthy,
    excursion,
    excursion_without_wraps,
    small_excursion,
    step,
    reset,
    pause_of_both,
    pause_of_pulses,
    pause_of_events,
    reset_in_a_pause,
    sparse_events,
)


def main(runs=20):
    print(
        "| Fault | Pulses | Refused | Unflagged | Their error, ns rms | Worst run | Pull rms | Worst pull |"
    )
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    for fault in FAULTS:
        for kind in KINDS:
            results = []
            for seed in range(runs):
                run = Run(seed, kind)
                fault(run)
                try:
                    results.append(run.judged())
                except InputError:
                    continue
            errors, pulls, flags = map(np.concatenate, zip(*results, strict=True))
            clean = flags == 0
            worst = max(rms(errors[flags == 0]) for errors, _, flags in results)
            print(
                f"| {fault.__name__.replace('_', ' ')} | {kind} | {runs - len(results)} | {clean.mean():.1%} "
                f"| {rms(errors[clean]):.2f} | {worst:.2f} | {rms(pulls[clean]):.2f} "
                f"| {np.abs(pulls[clean]).max(initial=0):.1f} |",
                flush=True,
            )


def rms(values):
    return float(np.sqrt(np.mean(values**2))) if len(values) else 0.0


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
