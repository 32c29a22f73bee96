"""One Slave's archive on one Dask worker and on two. See docs/measurements/performance.md."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parent))  # so that `python -m` finds them too
from _peer import print_row
from decode import DAY_S, Case, ascii_stream, native_stream

import deepstamp
from deepstamp.raw.folder import file_name

CASES = {
    "ascii-low": Case("ascii", 1, 8 * DAY_S),
    "ascii-rare": Case("ascii", 0.01, 16 * DAY_S),
    "native-low": Case("native", 1, 4 * DAY_S),
    "ascii-high": Case("ascii", 2500, 8000),
    "native-high": Case("native", 250_000, 160),
}
FIRST_NAME_MS = 1_772_366_400_000  # about the streams' first label
WANTED = 1.6


def record(case: Case, folder: Path) -> None:
    """Writes a file for each hour, named as `record` names them."""
    stream = (ascii_stream if case.form == "ascii" else native_stream)(case.seconds, case.rate)
    whole = folder / "whole"
    with open(whole, "wb") as file:
        file.writelines(stream)
    hour_bytes = whole.stat().st_size * 3600 // case.seconds + 1
    with open(whole, "rb") as file:
        for hour in range(-(-case.seconds // 3600)):
            name = file_name("slave0", FIRST_NAME_MS + hour * 3_600_000, after_gap=not hour)
            (folder / name).write_bytes(file.read(hour_bytes))
    whole.unlink()


@contextmanager
def cluster(workers: int, folder: Path) -> Iterator[str]:
    """The address of a scheduler on loopback, which has this many workers of one thread."""
    from distributed import Client

    found = folder / f"scheduler{workers}.json"
    shared = ["--scheduler-file", found, "--host", "127.0.0.1", "--no-dashboard"]
    shared += ["--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", "--nthreads", "1", "--no-nanny", "--local-directory", folder]
    with ExitStack() as stack:
        for role in (["scheduler", "--port", "0"], *[worker] * workers):
            command = [sys.executable, "-m", "dask", *map(str, role + shared)]
            child = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(child.kill)
        with Client(scheduler_file=found, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=120)
            client.run(exec, "import deepstamp.decode.archive, pyarrow.parquet")
            address = client.scheduler.address
        yield address


def timed(raw: Path, out: Path, address: str) -> tuple[float, tuple[int, int]]:
    """The seconds that a fresh archive takes; and its count and checksum of events."""
    shutil.rmtree(out, ignore_errors=True)
    begun = time.perf_counter()
    summary = deepstamp.decode_archive(raw, out, fiber_delay="45977 ns", scheduler=address)["slave0"]
    seconds = time.perf_counter() - begun
    crc = 0
    for path in sorted(out.rglob("*.parquet")):
        crc = zlib.crc32(path.read_bytes(), crc)
    return seconds, (summary["events"], crc)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}; by default all")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print_row("Format", "Events a second", "Length", "One worker", "Two workers", "Ratio")
    print_row("---", *["--:"] * 5)
    slow = []
    with tempfile.TemporaryDirectory() as text, ExitStack() as stack:
        folder = Path(text)
        addresses = [stack.enter_context(cluster(workers, folder)) for workers in (1, 2)]
        for name in arguments.cases or CASES:
            raw = folder / "raw"
            raw.mkdir()
            record(CASES[name], raw)
            runs = [
                [timed(raw, folder / "out", address) for address in addresses]
                for _ in range(arguments.repeats)
            ]
            if len({result for run in runs for _, result in run}) > 1:
                sys.exit(f"{name}: the Parquet files depend on the number of workers")
            one_s, two_s = (min(seconds for seconds, _ in column) for column in zip(*runs, strict=True))
            print_row(*CASES[name].cells, f"{one_s:.1f} s", f"{two_s:.1f} s", f"{one_s / two_s:.2f}")
            if one_s / two_s < WANTED:
                slow.append(name)
            shutil.rmtree(raw)
    if slow:
        print(f"Under {WANTED} times as fast: {', '.join(slow)}. Were both cores idle?")


if __name__ == "__main__":
    main()
