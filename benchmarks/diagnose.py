"""`diagnose` and `report` against an earlier version of themselves. See docs/measurements/performance.md."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))  # so that `python -m` finds it too
from _peer import FIRST_RELEASE, ROOT, Command, fastest, peer_checkout, print_row

DAY_S = 86400


def simulate(recording: Path, form: str, days: float) -> None:
    """A healthy Master and Slave, with one event a second."""
    options = ["--out", str(recording), "--format", form, "--seconds", str(days * DAY_S), "--event-rate", "1"]
    subprocess.run([sys.executable, "-m", "deepstamp", "simulate", *options], check=True, capture_output=True)


def command(name: str, recording: Path, page: Path, checkout: Path) -> Command:
    """`diagnose` fails if it has a finding. `report` writes `page`."""
    options = ["-o", page] if name == "report" else []
    return Command(["-m", "deepstamp", name, recording, *options], page, checkout)


def measure(options: argparse.Namespace, folder: Path) -> None:
    checkouts = {"ours": ROOT, "peer": peer_checkout(options.against, folder)}
    pages = {who: folder / f"{who}.html" for who in checkouts}
    print_row("Command", "Format", "CPU, s", "Peak MB", f"{options.against}: CPU, s", "MB", "CPU ratio")
    print("|---|---|" + "--:|" * 5)
    for form in ("ascii", "native"):
        recording = folder / form
        simulate(recording, form, options.days)
        for name in ("diagnose", "report"):
            commands = {who: command(name, recording, pages[who], checkouts[who]) for who in checkouts}
            ours, peer = fastest(commands, options.repeats).values()
            figures = [text for cost in (ours, peer) for text in (f"{cost.cpu_s:.2f}", f"{cost.peak_mb:.0f}")]
            print_row(f"`{name}`", form, *figures, f"{peer.cpu_s / ours.cpu_s:.1f}")
        if not all("Healthy: no findings" in page.read_text() for page in pages.values()):
            sys.exit(f"a report on the healthy recording in format {form} does not call it healthy")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default=FIRST_RELEASE, metavar="PATH_OR_GIT_REVISION")
    parser.add_argument("--days", type=float, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        measure(options, Path(folder))


if __name__ == "__main__":
    main()
