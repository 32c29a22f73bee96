import gzip
import io
import json
import re
import socket
import threading
import time
from contextlib import closing
from dataclasses import replace
from datetime import date
from itertools import pairwise
from pathlib import Path

import pytest
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.parser import text_string_to_metric_families
from rich.console import Console

from deepstamp import Site
from deepstamp.formats import arrivals
from deepstamp.listen import parse_listen
from deepstamp.monitor.causes import Cause
from deepstamp.monitor.findings import Finding
from deepstamp.monitor.live import webhook
from deepstamp.monitor.live.changes import changes
from deepstamp.monitor.live.delay_series import SeriesView
from deepstamp.monitor.live.disks import DiskView
from deepstamp.monitor.live.feed import Arrival, Batch
from deepstamp.monitor.live.folders import FolderFeed
from deepstamp.monitor.live.health import Health, Snapshot
from deepstamp.monitor.live.lines import LineView
from deepstamp.monitor.live.metrics import Metrics
from deepstamp.monitor.live.runner import LISTEN, monitor
from deepstamp.monitor.live.view import render
from deepstamp.monitor.live.webhook import Webhook
from deepstamp.readout.spool import Spool
from deepstamp.stream.lines.health import LineState
from deepstamp_sim.trials import replay
from tests.helpers import Run, cli, refused

from ..fakes.recorded import BoardFiles, Playback, S, bursts, receiver

PACKAGING = Path(__file__).parents[2] / "packaging"
T0 = 1_772_366_400 * S  # when a simulated run starts, so that the host's clock agrees with it
UNITS = ("master", "slave0")
CUT = Finding(Cause.FIBER_CUT, (Cause.OUTPUT_DEAD,), "slave0", T0, None, "Check the fibre.")


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.delenv("DEEPSTAMP_WEBHOOK", raising=False)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return Run(tmp_path_factory.mktemp("run"), seconds=30, event_rate=20, drifts_ppm=(-1.2,))


class Watch:
    """The monitor's loop, on a clock that starts with the run."""

    def __init__(self, run, folder, units=UNITS, site=None, start=T0):
        self.start = self.now = start
        self.playback = Playback(run.folder, folder, units, start)
        self.feed = FolderFeed([folder])
        self.health = Health(units, site, start)
        self.snapshot = Snapshot(start)
        self.changes = []

    def until(self, seconds):
        while self.now < self.start + seconds * S:
            self.now += S // 2
            self.playback.until(self.now)
            self.health.take(self.feed.poll(self.now))
            before, self.snapshot = self.snapshot, self.health.snapshot(self.now, self.feed.units())
            self.changes += changes(before, self.snapshot)
        return {board.unit: board.status for board in self.snapshot.boards}


def samples(metrics):
    registry = CollectorRegistry()
    registry.register(metrics)
    families = text_string_to_metric_families(generate_latest(registry).decode())
    return {(s.name, *sorted(s.labels.values())): s.value for family in families for s in family.samples}


def served(snapshot, hook=None):
    metrics = Metrics(hook)
    metrics.update(snapshot)
    return samples(metrics)


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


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


def test_metrics_are_in_base_units_and_go_when_the_stream_does(run, tmp_path):
    watch = Watch(run, tmp_path)
    watch.until(25)
    values = served(watch.snapshot)
    assert values["deepstamp_healthy",] == values["deepstamp_locked", "slave0"] == 1
    assert values["deepstamp_oscillator_drift_ratio", "slave0"] == pytest.approx(-1.2e-6, abs=1e-8)
    assert 0 < abs(values["deepstamp_clock_bias_seconds", "master"]) < 17e-9
    assert values["deepstamp_host_clock_offset_seconds", "slave0"] == 0
    assert watch.snapshot.boards[1].rate_hz == pytest.approx(20, rel=0.4)

    assert watch.until(45) == {"master": "silent", "slave0": "silent"}
    values = served(watch.snapshot)
    assert values["deepstamp_events_total", "slave0"] == len(run.truth["channel"])
    assert values["deepstamp_healthy",] == values["deepstamp_locked", "slave0"] == 0
    assert [key for key in values if key[0] == "deepstamp_state" and "slave0" in key] == [
        ("deepstamp_state", "silent", "slave0")
    ]
    assert not [key for key in values if re.search("drift|bias|satellites|offset", key[0])]


def test_boards_that_are_months_from_the_hosts_clock_are_an_alarm_and_a_metric(run, tmp_path):
    watch = Watch(run, tmp_path, start=T0 + 25_848_773 * S)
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


def test_a_monitor_that_is_stuck_does_not_serve_its_last_good_state(run, tmp_path):
    watch, clock = Watch(run, tmp_path), [0]
    watch.until(10)
    metrics = Metrics(clock=lambda: clock[0])
    assert samples(metrics)["deepstamp_healthy",] == 0
    metrics.update(watch.snapshot)
    assert samples(metrics)["deepstamp_healthy",] == 1
    clock[0] = 11
    assert samples(metrics)["deepstamp_healthy",] == 0
    assert ("deepstamp_locked", "slave0") not in samples(metrics)


def test_a_board_of_the_site_that_never_appears_is_an_alarm(run, tmp_path):
    site = Site.parse("[slaves.slave0]\n[slaves.far]\n", Path("site.toml"))
    watch = Watch(run, tmp_path, site=site)
    assert watch.until(2)["far"] == "waiting"
    assert watch.until(10) == {"master": "locked", "far": "missing", "slave0": "locked"}
    assert not watch.snapshot.healthy


def test_a_clock_that_is_set_back_does_not_hide_silence(run, tmp_path):
    watch = Watch(run, tmp_path)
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


def test_every_byte_is_followed_once_through_rotation_and_gaps(tmp_path):
    def poll(seconds):
        return [(a.data, a.host_ns - T0, a.after_gap) for a in feed.poll(T0 + seconds * S).arrivals]

    files = BoardFiles(tmp_path, "hall C")
    with closing(FolderFeed([tmp_path])) as feed:
        assert poll(0) == []
        files.write(T0 + S, b"one")
        assert poll(2) == [(b"one", S, True)]

        with open(files.raw, "ab") as raw, open(arrivals.path_for(files.raw), "ab", buffering=0) as rows:
            raw.write(b"two" + b"no row")
            raw.flush()
            row = b"6,%d\n" % (T0 + 2 * S)
            rows.write(row[:9])
            assert poll(3) == []
            rows.write(row[9:])
        first = files.raw
        files.begin(T0 + 3 * S, gap=False)
        files.write(T0 + 3 * S, b"three")
        first.with_suffix(".raw.gz").write_bytes(gzip.compress(first.read_bytes()))
        first.unlink()
        files.begin(T0 + 4 * S, gap=True)
        files.write(T0 + 4 * S, b"four")
        assert poll(5) == [
            (b"two", 2 * S, False),
            (b"no row", 2 * S, False),
            (b"three", 3 * S, False),
            (b"four", 4 * S, True),
        ]
        assert poll(6) == []


def test_it_follows_what_the_recorder_itself_writes(tmp_path):
    def record(*seconds):
        spool = Spool(tmp_path / "slave0", ".raw", "loop://", 1_000_000, rotate_ns=2 * S, warn=print)
        for second in seconds:
            spool.put(b"%d" % second, T0 + second * S)
        spool.end()
        spool.run()
        return [(int(each.data), each.after_gap) for each in feed.poll(T0 + 9 * S).arrivals]

    with closing(FolderFeed([tmp_path])) as feed:
        assert record(0, 1) == [(0, True), (1, False)]
        assert record(2, 3, 4, 6) == [(2, True), (3, False), (4, False), (6, False)]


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


def test_a_board_that_is_added_later_has_not_been_silent(run):
    health = Health([], None, T0)
    for second, came in ((0, []), (60, [Arrival("new", run.raw[:10], T0 + 60 * S)])):
        health.take(Batch(came, T0 + second * S))
    assert health.snapshot(T0 + 60 * S, {}).findings == ()


def test_bytes_keep_their_order_when_their_times_do_not(run):
    health, data = Health(["slave0"], None, T0), run.raw
    halves = [Arrival("slave0", data[:5000], T0 + 1000), Arrival("slave0", data[5000:], T0)]
    health.take(Batch(halves, T0 + S))
    totals = health.snapshot(T0 + S, {}).boards[0].totals
    assert (totals["events"], totals["damaged_bytes"]) == (len(run.truth["channel"]), 0)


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


def test_history_is_not_read_again(tmp_path):
    files = BoardFiles(tmp_path, "slave0")
    files.write(T0 - 90 * 86400 * S, b"months ago")
    files.begin(T0 - 9000 * S, gap=True)
    files.raw.write_bytes(b"".join(b"%4d" % ago for ago in range(9000, 0, -1)))
    rows = [(4 * (9001 - ago), T0 - ago * S) for ago in range(9000, 0, -1)]
    arrivals.path_for(files.raw).write_bytes(arrivals.render(rows))
    with closing(FolderFeed([tmp_path])) as feed:
        assert [int(each.data) for each in feed.poll(T0).arrivals] == list(range(30, 0, -1))
    for now in (T0 + 3600 * S, T0 - 86400 * S):  # an old folder, and one from the future
        with closing(FolderFeed([tmp_path])) as feed:
            assert feed.poll(now).arrivals == []
            assert list(feed.units()) == ["slave0"]


def test_a_file_that_cannot_be_followed_is_named(tmp_path):
    (tmp_path / "slave0.raw").write_bytes(b"x")
    with closing(FolderFeed([tmp_path])) as feed:
        feed.poll(T0)
        assert "slave0.arrivals: No such file" in feed.units()["slave0"]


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


def test_the_rules_and_the_dashboard_name_only_metrics_that_are_served(tmp_path):
    limits = '[slaves.slave0.channels.0]\nmin_rate = "1 Hz"\nmax_rate = "9 Hz"'
    native = Run(tmp_path / "run", seconds=11, format="native")
    (tmp_path / "data").mkdir()
    watch = Watch(native, tmp_path / "data", site=Site.parse(limits, Path("site.toml")))
    watch.until(10)
    snapshot = Snapshot(T0, watch.snapshot.boards, (CUT, CUT._replace(end=T0)), (DiskView("d", 1, 2, False),))
    with receiver() as (url, _), closing(Webhook(url, print)) as hook:
        names = {key[0] for key in served(snapshot, hook)}
    lined = replace(snapshot.boards[1], lines=(LineView("0", LineState.FINE, 1, 1, 0, 130, 20),))
    names |= {key[0] for key in served(Snapshot(T0, (lined,), series=(SeriesView("a", "b", 1, ""),)))}
    dashboard = (PACKAGING / "grafana/deepstamp.json").read_text()
    assert all(panel["targets"] for panel in json.loads(dashboard)["panels"])
    for text in (dashboard, (PACKAGING / "prometheus/deepstamp.rules.yml").read_text()):
        named = set(re.findall(r"deepstamp_\w+", text))
        assert len(named) > 5
        assert named <= names
    manual = (PACKAGING.parent / "docs/reference/monitoring.md").read_text()
    assert [n for n in names if n.removeprefix("deepstamp_").removeprefix("master_") not in manual] == []


def test_the_webhook_tries_again_in_order_but_not_after_a_refusal():
    answers, warnings = [503, 429, 200, 404, 302, 200], []
    with receiver(lambda count: answers[count - 1]) as (url, messages):
        hook = Webhook(url, warnings.append, timeout_s=60, retry_after_s=(0, 0, 0))
        for number in range(4):
            hook.send({"n": number})
        eventually(lambda: hook.delivered + hook.failed == 4)
        hook.close()
    assert [(m["n"], m["sequence"]) for m in messages] == [(0, 1)] * 3 + [(1, 2), (2, 3), (3, 4)]
    assert (hook.delivered, hook.failed) == (2, 2)
    assert [text[-3:] for text in warnings] == ["404", "302"]
    assert "secret" not in "".join(warnings)


def test_a_receiver_that_never_answers_times_out():
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}/"
        with closing(Webhook(url, print, timeout_s=0.05, retry_after_s=(0,))) as hook:
            hook.send({})
            eventually(lambda: hook.failed == 1)


def test_a_receiver_that_hangs_costs_only_the_oldest_messages(monkeypatch):
    monkeypatch.setattr(webhook, "MAX_WAITING", 3)
    release = threading.Event()
    with receiver(lambda count: release.wait(60) and 200) as (url, messages):
        hook = Webhook(url, print, timeout_s=60)
        hook.send({})
        eventually(lambda: messages)
        for _ in range(9):
            hook.send({})
        assert (hook.dropped, hook.delivered) == (6, 0)
        release.set()
        eventually(lambda: hook.delivered == 4)
        hook.close()
    assert [message["sequence"] for message in messages] == [1, 8, 9, 10]


def test_a_facility_that_is_never_healthy_is_an_alarm_once(tmp_path, monkeypatch):
    monkeypatch.setattr("deepstamp.monitor.live.runner._POLL_S", 0)
    monkeypatch.setattr("deepstamp.monitor.live.runner._START_NS", 0)
    site, told = Site.parse("[slaves.far]\n", Path("site.toml")), []
    monitor(
        [str(tmp_path)], site, listen=None, stop=lambda: len(told) > 4, show=lambda _, new: told.append(new)
    )
    assert [change.state for new in told for change in new] == ["started", "alarm"]


def test_it_reads_a_port_itself_and_opens_it_again(run, monkeypatch):
    for name in ("monitor.live.runner._POLL_S", "readout.listener.RECONNECT_S"):
        monkeypatch.setattr(f"deepstamp.{name}", 0.02)
    data, seen = b"".join(data for _, data in list(bursts(run.folder, "slave0"))[:40]), []
    with socket.create_server(("127.0.0.1", 0)) as board:
        board.settimeout(60)
        deadline = time.monotonic() + 60

        def serve():
            board.accept()[0].close()
            with board.accept()[0] as line:
                while not done() and line.send(b"\n" + data):
                    time.sleep(0.1)

        def done():
            return any(b.totals.get("events") for b in seen) or time.monotonic() > deadline

        threading.Thread(target=serve, daemon=True).start()
        port = f"hall=socket://127.0.0.1:{board.getsockname()[1]}"
        monitor([port], listen=None, stop=done, show=lambda snapshot, _: seen.extend(snapshot.boards))
    assert (seen[-1].unit, seen[-1].problem) == ("hall", "")
    assert seen[-1].totals["events"] > 0


def test_metrics_are_on_loopback_unless_asked():
    assert parse_listen(LISTEN, "") == parse_listen(":9464", "") == ("127.0.0.1", 9464)
    assert parse_listen("[::1]:80", "") == ("::1", 80)
    assert "127.0.0.1:9464" in cli("monitor", "--help").stdout


def test_bad_input_gets_one_message(run, tmp_path):
    assert "give the folder" in refused("monitor")
    assert "no such port" in refused("monitor", tmp_path / "nowhere")
    assert "is a file" in refused("monitor", run.folder / "slave0.raw")
    assert "not both" in refused("monitor", tmp_path, "loop://")
    assert "given twice" in refused("monitor", "a=loop://", "b=loop://")
    for listen in ("9464", "127.0.0.1:70000", "127.0.0.1"):
        assert "ADDRESS:PORT" in refused("monitor", tmp_path, "--listen", listen)
    for size in ("-1", "nan", "inf"):
        assert "give gigabytes" in refused("monitor", tmp_path, "--min-free-gb", size)
    assert "needs --webhook" in refused("monitor", tmp_path, "--webhook-all")
    for url in ("", "127.0.0.1/secret", "http://me:secret@127.0.0.1/", "http://127.0.0.1:x/secret"):
        message = refused("monitor", tmp_path, "--webhook", url)
        assert "--webhook" in message
        assert "secret" not in message
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "in use" in refused("monitor", tmp_path, "--listen", f"127.0.0.1:{taken.getsockname()[1]}")
