"""The layout of a folder that `record` writes, for its writer and its readers.

See docs/reference/raw-files.md.
"""

import io
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ..errors import InputError
from ..files import read_chunks
from ..formats import arrivals
from ..version import __version__

if TYPE_CHECKING:
    from ..time.scales import Nanoseconds

VERSION = 1
MASTER = "master"
LOCK = ".record.lock"
RAW = ".raw"
CONTROL = ".control"  # in place of RAW, for what an Ethernet Slave sends on its serial port
COMPRESSED = ".zst"  # after either, once `record` has compressed the file
_GAP = ".gap"
_NOTE = "recording "
_MAX_NAME_BYTES = 128
_MAX_LINE_BYTES = 1 << 14
_STAMP = re.compile(rf"\.([0-9]{{8}}T[0-9]{{6}}\.[0-9]{{3}}Z)({re.escape(_GAP)})?(\.\w+){{1,2}}$")
_UNIX_ZERO = datetime(1970, 1, 1, tzinfo=UTC)
_MS = timedelta(milliseconds=1)


class Cause(StrEnum):
    START = "start"  # the recorder was not running
    DISCONNECTED = "disconnected"
    OVERRUN = "overrun"  # the disk was too slow


class Gap(NamedTuple):
    """A break in a stream. It began at `from_unix_ns` on the host's clock; None is unknown."""

    cause: Cause
    from_unix_ns: int | None = None
    dropped_bytes: int | None = None


def check_name(name: str) -> None:
    """A board's name becomes a folder's, and must be no more than that."""
    plain = re.fullmatch(r"\w([\w .+-]*[\w+-])?", name) and len(name.encode()) <= _MAX_NAME_BYTES
    if not plain:
        raise InputError(
            f"{name!r} cannot name a folder; use at most {_MAX_NAME_BYTES} letters, digits, spaces and _.+-, "
            "and begin with a letter or a digit"
        )
    if name != MASTER and name.casefold().split(".")[0] == MASTER:
        raise InputError(f"the files of {name!r} would pass for the Master's; rename that Slave")


def file_name(name: str, unix_ms: int, after_gap: bool, suffix: str = RAW) -> str:
    stamp = f"{_UNIX_ZERO + unix_ms * _MS:%Y%m%dT%H%M%S}.{unix_ms % 1000:03}Z"
    return f"{name}.{stamp}{_GAP * after_gap}{suffix}"


def path_in(folder: Path, unix_ms: int, after_gap: bool, suffix: str = RAW) -> Path:
    """A file in the folder that is named after its board."""
    name = folder.name + (CONTROL if suffix == CONTROL else "")
    return folder / file_name(name, unix_ms, after_gap, suffix)


def as_stored(raw: Path) -> Path:
    """The file itself, or its compressed copy if `record` has put that in its place."""
    if raw.suffix == RAW and not raw.exists() and (packed := raw.with_name(raw.name + COMPRESSED)).exists():
        return packed
    return raw


def stamp_ms(path: Path) -> int | None:
    """The time in a recorded file's name, which rises from each file of a board to the next."""
    with suppress(ValueError):
        if match := _STAMP.search(path.name):
            return (datetime.fromisoformat(match[1]) - _UNIX_ZERO) // _MS
    return None


def board_name(path: Path) -> str | None:
    """The board in a recorded file's name."""
    match = _STAMP.search(path.name)
    return path.name[: match.start()] if match else None


def follows_gap(raw: Path) -> bool:
    """Whether bytes may be missing before this file, which must then not be joined to the one before."""
    match = _STAMP.search(raw.name)
    return bool(match and match[2])


def note(port: str, baud: int, gap: Gap | None) -> str:
    """The comment at the head of an arrivals file."""
    fields = {"port": port, "baud": baud, "gap": gap._asdict() if gap else None, "deepstamp": __version__}
    return _NOTE + json.dumps({"version": VERSION, **fields})


def read_arrivals(path: Path) -> tuple["Nanoseconds", "Nanoseconds"]:
    """The byte counts and the times of an arrivals file, without the row that a crash may have cut."""
    import numpy as np

    if plain := _read_plain_arrivals(path):
        return plain
    from ..tables.text import parse_table

    lines = _whole_lines(path)
    first = next(lines, b"")
    if first.count(b"\n") < 3 and all(line.startswith(b"#") for line in first.splitlines()):
        return np.empty(0, np.int64), np.empty(0, np.int64)  # cut within its head
    tables = list(parse_table(path, chain([first], lines), arrivals.COLUMNS))
    counts, times = (np.concatenate([table[name] for table in tables]) for name in arrivals.COLUMNS)
    return counts, times


def _read_plain_arrivals(path: Path) -> tuple["Nanoseconds", "Nanoseconds"] | None:
    """The same, if the file is just as `record` wrote it. The general reader takes longer to load and run."""
    import numpy as np

    lines = _whole_lines(path)
    head, _, first = next(lines, b"").partition(f"\n{','.join(arrivals.COLUMNS)}\n".encode())
    if not first or not head.startswith(arrivals.HEADER.encode()):
        return None
    parts = []
    for text in chain([first], lines):
        if not text[:1].isdigit():
            return None
        try:
            parts.append(np.loadtxt(io.BytesIO(text), np.int64, comments=None, delimiter=",", ndmin=2))
        except ValueError:
            return None
        if parts[-1].shape[1] != len(arrivals.COLUMNS):
            return None
    return np.concatenate([part[:, 0] for part in parts]), np.concatenate([part[:, 1] for part in parts])


def _whole_lines(path: Path) -> Iterator[bytes]:
    """A file in pieces that end with a line, up to any NUL byte, which a crash may have left."""
    rest = b""
    for chunk in read_chunks(path):
        text, nul, _ = (rest + chunk).partition(b"\0")
        end = len(text) if len(text) - text.rfind(b"\n") > _MAX_LINE_BYTES else text.rfind(b"\n") + 1
        if end:
            yield text[:end]
        rest = text[end:]
        if nul:
            return


def read_note(raw: Path) -> dict[str, Any] | None:
    """The fields of `note` for a recorded file, if they are there and of this version."""
    with suppress(OSError, ValueError), open(arrivals.path_for(raw), "rb") as file:
        file.readline(_MAX_LINE_BYTES)
        fields = json.loads(file.readline(_MAX_LINE_BYTES).decode().removeprefix(f"# {_NOTE}"))
        if isinstance(fields, dict) and fields.get("version") == VERSION:
            return fields
    return None
