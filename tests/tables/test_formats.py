"""ROOT and JSON Lines, the channels' names, and other people's tables in every format."""

import csv
import json
from decimal import Decimal

import awkward
import h5py
import numpy as np
import pandas
import polars
import pytest
import uproot

from deepstamp import NO_TIME, DataWarning, InputError, read_events, read_metadata
from deepstamp.tables import Kind, open_writer, read_columns, write_table

from ..helpers import SAMPLES, cli, refused
from .test_event_files import EVENTS, FORMATS, LOADERS, T, write

RELEASED = SAMPLES / "released"
RAW = RELEASED / "native" / "slave0.raw"


def test_root_gets_a_ttree_of_64_bit_integers(tmp_path):
    with uproot.open(write(tmp_path / "e.root", slave="hall")) as file:
        assert file.classnames(cycle=False) == {"events": "TTree", "deepstamp": "TObjString"}
        assert file["events"]["unix_ns"].typename == "int64_t"
        assert file["events"]["unix_ns"].array(library="np").tolist() == [T, NO_TIME, 1483228800500000001]
        assert json.loads(file["deepstamp"])["slave"] == "hall"


def test_root_baskets(tmp_path, monkeypatch):
    monkeypatch.setattr("deepstamp.tables.root._BASKET_ROWS", 2)
    monkeypatch.setattr("deepstamp.tables.events_in.CHUNK_ROWS", 1)
    assert read_events(write(tmp_path / "e.root")).tobytes() == EVENTS.tobytes()


def test_json_lines_are_strict_json_with_the_csvs_columns(tmp_path):
    lines = write(tmp_path / "e.jsonl").read_text().splitlines()
    first, timeless, leap = (json.loads(line, parse_constant=pytest.fail) for line in lines)
    assert list(first) == write(tmp_path / "e.csv").read_text().split()[0].split(",")
    assert (first["unix_ns"], first["utc"], first["flags"]) == (T, "2016-12-06T12:51:40.053109364Z", "")
    assert (timeless["sigma_ns"], timeless["flags"]) == (None, "no_time|saturated")
    assert leap["utc"] == "2016-12-31T23:59:60.500000001Z"
    assert polars.read_ndjson(tmp_path / "e.jsonl")["unix_ns"][0] == T


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json_lines_from_elsewhere(tmp_path, encoding):
    text = f'{{ "Channel": 2, "unix_ns": "{T}", "x": [1]}}\n\n{{"unix_ns": null, "Channel": 3}}'
    (tmp_path / "e").write_text(text, encoding, newline="\r\n")
    assert read_events(tmp_path / "e")[["channel", "unix_ns"]].tolist() == [(2, T), (3, NO_TIME)]


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ('{"channel":2,"unix_ns":1.4810287000531094e18}', "line 2: unix_ns is .*lost digits"),
        ('{"channel":2,"unix_ns":14810', "line 2: .*cut short"),
        (f'{{"unix_ns":{T}}}', "line 2: channel is ''"),
        (f'{{"channel":true,"unix_ns":{T}}}', "line 2: channel is 'True'"),
        (f'{{"channel":2,"unix_ns":{2**64}}}', "fits 64 bits"),
        ("[1]", "line 2: .*not a whole JSON object"),
    ],
)
def test_bad_json_lines(tmp_path, second, cause):
    (tmp_path / "e.jsonl").write_text(f'{{"channel":2,"unix_ns":{T}}}\n{second}\n')
    with pytest.raises(InputError, match=cause):
        read_events(tmp_path / "e.jsonl")


def test_a_json_array_is_told_what_it_is(tmp_path):
    (tmp_path / "e.json").write_text(json.dumps([{"channel": 2, "unix_ns": T}], indent=2))
    with pytest.raises(InputError, match="not JSON Lines"):
        read_events(tmp_path / "e.json")


@pytest.mark.parametrize("form", FORMATS)
def test_the_manuals_selection_of_good_events(tmp_path, form):
    flags = LOADERS[form](write(tmp_path / f"e.{form}"))["flags"]
    assert (flags.isna() | flags.isin(["", 0])).tolist() == [True, False, False]
    flags = LOADERS[form](write(tmp_path / f"good.{form}", EVENTS[:1]))["flags"]
    assert (flags.isna() | flags.isin(["", 0])).all()


@pytest.mark.parametrize("form", FORMATS)
def test_decode_adds_names(tmp_path, form):
    site = tmp_path / "site.toml"
    site.write_text("[slaves.slave0.channels.2]\nname = 'μ, \"top\"'\n", "utf-8")
    path = tmp_path / f"e.{form}"
    assert cli("decode", SAMPLES / "paper.raw", "--site", site, "--names", "-o", path).exit_code == 0
    table = LOADERS[form](path)
    names = [name.decode() if isinstance(name, bytes) else name for name in table["name"].fillna("")]
    assert names == ['μ, "top"' if channel == 2 else "" for channel in table["channel"]]
    assert len(set(names)) == 2
    assert read_events(path)["unix_ns"].tolist() == table["unix_ns"].tolist()
    assert read_metadata(path)["slave"] == "slave0"


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    changed = ["=1+1", "@x", "+z side", "-5", "007", "1-2", "3E5", "MAR1", "12:30", "TRUE", "#N/A"]
    kept = ["veto", "8-inch PMT", "e1", "a;b", "may"]
    events = np.repeat(EVENTS[:1], len(changed + kept) + 1)
    events["channel"] = range(len(events))
    with open_writer(tmp_path / "e.csv", names=dict(enumerate([*changed, *kept, "two\nlines"]))) as writer:
        writer.write(events)
    with open(tmp_path / "e.csv", newline="") as file:
        names = [row["name"] for row in csv.DictReader(file)]
    assert names == ["'" + name for name in changed] + kept + ["two lines"]
    assert read_events(tmp_path / "e.csv").tobytes() == events.tobytes()


def test_names_need_a_site_and_a_file(tmp_path):
    assert "no channel of this Slave has a name" in refused(
        "decode", RAW, "--names", "-o", tmp_path / "e.csv"
    )
    assert "single file" in refused("decode", RAW, "--names", "-o", tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("name", "warned"), [("e.json", True), ("e.feather", True), ("e.txt", False)])
def test_csv_under_a_misleading_name_is_written_with_a_warning(tmp_path, name, warned):
    result = cli("decode", SAMPLES / "paper.raw", "-o", tmp_path / name)
    assert ("is written as CSV" in result.stderr) == warned
    assert (tmp_path / name).read_text().startswith("channel,unix_ns")


def test_an_analysis_table_warns_too(tmp_path):
    with pytest.warns(DataWarning, match="written as CSV"):
        write_table(tmp_path / "pairs.jsonl", {"a": [1]})


def test_csv_that_version_0_1_wrote_under_the_name_jsonl(tmp_path):
    (tmp_path / "e.jsonl").write_bytes((RELEASED / "decoded.csv").read_bytes())
    assert len(read_events(tmp_path / "e.jsonl")) == 44


@pytest.mark.parametrize("form", ["paper", "ascii", "native"])
def test_a_boards_stream_is_to_be_decoded_first(tmp_path, form):
    (path := tmp_path / "run.dat").write_bytes((RELEASED / form / "slave0.raw").read_bytes())
    assert "decode it first" in refused("coincide", path, path, "--window", "1us")


def save_daq(path, table):
    records = table.to_records(index=False, column_dtypes={"who": "S4"})
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["triggers"] = records.view(np.ndarray).astype(records.dtype.descr)
    elif path.suffix == ".root":
        with uproot.recreate(path) as file:  # as an RNTuple
            file["triggers"] = awkward.Array({name: table[name].tolist() for name in table})
    elif path.suffix == ".jsonl":
        table.to_json(path, orient="records", lines=True)
    elif path.suffix == ".npy":
        np.save(path, records)
    else:
        getattr(table, f"to_{path.suffix[1:]}")(path, index=False)
    return path


@pytest.mark.parametrize("form", FORMATS)
def test_a_daqs_table_is_read_alike_from_every_format(tmp_path, form):
    table = pandas.DataFrame({"who": ["a", "=b"], "Time_Ticks": [T, T + 1], "energy": [-1.5, 2.25]})
    path = save_daq(tmp_path / f"daq.{form}", table)
    found = read_columns(path, ["time_ticks"], {"energy": Kind.FLOAT, "absent": Kind.FLOAT})
    assert {name: values.tolist() for name, values in found.named.items()} == {
        "time_ticks": [T, T + 1],
        "energy": [-1.5, 2.25],
    }
    assert found.place(1) == {"csv": "line 3", "jsonl": "line 2"}.get(form, "row 2")
    write_table(tmp_path / "copy.csv", read_columns(path, ["time_ticks"], keep_all=True).all)
    assert (tmp_path / "copy.csv").read_text() == f"who,Time_Ticks,energy\na,{T},-1.5\n'=b,{T + 1},2.25\n"
    with pytest.raises(InputError, match="ticks"):
        read_columns(path, ["ticks"])
    with pytest.raises(InputError, match="lost digits"):
        read_columns(save_daq(path, table.astype({"Time_Ticks": float})), ["time_ticks"])


def test_times_that_jq_has_rounded_are_refused_and_a_clock_of_100_ns_is_not(tmp_path):
    times = (T + np.sort(np.random.default_rng(0).integers(0, 10**11, 20))).tolist()
    path = tmp_path / "e.jsonl"
    line = '{"channel":0,"unix_ns":%d}\n'
    path.write_text("".join(line % Decimal(repr(float(time))) for time in times))
    with pytest.raises(InputError, match="lost digits"):
        read_events(path)
    path.write_text("".join(line % (time // 100 * 100) for time in times))
    assert len(read_events(path)) == 20


@pytest.mark.parametrize("form", FORMATS)
def test_another_slaves_table_is_refused_in_every_format(tmp_path, form):
    with open_writer(path := tmp_path / f"e.{form}") as writer:
        writer.write(EVENTS)
        writer.close({"slave": "surface"})
    assert len(read_events(path, "surface")) == len(EVENTS)
    with pytest.raises(InputError, match="events of surface, not of hall"):
        read_events(path, "hall")
