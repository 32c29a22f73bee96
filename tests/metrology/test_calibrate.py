"""The calibration procedures, against the papers' numbers and simulated campaigns."""

import json
import math

import numpy as np
import pytest

from deepstamp import Site
from deepstamp.metrology.counter.simulated import SimulatedCounter
from deepstamp.metrology.readings import Readings, average
from deepstamp.site.chain import Delays
from deepstamp.tables import read_events, write_table
from deepstamp_sim.truth import errors_ns

from ..helpers import Run, cli, paper_monitor, record, refused, write_events

NS = 10**9
START = 1772366400 * NS  # 2026-03-01T12:00:00Z


def calibrate(*arguments):
    result = cli("calibrate", *arguments, "--json")
    assert result.exit_code == 0, result.stderr
    found = json.loads(result.stdout)
    assert found["sign"]
    return found


def logged(path, ns, seconds=None):
    seconds = np.arange(len(ns)) if seconds is None else seconds
    write_table(path, {"unix_ns": START + np.rint(seconds * NS).astype(np.int64), "interval_ns": ns})
    return path


def test_the_papers_fibre():
    """X = 45977.0 +- 1.2 ns, here with a spare of 46100 ns."""
    found = calibrate(
        *("fiber", "--sum", "92087ns +- 1.92ns", "--difference", "-126ns +- 1.44ns"),
        *("--sum-cables", "10ns", "--difference-cables", "-3ns"),
    )
    assert (found["delay_ns"], found["sigma_ns"], found["spare_ns"]) == pytest.approx((45977, 1.2, 46100))
    assert "--loopback" in found["warnings"][0]


def test_a_difference_read_a_period_late_is_negative(tmp_path):
    late = logged(tmp_path / "d.csv", NS - 123 + np.array([-0.1, 0.1] * 5))
    found = calibrate("fiber", "--sum", "92077ns", "--difference", late, "--timebase", 2e-9)
    assert (found["delay_ns"], found["sigma_ns"]) == pytest.approx((45977, 1), abs=0.002)
    straddling = logged(tmp_path / "d.csv", np.array([NS - 0.1, 0.1] * 5))
    assert calibrate("offset", straddling)["offset_ns"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fiber --sum 100ns --difference 92000ns", "must exceed the difference"),
        ("fiber --sum 92ms --difference 0ns", "check the unit"),
        ("fiber --sum 92000 --difference 0ns", "no unit"),
        ("fiber --sum 92000ns --difference 0ns --from 2027-01-01", "without --write"),
        ("fiber --sum 92000ns --difference 0ns --loopback x.raw:0", "--loopback-cable"),
        ("two-way --forward -5us --return 1us", "on arrival minus"),
        ("offset -5ns --reflection", "stop on its echo"),
        ("offset 5ns --reflexion", "no option"),
        ("travelling --at-a 5ns", "--at-b"),
        ("travelling --at-a 5ns --at-b 5ns --before 1ns", "both --before and --after"),
    ],
)
def test_nonsense_is_refused(arguments, cause):
    assert cause in refused("calibrate", *arguments.split())


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_the_uncertainty_of_a_mean_is_honest(correlation):
    noise = np.random.default_rng(0).normal(0, 0.1, (150, 1000))
    for n in range(1, 1000):
        noise[:, n] += correlation * noise[:, n - 1]
    noise[:, ::50] += 200
    means = [average(Readings("log", 45977 + each)) for each in noise]
    assert 0.8 < np.std([(mean.ns - 45977) / mean.own_ns for mean in means]) < 1.2


def test_a_fibre_campaign_closes_the_loop(tmp_path):
    """The counter sees the Slave's output, 7.3 ns after its link pin, through leads of its own."""
    fiber_ns, spare_ns, output_ns, loop_ns = 51234.567, 50987.6, 7.3, 5
    run = Run(tmp_path, seconds=40, event_rate=100, fiber_delays_ps=(51_234_567,), seed=3)
    (site := tmp_path / "site.toml").write_text("[slaves.slave0]  # not measured yet\n")
    path_ns = fiber_ns + output_ns
    for name, ns in (("sum", path_ns + spare_ns + 12), ("difference", path_ns - spare_ns - 2)):
        with SimulatedCounter(ns * 1e-9, 1e-9, seed=len(name)).served() as resource:
            cli(
                "counter",
                resource,
                "--visa-library",
                "@py",
                "--count",
                400,
                "--block",
                100,
                "-o",
                tmp_path / name,
            )
    ticks = np.random.default_rng(1).uniform(0, 1, 400) + (output_ns + loop_ns) / 4
    records = (
        record(5, 10**9 + 10 * n, int(tick)) + paper_monitor(50_000_000) for n, tick in enumerate(ticks)
    )
    (tmp_path / "loop.raw").write_bytes(paper_monitor(50_000_000) + b"".join(records))
    found = calibrate(
        *("fiber", "--sum", tmp_path / "sum", "--difference", tmp_path / "difference"),
        *("--sum-cables", "12ns", "--difference-cables", "-2ns", "--write", site, "--slave", "slave0"),
        *("--loopback", f"{tmp_path / 'loop.raw'}:5", "--loopback-cable", "5ns"),
    )
    cli("decode", tmp_path / "slave0.raw", "--site", site, "-o", tmp_path / "events.csv")
    error = errors_ns(read_events(tmp_path / "events.csv"), run.truth).mean()
    print(
        f"mean error {error:.3f} ns; fibre {found['delay_ns'] - fiber_ns:.3f} +- {found['sigma_ns']:.3f} ns"
    )
    assert abs(error) < 0.5
    assert abs(found["delay_ns"] - fiber_ns) < 3 * found["sigma_ns"] < 5
    assert "# not measured yet" in site.read_text()


def test_a_loopback_on_the_wrong_channel_is_refused(tmp_path):
    Run(tmp_path, seconds=15, event_rate=50)
    options = ("--loopback", f"{tmp_path / 'slave0.raw'}:1", "--loopback-cable", "5ns")
    assert "wire reference0" in refused("calibrate", "fiber", "--sum", "9us", "--difference", "0ns", *options)


def test_two_way_gives_the_cngs_offset_from_tags(tmp_path):
    """The far clock is 10.584 us behind, and the spare takes 10.6 us."""
    true = START + np.arange(20) * NS + 123
    near, far = tmp_path / "near.csv", tmp_path / "far.csv"
    back = true + 3600 * NS
    write_events(near, [0] * 20 + [1] * 19, np.append(true, np.delete(back + 10600, 7)))
    write_events(far, [0] * 20 + [1] * 20, np.append(true + 10600, back) - 10584)
    (site := tmp_path / "site.toml").write_text("[slaves.far]\n")
    tables = (
        "--forward",
        f"{near}:0",
        "--forward",
        f"{far}:0",
        "--return",
        f"{far}:1",
        "--return",
        f"{near}:1",
    )
    found = calibrate("two-way", *tables, "--write", site, "--add", "fiber_delay")
    assert (found["offset_ns"], found["path_ns"]) == (10584, 10600)
    assert found["sigma_ns"] == pytest.approx(4 / math.sqrt(24))  # undithered ticks, both ways
    assert Site.load(site).slaves["far"].fiber_delay[0].ps == 10_584_000
    longer = calibrate("two-way", "--forward", "20ns", "--return", "21184ns", "--asymmetry", "4ns +- 1ns")
    assert (longer["offset_ns"], longer["sigma_ns"]) == (10584, 0.5)


def test_two_gpsdos_with_a_daily_swing(tmp_path):
    """The CNGS paper's 353 ns over 12 days. Twelve swings are not 17,280 independent readings."""
    seconds = np.arange(0, 12 * 86400, 60.0)
    ns = 353 + 30 * np.sin(2 * np.pi * seconds / 86400) + np.random.default_rng(0).normal(0, 5, len(seconds))
    found = calibrate("offset", logged(tmp_path / "log.csv", ns, seconds))
    assert found["offset_ns"] == pytest.approx(353, abs=0.2)
    assert 1 < found["sigma_ns"] < 6
    assert "drifts" in found["warnings"][0]


def test_a_carried_clock_and_an_echo():
    found = calibrate("offset", "10604ns", "--before", "19.5ns", "--after", "20.5ns")
    assert (found["offset_ns"], found["sigma_ns"], found["closure_ns"]) == (10584, 0.5, 1)
    echo = calibrate("offset", "816ns +- 2ns", "--cables", "10ns", "--reflection")
    assert (echo["delay_ns"], echo["sigma_ns"]) == (403, 1)


def test_a_channels_skew_is_never_counted_twice(tmp_path):
    """Nine ticks in ten agree, which must not make outliers of the tenth."""
    true = START + np.arange(100) * NS + 1
    events = write_events(
        tmp_path / "e.csv", [0] * 100 + [3] * 100, np.append(true, true + 4 * (true % (10 * NS) < NS))
    )
    (site := tmp_path / "site.toml").write_text('[slaves.a.channels.3]\ndelay = "200 ns"\n')
    arguments = ("offset", f"{events}:0", f"{events}:3", "--write", site, "--channel", 3)
    assert "--applied" in refused("calibrate", *arguments)
    assert calibrate(*arguments, "--applied")["written"]["value_ns"] == 200.4
    assert calibrate(*arguments, "--not-applied")["written"]["value_ns"] == 0.4
    assert "same events" in refused("calibrate", "offset", f"{events}:3", f"{events}:3")
    assert "with events: 0, 3" in refused("calibrate", "offset", events, f"{events}:3")


def test_the_travellers_own_delay_cancels():
    """Receivers that read +30 (A), +10 (B) and +5 ns (the traveller) make a link that reads +20 ns."""
    visits = ("--at-a", "-25ns +- 0.3ns", "--at-b", "-5ns +- 0.4ns")
    found = calibrate("travelling", *visits, "--before", "1ns", "--after", "2.2ns")
    assert (found["calibration_ns"], found["sigma_ns"], found["closure_ns"]) == pytest.approx((20, 1.3, 1.2))
    assert "no closure" in calibrate("travelling", *visits)["warnings"][0]


def test_real_receivers_on_one_clock(timetransfer):
    folder, options = timetransfer / "cggtts", ("--filter", "none", "--min-elevation", 15)
    pair = (folder / "javad", folder / "trimble")
    found = calibrate("travelling", "--side-by-side", *pair, *options)
    assert found["calibration_ns"] == pytest.approx(-2447.325, abs=0.01)
    assert 2.143 / math.sqrt(177) < found["sigma_ns"] < 1
    at_a = ("--at-a", folder / "GMRX0157.607", "--at-a", folder / "GMRX0257.607")
    found = calibrate("travelling", *at_a, "--at-b", pair[0], "--at-b", pair[1], *options)
    assert found["calibration_ns"] == pytest.approx(-2447.325 + 17.106, abs=0.01)
    galileo = ("--at-b", folder / "EZGTR60.258") * 2
    assert "only on one signal" in refused("calibrate", "travelling", *at_a, *galileo)


def swing(seconds):
    """The watched path and the spare: half a nanosecond by day, on a seasonal drift."""
    daily = np.sin(2 * np.pi * seconds / 86400)
    return 45977 + 0.5 * daily + seconds / 86400 * 0.02, 46100 + 0.4 * daily


def watched(folder, seconds, change=lambda seconds: 0, round_trip=False):
    """A loop every 10 s and sparse triggers, with 150 ps of noise and 1% of stray readings."""
    random = np.random.default_rng(2)
    triggers = np.sort(random.uniform(0, seconds[-1], len(seconds) // 2))
    noise = [
        random.normal(0, 0.15, len(t)) + 500 * (random.random(len(t)) < 0.01) for t in (seconds, triggers)
    ]
    path, spare = swing(seconds)
    loop = spare + (spare if round_trip else path + change(seconds))
    logged(folder / "loop.csv", loop + 10 + noise[0], seconds)
    logged(folder / "apart.csv", np.subtract(*swing(triggers)) + change(triggers) + noise[1], triggers)
    if not (site := folder / "site.toml").exists():
        site.write_text('[slaves.a]\nfiber_delay = "45000 ns"\n')
    logs = (
        "--round-trip" if round_trip else "--sum",
        folder / "loop.csv",
        "--difference",
        folder / "apart.csv",
    )
    return ("watch", *logs, "--sum-cables", "10ns", "-o", folder / "series.csv", "--write", site)


def applied(folder, seconds):
    times = START + (seconds * NS).astype(np.int64)
    ps, flagged = Delays.of(Site.load(folder / "site.toml")).at(times, np.zeros(len(times), np.int8))
    return ps / 1000, flagged


@pytest.mark.parametrize("round_trip", [False, True])
def test_watch_follows_day_and_night_to_100_ps(tmp_path, round_trip):
    seconds = np.arange(0, 86400, 10.0)
    found = calibrate(*watched(tmp_path, seconds, round_trip=round_trip))
    ns, flagged = applied(tmp_path, seconds[3:-3] + 1)
    errors = ns - swing(seconds[3:-3] + 1)[0]
    print(f"watch: rms {errors.std():.4f} ns, worst {np.abs(errors).max():.4f} ns")
    assert (found["rows"], flagged.any()) == (144, False)
    assert np.abs(errors).max() < 0.1
    assert 0.6 < errors.std() / found["statistical_ns"] < 1.2
    ns, flagged = applied(tmp_path, np.array([-1, 86500]))
    assert (ns[0], flagged.tolist()) == (45000, [False, True])


@pytest.mark.parametrize("moment", [3700, 3900, 4150])
def test_watch_leaves_no_wrong_time_unflagged_at_a_gap_or_a_repatch(tmp_path, moment):
    seconds = np.arange(0, 12000, 10.0)

    def change(seconds):
        return 25 * (seconds > moment)

    found = calibrate(*watched(tmp_path, seconds[(seconds < 7200) | (seconds >= 9000)], change))
    ns, flagged = applied(tmp_path, seconds)
    assert np.abs(ns - swing(seconds)[0] - change(seconds))[~flagged].max() < 0.1
    assert flagged[(seconds > 7200) & (seconds < 9000)].all()
    assert (flagged.mean() < 0.3, found["gaps"], bool(found["steps"])) == (True, 1, True)


def test_watch_extends_its_series_but_overwrites_no_older_one(tmp_path):
    calibrate(*watched(tmp_path, np.arange(0, 1800, 10.0)))
    calibrate(*watched(tmp_path, np.arange(0, 3600, 10.0)))
    assert len(Site.load(tmp_path / "site.toml").slaves["a"].fiber_delay) == 2
    assert not applied(tmp_path, np.array([3000]))[1].any()
    kept = (tmp_path / "series.csv").read_bytes()
    assert "name a new file" in refused("calibrate", *watched(tmp_path, np.arange(1800, 3600, 10.0)))
    assert (tmp_path / "series.csv").read_bytes() == kept


def test_watch_dates_a_ticc_log(tmp_path):
    (log := tmp_path / "ticc.txt").write_text("".join(f"{n}.0 chA\n{n}.000092 chB\n" for n in range(50, 60)))
    arguments = ("watch", "--sum", log, "--difference", "100ns")
    assert "--start" in refused("calibrate", *arguments)
    found = calibrate(*arguments, "--start", "2027-03-01")
    assert (found["delay_ns"], found["last"]) == (46050, "2027-03-01T00:00:09Z")
