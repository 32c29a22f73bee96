"""`decode ARCHIVE -o DIR/`: the same result as one process gives, however the work is split or stopped."""

import gzip
import json
import os
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from deepstamp import NO_TIME, InputError, decode_archive, read_events
from deepstamp.formats import arrivals

from ..fakes.streams import FORMATS, ZERO_UNIX_NS, checked, from_files, saved, seconds, simulated
from ..helpers import SAMPLES, cli, refused, rows

OPTIONS = {"fiber_delay": "0 ns", "raw_columns": True}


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


def assert_as_one_process(out, paths, slave="slave0", **options):
    events, summary, live = from_files(paths, slave=slave, **options)
    folder = out / f"slave={slave}"
    by_day = np.where(events["unix_ns"] == NO_TIME, 10**6, events["unix_ns"] // (86400 * 10**9))
    assert read_events(folder).tobytes() == events[np.argsort(by_day, kind="stable")].tobytes()
    assert json.loads((folder / "_summary.json").read_text()) == summary
    written = rows((folder / "_intervals.csv").read_text())
    assert [tuple(map(int, row.values())) for row in written] == live.tolist()


def parts(out):
    return {path: path.stat().st_mtime_ns for path in out.rglob("*.parquet")}


@pytest.mark.parametrize("form", FORMATS)
def test_many_tasks_give_the_one_process_result(tmp_path, monkeypatch, form):
    monkeypatch.setattr("deepstamp.decode.backlog.MEMORY_BYTES", 0)
    paths = recorded(tmp_path / "in", form)
    decode_archive(tmp_path / "in", tmp_path / "out", jobs=1, task_bytes=1111, **OPTIONS)
    assert_as_one_process(tmp_path / "out", paths)
    assert len(parts(tmp_path / "out")) > 2


def test_several_processes(tmp_path):
    paths = recorded(tmp_path / "in", "ascii")
    decode_archive(paths, tmp_path / "out", jobs=2, task_bytes=3000, channels="0-6", **OPTIONS)
    assert_as_one_process(tmp_path / "out", paths, channels="0-6")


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
        assert cluster.scheduler.n_tasks > 4
    assert_as_one_process(tmp_path / "out", paths)


def test_the_command_partitions_by_slave_and_day(tmp_path):
    recorded(tmp_path / "in", "ascii", "north"), recorded(tmp_path / "in", "native", "south")
    result = cli("decode", tmp_path / "in", "-o", f"{tmp_path}/out/", "--jobs", 1, "--strict")
    table = pd.read_parquet(tmp_path / "out")
    dated = table.dropna(subset="unix_ns")
    assert (result.exit_code, set(table["slave"])) == (1, {"north", "south"})
    assert set(table["day"]) == {"2026-03-01", "2026-03-02", "none"}
    assert (pd.to_datetime(dated["unix_ns"]).dt.strftime("%F") == dated["day"].astype(str)).all()


def test_a_killed_run_is_resumed(tmp_path):
    paths, out = recorded(tmp_path / "in", "ascii"), tmp_path / "out"
    script = f"""
import os, deepstamp
from deepstamp.tables import EventWriter
close, closed = EventWriter.close, []
def dying(*arguments):
    closed.append(0)
    return close(*arguments) if len(closed) < 12 else os.kill(os.getpid(), 9)
EventWriter.close = dying
deepstamp.decode_archive({str(tmp_path / "in")!r}, {str(out)!r}, jobs=1, task_bytes=1111, **{OPTIONS})
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -9
    assert not list(out.rglob("_summary.json"))
    first = min(parts(out).items())
    decode_archive(tmp_path / "in", out, jobs=1, task_bytes=1111, **OPTIONS)
    assert_as_one_process(out, paths)
    assert (min(parts(out).items()), list(out.rglob("*.partial"))) == (first, [])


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


def test_other_settings_or_fewer_files_are_refused_until_redo(tmp_path):
    paths, out, site = recorded(tmp_path / "in", "ascii"), f"{tmp_path}/out/", tmp_path / "site.toml"
    site.write_text('[slaves.slave0]\nfiber_delay = "5 ns"')
    options = ("-o", out, "--site", site, "--raw-columns", "--jobs", 1)
    cli("decode", *paths, *options)
    before = parts(tmp_path)
    assert "no longer given" in refused("decode", *paths[1:], *options)
    assert "other options" in refused("decode", *paths, *options, "--bias", "none")
    site.write_text('[slaves.slave0]\nfiber_delay = "0 ns"')
    assert "other options, delays" in refused("decode", *paths, *options)
    assert parts(tmp_path) == before
    cli("decode", *paths[3:], *options, "--redo")
    assert_as_one_process(tmp_path / "out", paths[3:])


def test_a_checkpoint_can_name_no_function(tmp_path):
    decode_archive(SAMPLES / "slave0.raw", tmp_path, jobs=1)
    for path in tmp_path.rglob("*.checkpoint"):
        path.write_bytes(pickle.dumps(os.getcwd))
    with pytest.raises(InputError, match="is damaged"):
        decode_archive(SAMPLES / "slave0.raw", tmp_path, jobs=1)


def test_a_folder_has_one_writer(tmp_path):
    messages = []
    arguments = ("decode", SAMPLES / "slave0.raw", "-o", tmp_path)
    decode_archive(SAMPLES / "slave0.raw", tmp_path, progress=lambda _: messages.append(refused(*arguments)))
    assert "being written by another" in messages[0]
