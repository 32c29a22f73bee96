"""What version 0.1 published still works: its names, parameters and options, and the files that it wrote.

Everything in samples/released was written by that version, and must never be written again by a later one.
The streams are `simulate --seconds 40 --event-rate 1 --seed 3` in each format. `decoded.*` is `decode
--raw-columns` of the native one. `calibrated.toml` is the site from `init` after four `calibrate --write`.
"""

import csv
import gzip
import json
import shutil
import subprocess
import sys
from importlib import import_module
from importlib.metadata import entry_points

import numpy as np
import pytest

import deepstamp
from deepstamp import Site, read_events, read_metadata
from deepstamp.time.delays import Delays
from deepstamp_sim.truth import errors_ns, read_truth

from .helpers import FIGURE_5, SAMPLES, cli, decode
from .interface import PUBLISHED, command_interface, python_interface

RELEASED = SAMPLES / "released"
EVENTS = 44  # in truth.csv


def released_interface():
    lines = (line.split() for line in (RELEASED / "interface.txt").read_text().splitlines())
    return {name: words for name, *words in lines}


def by_position(words):
    positional = words[: words.index("*")] if "*" in words else words
    return [word.removesuffix("=") for word in positional]


def breaches(then, now):
    """How a call that fitted the parameters `then` could fail with those of `now`."""
    found = []
    if by_position(now)[: len(by_position(then))] != by_position(then):
        found.append(f"the order was {by_position(then)}")
    for word in then:
        if word != "*" and word not in now and f"{word}=" not in now:
            found.append(f"{word} is gone, or is no longer optional")
    for word in now:
        if word != "*" and not word.endswith("=") and word not in then:
            found.append(f"{word} is now required")
    return found


@pytest.mark.parametrize(
    ("now", "compatible"),
    [
        ("path site= * slave=", True),
        ("path= site= slave= new= * newer=", True),
        ("site= path * slave=", False),
        ("path * site= slave=", False),
        ("file site= * slave=", False),
        ("path site= * slave", False),
        ("path site= * slave= new", False),
        ("path site=", False),
    ],
)
def test_a_change_of_parameters_is_judged_rightly(now, compatible):
    assert (not breaches(["path", "site=", "*", "slave="], now.split())) == compatible


def test_every_released_name_parameter_and_option_is_still_there():
    now = python_interface() | command_interface()
    problems = {}
    for name, then in released_interface().items():
        if found := breaches(then, now[name]) if name in now else ["it is gone"]:
            problems[name] = found
    assert problems == {}


@pytest.mark.slow
@pytest.mark.parametrize("module", PUBLISHED)
def test_a_released_module_can_be_the_first_import(module):
    """A cycle of imports shows only in a new process."""
    statement = f"from {module} import {', '.join(PUBLISHED[module].split())}"
    subprocess.run([sys.executable, "-c", statement], check=True)


def test_no_submodule_hides_a_function_of_the_package():
    for module in PUBLISHED:
        import_module(module)
    assert set(PUBLISHED["deepstamp"].split()) <= set(deepstamp.__all__)
    for name in ("configure", "load", "record", "replay", "selftest"):
        assert callable(getattr(deepstamp, name))


def test_the_entry_points_load():
    (script,) = entry_points(group="console_scripts", name="deepstamp")
    assert script.load() is import_module("deepstamp.cli").main
    backends = {point.name: point.load() for point in entry_points(group="deepstamp.backends")}
    assert callable(backends["boards"].build)
    assert callable(backends["sim"].simulate)


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        (["deepstamp", "--version"], 0, deepstamp.__version__),
        (["deepstamp_boards.pinout"], 0, "| Signal |"),
        (["deepstamp_sim.demo", "absent.sbf"], 2, "absent.sbf: cannot read it"),  # `make demo` runs it whole
    ],
)
def test_the_modules_run(tmp_path, arguments, status, text):
    result = subprocess.run([sys.executable, "-m", *arguments], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == status
    assert text in result.stdout + result.stderr


@pytest.mark.parametrize(("form", "worst_ns"), [("paper", 6), ("ascii", 6), ("native", 2)])
def test_a_released_stream_decodes_whole(form, worst_ns):
    """The worst error allowed is a tick and a half of the records, and one sample of the frames."""
    decoder = deepstamp.Decoder(site=Site.load(RELEASED / "site.toml"))
    events = np.concatenate(list(deepstamp.decode_files([RELEASED / form / "slave0.raw"], decoder)))
    assert len(events) == EVENTS
    assert not events["flags"].any()
    assert np.abs(errors_ns(events, read_truth(RELEASED))).max() <= worst_ns
    assert [decoder.summary()[key] for key in ("format", "lost", "damaged_bytes")] == [form, 0, 0]


@pytest.mark.parametrize("form", ["paper", "ascii", "native"])
def test_a_released_recording_is_healthy(tmp_path, form):
    for path in (*RELEASED.glob("master.*"), RELEASED / "site.toml", *(RELEASED / form).iterdir()):
        shutil.copy(path, tmp_path)
    result = cli("diagnose", tmp_path, "--site", tmp_path / "site.toml", "--json")
    assert (result.exit_code, json.loads(result.stdout)["findings"]) == (0, [])


def test_the_released_site_from_init_loads():
    site = Site.load(RELEASED / "init.toml")
    assert list(site.slaves) == ["slave0", "slave1"]
    for slave in site.slaves.values():
        assert (slave.fiber_delay[0].ps, slave.fiber_delay[0].sigma_ps) == (45_977_000, 1000)
        assert (slave.allan_deviation, slave.board_id, slave.settings) == (1e-11, None, None)


def test_the_released_calibrations_move_events_as_the_file_says():
    site = Site.load(RELEASED / "calibrated.toml")
    plain, _ = decode(FIGURE_5, method="paper")
    moved, _ = decode(FIGURE_5, method="paper", site=site)
    added_ns = moved["unix_ns"] - plain["unix_ns"] + (moved["ps"] - plain["ps"]) / 1000
    fiber_ns = np.array([45000, 45000, 45981.499, 45981.499])
    channel_ns = np.array([212.5, 0, 212.5, 0])
    assert added_ns == pytest.approx(fiber_ns + 4.2 - channel_ns, abs=0.002)

    first_row_of_the_series = np.array([1798225440245440102])
    added_ps, uncalibrated = Delays.of(site, "slave0").at(first_row_of_the_series, np.array([0]))
    assert (added_ps.tolist(), uncalibrated.tolist()) == ([45_988_500 + 4200], [False])


def test_a_released_site_takes_a_new_calibration(tmp_path):
    site = shutil.copy(RELEASED / "calibrated.toml", tmp_path)
    before = Site.load(site).slaves["slave0"].fiber_delay
    options = ("--add", "fiber_delay", "--write", site, "--from", "2027-03-01")
    assert cli("calibrate", "offset", "46us", *options).exit_code == 0
    *older, newest = Site.load(site).slaves["slave0"].fiber_delay
    assert (tuple(older), newest.ps) == (before, 46_000_000)


@pytest.mark.parametrize("form", ["csv", "parquet", "h5", "npy"])
def test_a_released_table_opens_with_its_metadata(tmp_path, form):
    path = RELEASED / f"decoded.{form}"
    if form == "h5":  # it is kept compressed, being mostly padding
        path = tmp_path / "decoded.h5"
        path.write_bytes(gzip.decompress((RELEASED / "decoded.h5.gz").read_bytes()))
    events = read_events(path)
    with open(RELEASED / "decoded.csv", newline="") as file:
        expected = list(csv.DictReader(file))
    assert len(events) == len(expected) == EVENTS
    for name in ("channel", "unix_ns", "ps", "gps_ns", "coarse", "bias_ns", "ticks"):
        assert events[name].tolist() == [int(row[name]) for row in expected]
    assert events["sigma_ns"] == pytest.approx([float(row["sigma_ns"]) for row in expected], abs=0.005)
    assert not events["flags"].any()

    described = json.loads((RELEASED / "decoded.csv.json").read_text())
    del described["csv"]  # the CSV's fingerprint
    assert read_metadata(path) == described
