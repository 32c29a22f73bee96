"""What an experiment does to its stream, and what is no supernova."""

import json
import tracemalloc

import numpy as np
import pytest

from benchmarks.snews import ZERO_GPS_NS, events_at, false_alerts
from deepstamp.supernova import BurstFinder, Trigger, snews_messages, sorting
from deepstamp.supernova.history import ROW

from ..helpers import cli, process, write_events

NS = 10**9
START = 1772366400 * NS


def steady(rate_hz, start_s, stop_s, seed=0):
    rng = np.random.default_rng([seed, start_s])
    return rng.integers(start_s * NS, stop_s * NS, rng.poisson(rate_hz * (stop_s - start_s)))


def supernova(onset_s, count, seed=0):
    return onset_s * NS + np.random.default_rng(seed).exponential(2 * NS, count).astype(np.int64)


def table(*parts):
    return events_at(np.sort(np.concatenate(parts)))


def search(events, **options):
    finder = BurstFinder(Trigger(**options))
    return finder.search(events), finder.summary()


def onsets_s(bursts):
    return [round((burst.gps_ns[0] - ZERO_GPS_NS) / NS) for burst in bursts]


def test_a_run_that_starts_after_a_test_pulse(tmp_path):
    path = write_events(tmp_path / "e.csv", 0, START + np.sort(np.append(steady(1, 300, 1500), 7)))
    result = cli("snews", path, "--detector", "X", "--out", tmp_path / "out", "--json")
    summary = json.loads(result.stdout)
    assert (summary["bursts"], list((tmp_path / "out").iterdir())) == ([], [])
    (rise,) = summary["rises"]
    assert 300 < (rise["unix_ns"] - START) / NS < 320
    assert summary["background_hz"] == pytest.approx(1, abs=0.1)
    assert "and stayed up" in result.stderr


BEFORE_A_RUN = {
    "one pulse": [[7]],
    "pulses by hand": [steady(0.003, 0, 7200)],
    "a pulse each minute": [np.arange(7, 7200 * NS, 60 * NS)],
    "a run, and a stop with pulses": [steady(1, 0, 1000), steady(0.002, 1000, 7200)],
    "a slower run": [steady(0.03, 0, 7200)],
}


@pytest.mark.parametrize("before", BEFORE_A_RUN)
@pytest.mark.parametrize(("rate_hz", "seconds"), [(0.2, 1000), (1, 40), (1, 600), (100, 60)])
def test_no_start_of_a_run_is_a_burst(before, rate_hz, seconds):
    for seed in range(2):
        assert not search(table(*BEFORE_A_RUN[before], steady(rate_hz, 7200, 7200 + seconds, seed)))[0]


def test_a_short_run_between_stops_with_pulses():
    bursts, summary = search(table(steady(20, 0, 600), steady(0.002, 600, 9000), steady(20, 5000, 5020)))
    assert not bursts
    assert summary["watched_s"] == pytest.approx(600, abs=10)


@pytest.mark.parametrize("options", [{}, {"background_hz": 0.001}, {"window_ns": NS // 10}])
def test_a_supernova_soon_after_a_start_is_found(options):
    bursts, _ = search(table([7], steady(1, 300, 900), supernova(420, 200)), **options)
    assert onsets_s(bursts)[:1] == [420]
    assert max(onsets_s(bursts)) < 430


def test_the_sensitivity_returns_when_the_rate_falls():
    """As when a calibration source is taken out."""
    bursts, summary = search(table(steady(100, 0, 600), steady(0.2, 600, 2000), supernova(1500, 40)))
    assert onsets_s(bursts) == [1500]
    assert summary["background_hz"] == pytest.approx(0.2, rel=0.3)


def test_a_faint_burst_with_a_tail_is_found():
    tail = np.array([1020, 1031, 1045]) * NS + 1
    assert onsets_s(search(table([7], supernova(1000, 10), tail, [1500 * NS]))[0]) == [1000]


@pytest.mark.parametrize("apart_s", [20, 30, 45, 70])
def test_a_second_burst_does_not_make_the_first_a_rise(apart_s):
    bursts, _ = search(table(steady(0.1, 0, 900), supernova(500, 100), supernova(500 + apart_s, 300, 1)))
    assert bursts[0].gps_ns[0] <= ZERO_GPS_NS + 501 * NS
    assert bursts[-1].gps_ns[-1] >= ZERO_GPS_NS + (502 + apart_s) * NS


def test_one_pulse_on_all_channels_counts_once():
    background = steady(0.01, 0, 9000)
    assert not search(table(background, 5000 * NS + 1 + 5 * np.arange(10)))[0]
    (burst,), _ = search(table(background, supernova(5000, 30), supernova(5000, 30) + 20))
    assert len(burst.gps_ns) == 60
    assert 28 <= burst.peak <= 30


@pytest.mark.parametrize(("background_hz", "pulser_hz"), [(0.01, 1), (1, 5), (20, 15), (1, 1000)])
def test_a_pulsers_train_is_only_ever_a_test(background_hz, pulser_hz):
    train = 4000 * NS + np.arange(10 * pulser_hz) * (NS // pulser_hz) + np.arange(10 * pulser_hz) % 3
    background = steady(background_hz, 3000 if background_hz > 0.1 else 0, 4400)
    (burst,), _ = search(table(background, train))
    assert burst.pulser_hz == pytest.approx(pulser_hz, rel=1e-3)
    messages = snews_messages(burst, "X", real=True, now_ns=burst.first_unix_ns + NS)
    assert [message["is_test"] for message in messages] == [True, True]
    (burst,), _ = search(table(background, train, supernova(4002, 300)))
    assert not snews_messages(burst, "X", real=True, now_ns=burst.first_unix_ns + NS)[0]["is_test"]


def test_a_coarse_clock_is_no_pulser():
    (burst,), _ = search(table(steady(0.01, 0, 9000) // 10**8 * 10**8, 5000 * NS + np.arange(30) * 10**8))
    assert burst.pulser_hz is None


@pytest.mark.parametrize("piece", [1, 100])
def test_pieces_change_nothing_through_starts_and_stops(piece):
    events = table(
        [7], steady(2, 300, 500), steady(0.02, 500, 3000), supernova(2800, 40), steady(1, 3000, 3100)
    )
    finder = BurstFinder()
    fed = [burst for n in range(0, len(events), piece) for burst in finder.feed(events[n : n + piece])]
    bursts, summary = search(events)
    assert (onsets_s(bursts), len(summary["rises"])) == ([2800], 2)
    assert [burst.summary() for burst in fed + finder.finish()] == [burst.summary() for burst in bursts]
    for key in ("rises", "watched_s", "blind_s", "background_hz"):
        assert finder.summary()[key] == summary[key]


def test_live_a_faint_burst_is_reported_after_some_pauses():
    finder = BurstFinder()
    assert not finder.feed(table(steady(0.002, 0, 5000), supernova(5000, 8)))
    found = [onsets_s(finder.pause()) for _ in range(10)]
    assert (found[0], [onsets for onsets in found if onsets]) == ([], [[5000]])


@pytest.mark.parametrize("piped", [False, True])
def test_a_streams_gaps_are_not_live_time(tmp_path, piped):
    """The stream is off for 8 s of every 16, which is too short to show in the events."""
    lines = ["channel,unix_ns"]
    for start_s in range(0, 1600, 16):
        lines += [f"0,{START + ns}" for ns in np.sort(steady(1, start_s, start_s + 8))]
        lines.append(
            f"# gap cause=overrun from={START + (start_s + 8) * NS} until={START + (start_s + 16) * NS}"
        )
    lines += ["# lost events=12 where=slave channel3=12", f"# complete {START + 1600 * NS}"]
    lines += [f"0,{START + ns}" for ns in np.sort(supernova(1600, 100))]
    (path := tmp_path / "stream.csv").write_text("\n".join(lines) + "\n")
    options = ("--detector", "X", "--out", tmp_path, "--json")
    result = (
        process("snews", "-", *options, input=path.read_bytes()) if piped else cli("snews", path, *options)
    )
    summary = json.loads(result.stdout)
    assert (summary["gaps"], summary["lost"]) == (100, 12)
    assert 0.9 < summary["background_hz"] < 1.3  # such short spells overstate it; with the gaps it is 0.5
    assert summary["blind_s"] > 800
    (burst,) = summary["bursts"]
    assert any("rows are missing" in text for text in burst["warnings"])


def test_a_stream_with_no_stop_is_never_blind(tmp_path):
    path = write_events(tmp_path / "e.csv", 0, START + np.sort(steady(5, 0, 300)))
    result = cli("snews", path, "--detector", "X", "--out", tmp_path, "--background-hz", 5)
    assert " 0.0 s blind" in result.stderr


@pytest.mark.parametrize("order", ["sorted", "shuffled"])
def test_sorting_through_a_file(monkeypatch, order):
    for name, value in {"_PAGE_ROWS": 8, "_PAGES_AT_ONCE": 4, "_RUN_ROWS": 100}.items():
        monkeypatch.setattr(sorting, name, value)
    rows = np.zeros(1000, ROW)
    rows["gps_ns"] = np.random.default_rng(0).integers(0, 300, 1000)
    if order == "sorted":
        rows["gps_ns"].sort()
    rows["skipped"] = range(1000)
    found = np.concatenate(list(sorting.in_time_order(np.array_split(rows, 27))))
    assert found.tolist() == sorted(rows.tolist())


def test_memory_does_not_grow_with_the_table():
    def peak_bytes(seconds):
        chunks = (table(steady(1000, start_s, start_s + 30)) for start_s in range(0, seconds, 30))
        tracemalloc.start()
        try:
            assert not list(BurstFinder().search_chunks(chunks))
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak_bytes(900) < 1.2 * peak_bytes(300)


@pytest.mark.soak
def test_false_alerts_through_a_hundred_days_of_an_experiment():
    _, results = false_alerts(100, [0.25])
    assert 100 < results[0.25]["stated"]
    assert results[0.25]["found"] < 2 * results[0.25]["stated"]


def test_pairs_are_warned_of_and_merging_them_leaves_only_the_supernova(tmp_path):
    prompt = steady(0.1, 0, 40_000)
    paired = table(prompt, prompt + np.random.default_rng(1).integers(2000, 500_000, len(prompt)))
    bursts, summary = search(paired, false_alarm_ns=10**6 * NS)
    assert len(bursts) > 20 * summary["expected_false_alarms"]
    assert all("--merge 1ms" in burst.warnings[0] for burst in bursts)
    assert any(text.startswith("50% of the events follow another") for text in summary["warnings"])

    bright = supernova(30_000, 30_000)
    times = np.sort(np.concatenate([paired["gps_ns"] - ZERO_GPS_NS, bright]))
    path = write_events(tmp_path / "e.csv", 0, START + times)
    done = cli("snews", path, "--detector", "X", "--out", tmp_path, "--merge", "1ms", "--json")
    summary = json.loads(done.stdout)
    (burst,) = summary["bursts"]
    assert (burst["first_unix_ns"], burst["warnings"]) == (START + bright.min(), [])
    assert summary["background_hz"] == pytest.approx(0.1, rel=0.2)
    assert "--merge" not in done.stderr


def test_a_muon_with_neutrons_is_pointed_out_and_a_supernova_is_not():
    neutrons = 2000 * NS + np.random.default_rng(2).exponential(200_000, 30).astype(np.int64)
    bursts, summary = search(
        table(steady(0.1, 0, 9000), neutrons, supernova(4000, 20), supernova(6000, 5000))
    )
    assert onsets_s(bursts) == [2000, 4000, 6000]
    assert [burst.clustered > 0 for burst in bursts] == [True, False, False]
    assert summary["warnings"] == []


@pytest.mark.parametrize(("stated_hz", "is_wrong"), [(0.35, True), (0.5, False), (50, True)])
def test_a_wrong_stated_background_gets_a_warning(stated_hz, is_wrong):
    _, summary = search(table(steady(0.5, 0, 10_000)), background_hz=stated_hz)
    assert any("does not suit" in text for text in summary["warnings"]) == is_wrong


def test_times_in_whole_seconds_cannot_show_a_burst():
    _, summary = search(table(steady(0.5, 0, 2000) // NS * NS, supernova(1000, 300) // NS * NS))
    assert summary["warnings"][0].startswith("no burst can be found")
