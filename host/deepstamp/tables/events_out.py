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
from . import hdf5, jsonl, metadata, npy, root
from .columns import NOT_CSV, warn_if_misnamed
from .sinks import ChannelNames

_FORMATS = {
    ".csv": "csv",
    ".parquet": "parquet",
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".npy": "npy",
    ".root": "root",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
}
_SUFFIXES = ".csv, .parquet, .h5, .npy, .root or .jsonl"
_TEXT = ("csv", "jsonl")  # these have their metadata in a file beside them
_REWRITTEN = ("npy", "hdf5", "root")  # these go back to their header, so they cannot go to a pipe


class _Sink(Protocol):
    def write(self, events: Events) -> None: ...
    def finish(self, described: metadata.Metadata) -> None: ...
    def release(self) -> None: ...


_MakeSink = Callable[[Path, IO[bytes], np.dtype[np.void], ChannelNames | None], _Sink]


def _format(path: Path) -> str:
    suffix = path.suffix.lower()
    if suffix in NOT_CSV and suffix not in _FORMATS:
        raise InputError(f"{path}: cannot write {suffix}; name a {_SUFFIXES} file")
    return _FORMATS.get(suffix, "csv")


def _sink(form: str) -> _MakeSink:
    if form in ("csv", "parquet"):
        from . import arrow

        return arrow.ParquetSink if form == "parquet" else arrow.CsvSink
    sinks: dict[str, _MakeSink] = {"npy": npy.Sink, "hdf5": hdf5.Sink, "root": root.Sink, "jsonl": jsonl.Sink}
    return sinks[form]


def _is_ordinary(path: Path) -> bool:
    return path.is_file() or not path.exists()


def output_paths(path: Path) -> list[Path]:
    """The files that `open_writer` would write, for `refuse_overwrite`."""
    beside = _FORMATS.get(path.suffix.lower()) in _TEXT and _is_ordinary(path)
    return [path, metadata.sidecar_path(path)] if beside else [path]


class EventWriter:
    """Writes events to one file. Make one with `open_writer`. `rows` counts the events written."""

    def __init__(
        self,
        path: Path,
        raw_columns: bool,
        sidecar: bool,
        stack: ExitStack,
        names: Mapping[int, str] | None = None,
    ) -> None:
        form = _format(path)
        dtype = EVENT if raw_columns else np.dtype(COLUMNS)
        if form in _REWRITTEN and not _is_ordinary(path):
            raise InputError(f"{path}: this format needs an ordinary file, not a pipe or a device")
        if form == "csv":
            warn_if_misnamed(path, _SUFFIXES)
        self.rows = 0
        self._form = form
        self._columns = dtype.names or ()
        self._names = names
        self._stack = stack
        self._closed = False
        beside = output_paths(path)[1:] if sidecar else []
        self._sidecar = stack.enter_context(write_whole(beside[0])) if beside else None
        self._file = stack.enter_context(write_whole(path))
        self._sink = _sink(form)(path, self._file, dtype, None if names is None else ChannelNames(names))
        stack.callback(self._sink.release)

    def write(self, events: Events) -> None:
        """Adds events. In CSV and JSON Lines they are flushed at once."""
        self._sink.write(events)
        self.rows += len(events)

    def close(self, described: Mapping[str, Any] | None = None) -> None:
        """Stores the metadata, as from `describe` or `read_metadata`, and gives the file its name."""
        if self._closed:
            return
        self._closed = True
        whole = metadata.complete(described or {}, self._columns, self.rows)
        whole.pop(metadata.CHANNEL_NAMES, None)
        if self._names is not None:
            whole[metadata.CHANNEL_NAMES] = {str(channel): name for channel, name in self._names.items()}
        self._sink.finish(whole)
        if self._sidecar:
            whole[self._form] = metadata.fingerprint(Path(self._file.name))
            self._sidecar.write(json.dumps(whole, indent=2).encode() + b"\n")
        self._stack.close()


@contextmanager
def open_writer(
    path: Path | str, raw_columns: bool = False, sidecar: bool = True, names: Mapping[int, str] | None = None
) -> Iterator[EventWriter]:
    """A writer of `.parquet`, `.h5`, `.npy`, `.root`, `.jsonl`, or else CSV; `-` is CSV on standard output.

    The file appears at `close`, or at the end of the block; an exception before that leaves none.
    A `.csv` or `.jsonl` file has its metadata beside it, with `.json` added to its name, unless `sidecar`
    is false. `names` maps channels to their names, and adds the column `name`.
    """
    with ExitStack() as stack:
        writer = EventWriter(Path(path), raw_columns, sidecar, stack, names)
        yield writer
        writer.close()
