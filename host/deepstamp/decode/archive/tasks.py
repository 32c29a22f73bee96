"""One stretch of one Slave's stream, decoded wherever there is a free core."""

import hashlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...events import NO_TIME, Events
from ...files import read_chunks
from ...raw.order import Part
from ...site import Site
from ...tables import EventWriter, describe, open_writer
from ...time.scales import NS
from ..decoder import Decoder
from ..from_files import Stream
from ..loading import Options
from ..tally import Tally
from . import checkpoint

NO_DAY = "none"
_DAY_NS = 86400 * NS
_OPEN_DAYS = 4
_CONSTANT = ("slave", "method", "bias", "time_scale", "delays", "selection", "receiver_accuracy_ns")


def digest(*values: object) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()[:32]


@cache
def code_digest() -> str:
    """Of the code whose state a checkpoint holds."""
    package = Path(__file__).parents[2]
    files = sorted(path for name in ("readout", "time", "formats") for path in (package / name).rglob("*.py"))
    return digest(*(path.read_text(encoding="utf-8") for path in files))


@dataclass(frozen=True)
class Job:
    """What all tasks of one Slave share. `folder` is its partition."""

    folder: Path
    site: Site | None
    slave: str | None
    options: Options
    raw_columns: bool
    alone: bool  # the stream has one file

    def decoder(self) -> Decoder:
        return Decoder(site=self.site, slave=self.slave, **self.options)

    def settings_digest(self) -> str:
        """Of all that the events depend on, apart from the stream and the code."""
        decoder, site = self.decoder(), self.site or Site()
        summary, own = decoder.summary(), site.slaves.get(self.slave or "")
        tables = {entry.get("series") for entries in summary["delays"].values() for entry in entries}
        contents = [digest(*read_chunks(Path(table))) for table in sorted(filter(None, tables))]
        return digest(
            [summary[name] for name in _CONSTANT],
            contents,
            replace(site, path=None, slaves={}, master_port=""),
            own and replace(own, port="", control_port=""),
            decoder._leaps.changes_gps_ns.tolist(),
            bool(self.options.get("wrapped")),
            self.raw_columns,
        )


@dataclass(frozen=True)
class Task:
    """It goes from the checkpoint `before`, if any, to `after`. With no parts it ends the stream."""

    job: Job
    number: int
    parts: tuple[Part, ...]
    before: Path | None
    after: Path
    expects: tuple[str, str]  # the digests of the code and the settings
    notes: tuple[str, ...] = ()

    def scout(self) -> None:
        """Reaches `after` sooner than `write`, by timing no event."""
        stream = self._begin()
        stream.decoder._skimming = True
        for _ in self._events(stream):
            pass
        stream.decoder._skimming = False
        checkpoint.save(self.after, stream)

    def write(self, save: bool) -> dict[str, Any]:
        """Returns its tally, and the size of each file written."""
        stream = self._begin()
        summary, site = stream.decoder.summary(), self.job.site
        inputs = dict.fromkeys(part.path for part in self.parts)
        described = describe({name: summary[name] for name in _CONSTANT}, site.path if site else None, inputs)
        with ExitStack() as stack:
            days = _Days(self, described, stack)
            for events in self._events(stream):
                days.write(events)
            days.close(keep=0)
        tally, stream.decoder._tally = stream.decoder._tally, Tally()
        if save:
            checkpoint.save(self.after, stream)
        sizes = {path.relative_to(self.job.folder).as_posix(): path.stat().st_size for path in days.paths}
        return {"tally": tally.to_json(), "files": sizes}

    def _begin(self) -> Stream:
        if not self.job.folder.is_dir():
            raise InputError(f"a worker cannot see {self.job.folder}; all must share the folders' paths")
        if (code_digest(), self.job.settings_digest()) != self.expects:
            raise InputError(
                "a worker has another deepstamp, leap-second table or delay table; make all alike"
            )
        return checkpoint.load(self.before, self.job.decoder()) if self.before else Stream(self.job.decoder())

    def _events(self, stream: Stream) -> Iterator[Events]:
        for part in self.parts:
            yield from stream.feed(part, self.job.alone)
        if not self.parts:
            yield from stream.finish(list(self.notes))


class _Days:
    """A task's files, one for each UTC day. Damaged records can show any number of days."""

    def __init__(self, task: Task, described: dict[str, Any], stack: ExitStack) -> None:
        self._task, self._described, self._stack = task, described, stack
        self._open: dict[int, EventWriter] = {}
        self.paths: list[Path] = []

    def write(self, events: Events) -> None:
        days = np.where(events["unix_ns"] == NO_TIME, -1, events["unix_ns"] // _DAY_NS)
        if len(days) and days.min() == days.max():
            self._writer(int(days[0])).write(events)
            return
        for day in np.unique(days).tolist():
            self._writer(day).write(events[days == day])

    def close(self, keep: int) -> None:
        while len(self._open) > keep:
            self._open.pop(next(iter(self._open))).close(self._described)

    def _writer(self, day: int) -> EventWriter:
        writer = self._open.pop(day, None)
        if writer is None:
            self.close(keep=_OPEN_DAYS - 1)
            folder = self._task.job.folder / f"day={NO_DAY if day < 0 else np.datetime64(day, 'D')}"
            folder.mkdir(exist_ok=True)
            self.paths.append(folder / f"part-{self._task.number:07}-{len(self.paths):04}.parquet")
            writer = self._stack.enter_context(open_writer(self.paths[-1], self._task.job.raw_columns))
        self._open[day] = writer
        return writer
