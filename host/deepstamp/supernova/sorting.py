"""Puts any number of rows into time order in flat memory, through a temporary file."""

import tempfile
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..stats.arrays import Integers, Rows, joined
from .history import ROW

_PAGE_ROWS = 512
_PAGES_AT_ONCE = 128
_RUN_ROWS = 1 << 17


class _Run(NamedTuple):
    """Sorted rows in the file, from row `start` on. `page_starts_ns` has the first time of each page."""

    start: int
    rows: int
    page_starts_ns: Integers
    last_ns: int


def _sorted(parts: list[Rows]) -> Rows:
    rows = joined(parts, ROW)
    return rows.take(np.argsort(rows["gps_ns"], kind="stable"))


def _sorted_runs(chunks: Iterable[Rows]) -> Iterator[Rows]:
    held: list[Rows] = []
    count = 0
    for chunk in chunks:
        held.append(chunk)
        count += len(chunk)
        if count >= _RUN_ROWS:
            yield _sorted(held)
            held = []
            count = 0
    if count:
        yield _sorted(held)


def in_time_order(chunks: Iterable[Rows]) -> Iterator[Rows]:
    """Reads all the chunks, and then yields their rows by time. Rows with one time keep their order."""
    with tempfile.SpooledTemporaryFile(_RUN_ROWS * ROW.itemsize) as file:
        runs = []
        for rows in _sorted_runs(chunks):
            times = rows["gps_ns"]
            runs.append(
                _Run(file.tell() // ROW.itemsize, len(rows), times[::_PAGE_ROWS].copy(), int(times[-1]))
            )
            file.write(rows.view(np.uint8).data)
        if not runs:
            return

        def between(run: _Run, from_ns: int, before_ns: int) -> Rows:
            first_page, stop_page = np.searchsorted(run.page_starts_ns, [from_ns, before_ns]).tolist()
            first = max(first_page - 1, 0) * _PAGE_ROWS
            file.seek((run.start + first) * ROW.itemsize)
            rows = np.frombuffer(
                file.read((min(stop_page * _PAGE_ROWS, run.rows) - first) * ROW.itemsize), ROW
            )
            return rows[slice(*np.searchsorted(rows["gps_ns"], [from_ns, before_ns]))]

        starts_ns = np.sort(np.concatenate([run.page_starts_ns for run in runs]))
        edges_ns = [*np.unique(starts_ns[::_PAGES_AT_ONCE]).tolist(), max(run.last_ns for run in runs) + 1]
        for from_ns, before_ns in pairwise(edges_ns):
            inside = (run for run in runs if run.page_starts_ns[0] < before_ns and run.last_ns >= from_ns)
            yield _sorted([between(run, from_ns, before_ns) for run in inside])
