"""Fine time against the simulator's truth, and `record` at its top rate.

Prints tables of docs/measurements/accuracy.md.

Every event counts, also one that fell back to its 2 ns time. A figure that misses its limit is marked, and
the exit status is then 1.
"""

import argparse
import itertools
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from deepstamp import Decoder, Site, decode_files
from deepstamp.formats.faults import LineFault
from deepstamp.formats.fine import LINK_LANE
from deepstamp.formats.records import CHANNELS
from deepstamp.monitor.diagnose import diagnose
from deepstamp.readout.selftest import judge
from deepstamp.stream.lines.health import lane_name
from deepstamp_sim import Fault, Scenario, simulate
from deepstamp_sim.signals import SECOND
from deepstamp_sim.truth import errors_ns, read_truth
from deepstamp_sim.world.placements import PLACEMENTS

from . import record
from ._peer import print_row

SETTLED_S = 300
EVENT_RATE = 10 * CHANNELS
MOST_RMS_PS = {10: 100, 1: 120}  # for each pulse rate
MOST_BETWEEN_PS = 135
HONEST_PULLS = (0.7, 1.3)
MOST_SIGMAS = 5
MOST_HARM = 1.1  # the factor by which a faulty line may raise the scatter of the others
RECORDED_HZ = 5_000_000

Floats = NDArray[np.float64]


class Condition(NamedTuple):
    """Where many events share one error, a run has few draws of it, so only the pooled runs are judged."""

    title: str
    pulse_rate: int
    seconds: int
    options: dict[str, Any]
    is_pooled: bool = False


FIRST_MINUTE = (
    Condition("a run of one minute", 1, 60, {}, is_pooled=True),
    Condition("a run of one minute", 10, 60, {}),
)
HARD_CONDITIONS = (
    Condition("one event a minute on each channel", 1, 1800, {"event_rate": CHANNELS / 60}, is_pooled=True),
    Condition("events locked to the Slave's clock", 1, 300, {"event_pattern": "locked"}, is_pooled=True),
    Condition("lines 5% slower in an hour", 1, 3600, {"line_drift_percent": 5, "event_rate": 30}),
    Condition("lines 5% faster in an hour", 10, 420, {"line_drift_percent": -5}),
)


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


class Verdicts:
    """Formats figures, and counts those that miss."""

    def __init__(self) -> None:
        self.misses = 0

    def cell(self, text: str, holds: bool) -> str:
        if holds:
            return text
        self.misses += 1
        return f"**{text} MISSED**"


@dataclass(frozen=True)
class Outcome:
    """Decoded events, in order. One that has no time has an error of NaN, which meets no limit."""

    channels: NDArray[np.int64]
    seconds: Floats  # since the first event, which comes with the first mark
    errors_ps: Floats
    pulls: Floats  # errors over `sigma_ns`
    flagged: NDArray[np.bool_]

    @classmethod
    def of(cls, run: Path) -> Self:
        """Decodes a simulated run's folder, and compares it with its truth."""
        decoder = Decoder(site=Site.load(run / "site.toml"))
        events = np.concatenate(list(decode_files([run / "slave0.raw"], decoder)))
        truth = read_truth(run)
        if len(events) + decoder.summary()["lost"] != len(truth["channel"]):
            sys.exit(f"{len(truth['channel'])} edges went in, but {len(events)} events came out")
        errors = errors_ns(events, truth)
        return cls(
            channels=events["channel"].astype(np.int64),
            seconds=(events["unix_ns"] - truth["unix_ns"][0]) / 1e9,
            errors_ps=1000 * errors,
            pulls=errors / events["sigma_ns"],
            flagged=events["flags"] != 0,
        )

    @classmethod
    def pooled(cls, outcomes: Sequence["Outcome"]) -> Self:
        columns = {name: [getattr(each, name) for each in outcomes] for name in vars(outcomes[0])}
        return cls(**{name: np.concatenate(parts) for name, parts in columns.items()})

    def where(self, keep: NDArray[np.bool_]) -> "Outcome":
        return Outcome(**{name: column[keep] for name, column in vars(self).items()})

    def settled(self) -> "Outcome":
        return self.where(self.seconds >= SETTLED_S)

    def by_channel(self) -> list["Outcome"]:
        return [self.where(self.channels == channel) for channel in range(CHANNELS)]

    def between_ps(self) -> float:
        """The largest rms error of a difference between two channels, over all pairs of channels.

        Each event is taken with the other channel's next, so that the clock's slow error is common to both.
        """
        found = []
        for one, other in itertools.combinations(self.by_channel(), 2):
            following = np.minimum(np.searchsorted(other.seconds, one.seconds), len(other.seconds) - 1)
            found.append(rms(one.errors_ps - other.errors_ps[following]))
        return float(np.max(found))

    def shared_ps(self) -> float:
        """The rms of the error that all channels share: that of the clock fit and of the link's line."""
        seconds = (self.seconds - self.seconds.min()).astype(np.int64)
        means_ps = np.bincount(seconds, self.errors_ps) / np.maximum(np.bincount(seconds), 1)
        return rms(means_ps[seconds])

    @property
    def worst_sigmas(self) -> float:
        return float(np.abs(self.pulls).max())


class Chip(NamedTuple):
    """The routed delays of a placement, with the imperfections that a seed draws."""

    taps: Path
    seed: int

    def scenario(self, **options: Any) -> Scenario:
        options = {"event_rate": EVENT_RATE, "drifts_ppm": (0.2137,)} | options
        return Scenario(fine=True, taps=self.taps, seed=self.seed, **options)


def outcome(scenario: Scenario) -> Outcome:
    with tempfile.TemporaryDirectory() as folder:
        simulate(scenario, folder)
        return Outcome.of(Path(folder))


def print_head(labels: Sequence[str], figures: Sequence[str]) -> None:
    print()
    print_row(*labels, *figures)
    print("|" + "---|" * len(labels) + "--:|" * len(figures))


def pull_cell(verdicts: Verdicts, outcomes: Sequence[Outcome], is_judged: bool = True) -> str:
    """The range of these outcomes' rms errors over `sigma_ns`. One that is not judged is in brackets."""
    pulls = np.array([rms(each.pulls) for each in outcomes])
    text = f"{pulls.min():.2f} to {pulls.max():.2f}" if len(pulls) > 1 else f"{pulls[0]:.2f}"
    if not is_judged:
        return f"({text})"
    is_honest = (pulls >= HONEST_PULLS[0]) & (pulls <= HONEST_PULLS[1])
    if not is_honest.all():
        text += f", {np.count_nonzero(~is_honest)} of {len(pulls)}"
    return verdicts.cell(text, bool(is_honest.all()))


def scatter(verdicts: Verdicts, chips: Sequence[Chip]) -> None:
    """A row for each chip, and then one with the median of each figure."""
    figures = ["Shared, ps", "Best channel, ps", "Worst channel, ps", "Worst pair, ps", "Pull, by channel"]
    print_head(["Placement"], ["Seed", "Pulses a second", *figures])
    for pulse_rate, most_ps in MOST_RMS_PS.items():
        rows = []
        for chip in chips:
            settled = outcome(chip.scenario(pulse_rate=pulse_rate, seconds=SETTLED_S + 125)).settled()
            each_ps = np.array([rms(own.errors_ps) for own in settled.by_channel()])
            shared_ps = settled.shared_ps()
            between_ps = settled.between_ps()
            rows.append([shared_ps, each_ps.min(), each_ps.max(), between_ps])
            print_row(
                chip.taps.stem,
                str(chip.seed),
                str(pulse_rate),
                f"{shared_ps:.0f}",
                f"{each_ps.min():.0f}",
                verdicts.cell(f"{each_ps.max():.0f}", each_ps.max() <= most_ps),
                verdicts.cell(f"{between_ps:.0f}", between_ps <= MOST_BETWEEN_PS),
                pull_cell(verdicts, settled.by_channel()),
            )
        print_row("median", "", str(pulse_rate), *(f"{ps:.0f}" for ps in np.median(rows, axis=0)), "")


def honesty(verdicts: Verdicts, chips: Sequence[Chip], conditions: Sequence[Condition]) -> None:
    """A row for each condition, over all chips."""
    figures = ["Events", "rms, ps", "Pull, pooled", "Pull, by chip", "Largest error / `sigma_ns`"]
    print_head(["Condition"], ["Pulses a second", "Length, s", *figures])
    for title, pulse_rate, seconds, options, is_pooled in conditions:
        runs = [outcome(chip.scenario(pulse_rate=pulse_rate, seconds=seconds, **options)) for chip in chips]
        together = Outcome.pooled(runs)
        print_row(
            title,
            str(pulse_rate),
            str(seconds),
            f"{len(together.pulls):,}",
            f"{rms(together.errors_ps):.0f}",
            pull_cell(verdicts, [together]),
            pull_cell(verdicts, runs, is_judged=not is_pooled),
            f"{together.worst_sigmas:.1f}",
        )


def is_diagnosed(run: Path, fault: Fault) -> bool:
    """Whether `diagnose` names this fault and its line, and no fault of another line."""
    findings = [each for each in diagnose([run]).findings if set(each.causes) & set(LineFault)]
    is_named = any(fault.name in each.causes for each in findings)
    return is_named and all(lane_name(fault.lane) in each.advice for each in findings)


def fails_selftest(scenario: Scenario, fault: Fault) -> bool:
    """Whether `selftest` fails the line that has this fault, and no other.

    All inputs have the same test pulse, so a miswired channel needs a signal of its own to show.
    """
    is_link = fault.lane == LINK_LANE
    free_input = fault.lane if fault.name == LineFault.MISWIRED and not is_link else None
    wiring = {"solo": True, "event_rate": None, "free_input": free_input, "seconds": 10}
    with tempfile.TemporaryDirectory() as folder:
        simulate(replace(scenario, faults=(replace(fault, start_ps=0),), **wiring), folder)
        report = judge(Path(folder, "slave0.raw").read_bytes(), free_input=free_input)
    failed = {check.name for check in (*report.checks, *report.optional) if check.result == "failed"}
    return failed - {"link_gate"} == {"line link" if is_link else f"line {fault.lane}"}


def harm(faulty: Outcome, sound: Outcome, lane: int) -> float:
    """The factor by which a fault raises the other channels' scatter: between them, if it is the link's."""
    if lane == LINK_LANE:
        return faulty.between_ps() / sound.between_ps()
    return rms(faulty.errors_ps[faulty.channels != lane]) / rms(sound.errors_ps[sound.channels != lane])


def faults(verdicts: Verdicts, chips: Sequence[Chip]) -> None:
    """On every other chip the fault is there from power-up. On the rest it begins in mid-run."""
    scenarios = [chip.scenario(seconds=70) for chip in chips]
    sound = [outcome(scenario) for scenario in scenarios]
    print_head(
        ["Fault", "Line"],
        ["Others' scatter, ratio", "Flagged", "Largest error / `sigma_ns`", "`diagnose`", "`selftest`"],
    )
    for name, on_link in itertools.product(LineFault, (False, True)):
        runs = []
        harms = []
        diagnosed = []
        tested = []
        for n, scenario in enumerate(scenarios):
            start_ps = (30 + n) * SECOND if n % 2 else 0
            fault = Fault(name, start_ps, lane=LINK_LANE if on_link else (3 * n + 1) % CHANNELS)
            tested.append(fails_selftest(scenario, fault))
            with tempfile.TemporaryDirectory() as folder:
                simulate(replace(scenario, faults=(fault,)), folder)
                runs.append(Outcome.of(Path(folder)))
                diagnosed.append(is_diagnosed(Path(folder), fault))
            harms.append(harm(runs[-1], sound[n], fault.lane))
        together = Outcome.pooled(runs)
        print_row(
            f"`{name}`",
            "the link's" if on_link else "a channel's",
            verdicts.cell(f"{np.max(harms):.2f}", np.max(harms) <= MOST_HARM),
            verdicts.cell(str(together.flagged.sum()), not together.flagged.any()),
            verdicts.cell(f"{together.worst_sigmas:.1f}", together.worst_sigmas <= MOST_SIGMAS),
            verdicts.cell(f"{sum(diagnosed)} of {len(diagnosed)}", all(diagnosed)),
            verdicts.cell(f"{sum(tested)} of {len(tested)}", all(tested)),
        )
    pairs = Outcome.pooled([outcome(replace(each, event_pattern="pairs")) for each in scenarios])
    worst = verdicts.cell(f"{pairs.worst_sigmas:.1f}", pairs.worst_sigmas <= MOST_SIGMAS)
    print_row("two edges 12 ns apart", "every channel's", "", "", worst, "", "")


def recording(verdicts: Verdicts, seconds: float) -> None:
    print()
    record.print_head()
    if not record.udp(seconds, None, RECORDED_HZ, with_codes=True):
        verdicts.misses += 1


def main() -> None:
    tables: dict[str, Callable[[Verdicts, Sequence[Chip]], None]] = {
        "scatter": scatter,
        "minute": partial(honesty, conditions=FIRST_MINUTE),
        "honesty": partial(honesty, conditions=HARD_CONDITIONS),
        "faults": faults,
    }
    parts = [*tables, "record"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--taps", nargs="+", type=Path, default=sorted(PLACEMENTS.glob("*.json")))
    parser.add_argument("--chips", type=int, default=6, help="that take the placements in turn")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=30, help="of `record`")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.chips)
    chips = list(map(Chip, itertools.cycle(options.taps), seeds))
    verdicts = Verdicts()
    for name, table in tables.items():
        if name in options.only:
            table(verdicts, chips)
    if "record" in options.only:
        recording(verdicts, options.seconds)
    if verdicts.misses:
        sys.exit(f"{verdicts.misses} figures missed their limits")


if __name__ == "__main__":
    main()
