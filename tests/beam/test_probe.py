import hashlib
import hmac
import json
import socket
import subprocess

import numpy as np
import pytest

from benchmarks.probe import KEY, mock_network, papers_delays_s, repeating
from deepstamp.beam import Echo, Gate, Period, RoundTrips, probe_network
from deepstamp.beam.echo import PROBE, REPLY, Ping
from deepstamp.beam.gate import Now

from ..helpers import COMMAND, cli, refused, rows

START, MS = 1772366400 * 10**9, 10**6
PING = Ping(b"sixteen bytes...", 7, START)
OTHER_KEY = b"the key of somebody else"


@pytest.fixture(autouse=True)
def _key(monkeypatch):
    monkeypatch.setenv("DEEPSTAMP_BEAM_KEY", KEY.decode())


@pytest.fixture
def link():
    with socket.socket(type=socket.SOCK_DGRAM) as opened:
        opened.bind(("127.0.0.1", 0))
        opened.settimeout(60)
        yield opened


def trips_of(times_ms, far_clock_ms=0):
    """A test's result on a symmetric network. None is a lost probe."""
    sent = START + np.arange(len(times_ms)) * 100 * MS
    trip = np.array([-1 if ms is None else round(ms * MS) for ms in times_ms])
    return RoundTrips(
        sent_unix_ns=sent, round_trip_ns=trip, echo_unix_ns=sent + trip // 2 + far_clock_ms * MS
    )


@pytest.mark.slow
def test_the_papers_network_on_loopback(tmp_path):
    """Load can only lengthen a round trip, so the upper limits are in the next test."""
    files = "-o", tmp_path / "trips.csv", "--plot", tmp_path / "trips.png"
    with mock_network(papers_delays_s(100)) as address:
        pace = "--count", 100, "--interval", "5ms", "--timeout", "5s"
        result = cli("beam", "probe", "--to", address, *pace, "--json", *files)
    found, table = json.loads(result.stdout), rows((tmp_path / "trips.csv").read_text())
    assert (found["sent"], found["lost"], found["repeated"]) == (100, 2, 0)
    assert [(row["probe"], row["round_trip_ms"]) for row in table if row["status"] == "lost"] == [
        ("20", "nan"),
        ("75", "nan"),
    ]
    assert table[50]["status"] == "late"
    assert 25 <= found["min_ms"] < 500 < 1000 <= float(table[50]["round_trip_ms"])
    assert f"--max-delay {found['max_delay_ms']}ms" in result.stderr
    assert (tmp_path / "trips.png").read_bytes()[:4] == b"\x89PNG"


@pytest.mark.parametrize("count", [1000, 14_400])
def test_the_papers_figures(count):
    found = trips_of([1000 * copies[0] if copies else None for copies in papers_delays_s(count)]).summary()
    assert (found["lost"], found["late"], found["max_ms"], found["warnings"]) == (2, 1, 1000, [])
    assert found["min_ms"] == pytest.approx(25, abs=0.1)
    assert found["max_delay_ms"] == 70  # the paper's 50 ms, and 20 ms for the clocks


def test_99_percent_of_a_short_test_are_within_its_p99():
    assert trips_of([25] * 39 + [600]).summary()["p99_ms"] == 600
    assert trips_of([25] * 99 + [600]).summary()["p99_ms"] == 25


def test_stalls_do_not_set_the_suggestion_but_are_warned_of():
    found = trips_of([31] * 90 + [2000] * 5 + [None] * 5).summary()
    assert (found["late"], found["max_delay_ms"]) == (5, 60)
    assert "10.0% of the probes" in found["warnings"][0]


@pytest.mark.parametrize("ms", [0.05, 600, 30_000])
def test_a_gate_accepts_any_suggestion(ms):
    limit_ns = trips_of([ms]).max_delay_ns
    gate = Gate(KEY, "LHC", max_delay_ns=limit_ns)
    message = Period(START, "LHC", 100).pack(START, KEY)
    assert gate.receive(message, Now(START + round(ms * MS), 0)).reason == ("free" if ms < 10_000 else "late")


@pytest.mark.parametrize(
    ("far_clock_ms", "words"), [(300, "300 ms ahead of"), (-40, "40 ms behind"), (15, "")]
)
def test_clocks_that_disagree(far_clock_ms, words):
    found = trips_of([40, None, 26, 30] + [30] * 200, far_clock_ms).summary()
    assert (found["clock_offset_ms"], found["clock_offset_bound_ms"]) == (far_clock_ms, 13)
    assert [words in text for text in found["warnings"]] == ([True] if words else [])


def test_repeated_and_reordered_replies():
    with mock_network([[0.2], [0.01, 0.01], [0.01], [0.4]]) as address:
        trips = probe_network(KEY, address, count=4, interval_ns=MS, timeout_ns=60 * 10**9)
    assert (trips.answered.all(), trips.repeated) == (True, 1)
    assert (trips.round_trip_ns >= np.array([200, 10, 10, 400]) * MS).all()


def test_a_test_that_is_stopped_waits_for_its_replies():
    shares = []
    with mock_network([[0.1]] * 1000) as address:
        options = {"stop": lambda: len(shares) == 3, "progress": shares.append, "timeout_ns": 60 * 10**9}
        trips = probe_network(KEY, address, interval_ns=MS, **options)
    assert trips.answered.tolist() == [True] * 3


def test_the_datagrams_are_as_documented():
    for kind, magic in ((PROBE, b"DSP1"), (REPLY, b"DSE1")):
        body = magic + b"sixteen bytes..." + b"\0\0\0\x07" + START.to_bytes(8) + bytes(16)
        assert PING.pack(kind, KEY) == body + hmac.new(KEY, body, hashlib.sha256).digest()


def test_the_echo_answers_only_signed_probes(link):
    good, message = PING.pack(PROBE, KEY), Period(START, "LHC").pack(START, KEY)
    reply = PING.pack(REPLY, KEY)  # as a second echo would send it
    malformed = [b"", good[:-1], good + b"\0", reply, message]
    unsigned = [PING.pack(PROBE, OTHER_KEY), PROBE + reply[4:], PROBE + message[4:]]
    last = PING._replace(number=8).pack(PROBE, KEY)
    with Echo(KEY, "127.0.0.1:0") as echo:
        for datagram in [*malformed, *unsigned, *[good] * 5, last]:
            link.sendto(datagram, ("127.0.0.1", echo.port))
            echo.poll(60)
    assert [Ping.unpack(link.recv(1000), REPLY, KEY).number for _ in range(4)] == [7, 7, 7, 8]
    assert echo.counts == {"malformed": 5, "unauthenticated": 3, "answered": 4, "replayed": 2}


@pytest.mark.parametrize("kind", [PROBE, REPLY])
def test_a_gate_takes_neither_for_a_message(kind):
    datagram, gate = PING.pack(kind, KEY), Gate(KEY, "LHC")
    assert gate.receive(datagram, Now(START, 0)).reason == "malformed"
    assert gate.receive(b"DSB1" + datagram[4:], Now(START, 0)).reason == "unauthenticated"


@pytest.mark.parametrize(
    "answer",
    [
        lambda ping: ping.pack(PROBE, KEY),  # a plain mirror
        lambda ping: ping.pack(REPLY, OTHER_KEY),
        lambda ping: ping._replace(run=PING.run).pack(REPLY, KEY),
        lambda ping: ping._replace(number=10**6).pack(REPLY, KEY),
    ],
)
def test_the_probe_believes_only_replies_to_its_own_probes(answer, link):
    def serve():
        try:
            datagram, source = link.recvfrom(1000)
        except TimeoutError:
            return
        link.sendto(answer(Ping.unpack(datagram, PROBE, KEY)), source)

    link.settimeout(0.02)
    with repeating(serve):
        message = refused("beam", "probe", "--to", f"127.0.0.1:{link.getsockname()[1]}", "--timeout", "10ms")
    assert "no reply came" in message


def test_both_commands_on_loopback():
    command = [*COMMAND, "beam", "echo", "--listen", ":0", "--seconds", "100"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as echo:
        try:
            port = int(echo.stderr.readline().split()[-1])
            pace = "--count", 5, "--interval", "1ms", "--timeout", "60s"
            result = cli("beam", "probe", "--to", f":{port}", *pace)
        finally:
            echo.terminate()
        assert echo.stderr.read().startswith("messages: answered ")
    assert (echo.returncode, result.exit_code) == (0, 0)
    assert "5 sent, 0 lost" in result.stdout


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--count", 0], "from 1 to"),
        (["--count", 10**9], "from 1 to"),
        (["--interval", "1us"], "from 1ms"),
        (["--interval", "100"], "100ms"),
        (["--timeout", "0s"], "from 10ms"),
        (["--to", "127.0.0.1"], "and a port"),
        (["--json", "-o", "-"], "standard output"),
        (["-o", "absent/trips.csv"], "no folder"),
        (["-o", "trips.parquet"], "CSV only"),
    ],
)
def test_bad_options(options, cause, link):
    assert cause in refused("beam", "probe", "--to", f"127.0.0.1:{link.getsockname()[1]}", *options)
