"""`receiver status`, against real captures, other decoders, and an antenna that is moved."""

import csv
import io
import json
import re
import struct
import subprocess
import threading
import time
from binascii import crc_hqx
from contextlib import closing, contextmanager
from dataclasses import replace
from datetime import datetime
from urllib.request import urlopen

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from deepstamp.formats import nmea
from deepstamp.formats.position import Position
from deepstamp.monitor.live.server import serve
from deepstamp.monitor.receiver import sources
from deepstamp.monitor.receiver.antenna import Antenna
from deepstamp.monitor.receiver.metrics import ReceiverMetrics
from deepstamp.monitor.receiver.state import ReceiverState
from deepstamp.readout.ports import open_source
from deepstamp.readout.terminal import Terminal
from deepstamp.stream.receiver import Scanner
from deepstamp_sim.world import antenna

from ..helpers import cli, refused, rows

FIRST_GPS_MS = 1_456_401_618_000
UBX_NAMES = {0x0D01: "TIM-TP", 0x0106: "NAV-SOL", 0x0107: "NAV-PVT", 0x0120: "NAV-TIMEGPS"}
UBX_NAMES |= {0x0122: "NAV-CLOCK", 0x0126: "NAV-TIMELS"}
# The other captures have no problem.
PROBLEMS = {
    "coremarine_nofix": ["no_fix"],
    "gp320_rollover": ["no_fix"],
    "lea4h_gaps": ["fix_lost"],
    "polarx2": ["few_satellites"],
    "ublox7_fix_loss": ["fix_lost"],
    "ublox_no_leap": ["fix_lost"],
}


def captures(gnss):
    """Each capture, and the rows of its expected file."""
    paths = sorted(path for path in gnss.iterdir() if path.suffix in (".sbf", ".ubx", ".nmea"))
    assert len(paths) >= 21
    for path in paths:
        with open(path.with_suffix(".expected.csv")) as file:
            yield path, [row for row in csv.DictReader(file) if row["message"] != "UBX-NAV-TIMEUTC"]


def status(*arguments):
    done = cli("receiver", "status", *arguments, "--json")
    found = json.loads(done.stdout)
    assert done.exit_code == bool(found["problems"])
    return found


def simulated(seconds=120, moved_m=0.0, seed=0):
    return antenna.capture(np.random.default_rng(seed), FIRST_GPS_MS, seconds, moved_m)


def state_of(data, **options):
    state = ReceiverState(**options)
    state.feed(data, is_last=True)
    return state


def number(cell):
    return pytest.approx(float(cell), abs=1e-3) if cell else None


def metrics(text):
    samples = (sample for family in text_string_to_metric_families(text) for sample in family.samples)
    return {
        each.labels.get("problem", each.name.removeprefix("deepstamp_receiver_")): each.value
        for each in samples
    }


def test_every_message_agrees_with_the_expected_files(gnss):
    for path, expected in captures(gnss):
        messages = [
            each for each in Scanner().feed(path.read_bytes(), True) if each.kind not in (b"GST", b"GNS")
        ]
        for message, row in zip(messages, expected, strict=True):
            name = message.kind.decode() if isinstance(message.kind, bytes) else str(message.kind)
            assert row["message"].endswith(UBX_NAMES.get(message.kind, name))
            assert (message.fix, message.satellites) == (number(row["fix"]), number(row["sats"]))
            assert message.clock_bias_ns == number(row["clock_bias_ns"])
            assert message.clock_drift_ns_per_s == number(row["clock_drift_ns_s"])
            is_guess = re.search("source=(0|255);", row["flags"])  # the firmware's default, or unknown
            assert message.leap_s == (None if is_guess else number(row["leap_s"]))
            if row["message"] == "UBX-TIM-TP":
                assert message.pulse_offset_ns == number(row["qerr_ps"] and str(-int(row["qerr_ps"]) / 1000))
                assert message.pulse_scale == row["time_scale"]
                continue
            assert message.pulse_offset_ns == number(row["pulse_offset_ns"])
            assert message.time_valid == number(row["time_valid"])
            if message.time_valid and row["week"]:
                assert abs(message.gps_ms - int(row["week"]) * 604_800_000 - int(row["tow_ms"])) <= 1
            elif message.time_valid:
                unix_s = datetime.fromisoformat(row["utc"] + "Z").timestamp() + int(row["frac_ns"]) / 1e9
                assert message.unix_ms / 1000 == pytest.approx(unix_s, abs=0.002)


def test_the_status_of_each_capture_is_its_last_solution_and_no_antenna_moves(gnss):
    for path, expected in captures(gnss):
        found = status(path)
        assert found["problems"] == PROBLEMS.get(path.stem, []), path.name
        assert found["fix"] == next((row["fix"] == "1" for row in reversed(expected) if row["fix"]), None)
        binary = [row for row in expected if not row["message"].startswith("NMEA")]
        for key, column in (("satellites", "sats"), ("clock_bias_ns", "clock_bias_ns")):
            if found["fix"]:
                last = next((row[column] for row in reversed(binary or expected) if row[column]), "")
                assert found[key] == number(last), path.name


@pytest.mark.parametrize(
    "name", ["f9t_mixed.ubx", "ublox7_fix_loss.ubx", "trimble_10hz.nmea", "x5_pvt_58s.sbf"]
)
def test_messages_are_the_same_however_the_bytes_arrive(gnss, name):
    data = (gnss / name).read_bytes()
    scanner = Scanner()
    pieces = [
        message for start in range(0, len(data), 17) for message in scanner.feed(data[start : start + 17])
    ]
    assert pieces == Scanner().feed(data)


def test_positions_agree_with_other_decoders_and_between_blocks(gnss):
    from pyubx2 import UBXReader

    def first_position(data, kind):
        return next(each.location.position for each in Scanner().feed(data) if each.kind == kind)

    data = (gnss / "f9t_mixed.ubx").read_bytes()[777:4000]
    theirs = {each.identity: each for _, each in UBXReader(io.BytesIO(data), quitonerror=0)}
    pvt = theirs["NAV-PVT"]
    gga = theirs["GNGGA"]
    for kind, other, height_m in ((0x0107, pvt, pvt.height / 1000), (b"GGA", gga, gga.alt + gga.sep)):
        expected = Position(latitude=other.lat, longitude=other.lon, height_m=height_m)
        assert first_position(data, kind).distance_m(expected) < 0.001
    for name, kinds in (("abhiyaan_001.sbf", (4006, 4007)), ("pyubx2_mixed.ubx", (0x0106, 0x0107))):
        cartesian, geodetic = (first_position((gnss / name).read_bytes(), kind) for kind in kinds)
        assert cartesian.distance_m(geodetic) < 0.03


@pytest.mark.parametrize("axis", range(3))
def test_a_real_antenna_moved_by_3_m_is_reported(gnss, tmp_path, axis):
    data = bytearray((gnss / "x5_pvt_58s.sbf").read_bytes())
    for start in [found.start() for found in re.finditer(rb"(?s)\$@..\xa6\x4f\x60\0", data)][30:]:
        place = start + 16 + 8 * axis
        struct.pack_into("<d", data, place, struct.unpack_from("<d", data, place)[0] + 3)
        struct.pack_into("<H", data, start + 2, crc_hqx(data[start + 4 : start + 96], 0))
    (tmp_path / "moved.sbf").write_bytes(data)
    found = status(tmp_path / "moved.sbf")
    assert found["problems"] == ["antenna_moved"]
    assert found["move"]["distance_m"] == pytest.approx(3, abs=0.3)
    assert found["move"]["at"].startswith("2025-05-20T12:38:3")


def moves(epochs, first_moved, shift_m):
    """Every move that is reported at any time, if these epochs' positions are shifted from one of them on."""
    follower = Antenna()
    seen = set()
    for count, epoch in enumerate(epochs):
        if count >= first_moved:
            position = Position.from_xyz(*np.add(epoch.location.position.xyz_m, shift_m))
            epoch = replace(epoch, location=replace(epoch.location, position=position))
        follower.add(epoch)
        seen.add(follower.move)
    return seen - {None}


def test_no_real_capture_warns_even_briefly_and_each_steady_one_shows_3_m(gnss):
    steady = {
        "abhiyaan_001",
        "abhiyaan_005_time",
        "abhiyaan_007",
        "pyubx2_mixed",
        "x5_false_sync",
        "x5_pvt_58s",
    }
    for path, _ in captures(gnss):
        epochs = []
        state_of(path.read_bytes(), on_epoch=epochs.append)
        assert not moves(epochs, len(epochs), (0, 0, 0)), path.name
        for shift_m in 3 * np.eye(3) if path.stem in steady else ():
            (move,) = moves(epochs, 0.6 * len(epochs), shift_m)
            assert move.distance_m == pytest.approx(3, abs=0.5)


def sentences(east_m, quality=lambda second: 1):
    def sentence(second):
        time_of_day = f"12{second // 60:02}{second % 60:02}"
        minutes = 30 - east_m(second) / 1855.3  # on the equator, in the west
        return f"GPGGA,{time_of_day},0000.00,N,010{minutes:.6f},W,{quality(second)},09,1,50,M,10,M,,"

    return b"".join(nmea.sentence(sentence(second).encode()) for second in range(300))


def test_a_step_is_a_move_but_a_disturbance_or_a_new_kind_of_solution_is_not():
    move = state_of(sentences(lambda second: 3 * (second > 100))).antenna.move
    assert move.east_north_up_m == pytest.approx((3, 0, 0), abs=0.01)
    assert not state_of(sentences(lambda second: 9 * (100 < second < 130))).problems()
    assert not state_of(sentences(lambda second: 3 * (second > 100), lambda s: 1 + (s > 100))).problems()


def test_a_move_while_the_antenna_is_unplugged_is_reported():
    data = sentences(lambda second: 5 * (second > 150), lambda second: int(not 148 < second < 154))
    assert "antenna_moved" in state_of(data).problems()


@pytest.mark.parametrize("moved_m", [0, 10])
def test_a_move_during_a_long_gap_is_reported(tmp_path, moved_m):
    epochs = np.frombuffer(simulated(600, moved_m), np.uint8).reshape(600, -1)
    (tmp_path / "gap.sbf").write_bytes(np.delete(epochs, slice(150, 450), axis=0).tobytes())
    found = status(tmp_path / "gap.sbf")
    if moved_m:
        assert found["move"]["east_north_up_m"] == pytest.approx([moved_m, 0, 0], abs=3)
    else:
        assert found["problems"] == []
        assert "except during 1 gap" in cli("receiver", "status", tmp_path / "gap.sbf").stdout


def test_a_stated_position_is_compared_with_the_mean_or_with_the_held_one(tmp_path):
    (tmp_path / "free.sbf").write_bytes(simulated())
    (tmp_path / "held.nmea").write_bytes(sentences(lambda second: 0, lambda second: 7))
    true = f"{antenna.LATITUDE},{antenna.LONGITUDE}"
    assert status(tmp_path / "free.sbf", "--position", f"{true},1033")["problems"] == []
    assert status(tmp_path / "free.sbf", "--position", f"{true},1040")["problems"] == ["wrong_position"]
    xyz_m = Position(latitude=0, longitude=-10.5, height_m=63).xyz_m
    (tmp_path / "site.toml").write_text(f"[cggtts]\nposition = {list(xyz_m)}\n")
    done = cli("receiver", "status", tmp_path / "held.nmea", "--site", tmp_path / "site.toml")
    assert "holds a position 3.0 m from the stated one" in done.stderr
    assert "cannot be seen" in done.stdout


def test_the_table_the_plot_and_the_metrics(tmp_path):
    data = bytearray(simulated(moved_m=3))
    data[20] ^= 1
    (tmp_path / "moved.sbf").write_bytes(data)
    outputs = ("-o", tmp_path / "epochs.csv", "--plot", tmp_path / "epochs.png")
    found = metrics(cli("receiver", "status", tmp_path / "moved.sbf", "--metrics", *outputs).stdout)
    assert (found["fix"], found["satellites"], found["antenna_moved"], found["no_fix"]) == (1, 11, 1, 0)
    assert (found["epochs_total"], found["damaged_messages_total"]) == (120, 1)
    assert found["clock_bias_seconds"] == pytest.approx(252e-9, abs=4e-9)
    table = rows((tmp_path / "epochs.csv").read_text())
    assert (table[0]["unix_ns"], table[0]["fix"], table[1]["fix"]) == ("1772366400000000000", "", "1")
    assert float(table[60]["east_m"]) - float(table[59]["east_m"]) == pytest.approx(3, abs=0.3)


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@contextmanager
def running(work):
    """Runs `work(stopping)` in a thread for as long as the block lasts."""
    stopping = threading.Event()
    thread = threading.Thread(target=work, args=[stopping])
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join()


def test_a_port_is_read_until_it_closes_and_is_sent_nothing():
    terminal = Terminal()
    data = simulated(5)
    heard = []

    def receiver(stopping):
        wait_for(terminal.has_reader)
        for _ in range(20):  # opening the port drops what has come before
            terminal.send(data)
            time.sleep(0.02)
        terminal.drain()
        heard.append(terminal.receive())
        terminal.close()

    with running(receiver):
        found = status(terminal.path, "--duration", "2min")
    assert (found["satellites"], found["problems"], heard) == (11, ["silent"], [b""])


def test_a_followed_port_serves_metrics_that_go_when_it_falls_silent(monkeypatch):
    logged = []
    with closing(Terminal()) as terminal:
        follower = sources.Follower(terminal.path, 115200, ReceiverState(), logged.append)
        source = open_source(terminal.path)
        with (
            serve("127.0.0.1:0", ReceiverMetrics(lambda: follower.summary), str) as url,
            running(lambda stopping: follower.run(source, stopping)),
        ):

            def scrape():
                with urlopen(f"{url}/metrics") as reply:
                    return metrics(reply.read().decode())

            monkeypatch.setattr(sources, "SILENCE_S", 1000)
            assert scrape()["fix"] == 0
            terminal.send(simulated(moved_m=3))
            wait_for(lambda: follower.summary["epochs"] == 119)
            assert (scrape()["fix"], scrape()["moved_meters"]) == (1, pytest.approx(3, abs=0.4))
            monkeypatch.setattr(sources, "SILENCE_S", 0)
            wait_for(lambda: "silent" in follower.summary["problems"])
            assert scrape()["fix"] == 0
            assert "satellites" not in scrape()
    assert [line.partition(":")[0] for line in logged[-2:]] == ["antenna_moved", "silent"]


def test_what_is_no_receiver_is_refused(tmp_path):
    (tmp_path / "noise").write_bytes(np.random.default_rng(0).bytes(10_000))
    assert "found no message" in refused("receiver", "status", tmp_path / "noise")
    assert "only for ports" in refused("receiver", "status", tmp_path / "noise", "--follow")
    with closing(Terminal()) as terminal:
        assert "nothing came" in refused("receiver", "status", terminal.path, "--duration", "50ms")


@pytest.mark.soak
@pytest.mark.usefixtures("rtklib")
def test_a_real_day_of_single_frequency_positions_gives_no_warning_until_it_is_moved(timetransfer, tmp_path):
    import hatanaka

    for name, source in (
        ("day.rnx", "p3/ESBC00DNK_R_20201770000_01D_30S_MO.crx.gz"),
        ("nav.rnx", "ppp/nav.rnx.gz"),
    ):
        (tmp_path / name).write_bytes(hatanaka.decompress(timetransfer / source))
    (tmp_path / "settings").write_text("pos1-ionoopt=brdc\npos1-tropopt=saas\npos1-elmask=10\n")
    solve = "rnx2rtkp -k settings -p 0 -n -o day.nmea day.rnx nav.rnx"
    subprocess.run(solve.split(), cwd=tmp_path, check=True, capture_output=True)
    epochs = []
    state_of((tmp_path / "day.nmea").read_bytes(), on_epoch=epochs.append)
    assert len(epochs) == 2880

    assert not moves(epochs, len(epochs), (0, 0, 0))
    assert all(moves(epochs, hour * 120, (0, 3, 0)) for hour in range(2, 24, 2))
