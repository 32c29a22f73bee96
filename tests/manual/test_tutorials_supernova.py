"""Follows docs/tutorials/supernova.md, and checks its results."""

import json
from pathlib import Path

from ..helpers import rows

# What a change of the clock fit may do, which is to move each time by a nanosecond or two.
TOLERANCES = {"T#Z_": "4e-9"}  # seconds, in an alert's name: one tick of the Slave's counter


def test_the_tutorial(reader):
    reader.follow("tutorials/supernova.md", tolerances=TOLERANCES)
    truth = next(row for row in rows(Path("star/detector.csv").read_text()) if row["simulated"] == "signal")
    decoded = rows(Path("events.csv").read_text())
    stamp = min(decoded, key=lambda row: abs(int(row["unix_ns"]) - int(truth["unix_ns"])))
    assert abs(int(stamp["unix_ns"]) - int(truth["unix_ns"])) <= 4
    times = [json.loads(path.read_text())["neutrino_time_utc"] for path in Path("alerts").iterdir()]
    assert times == [stamp["utc"]] * 2
    assert reader.names["burst"].first_unix_ns == int(stamp["unix_ns"])
