"""The rows that hand-made native frames give."""

import numpy as np
import pytest

from deepstamp import InputError
from deepstamp.formats import native
from deepstamp.formats.native import Kind
from deepstamp.formats.settings import DEFAULT_SETTINGS
from deepstamp.stream.reader import Patience, Reader
from deepstamp.stream.tables import Source, settings_of

from ..fakes.native_board import LABEL, Board
from ..helpers import words
from .reading import read


def cycle_at(board, seconds):
    return int(board.tick(seconds * 1e9)) // 10


def test_each_mark_gets_the_bias_that_a_later_packet_measured():
    board = Board().run(range(7), bias=lambda n: n + 1, heard=lambda n: n != 3, predicted_ps=-5)
    pulses, edges, *_ = read(board.data)
    assert pulses[["label", "has_bias", "bias_ps"]].tolist() == [
        (LABEL, True, 1000),
        (LABEL + 10, True, 2000),
        (LABEL + 20, False, -5),
        (LABEL + 40, True, 5000),
        (LABEL + 50, True, 6000),
        (LABEL + 60, False, -5),
    ]
    edge_ns = np.array([n * 1e9 - n - 1 for n in (0, 1, 2, 4, 5, 6)])
    assert (pulses["cycle"] * 10 + pulses["fine_ps"] // 2000).tolist() == board.tick(edge_ns).tolist()
    assert (edges["cycle"] * 10 + edges["fine_ps"] // 2000).tolist() == board.tick(board.truth).tolist()


def test_a_live_reader_gives_a_mark_with_its_bias_and_edges_at_once():
    board, reader = Board().run(range(2)), Reader(patience=Patience.LIVE)
    given = [reader.feed(frame) for frame in board.frames]
    assert [(len(each.pulses), len(each.edges)) for each in given[:4]] == [(0, 0), (0, 1), (0, 0), (1, 0)]
    assert given[-1].complete.cycle == cycle_at(board, 1)  # the mark that is held
    assert reader.holding

    flushed = reader.flush()
    assert flushed.pulses["has_bias"].tolist() == [False]
    assert flushed.complete.cycle > given[4].edges["cycle"][0]
    assert not reader.holding
    assert reader.feed(b"".join(board.run([2]).frames[6:])).edges["run"].tolist() == [0]


@pytest.mark.parametrize(("patience", "noisy"), [(Patience.FILE, [3, 4, 5]), (Patience.LIVE, [4, 5])])
def test_marks_about_a_refused_packet_are_noisy(patience, noisy):
    board = Board()
    for n in range(9):
        board.packet(n * 1e9, LABEL + 10 * n)
        board.status(n * 1e9 + 6e8, link_errors=n >= 4)
    pulses, _, reports, _ = read(board.data, patience=patience)
    assert pulses["noisy"].nonzero()[0].tolist() == noisy
    assert reports["link_errors"].sum() == 1


def test_a_missing_frame_is_counted_and_its_cycles_are_dead():
    board = Board().run(range(6))
    _, edges, reports, totals = read(b"".join(board.frames[:10] + board.frames[11:]))  # the event at 3.4 s
    assert (len(edges), totals["missing_frames"], totals["lost"]) == (5, 1, 1)
    assert reports[reports["missing_frames"] > 0][["source", "lost_in_transit"]].tolist() == [
        (Source.STATUS, 1)
    ]
    _, hole = reports[reports["source"] == Source.HOLE]
    assert cycle_at(board, 2.4) <= hole["dead_from"] < cycle_at(board, 3.4) < hole["dead_until"]
    assert hole["dead_until"] < cycle_at(board, 3.8)
    assert reports["source"][-1] == Source.END
    assert cycle_at(board, 5.4) <= reports["settled"][-1] < cycle_at(board, 5.6)


def test_statuses_give_increments_even_across_a_wrap():
    board = Board(sequence=500)
    for n, lost in enumerate([-2, -2, 3]):
        board.status(n * 1e9, lost4=lost, held1=10 * n)
    _, _, reports, totals = read(board.data)
    statuses = reports[reports["source"] == Source.STATUS]
    assert statuses["lost"].tolist() == statuses["lost_by_channel"][:, 4].tolist() == [0, 0, 5]
    assert (totals["lost"], totals["held_off_by_channel"][1]) == (5, 20)
    assert statuses["dead_until"][1] == 0
    assert statuses["dead_from"][2] < statuses["cycle"][1] < statuses["cycle"][2] == statuses["dead_until"][2]
    assert settings_of(statuses[0]) == DEFAULT_SETTINGS


@pytest.mark.parametrize("patience", Patience)
def test_swapped_neighbours_and_repeats_are_put_right(patience):
    frames = Board().run(range(5)).frames
    sound = read(b"".join(frames), patience=patience)
    for n in range(1, len(frames) - 1):
        mixed = [*frames[:n], frames[n + 1], frames[n], frames[n - 1], *frames[n + 2 :]]
        found = read(b"".join(mixed), patience=patience, sizes=[60])
        np.testing.assert_array_equal(found.edges, sound.edges)
        assert found.reports["cycle"].tolist() == sound.reports["cycle"].tolist()
        assert found.totals == sound.totals | {"reordered_frames": 1, "repeated_frames": 1, "frames": 16}


@pytest.mark.parametrize(("patience", "missing"), [(Patience.FILE, 0), (Patience.LIVE, 1)])
def test_how_long_a_frame_is_waited_for(patience, missing):
    frames = Board().run(range(9)).frames
    totals = read(b"".join([*frames[:4], *frames[5:20], frames[4], *frames[20:]]), patience=patience).totals
    assert (totals["missing_frames"], totals["lost"], totals["restarts"]) == (missing, missing, 0)


def test_the_frames_of_an_earlier_boot_are_known_again():
    first, second = Board().run(range(4)), Board(boot=2).run(range(4))
    _, edges, reports, totals = read(first.data + second.data + first.data)
    assert edges["run"].tolist() == [0] * 4 + [1] * 4
    assert (totals["restarts"], totals["repeated_frames"], totals["boots"]) == (1, 12, [1, 2])
    assert reports["boot"][reports["reset"]].tolist() == [2]


def test_an_event_out_of_order_gets_no_time_and_holds_no_other_up():
    board = Board()
    board.events([1e7, 3e7])
    board.events([2e7, 4e7])
    edges = read(board.data).edges
    assert words(edges) == ["", "", "no_time|damaged", ""]
    assert edges["ticks"].tolist() == board.tick(board.truth).tolist()
    assert (np.diff(edges["cycle"]) >= 0).all()


def test_only_a_reader_that_must_go_on_takes_another_board_or_version():
    own = Board().run(range(2)).data
    other = Board(board=2, sequence=9000).run(range(2)).data
    later = native.frame(Kind.EVENTS, b"", version=2)
    for extra, cause in ((other, "two boards"), (later, "version 2")):
        with pytest.raises(InputError, match=cause):
            read(own + extra)
    totals = read(own + later + other, patience=Patience.NONE).totals
    names = ("board", "restarts", "damaged_frames", "missing_frames", "events")
    assert [totals[name] for name in names] == [2, 1, 1, 0, 4]
