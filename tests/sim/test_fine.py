"""What `simulate --fine` writes, read without the decoder; and what the first release makes of it."""

import io
import os
import struct
import subprocess
import sys
import tarfile
import zlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest

from deepstamp import read_events
from deepstamp.formats.taps import write_taps
from deepstamp.readout.selftest import judge
from deepstamp_sim import Scenario
from deepstamp_sim.truth import errors_ns, read_truth
from deepstamp_sim.world.facility import World
from deepstamp_sim.world.placements import read_placement

from ..helpers import SAMPLES, Run, assert_honest, cli, decode, refused

EVENTS, PACKET, STATUS, CODES, HISTOGRAM = 1, 2, 3, 5, 6
LINK = 10
FIRST_RELEASE = "f2bb4a9"


class Frame(NamedTuple):
    kind: int
    sequence: int
    events: int
    cycle: int
    payload: bytes


class Stream:
    """A native stream, taken apart as docs/reference/native.md describes it."""

    def __init__(self, data):
        self.frames = []
        while data:
            kind, length, sequence, events, cycle = struct.unpack_from("<3xBH10xIIQ", data)
            assert data[32 + length : 36 + length] == struct.pack("<I", zlib.crc32(data[: 32 + length]))
            self.frames.append(Frame(kind, sequence, events, cycle, data[32 : 32 + length]))
            data = data[36 + length :]

    def of(self, kind):
        return [frame for frame in self.frames if frame.kind == kind]

    def edges(self):
        """The lane, the tick and the code of each event, and then of each packet's start edge."""
        found = []
        for codes, events in zip(self.of(CODES), self.of(EVENTS), strict=True):
            words = np.frombuffer(events.payload, "<u4").tolist()
            for word, code in zip(words, np.frombuffer(codes.payload, "<u2").tolist(), strict=False):
                found.append(
                    (word >> 27 & 15, (events.cycle + (word >> 4 & 2**23 - 1)) * 10 + word % 16, code)
                )
        for packet in self.of(PACKET):
            (word,) = struct.unpack_from("<I", packet.payload)
            found.append((LINK, packet.cycle * 10 + word % 16, word >> 4))
        return np.array(found).T

    def histograms(self, lane):
        """The time of each, in s, and its bins by direction and count."""
        own = [frame for frame in self.of(HISTOGRAM) if frame.payload[:2] == bytes([1, lane])]
        bins = [np.frombuffer(frame.payload[4:], "<u2").reshape(2, 64) for frame in own]
        return np.array([frame.cycle / 50e6 for frame in own]), np.array(bins, np.int64)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return Run(tmp_path_factory.mktemp("fine"), fine=True, seconds=32, event_rate=200)


def assert_well_framed(stream):
    assert [frame.sequence for frame in stream.frames] == list(range(len(stream.frames)))
    for before, frame in zip(stream.frames, stream.frames[1:], strict=False):
        assert (before.kind == CODES) == (frame.kind == EVENTS)
        if frame.kind == EVENTS:
            count = len(frame.payload) // 4
            assert (before.cycle, before.events) == (frame.cycle, frame.events)
            assert before.payload[2 * count :] == bytes(2 * (count % 2))


def test_codes_go_before_their_events_and_each_line_is_calibrated_every_ten_seconds(run):
    stream = Stream(run.raw)
    assert_well_framed(stream)
    for lane in range(11):
        seconds, bins = stream.histograms(lane)
        assert seconds[0] < 0.2
        assert len(seconds) >= 3
        assert np.diff(seconds[1:]) == pytest.approx(10, abs=0.1)
        assert 13_000 < bins[0].sum() < 20_000
    lanes, _, codes = stream.edges()
    assert codes[lanes == LINK].all()
    assert np.mean(codes != 0) > 0.998


def test_codes_and_histograms_hold_the_true_times(run):
    """A line's offset is left free. What remains is 60 ps of jitter, and 55 ps from the bins' widths."""
    world = World(Scenario(fine=True, seconds=32, event_rate=200))
    true_ps = (run.truth["unix_ns"] - 1_772_366_400 * 10**9 + 50 * 10**6) * 1000 + run.truth["ps"]
    local_ps = world.halls[0].oscillator.local(true_ps)
    stream = Stream(run.raw)
    lanes, ticks, codes = stream.edges()
    for channel in range(10):
        own = lanes == channel
        hit_ps = (ticks[own] // 2 + (codes[own] >> 7 & 3) + 1) * 4000
        for direction, bins in enumerate(stream.histograms(channel)[1].sum(axis=0)):
            delays_ps = 4000 * (np.cumsum(bins) - bins / 2) / bins.sum()
            errors = hit_ps - delays_ps[codes[own] & 63] - local_ps[run.truth["channel"] == channel]
            errors = errors[(codes[own] >> 9 == 1) & (codes[own] >> 6 & 1 == direction)]
            assert len(errors) > 200
            assert 60 < errors.std() < 100


def test_a_line_gives_no_code_while_it_is_calibrated(tmp_path):
    stream = Stream(Run(tmp_path, fine=True, inputs=1, pulse_rate=10, seconds=6, event_rate=8000).raw)
    lanes, ticks, codes = stream.edges()
    without = ticks[(lanes == 0) & (codes == 0)] * 2e-9
    assert len(without) > 4
    assert np.ptp(without) < 0.0018
    assert 0 < stream.histograms(0)[0][1] - without.max() < 0.015


@pytest.mark.parametrize("lane", ["3", "link"])
@pytest.mark.parametrize(
    ("fault", "with_codes", "in_last_bin"),
    [("unplugged", False, 0), ("stuck", False, None), ("short", True, 0.25), ("miswired", False, 0)],
)
def test_a_fault_changes_only_its_own_line_and_only_while_it_lasts(
    tmp_path, run, lane, fault, with_codes, in_last_bin
):
    faulty = Stream(Run(tmp_path, [f"line-{fault}:{lane}@8s+12s"], fine=True, seconds=32, event_rate=200).raw)
    number = LINK if lane == "link" else int(lane)
    lanes, ticks, codes = faulty.edges()
    _, sound_ticks, sound_codes = Stream(run.raw).edges()
    during = (lanes == number) & (np.abs(ticks * 2e-9 - 14.05) < 6)
    outside = (lanes != number) | (np.abs(ticks * 2e-9 - 14.05) > 6.01)
    assert ticks.tolist() == sound_ticks.tolist()
    assert (codes[outside] != 0).tolist() == (sound_codes[outside] != 0).tolist()
    assert codes[lanes != number].tolist() == sound_codes[lanes != number].tolist()
    assert np.mean(codes[during][:-1] != 0) == pytest.approx(float(with_codes), abs=0.01)

    seconds, bins = faulty.histograms(number)
    struck = bins[np.abs(seconds - 14.05) < 6][0]
    if in_last_bin is None:
        assert not struck.any()
    else:
        assert struck[:, 63].sum() / struck.sum() == pytest.approx(in_last_bin, abs=0.04)


def test_a_miswired_line_times_the_next_channels_signal(tmp_path):
    options = {"fine": True, "seconds": 8, "event_rate": 200, "event_pattern": "shared"}
    lanes, _, codes = Stream(
        Run(tmp_path, ["line-miswired:2@0s", "line-miswired:5@0s"], **options).raw
    ).edges()
    assert np.mean(codes[lanes == 2] != 0) > 0.9  # channel 3 has the same signal
    assert not codes[lanes == 5].any()


def test_locked_events_keep_their_place_in_the_cycle(tmp_path):
    run = Run(tmp_path, fine=True, seconds=10, event_rate=100, event_pattern="locked", drifts_ppm=(3.7,))
    lanes, ticks, _ = Stream(run.raw).edges()
    assert [len(set(ticks[lanes == channel] % 10)) for channel in range(10)] == [1] * 10


def test_edges_12_ns_apart_get_no_code(tmp_path):
    run = Run(tmp_path, fine=True, seconds=10, event_rate=100, event_pattern="pairs")
    true_ps = (run.truth["unix_ns"] - run.truth["unix_ns"][0]) * 1000 + run.truth["ps"]
    assert set(np.diff(true_ps)[::2]) == {12_000}
    lanes, _, codes = Stream(run.raw).edges()
    assert np.count_nonzero(lanes != LINK) > 300
    assert not codes[lanes != LINK].any()


def test_a_mark_on_a_noisy_fibre_has_the_code_that_it_would_have_had(tmp_path, run):
    noisy = Run(tmp_path, ["fiber-cut@9.99s+1ms"], fine=True, seconds=32, event_rate=200)
    assert Stream(noisy.raw).edges().tolist() == Stream(run.raw).edges().tolist()


def test_codes_take_their_share_of_the_port(tmp_path):
    """At 1 Mbaud a full frame has 250 events, in 1036 bytes, and their codes take 536 more."""
    run = Run(tmp_path, fine=True, pulse_rate=10, seconds=4, event_rate=20_000)
    stream = Stream(run.raw)
    seconds = np.array([frame.cycle / 50e6 for frame in stream.of(STATUS)])
    sent = np.array([frame.events for frame in stream.of(STATUS)])
    assert np.diff(np.interp([1.5, 3.5], seconds, sent))[0] / 2 == pytest.approx(15_500, rel=0.02)
    events, _, summary = run.decode()
    assert summary["lost"] > 0
    assert len(events) + summary["lost"] == run.count


def test_a_solo_board_wired_for_selftest_has_its_lines_and_their_faults(tmp_path):
    options = ("--fault", "line-unplugged:4@0s", "--unplug", "link_gate", "--inputs", 6)
    assert cli("simulate", "--solo", "--fine", *options, "--out", tmp_path).exit_code == 0
    lanes, _, codes = Stream((tmp_path / "slave0.raw").read_bytes()).edges()
    assert set(lanes) == {0, 1, 2, 3, 4, 5, LINK}
    assert set(lanes[codes != 0]) == {0, 1, 2, 3, 5}


def test_a_free_input_shows_selftest_a_miswired_line(tmp_path):
    run = Run(tmp_path, ["line-miswired:2@0s"], solo=True, fine=True, free_input=2, seconds=8)
    report = judge(run.raw, free_input=2)
    assert [check.name for check in (*report.checks, *report.optional) if check.result != "ok"] == ["line 2"]


def test_the_taps_of_a_file_are_used(tmp_path):
    taps = read_placement(inputs=2)
    slow = replace(taps.lanes[1], offset_ps=13_000, taps_ps=tuple(range(0, 63 * 400, 400)))
    write_taps(tmp_path / "taps.json", replace(taps, lanes=(taps.lanes[0], slow, taps.lanes[2])))
    options = ("simulate", "--fine", "--taps", tmp_path / "taps.json", "--out", tmp_path / "run")
    assert "no line for channel 2" in refused(*options)
    assert cli(*options, "--inputs", 2).exit_code == 0
    lanes, _, codes = Stream((tmp_path / "run/slave0.raw").read_bytes()).edges()
    assert (codes[lanes == 1] & 63).max() <= 12 < (codes[lanes == 0] & 63).max()
    assert set(codes[lanes == 1] >> 7 & 3) == {2, 3}


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ("--fine --format ascii", "needs format native"),
        ("--taps taps.json", "give --fine too"),
        ("--fine --taps absent.json", "absent.json"),
        ("--line-drift-percent 5", "give --fine too"),
        ("--fine --line-drift-percent 50", "from -20 to 20"),
        ("--fault line-stuck@1s", "give --fine too"),
        ("--fine --fault line-stuck:12@1s", "9, link"),
        ("--fine --inputs 2 --fault line-stuck:2@1s", "no channel 2"),
        ("--fine --fault fiber-cut:2@1s", "leave out ':2'"),
        ("--event-pattern steady", "random, locked, pairs, shared"),
        ("--free-input 2", "give --solo"),
        ("--solo --inputs 2 --free-input 2", "from 0 to 1"),
        ("--solo --event-pattern pairs", "give --event-rate too"),
    ],
)
def test_wrong_options_are_refused(tmp_path, options, text):
    assert text in refused("simulate", "--out", tmp_path, *options.split())


def test_the_sample_of_a_fine_stream_still_decodes():
    """It is 12 s of a simulated Slave with two inputs, and must never be written again."""
    data = (SAMPLES / "fine" / "slave0.raw").read_bytes()
    assert_well_framed(Stream(data))
    assert {frame.kind for frame in Stream(data).frames} == {EVENTS, PACKET, STATUS, CODES, HISTOGRAM}
    truth = read_truth(SAMPLES / "fine")
    events, summary = decode(data, fiber_delay="45977ns")
    assert (len(events), summary["damaged_bytes"]) == (len(truth["channel"]), 0)
    assert_honest(events, errors_ns(events, truth), unflagged=1)


def test_the_first_release_reads_a_fine_stream_at_2_ns(tmp_path, run):
    command = ["git", "-C", SAMPLES.parents[1], "archive", FIRST_RELEASE, "host"]
    archive = subprocess.run(command, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this copy has no history that holds {FIRST_RELEASE}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(tmp_path, filter="data")

    def released(folder):
        output = tmp_path / f"{folder.name}.npy"
        options = [folder / "slave0.raw", "--fiber-delay", "45977ns", "--strict", "-o", output]
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "host")}
        subprocess.run([sys.executable, "-m", "deepstamp", "decode", *options], env=environment, check=True)
        return read_events(output)

    events = released(run.folder)
    plain = Run(tmp_path / "plain", format="native", seconds=32, event_rate=200)
    assert len(events) == run.count
    assert events.tolist() == released(plain.folder).tolist()
    assert errors_ns(events, run.truth).std() == pytest.approx(2 / np.sqrt(12), rel=0.1)


@pytest.mark.soak
def test_the_model_agrees_with_the_gateware(tmp_path):
    """A line's direction depends on how often the RC oscillator struck it, which the model leaves open."""
    options = {"fine": True, "pulse_rate": 10, "seconds": 1.1, "event_rate": 3000}
    faults = ["line-short:1@0s", "line-miswired:2@0.6s", "line-stuck:3@0s"]
    rtl, model = (Stream(Run(tmp_path / e, faults, engine=e, **options).raw) for e in ("rtl", "model"))
    assert_well_framed(rtl)
    for lane in range(11):
        (seconds, bins), (model_seconds, model_bins) = rtl.histograms(lane), model.histograms(lane)
        assert seconds == pytest.approx(model_seconds, abs=1e-4)
        assert (np.abs(bins - model_bins) <= 5 * np.sqrt(bins + model_bins)).all()

    # The first three packets are no marks, and the engines start such packets at slightly different times.
    compared = np.delete(np.arange(rtl.edges().shape[1]), np.flatnonzero(rtl.edges()[0] == LINK)[:3])
    lanes, ticks, codes = rtl.edges()[:, compared]
    model_lanes, model_ticks, model_codes = model.edges()[:, compared]
    assert (lanes.tolist(), ticks.tolist()) == (model_lanes.tolist(), model_ticks.tolist())
    assert (codes != 0).tolist() == (model_codes != 0).tolist()
    same_way = (codes ^ model_codes) & 64 == 0
    assert np.count_nonzero(codes[same_way]) > 200
    assert codes[same_way].tolist() == model_codes[same_way].tolist()


@pytest.mark.soak
def test_the_gatewares_own_codes_decode_to_fine_times(tmp_path):
    """The run is just long enough for the link's line to learn its offset, from about 20 marks."""
    run = Run(tmp_path, engine="rtl", fine=True, pulse_rate=10, seconds=2.4, event_rate=5000)
    events, errors, summary = run.decode()
    assert len(events) == run.count
    assert_honest(events, errors, unflagged=0.5)
    assert {line["lane"]: line["state"] for line in summary["lines"]} == dict.fromkeys(range(11), "fine")
    assert not any(line["refused"] for line in summary["lines"])

    late = events["unix_ns"] > events["unix_ns"][-1] - 10**9
    assert np.abs(errors / events["sigma_ns"])[late].max() < 5
    for channel in range(10):
        own = late & (events["channel"] == channel)
        assert errors[own].std() < 0.13
        assert np.median(events["sigma_ns"][own]) < 0.4  # so few marks leave the link a large error


def test_a_channel_after_a_faults_start_is_sent_to_its_place(tmp_path):
    message = refused("simulate", "--fine", "--fault", "line-stuck@0s:3", "--out", tmp_path / "run")
    assert "before the @" in message
