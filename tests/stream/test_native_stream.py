"""Native frames that are damaged, out of order, or among ASCII records. Never remake the stored sample."""

import json
import re
import socket
import zlib

import numpy as np
import pytest

from deepstamp import Decoder, InputError, decode_files, read_port
from deepstamp.formats.native import Kind
from deepstamp.stream import frame_order as order
from deepstamp.tables import read_table

from ..fakes.native_board import LABEL, ZERO_GPS_NS, Board, events_in
from ..helpers import SAMPLES, cli, decode, paper_monitor, record, refused, rows, words
from ..sweeps import in_shares
from .reading import read

FRAME_COUNTS = ("missing_frames", "repeated_frames", "reordered_frames", "damaged_frames")


def pick(summary, *names):
    return tuple(summary[name] for name in names)


def test_the_stored_sample(tmp_path):
    options = (
        "--fiber-delay",
        "45977ns",
        "--raw-columns",
        "--strict",
        "--summary",
        tmp_path / "summary.json",
    )
    result = cli("decode", SAMPLES / "native.raw", *options)
    assert result.exit_code == 0
    for now, then in zip(rows(result.stdout), rows((SAMPLES / "native.csv").read_text()), strict=True):
        assert all(now[name] == then[name] for name in ("channel", "flags", "coarse", "bias_ns", "ticks"))
        moved_ns = int(now["gps_ns"]) - int(then["gps_ns"]) + (int(now["ps"]) - int(then["ps"])) / 1000
        assert abs(moved_ns) < float(then["sigma_ns"]) / 2
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert pick(summary, "format", "verified", "board") == ("native", True, "00000001")
    assert summary["settings"]["channels"] == list(range(10))
    found, truth = (read_table(SAMPLES / name, ("unix_ns",)) for name in ("native.csv", "native-truth.csv"))
    assert np.abs(found["unix_ns"] - truth["unix_ns"]).max() <= 2


def assert_costs_only(board, data, touched):
    """The events of the other frames are all there, and none is further off than it says."""
    events, summary = decode(data)
    owners = np.repeat(np.arange(len(board.frames)), list(map(events_in, board.frames)))
    truth = np.array(board.truth)[~np.isin(owners, touched)]
    assert events["ticks"].tolist() == board.tick(truth).tolist()
    errors = np.abs(events["gps_ns"] - ZERO_GPS_NS + events["ps"] / 1000 - truth)
    assert ((errors < 5 * events["sigma_ns"]) | np.isnan(events["sigma_ns"])).all()
    assert (errors[events["flags"] == 0] < 3).all()
    return summary, len(board.truth) - len(truth)


@in_shares(8)
def test_every_flipped_bit_costs_its_own_frame_and_is_reported(share):
    board = Board()
    for n in range(5):
        board.packet(n * 1e9, LABEL + 10 * n)
        if n in (1, 3):
            board.events([n * 1e9 + 2e8, n * 1e9 + 2e8 + 41])
    owners = np.repeat(np.arange(len(board.frames)), list(map(len, board.frames)))
    for frame in range(len(board.frames)):
        first = None
        for bit in share(range(8 * len(board.frames[frame]))):
            data = bytearray(board.data)
            data[np.searchsorted(owners, frame) + bit // 8] ^= 1 << bit % 8
            found = read(bytes(data))
            if first is None:
                first = found
                summary, gone = assert_costs_only(board, bytes(data), [frame])
            # The same rows give the same times, so the frame's other bits need no fit.
            assert found.pulses.tolist() == first.pulses.tolist()
            assert found.edges.tolist() == first.edges.tolist()
            inside = 0 < frame < len(board.frames) - 1
            for totals in (summary, found.totals):
                assert pick(totals, "damaged_frames", "missing_frames", "lost") == (1, inside, gone)


@in_shares(3)
def test_a_cut_costs_the_frames_that_it_touches_and_is_reported(share):
    board, rng = Board().run(range(20), bias=lambda n: n * 12.7 % 33), np.random.default_rng(0)
    owners = np.repeat(np.arange(len(board.frames)), list(map(len, board.frames)))
    for start, length in share(zip(rng.integers(70, 3000, 150), rng.geometric(0.005, 150), strict=True)):
        data = board.data[:start] + board.data[start + length :]
        touched = [n for n, frame in enumerate(board.frames) if frame not in data]
        summary, gone = assert_costs_only(board, data, touched)
        assert 0 < len(touched) <= len(set(owners[start : start + length]))
        assert pick(summary, "missing_frames", "lost", "lost_in_transit") == (len(touched), gone, gone)


@pytest.mark.parametrize("boot", [1, 2])
def test_a_reset_is_recognised_and_never_bridged(boot):
    first, second = Board().run(range(20)), Board(ppm=-3, boot=boot).run(range(20), label=lambda n: 250)
    events, summary = decode(first.data + second.data)
    assert pick(summary, "restarts", "flagged", "lost", "missing_frames") == (1, 0, 0, 0)
    assert len(summary["boots"]) == boot
    assert np.abs(first.errors(events[:20])).max() < 2
    assert np.abs(second.errors(events[20:]) - 25e9).max() < 2


def test_a_reset_is_recognised_by_the_counter_alone():
    first = Board().run(range(20))
    second = Board(sequence=70, sent=25).run(range(10), label=lambda n: 250)
    assert pick(decode(first.data + second.data)[1], "restarts", "flagged") == (1, 0)


def test_frames_lost_just_after_a_reset_are_counted():
    second = Board(boot=2).run(range(9), label=lambda n: 250)
    second.status(9e9, lost3=7)
    _, summary = decode(Board().run(range(9)).data + b"".join(second.frames[5:]))
    assert pick(summary, "missing_frames", "lost_in_transit", "lost") == (5, 2, 9)


@pytest.mark.parametrize("other", [{"board": 2}, {"boot": 2}])
def test_two_boards_in_one_stream_are_refused(tmp_path, other):
    pairs = zip(Board().run(range(9)).frames, Board(**other).run(range(9)).frames, strict=True)
    (tmp_path / "in.raw").write_bytes(b"".join(a + b for a, b in pairs))
    assert "two boards" in refused("decode", tmp_path / "in.raw", "-o", tmp_path / "out.csv")


def test_a_later_version_is_refused_and_an_unknown_kind_is_skipped():
    board = Board().run(range(5))
    board.frame(99, bytes(8), 0)
    assert pick(decode(board.run(range(5, 9)).data)[1], "events", "flagged", *FRAME_COUNTS) == (
        9,
        0,
        0,
        0,
        0,
        0,
    )
    board.identity["version"] = 2
    with pytest.raises(InputError, match="upgrade"):
        decode(board.status(9e9))


def test_counters_wrap_and_the_first_status_of_a_joined_stream_is_the_baseline():
    board = Board(sequence=2**32 - 2, sent=2**32 - 1)
    board.status(0, lost2=2**32 - 3, held5=10)
    for n in range(3):
        board.events([n * 1e8])
    board.status(1e9, lost2=4, held5=12)
    del board.frames[2]
    _, summary = decode(board.data)
    assert pick(summary, "lost", "lost_in_transit", "missing_frames", "restarts") == (8, 1, 1, 0)
    assert (summary["lost_by_channel"][2], summary["held_off_by_channel"][5]) == (7, 2)


def test_overlapping_files_and_files_cut_anywhere(tmp_path):
    board = Board().run(range(20))
    whole = decode(board.data)[0].tobytes()

    def from_files(*parts):
        for n, part in enumerate(parts):
            (tmp_path / f"{n}.raw").write_bytes(part)
        decoder = Decoder()
        chunks = decode_files([tmp_path / f"{n}.raw" for n in range(len(parts))], decoder)
        return np.concatenate(list(chunks)).tobytes(), pick(decoder.summary(), *FRAME_COUNTS)

    assert from_files(b"".join(board.frames[:40]), b"".join(board.frames[25:])) == (whole, (0, 0, 0, 0))
    assert from_files(b"".join(board.frames[:40] + board.frames[25:])) == (whole, (0, 15, 0, 0))
    assert cli("decode", tmp_path / "0.raw", "--strict").exit_code == 1
    for cut in range(1, 270, 7):
        assert from_files(board.data[:cut], board.data[cut : cut + 150], board.data[cut + 150 :]) == (
            whole,
            (0,) * 4,
        )


def test_a_frame_that_comes_too_late_is_lost_once(monkeypatch):
    monkeypatch.setattr(order, "WINDOW", 8)
    frames = Board().run(range(20)).frames
    frames.insert(40, frames.pop(19))
    _, summary = decode(b"".join(frames))
    assert pick(summary, "events", "lost", "restarts", *FRAME_COUNTS) == (19, 1, 0, 1, 0, 1, 0)


def free_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def test_datagrams_that_are_lost_repeated_and_reordered():
    board, port, decoder = Board().run(range(20)), free_port(), Decoder(causal=True)
    frames = board.frames
    sent = [*frames[:22], *frames[23:30], frames[31], frames[30], *frames[31:], frames[10]]
    chunks = read_port(f"udp://:{port}", decoder, stop=lambda: decoder.summary()["repeated_frames"] == 2)
    next(chunks)
    assert "in use" in refused("read", f"udp://127.0.0.1:{port}")
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        for frame in sent:
            sender.sendto(frame, ("127.0.0.1", port))
    events = np.concatenate(list(chunks))
    del board.truth[7]
    assert pick(decoder.summary(), "lost", *FRAME_COUNTS) == (1, 1, 2, 1, 0)
    assert words(events) == ["settling"] * 5 + [""] * 14
    assert np.abs(board.errors(events)[5:]).max() < 2


@pytest.mark.parametrize("port", ["udp://", "udp://127.0.0.1", "udp://127.0.0.1:70000", "udp://:x"])
def test_a_wrong_udp_address(port):
    assert "udp://ADDRESS:PORT" in refused("read", port)


class Printer:
    """ASCII records from a perfect clock, with the chain of checks."""

    def __init__(self):
        self.unchecked = b""

    def monitor(self, lost=0, boot=0, scale=0):
        status = 30_000 + (1 | 1 << 4 | scale << 6 | boot << 11)
        head = b"#@A %07d %05d" % (lost, status)
        tail = b"%05d %010d\n" % (
            zlib.crc32(self.unchecked + head) & 0xFFFF,
            2**32 - 1 if boot else 50_000_000,
        )
        self.unchecked = tail
        return head + tail

    def run(self, seconds, lost=0, **status):
        data = b""
        for n in seconds:
            line = record(0, LABEL + 10 * n, 100_000_000)
            self.unchecked += line
            data += line + self.monitor(lost * (n == seconds[0]), **status)
        return data


def assert_all_good(events, seconds):
    assert words(events) == [""] * len(seconds)
    assert np.abs(events["gps_ns"] - ZERO_GPS_NS - np.array(seconds) * 10**9 - 4 * 10**8).max() < 15


@pytest.mark.parametrize("piece", [None, 1, 50])
def test_changes_of_format_lose_nothing_and_count_each_loss_once(piece):
    printer, board = Printer(), Board(ppm=0)
    data = printer.monitor(boot=1) + printer.run(range(5), lost=3)
    data += board.status(5e9, Kind.REPLY, format=0) + printer.run(range(5, 10))
    board.frames.clear()
    board.status(10.03e9, first=1, lost1=3 + 2, accounted=3)
    board.events([10.4e9])
    for n in range(11, 21):
        board.packet(n * 1e9, LABEL + 10 * n)
        if n < 20:
            board.events([n * 1e9 + 4e8])
    board.status(20.01e9, Kind.REPLY, lost1=5, lost2=11, accounted=3)
    board.status(20.03e9, first=1, format=0, lost1=5, lost2=10 + 4, accounted=15)
    data += board.data + printer.run(range(20, 30), lost=4 + 1)

    events, summary = decode(data, piece)
    assert [n for n, word in enumerate(words(events)) if word == "after_loss"] == [0, 20]
    assert_all_good(np.delete(events, [0, 20]), np.delete(range(30), [0, 20]))
    assert pick(summary, "lost", "format", "damaged_bytes", "restarts") == (3 + 2 + 10 + 5, "ascii", 0, 0)
    assert pick(summary, "time_steps", *FRAME_COUNTS) == (0,) * 5


def test_a_reset_to_the_power_up_format_counts_once():
    printer, again = Printer(), Board(ppm=0, boot=2)
    again.status(20.03e9, first=1)
    data = Board(ppm=0).run(range(9)).data + printer.monitor(boot=1) + printer.run(range(11, 20))
    events, summary = decode(data + again.run(range(20, 30)).data)
    assert_all_good(events, [*range(9), *range(11, 30)])
    assert pick(summary, "restarts", "format", "lost") == (1, "native", 0)

    printer, native = Printer(), Board(ppm=0)
    native.status(-0.999e9, first=1)
    native.run(range(9), label=lambda n: 100)
    events, summary = decode(printer.monitor(boot=1) + printer.run(range(9)) + native.data)
    assert_all_good(events, [*range(9), *range(10, 19)])
    assert summary["restarts"] == 1


def test_a_stream_with_any_paper_records_is_not_verified():
    assert not decode(paper_monitor(50_000_000) + Board().run(range(5)).data)[1]["verified"]


def test_the_built_in_scale_in_ascii():
    printer = Printer()
    assert set(words(decode(printer.monitor(boot=1) + printer.run(range(5), scale=2))[0])) == {"not_gps"}


def test_the_summary_states_the_receivers_accuracy(tmp_path):
    (tmp_path / "site.toml").write_text('[receiver]\naccuracy = "15 ns"\n[slaves.a]\nfiber_delay = "1 us"\n')
    result = cli("decode", SAMPLES / "native.raw", "--site", tmp_path / "site.toml")
    assert len(re.findall("accuracy, 15 ns", result.stderr)) == 1


def test_files_in_the_wrong_order_are_flagged_and_add_no_losses():
    board = Board()
    for n in range(40):
        board.packet(n * 1e9, LABEL + 10 * n)
        board.events([n * 1e9 + 4e8])
        board.status(n * 1e9 + 6e8, lost0=100)
    events, summary = decode(b"".join(board.frames[90:] + board.frames[30:60]))
    assert words(events) == [""] * 10 + ["time_step"] * 10
    assert pick(summary, "restarts", "time_steps", "lost") == (1, 1, 0)
