"""The figures of docs/measurements/supernova.md: false alerts, bursts found, first events and memory."""

import argparse
import importlib.util
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from deepstamp import DataWarning
from deepstamp.events import EVENT
from deepstamp.supernova import BurstFinder, Trigger
from deepstamp.tables import open_writer, read_events
from deepstamp_sim.world import particles
from deepstamp_sim.world.calendar import unix_from_gps

from ._peer import FIRST_RELEASE, ROOT, peer_checkout, print_row, run

NS = 10**9
DAY_S = 86400
ZERO_GPS_NS = 1456401618 * NS
CHANNELS = 10
TABLE_DAYS = 10
PARTS = ("alerts", "bursts", "steady", "onsets", "memory")


def events_at(ns, channels=0):
    events = np.zeros(len(ns), EVENT)
    events["gps_ns"] = ZERO_GPS_NS + np.asarray(ns)
    events["unix_ns"] = unix_from_gps(events["gps_ns"])
    events["channel"] = channels
    return events


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def pulses_s(rng, start_s, stop_s, flurries):
    """The times of test pulses of one kind: one, a few by hand, one a minute, or a pulser's train.

    Those by hand come at random, and at most once a minute on average. With `flurries` they may be as dense
    as 19 in 10 s, and are then the same as a faint supernova's events.
    """
    kind = rng.integers(4)
    if kind < 2:
        count = 1 if kind == 0 else rng.integers(2, 20)
        return rng.uniform(
            start_s, stop_s, count if flurries else min(count, 1 + int((stop_s - start_s) / 60))
        )
    if kind == 2:
        return np.arange(start_s, stop_s, 60.0)
    begin_s = rng.uniform(start_s, stop_s)
    return np.arange(begin_s, min(begin_s + rng.uniform(1, 30), stop_s), 1 / log_uniform(rng, 1, 100))


def experiment(rng, days, burst_every_s=None, flurries=False):
    """The rows of an experiment's joined files, its bursts' onsets and sizes, and a count of what is in it.

    Runs last 6 h on average, and their rates scatter by 20% about a level from 0.003 to 1 Hz. Stops last
    from 10 s to 6 h. Half of the stops and a quarter of the runs have test pulses, and half of those go to
    all channels. Each file repeats the last 1 to 10 minutes of the file before, with times up to 3 ns off.
    """
    level_hz = log_uniform(rng, 0.003, 1)
    parts = []
    bursts = []
    tally = Counter()

    def add(seconds):
        parts.append(
            events_at(np.rint(seconds * NS).astype(np.int64), rng.integers(0, CHANNELS, len(seconds)))
        )

    def add_pulses(start_s, stop_s):
        ns = np.rint(pulses_s(rng, start_s, stop_s, flurries) * NS).astype(np.int64)
        tally["test pulses"] += len(ns)
        for channel in range(CHANNELS if rng.random() < 0.5 else 1):
            parts.append(events_at(ns + 5 * channel + rng.integers(-2, 3, len(ns)), channel))

    now_s = 0.0
    while now_s < days * DAY_S:
        start_s = now_s + log_uniform(rng, 10, 6 * 3600)
        if rng.random() < 0.5:
            add_pulses(now_s, start_s)
        now_s = start_s + rng.exponential(6 * 3600)
        tally["runs"] += 1
        rate_hz = level_hz * np.exp(rng.normal(0, 0.2))
        add(rng.uniform(start_s, now_s, rng.poisson(rate_hz * (now_s - start_s))))
        if rng.random() < 0.25:
            add_pulses(start_s, now_s)
        if burst_every_s:
            for onset_s in np.arange(start_s + rng.uniform(0, burst_every_s), now_s, burst_every_s):
                size = round(log_uniform(rng, 5, 5000))
                fading_s = rng.choice([particles.ACCRETION_S, particles.COOLING_S], size)
                add(onset_s + rng.exponential(fading_s))
                bursts.append((ZERO_GPS_NS + round(onset_s * NS), size, onset_s - start_s))
    events = np.concatenate(parts)
    events = events[np.argsort(events["gps_ns"], kind="stable")]
    events["sigma_ns"] = 0.7

    cuts_ns = ZERO_GPS_NS + np.sort(rng.integers(0, round(now_s * NS), 4 * days))
    firsts = np.searchsorted(events["gps_ns"], cuts_ns - rng.integers(60 * NS, 600 * NS, len(cuts_ns)))
    stops = np.searchsorted(events["gps_ns"], cuts_ns)
    files = [events[first:stop].copy() for first, stop in zip([0, *firsts], [*stops, None], strict=True)]
    for file in files:
        error_ns = rng.integers(-1, 2) + rng.integers(0, 2, len(file))
        file["gps_ns"] += error_ns
        file["unix_ns"] += error_ns
    tally.update({"overlaps": len(cuts_ns), "days": now_s / DAY_S, "events": len(events)})
    return np.concatenate(files), bursts, tally


def as_the_command_reads(rows):
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore", category=DataWarning),
    ):
        with open_writer(Path(folder, "events.npy")) as writer:
            writer.write(rows)
        return read_events(Path(folder, "events.npy"))


def alerts(bursts):
    """Those that would be real alerts with --real. A pulser's train is always marked as a test."""
    return [burst for burst in bursts if getattr(burst, "pulser_hz", None) is None]


def released_search(checkout):
    """`BurstFinder.search` with the default trigger, from another version of the package."""
    spec = importlib.util.spec_from_file_location("released", checkout / "host/deepstamp/__init__.py")
    sys.modules["released"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules["released"])
    finder = importlib.import_module("released.supernova").BurstFinder
    return lambda rows: finder().search(rows)


def false_alerts(days, every_days, first_seed=0, peer=None, peer_days=0, flurries=False):
    """What was simulated, and for each --false-alarm in `every_days` what was stated and what was found."""
    simulated = Counter()
    results = {every: Counter() for every in every_days}
    for seed in range(first_seed, first_seed + days // TABLE_DAYS):
        rows, _, tally = experiment(np.random.default_rng(seed), TABLE_DAYS, flurries=flurries)
        if peer and seed < first_seed + peer_days // TABLE_DAYS:
            simulated["false alerts of the peer"] += len(peer(rows))
        simulated.update(tally)
        events = as_the_command_reads(rows)
        simulated["events read"] += len(events)
        for every, result in results.items():
            finder = BurstFinder(Trigger(false_alarm_ns=round(every * DAY_S) * NS))
            bursts = finder.search(events)
            summary = finder.summary()
            result["stated"] += summary["expected_false_alarms"]
            result["found"] += len(alerts(bursts))
            result["pulsers"] += len(bursts) - len(alerts(bursts))
            result["rises"] += len(summary["rises"])
    return simulated, results


def bursts_found(days, peer, first_seed=1000):
    """For each injected burst: its size, the time since its run began, and whether each version finds it."""

    def has(bursts, onset_ns):
        return any(b.gps_ns[0] < onset_ns + 10 * NS and b.gps_ns[-1] > onset_ns for b in alerts(bursts))

    for seed in range(first_seed, first_seed + days // 2):
        rows, injected, _ = experiment(np.random.default_rng(seed), 2, burst_every_s=7200)
        events = as_the_command_reads(
            rows
        )  # for the peer too: a burst that is counted twice is easier to find
        before = peer(events)
        now = BurstFinder().search(events)
        for onset_ns, size, since_start_s in injected:
            yield size, since_start_s, has(before, onset_ns), has(now, onset_ns)


def false_alarms(rate_hz, count, every_s, seed=0, **options):
    """The number found among `count` Poisson events, and the number that the finder says to expect."""
    rng = np.random.default_rng(seed)
    finder = BurstFinder(Trigger(false_alarm_ns=every_s * NS, **options))
    last_ns = 0
    found = 0
    for _ in range(count // 100_000):
        times = last_ns + np.cumsum(np.rint(rng.exponential(NS / rate_hz, 100_000)).astype(np.int64))
        found += len(finder.feed(events_at(times)))
        last_ns = times[-1]
    return found + len(finder.finish()), finder.summary()["expected_false_alarms"]


def onsets(toys, events, background_hz):
    """The shares of bursts that are found, with the right first event, and with it in the stated range."""
    found = right = covered = 0
    for seed in range(toys):
        seconds = max(400, 40 / background_hz)
        pulses = particles.burst(np.random.default_rng(seed), seconds, events, background_hz)
        first_ns = ZERO_GPS_NS + pulses.ps[pulses.signal][0] // 1000
        for burst in BurstFinder().search(events_at(pulses.ps // 1000))[:1]:
            earliest_ns, latest_ns = burst.onset_range_ns
            miss_ns = first_ns - burst.gps_ns[0]
            found += 1
            right += miss_ns == 0
            covered += earliest_ns <= miss_ns <= latest_ns
    return found / toys, right / max(found, 1), covered / max(found, 1)


def write_steady(path, rows, rate_hz):
    rng = np.random.default_rng(0)
    last_ns = 0
    with open_writer(path) as writer:
        for _ in range(rows // 100_000):
            times = last_ns + np.cumsum(4 + np.rint(rng.exponential(NS / rate_hz, 100_000)).astype(np.int64))
            writer.write(events_at(times))
            last_ns = times[-1]


def print_head(*titles):
    print()
    print_row(*titles)
    print("|--:" * len(titles) + "|")


def print_memory(folder, checkout):
    print_head("Rows", "Rate", "Memory", "CPU time", "Memory of the peer", "CPU time of the peer")
    path = folder / "steady.parquet"
    for rows, rate_hz in ((10**6, 5), (3 * 10**6, 5), (3 * 10**6, 1000)):
        write_steady(path, rows, rate_hz)
        command = ["-m", "deepstamp", "snews", path, "--detector", "X", "--out", folder]
        costs = [run(command, each) for each in (ROOT, checkout)]
        cells = [text for cost in costs for text in (f"{cost.peak_mb:.0f} MB", f"{cost.cpu_s:.1f} s")]
        print_row(f"{rows:,}", f"{rate_hz} Hz", *cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--days", type=int, default=1000, help="of the false alerts; a fifth for the bursts")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--against", default=FIRST_RELEASE, help="a revision or a checkout")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        checkout = peer_checkout(options.against, Path(folder))
        if "memory" in options.only:  # first, since a child's peak memory starts from its parent's
            print_memory(Path(folder), checkout)
        peer = released_search(checkout)
        if "alerts" in options.only:
            simulated, results = false_alerts(
                options.days, (1, 10, 365), options.first_seed, peer, peer_days=options.days // 10
            )
            print("\n" + ", ".join(f"{count:,.0f} {name}" for name, count in simulated.items()))
            print(f"The peer searched the first {options.days // 10} days, with its default trigger.")
            print_head("`--false-alarm`", "Stated", "False alerts", "Pulsers' trains", "Rises")
            for every, result in results.items():
                counts = (str(result[name]) for name in ("found", "pulsers", "rises"))
                print_row(f"{every}d", f"{result['stated']:.1f}", *counts)
            _, results = false_alerts(options.days // 5, [365], options.first_seed, flurries=True)
            print(f"With flurries, {options.days // 5} days have {results[365]['found']} false alerts.")
        if "bursts" in options.only:
            found = np.array(list(bursts_found(options.days // 5, peer, options.first_seed + 1000)))
            size, since_start_s = found[:, :2].T
            before, now = found[:, 2:].T.astype(bool)
            print_head("Events", "Bursts", "Found by both", "By the peer only", "By this version only")
            for low, high in ((5, 9), (10, 29), (30, 99), (100, 5000)):
                chosen = (size >= low) & (size <= high)
                masks = (chosen, chosen & before & now, chosen & before & ~now, chosen & now & ~before)
                print_row(f"{low} to {high}", *(str(mask.sum()) for mask in masks))
            for row in np.flatnonzero(before & ~now):
                print(f"Only the peer found {size[row]:.0f} events, {since_start_s[row]:.0f} s into a run.")
    if "steady" in options.only:
        print_head("Background", "`--baseline`", "`--false-alarm`", "Events", "Stated", "Found")
        for rate_hz, baseline_h, every_h, count in (
            (0.01, 1, 24, 2 * 10**6),
            (0.01, 24, 24, 2 * 10**6),
            (1, 1, 3, 10**7),
            (20, 1, 1, 2 * 10**7),
        ):
            found, stated = false_alarms(rate_hz, count, every_h * 3600, baseline_ns=baseline_h * 3600 * NS)
            print_row(
                f"{rate_hz} Hz", f"{baseline_h}h", f"{every_h}h", f"{count:,}", f"{stated:.0f}", str(found)
            )
    if "onsets" in options.only:
        print_head("Events", "Background", "Found", "First event right", "In `onset_range_ns`")
        for events, rate_hz in ((20, 0.01), (300, 0.01), (300, 0.5), (5000, 0.5), (300, 20)):
            print_row(
                str(events), f"{rate_hz} Hz", *(f"{share:.1%}" for share in onsets(400, events, rate_hz))
            )


if __name__ == "__main__":
    main()
