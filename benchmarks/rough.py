"""Random rough worlds, decoded with a site that expects an OCXO.

Prints a table of docs/measurements/accuracy.md.
"""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from deepstamp import Decoder, Site, decode_files
from deepstamp_sim import Scenario, Wander, simulate
from deepstamp_sim.signals import SECOND
from deepstamp_sim.truth import errors_ns, read_truth

SECONDS = 400
HONEST_PULLS = (0.3, 1.4)


def _level(rng: np.random.Generator, most: float) -> float:
    """Absent half the time. Otherwise as often uniform up to `most` as uniform over two decades below it."""
    is_present, is_uniform = rng.random(2) < 0.5
    fraction = rng.random()
    if not is_present:
        return 0.0
    return most * float(fraction if is_uniform else 100**-fraction)


def random_world(format: str, seed: int) -> Scenario:
    rng = np.random.default_rng([seed, len(format)])
    wanders = [Wander(_level(rng, 100), 4 * 50 ** rng.random()) for _ in range(1 + (rng.random() < 0.25))]
    receiver, pulse_on, pulse_rate = (
        ("sbf", None, 1),
        ("ubx", None, 1),
        ("sbf", "receiver", 1),
        ("sbf", None, 10),
    )[rng.choice(4, p=[0.4, 0.3, 0.15, 0.15])]
    return Scenario(
        seconds=SECONDS,
        format=format,
        receiver=receiver,
        pulse_on=pulse_on,
        pulse_rate=pulse_rate,
        event_rate=float(rng.choice([1, 10, 10])),
        drifts_ppm=(rng.uniform(-20, 20),),
        pulse_jitter_ps=round(_level(rng, 30_000)),
        white_fm=_level(rng, 1e-8),
        random_walk_fm=_level(rng, 1e-8),
        wanders=tuple(wander for wander in wanders if wander.ppb),
        rough_from_ps=round(rng.uniform(0.2, 0.8) * SECONDS * SECOND) if rng.random() < 0.3 else 0,
        seed=int(rng.integers(2**31)),
    )


class Outcome(NamedTuple):
    """Of one run's events. `pulls` are the unflagged ones' errors over their `sigma_ns`."""

    unflagged: float
    errors: np.ndarray
    pulls: np.ndarray

    @property
    def pull(self) -> float:
        return float(np.sqrt(np.mean(self.pulls**2)))

    @property
    def beyond(self) -> int:
        """How many are beyond five sigma."""
        return int(np.count_nonzero(~(np.abs(self.pulls) <= 5)))


def judge(run: Path, causal: bool) -> Outcome:
    """With the run's own site, which states an Allan deviation of 1e-11 and no jitter."""
    decoder = Decoder(site=Site.load(run / "site.toml"), causal=causal)
    events = np.concatenate(list(decode_files([run / "slave0.raw"], decoder)))
    good = events[events["flags"] == 0]
    errors = errors_ns(good, read_truth(run))
    return Outcome(len(good) / len(events), errors, errors / good["sigma_ns"])


def measure(format: str, seed: int) -> tuple[Outcome, Outcome]:
    """From `decode`, and from `read`."""
    with tempfile.TemporaryDirectory() as folder:
        simulate(random_world(format, seed), folder)
        return judge(Path(folder), causal=False), judge(Path(folder), causal=True)


def row(outcomes: list[Outcome]) -> str:
    pulls = np.array([outcome.pull for outcome in outcomes])
    honest = np.mean((HONEST_PULLS[0] <= pulls) & (pulls <= HONEST_PULLS[1]))
    events = sum(len(outcome.pulls) for outcome in outcomes)
    beyond = sum(outcome.beyond for outcome in outcomes) / events
    return (
        f"{len(outcomes)} | {min(outcome.unflagged for outcome in outcomes):.1%} | {honest:.1%} "
        f"| {pulls.min():.2f}, {np.median(pulls):.2f}, {pulls.max():.2f} | {events:,} | {beyond:.3%}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("formats", nargs="*", default=["ascii", "native"])
    parser.add_argument("--worlds", type=int, default=200, help="for each format")
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    print(
        "| Format | Command | Worlds | Unflagged, least | Worlds with a pull from 0.3 to 1.4 "
        "| Pull: least, median, most | Unflagged events | Beyond 5 `sigma_ns` |\n|---|---|" + "--:|" * 6
    )
    for format in options.formats:
        results = []
        for seed in range(options.first_seed, options.first_seed + options.worlds):
            results.append(measure(format, seed))
            if not HONEST_PULLS[0] <= (pull := results[-1][0].pull) <= HONEST_PULLS[1]:
                print(f"{format}, seed {seed}: pull {pull:.2f}", file=sys.stderr)
        for command, outcomes in zip(("decode", "read"), zip(*results, strict=True), strict=True):
            print(f"| {format} | `{command}` | {row(list(outcomes))} |", flush=True)


if __name__ == "__main__":
    main()
