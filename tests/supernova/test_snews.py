import json
import os
import threading
import time
from importlib import import_module
from importlib.util import find_spec

import numpy as np
import pytest
from scipy import stats

from benchmarks.snews import ZERO_GPS_NS, events_at, false_alarms, onsets
from deepstamp import NO_TIME, Flag, InputError
from deepstamp.supernova import BurstFinder, Trigger, snews_messages, watch
from deepstamp.supernova.chance import Background
from deepstamp.tables import flag_words, write_table

from ..helpers import cli, process, refused

NS, START = 10**9, 1772366400 * 10**9
FIRST = 500 * NS + 123_456_789


def stream(seed=0, seconds=700):
    """1 Hz of background, and 200 events in 2 s from FIRST, which has no other event just before it."""
    rng = np.random.default_rng(seed)
    background = rng.integers(0, seconds * NS, seconds)
    burst = FIRST + np.append(0, rng.integers(1, 2 * NS, 199))
    return events_at(np.sort(np.append(background[np.abs(background - FIRST) > NS // 2], burst)))


def saved(path, events):
    write_table(
        path, {name: events[name] for name in ("channel", "unix_ns")} | {"flags": flag_words(events["flags"])}
    )
    return path


def search(events, **options):
    finder = BurstFinder(Trigger(**options))
    return finder.search(events), finder.summary()


@pytest.fixture(scope="module")
def models():
    if not find_spec("snews"):
        reason = "snews-data-formats is not installed; run: make install"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    return import_module("snews.models.messages")


def test_the_command_and_its_messages(tmp_path):
    path = saved(tmp_path / "events.csv", stream())
    result = cli("snews", path, "--detector", "../My Détecteur", "--out", tmp_path / "out", "--json")
    (burst,) = json.loads(result.stdout)["bursts"]
    assert burst["first_unix_ns"] == START + FIRST
    assert 200 <= burst["events"] <= 208
    alert, timing = (json.loads(file.read_text()) for file in sorted((tmp_path / "out").iterdir()))
    assert alert["neutrino_time_utc"] == timing["start_time_utc"] == "2026-03-01T12:08:20.123456789Z"
    assert (alert["detector_name"], alert["is_test"]) == ("../My Détecteur", True)
    after = stream()["unix_ns"] - (START + FIRST)
    assert timing["timing_series"] == after[after >= 0][: burst["events"]].tolist()


@pytest.mark.filterwarnings("ignore:no explicit representation of timezones")
@pytest.mark.parametrize(
    ("age_h", "real", "is_test"), [(1, True, False), (1, False, True), (49, True, True), (-1, True, True)]
)
def test_snews_accepts_the_messages_and_changes_nothing(models, age_h, real, is_test):
    events = stream()
    events["gps_ns"] += time.time_ns() - START - age_h * 3600 * NS
    (burst,), _ = search(events)
    for message in json.loads(json.dumps(snews_messages(burst, "Super-K", real=real))):
        checked = getattr(models, message["tier"] + "Message")(**message).model_dump(mode="json")
        assert {key: checked[key] for key in message} == message
        assert checked["is_test"] is is_test


@pytest.mark.filterwarnings("ignore:no explicit representation of timezones")
def test_the_file_to_publish_gives_one_message_of_each_tier(models, tmp_path):
    """`snews_pt publish` gives each file's content to `create_messages`."""
    path = saved(tmp_path / "events.csv", stream())
    (burst,) = json.loads(cli("snews", path, "--detector", "X", "--out", tmp_path, "--json").stdout)["bursts"]
    assert burst["publish"].endswith("_TimingTier.json")
    with open(burst["publish"]) as file:
        sent = [message.model_dump(mode="json") for message in models.create_messages(**json.load(file))]
    assert [message["tier"] for message in sent] == ["CoincidenceTier", "TimingTier"]
    assert {message["neutrino_time_utc"] for message in sent} == {burst["first_utc"]}


def test_a_burst_in_a_leap_second():
    events = stream()
    events["gps_ns"] += 1167264017 * NS - ZERO_GPS_NS - 500 * NS  # 2016-12-31T23:59:60
    (burst,), _ = search(events)
    timing = snews_messages(burst, "X")[1]
    assert timing["meta"]["first_utc"] == "2016-12-31T23:59:60.123456789Z"
    assert (timing["start_time_utc"], timing["timing_series"][0]) == (
        "2016-12-31T23:59:59.999999999Z",
        123_456_790,
    )
    assert "leap second" in timing["meta"]["warnings"][0]


@pytest.mark.parametrize(("rate_hz", "options"), [(1, {}), (0.05, {"background_hz": 0.05})])
def test_false_alarms_come_as_stated(rate_hz, options):
    found, stated = false_alarms(rate_hz, round(2e6 * rate_hz), 3600, **options)
    assert 100 < stated < 2e6 / 3600
    assert abs(found - stated) < 3 * stated**0.5


def test_the_p_value_is_poissons_for_a_well_known_rate_and_larger_otherwise():
    assert Background(1e8, 1e8).p_value(30, 10) == pytest.approx(stats.poisson.sf(29, 10), rel=1e-3)
    assert Background(20, 20).p_value(30, 10) == pytest.approx(stats.nbinom.sf(29, 20.5, 2 / 3))


def test_first_events():
    found, right, covered = onsets(40, 300, 0.5)
    assert found == 1
    assert min(right, covered) >= 0.95


@pytest.mark.parametrize("piece", [1, 37, 10**6])
def test_pieces_and_slight_disorder_change_nothing(piece):
    events = stream()[
        np.argsort(stream()["gps_ns"] + np.random.default_rng(0).integers(0, NS // 2, len(stream())))
    ]
    finder = BurstFinder()
    bursts = [burst for n in range(0, len(events), piece) for burst in finder.feed(events[n : n + piece])]
    (expected,), summary = search(stream())
    assert [burst.summary() for burst in bursts + finder.finish()] == [expected.summary()]
    assert finder.summary()["expected_false_alarms"] == pytest.approx(summary["expected_false_alarms"])


def test_forgetting_old_events_changes_nothing():
    events = events_at(np.sort(np.random.default_rng(0).integers(0, 20_000 * NS, 20_000)))
    finder = BurstFinder(Trigger(baseline_ns=100 * NS, false_alarm_ns=1000 * NS))
    fed = [burst for part in np.array_split(events, 100) for burst in finder.feed(part)] + finder.finish()
    whole, _ = search(events, baseline_ns=100 * NS, false_alarm_ns=1000 * NS)
    assert len(whole) > 3
    assert [burst.summary() for burst in fed] == [burst.summary() for burst in whole]


def test_a_burst_is_not_background_for_the_next():
    second = events_at(600 * NS + np.arange(35) * 10**7 + 1)
    bursts, _ = search(np.concatenate([stream(), second]))
    assert [burst.background_hz for burst in bursts] == pytest.approx([1, 1], abs=0.12)


def test_the_end_of_an_outage_is_no_burst():
    ns = np.sort(np.random.default_rng(0).integers(0, 4000 * NS, 20_000))
    bursts, summary = search(events_at(ns[(ns < 500 * NS) | (ns > 3800 * NS)]))
    assert not bursts
    assert summary["blind_s"] == pytest.approx(3315, abs=10)


def test_losses_and_flags_within_the_burst_are_reported():
    events = stream()
    first = int(np.searchsorted(events["gps_ns"], ZERO_GPS_NS + FIRST))
    events["flags"][first + np.array([0, 50, 51, 60])] = [Flag.HOLDOVER, *[Flag.AFTER_LOSS] * 2, Flag.DAMAGED]
    events["flags"][[10, first - 1]], events["gps_ns"][[10, first - 1]] = Flag.NO_TIME, NO_TIME
    (burst,), summary = search(events)
    assert (burst.first_unix_ns, burst.after_loss, burst.unusable) == (START + FIRST, 2, 2)
    assert summary["left_out_flags"] == {"no_time": 2, "damaged": 1}
    told = " ".join(snews_messages(burst, "X")[0]["meta"]["warnings"])
    assert all(text in told for text in ("lost events", "begun earlier", "first event is flagged holdover"))


@pytest.mark.parametrize("seconds", [2, 100])
def test_a_burst_with_no_background_before_it_is_not_missed_in_silence(seconds):
    events = stream()
    events = events[(events["unix_ns"] >= START + FIRST) & (events["unix_ns"] < START + FIRST + seconds * NS)]
    bursts, summary = search(events)
    assert not bursts
    assert "--background-hz" in summary["warnings"][0]
    assert search(events, background_hz=1)[0][0].first_unix_ns == START + FIRST


def test_a_wild_time_does_not_blind_a_live_stream():
    events, finder = stream(), BurstFinder()
    events["gps_ns"][100] += 86400 * NS
    assert [burst.first_unix_ns for burst in finder.feed(events)] == [START + FIRST]
    assert finder.summary()["restarts"] == 1


def test_live_a_burst_is_reported_though_no_event_follows():
    events, release = stream(), threading.Event()

    def source():
        yield events[events["unix_ns"] <= START + FIRST + 2 * NS]
        assert release.wait(60)

    bursts = watch(source(), BurstFinder(), quiet_s=0.05)
    burst = next(bursts)
    release.set()
    assert (burst.first_unix_ns, burst.cut_short, list(bursts)) == (START + FIRST, False, [])


def test_live_a_broken_stream_still_gives_its_burst():
    def source():
        yield stream()[stream()["unix_ns"] <= START + FIRST + NS]
        raise InputError("cut")

    bursts = watch(source(), BurstFinder())
    assert next(bursts).cut_short
    with pytest.raises(InputError, match="cut"):
        next(bursts)


def test_a_pipe(tmp_path):
    text = saved(tmp_path / "events.csv", stream()).read_bytes()
    result = process("snews", "-", "--detector", "X", "--out", tmp_path, input=text)
    assert result.returncode == 0
    assert result.stdout.decode().split() == [
        str(tmp_path / f"X_20260301T120820.123456789Z_{tier}Tier.json") for tier in ("Coincidence", "Timing")
    ]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--detector", " "], "--detector"),
        (["--window", "0s"], "--window"),
        (["--baseline", "10s"], "--baseline"),
        (["--false-alarm", "1min"], "--false-alarm"),
        (["--background-hz", "nan"], "--background-hz"),
        (["--out", "events.csv"], "as a folder"),
    ],
)
def test_bad_options(options, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path / "events.csv", stream())
    assert cause in refused("snews", "events.csv", "--detector", "X", "--out", "out", *options)
