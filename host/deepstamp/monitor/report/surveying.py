"""Reads a recording into what the report shows, in memory that does not grow with its length."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...decode.decoder import Decoder
from ...decode.from_files import decode_files
from ...errors import InputError
from ...formats import arrivals
from ...raw.find import select
from ...raw.folder import MASTER
from ...site import Site, SlaveSite
from ..diagnose import Diagnosis, diagnose_streams
from ..findings import Finding
from ..marks import MarkSurvey
from ..observation import Observation
from ..streams import find_streams
from . import dating
from .ageing import Ageing, fit_ageing
from .history import Axis, History
from .pulses import Histogram, PulseIntervals

Progress = Callable[[str, float], None]
_PROGRESS_EVERY = 1 << 16


@dataclass
class ChannelSurvey:
    name: str = ""
    events: int = 0
    flagged: int = 0
    histogram: Histogram | None = None


@dataclass
class BoardSurvey:
    """`summary` is a Slave's, as `decode --summary` writes it."""

    unit: str
    files: list[Path]
    history: History
    summary: dict[str, Any] | None = None
    channels: dict[int, ChannelSurvey] = field(default_factory=dict)

    @property
    def ageing(self) -> Ageing | None:
        return fit_ageing(self.history.drift.bins())


@dataclass
class Survey:
    """`findings` do not cover the `undiagnosed` boards, and `absent` ones have no data.

    `alarms` and `warnings` are those of `diagnose`.
    """

    boards: dict[str, BoardSurvey]
    findings: list[Finding]
    absent: list[str]
    site: Site | None
    alarms: list[str]
    warnings: list[str]

    @property
    def undiagnosed(self) -> list[str]:
        """The boards whose files have no arrival times."""
        return [unit for unit, board in self.boards.items() if board.history.axis != Axis.HOST]


def _size(files: Sequence[Path]) -> int:
    return sum(file.stat().st_size for file in files)


def _diagnose(boards: Sequence[BoardSurvey], site: Site | None, progress: Progress) -> Diagnosis:
    histories = {board.unit: board.history for board in boards}
    sizes = {board.unit: _size(board.files) for board in boards}

    def show(unit: str, seen: Observation) -> None:
        histories[unit].see(seen)
        if not histories[unit].observations % _PROGRESS_EVERY:
            progress("reading", min(seen.offset / sizes[unit], 0.99))

    progress("reading", 0)
    found = diagnose_streams({board.unit: board.files for board in boards}, site, show)
    progress("reading", 1)
    return found


def _without_arrivals(board: BoardSurvey, marks: MarkSurvey) -> History:
    marks.expect(board.unit)
    for axis, observe in ((Axis.LABELS, dating.by_labels), (Axis.COUNTS, dating.by_counts)):
        history = History(axis)
        for seen in observe(board.unit, board.files):
            history.see(seen)
            marks.see(board.unit, seen)
        if history.undated < history.observations:
            break
    return history


def _decode(board: BoardSurvey, decoder: Decoder, own: SlaveSite, progress: Progress) -> None:
    task, pulses = f"decoding {board.unit!r}", dict[int, PulseIntervals]()
    counts, flagged = Counter[int](), Counter[int]()
    progress(task, 0)
    for events in decode_files(board.files, decoder):
        for number in np.unique(events["channel"]).tolist() if len(events) else ():
            mine = events[events["channel"] == number]
            counts[number] += len(mine)
            flagged[number] += int(np.count_nonzero(mine["flags"]))
            if number not in pulses:
                pulses[number] = PulseIntervals()
            pulses[number].add(mine)
        if len(events):
            progress(task, min(counts.total() / max(board.history.covered_events, 1), 0.99))
    progress(task, 1)
    board.summary = decoder.summary()
    for number in sorted({*counts, *own.channels}):
        board.channels[number] = ChannelSurvey(
            name=own.channels[number].name if number in own.channels else "",
            events=counts[number],
            flagged=flagged[number],
            histogram=pulses[number].histogram() if number in pulses else None,
        )


def survey(
    paths: Sequence[Path], site: Site | None = None, progress: Progress = lambda task, done: None
) -> Survey:
    """Reads raw files, and folders that `record` or `simulate` wrote, of any boards and formats.

    Each Slave's files are read twice: for its clock, rates and faults, and then for its events.
    """
    for path in paths:
        if not (path.is_file() or path.is_dir()):
            cause = "it must be read twice; save it to a file" if path.exists() or str(path) == "-" else None
            raise InputError(f"{path}: {cause or 'there is no such file or folder'}")
    streams = find_streams(paths, site)
    boards = {u: BoardSurvey(u, files, History(Axis.HOST)) for u, files in streams.items() if _size(files)}
    if not boards:
        raise InputError(f"{paths[0]}: it is empty" if paths else "no files were given")
    owners = {unit: select(board.files, site, None)[1] for unit, board in boards.items() if unit != MASTER}
    decoders = {unit: Decoder(site=site, slave=owner) for unit, owner in owners.items()}
    owners = {unit: site.slave_name(owner) if site else owner for unit, owner in owners.items()}

    timed = [b for b in boards.values() if all(arrivals.path_for(file).is_file() for file in b.files)]
    found = _diagnose(timed, site, progress) if timed else Diagnosis([], {}, [], [])
    marks = MarkSurvey()
    for unit, board in boards.items():
        if unit not in found.observations:
            board.history = _without_arrivals(board, marks)
        if unit in decoders:
            own = site.slaves.get(owners[unit] or "", SlaveSite()) if site else SlaveSite()
            _decode(board, decoders[unit], own, progress)
        elif not board.history.observations:
            raise InputError(f"{board.files[0]}: it has no status frames of a Master; check the baud rate")
    expected = [*streams, *([MASTER] * bool(site.master_port) + list(site.slaves) if site else [])]
    absent = [unit for unit in dict.fromkeys(expected) if unit not in boards and unit not in owners.values()]
    return Survey(boards, found.findings, absent, site, [*found.alarms, *marks.alarms()], found.warnings)
