"""Follows docs/tutorials/muons-tonight.md, and checks its muons against those that were simulated."""

import re
from pathlib import Path

import numpy as np

from ..helpers import rows
from .pages import DOCS

PAGE = "tutorials/muons-tonight.md"


def test_the_tutorial(reader):
    reader.follow(PAGE)
    pulses = rows(Path("paddles/detector.csv").read_text())
    signal_ns = np.sort([int(row["unix_ns"]) for row in pulses if row["simulated"] == "signal"])
    muons = np.split(signal_ns, np.flatnonzero(np.diff(signal_ns) > 100) + 1)
    true_ns = np.array([muon[0] for muon in muons if len(muon) == 3])
    found_ns = np.array([int(row["unix_ns"]) for row in rows(Path("muons.csv").read_text())])
    assert len(found_ns) == len(true_ns) > 80
    assert np.abs(found_ns - true_ns).max() < 15  # a crystal in a draught


def test_the_pins_are_those_of_the_reference():
    reference = (DOCS / "reference/pins.md").read_text(encoding="utf-8")
    pins = re.findall(r"\| `(\w+)` \| (\d+) ", (DOCS / PAGE).read_text(encoding="utf-8"))
    assert len(pins) == 10
    for signal, pin in pins:
        assert re.search(rf"\| `{signal}` \|.*\| pin {pin},", reference)
