"""`read` and `replay` on pseudo-terminals. Timeouts only end a test that would hang."""

import os
import queue
import signal
import subprocess
import threading
import tty
from contextlib import ExitStack
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

from deepstamp import NO_TIME, Decoder, InputError, read_port
from deepstamp.decode import from_port as live

from ..helpers import COMMAND, SAMPLES, Run, cli, paper_monitor, process, record, refused, rows, words

RAW = (SAMPLES / "slave0.raw").read_bytes()
PATIENCE_S = 60


@pytest.fixture
def start():
    """Starts a command. Its `line()` is the next line of its output, and empty at the end."""
    with ExitStack() as stack:

        def start(*arguments):
            pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
            child = stack.enter_context(subprocess.Popen([*COMMAND, *map(str, arguments)], **pipes))
            lines = queue.SimpleQueue()

            def pump():
                for line in child.stdout:
                    lines.put(line.decode())
                lines.put("")

            thread = threading.Thread(target=pump)
            thread.start()
            stack.callback(thread.join)
            stack.callback(child.kill)
            child.line = lambda: lines.get(timeout=PATIENCE_S)
            return child

        yield start


@pytest.fixture
def board():
    """A pseudo-terminal: the board's end, and the port's path."""
    near, far = os.openpty()
    tty.setraw(far)
    with open(near, "wb", buffering=0) as end, open(far):
        yield end, os.ttyname(far)


@pytest.mark.parametrize(("pulse_rate", "method"), [(1, "fit"), (10, "fit"), (1, "paper")])
def test_each_event_is_printed_within_three_pulses(tmp_path, start, pulse_rate, method):
    """`replay` is given no byte that the Slave sent later than that, until the event has been printed."""
    run = Run(tmp_path, seconds=16, event_rate=20, pulse_rate=pulse_rate)
    counts, times = np.loadtxt(tmp_path / "slave0.arrivals", np.int64, delimiter=",", skiprows=2).T
    event_starts = 34 * np.flatnonzero(np.frombuffer(run.raw, np.uint8)[2::34] != ord("A"))
    truth = run.truth["unix_ns"][6:]
    allowed = counts[np.searchsorted(times, truth + 3 * 10**9 // pulse_rate, "right") - 1]

    server, sent = start("replay", "-", "--speed", 1000), event_starts[5] + 13  # in mid-record

    def serve(stop):
        nonlocal sent
        server.stdin.write(run.raw[sent:stop])
        server.stdin.flush()
        sent = stop

    # `replay` shows its path once it has seen a record.
    server.stdin.write(run.raw[:34])
    server.stdin.flush()
    port = server.line().strip()
    reader = start("read", port, "--site", tmp_path / "site.toml", "--method", method)
    text = reader.line()
    for stop in allowed:
        serve(stop)
        if stop == len(run.raw):
            break
        text += reader.line()
    server.stdin.close()
    table = rows(text + "".join(iter(reader.line, "")))

    assert (server.wait(), reader.wait()) == (0, 0)
    assert [int(row["channel"]) for row in table] == run.truth["channel"][6:].tolist()
    good = np.array([not row["flags"] for row in table])
    assert not good[0]
    assert good[truth > truth[0] + 7 * 10**9].all()
    errors = np.abs([int(row["unix_ns"]) for row in table] - truth)
    assert errors[good].max() <= (8 if method == "fit" else 50)


def test_replay_follows_the_arrival_times_and_read_stops_at_a_count(start):
    server = start("replay", SAMPLES / "slave0.raw", "--speed", 100)
    result = process("read", server.line().strip(), "--count", 7, "--raw-columns")
    expected = rows((SAMPLES / "events.csv").read_text())[:7]
    assert [row["ticks"] for row in rows(result.stdout.decode())] == [row["ticks"] for row in expected]
    assert (result.returncode, server.wait(PATIENCE_S)) == (0, 0)
    assert b"7 events" in result.stderr


def test_replay_serves_a_masters_stream(start):
    server, expected = (
        start("replay", SAMPLES / "master.raw", "--speed", 100),
        (SAMPLES / "master.raw").read_bytes(),
    )
    port, got = os.open(server.line().strip(), os.O_RDONLY | os.O_NOCTTY), b""
    while len(got) < len(expected):
        got += os.read(port, 1000)
    os.close(port)
    assert (got, server.wait(PATIENCE_S)) == (expected, 0)


def test_read_that_waits_gives_the_table_of_decode(start):
    server, options = start("replay", SAMPLES / "slave0.raw", "--speed", 100), ("--fiber-delay", "1 ns")
    result = process("read", server.line().strip(), "--wait", *options)
    assert result.stdout.decode() == cli("decode", SAMPLES / "slave0.raw", *options).stdout


def test_100000_records_arrive_in_order(tmp_path, start):
    seconds = (
        b"".join(record(n % 10, 921_479_180 + 10 * second, 1000 * n) for n in range(2500))
        for second in range(40)
    )
    (tmp_path / "in.raw").write_bytes(b"".join(paper_monitor(50_000_000) + second for second in seconds))
    port = start("replay", tmp_path / "in.raw", "--speed", 1000).line().strip()
    events = np.concatenate(list(read_port(port, Decoder(causal=True))))
    assert np.array_equal(events["ticks"], np.tile(1000 * np.arange(2500), 40))


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_a_second_reader_is_refused_and_the_first_ends_cleanly(start, board, ending):
    end, port = board
    first = start("read", port)
    first.line()
    end.write(RAW[:500])
    assert "in use" in refused("read", port)
    end.write(RAW[500:])
    assert all(first.line() for _ in range(19))
    first.send_signal(ending)
    assert first.wait(PATIENCE_S) == 0
    assert b"19 events" in first.stderr.read()


def test_a_port_that_vanishes_in_mid_record_is_reported(board):
    end, port = board
    decoder = Decoder(causal=True)
    chunks = read_port(port, decoder)
    next(chunks)
    end.write(RAW[: 8 * 34] + b"#@2 -000372 0921479180 001327")
    assert len(next(chunks)) == 4
    end.close()
    assert sum(map(len, chunks)) == 0
    assert f"{port} closed, or was unplugged" in decoder.summary()["warnings"]


def test_noise_suggests_the_baud_rate(board):
    end, port = board
    chunks = read_port(port, Decoder(causal=True))
    next(chunks)
    end.write(b"\xf8\x80\x00" * 500)
    with pytest.raises(InputError, match="baud rate"):
        next(chunks)


def scripted(monkeypatch, reads):
    """Reads a port that takes a second for each of `reads`. Returns the events and the notices."""
    reads, notices = list(reads), []
    port = SimpleNamespace(read=lambda: reads.pop(0), close=lambda: None)
    monkeypatch.setattr(live, "open_source", lambda *_: port)
    monkeypatch.setattr(live, "time", SimpleNamespace(time_ns=lambda: NO_TIME, monotonic=count().__next__))
    *chunks, _at_the_end = read_port(
        "port", Decoder(causal=True), stop=lambda: not reads, notify=notices.append
    )
    return np.concatenate(chunks), notices


def test_a_backlog_that_prints_slowly_still_gets_its_check(monkeypatch):
    events, notices = scripted(monkeypatch, (RAW[n : n + 17] for n in range(0, len(RAW), 17)))
    assert (len(events), notices) == (19, [])
    assert set(words(events)) == {"settling", ""}


def test_a_silent_port_gives_up_what_is_held(monkeypatch):
    events, notices = scripted(monkeypatch, [RAW[: 7 * 34], *[b""] * 9])
    assert words(events) == ["unverified"] * 4
    assert len(notices) == 1
