"""Coincidences of any fold within one table."""

import json
import math
import signal
import subprocess

import numpy as np
import pytest

from benchmarks.coincide import ZERO_GPS_NS, background
from deepstamp.coincidence import Side, find_coincidences, find_groups, lags
from deepstamp.coincidence.live import GrowingSide, LiveGroups
from deepstamp.events import EVENT
from deepstamp.files import STDIO
from deepstamp.tables import open_writer
from deepstamp.tables.usable import HARMLESS

from ..helpers import COMMAND, cli, refused, rows, write_events

S = 10**9
START = 1772366400 * S


def events_of(channels, ps):
    events = np.zeros(len(ps), EVENT)
    events["channel"] = channels
    events["gps_ns"] = ZERO_GPS_NS + np.asarray(ps) // 1000
    events["ps"] = np.asarray(ps) % 1000
    return events


def brute_force(channels, ps, window_ps, fold):
    """Each coincidence's first time and its channels, straight from the definition."""
    left = sorted(zip(ps.tolist(), channels.tolist(), strict=True))
    found = []
    while left:
        inside = [event for event in left if event[0] - left[0][0] <= window_ps]
        fired = sorted({channel for _, channel in inside})
        if len(fired) >= fold:
            found.append((left[0][0], "|".join(map(str, fired))))
        left = left[len(inside) if len(fired) >= fold else 1 :]
    return found


def listed(table):
    since_ps = (table["unix_ns"] - START) * 1000 + table["ps"]
    return list(zip(since_ps.tolist(), table["channels"].tolist(), strict=True))


@pytest.mark.parametrize("fold", [2, 3, 4, 5])
@pytest.mark.parametrize(("tick_ps", "window_ps"), [(1, 7001), (1, 30_000), (2000, 8000), (2000, 0)])
def test_it_equals_brute_force(fold, tick_ps, window_ps, monkeypatch):
    monkeypatch.setattr(lags, "_BLOCK_ROWS", 17)
    rng = np.random.default_rng(fold)
    ps = rng.integers(0, (800_000 if window_ps else 100_000) // tick_ps, 400) * tick_ps
    channels = rng.integers(0, 6, len(ps))
    expected = brute_force(channels, ps, window_ps, fold)
    assert expected
    assert listed(find_groups(Side.of(events_of(channels, ps)), window_ps, fold).table()) == expected


@pytest.mark.parametrize(("fold", "window_ps"), [(2, 3 * 10**7), (3, 10**8), (4, 3 * 10**8)])
def test_a_stream_gives_the_same_rows_however_it_is_cut(fold, window_ps):
    rng = np.random.default_rng(fold)
    ps = np.sort(rng.integers(0, 2 * 10**10, 400))
    channels = rng.integers(0, 4, len(ps))
    arrival = np.argsort(ps + channels * 2 * 10**7)  # each channel's rows lag by its cable
    side = GrowingSide(STDIO, None, None, HARMLESS)
    live = LiveGroups(side, window_ps, fold, range(4))
    found = []
    for piece in np.split(events_of(channels, ps)[arrival], np.sort(rng.integers(0, len(ps), 90))):
        side.add([piece])
        found += listed(live.new_rows())
    last = listed(live.new_rows(is_last=True))
    assert found + last == brute_force(channels, ps, window_ps, fold)
    assert len(last) < 5 < len(found)
    assert live.late == 0


@pytest.mark.parametrize("fold", [2, 3, 4])
def test_rare_accidentals_follow_the_textbook_formula_through_an_outage(fold):
    rates_hz = [300, 1000, 2000, 500][:fold]
    events = background(np.random.default_rng(0), rates_hz, [(0, 10, 1), (1000, 10, 1)])
    expected = fold * 20e-9 ** (fold - 1) * math.prod(rates_hz) * 20
    assert find_groups(Side.of(events), 20_000, fold).accidentals == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize(("fold", "window_ps", "tick_ps"), [(2, 10**6, 1), (5, 10**6, 1), (2, 4000, 2000)])
def test_accidentals_match_a_background_that_fills_the_windows(fold, window_ps, tick_ps):
    events = background(np.random.default_rng(1), [3e5, 1e6, 1e6, 2e6, 3e6], [(0, 0.01, 1)], tick_ps)
    found = find_groups(Side.of(events), window_ps, fold)
    assert found.accidentals == pytest.approx(found.coincidences, rel=0.06)
    assert found.mixed_accidentals == 0


def test_true_pairs_that_noise_completes_are_counted_apart():
    rng = np.random.default_rng(2)
    pairs_ps = rng.integers(0, 10**14, 60_000)
    noise_ps = rng.integers(0, 10**14, 150_000)
    channels = np.repeat([0, 1, 2], [60_000, 60_000, 150_000])
    events = events_of(channels, np.concatenate([pairs_ps, pairs_ps + 500_000, noise_ps]))
    found = find_groups(Side.of(events), 2 * 10**6, 3)
    assert found.accidentals == pytest.approx(3 * 2e-6**2 * 600 * 600 * 1500 * 100, rel=0.15)
    assert found.mixed_accidentals == pytest.approx(60_000 * 1500 * 3.5e-6, rel=0.1)
    assert found.accidentals + found.mixed_accidentals == pytest.approx(found.coincidences, rel=0.12)


@pytest.mark.sweep
@pytest.mark.parametrize(("tick_ps", "cable_ps"), [(2000, 0), (2000, 700), (4000, 1000), (16_000, 0)])
@pytest.mark.parametrize("window_ps", [20_000, 65_000, 330_000])
def test_a_flat_background_gives_a_flat_histogram(tick_ps, cable_ps, window_ps):
    rng = np.random.default_rng(3)
    ticks = rng.integers(0, 2 * 10**8 // tick_ps, (2, 12_000))
    ps = np.rint(ticks * tick_ps * (1 + 2e-7)).astype(int) + 123  # the clock's correction
    a = Side.of(events_of(0, ps[0] + cable_ps))
    found = find_coincidences(a, Side.of(events_of(1, ps[1])), window_ps)
    assert found.counts[1:-1] == pytest.approx(found.counts[1:-1].mean(), rel=0.12)
    assert found.counts == pytest.approx(found.expected, rel=0.15)


def test_muons_through_a_solo_board(tmp_path):
    assert cli("generate", "telescope", "--out", tmp_path, "--seconds", 30, "--muon-hz", 10).exit_code == 0
    run = tmp_path / "run"
    assert cli("simulate", "--solo", "--events", tmp_path / "detector.csv", "--out", run).exit_code == 0
    (raw,) = run.glob("s*.raw")
    events = tmp_path / "events.csv"
    cli("decode", raw, "--site", run / "site.toml", "-o", events)
    options = ("--channels", "0,1,2", "--fold", 3, "--window", "20ns")
    assert "deepstamp decode" in refused("coincide", raw, *options)
    result = cli(
        "coincide", events, *options, "--json", "-o", tmp_path / "m.csv", "--plot", tmp_path / "m.png"
    )

    truth = rows((tmp_path / "detector.csv").read_text())
    hits_ns = np.array([int(row["unix_ns"]) for row in truth if row["simulated"] == "signal"])
    muons_ns = hits_ns[:-2][hits_ns[2:] - hits_ns[:-2] < 100]
    table = rows((tmp_path / "m.csv").read_text())
    assert len(table) == len(muons_ns) > 100
    assert np.abs([int(row["unix_ns"]) for row in table] - muons_ns).max() < 10
    summary = json.loads(result.stdout)
    assert (summary["coincidences"], summary["tick_ns"]) == (len(muons_ns), 4)  # records count at 250 MHz
    assert summary["accidentals"] < summary["mixed_accidentals"] < 0.01
    assert (tmp_path / "m.png").read_bytes().startswith(b"\x89PNG")


def test_the_columns(tmp_path):
    path = write_events(tmp_path / "a.csv", [2, 0, 0, 5, 1, 1], START + np.array([0, 4, 6, 7, 21, 30]))
    result = cli("coincide", path, "--channels", "0-2", "--window", "20ns")
    assert result.stdout.splitlines() == [
        "channel,unix_ns,ps,fold,channels,spread_ns,delay0_ns,delay1_ns,delay2_ns,flags",
        f"2,{START},0,2,0|2,4.0,4.0,nan,0.0,",
    ]
    assert "too short" in result.stderr
    assert (
        "channel 3 has no usable event"
        in cli("coincide", path, "--channels", "2,3", "--window", "1ns").stderr
    )


def test_a_table_with_no_events(tmp_path):
    path = write_events(tmp_path / "a.csv", [], [])
    result = cli("coincide", path, "--window", "20ns", "--json", "--plot", tmp_path / "a.svg")
    assert json.loads(result.stdout)["coincidences"] == 0


def test_rows_are_printed_while_the_pipe_is_open():
    command = [*COMMAND, "coincide", "-", "--channels", "0-2", "--window", "10ns"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, text=True, **pipes) as child:
        print(f"channel,unix_ns\n0,{START}\n1,{START + 2}\n2,{START + 3}", file=child.stdin, flush=True)
        assert child.stdout.readline().startswith("channel,")
        assert child.stdout.readline().startswith(f"0,{START},0,3,")
        print(f"1,{START + S}\n2,{START + S + 5}\n0,{START + 2 * S}", file=child.stdin, flush=True)
        assert child.stdout.readline().startswith(f"1,{START + S},0,2,")
        print(f"0,{START + 500}\n1,{START + 501}", file=child.stdin, flush=True)
        print(f"1,{START + 2 * S}\n2,{START + 2 * S}", file=child.stdin, flush=True)
        assert child.stdout.readline().startswith(f"0,{START + 2 * S},0,3,")
        child.send_signal(signal.SIGTERM)
        assert child.wait(60) == 0
        report = child.stderr.read()
    assert "2 events came out of order" in report
    assert "4 coincidences of 2 or more channels" in report


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--fold", 1], "at least 2 channels"),
        (["--fold", 3, "--channels", "0,1"], "--channels names 2"),
        (["--offset", "5ns"], "--offset is for two tables"),
        (["other.csv", "--fold", 2], "--fold is for one table"),
        (["-o", "muons.parquet"], "CSV only"),
        (["-o", "nowhere/muons.csv"], "no folder"),
    ],
)
def test_bad_options(options, cause):
    assert cause in refused("coincide", "events.csv", "--window", "20ns", *options)


def test_accidentals_of_short_runs_that_are_a_week_apart():
    rng = np.random.default_rng(4)
    first = background(rng, [3, 3, 3], [(0, 600, 1)])
    without_channel_2 = background(rng, [3, 3], [(7 * 86400, 1200, 1)])
    events = np.concatenate([first, without_channel_2])
    three_fold = find_groups(Side.of(events), 10**9, 3)
    assert three_fold.accidentals == pytest.approx(3 * 1e-3**2 * 3**3 * 600, rel=0.15)
    pairs = find_coincidences(Side.of(events, [0]), Side.of(events, [1]), 10**9)
    assert pairs.accidentals == pytest.approx(2 * 1e-3 * 3**2 * 1800, rel=0.1)


@pytest.mark.parametrize(
    ("line", "is_loss"),
    [
        ("# lost events=12 where=transit", True),
        (f"1,{START + S},after_loss", True),
        (f"1,{START + S},", False),
    ],
)
def test_a_stream_that_lost_events_is_warned_of(tmp_path, line, is_loss):
    path = tmp_path / "stream.csv"
    path.write_text(f"channel,unix_ns,flags\n0,{START},\n{line}\n0,{START + 2 * S},\n")
    for tables in ([path], [path, path]):
        assert ("events were lost" in cli("coincide", *tables, "--window", "20ns").stderr) == is_loss


def test_one_slaves_table_does_not_pass_for_another(tmp_path):
    events = events_of([0, 1], [0, 10**6])
    events["unix_ns"] = [START, START + 1000]
    path = tmp_path / "north.csv"
    with open_writer(path) as writer:
        writer.write(events)
        writer.close({"slave": "north"})
    options = ("--slave-a", "north", "--slave-b", "south", "--window", "20ns")
    assert "events of north, not of south" in refused("coincide", path, path, *options)
    unnamed = write_events(tmp_path / "unnamed.csv", 0, [START])
    assert "pair with themselves" in cli("coincide", unnamed, unnamed, *options).stderr
