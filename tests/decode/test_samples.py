"""Files that version 0.1 wrote. Later versions must open them with the same result: never remake them."""

import json

import numpy as np
import pytest

from deepstamp.formats import arrivals, status
from deepstamp.formats.link import State
from deepstamp.tables import read_table

from ..helpers import SAMPLES, cli, rows


def picoseconds(row):
    return int(row["unix_ns"]) * 1000 + int(row["ps"])


def test_the_stream_and_the_site_give_the_same_table_and_summary(tmp_path):
    options = ("--site", SAMPLES / "site.toml", "--raw-columns", "--summary", tmp_path / "summary.json")
    found = rows(cli("decode", SAMPLES / "slave0.raw", *options).stdout)
    stored = rows((SAMPLES / "events.csv").read_text())
    for now, then in zip(found, stored, strict=True):
        assert list(now) == list(then)
        assert all(now[name] == then[name] for name in ("channel", "flags", "coarse", "bias_ns", "ticks"))
        assert abs(picoseconds(now) - picoseconds(then)) < 1000 * float(now["sigma_ns"])
    then, now = (json.loads((folder / "summary.json").read_text()) for folder in (SAMPLES, tmp_path))
    del then["version"]
    assert {key: now[key] for key in then} == then


@pytest.mark.parametrize(
    ("raw", "truth", "rounding_ns"),
    [("slave0.raw", "truth.csv", 4 / 6**0.5), ("native.raw", "native-truth.csv", 2 / 12**0.5)],
)
def test_sigma_bounds_the_true_errors(raw, truth, rounding_ns):
    """ASCII rounds two edges to 4 ns, and frames round one to 2 ns. No honest sigma is below that."""
    found = rows(cli("decode", SAMPLES / raw, "--site", SAMPLES / "site.toml").stdout)
    true = rows((SAMPLES / truth).read_text())
    errors = np.array([picoseconds(a) - picoseconds(b) for a, b in zip(found, true, strict=True)]) / 1000
    sigmas = np.array([float(row["sigma_ns"]) for row in found])
    assert not any(row["flags"] for row in found)
    assert np.abs(errors / sigmas).max() < 3.5
    assert 0.3 < np.sqrt(np.mean((errors / sigmas) ** 2)) < 1.4
    assert rounding_ns <= sigmas.min() <= np.median(sigmas) < 2.5 * rounding_ns


def test_the_table_agrees_with_the_truth():
    found, truth = (
        read_table(SAMPLES / name, ("channel", "unix_ns")) for name in ("events.csv", "truth.csv")
    )
    assert len(found["channel"]) == 19
    assert np.array_equal(found["channel"], truth["channel"])
    assert np.abs(found["unix_ns"] - truth["unix_ns"]).max() <= 5


def test_the_masters_stream():
    frames = list(status.frames((SAMPLES / "master.raw").read_bytes()))
    first = (1_772_366_400 + 18 - 1_388_880_000) * 10  # 2026-03-01T12:00:00Z
    marks = [frame["coarse"] for frame in frames if frame["state"] == State.MARK]
    assert marks == list(range(first + 30, first + 120, 10))
    assert frames[-1]["leap"] == 18


def test_the_arrival_times():
    table = read_table(arrivals.path_for(SAMPLES / "slave0.raw"), arrivals.COLUMNS)
    lines = (SAMPLES / "slave0.raw").read_bytes().splitlines()
    assert table["bytes"][-1] == 34 * len(lines)
    ends = [34 * (n + 1) for n, line in enumerate(lines) if b"A" not in line]
    happened = [int(row["unix_ns"]) for row in rows((SAMPLES / "truth.csv").read_text())]
    waits = table["unix_ns"][np.searchsorted(table["bytes"], ends)] - happened
    assert ((waits > 0) & (waits < 1.1e9)).all()
