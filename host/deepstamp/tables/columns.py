"""Named columns as CSV, for the tables of the analysis commands."""

import re
import warnings
from collections.abc import Mapping
from enum import IntFlag
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import DataWarning, InputError
from ..events import Flag
from ..files import STDIO, write_whole

NOT_CSV = (".parquet", ".h5", ".hdf5", ".npy", ".npz", ".gz", ".zst", ".xlsx", ".xls", ".raw", ".root")
_MAY_BE_CSV = ("", ".csv", ".txt", ".dat", ".log", ".out")
_ROWS = 1 << 16
_PLAIN_NUMBER = re.compile(r"[+-]?[0-9]*\.?[0-9]+([eE][+-]?[0-9]+)?")
# What a spreadsheet turns into a number, a date, a time or a truth value, such as 007, 1-2, 3E5 and MAR1.
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_NOT_TEXT = re.compile(
    rf"(?=.*[0-9])(?:[0-9\s.,:/()%$+-]|(?<=[0-9])e|[ap]m\b|(?:{_MONTH})[a-z]*+)+|true|false|#.*",
    re.IGNORECASE,
)


def warn_if_misnamed(path: Path, suffixes: str = ".csv") -> None:
    """Warns if CSV is about to be written under a name that suggests something else.

    `suffixes` are those that the user could choose from, in words.
    """
    if path.suffix.lower() not in _MAY_BE_CSV:
        text = f"{path} is written as CSV, which its name does not say; end the name with {suffixes}"
        warnings.warn(text, DataWarning, stacklevel=3)


def _check_name(path: Path) -> None:
    if path.suffix.lower() in NOT_CSV:
        raise InputError(f"{path}: this table is written as CSV only; name a .csv file")


def check_table(path: Path | None) -> None:
    """Refuses a path that `write_table` could not write, so that a command can do so before its work."""
    if path is None:
        return
    _check_name(path)
    if not path.parent.is_dir():
        raise InputError(f"{path}: cannot write it: there is no folder {path.parent}")
    if path != STDIO and path.is_dir():
        raise InputError(f"{path}: cannot write it: it is a folder; name a .csv file")


def flag_words(flags: NDArray[Any], kind: type[IntFlag] = Flag) -> NDArray[np.object_]:
    """The flags of each row as text, such as `holdover|settling`."""
    combinations, which = np.unique(flags, return_inverse=True)
    words = ["|".join(str(flag.name).lower() for flag in kind(value)) for value in combinations.tolist()]
    return np.array(words, object)[which]


def _is_formula(text: str) -> bool:
    return text.lstrip().startswith(("=", "+", "-", "@")) and not _PLAIN_NUMBER.fullmatch(text)


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text


def _text(value: object) -> str:
    if not isinstance(value, str):
        return "" if value is None else str(value)
    return _quoted("'" + value if _is_formula(value) else value)


def name_cell(name: str) -> str:
    """A name as a CSV cell on one line. It gets a leading `'` if a spreadsheet would not keep it as text."""
    name = " ".join(name.splitlines())
    return _quoted("'" + name if _is_formula(name) or _NOT_TEXT.fullmatch(name) else name)


def _cells(values: NDArray[Any]) -> list[str]:
    if values.dtype.kind in "iufb":
        return list(map(str, values.tolist()))
    items = (values.astype(str) if values.dtype.kind in "SM" else values).tolist()
    words = {item: _text(item) for item in set(items) if isinstance(item, str)}
    return [words[item] if isinstance(item, str) else _text(item) for item in items]


def write_table(path: Path | str, columns: Mapping[str, ArrayLike], header: bool = True) -> None:
    """Writes CSV, whole or not at all; `-` is standard output. Numbers keep every digit.

    Without a `header`, it continues a table on standard output.
    """
    path = Path(path)
    arrays = [np.asarray(values) for values in columns.values()]
    _check_name(path)
    warn_if_misnamed(path)
    (length,) = {len(values) for values in arrays}
    with write_whole(path) as file:
        if header:
            file.write(",".join(map(_text, columns)).encode() + b"\n")
        for start in range(0, length, _ROWS):
            rows = zip(*(_cells(values[start : start + _ROWS]) for values in arrays), strict=True)
            file.write("\n".join(map(",".join, rows)).encode(errors="replace") + b"\n")
