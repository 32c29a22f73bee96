"""Writing events as they come, in the format that the file's name asks for."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np

from ..errors import InputError
from ..events import COLUMNS, EVENT, Events
from ..files import write_whole
from . import hdf5, metadata, npy
from .columns import NOT_CSV

_FORMATS = {".parquet": "parquet", ".h5": "hdf5", ".hdf5": "hdf5", ".npy": "npy"}


class _Sink(Protocol):
    def write(self, events: Events) -> None: ...
    def finish(self, described: metadata.Metadata) -> None: ...
    def release(self) -> None: ...


def _format(path: Path) -> str:
    suffix = path.suffix.lower()
    if suffix in NOT_CSV and suffix not in _FORMATS:
        raise InputError(f"{path}: cannot write {suffix}; name a .csv, .parquet, .h5 or .npy file")
    return _FORMATS.get(suffix, "csv")


def _sink(form: str) -> Callable[[Path, IO[bytes], np.dtype[np.void]], _Sink]:
    if form in ("npy", "hdf5"):
        return npy.Sink if form == "npy" else hdf5.Sink
    from . import arrow

    return arrow.ParquetSink if form == "parquet" else arrow.CsvSink


def _is_ordinary(path: Path) -> bool:
    return path.is_file() or not path.exists()


def output_paths(path: Path) -> list[Path]:
    """The files that `open_writer` would write, for `refuse_overwrite`."""
    beside = path.suffix.lower() == ".csv" and _is_ordinary(path)
    return [path, metadata.sidecar_path(path)] if beside else [path]


class EventWriter:
    """Writes events to one file. Make one with `open_writer`. `rows` counts the events written."""

    def __init__(self, path: Path, raw_columns: bool, sidecar: bool, stack: ExitStack) -> None:
        form = _format(path)
        dtype = EVENT if raw_columns else np.dtype(COLUMNS)
        if form in ("npy", "hdf5") and not _is_ordinary(path):
            raise InputError(f"{path}: this format needs an ordinary file")
        self.rows = 0
        self._names = dtype.names or ()
        self._stack = stack
        self._closed = False
        beside = output_paths(path)[1:] if sidecar else []
        self._sidecar = stack.enter_context(write_whole(beside[0])) if beside else None
        self._file = stack.enter_context(write_whole(path))
        self._sink = _sink(form)(path, self._file, dtype)
        stack.callback(self._sink.release)

    def write(self, events: Events) -> None:
        """Adds events. In CSV they are flushed at once."""
        self._sink.write(events)
        self.rows += len(events)

    def close(self, described: Mapping[str, Any] | None = None) -> None:
        """Stores the metadata, as from `describe` or `read_metadata`, and gives the file its name."""
        if self._closed:
            return
        self._closed = True
        whole = metadata.complete(described or {}, self._names, self.rows)
        self._sink.finish(whole)
        if self._sidecar:
            whole["csv"] = metadata.fingerprint(Path(self._file.name))
            self._sidecar.write(json.dumps(whole, indent=2).encode() + b"\n")
        self._stack.close()


@contextmanager
def open_writer(path: Path | str, raw_columns: bool = False, sidecar: bool = True) -> Iterator[EventWriter]:
    """A writer of `.parquet`, `.h5`, `.npy`, or else CSV; `-` is CSV on standard output.

    The file appears at `close`, or at the end of the block; an exception before that leaves none.
    `NAME.csv` has its metadata in `NAME.csv.json`, unless `sidecar` is false.
    """
    with ExitStack() as stack:
        writer = EventWriter(Path(path), raw_columns, sidecar, stack)
        yield writer
        writer.close()
