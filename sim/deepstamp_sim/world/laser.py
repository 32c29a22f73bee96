"""A laser that flashes into a detector's photomultipliers, with the Borexino paper's numbers by default."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Tail = Callable[[np.random.Generator, int], Floats]

TRIGGER_CHANNEL = 0
PERIOD_NS = 100_000


def reflections(rng: np.random.Generator, count: int) -> Floats:
    """How much later reflected light comes than direct light, in ns: some at once, most after a while."""
    return rng.gamma(1.5, 12.0, count)


class Hits(NamedTuple):
    """Hits in order of time. `offsets_ns[n]` is the true offset of channel `n + 1`; their mean is 0."""

    channel: NDArray[np.int64]
    time_ns: Floats
    offsets_ns: Floats


@dataclass(frozen=True, kw_only=True)
class Laser:
    """Channel 0 has the laser's trigger, then come the tubes, and the last has the detector's own trigger.

    `light_ns` is the time in the fibres. The tubes' delay and the trigger's both count from the light.
    """

    tubes: int = 2212
    shots: int = 1000
    occupancy: float = 0.1  # the chance that a tube sees a shot
    light_ns: float = 250.0
    tube_delay_ns: float = 310.0
    offsets_rms_ns: float = 3.0
    width_ns: float = 1.63
    reflected: float = 0.15
    tail: Tail = reflections
    dark_hz: float = 500.0
    trigger_delay_ns: float = 420.0
    trigger_jitter_ns: float = 32.0

    @property
    def detector_channel(self) -> int:
        return self.tubes + 1

    def run(self, rng: np.random.Generator) -> Hits:
        flashes_ns = (np.arange(self.shots) + 0.5) * PERIOD_NS + rng.uniform(-50, 50, self.shots)
        offsets_ns = rng.normal(0, self.offsets_rms_ns, self.tubes)
        offsets_ns -= offsets_ns.mean()

        count = rng.poisson(self.occupancy * self.shots * self.tubes)
        tube = rng.integers(0, self.tubes, count)
        lit_ns = rng.choice(flashes_ns, count) + self.light_ns + self.tube_delay_ns + offsets_ns[tube]
        lit_ns += rng.normal(0, self.width_ns, count)
        lit_ns += np.where(rng.random(count) < self.reflected, self.tail(rng, count), 0)

        length_ns = self.shots * PERIOD_NS
        dark_ns = rng.uniform(0, length_ns, rng.poisson(self.dark_hz * self.tubes * length_ns / 1e9))
        # A clocked trigger waits for the next edge of its clock, so its jitter is flat.
        waits_ns = rng.uniform(-1, 1, self.shots) * np.sqrt(3) * self.trigger_jitter_ns
        triggers_ns = flashes_ns + self.light_ns + self.trigger_delay_ns + waits_ns

        channel = np.concatenate(
            [
                np.full(self.shots, TRIGGER_CHANNEL),
                tube + 1,
                rng.integers(0, self.tubes, len(dark_ns)) + 1,
                np.full(self.shots, self.detector_channel),
            ]
        )
        time_ns = np.concatenate([flashes_ns, lit_ns, dark_ns, triggers_ns])
        order = np.argsort(time_ns)
        return Hits(channel[order], time_ns[order], offsets_ns)
