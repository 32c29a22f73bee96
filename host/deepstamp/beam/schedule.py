"""A table of cycles, as the periods that a sender announces."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, count
from pathlib import Path
from typing import Self

import numpy as np

from ..errors import InputError
from ..tables import Kind, read_table
from ..time.scales import leap_table
from .message import BASIC_PERIOD_NS, Period


def _gps(unix_ns: int) -> int:
    return int(leap_table().from_unix(np.array([unix_ns]))[0][0])


@dataclass(frozen=True)
class Schedule:
    """Cycles as their start on GPS time, destination and periods. They recur after `repeat_ns`, if not 0."""

    cycles: tuple[tuple[int, str, int], ...]
    length_ns: int
    repeat_ns: int

    @classmethod
    def read(cls, path: Path, start_unix_ns: int | None = None, length_ns: int = BASIC_PERIOD_NS) -> Self:
        """From `destination,periods`: a supercycle from `start_unix_ns` on, unless `unix_ns` dates each."""
        table = read_table(path, {"destination": Kind.TEXT, "periods": Kind.INTEGER}, ["unix_ns"])
        lines, names, sizes = (table[name].tolist() for name in ("line", "destination", "periods"))
        if not lines:
            raise InputError(
                f"{path}: there are no cycles under the header; add a row for each, as in NORTH,9"
            )
        if ("unix_ns" in table) == (start_unix_ns is not None):
            raise InputError(f"{path}: date the cycles either with a column unix_ns or with --start")
        dates = table["unix_ns"].tolist() if start_unix_ns is None else [start_unix_ns] * len(lines)
        Period(0, "any", length_ns=length_ns)
        for line, date, name, size in zip(lines, dates, names, sizes, strict=True):
            if name.lower() in ("total", "sum"):  # as a cycle, it would move every later one
                raise InputError(f"{path}, line {line}: {name!r} looks like a total, not a cycle; remove it")
            try:
                Period(date, name, size)
            except InputError as error:
                raise InputError(f"{path}, line {line}: {error}") from None
        spans = [size * length_ns for size in sizes]
        if start_unix_ns is None:
            starts, repeat_ns = leap_table().from_unix(table["unix_ns"])[0].tolist(), 0
        else:
            starts, repeat_ns = list(accumulate(spans[:-1], initial=_gps(start_unix_ns))), sum(spans)
        for line, start, before, span in zip(lines[1:], starts[1:], starts, spans, strict=False):
            if start < before + span:
                raise InputError(
                    f"{path}, line {line}: this cycle starts before the one above it ends; check unix_ns, "
                    "periods and --period"
                )
        return cls(tuple(zip(starts, names, sizes, strict=True)), length_ns, repeat_ns)

    def periods(self, from_unix_ns: int) -> Iterator[Period]:
        """Those that start at this time or later. A leap second moves none of them.

        A cycle that a leap second falls in, or ends, is not announced: the computers' clocks step there.
        """
        now, leaps = _gps(from_unix_ns), leap_table()
        turns = count(max(now - self.cycles[0][0], 0) // self.repeat_ns) if self.repeat_ns else [0]
        for turn in turns:
            for start, name, size in self.cycles:
                edges = start + turn * self.repeat_ns + np.arange(size + 1) * self.length_ns
                unix_ns, in_leap = leaps.to_unix(edges)
                if in_leap.any() or (np.diff(unix_ns) != self.length_ns).any():
                    continue
                for index in np.flatnonzero(edges[:-1] >= now).tolist():
                    yield Period(int(unix_ns[index]), name, size, index, self.length_ns)
