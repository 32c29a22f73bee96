"""`decode ARCHIVE -o DIR/`: the same result as one process gives, however the work is split or stopped."""

import gzip
import io
import json
import os
import shutil

import numpy as np
import pandas as pd
import pytest
import zstandard

from deepstamp import Decoder, InputError, decode_archive, decode_files, read_events, read_metadata
from deepstamp.formats import arrivals

from ..fakes.archives import assert_as_one_process, parts
from ..fakes.streams import FORMATS, ZERO_UNIX_NS, checked, from_files, saved, seconds, simulated
from ..helpers import SAMPLES, cli, decode, refused, rows

# With `labels_right` the first labels are not on trial, so even a short stream has events in many tasks.
OPTIONS = {"fiber_delay": "0 ns", "raw_columns": True, "labels_right": "before"}


def recorded(folder, form, slave="slave0"):
    """Over midnight, with an outage, damage, a gap and a compressed file."""
    data = simulated(form, ("fiber-cut@25s+20s", "usb-stall@60s+1s"), 130).raw
    step = len(data) // 6
    parts = [data[n * step + 99 * (n == 4) : (n + 1) * step] for n in range(6)]
    parts[1] = gzip.compress(parts[1])
    names = [
        f"{slave}/{slave}.20260301T1{n}0000.000Z{'.gap' * (n == 4)}.raw{'.gz' * (n == 1)}" for n in range(6)
    ]
    return saved(folder, parts, names)


@pytest.mark.sweep
@pytest.mark.parametrize("form", FORMATS)
def test_many_tasks_give_the_one_process_result(tmp_path, monkeypatch, form):
    monkeypatch.setattr("deepstamp.decode.waiting.MEMORY_BYTES", 0)
    monkeypatch.setattr("deepstamp.decode.waiting._SMALL_BLOCK", 4)
    paths = recorded(tmp_path / "in", form)
    decode_archive(tmp_path / "in", tmp_path / "out", jobs=1, task_bytes=1111, **OPTIONS)
    assert_as_one_process(tmp_path / "out", paths)
    assert len(parts(tmp_path / "out")) > 2


def test_several_processes(tmp_path):
    paths = recorded(tmp_path / "in", "ascii")
    decode_archive(paths, tmp_path / "out", jobs=2, task_bytes=3000, channels="0-6", **OPTIONS)
    assert_as_one_process(tmp_path / "out", paths, channels="0-6")


@pytest.mark.slow
def test_a_dask_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    paths = recorded(tmp_path / "in", "native")
    size = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": 0, "local_directory": str(tmp_path)}
    closed = {
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},
    }
    with distributed.LocalCluster(host="127.0.0.1", **size, **closed) as cluster:
        decode_archive(
            paths, tmp_path / "out", scheduler=cluster.scheduler_address, task_bytes=9000, **OPTIONS
        )
        assert cluster.scheduler.n_tasks > 1
    assert_as_one_process(tmp_path / "out", paths)


def test_the_command_partitions_by_slave_and_day(tmp_path):
    recorded(tmp_path / "in", "ascii", "north"), recorded(tmp_path / "in", "native", "south")
    result = cli("decode", tmp_path / "in", "-o", f"{tmp_path}/out/", "--jobs", 1, "--strict")
    table = pd.read_parquet(tmp_path / "out")
    dated = table.dropna(subset="unix_ns")
    assert (result.exit_code, set(table["slave"])) == (1, {"north", "south"})
    assert set(table["day"]) == {"2026-03-01", "2026-03-02", "none"}
    assert (pd.to_datetime(dated["unix_ns"]).dt.strftime("%F") == dated["day"].astype(str)).all()


def test_files_that_grow_arrive_or_change_and_a_part_that_is_lost(tmp_path):
    paths, out = recorded(tmp_path / "in", "ascii"), tmp_path / "out"
    whole = paths[4].read_bytes()

    def run(files):
        decode_archive(files, out, jobs=1, task_bytes=2000, **OPTIONS)
        assert_as_one_process(out, files)
        return parts(out)

    paths[4].write_bytes(whole[:2500])
    before = run(paths[:5])
    paths[4].write_bytes(whole)
    after = run(paths)
    assert min(after.items()) == min(before.items())
    assert run(paths) == after
    min(after).unlink()
    run(paths)
    paths[0].write_bytes(paths[0].read_bytes().replace(b"#@3", b"#@4"))
    os.utime(paths[0], ns=(1, 1))
    run(paths)


def test_the_hosts_clock_is_compared_across_tasks(tmp_path):
    paths = saved(tmp_path, [checked(seconds(range(12)))], ["slave0.raw"])
    times = [(34 + 68 * n, ZERO_UNIX_NS + (n + 18) * 10**9) for n in range(13)]
    arrivals.path_for(paths[0]).write_bytes(arrivals.render(times))
    summaries = decode_archive(paths, tmp_path / "out", jobs=1, task_bytes=200, **OPTIONS)
    assert summaries["slave0"]["clock_offsets_s"] == [18]


def test_another_kind_of_table_is_refused_until_redo(tmp_path):
    paths = recorded(tmp_path / "in", "ascii")
    options = ("-o", f"{tmp_path}/out/", "--fiber-delay", "0 ns", "--labels-right", "before", "--jobs", 1)
    cli("decode", *paths, *options)
    before = parts(tmp_path)
    for other in (["--bias", "none"], ["--raw-columns"], ["--channels", "1"]):
        assert "other options" in refused("decode", *paths, *options, *other)
    assert parts(tmp_path) == before
    cli("decode", *paths[3:], *options, "--raw-columns", "--redo")
    assert_as_one_process(tmp_path / "out", paths[3:])


def test_what_cannot_move_an_event_decodes_nothing_again(tmp_path):
    paths = recorded(tmp_path / "in", "ascii")
    site = tmp_path / "site.toml"
    site.write_text('[slaves.slave0]\nfiber_delay = "5 ns"\nchannels.1 = { name = "top", delay = "2 ns" }')
    decode_archive(paths, tmp_path / "out", site, jobs=1)
    before = parts(tmp_path)
    edited = site.read_text().replace("top", "upper") + '\nport = "/dev/ttyUSB3"  # moved\nboard_id = 9'
    site.write_text(edited + '\n[receiver]\naccuracy = "20 ns"')
    summaries = decode_archive(paths, tmp_path / "out", site, jobs=1)
    assert (parts(tmp_path), summaries["slave0"]["receiver_accuracy_ns"]) == (before, 20)


def test_new_arrival_times_are_used(tmp_path):
    paths = saved(tmp_path, [checked(seconds(range(12)))], ["slave0.raw"])
    assert not decode_archive(paths, tmp_path / "out", jobs=1)["slave0"]["clock_offsets_s"]
    times = [(34 + 68 * n, ZERO_UNIX_NS + (n + 18) * 10**9) for n in range(13)]
    arrivals.path_for(paths[0]).write_bytes(arrivals.render(times))
    assert decode_archive(paths, tmp_path / "out", jobs=1)["slave0"]["clock_offsets_s"] == [18]


@pytest.mark.parametrize("damage", ["cut", "object"])
def test_a_damaged_checkpoint_runs_no_code_and_can_be_done_without(tmp_path, damage):
    paths, out = recorded(tmp_path / "in", "ascii"), tmp_path / "out"
    decode_archive(paths[:5], out, jobs=1, task_bytes=1111, **OPTIONS)
    pickled = io.BytesIO()
    np.savez(pickled, plain=np.array(None))
    checkpoints = list(out.rglob("*.npz.zst"))
    for path in checkpoints:
        path.write_bytes(
            path.read_bytes()[:-50] if damage == "cut" else zstandard.compress(pickled.getvalue())
        )
    with pytest.raises(InputError, match=r"is damaged .* delete it"):
        decode_archive(paths, out, jobs=1, **OPTIONS)
    for path in checkpoints:
        path.unlink(missing_ok=True)
    decode_archive(paths, out, jobs=1, **OPTIONS)
    assert_as_one_process(out, paths)


def load(paths):
    return np.concatenate(list(decode_files(paths, Decoder())))


class Released:
    """An archive that version 0.1 wrote from the first three fifths of a stream, a fifth in each file."""

    def __init__(self, folder, form):
        self.data = (SAMPLES / "archive" / f"{form}.raw").read_bytes()
        self.form = form
        self.raw = folder / "raw"
        self.out = folder / "events"
        self.partition = self.out / f"slave={form}"
        shutil.copytree(SAMPLES / "archive" / "events" / self.partition.name, self.partition)
        self.events = read_events(self.partition)
        self.summary = json.loads((self.partition / "_summary.json").read_text())

    def record(self, *fifths):
        """Writes a file for each first and last fifth."""
        size = len(self.data) // 5
        names = [f"{self.form}.20260301T1{first}0000.000Z.raw" for first, _ in fifths]
        ends = [None if last == 4 else (last + 1) * size for _, last in fifths]
        pieces = [self.data[first * size : end] for (first, _), end in zip(fifths, ends, strict=True)]
        return saved(self.raw, pieces, names)

    def decode(self, **options):
        return decode_archive(self.raw, self.out, jobs=1, raw_columns=True, **options)[self.form]


@pytest.fixture(params=["ascii", "native"])
def released(request, tmp_path):
    return Released(tmp_path, request.param)


def identities(events):
    return events[["channel", "ticks"]].tolist()


def test_a_released_archive_is_decoded_again_if_its_files_are_there(released):
    paths = released.record((0, 0), (1, 1), (2, 2), (3, 4))
    with pytest.raises(InputError, match="other options"):
        released.decode(bias="none")
    released.decode()
    assert read_events(released.partition).tobytes() == load(paths).tobytes()
    assert not list(released.out.rglob("*.checkpoint"))


@pytest.mark.parametrize("fifths", [[(1, 1), (2, 2), (3, 3), (4, 4)], [(2, 4)]], ids=["added", "grown"])
def test_a_released_archive_keeps_the_events_of_files_that_are_gone(released, fifths):
    before = {path: path.read_bytes() for path in released.out.rglob("*.parquet")}
    released.record(*fifths)
    summary = released.decode()
    whole, whole_summary = decode(released.data)
    events = read_events(released.partition)
    assert {path: path.read_bytes() for path in before} == before
    assert identities(events) == identities(whole)
    later = slice(len(released.events), None)
    assert np.abs(events["unix_ns"][later] - whole["unix_ns"][later]).max() <= 5
    assert not events["flags"][later].any()
    assert [summary[key] for key in ("events", "lost")] == [whole_summary[key] for key in ("events", "lost")]
    assert "kept as an earlier deepstamp decoded them" in " ".join(summary["warnings"])
    assert read_metadata(released.partition)["summary"]["method"] == "fit"

    live = rows((released.partition / "_intervals.csv").read_text())
    whole_live_ns = from_files(saved(released.out.parent, [released.data]))[2]["live_ns"].sum()
    assert sum(int(row["live_ns"]) for row in live) == pytest.approx(whole_live_ns, abs=1000)

    unchanged = parts(released.out)
    assert (released.decode(), parts(released.out)) == (summary, unchanged)


def test_a_released_archive_with_nothing_new_or_nothing_old(released):
    (last,) = released.record((2, 2))
    assert released.decode()["events"] == released.summary["events"]
    assert read_events(released.partition).tobytes() == released.events.tobytes()
    shutil.rmtree(released.partition)
    again = Released(released.out.parent, released.form)
    last.unlink()
    _, *new = paths = again.record((2, 2), (3, 4))
    paths[0].unlink()
    again.decode()
    assert len(read_events(again.partition)) == len(released.events) + len(load(new))


def test_a_released_archive_goes_on_while_its_files_come_and_go(released):
    lead_in, new = released.record((2, 2), (3, 3))
    released.decode()
    lead_in.unlink()
    released.record((4, 4))
    released.decode()
    new.unlink()
    summary = released.decode(fiber_delay="5 ns")
    events = read_events(released.partition)
    assert identities(events) == identities(decode(released.data)[0])
    assert events[: len(released.events)].tobytes() == released.events.tobytes()
    assert "They keep their old times" in " ".join(summary["warnings"])


def test_the_second_format_goes_on_without_its_raw_files(tmp_path):
    """It has the events of the first three fifths, and the third's file is still there."""
    archive = Released(tmp_path, "ascii")
    shutil.rmtree(archive.partition)
    shutil.copytree(SAMPLES / "archive" / "format2" / archive.partition.name, archive.partition)
    assert identities(read_events(archive.partition)) == identities(archive.events)
    archive.record((2, 2), (3, 4))
    whole, _ = decode(archive.data)
    assert archive.decode()["events"] == len(whole)
    assert identities(read_events(archive.partition)) == identities(whole)

    manifest = archive.partition / "_state" / "manifest.json"
    manifest.write_text(manifest.read_text().replace('"format": 2', '"format": 3'))
    with pytest.raises(InputError, match="later format; upgrade"):
        archive.decode()


def test_a_folder_has_one_writer(tmp_path):
    messages = []
    arguments = ("decode", SAMPLES / "slave0.raw", "-o", tmp_path)
    decode_archive(SAMPLES / "slave0.raw", tmp_path, progress=lambda _: messages.append(refused(*arguments)))
    assert "being written by another" in messages[0]
