"""`diagnose`, `report` and `monitor` read a stream as `decode` does, however it was saved or sent."""

import gzip
import json
import re

import pytest

from deepstamp import Site
from deepstamp.formats.native import Kind
from deepstamp.monitor.diagnose import diagnose
from deepstamp.monitor.live.feed import Arrival, Batch
from deepstamp.monitor.live.health import Health
from deepstamp.monitor.report import survey
from deepstamp.stream.frame_scan import FrameFinder, Headers

from ..helpers import SAMPLES, Run, cli, decode, process
from .test_steps import START, S, move_arrivals, seconds

SAVED = {
    "CR": lambda raw: raw.replace(b"\n", b"\r"),
    "CRLF": lambda raw: raw.replace(b"\n", b"\r\n"),
    "trailing spaces": lambda raw: raw.replace(b"\n", b"   \n"),
    "UTF-16": lambda raw: raw.decode().encode("utf-16"),
    "gzip": gzip.compress,
}


@pytest.fixture(scope="module")
def cut(tmp_path_factory):
    return Run(tmp_path_factory.mktemp("cut"), ["antenna-cut@15s+8s"], seconds=40, event_rate=2)


def assert_shows_the_cut(findings):
    (finding,) = findings
    assert finding.causes == ("antenna-cut",)
    assert seconds(finding) == pytest.approx((16, 26), abs=2)


@pytest.mark.parametrize("way", SAVED)
def test_a_terminal_programs_log_is_dated_by_its_labels(cut, tmp_path, way):
    (log := tmp_path / "putty.log").write_bytes(SAVED[way](cut.raw))
    found = diagnose([log])
    assert_shows_the_cut(found.findings)
    assert "putty has no arrival times" in found.warnings[0]
    assert survey([log]).findings == found.findings


def test_standard_input(cut):
    result = process("diagnose", "-", "--json", input=cut.raw)
    (finding,) = json.loads(result.stdout)["findings"]
    assert (result.returncode, finding["cause"]) == (1, "antenna-cut")


def test_files_that_overlap_and_are_out_of_order(cut, tmp_path):
    lines = cut.raw.splitlines(keepends=True)
    (tmp_path / "slave0.a.raw").write_bytes(b"".join(lines[50:]))
    (tmp_path / "slave0.b.raw").write_bytes(b"".join(lines[:70]).rstrip())
    found = diagnose([tmp_path])
    assert_shows_the_cut(found.findings)
    assert found.observations == {"slave0": cut.raw.count(b"#@A")}


@pytest.mark.parametrize("format", ["ascii", "native"])
def test_streams_with_and_without_arrival_times_bear_witness_together(tmp_path, format):
    Run(tmp_path, ["fiber-cut@10s+5s", "slave-reset@30s+9s"], seconds=60, slaves=3, format=format)
    with_times = diagnose([tmp_path]).findings
    (tmp_path / "slave0.arrivals").unlink()
    (short := tmp_path / "slave1.raw").write_bytes(short.read_bytes()[: short.stat().st_size // 2])
    (tmp_path / "slave1.arrivals").unlink()
    without = diagnose([tmp_path]).findings
    assert [(each.causes, each.unit) for each in without] == [(each.causes, each.unit) for each in with_times]
    assert [each.cause for each in without] == ["fiber-cut", "slave-reset"]
    for dated, recorded in zip(without, with_times, strict=True):
        assert seconds(dated) == pytest.approx(seconds(recorded), abs=2.5)


def test_a_log_with_no_label_is_timed_from_its_start(tmp_path):
    Run(tmp_path, ["antenna-cut@15s+8s"], seconds=40, event_rate=0)
    (tmp_path / "slave0.arrivals").unlink()
    found = diagnose([tmp_path / "slave0.raw"])
    (finding,) = found.findings
    assert finding.causes == ("antenna-cut",)
    assert (finding.start / S, finding.end / S) == pytest.approx((16, 26), abs=2)
    assert "its times count from 1970-01-01" in found.warnings[0]


def test_the_papers_own_six_lines():
    assert diagnose([SAMPLES / "paper.raw"]).findings == []


@pytest.mark.parametrize(("shift_s", "causes"), [(0, []), (3, ["host-clock"])])
def test_a_recording_that_gained_crlf_keeps_its_arrival_times(tmp_path, shift_s, causes):
    run = Run(tmp_path, seconds=300, event_rate=3)
    (tmp_path / "slave0.raw").write_bytes(SAVED["CRLF"](run.raw))
    move_arrivals(tmp_path, lambda _: shift_s)
    found = diagnose([tmp_path / "slave0.raw"])
    assert ([finding.cause for finding in found.findings], found.warnings) == (causes, [])


def watched(pieces, site=None):
    """The monitor's view of a Slave that has sent these pieces."""
    health = Health(["slave0"], site, START)
    health.take(Batch([Arrival("slave0", piece, START + 9 * S) for piece in pieces], START + 9 * S))
    return health.snapshot(START + 9 * S, {})


@pytest.mark.parametrize("kind", [Kind.EVENTS, Kind.PACKET, Kind.STATUS])
@pytest.mark.parametrize("overtakes", [False, True])
def test_two_neighbouring_frames_that_swap_lose_nothing(tmp_path, kind, overtakes):
    run = Run(tmp_path, format="native", event_rate=5)
    found = FrameFinder().feed(run.raw)
    frames = [run.raw[start:end] for start, end in zip(found.starts, found.ends, strict=True)]
    kinds = Headers.read(found.data, found.starts, found.ends).kind.tolist()
    first = kinds.index(kind, len(kinds) // 2) - overtakes
    frames[first : first + 2] = frames[first + 1], frames[first]

    totals = watched(frames).boards[0].totals
    summary = decode(b"".join(frames))[1]
    assert (totals["events"], totals["lost_events"], totals["missing_frames"]) == (run.count, 0, 0)
    assert (summary["events"], summary["lost"], summary["missing_frames"]) == (run.count, 0, 0)
    (tmp_path / "slave0.raw").write_bytes(b"".join(frames))
    assert diagnose([tmp_path]).healthy

    del frames[first]
    assert watched(frames).boards[0].totals["missing_frames"] == 1


def test_another_boards_stream_is_an_alarm_that_says_whose_it_is(tmp_path):
    run = Run(tmp_path, format="native", slaves=2)
    boards = [decode(run.stream(name))[1]["board"] for name in ("slave0", "slave1")]
    text = "".join(f"[slaves.slave{n}]\nboard_id = 0x{board}\n" for n, board in enumerate(boards))
    (tmp_path / "site.toml").write_text(text)
    site = Site.load(tmp_path / "site.toml")
    assert watched([run.raw], site).boards[0].status == "locked"
    assert diagnose([tmp_path]).healthy

    board = watched([run.stream("slave1")], site).boards[0]
    assert board.status == "wrong-board"
    assert "which is slave1's" in board.problem
    for suffix in (".raw", ".arrivals"):
        (tmp_path / f"slave0{suffix}").write_bytes((tmp_path / f"slave1{suffix}").read_bytes())
    result = cli("diagnose", tmp_path)
    assert result.exit_code == 1
    assert re.search("slave0: this stream is from board .* slave1's", result.stderr)
