"""Follows docs/tutorials/time-of-flight.md, and checks its results."""

from pathlib import Path

import pytest

from ..helpers import rows

# What a change of the clock fit may do, which is to move each time by a nanosecond or two.
TOLERANCES = {
    "time of flight      #": "0.5",  # ns: a tenth of the statistical error
    "delay behind light  #": "0.5",
    "# (stat)": "0.1",
}


def test_the_tutorial(reader):
    reader.follow("tutorials/time-of-flight.md", tolerances=TOLERANCES)
    result = reader.names["result"]
    assert result["delay_ns"] == pytest.approx(60, abs=3 * result["stat_ns"])
    truth = rows(Path("beam/detector.csv").read_text())
    tags = zip(truth, rows(Path("tags.csv").read_text()), strict=True)
    assert sum((true["simulated"] == "signal") != (tag["spill"] == "on") for true, tag in tags) < 10
