"""Numbers as people and spreadsheets write them."""

import math
import re
from decimal import Decimal
from enum import Enum, auto
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..events import NO_TIME

_INTEGER = re.compile(r"([+-]?[0-9]{1,19})(?:[.,]0{0,2})?")  # "1,000" could be one or a thousand
_GROUPED = re.compile(r"[+-]?[0-9]{1,3}([ ,.'_\u2019\xa0\u202f])[0-9]{3}(?:\1[0-9]{3}){1,5}")
_ROUNDED = re.compile(r"[+-]?[0-9]+(?:[.,][0-9]*)?[eE][+-]?[0-9]{1,3}")
_REAL = re.compile(r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+-]?[0-9]{1,3})?")
_GROUPED_REAL = re.compile(
    r"[+-]?[1-9][0-9]{0,2}([ ,.'\u2019\xa0\u202f])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)[.,][0-9]+)?"
)
_EITHER_WAY = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_EXACT_IN_A_FLOAT = 2**53
ABSENT = ("", "nan", "nat", "na", "n/a", "#n/a", "<na>", "null", "none")


class Kind(Enum):
    """What a column holds, and the array that it becomes."""

    INTEGER = auto()  # int64
    INTEGER_OR_NAT = auto()  # int64, with NO_TIME for an empty cell
    FLOAT = auto()  # float64, finite
    FLOAT_OR_NAN = auto()  # float64, with NaN for an empty cell
    DECIMAL = auto()  # decimal.Decimal objects, with every digit
    TEXT = auto()  # str objects


_DTYPES: dict[Kind, Any] = {
    Kind.INTEGER: np.int64,
    Kind.INTEGER_OR_NAT: np.int64,
    Kind.FLOAT: np.float64,
    Kind.FLOAT_OR_NAN: np.float64,
}


def _integer(cell: str) -> int:
    if grouped := _GROUPED.fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    if (match := _INTEGER.fullmatch(cell)) and -(2**63) <= int(match[1]) < 2**63:
        return int(match[1])
    if _ROUNDED.fullmatch(cell):
        number = Decimal(cell.replace(",", "."))
        shows_units = int(number.as_tuple().exponent) <= 0
        if shows_units and abs(number) < _EXACT_IN_A_FLOAT and number == int(number):
            return int(number)
        raise ValueError(
            f"{cell[:40]}: it was saved as a floating-point number, as spreadsheets do, and has "
            "lost digits; export it again from the source with this column as text"
        )
    raise ValueError(f"{cell[:40]!r}; it must be a whole number that fits 64 bits")


class Column:
    """Reads one column's cells, and holds it to one decimal mark. Errors count rows by `counter`."""

    def __init__(self, path: Path, name: str, kind: Kind, place: int, counter: str = "line") -> None:
        self.name = name
        self.kind = kind
        self.place = place
        self.dtype = np.dtype(_DTYPES.get(kind, object))
        self.mark = ""  # the decimal mark, once a cell has shown it beyond doubt
        self._path = path
        self._counter = counter
        self._doubtful: dict[str, tuple[int, str]] = {}

    def read(self, cells: list[str], lines: list[int]) -> NDArray[Any]:
        """The cells as an array. `lines` has their line numbers, for errors."""
        if self.kind is Kind.TEXT:
            return np.array(cells, object)
        values = []
        for cell, line in zip(cells, lines, strict=True):
            try:
                values.append(self._number(cell.replace("\N{MINUS SIGN}", "-").removeprefix("'"), line))
            except ValueError as error:
                raise self.error(line, str(error)) from None
        for mark, (line, cell) in self._doubtful.items():
            if mark != (self.mark or "."):
                raise self.error(
                    line,
                    f"{cell}, where {mark!r} could mark decimals or thousands; save it with decimal points "
                    "and no thousands separator",
                )
        return np.array(values, self.dtype)

    def error(self, line: int, what: str) -> InputError:
        """An error that says of this column's cell on a line that it is `what`."""
        return InputError(f"{self._path}, {self._counter} {line}: {self.name} is {what}")

    def _number(self, cell: str, line: int) -> int | float | Decimal:
        if self.kind in (Kind.INTEGER_OR_NAT, Kind.FLOAT_OR_NAN) and cell.lower() in ABSENT:
            return NO_TIME if self.kind is Kind.INTEGER_OR_NAT else math.nan
        if self.dtype == np.int64:
            return _integer(cell)
        plain = cell
        if not _REAL.fullmatch(cell):
            if not (grouped := _GROUPED_REAL.fullmatch(cell)):
                raise ValueError(f"{cell[:40]!r}; it must be a number, with no unit")
            plain = cell.replace(grouped[1], "")
        mark = "," if "," in plain else "." if "." in plain else ""
        if _EITHER_WAY.fullmatch(cell):
            self._doubtful.setdefault(mark, (line, cell))
        elif mark:
            if self.mark not in ("", mark):
                raise ValueError(f"{cell[:40]}, but earlier rows have the decimal mark {self.mark!r}")
            self.mark = mark
        plain = plain.replace(",", ".")
        if not math.isfinite(value := float(plain)):
            raise ValueError(f"{cell[:40]}, which is too large")
        return Decimal(plain) if self.kind is Kind.DECIMAL else value


def rounding_step(ns: NDArray[np.int64], above: int = 10**17) -> int:
    """The step to which a spreadsheet or a 64-bit float has rounded these times, or 0.

    Either can print all 19 digits, so only the values show it: irregular, yet all on that one grid.
    JavaScript and jq print only the digits that identify a float, and fill the rest with zeros.
    Only the values over `above` are looked at.
    """
    sample = np.unique(ns[:1000][ns[:1000] > above])
    if len(sample) < 8 or 2 * len(np.unique(np.diff(sample))) < len(sample):
        return 0
    step = int(np.gcd.reduce(sample))
    least = int(sample[0])
    digits = len(str(least))
    if step == 10 ** (digits - 17) and all(Decimal(repr(float(time))) == time for time in sample.tolist()):
        return step
    return step if step in (10 ** (digits - 15), int(np.spacing(float(least)))) else 0
