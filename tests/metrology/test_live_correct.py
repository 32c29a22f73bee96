"""`correct --follow`, and what judges a correction with no events."""

import subprocess

import numpy as np
import pytest

from deepstamp import Flag
from deepstamp.metrology.clock_model import METHODS, ClockModel, Method
from deepstamp.metrology.clocks import read_clock
from deepstamp.metrology.live import growing
from deepstamp.metrology.live.clock import LiveClock
from deepstamp_sim.world.rubidium import Rubidium, observe
from tests.fakes.live import running, until
from tests.helpers import COMMAND, cli, refused, rows, write_events

from .clock_files import GPS_S, NS, UNIX_S, append, cggtts, clock_csv, result, saved, series, track

ONLINE = Method(name="online", window_s=28800)
WINDOW = ("--window", "28800s")


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(growing, "_QUIET_S", 0)


def epochs(count):
    """The tracks of each epoch, as text: four satellites see a rubidium."""
    rng = np.random.default_rng(1)
    truth = Rubidium(offset_ns=4e5, frequency=2e-10).run(rng, 960 * count + 960)
    return [
        "".join(
            track(start, round(10 * rng.normal(truth[start + 390], 4)), f"G0{s}") + "\n" for s in range(1, 5)
        )
        for start in range(120, 960 * count, 960)
    ]


def batch_rows(folder, clock, *options):
    done = cli(
        "correct",
        "--clock",
        clock,
        "--method",
        "online",
        *WINDOW,
        "--coefficients",
        folder / "batch.csv",
        *options,
    )
    assert done.exit_code == 0, done.stderr
    return (folder / "batch.csv").read_text()


@pytest.mark.sweep
@pytest.mark.parametrize("method", [ONLINE, Method(name="kalman", refit_s=14400)])
def test_a_replay_with_restarts_and_half_written_lines_gives_the_batch_rows(tmp_path, method):
    path = saved(tmp_path / "clock/day", cggtts([]))
    published = {}

    def publish(model):
        columns = model.coefficients()
        published.setdefault(len(model.series), [values[-1] for values in columns.values()])

    for n, text in enumerate(epochs(48)):
        if n % 17 == 0:
            live = LiveClock([tmp_path / "clock"], method, lambda text: None, on_model=publish)
        if n == 30:
            path = saved(tmp_path / "clock/next", cggtts([]))
        cut = 25 + 37 * n % 80 + n % 4 * len(text) // 4
        for part in (text[:cut], text[cut:]):
            append(path, part)
            live.update()
    batch = ClockModel(read_clock(tmp_path / "clock"), method).coefficients()
    assert list(published.values()) == [list(row) for row in zip(*batch.values(), strict=True)]
    assert len(published) == 47


def test_a_real_receivers_file_replayed_in_pieces_gives_the_batch_rows(tmp_path, timetransfer):
    whole = (timetransfer / "cggtts" / "GZGTR560.258").read_bytes()
    batch = ClockModel(read_clock(timetransfer / "cggtts" / "GZGTR560.258"), ONLINE).coefficients()
    live = LiveClock([saved(tmp_path / "day", "")], ONLINE, lambda text: None)
    for part in range(1, 13):
        (tmp_path / "day").write_bytes(whole[: len(whole) * part // 12])
        live.update()
        found = live.model.coefficients()
        sure = None if part == 12 else -1  # a cut between two lines can leave an epoch without some tracks
        for name in ("from_ns", "origin_ns", "c0", "c1", "sigma_ns"):
            assert found[name][:sure].tolist() == batch[name][: len(found[name])][:sure].tolist()
    assert len(found["c0"]) == 88


def replayed_error_ns(folder, seed, every):
    """The study's figure: each epoch is appended, and events are corrected before the next one comes."""
    rng = np.random.default_rng(seed)
    truth = Rubidium().run(rng, 10**6)
    t, z = observe(rng, truth)
    path = clock_csv(folder / f"{seed}.csv", [], [])
    live = LiveClock([path], ONLINE, lambda text: None)
    batch = ClockModel(series(t, z), ONLINE)
    errors = []
    for n, (second, ns) in enumerate(zip(t[:1020].tolist(), z, strict=False)):
        append(path, f"{(GPS_S + second) * NS},{ns}\n")
        if n >= 30 and n % every == 0:
            live.update()
            seconds = np.arange(second, second + 960, 97)
            offset, _, flags = live.model.at((GPS_S + seconds) * NS)
            assert not flags.any()
            assert offset.tolist() == batch.at((GPS_S + seconds) * NS)[0].tolist()
            errors.append(offset - truth[seconds])
    return np.std(errors)


@pytest.mark.soak
def test_a_replay_of_the_hyper_k_simulation_has_the_published_error(tmp_path):
    errors_ns = [replayed_error_ns(tmp_path, seed, every=12) for seed in range(3)]
    print(f"live correction: {np.mean(errors_ns):.3f} ns, from {np.round(errors_ns, 3)}")
    assert np.mean(errors_ns) == pytest.approx(1.15, abs=0.2)


def test_the_command_writes_the_batch_file_through_a_kill(tmp_path):
    texts = epochs(20)
    path = saved(tmp_path / "day", cggtts([]) + "".join(texts[:15]) + texts[15][:150])
    daq = saved(tmp_path / "daq.csv", "")
    command = "correct", "--follow", "--clock", path, *WINDOW, "--coefficients", daq
    with running(*command) as first:
        until(lambda: len(rows(daq.read_text())) == 14)
        first.kill()
    append(path, texts[15][150:] + texts[16])
    with running(*command) as second:
        until(lambda: len(rows(daq.read_text())) == 16)
        append(path, "".join(texts[17:]))
        until(lambda: len(rows(daq.read_text())) == 19)
    assert second.returncode == 0
    assert daq.read_text() == batch_rows(tmp_path, path)


def test_live_events_hold_over_with_an_alarm_and_recover(tmp_path):
    texts = epochs(30)
    path = saved(tmp_path / "day", cggtts([]) + "".join(texts[:20]))
    command = [*COMMAND, "correct", "-", "--follow", "--assume-local", "--clock", str(path), *WINDOW]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    times = [(UNIX_S + second) * NS for second in (19_500, 23_000, 29_000)]
    with subprocess.Popen(command, text=True, bufsize=1, **pipes) as live:
        live.stdin.write(f"channel,unix_ns\n0,{times[0]}\n")
        printed = live.stdout.readline() + live.stdout.readline()
        live.stdin.write(f"0,{times[1]}\n")
        printed += live.stdout.readline()
        assert any("no epoch since 2026-03-01T05:12:30Z" in line for line in live.stderr)
        append(path, "".join(texts[20:]))
        live.stdin.write(f"0,{times[2]}\n")
        printed += live.stdout.readline()
        assert "recovered" in live.communicate(timeout=120)[1]
    assert live.returncode == 0
    found = rows(printed)
    assert [row["flags"] for row in found] == ["", "holdover", ""]
    events = write_events(tmp_path / "in.csv", 0, times)
    batch = rows(
        cli("correct", events, "--assume-local", "--clock", path, "--method", "online", *WINDOW).stdout
    )
    assert (found[0], found[2]) == (batch[0], batch[2])
    assert float(found[1]["sigma_ns"]) > float(batch[1]["sigma_ns"])


def test_a_faulty_file_keeps_the_model_and_a_step_raises_the_alarm(tmp_path):
    t = np.arange(0, 20 * 960, 960)
    path = clock_csv(tmp_path / "clock.csv", t, np.random.default_rng(0).normal(0, 2, 20))
    told = []
    live = LiveClock([path], ONLINE, told.append)
    live.update()
    append(path, f"{(GPS_S + 20 * 960) * NS},500\n")
    live.update()
    live.judge()
    assert told[0].startswith("alarm: the epochs after")
    assert live.model.at(np.array([(GPS_S + 20 * 960 + 5) * NS]))[2] & Flag.TIME_STEP.value
    append(path, "nonsense,1\n")
    live.update()
    assert (len(live.model.series), "line 23" in told[1]) == (21, True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--follow", "--method", "smoother"), "uses later data"),
        (("--follow", "--windows", "1h"), "does not go with"),
        (("-o", "out.csv"), "need a table of events"),
        (("--windows", "2880"), "no unit"),
        (("--refit", "0s"), "at least 1s"),
    ],
)
def test_wrong_options(tmp_path, options, cause):
    assert cause in refused("correct", "--clock", clock_csv(tmp_path / "c.csv", [0, 9], [0, 0]), *options)


def test_the_coefficients_stay_out_of_the_followed_folder(tmp_path):
    assert "among the logs" in refused(
        "correct", "--follow", "--clock", tmp_path, "--coefficients", tmp_path / "c.csv"
    )


def test_residuals_and_windows_need_no_events(tmp_path):
    rng = np.random.default_rng(0)
    t, z = observe(rng, Rubidium().run(rng, 120 * 960))
    files = clock_csv(tmp_path / "a.csv", t[:50], z[:50]), clock_csv(tmp_path / "b.csv", t[50:], z[50:])
    options = "--method", "online", "--window", "10560s", "--windows", "2880s,10560s"
    outputs = "--residuals", tmp_path / "left.csv", "--plot", tmp_path / "a.svg"
    found = result("correct", "--clock", *files, *options, *outputs)
    assert "sd of the residuals" in (tmp_path / "a.svg").read_text()

    def online(count):
        return np.array(
            [z[n] - np.polyfit(t[n - count : n] - t[n], z[n - count : n], 1)[1] for n in range(12, 120)]
        )

    blocks = np.split(np.arange(120), range(11, 120, 11))
    offline = np.concatenate([z[b] - np.polynomial.Polynomial.fit(t[b], z[b], 2)(t[b]) for b in blocks])
    assert read_clock(tmp_path / "left.csv").offset_ns == pytest.approx(online(11), abs=1e-3)
    assert found["windows"]["online_ns"] == pytest.approx([online(3).std(ddof=1), online(11).std(ddof=1)])
    assert found["windows"]["offline_ns"][1] == pytest.approx(offline[12:].std(ddof=1), rel=0.05)
    oadev = np.sqrt(np.mean(np.diff(online(11), 2) ** 2) / 2) / 960e9
    assert result("stability", tmp_path / "left.csv")["deviation"][0] == pytest.approx(oadev, rel=1e-3, abs=0)


@pytest.mark.sweep
@pytest.mark.parametrize("name", METHODS)
def test_refitting_follows_a_drift_that_changes(name):
    t = np.arange(0, 400_000, 960)
    scored = np.arange(30_000, 399_000, 331)

    def truth(t):
        return 5e-8 * t**2.0 - 1e-7 * np.maximum(t - 100_000, 0) ** 2.0

    measured = series(t, truth(t) + np.random.default_rng(0).normal(0, 0.5, len(t)))
    window_s = 28800 if name.endswith("line") else None
    model = ClockModel(measured, Method(name=name, window_s=window_s, prefit_s=28800 * 3, refit_s=50_000))
    errors = model.at((GPS_S + scored) * NS)[0] - truth(scored)
    assert model.drift == pytest.approx(-1e-16, rel=0.02, abs=0)
    assert len(model.summary()["drift_fits"]) == 7
    assert np.abs(errors[scored > 230_000]).max() < 2.5
    if name == "online":
        once = ClockModel(measured, Method(name=name, window_s=window_s, prefit_s=28800 * 3))
        assert np.mean((once.at((GPS_S + scored) * NS)[0] - truth(scored))[scored > 230_000]) > 10
