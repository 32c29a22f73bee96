"""Rehearses docs/tasks/commissioning.md, and checks its times against the simulated truth."""

from pathlib import Path

from deepstamp import read_events
from deepstamp_sim.truth import errors_ns, read_truth

DETECTOR_CABLE_NS = 212.5  # on channel 1 of slave0; the simulator's truth is at the Slave's pin


def test_the_filled_in_site_gives_true_times(reader):
    reader.follow("tasks/commissioning.md")
    budgets = [printed for printed in reader.printed if "added_ns" in printed]
    assert len(budgets) == 2
    assert not any("warning" in budget for budget in budgets)
    for slave in ("slave0", "slave1"):
        events = read_events(f"{slave}.csv")
        truth = read_truth(Path("run"), slave)
        assert len(events) == len(truth["unix_ns"]) > 1000
        assert not events["flags"].any()
        errors = errors_ns(events, truth)
        if slave == "slave0":
            errors[events["channel"] == 1] += DETECTOR_CABLE_NS
        assert abs(errors.mean()) < 0.1
        assert 0.7 < (errors / events["sigma_ns"]).std() < 1.3
    assert "$15.038$" in Path("budget.tex").read_text()
