"""What a Slave's folder was decoded from, and whether a run may go on with it."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

from ...errors import InputError
from ...events import NO_TIME
from ...files import write_whole
from ...raw.order import plain_name
from ...tables import read_metadata
from ..decoder import DECODING_VERSION
from .kept import Kept
from .tasks import DONE, STATE, SUMMARY, Job

_NAME = "manifest.json"
_FIRST_VERSION = 1  # whose manifest states none
_COMPARED = ("method", "bias", "delays", "selection")


@dataclass(frozen=True, kw_only=True)
class Manifest:
    decoding: int  # the DECODING_VERSION that wrote the folder
    settings: str  # a digest
    inputs: list[str]  # the raw files' names, without .gz or .zst
    kept: Kept | None = None

    @classmethod
    def plan(cls, job: Job, files: Sequence[Path], redo: bool) -> Self:
        """For this run. Unless `redo`, it refuses a run that would drop events or mix unlike ones."""
        names = sorted({plain_name(file) for file in files})
        settings = job.settings_digest()
        before = None if redo else cls._read(job.folder)
        kept = before.to_keep(job, settings, names) if before else None
        return cls(decoding=DECODING_VERSION, settings=settings, inputs=names, kept=kept)

    def write(self, folder: Path) -> None:
        with write_whole(folder / STATE / _NAME) as file:
            file.write(json.dumps(asdict(self)).encode())

    @classmethod
    def _read(cls, folder: Path) -> Self | None:
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            stored = json.loads((folder / STATE / _NAME).read_bytes())
            return cls(
                decoding=stored.get("decoding", _FIRST_VERSION),
                settings=stored["settings"],
                inputs=list(stored["inputs"]),
                kept=Kept(**stored["kept"]) if stored.get("kept") else None,
            )
        if next(folder.glob("day=*/*.parquet"), None):
            raise InputError(f"{folder} has events of unknown origin; give --redo to replace them")
        return None

    def to_keep(self, job: Job, settings: str, names: Sequence[str]) -> Kept | None:
        """What a run with these settings and files cannot decode again, and so must keep."""
        folder = job.folder
        resumable = self.decoding == DECODING_VERSION
        if self.settings != settings if resumable else _other_options(job):
            raise InputError(
                f"{folder} was decoded with other options, delays or leap seconds; give --redo to replace "
                "it, or name another folder"
            )
        held = set(self.kept.sizes) if self.kept else set()
        gone = (set(self.inputs) | held) - set(names)
        if resumable:
            gone -= held
            if not gone:
                return self.kept
        elif not gone:
            return None
        elif (folder / SUMMARY).is_file():
            latest_unix_ns = max(_latest_unix_ns(folder), self.kept.latest_unix_ns if self.kept else NO_TIME)
            return Kept.of(folder, {*self.inputs, *held}, latest_unix_ns)
        raise InputError(
            f"{folder} has the events of {len(gone)} files that are no longer given, such as "
            f"{min(gone)}; give them again, name another folder, or give --redo to drop their events"
        )


def _other_options(job: Job) -> bool:
    """Whether the folder's Parquet files state other options. Digests of two versions cannot be compared."""
    part = next(job.folder.glob("day=*/*.parquet"), None)
    if part is None:
        return False
    described = read_metadata(part)
    chosen = job.decoder().choices.describe()
    has_raw_columns = "ticks" in described["units"]
    return has_raw_columns != job.raw_columns or any(
        described["summary"][key] != chosen[key] for key in _COMPARED
    )


def _latest_unix_ns(folder: Path) -> int:
    """The latest time that any of the folder's tasks counted."""
    tallies: list[Any] = [
        json.loads(line)["tally"] for line in (folder / STATE / DONE).read_bytes().splitlines()
    ]
    # The first version wrote a tally as a list.
    return int(max(tally[1] if isinstance(tally, list) else tally["latest_unix_ns"] for tally in tallies))
