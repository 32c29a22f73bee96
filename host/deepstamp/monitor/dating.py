"""Dates the observations of a stream that has no arrival times, from what the stream itself says."""

from collections.abc import Iterable, Iterator
from enum import StrEnum

import numpy as np

from ..formats.records import CYCLE_NS
from ..stats.arrays import Integers, Mask, Rows, joined
from ..stream.columns import latest
from ..time.scales import label_gps_ns, leap_table
from .columns import leading
from .observation import OBSERVATION, Source
from .translation import gps_labels, true_labels

_REACH = 4096  # observations before a label that it dates
_LAST_LABEL = 10**10  # the most that a record can show


class Axis(StrEnum):
    """What a board's times are."""

    HOST = "UTC, by the host's clock"
    LABELS = "UTC, by the stream's labels"
    COUNTS = "time from the first mark"


def zero_ns(batches: Iterable[Rows]) -> int | None:
    """The Unix time at which `elapsed` was 0, by the first label; None if there is no label."""
    for rows in batches:
        if len(zeros := _zeros_ns(rows, _trusted(rows))):
            return int(zeros[0])
    return None


def by_labels(batches: Iterable[Rows], first_zero_ns: int) -> Iterator[Rows]:
    """The rows, with `host_ns` from the latest label and the board's count since then.

    From a break in the count until the next label, it is `guessed`: back from that label if the count
    reaches it, and otherwise as if the break had taken a second.
    """
    held = np.empty(0, OBSERVATION)
    last_zero_ns = first_zero_ns
    last_run = -1
    for rows in batches:
        rows = joined([held, rows], OBSERVATION)
        if not len(rows):
            continue
        trusted = _trusted(rows)
        zeros_ns = np.zeros(len(rows), np.int64)
        zeros_ns[trusted] = _zeros_ns(rows, trusted)
        runs = rows["run"]
        numbers = np.arange(len(rows))
        earlier_zeros_ns = latest(zeros_ns, trusted, last_zero_ns)
        label_runs = latest(runs, trusted, last_run)
        rows["guessed"] = label_runs != runs

        following = latest(numbers[::-1], trusted[::-1], len(rows))[::-1]  # the next label, if it has come
        reaches = (
            rows["guessed"] & (following - numbers <= _REACH) & (runs.take(following, mode="clip") == runs)
        )
        waits = reaches & (following == len(rows))
        later_zeros_ns = zeros_ns.take(following, mode="clip")
        rows["host_ns"] = rows["elapsed"] * CYCLE_NS + np.where(
            reaches & ~waits, later_zeros_ns, earlier_zeros_ns
        )
        last_zero_ns = int(earlier_zeros_ns[-1])
        last_run = int(label_runs[-1])
        ready = leading(~waits)
        held = rows[ready:]
        yield rows[:ready]
    yield held


def by_counts(batches: Iterable[Rows]) -> Iterator[Rows]:
    """For a stream with no label: `host_ns` is the time since it began, and is `guessed` after a break."""
    first_run: int | None = None  # that has a count between two marks
    for rows in batches:
        rows["host_ns"] = rows["elapsed"] * CYCLE_NS
        start = 0
        if first_run is None and (start := leading(np.isnan(rows["cycles"]))) < len(rows):
            first_run = int(rows["run"][start])
        rows["guessed"] = rows["run"] != first_run
        rows["guessed"][:start] = True
        yield rows


def _trusted(rows: Rows) -> Mask:
    """The marks whose label can date them. Format `paper` has no check, so there two labels must agree."""
    agrees = ~rows["label_uncounted"] & (rows["label_step"] == 0)
    trusted: Mask = true_labels(rows) & (rows["coarse"] < _LAST_LABEL)
    trusted &= agrees | (rows["source"] != Source.PAPER)
    return trusted


def _zeros_ns(rows: Rows, marks: Mask) -> Integers:
    """For each of these marks, the Unix time at which its label says that `elapsed` was 0."""
    unix_ns, _ = leap_table().to_unix(label_gps_ns(gps_labels(rows)[marks]))
    return np.asarray(unix_ns - rows["elapsed"][marks] * CYCLE_NS)
