"""Times whole processes of this checkout beside those of another version of deepstamp.

A child's peak memory starts from its parent's, so a script that uses this makes its inputs in children too.
"""

import compileall
import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
FIRST_RELEASE = "f2bb4a9"
LONG_RUN_S = 30  # a run that takes longer is not repeated


class Command(NamedTuple):
    arguments: list[object]
    output: Path
    checkout: Path


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_mb: float


def run(command: list[object], checkout: Path = ROOT) -> Cost:
    """What one Python process costs, with the package `deepstamp` of this checkout."""
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    environment["PYTHONPATH"] = str(checkout / "host")
    with tempfile.TemporaryFile() as log:
        begun = time.perf_counter()
        arguments = [sys.executable, *map(str, command)]
        child = subprocess.Popen(arguments, stdout=log, stderr=log, env=environment)
        _, status, usage = os.wait4(child.pid, 0)
        wall_s = time.perf_counter() - begun
        child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode:
            log.seek(0)
            sys.exit(f"{command} failed:\n{log.read().decode()}")
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Cost(wall_s, usage.ru_utime + usage.ru_stime, peak_bytes / 1e6)


def fastest(commands: dict[str, Command], repeats: int) -> dict[str, Cost]:
    """Each command's fastest run. They take turns, so that a change in the machine's load meets them all."""
    costs: dict[str, list[Cost]] = {name: [] for name in commands}
    for _ in range(repeats):
        for name, command in commands.items():
            if costs[name] and costs[name][0].wall_s > LONG_RUN_S:
                continue
            command.output.unlink(missing_ok=True)  # replacing a file makes some file systems flush it
            costs[name].append(run(command.arguments, command.checkout))
    return {name: min(runs) for name, runs in costs.items()}


def peer_checkout(against: str, folder: Path) -> Path:
    """A copy of the host package from a checkout, or from a revision of this repository.

    It and this checkout are compiled, as installing does.
    """
    peer = folder / "peer"
    if Path(against, "host").is_dir():
        shutil.copytree(Path(against, "host"), peer / "host")
    else:
        archive = subprocess.run(["git", "-C", ROOT, "archive", against, "host"], capture_output=True)
        if archive.returncode:
            sys.exit(f"--against: {against} is neither a checkout nor a revision: {archive.stderr.decode()}")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
            tar.extractall(peer, filter="data")
    for checkout in (ROOT, peer):
        compileall.compile_dir(checkout / "host", quiet=1)
    return peer


def print_row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)
