"""Errors of the receiver that none of its messages reports: in its labels, and in its pulse."""

from dataclasses import replace

import numpy as np

from deepstamp.formats.faults import FaultName

from ..scenario import Scenario
from ..signals import Times
from .faults import Schedule
from .receiver import LEAD, Receiver

LABEL_STEP_MS = 1000
PULSE_STEP = 1_000_000


def _acting(schedule: Schedule, name: FaultName, times: Times) -> Times:
    """How many faults of this name act at each of the times."""
    count = np.zeros(len(times), np.int64)
    for span in schedule.spans(name):
        count[(times >= span.start) & (times < span.stop)] += 1
    return count


def label_errors_ms(schedule: Schedule, times: Times) -> Times:
    """How far ahead the labels are in the messages that follow the pulses due at `times`."""
    ahead = _acting(schedule, FaultName.LABEL_STEP, times)
    behind = _acting(schedule, FaultName.LABEL_STEP_BACK, times)
    return (ahead - behind) * LABEL_STEP_MS


def with_moved_pulses(
    scenario: Scenario, rng: np.random.Generator, schedule: Schedule, receiver: Receiver
) -> Receiver:
    """The receiver with the scenario's jitter and each `pulse-step` added to its pulses."""
    due = LEAD + np.arange(len(receiver.pulses)) * scenario.period
    late = _acting(schedule, FaultName.PULSE_STEP, due) * PULSE_STEP
    if scenario.pulse_jitter_ps:
        rough = due >= LEAD + scenario.rough_from_ps
        late[rough] += np.round(rng.normal(0, scenario.pulse_jitter_ps, rough.sum())).astype(np.int64)
    return replace(receiver, pulses=receiver.pulses + late)
