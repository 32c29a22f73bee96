"""Follows docs/tutorials/beam-gate.md, and checks its results."""

import json


def test_the_tutorial(reader):
    """Shortened. What the gate hears in that time depends on the computer's load."""
    reader.follow("tutorials/beam-gate.md", changes=[("--seconds 10", "--seconds 3")])
    lines = [json.loads(line) for text in reader.printed for line in text.splitlines() if line[:1] == "{"]
    assert (lines[0]["reason"], lines[-1]["reason"]) == ("silence", "stopped")
    assert all(line["destination"] == "NORTH" for line in lines if line["state"] == "calibrate")
