"""The model against its truth. benchmarks/accuracy.py measures the same with more seeds."""

import numpy as np
import pytest

from benchmarks.accuracy import HARD, STANDARD, measure, pulse_to_pulse, two_slaves
from deepstamp import Flag

from ..helpers import Run, assert_honest, words, write_events


@pytest.mark.sweep(sample=2)
@pytest.mark.parametrize("options", [pytest.param(options, id=name) for name, _, options in STANDARD])
def test_ten_minutes(options):
    result = measure(2, options)
    assert result.rms <= 2.0
    assert result.worst_mean <= 0.5
    assert np.abs(result.errors).max() <= 6
    assert result.unflagged >= 0.999
    assert 0.7 <= result.pull <= 1.3


@pytest.mark.sweep(sample=2)
@pytest.mark.parametrize(("seeds", "options"), [pytest.param(n // 8, o, id=name) for name, n, o in HARD])
def test_sigma_is_honest_where_it_is_hard(seeds, options):
    result = measure(seeds, options)
    assert result.unflagged >= 0.999
    assert 0.7 <= result.pull <= 1.3


@pytest.mark.parametrize("decoding", [{"causal": True}, {"method": "paper"}])
def test_sigma_is_honest_in_the_other_methods(decoding):
    assert 0.7 <= measure(1, {}, **decoding).pull <= 1.3


def test_two_slaves_agree_on_one_source():
    differences = two_slaves(2)
    assert len(differences) == 1200
    assert np.abs(differences).max() < 10
    assert differences.std() < 2.0 * 2**0.5


def test_intervals_scatter_no_more_than_in_the_papers_figure_6():
    found = pulse_to_pulse(1, "ascii", late_pulses=False)
    assert found.intervals.shape == (2, 599)
    assert found.intervals.std() < 3
    assert not found.outliers.any()


def test_late_marks_show_in_both_slaves_in_ascii_and_are_left_out_in_native():
    in_ascii = pulse_to_pulse(1, "ascii", late_pulses=True)
    assert in_ascii.outliers.all(axis=0).sum() == 2 * 6
    in_native = pulse_to_pulse(1, "native", late_pulses=True)
    assert np.abs(in_native.errors).max() < 3


@pytest.mark.sweep
@pytest.mark.parametrize("pulse_on", [None, "receiver"])
@pytest.mark.parametrize(
    "fault",
    [
        "fiber-cut@30.5s+25s",
        "serial-cut@30.5s+6s",
        "pulse-cut@30.5s+1s",
        "receiver-off@30s+9s",
        "usb-stall@30s+3s",
    ],
)
def test_a_fault_is_flagged_and_passes(tmp_path, fault, pulse_on):
    run = Run(tmp_path, seconds=90, faults=[fault], pulse_on=pulse_on)
    events, errors, summary = run.decode()
    assert summary["flagged"]
    assert not events["flags"][:200].any()
    assert not events["flags"][-200:].any()
    assert_honest(events, errors, unflagged=0.65)
    held = events["flags"] & Flag.HOLDOVER.value != 0
    assert (np.abs(errors[held]) <= 5 * events["sigma_ns"][held]).all()
    assert len(events) == run.count or "usb" in fault


@pytest.mark.sweep
@pytest.mark.parametrize("options", [{}, {"causal": True}, {"method": "paper"}])
@pytest.mark.parametrize("form", ["ascii", "paper"])
def test_the_result_does_not_depend_on_chunks(tmp_path, form, options):
    faults = ["fiber-cut@40s+3s", "usb-stall@70s+1s"]
    run = Run(tmp_path, seconds=120, event_rate=1, format=form, faults=faults)
    whole, _, summary = run.decode(**options)
    for piece in (13, 34, 1000):
        events, _, cut_summary = run.decode(piece=piece, **options)
        assert (events.tobytes(), cut_summary) == (whole.tobytes(), summary)


def test_an_overflow_ends_with_its_cause(tmp_path):
    start = 1_772_366_400 * 10**9
    times = np.append(start + 5_100_000_000 + 100 * np.arange(8192 + 10), start + 15_500_000_000)
    run = Run(tmp_path, events=write_events(tmp_path / "burst.csv", 3, times))
    events, errors, summary = run.decode()
    assert (len(events), summary["lost"]) == (8193, 10)
    assert words(events[-2:]) == ["after_loss", ""]
    assert np.abs(errors).max() <= 6
