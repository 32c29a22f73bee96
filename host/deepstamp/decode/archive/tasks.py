"""One part of one Slave's stream, decoded wherever there is a free core."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...events import NO_TIME, Events
from ...raw.order import Part
from ...site import Site
from ...tables import EventWriter, describe, open_writer
from ...time.scales import NS
from ..decoder import DECODING_VERSION, Decoder
from ..from_files import Stream
from ..loading import Options
from ..summary import Tally
from . import checkpoint

SUMMARY = "_summary.json"
INTERVALS = "_intervals.csv"
STATE = "_state"
DONE = "done.jsonl"
PART = re.compile(r"\.?part-(\d+)-\d+\.parquet(\.\d+\.partial)?")
NO_DAY = "none"
_DAY_NS = 86400 * NS
_OPEN_DAYS = 4


def digest(*values: object) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Job:
    """What all tasks of one Slave share. `folder` is its partition."""

    folder: Path
    site: Site | None
    slave: str | None
    options: Options
    raw_columns: bool
    alone: bool  # the stream has one file
    first_part: int = 0  # the number in the names of the first task's files
    skip: int = 0  # events at the stream's start that the folder has already

    def decoder(self) -> Decoder:
        return Decoder(site=self.site, slave=self.slave, **self.options)

    def settings_digest(self) -> str:
        """A digest of what can move an event, apart from the stream and the code.

        The delays' uncertainties count too, since later commands take them from the Parquet files.
        """
        choices = self.decoder().choices
        described = choices.describe()
        tables = [
            [np.asarray(column).tobytes() for column in vars(curve).values()]
            for curve in choices.delays.curves.values()
        ]
        return digest(
            [described[name] for name in ("method", "bias", "labels_right", "selection", "delays")],
            tables,
            choices.noise.allan_deviation,
            choices.noise.pulse_jitter_ns,
            choices.noise.receiver_drift_ppm,
            choices.lacks_fiber_delay,
            choices.leaps.changes_gps_ns.tolist(),
            bool(choices.wrapped),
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
    expects: tuple[int, str]  # DECODING_VERSION, and the digest of the settings
    notes: tuple[str, ...] = ()

    def scout(self) -> None:
        """Reaches `after` sooner than `write`, by timing no event."""
        stream = self._begin()
        stream.decoder.skim = True
        for _ in self._events(stream):
            pass
        stream.decoder.skim = False
        checkpoint.save(self.after, stream)

    def write(self, save: bool) -> dict[str, Any]:
        """Returns its tally, and the size of each file written."""
        stream = self._begin()
        site = self.job.site
        inputs = dict.fromkeys(part.path for part in self.parts)
        described = describe(stream.decoder.choices.describe(), site.path if site else None, inputs)
        with ExitStack() as stack:
            days = _Days(self, described, stack)
            for events in self._events(stream):
                days.write(events)
            days.close(keep=0)
        tally = stream.decoder.tally
        stream.decoder.tally = Tally()
        if save:
            checkpoint.save(self.after, stream)
        sizes = {path.relative_to(self.job.folder).as_posix(): path.stat().st_size for path in days.paths}
        return {"tally": asdict(tally), "files": sizes}

    def _begin(self) -> Stream:
        if not self.job.folder.is_dir():
            raise InputError(f"a worker cannot see {self.job.folder}; all must share the folders' paths")
        if (DECODING_VERSION, self.job.settings_digest()) != self.expects:
            raise InputError(
                "a worker has another deepstamp, leap-second table or delay table; make all alike"
            )
        stream = Stream(self.job.decoder())
        stream.decoder.skip = self.job.skip
        if self.before:
            checkpoint.load(self.before, stream)
        return stream

    def _events(self, stream: Stream) -> Iterator[Events]:
        for part in self.parts:
            yield from stream.feed(part, self.job.alone)
        if not self.parts:
            yield from stream.finish(list(self.notes))


class _Days:
    """A task's files, one for each UTC day. Damaged records can show any number of days."""

    def __init__(self, task: Task, described: dict[str, Any], stack: ExitStack) -> None:
        self._task = task
        self._described = described
        self._stack = stack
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
            number = self._task.job.first_part + self._task.number
            self.paths.append(folder / f"part-{number:07}-{len(self.paths):04}.parquet")
            writer = self._stack.enter_context(open_writer(self.paths[-1], self._task.job.raw_columns))
        self._open[day] = writer
        return writer
