"""The reader against the simulator's truth, and its promise that cuts and pauses change nothing."""

from functools import cache

import numpy as np
import pytest

from deepstamp.formats import status
from deepstamp.formats.native import Kind
from deepstamp.monitor.observer import Observer
from deepstamp.readout.selftest import judge
from deepstamp.stream import sniff
from deepstamp.stream.frame_scan import FrameScanner
from deepstamp.stream.master import MasterReader
from deepstamp.stream.reader import Patience
from deepstamp.stream.tables import NO_PULSE, Integrity

from ..helpers import SAMPLES, Run, cli, decode
from .reading import assert_alike, read, resumed

FORMATS = ("ascii", "paper", "native")
FAULTS = ("fiber-noisy@8s+4s", "fiber-cut@15s+20s", "slave-reset@40s")
COARSE_ZERO_UNIX_S = 1_388_880_000 - 18  # 2014-01-05 00:00:00, less today's GPS - UTC
DRIFT = 0.2e-6
FIBER_NS = 45_977


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    @cache
    def simulated(format, faults=()):
        return Run(tmp_path_factory.mktemp("run"), faults, seconds=50, format=format, event_rate=4)

    return simulated


@pytest.mark.parametrize("format", FORMATS)
def test_the_rows_give_the_true_times(run, format):
    """Each event is timed here from its own mark, with the drift and the delay that were simulated."""
    pulses, edges, reports, totals = read(run(format).raw)
    truth = run(format).truth
    assert edges["channel"].tolist() == truth["channel"].tolist()
    assert reports["events"].sum() <= totals["events"] == len(edges)

    good = (edges["flags"] == 0) & (edges["cycle"] > pulses["cycle"][0])
    edges = edges[good]
    if format == "native":
        own = pulses[pulses["cycle"].searchsorted(edges["cycle"]) - 1]
    else:
        own = pulses[edges["pulse"]]
    elapsed_ns = 20 * (edges["cycle"] - own["cycle"]) + (edges["fine_ps"] - own["fine_ps"]) / 1000
    label_ns = own["coarse"] * 10**8 + COARSE_ZERO_UNIX_S * 10**9
    true_ns = truth["unix_ns"][good] - label_ns + truth["ps"][good] / 1000
    errors = (elapsed_ns / (1 + DRIFT) - own["bias_ps"] / 1000 + FIBER_NS - true_ns)[own["has_bias"]]
    assert len(errors) > 150
    assert np.abs(errors).max() < (2.5 if format == "native" else 5)
    rounding_ps = np.hypot(edges["sigma_ps"][0], own["edge_sigma_ps"][0] if format == "native" else 0)
    assert 1000 * errors.std() == pytest.approx(rounding_ps, rel=0.25)

    sound = pulses[(pulses["integrity"] <= Integrity.PAPER) & (pulses["run"] == pulses["run"].max())]
    assert np.abs(np.diff(sound["cycle"]) - 50_000_010).max() <= 2
    assert (pulses["pulse"] == NO_PULSE).all() == (format == "native")


def spoiled(streams, rng):
    """Parts of the streams one after another, with bytes dropped, changed, repeated, swapped and added."""
    data = b"".join(streams[n][start : start + 5000] for n, start in rng.integers(0, [3, 2500], (3, 2)))
    for kind, at, size in zip(
        range(5), rng.integers(0, len(data) - 2000, 5), rng.geometric(0.01, 5), strict=True
    ):
        first, second = data[at : at + size], data[at + size : at + 2 * size]
        middle = (second, first[:-1] + b"7" + second, first * 2 + second, second + first, b"\0\xd5S" + first)[
            kind
        ]
        data = data[:at] + middle + data[at + 2 * size :]
    return data


@pytest.mark.sweep(sample=3)
@pytest.mark.parametrize("patience", Patience)
@pytest.mark.parametrize("seed", range(6))
def test_neither_cuts_nor_saved_state_change_the_rows(run, seed, patience):
    rng = np.random.default_rng(seed)
    streams = [run(format, FAULTS).raw for format in FORMATS]
    parts = streams[seed % 3], "skip_gap", spoiled(streams, rng), "flush", spoiled(streams, rng)
    whole = read(*parts, patience=patience)
    assert whole.totals["stray_bytes"] > 0
    assert len(whole.edges) > 300
    sizes = rng.choice([1, 5, 33, 34, 61, 200, 900], 50).tolist()
    assert_alike(read(*parts, sizes=sizes, resume_every=3, patience=patience), whole)


@pytest.mark.sweep(sample=1)
@pytest.mark.parametrize("format", FORMATS)
def test_one_byte_at_a_time(run, format):
    data = run(format).raw[:3000]
    assert_alike(read(data, sizes=[1], resume_every=37), read(data))


@pytest.mark.parametrize("format", ["ascii", "native"])
def test_a_long_stream_reads_the_same_whole_and_in_pieces(tmp_path, format):
    """Only a large piece has enough spans of one size for their checks to be computed together."""
    data = bytearray(Run(tmp_path, seconds=1500, format=format, event_rate=1).raw)
    data[len(data) // 2] ^= 1
    whole = read(bytes(data))
    assert whole.totals["damaged_intervals"] + whole.totals["missing_frames"] in (1, 2)
    assert_alike(read(bytes(data), sizes=[3000]), whole)


@pytest.mark.parametrize(
    "kinds", [(Kind.EVENTS, Kind.EVENTS), (Kind.EVENTS, Kind.STATUS), (Kind.PACKET, Kind.EVENTS)]
)
def test_decode_monitor_and_selftest_agree_that_swapped_frames_lose_nothing(tmp_path, kinds):
    assert cli("simulate", "--solo", "--format", "native", "--out", tmp_path).exit_code == 0
    sound = (tmp_path / "slave0.raw").read_bytes()
    frames = FrameScanner().feed(sound)
    place = next(
        n for n in range(len(frames) // 2, len(frames)) if (frames[n].kind, frames[n + 1].kind) == kinds
    )
    frames[place], frames[place + 1] = frames[place + 1], frames[place]
    data = b"".join(frame.to_bytes() for frame in frames)

    events, summary = decode(data)
    assert (summary["reordered_frames"], summary["missing_frames"], summary["lost"]) == (1, 0, 0)
    assert events.tobytes() == decode(sound)[0].tobytes()
    assert judge(data).passed
    assert judge(data) == judge(sound)
    observer = Observer("slave0")
    seen = [each for frame in frames for each in observer.feed(frame.to_bytes(), 0)]
    assert len(seen) == sum(frame.kind != Kind.EVENTS for frame in frames)
    assert {(each.missing_frames, each.lost_in_transit, each.lost) for each in seen} == {(0, 0, 0)}
    assert sum(each.events for each in seen) + observer.events == len(events)


def master_rows(data, piece):
    reader = MasterReader()
    rows = []
    for start in range(0, len(data), piece):
        rows.append(reader.feed(data[start : start + piece]))
        reader = resumed(reader, MasterReader())
    return np.concatenate(rows)


def test_the_masters_stream(run):
    data = run("ascii").stream("master")
    frames = list(status.frames(data))
    rows = MasterReader().feed(data)
    assert rows["label"].tolist() == [frame["coarse"] for frame in frames]
    assert rows["clock_bias_ps"].tolist() == [frame["clock_bias_ps"] for frame in frames]
    assert rows["counters"].sum(axis=0).tolist() == [frames[-1][name] for name in status.COUNTERS]

    size = status.FRAME.frame_bytes
    parts = [data[n * size : (n + 1) * size] for n in range(8)]
    spoilt = b"".join([parts[3][9:], parts[4], parts[4], b"noise", parts[7], parts[0], parts[1]])
    rows = master_rows(spoilt, len(spoilt))
    assert rows[["sequence", "missing_frames", "stray_bytes", "reset"]].tolist() == [
        (4, 0, 0, False),
        (7, 2, 5, False),
        (0, 0, 0, True),
        (1, 0, 0, False),
    ]
    np.testing.assert_array_equal(master_rows(spoilt, 1), rows)


def test_each_kind_of_bytes_is_known():
    tests = sniff.has_record, sniff.has_checked_record, sniff.has_frame, sniff.is_masters, sniff.is_padded
    kinds = {name: (SAMPLES / f"{name}.raw").read_bytes() for name in ("slave0", "paper", "native", "master")}
    kinds["crlf"] = kinds["paper"].replace(b"\n", b"\r\n")
    kinds["noise"] = np.random.default_rng(0).bytes(100_000)
    assert {name: [test.__name__ for test in tests if test(data)] for name, data in kinds.items()} == {
        "slave0": ["has_record", "has_checked_record"],
        "paper": ["has_record"],
        "native": ["has_frame"],
        "master": ["is_masters"],
        "crlf": ["has_record", "is_padded"],
        "noise": [],
    }
