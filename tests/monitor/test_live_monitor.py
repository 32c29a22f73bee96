"""The states that the live monitor gives to boards, and the changes that it tells of."""

import io
import re
from datetime import date
from itertools import pairwise
from pathlib import Path

import pytest
from rich.console import Console

from deepstamp import Site
from deepstamp.monitor.causes import Cause
from deepstamp.monitor.findings import Finding
from deepstamp.monitor.live.changes import changes
from deepstamp.monitor.live.feed import Arrival, Batch
from deepstamp.monitor.live.health import Health, Snapshot
from deepstamp.monitor.live.view import render
from deepstamp_sim.trials import replay

from ..fakes.recorded import S
from ..helpers import Run
from .watching import CUT, T0, UNITS, Watch, served


@pytest.mark.parametrize(
    ("form", "cut"), [("ascii", "no-link"), ("native", "no-link"), ("paper", "no-marks")]
)
def test_a_cut_fibre_unlocks_its_slave_until_it_is_mended(tmp_path, form, cut):
    run = Run(tmp_path / "run", ["fiber-cut@12s+12s"], seconds=40, format=form)
    (tmp_path / "data").mkdir()
    watch = Watch(run, tmp_path / "data")
    assert "locked" not in watch.until(0.5).values()
    assert not watch.snapshot.healthy
    assert watch.until(10) == {"master": "locked", "slave0": "locked"}
    assert watch.snapshot.healthy
    assert watch.until(21) == {"master": "locked", "slave0": cut}
    assert not watch.snapshot.healthy
    assert watch.until(38) == {"master": "locked", "slave0": "locked"}
    assert [c.state for c in watch.changes if c.kind == "facility"] == ["healthy", "alarm", "healthy"]
    assert (("deepstamp_lost_events_total", "slave0") in served(watch.snapshot)) == (form != "paper")


def test_boards_that_are_months_from_the_hosts_clock_are_an_alarm_and_a_metric(sound_run, tmp_path):
    watch = Watch(sound_run, tmp_path, start=T0 + 25_848_773 * S)
    assert watch.until(15) == {"master": "locked", "slave0": "locked"}
    values = served(watch.snapshot)
    assert [values["deepstamp_host_clock_offset_seconds", unit] for unit in UNITS] == [25_848_773] * 2
    assert (values["deepstamp_healthy",], values["deepstamp_fault_active", "", "host", "host-clock"]) == (
        0,
        1,
    )
    (told,) = [change for change in watch.changes if change.kind == "finding"]
    assert (told.state, told.healthy) == ("began", False)
    assert "25,848,773 s behind" in told.text


def test_a_board_of_the_site_that_never_appears_is_an_alarm(sound_run, tmp_path):
    site = Site.parse("[slaves.slave0]\n[slaves.far]\n", Path("site.toml"))
    watch = Watch(sound_run, tmp_path, site=site)
    assert watch.until(2)["far"] == "waiting"
    assert watch.until(10) == {"master": "locked", "far": "missing", "slave0": "locked"}
    assert not watch.snapshot.healthy


def test_a_clock_that_is_set_back_does_not_hide_silence(sound_run, tmp_path):
    watch = Watch(sound_run, tmp_path)
    watch.until(10)
    watch.health.clock_stepped(-3600 * S)
    statuses = [watch.health.snapshot(watch.now + (s - 3600) * S, {}).boards[0].status for s in (1, 7)]
    assert statuses == ["locked", "silent"]


def test_noise_is_not_a_stream_and_a_solo_board_is_not_locked(tmp_path):
    health = Health(["slave0"], None, T0)
    for second in range(8):
        health.take(Batch([Arrival("slave0", b"\x80\xf8" * 50, T0 + second * S)], T0 + second * S))
    assert health.snapshot(T0 + 7 * S, {}).boards[0].status == "unreadable"
    (tmp_path / "data").mkdir()
    solo = Watch(Run(tmp_path / "solo", seconds=10, solo=True), tmp_path / "data", ["slave0"])
    assert solo.until(8) == {"slave0": "not-gps"}


@pytest.mark.parametrize(
    ("options", "state", "reason"),
    [
        ({"built": date(2030, 1, 1)}, "before-build", "week rollover"),
        ({"format": "paper"}, "no-marks", "NMEA"),
    ],
)
def test_events_with_no_time_are_an_alarm_that_says_why(tmp_path, options, state, reason):
    (tmp_path / "data").mkdir()
    watch = Watch(Run(tmp_path / "run", seconds=16, receiver="nmea", **options), tmp_path / "data")
    assert watch.until(13)["slave0"] == state
    assert watch.snapshot.findings == ()
    values = served(watch.snapshot)
    assert (values["deepstamp_healthy",], values["deepstamp_state", state, "slave0"]) == (0, 1)
    message = [change.to_json() for change in watch.changes if change.unit == "slave0"][-1]
    assert (message["state"], message["healthy"]) == (state, False)
    assert reason in message["text"]
    console = Console(file=io.StringIO(), width=300)
    console.print(render(watch.snapshot, []))
    assert re.search(f"ALARM.*{reason}", console.file.getvalue(), re.DOTALL)


def test_an_overloaded_slave_is_not_taken_for_a_silent_one(tmp_path):
    run = Run(tmp_path / "run", seconds=14, event_rate=12_000)
    (tmp_path / "data").mkdir()
    watch = Watch(run, tmp_path / "data")
    watch.until(13)
    assert {c.details["finding"]["cause"] for c in watch.changes if c.kind == "finding"} == {"overflow"}
    assert served(watch.snapshot)["deepstamp_lost_events_total", "slave0"] > 10_000
    assert not watch.snapshot.healthy


def test_a_backlog_on_a_slow_port_is_called_that(tmp_path):
    (tmp_path / "data").mkdir()
    run = Run(tmp_path / "run", ["overflow@6.1s+1s"], seconds=10, baud=115_200, event_rate=0)
    watch = Watch(run, tmp_path / "data")
    assert watch.until(20)["slave0"] == "overloaded"
    assert (watch.snapshot.healthy, watch.snapshot.findings) == (False, ())


def test_a_board_that_is_added_later_has_not_been_silent(sound_run):
    health = Health([], None, T0)
    for second, came in ((0, []), (60, [Arrival("new", sound_run.raw[:10], T0 + 60 * S)])):
        health.take(Batch(came, T0 + second * S))
    assert health.snapshot(T0 + 60 * S, {}).findings == ()


def test_bytes_keep_their_order_when_their_times_do_not(sound_run):
    health, data = Health(["slave0"], None, T0), sound_run.raw
    halves = [Arrival("slave0", data[:5000], T0 + 1000), Arrival("slave0", data[5000:], T0)]
    health.take(Batch(halves, T0 + S))
    totals = health.snapshot(T0 + S, {}).boards[0].totals
    assert (totals["events"], totals["damaged_bytes"]) == (len(sound_run.truth["channel"]), 0)


def test_findings_do_not_pile_up_and_one_that_lasts_is_kept(tmp_path):
    run = Run(tmp_path, ["pulse-cut@10s+4s", "fiber-cut@90s"], seconds=100, event_rate=0)
    health, pieces = Health(UNITS, None, T0), list(replay(run.folder, UNITS))
    end = pieces[-1][0][0]
    health.take(Batch([Arrival(unit, data, time) for (time, data), unit in pieces], end))
    over, lasting = health.snapshot(end, {}).findings
    assert (over.cause, lasting.cause) == ("pulse-cut", "fiber-cut")
    health.take(Batch([], end + 7200 * S))
    assert lasting in health.snapshot(end + 7200 * S, {}).findings
    assert over not in health._diagnoser.findings()


def test_a_finding_is_told_once_for_each_thing_that_happens_to_it():
    sure = CUT._replace(also=())
    brief = Finding(Cause.SLAVE_RESET, (), "slave0", T0 + 9 * S, T0 + 9 * S, "")
    over = sure._replace(end=T0 + S)
    steps = [(), (CUT,), (CUT,), (CUT._replace(start=T0 - 1),), (sure,), (over,), (over, brief), (CUT,), ()]
    snapshots = [Snapshot(T0, (), findings) for findings in steps]
    told = [[c.state for c in changes(*pair)] for pair in pairwise(snapshots)]
    assert told == [["began"], [], [], ["revised"], ["ended"], ["ended"], ["revised"], ["withdrawn"]]


def test_names_stay_text():
    name = "[red]a[/b] :smile: \x1b[2J\n\u202e"
    snapshot = Health([name], None, T0).snapshot(T0 + 9 * S, {name: "[blink]why"})
    snapshot = Snapshot(snapshot.time_ns, snapshot.boards, (CUT._replace(unit=name),))
    lines = [change.line() for change in changes(Snapshot(T0), snapshot)]
    console = Console(file=io.StringIO(), width=200, color_system=None)
    console.print(render(snapshot, lines))
    shown = console.file.getvalue()
    assert shown.count(r"[red]a[/b] :smile: \x1b[2J\n\u202e") == 5
    assert "[blink]why" in shown
    assert "\x1b" not in shown
    assert all(line.isprintable() for line in lines)
