"""The one reader of users' text tables."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..files import decode_line, read_chunks
from .cells import Column, Kind
from .lines import blocks
from .rows import Layout, Table, is_comment, names_in, split, titles_in

__all__ = ["Table", "iter_table", "parse_table", "read_headerless", "read_table"]

MAX_BYTES = 1 << 32
MAX_ROWS = 50_000_000
HEADER_LINES = 1000
_SEPARATORS = ",;\t| "
_STARTS_A_NUMBER = re.compile(r"""["']?([+\u2212-]?[.,]?[0-9]|nan\b|#N/A)""", re.IGNORECASE)
_COMMA_NUMBER = re.compile(r"[+\u2212-]?[0-9]+(,[0-9]+)?([eE][+-]?[0-9]+)?")
_NO_SECOND_COLUMN = re.compile(r"^[^,]*$|,0[0-9]|,[0-9]{2,}[eE]")

Columns = Sequence[str] | Mapping[str, Kind]
_Blocks = Iterator[tuple[int, bytes]]


def kinds_of(columns: Columns) -> dict[str, Kind]:
    """Each column's kind. Those of a plain list hold integers."""
    return dict(columns) if isinstance(columns, Mapping) else dict.fromkeys(columns, Kind.INTEGER)


def _head(source: _Blocks) -> Iterator[tuple[int, str, bytes, int, int]]:
    """The first lines: number, text, block, and where the line starts and ends in the block."""
    for number, block in source:
        start = 0
        while start < len(block):
            if number > HEADER_LINES:
                return
            end = block.find(b"\n", start) + 1 or len(block)
            yield number, decode_line(block[start:end]).rstrip("\n"), block, start, end
            number += 1
            start = end


def _header(path: Path, line: str, required: Columns, optional: Columns) -> Layout | None:
    readings = []
    for separator in _SEPARATORS:
        with suppress(csv.Error):
            if set(required) <= set(names := names_in(line, separator)):
                readings.append((separator, names))
    if not readings:
        return None
    separator, names = readings[0]
    if separator == " " and line.startswith("#") and not all(map(str.isidentifier, names)):
        return None
    wanted = kinds_of(required) | kinds_of(optional)
    columns = [Column(path, name, kind, names.index(name)) for name, kind in wanted.items() if name in names]
    return Layout(path, separator, len(names), columns, names, titles_in(line, separator))


def find_header(
    path: Path, chunks: Iterable[bytes], required: Columns, optional: Columns, live: bool
) -> tuple[Layout, _Blocks]:
    """Where the columns are, and the blocks of lines after the header. There is at least one block."""
    source = blocks(path, chunks, live)
    seen = ""
    layout = None
    rest = (0, b"")
    for number, line, block, start, end in _head(source):
        found = _header(path, line, required, optional)
        if layout and not found and line.strip() and not is_comment(line.split(layout.separator)):
            rest = (number, block[start:])
            break
        if found or layout:
            layout = found or layout
            rest = (number + 1, block[end:])
        elif line.strip() and not _STARTS_A_NUMBER.match(line.strip()):
            seen = f"; line {number} is {line[:60]!r}"
        if found:
            if repeated := [c.name for c in found.columns if (found.names or []).count(c.name) > 1]:
                raise InputError(f"{path}, line {number}: there are two columns named {repeated[0]}")
            if not line.startswith("#") and found.separator != " ":
                break  # else it may be a title or a comment, with the header still to come
    if layout is None:
        if ".raw" in path.suffixes:
            seen = "; if it is a board's stream, make a table of it with `deepstamp decode`"
        raise InputError(f"{path}: found no header row with the columns {','.join(required)}{seen}")
    return layout, chain([rest], source)


def parse_table(
    path: Path, chunks: Iterable[bytes], required: Columns, optional: Columns = (), live: bool = False
) -> Iterator[Table]:
    """A table in pieces, as `iter_table` gives it, from bytes that are already open. Errors name `path`."""
    layout, source = find_header(path, chunks, required, optional, live)
    for number, block in source:
        yield layout.read(number, block)


def iter_table(path: Path | str, required: Columns, optional: Columns = ()) -> Iterator[Table]:
    """A table of any size, in pieces like `read_table`'s result. There is at least one, perhaps empty."""
    return parse_table(Path(path), read_chunks(Path(path)), required, optional)


def _limited(path: Path) -> Iterator[bytes]:
    error = InputError(f"{path}: over the {MAX_BYTES >> 30} GiB allowed for a table; split it")
    with suppress(OSError):  # reading will name the cause
        if path.stat().st_size > MAX_BYTES:
            raise error
    size = 0
    for chunk in read_chunks(path):
        size += len(chunk)
        if size > MAX_BYTES:
            raise error
        yield chunk


def _joined(path: Path, pieces: Iterable[Table]) -> Table:
    kept = []
    rows = 0
    for piece in pieces:
        rows += len(piece["line"])
        if rows > MAX_ROWS:
            raise InputError(f"{path}: over the {MAX_ROWS} rows allowed for a table; split it")
        kept.append(piece)
    return {name: np.concatenate([piece.pop(name) for piece in kept]) for name in list(kept[0])}


def read_table(path: Path | str, required: Columns, optional: Columns = ()) -> Table:
    """Reads the named columns of a text table, and adds `line`, each row's line number.

    Columns are lower-case names, which hold integers, or a mapping from name to `Kind`. Title rows,
    comments, empty rows, other columns, letter case, encoding and the separator do not matter.
    """
    path = Path(path)
    return _joined(path, parse_table(path, _limited(path), required, optional))


def _separator(path: Path, number: int, lines: list[str], title: str, widths: range) -> str:
    """The separator of rows that have no header to show it."""
    first = lines[0]
    for separator in ";\t|":
        if separator in first:
            return separator
    if "," not in first or first.startswith('"'):
        return "," if '",' in first else " "
    if " " in first and not re.search(r", | ,", first):
        return " "
    if 1 not in widths or not all(_COMMA_NUMBER.fullmatch(line) for line in lines):
        return ","
    if 2 not in widths or any(_NO_SECOND_COLUMN.search(line) for line in lines):
        return " "
    if re.fullmatch(r"#? *\w+(, ?\w+)?", title):
        return "," if "," in title else " "
    raise InputError(
        f"{path}, line {number}: {first[:40]} could be two columns, or one with a decimal comma; "
        "add a header row, or save it with decimal points"
    )


def read_headerless(path: Path | str, columns: Mapping[str, Kind], least: int = 1) -> Table:
    """Reads a file whose columns are known by their order, such as a counter's log, and adds `line`.

    It has the first `least` of `columns`, or more of them; only those that it has are returned. The first
    is a number. Rows of text above the first number, such as a header, are skipped.
    """
    path = Path(path)
    title = ""
    source = blocks(path, _limited(path))
    for number, line, block, start, _ in _head(source):
        if not _STARTS_A_NUMBER.match(line.strip()):
            title = line.strip() or title
            continue
        ahead = (decode_line(row).strip() for row in block[start:].split(b"\n", 1000)[:1000])
        rows = [line.strip(), *(row for row in ahead if row and not is_comment([row]))]
        separator = _separator(path, number, rows, title, range(least, len(columns) + 1))
        try:
            cells = split(line, separator)
        except csv.Error as error:
            raise InputError(f"{path}, line {number}: {error}") from None
        width = max((place for place, cell in enumerate(cells, 1) if cell), default=0)
        if not least <= width <= len(columns):
            raise InputError(f"{path}, line {number}: {width} columns; expected {', '.join(columns)}")
        found = [Column(path, name, kind, place) for place, (name, kind) in enumerate(columns.items())]
        layout = Layout(path, separator, width, found[:width])
        return _joined(path, (layout.read(*each) for each in chain([(number, block[start:])], source)))
    raise InputError(f"{path}: found no row of numbers")
