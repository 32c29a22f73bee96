"""One Slave's folder: which tasks it needs, and which of them are done."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...files import write_whole
from ...formats import arrivals
from ...raw.order import Part, arrange
from ...raw.read import plain_size
from ..export import intervals_csv, summary_json
from ..from_files import Stream
from ..summary import Tally
from . import checkpoint
from .manifest import Manifest
from .tasks import DONE, INTERVALS, PART, STATE, SUMMARY, Job, Task, digest

TASK_FILES = 48
_COMPRESSION = 5  # as a guess, to size tasks
_CHECKPOINTS = ("*.npz", ".*.partial", "*.checkpoint*")  # the last are of the first version
_KEPT_EVERY = 64  # checkpoints, so that a change to an old file does not mean starting afresh


def _groups(parts: Sequence[Part], task_bytes: int) -> Iterator[tuple[Part, ...]]:
    """Later parts never change how earlier ones are grouped. A growing file is read to its present size."""
    group: list[Part] = []
    total = 0
    for part in parts:
        size = plain_size(part.path)
        if size is None:
            pieces = [(part, part.path.stat().st_size * _COMPRESSION)]
        else:
            stop = size if part.stop is None else part.stop
            starts = range(part.start, max(stop, part.start + 1), task_bytes)
            spans = [(start, min(start + task_bytes, stop)) for start in starts]
            pieces = [(Part(part.path, a, b, part.after_gap and a == part.start), b - a) for a, b in spans]
        for piece, length in pieces:
            group.append(piece)
            total += length
            if total >= task_bytes or len(group) == TASK_FILES:
                yield tuple(group)
                group = []
                total = 0
    if group:
        yield tuple(group)


def _identity(part: Part) -> tuple[object, ...]:
    """What changes when a part does, or its arrival times do."""
    files = (file.stat() for file in (part.path, arrivals.path_for(part.path)) if file.is_file())
    return part.path.name, *part[1:], *((status.st_size, status.st_mtime_ns) for status in files)


class Partition:
    """Making one changes no file. `done` has the results of its first tasks."""

    def __init__(self, job: Job, files: Sequence[Path], task_bytes: int, redo: bool) -> None:
        self._state = job.folder / STATE
        self._manifest = Manifest.plan(job, files, redo)
        parts, notes = arrange(files)
        if kept := self._manifest.kept:
            parts = kept.still_to_read(parts, job.folder)
            skip, self._repeated = kept.repeated(parts[0], job)
            job = replace(job, first_part=kept.parts, skip=skip)
        self._job = job
        self.tasks: list[Task] = []
        expects = self._manifest.decoding, self._manifest.settings
        key = digest(expects, job.first_part, job.skip)
        before = None
        for number, group in enumerate([*_groups(parts, task_bytes), ()]):
            key = digest(key, [_identity(part) for part in group] or notes)
            after = self._state / f"{key}.npz"
            self.tasks.append(
                Task(
                    job=job,
                    number=number,
                    parts=group,
                    before=before,
                    after=after,
                    expects=expects,
                    notes=() if group else tuple(notes),
                )
            )
            before = after
        self._latest = next(t.number for t in self.tasks if any(p.path == parts[-1].path for p in t.parts))
        self.done = [] if redo else self._still_done()
        self._early: dict[int, dict[str, Any]] = {}

    def _still_done(self) -> list[dict[str, Any]]:
        done = []
        with (
            suppress(OSError, ValueError, KeyError, TypeError),
            open(self._state / DONE, "rb") as log,
        ):
            for task, result in zip(self.tasks, map(json.loads, log), strict=False):
                sizes = {name: (self._job.folder / name).stat().st_size for name in result["files"]}
                if result["key"] != task.after.stem or sizes != result["files"]:
                    break
                done.append(result)
        while done and not self.tasks[len(done) - 1].after.is_file():
            done.pop()
        return done

    def prepare(self) -> None:
        """Removes all that is not from a task that is done."""
        folder = self._job.folder
        self._state.mkdir(parents=True, exist_ok=True)
        self._manifest.write(folder)  # first, since it may hold the only copy of an earlier summary
        if len(self.done) < len(self.tasks):
            for name in (SUMMARY, INTERVALS):
                (folder / name).unlink(missing_ok=True)
        with write_whole(self._state / DONE) as log:
            log.writelines(json.dumps(result).encode() + b"\n" for result in self.done)
        wanted = {task.after for task in self.tasks[: len(self.done)]}
        for path in {path for kind in _CHECKPOINTS for path in self._state.glob(kind)} - wanted:
            path.unlink()
        unwanted = self._job.first_part + len(self.done)
        for day in list(folder.glob("day=*")):
            for path in list(day.iterdir()):
                if (match := PART.fullmatch(path.name)) and (match[2] or int(match[1]) >= unwanted):
                    path.unlink()
            with suppress(OSError):  # unless it is empty
                day.rmdir()

    def add(self, task: Task, result: dict[str, Any]) -> None:
        """Call it once the task's files and its checkpoint are both there."""
        self._early[task.number] = {"key": task.after.stem, **result}
        while (number := len(self.done)) in self._early:
            self.done.append(self._early.pop(number))
            with open(self._state / DONE, "ab") as log:
                log.write(json.dumps(self.done[-1]).encode() + b"\n")
            # The last file may grow, so the checkpoints from just before it stay.
            if (before := self.tasks[number].before) and number < self._latest and number % _KEPT_EVERY:
                before.unlink()

    def conclude(self) -> dict[str, Any]:
        """Writes the summary and the live intervals, and returns the first."""
        stream = Stream(self._job.decoder())
        checkpoint.load(self.tasks[-1].after, stream)
        for result in self.done:
            stream.decoder.tally.merge(Tally(**result["tally"]))
        summary = stream.decoder.summary()
        intervals = stream.decoder.intervals()
        if kept := self._manifest.kept:
            summary = kept.with_summary(summary, self._repeated.summary())
            intervals = kept.with_intervals(intervals, self._repeated.intervals())
        for name, text in ((INTERVALS, intervals_csv(intervals)), (SUMMARY, summary_json(summary))):
            with write_whole(self._job.folder / name) as file:
                file.write(text)
        return summary
