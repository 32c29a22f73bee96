"""A decoder's totals, and the warnings that they call for. docs/reference/events.md explains each key."""

from collections import Counter
from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..clock.follower import Follower
from ..events import NO_TIME, Events, Flag
from ..formats.link import COARSE_HZ, Setup
from ..formats.records import Format
from ..raw.host_clock import describe_offset
from ..site.settings import describe
from ..state import Resumable
from ..stream.reader import Reader
from ..stream.tables import known_settings
from ..stream.totals import Totals
from ..time.scales import NEVER, label_gps_ns
from ..time.text import format_time
from ..units import counted
from ..version import __version__
from .choices import Choices
from .line_summary import line_warnings, summarise_lines

SUMMARY_VERSION = 1
BEFORE_BUILD = (
    "the receiver's date is before the Master was built, as after a week rollover, so events have no time; "
    "update the receiver's firmware"
)
HOST_CLOCK = "the recording computer's clock"
_FOLLOWS = {
    Setup.UNKNOWN: "unknown",
    Setup.GNSS: "satellites",
    Setup.GNSS_UNCORRECTED: "satellites",
    Setup.RECEIVER: "receiver",
}
_LAST_COARSE = 10**10  # a record has ten digits
ANY_DATE = (Flag.DAMAGED | Flag.TIME_STEP).value  # an event with one of these may show any date


@dataclass
class Tally(Resumable):
    """Counts of the events that a decoder has given. Those of a stream's parts add up to the whole's."""

    STATE = ("events", "flagged", "by_flag", "earliest_unix_ns", "latest_unix_ns", "selected", "unplaced")
    LATER = ("earliest_unix_ns",)

    events: int = 0
    flagged: int = 0
    by_flag: list[int] = field(default_factory=lambda: [0] * len(Flag))  # in the order of `Flag`
    earliest_unix_ns: int = NEVER  # roughly: rows can be a little out of order
    latest_unix_ns: int = NO_TIME
    selected: int = 0
    unplaced: int = 0  # left out by a selection of times, for having none

    def __post_init__(self) -> None:
        """An archive's stored counts may be older than some flags, and than `earliest_unix_ns`."""
        self.by_flag += [0] * (len(Flag) - len(self.by_flag))
        if self.earliest_unix_ns == NEVER and self.latest_unix_ns != NO_TIME:
            self.earliest_unix_ns = 0

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        super().restore(state)
        self.__post_init__()

    @property
    def span_ns(self) -> tuple[int, int] | None:
        """The first and the last Unix time, or None if no event has a time."""
        return None if self.latest_unix_ns == NO_TIME else (self.earliest_unix_ns, self.latest_unix_ns)

    @classmethod
    def of(cls, events: Events) -> Self:
        """The counts of these events, before any selection."""
        tally = cls(events=len(events))
        flags = np.ascontiguousarray(events["flags"])
        times = events["unix_ns"]
        if present := int(np.bitwise_or.reduce(flags)):
            tally.flagged = int(np.count_nonzero(flags))
            for flag in Flag(present):
                tally.by_flag[flag.value.bit_length() - 1] = int(np.count_nonzero(flags & flag.value))
            times = times[flags & (ANY_DATE | Flag.NO_TIME.value) == 0]
        if len(times):
            tally.earliest_unix_ns = int(times[0])
            tally.latest_unix_ns = int(times.max())
        return tally

    def merge(self, other: Self) -> None:
        self.events += other.events
        self.flagged += other.flagged
        self.by_flag = [ours + theirs for ours, theirs in zip(self.by_flag, other.by_flag, strict=True)]
        self.earliest_unix_ns = min(self.earliest_unix_ns, other.earliest_unix_ns)
        self.latest_unix_ns = max(self.latest_unix_ns, other.latest_unix_ns)
        self.selected += other.selected
        self.unplaced += other.unplaced


@dataclass
class Notes(Resumable):
    """What was found beside the stream's own bytes: in its files, their arrival times and the site."""

    STATE = ("gaps", "cut_files", "clock_offsets_s", "warnings")

    gaps: int = 0
    cut_files: int = 0
    clock_offsets_s: list[int] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def warn(self, text: str) -> None:
        """Adds a warning, unless it is there already."""
        if text not in self.warnings:
            self.warnings.append(text)

    def clock_differs(self, offset_s: int, file: str) -> None:
        """In this file, the board is `offset_s` behind the host's clock."""
        if offset_s and offset_s not in self.clock_offsets_s:
            self.clock_offsets_s.append(offset_s)
            self.warn(f"in {file}, " + describe_offset(offset_s, HOST_CLOCK))


@dataclass(kw_only=True)
class Findings:
    """What the reader and the follower have found, in terms that JSON can hold."""

    totals: Totals
    format: str | None
    lines: list[dict[str, Any]] | None
    line_warnings: list[str]
    steps: int  # this and the rest are as in `Follower`
    in_doubt: int
    seen_step_s: float
    outliers: int
    jumps: int
    largest_jump_ns: int
    largest_jump_at: int

    @classmethod
    def of(cls, reader: Reader, follower: Follower) -> Self:
        lines = reader.lines
        return cls(
            totals=deepcopy(reader.totals),
            format=reader.format,
            lines=summarise_lines(lines),
            line_warnings=list(line_warnings(lines)),
            steps=int(follower.steps),
            in_doubt=int(follower.in_doubt),
            seen_step_s=follower.seen_step_s,
            outliers=int(follower.outliers),
            jumps=int(follower.jumps),
            largest_jump_ns=follower.largest_jump_ns,
            largest_jump_at=follower.largest_jump_at,
        )


def summarise(choices: Choices, found: Findings, tally: Tally, notes: Notes) -> dict[str, Any]:
    """The summary, as `decode --summary` writes it."""
    totals = found.totals
    settings = None if totals.settings is None else known_settings(totals.settings)
    summary = {
        "summary_version": SUMMARY_VERSION,
        "version": __version__,
        "format": found.format,
        "verified": found.format is not None and totals.record_format != Format.PAPER,
        "events": tally.events,
        "flagged": tally.flagged,
        "flags": {flag.words: count for flag, count in zip(Flag, tally.by_flag, strict=True) if count},
        "selected": tally.selected,
        "lost": totals.lost,
        "damaged_bytes": totals.stray_bytes + totals.damaged_bytes,
        "damaged_intervals": totals.damaged_intervals,
        "cut_files": notes.cut_files,
        "gaps": notes.gaps,
        "clock_offsets_s": list(notes.clock_offsets_s),
        "restarts": totals.restarts,
        "time_steps": found.steps,
        "labels_in_doubt_s": found.in_doubt / COARSE_HZ,
        "lost_in_transit": totals.lost_in_transit,
        "lost_by_channel": totals.lost_by_channel,
        "held_off_by_channel": totals.held_off_by_channel,
        "missing_frames": totals.missing_frames,
        "repeated_frames": totals.repeated_frames,
        "reordered_frames": totals.reordered_frames,
        "damaged_frames": totals.damaged_frames,
        "outlying_edges": found.outliers,
        "phase_jumps": found.jumps,
        "board": None if totals.board is None else f"{totals.board:08x}",
        "boots": [f"{boot:08x}" for boot in totals.boots],
        "gateware": totals.gateware,
        "settings": describe(settings) if settings else None,
        "setting_changes": totals.setting_changes,
        "pulses_follow": sorted({_FOLLOWS[Setup(setup)] for setup in totals.setups}),
        "lines": found.lines,
        **choices.describe(tally.span_ns),
    }
    warnings = [
        *_of_choices(choices, tally),
        *_of_bytes(totals, notes),
        *_of_pulses(found, choices, totals),
        *found.line_warnings,
        *_of_flags(Counter(summary["flags"]), tally),
        *notes.warnings,
    ]
    return summary | {"warnings": warnings}


def _of_choices(choices: Choices, tally: Tally) -> Iterator[str]:
    if choices.lacks_fiber_delay:
        yield (
            f"no fibre delay was given for {choices.slave or 'this Slave'}, so all times are early by that "
            "delay, and are flagged uncalibrated; set fiber_delay in "
            f"{choices.delays.site.path or 'the site'}, or give --fiber-delay"
        )
    elif not choices.delays.slave.fiber_delay:
        yield (
            "no fibre delay was given, so all times are early by that delay; give --fiber-delay, or set "
            "fiber_delay in the file that --site names"
        )
    if choices.lacks_tie:
        yield (
            f"utc.circular_t is not applied, as nothing ties the times to {choices.delays.site.utc_name}; "
            "set utc.offset, or decode with --bias none and correct with a link to that laboratory"
        )
    if tally.latest_unix_ns > (published_ns := choices.delays.provisional_after_ns):
        yield (
            f"events after {format_time(published_ns)} are newer than Circular T, so they are provisional; "
            "when the next bulletin comes, give it to calibrate utc --write and decode again"
        )
    if advice := choices.leaps.advice(tally.latest_unix_ns):
        yield advice
    if tally.unplaced:
        yield f"{tally.unplaced} events have no time, and so were left out by --from and --to"


def _of_bytes(totals: Totals, notes: Notes) -> Iterator[str]:
    if totals.record_format == Format.PAPER:
        yield "format `paper` has no checksum and no loss count: these times are unverified"
    if totals.starts_unverified:
        yield "the first interval is unverified: the stream begins inside it, or it is damaged"
    if totals.ends_unverified:
        yield "the last interval is unverified: the stream ends inside it, or it is damaged"
    if totals.stray_bytes:
        yield (
            f"{totals.stray_bytes} bytes are not part of any whole "
            f"{'record or frame' if totals.frames else 'record'}: a cut, noise, or a terminal program's "
            "banner or time stamps"
        )
    if totals.nul_bytes and not totals.frames:
        yield f"{totals.nul_bytes} bytes are NULs, as a power cut leaves; records may be missing there"
    if notes.gaps:
        yield (
            f"the recording has {counted(notes.gaps, 'gap')}; what the Slave sent meanwhile is missing. "
            "Only format native can count those events as lost"
        )
    if totals.missing_frames:
        yield totals.describe_missing_frames()
    if totals.damaged_intervals:
        yield (
            f"{counted(totals.damaged_intervals, 'interval')} failed the check: records are wrong or "
            "missing there, or files are, and the count of lost events may be wrong too"
        )
    if totals.restarts:
        yield f"the Slave restarted {counted(totals.restarts, 'time')}, and lost what it held"


def _of_pulses(found: Findings, choices: Choices, totals: Totals) -> Iterator[str]:
    if found.jumps:
        yield _jump_warning(found, choices)
    if found.steps:
        yield _step_warning(found, choices.labels_right, totals.record_format == Format.PAPER)


def _jump_warning(found: Findings, choices: Choices) -> str:
    text = f"the pulses jumped against the Slave's clock {counted(found.jumps, 'time')}, "
    text += f"by {'up to ' if found.jumps > 1 else ''}{found.largest_jump_ns} ns"
    if 0 < found.largest_jump_at < _LAST_COARSE:
        unix_ns, _ = choices.leaps.to_unix(np.array([label_gps_ns(found.largest_jump_at)]))
        text += f" at {format_time(unix_ns[0], 0)}"
    return text + (
        "; times on one side may be off by that much, though they are not flagged. Check the receiver and "
        "the fibre; if it was across an outage, the Slave's oscillator may have wandered instead"
    )


def _step_warning(found: Findings, labels_right: str | None, paper: bool) -> str:
    text = "the receiver's labels (Coarse Time) stepped against the Slave's own count "
    text += counted(found.steps, "time")
    if found.seen_step_s:
        text += f", {'first ' if found.steps > 1 else ''}by {found.seen_step_s:+.10g} s"
    if labels_right == "both":
        text += "; the labels on both sides were taken as right, as --labels-right says"
    elif labels_right:
        text += f"; the labels {labels_right} the first step were taken as right, as --labels-right says"
    else:
        text += (
            "; later times are flagged time_step until the labels step back, or agree with the recording "
            "computer's clock. The times before the step may be the wrong ones instead, and those are all "
            "flagged only if the step came in a run's first 13 minutes. If you know which side is right, "
            "give --labels-right before or --labels-right after"
        )
    text += ". Check the receiver, and the order of the files"
    if paper:
        text += "; records lost on the way look the same, and for those give --labels-right both"
    return text


def _of_flags(flags: Counter[str], tally: Tally) -> Iterator[str]:
    if flags[Flag.NOT_GPS.words]:
        yield (
            "times that are flagged not_gps are not UTC: until a solo board hears a receiver, it counts "
            "from its power-up"
        )
    if flags[Flag.BEFORE_BUILD.words]:
        yield BEFORE_BUILD
    if flags[Flag.NO_TIME.words] == tally.events > flags[Flag.BEFORE_BUILD.words]:
        yield (
            "no event has a time, since the Slave had no marks from the Master; `deepstamp diagnose` says why"
        )
    if flags[Flag.PULSE_UNKNOWN.words]:
        yield (
            "the receiver sends no xPPSOffset block, so times may be 0.5 ms off; turn that block on, or "
            "state the set-up with --pulse-on when you build the Master"
        )
