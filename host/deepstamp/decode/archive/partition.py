"""One Slave's folder: which tasks it needs, and which of them are done."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...files import write_whole
from ...raw.order import Part, arrange
from ...raw.read import plain_size
from ..export import intervals_csv, summary_json
from ..tally import Tally
from . import checkpoint
from .tasks import Job, Task, code_digest, digest

SUMMARY, INTERVALS, STATE = "_summary.json", "_intervals.csv", "_state"
TASK_FILES = 48
_COMPRESSION = 5  # as a guess, to size tasks
_KEPT_EVERY = 64  # checkpoints, so that a change to an old file does not mean starting afresh
_PART = re.compile(r"\.?part-(\d+)-\d+\.parquet(\.\d+\.partial)?")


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
            group, total = [*group, piece], total + length
            if total >= task_bytes or len(group) == TASK_FILES:
                yield tuple(group)
                group, total = [], 0
    if group:
        yield tuple(group)


def _identity(part: Part) -> tuple[object, ...]:
    status = part.path.stat()
    return part.path.name, *part[1:], status.st_size, status.st_mtime_ns


class Partition:
    """Making one changes no file. `done` has the results of its first tasks."""

    def __init__(self, job: Job, files: Sequence[Path], task_bytes: int, redo: bool) -> None:
        self._job, self._state = job, job.folder / STATE
        names = sorted({re.sub(r"\.(gz|zst)$", "", file.name) for file in files})
        self._manifest: dict[str, Any] = {"settings": job.settings_digest(), "inputs": names}
        if not redo:
            self._check_manifest()
        parts, notes = arrange(files)
        expects = code_digest(), self._manifest["settings"]
        self.tasks: list[Task] = []
        key, before = digest(expects), None
        for number, group in enumerate([*_groups(parts, task_bytes), ()]):
            key = digest(key, [_identity(part) for part in group] or notes)
            after = self._state / f"{key}.checkpoint"
            self.tasks.append(Task(job, number, group, before, after, expects, () if group else tuple(notes)))
            before = after
        self._latest = next(t.number for t in self.tasks if any(p.path == parts[-1].path for p in t.parts))
        self.done = [] if redo else self._still_done()
        self._early: dict[int, dict[str, Any]] = {}

    def _check_manifest(self) -> None:
        folder = self._job.folder
        try:
            before = json.loads((self._state / "manifest.json").read_bytes())
            changed, gone = before["settings"] != self._manifest["settings"], set(before["inputs"])
        except (OSError, ValueError, KeyError, TypeError):
            if next(folder.glob("day=*/*.parquet"), None):
                raise InputError(
                    f"{folder} has events of unknown origin; give --redo to replace them"
                ) from None
            return
        if changed:
            raise InputError(
                f"{folder} was decoded with other options, delays or leap seconds; give --redo to replace "
                "it, or name another folder"
            )
        if gone := gone - set(self._manifest["inputs"]):
            raise InputError(
                f"{folder} has the events of {len(gone)} files that are no longer given, such as "
                f"{min(gone)}; give them again, name another folder, or give --redo to drop their events"
            )

    def _still_done(self) -> list[dict[str, Any]]:
        done = []
        with (
            suppress(OSError, ValueError, KeyError, TypeError),
            open(self._state / "done.jsonl", "rb") as log,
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
        if len(self.done) < len(self.tasks):
            for name in (SUMMARY, INTERVALS):
                (folder / name).unlink(missing_ok=True)
        with write_whole(self._state / "done.jsonl") as log:
            log.writelines(json.dumps(result).encode() + b"\n" for result in self.done)
        wanted = {task.after for task in self.tasks[: len(self.done)]}
        for path in {*self._state.glob("*.checkpoint*"), *self._state.glob(".*.partial")} - wanted:
            path.unlink()
        for day in list(folder.glob("day=*")):
            for path in list(day.iterdir()):
                if (match := _PART.fullmatch(path.name)) and (match[2] or int(match[1]) >= len(self.done)):
                    path.unlink()
            with suppress(OSError):  # unless it is empty
                day.rmdir()
        with write_whole(self._state / "manifest.json") as file:
            file.write(json.dumps(self._manifest).encode())

    def add(self, task: Task, result: dict[str, Any]) -> None:
        """Call it once the task's files and its checkpoint are both there."""
        self._early[task.number] = {"key": task.after.stem, **result}
        while (number := len(self.done)) in self._early:
            self.done.append(self._early.pop(number))
            with open(self._state / "done.jsonl", "ab") as log:
                log.write(json.dumps(self.done[-1]).encode() + b"\n")
            # The last file may grow, so the checkpoints from just before it stay.
            if (before := self.tasks[number].before) and number < self._latest and number % _KEPT_EVERY:
                before.unlink()

    def conclude(self) -> dict[str, Any]:
        """Writes the summary and the live intervals, and returns the first."""
        decoder = checkpoint.load(self.tasks[-1].after, self._job.decoder()).decoder
        for result in self.done:
            decoder._tally.merge(Tally.from_json(result["tally"]))
        summary = decoder.summary()
        for name, text in ((INTERVALS, intervals_csv(decoder.intervals())), (SUMMARY, summary_json(summary))):
            with write_whole(self._job.folder / name) as file:
                file.write(text)
        return summary
