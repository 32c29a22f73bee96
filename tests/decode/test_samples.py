"""Files that version 0.1 wrote. Later versions must open them with the same result: never remake them."""

import json

import numpy as np

from deepstamp.formats import arrivals, status
from deepstamp.formats.link import State
from deepstamp.tables import read_table

from ..helpers import SAMPLES, cli, rows

# The stored table's `sigma_ns` has no allowance for the stream's two ends. These have it.
SIGMAS = "1.68 1.71 2.69 3.02 1.86 1.68 1.74 1.7 1.76 1.96 2.01 2.13 1.74 1.84 1.74 3.52 3.67 3.3 6.11"


def test_the_stream_and_the_site_give_the_same_table_and_summary(tmp_path):
    options = ("--site", SAMPLES / "site.toml", "--raw-columns", "--summary", tmp_path / "summary.json")
    found = rows(cli("decode", SAMPLES / "slave0.raw", *options).stdout)
    stored = rows((SAMPLES / "events.csv").read_text())
    for now, then, sigma in zip(found, stored, SIGMAS.split(), strict=True):
        assert list(now.items()) == list((then | {"sigma_ns": sigma}).items())
    then, now = (json.loads((folder / "summary.json").read_text()) for folder in (SAMPLES, tmp_path))
    del then["version"]
    assert {key: now[key] for key in then} == then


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
