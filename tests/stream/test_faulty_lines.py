"""A faulty line, or a damaged stream, costs fine times and never gives a wrong one."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from deepstamp.formats import fine
from deepstamp.formats.native import Kind
from deepstamp.formats.records import CORE_HZ
from deepstamp.stream.edges import Edges
from deepstamp.stream.lines.doubts import Doubts
from deepstamp.stream.lines.health import LineState, faults_seen
from deepstamp.stream.reader import Patience

from .fine_streams import LINK, SECOND, Board, chip, codes_of, errors_ps, histogram, poisson
from .reading import assert_alike, read

SAMPLED = 577
SECONDS = 50
FAILS_S = 22
EDGES = {0: poisson(30, SECONDS), 1: poisson(30, SECONDS, seed=1)}
LINES = chip()


def settled(found):
    """The edges as a decoder times them, once the doubts have been applied."""
    edges = Edges(len(found.edges), **{name: found.edges[name] for name in found.edges.dtype.names})
    doubts = Doubts()
    doubts.add(found.doubts)
    doubts.withdraw_edges(edges)
    return np.asarray(edges)


def checked(board, *parts, **options):
    """What was read, and whether each event has a fine time. None may be wrong."""
    found = read(*(parts or [board.stream()]), **options)
    edges = settled(found)
    assert np.abs(errors_ps(edges, board.times) / edges["sigma_ps"]).max() < 5
    sigmas = np.hypot(found.pulses["edge_sigma_ps"], found.pulses["offset_sigma_ps"])
    assert np.abs(errors_ps(found.pulses, board.edges[LINK]) / sigmas).max() < 5
    return found, edges["sigma_ps"] != SAMPLED


@cache
def sound():
    return Board(SECONDS, EDGES, pulse_rate=10)


def changed(**changes):
    """The sound board with these changes."""
    return Board(SECONDS, EDGES, pulse_rate=10, **changes)


def with_codes(lane, start, codes, stop=np.inf):
    times = sound().edges[lane]
    faulty = (times >= start * SECOND) & (times < stop * SECOND)
    return changed(codes={lane: np.where(faulty, codes, sound().codes[lane])})


def unplugged(lane, start, stop=np.inf):
    return with_codes(lane, start, 0, stop)


def stuck(lane, start):
    board = unplugged(lane, start)
    for frame in board.of_kind(Kind.HISTOGRAM, start):
        if frame.lane == lane:
            frame.payload = histogram(lane, np.zeros((2, fine.BINS)))
    return board


def short(lane, start):
    return changed(later_lines={lane: (start, replace(LINES[lane], delays_ps=LINES[lane].delays_ps * 0.4))})


def dead_taps(lane, start):
    """The taps from the 20th on never change. No code is far enough off to be refused for certain."""
    delays = np.where(np.arange(fine.TAPS) < 20, LINES[lane].delays_ps, 10**6)
    return changed(later_lines={lane: (start, replace(LINES[lane], delays_ps=delays))})


def miswired(lane, start):
    """Its line has a signal that comes within a nanosecond or two of its own."""
    line = LINES[lane]
    times = sound().edges[lane]
    shifts = np.random.default_rng(0).integers(-3, 4, len(times))
    codes = [codes_of(replace(line, offsets_ps=line.offsets_ps + 700 * n), times) for n in range(-3, 4)]
    return with_codes(lane, start, np.choose(shifts + 3, codes))


def miswired_to_a_busy_channel(lane, start):
    """One edge in twenty meets another's hit by chance."""
    random = np.random.default_rng(0)
    count = len(sound().edges[lane])
    codes = random.permutation(sound().codes[lane])
    return with_codes(lane, start, np.where(random.random(count) < 0.05, codes, 0))


FAULTS = [
    (unplugged, LineState.NO_CODES),
    (stuck, LineState.STUCK),
    (short, LineState.SHORT),
    (dead_taps, LineState.UNEVEN),
    (miswired, LineState.DISAGREES),
    (miswired_to_a_busy_channel, LineState.NO_CODES),
]


@pytest.mark.parametrize("start", [0, FAILS_S])
@pytest.mark.parametrize("lane", [0, LINK])
@pytest.mark.parametrize(("fault", "state"), FAULTS)
def test_a_fault_costs_only_its_own_lines_fine_times(fault, state, lane, start):
    board = fault(lane, start)
    found, is_fine = checked(board)
    assert {row["lane"]: row["state"] for row in found.health} == {0: 0, 1: 0, LINK: 0} | {lane: state}
    fine_by_lane = {channel: is_fine[board.channels == channel] for channel in (0, 1)}
    fine_by_lane[LINK] = found.pulses["edge_sigma_ps"] != SAMPLED
    for each, has_fine_time in fine_by_lane.items():
        seconds = board.edges[each] / SECOND
        if each == lane:
            assert has_fine_time[(seconds > 2) & (seconds < start - 12)].all()
            assert not has_fine_time[seconds >= start].any()
        else:
            assert has_fine_time[seconds > 2].all()


def test_the_doubts_take_back_the_wrong_times_that_a_sudden_fault_gave():
    worst = []
    for start in range(FAILS_S, FAILS_S + 6):
        board = dead_taps(0, start)
        found, _ = checked(board)
        worst.append(np.abs(errors_ps(found.edges, board.times) / found.edges["sigma_ps"]).max())
    assert max(worst) > 5


def test_a_line_that_is_plugged_in_again_learns_its_new_offset():
    longer = replace(LINES[0], offsets_ps=LINES[0].offsets_ps + 300)
    seconds = EDGES[0] / SECOND
    codes = np.select([seconds < 20, seconds < 35], [sound().codes[0], 0], codes_of(longer, EDGES[0]))
    board = changed(codes={0: codes})
    found, is_fine = checked(board)
    late = (board.channels == 0) & (board.times > 37 * SECOND)
    assert is_fine[late].all()
    assert abs(errors_ps(found.edges, board.times)[late].mean()) < 50
    assert found.health[0]["state"] == LineState.FINE
    assert faults_seen(found.health[0]) == [LineState.NO_CODES]


@pytest.mark.parametrize("jump_ps", [-400, 400])
def test_a_small_jump_of_the_offset_costs_fine_times_until_it_has_been_followed(jump_ps):
    """Few codes are far enough outside their samples to be refused, but several are a little outside."""
    moved = replace(LINES[0], offsets_ps=LINES[0].offsets_ps + jump_ps)
    board = Board(500, {0: poisson(20, 500)}, later_lines={0: (100, moved)})
    found, is_fine = checked(board)
    seconds = board.times / SECOND
    assert is_fine[(seconds > 2) & (seconds < 88)].all()
    assert not is_fine[(seconds > 100) & (seconds < 120)].any()
    assert is_fine[seconds > 450].all()
    own = found.lines[found.lines["lane"] == 0]
    assert LineState.LEARNING in own["state"][own["cycle"] > 100 * CORE_HZ]


def test_a_sound_line_is_not_doubted():
    board = Board(20, {channel: poisson(1000, 20, channel) for channel in range(10)}, chip(2, 10))
    _, is_fine = checked(board)
    assert is_fine[board.times > SECOND].all()


@pytest.mark.parametrize("fault", [dead_taps, miswired])
def test_a_fault_among_the_links_first_pulses_spoils_none_before_it(fault):
    board = fault(LINK, 4)
    found, _ = checked(board)
    assert (found.pulses["edge_sigma_ps"][board.edges[LINK] > 4 * SECOND] == SAMPLED).all()


def test_one_wild_code_is_refused_and_moves_no_offset():
    codes = sound().codes[0].copy()
    codes[700] ^= fine.CODE.pack(lag=1)
    board = changed(codes={0: codes})
    found, is_fine = checked(board)
    assert list(np.flatnonzero(~is_fine[board.channels == 0][100:]) + 100) == list(range(668, 733))
    assert (found.health[0]["refused"], found.health[0]["faults"]) == (1, 0)


def test_pairs_of_edges_without_codes_leave_the_others_their_fine_times():
    crowded = np.arange(len(EDGES[0])) % 5 >= 3
    board = changed(codes={0: np.where(crowded, 0, sound().codes[0])})
    found, is_fine = checked(board)
    assert np.array_equal(is_fine[board.channels == 0][100:], ~crowded[100:])
    assert not found.health["faults"].any()


def test_the_edges_that_a_calibration_covers_are_no_fault():
    times = np.sort(np.append(EDGES[0], poisson(100_000, 0.004, start=30)))
    codes = np.where((times > 30.001 * SECOND) & (times < 30.003 * SECOND), 0, codes_of(LINES[0], times))
    found, is_fine = checked(Board(SECONDS, {0: times}, codes={0: codes}))
    assert np.count_nonzero(~is_fine[100:]) == np.count_nonzero(codes == 0) + 4
    assert not found.health["faults"].any()


def flipped():
    """Channel 0's polarity changes, and its offset with it. Only a status half a second later shows it."""
    later = replace(LINES[0], offsets_ps=LINES[0].offsets_ps + 450)
    return changed(later_lines={0: (FAILS_S - 0.5, later)}, falling={FAILS_S: [0]})


def test_a_change_of_polarity_drops_the_offset_of_that_channel_only():
    board = flipped()
    found, is_fine = checked(board)
    seconds = board.times / SECOND
    own = board.channels == 0
    assert not is_fine[own & (seconds > FAILS_S - 1) & (seconds < FAILS_S + 0.2)].any()
    assert is_fine[(seconds > 2) & ~(own & (np.abs(seconds - FAILS_S) < 1))].all()
    assert abs(errors_ps(found.edges, board.times)[own & (seconds > FAILS_S + 1)].mean()) < 40


def test_events_that_a_status_overtakes_teach_nothing_of_the_new_polarity():
    board = flipped()
    for frame in board.frames:
        if frame.kind in (Kind.CODES, Kind.EVENTS):
            frame.sent += 15 * SECOND
    board.frames.sort(key=lambda frame: frame.sent)
    _, is_fine = checked(board)
    seconds = board.times / SECOND
    assert not is_fine[(board.channels == 0) & (seconds > FAILS_S - 14) & (seconds < FAILS_S)].any()
    assert is_fine[seconds > FAILS_S + 1].all()


def events_of(board, frame):
    """The places of a frame's events."""
    before = board.frames[: next(n for n, each in enumerate(board.frames) if each is frame)]
    first = sum(len(each.payload) // 4 for each in before if each.kind == Kind.EVENTS)
    return list(range(first, first + len(frame.payload) // 4))


@pytest.mark.parametrize("damage", ["missing", "another cycle", "too few", "apart", "a frame lost between"])
def test_events_get_no_codes_but_their_own(damage):
    board = changed()
    codes, events = (board.of_kind(kind, 30.3)[0] for kind in (Kind.CODES, Kind.EVENTS))
    if damage == "missing":
        codes.missing = True
    elif damage == "another cycle":
        codes.cycle -= 1
    elif damage == "too few":
        codes.payload = codes.payload[:-4]
    else:
        between = replace(codes, kind=99, missing=damage != "apart")
        board.frames.insert(board.frames.index(events), between)
    _, is_fine = checked(board)
    assert list(np.flatnonzero(~is_fine[200:]) + 200) == events_of(board, events)


def test_the_codes_of_lost_events_go_to_no_others():
    board = Board(SECONDS, EDGES)
    lost = board.of_kind(Kind.EVENTS, 30.3)[0]
    lost.missing = True
    board.of_kind(Kind.CODES, 30.3)[1].missing = True
    following = board.of_kind(Kind.EVENTS, 30.3)[1]
    board.times = np.delete(board.times, events_of(board, lost))
    found, is_fine = checked(board)
    assert np.count_nonzero(~is_fine[200:]) == len(following.payload) // 4
    hole = found.reports[found.reports["dead_from"] > 1000]
    assert hole[["dead_from", "dead_until"]].tolist() == [(lost.cycle, following.cycle + 1)]


def test_a_histogram_serves_for_a_minute():
    board = Board(120, {0: poisson(5, 120)})
    for frame in board.of_kind(Kind.HISTOGRAM, 15, 100):
        frame.missing = True
    last, returned = (
        frame.sent
        for frame in board.of_kind(Kind.HISTOGRAM, 10)
        if frame.lane == 0 and not frame.missing and frame.sent < 110 * SECOND
    )
    _, is_fine = checked(board)
    assert is_fine[(board.times > 6 * SECOND) & (board.times < last + 60 * SECOND)].all()
    assert not is_fine[(board.times > last + 60 * SECOND) & (board.times < returned)].any()
    assert is_fine[-10:].all()
    board.frames = [frame for frame in board.frames if frame.sent < 90 * SECOND]
    assert set(read(board.stream()).health["state"]) == {LineState.UNMEASURED}


@pytest.mark.parametrize("between", [(), ("skip_gap",)])
def test_nothing_learnt_outlives_a_reset_or_a_gap(between):
    """The second run is of another chip, and its first histograms are not seen."""
    second = changed(lines=chip(seed=1))
    for frame in second.of_kind(Kind.HISTOGRAM, stop=10):
        frame.missing = True
    data = second.stream(boot=2)
    found = read(sound().stream(), *between, data)
    alone = read(data)
    for name in ("fine_ps", "sigma_ps"):
        assert np.array_equal(found.edges[name][len(sound().times) :], alone.edges[name])
    assert (alone.edges["sigma_ps"][second.times < 10 * SECOND] == SAMPLED).all()
    assert np.array_equal(found.health["edges"], 2 * alone.health["edges"])


def eventful():
    """Runs with every fault, a flip, a jump, a burst, missing frames, and a start in mid-stream."""
    burst = Board(12, {0: poisson(4000, 1, start=5), 1: poisson(5, 12)})
    damaged = flipped()
    for frame in damaged.frames[::37]:
        frame.missing = True
    moved = replace(LINES[0], offsets_ps=LINES[0].offsets_ps + 250)
    jump = Board(90, {0: poisson(20, 90)}, later_lines={0: (40, moved)})
    boards = [miswired(0, FAILS_S), damaged, jump, burst, dead_taps(LINK, FAILS_S), unplugged(1, 10, 30)]
    return b"".join(board.stream(boot) for boot, board in enumerate(boards))[3000:]


@pytest.mark.sweep
@pytest.mark.parametrize("patience", [Patience.FILE, Patience.NONE])
def test_neither_cuts_nor_resuming_change_a_row(patience):
    data = eventful()
    whole = read(data, patience=patience)
    assert len(whole.doubts) > 2 or patience is Patience.NONE
    assert_alike(whole, read(data, sizes=[37, 2500, 80, 9000, 301], resume_every=17, patience=patience))
