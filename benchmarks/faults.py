"""Every fault, alone and in pairs, on the model engine.

Prints the tables of docs/measurements/faults.md.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from deepstamp.formats.faults import FaultName
from deepstamp.monitor.diagnose import diagnose
from deepstamp_sim import Scenario, simulate
from deepstamp_sim.signals import SECOND
from deepstamp_sim.trials import (
    SWEPT_FAULTS,
    Times,
    judge_naming,
    judge_times,
    naming_scenario,
    random_scenario,
)

SETUPS = [(format, rate) for format in ("ascii", "native") for rate in (1, 10)]


@contextmanager
def _simulated(scenario: Scenario) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        simulate(scenario, folder)
        yield Path(folder)


def naming(seeds: int) -> None:
    print("| Fault | Named within, s | The one cause afterwards |\n|---|--:|--:|")
    for cause in FaultName:
        results = []
        for format, rate in SETUPS[::2] if cause == FaultName.RUBIDIUM_UNLOCKED else SETUPS:
            for seed in range(1 if cause == FaultName.RUBIDIUM_UNLOCKED else seeds):
                with _simulated(scenario := naming_scenario(cause, format, rate, seed)) as run:
                    results.append(judge_naming(scenario, run))
        only = [(cause.removesuffix("-back"),)]
        alone = sum([finding.causes for finding in result.findings] == only for result in results)
        print(
            f"| `{cause}` | {max(r.delay_s for r in results):.1f} | {alone} of {len(results)} |", flush=True
        )


def healthy(hours: float) -> None:
    for format, rubidium in (("ascii", True), ("native", False)):
        with _simulated(
            Scenario(seconds=3600 * hours, slaves=4, event_rate=0.2, format=format, rubidium=rubidium)
        ) as run:
            found = diagnose([run]).findings
        print(f"{hours:g} healthy hours, {format}, rubidium {rubidium}: {len(found)} findings", flush=True)


def _times(scenario: Scenario) -> tuple[Times, Times]:
    """From `decode`, and from `read`."""
    with _simulated(scenario) as run:
        result, live = (judge_times(scenario, run, causal=causal) for causal in (False, True))
    if result.wrong or result.overrated or result.recovery > 5:
        print(result, scenario, file=sys.stderr)
    return result, live


def _trials(
    rng: np.random.Generator, format: str, rate: int, seeds: int, pairs: int
) -> Iterator[tuple[str, list[Scenario]]]:
    def two(causes: list[FaultName]) -> Scenario:
        return random_scenario(
            rng, [causes[n] for n in rng.choice(len(causes), 2, replace=False)], format, rate
        )

    def after_oven(cause: FaultName) -> Scenario:
        scenario = random_scenario(rng, [FaultName.OSCILLATOR_DRIFT, cause], format, rate)
        oven, other = scenario.faults
        oven = replace(oven, start_ps=other.start_ps - round(rng.uniform(0, 6) * SECOND))
        return replace(scenario, faults=(oven, other))

    yield "one", [random_scenario(rng, [cause], format, rate) for cause in SWEPT_FAULTS for _ in range(seeds)]
    yield "two", [two(list(SWEPT_FAULTS)) for _ in range(pairs)]
    yield "oven first", [after_oven(SWEPT_FAULTS[n % len(SWEPT_FAULTS)]) for n in range(pairs)]
    if rate == 1:
        causes = [
            cause
            for cause in SWEPT_FAULTS
            if cause not in (FaultName.REFERENCE_CUT, FaultName.RUBIDIUM_UNLOCKED)
        ]
        modules = [replace(two(causes), pulse_on=None, receiver=("ubx", "nmea")[n % 2]) for n in range(pairs)]
        yield "two, UBX or NMEA", modules


def times(seeds: int, pairs: int, first_seed: int) -> None:
    print(
        "| Format | Pulses a second | Faults | Runs | Unflagged events | Beyond 5 `sigma_ns` "
        "| Worst, in `sigma_ns` | Slowest return, pulses | Overrated | Worst in `read` |\n|---|--:|---|"
        + "--:|"
        * 7
    )
    for format, rate in SETUPS:
        for name, runs in _trials(
            np.random.default_rng([first_seed, rate, len(format)]), format, rate, seeds, pairs
        ):
            if not runs:
                continue
            results, live = zip(*map(_times, runs), strict=True)
            unflagged, wrong, worst, recovery, overrated = zip(*results, strict=True)
            cells = f"{sum(unflagged):,} | {sum(wrong)} | {max(worst):.1f} | {max(recovery):.1f}"
            cells += f" | {sum(overrated)} | {max(each.worst for each in live):.1f}"
            print(f"| {format} | {rate} | {name} | {len(runs)} | {cells} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="naming, healthy or times; by default all")
    parser.add_argument("--seeds", type=int, default=2, help="for each fault, format and pulse rate")
    parser.add_argument("--pairs", type=int, default=100, help="for each format and pulse rate")
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    parts = options.parts or ["naming", "healthy", "times"]
    if "naming" in parts:
        naming(options.seeds)
    if "healthy" in parts:
        healthy(options.hours)
    if "times" in parts:
        times(options.seeds, options.pairs, options.first_seed)


if __name__ == "__main__":
    main()
