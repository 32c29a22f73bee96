"""Workers that begin in mid-stream give exactly what one decoder of the whole stream does."""

import json

import pytest

from deepstamp import decode_archive
from deepstamp.decode.archive.leg import Leg

from ..fakes.archives import assert_as_one_process, contents, with_workers
from ..fakes.streams import FORMATS, LABEL, MARK, checked, saved, seconds
from ..helpers import Run

OPTIONS = {"fiber_delay": "0 ns", "raw_columns": True}
LENGTH = 6000  # seconds, of which a lead-in is a quarter
# Each lies well before the middle, where the second worker begins, or close to it, or after it.
FAULTS = {
    "none": (),
    "doubt": ("label-step@1000s+4500s",),
    "outage": ("fiber-cut@1500s+2500s",),
    "reset": ("slave-reset@900s", "overflow@2000s+2s", "usb-stall@3500s+20s"),
    "later": ("pulse-step@4500s", "label-step-back@5000s+30s", "fiber-noisy@4000s+60s", "master-reset@5500s"),
    "seam": (
        "label-step@3290s+200s",
        "antenna-cut@3100s+100s",
        "fiber-noisy@3250s+200s",
        "slave-reset@3700s",
    ),
}


def in_legs(monkeypatch, raw, out, slots, tasks=12):
    """Decodes with so many workers. Returns how many legs began on a guess, and how many of those counted."""
    legs = with_workers(monkeypatch, slots)
    decode_archive(raw, out, task_bytes=raw.stat().st_size // tasks + 1, **OPTIONS)
    ledger = (out / "slave=slave0/_state/done.jsonl").read_text().splitlines()
    stages = {json.loads(line)["stage"] for line in ledger}
    guesses = [leg.stage for leg in legs if leg.follows is None]
    return len(guesses), len(stages.intersection(guesses))


def check(tmp_path, monkeypatch, form, faults, slots=2, arrivals=True, **scenario):
    scenario = {"event_rate": 0.3, "seconds": LENGTH, "seed": 5} | scenario
    Run(tmp_path / "run", faults, format=form, start="2026-03-01T23:00:00Z", **scenario)
    raw = tmp_path / "run" / "slave0.raw"
    if not arrivals:
        raw.with_suffix(".arrivals").unlink()
    counts = in_legs(monkeypatch, raw, tmp_path / "out", slots)
    return counts, assert_as_one_process(tmp_path / "out", [raw], labels_right=None)


@pytest.mark.sweep(sample=1)
@pytest.mark.parametrize("form", ["ascii", "native"])
def test_a_steady_stream_needs_no_serial_pass(tmp_path, monkeypatch, form):
    passed = []
    arrive = Leg._arrive
    monkeypatch.setattr(Leg, "_arrive", lambda leg: (c := arrive(leg), passed.append(c.decoder.offset))[0])
    counts, summary = check(tmp_path, monkeypatch, form, FAULTS["later"])
    assert counts == (1, 1)
    assert (summary["time_steps"], summary["phase_jumps"]) == (2, 1)
    raw = tmp_path / "run" / "slave0.raw"
    assert 0 < max(passed) < 0.3 * raw.stat().st_size
    in_legs(monkeypatch, raw, tmp_path / "alone", 1)
    assert contents(tmp_path / "alone") == contents(tmp_path / "out")


def test_doubt_from_long_before_a_leg_is_not_forgotten(tmp_path, monkeypatch):
    """Nothing near the second worker's bytes shows that their labels are a second ahead."""
    stream = checked([*seconds(range(1000)), *seconds(range(1000, LENGTH), label=LABEL + 10)])
    (raw,) = saved(tmp_path, [stream], ["slave0.raw"])
    guesses, accepted = in_legs(monkeypatch, raw, tmp_path / "out", 2)
    summary = assert_as_one_process(tmp_path / "out", [raw], labels_right=None)
    assert summary["flags"]["time_step"] >= LENGTH - 1000
    assert guesses > accepted > 0  # the next guess knows of the doubt


def test_a_step_between_rare_events_on_two_sides_of_a_leg_is_seen(tmp_path, monkeypatch):
    quiet = [(b"", 50_000_000, MARK, 0)] * 4000
    stream = checked([*seconds(range(1000)), *quiet, *seconds(range(5000, LENGTH), label=LABEL - 10)])
    (raw,) = saved(tmp_path, [stream], ["slave0.raw"])
    in_legs(monkeypatch, raw, tmp_path / "out", 3)
    assert assert_as_one_process(tmp_path / "out", [raw], labels_right=None)["time_steps"] == 1


@pytest.mark.soak
@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("faults", FAULTS)
def test_faults_anywhere(tmp_path, monkeypatch, form, faults):
    check(tmp_path, monkeypatch, form, FAULTS[faults], slots=4, arrivals=form != "paper")


@pytest.mark.soak
@pytest.mark.parametrize(
    ("form", "scenario"),
    [
        ("native", {"fine": True, "seconds": 2500}),
        ("native", {"oscillator": "crystal"}),
        ("ascii", {"oscillator": "tcxo", "event_rate": 0.1}),
        ("ascii", {"pulse_on": "receiver"}),
        ("ascii", {"pulse_rate": 10, "seconds": 4000}),
    ],
)
def test_other_facilities(tmp_path, monkeypatch, form, scenario):
    assert check(tmp_path, monkeypatch, form, (), **scenario)[0] == (1, 1)
