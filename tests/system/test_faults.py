"""No fault gives a wrong time without a flag. benchmarks/faults.py runs many more."""

import numpy as np
import pytest

from deepstamp import Flag
from deepstamp.formats import status
from deepstamp.formats.faults import FaultName
from deepstamp.formats.link import State
from deepstamp_sim import Fault, Scenario, simulate
from deepstamp_sim.trials import SWEPT_FAULTS, judge_times, random_scenario

from ..helpers import Run, assert_honest, refused, words, write_events

SETUPS = [(format, rate) for format in ("ascii", "native") for rate in (1, 10)]


def assert_good(scenario, folder):
    simulate(scenario, folder)
    result = judge_times(scenario, folder)
    assert result.unflagged > 0
    assert result.wrong == result.overrated == 0
    assert result.recovery <= 5


@pytest.mark.parametrize("n", range(len(SWEPT_FAULTS)))
def test_each_fault_with_another(tmp_path, n):
    causes = list(SWEPT_FAULTS)
    assert_good(
        random_scenario(np.random.default_rng(n), [causes[n], causes[n - 5]], *SETUPS[n % 4]), tmp_path
    )


@pytest.mark.sweep(sample=3)
@pytest.mark.parametrize(("format", "pulse_rate"), SETUPS)
@pytest.mark.parametrize(
    "faults",
    [["fiber-noisy@9s+15s"], ["oscillator-drift@13s+14s"], ["fiber-noisy@12s+12s", "oscillator-drift@9s+9s"]],
)
def test_the_faults_that_move_edges(tmp_path, faults, format, pulse_rate):
    options = {"format": format, "pulse_rate": pulse_rate, "event_rate": 20 * pulse_rate, "seed": 1}
    assert_good(Scenario(seconds=40, faults=tuple(map(Fault.parse, faults)), **options), tmp_path)


@pytest.mark.parametrize(
    "options",
    [
        {"format": "native", "receiver": "ubx", "seed": 8},
        {"pulse_on": "receiver", "pulse_rate": 10},
    ],
)
def test_holdover_and_predicted_biases_allow_for_moved_edges(tmp_path, options):
    faults = (Fault.parse("fiber-noisy@20s+10s"),)
    assert_good(Scenario(seconds=50, event_rate=100, faults=faults, **options), tmp_path)


def test_a_failing_oven_costs_nanoseconds_in_ascii(tmp_path):
    events, errors, _ = Run(tmp_path, seconds=130, faults=["oscillator-drift@40s+60s"]).decode()
    assert not events["flags"].any()
    assert np.abs(errors).max() < 30
    assert_honest(events, errors)


@pytest.mark.sweep
@pytest.mark.parametrize(("format", "pulse_rate"), SETUPS)
@pytest.mark.parametrize("outage", ["fiber-cut@22.5s+9s", "slave-reset@21.9s", "usb-stall@22.5s+3s"])
def test_an_oven_that_fails_just_before_an_outage(tmp_path, outage, format, pulse_rate):
    oven = f"oscillator-drift@{19.5 if format == 'ascii' else 20.7}s+5s"
    options = {"format": format, "pulse_rate": pulse_rate, "event_rate": 50}
    assert_good(Scenario(seconds=38, faults=(Fault.parse(oven), Fault.parse(outage)), **options), tmp_path)


@pytest.mark.parametrize("format", ["ascii", "native"])
def test_only_the_seconds_beside_a_break_allow_for_that(tmp_path, format):
    events, _, _ = Run(tmp_path, seconds=80, format=format, faults=["fiber-cut@40s+9s"]).decode()
    seconds = (events["gps_ns"] - events["gps_ns"][0]) / 1e9 + 3
    away = np.abs(seconds[:, None] - [3, 40, 49, 78]).min(1) > 6
    assert events["sigma_ns"][away].max() < (2 if format == "ascii" else 0.8)
    assert events["sigma_ns"][events["flags"] == 0].max() < 10


@pytest.mark.parametrize("pulse_rate", [1, 10])
def test_live_frames_are_honest_as_an_oven_fails(tmp_path, pulse_rate):
    faults = ["oscillator-drift@15.3s"]
    run = Run(tmp_path, seconds=25, format="native", pulse_rate=pulse_rate, event_rate=100, faults=faults)
    assert_honest(*run.decode(causal=True)[:2], unflagged=0.7)


def test_live_records_cannot_show_an_ovens_first_seconds(tmp_path):
    # Their counts are within one cycle of a healthy oscillator's. `read --wait` has later ones to go by.
    failing, healthy = (
        Run(tmp_path / str(n), seconds=30, event_rate=50, faults=oven)
        for n, oven in enumerate((["oscillator-drift@19.5s"], []))
    )
    counts = [
        [int(line[23:]) for line in run.raw.splitlines() if line[2:3] == b"A"] for run in (failing, healthy)
    ]
    assert np.abs(np.subtract(*(each[:22] for each in counts))).max() <= 1
    events, errors, _ = failing.decode(causal=True)
    assert 8 < np.abs(errors[(events["flags"] == 0) & (events["sigma_ns"] < 2.5)]).max() < 25
    assert_honest(*failing.decode()[:2])


def lone_event(folder, **options):
    """At 60.9 s, with pulses that follow the receiver's clock."""
    lone = write_events(folder / "lone.csv", 0, [1_772_366_460_900_000_000])
    options |= {"start": "2026-03-01T12:00:00Z", "seconds": 90, "pulse_on": "receiver", "events": lone}
    return Run(folder / "run", **options).decode()[:2]


@pytest.mark.parametrize("cut", ["reference-cut@2s", "reference-cut@55s", "reference-cut@20s+43s"])
def test_a_lone_event_while_the_pulses_leave_their_rubidium(tmp_path, cut):
    events, errors = lone_event(tmp_path, faults=[cut])
    assert words(events) == [""]
    assert 20 < abs(errors[0]) < 3 * events["sigma_ns"][0]


def test_a_lone_event_on_a_sound_rubidium_keeps_its_small_sigma(tmp_path):
    events, errors = lone_event(tmp_path, rubidium=True)
    assert abs(errors[0]) / 3 < events["sigma_ns"][0] < 2


def test_rare_events_while_the_pulses_leave_their_rubidium(tmp_path):
    options = {"pulse_on": "receiver", "event_rate": 0.03, "pulse_rate": 10}
    events, errors, _ = Run(tmp_path, seconds=240, faults=["reference-cut@30s"], **options).decode()
    assert len(events) > 4
    assert not events["flags"].any()
    assert_honest(events, errors)


def test_sigma_has_a_crystals_wander_between_marks(tmp_path):
    events, errors, _ = Run(tmp_path, seconds=150, format="native", allan_deviation=1e-8).decode()
    assert not events["flags"].any()
    assert 0.8 < np.sqrt(np.mean((errors / events["sigma_ns"]) ** 2)) < 1.2


def test_live_frames_distrust_the_marks_just_after_a_missing_packet(tmp_path):
    """This noise costs a packet, and moves two marks by 7 and 10 ns before a status can report it."""
    random = np.random.default_rng(10)
    scenario = [random_scenario(random, [FaultName.FIBER_NOISY], "native", 10) for _ in range(7)][-1]
    simulate(scenario, tmp_path)
    result = judge_times(scenario, tmp_path, causal=True)
    assert result.unflagged > 0
    assert result.wrong == 0


@pytest.mark.parametrize(
    ("seed", "seconds", "faults"), [(77, 40, []), (65, 40, ["fiber-cut@5.9s+0.3s"]), (89, 55, [])]
)
def test_outermost_pulses_that_are_out_of_line_are_not_overruled(tmp_path, seed, seconds, faults):
    """These TCXOs step their frequency just inside the first or last marks, so the curve misses those."""
    run = Run(tmp_path, faults, format="native", oscillator="tcxo", seconds=seconds, event_rate=20, seed=seed)
    assert_honest(*run.decode()[:2], unflagged=0.75)


def test_records_before_a_reset_keep_their_time_scale(tmp_path):
    faults = ["pulse-cut@7s", "slave-reset@9.3s"]  # NMEA labels are on UTC, which is 18 s from GPS time
    events, errors, _ = Run(tmp_path, faults, receiver="nmea", seconds=16, event_rate=15).decode()
    assert np.count_nonzero((events["flags"] & Flag.UNVERIFIED.value != 0) & np.isfinite(errors)) > 5
    assert np.nanmax(np.abs(errors)) < 1e6


def test_noise_really_moves_edges_and_damages_messages(tmp_path):
    run = Run(
        tmp_path, seconds=20, pulse_rate=10, faults=["fiber-noisy@2s", "serial-noisy@2s"], event_rate=50
    )
    _, errors, _ = run.decode()
    assert np.nanmax(np.abs(errors)) > 1000
    last = list(status.frames(run.stream("master")))[-1]
    assert min(last["serial_errors"], last["bad_messages"]) > 20


@pytest.mark.parametrize("fault", ["antenna-cut", "receiver-reset"])
@pytest.mark.parametrize("name", ["abhiyaan_001.sbf", "m8t_timtp.ubx"])
def test_a_captures_receiver_loses_its_fix_and_finds_it_again(tmp_path, gnss, name, fault):
    run = Run(tmp_path, gnss=gnss / name, seconds=18, faults=[f"{fault}@7.5s+3s"])
    states = [frame["state"] for frame in status.frames(run.stream("master"))]
    assert State.MARK not in states[9:13]
    assert states[7] == states[15] == State.MARK
    assert_honest(*run.decode()[:2], unflagged=0.4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--fault reference-cut@1s --receiver ubx", "no 10 MHz input"),
        ("--fault rubidium-unlocked@1s --gnss any.sbf", "a capture's clock"),
        ("--fault overflow@1s --link ethernet", "--event-rate"),
    ],
)
def test_a_fault_that_makes_no_sense_is_refused(tmp_path, options, cause):
    assert cause in refused("simulate", "--out", tmp_path, *options.split())
