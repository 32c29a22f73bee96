"""The real gateware at its top rates, and far above them. Prints the tables of docs/measurements/rates.md."""

import argparse
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from deepstamp import Decoder, Site, decode_files
from deepstamp.formats import fine, link
from deepstamp.formats.native import Kind
from deepstamp.formats.records import CHANNELS, CORE_HZ
from deepstamp.formats.timing import Timing
from deepstamp_sim import Scenario, simulate
from deepstamp_sim.engines import read_port
from deepstamp_sim.model.edges import first_sample, stamp
from deepstamp_sim.rtl.boards import RtlSlave
from deepstamp_sim.signals import MS, SECOND
from deepstamp_sim.testbench.frames import codes_in, events_in, split
from deepstamp_sim.testbench.stimulus import light_of, packet
from deepstamp_sim.truth import errors_ns, read_truth
from deepstamp_sim.world import events as world_events
from deepstamp_sim.world.lines import Line, Lines
from deepstamp_sim.world.placements import read_placement

START, START_NS = "2026-03-01T12:00:00Z", 1_772_366_400 * 10**9
LOCKED_NS = START_NS + 301_000_000  # at ten pulses a second
SERIAL = {"format": "native", "baud": 3_000_000}
ETHERNET = {"link": "ethernet"}


def even(rate: int, seconds: float) -> np.ndarray:
    return LOCKED_NS + np.arange(round(rate * seconds)) * 10**9 // rate


def poisson(rate: int, seconds: float) -> dict[str, Any]:
    return {"event_rate": rate, "seconds": seconds + 0.5}


CASES = {
    "`ascii`, 2,900 a second, evenly, 3 s": {"events": even(2900, 3)},
    "`ascii`, 20,000 a second, 1 s": poisson(20_000, 1),
    "`ascii`, 8,000 in 1 ms": {"events": even(8_000_000, 0.001)},
    "3 Mbaud, 60,000 a second, 2 s": SERIAL | poisson(60_000, 2),
    "3 Mbaud, 600,000 a second, 0.3 s": SERIAL | poisson(600_000, 0.3),
    "3 Mbaud, 8,000 in 1 ms": SERIAL | {"events": even(8_000_000, 0.001)},
    "Ethernet, 2,500,000 a second, 0.5 s": ETHERNET | poisson(2_500_000, 0.5),
    "Ethernet, 25,000,000 a second, 0.2 s": ETHERNET | poisson(25_000_000, 0.2),
}


class FineLoad(NamedTuple):
    """Events from CALIBRATED_MS on. The run lasts until the last has been sent or counted."""

    rate: int
    load_ms: int
    run_ms: int


CALIBRATED_MS = 25  # by when every line has had its first strike
FINE_CASES: dict[str, tuple[dict[str, Any], list[FineLoad]]] = {
    "3 Mbaud": (SERIAL, [FineLoad(40_000, 300, 355), FineLoad(400_000, 50, 290)]),
    "Ethernet": (ETHERNET, [FineLoad(5_000_000, 40, 87), FineLoad(20_000_000, 10, 102)]),
}


def waits_ms(raw: Path, unix_ns: np.ndarray) -> np.ndarray:
    """From each event until the host had its bytes."""
    data, ends = raw.read_bytes(), []
    if data.startswith(b"#"):
        ends = list(34 * (1 + np.flatnonzero(np.frombuffer(data, np.uint8)[2::34] != ord("A"))))
    start = 0
    while data.startswith(b"\xd5", start):
        kind, length = data[start + 3], int.from_bytes(data[start + 4 : start + 6], "little")
        start += 36 + length
        ends += [start] * (length // 4) * (kind == 1)
    counts, times = np.loadtxt(raw.with_suffix(".arrivals"), np.int64, delimiter=",", skiprows=2).T
    return (times[np.searchsorted(counts, ends)] - unix_ns) / 1e6


def measure(name: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        run, options = Path(folder), dict(CASES[name])
        if "events" in options:
            rows = (f"{n % 10},{time}\n" for n, time in enumerate(options["events"]))
            options["seconds"] = max((options["events"][-1] - START_NS) / 1e9 + 0.3, 0.8)
            options["events"] = run / "in.csv"
            options["events"].write_text("channel,unix_ns\n" + "".join(rows))
        (count,) = simulate(Scenario(engine="rtl", pulse_rate=10, start=START, **options), run)
        site, truth = Site.load(run / "site.toml"), read_truth(run)
        decoder = Decoder(site=site)
        events = np.concatenate(list(decode_files([run / "slave0.raw"], decoder)))
        summary, waits = decoder.summary(), waits_ms(run / "slave0.raw", events["unix_ns"])

    balanced = len(events) + summary["lost"] == count
    if summary["format"] == "native":
        missing = np.bincount(truth["channel"], minlength=10) - np.bincount(events["channel"], minlength=10)
        balanced &= missing.tolist() == list(summary["lost_by_channel"])
    if not balanced:
        raise SystemExit(f"{name}: events out plus events lost are not events in")
    first, last = (part.max() for part in np.array_split(waits, 3)[::2])
    return (
        f"| {name} | {count:,} | {len(events):,} | {summary['lost']:,} "
        f"| {np.abs(errors_ns(events, truth)).max():.1f} | {first:.0f}, {last:.0f} |"
    )


def own_codes(line: Line, times: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """What the line makes of edges at these times, in the directions that their codes state."""
    own = np.zeros_like(codes)
    for direction in range(fine.DIRECTIONS):
        hits = line.lone_hits(times, direction)
        lags = hits.beats - first_sample(times) // 2
        code = fine.CODE.pack(count=hits.counts, direction=direction, lag=lags - fine.FIRST_LAG, valid=1)
        own = np.where(fine.CODE.field("direction", codes) == direction, code, own)
    return own


def measure_fine(port_name: str, slave: RtlSlave, baud: int, load: FineLoad) -> str:
    name = f"{port_name}, {load.rate:,} a second, {load.load_ms} ms"
    rng = np.random.default_rng(0)
    lines = Lines.drawn(rng, read_placement())
    edges = world_events.poisson(rng, load.rate, CALIBRATED_MS * MS, (CALIBRATED_MS + load.load_ms) * MS)
    end = load.run_ms * MS
    light = light_of([(start, packet(0, fast=1)) for start in range(30 * MS, end, 100 * MS)], link.BAUD)
    pins = slave.run([edges.trace(c) for c in range(CHANNELS)], light, end, lambda time: None, lines=lines)
    port = read_port(pins, baud, end)

    frames = split(port.data)[1]
    lost = [frame for frame in frames if frame.kind == Kind.STATUS][-1].status["lost"]
    channels, ticks, _ = np.array(events_in(frames)).T
    codes = np.array(codes_in(frames))
    for channel in range(CHANNELS):
        mine = channels == channel
        times = edges.times[edges.channels == channel]
        sent = times[np.isin(stamp(times), ticks[mine])]
        if not len(sent) == mine.sum() == len(times) - lost[channel]:
            raise SystemExit(f"{name}: events out plus events lost are not events in")
        if np.any((codes[mine] != 0) & (codes[mine] != own_codes(lines.lanes[channel], sent, codes[mine]))):
            raise SystemExit(f"{name}: an event has a code that is not its edge's")

    last_bytes = np.cumsum([36 + len(frame.payload) for frame in frames]) - 1
    sizes = [len(frame.payload) // 4 * (frame.kind == Kind.EVENTS) for frame in frames]
    left = np.repeat(port.starts[last_bytes], sizes)
    thirds = np.array_split(np.arange(len(left)), 3)
    first, _, last = ((left - 2000 * ticks)[third].max() / MS for third in thirds)
    middle_frames, counts = np.unique(left[thirds[1]], return_counts=True)
    carried = int(counts[1:-1].sum()) * SECOND / (middle_frames[-2] - middle_frames[0])
    return (
        f"| {name} | {len(edges.times):,} | {len(codes):,} | {sum(lost):,} | {np.count_nonzero(codes):,} "
        f"| {float(f'{carried:.3g}'):,.0f} | {first:.1f}, {last:.1f} |"
    )


def plain_table() -> None:
    print("| Load | In | Out | Lost | Largest error, ns | Longest wait in the first and last third, ms |")
    print("|---|--:|--:|--:|--:|--:|")
    for name in CASES:
        print(measure(name), flush=True)


def fine_table() -> None:
    print("| Load | In | Out | Lost | With a code | Out a second | Longest wait, first and last third, ms |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for port_name, (options, loads) in FINE_CASES.items():
        scenario = Scenario(fine=True, **options)
        slave = RtlSlave(Timing(CORE_HZ), fine=True, **scenario.slave_options)
        for load in loads:
            print(measure_fine(port_name, slave, scenario.baud, load), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["plain", "fine"], help="one of the two tables")
    only = parser.parse_args().only
    if only != "fine":
        plain_table()
    if only != "plain":
        fine_table()


if __name__ == "__main__":
    main()
