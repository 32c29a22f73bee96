"""Whether the gate ever allows calibration during beam, and how much of the free time it grants."""

from typing import NamedTuple

import numpy as np

from deepstamp.beam import Gate, Period
from deepstamp.beam.gate import Now
from deepstamp_sim.world import accelerator
from deepstamp_sim.world.accelerator import Network

KEY, FREE = b"a key for the benchmark", ("NORTH", "LHC", "STUDY")
START, PERIOD, MS = 1772366400 * 10**9, 1_200_000_000, 10**6
HOSTILE = Network(lost=0.1, stalled=0.2, repeated=0.2, stall_s=(0.05, 5))


class Outcome(NamedTuple):
    during_beam_ns: int
    share: float
    long_share: float  # of the free cycles of 10.8 s or more, those in which 10 s were granted at once


def measure(periods, network, clock_error_ns=0, free=FREE, seed=0, **options):
    """Signed datagrams through a real `Gate`, judged on true time. The gate's clock is ahead by the error."""
    rng, gate = np.random.default_rng(seed), Gate(KEY, free, **options)
    listed = accelerator.cycles(rng, periods)
    which, delay = network.deliver(rng, len(listed))
    sent = np.arange(len(listed)) * PERIOD + rng.integers(0, MS, len(listed))
    arrival = sent[which] + delay
    order = np.argsort(arrival)
    which, arrival, valid = which[order], arrival[order], []
    for n, left, came in zip(which.tolist(), sent[which].tolist(), arrival.tolist(), strict=True):
        datagram = Period(START + n * PERIOD, *listed[n]).pack(START + left, KEY)
        valid.append(gate.receive(datagram, Now(START + came + clock_error_ns, came)).valid_ns)

    beam = np.array([name == accelerator.BEAM for name, _, _ in listed] + [True] * 30)
    before = np.cumsum(beam) - beam

    def beam_ns(until):
        return before[until // PERIOD] * PERIOD + beam[until // PERIOD] * (until % PERIOD)

    promised = arrival + valid  # a detector may hold to this even if the gate takes it back
    granted = np.minimum(promised, np.append(arrival[1:], promised[-1])) - arrival
    cycle_starts = np.array([n - place for n, (_, _, place) in enumerate(listed)])
    long_cycles = sum(name in free and size >= 9 and place == 0 for name, size, place in listed)
    long_grants = np.unique(cycle_starts[which[np.array(valid) >= 10 * 10**9]])
    return Outcome(
        during_beam_ns=int((beam_ns(promised) - beam_ns(arrival)).sum()),
        share=granted.sum() / (~beam).sum() / PERIOD,
        long_share=len(long_grants) / max(long_cycles, 1),
    )


def main():
    print("| Gate | Network | Gate's clock | Periods | During beam | Free time granted | 10 s granted |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for whole_cycle in (False, True):
        for name, network, error_ms, periods in (
            ("The paper's", Network(), 0, 10**6),
            ("With 30% lost", Network(lost=0.3), 0, 10**5),
            ("Bad", HOSTILE, 0, 10**6 if whole_cycle else 10**5),
            ("Bad", HOSTILE, -90, 10**5),
            ("Bad", HOSTILE, -1000, 10**5),
        ):
            found = measure(periods, network, error_ms * MS, whole_cycle=whole_cycle)
            print(
                f"| {'`--whole-cycle`' if whole_cycle else 'Default'} | {name} | {error_ms} ms | {periods:,} "
                f"| {found.during_beam_ns} ns | {found.share:.1%} | {found.long_share:.1%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
