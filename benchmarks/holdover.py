"""Errors through a 10-minute fibre cut, pooled over seeds.

Prints the holdover table of docs/measurements/accuracy.md.
"""

import tempfile
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from deepstamp import Decoder, Flag, Site, decode_files
from deepstamp_sim import Fault, Scenario, simulate
from deepstamp_sim.truth import errors_ns, read_truth

STATED = 1e-11
# The first mark is the fourth pulse, so there is a minute of lock on each side.
SCENARIO = Scenario(
    format="native",
    seconds=725,
    event_rate=1,
    drifts_ppm=(0.2137,),
    faults=(Fault.parse("fiber-cut@63.5s+600s"),),
)


def measure(seeds: int, allan_deviation: float = STATED) -> dict[str, np.ndarray]:
    """For `decode` and for `read`: the errors in holdover, and their sigmas. The site states `STATED`."""
    found = defaultdict(list)
    for seed in range(seeds):
        with tempfile.TemporaryDirectory() as folder:
            run = Path(folder)
            (count,) = simulate(replace(SCENARIO, seed=seed, allan_deviation=allan_deviation), run)
            site, truth = Site.load(run / "site.toml"), read_truth(run)
            site = replace(site, slaves={"slave0": replace(site.slaves["slave0"], allan_deviation=STATED)})
            for name, causal in (("decode", False), ("read", True)):
                decoder = Decoder(site=site, causal=causal)
                events = np.concatenate(list(decode_files([run / "slave0.raw"], decoder)))
                assert len(events) == count
                events = events[events["flags"] & Flag.HOLDOVER.value != 0]
                found[name].append([errors_ns(events, truth), events["sigma_ns"]])
    return {name: np.concatenate(parts, axis=1) for name, parts in found.items()}


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def main() -> None:
    print("| True Allan deviation | Runs | Command | rms, ns | Largest, ns | Error / `sigma_ns`, rms |")
    print("|---|--:|---|--:|--:|--:|")
    for allan_deviation, seeds in ((STATED, 100), (1e-10, 20), (1e-9, 20)):
        for name, (errors, sigmas) in measure(seeds, allan_deviation).items():
            print(
                f"| {allan_deviation:g} | {seeds} | `{name}` | {rms(errors):.2f} "
                f"| {np.abs(errors).max():.1f} | {rms(errors / sigmas):.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
