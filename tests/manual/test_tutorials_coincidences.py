"""Follows docs/tutorials/coincidences.md, and checks its results."""

import statistics
from pathlib import Path

import pytest

from ..helpers import rows

# What a change of the clock fit may do, which is to move each time by a nanosecond or two.
TOLERANCES = {
    "# pairs from": "1",  # one at the window's edge
    "# expected by chance": "0.1",
    "# Hz over": "0.002",  # that 0.1 over the run's 50 s
}


def test_the_tutorial(reader):
    reader.follow("tutorials/coincidences.md", tolerances=TOLERANCES)
    muons = sum(row["simulated"] == "signal" for row in rows(Path("muons/detector.csv").read_text())) / 2
    assert len(rows(Path("pairs.csv").read_text())) == pytest.approx(muons + 2, abs=6)
    found = reader.names["found"]
    assert found.accidentals == pytest.approx(200e-9 * 1002 * 202 * 50, rel=0.05)
    assert statistics.median(found.table()["difference_ns"]) == pytest.approx(4670, abs=2)  # the page's peak
