"""Runs a file's bytes through the reader in pieces of the best size."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..formats import records
from ..raw.arrivals import Arrivals
from ..stream.reader import Reader
from ..stream.tables import Tables

# Each call of the reader has a fixed cost, and its tables must still fit the processor's cache.
_ROWS = 1 << 17  # edges for each call
_FINE_ROWS = 3 << 17  # with fine times, where each delay line has a fixed cost and a tenth of the edges
_EDGES_PER_REPORT = 4  # that take the same room
_LEAST_BYTES = records.SIZE << 12  # a piece is a multiple of this


class Chunk(NamedTuple):
    """Some bytes of a file, and when they reached the host, if that is known."""

    data: bytes
    arrivals: Arrivals | None = None


class Read(NamedTuple):
    """What a piece of a chunk added to the stream. Only a chunk's first piece has its `arrivals`."""

    tables: Tables
    offset: int  # of the piece, in the stream
    arrivals: Arrivals | None


def read_in_pieces(reader: Reader, chunks: Iterable[Chunk]) -> Iterator[Read]:
    """The reader's tables, in order, each with about the same number of rows."""
    size = _LEAST_BYTES
    wanted_rows = _ROWS
    for data, arrivals in chunks:
        start = 0
        while start < len(data):
            stop = start + size if len(data) - start > 1.5 * size else len(data)
            offset = reader.offset
            tables = reader.feed(data[start:stop])
            rows = len(tables.edges) + _EDGES_PER_REPORT * len(tables.reports)
            if len(tables.lines):
                wanted_rows = _FINE_ROWS
            size = max((stop - start) * wanted_rows // max(rows, 1) // _LEAST_BYTES, 1) * _LEAST_BYTES
            yield Read(tables, offset, None if start else arrivals)
            start = stop
