"""`deepstamp monitor` itself: its loop, its ports and its options."""

import socket
import threading
import time
from pathlib import Path

from deepstamp import Site
from deepstamp.listen import parse_listen
from deepstamp.monitor.live.runner import LISTEN, monitor

from ..fakes.recorded import bursts
from ..helpers import cli, refused


def test_a_facility_that_is_never_healthy_is_an_alarm_once(tmp_path, monkeypatch):
    monkeypatch.setattr("deepstamp.monitor.live.runner._POLL_S", 0)
    monkeypatch.setattr("deepstamp.monitor.live.runner._START_NS", 0)
    site, told = Site.parse("[slaves.far]\n", Path("site.toml")), []
    monitor(
        [str(tmp_path)], site, listen=None, stop=lambda: len(told) > 4, show=lambda _, new: told.append(new)
    )
    assert [change.state for new in told for change in new] == ["started", "alarm"]


def test_it_reads_a_port_itself_and_opens_it_again(sound_run, monkeypatch):
    for name in ("monitor.live.runner._POLL_S", "readout.listener.RECONNECT_S"):
        monkeypatch.setattr(f"deepstamp.{name}", 0.02)
    data, seen = b"".join(data for _, data in list(bursts(sound_run.folder, "slave0"))[:40]), []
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


def test_bad_input_gets_one_message(sound_run, tmp_path):
    assert "give the folder" in refused("monitor")
    assert "no such port" in refused("monitor", tmp_path / "nowhere")
    assert "is a file" in refused("monitor", sound_run.folder / "slave0.raw")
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
