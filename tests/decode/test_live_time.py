"""Live intervals: every edge in one has a row, and little that was live is left out."""

import numpy as np
import pytest

from deepstamp import NO_TIME, Decoder, Flag

from ..fakes.native_board import Board
from ..fakes.streams import (
    FORMATS,
    LABEL,
    MARK,
    NO_LINK,
    ZERO_GPS_NS,
    ZERO_UNIX_NS,
    checked,
    saved,
    seconds,
    simulated,
)
from ..helpers import cli, paper_stream, record, rows


def live(data, **options):
    decoder = Decoder(**options)
    return np.concatenate([decoder.feed(data), decoder.finish()]), decoder.intervals()


def spans(data):
    """In seconds from `LABEL`."""
    table = live(data)[1][["start_gps_ns", "stop_gps_ns"]].tolist()
    return [tuple(round((time - ZERO_GPS_NS) / 1e9, 3) for time in row) for row in table]


def test_the_table_has_the_fibre_delay(tmp_path):
    (raw,) = saved(tmp_path, [checked(seconds(range(100), every=60))])
    result = cli("decode", raw, "--fiber-delay", "45977ns", "--intervals", "-", "-o", tmp_path / "out.npy")
    (row,) = rows(result.stdout)
    assert (int(row["start_unix_ns"]), int(row["live_ns"])) == (ZERO_UNIX_NS + 45977, 100 * 10**9)


def test_losses_and_resets_in_ascii():
    first = checked([*seconds(range(5)), (b"", 50_000_000, MARK, 3), *seconds(range(6, 9))])
    assert spans(first + checked(seconds(range(20, 24)))) == [(0, 5), (6, 9), (20, 24)]


def test_seconds_with_no_event_after_a_reset_are_not_counted_from_before_it():
    assert spans(checked(seconds(range(5))) + checked(seconds(range(21, 32), every=10))) == [(0, 5), (21, 32)]


def test_damage_and_both_ends_in_ascii():
    data = checked(seconds(range(12)))[34 * 4 : -34].replace(record(5, LABEL + 50, 125_000_000), b"")
    assert spans(data) == [(2, 5), (6, 11)]


def test_no_time_rests_on_the_last_count():
    assert spans(checked(seconds(range(5)))[:-9] + b"90000000\n") == [(0, 5)]


def test_an_outage_is_live_until_the_count_saturates():
    beats = [(b"", 75_000_000 + 50_000_000 * n, NO_LINK, 0) for n in range(28)]
    data = checked([*seconds(range(3)), *beats, (b"", 1_500_000_000, MARK, 0), *seconds(range(33, 36))])
    assert spans(data) == [(0, 20.18), (33, 36)]


def test_live_time_that_no_event_dates_still_counts():
    (row,) = live(checked([(b"", 50_000_000, MARK, 0)] * 50))[1].tolist()
    assert row == (*[NO_TIME] * 4, 50 * 10**9)


@pytest.mark.parametrize(
    ("line", "expected"),
    [(b"0125000000\n", [(0, 3), (4, 6)]), (b"\0" * 34, [(0, 3), (4, 6)]), (b"[12:00:03.5] ", [(0, 6)])],
)
def test_the_remains_of_a_record_in_format_paper(line, expected):
    data, at = paper_stream((LABEL + 10 * n, 50_000_000) for n in range(6)), 34 * 7
    assert spans(data[:at] + line + data[at:]) == expected


def test_a_missing_frame_and_a_loss_in_native():
    board = Board().run(range(20))
    board.status(19.9e9, lost3=2)
    for n in range(20, 30):
        board.packet(n * 1e9, LABEL + 10 * n)
        board.status(n * 1e9 + 6e8, lost3=2)
    del board.frames[3 * 10 + 1]  # the event at 10.4 s
    assert spans(board.data) == [(0.6, 9.9), (10.7, 19.6), (19.9, 29.5)]


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("fault", ["fiber-cut@10s+25s", "usb-stall@15s+3s"])
def test_against_the_simulated_truth(form, fault):
    run = simulated(form, (fault,), 50)
    events, table = live(run.raw, site=run.site)

    def inside(times):
        return ((times[:, None] >= table["start_unix_ns"]) & (times[:, None] < table["stop_unix_ns"])).any(1)

    good = events["unix_ns"][events["flags"] & (Flag.DAMAGED | Flag.NO_TIME).value == 0]
    happened = np.sort(run.truth["unix_ns"][inside(run.truth["unix_ns"])])
    assert inside(good).sum() == len(happened) > 0.85 * len(good)
    assert np.abs(good[inside(good)] - happened).max() < 10_000
