"""Takes status.png and report.png from simulated facilities. It needs Chromium, and about a minute."""

import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PICTURES = Path(__file__).resolve().parent
ADDRESS = "127.0.0.1:19464"
FACILITY = "--slaves 3 --format native"
CHANNELS = """
[slaves.slave0.channels]
0 = { name = "TPC trigger" }
3 = { name = "muon veto", min_rate = "10 Hz" }
"""


def deepstamp(arguments: str) -> list[str]:
    return [sys.executable, "-m", "deepstamp", *shlex.split(arguments)]


@contextmanager
def running(arguments: str, folder: Path) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen(deepstamp(arguments), cwd=folder, stdout=subprocess.PIPE) as process:
        try:
            yield process
        finally:
            process.terminate()


def photograph(url: str, name: str, width: int, height: int) -> None:
    options = f"--headless --no-sandbox --disable-background-networking --window-size={width},{height}"
    command = ["chromium", *options.split(), "--hide-scrollbars", f"--screenshot={PICTURES / name}", url]
    subprocess.run(command, check=True, capture_output=True)


def status_page(folder: Path) -> None:
    faults = "--fault channel-dead:3@15s --fault fiber-cut@25s"
    with running(f"simulate --live --out live {FACILITY} --event-rate 300 {faults}", folder) as facility:
        assert facility.stdout
        facility.stdout.readline()  # "ready"
        with (folder / "live/site.toml").open("a") as site:
            site.write(CHANNELS)
        with running(f"monitor --site live/site.toml --listen {ADDRESS}", folder):
            time.sleep(45)
            photograph(f"http://{ADDRESS}/status", "status.png", 1400, 420)


def report(folder: Path) -> None:
    faults = "--fault fiber-cut@2000s+300s --fault antenna-cut@5000s+30s"
    for arguments in (
        f"simulate --out run {FACILITY} --seconds 7200 --event-rate 1 {faults}",
        "report run -o report.html",
    ):
        subprocess.run(deepstamp(arguments), cwd=folder, check=True)
    photograph((folder / "report.html").as_uri(), "report.png", 1100, 885)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        status_page(Path(scratch))
        report(Path(scratch))
