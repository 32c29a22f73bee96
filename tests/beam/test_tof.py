import json
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.snews import events_at
from benchmarks.tof import fitted, pulls, toy
from deepstamp import NO_TIME, Flag, InputError
from deepstamp.beam import Link, Measured, Station, Waveforms, read_waveforms, time_of_flight
from deepstamp.tables import write_table

from ..helpers import cli, refused

LIGHT_NS = 2_435_017.895  # over 730 km
NS = 10**9


def run(*arguments):
    result = cli(*arguments)
    assert result.exit_code == 0, result.stderr
    return result


def through_slaves(folder, *beam, first_seed=0):
    """The arguments of `tof` for a beam that two simulated sites have stamped."""
    run("generate", "beam", "--out", folder, *beam)
    for seed, (name, fiber) in enumerate((("kicker", "10584ns"), ("detector", "45977ns")), first_seed):
        out = folder / name
        run("simulate", "--events", f"{out}.csv", "--fiber-delay", fiber, "--out", out, "--seed", seed)
        run("decode", out / "slave0.raw", "--site", out / "site.toml", "-o", f"{out}.npy")
    tables = folder / "detector.npy", "--extractions", folder / "kicker.npy"
    return "tof", *tables, "--waveforms", folder / "waveforms.npz", "--baseline", "730km"


def result_of(*arguments):
    return json.loads(run(*arguments, "--json").stdout)


@pytest.fixture(scope="module")
def bunches(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bunches")
    return folder, through_slaves(
        folder, "--bunches", "--events", 200, "--extractions", 40, "--delay", "-7ns"
    )


@pytest.mark.parametrize("delay_ns", [0, 60])
def test_through_slaves_and_decode(delay_ns, tmp_path):
    beam = "--extractions", 100, "--delay", f"{delay_ns}ns", "--seed", delay_ns
    found = result_of(*through_slaves(tmp_path, *beam))
    assert found["fitted_events"] == pytest.approx(15_000, abs=3)
    assert found["stat_ns"] < 7
    assert found["tof_ns"] == pytest.approx(LIGHT_NS + delay_ns, abs=3 * found["stat_ns"])
    assert found["v_minus_c_over_c"] == pytest.approx(LIGHT_NS / found["tof_ns"] - 1, abs=1e-9)
    assert found["v_stat"] == pytest.approx(found["stat_ns"] / LIGHT_NS, rel=1e-3)


def test_bunches_through_slaves_have_an_honest_uncertainty(tmp_path):
    """With 100 events in each of two seconds, the time marks' errors outweigh all others."""
    beam, found = ("--bunches", "--events", 200, "--extractions", 4, "--delay", "-7ns"), []
    for seed in range(20):
        command = through_slaves(tmp_path, *beam, "--seed", seed, first_seed=2 * seed)
        found.append(result_of(*command, "--template", "own"))
    error, stat = (np.array([each[key] for each in found]) for key in ("delay_ns", "stat_ns"))
    assert error.mean() == pytest.approx(-7, abs=1)
    assert 0.6 < ((error + 7) / stat).std() < 1.35


def test_each_sites_delays_count_once_and_their_uncertainties_add(bunches, tmp_path):
    folder, command = bunches
    (tmp_path / "site.toml").write_text(
        '[receiver]\naccuracy = "12 ns"\n[slaves.slave0]\n'
        'fiber_delay = [{value = "1 ns +- 99 ns"}, {from = 2026-01-01, value = "45997 ns +- 3 ns"}]\n'
        + "".join(f'[slaves.slave0.channels.{n}]\ndelay = "5 ns +- 10 ns"\n' for n in range(10))
    )
    run(
        "decode", folder / "detector/slave0.raw", "--site", tmp_path / "site.toml", "-o", tmp_path / "far.csv"
    )
    moved = "tof", tmp_path / "far.csv", *command[2:]
    before, after = result_of(*command), result_of(*moved, "--systematic", "target=4ns")
    assert after["delay_ns"] - before["delay_ns"] == pytest.approx(20 - 5, abs=0.01)
    assert after["syst_ns"] ** 2 == pytest.approx(3**2 + 10 * 1**2 + 12**2 + 4**2, abs=0.5)
    assert {"near fiber_delay", "near receiver", "baseline"} <= set(after["unstated"])
    linked = result_of(*moved, "--link", "0ns +- 1ns")
    assert linked["syst_ns"] ** 2 == pytest.approx(3**2 + 10 + 1, abs=0.5)


def test_a_site_on_its_own_clock_is_refused(bunches, tmp_path):
    folder, command = bunches
    site = "--site", folder / "detector/site.toml"
    run("decode", folder / "detector/slave0.raw", *site, "--bias", "none", "-o", tmp_path / "far.csv")
    assert "run correct" in refused("tof", tmp_path / "far.csv", *command[2:])


def gaussian(sigma_ns=20, count=400, seed=0):
    """Protons in one pulse 1000 ns after each trigger, and events that flew as light does."""
    kicks, t = np.arange(1, count + 1) * NS, np.arange(-500, 2500, 2.0)
    arrivals = kicks + np.rint(np.random.default_rng(seed).normal(1000 + LIGHT_NS, sigma_ns, count)).astype(
        int
    )
    waveform = Waveforms(np.exp(-0.5 * ((t - 1000) / sigma_ns) ** 2)[None], 2.0, -500.0)
    return events_at(kicks), events_at(arrivals), waveform


def test_a_gaussian_pulse_gives_the_mean_and_its_standard_error():
    near, far, waveform = gaussian()
    found = fitted(near, far, waveform).summary()
    assert found["tof_ns"] == pytest.approx((far["gps_ns"] - near["gps_ns"]).mean() - 1000, abs=0.1)
    assert found["stat_ns"] == pytest.approx(20 / 400**0.5, rel=0.03)
    upside_down = replace(waveform, samples=5 - 3 * waveform.samples)
    assert fitted(near, far, upside_down).fit.shift_ns == pytest.approx(found["delay_ns"], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "events_later_ns", "trace_later_ns"),
    [("clocks", 3, 0), ("sagnac", 3, 0), ("monitor_delay", 0, 3), ("trigger_delay", 0, -3)],
)
def test_each_correction_undoes_its_cause(name, events_later_ns, trace_later_ns):
    near, far, waveform = gaussian()
    expected = fitted(near, far, waveform).fit.shift_ns
    far["gps_ns"] += events_later_ns
    link = Link(baseline=Measured(730e3), **{name: Measured(3)})
    found = fitted(near, far, replace(waveform, first_ns=-500.0 + trace_later_ns), link)
    assert found.fit.shift_ns == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("template", "options"),
    [
        ("sum", {"events": 500, "extractions": 2, "noise": 0.002, "background": 500}),
        ("own", {"events": 30, "extractions": 8, "bunched": True}),
    ],
)
def test_pulls(template, options):
    error, stat, _, _ = pulls(80, template, **options)
    assert abs((error / stat).mean()) < 0.35
    assert 0.76 < (error / stat).std() < 1.24


def test_the_background_is_measured():
    found = fitted(*toy(0, events=1000, extractions=10, background=2000)).summary()
    assert found["fitted_events"] - found["background_events"] == pytest.approx(1000, abs=130)
    assert found["agreement"]["p_value"] > 0.01


@pytest.mark.parametrize(
    "options", [{"events": 0, "background": 3000}, {"events": 0, "background_hz": 100}, {"delay_ns": 8000}]
)
def test_no_beam_gives_no_number(options):
    with pytest.raises(InputError, match="--search"):
        fitted(*toy(0, **{"events": 2000, "extractions": 10} | options))


def test_a_wrong_shape_and_noisy_waveforms_are_pointed_out():
    near, far, _ = gaussian(sigma_ns=40)
    assert any("do not follow" in text for text in fitted(near, far, gaussian()[2]).warnings)
    noisy = toy(0, events=1000, extractions=10, noise=0.04)
    assert any("noise in the waveforms" in text for text in fitted(*noisy, template="own").warnings)


def test_events_that_fit_two_bunches_get_an_uncertainty_that_spans_both():
    near, far, waveform = gaussian()
    twins = replace(waveform, samples=waveform.samples + np.roll(waveform.samples, 250))
    found = fitted(near, far, twins).summary()
    assert sorted([found["peak_ns"], *found["rivals_ns"]]) == pytest.approx([-500, 0], abs=4)
    assert found["stat_ns"] == pytest.approx(250, rel=0.05)


def test_waveforms_are_matched_by_time_and_not_by_row():
    near, far, waveforms = toy(0, events=300, extractions=20, bunched=True, jitter_ns=100, delay_ns=25)
    shuffled = replace(waveforms, samples=waveforms.samples[:0:-1], unix_ns=waveforms.unix_ns[:0:-1])
    found = fitted(np.delete(near, 5), far, shuffled, template="own").summary()
    assert found["delay_ns"] == pytest.approx(25, abs=1.5)
    assert (found["extractions"]["fitted"], found["extractions"]["spare_waveforms"]) == (18, 1)
    assert found["background_events"] < 3


def test_tags():
    near, far, waveform = gaussian()
    far["gps_ns"] = near["gps_ns"] + 2_436_018 + np.resize([-30, -10, 0, 10, 30], 400)
    far["gps_ns"][1] += 500
    far["flags"][2] = Flag.HOLDOVER
    far["flags"][3], far["gps_ns"][3] = Flag.NO_TIME, NO_TIME
    near["flags"][5], near["gps_ns"][5] = Flag.NO_TIME, NO_TIME
    far["gps_ns"][-1] += NS
    for fit in (True, False):
        tags = fitted(near, far, waveform, fit=fit).tags()
        assert tags["spill"][:7].tolist() == ["on", "off", "unknown", "unknown", "on", "unknown", "on"]
        assert tags["spill"][7:].tolist() == ["on"] * 392 + ["unknown"]
        assert tags["extraction_unix_ns"][[1, 3]].tolist() == [near["unix_ns"][1], NO_TIME]
    accepted = Station.of(far, accepted=Flag.HOLDOVER)
    assert (
        time_of_flight(Station.of(near), accepted, waveform, Link(baseline=Measured(730e3))).tags()["spill"][
            2
        ]
        == "on"
    )


def test_events_that_are_all_flagged_are_refused_by_their_flag():
    near, far, waveform = gaussian()
    far["flags"] = Flag.OTHER_SCALE
    with pytest.raises(InputError, match=r"other_scale 400.*--accept"):
        fitted(near, far, waveform)


def test_a_clock_corrections_uncertainty_counts():
    near, far, waveform = gaussian()
    metadata = {"bias": "corrected", "summary": {"delays": {}}, "correction": {"rms_sigma_ns": 2.0}}
    stations = Station.of(near, metadata), Station.of(far, metadata)
    found = time_of_flight(*stations, waveform, Link(baseline=Measured(730e3, 0.299792458))).summary()
    assert found["syst_ns"] == pytest.approx(3, abs=0.01)


def test_the_events_of_one_second_do_not_share_their_detectors_jitter():
    near, _, waveform = gaussian(count=20)
    late_ns = np.random.default_rng(1).normal(1000 + LIGHT_NS, np.hypot(20, 30), 400)
    far = events_at(np.sort(np.repeat(np.arange(1, 21) * NS, 20) + np.rint(late_ns).astype(int)))
    near["sigma_ns"] = 0
    far["sigma_ns"] = 30
    metadata = {"summary": {"jitters": {"0": [{"from": None, "rms_ns": 30.0}]}}}
    stations = Station.of(near, {}), Station.of(far, metadata)
    found = time_of_flight(*stations, waveform, Link(baseline=Measured(730e3))).summary()
    assert found["stat_ns"] == pytest.approx(np.hypot(20, 30) / 400**0.5, rel=0.05)


def test_a_kicker_that_rings_is_not_used():
    near, far, waveform = gaussian()
    echo = near[:100].copy()
    echo["gps_ns"] += 60
    found = fitted(np.concatenate([near, echo]), far, waveform).summary()
    assert (found["extractions"]["crowded"], found["fitted_events"]) == (200, 300)


def test_waveforms_from_a_table(tmp_path):
    time_ns, dates = np.arange(100) * 0.5 - 10, np.array([2, 1]) * 10**18
    current = np.arange(200.0)
    write_table(
        tmp_path / "w.csv", {"unix_ns": dates.repeat(100), "time_ns": np.tile(time_ns, 2), "current": current}
    )
    found = read_waveforms(tmp_path / "w.csv")
    assert (found.step_ns, found.first_ns, found.unix_ns.tolist()) == (0.5, -10, [10**18, 2 * 10**18])
    assert found.samples[:, 3].tolist() == [103, 3]
    write_table(tmp_path / "w.csv", {"time_ns": np.delete(time_ns, 40), "current": current[:99]})
    with pytest.raises(InputError, match="line 42: time_ns must be evenly spaced"):
        read_waveforms(tmp_path / "w.csv")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"step_ns": None}, "no array step_ns"),
        ({"step_ns": 1e-9}, "must be in ns"),
        ({"unix_ns": None}, "need unix_ns"),
        ({"unix_ns": np.full(40, 1.7e18)}, "one integer"),
        ({"unix_ns": np.full(40, 17 * 10**17)}, "--match-within"),
        ({"samples": np.ones((40, 100))}, "must show a pulse"),
        ({"samples": np.tile(np.arange(200) > 100, (40, 1)) * 1.0}, "no beam in their first and last"),
        ({"samples": np.full((40, 100), np.nan)}, "NaN"),
        ({"samples": np.array([{}], object)}, "numpy.savez"),
    ],
)
def test_bad_waveforms(change, cause, bunches, tmp_path):
    arrays = dict(np.load(bunches[0] / "waveforms.npz")) | change
    np.savez(tmp_path / "w.npz", **{key: value for key, value in arrays.items() if value is not None})
    assert cause in refused(*bunches[1], "--waveforms", tmp_path / "w.npz")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--baseline", "730"], "with a unit"),
        (["--baseline", "730m"], "no beam"),
        (["--sagnac", "2us"], "at most"),
        (["--template", "best"], "choose from"),
        (["--systematic", "2ns"], "name"),
        (["--extraction-channel", 3], "none of the 0 extractions"),
    ],
)
def test_bad_options(options, cause, bunches):
    assert cause in refused(*bunches[1], *options)


def test_generate_replaces_only_its_own_files(tmp_path):
    (tmp_path / "waveforms.npz").write_text("a year of data")
    assert "not from a simulation" in refused("generate", "beam", "--out", tmp_path)
