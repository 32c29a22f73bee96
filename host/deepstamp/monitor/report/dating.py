"""Dates the observations of files that have no arrival times, from what the stream itself says."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from ...files import CutArchiveError, read_chunks
from ...formats.link import COARSE_HZ, Scale, State
from ...formats.records import CORE_HZ
from ...raw.folder import MASTER, follows_gap
from ...raw.read import slave_chunks
from ..observation import Observation, Source
from ..observer import observer_for

COARSE_ZERO_NS = 1_388_880_000 * 10**9  # 2014-01-05, on the labels' own scale
UNDATED = -1
_CYCLE_NS = 10**9 // CORE_HZ
_AGREE_NS = 50_000_000


def _observe(unit: str, files: Sequence[Path]) -> Iterator[Observation]:
    observer = observer_for(unit)
    for file in files:
        if follows_gap(file):
            observer.gap()
        with suppress(CutArchiveError):
            for chunk in read_chunks(file) if unit == MASTER else slave_chunks(file, alone=False):
                yield from observer.feed(chunk, UNDATED)


def _counted_on(mark_ns: int | None, seen: Observation) -> int | None:
    """The time of this observation, from that of the mark before it; None if the count is broken."""
    if mark_ns is None or seen.after_gap or seen.reset or seen.damaged_bytes or seen.missing_frames:
        return None
    if seen.cycles is None:
        return mark_ns if seen.source == Source.STATUS else None
    return mark_ns + round(seen.cycles) * _CYCLE_NS


def by_labels(unit: str, files: Sequence[Path]) -> Iterator[Observation]:
    """`host_ns` is Coarse Time as a date, carried on by the Slave's count, or else `UNDATED`.

    Format `paper` has no check, so there a label counts only if the one before agrees with it.
    """
    mark = candidate = None
    for seen in _observe(unit, files):
        time, rival = _counted_on(mark, seen), _counted_on(candidate, seen)
        if (
            seen.state == State.MARK
            and seen.coarse
            and seen.scale not in (Scale.BUILT_IN, Scale.BEFORE_BUILD)
        ):
            label = COARSE_ZERO_NS + seen.coarse * 10**9 // COARSE_HZ
            if seen.source != Source.PAPER or (rival is not None and abs(rival - label) < _AGREE_NS):
                time = label
            rival = label
        if seen.state == State.MARK or time is None:
            mark, candidate = time, rival
        seen.host_ns = UNDATED if time is None else time
        yield seen


def by_counts(unit: str, files: Sequence[Path]) -> Iterator[Observation]:
    """For a stream with no label: `host_ns` runs from its first count, and is `UNDATED` after a break."""
    mark: int | None = 0
    for seen in _observe(unit, files):
        time = _counted_on(mark, seen)
        if mark != 0 or time is not None:
            mark = time if seen.state == State.MARK or time is None else mark
        seen.host_ns = UNDATED if time is None else time
        yield seen
