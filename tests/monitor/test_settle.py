"""Old symptoms are let go while some fault lasts, and the findings stay the same."""

import pytest

from deepstamp.formats.link import Setup, State
from deepstamp.monitor import diagnoser as module
from deepstamp.monitor.diagnoser import Diagnoser
from deepstamp.monitor.diagnosis import settle
from deepstamp.monitor.observation import Observation, Source

S = 10**9
START = 1_772_366_400 * S


def watched(seconds, every, noisy):
    """slave1 dies at 20 s, slave0 misses three marks in `every`, and slave2 is sound."""
    diagnoser, most = Diagnoser(), 0
    for second in range(seconds):
        for unit in ("slave0", "slave1", "slave2")[:: 1 + (second > 20)]:
            dark = unit == "slave0" and second > 30 and second % every < 3
            state, errors = State.NO_LINK if dark else State.MARK, noisy and unit == "slave0" and second > 25
            seen = Observation(Source.ASCII, START + second * S, 0, state, False, link_errors=errors)
            seen.setup = Setup.GNSS
            diagnoser.observe(unit, seen)
        most = max(most, len(diagnoser._log))
    return diagnoser, most


@pytest.mark.parametrize(("every", "noisy", "count"), [(20, False, 199), (6, False, 2), (6, True, 2)])
def test_a_dead_slave_and_a_flaky_fibre(monkeypatch, every, noisy, count):
    bounded, most = watched(4000, every, noisy)
    for each in (module, settle):
        monkeypatch.setattr(each, "SETTLED", 10**30)
    whole, unbounded = watched(4000, every, noisy)
    assert bounded.findings() == whole.findings()
    assert len(whole.findings()) == count
    assert most < unbounded / 3


def test_only_findings_that_are_over_are_forgotten():
    diagnoser, _ = watched(2000, 20, False)
    diagnoser.forget(START + 1000 * S)
    dead, *others = diagnoser.findings()
    assert (dead.unit, dead.start, dead.end) == ("slave1", START + 21 * S, None)
    assert [(each.start - START) // S for each in others[:5]] == [40, 60, 80, 1000, 1020]  # three are near it
