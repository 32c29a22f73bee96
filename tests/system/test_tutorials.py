"""Runs the commands that the tutorials show, and holds them to what the pages say they print."""

import json
import re
import shlex
import socket
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from ..helpers import COMMAND, cli, rows

TUTORIALS = Path(__file__).parents[2] / "docs" / "tutorials"


def follow(page, changes=()):
    """What each command printed, and what the page shows under it."""
    text, steps = (TUTORIALS / page).read_text(encoding="utf-8"), []
    with ExitStack() as background:
        for block in re.findall(r"```console\n(.*?)```", text, re.S):
            for line, shown in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", block, re.M):
                for old, new in changes:
                    line = line.replace(old, new)
                program, *words = shlex.split(line)
                if program != "deepstamp":
                    subprocess.run(line, shell=True, check=True)
                elif words[-1] == "&":
                    job = background.enter_context(subprocess.Popen([*COMMAND, *words[:-1]]))
                    background.callback(lambda job=job: job.wait(120) and pytest.fail(f"{job.args} failed"))
                else:
                    result = cli(*words)
                    assert result.exit_code == 0, result.stderr
                    steps.append((result, shown.removesuffix("...\n")))
    (picture,) = re.findall(r"!\[.*\]\((.*)\)", text)
    assert Path(picture).read_bytes()[:4] == (TUTORIALS / picture).read_bytes()[:4] == b"\x89PNG"
    return steps


def assert_as_shown(steps):
    """But for the numbers, which depend on NumPy's generators."""
    for result, shown in steps:
        assert re.sub(r"[0-9]+", "0", shown) in re.sub(r"[0-9]+", "0", result.stdout + result.stderr)


def run_python(page):
    text = (TUTORIALS / page).read_text(encoding="utf-8").partition("## Python")[2]
    exec(re.search(r"```python\n(.*?)```", text, re.S)[1], names := {})
    return names


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_time_of_flight():
    assert_as_shown(follow("time-of-flight.md"))
    result = run_python("time-of-flight.md")["result"]
    assert result["delay_ns"] == pytest.approx(60, abs=3 * result["stat_ns"])
    truth = rows(Path("beam/detector.csv").read_text())
    tags = zip(truth, rows(Path("tags.csv").read_text()), strict=True)
    assert sum((true["simulated"] == "signal") != (tag["spill"] == "on") for true, tag in tags) < 10


def test_supernova():
    assert_as_shown(follow("supernova.md"))
    truth = next(row for row in rows(Path("star/detector.csv").read_text()) if row["simulated"] == "signal")
    decoded = rows(Path("events.csv").read_text())
    stamp = min(decoded, key=lambda row: abs(int(row["unix_ns"]) - int(truth["unix_ns"])))
    assert abs(int(stamp["unix_ns"]) - int(truth["unix_ns"])) <= 4
    times = [json.loads(path.read_text())["neutrino_time_utc"] for path in Path("alerts").iterdir()]
    assert times == [stamp["utc"]] * 2
    assert run_python("supernova.md")["burst"].first_unix_ns == int(stamp["unix_ns"])


def test_coincidences():
    assert_as_shown(follow("coincidences.md"))
    muons = sum(row["simulated"] == "signal" for row in rows(Path("muons/detector.csv").read_text())) / 2
    assert len(rows(Path("pairs.csv").read_text())) == pytest.approx(muons + 2, abs=6)
    assert run_python("coincidences.md")["found"].accidentals == pytest.approx(
        200e-9 * 1002 * 202 * 50, rel=0.05
    )


def test_beam_gate():
    """Shortened, and on a free port. What the gate hears in that time depends on the computer's load."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    changes = ("17750", str(port)), ("--count 24", "--count 8"), ("--seconds 10", "--seconds 3")
    lines = [json.loads(line) for line in follow("beam-gate.md", changes)[-1][0].stdout.splitlines()]
    assert (lines[0]["reason"], lines[-1]["reason"]) == ("silence", "stopped")
    assert all(line["destination"] == "NORTH" for line in lines if line["state"] == "calibrate")
