"""`coincide`: its speed on ten million events, and its accidentals against pure background.

`python -m benchmarks.coincide [pairs] [folds] [accidentals]` runs only those parts.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from typer.testing import CliRunner

from deepstamp.cli import command_line
from deepstamp.coincidence import Side, find_coincidences, find_groups
from deepstamp.events import EVENT
from deepstamp.tables import describe, open_writer
from deepstamp_sim.world.calendar import unix_from_gps

EVENTS = 10**7
RATE_HZ = 10_000
WINDOW_NS = 100
ZERO_GPS_NS = 1456401618 * 10**9


def timed(name, work):
    start = time.process_time()
    result = work()
    print(f"| {name} | {time.process_time() - start:.1f} | {result} |", flush=True)


def stream(rng):
    events = np.zeros(EVENTS, EVENT)
    events["gps_ns"] = ZERO_GPS_NS + np.cumsum(rng.exponential(1e9 / RATE_HZ, EVENTS).astype(int) + 1)
    events["unix_ns"] = unix_from_gps(events["gps_ns"])
    return events


def ours(a, b):
    found = find_coincidences(Side.of(a), Side.of(b), WINDOW_NS * 1000)
    return f"{len(found.table()['flags'])} pairs, {found.accidentals:.0f} accidentals"


def theirs(a, b):
    import pandas as pd

    left, right = pd.DataFrame({"t": a["gps_ns"]}), pd.DataFrame({"t": b["gps_ns"], "row": np.arange(len(b))})
    merged = pd.merge_asof(left, right, on="t", direction="nearest", tolerance=WINDOW_NS)
    return f"{merged['row'].count()} nearest partners"


def command(*arguments):
    result = CliRunner().invoke(command_line(["coincide"]), ["coincide", *map(str, arguments)])
    return result.stderr.strip().splitlines()[-1]


def write(path, events):
    with open_writer(path, False) as writer:
        writer.write(events)
        writer.close(describe())
    return path


def background(rng, rates_hz, spells, tick_ps=1):
    """Unrelated channels. Each spell is its start, its length in seconds, and a factor on all the rates."""
    pieces = [
        (channel, round(start_s * 1e12) + rng.integers(0, round(length_s * 1e12), count))
        for start_s, length_s, factor in spells
        for channel, count in enumerate(rng.poisson(np.array(rates_hz) * factor * length_s))
    ]
    ps = np.concatenate([times for _, times in pieces]) // tick_ps * tick_ps
    order = np.argsort(ps)
    events = np.zeros(len(ps), EVENT)
    events["channel"] = np.concatenate([np.full(len(times), channel) for channel, times in pieces])[order]
    events["gps_ns"] = ZERO_GPS_NS + ps[order] // 1000
    events["ps"] = ps[order] % 1000
    events["unix_ns"] = unix_from_gps(events["gps_ns"])
    return events


def pairs():
    rng = np.random.default_rng(0)
    a = stream(rng)
    b = stream(rng)
    print("| Two tables | CPU time, s | Result |\n|---|--:|---|")
    timed("`find_coincidences`, with its table", lambda: ours(a, b))
    timed("`merge_asof` of pandas", lambda: theirs(a, b))
    with tempfile.TemporaryDirectory() as folder:
        paths = (write(Path(folder, "a.parquet"), a), write(Path(folder, "b.parquet"), b))
        options = ("--window", f"{WINDOW_NS}ns", "-o", Path(folder, "pairs.csv"))
        timed("`deepstamp coincide`, from Parquet to CSV", lambda: command(*paths, *options))


def folds():
    events = background(np.random.default_rng(0), [RATE_HZ] * 5, [(0, EVENTS / RATE_HZ / 5, 1)], 2000)
    print(f"| {len(events)} events on 5 channels | CPU time, s | Result |\n|---|--:|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = write(Path(folder, "events.parquet"), events)
        for fold, window in ((2, "100ns"), (3, "1us"), (5, "20us")):
            options = ("--fold", fold, "--window", window, "-o", Path(folder, "groups.csv"))
            timed(f"fold {fold} in {window}", lambda options=options: command(path, *options))


STEADY = [(0, 20, 1)]
WITH_GAPS = [(3 * number, 0.5, 1) for number in range(39)] + [(86_400, 0.5, 1)]
CHANGING = [(number, 1, (0.2, 1.8)[number % 2]) for number in range(20)]
# Name, rates in Hz, spells, tick in ps, and the window in ns for each fold.
BACKGROUNDS = [
    ("5 channels at 10 kHz", [1e4] * 5, STEADY, 1, {2: 200, 3: 3000, 4: 10_000, 5: 20_000}),
    ("Rate x window is 1", [1e4] * 5, STEADY, 1, dict.fromkeys((2, 3, 4, 5), 100_000)),
    (
        "Rates of 100 Hz to 30 kHz",
        [100, 1e3, 3e3, 1e4, 3e4],
        STEADY,
        1,
        {2: 300, 3: 5000, 4: 30_000, 5: 200_000},
    ),
    (
        "Live a sixth of the time, then a day off",
        [1e4] * 5,
        WITH_GAPS,
        1,
        {2: 200, 3: 3000, 4: 10_000, 5: 20_000},
    ),
    (
        "All rates change ninefold each second",
        [1e4] * 5,
        CHANGING,
        1,
        {2: 200, 3: 3000, 4: 10_000, 5: 20_000},
    ),
    ("Ticks of 2 ns, at 5 MHz", [5e6] * 5, [(0, 0.04, 1)], 2000, {2: 2, 3: 4, 4: 20, 5: 40}),
]


def accidentals():
    print("| Pure background | Fold | Window, ns | Found | Predicted | Ratio |\n|---|--:|--:|--:|--:|--:|")
    for name, rates_hz, spells, tick_ps, windows_ns in BACKGROUNDS:
        events = Side.of(background(np.random.default_rng(1), rates_hz, spells, tick_ps))
        for fold, window_ns in windows_ns.items():
            found = find_groups(events, window_ns * 1000, fold)
            cells = (name, fold, window_ns, found.coincidences, round(found.accidentals))
            print(
                "|",
                " | ".join(map(str, cells)),
                f"| {found.accidentals / found.coincidences:.3f} |",
                flush=True,
            )


if __name__ == "__main__":
    for part in (pairs, folds, accidentals):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
