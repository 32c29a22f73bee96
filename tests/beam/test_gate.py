import hashlib
import hmac
import json
import socket
import subprocess
import time
from itertools import islice

import pytest

from benchmarks.gate import FREE, HOSTILE, KEY, MS, PERIOD, START, measure
from deepstamp.beam import Gate, Period, Sender, Watcher
from deepstamp.beam.gate import Now
from deepstamp.beam.schedule import Schedule
from deepstamp_sim.world.accelerator import Network

from ..helpers import COMMAND, cli, refused


def at(ms, error_ms=0):
    return Now(START + (ms + error_ms) * MS, ms * MS)


def word(index, destination="NORTH", key=KEY):
    return Period(START + index * PERIOD, destination, 9, index).pack(START + index * PERIOD, key)


def opened(**options):
    gate = Gate(KEY, FREE, **options)
    assert gate.receive(word(1), at(1230)).reason == "free"
    return gate


def test_the_papers_network():
    found = measure(15_000, Network())
    assert found.during_beam_ns == 0
    assert 0.95 < found.share < 1


@pytest.mark.parametrize(
    ("network", "error_ms"),
    [(Network(lost=0.3), 0), (HOSTILE, 0), (HOSTILE, -99), (HOSTILE, 60), (Network(), -1200)],
)
@pytest.mark.parametrize("whole_cycle", [False, True])
def test_never_during_beam(network, error_ms, whole_cycle):
    assert measure(3000, network, error_ms * MS, whole_cycle=whole_cycle).during_beam_ns == 0


@pytest.mark.parametrize("whole_cycle", [False, True])
def test_a_stalled_message_does_not_look_fresh_to_a_clock_that_is_behind(whole_cycle):
    found = measure(3000, Network(stalled=0.05), -1000 * MS, whole_cycle=whole_cycle)
    assert (found.during_beam_ns, found.share) == (0, 0)


def test_the_gate_opens_again_once_the_clocks_agree():
    gate = Gate(KEY, FREE)
    reasons = []
    for n in range(13):
        message = Period(START + n * PERIOD, "LHC").pack(START + n * PERIOD, KEY)
        reasons.append(gate.receive(message, at(1200 * n + 30, -500 if n < 3 else 0)).reason)
    assert reasons == ["clocks"] * 11 + ["free"] * 2


def test_the_papers_example_of_a_whole_cycle():
    assert Gate(KEY, FREE).receive(word(0), at(26)).valid_ns < 2 * 10**9
    gate = Gate(KEY, FREE, whole_cycle=True)
    granted = gate.receive(word(0), at(26))
    assert granted.valid_ns > 10 * 10**9
    assert granted.until_unix_ns == granted.free_until_unix_ns == START + 10_700 * MS
    assert gate.decide(at(10_699)) is granted  # although every later message was lost
    assert gate.decide(at(10_700)).line()["state"] == "take_data"
    assert measure(3000, Network(), whole_cycle=True).long_share > 0.99


@pytest.mark.parametrize("late_ms", [30, 1000])
@pytest.mark.parametrize(("destination", "periods"), [("LNGS", 5), ("LNGS", 20), ("NORTH", 2)])
def test_a_cycle_that_is_cut_short_ends_the_trust_in_whole_cycles(destination, periods, late_ms):
    gate = opened(whole_cycle=True)
    cut = Period(START + 2 * PERIOD, destination, periods).pack(START + 2 * PERIOD, KEY)
    assert gate.receive(cut, at(2400 + late_ms)).valid_ns < PERIOD
    assert gate.cycles_cut_short == 1
    later = Period(START + 30 * PERIOD, "NORTH", 9).pack(START + 30 * PERIOD, KEY)
    assert gate.receive(later, at(36_030)).until_unix_ns == START + 37_100 * MS


def test_dates_that_jitter_do_not_cut_a_cycle_short():
    gate = opened(whole_cycle=True)
    for start, *rest in ((START + 2 * PERIOD - MS, "NORTH", 9, 2), (START + 9 * PERIOD - 2 * MS, "LHC", 18)):
        assert gate.receive(Period(start, *rest).pack(start, KEY), Now(start, 0)).valid_ns > 8 * 10**9


def test_a_whole_cycle_is_refused_where_cycles_are_interruptible(monkeypatch):
    monkeypatch.setenv("DEEPSTAMP_BEAM_KEY", KEY.decode())
    options = "--free", "LHC", "--listen", ":0", "--seconds", 0
    assert "not both" in refused("beam", "gate", *options, "--whole-cycle", "--interruptible")


def test_the_measurement_sees_a_gate_that_is_wrong():
    assert measure(100, Network(), free=["LNGS"]).during_beam_ns > PERIOD


def test_the_datagram_is_as_documented():
    start, length = START.to_bytes(8), PERIOD.to_bytes(8)
    body = b"DSB1" + start + start + length + b"\0\x09\0\0" + b"NORTH".ljust(16, b"\0")
    assert word(0) == body + hmac.new(KEY, body, hashlib.sha256).digest()


def test_silence_ends_a_permission():
    gate = opened()
    first = gate.decide(at(1230))
    assert (first.until_unix_ns, first.free_until_unix_ns) == (START + 2500 * MS, START + 10_700 * MS)
    assert gate.decide(at(2499)).remaining_ns(at(2499)) == MS
    assert first.remaining_ns(at(2500)) == 0
    assert gate.decide(at(2500)).line()["state"] == "take_data"
    assert gate.decide(at(2500)).reason == "silence"


def test_a_permission_ends_before_its_cycle():
    gate = opened()
    assert gate.receive(word(8), at(9630)).until_unix_ns == START + 10_700 * MS
    assert [gate.decide(at(ms)).reason for ms in (10_699, 10_700, 10_899, 10_900)] == [
        *("free", "expired", "expired", "silence")
    ]
    assert opened(interruptible=True).decide(at(1230)).until_unix_ns == START + 2300 * MS


@pytest.mark.parametrize(
    ("datagram", "now", "reason"),
    [
        (word(1), at(1240), "repeated"),
        (word(0), at(1240), "reordered"),
        (word(2), at(2501), "late"),
        (word(2), at(2430, -60), "clocks"),
        (word(2, "LNGS"), at(2430), "beam"),
        (word(2, "north"), at(2430), "beam"),
        (word(2, key=b"the key of somebody else"), at(2430), "unauthenticated"),
        (word(2)[:-1], at(2430), "malformed"),
        (word(2) + b"\0", at(2430), "malformed"),
        (b"", at(2430), "malformed"),
    ],
)
@pytest.mark.parametrize("whole_cycle", [False, True])
def test_any_doubt_withdraws_it_until_the_next_good_word(datagram, now, reason, whole_cycle):
    gate = opened(whole_cycle=whole_cycle)
    gate.receive(datagram, now)
    assert (gate.decide(now).reason, gate.decide(now).remaining_ns(now)) == (reason, 0)
    assert gate.receive(word(3), at(3630)).reason == "free"


def test_no_flipped_bit_passes():
    good = int.from_bytes(word(0))
    for bit in range(8 * len(word(0))):
        assert not Gate(KEY, FREE).receive((good ^ 1 << bit).to_bytes(len(word(0))), at(30)).valid_ns


def test_a_word_from_the_future_does_not_shut_out_the_present():
    gate = opened()
    assert gate.receive(word(8), at(1300)).reason == "clocks"
    assert gate.receive(word(2), at(2430)).reason == "free"


@pytest.mark.parametrize("step_ms", [-1000, 1000])
def test_a_step_of_the_gates_own_clock(step_ms):
    gate = opened()
    assert gate.decide(at(1230)).remaining_ns(at(2500, step_ms)) == 0
    assert gate.decide(at(1300, step_ms)).reason == "clocks"


def test_a_supercycle_keeps_its_phase_across_a_leap_second(tmp_path):
    midnight, path = 1483228800 * 10**9, tmp_path / "cycles.csv"
    path.write_text("destination,periods\nLNGS,1\nNORTH,2\n")
    periods = Schedule.read(path, midnight - 1002 * PERIOD - 1500 * MS).periods(midnight - 2700 * MS)
    found = [((p.start_unix_ns - midnight) // MS, p.destination, p.index) for p in islice(periods, 4)]
    # The cycle from -300 ms holds the leap second, and is left out.
    assert found == [(-2700, "NORTH", 1), (-1500, "LNGS", 0), (1100, "LNGS", 0), (2300, "NORTH", 0)]


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_the_python_call_on_loopback():
    gate = Gate(KEY, FREE, max_delay_ns=10**10)
    with Watcher(gate, "127.0.0.1:0") as watcher, Sender(KEY, f"127.0.0.1:{watcher.port}") as sender:
        assert not watcher.may_calibrate()
        sender.announce(Period(time.time_ns(), "LHC", 9, 0, 60 * 10**9))
        wait_for(watcher.may_calibrate)
        assert not watcher.may_calibrate(seconds=71)
        with socket.socket(type=socket.SOCK_DGRAM) as stranger:
            stranger.sendto(b"noise", ("127.0.0.1", watcher.port))
        wait_for(lambda: watcher.decision.reason == "malformed")
        assert not watcher.may_calibrate()
        sender.announce(Period(time.time_ns(), "LHC", 9, 0, 60 * 10**9))
        wait_for(watcher.may_calibrate)
    assert not watcher.may_calibrate()


def test_both_commands_on_loopback(tmp_path, monkeypatch):
    monkeypatch.setenv("DEEPSTAMP_BEAM_KEY", KEY.decode())
    (tmp_path / "key").write_bytes(KEY + b"\r\n")
    (tmp_path / "cycles.csv").write_text("destination,periods\nLNGS,2\nNORTH,1000\n")
    options = ["--free", "NORTH", "--listen", ":0", "--max-delay", "10s", "--key-file", tmp_path / "key"]
    options.append("--whole-cycle")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*COMMAND, "beam", "gate", *options, "--seconds", "100"], **pipes) as gate:
        try:
            port = int(gate.stderr.readline().split()[-1])
            pace = ("--start", "now", "--period", "100ms", "--count", 3)
            assert cli("beam", "send", tmp_path / "cycles.csv", "--to", f":{port}", *pace).exit_code == 0
            lines = [json.loads(gate.stdout.readline()) for _ in range(4)]
        finally:
            gate.terminate()
        lines.append(json.loads(gate.stdout.readlines()[-1]))
    assert gate.returncode == 0
    assert [line["reason"] for line in lines] == ["silence", "beam", "beam", "free", "stopped"]
    assert [line["until_unix_ns"] is not None for line in lines] == [False, False, False, True, False]
    assert lines[3]["until_unix_ns"] - lines[3]["unix_ns"] > 79 * 10**9  # of a cycle of 100 s


def test_keys(tmp_path, monkeypatch):
    monkeypatch.delenv("DEEPSTAMP_BEAM_KEY", raising=False)
    assert "no shared key" in refused("beam", "gate", "--free", "LHC")
    monkeypatch.setenv("DEEPSTAMP_BEAM_KEY", "hunter2")
    assert "hunter2" not in (message := refused("beam", "gate", "--free", "LHC"))
    assert "under 16" in message
    cli("beam", "key", tmp_path / "key")
    assert (tmp_path / "key").stat().st_mode & 0o777 == 0o600
    assert "exists" in refused("beam", "key", tmp_path / "key")


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("destination,periods\nLHC,3\n", [], "--start"),
        ("destination,periods\nLHC,0\n", ["--start", "now"], "line 2"),
        ("destination,periods\nLHC,3\nLNGS,5\nTotal,8\n", ["--start", "now"], "like a total"),
        ("destination,periods\n,3\n", ["--start", "now"], "line 2"),
        ("destination,periods\nLHC,3\n", ["--start", "now", "--to", "127.0.0.1"], "and a port"),
        (f"unix_ns,destination,periods\n{START},LHC,3\n{START + PERIOD},LNGS,5\n", [], "line 3"),
        ("unix_ns,destination,periods\n1772366400,LHC,3\n", [], "in the past"),
    ],
)
def test_bad_schedules(text, options, cause, tmp_path, monkeypatch):
    monkeypatch.setenv("DEEPSTAMP_BEAM_KEY", KEY.decode())
    (tmp_path / "cycles.csv").write_text(text)
    assert cause in refused("beam", "send", tmp_path / "cycles.csv", *options)
