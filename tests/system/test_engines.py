"""The gateware at its real parameters: against the truth, and byte for byte against the model."""

import csv

import numpy as np
import pytest

from deepstamp import Flag
from deepstamp.formats import status
from deepstamp.formats.link import State
from deepstamp.formats.timing import Timing
from deepstamp_sim import Scenario
from deepstamp_sim.engines import MASTER_HZ
from deepstamp_sim.model.master import run_master
from deepstamp_sim.rtl.boards import RtlMaster
from deepstamp_sim.signals import MS, Serial, Trace
from deepstamp_sim.testbench.frames import events_in, split
from deepstamp_sim.world.facility import World

from ..helpers import Run, assert_honest, assert_none_wrong, words, write_events

START, START_NS = "2026-03-01T12:00:00Z", 1_772_366_400 * 10**9


def both(tmp_path, **options):
    rtl, model = (Run(tmp_path / engine, engine=engine, **options) for engine in ("rtl", "model"))
    for name in ("master", *rtl.site.slaves):
        assert rtl.stream(name) == model.stream(name)
    return rtl


@pytest.mark.parametrize("engine", ["model", pytest.param("rtl", marks=pytest.mark.soak)])
def test_a_real_capture(tmp_path, gnss, engine):
    options = {"gnss": gnss / "abhiyaan_001.sbf", "event_rate": 200, "drifts_ppm": (0.2137,)}
    run = both(tmp_path, **options) if engine == "rtl" else Run(tmp_path, **options)
    events, errors, _ = run.decode()
    assert np.array_equal(events["channel"], run.truth["channel"])
    assert not events["flags"].any()
    assert np.abs(errors).max() <= 8

    with open(gnss / "abhiyaan_001.expected.csv") as file:
        pulses = [row for row in csv.DictReader(file) if row["message"] == "SBF-5911"]
    labels = [(int(row["week"]) - 1774) * 6_048_000 + int(row["tow_ms"]) // 100 for row in pulses]
    marks = [frame["coarse"] for frame in status.frames(run.stream("master")) if frame["state"] == State.MARK]
    assert marks == labels[3:]
    biases = [-round(float(row["pulse_offset_ns"])) for row in pulses]
    assert set(events[["coarse", "bias_ns"]].tolist()) == set(zip(labels[3:-2], biases[3:-2], strict=True))


@pytest.mark.soak
def test_the_master_on_a_real_capture(gnss):
    world = World(Scenario(gnss=gnss / "abhiyaan_001.sbf", seconds=8))
    timing, end = Timing(MASTER_HZ), world.last_pulse + 40 * MS
    pins = RtlMaster(timing).run(Trace.pulses(world.pulses, MS), world.serial.trace(), end, lambda time: None)
    stream = Serial.read(pins["tx"], status.BAUD).data
    assert stream == run_master(timing, world.pulses, world.serial, end).status.data
    assert [frame["state"] == State.MARK for frame in status.frames(stream)] == [False] * 3 + [True] * 5
    assert set(world.pulses[3:8].tolist()) <= set(pins["link0"].rises.tolist())


@pytest.mark.soak
def test_ten_pulses_a_second_with_faults_and_a_second_slave(tmp_path):
    faults = ["fiber-cut@0.51s+0.1s", "serial-cut@0.8s+0.1s"]
    run = both(tmp_path, pulse_rate=10, seconds=1.2, event_rate=500, slaves=2, faults=faults, pulse_on=None)
    for slave, flags in (("slave0", {"bias_predicted", "holdover"}), ("slave1", {"bias_predicted"})):
        events, errors, summary = run.decode(slave=slave)
        assert set(summary["flags"]) == flags
        assert_honest(events, errors, unflagged=0.4)
        assert np.abs(errors).max() < 50


@pytest.mark.parametrize("engine", ["model", pytest.param("rtl", marks=pytest.mark.soak)])
def test_format_paper(tmp_path, engine):
    options = {"pulse_rate": 10, "seconds": 0.8, "event_rate": 300, "format": "paper"}
    run = both(tmp_path, **options) if engine == "rtl" else Run(tmp_path, **options)
    assert {line[:22] for line in run.raw.splitlines() if b"A" in line} == {b"#@A 0000000 3000000000"}
    events, errors, _ = run.decode()
    assert set(words(events)) == {""}
    assert np.abs(errors).max() <= 8


def same_events(tmp_path, **options):
    """In format `native`, whose frames may be cut differently."""
    rtl, model = (
        Run(tmp_path / engine, engine=engine, pulse_rate=10, **options) for engine in ("rtl", "model")
    )
    events, errors, summary = rtl.decode()
    assert events.tolist() == model.decode()[0].tolist()
    assert rtl.stream("master") == model.stream("master")
    assert (len(events), summary["lost"]) == (rtl.count, 0)
    assert set(words(events)) <= {"", "settling"}  # a run of under three marks
    assert np.abs(errors).max() < 8
    assert_none_wrong(events, errors)
    return rtl


def test_native_frames_keep_a_burst_whole_and_leave_within_50_ms(tmp_path):
    burst = START_NS + 350_000_000 + np.arange(8000) * 125
    lone = START_NS + 500_000_000 + np.arange(5) * 17_000_003
    file = write_events(tmp_path / "in.csv", 4, np.concatenate([burst, lone]))
    run = same_events(tmp_path, events=file, start=START, format="native", baud=3_000_000)

    counts, times = np.loadtxt(run.folder / "slave0.arrivals", np.int64, delimiter=",", skiprows=2).T
    frames = split(run.raw)[1]
    ends = np.cumsum([36 + len(frame.payload) for frame in frames])
    arrived = np.repeat(times[np.searchsorted(counts, ends)], [len(events_in([f])) for f in frames])
    assert (arrived[-5:] - lone).max() < 50_000_000
    assert sum(36 + len(frame.payload) for frame in frames if frame.kind == 1) < 4.5 * run.count


@pytest.mark.soak
def test_ethernet(tmp_path):
    times = START_NS + 301_000_000 + np.arange(50_000) * 400
    same_events(
        tmp_path,
        events=write_events(tmp_path / "in.csv", times // 400 % 10, times),
        start=START,
        link="ethernet",
    )


@pytest.mark.parametrize("engine", ["model", pytest.param("rtl", marks=pytest.mark.soak)])
@pytest.mark.parametrize(("channels", "kept"), [(1, 8192), (10, 8650)])
def test_a_burst_fills_the_whole_fifo(tmp_path, engine, channels, kept):
    numbers = np.arange(9000)  # in about 1 ms; a faster port keeps the run short
    file = write_events(tmp_path / "burst.csv", numbers % channels, START_NS + 350_000_000 + numbers * 120)
    options = {"start": START, "events": file, "pulse_rate": 10, "baud": 12_000_000}
    events, errors, summary = Run(tmp_path, engine=engine, **options).decode()
    assert kept <= len(events) <= kept + 10
    assert len(events) + summary["lost"] == len(numbers)
    assert np.abs(errors).max() <= 8


@pytest.mark.parametrize(
    ("engine", "seconds"),
    [
        ("model", 40),
        pytest.param("model", 300, marks=pytest.mark.soak),
        pytest.param("rtl", 6, marks=pytest.mark.soak),
    ],
)
def test_2900_events_a_second_leave_no_backlog(tmp_path, engine, seconds):
    numbers = np.arange(2900 * seconds)
    file = write_events(
        tmp_path / "even.csv", numbers % 10, START_NS + 3_001_000_000 + numbers * 10**9 // 2900
    )
    run = Run(tmp_path, engine=engine, events=file, start=START)
    events, errors, summary = run.decode()
    assert (len(events), summary["lost"], summary["flagged"]) == (len(numbers), 0, 0)
    assert np.abs(errors).max() <= 8

    counts, times = np.loadtxt(tmp_path / "slave0.arrivals", np.int64, delimiter=",", skiprows=2).T
    ends = 34 * (1 + np.flatnonzero(np.frombuffer(run.raw, np.uint8)[2::34] != ord("A")))
    waits = (times[np.searchsorted(counts, ends)] - events["unix_ns"]).reshape(seconds, 2900).max(
        axis=1
    ) / 1e9
    assert waits.max() < 1.06
    assert waits[-1] < waits[0] + 0.017  # the host's clock reads in steps of 16 ms


@pytest.mark.parametrize("engine", ["model", pytest.param("rtl", marks=pytest.mark.soak)])
def test_20000_events_a_second_are_sent_or_counted(tmp_path, engine):
    # In under 10 s too few pulses show their bias for any fit to know the clock's rate to 8 ns a second.
    run = Run(tmp_path, engine=engine, event_rate=20_000, seconds={"model": 20, "rtl": 10}[engine])
    events, errors, summary = run.decode()
    assert summary["lost"] > len(events) > 8192
    assert len(events) + summary["lost"] == run.count
    assert np.abs(errors).max() <= 8
    assert set(words(events)) <= {"", Flag.AFTER_LOSS.words}


@pytest.mark.soak
def test_the_count_saturates_after_17_seconds(tmp_path):
    run = both(tmp_path, pulse_rate=10, seconds=19, event_rate=50, faults=["fiber-cut@0.95s+17.6s"])
    events, errors, _ = run.decode()
    saturated = events["flags"] & Flag.SATURATED.value != 0
    assert np.array_equal(saturated, events["ticks"] == 4_294_967_295)
    assert saturated.any()
    assert np.isnan(errors[saturated]).all()
    assert_honest(events, errors, unflagged=0.03)  # the link is up for 1 s of the 19
