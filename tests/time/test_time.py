"""The arithmetic, against the paper, exact fractions and the calendar."""

from datetime import UTC, datetime, timedelta
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from deepstamp import NO_TIME
from deepstamp.time.scales import LeapTable, leap_table
from deepstamp.time.text import utc_text

from ..helpers import FIGURE_5, SAMPLES, Run, cli, decode, paper_monitor, paper_stream, record, rows, words

COARSE = 921_479_180  # Figure 5's: 2016-12-06T12:38:21Z
SECOND = 50_000_000
TABLE = "Leap 1979 Dec 31 23:59:60 + S\nLeap 2016 Dec 31 23:59:60 + S\n#expires {}\n"


def steady(count, first=COARSE):
    return [(first + 10 * n, SECOND) for n in range(count)]


def flagged(events):
    return {n: text for n, text in enumerate(words(events)) if text}


def test_figure_5():
    result = cli("decode", SAMPLES / "paper.raw", "--method", "paper", "--fiber-delay", "45977ns")
    assert result.exit_code == 0
    assert result.stdout.startswith("channel,unix_ns,ps,gps_ns,sigma_ns,flags,utc\n")
    table = rows(result.stdout)
    assert [(row["channel"], row["flags"]) for row in table] == [(channel, "") for channel in "2324"]
    assert table[0]["unix_ns"] == "1481027901053156338"
    assert table[0]["utc"] == "2016-12-06T12:38:21.053156338Z"
    assert "unverified" in result.stderr


@given(
    st.integers(950_000_000, 9_999_999_999),
    st.integers(0, 249_000_000),
    st.integers(-999_999, 999_999),
    st.integers(SECOND - 4999, SECOND + 4999),
)
def test_the_papers_formula_to_the_picosecond(coarse, ticks, bias, cycles):
    data = paper_monitor(SECOND) + record(7, coarse, ticks, bias) + paper_monitor(cycles)
    (event,), _ = decode(data, method="paper", fiber_delay="45977.25ns")
    gps = coarse * 10**8 + Fraction(4 * ticks * SECOND, cycles) - bias + Fraction("45977.25")
    gps += 1774 * 604_800 * 10**9
    assert 0 <= event["ps"] <= 999
    assert abs(int(event["gps_ns"]) + Fraction(int(event["ps"]), 1000) - gps) < Fraction(6, 10_000)


def test_a_missed_packet_is_not_a_drift():
    data = paper_monitor(SECOND) + record(0, COARSE, 125_000_000) + paper_monitor(2 * SECOND + 100)
    (event,), _ = decode(data, method="paper")
    assert event["unix_ns"] == 1481027901_499_999_500  # 1 ppm fast


def test_an_unusable_count_gives_way_to_the_last_usable_one():
    data = paper_stream([(COARSE, SECOND + 50), (COARSE + 10, SECOND + 500_000)])
    assert (decode(data, method="paper")[0]["unix_ns"] % 10**9).tolist() == [499_999_500] * 2


@pytest.mark.parametrize(
    ("ticks", "bias", "utc"),
    [
        (0, 72, "20.999999928"),
        (0, 0, "21.000000000"),
        (249_999_987, -2, "21.999999950"),
        (1, 0, "21.000000004"),
    ],
)
def test_times_next_to_a_whole_second(tmp_path, ticks, bias, utc):
    raw = tmp_path / "in.raw"
    raw.write_bytes(paper_monitor(SECOND) + record(0, COARSE, ticks, bias) + paper_monitor(SECOND))
    (row,) = rows(cli("decode", raw).stdout)
    assert row["utc"] == f"2016-12-06T12:38:{utc}Z"
    assert int(row["unix_ns"]) == 1481027880 * 10**9 + int(utc.replace(".", ""))


@given(st.integers(10**18, 24 * 10**17))
def test_utc_text_agrees_with_datetime(unix_ns):
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=unix_ns // 10**9)
    (text,) = utc_text(np.array([unix_ns]), np.array([False]))
    assert text.decode() == f"{moment:%Y-%m-%dT%H:%M:%S}.{unix_ns % 10**9:09}Z"


@pytest.mark.parametrize(
    ("day", "offset"),
    [("2014-01-05", 16), ("2015-06-30", 16), ("2015-07-01", 17), ("2016-12-31", 17), ("2017-01-01", 18)],
)
def test_published_offsets(day, offset):
    unix_ns = int(datetime.fromisoformat(f"{day}T00:00:00Z").timestamp()) * 10**9
    found, in_leap = leap_table().to_unix(np.array([unix_ns + (offset - 315_964_800) * 10**9]))
    assert (found[0], in_leap[0]) == (unix_ns, False)


def test_the_leap_second_of_2016(tmp_path):
    run = Run(tmp_path, start="2016-12-31T23:59:50Z", seconds=20, event_rate=30)
    table = rows(cli("decode", tmp_path, "--site", tmp_path / "site.toml").stdout)
    assert np.abs(np.array([int(row["unix_ns"]) for row in table]) - run.truth["unix_ns"]).max() <= 6
    assert (np.diff([int(row["gps_ns"]) for row in table]) > 0).all()
    midnight = 1_167_264_018  # in GPS seconds
    around = {(int(row["gps_ns"]) // 10**9 - midnight, row["utc"][:19], row["flags"]) for row in table}
    assert sorted(entry for entry in around if -2 <= entry[0] <= 0 or entry[2]) == [
        (-2, "2016-12-31T23:59:59", ""),
        (-1, "2016-12-31T23:59:60", "leap_second"),
        (0, "2017-01-01T00:00:00", ""),
    ]


def test_a_negative_leap_second_skips_second_59():
    table = LeapTable.parse("Leap 2030 Jun 30 23:59:59 - S\n#expires 1\n")
    skipped = int(datetime(2030, 6, 30, 23, 59, 59, tzinfo=UTC).timestamp())
    gps_ns = (skipped - 315_964_800) * 10**9 + np.array([-1, 0])
    assert utc_text(*table.to_unix(gps_ns)).tolist() == [
        b"2030-06-30T23:59:58.999999999Z",
        b"2030-07-01T00:00:00.000000000Z",
    ]


@pytest.mark.parametrize(("expires", "warnings"), [(1481027920, 1), (1481027925, 0)])
def test_an_expired_table_warns_once_and_goes_on(monkeypatch, expires, warnings):
    monkeypatch.setattr("deepstamp.decode.choices.leap_table", lambda: LeapTable.parse(TABLE.format(expires)))
    events, summary = decode(paper_stream(steady(5)))
    assert (events["unix_ns"] // 10**9).tolist() == list(range(1481027918, 1481027923))  # no leap before it
    assert not events["flags"].any()
    assert sum("upgrade tzdata" in text for text in summary["warnings"]) == warnings


def test_a_saturated_count_is_no_time(tmp_path):
    raw = tmp_path / "in.raw"
    raw.write_bytes(
        paper_stream(steady(9)) + record(1, COARSE + 90, 2**32 - 2) + record(1, COARSE + 90, 2**32 - 1)
    )
    last, beyond = rows(cli("decode", raw).stdout)[-2:]
    assert (last["utc"], last["flags"]) == ("2016-12-06T12:38:47.179869176Z", "holdover|bias_predicted")
    assert [beyond[name] for name in ("unix_ns", "gps_ns", "flags", "utc")] == [
        *[str(NO_TIME)] * 2,
        "no_time|saturated",
        "",
    ]


@pytest.mark.parametrize("late", [10, 5000, 90_000])
def test_one_late_pulse_spoils_only_its_own_interval(late):
    pulses = steady(40)
    pulses[19:21] = (COARSE + 190, SECOND + late), (COARSE + 200, SECOND - late)
    events, _ = decode(paper_stream(pulses))
    assert flagged(events) == {20: "bad_pulse"}
    assert (events["unix_ns"] % 10**9 == 500_000_000).all()


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("step", [-10, 10, 10 - COARSE])
def test_a_step_of_coarse_time_is_reported(step, causal):
    events, summary = decode(paper_stream(steady(100) + steady(10, COARSE + 1000 + step)), causal=causal)
    assert summary["time_steps"] == 1
    assert all("time_step" in text for text in words(events[100:]))
    assert not events["flags"][10:60].any()


def test_a_file_given_twice_is_flagged():
    events, summary = decode(paper_stream(steady(100)) * 2)
    assert summary["time_steps"] == 1
    assert events["flags"][100:].all()


def test_format_paper_flags_the_bias_before_a_missed_packet(tmp_path):
    events, errors, _ = Run(tmp_path, format="paper", seconds=20, faults=["fiber-cut@9.5s+1s"]).decode()
    second = events["unix_ns"] // 10**9 % 60
    assert np.array_equal(events["flags"] != 0, (second == 9) | (second == 10))
    assert (np.abs(errors) < 4 * events["sigma_ns"]).all()


def test_nine_missed_packets_are_not_a_change_of_pulse_rate():
    before = paper_stream([(COARSE + n, SECOND // 10) for n in range(30)], period=1)
    events, _ = decode(before + record(0, COARSE + 30, 200_000_000) + paper_monitor(SECOND))
    assert flagged(events) == {30: "holdover|bias_predicted"}


def test_bias_none_leaves_the_bias_in():
    corrected, raw = (decode(FIGURE_5, method="paper", bias=bias) for bias in ("receiver", "none"))
    assert (corrected[0]["unix_ns"] - raw[0]["unix_ns"]).tolist() == [372] * 4
    assert "Clock Bias left in" in raw[1]["time_scale"]
