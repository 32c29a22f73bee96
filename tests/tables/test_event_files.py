"""Events written in each format, and read by deepstamp and by the tools that users have."""

import gzip
import json
import os
import sys
from contextlib import suppress

import h5py
import numpy as np
import pandas
import polars
import pyarrow.parquet
import pytest
import uproot
from hypothesis import given, settings
from hypothesis import strategies as st

from deepstamp import NO_TIME, Flag, InputError
from deepstamp.events import COLUMNS, EVENT
from deepstamp.plots import check_plot, figure
from deepstamp.tables import describe, follow_events, open_writer, read_events, read_metadata

from ..helpers import SAMPLES

FORMATS = ["csv", "parquet", "h5", "npy", "root", "jsonl"]
T = 1481028700053109364  # 2016-12-06, when GPS-UTC was 17 s
ROWS = [
    (2, T, 7, 1165063917053109364, 1.75, 0),
    (9, NO_TIME, 0, NO_TIME, np.nan, Flag.NO_TIME | Flag.SATURATED),
    (0, 1483228800500000001, 999, 1167264017500000001, 2.5, Flag.LEAP_SECOND),
]
EVENTS = np.zeros(3, EVENT)
EVENTS[[name for name, _ in COLUMNS]] = np.array(ROWS, COLUMNS)


def from_hdf5(path):
    with h5py.File(path) as file:
        return pandas.DataFrame(file["events"][:])


def from_root(path):
    with uproot.open(path) as file:
        return pandas.DataFrame(file["events"].arrays(library="np"))


LOADERS = {
    "csv": pandas.read_csv,
    "parquet": pandas.read_parquet,
    "h5": from_hdf5,
    "npy": lambda path: pandas.DataFrame(np.load(path)),
    "root": from_root,
    "jsonl": lambda path: pandas.read_json(path, lines=True),
}


def write(path, events=EVENTS, raw_columns=False, **summary):
    path.parent.mkdir(parents=True, exist_ok=True)
    with open_writer(path, raw_columns) as writer:
        for piece in (events[:1], events[:0], events[1:]):
            writer.write(piece)
        writer.close(describe(summary, SAMPLES / "site.toml", [SAMPLES / "paper.raw"]))
    return path


def from_text(folder, text):
    (folder / "table.txt").write_text(text)
    return read_events(folder / "table.txt")


@pytest.mark.parametrize("form", FORMATS)
def test_the_first_sample_of_each_format(form):
    path = SAMPLES / "formats" / f"events.{form}"
    assert read_events(path).tobytes() == EVENTS.tobytes()
    assert read_metadata(path)["bias"] == "none"


@pytest.mark.parametrize("form", FORMATS)
def test_there_and_back(tmp_path, form):
    events = EVENTS.copy()
    events["coarse"] = [921479180, 0, 2**39]
    path = write(tmp_path / f"e.{form}", events, raw_columns=True, bias="receiver")
    assert read_events(path).tobytes() == events.tobytes()
    described = read_metadata(path)
    assert (described["bias"], described["rows"], described["format_version"]) == ("receiver", 3, 1)
    assert described["inputs"][0]["bytes"] == 6 * 34
    assert "fiber_delay" in described["site"]["text"]
    (tmp_path / "packed").write_bytes(gzip.compress(path.read_bytes()))
    assert read_events(tmp_path / "packed").tobytes() == events.tobytes()
    assert len(read_events(write(path, EVENTS[:0]))) == 0


@pytest.mark.parametrize("form", FORMATS)
def test_pandas_keeps_every_digit(tmp_path, form):
    table = LOADERS[form](write(tmp_path / f"e.{form}"))
    assert list(table)[:6] == ["channel", "unix_ns", "ps", "gps_ns", "sigma_ns", "flags"]
    assert int(table["unix_ns"][0]) == T
    assert table["unix_ns"][1] is pandas.NA if form == "parquet" else table["unix_ns"][1] == NO_TIME


@pytest.mark.parametrize("form", FORMATS)
def test_a_failure_leaves_nothing_and_a_cut_file_is_refused(tmp_path, form):
    with suppress(KeyboardInterrupt), open_writer(tmp_path / f"e.{form}") as writer:
        writer.write(EVENTS)
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())
    path = write(tmp_path / f"e.{form}")
    path.write_bytes(path.read_bytes()[: 260 if form != "csv" else 90])
    with pytest.raises(InputError, match=r"cut short|ends inside"):
        read_events(path)


@given(st.sampled_from(["parquet", "npy"]), st.integers(0, 10_000), st.integers(1, 255))
@settings(max_examples=100)
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, form, place, flip):
    data = bytearray((SAMPLES / "formats" / f"events.{form}").read_bytes())
    data[place % (len(data) if form == "parquet" else 300)] ^= flip
    (path := tmp_path_factory.getbasetemp() / "damaged").write_bytes(data)
    with suppress(InputError):
        assert read_events(path)["unix_ns"][:1].tolist() in ([T], [])


def test_parquet_row_groups(tmp_path, monkeypatch):
    monkeypatch.setattr("deepstamp.tables.arrow._GROUP_ROWS", 2)
    file = pyarrow.parquet.ParquetFile(write(tmp_path / "e.parquet"))
    assert file.num_row_groups == 2
    assert file.read()["unix_ns"].to_pylist() == [T, None, 1483228800500000001]


def test_a_copy_made_with_pyarrow_keeps_the_metadata_and_the_units(tmp_path):
    path = write(tmp_path / "e.parquet", slave="hall", bias="receiver")
    table = pyarrow.parquet.read_table(path)
    assert json.loads(table.schema.metadata[b"deepstamp"])["slave"] == "hall"
    assert table.schema.field("sigma_ns").metadata[b"unit"] == b"ns rms"
    assert json.loads(polars.read_parquet_metadata(path)["deepstamp"])["slave"] == "hall"

    copy = tmp_path / "copy.parquet"
    pyarrow.parquet.write_table(table, copy)
    assert read_metadata(copy) == read_metadata(path)
    assert read_events(copy).tobytes() == EVENTS.tobytes()
    pyarrow.parquet.write_table(table.slice(0, 1), copy)
    assert read_metadata(copy) == read_metadata(path) | {"rows": 1}


@pytest.mark.parametrize("rows", [slice(None), slice(2, 4)])
def test_files_joined_with_pyarrow_do_not_pass_for_the_first(tmp_path, rows):
    for name in "ab":
        write(tmp_path / f"days/slave={name}/0.parquet", slave=name)
    joined = tmp_path / "joined.parquet"
    pyarrow.parquet.write_table(pyarrow.parquet.read_table(tmp_path / "days")[rows], joined)
    assert read_metadata(joined) == {}
    assert read_events(joined, "b")["unix_ns"][0] == T


def test_metadata_beside_a_replaced_csv_is_not_believed(tmp_path):
    path = write(tmp_path / "e.csv", bias="none")
    path.write_text(path.read_text().replace("364", "365"))
    assert read_metadata(path) == {}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_metadata_that_an_editor_saved_again_is_read(tmp_path, encoding):
    path = write(tmp_path / "e.csv", bias="none")
    beside = tmp_path / "e.csv.json"
    beside.write_text(beside.read_text(), encoding, newline="\r\n")
    assert read_metadata(path)["bias"] == "none"


def test_a_folder_is_one_slaves_days_in_order(tmp_path):
    write(tmp_path / "slave=a/day=2016-12-31/0.parquet", EVENTS[2:], bias="none")
    write(tmp_path / "slave=a/day=2016-12-06/0.parquet", EVENTS[:2], bias="none")
    assert read_events(tmp_path).tobytes() == EVENTS.tobytes()
    assert [read_metadata(tmp_path)[key] for key in ("bias", "rows")] == ["none", 3]
    write(tmp_path / "slave=b/0.parquet", EVENTS[:1])
    with pytest.raises(InputError, match="the Slaves a, b"):
        read_events(tmp_path)
    assert len(read_events(tmp_path, "b")) == 1


def test_absent_columns_are_filled_in(tmp_path):
    midnight = 1483228800 * 10**9
    events = from_text(tmp_path, f"channel,unix_ns\n2,{T}\n3,\n4,{midnight}\n5,{midnight + 10**9}\n")
    assert events["gps_ns"].tolist() == [ROWS[0][3], NO_TIME, 1167264018 * 10**9, 1167264019 * 10**9]
    assert events["flags"].tolist() == [0, Flag.NO_TIME, Flag.TIME_STEP, 0]
    events = from_text(tmp_path, f"channel,unix_ns,flags\n4,{midnight},Leap_Second|holdover\n")
    assert events[["gps_ns", "flags"]].tolist() == [(1167264017 * 10**9, Flag.LEAP_SECOND | Flag.HOLDOVER)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"\n2,{T // 1000}\n", "line 2: .*nanoseconds since 1970"),
        (f"\n258,{T}\n", "channel is 258"),
        (f",flags\n2,{T},fine\n", "no such flag"),
        (f",gps_ns\n2,{T},{ROWS[0][3] + 1}\n", "not the time in unix_ns"),
        (f",slave\n2,{T},a\n2,{T},b\n", "the Slaves a, b"),
        ("\n" + "".join(f"2,{int(float(T + 7**n))}\n" for n in range(4, 16)), "multiple of 256"),
    ],
)
def test_times_that_cannot_be_right(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        from_text(tmp_path, "channel,unix_ns" + text)


def test_floating_point_times_are_refused(tmp_path):
    pandas.DataFrame({"channel": [2, 2], "unix_ns": [T, None]}).to_parquet(tmp_path / "e.parquet")
    with pytest.raises(InputError, match="lost digits"):
        read_events(tmp_path / "e.parquet")


def test_following_gives_each_row_before_the_next_is_written(monkeypatch):
    source, sink = os.pipe()
    os.set_blocking(source, False)  # a reader that waited for more would fail, not hang
    with open(source) as stdin, open(sink, "wb", buffering=0) as pipe:
        monkeypatch.setattr(sys, "stdin", stdin)
        rows = follow_events()
        pipe.write(b"channel,unix_ns\n2,%d\n3,14810" % T)
        assert next(rows)["channel"].tolist() == [2]
        pipe.write(b"28700053109365\n")
        assert next(rows)["unix_ns"].tolist() == [T + 1]


def test_missing_extras_are_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setitem(sys.modules, "uproot", None)
    with pytest.raises(InputError, match=r"the extra `root`"):
        write(tmp_path / "e.root")
    with pytest.raises(InputError, match=r"the extra `hdf5`"):
        write(tmp_path / "e.h5")
    with pytest.raises(InputError, match=r"the extra `plot`"):
        check_plot(tmp_path / "p.png")


def test_a_plot_shows_users_text_as_it_is_and_powers_of_ten_as_powers(tmp_path):
    with figure(tmp_path / "p.svg") as drawn:
        axes = drawn.subplots()
        axes.loglog([1, 1e4], [1e-12, 1e-9], label=r"$\nonsense$")
        axes.legend()
    assert all(label.get_parse_math() for label in axes.get_xticklabels())
    assert r"$\nonsense$" in (tmp_path / "p.svg").read_text()


@pytest.mark.parametrize("form", FORMATS)
def test_a_fine_time_keeps_its_picoseconds_and_those_of_its_sigma(tmp_path, form):
    events = EVENTS.copy()
    events["sigma_ns"][0] = 0.0843
    found = read_events(write(tmp_path / f"events.{form}", events))
    assert found["ps"].tolist() == [7, 0, 999]
    assert found["sigma_ns"][0] == (0.084 if form == "csv" else 0.0843)
