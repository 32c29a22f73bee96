"""Raw files as people have them: saved in other ways, cut, out of order, overlapping, and with gaps."""

import gzip
import itertools
import re
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from deepstamp import Decoder, Flag
from deepstamp.formats import arrivals
from deepstamp.raw.folder import read_arrivals

from ..fakes.native_board import Board
from ..fakes.streams import (
    FORMATS,
    LABEL,
    MARK,
    ZERO_GPS_NS,
    ZERO_UNIX_NS,
    checked,
    from_files,
    saved,
    seconds,
    simulated,
)
from ..helpers import FIGURE_5, cli, decode, paper_stream, record, refused, words

RECORDED = ["slave0.20260301T120000.000Z.gap.raw", "slave0.20260301T130000.000Z.gap.raw"]
SAVED = {
    "CR": (lambda data: data.replace(b"\n", b"\r"), None),
    "CR CR LF": (lambda data: data.replace(b"\n", b"\r\r\n"), None),
    "blank lines": (lambda data: b"\n" + data.replace(b"\n", b"\n\n"), None),
    "trailing spaces": (lambda data: data.replace(b"\n", b" \t \n"), None),
    "PowerShell": (lambda data: data.decode().replace("\n", "\r\n").encode("utf-16"), None),
    "UTF-16 unmarked": (lambda data: data.decode().encode("utf-16-be"), None),
    "banner": (lambda data: b"=~=~= PuTTY log 2026.03.01 12:00:00 =~=~=\r\n" + data, "banner"),
    "time prefix": (lambda data: data.replace(b"#", b"[2026-03-01 12:00:00.123] #"), "time stamps"),
    "cut first line": (lambda data: b"21479180 0013277504\n" + data, "a cut"),
    "cut last line": (lambda data: data + b"#@2 -000372 09214", "a cut"),
    "NULs": (lambda data: data + bytes(5000), "power cut"),
}


def clean(folder, data):
    return from_files(saved(folder, [data], ["whole.raw"]))


def assert_same(result, expected, note=None):
    """Apart from a warning that has `note`."""
    assert (result[0].tobytes(), result[2].tolist()) == (expected[0].tobytes(), expected[2].tolist())
    others = [text for text in result[1]["warnings"] if not (note and re.search(note, text))]
    assert result[1] | {"warnings": others} == expected[1]
    assert not note or others != result[1]["warnings"]


@pytest.mark.parametrize("form", ["ascii", "paper"])
@pytest.mark.parametrize("way", SAVED)
def test_however_it_was_saved(tmp_path, form, way):
    data, (change, cause) = simulated(form).raw, SAVED[way]
    events, summary, live = from_files(saved(tmp_path, [change(data)]))
    expected = clean(tmp_path, data)
    assert (events.tobytes(), live.tolist()) == (expected[0].tobytes(), expected[2].tolist())
    assert cause in " ".join(summary["warnings"]) if cause else summary == expected[1]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (bytes(5 << 20), "only NUL"),
        (FIGURE_5.replace(b" ", b"\t"), "spreadsheet"),
        (b"PK\3\4" + bytes(50), "zip"),
        (gzip.compress(b"x" * (1 << 20)) * 2000, "no Slave's records"),
    ],
    ids=range(4),
)
def test_what_cannot_be_read_is_named(tmp_path, data, cause):
    assert cause in refused("decode", *saved(tmp_path, [data]))


@pytest.mark.sweep
@pytest.mark.parametrize("form", FORMATS)
@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.integers(0, 10**6), min_size=1, max_size=4), st.integers(0, 70))
def test_cutting_anywhere_changes_nothing(tmp_path, form, places, short):
    data = simulated(form, ("fiber-cut@12s+4s", "usb-stall@25s+1s")).raw
    cuts = [place * 7919 % len(data) for place in places]
    edges = [0, *sorted([*cuts, cuts[0] + short]), None]
    parts = [data[start:stop] for start, stop in itertools.pairwise(edges)]
    assert_same(from_files(saved(tmp_path, parts)), clean(tmp_path, data))


def test_cutting_at_every_byte_of_a_step_back_changes_nothing(tmp_path):
    data = checked(seconds(range(20, 24)) + seconds(range(3)))
    expected = clean(tmp_path, data)
    for cut in range(34 * 8, 34 * 10):
        assert_same(from_files(saved(tmp_path, [data[:cut], data[cut:]])), expected)


@pytest.mark.parametrize("form", FORMATS)
def test_files_in_any_order(tmp_path, form):
    data = simulated(form).raw
    a, b = len(data) // 3 + 5, 2 * len(data) // 3 + 11
    paths, expected = (
        saved(tmp_path, [data[:a], gzip.compress(data[a:b]), data[b:]], "zxy"),
        clean(tmp_path, data),
    )
    for order in list(itertools.permutations(paths))[1:]:
        assert_same(from_files(order), expected, "out of order")


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize(
    "shares",
    [
        [(0, 0.6), (0.4, 1)],
        [(0.4, 1), (0, 0.6)],
        [(0, 1), (0.3, 0.5)],
        [(0, 1), (0, 1)],
        [(0, 0.4), (0.4, 0.7), (0.2, 1)],
    ],
)
def test_overlapping_files_give_each_event_once(tmp_path, form, shares):
    data = simulated(form).raw
    paths = saved(tmp_path, [data[int(a * len(data)) : int(b * len(data))] for a, b in shares])
    assert_same(from_files(paths), clean(tmp_path, data), "overlap|out of order")


def test_an_overlap_in_other_line_ends_or_with_no_event(tmp_path):
    data = checked(seconds(range(60), every=20))
    for parts in ([data[:1500], data[500:].replace(b"\n", b"\r\n")], [data[:1300], data[1000:]]):
        assert_same(from_files(saved(tmp_path, parts)), clean(tmp_path, data), "overlap")


def test_recorded_files_go_by_their_names_and_a_copy_is_read_once(tmp_path):
    data = checked(seconds(range(60), every=100))
    names = [RECORDED[1].replace(".gap", ""), RECORDED[0], RECORDED[0] + ".gz"]
    paths = saved(tmp_path, [data[999:], data[:999], gzip.compress(data[:999])], names)
    assert_same(from_files(paths), clean(tmp_path, data), "copies")


@pytest.mark.parametrize("before", [49, 60])  # with the second, one label is 0
def test_a_coarse_time_that_wraps(tmp_path, before):
    label = 2**32 - before
    data = paper_stream(((label + 10 * n) % 2**32, 50_000_000) for n in range(12))
    truth = [ZERO_GPS_NS + (label - LABEL + 10 * n + 5) * 10**8 for n in range(12)]
    late, early = saved(tmp_path, [data[34 * 15 :], data[: 34 * 15]])
    events = from_files([late, early])[0]
    assert (events["gps_ns"].tolist(), events["flags"].any()) == (truth, False)
    assert from_files([late], wrapped=True)[0]["gps_ns"].tolist() == truth[7:]


@pytest.mark.parametrize("cut", [20, 33])
def test_two_halves_of_a_record_are_not_joined_across_a_gap(tmp_path, cut):
    data = paper_stream((LABEL + 10 * n, 50_000_000) for n in range(20))
    before = data[: 34 * 9] + record(7, LABEL + 40, 5) + record(8, LABEL + 40, 77)[:cut]
    paths = saved(tmp_path, [before, data[34 * 21 + cut % 33 :]], RECORDED)
    events, summary, live = from_files(paths)
    assert 8 not in events["channel"]
    assert [(n, word) for n, word in enumerate(words(events)) if word] == [(4, "unverified")]
    assert (summary["gaps"], summary["time_steps"], summary["damaged_bytes"]) == (1, 0, 30)
    assert live["stop_gps_ns"].tolist() == [ZERO_GPS_NS + n * 10**9 for n in (4, 20)]


@pytest.mark.parametrize("form", ["ascii", "native"])
def test_a_gap_is_counted_and_spoils_nothing_else(tmp_path, form):
    run = simulated(form)
    a, b = len(run.raw) // 3 + 5, len(run.raw) // 2 + 3
    paths = saved(tmp_path, [run.raw[:a], run.raw[b:]], RECORDED)
    events, summary, live = from_files(paths)
    assert (summary["gaps"], summary["damaged_intervals"], summary["restarts"], len(live)) == (1, 0, 0, 2)
    assert summary["damaged_bytes"] > 0
    assert not (events["flags"] & ~np.uint32(Flag.UNVERIFIED | Flag.HOLDOVER)).any()
    assert form == "ascii" or summary["lost"] + len(events) == run.count


def test_a_gap_alone_fails_strict(tmp_path):
    data = checked(seconds(range(40), every=30))
    paths = saved(tmp_path, [data[: 34 * 12], data[34 * 14 :]], RECORDED)
    assert [cli("decode", *paths[:n], "--strict").exit_code for n in (1, 2)] == [0, 1]


def test_joining_inside_the_first_interval_is_no_damage():
    data = checked(seconds(range(5)))
    _, summary = decode(record(1, 0, 2**32 - 1) + data)  # its check covers other records than these
    assert (summary["damaged_intervals"], summary["flags"]) == (0, {"no_time": 1, "unverified": 1})


@pytest.mark.parametrize(("late_s", "offsets"), [(0, []), (18, [18]), (-1, [-1])])
def test_a_clock_that_is_wrong_by_whole_seconds(tmp_path, late_s, offsets):
    (raw,) = saved(tmp_path, [checked(seconds(range(12)))])
    times = [(34 + 68 * n, ZERO_UNIX_NS + (n + late_s) * 10**9 + 30_000_000) for n in range(13)]
    arrivals.path_for(raw).write_bytes(arrivals.render(times)[:-9])
    assert from_files([raw])[1]["clock_offsets_s"] == offsets
    assert cli("decode", raw, "--strict").exit_code == len(offsets)


def test_the_hosts_clock_against_native_frames(tmp_path):
    (raw,) = saved(tmp_path, [simulated("native").raw])
    arrivals.path_for(raw).write_bytes(arrivals.render([(10**6, ZERO_UNIX_NS)]))
    assert not from_files([raw])[1]["clock_offsets_s"]  # no five marks agree on one offset
    board = Board().run(range(12))
    raw.write_bytes(board.data)
    times = [(len(board.data) // 12 * (n + 1), ZERO_UNIX_NS + (n + 1) * 10**9) for n in range(12)]
    arrivals.path_for(raw).write_bytes(arrivals.render(times))
    assert from_files([raw])[1]["clock_offsets_s"] == [1]


def test_arrival_times_cut_at_any_byte(tmp_path):
    whole = arrivals.head(["a note"]) + b"34,1772366403000000000\n68,1772366404000000000\n"
    for cut, padding in itertools.product(range(len(whole)), (b"", bytes(99))):
        (path,) = saved(tmp_path, [whole[:cut] + padding])
        assert read_arrivals(path)[1].tolist() == [1772366403000000000] * (cut >= len(whole) - 23)


@pytest.mark.sweep
@pytest.mark.parametrize("options", [{}, {"method": "paper"}, {"bias": "none"}, {"causal": True}])
@pytest.mark.parametrize("form", ["ascii", "paper"])
def test_runs_of_monitoring_records_read_at_once_as_one_by_one(form, options):
    random = np.random.default_rng(1)
    counts = np.diff(np.floor(np.arange(1501) * 50_000_010.37 + random.random(1501))).astype(int).tolist()
    intervals = [
        (event, count, 49, 0) for (event, *_), count in zip(seconds(range(1500), 170), counts, strict=True)
    ]
    intervals[400], intervals[700] = (b"", counts[400], 49, 5), (b"", 50_070_000, MARK, 0)
    data = checked(intervals).replace(b"%010d" % counts[1000], b"0050000099", 1)
    data = re.sub(rb"A \d{7} \d{10}", b"A 0000000 3000000000", data) if form == "paper" else data
    results = []
    for piece in (len(data), 300):
        decoder = Decoder(**options)
        chunks = [decoder.feed(data[at : at + piece]) for at in range(0, len(data), piece)]
        events = np.concatenate([*chunks, decoder.finish()])
        results.append((events.tobytes(), decoder.summary(), decoder.intervals().tolist()))
    assert results[0] == results[1]


def test_a_site_is_read_without_pyserial():
    script = "import sys, deepstamp.site; sys.exit('serial' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
