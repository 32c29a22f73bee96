"""An experiment's DAQ, which times its hits and a sync pulse with a counter of its own."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .pulses import LOCKED_S, steady

TICK_PS = 16_000
BITS = 31
FAST_PPM = 30.0
DITHER_PS = 10**9
HIT_HZ = 20.0
MISSED = 0.05  # of the sync pulses, by the DAQ


class DaqRun(NamedTuple):
    """True times, in picoseconds from the start of the run. The DAQ saw only `seen_ps` of `sync_ps`."""

    sync_ps: NDArray[np.int64]
    seen_ps: NDArray[np.int64]
    hits_ps: NDArray[np.int64]


def run(rng: np.random.Generator, seconds: float) -> DaqRun:
    """A sync pulse each second, late by a random part of a millisecond, and hits at random times."""
    beats_ps = np.arange(LOCKED_S, int(seconds) + 1) * 10**12
    sync_ps = beats_ps + rng.integers(0, DITHER_PS, len(beats_ps))
    seen_ps = sync_ps[rng.random(len(sync_ps)) >= MISSED]
    return DaqRun(sync_ps=sync_ps, seen_ps=seen_ps, hits_ps=steady(rng, HIT_HZ, seconds))


def counts(ps: NDArray[np.int64]) -> NDArray[np.int64]:
    """What the DAQ's counter shows at these times. It read zero at the start of the run."""
    shown_ps = ps + np.rint(ps * FAST_PPM * 1e-6).astype(np.int64)
    return np.asarray(shown_ps // TICK_PS % 2**BITS, np.int64)
