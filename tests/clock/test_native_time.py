"""The clock fit on native frames, against pulses placed by hand."""

import tracemalloc

import numpy as np
import pytest

from deepstamp import NO_TIME, Decoder
from deepstamp.decode import waiting

from ..fakes.native_board import LABEL, Board
from ..helpers import decode, words


def flagged(events):
    return {n: word for n, word in enumerate(words(events)) if word}


def assert_right(board, events, but=()):
    errors = np.delete(board.errors(events), list(but))
    assert np.abs(errors).max() < 2


def sawtooth(n):
    return n * 12.7 % 33 - 16


def test_the_measured_bias_is_used_and_the_ends_are_unflagged():
    board = Board().run(range(40), bias=sawtooth, heard=lambda n: n > 0)
    events, _ = decode(board.data)
    assert not flagged(events)
    assert_right(board, events)
    assert events[["coarse", "bias_ns", "ticks"]][7].item() == (LABEL + 70, 7, board.tick(board.truth[7]))


def test_a_bias_may_come_two_pulses_later_in_a_packet_that_is_no_mark():
    board = Board().run(range(10), bias=sawtooth)
    board.packet(10.03e9, LABEL + 100, state=3, bias_age=0)
    board.packet(11.03e9, LABEL + 110, state=3, bias_age=2, measured_ps=round(1000 * sawtooth(9)))
    events, _ = decode(board.data, method="paper")
    assert (words(events)[9], events["bias_ns"][9]) == ("", -1)


@pytest.mark.parametrize("place", [1, 2, 20, 37])
@pytest.mark.parametrize("late_ns", [15, -1e5])
def test_an_outlying_edge_is_repaired(place, late_ns):
    board = Board().run(range(40), late=lambda n: late_ns * (n == place))
    events, summary = decode(board.data)
    assert (flagged(events), summary["outlying_edges"]) == ({}, 1)
    assert_right(board, events)


@pytest.mark.parametrize("options", [{"causal": True}, {"method": "paper"}])
def test_an_outlying_edge_that_cannot_be_repaired_is_flagged(options):
    late = {20: 50, 21: -70}
    events, _ = decode(Board().run(range(40), late=lambda n: late.get(n, 0)).data, **options)
    assert words(events)[20] == "bad_pulse"


def test_live_events_wait_for_the_pulse_that_closes_their_second():
    board = Board().run(range(40), late=lambda n: 50 * (n == 20))
    events, _ = decode(board.data, causal=True)
    assert set(words(events)[6:]) == {""}
    assert_right(board, events, but=range(6))
    assert events["sigma_ns"][19] > 5 > 1 > events["sigma_ns"][20]  # it could have been the clock that moved


def test_a_clock_that_settles_keeps_its_pulses():
    # The phase as a cooled oven warms up again: from the line of eight pulses, each is 10 ns out.
    board = Board().run(range(90), late=lambda n: 0.6 * max(n - 30, 0) ** 2)
    events, summary = decode(board.data)
    assert set(words(events)[36:]) == {""}
    assert summary["phase_jumps"] <= 1


def test_a_lasting_jump_is_not_smoothed_over():
    board = Board().run(range(60), late=lambda n: 100 * (n >= 30))
    events, summary = decode(board.data)
    assert (flagged(events), summary["phase_jumps"]) == ({29: "bad_pulse"}, 1)
    assert np.abs(np.delete(board.errors(events) + 100 * (np.arange(60) >= 30), 29)).max() < 2


def test_a_receiver_that_jumps_by_a_millisecond():
    def bias(n):
        return (491_000 + 300 * n + 500_000) % 1e6 - 500_000

    board = Board().run(range(60), bias=bias, setup=3)
    events, _ = decode(board.data)
    assert not flagged(events)
    assert_right(board, events)

    events, _ = decode(board.data, bias="none")
    assert flagged(events) == {29: "bad_pulse"}
    receiver_ahead = np.array([bias(n) + 0.4 * 300 for n in range(60)])
    assert np.abs(np.delete(board.errors(events) - receiver_ahead, 29)).max() < 2


@pytest.mark.parametrize("step", [10, -300])
def test_a_label_step_flags_both_sides(step):
    events, summary = decode(Board().run(range(100), label=lambda n: step * (n >= 50)).data)
    assert summary["time_steps"] == 1
    assert flagged(events) == dict.fromkeys(range(31, 100), "time_step")


def test_a_wrong_label_at_the_end_is_flagged():
    events, _ = decode(Board().run(range(40), label=lambda n: 10 * (n == 39)).data)
    assert flagged(events) == dict.fromkeys(range(20, 40), "time_step")


@pytest.mark.parametrize("causal", [False, True])
def test_one_missed_packet(causal):
    board = Board().run(range(40), bias=sawtooth, heard=lambda n: n != 20)
    events, _ = decode(board.data, causal=causal)
    assert flagged(events) == {20: "holdover"} | dict.fromkeys(np.arange(5 * causal), "settling")
    assert_right(board, events, but=range(3 * causal))


def test_sides_of_a_gap_that_disagree_are_not_bridged():
    board = Board().run(range(220), heard=lambda n: not 60 <= n < 160, late=lambda n: 500 * (n >= 160))
    events, summary = decode(board.data)
    assert summary["phase_jumps"] == 1
    assert flagged(events) == dict.fromkeys(range(60, 160), "holdover")
    assert np.abs(board.errors(events)[:109]).max() < 5
    assert events["sigma_ns"][109] > 200


def test_a_gap_of_hours_and_a_far_side_with_another_label():
    board = Board().run(range(60)).run(range(60, 9000, 100), heard=lambda n: False)
    board.run(range(9000, 9030), label=lambda n: 10)
    events, summary = decode(board.data)
    assert summary["time_steps"] == 1
    assert all("holdover" in word for word in words(events[60:150]))
    assert "time_step" in words(events)[150]
    assert (np.abs(board.errors(events)) < 5 * events["sigma_ns"])[:100].all()


def test_without_marks_there_is_no_time_and_two_marks_are_settling():
    events, _ = decode(Board().run(range(3), heard=lambda n: False).data)
    assert (words(events), set(events["unix_ns"])) == (["no_time"] * 3, {NO_TIME})
    board = Board().run(range(2))
    events, _ = decode(board.data)
    assert words(events) == ["settling", "settling|bias_predicted"]
    assert (np.abs(board.errors(events)) < events["sigma_ns"]).all()


@pytest.mark.parametrize(
    ("fields", "word"),
    [({"scale": 1}, "other_scale"), ({"scale": 2}, "not_gps"), ({"setup": 0}, "pulse_unknown")],
)
def test_a_marks_kind_gives_flags(fields, word):
    events, _ = decode(Board().run(range(8), **fields).data)
    assert set(words(events)) == {word}
    assert (events["sigma_ns"] > 2e5).all() == (word == "pulse_unknown")


def test_a_part_of_a_stream_gives_the_same_times_away_from_its_ends():
    board = Board().run(range(760), bias=sawtooth)
    whole, part = decode(board.data)[0], decode(b"".join(board.frames[3 * 37 : 3 * 700]))[0]
    assert whole[600:640].tobytes() == part[600 - 37 : 640 - 37].tobytes()


@pytest.mark.slow
def test_events_that_wait_for_the_far_side_do_not_fill_the_memory(monkeypatch):
    monkeypatch.setattr(waiting, "MEMORY_BYTES", 1 << 18)
    monkeypatch.setattr(waiting, "_FILE_BYTES", 1 << 20)
    board = Board().run(range(10))
    for n in range(12_000):
        board.events(10.1e9 + n * 1e6 + 1000.3 * np.arange(256))
    board.run(range(23, 30))
    truth, decoder, seen, data = np.array(board.truth), Decoder(), 0, board.data

    def chunks():
        for start in range(0, len(data), 1 << 16):
            yield from decoder.feed_chunks(data[start : start + (1 << 16)])
        yield from decoder.finish_chunks()

    tracemalloc.start()
    try:
        for events in chunks():
            board.truth, seen = truth[seen : seen + len(events)], seen + len(events)
            assert_right(board, events)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert seen == len(truth)
    assert peak < len(data)


def test_a_jump_in_the_last_pulses_is_flagged():
    events, _ = decode(Board().run(range(20), late=lambda n: 100 * (n >= 18)).data)
    assert flagged(events) == {17: "bad_pulse", 18: "bad_pulse", 19: "bad_pulse"}  # it is after mark 17
    events, _ = decode(
        Board().run(range(20), bias=lambda n: 5e5 - 1e6 * (n == 19), setup=3).data, bias="none"
    )
    assert flagged(events) == {18: "bad_pulse", 19: "bad_pulse"}
