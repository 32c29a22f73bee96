"""What a short capture shows of a Slave, in the same terms for every format. `selftest` judges it."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..formats import link, native, records
from ..formats.link import State
from ..formats.native import Kind
from ..formats.records import CORE_HZ, COUNT_MAX, SAMPLES_PER_CYCLE, SIZE, TICKS_PER_CYCLE, Format
from ..formats.settings import Settings
from ..stream.frame_scan import Frame, FrameScanner
from ..stream.record_scan import Scanner
from ..time.interval import Integrity, Interval
from ..time.scales import NS
from .intervals import IntervalReader
from .tap import Closer, Tap

CYCLE_NS = NS // CORE_HZ
Integers = NDArray[np.int64]


class Stretch(NamedTuple):
    """Edges in order, with none damaged or missing between them.

    `times_ns` is None if the records have no counts, and `seconds` if their length is unknown. Two
    times are comparable to a tick where their `marks` are equal, and otherwise to a cycle.
    """

    channels: Integers
    times_ns: Integers | None
    marks: Integers
    seconds: float | None


@dataclass(kw_only=True)
class Evidence:
    format: Format | None = None  # None if nothing was understood
    mixed: bool = False  # the format changed
    tick_ns: int = CYCLE_NS // TICKS_PER_CYCLE
    settings: Settings | None = None
    stretches: list[Stretch] = field(default_factory=list)

    marks: int = 0
    spacings: list[int] = field(default_factory=list)  # cycles from each mark to the next
    since_mark: int = 0  # cycles from the last mark to the end
    state: int | None = None  # the latest; None in format `paper`
    fast: bool = False
    scale: int | None = None
    link_errors: int = 0

    checked: int = 0  # intervals or frames that passed
    damaged: int = 0  # those that failed, or are missing
    stray_bytes: int = 0
    lost: int = 0
    resets: int = 0


def gather(data: bytes) -> Evidence:
    """The capture may begin and end anywhere."""
    scanner = FrameScanner()
    parts = scanner.feed(data) + scanner.finish()
    places = [n for n, p in enumerate(parts) if isinstance(p, Frame) and p.readable and p.kind != Kind.REPLY]
    evidence = _from_records(b"".join(part for part in parts if isinstance(part, bytes)))
    if places:
        mixed, inside = evidence.format is not None, parts[places[0] : places[-1] + 1]
        evidence = _from_frames([p for p in inside if isinstance(p, Frame) and p.kind != Kind.REPLY])
        evidence.stray_bytes = sum(len(part) for part in inside if isinstance(part, bytes))
        evidence.mixed = mixed
    return evidence


def _from_frames(frames: list[Frame]) -> Evidence:
    evidence = Evidence(format=Format.NATIVE, tick_ns=CYCLE_NS // SAMPLES_PER_CYCLE, state=State.NO_LINK)
    frames = [frame for frame in frames if frame.readable]
    evidence.checked, runs = len(frames), [[frames[0]]]
    for before, frame in pairwise(frames):
        missing = (frame.header["sequence"] - before.header["sequence"] - 1) % 2**32
        reset = frame.header["boot"] != before.header["boot"]
        evidence.resets += reset
        evidence.damaged += 0 if reset else missing if missing < 2**31 else 1
        if missing or reset:
            runs.append([])
        runs[-1].append(frame)

    for run in runs:
        cycles, mark, heard = [frame.header["cycle"] for frame in run], None, None
        for frame in (frame for frame in run if frame.kind == Kind.PACKET):
            packet, heard = frame.packet(), frame.header["cycle"]
            evidence.state, evidence.fast = packet["state"], bool(packet["fast"])
            if packet["state"] == State.MARK:
                evidence.marks, evidence.scale = evidence.marks + 1, packet["scale"]
                evidence.spacings += [] if mark is None else [heard - mark]
                mark = heard
        evidence.since_mark = max(cycles) - (mark or min(cycles))
        if max(cycles) - (heard or min(cycles)) > 2 * CORE_HZ:
            evidence.state = State.NO_LINK
        words = np.frombuffer(b"".join(f.payload for f in run if f.events), "<u4").astype(np.int64)
        starts = np.repeat(np.array(cycles) - min(cycles), [frame.events for frame in run])
        samples = (starts + native.EVENT.field("cycles", words)) * SAMPLES_PER_CYCLE
        times = (samples + native.EVENT.field("sample", words)) * evidence.tick_ns
        seconds = (max(cycles) - min(cycles)) / CORE_HZ
        evidence.stretches.append(Stretch(native.EVENT.field("channel", words), times, words * 0, seconds))

    statuses = [frame for frame in frames if frame.kind == Kind.STATUS]
    evidence.settings = statuses[-1].settings() if statuses else None
    for before, frame in pairwise(statuses):
        if before.header["boot"] == frame.header["boot"]:
            old, new = before.status(), frame.status()
            evidence.link_errors += (new["link_errors"] - old["link_errors"]) % 2**16
            evidence.lost += sum((new[name] - old[name]) % 2**32 for name in native.LOST)
    return evidence


def _from_records(text: bytes) -> Evidence:
    rows, reader = Scanner().feed(text), IntervalReader()
    if not len(rows):
        return Evidence()
    first, last = text.find(rows[0].tobytes()[:-1]), text.rfind(rows[-1].tobytes()[:-1])
    intervals = reader.feed(rows) + reader.flush()
    closers = Tap().feed(rows.tobytes()).closers
    evidence = Evidence(
        format=reader.format or Format.PAPER,  # only that one can go on with no monitoring record
        mixed=len({closer.format for closer in closers}) > 1 and not reader.damaged_intervals,
        checked=sum(interval.integrity is Integrity.VERIFIED for interval in intervals),
        damaged=sum(i.integrity is Integrity.DAMAGED for i in intervals[1:]),  # the first is cut
        stray_bytes=max(last + SIZE - first - rows.size, 0),
        lost=reader.lost,
        resets=reader.restarts,
    )
    # A flood can leave an interval with no monitoring record, and so with no end or count.
    closed = [interval for interval in intervals if interval.ends_on_mark or interval.cycles]
    if len(closed) == len(closers):
        _follow(evidence, list(zip(closed, closers, strict=True)))
    if not evidence.stretches and not evidence.damaged:
        channels = rows[:, records.KIND.start].astype(np.int64) - ord("0")
        channels = channels[channels < records.CHANNELS]
        evidence.stretches.append(Stretch(channels, None, channels * 0, None))
    tail = intervals[-1]
    if not (tail.ends_on_mark or tail.cycles) and tail.events is not None:
        evidence.since_mark = int(tail.events["ticks"][-1]) // TICKS_PER_CYCLE
    return evidence


def _follow(evidence: Evidence, closed: list[tuple[Interval, Closer]]) -> None:
    """The marks, and the stretches, of the intervals that are whole and sound."""
    runs: list[list[Stretch]] = [[]]
    mark = 0  # in cycles from the first
    before: Interval | None = None
    for interval, closer in closed:
        if interval.integrity is Integrity.DAMAGED:
            before = None
            runs.append([])
            continue
        evidence.marks += interval.ends_on_mark
        evidence.since_mark = 0 if interval.ends_on_mark else interval.cycles
        is_ascii, timed = closer.format == Format.ASCII, interval.cycles < COUNT_MAX
        if is_ascii:
            evidence.state = closer.status["state"]
            evidence.link_errors += closer.status["link_errors"] and before is not None
        if timed and is_ascii:
            evidence.fast, evidence.scale = bool(closer.status["fast"]), closer.status["scale"]
        if timed and interval.ends_on_mark:
            evidence.spacings.append(interval.cycles)

        whole = before is not None and interval.integrity is not Integrity.UNVERIFIED
        beats = before is not None and not (before.ends_on_mark or interval.ends_on_mark)
        if not (whole and (timed or beats)) or (runs[-1] and (runs[-1][-1].times_ns is not None) != timed):
            runs.append([])
        if before is not None and whole and (timed or beats):
            events = interval.events
            channels = np.zeros(0, np.int64) if events is None else events["channel"].astype(np.int64)
            ticks = channels if events is None else events["ticks"]
            cycles = CORE_HZ if beats else interval.cycles - (0 if before.ends_on_mark else before.cycles)
            times = mark * CYCLE_NS + ticks * evidence.tick_ns if timed else None
            runs[-1].append(Stretch(channels, times, channels * 0 + mark, cycles / CORE_HZ))
        mark += interval.cycles * interval.ends_on_mark
        before = interval
    if evidence.format == Format.PAPER and evidence.spacings:
        evidence.fast = bool(np.median(evidence.spacings) < CORE_HZ * 5 // link.COARSE_HZ)
    evidence.stretches = [_joined(run) for run in runs if run]


def _joined(run: list[Stretch]) -> Stretch:
    times = [part.times_ns for part in run if part.times_ns is not None]
    return Stretch(
        np.concatenate([part.channels for part in run]),
        np.concatenate(times) if times else None,
        np.concatenate([part.marks for part in run]),
        sum(part.seconds or 0 for part in run),
    )
