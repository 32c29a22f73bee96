"""A fibre's delay through time, from running measurements of two fibres.

See docs/tasks/calibration/watch.md.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..files import rewrite_text
from ..site.edit import Target, edited, series_entry
from ..stats.arrays import Floats, Integers
from ..tables import Table, write_table
from ..time.scales import NS
from ..time.text import format_time
from .calibrate import check_path
from .readings import (
    USUAL_COUNTER,
    ZERO,
    CounterSetup,
    Estimate,
    Measured,
    Readings,
    combine,
    folded,
    inliers,
)

SIGN = "the time that a pulse takes along the watched path; positive"
MAX_STEP_NS = 1.0
LEAST_READINGS = 3


@dataclass(frozen=True)
class _Bins:
    """The mean of each stretch that has enough readings."""

    number: Integers
    unix_ns: Integers
    starts_ns: Integers
    ends_ns: Integers
    ns: Floats
    error_ns: Floats
    rejected: int


@dataclass(frozen=True)
class Watch:
    """A row for each stretch. `common` is the uncertainty that all rows share."""

    unix_ns: Integers
    starts_ns: Integers
    ends_ns: Integers
    delay_ns: Floats
    statistical_ns: Floats
    loop_ns: Floats
    difference_ns: Floats
    common: Estimate
    every_s: int
    warnings: tuple[str, ...]

    @property
    def sigma_ns(self) -> Floats:
        return np.asarray(np.hypot(self.statistical_ns, self.common.sigma_ns))

    @property
    def max_gap_s(self) -> int:
        """Rows further apart have lost a whole stretch between them."""
        return math.ceil(1.5 * self.every_s)

    @property
    def max_step_ns(self) -> float:
        """A larger change from one row to the next is neither noise nor weather."""
        return max(MAX_STEP_NS, 10 * float(np.median(self.statistical_ns)))

    def summary(self) -> dict[str, Any]:
        """As `--json` prints it."""
        gaps = int(np.count_nonzero(np.diff(self.unix_ns) > self.max_gap_s * NS))
        steps = [
            format_time(int(t)) for t in self.unix_ns[1:][np.abs(np.diff(self.delay_ns)) > self.max_step_ns]
        ]
        warnings = list(self.warnings)
        if gaps:
            warnings.append(f"the series has {gaps} gaps; events in them will be flagged uncalibrated")
        if steps:
            warnings.append(f"the delay steps {len(steps)} times, first before {steps[0]}")
        return {
            "delay_ns": float(self.delay_ns.mean()),
            "sigma_ns": float(np.median(self.sigma_ns)),
            "sign": SIGN,
            "statistical_ns": float(np.median(self.statistical_ns)),
            "budget_ns": dict(self.common.budget_ns),
            "range_ns": [float(self.delay_ns.min()), float(self.delay_ns.max())],
            "rows": len(self.unix_ns),
            "every_s": self.every_s,
            "first": format_time(int(self.starts_ns[0])),
            "last": format_time(int(self.ends_ns[-1])),
            "gaps": gaps,
            "steps": steps,
            "warnings": warnings,
        }

    def columns(self) -> Table:
        """The table that a `series` in site.toml names."""
        values = {"delay_ns": self.delay_ns, "sigma_ns": self.sigma_ns, "statistical_ns": self.statistical_ns}
        columns = {name: np.round(ns, 4) for name, ns in values.items()}
        spans = {"start_unix_ns": self.starts_ns, "end_unix_ns": self.ends_ns}
        return {"unix_ns": self.unix_ns, **columns, **spans}

    def write(self, path: Path | str) -> None:
        """Writes `columns` as CSV."""
        write_table(path, self.columns())

    def site_text(
        self, path: Path, target: Target, first_ns: int, hold_s: float | None = None
    ) -> tuple[str, list[str]]:
        """The text of a site that follows the table at `path`, by default from `first_ns`, and warnings."""
        if target.from_unix_ns is None:
            target = replace(target, from_unix_ns=first_ns // NS * NS)
        entry = series_entry(target, path, self.max_gap_s, round(self.max_step_ns * 1000))
        if hold_s:
            entry["hold"] = f"{hold_s:g} s"
        return edited(target, entry)

    def install(self, path: Path, target: Target) -> list[str]:
        """Writes the table and has a site follow it, by default from its start. Returns warnings."""
        text, warnings = self.site_text(path, target, int(self.starts_ns[0]))
        self.write(path)
        rewrite_text(target.path, text)
        last = format_time(int(self.ends_ns[-1]) // NS * NS)
        return [*warnings, f"events after {last} are flagged uncalibrated until the series is extended"]


def dated(logs: Sequence[Readings], start_unix_ns: int | None = None) -> Readings:
    """Several logs as one, in time order, each reading once. `start_unix_ns` dates an undated one."""
    if not logs:
        raise InputError("a folder of logs is empty; give the counter's logs")
    times = []
    for log in logs:
        if log.unix_ns is not None:
            times.append(log.unix_ns)
        elif log.seconds is not None and start_unix_ns is not None and len(logs) == 1:
            times.append(start_unix_ns + np.rint(log.seconds * NS).astype(np.int64))
        else:
            cure = "" if log.seconds is None or len(logs) > 1 else ", or date its first reading with --start"
            raise InputError(f"{log.name} has no dates; give it a column unix_ns, unix_s, mjd or utc{cure}")
    unix_ns, ns = np.concatenate(times), np.concatenate([log.ns for log in logs])
    order = np.lexsort((ns, unix_ns))
    order = order[np.append(True, (np.diff(unix_ns[order]) != 0) | (np.diff(ns[order]) != 0))]
    name = logs[0].name + f" and {len(logs) - 1} more" * (len(logs) > 1)
    warnings = tuple(text for log in logs for text in log.warnings)
    one_input = any(log.one_input for log in logs)
    return Readings(name, ns[order], unix_ns[order], one_input=one_input, warnings=warnings)


def _binned(readings: Readings, every_s: int) -> _Bins:
    assert readings.unix_ns is not None
    numbers, rows, rejected = readings.unix_ns // (every_s * NS), [], 0
    for members in np.split(np.arange(len(numbers)), np.flatnonzero(np.diff(numbers)) + 1):
        kept = members[inliers(readings.ns[members])]
        rejected += len(members) - len(kept)
        if len(kept) >= LEAST_READINGS:
            times, ns = readings.unix_ns[kept], readings.ns[kept]
            middle = times[0] + round((times - times[0]).mean())
            rows.append((numbers[kept[0]], middle, times[0], times[-1], ns.mean(), ns.std(ddof=1), len(ns)))
    if not rows:
        raise InputError(
            f"{readings.name} has under {LEAST_READINGS} readings in any stretch that is averaged; raise "
            "--every"
        )
    number, middles, starts, ends, means, spreads, counts = map(np.array, zip(*rows, strict=True))
    # A few readings can agree by chance, so no stretch is credited with less than the usual scatter.
    errors = np.maximum(spreads, np.median(spreads)) / np.sqrt(counts)
    return _Bins(number, middles, starts, ends, means, errors, rejected)


def watch_fiber(
    loop: Readings,
    difference: Readings | Measured,
    *,
    every_s: int = 600,
    round_trip: bool = False,
    sum_cables: Measured = ZERO,
    difference_cables: Measured = ZERO,
    output_delay: Measured = ZERO,
    setup: CounterSetup = USUAL_COUNTER,
) -> Watch:
    """The path's delay in each stretch of `every_s` seconds, counted from 1970 so that reruns agree.

    `loop` is the path plus the spare, or with `round_trip` the spare there and back. `difference` is
    the path minus the spare. Readings must come from `dated`.
    """
    if every_s < 1:
        raise InputError("--every must be at least 1s")
    loop, loop_counter_ns = folded(loop, setup)
    sums, weight, warnings = _binned(loop, every_s), 1.0 if round_trip else 0.5, list(loop.warnings)
    rows, rejected = np.arange(len(sums.ns)), sums.rejected
    if isinstance(difference, Measured):
        apart_ns, apart_error_ns = np.full(len(rows), difference.ns), np.zeros(len(rows))
        shared = replace(difference, ns=0.0)
        warnings.append(
            "the difference is taken as constant; make its uncertainty large enough to cover its changes"
        )
    else:
        difference, counter_ns = folded(difference, setup)
        aparts, shared = _binned(difference, every_s), Measured(0.0, counter_ns=counter_ns)
        _, rows, theirs = np.intersect1d(sums.number, aparts.number, return_indices=True)
        if not len(rows):
            raise InputError(
                f"{loop.name} and {difference.name} share no stretch; give logs of the same time"
            )
        apart_ns, apart_error_ns = aparts.ns[theirs], aparts.error_ns[theirs]
        warnings += difference.warnings
        rejected += aparts.rejected
    if rejected:
        warnings.append(f"left out {rejected} readings as outliers")
    common = combine(
        sum=(0.5, Measured(0.0, counter_ns=loop_counter_ns)),
        difference=(weight, shared),
        sum_cables=(-0.5, sum_cables),
        difference_cables=(-weight, difference_cables),
        output_delay=(-1, output_delay),
    )
    delay_ns = sums.ns[rows] / 2 + weight * apart_ns + common.ns
    spare_ns = delay_ns + output_delay.ns - (apart_ns - difference_cables.ns)
    for name, ns in (("the fibre's delay", delay_ns), ("the spare's delay", spare_ns)):
        for extreme in (ns.min(), ns.max()):
            check_path(
                name,
                extreme,
                "the sum must exceed the difference and the cables, so check that the readings are not "
                "swapped",
            )
    return Watch(
        sums.unix_ns[rows],
        sums.starts_ns[rows],
        sums.ends_ns[rows],
        delay_ns,
        np.hypot(sums.error_ns[rows] / 2, weight * apart_error_ns),
        sums.ns[rows],
        apart_ns,
        common,
        every_s,
        tuple(warnings),
    )
