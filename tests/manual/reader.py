"""Follows a page as its reader would: from the top, in an empty folder."""

import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, redirect_stdout, suppress
from io import StringIO
from pathlib import Path

from ..helpers import cli
from .pages import DOCS, ROOT, blocks
from .printed import assert_printed

DEADLINE_S = 300
# The commands that install deepstamp and test it are not run again from inside a test. CI runs them.
_SETTING_UP = re.compile(r"(make|pip install|python3 -m venv|\. \.venv/bin/activate)\b")

_SHELL_SYNTAX = re.compile(r"[|<>*$;&]")
_REAL_DATA = re.compile(r"<!-- data: (\S+) = (\w+)/(\S+) -->")
_LOCAL_PORT = re.compile(r"(?<=127\.0\.0\.1:)[0-9]+")


def _free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


class Reader:
    """Runs examples in the current folder. Leaving its `with` block stops those that run in the background.

    `printed` has the output of each command and Python block, and `names` what those blocks defined.
    """

    def __init__(self, request):
        self.printed = []
        self.names = {}
        self._request = request
        self._jobs = ExitStack()
        self._tolerances = {}
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self._environment = os.environ | {"PATH": path}

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._jobs.close()

    def follow(self, page, *, changes=(), tolerances=None, slow=False):
        """Runs the page's examples, and checks what they print.

        `changes` are pairs of old and new text, to shorten a run. `slow` includes those that take minutes.
        """
        text = (DOCS / page).read_text(encoding="utf-8")
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        ports = {port: _free_port() for port in _LOCAL_PORT.findall(text)}
        text = _LOCAL_PORT.sub(lambda port: ports[port[0]], text)
        for name, fixture, path in _REAL_DATA.findall(text):
            Path(name).symlink_to(self._request.getfixturevalue(fixture) / path)

        self._tolerances = tolerances or {}
        for block in blocks(text):
            if not block.needs_hardware and (slow or not block.takes_minutes):
                self._follow_block(block)

    def _follow_block(self, block):
        if block.file:
            path, mode = block.file
            with path.open(mode, encoding="utf-8") as file:
                file.write(block.text)
        elif block.language == "python":
            with redirect_stdout(StringIO()) as output:
                exec(block.text, self.names)
            self.printed.append(output.getvalue())
        elif block.language == "output":
            assert_printed(block.text, self.printed[-1], self._tolerances)
        for command in block.commands:
            line = command.bare
            if _SETTING_UP.match(line) and not block.takes_minutes:
                continue
            if line.endswith("&"):
                self._start(line.removesuffix("&"), command.shown)
            else:
                self._run(line, command.shown, command.line.endswith("# exit status 1"))

    def _run(self, line, shown, finds_something):
        program, *words = shlex.split(line)
        if program == "cd":
            os.chdir(*words)
            return
        if program == "deepstamp" and not _SHELL_SYNTAX.search(re.sub(r'"[^"$]*"', "", line)):
            result = cli(*words)
            status, printed = result.exit_code, result.output
        else:
            folder = ROOT if program == "make" else None
            shell = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "cwd": folder}
            limit_s = None if program == "make" else DEADLINE_S
            command = ["bash", "-o", "pipefail", "-c", line]
            done = subprocess.run(command, env=self._environment, timeout=limit_s, **shell)
            status, printed = done.returncode, done.stdout
        assert status == int(finds_something), f"{line}\nended with status {status}:\n{printed}"
        assert_printed(shown, printed, self._tolerances)
        self.printed.append(printed)

    def _start(self, line, shown):
        """Starts a command in the background, and waits until it has printed what the page shows."""
        log = Path(self._jobs.enter_context(tempfile.TemporaryDirectory()), "log")
        with log.open("w") as file:
            output = {"stdout": file, "stderr": subprocess.STDOUT}
            job = subprocess.Popen(["bash", "-c", line], env=self._environment, process_group=0, **output)
        self._jobs.callback(_stop, job, line, log)
        deadline = time.monotonic() + DEADLINE_S
        while True:
            is_last_try = job.poll() is not None or time.monotonic() > deadline
            try:
                assert_printed(shown, log.read_text(), self._tolerances)
                return
            except AssertionError:
                if is_last_try:
                    raise
            time.sleep(0.1)


def _stop(job, line, log):
    with suppress(ProcessLookupError):
        os.killpg(job.pid, signal.SIGTERM)
    status = job.wait(DEADLINE_S)
    assert status in (0, -signal.SIGTERM), f"{line}\nended with status {status}:\n{log.read_text()}"
