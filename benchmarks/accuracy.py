"""Errors against the simulated truth, pooled over seeds.

Prints the tables of docs/measurements/accuracy.md.
"""

import argparse
import tempfile
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from deepstamp import Decoder, Site, decode_files
from deepstamp_sim import Scenario, simulate
from deepstamp_sim.scenario import Fault
from deepstamp_sim.truth import errors_ns, read_truth
from deepstamp_sim.world import steps

NATIVE = {"format": "native"}
RARE = {"event_rate": 1 / 60}
MOVING = {"pulse_on": "receiver", "receiver_drift_ppm": 0.3}
WHOLE = {"drifts_ppm": (0.2,)}
GRAN_SASSO = {"rubidium": True, "pulse_on": "receiver"}  # the paper's receiver

SOURCE_PULSES = 600
LATE_PS = 20_000
OUTLIER_NS = 10  # half-way to the paper's outliers

# Each row's name, its number of seeds, and what it changes in a 10-minute run at 20 events a second.
STANDARD = [
    (f"{rate} pulse/s, {ppm} ppm", 10, {"pulse_rate": rate, "drifts_ppm": (ppm,)})
    for rate in (1, 10)
    for ppm in (0.2137, -1.2371)
]
HARD = [
    ("one event a minute", 100, RARE),
    ("bias moving 300 ns/s", 10, MOVING),
    ("exactly 0.2 ppm", 10, WHOLE),
    ("exactly 0.2 ppm, steady bias", 40, WHOLE | {"pulse_on": "receiver", "receiver_drift_ppm": 0}),
    ("all three", 100, RARE | MOVING | WHOLE),
    ("all three, 10 pulse/s", 40, RARE | MOVING | WHOLE | {"pulse_rate": 10}),
]


@dataclass
class Result:
    errors: np.ndarray  # of the unflagged events, in ns
    sigmas: np.ndarray
    unflagged: float
    worst_mean: float  # of any one run

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(self.errors**2)))

    @property
    def pull(self) -> float:
        return float(np.sqrt(np.mean((self.errors / self.sigmas) ** 2)))


def _decode(run: Path, slave: str, decoding: dict[str, Any]) -> np.ndarray:
    decoder = Decoder(site=Site.load(run / "site.toml"), slave=slave, **decoding)
    return np.concatenate(list(decode_files([run / f"{slave}.raw"], decoder)))


def measure(seeds: int, options: dict[str, Any], **decoding: Any) -> Result:
    errors, sigmas, total = [], [], 0
    for seed in range(seeds):
        with tempfile.TemporaryDirectory() as folder:
            run = Path(folder)
            usual = {"seconds": 600, "event_rate": 20, "drifts_ppm": (0.2137,), "seed": seed}
            total += sum(simulate(Scenario(**usual | options), run))
            events = _decode(run, "slave0", decoding)
            events = events[events["flags"] == 0]
            errors.append(errors_ns(events, read_truth(run)))
            sigmas.append(events["sigma_ns"])
    pooled = np.concatenate(errors)
    worst_mean = max(abs(run.mean()) for run in errors if len(run))
    return Result(pooled, np.concatenate(sigmas), len(pooled) / total, worst_mean)


def _source_times(seed: int) -> np.ndarray:
    """Ten minutes of a 1 Hz source that is 13 ppb slow. The seed moves its pulses within the second."""
    return 1_772_366_400_100_000_000 + seed * 87_654_321 + np.arange(SOURCE_PULSES) * 1_000_000_013


def _one_source(seed: int, options: dict[str, Any], decoding: dict[str, Any]) -> list[np.ndarray]:
    """The events of two Slaves that are wired to one 1 Hz source."""
    with tempfile.TemporaryDirectory() as folder:
        run = Path(folder)
        times = _source_times(seed)
        (run / "source.csv").write_text("channel,unix_ns\n" + "".join(f"0,{time}\n" for time in times))
        halls = {"fiber_delays_ps": (45_977_000, 46_301_700), "drifts_ppm": (0.2137, -1.2371)}
        simulate(Scenario(events=run / "source.csv", slaves=2, seed=seed, **halls, **options), run)
        return [_decode(run, slave, decoding) for slave in ("slave0", "slave1")]


def _apart_ns(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """The differences of the events' times; NaN where either is flagged."""
    difference = later["unix_ns"] - earlier["unix_ns"] + (later["ps"] - earlier["ps"]) / 1000
    return np.where((later["flags"] | earlier["flags"]) == 0, difference, np.nan)


def two_slaves(seeds: int, **decoding: Any) -> np.ndarray:
    """One source wired to two Slaves: the differences of their unflagged times, in ns."""
    differences = np.concatenate([_apart_ns(*_one_source(seed, {}, decoding)) for seed in range(seeds)])
    return differences[~np.isnan(differences)]


@dataclass
class PulseToPulse:
    """The statistic of the Gran Sasso paper's Figure 6, with a row for each of two Slaves."""

    intervals: np.ndarray  # between consecutive pulses, less their run's mean, in ns; NaN beside a flag
    errors: np.ndarray  # of the events, in ns; NaN if flagged
    sigmas: np.ndarray

    @property
    def outliers(self) -> np.ndarray:
        return np.asarray(np.abs(self.intervals) > OUTLIER_NS)


def _late_pulses(seed: int) -> tuple[Fault, ...]:
    """Faults that each delay one of the receiver's pulses. One falls at random in each 100 s."""
    hundreds = np.arange(0, SOURCE_PULSES, 100)
    starts_s = hundreds + np.random.default_rng(seed).integers(15, 95, len(hundreds))
    return tuple(Fault.parse(f"pulse-step@{start - 0.5}s+1s") for start in starts_s)


def pulse_to_pulse(seeds: int, form: str, *, late_pulses: bool, **decoding: Any) -> PulseToPulse:
    """Repeats the paper's test. With `late_pulses`, 1% of the marks reach both Slaves 20 ns late."""
    intervals = []
    errors = []
    sigmas = []
    for seed in range(seeds):
        options = GRAN_SASSO | {"format": form, "faults": _late_pulses(seed) if late_pulses else ()}
        with patch.object(steps, "PULSE_STEP", LATE_PS):
            slaves = _one_source(seed, options, decoding)
        found = np.array([_apart_ns(events[1:], events[:-1]) for events in slaves])
        intervals.append(found - np.nanmean(found, axis=1, keepdims=True))
        events = np.array(slaves)
        error = events["unix_ns"] - _source_times(seed) + events["ps"] / 1000
        errors.append(np.where(events["flags"] == 0, error, np.nan))
        sigmas.append(events["sigma_ns"])
    return PulseToPulse(intervals=np.hstack(intervals), errors=np.hstack(errors), sigmas=np.hstack(sigmas))


def _table(rows: list[tuple[str, int, dict[str, Any], dict[str, Any]]]) -> None:
    print("| Condition | Runs | rms, ns | Mean, ns | Largest, ns | Error / `sigma_ns`, rms | Unflagged |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, seeds, options, decoding in rows:
        result = measure(seeds, options, **decoding)
        print(
            f"| {name} | {seeds} | {result.rms:.2f} | {result.errors.mean():+.2f} "
            f"| {np.abs(result.errors).max():.1f} | {result.pull:.2f} | {result.unflagged:.2%} |",
            flush=True,
        )
    print()


def ascii_tables() -> None:
    _table(
        [
            *((*row, {}) for row in STANDARD + HARD),
            ("`read`'s causal fit", 10, {}, {"causal": True}),
            ("format `paper`", 10, {"format": "paper"}, {}),
            ("`--method paper`", 10, {}, {"method": "paper"}),
            ("`--method paper`, bias moving 300 ns/s", 10, MOVING, {"method": "paper"}),
            ("Allan deviation 1e-9", 10, {"allan_deviation": 1e-9}, {}),
        ]
    )
    print("| Two Slaves, one source | Pairs | rms, ns | Mean, ns | Largest, ns |\n|---|--:|--:|--:|--:|")
    for method in ("fit", "paper"):
        apart = two_slaves(10, method=method)
        print(
            f"| `--method {method}` | {len(apart)} | {np.sqrt(np.mean(apart**2)):.2f} "
            f"| {apart.mean():+.2f} | {np.abs(apart).max():.1f} |"
        )
    print()


def pulse_to_pulse_table() -> None:
    print(
        "| Late marks | Format | `--method` | Standard deviation, ns | Largest, ns | Outliers, first Slave "
        "| Second Slave | Both | Flagged | Largest error / `sigma_ns` |"
    )
    print("|---|---|---|--:|--:|--:|--:|--:|--:|--:|")
    for late, form, method in product((False, True), ("ascii", "native"), ("paper", "fit")):
        found = pulse_to_pulse(10, form, late_pulses=late, method=method)
        first, second = found.outliers.sum(axis=1)
        print(
            f"| {'1%' if late else 'None'} | `{form}` | `{method}` | {np.nanstd(found.intervals):.2f} "
            f"| {np.nanmax(np.abs(found.intervals)):.1f} | {first} | {second} "
            f"| {found.outliers.all(axis=0).sum()} | {np.isnan(found.errors).mean():.1%} "
            f"| {np.nanmax(np.abs(found.errors) / found.sigmas):.1f} |",
            flush=True,
        )
    print()


def native_table() -> None:
    """With fewer seeds: the model is slower at frames, and a run's errors are less correlated."""
    _table(
        [
            *((name, seeds // 3, options | NATIVE, {}) for name, seeds, options in STANDARD),
            *((name, seeds // 5, options | NATIVE, {}) for name, seeds, options in HARD),
            ("`read`'s causal fit", 2, NATIVE, {"causal": True}),
            ("`--method paper`", 2, NATIVE, {"method": "paper"}),
            ("Allan deviation 1e-9", 2, NATIVE | {"allan_deviation": 1e-9}, {}),
        ]
    )


def plot(path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 2.7), layout="constrained")
    cases = (
        ("native", NATIVE, "fit"),
        ("ascii, --method fit", {}, "fit"),
        ("ascii, --method paper", {}, "paper"),
    )
    for axes, (name, options, method) in zip(figure.subplots(1, 3, sharey=True), cases, strict=True):
        result = measure(2, options, method=method)
        axes.hist(result.errors, np.arange(-50, 50.1, 0.5), log=True, histtype="stepfilled")
        axes.set_title(
            f"{name}\n{result.rms:.2f} ns rms, largest {np.abs(result.errors).max():.1f} ns", size=10
        )
        axes.set_xlabel("decoded - true time, ns")
    figure.axes[0].set_ylabel("events in 0.5 ns")
    figure.savefig(path, dpi=100, metadata={"Software": None})


def main() -> None:
    tables = {"native": native_table, "ascii": ascii_tables, "pulse-to-pulse": pulse_to_pulse_table}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=tables, help="print only these tables")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="also draw the errors; needs matplotlib")
    arguments = parser.parse_args()
    for name, print_table in tables.items():
        if arguments.only in (None, name):
            print_table()
    if arguments.plot:
        plot(arguments.plot)


if __name__ == "__main__":
    main()
