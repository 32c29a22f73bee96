"""Recordings are diagnosed in bulk. That must give what observations give one by one."""

import pytest

from deepstamp.monitor.diagnose import diagnose
from deepstamp.monitor.diagnoser import Diagnoser
from deepstamp.monitor.interleaving import interleave
from deepstamp.monitor.report import render, survey
from deepstamp.monitor.streams import Recorded
from deepstamp.raw.find import find_streams

from ..helpers import Run

RUBIDIUM = {"rubidium": True, "pulse_on": "receiver"}
MANY = ["fiber-cut@300s+9s", "pulse-step@700s", "label-step@1000s+200s", "oscillator-drift@1500s+20s"]


def batches(run, units):
    streams = find_streams([run.folder / f"{unit}.raw" for unit in units], run.site)
    return interleave({unit: Recorded(unit, own, run.site).observations() for unit, own in streams.items()})


def read_in_pieces(monkeypatch, size):
    def cut(chunks):
        return (chunk[start : start + size] for chunk in chunks for start in range(0, len(chunk), size))

    for module in ("monitor.streams", "decode.from_files"):
        monkeypatch.setattr(f"deepstamp.{module}.in_large_chunks", cut)


def count_calls(monkeypatch):
    """A list that gains an item for each observation that a Diagnoser takes by itself."""
    calls = []
    observe = Diagnoser.observe
    monkeypatch.setattr(Diagnoser, "observe", lambda *given: calls.append(observe(*given)))
    return calls


@pytest.mark.sweep(sample=2)
@pytest.mark.parametrize(
    ("faults", "options"),
    [
        (MANY, {"format": "ascii", "pulse_jitter_ps": 5000}),
        (MANY, {"format": "paper"}),
        (MANY, {"format": "native", "receiver": "ubx"}),
        (["oscillator-drift@150s", "usb-stall@60s+3s"], {"pulse_rate": 10, "seconds": 200}),
        (["reference-cut@150s+9s"], {"format": "native", "pulse_rate": 10, "seconds": 200, **RUBIDIUM}),
        (["reference-cut@400s+200s", "oscillator-drift@1500s"], RUBIDIUM),
        (["rubidium-unlocked@10min"], {"seconds": 4000, **RUBIDIUM}),
    ],
)
def test_the_findings_are_those_of_one_observation_at_a_time(tmp_path, monkeypatch, faults, options):
    run = Run(tmp_path, faults, **{"seconds": 2000, "slaves": 2, "event_rate": 1} | options)
    read_in_pieces(monkeypatch, 30_011)
    calls = count_calls(monkeypatch)
    for units in (["master", "slave0", "slave1"], ["slave0", "slave1"]):
        slow = Diagnoser(units, run.site)
        for batch in batches(run, units):
            for unit, seen in batch.one_by_one():
                slow.observe(unit, seen)
        all_calls = len(calls)
        calls.clear()
        fast = Diagnoser(units, run.site)
        for batch in batches(run, units):
            fast.observe_all(batch)
        assert fast.findings() == slow.findings()
        assert len(slow.findings()) == len(faults)
        assert len(calls) < 0.6 * all_calls
        calls.clear()


@pytest.mark.sweep
@pytest.mark.parametrize("format", ["ascii", "paper", "native"])
@pytest.mark.parametrize("options", [{}, RUBIDIUM, {"pulse_rate": 10, "seconds": 500}])
def test_a_healthy_recording_is_not_taken_pulse_by_pulse(tmp_path, monkeypatch, format, options):
    Run(tmp_path, **{"seconds": 5000, "event_rate": 1, "format": format} | options)
    calls = count_calls(monkeypatch)
    found = diagnose([tmp_path])
    assert found.healthy
    assert sum(found.observations.values()) > 9900
    assert len(calls) < 400


@pytest.mark.sweep(sample=2)
@pytest.mark.parametrize("format", ["ascii", "paper", "native"])
@pytest.mark.parametrize("has_arrivals", [True, False])
def test_the_page_does_not_depend_on_how_the_bytes_are_cut(tmp_path, monkeypatch, format, has_arrivals):
    faults = ["usb-stall@20s+6s", "slave-reset@50s", "label-step@80s+20s"]
    run = Run(tmp_path, faults, seconds=120, format=format, event_rate=0.5)
    if not has_arrivals:
        (tmp_path / "slave0.arrivals").unlink()
    whole = survey([tmp_path], run.site)
    assert len(whole.findings) == len(faults)
    read_in_pieces(monkeypatch, 301)
    assert len(list(batches(run, ["slave0"]))) > 10
    assert diagnose([tmp_path]).findings == whole.findings
    assert render(survey([tmp_path], run.site)) == render(whole)
