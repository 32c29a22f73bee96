"""The command `decode`: its inputs, outputs and exit status."""

import gzip
import json
import random
import subprocess
import sys

import numpy as np
import pyarrow.csv
import pytest
import zstandard

from deepstamp import NO_TIME

from ..helpers import COMMAND, FIGURE_5, SAMPLES, cli, paper_stream, process, record, refused, rows

RAW = (SAMPLES / "slave0.raw").read_bytes()
TABLE = cli("decode", SAMPLES / "slave0.raw", "--site", SAMPLES / "site.toml", "--raw-columns").stdout
OPTIONS = ("--fiber-delay", "45977ns", "--raw-columns", "--strict")
PZSTD_HEAD = bytes.fromhex("502a4d18 04000000 00000000")


def saved(folder, data, name="in.raw"):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_bytes(data)
    return folder / name


FORMS = {
    "gzip": gzip.compress(RAW),
    "gzip twice": gzip.compress(RAW[:100]) + gzip.compress(RAW[100:]),
    "zstd": zstandard.compress(RAW),
    "zstd twice": zstandard.compress(RAW[:100]) + zstandard.compress(RAW[100:]),
    "pzstd of UTF-16": PZSTD_HEAD + zstandard.compress(RAW.decode().encode("utf-16")),
    "CRLF": RAW.replace(b"\n", b"\r\n"),
    "UTF-16": RAW.decode().encode("utf-16"),
    "byte-order mark": RAW.decode().encode("utf-8-sig"),
    "no last line end": RAW[:-1],
}


@pytest.mark.parametrize("form", FORMS)
def test_however_it_was_saved(tmp_path, form):
    result = cli("decode", saved(tmp_path, FORMS[form]), *OPTIONS)
    assert (result.exit_code, result.stdout) == (0, TABLE)


def test_standard_input():
    result = process("decode", "-", *OPTIONS, input=gzip.compress(RAW))
    assert (result.returncode, result.stdout.decode()) == (0, TABLE)


def test_a_folder_is_one_stream_in_numeric_order(tmp_path):
    for n in range(12):
        saved(tmp_path, RAW[n * 90 : (n + 1) * 90], f"slave1/{n}.raw")
    saved(tmp_path, FIGURE_5, "slave10.raw")
    saved(tmp_path, (SAMPLES / "master.raw").read_bytes(), "master.raw")
    saved(tmp_path, b"[slaves.slave1]\n[slaves.slave10]", "site.toml")
    site = ("--site", tmp_path / "site.toml")
    assert cli("decode", tmp_path, *site, "--slave", "slave1", *OPTIONS).stdout == TABLE
    assert "several Slaves (slave1, slave10)" in refused("decode", tmp_path, *site)


def test_another_slaves_delay_is_never_used(tmp_path):
    raw = saved(tmp_path, RAW, "slave1.raw")
    assert "no Slave named slave1" in refused("decode", raw, "--site", SAMPLES / "site.toml")


@pytest.mark.parametrize(
    "cut",
    [gzip.compress(RAW)[:-30], zstandard.compress(RAW[:600]) + zstandard.compress(RAW[600:])[:-9]],
    ids=["gz", "zst"],
)
def test_a_cut_archive_gives_what_it_has(tmp_path, cut):
    result = cli("decode", saved(tmp_path, cut), *OPTIONS)
    assert result.exit_code == 1
    assert "cut short" in result.stderr
    ticks = [row["ticks"] for row in rows(result.stdout)]
    assert len(ticks) > 5
    assert ticks == [row["ticks"] for row in rows(TABLE)][: len(ticks)]


WRONG = {
    "it is empty": b"",
    "no Slave's records": random.Random(0).randbytes(3000),
    "Master's status stream": (SAMPLES / "master.raw").read_bytes(),
    "table of times": TABLE.encode(),
    "cut short or damaged": gzip.compress(RAW)[:15],
}


@pytest.mark.parametrize(
    ("command", "cause"),
    [("decode", cause) for cause in WRONG] + [("replay", cause) for cause in WRONG if "Master" not in cause],
)
def test_a_file_of_another_kind(tmp_path, command, cause):
    message = refused(command, saved(tmp_path, WRONG[cause]))
    assert "in.raw" in message
    assert cause in message


def test_a_receivers_capture(gnss):
    assert "simulate --gnss" in refused("decode", gnss / "abhiyaan_001.sbf")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("decode gone.raw", "gone.raw: cannot read it"),
        ("decode empty", "no .raw file"),
        ("decode in.txt --site gone.toml", "gone.toml: cannot read it"),
        ("decode in.txt --fiber-delay 45977", "no unit"),
        ("decode in.txt --method best", "fit, paper"),
        ("decode in.txt --bias gps", "receiver, none"),
        ("decode in.txt -o in.txt", "is an input"),
        ("decode in.txt --summary empty/../in.txt", "is an input"),
        ("decode in.txt -o x --summary x", "two outputs"),
        ("decode in.txt --summary -", "both"),
        ("decode in.txt -o gone/out.csv", "no such folder"),
        ("decode in.txt old.csv -o out.csv --summary out.json", "old.csv: it is a table"),
        ("decode in.txt gone.raw -o old.csv", "gone.raw"),
        ("replay in.txt --speed 0", "--speed"),
        ("read gone", "gone: there is no such port"),
        ("read in.txt", "use `deepstamp decode`"),
    ],
)
def test_a_refusal_changes_no_file(tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    files = {
        saved(tmp_path, data, name): data for name, data in (("in.txt", RAW), ("old.csv", TABLE.encode()))
    }
    (tmp_path / "empty").mkdir()
    assert cause in refused(*arguments.split())
    assert {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()} == files


def test_standard_input_is_not_overwritten(tmp_path):
    path = saved(tmp_path, RAW, "in.txt")
    with open(path) as file:
        assert process("decode", "-", "-o", path, stdin=file).returncode == 2
    assert path.read_bytes() == RAW


def test_dev_stdout_appends_where_the_shell_does(tmp_path):
    with open(saved(tmp_path, b"before\n", "all.csv"), "a") as file:
        subprocess.run(
            [*COMMAND, "decode", SAMPLES / "slave0.raw", *OPTIONS, "-o", "/dev/stdout"], stdout=file
        )
    assert (tmp_path / "all.csv").read_text() == "before\n" + TABLE


def test_a_fragment_at_the_end_is_counted_and_only_strict_fails(tmp_path):
    raw = saved(tmp_path, FIGURE_5 + b"#@2 -000372 0921479180 001327")
    result = cli("decode", raw, "-o", tmp_path / "out.csv", "--summary", "-")
    summary = json.loads(result.stdout)
    assert (result.exit_code, summary["events"], summary["damaged_bytes"]) == (0, 4, 26)
    assert cli("decode", raw, "--strict").exit_code == 1


def test_a_closed_pipe_is_not_an_error(tmp_path):
    raw = saved(tmp_path, paper_stream((921_479_180 + 10 * n, 50_000_000) for n in range(3000)))
    with subprocess.Popen([*COMMAND, "decode", raw], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        assert child.stdout.readline().startswith(b"channel,")
        child.stdout.close()
        assert (child.stderr.read(), child.wait()) == (b"", 0)


def test_an_unknown_time_rounds_no_other(tmp_path):
    raw, out = saved(tmp_path, record(5, 0, 2**32 - 1) + FIGURE_5), tmp_path / "out.csv"
    cli("decode", raw, "--method", "paper", "--fiber-delay", "45977ns", "-o", out)
    by_numpy = np.genfromtxt(out, delimiter=",", names=True, dtype=None, encoding="utf-8")["unix_ns"]
    for column in (by_numpy, pyarrow.csv.read_csv(out)["unix_ns"].to_numpy()):
        assert column[:2].tolist() == [NO_TIME, 1481027901053156338]
        assert np.isnat(column.astype("M8[ns]")).tolist() == [True, False, False, False, False]


@pytest.mark.slow
def test_the_host_package_needs_no_gateware_tools():
    script = """
import importlib, pkgutil, sys, deepstamp
for module in pkgutil.walk_packages(deepstamp.__path__, "deepstamp."):
    if module.name != "deepstamp.__main__":
        importlib.import_module(module.name)
print(*{name.partition(".")[0] for name in sys.modules})
"""
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "numpy" in loaded
    assert not [name for name in loaded if name.startswith(("amaranth", "cocotb", "deepstamp_"))]
