"""Tells a table's format from its content, and reads named columns alike from every format."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from tokenize import TokenError
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..files import is_pipe, peek, read_chunks, read_head, temporary_copy, text_encoding
from ..formats import native
from . import hdf5, jsonl, npy, root
from .cells import Column, Kind
from .rows import Layout, Table, column_name
from .text import MAX_ROWS, Columns, find_header, kinds_of

CHUNK_ROWS = 1 << 15
_MODULES = {b"PAR1": ".arrow", hdf5.MAGIC: ".hdf5", npy.MAGIC: ".npy", root.MAGIC: ".root"}
_JSON_KEY = re.compile(rb'\{\s*"\w+"\s*:')
_RECORD = re.compile(rb"#@[0-9A] [-0-9]{7} [0-9]{10} ")


def binary_format(head: bytes) -> ModuleType | None:
    """The module that reads a file with these first bytes, or None if the file is text."""
    names = [name for magic, name in _MODULES.items() if head.startswith(magic)]
    return import_module(names[0], __package__) if names else None


@contextmanager
def seekable(path: Path, head: bytes, chunks: Iterator[bytes]) -> Iterator[Path]:
    """The file itself, or a copy of it if it is compressed or piped.

    A library's error inside the block becomes an `InputError` about a damaged file.
    """
    try:
        if not is_pipe(path) and read_head(path, 4) == head[:4]:
            yield path
        else:
            with temporary_copy(chunks, str(path)) as copy:
                yield copy
    except (OSError, ValueError, KeyError, SyntaxError, TokenError, NotImplementedError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{path}: it is cut short or damaged ({cause})") from None


def text_layout(
    path: Path, head: bytes, chunks: Iterable[bytes], required: Columns, optional: Columns, live: bool = False
) -> tuple[Layout, Iterator[tuple[int, bytes]]]:
    """As `find_header`, but with advice on what to do if the file is a board's stream or is JSON."""
    try:
        return find_header(path, chunks, required, optional, live)
    except InputError:
        has_frames = native.SYNC in head and b"\0" in head and not text_encoding(head)
        if has_frames or _RECORD.search(head):
            raise InputError(
                f"{path} is a board's stream, not a table; decode it first, as in: "
                f"deepstamp decode {path} -o events.csv"
            ) from None
        if _JSON_KEY.search(head[:1000]):
            raise InputError(
                f"{path} looks like JSON, but not JSON Lines; save it with one object on each line, and no "
                "other lines"
            ) from None
        raise


def by_name(path: Path, table: Table, names: Iterable[str]) -> Table:
    """Those of the columns `names` that the table has, however it spells their titles."""
    found: Table = {}
    for name in names:
        titles = [title for title in table if column_name(title) == name]
        if len(titles) > 1:
            raise InputError(f"{path}: there are two columns named {name}")
        if titles:
            found[name] = table[titles[0]]
    return found


def _cell(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, np.ndarray):
        return str(value.tolist())
    return "" if value is None else str(value)


def _converted(column: Column, values: NDArray[Any], places: NDArray[np.int64]) -> NDArray[Any]:
    """Stored values as the column's kind. Anything unusual is read as text, which names what is wrong."""
    if values.ndim == 1 and column.dtype.kind != "O":
        if values.dtype.kind == "i" or (values.dtype.kind == "u" and int(values.max(initial=0)) < 2**63):
            return values.astype(column.dtype)
        if values.dtype.kind == "f" and column.dtype.kind == "f" and np.isfinite(values).all():
            return values.astype(column.dtype)
        if values.dtype.kind == "f" and column.dtype.kind == "i":
            if (too_large := np.abs(values) >= 2.0 ** (np.finfo(values.dtype).nmant + 1)).any():
                row = int(too_large.argmax())
                raise column.error(
                    int(places[row]),
                    f"{values[row]}: it is stored as a floating-point number, and has lost digits; "
                    "export it again from the source as a 64-bit integer",
                )
            if (values % 1 == 0).all():
                return values.astype(column.dtype)
    column.mark = "."
    return column.read([_cell(value).strip() for value in values.tolist()], places.tolist())


def typed(
    path: Path, table: Table, places: NDArray[np.int64], counter: str, required: Columns, optional: Columns
) -> Table:
    """The named columns of a stored table, checked as those of a text table are.

    `places` has each row's number, and `counter` says whether that counts by `line` or by `row`.
    """
    kinds = kinds_of(required) | kinds_of(optional)
    found = by_name(path, table, kinds)
    if missing := [name for name in required if name not in found]:
        raise InputError(f"{path}: it has no column {missing[0]}")
    return {
        name: _converted(Column(path, name, kinds[name], 0, counter), values, places)
        for name, values in found.items()
    }


@dataclass(frozen=True)
class FoundColumns:
    """What `read_columns` has read.

    `named` has the columns that were asked for. `all` has every column under its own title, if that was
    asked for. `places` has each row's number in the file, counted by `counter`: `line` or `row`.
    """

    named: Table
    all: Table
    places: NDArray[np.int64]
    counter: str

    def place(self, index: int) -> str:
        """Where a row is in the file, such as `line 12`."""
        return f"{self.counter} {self.places[index]}"


def _plain(values: NDArray[Any]) -> NDArray[Any]:
    """A column of numbers as it is, and any other as text."""
    if values.ndim == 1 and values.dtype.kind in "iufbM":
        return values
    return np.array([_cell(value) for value in values.tolist()], object)


def _text_pieces(
    layout: Layout, blocks: Iterable[tuple[int, bytes]], keep_all: bool
) -> Iterator[FoundColumns]:
    named = list(layout.columns)
    kept: dict[str, Column] = {}
    if keep_all:
        for place, title in enumerate(layout.titles):
            unique = title if title and title not in kept else f"{title or 'column'}_{place + 1}"
            unnamed = Column(layout.path, f"#{place}", Kind.TEXT, place)
            kept[unique] = next((column for column in named if column.place == place), unnamed)
        layout.columns = list(kept.values())
    for number, block in blocks:
        table = layout.read(number, block)
        yield FoundColumns(
            named={column.name: table[column.name] for column in named},
            all={title: table[column.name] for title, column in kept.items()},
            places=table["line"],
            counter="line",
        )


def _pieces(path: Path, required: Columns, optional: Columns, keep_all: bool) -> Iterator[FoundColumns]:
    def piece(table: Table, places: NDArray[np.int64], counter: str) -> FoundColumns:
        kept = {title: _plain(values) for title, values in table.items()} if keep_all else {}
        return FoundColumns(typed(path, table, places, counter, required, optional), kept, places, counter)

    def is_wanted(title: str) -> bool:
        return keep_all or column_name(title) in (*required, *optional)

    head, chunks = peek(read_chunks(path), 8)
    if module := binary_format(head):
        with seekable(path, head, chunks) as file:
            for table, places in numbered(module.read(path, file, CHUNK_ROWS, is_wanted)):
                yield piece(table, places, "row")
    elif jsonl.begins(head):
        for table, places in jsonl.read(path, chunks, live=False):
            yield piece(table, places, "line")
    else:
        yield from _text_pieces(*text_layout(path, head, chunks, required, optional), keep_all)


def numbered(tables: Iterable[Table]) -> Iterator[tuple[Table, NDArray[np.int64]]]:
    """Each piece of a table, with the numbers of its rows, counted from 1."""
    start = 1
    for table in tables:
        count = len(next(iter(table.values()), ()))
        yield table, np.arange(start, start + count)
        start += count


def _joined(tables: list[Table], lengths: list[int]) -> Table:
    """One table from its pieces. Where a piece lacks a column, as JSON Lines may, the cells are empty."""
    whole = {}
    for title in dict.fromkeys(title for table in tables for title in table):
        parts = [
            table[title] if title in table else np.full(length, "", object)
            for table, length in zip(tables, lengths, strict=True)
            if length or title in table
        ]
        parts = [part for part in parts if len(part)] or parts[:1]
        is_mixed = len({part.dtype for part in parts}) > 1
        whole[title] = np.concatenate(parts, dtype=object if is_mixed else None)
    return whole


def read_columns(
    path: Path | str, required: Columns, optional: Columns = (), keep_all: bool = False
) -> FoundColumns:
    """Reads named columns, as `read_table` does, from a table in any format that `decode` writes.

    With `keep_all` the result has every column of the file too, for `write_table`.
    """
    path = Path(path)
    pieces: list[FoundColumns] = []
    rows = 0
    for piece in _pieces(path, required, optional, keep_all):
        rows += len(piece.places)
        if rows > MAX_ROWS:
            raise InputError(f"{path}: over the {MAX_ROWS} rows allowed for a table; split it")
        if pieces and (uneven := piece.named.keys() ^ pieces[0].named.keys()):
            raise InputError(f"{path}: only some of its rows have the column {min(uneven)}")
        pieces.append(piece)
    lengths = [len(piece.places) for piece in pieces]
    return FoundColumns(
        named=_joined([piece.named for piece in pieces], lengths),
        all=_joined([piece.all for piece in pieces], lengths),
        places=np.concatenate([piece.places for piece in pieces]),
        counter=pieces[0].counter,
    )
