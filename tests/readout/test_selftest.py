import json
import queue
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest

from deepstamp import replay
from deepstamp.formats import link, native
from deepstamp.formats.records import CORE_HZ, SIZE
from deepstamp.readout.selftest import judge

from ..fakes.mock_board import PATIENCE_S, MockBoard
from ..helpers import SAMPLES, cli, paper_monitor, record, refused

FORMATS = pytest.mark.parametrize("format", ["ascii", "native"])
PULSE_NS = 50_000_000


@pytest.fixture(scope="module")
def solo(tmp_path_factory):
    @cache
    def simulate(*options):
        folder = tmp_path_factory.mktemp("solo")
        assert cli("simulate", "--solo", "--out", folder, *options).exit_code == 0
        return folder / "slave0.raw"

    return simulate


def served(raw, *options):
    paths = queue.SimpleQueue()
    with ThreadPoolExecutor(1) as pool:
        server = pool.submit(replay, raw, paths.put, speed=1000)
        server.add_done_callback(lambda _: paths.put(None))
        return cli("selftest", paths.get() or server.result(), "--seconds", PATIENCE_S, *options)


def faults(data):
    return {check.name: check.text for check in judge(data).checks if check.result != "ok"}


@FORMATS
def test_a_sound_board_passes(solo, format):
    result = served(solo("--format", format), "--json")
    report = json.loads(result.stdout)
    assert (result.exit_code, report["passed"], report["format"]) == (0, True, format)
    assert report["checks"][1]["values"]["period_s"] == 1
    assert report["checks"][1]["values"]["built_in"]
    assert [check["values"]["jitter_ns"] for check in report["checks"][2:]] == [0] * 10


@FORMATS
def test_a_missing_jumper_is_named(solo, format):
    result = served(solo("--format", format, "--unplug", "3"))
    assert (result.exit_code, result.stderr) == (1, "did not pass: channel 3\n")
    assert "no edges; check the jumper from the test pulse to input 3" in result.stdout


@pytest.mark.parametrize("format", ["ascii", "native", "paper"])
def test_channels_are_judged_without_the_link(solo, format):
    found = faults(solo("--format", format, "--unplug", "link", "--unplug", "7").read_bytes())
    assert list(found) == ["link", "channel 7"]
    assert "jumper from link_out0" in found["link"]


@FORMATS
@pytest.mark.parametrize("rate", ["1", "10"])
def test_it_may_join_and_leave_at_any_byte(solo, format, rate):
    data = solo("--format", format, "--pulse-rate", rate).read_bytes()
    for start, cut in np.random.default_rng(0).integers(1, len(data) // 8, (8, 2)):
        assert faults(data[start:-cut]) == {}


@FORMATS
@pytest.mark.parametrize("dropped", [1, SIZE])
def test_dropped_bytes_blame_only_the_readout(solo, format, dropped):
    data = solo("--format", format, "--seconds", "14").read_bytes()
    place = len(data) * 2 // 3 // SIZE * SIZE
    assert list(faults(data[:place] + data[place + dropped :])) == ["readout"]


@FORMATS
def test_a_reset_fails(solo, format):
    data = solo("--format", format).read_bytes()
    after = data if format == "ascii" else native.frame(native.Kind.EVENTS, b"", board=1, boot=123)
    assert "reset 1 times" in faults(data + after)["readout"]


@FORMATS
def test_a_short_look_is_no_pass(solo, format):
    data = solo("--format", format).read_bytes()
    assert "--seconds" in faults(data[-len(data) // 8 :])["link"]


def test_settings_in_the_way_are_named(solo):
    found = faults(solo("--format", "native", "--channels", "0-8", "--holdoff", "2=60ms").read_bytes())
    assert list(found) == ["channel 2", "channel 9"]
    assert "hold-offs" in found["channel 2"]
    assert "switched off" in found["channel 9"]


def paper_board(change=lambda pulse, time: [time], cycles=(CORE_HZ,) * 4):
    """A board with a receiver. `change` gives channel 5's edges, in ns, in place of each."""
    data = paper_monitor(CORE_HZ)
    for second, count in enumerate(cycles):
        edges = []
        for n in range(round(count / CORE_HZ * 20)):
            time = PULSE_NS // 2 + n * PULSE_NS
            edges += [(time, channel) for channel in range(10) if channel != 5]
            edges += [(changed, 5) for changed in change(second * 20 + n, time)]
        data += b"".join(record(c, 1000 + second * 10, time // 4) for time, c in sorted(edges))
        data += paper_monitor(count)
    return data


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda n, time: [time + 4 * (n % 2)], None),
        (lambda n, time: [time + 8 * (n == 33)], "irregular by 8 ns"),
        (lambda n, time: [time, time + 40][: 1 + (n == 33)], "1 extra edges"),
        (lambda n, time: [time] * (n != 40), "1 pulses are missing"),
        (lambda n, time: [time] * (n < 70), "10 pulses are missing"),
        (lambda n, time: [time + 16], "16 ns after the others; use jumpers of one length"),
        (lambda n, time: [time + 100_000], "same edge"),
    ],
)
def test_each_fault_of_a_channel(change, cause):
    found = faults(paper_board(change))
    assert list(found) == (["channel 5"] if cause else [])
    assert not cause or cause in found["channel 5"]


@pytest.mark.parametrize(
    ("count", "cause"), [(2 * CORE_HZ, "1 marks were missed"), (CORE_HZ + 10**4, "1.000200 s")]
)
def test_each_fault_of_the_marks(count, cause):
    assert cause in faults(paper_board(cycles=(CORE_HZ, CORE_HZ, CORE_HZ, count)))["link"]


def test_link_errors_losses_and_the_masters_reason():
    packet = link.PACKET.pack(state=link.State.NO_FIX)
    frames = [
        (native.Kind.STATUS, native.STATUS.to_bytes(native.STATUS.pack(format=2, link_errors=-1, lost3=5))),
        (native.Kind.PACKET, native.START.to_bytes(native.START.pack(packet=packet))),
        (native.Kind.STATUS, native.STATUS.to_bytes(native.STATUS.pack(format=2, link_errors=2, lost3=9))),
    ]
    found = faults(
        b"".join(native.frame(*frame, sequence=n, cycle=60 * CORE_HZ + n) for n, frame in enumerate(frames))
    )
    assert "no fix" in found["link"]
    assert "3 link errors" in found["link"]
    assert "lost 4 edges" in found["readout"]


def test_frames_of_two_boards_fail_the_readout(solo):
    data = solo("--format", "native").read_bytes() + native.frame(native.Kind.EVENTS, b"", board=9)
    assert "two boards" in faults(data)["readout"]


def test_stray_bytes_count_only_between_records():
    data = paper_board()
    assert faults(b"banner\n" + data + b"#@3 00") == {}
    assert "5 bytes belong to nothing" in faults(data[: 50 * SIZE] + b"noise" + data[50 * SIZE :])["readout"]


def test_other_bytes_are_explained():
    assert "--baud" in faults(np.random.default_rng(0).bytes(5000))["readout"]
    assert "Master's status" in faults((SAMPLES / "master.raw").read_bytes())["readout"]


def test_a_silent_port_fails_and_is_sent_nothing():
    with MockBoard() as board:
        result = cli("selftest", board.port, "--seconds", 0.1)
        assert (result.exit_code, board.received) == (1, b"")
    assert "nothing came" in result.stdout
    assert "no such port" in refused("selftest", "/nowhere")
    assert "--seconds is nan" in refused("selftest", "/nowhere", "--seconds", "nan")


@pytest.mark.parametrize("engine", ["model", pytest.param("rtl", marks=pytest.mark.soak)])
def test_a_short_fast_run(solo, engine):
    result = served(solo("--engine", engine, "--pulse-rate", "10", "--seconds", "1", "--unplug", "3"))
    assert (result.exit_code, result.stderr) == (1, "did not pass: channel 3\n")
