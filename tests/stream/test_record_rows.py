"""The rows that hand-made ASCII records give."""

import pytest

from deepstamp import Flag
from deepstamp.formats.link import Scale, State
from deepstamp.formats.records import COUNT_MAX, SIZE
from deepstamp.stream import record_rows
from deepstamp.stream.reader import Reader
from deepstamp.stream.tables import NO_PULSE, UNSTATED, Integrity

from ..fakes.native_board import Board
from ..helpers import paper_monitor, paper_stream, record, words
from .reading import assert_alike, checked, read

SECOND = 50_000_000
LABEL = 3_835_000_000
BOOT = (b"", COUNT_MAX, {"boot": 1})
HEARTBEAT = {"state": State.NO_LINK}


def seconds(count, first=0):
    return [(record(1, LABEL + 10 * n, 1000 + n, -7), SECOND + n) for n in range(first, first + count)]


def test_cycles_are_sums_of_counts_and_events_count_from_their_mark():
    pulses, edges, reports, totals = read(checked(BOOT, *seconds(2), (b"", SECOND), *seconds(1, 3)))
    assert pulses[["run", "pulse", "cycle", "label", "bias_ps", "has_bias", "offset"]].tolist() == [
        (0, 0, 0, LABEL, -7000, True, 3 * SIZE),
        (0, 1, SECOND, LABEL + 10, -7000, True, 5 * SIZE),
        (0, 2, 2 * SECOND + 1, 0, 0, False, 6 * SIZE),
        (0, 3, 3 * SECOND + 1, LABEL + 30, -7000, True, 8 * SIZE),
    ]
    assert edges[["pulse", "cycle", "fine_ps", "ticks", "channel", "flags"]].tolist() == [
        (0, 200, 0, 1000, 1, 0),
        (1, SECOND + 200, 4000, 1001, 1, 0),
        (3, 3 * SECOND + 201, 12000, 1003, 1, 0),
    ]
    assert reports[["pulse", "events", "reset"]].tolist()[:3] == [
        (NO_PULSE, 0, True),
        (0, 1, False),
        (1, 1, False),
    ]
    assert (totals["restarts"], totals["setups"]) == (0, [1])


def test_a_run_goes_on_through_heartbeats_and_ends_at_a_saturated_count():
    late = record(0, LABEL, COUNT_MAX)
    outage = [(record(0, LABEL, 5), 75_000_000, HEARTBEAT), (late, 20 * SECOND)]
    lost = [(b"", COUNT_MAX, HEARTBEAT), (b"", COUNT_MAX)]
    pulses, edges, *_ = read(checked(BOOT, *outage, *lost, *seconds(1)))
    assert pulses[["run", "cycle", "again", "ends_on_mark"]].tolist() == [
        (0, 0, False, False),
        (0, 0, True, True),
        (0, 20 * SECOND, False, False),
        (1, 0, False, True),
    ]
    assert words(edges) == ["", "no_time|saturated", ""]


def test_the_status_describes_the_pulse():
    event = record(0, LABEL, 5)
    statuses = [
        {"link_errors": 1},
        {"predicted": 1},
        {"scale": Scale.UTC, "lost": 3},
        {"fast": 1, "drifting": 1},
    ]
    pulses, edges, reports, totals = read(checked(BOOT, *[(event, SECOND, bits) for bits in statuses]))
    assert pulses[["noisy", "has_bias", "coarse", "period", "drifting"]].tolist() == [
        (True, True, LABEL, 10, False),
        (True, False, LABEL, 10, False),
        (False, True, LABEL + 180, 10, False),  # GPS time is 18 s ahead of UTC
        (False, True, LABEL, 1, True),
    ]
    assert words(edges) == ["", "", "after_loss", ""]
    assert (reports["lost"].tolist(), totals["lost"]) == ([0, 0, 0, 3, 0], 3)


def test_each_mark_of_a_damaged_interval_is_a_run_of_its_own():
    data = checked(BOOT, *seconds(5))
    pulses, edges, reports, totals = read(data[: 4 * SIZE] + data[5 * SIZE :])  # without a monitoring record
    assert pulses["run"].tolist() == [0, 1, 2, 3, 3]
    assert pulses["integrity"].tolist() == [0, Integrity.DAMAGED, Integrity.DAMAGED, 0, 0]
    assert words(edges) == ["", "damaged", "damaged", "", ""]
    assert reports["pulse"].tolist() == [NO_PULSE, 0, 2, 3, 4]
    assert (totals["damaged_intervals"], totals["damaged_bytes"]) == (1, 3 * SIZE)


def test_a_gap_leaves_both_sides_unverified_and_a_reset_is_counted():
    data = checked(BOOT, *seconds(5))
    _, edges, reports, totals = read(data[: 4 * SIZE + 9], "skip_gap", data[5 * SIZE :], data)
    assert words(edges)[:5] == ["", "unverified", "unverified", "", ""]
    assert reports["after_gap"].nonzero()[0].tolist() == [2]
    assert (totals["restarts"], totals["damaged_intervals"], totals["stray_bytes"]) == (1, 0, 8)


def test_a_reply_between_records_breaks_nothing():
    data = checked(BOOT, *seconds(3))
    reply = Board().status(0, kind=4, token=77)
    pulses, _, reports, totals = read(data[: 2 * SIZE] + reply + data[2 * SIZE :])
    assert pulses[["run", "integrity"]].tolist() == [(0, Integrity.VERIFIED)] * 3
    assert pulses["offset"][0] == 3 * SIZE + len(reply)
    assert reports["token"].tolist() == [0, 77, 0, 0, 0]
    assert totals["stray_bytes"] == 0


def test_format_paper_shows_its_period_and_a_predicted_bias_only_by_its_counts():
    counts = [SECOND // 10, SECOND // 5, SECOND // 10]
    data = paper_stream(zip([LABEL, LABEL + 1, LABEL + 3], counts, strict=True), period=1)
    pulses = read(data).pulses
    assert set(pulses[["setup", "period", "integrity", "run"]].tolist()) == {
        (UNSTATED, 1, Integrity.PAPER, 0)
    }
    assert pulses["has_bias"].tolist() == [False, True, False, True, False]
    assert pulses[["cycle", "label", "count"]].tolist()[-1] == (SECOND // 2, 0, 0)  # the mark that it ends on


def test_a_run_in_format_paper_ends_with_its_last_mark_when_damage_follows():
    impossible = record(0, LABEL + 10, 9000) + record(0, LABEL + 10, 5) + paper_monitor(SECOND)
    data = paper_stream([(LABEL, SECOND)]) + impossible + paper_monitor(SECOND)
    whole = read(data)
    assert whole.pulses[["run", "pulse", "cycle", "count"]].tolist()[2:5] == [
        (0, 2, 2 * SECOND, 0),
        (1, 3, 0, SECOND),
        (2, 4, 0, SECOND),
    ]
    assert_alike(read(data, sizes=[SIZE]), whole)


@pytest.mark.parametrize(("wrapped", "labels"), [(False, [2**32 - 10, 0, 10]), (True, [20, 30])])
def test_labels_are_carried_past_the_32_bit_wrap(wrapped, labels):
    pulses, edges, *_ = read(paper_stream((label, SECOND) for label in labels), wrapped=wrapped)
    assert pulses["label"][edges["pulse"]].tolist() == [(label + 10) % 2**32 - 10 + 2**32 for label in labels]
    assert not edges["flags"].any()


def test_no_more_than_so_many_events_are_held(monkeypatch):
    monkeypatch.setattr(record_rows, "MAX_EVENTS", 8)
    events = b"".join(record(0, LABEL, n) for n in range(24))
    data = checked(BOOT, (events, SECOND))
    reader = Reader()
    assert len(reader.feed(data[:-SIZE]).edges) == 16
    assert reader.held_events == 8
    whole = read(data)
    assert whole.edges["flags"].tolist() == [Flag.UNVERIFIED] * 16 + [0] * 8
    assert whole.reports["events"].tolist() == [0, 24]
    assert_alike(read(data, sizes=[50, 400]), whole)
