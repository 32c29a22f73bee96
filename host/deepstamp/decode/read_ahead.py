"""Runs a file's bytes through the reader in pieces of the best size, and on a second core if that pays."""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from ..formats import records
from ..raw.arrivals import Arrivals
from ..stream.reader import Reader
from ..stream.tables import Tables

# Each call of the reader has a fixed cost, and its tables must still fit the processor's cache.
_ROWS = 1 << 16  # edges for each call
_EDGES_PER_REPORT = 4  # that take the same room
_LEAST_BYTES = records.SIZE << 12  # a piece is a multiple of this
_BUSY = 100  # edges for each report, above which the work is in long NumPy calls that let other threads run
_AHEAD = 4  # pieces


class Chunk(NamedTuple):
    """Some bytes of a file, and when they reached the host, if that is known."""

    data: bytes
    arrivals: Arrivals | None = None


class Read(NamedTuple):
    """What a piece of a chunk added to the stream. Only a chunk's first piece has its `arrivals`."""

    tables: Tables
    offset: int  # of the piece, in the stream
    arrivals: Arrivals | None


def read_ahead(reader: Reader, chunks: Iterable[Chunk]) -> Iterator[Read]:
    """The reader's tables, in order. While the caller works on a busy stream's, a thread reads on."""
    reads = _reads(reader, chunks)
    coming: deque[Future[Read | None]] = deque()
    with ThreadPoolExecutor(1) as thread:
        while read := coming.popleft().result() if coming else next(reads, None):
            if len(read.tables.edges) > _BUSY * max(len(read.tables.reports), 1):
                coming.extend(thread.submit(_next, reads) for _ in range(_AHEAD - len(coming)))
            yield read


def _next(reads: Iterator[Read]) -> Read | None:
    return next(reads, None)


def _reads(reader: Reader, chunks: Iterable[Chunk]) -> Iterator[Read]:
    size = _LEAST_BYTES
    for data, arrivals in chunks:
        start = 0
        while start < len(data):
            stop = start + size if len(data) - start > 1.5 * size else len(data)
            offset = reader.offset
            tables = reader.feed(data[start:stop])
            rows = len(tables.edges) + _EDGES_PER_REPORT * len(tables.reports)
            size = max((stop - start) * _ROWS // max(rows, 1) // _LEAST_BYTES, 1) * _LEAST_BYTES
            yield Read(tables, offset, None if start else arrivals)
            start = stop
