"""The built-in receiver's clock: its own crystal, or a rubidium that a second receiver steers."""

import numpy as np

from deepstamp.formats.faults import FaultName

from ..scenario import Scenario
from ..signals import SECOND
from .faults import Schedule
from .receiver import LEAD, Floats
from .rubidium import Rubidium

_OFFSET_NS = 300.0  # of the steering receiver's pulse
_DAILY_NS = 10.0  # how far that wanders either way, with the ionosphere
_LOOP_S = 2000.0
_UNLOCKED = (0.02, 0.05)  # the range of an unlocked rubidium's rate, in ns a second


def _rubidium(rng: np.random.Generator, schedule: Schedule, seconds: int) -> Floats:
    """The clock minus GPS time at each second, in ns."""
    clock = np.arange(seconds)
    wanted = _OFFSET_NS + _DAILY_NS * np.sin(2 * np.pi * (clock / 86400 + rng.random()))
    unlocked = schedule.during(FaultName.RUBIDIUM_UNLOCKED).at(LEAD + clock * SECOND)
    free = np.diff(Rubidium().run(rng, seconds + 1)) + unlocked * rng.choice([-1, 1]) * rng.uniform(
        *_UNLOCKED
    )
    offsets = [float(wanted[0])]
    for target, gain, step in zip(
        wanted.tolist(), ((1 - unlocked) / _LOOP_S).tolist(), free.tolist(), strict=True
    ):
        offsets.append(offsets[-1] + step + gain * (target - offsets[-1]))
    return np.array(offsets[:-1])


def disturbed_clock(
    scenario: Scenario, rng: np.random.Generator, schedule: Schedule, bias_ns: Floats, drift_ppm: Floats
) -> tuple[Floats, Floats]:
    """The bias and drift at each pulse, from those of the receiver's own crystal."""
    times = np.arange(len(bias_ns)) * scenario.period
    if scenario.has_rubidium:
        seconds = int(times[-1]) // SECOND + 2
        steered = np.interp(times / SECOND, np.arange(seconds), _rubidium(rng, schedule, seconds))
        cut = schedule.during(FaultName.REFERENCE_CUT).at(LEAD + times)
        strayed = np.diff(np.unwrap(bias_ns, period=1e6) - steered) * cut[:-1]
        bias_ns = steered + np.append(0, np.cumsum(strayed))
        drift_ppm = drift_ppm - scenario.receiver_drift_ppm * (1 - cut)
    elif restarts := schedule.spans(FaultName.RECEIVER_OFF, FaultName.RECEIVER_RESET):
        for span in restarts:
            bias_ns = bias_ns + rng.uniform(0, 1e6) * (LEAD + times >= span.start)
    else:
        return bias_ns, drift_ppm
    return (bias_ns + 5e5) % 1e6 - 5e5, drift_ppm
