"""What fine time costs `decode`: one stream with and without its lines' frames.

See docs/measurements/rates.md.

It fails if the lines more than double the CPU time.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from itertools import cycle
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).parent))  # so that `python -m` finds them too
from _peer import ROOT, fastest, print_row, run
from decode import DAY_S, Case, decoding, native_stream, pulse_cycles

# A child's peak memory starts from its parent's, so this process makes no input itself and loads no NumPy.

CASES = [
    Case("native", 1, 2 * DAY_S),
    Case("native", 100, 10_000),
    Case("native", 2500, 4000),
    Case("native", 250_000, 40),
]
OFFSET_PS = 6500
TAP_PS = 130
JITTER_PS = 60
UNCODED = 2e-4  # the share of the events that a calibration hides
MOST_RATIO = 2
FINE_SIGMA_NS = 0.3  # most events must be below it, or the lines' work was not done


def _codes(random: Any, after_beat_ps: Any) -> Any:
    """The codes of edges at these times after the beat that holds their sample, in a line of equal taps."""
    import numpy as np

    from deepstamp.formats import fine

    arrivals = after_beat_ps + OFFSET_PS + random.normal(0, JITTER_PS, len(after_beat_ps))
    beats = np.ceil(arrivals / fine.BEAT_PS).astype(int)
    counts = 1 + ((beats * fine.BEAT_PS - arrivals) // TAP_PS).astype(int)
    directions = random.integers(0, 2, len(beats))
    return fine.CODE.pack(count=counts, direction=directions, lag=beats - fine.FIRST_LAG, valid=1)


def _histograms(random: Any) -> Iterator[bytes]:
    """Payloads for each lane in turn, without end."""
    import numpy as np

    from deepstamp.formats import fine

    shares = np.diff(np.minimum(TAP_PS * np.arange(fine.BINS), fine.BEAT_PS), prepend=0) / fine.BEAT_PS
    for lane in cycle(range(fine.LANES)):
        head = fine.HISTOGRAM_HEAD.pack(version=fine.HISTOGRAM_VERSION, lane=lane)
        counts = random.multinomial(fine.HISTOGRAM_HITS // 2, shares, 2)
        yield fine.HISTOGRAM_HEAD.to_bytes(head) + counts.astype("<u2").tobytes()


def fine_stream(seconds: int, rate: float) -> Iterator[bytes]:
    """`native_stream`, as a fine build would send it."""
    import numpy as np

    from deepstamp.formats import fine, native
    from deepstamp.formats.native import Kind

    random = np.random.default_rng(0)
    ticks = pulse_cycles(np.arange(seconds)) * 10
    link_codes = iter(_codes(random, (ticks % 2 - 1) * 2000).tolist())
    codes = _codes(random, random.uniform(-2000, 0, 1 << 20))  # all events are in sample 0
    codes[random.random(len(codes)) < UNCODED] = 0
    pool = codes.astype("<u2").tobytes()
    histograms = _histograms(random)
    sequence = 0
    sent = 0  # histograms
    statuses = 0
    for data in native_stream(seconds, rate):
        header = native.HEADER.unpack(int.from_bytes(data[: native.HEADER_BYTES], "little"))
        payload = data[native.HEADER_BYTES : -4]
        frames = [(header["kind"], payload)]
        if header["kind"] == Kind.PACKET:
            start = int.from_bytes(payload, "little") | native.START.pack(code=next(link_codes))
            frames = [(Kind.PACKET, native.START.to_bytes(start))]
        elif header["kind"] == Kind.EVENTS:
            at = 2 * header["events"] % (len(pool) - 1024)
            frames.insert(0, (Kind.CODES, pool[at : at + len(payload) // 2] + bytes(len(payload) // 2 % 4)))
        else:
            while sent < fine.LANES * (1 + statuses / fine.HISTOGRAM_PERIOD_S):
                frames.append((Kind.HISTOGRAM, next(histograms)))
                sent += 1
            statuses += 1
        for kind, payload in frames:
            yield native.frame(
                kind, payload, sequence=sequence, events=header["events"], cycle=header["cycle"]
            )
            sequence += 1


def make(path: str, build: str, rate: str, seconds: str) -> None:
    stream = fine_stream if build == "fine" else native_stream
    with open(path, "wb") as file:
        file.writelines(stream(int(seconds), float(rate)))


def check(path: str) -> None:
    import numpy as np

    assert np.mean(np.load(path, mmap_mode="r")["sigma_ns"] < FINE_SIGMA_NS) > 0.9


def measure(case: Case, folder: Path, repeats: int) -> float:
    """Prints one row, and returns its ratio."""
    commands = {}
    for build in ("plain", "fine"):
        raw = folder / build / "slave0.raw"
        raw.parent.mkdir(exist_ok=True)
        run([__file__, "--make", raw, build, case.rate, case.seconds])
        commands[build] = decoding(raw, raw.with_suffix(".npy"), ROOT)
    costs = fastest(commands, repeats)
    run([__file__, "--check", commands["fine"].output])
    plain, fine = costs["plain"], costs["fine"]
    figures = [f"{plain.cpu_s:.2f}", f"{fine.cpu_s:.2f}", f"{fine.cpu_s / plain.cpu_s:.2f}"]
    print_row(*case.cells[1:], *figures, f"{plain.peak_mb:.0f}", f"{fine.peak_mb:.0f}")
    return fine.cpu_s / plain.cpu_s


def table(scale: float, repeats: int) -> None:
    print_row("Events a second", "Length", "Plain: CPU, s", "Fine: CPU, s", "Ratio", "Plain: MB", "Fine: MB")
    print("|" + "--:|" * 7)
    cases = [case._replace(seconds=max(round(case.seconds * scale), 20)) for case in CASES]
    with tempfile.TemporaryDirectory() as folder:
        worst = max(measure(case, Path(folder), repeats) for case in cases)
    if worst > MOST_RATIO:
        sys.exit(f"fine times cost {worst:.2f} times as much as plain ones; the limit is {MOST_RATIO}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the length of every stream")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--make", nargs=4, help=argparse.SUPPRESS)
    parser.add_argument("--check", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.make:
        make(*options.make)
    elif options.check:
        check(options.check)
    else:
        table(options.scale, options.repeats)


if __name__ == "__main__":
    main()
