"""Follows docs/tutorials/beam-gate.md, and checks its results."""

import json


def test_the_tutorial(reader):
    """Shortened. What the gate hears in that time depends on the computer's load."""
    changes = ("--count 24", "--count 8"), ("--seconds 10", "--seconds 3")
    reader.follow("tutorials/beam-gate.md", changes=changes, tolerances={'"unix_ns": #': "Infinity"})
    lines = [json.loads(line) for line in reader.printed[-1].splitlines() if line.startswith("{")]
    assert (lines[0]["reason"], lines[-1]["reason"]) == ("silence", "stopped")
    assert all(line["destination"] == "NORTH" for line in lines if line["state"] == "calibrate")
