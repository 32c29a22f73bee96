"""The manual's client, against a simulated facility, `record` and `serve`, each in its own process."""

import os
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from deepstamp import NO_TIME, DataWarning, load
from tests.fakes.live import live_facility
from tests.helpers import COMMAND

PAGE = (Path(__file__).parents[2] / "docs/tasks/live-events.md").read_text()
RESUMING = re.search(r"```python\n(import http\.client.*?) +break  # ", PAGE, re.DOTALL)[1]
ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "DEEPSTAMP_TOKEN"} | {
    "no_proxy": "*",
    "PYTHONUNBUFFERED": "1",
}


class Laboratory:
    def __init__(self, folder, stack):
        self.folder = folder
        self._stack = stack
        options = ("--format", "native", "--pulse-rate", 10, "--event-rate", 100)
        self.facility = stack.enter_context(live_facility(folder / "sim", *options))
        self.address = "127.0.0.1:0"

    def start(self, *command):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        child = self._stack.enter_context(
            subprocess.Popen(command, cwd=self.folder, env=ENVIRONMENT, **pipes)
        )
        self._stack.callback(child.kill)
        return child

    def record(self):
        child = self.start(*COMMAND, "record", "--site", "sim/site.toml", "--out", "data", "--rotate", "2s")
        assert any(" recording " in line for line in child.stdout)
        return child

    def serve(self):
        child = self.start(*COMMAND, "serve", "data", "--site", "sim/site.toml", "--listen", self.address)
        self.address = re.search(r"http://(.*)/events", child.stdout.readline())[1]
        return child

    def example(self, text):
        return text.replace("127.0.0.1:9465", self.address)


@pytest.fixture
def laboratory(tmp_path):
    with ExitStack() as stack:
        yield Laboratory(tmp_path, stack)


def test_the_manuals_client_misses_and_repeats_nothing_though_serve_and_record_are_killed(laboratory):
    recorder = laboratory.record()
    server = laboratory.serve()
    client = laboratory.start(sys.executable, "-c", laboratory.example(RESUMING))
    rows = []
    notices = []

    def read(count):
        """Until that many more rows with a time have come."""
        for line in client.stdout:
            if line.startswith("#"):
                notices.append(line)
                continue
            rows.append(tuple(map(int, line.split())))
            count -= rows[-1][1] != NO_TIME
            if not count:
                return
        raise AssertionError("the client has ended")

    read(100)
    server.kill()
    server.wait()
    server = laboratory.serve()
    read(200)
    recorder.kill()
    recorder.wait()
    recorder = laboratory.record()
    while not any(line.startswith("# gap cause=start") for line in notices):
        read(10)
    read(100)
    for child in (server, recorder):
        child.terminate()
        assert child.wait(60) == 0
    assert "Traceback" not in server.stdout.read()

    with pytest.warns(DataWarning):
        decoded = load(laboratory.folder / "data", site=laboratory.facility.site, slave="slave0")
    channels, times = np.array(rows).T
    timed = np.flatnonzero(times != NO_TIME)
    first = np.argmin(np.abs(decoded["unix_ns"].clip(0) - times[timed[0]])) - timed[0]
    same = decoded[first : first + len(rows)]
    assert channels.tolist() == same["channel"].tolist()
    assert np.abs(times - same["unix_ns"])[timed].max() < 1000
