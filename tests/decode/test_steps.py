"""What `decode` makes of a step of the pulses or of the labels, and of the arrival times beside a file."""

import gzip
import re

import numpy as np
import pytest

from deepstamp import Flag, decode_archive, load, read_events
from deepstamp.formats import arrivals

from ..fakes.native_board import Board
from ..fakes.streams import FORMATS, ZERO_GPS_NS, ZERO_UNIX_NS, checked, from_files, saved, seconds
from ..helpers import Run, cli, rows

STEP = 60  # the second at which the labels step
LENGTH = 120


@pytest.mark.parametrize("form", FORMATS)
def test_a_lasting_step_of_the_pulse_is_a_warning_and_fails_strict(tmp_path, form):
    results = []
    for name, faults in (("steady", ()), ("stepped", ("pulse-step@60s",))):
        run = Run(tmp_path / name, faults, format=form, seconds=130, event_rate=0.2, seed=1)
        results.append(
            cli("decode", run.folder / "slave0.raw", "--site", run.folder / "site.toml", "--strict")
        )
    assert [result.exit_code for result in results] == [0, 1]
    assert ["the pulses jumped" in result.stderr for result in results] == [False, True]
    (size_ns,) = re.findall(r"by (\d+) ns at 2026-03-01T12:01:0[01]Z", results[1].stderr)
    assert abs(int(size_ns) - 1000) < 40


def stepped(form, wrong_before):
    """Labels that are a second ahead on one side of `STEP`, and when each second's bytes truly arrived."""

    def ahead(second):
        return int((second < STEP) == wrong_before)

    if form == "ascii":
        data = checked(seconds(n + ahead(n) for n in range(LENGTH)))
        return data, [(34 + 68 * n, ZERO_UNIX_NS + n * 10**9 + 30_000_000) for n in range(LENGTH + 1)]
    board = Board().run(range(LENGTH), label=lambda n: 10 * ahead(n))
    ends = np.cumsum([len(frame) for frame in board.frames]).tolist()
    delays_ms = (30, 420, 610)  # of a second's packet, event and status
    return board.data, [
        (end, ZERO_UNIX_NS + n // 3 * 10**9 + delays_ms[n % 3] * 10**6) for n, end in enumerate(ends)
    ]


def verdicts(events):
    """The seconds whose event is unflagged, and those of them whose time is wrong."""
    good = np.flatnonzero(events["flags"] & Flag.TIME_STEP.value == 0)
    wrong = good[(events["gps_ns"][good] - ZERO_GPS_NS) // 10**9 != good]
    return set(good.tolist()), set(wrong.tolist())


@pytest.mark.parametrize("form", ["ascii", "native"])
def test_the_warning_says_how_large_the_step_is_and_what_to_give(tmp_path, form):
    (raw,) = saved(tmp_path, [stepped(form, wrong_before=True)[0]])
    events, summary, _ = from_files([raw])
    (warning,) = summary["warnings"]
    for part in (
        "by -1 s",
        "time_step until",
        "times before the step may be the wrong ones",
        "--labels-right before",
    ):
        assert part in warning
    assert not verdicts(events)[0] & set(range(STEP, LENGTH))


@pytest.mark.filterwarnings("ignore::deepstamp.DataWarning")
@pytest.mark.parametrize("form", ["ascii", "native"])
@pytest.mark.parametrize("side", ["before", "after"])
def test_the_user_can_say_which_side_is_right(tmp_path, form, side):
    (raw,) = saved(tmp_path, [stepped(form, wrong_before=side == "after")[0]])
    events = load(raw, labels_right=side)
    good, wrong = verdicts(events)
    assert (good >= set(range(STEP + 1, LENGTH)), wrong) == (True, set())
    printed = rows(cli("decode", raw, "--labels-right", side).stdout)
    assert [int(row["gps_ns"]) for row in printed] == events["gps_ns"].tolist()
    decode_archive(raw, tmp_path / "out", jobs=1, labels_right=side, task_bytes=3000)
    assert read_events(tmp_path / "out")["gps_ns"].tolist() == events["gps_ns"].tolist()
    last_live_s = (from_files([raw], labels_right=side)[2]["stop_gps_ns"][-1] - ZERO_GPS_NS) / 1e9
    assert LENGTH - 1 < last_live_s < LENGTH + 0.01


def with_arrivals(folder, name, data, times, start=0, stop=None, change=lambda data: data):
    """A part of a stream as `record` would have saved it, and then changed."""
    stop = stop or len(data)
    (raw,) = saved(folder, [change(data[start:stop])], [name])
    own = [(min(count, stop) - start, time) for count, time in times if start < count < stop + 200]
    arrivals.path_for(raw).write_bytes(arrivals.render(own))
    return raw


WAYS = {
    "plain": [{"name": "a.raw"}],
    "compressed": [{"name": "a.raw.gz", "change": gzip.compress}],
    "cut": [{"name": "a.raw", "stop": 4001}, {"name": "b.raw", "start": 4001}],
    "overlapping": [{"name": "a.raw", "stop": 3001}, {"name": "b.raw", "start": 1003}],
    "CRLF": [{"name": "a.raw", "change": lambda data: data.replace(b"\n", b"\r\n")}],
    "spaces": [{"name": "a.raw.gz", "change": lambda data: gzip.compress(data.replace(b"\n", b"  \r"))}],
    "UTF-16": [
        {"name": "a.raw", "change": lambda data: data.decode().replace("\n", "\r\n").encode("utf-16")}
    ],
}


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("form", "way"), [*(("ascii", way) for way in WAYS), *(("native", way) for way in list(WAYS)[:4])]
)
def test_arrival_times_decide_however_the_stream_was_saved(tmp_path, form, way):
    data, times = stepped(form, wrong_before=True)
    paths = [with_arrivals(tmp_path / "in", data=data, times=times, **part) for part in WAYS[way]]
    events, summary, _ = from_files(paths)
    good, wrong = verdicts(events)
    assert (good >= set(range(STEP + 10, LENGTH)), wrong) == (True, set())
    assert summary["clock_offsets_s"] == [-1]
    options = {"fiber_delay": "0 ns", "raw_columns": True, "jobs": 1, "task_bytes": 1500}
    decode_archive(paths, tmp_path / "out", **options)
    assert read_events(tmp_path / "out").tobytes() == events.tobytes()


def test_arrival_times_that_count_the_carriage_returns_stay_as_they_are(tmp_path):
    data = checked(seconds(range(200))).replace(b"\n", b"\r\n")
    times = [(35 + 70 * n, ZERO_UNIX_NS + (n + 18) * 10**9) for n in range(201)]
    assert from_files([with_arrivals(tmp_path, "a.raw", data, times)])[1]["clock_offsets_s"] == [18]
