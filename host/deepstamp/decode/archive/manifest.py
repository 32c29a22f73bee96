"""What kind of table a Slave's folder holds, and whether a run may go on with it."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

from ...errors import InputError
from ...events import NO_TIME
from ...raw.order import plain_name
from ...tables import read_metadata
from .job import DONE, STATE, SUMMARY, Job
from .kept import Kept
from .ledger import write_synced

FORMAT = 2  # of this file and of the ledger. The first stated none, and had no ledger
_NAME = "manifest.json"


@dataclass(frozen=True, kw_only=True)
class Manifest:
    table: dict[str, Any]  # `Job.kind_of_table`
    kept: Kept | None = None

    @classmethod
    def plan(cls, job: Job, files: Sequence[Path], redo: bool) -> tuple[Self, bool]:
        """The manifest for this run, and whether the folder's ledger holds for it.

        Unless `redo`, it refuses a run that would drop events or mix unlike ones.
        """
        fresh = cls(table=job.kind_of_table())
        stored = None if redo else _read(job.folder)
        if stored is None:
            return fresh, False
        names = {plain_name(file) for file in files}
        is_first_format = "format" not in stored
        if (_table_of_files(job) if is_first_format else stored["table"]) != fresh.table:
            raise InputError(
                f"{job.folder} was decoded with other options for --method, --bias, --channels, --from, "
                "--to or --raw-columns; give the same options, name another folder, or give --redo to "
                "replace it"
            )
        is_bare = job.site is None and job.options.get("fiber_delay") is None
        if is_bare and _had_delays(job.folder):
            raise InputError(
                f"{job.folder} was decoded with delays, and this run would take them out of its times; give "
                "--site or --fiber-delay as before, or name another folder"
            )
        if is_first_format:
            return cls(table=fresh.table, kept=_to_keep(job.folder, stored, names)), False
        return cls(table=fresh.table, kept=stored["kept"]), True

    def write(self, folder: Path) -> None:
        write_synced(folder / STATE / _NAME, json.dumps({"format": FORMAT, **asdict(self)}).encode())


def _read(folder: Path) -> dict[str, Any] | None:
    is_later = False
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        stored: dict[str, Any] = json.loads((folder / STATE / _NAME).read_bytes())
        is_later = stored.get("format", 1) > FORMAT
        if not is_later and stored["table" if "format" in stored else "inputs"]:
            return stored | {"kept": Kept(**stored["kept"]) if stored.get("kept") else None}
    if is_later:
        raise InputError(f"{folder} was written in a later format; upgrade deepstamp")
    if next(folder.glob("day=*/*.parquet"), None):
        raise InputError(f"{folder} has events of unknown origin; give --redo to replace them")
    return None


def _had_delays(folder: Path) -> bool:
    """Whether the last run that finished added any delay to the folder's times."""
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        delays = json.loads((folder / SUMMARY).read_bytes())["delays"]
        return any(entry["added_ns"] for entries in delays.values() for entry in entries)
    return False


def _table_of_files(job: Job) -> dict[str, Any]:
    """The kind of table that the folder's Parquet files state; the job's own if there are none."""
    table = job.kind_of_table()
    part = next(job.folder.glob("day=*/*.parquet"), None)
    if part is None:
        return table
    described = read_metadata(part)
    stated = described["summary"] | {"raw_columns": "ticks" in described["units"]}
    return {name: stated[name] for name in table}


def _to_keep(folder: Path, stored: dict[str, Any], names: set[str]) -> Kept | None:
    """What cannot be decoded again of a folder in the first format, given the raw files with these names."""
    earlier: Kept | None = stored["kept"]
    read = {*stored["inputs"], *(earlier.sizes if earlier else ())}
    gone = read - names
    if not gone:
        return None
    if not (folder / SUMMARY).is_file():
        raise InputError(
            f"{folder} was left unfinished by an earlier deepstamp, and has the events of {len(gone)} files "
            f"that are no longer given, such as {min(gone)}; give them again, name another folder, or give "
            "--redo to drop their events"
        )
    return Kept.of(folder, read, max(_latest_unix_ns(folder), earlier.latest_unix_ns if earlier else NO_TIME))


def _latest_unix_ns(folder: Path) -> int:
    """The latest time that any of the folder's tasks counted."""
    tallies: list[Any] = [
        json.loads(line)["tally"] for line in (folder / STATE / DONE).read_bytes().splitlines()
    ]
    # The first version wrote a tally as a list.
    return int(max(tally[1] if isinstance(tally, list) else tally["latest_unix_ns"] for tally in tallies))
