"""Overlapping files are counted once, and true events are never merged."""

import json

import numpy as np
import pytest

from deepstamp import NO_TIME, DataWarning, Flag, read_events, read_metadata
from deepstamp.events import EVENT
from deepstamp.tables import open_writer
from deepstamp.tables.repeats import Repeats

from ..beam.test_tof import result_of, through_slaves
from ..helpers import Run, cli, write_events

NS = 10**9
START = 1772366400 * NS
GPS_LESS_UNIX = 1456401618 * NS - START


def events_at(ns, channels=0, sigma_ns=0.7):
    events = np.zeros(len(ns), EVENT)
    events["unix_ns"] = START + np.asarray(ns)
    events["gps_ns"] = events["unix_ns"] + GPS_LESS_UNIX
    events["channel"] = channels
    events["sigma_ns"] = sigma_ns
    return events


def run(count=600, sigma_ns=0.7):
    """5 events a second on three channels."""
    rng = np.random.default_rng(0)
    return events_at(np.sort(rng.integers(0, count * NS // 5, count)), rng.integers(0, 3, count), sigma_ns)


def moved(events, by_ns):
    events = events.copy()
    events["unix_ns"] += by_ns
    events["gps_ns"] += by_ns
    return events


def repeated(events, piece=10**9, limit=10**9):
    repeats = Repeats(limit)
    found = [repeats.find(events[start : start + piece]) for start in range(0, len(events), piece)]
    repeats.close()
    return np.flatnonzero(np.concatenate(found)).tolist(), repeats.warnings()


@pytest.mark.parametrize("piece", [1, 37, 10**9])
@pytest.mark.parametrize(("sigma_ns", "most_ns"), [(0.7, 0), (0.7, 2), (2, 6), (np.nan, 5), (60, 200)])
def test_the_second_files_copy_of_an_overlap_is_dropped(piece, sigma_ns, most_ns):
    whole = run(150, sigma_ns)
    second = moved(whole[50:], np.random.default_rng(1).integers(-most_ns, most_ns + 1, 100))
    found, (warning,) = repeated(np.concatenate([whole[:100], second]), piece)
    assert found == list(range(100, 150))
    assert warning.startswith("50 rows repeat earlier rows, from 2026-03-01T12:00:")


@pytest.mark.parametrize("order", ["sorted", "shuffled", "later file first"])
def test_the_order_of_the_joined_rows_does_not_matter(order):
    whole = run()
    both = np.concatenate([moved(whole[200:], np.arange(400) % 3 - 1), whole[:400]])
    if order != "later file first":
        both = both[np.argsort(both["gps_ns"] if order == "sorted" else np.random.default_rng(2).random(800))]
    kept = np.delete(both, repeated(both, 100)[0])
    assert np.abs(np.sort(kept["gps_ns"]) - whole["gps_ns"]).max() <= 1


def test_files_decoded_with_different_delays():
    """Each channel's first copy has no row before it to show the shift."""
    whole = run()
    found, warnings = repeated(np.concatenate([whole[:400], moved(whole[200:], 45_977)]), 50)
    assert len(found) == 200 - 3
    assert set(found) < set(range(400, 600))
    assert "differ by up to 45977 ns" in warnings[1]


@pytest.mark.parametrize("order", ["sorted", "reversed", "shuffled", "halves swapped", "by channel"])
@pytest.mark.parametrize("apart_ns", [2, 4, 20])
def test_double_pulses_and_simultaneous_channels_stay(order, apart_ns):
    single = run(sigma_ns=4)
    other_channel = single.copy()
    other_channel["channel"] += 3
    events = np.stack([single, other_channel, moved(single, apart_ns)], axis=1).ravel()
    if order == "shuffled":
        events = np.random.default_rng(3).permutation(events)
    elif order == "by channel":
        events = events[np.argsort(events["channel"], kind="stable")]
    elif order != "sorted":
        events = events[::-1] if order == "reversed" else np.roll(events, 900)
    assert repeated(events, 100) == ([], [])


def test_a_double_pulse_that_the_first_file_cuts_in_two():
    events = events_at([1, NS + 1, 2 * NS + 1, 3 * NS + 1, 3 * NS + 9], sigma_ns=4)
    assert repeated(np.concatenate([events[:4], moved(events[1:], 1)]))[0] == [4, 5, 6]


def test_equal_times_of_a_coarse_clock_are_different_events():
    milliseconds = np.sort(np.random.default_rng(0).integers(0, 100, 300))
    assert repeated(events_at(milliseconds * 10**6, sigma_ns=np.nan)) == ([], [])


def test_times_that_can_truly_come_twice_stay():
    events = events_at([7, NS + 7, NS + 7, 2 * NS + 7, 0, 0])
    events["flags"] = [0, 0, Flag.TIME_STEP, 0, Flag.NO_TIME, Flag.NO_TIME]
    events["gps_ns"][4:] = NO_TIME
    assert repeated(events) == ([], [])


def test_rows_on_disk_are_compared_and_forgotten_ones_are_admitted():
    whole = run(200_000)
    twice = np.concatenate([whole, whole[:1000]])
    assert repeated(twice, 40_000)[0] == list(range(200_000, 201_000))
    found, (warning,) = repeated(twice, 40_000, limit=30_000)
    assert not found
    assert "1000 rows go back in time by over 30000 rows" in warning


@pytest.mark.parametrize("form", ["ascii", "native"])
def test_two_decodings_of_overlapping_streams(tmp_path, form):
    simulated = Run(tmp_path, seconds=60, event_rate=10, format=form)
    size = len(simulated.raw)
    parts = [
        simulated.decode(data)[0] for data in (simulated.raw[: 2 * size // 3], simulated.raw[size // 3 :])
    ]
    both = np.concatenate(parts)
    both = both[both["flags"] & (Flag.NO_TIME | Flag.DAMAGED) == 0]
    whole = simulated.decode()[0]
    with open_writer(tmp_path / "joined.parquet") as writer:
        writer.write(both)
    with pytest.warns(DataWarning, match="rows repeat"):
        kept = read_events(tmp_path / "joined.parquet")
    assert len(kept) == len(whole) < len(both) - 100
    assert np.abs(np.sort(kept["gps_ns"]) - np.sort(whole["gps_ns"])).max() < 20
    assert len(read_events(tmp_path / "joined.parquet", keep_repeats=True)) == len(both)


def test_the_commands_count_an_overlap_once_and_say_so(tmp_path):
    """Two exports of a run at 5 events a second, with a minute in common."""
    times = run(3000)["unix_ns"]
    clean = write_events(tmp_path / "clean.csv", 0, times)
    twice = write_events(tmp_path / "twice.csv", 0, np.concatenate([times[:1800], times[1500:] + 1]))
    other = write_events(tmp_path / "other.csv", 1, times + 30)
    commands = {
        "used": lambda path: ("snews", path, "--detector", "X", "--out", tmp_path),
        "pairs": lambda path: ("coincide", path, other, "--window", "100ns"),
    }
    for key, command in commands.items():
        result = cli(*command(twice), "--json")
        summary = json.loads(result.stdout)
        assert summary[key] == json.loads(cli(*command(clean), "--json").stdout)[key] == 3000
        assert not summary.get("bursts")
        assert "twice.csv: 300 rows repeat" in summary["warnings"][0]
        assert result.stderr.count("300 rows repeat") == 1


def test_a_repeated_file_does_not_shrink_the_error_of_tof(tmp_path):
    command = through_slaves(tmp_path, "--bunches", "--events", 100, "--extractions", 4)
    once = result_of(*command)
    for name in ("detector", "kicker"):
        events = read_events(tmp_path / f"{name}.npy")
        described = read_metadata(tmp_path / f"{name}.npy")
        with open_writer(tmp_path / f"{name}.npy") as writer:
            writer.write(np.concatenate([events, moved(events, 1)]))
            writer.close(described)
    twice = result_of(*command)
    assert (twice["tof_ns"], twice["stat_ns"]) == (once["tof_ns"], once["stat_ns"])
    assert sum("rows repeat" in text for text in twice["warnings"]) == 2
