"""`decode` against an earlier version of itself, pandas and Polars. See docs/measurements/performance.md."""

import argparse
import os
import sys
import tempfile
import zlib
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

sys.path.insert(0, str(Path(__file__).parent))  # so that `python -m` finds it too
from _peer import FIRST_RELEASE, ROOT, Command, Cost, fastest, peer_checkout, print_row, run

# A child's peak memory starts from its parent's, so this process makes no input itself and loads no NumPy.

LABEL = 3_835_000_000  # 2026-03-01
CYCLES = 50_000_010.685  # in a second
DAY_S = 86400
BIAS_NS = 15  # the sawtooth's height, either way

# The paper's formula, with D from the monitoring record that closes each event's interval.
FORMULA = """
monitor = np.flatnonzero(kind == 10)
event = np.flatnonzero(kind != 10)
cycles = count[monitor[np.minimum(np.searchsorted(monitor, event), len(monitor) - 1)]]
fine = np.rint(4 * count[event] / (cycles / 50e6)).astype(np.int64)
unix_ns = coarse[event] * 10**8 + fine - bias[event] + (1388880000 - 18) * 10**9 + 45977
table = np.empty(len(event), [("channel", "i1"), ("unix_ns", "i8")])
table["channel"], table["unix_ns"] = kind[event], unix_ns
np.save(sys.argv[2], table)
"""
PANDAS = """
import sys, numpy as np, pandas as pd
kinds = pd.CategoricalDtype([f"#@{letter}" for letter in "0123456789A"])
frame = pd.read_csv(sys.argv[1], sep=" ", header=None, dtype={0: kinds, 1: "i8", 2: "i8", 3: "i8"})
kind, bias, coarse, count = frame[0].cat.codes.to_numpy(), *(frame[n].to_numpy() for n in (1, 2, 3))
"""
POLARS = """
import sys, numpy as np, polars as pl
kinds = pl.Enum([f"#@{letter}" for letter in "0123456789A"])
schema = {"kind": kinds, "bias": pl.Int64, "coarse": pl.Int64, "count": pl.Int64}
frame = pl.read_csv(sys.argv[1], separator=" ", has_header=False, schema=schema)
kind, bias, coarse, count = (column.to_physical().to_numpy() for column in frame)
"""
LIBRARIES = {"pandas": PANDAS, "Polars": POLARS}


class Case(NamedTuple):
    form: str
    rate: float  # events a second
    seconds: int

    @property
    def cells(self) -> list[str]:
        """The first columns of its rows."""
        rate = f"{self.rate:,g}" if self.rate >= 1 else f"1/{1 / self.rate:,g}"
        length = f"{self.seconds / DAY_S:.3g} days" if self.seconds >= DAY_S else f"{self.seconds:,} s"
        return [self.form, rate, length]


CASES = {
    "days": [Case("ascii", 1, 2 * DAY_S), Case("native", 1, 2 * DAY_S)],
    "weeks": [Case("ascii", 1, 14 * DAY_S), Case("native", 1, 14 * DAY_S)],
    "busy": [Case("ascii", 2500, 4000), Case("native", 2500, 4000)],
    "extremes": [Case("ascii", 0.001, 14 * DAY_S), Case("native", 250_000, 40)],
}
GROWTH = 10  # times the size, to show that memory stays flat
GROWN = CASES["days"] + CASES["busy"]


def _bias(second: int) -> int:
    return second * 7 % (2 * BIAS_NS + 1) - BIAS_NS


def pulse_cycles(second: int) -> float:
    """A pulse's place in cycles."""
    return (second + 1 - _bias(second) * 1e-9) * CYCLES


def ascii_stream(seconds: int, rate: float) -> Iterator[bytes]:
    """Records with valid checks, from a mark on."""
    import numpy as np

    from deepstamp.formats.records import COARSE, STATUS_BASE, STATUS_BITS

    random = np.random.default_rng(0)
    every = max(round(1 / rate), 1)
    ticks = np.sort(random.integers(0, 249_999_000, max(int(rate), 1))).tolist()
    lines = b"".join(b"#@%d 0000000 0000000000 %010d\n" % (random.integers(10), tick) for tick in ticks)
    rows = np.frombuffer(lines, np.uint8).reshape(len(ticks), -1).copy()
    opening = b"#@A 0000000 %d" % (STATUS_BASE + STATUS_BITS.pack(state=1, setup=1))
    closing = b""
    for second in range(-1, seconds):
        body = opening
        if second >= 0 and second % every == 0:
            rows[:, 4 : COARSE.stop] = list(b"%07d %010d" % (_bias(second), LABEL + 10 * second))
            body = rows.tobytes() + opening
        cycles = int(pulse_cycles(second + 1)) - int(pulse_cycles(second))
        closing = b"%05d %010d\n" % (zlib.crc32(closing + body) & 0xFFFF, cycles)
        yield body + closing


def native_stream(seconds: int, rate: float) -> Iterator[bytes]:
    """Frames as a Slave makes them: full, or 20 ms old."""
    import numpy as np

    from deepstamp.formats import link, native
    from deepstamp.formats.settings import DEFAULT_SETTINGS

    random = np.random.default_rng(0)
    size = int(min(max(rate // 50, 1), native.MAX_EVENTS - 6))
    cycles = np.sort(random.integers(100, 49_999_000, int(rate))).reshape(-1, size)
    words = native.EVENT.pack(cycles=cycles - cycles[:, :1], channel=random.integers(0, 10, cycles.shape))
    groups = [(int(row[0]), word.astype("<u4").tobytes()) for row, word in zip(cycles, words, strict=True)]
    status = native.STATUS.to_bytes(native.STATUS.pack(format=2, settings=DEFAULT_SETTINGS.pack()))
    sequence = sent = 0
    for second in range(seconds):
        cycle, sample = divmod(int(pulse_cycles(second) * 10), 10)
        mark = {"coarse": LABEL + 10 * second, "measured_ps": 1000 * _bias(second - 1), "bias_age": 1}
        packet = link.PACKET.pack(sync=link.SYNC, version=link.VERSION, state=1, setup=1, **mark)
        start = native.START.to_bytes(native.START.pack(sample=sample, packet=packet))
        frames = [(native.Kind.PACKET, start, 0), (native.Kind.STATUS, status, 50)]
        for kind, payload, later in frames + [(native.Kind.EVENTS, data, at) for at, data in groups]:
            yield native.frame(kind, payload, sequence=sequence, events=sent, cycle=cycle + later)
            sequence += 1
            if kind == native.Kind.EVENTS:
                sent += size


def decoding(raw: Path, output: Path, checkout: Path) -> Command:
    """With `--strict`, so that it fails if any event is flagged."""
    options = ["--fiber-delay", "45977ns", "--strict", "-o", output]
    return Command(["-m", "deepstamp", "decode", raw, *options], output, checkout)


def measure(case: Case, folder: Path, repeats: int, peer: Path | None) -> dict[str, Cost]:
    """The costs of `ours`; and with a `peer`, of that and of the libraries, whose times must agree."""
    raw = folder / "slave0.raw"
    run([__file__, "--make", raw, *case])
    commands = {"ours": decoding(raw, folder / "ours.npy", ROOT)}
    if peer:
        commands["peer"] = decoding(raw, folder / "peer.npy", peer)
        for name, script in LIBRARIES.items():
            if case.form == "ascii" and find_spec(name.lower()):
                output = folder / f"{name}.npy"
                commands[name] = Command(["-c", script + FORMULA, raw, output], output, ROOT)
    costs = fastest(commands, repeats)
    for name, command in commands.items():
        if name != "ours":
            # The paper's one count is rounded to 20 ns, and holds the step of Clock Bias.
            tolerance_ns = 21 + 2 * BIAS_NS if name in LIBRARIES else 10
            run([__file__, "--agree", commands["ours"].output, command.output, tolerance_ns])
    for path in (raw, *(command.output for command in commands.values())):
        path.unlink()
    return costs


def agree(ours: str, theirs: str, tolerance_ns: str) -> None:
    import numpy as np

    one = np.load(ours, mmap_mode="r")
    other = np.load(theirs, mmap_mode="r")
    assert np.array_equal(one["channel"], other["channel"])
    assert np.abs(one["unix_ns"] - other["unix_ns"]).max() <= int(tolerance_ns)


def make(path: str, form: str, rate: str, seconds: str) -> None:
    stream = ascii_stream if form == "ascii" else native_stream
    with open(path, "wb") as file:
        file.writelines(stream(int(seconds), float(rate)))


def print_head(*titles: str) -> None:
    print()
    print_row("Format", "Events a second", "Length", *titles)
    print("|---|" + "--:|" * (2 + len(titles)))


def figures(cost: Cost) -> list[str]:
    return [f"{cost.wall_s:.2f}", f"{cost.cpu_s:.2f}", f"{cost.peak_mb:.0f}"]


def ratios(ours: Cost, other: Cost | None) -> list[str]:
    if other is None:
        return ["", "", ""]
    return [f"{other.wall_s / ours.wall_s:.2f}", f"{other.cpu_s / ours.cpu_s:.2f}", f"{other.peak_mb:.0f}"]


def report(options: argparse.Namespace, folder: Path) -> None:
    peer = peer_checkout(options.against, folder)

    def scaled(case: Case, factor: float = 1) -> Case:
        return case._replace(seconds=max(round(case.seconds * options.scale * factor), 20))

    costs = {}
    print_head("Wall, s", "CPU, s", "Peak MB", f"{options.against}: wall ratio", "CPU ratio", "MB")
    for case in (scaled(case) for name, cases in CASES.items() if name in options.only for case in cases):
        costs[case] = found = measure(case, folder, options.repeats, peer)
        print_row(*case.cells, *figures(found["ours"]), *ratios(found["ours"], found["peer"]))

    print_head(*(title for name in LIBRARIES for title in (f"{name}: wall ratio", "CPU ratio", "MB")))
    for case, found in costs.items():
        if case.form == "ascii":
            print_row(
                *case.cells, *(cell for name in LIBRARIES for cell in ratios(found["ours"], found.get(name)))
            )

    if "memory" in options.only:
        print_head("Wall, s", "CPU, s", "Peak MB", "MB at a tenth of the length")
        for case in GROWN:
            small = costs.get(scaled(case)) or measure(scaled(case), folder, 1, None)
            large = measure(scaled(case, GROWTH), folder, 1, None)
            print_row(*scaled(case, GROWTH).cells, *figures(large["ours"]), f"{small['ours'].peak_mb:.0f}")

    start = min(run(["-m", "deepstamp", "--help"]) for _ in range(5))
    print(f"\n`deepstamp --help`: {start.wall_s:.2f} s ({start.cpu_s:.2f} s of CPU); {os.cpu_count()} cores")


def main() -> None:
    parts = [*CASES, "memory"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default=FIRST_RELEASE, metavar="PATH_OR_GIT_REVISION")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the length of every stream")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--folder", type=Path, help="for temporary files: 7 GB at full scale")
    parser.add_argument("--make", nargs=4, help=argparse.SUPPRESS)
    parser.add_argument("--agree", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.agree:
        agree(*options.agree)
    elif options.make:
        make(*options.make)
    else:
        with tempfile.TemporaryDirectory(dir=options.folder) as folder:
            report(options, Path(folder))


if __name__ == "__main__":
    main()
