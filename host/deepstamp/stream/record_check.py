"""Judges intervals of ASCII records: the events up to a monitoring record, and that record.

See docs/reference/formats.md for the check, and docs/reference/raw-files.md for what damage does.
"""

import numpy as np
from zlib_ng.zlib_ng import crc32

from ..formats import records
from ..formats.link import COARSE_HZ, Scale, State
from ..formats.records import COUNT_MAX, SIZE, STATUS_BASE, STATUS_BITS, Format
from ..state import Resumable
from ..stats.arrays import Integers, Mask, Rows
from .columns import crcs, latest, previous
from .labels import whole_periods
from .record_scan import Lines, numbers
from .tables import UNSTATED, Integrity
from .totals import Totals

# What is known of an interval apart from its events. The stream ended in one that is not `closed`,
# or did not wait for its monitoring record.
INTERVAL = np.dtype(
    [
        ("count", np.int64),
        ("lost", np.int32),
        ("integrity", np.int8),
        ("state", np.int8),
        ("period", np.int8),
        ("setup", np.int8),
        ("scale", np.int8),
        ("closed", np.bool_),
        ("paper", np.bool_),
        ("predicted", np.bool_),
        ("link_errors", np.bool_),
        ("drifting", np.bool_),
        ("reset", np.bool_),
        ("holed", np.bool_),
    ],
    align=True,
)

# The status that format `paper` would send, if it had one. Its set-up and period are filled in apart.
_PAPER_STATUS = STATUS_BITS.pack(state=State.MARK.value, scale=Scale.GPS.value)


class IntervalChecker(Resumable):
    """Follows the chain of checks, and what the latest monitoring records said of the marks."""

    STATE = ("_crc", "_first", "_after_frames", "_after_gap", "_period", "_last_steps", "_setup", "_scale")

    def __init__(self, totals: Totals) -> None:
        self._totals = totals
        self._crc = 0  # of the bytes so far that the next check covers
        self._first = True  # no interval has been closed yet
        self._after_frames = False
        self._after_gap = False
        self._period = COARSE_HZ
        self._last_steps = 0  # the latest count in format `paper`, in whole units of Coarse Time
        self._setup = UNSTATED
        self._scale = Scale.GPS.value  # of the last interval that did not fail its check

    def after_gap(self) -> None:
        """Bytes may be missing here, so the next check cannot be tested."""
        self._crc = 0
        self._after_gap = not self._first
        self._totals.ends_unverified = False

    def after_frames(self, restarted: bool) -> None:
        """Native frames came since the last record. The chain of checks runs on, unless they `restarted`."""
        self._after_frames = True
        if restarted:
            self._crc = 0
            self._first = True

    def unclosed(self, data: bytes) -> Rows:
        """The one INTERVAL of event records that no monitoring record follows."""
        self._crc = crc32(data, self._crc)
        paper = self._totals.record_format == Format.PAPER
        self._totals.ends_unverified = self._totals.record_format == Format.ASCII
        interval = np.zeros(1, INTERVAL)
        interval["integrity"] = Integrity.PAPER if paper else Integrity.UNVERIFIED
        interval["paper"] = paper
        interval["period"] = self._period
        interval["setup"] = self._setup
        interval["scale"] = self._scale
        return interval

    def closed(self, data: bytes, lines: Lines, closers: Integers, counts: Integers) -> Rows:
        """An INTERVAL for each monitoring record. `data` ends with the last, and `lines` are its records.

        `closers` are the monitoring records' numbers among those, and `counts` their counts of cycles.
        """
        monitors = lines.take(closers, 0)
        status = numbers(monitors, records.STATUS) - STATUS_BASE
        checks = numbers(monitors, records.CHECK)
        paper = (status == 0) & (checks == 0)
        status[paper] = _PAPER_STATUS

        intervals = np.zeros(len(closers), INTERVAL)
        intervals["count"] = counts
        intervals["closed"] = True
        intervals["paper"] = paper
        intervals["lost"] = lost = np.where(paper, 0, np.maximum(numbers(monitors, records.LOST), 0))
        for name in ("state", "setup", "predicted", "link_errors", "drifting"):
            intervals[name] = STATUS_BITS.field(name, status)
        intervals["reset"] = (STATUS_BITS.field("boot", status) == 1) & (counts == COUNT_MAX)
        intervals["holed"][0] = self._first or self._after_gap
        self._judge(intervals, self._passes(data, closers, checks, paper))

        # The record after a reset knows nothing of the mark from which the events before it were counted.
        stated = (intervals["integrity"] != Integrity.DAMAGED.value) & ~intervals["reset"]
        intervals["scale"] = latest(STATUS_BITS.field("scale", status), stated, self._scale)
        periods = np.where(STATUS_BITS.field("fast", status), 1, COARSE_HZ)
        if paper.any():
            intervals["setup"][paper] = UNSTATED
            periods = self._with_paper_periods(periods, counts, paper)
        intervals["period"] = periods

        self._period = int(periods[-1])
        self._setup = int(intervals["setup"][-1])
        self._scale = int(intervals["scale"][-1])
        self._first = False
        self._after_gap = False
        self._totals.lost += int(lost.sum())
        self._totals.ends_unverified = False
        return intervals

    def _passes(self, data: bytes, closers: Integers, checks: Integers, paper: Mask) -> Mask:
        """Whether each monitoring record's check is right. It covers the bytes since the previous check."""
        splits = closers * SIZE + records.CHECK.start
        sums = np.zeros(len(closers), np.int64)
        if not paper.all():
            sums[0] = crc32(data[: splits[0]], self._crc)
            sums[1:] = crcs(data, splits[:-1], splits[1:])
        self._crc = crc32(data[splits[-1] :])
        return np.asarray((sums & (1 << records.CHECK_BITS) - 1 == checks) & ~paper)

    def _judge(self, intervals: Rows, passes: Mask) -> None:
        """Fills in `integrity`, counts the restarts, and notes the format."""
        totals, paper = self._totals, intervals["paper"]
        integrity = np.where(passes, Integrity.VERIFIED.value, Integrity.DAMAGED.value)
        integrity[paper] = Integrity.PAPER.value
        restarts = intervals["reset"].copy()
        if self._first and not self._after_frames:
            restarts[0] = False  # the stream begins at the board's power-up
        integrity[restarts] = Integrity.UNVERIFIED.value
        if integrity[0] == Integrity.DAMAGED.value and (self._first or self._after_gap):
            integrity[0] = Integrity.UNVERIFIED.value
            totals.starts_unverified |= self._first
        intervals["integrity"] = integrity
        totals.restarts += int(np.count_nonzero(restarts))

        telling = paper[paper | passes]
        if len(telling):
            totals.record_format = Format.PAPER.value if telling[-1] else Format.ASCII.value
        elif totals.record_format is None:
            totals.record_format = Format.ASCII.value

    def _with_paper_periods(self, periods: Integers, counts: Integers, paper: Mask) -> Integers:
        """Format `paper` does not state its period. One count of a second may be nine missed packets."""
        steps = whole_periods(counts)
        last_steps = latest(steps, paper, self._last_steps)
        two_seconds = (steps == COARSE_HZ) & (previous(last_steps, self._last_steps) == COARSE_HZ)
        self._last_steps = int(last_steps[-1])
        return latest(np.where(paper, steps, periods), ~paper | (steps == 1) | two_seconds, self._period)
