import http.client
import json
import queue
import re
import socket
import threading
from contextlib import ExitStack, closing, contextmanager
from urllib.parse import urlsplit

import numpy as np
import pyarrow as pa
import pytest

from deepstamp import NO_TIME, read_events
from deepstamp.decode.live import sequencer
from deepstamp.decode.live.blocks import Block, Notice, warning
from deepstamp.serving import hub, serve, service
from deepstamp.serving.wire import ENCODERS, SENT

from ..fakes.growing import T0, Recording, S
from ..helpers import SAMPLES, Run, refused


@pytest.fixture(autouse=True)
def no_token(monkeypatch):
    monkeypatch.delenv("DEEPSTAMP_TOKEN", raising=False)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return Run(tmp_path_factory.mktemp("run"), seconds=40, event_rate=50, format="native")


class Server:
    def __init__(self):
        self.warnings = queue.Queue()
        self.stack = ExitStack()

    def get(self, query, method="GET", **headers):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)
        self.stack.callback(connection.close)
        connection.request(method, query if query.startswith("/") else f"/events?{query}", headers=headers)
        response = connection.getresponse()
        response.hang_up = connection.close
        return response


@contextmanager
def serving(folder, site, **options):
    server = Server()
    urls = queue.Queue()
    stopping = threading.Event()
    options |= {"stop": stopping.is_set, "announce": urls.put, "notify": server.warnings.put}
    thread = threading.Thread(target=serve, args=(folder, site), kwargs={"listen": ":0", **options})
    thread.start()
    try:
        url = urlsplit(urls.get(timeout=60))
        assert url.hostname == "127.0.0.1"
        server.port = url.port
        with server.stack:
            yield server
    finally:
        stopping.set()
        thread.join()


def lines_until(response, seconds):
    """Up to the first `complete` that is this far into the run."""
    lines = []
    for line in response:
        lines.append(line.decode().rstrip("\n"))
        if line.startswith(b"# complete") and int(line.split()[2]) >= T0 + seconds * S:
            return lines
    raise AssertionError(f"the response ended with {lines[-3:]}")


def times_in(lines):
    return np.array([int(line.split(",")[1]) for line in lines if line[0].isdigit()])


def assert_true(run, times, start_ns, stop_ns, channels=range(10)):
    truth = run.truth["unix_ns"][np.isin(run.truth["channel"], channels)]
    truth = truth[(truth >= start_ns) & (truth < stop_ns)]
    assert len(times) == len(truth) > 0
    assert np.abs(times - truth).max() < 100


def completes_in(lines):
    return [int(line.split()[2]) for line in lines if line.startswith("# complete")]


def test_clients_get_the_present_or_the_past_as_csv_or_arrow(run, tmp_path):
    recording = Recording(run, tmp_path / "data")
    recording.until(20)
    with serving(recording.folder, run.site) as server:
        live = server.get("slave=slave0")
        past = server.get("slave=slave0&from=2026-03-01T12:00:10Z&channels=0,2")
        arrow = server.get(f"slave=slave0&from={T0 + 10 * S}&format=arrow")
        recording.until()
        assert live.headers["Deepstamp-Stream-Version"] == "1"
        lines = lines_until(live, 35)
        assert lines[0] == "channel,unix_ns,ps,gps_ns,sigma_ns,flags,utc"
        first, *_, last = completes_in(lines)
        assert T0 + 17 * S < first < T0 + 20 * S
        assert_true(run, times_in(lines), first, last)
        (tmp_path / "saved.csv").write_text("\n".join(lines))
        assert read_events(tmp_path / "saved.csv")["unix_ns"].tolist() == times_in(lines).tolist()

        lines = lines_until(past, 35)
        assert_true(run, times_in(lines), T0 + 10 * S, completes_in(lines)[-1], [0, 2])

        times = []
        for batch, metadata in pa.ipc.open_stream(arrow).iter_batches_with_custom_metadata():
            times += batch["unix_ns"].to_pylist()
            if int(metadata["complete"]) > T0 + 35 * S:
                break
        assert_true(run, np.array(times), T0 + 10 * S, int(metadata["complete"]))


@pytest.mark.slow
def test_another_server_carries_on_through_a_gap_and_repeats_complete_in_silence(run, tmp_path):
    recording = Recording(run, tmp_path, down=(20, 24))
    recording.until(15)
    with serving(tmp_path, run.site) as server:
        lines = lines_until(server.get(f"slave=slave0&from={T0}"), 12)
    recording.until()
    with serving(tmp_path, run.site) as server:
        response = server.get(f"slave=slave0&from={completes_in(lines)[-1]}")
        for line in response:
            lines.append(line.decode().rstrip("\n"))
            if line.startswith(b"# warning nothing of slave0 has been recorded"):
                break
        heartbeats = [response.readline() for _ in range(3)]
        lines += [line.decode() for line in heartbeats]
        while len(set(lines[-2:])) > 1:
            lines.append(response.readline().decode())
    events, summary = recording.decoded()
    rows = [line.split(",") for line in lines if line[0].isdigit()]
    assert [int(row[0]) for row in rows] == events["channel"].tolist()
    (gap,) = [line for line in lines if line.startswith("# gap")]
    assert re.fullmatch(r"# gap cause=start from=17723664(19|20)\d{9} until=1772366424\d{9}", gap)
    assert [line for line in lines if line.startswith("# lost")] == [
        f"# lost events={summary['lost']} where=transit"
    ]


def test_a_client_that_the_hub_has_left_behind_misses_nothing(run, tmp_path, monkeypatch):
    monkeypatch.setattr(hub, "KEPT_BYTES", 0)
    recording = Recording(run, tmp_path)
    recording.until(25)
    with serving(tmp_path, run.site) as server:
        response = server.get(f"slave=slave0&from={T0 + 9 * S}")
        lines = []
        for seconds in (28, 31, 39):
            recording.until(seconds)
            lines += lines_until(response, seconds - 3)
    assert_true(run, times_in(lines), T0 + 9 * S, completes_in(lines)[-1])


@pytest.mark.slow
def test_a_client_that_stops_reading_is_cut_off_and_holds_nobody_up(tmp_path, monkeypatch):
    run = Run(tmp_path / "run", seconds=12, event_rate=20_000, format="native")
    monkeypatch.setattr(sequencer, "BLOCK_ROWS", 2000)
    monkeypatch.setattr(service, "STALLED_S", 3600)
    recording = Recording(run, tmp_path / "data")
    recording.until()
    query = f"slave=slave0&from={T0 + 3 * S}"
    with serving(recording.folder, run.site, max_clients=3) as server, ExitStack() as stack:

        def stalled():
            connection = stack.enter_context(closing(socket.socket()))
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            connection.connect(("127.0.0.1", server.port))
            connection.sendall(f"GET /events?{query} HTTP/1.1\r\nHost: test\r\n\r\n".encode())
            assert connection.recv(12) == b"HTTP/1.1 200"

        stalled()
        response = server.get(query)
        lines = lines_until(response, 10)
        response.hang_up()
        assert_true(run, times_in(lines), T0 + 3 * S, completes_in(lines)[-1])
        monkeypatch.setattr(service, "STALLED_S", 0.5)
        stalled()
        while "is cut off" not in server.warnings.get(timeout=60):
            pass


def test_wrong_requests_get_one_clear_line(run, tmp_path):
    Recording(run, tmp_path).until()
    token = {"Authorization": "Bearer s3cret"}
    with serving(tmp_path, run.site, token="s3cret", history_s=10, max_clients=2) as server:
        for headers in (
            {},
            {"Authorization": "Bearer s3cre"},
            {"Authorization": "Basic s3cret"},
            {"Authorization": "Bearer é"},
        ):
            assert server.get("slave=slave0", **headers).status == 401
        for query, status, cause in [
            ("", 400, "no slave is named"),
            ("slave=slave0&form=1", 400, "no parameter 'form'"),
            ("slave=slave0&slave=slave1", 400, "twice"),
            ("slave=slave0&format=xml", 400, "csv, arrow"),
            ("slave=slave0&channels=12", 400, "not a list of channels"),
            ("slave=slave0&from=1772366400", 400, "19 digits"),
            ("slave=slave0&from=-5", 400, "19 digits"),
            ("slave=slave0&from=", 400, "19 digits"),
            (f"slave=slave0&from={'9' * 19}", 400, "19 digits"),
            (f"slave=slave0&from={'9' * 5000}", 400, "longer than"),
            (f"slave=slave0&from={T0 + 20 * S}", 416, "begins at 2026-03-01T12:00:3"),
            ("slave=slave0&from=0", 416, "limit of history"),
            ("slave=..%2Fslave0%0A", 404, "this recording has slave0"),
            ("/", 404, "GET /events"),
        ]:
            response = server.get(query, **token)
            (line,) = response.read().decode().splitlines()
            assert (response.status, cause in line) == (status, True), line
        assert server.get("slave=slave0", method="POST", **token).status == 405

        first, second, third = (server.get("slave=slave0", **token) for _ in range(3))
        assert (first.status, second.status, third.status) == (200, 200, 429)
        first.close()
        first.hang_up()
        while server.get("slave=slave0", **token).status == 429:
            second.readline()


def test_a_slave_may_come_later_and_one_that_cannot_be_decoded_is_named(run, tmp_path):
    (tmp_path / "site.toml").write_text('[slaves.slave0]\nfiber_delay = "45977 ns"\nboard_id = 99\n')
    with serving(tmp_path, tmp_path / "site.toml") as server:
        response = server.get("slave=slave0")
        assert response.status == 200
        Recording(run, tmp_path).until()
        assert re.search(
            r"\n# error slave0: this stream is from board .*\n# complete \d+\n$", response.read().decode()
        )
        response = server.get("slave=slave0")
        assert (response.status, "board_id = 99" in response.read().decode()) == (503, True)


def test_the_command_refuses_what_it_cannot_serve(tmp_path, monkeypatch):
    assert "cannot read it" in refused("serve", tmp_path / "nowhere", "--listen", ":0")
    assert "ADDRESS:PORT" in refused("serve", tmp_path, "--listen", "9465")
    assert "no unit" in refused("serve", tmp_path, "--listen", ":0", "--history", "5")
    (tmp_path / "token").write_text("\n")
    assert "not empty" in refused("serve", tmp_path, "--listen", ":0", "--token-file", tmp_path / "token")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "in use" in refused("serve", tmp_path, "--listen", f":{taken.getsockname()[1]}")
    monkeypatch.setenv("DEEPSTAMP_TOKEN", "")
    assert "not empty" in refused("serve", tmp_path, "--listen", ":0")


def test_version_1_of_both_formats_stays_as_it_is():
    events = np.array(
        [(3, T0 + 5, 250, 1456401618000000005, 0.62, 64), (1, NO_TIME, 0, NO_TIME, np.nan, 1)], SENT
    )
    notices = (
        Notice("lost", {"events": 12, "where": "slave", "channel3": 12}),
        Notice("gap", {"cause": "start", "from": T0 - 2 * S, "until": T0 - S}),
        Notice("untimed", {"until": T0}),
        warning("a name\nwith,=1+1 in it"),
    )
    blocks = [Block.empty(T0, SENT), Block(T0, T0 + S, events, np.array([T0 + 5, T0 + 2000]), notices)]
    text, arrow = (b"".join(map(ENCODERS[form](None).encode, blocks)) for form in ("csv", "arrow"))
    assert text == (SAMPLES / "served.csv").read_bytes()

    reader = pa.ipc.open_stream(arrow)
    assert reader.schema.metadata[b"Deepstamp-Stream-Version"] == b"1"
    (empty, _), (batch, metadata) = reader.iter_batches_with_custom_metadata()
    assert (empty.num_rows, metadata["complete"]) == (0, b"1772366401000000000")
    assert batch.select(["unix_ns", "flags"]).to_pydict() == {
        "unix_ns": [T0 + 5, None],
        "flags": ["holdover", "no_time"],
    }
    assert json.loads(metadata["notices"])[0] == {
        "kind": "lost",
        "events": 12,
        "where": "slave",
        "channel3": 12,
    }


def test_a_folder_with_no_recording_is_warned_of(tmp_path):
    with serving(tmp_path, None) as server:
        assert "has no recording of a Slave yet" in server.warnings.get(timeout=60)
