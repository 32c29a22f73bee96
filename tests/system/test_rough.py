"""Oscillators and pulses that are rougher than the site says. benchmarks/rough.py runs many more."""

import re

import numpy as np
import pytest

from benchmarks import rough
from deepstamp import Site
from deepstamp_sim import Wander, simulate

from ..helpers import Run

FORMATS = pytest.mark.parametrize("format", ["ascii", "native"])


def rms(values):
    return np.sqrt(np.mean(values**2))


def honest_errors(run, **options):
    """Those of the unflagged events: nine in ten, with a `sigma_ns` that neither lies nor pads."""
    events, errors, _ = run.decode(**options)
    good = events["flags"] == 0
    pulls = errors[good] / events["sigma_ns"][good]
    assert good.mean() >= 0.9
    assert np.mean(~(np.abs(pulls) <= 5)) <= 0.001
    assert 0.3 <= rms(pulls) <= 1.4
    return errors[good]


@pytest.mark.sweep(sample=2)
@pytest.mark.parametrize(("ppb", "period_s"), [(5, 8.3), (20, 8.3), (100, 8.3), (20, 4), (20, 5.5), (20, 12)])
def test_a_fan_near_the_oscillator(tmp_path, ppb, period_s):
    run = Run(tmp_path, seconds=200, format="native", wanders=(Wander(ppb, period_s),))
    assert rms(honest_errors(run)) <= 1.2


@pytest.mark.parametrize("jitter_ns", [5, 10, 30])
def test_a_modules_jitter_that_it_does_not_report(tmp_path, jitter_ns):
    run = Run(tmp_path, seconds=200, receiver="ubx", pulse_jitter_ps=1000 * jitter_ns)
    assert rms(honest_errors(run)) < jitter_ns  # a part of each edge's jitter is taken off


@pytest.mark.sweep
@FORMATS
@pytest.mark.parametrize("jitter_ns", [5, 12])
def test_jitter_on_a_crystal_that_the_site_states(tmp_path, format, jitter_ns):
    run = Run(tmp_path, seconds=200, format=format, pulse_jitter_ps=1000 * jitter_ns, allan_deviation=1e-8)
    assert run.site.slaves["slave0"].allan_deviation == 1e-8
    honest_errors(run)


@pytest.mark.sweep
@FORMATS
@pytest.mark.parametrize(
    "options",
    [{"white_fm": 1e-8}, {"random_walk_fm": 1e-8}, {"oscillator": "tcxo"}, {"oscillator": "crystal"}],
    ids=lambda options: "-".join(map(str, *options.items())),
)
def test_other_oscillators_with_a_site_that_expects_an_ocxo(tmp_path, format, options):
    run = Run(tmp_path, seconds=300, format=format, **options)
    site = tmp_path / "site.toml"
    site.write_text(re.sub(r"(?m)^allan_deviation = .*$", "", site.read_text()))
    run.site = Site.load(site)
    assert run.site.slaves["slave0"].allan_deviation == 1e-11
    honest_errors(run)


@pytest.mark.sweep
@FORMATS
@pytest.mark.parametrize("drift_ppm", [-0.097, 0.0005])  # a sawtooth of 11 s, and one of a minute
def test_a_sawtooth_that_the_receiver_does_not_report(tmp_path, format, drift_ppm):
    run = Run(tmp_path, seconds=200, format=format, unreported_sawtooth=True, receiver_drift_ppm=drift_ppm)
    events, errors, summary = run.decode()
    assert (summary["flagged"], summary["phase_jumps"]) == (0, 0)
    assert np.abs(errors / events["sigma_ns"]).max() < 5
    assert events["sigma_ns"].max() < 33 / 2


@pytest.mark.sweep
@pytest.mark.parametrize(("format", "most_ns"), [("ascii", 1.75), ("native", 0.62)])
@pytest.mark.parametrize("causal", [False, True])
def test_a_real_ocxos_record(tmp_path, timetransfer, format, most_ns, causal):
    record = timetransfer / "stability" / "ocxo" / "ocxo_frequency.txt.gz"
    run = Run(tmp_path, seconds=1800, event_rate=2, format=format, frequency_record=record)
    assert rms(honest_errors(run, causal=causal)) <= most_ns


@FORMATS
@pytest.mark.parametrize("worlds", [1, pytest.param(5, marks=pytest.mark.soak)])
def test_random_worlds(tmp_path, format, worlds):
    outcomes = []
    for seed in range(5000, 5000 + worlds):
        simulate(rough.random_world(format, seed), tmp_path / str(seed))
        outcomes.append(rough.judge(tmp_path / str(seed), causal=False))
    assert min(outcome.unflagged for outcome in outcomes) >= 0.9
    assert all(0.3 <= outcome.pull <= 1.4 for outcome in outcomes)
    assert (
        sum(outcome.beyond for outcome in outcomes) <= sum(len(outcome.pulls) for outcome in outcomes) / 1000
    )


def test_an_outage_too_long_to_bridge_still_learns_from_its_far_side(tmp_path):
    faults = ["fiber-cut@100s+4000s", "oscillator-drift@700s+600s"]
    events, errors, _ = Run(tmp_path, faults, seconds=4200, format="native", event_rate=0.1).decode()
    assert np.abs(errors).max() > 1e6
    assert (np.abs(errors) < 5 * events["sigma_ns"]).all()


def test_jitter_in_a_few_seconds_of_frames_is_seldom_taken_for_outliers(tmp_path):
    outliers = 0
    for seed in range(12):
        run = Run(tmp_path / str(seed), seconds=10, format="native", pulse_jitter_ps=20_000, seed=seed)
        summary = run.decode()[2]
        outliers += summary["outlying_edges"]
        assert summary["flagged"] < summary["events"] / 2
    assert outliers <= 3  # of 72 pulses
