"""Tables in JSON Lines: one object for each row."""

import json
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..events import COLUMNS, Events, Flag
from ..files import decode_line, decode_text
from ..time.text import utc_text
from . import metadata
from .columns import flag_words
from .lines import blocks
from .rows import Table
from .sinks import NAME, ChannelNames

_ROWS = 1 << 15


def begins(head: bytes) -> bool:
    """Whether a file that starts with these bytes is JSON Lines."""
    return bool(re.match(r'\s*\{\s*"', decode_text(head[:256])))


class Sink:
    """Writes events with the columns of the CSV.

    A missing time is `NO_TIME` and not null, since one null makes pandas round the whole column to floats.
    """

    def __init__(
        self, path: Path, file: IO[bytes], dtype: np.dtype[np.void], names: ChannelNames | None = None
    ) -> None:
        self._file = file
        self._names = names
        self._keys = list(dtype.names or ())
        self._keys.insert(len(COLUMNS), "utc")
        if names is not None:
            self._keys.append(NAME)
        pairs = (f'"{key}":"%s"' if key in ("flags", "utc") else f'"{key}":%s' for key in self._keys)
        self._line = "{" + ",".join(pairs) + "}\n"

    def write(self, events: Events) -> None:
        for start in range(0, len(events), _ROWS):
            piece = events[start : start + _ROWS]
            rows = zip(*(self._cells(piece, key) for key in self._keys), strict=True)
            self._file.write("".join([self._line % row for row in rows]).encode())
        self._file.flush()

    def _cells(self, events: Events, key: str) -> Iterable[object]:
        if key == "sigma_ns":
            return [sigma if math.isfinite(sigma) else "null" for sigma in events[key].tolist()]
        if key == "flags":
            return flag_words(events[key])
        if key == "utc":
            in_leap = events["flags"] & Flag.LEAP_SECOND.value != 0
            return map(bytes.decode, utc_text(events["unix_ns"], in_leap).tolist())
        if key == NAME and self._names is not None:
            return self._names.of(events, json.dumps)
        return list(events[key].tolist())

    def finish(self, described: metadata.Metadata) -> None:
        pass

    def release(self) -> None:
        pass


def _object(path: Path, number: int, line: str) -> dict[str, Any]:
    try:
        row = json.loads(line)
    except (ValueError, RecursionError):
        row = None
    if not isinstance(row, dict):
        raise InputError(
            f"{path}, line {number}: {line[:40]!r} is not a whole JSON object; the file is cut short, or it "
            "does not have one object on each line"
        )
    return row


def _array(values: list[Any]) -> NDArray[Any]:
    """Numbers of one type as an array of that type, and anything else as objects."""
    types = set(map(type, values))
    if types == {float}:
        return np.array(values, np.float64)
    if types == {int} and -(2**63) <= min(values) and max(values) < 2**63:
        return np.array(values, np.int64)
    return np.fromiter(values, object, len(values))


def read(path: Path, chunks: Iterable[bytes], live: bool) -> Iterator[tuple[Table, NDArray[np.int64]]]:
    """Yields pieces of the table, each with its rows' line numbers. A key that a row lacks is None there."""
    for first, block in blocks(path, chunks, live):
        lines = enumerate(map(decode_line, block.split(b"\n")), first)
        rows = {number: _object(path, number, line) for number, line in lines if line.strip("\x1a \t")}
        if rows:
            keys = dict.fromkeys(key for row in rows.values() for key in row)
            table = {key: _array([row.get(key) for row in rows.values()]) for key in keys}
            yield table, np.array(list(rows), np.int64)
