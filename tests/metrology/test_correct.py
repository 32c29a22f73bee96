from dataclasses import replace

import numpy as np
import pytest

from deepstamp import NO_TIME, Flag
from deepstamp.metrology.clock_model import CAUSAL, METHODS, ClockModel, Method
from deepstamp.metrology.clocks import read_clock
from deepstamp.metrology.estimators.curve import ClockNoise
from deepstamp.metrology.estimators.window_scan import scan_windows
from deepstamp.tables import open_writer, read_events
from deepstamp.time.scales import leap_table
from deepstamp_sim.truth import errors_ns, read_truth
from deepstamp_sim.world.rubidium import Rubidium, observe, sbf_capture
from tests.helpers import cli, refused, rows, write_events

from .clock_files import GPS_S, NS, UNIX_S, cggtts, clock_csv, result, saved, series, track

SECONDS = 200_000
TIMES = np.arange(0, SECONDS - 1000, 50)
NOISE = ("--measurement-noise", "2ns")


@pytest.fixture(scope="module")
def clock():
    """The truth at each second, and the seconds and values of its measurements."""
    rng = np.random.default_rng(0)
    truth = Rubidium(offset_ns=4e5, frequency=2e-10).run(rng, SECONDS)
    return truth, *observe(rng, truth)


def at(model, seconds=TIMES):
    return model.at((GPS_S + np.asarray(seconds)) * NS)


def test_polynomials_and_interpolation_are_the_published_ones(clock):
    _, t, z = clock
    moment = 60_000
    block, past = (t >= 57600) & (t < 86400), np.flatnonzero(t <= moment)[-30:]
    for method, expected in (
        (Method(name="offline", window_s=28800), np.polyfit(t[block] - moment, z[block], 2)[-1]),
        (Method(name="offline", window_s=28800, degree=3), np.polyfit(t[block] - moment, z[block], 3)[-1]),
        (Method(name="online", window_s=28800), np.polyfit(t[past] - moment, z[past], 1)[-1]),
        (Method(name="interpolate"), np.interp(moment, t, z)),
    ):
        assert at(ClockModel(series(t, z), method), [moment])[0] == pytest.approx([expected], abs=1e-6)


@pytest.mark.parametrize("name", ["smoother", "kalman"])
def test_kalman_estimates_are_the_best_linear_ones(clock, name):
    """Against kriging, which solves for all points at once."""
    t, z = clock[1][:30] * 1.0, clock[2][:30]
    model = ClockModel(series(t, z), Method(name=name, noise=ClockNoise()))
    for moment in (-500, 300, 13_000, 28_500)[2 * (name == "kalman") :]:
        known = t[t <= moment] if name == "kalman" else t
        lags = np.abs(np.subtract.outer(known, np.append(known, moment)))
        covariance, trend = -49e-6 * lags / 2 + 3e-12 * lags**3 / 12, np.vander(known - moment, 2)
        system = np.block([[covariance[:, :-1] + 4 * np.eye(len(known)), trend], [trend.T, np.zeros((2, 2))]])
        wanted = np.append(covariance[:, -1], [0, 1])
        weights = np.linalg.solve(system, wanted)
        offset, sigma, _ = at(model, [moment])
        assert (*offset, *sigma) == pytest.approx(
            (weights[:-2] @ z[: len(known)], (-weights @ wanted) ** 0.5), abs=1e-3
        )


@pytest.mark.slow
def test_errors_on_the_hyper_k_simulation_are_as_published_and_as_stated():
    errors, sigmas = {name: [] for name in METHODS}, {name: [] for name in METHODS}
    scored = np.arange(28800, 979_200, 97)
    for seed in range(2):
        rng = np.random.default_rng(seed)
        truth = Rubidium().run(rng, 10**6)
        measured = series(*observe(rng, truth))
        for name in METHODS:
            window = 28800 if name.endswith("line") else None
            offset, sigma, flags = at(ClockModel(measured, Method(name=name, window_s=window)), scored)
            assert not flags.any()
            errors[name].append(offset - truth[scored])
            sigmas[name].append(sigma)
    rms = {name: np.std(values) for name, values in errors.items()}
    assert (rms["offline"], rms["online"]) == pytest.approx((0.704, 1.178), rel=0.15)
    assert rms["smoother"] < 0.9 * rms["offline"]
    assert rms["kalman"] < 0.95 * rms["online"]
    for name in METHODS:
        assert np.std(np.divide(errors[name], sigmas[name])) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("name", CAUSAL)
@pytest.mark.parametrize("count", [5, 12, 30, 70])
def test_online_methods_use_nothing_that_had_not_arrived(tmp_path, name, count):
    rng, method = np.random.default_rng(count), Method(name=name, latency_s=60, prefit_s=40_000)
    values = np.round(rng.normal(0, 20, (90, 4)))
    values[count:] = values[count:] * 9 + 5000
    lines = [track(120 + 960 * n, int(value), f"G0{s}") for (n, s), value in np.ndenumerate(values)]
    arrival = 120 + 960 * count + 780 + 60
    full, cut = (read_clock(saved(tmp_path / "a", cggtts(part))) for part in (lines, lines[: 4 * count]))
    times = np.arange(arrival - 1, 0, -50)
    expected = at(ClockModel(cut, method if count > 11 else Method(name=name, latency_s=60)), times)
    np.testing.assert_array_equal(at(ClockModel(full, method), times)[:2], expected[:2])
    assert np.isnan(expected[0]).tolist() == (times < 120 + 960 + 780 + 60).tolist()


@pytest.mark.sweep
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize(
    ("step_at", "step_ns"),
    [(100_300, 1e6), (100_300, -40), (100_300, 12), (2000, 100), (9000, 100), (197_800, 100)],
)
def test_no_unflagged_time_is_wrong_beside_a_step(clock, name, step_at, step_ns):
    truth, t, z = clock
    model = ClockModel(series(t, z + step_ns * (t >= step_at)), Method(name=name))
    offset, sigma, flags = at(model)
    errors = offset - truth[TIMES] - step_ns * (step_at <= TIMES)
    assert flags[step_at == TIMES] & Flag.TIME_STEP.value
    assert (np.abs(errors) < 5 * sigma)[flags == 0].all()
    assert (flags == 0).mean() > 0.7
    assert np.median(sigma[flags == 0]) < 2.5


@pytest.mark.parametrize("name", METHODS)
def test_outliers_are_dropped_and_gaps_flagged(clock, name):
    truth, t, z = clock
    z, kept = z.copy(), (t < 120_000) | (t > 150_000)
    z[[4, 50, 90]] += 5000, -60, 1e8
    model = ClockModel(series(t[kept], z[kept]), Method(name=name))
    offset, sigma, flags = at(model)
    assert np.flatnonzero(~model.used).tolist() == [4, 50, 90]
    assert model.steps == []
    late, in_gap = TIMES > 12_000, (TIMES > 122_000) & (TIMES < 150_000)
    assert (np.abs(offset - truth[TIMES]) < 5 * sigma)[late].all()
    assert (flags[in_gap] == Flag.HOLDOVER).all()
    assert not flags[TIMES > 151_000].any()
    assert at(model, [SECONDS + 5000, SECONDS + 90_000])[2].tolist() == [Flag.HOLDOVER, Flag.NO_TIME]


def test_a_stated_error_that_does_not_scatter_does_not_average_away(clock):
    measured = series(clock[1], clock[0][clock[1]])
    assert at(ClockModel(measured))[1].max() < 0.3
    measured.sigma_ns[:] = 1.5
    assert at(ClockModel(measured))[1] == pytest.approx(1.5, abs=0.03)


def test_the_prefit_takes_out_the_lag_that_drift_gives_a_line(clock):
    truth, t, z = clock
    drifting, times = series(t, z + 5e-8 * t**2.0), TIMES[TIMES > 101_000]
    for prefit_s, lag in ((None, -7), (100_000, 0)):
        model = ClockModel(drifting, Method(name="online", window_s=28800, prefit_s=prefit_s))
        assert np.mean(at(model, times)[0] - truth[times] - 5e-8 * times**2.0) == pytest.approx(lag, abs=1.5)
    assert model.drift == pytest.approx(1e-16, rel=0.1, abs=0)


@pytest.mark.parametrize("name", ["offline", "online"])
def test_the_scan_prefers_neither_the_shortest_window_nor_the_longest(clock, name):
    _, t, z = clock
    scan = scan_windows(ClockModel(series(t, z + 100 * (t > 150_000)), Method(name=name)))
    assert 1.9 < scan["prediction_ns"].min() < 2.6
    assert 10_000 < scan["window_s"][scan["prediction_ns"].argmin()] < 70_000


@pytest.mark.parametrize("name", METHODS)
def test_a_fast_clock_far_off_and_a_daq_that_applies_the_coefficients(tmp_path, name):
    seconds, true_s = np.arange(0, 3000, 30), np.arange(500, 2900, 77)
    path = clock_csv(tmp_path / "clock.csv", seconds, 300_000_000 + 500 * seconds)
    local_ns = true_s * NS + 300_000_000 + 500 * true_s
    events = write_events(tmp_path / "in.csv", 3, UNIX_S * NS + local_ns)
    outputs = "-o", tmp_path / "out.npy", "--coefficients", tmp_path / "daq.csv"
    result("correct", events, "--assume-local", "--clock", path, "--method", name, *outputs)
    found = read_events(tmp_path / "out.npy")
    assert found["unix_ns"] - (UNIX_S + true_s) * NS + found["ps"] / 1000 == pytest.approx(0, abs=0.002)
    table = rows((tmp_path / "daq.csv").read_text())
    for second, reading in zip(true_s.tolist(), (GPS_S * NS + local_ns).tolist(), strict=True):
        row = [row for row in table if int(row["from_ns"]) <= reading][-1]
        t = (reading - int(row["origin_ns"])) / NS
        offset = sum(float(row[f"c{power}"]) * t**power for power in range(4))
        assert reading - (GPS_S + second) * NS - offset == pytest.approx(0, abs=0.002)


def test_no_nanosecond_is_lost_and_an_event_with_no_time_keeps_its_row(tmp_path):
    times = [1700000000123456789, 1700000000004500000, NO_TIME]
    path = clock_csv(tmp_path / "clock.csv", [-100, 100], [0, 0], 1700000000 - 315964800 + 18)
    command = "correct", write_events(tmp_path / "in.csv", 0, times), "--assume-local", "--clock", path
    table = rows(cli(*command, *NOISE).stdout)
    assert [(int(row["unix_ns"]), row["ps"]) for row in table] == [(time, "0") for time in times]
    assert (table[1]["utc"], table[1]["flags"]) == ("2023-11-14T22:13:20.004500000Z", "")
    assert [row["flags"] for row in rows(cli(*command).stdout)] == ["settling", "settling", "no_time"]


def test_a_correction_moves_events_into_and_out_of_a_leap_second(tmp_path):
    path = clock_csv(tmp_path / "clock.csv", [-100, 100], [-10.25, -10.25], 1167264017)
    midnight, leap = 1483228800 * NS, 1167264017 * NS
    text = f"channel,unix_ns,gps_ns,flags\n0,{midnight - 5},{leap - 5},\n"
    text += f"0,{midnight + NS - 5},{leap + NS - 5},leap_second\n"
    table = rows(
        cli("correct", saved(tmp_path / "in.csv", text), "--assume-local", "--clock", path, *NOISE).stdout
    )
    assert [(row["utc"], row["ps"], row["flags"]) for row in table] == [
        ("2016-12-31T23:59:60.000000005Z", "250", "leap_second"),
        ("2017-01-01T00:00:00.000000005Z", "250", ""),
    ]


def test_events_past_the_leap_table_and_another_time_scale_are_pointed_out(tmp_path, monkeypatch):
    expiring = replace(leap_table(), expires_unix_ns=1814140800 * NS)
    monkeypatch.setattr("deepstamp.metrology.correct.leap_table", lambda: expiring)
    later = 40 * 365 * 86400
    lines = [track(120 + 960 * n, 50, "E05", "L3E") for n in range(20)]
    events = write_events(tmp_path / "in.csv", 0, [(UNIX_S + 5000) * NS])
    found = result("correct", events, "--assume-local", "--clock", saved(tmp_path / "e", cggtts(lines)))
    assert (found["flags"], found["mean_offset_ns"]) == ({"other_scale": 1}, 5)
    path = clock_csv(tmp_path / "clock.csv", [later, later + 10], [0, 0])
    assert "gives a time to none of the events" in refused(
        "correct", events, "--assume-local", "--clock", path
    )
    write_events(events, 0, [(UNIX_S + later + 5) * NS])
    assert (
        "leap-second table expired on 2027-06-28"
        in result("correct", events, "--assume-local", "--clock", path, *NOISE)["warnings"][0]
    )


@pytest.fixture(scope="module", params=["ascii", "native"])
def campaign(request, tmp_path_factory):
    """Ten minutes of events in the middle of a day of CGGTTS files, from a rubidium 120 µs ahead."""
    folder, rng = tmp_path_factory.mktemp("rubidium"), np.random.default_rng(5)
    truth = Rubidium(offset_ns=120_000, frequency=1e-10, drift=1e-18).run(rng, 86400)
    (folder / "rb.sbf").write_bytes(sbf_capture(GPS_S + 43200, truth[43200:43800]))
    for half, starts in enumerate(np.array_split(np.arange(120, 85000, 960), 2)):
        lines = [
            track(start, round(10 * rng.normal(truth[start + 390], 5)), f"G0{s}")
            for start in starts.tolist()
            for s in range(1, 7)
        ]
        saved(folder / f"{half}.cggtts", cggtts(lines, cable_ns=505))
    options = "--gnss", folder / "rb.sbf", "--event-rate", 2, "--format", request.param
    assert cli("simulate", "--out", folder / "run", *options).exit_code == 0
    return folder


def decoded(folder, name, *options, site="run/site.toml"):
    done = cli("decode", folder / "run/slave0.raw", "--site", folder / site, "-o", folder / name, *options)
    assert done.exit_code == 0, done.stderr
    return "correct", folder / name, "--clock", folder / "0.cggtts", folder / "1.cggtts"


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["smoother", "kalman"])
def test_a_free_running_rubidium_from_simulate_to_correct(campaign, name):
    command, truth = decoded(campaign, "local.csv", "--bias", "none"), read_truth(campaign / "run")
    assert np.median(np.abs(errors_ns(read_events(campaign / "local.csv"), truth))) > 100_000
    result(*command, "--method", name, "-o", campaign / "gps.parquet")
    events = read_events(campaign / "gps.parquet")
    errors = errors_ns(events, truth)
    assert len(events) == len(truth["unix_ns"]) > 1000
    assert (events["flags"] == 0).mean() > 0.99
    assert np.sqrt(np.mean(errors**2)) < 3
    assert (np.abs(errors) < 5 * events["sigma_ns"]).all()
    assert "corrected already" in refused("correct", campaign / "gps.parquet", *command[2:], "--assume-local")


def test_nothing_is_subtracted_twice(campaign):
    command = decoded(campaign, "events.csv")
    assert "decode again with --bias none" in refused(*command)
    assert "decode again with --bias none" in refused(*command, "--assume-local")
    assert "would be overwritten" in refused(*command, "--coefficients", campaign / "events.csv.json")
    (campaign / "events.csv.json").unlink()
    assert "does not show whether" in refused(*command)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--method", "best"), "choose from smoother"),
        (("--window", "3h"), "for --method offline or online"),
        (("--method", "online", "--window", "3"), "no unit"),
        (("--method", "online", "--degree", "0"), "choose from 1, 2, 3"),
        (("--latency", "1min"), "for --method kalman or online"),
        (("--prefit", "1h"), "at least 12"),
        (("--measurement-noise", "0ns"), "above 0"),
        (("--scan",), "needs --method offline or online"),
    ],
)
def test_wrong_options(tmp_path, options, cause):
    path = clock_csv(tmp_path / "clock.csv", [0, 10], [0, 0])
    events = write_events(tmp_path / "in.csv", 0, [UNIX_S * NS])
    assert cause in refused("correct", events, "--clock", path, "--assume-local", *options)


def test_the_plot_shows_flags_outliers_and_the_scan(tmp_path, clock):
    t, z = clock[1][:40], clock[2][:40] + 500 * (np.arange(40) == 30)
    events = write_events(tmp_path / "in.csv", 0, [(UNIX_S + 20_000) * NS])
    options = "--method", "online", "--scan", "--plot", tmp_path / "a.svg", "--assume-local"
    result("correct", events, "--clock", clock_csv(tmp_path / "clock.csv", t, z), *options)
    assert all(label in (tmp_path / "a.svg").read_text() for label in ("flagged", "outliers", "window, s"))


@pytest.mark.parametrize("form", ["ascii", "native", "paper"])
def test_pulses_on_satellite_time_have_no_offset_to_remove(tmp_path, form):
    options = "--seconds", 20, "--start", "2026-03-01T12:00:00Z", "--pulse-on", "gps", "--format", form
    assert cli("simulate", "--out", tmp_path / "run", *options).exit_code == 0
    command = decoded(tmp_path, "local.csv", "--bias", "none")[:3]
    path = clock_csv(tmp_path / "clock.csv", [43000, 44000], [5000, 5000])
    if form != "paper":
        assert "follow satellite time" in refused(*command, path)
    else:
        assert "must not be corrected" in result(*command, path)["warnings"][-1]


def test_the_channels_names_are_kept(tmp_path):
    events = read_events(
        write_events(tmp_path / "in.csv", [0, 2], [1700000000123456789, 1700000001123456789])
    )
    with open_writer(tmp_path / "named.parquet", names={2: "veto"}) as writer:
        writer.write(events)
    path = clock_csv(tmp_path / "clock.csv", [-100, 100], [0, 0], 1700000000 - 315964800 + 18)
    done = cli("correct", tmp_path / "named.parquet", "--assume-local", "--clock", path, *NOISE)
    assert [row["name"] for row in rows(done.stdout)] == ["", "veto"]
