import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.snews import events_at
from deepstamp.coincidence import Side, find_coincidences, lags

from ..helpers import cli, refused, rows, write_events

NS, START = 10**9, 1772366400 * 10**9
YEAR_PS = 365 * 86400 * 10**12


def side(ps):
    events = events_at(np.array([each // 1000 for each in ps], np.int64))
    events["ps"] = [each % 1000 for each in ps]
    return Side.of(events)


TIMES = st.lists(st.builds(lambda far, ps: far * YEAR_PS + ps, st.integers(0, 1), st.integers(0, 6000)))


@given(TIMES, TIMES, st.integers(0, 3000), st.integers(-2000, 2000), st.integers(1, 9))
def test_it_equals_brute_force(a, b, window, offset, bins):
    expected = sorted(x - y for x in a for y in b if abs(x - y - offset) <= window)
    found = find_coincidences(side(a), side(b), window, offset, bins)
    assert sorted(np.rint(found.table()["difference_ns"] * 1000)) == expected
    assert found.counts.tolist() == np.histogram(expected, found.edges_ps)[0].tolist()


@pytest.mark.parametrize("window", [3000, 400_000])
def test_pairs_across_blocks_are_counted_once(window, monkeypatch):
    monkeypatch.setattr(lags, "_BLOCK_ROWS", 7)
    a, b = np.random.default_rng(0).integers(0, 10**6, (2, 300))
    differences = (a[:, None] - b).ravel()
    expected = differences[np.abs(differences) <= window]
    found = find_coincidences(side(a), side(b), window, bins=4)
    assert found.counts.tolist() == np.histogram(expected, found.edges_ps)[0].tolist()
    assert len(found.table()["flags"]) == len(expected)


def test_the_windows_edge_is_exact_to_the_picosecond():
    assert find_coincidences(side([100_000, 100_001, -100_000, -100_001]), side([0]), 100_000).pairs == 2


@pytest.mark.parametrize("outage_s", [0, 90])
def test_accidentals_are_twice_the_window_times_both_rates_while_live(outage_s):
    a, b = np.random.default_rng(1).integers(0, 10 * NS, (2, 20_000))
    b[:500] = a[:500] + 3000  # true pairs must not count as chance
    a, b = (Side.of(events_at(ns + (ns > 5 * NS) * outage_s * NS)) for ns in (a, b))
    found = find_coincidences(a, b, 10**7)
    assert found.accidentals == pytest.approx(2 * 10e-6 * 2000 * 2000 * 10, rel=0.03)
    assert found.pairs - found.accidentals == pytest.approx(500, abs=100)


def test_whole_nanoseconds_make_a_narrow_window_wider():
    a, b = (Side.of(events_at(ns)) for ns in np.random.default_rng(2).integers(0, 10**6, (2, 20_000)))
    found = find_coincidences(a, b, 1000)
    assert found.accidentals == pytest.approx(3 * 20_000**2 / 10**6, rel=0.03)  # lags -1, 0 and 1


def test_a_pair_across_a_leap_second(tmp_path):
    midnight = 1483228800 * NS
    (tmp_path / "a.csv").write_text(f"channel,unix_ns,flags\n0,{midnight + 5},\n")
    (tmp_path / "b.csv").write_text(
        f"channel,unix_ns,flags\n1,{midnight - 10},\n2,{midnight + NS - 20},leap_second\n"
    )
    (row,) = rows(cli("coincide", tmp_path / "a.csv", tmp_path / "b.csv", "--window", "100ns").stdout)
    assert (row["b_channel"], row["difference_ns"], row["flags"]) == ("2", "25.0", "leap_second")


def test_flagged_and_timeless_events_are_left_out_and_reported(tmp_path):
    path = tmp_path / "events.csv"
    lines = [f"0,{START + 1},", f"1,{START + 7},", f"1,{START + 9},holdover", "1,,", "0,,"]
    path.write_text("\n".join(["channel,unix_ns,flags", *lines, ""]))
    options = (path, path, "--channels-a", 0, "--channels-b", 1, "--window", "10ns", "--json")
    result = cli("coincide", *options)
    found = json.loads(result.stdout)
    assert (found["pairs"], found["b"]["left_out_flags"]) == (1, {"no_time": 1, "holdover": 1})
    assert "2 of 3 events are left out" in result.stderr
    assert json.loads(cli("coincide", *options, "--accept", "holdover").stdout)["pairs"] == 2
    assert "pair with themselves" in cli("coincide", path, path, "--window", "1ns").stderr
    assert "no flag of an event with a time" in refused("coincide", *options, "--accept", "no_time")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["100"], "no unit"),
        (["-1ns"], "from 0"),
        (["1ns", "--bins", 0], "--bins"),
        (["1ns", "-o"], "is an input"),
    ],
)
def test_bad_options(options, cause, tmp_path):
    path = write_events(tmp_path / "a.csv", 0, [START + 1])
    assert cause in refused("coincide", path, path, "--window", *options, *[path] * (options[-1] == "-o"))


def test_accidentals_follow_bursts_of_noise_that_both_sides_share():
    rng = np.random.default_rng(0)
    bursts = np.repeat(np.arange(20) * 100 * NS, 200)
    a, b = (
        np.append(bursts + rng.integers(0, NS // 10, len(bursts)), rng.integers(0, 2000 * NS, 10_000))
        for _ in "ab"
    )
    found = find_coincidences(Side.of(events_at(a)), Side.of(events_at(b)), 50_000_000)
    assert found.accidentals == pytest.approx(4000 * 2000 * 100e-6, rel=0.15)


def test_the_ringing_of_true_coincidences_does_not_narrow_the_side_bands():
    muons = np.random.default_rng(0).integers(0, 1000 * NS, 1000)
    ringing = Side.of(events_at(np.append(muons, muons + 40)))
    assert find_coincidences(ringing, ringing, 5000).accidentals < 0.001


@pytest.mark.parametrize(("delay_ns", "window_ns"), [(12, 20), (0, 20), (12, 5000)])
def test_a_window_within_one_step_of_shifted_coarse_times_is_warned_of(delay_ns, window_ns):
    a, b = np.random.default_rng(0).integers(0, 10**6, (2, 100)) * 1000
    found = find_coincidences(Side.of(events_at(a)), Side.of(events_at(b + delay_ns)), 1000 * window_ns)
    is_warned = any("steps of 1000 ns" in text for text in found.summary()["warnings"])
    assert is_warned == ((delay_ns, window_ns) == (12, 20))
