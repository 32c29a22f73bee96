"""Native frames from the model against its truth. The benchmarks measure the same with more seeds."""

import subprocess

import numpy as np
import pytest

from benchmarks import holdover
from benchmarks.accuracy import HARD, NATIVE, STANDARD, measure
from deepstamp import Decoder, Flag, read_port
from deepstamp.site.settings import parse_settings

from ..helpers import COMMAND, SAMPLES, Run, assert_honest, decode, words, write_events


@pytest.mark.parametrize("options", [pytest.param(options, id=name) for name, _, options in STANDARD[::3]])
def test_ten_minutes(options):
    result = measure(1, options | NATIVE | {"event_rate": 3})
    assert result.rms <= 0.8
    assert result.worst_mean <= 0.3
    assert np.abs(result.errors).max() <= 3
    assert result.unflagged >= 0.999
    assert 0.7 <= result.pull <= 1.3


@pytest.mark.parametrize("options", [pytest.param(options, id=name) for name, _, options in HARD[1:4]])
def test_sigma_is_honest_where_it_is_hard(options):
    result = measure(1, options | NATIVE | {"event_rate": 2, "seconds": 200})
    assert result.unflagged >= 0.999
    assert 0.7 <= result.pull <= 1.3


def test_a_ten_minute_cut():
    errors, sigmas = holdover.measure(8)["decode"]
    assert len(errors) > 8 * 500
    assert np.abs(errors).max() <= 20
    assert 0.7 <= holdover.rms(errors / sigmas) <= 1.3


def test_holdover_believes_the_data_over_the_site():
    errors, sigmas = holdover.measure(2, allan_deviation=1e-9)["decode"]
    assert np.abs(errors).max() > 50
    assert holdover.rms(errors / sigmas) < 2


@pytest.mark.parametrize("link", [{"baud": 3_000_000}, {"link": "ethernet"}])
def test_each_channels_edges_are_out_lost_or_held_off(tmp_path, link):
    rng, rate = np.random.default_rng(1), 25_000_000 if "link" in link else 600_000
    channels = rng.choice(10, 60_000, p=[0.5, 0.3, *[0.025] * 8])
    times = np.cumsum(40 + rng.exponential(1e9 / rate - 40, len(channels)).astype(np.int64))
    source = write_events(tmp_path / "in.csv", channels, 1_772_366_400_100_000_000 + times)
    run = Run(tmp_path, events=source, format="native", settings=parse_settings(holdoff=["1=2us"]), **link)
    events, errors, summary = run.decode()
    out = np.bincount(events["channel"], minlength=10)
    assert (out + summary["lost_by_channel"] + summary["held_off_by_channel"]).tolist() == np.bincount(
        channels, minlength=10
    ).tolist()
    assert summary["lost"] == sum(summary["lost_by_channel"]) > 10_000
    assert summary["held_off_by_channel"][1] > 1000
    assert set(words(events)) == {"", "after_loss"}
    assert np.abs(errors).max() <= 3


@pytest.mark.sweep
@pytest.mark.parametrize("pulse_on", [None, "receiver"])
@pytest.mark.parametrize("fault", ["serial-cut@20.5s+6s", "pulse-cut@20.5s+1s", "receiver-off@20s+9s"])
def test_a_fault_is_flagged_and_passes(tmp_path, fault, pulse_on):
    run = Run(tmp_path, seconds=50, faults=[fault], pulse_on=pulse_on, format="native")
    for causal in (False, True):
        events, errors, _ = run.decode(causal=causal)
        assert not events["flags"][-100:].any()
        assert_honest(events, errors, unflagged=0.6)
        held = events["flags"] & Flag.HOLDOVER.value != 0
        assert held.any()
        assert (np.abs(errors[held]) <= 5 * events["sigma_ns"][held]).all()
        assert len(events) == run.count


@pytest.mark.sweep(sample=1)
@pytest.mark.parametrize("options", [{}, {"causal": True}, {"method": "paper"}])
def test_the_result_does_not_depend_on_chunks(tmp_path, options):
    faults = ["fiber-cut@40s+9s", "usb-stall@70.3s+1s"]
    run = Run(tmp_path, seconds=130, event_rate=2, format="native", faults=faults)
    whole, _, summary = run.decode(**options)
    for piece in (13, 1000):
        events, _, cut_summary = run.decode(piece=piece, **options)
        assert (events.tobytes(), cut_summary) == (whole.tobytes(), summary)


def test_the_papers_method_gives_the_times_of_the_ascii_records(tmp_path):
    results = (
        Run(tmp_path / form, seconds=30, format=form).decode(method="paper") for form in ("ascii", "native")
    )
    (records, errors, _), (frames, _, _) = results
    assert np.abs(errors).max() > 10
    assert np.abs(records["unix_ns"] - frames["unix_ns"]).max() <= 3
    assert np.array_equal(records[["coarse", "bias_ns"]], frames[["coarse", "bias_ns"]])


@pytest.mark.parametrize("pulse_rate", [1, 10])
def test_the_causal_fit_gives_each_event_within_three_pulses(tmp_path, pulse_rate):
    run = Run(tmp_path, seconds=12, event_rate=5, format="native", pulse_rate=pulse_rate)
    counts, times = np.loadtxt(tmp_path / "slave0.arrivals", np.int64, delimiter=",", skiprows=2).T
    decoder, given = Decoder(causal=True), []
    for start, stop, time in zip([0, *counts], counts, times, strict=False):
        given += [time] * len(decoder.feed(run.raw[start:stop]))
    assert (given - run.truth["unix_ns"]).max() <= 3 * 10**9 // pulse_rate


def test_a_solo_board_is_not_gps(tmp_path):
    assert set(words(Run(tmp_path, seconds=10, solo=True, format="native").decode()[0][-200:])) == {"not_gps"}


def test_replay_serves_frames():
    raw = SAMPLES / "native.raw"
    with subprocess.Popen([*COMMAND, "replay", raw, "--speed", "100"], stdout=subprocess.PIPE) as server:
        try:
            port = server.stdout.readline().decode().strip()
            events = np.concatenate(list(read_port(port, Decoder(causal=True))))
        finally:
            server.kill()
    assert events.tobytes() == decode(raw.read_bytes(), causal=True)[0].tobytes()
