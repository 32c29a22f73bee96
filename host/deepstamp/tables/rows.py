"""Blocks of lines into columns: by Arrow where a block is clean, else cell by cell."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..files import decode_line
from .cells import Column, Kind

Table = dict[str, NDArray[Any]]

_FAST_BYTES = 1 << 16  # below this, loading Arrow costs more than it saves
_SPREADSHEET_ERROR = re.compile(r"#(N/?[ADV]|[^\s#]+[!?]|##+)")  # such as #N/A and #REF!
_ONE_ERROR = re.compile(r"#(N/?[ADV]|[A-Z/0]+[!?])")


def split(line: str, separator: str) -> list[str]:
    """The cells of a line. The separator " " stands for any white space."""
    line = line.rstrip("\x1a")
    if separator == " ":
        line = line.replace("\t", " ").strip()
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator) if cell or separator != " "]
    if line.count('"') % 2 and re.search(rf'(^|{re.escape(separator)}) *"[^"]*$', line):
        raise csv.Error("a quotation mark is not closed; a cell must not span lines")
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def column_name(title: str) -> str:
    """The name by which a column is asked for: `Unix NS` and `unix (ns)` are `unix_ns`."""
    return re.sub(r"[\s_(\[-]+", "_", title.strip().lstrip("# ").lower()).rstrip(")]")


def titles_in(line: str, separator: str) -> list[str]:
    """A header's cells, as they are written."""
    return split(line.lstrip("# "), separator)


def names_in(line: str, separator: str) -> list[str]:
    """A header's cells, as `column_name` spells them."""
    return list(map(column_name, titles_in(line, separator)))


def is_comment(cells: list[str]) -> bool:
    """Whether a row is a `#` comment, and not one that begins with a spreadsheet's error such as #N/A."""
    error = _SPREADSHEET_ERROR if len(cells) > 1 else _ONE_ERROR
    return cells[0].startswith("#") and not error.fullmatch(cells[0])


@dataclass
class Layout:
    """Where the wanted columns are. `names` is the header, which may come again in joined files."""

    path: Path
    separator: str
    width: int
    columns: list[Column]
    names: list[str] | None = None
    titles: Sequence[str] = ()  # the header as it is written

    def read(self, first: int, block: bytes) -> Table:
        """The wanted columns of a block of whole lines, of which the first has the number `first`."""
        fast = self._by_arrow(first, block) if len(block) >= _FAST_BYTES else None
        return fast or self._by_cell(first, block)

    def _by_cell(self, first: int, block: bytes) -> Table:
        rows = []
        numbers = []
        lines = block.split(b"\n")
        for number, line in enumerate(map(decode_line, lines), first):
            try:
                cells = split(line, self.separator)
                if not any(cells) or is_comment(cells):
                    continue
                if not "+" <= cells[0][:1] <= "9" and names_in(line, self.separator) == self.names:
                    continue
            except csv.Error as error:
                if line.startswith("#"):
                    continue
                raise InputError(f"{self.path}, line {number}: {error}") from None
            if any(cells[self.width :]):
                rule = "the header has" if self.names else "the first row has"
                raise InputError(
                    f"{self.path}, line {number}: {len(cells)} cells, but {rule} {self.width}; "
                    "look for a decimal comma or a stray separator"
                )
            if len(cells) < self.width and number - first == len(lines) - 1:
                raise InputError(f"{self.path}, line {number}: the file ends inside this row; remove the row")
            rows.append(cells + [""] * (self.width - len(cells)))
            numbers.append(number)
        table = {c.name: c.read([row[c.place] for row in rows], numbers) for c in self.columns}
        return table | {"line": np.array(numbers, np.int64)}

    def _by_arrow(self, first: int, block: bytes) -> Table | None:
        """The block as Arrow reads it, or None unless that is sure to equal what `_by_cell` gives."""
        import pyarrow as pa
        import pyarrow.csv

        if b"#" in block or any(x in block and b"0" + x in block for x in (b"x", b"X")):  # Arrow reads hex
            return None
        if all(c.kind is Kind.TEXT for c in self.columns):
            return None
        if any(c.kind is Kind.DECIMAL or c.mark == "," for c in self.columns):
            return None
        text = pa.dictionary(pa.int32(), pa.string())
        types = {
            str(c.place): text if c.kind is Kind.TEXT else pa.from_numpy_dtype(c.dtype) for c in self.columns
        }
        try:
            found = pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(
                    column_names=list(map(str, range(self.width))), use_threads=False, block_size=len(block)
                ),
                pyarrow.csv.ParseOptions(delimiter=self.separator),
                pyarrow.csv.ConvertOptions(column_types=types, include_columns=list(types), null_values=[]),
            )
        except pa.ArrowInvalid:
            return None
        if len(found) != np.count_nonzero(np.frombuffer(block, np.uint8)[:-1] == 10) + 1:
            return None
        table: Table = {}
        for column in self.columns:
            values = found[str(column.place)].combine_chunks()
            if column.kind is Kind.TEXT:
                words = np.array([word.strip() for word in values.dictionary.to_pylist()], object)
                table[column.name] = words[numbers_of(values.indices, np.dtype(np.int32))]
                continue
            numbers = numbers_of(values, column.dtype)
            table[column.name] = numbers
            if column.dtype.kind == "f":
                if (~np.isfinite(numbers) if column.kind is Kind.FLOAT else np.isinf(numbers)).any():
                    return None
                if (numbers % 1 > 0).any():
                    column.mark = "."
        return table | {"line": np.arange(first, first + len(found))}


def numbers_of(array: Any, dtype: np.dtype[Any]) -> NDArray[Any]:
    """An Arrow array's values. Its own `to_numpy` would load pandas, where that is installed."""
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)
