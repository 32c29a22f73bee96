"""Events in HDF5: one compound dataset, with the metadata as attributes."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import InputError, missing_extra
from ..events import Events
from . import metadata
from .rows import Table
from .sinks import TABLE, ChannelNames, Records

MAGIC = b"\x89HDF\r\n\x1a\n"


def _h5py(path: Path) -> Any:
    try:
        import h5py
    except ImportError:
        raise missing_extra(f"{path}: HDF5", "hdf5") from None
    return h5py


class Sink:
    """Appends events to an HDF5 file."""

    def __init__(
        self, path: Path, file: IO[bytes], dtype: np.dtype[np.void], names: ChannelNames | None = None
    ) -> None:
        h5py = _h5py(path)

        def in_utf8(texts: list[str]) -> Any:
            encoded = np.char.encode(texts, "utf-8")
            return encoded.astype(h5py.string_dtype("utf-8", encoded.itemsize))

        self._file = h5py.File(file.name, "w")
        self._records = Records(dtype, names, in_utf8)
        self._rows = self._file.create_dataset(
            TABLE, (0,), self._records.dtype, maxshape=(None,), chunks=(1024,), fletcher32=True
        )

    def write(self, events: Events) -> None:
        if len(events):
            self._rows.resize((len(self._rows) + len(events),))
            self._rows[-len(events) :] = self._records.of(events)

    def finish(self, described: metadata.Metadata) -> None:
        self._file.attrs[metadata.KEY] = json.dumps(described)
        self._rows.attrs.update({f"{name}_unit": unit for name, unit in described["units"].items()})

    def release(self) -> None:
        self._file.close()


def read_metadata(path: Path, file: Path) -> metadata.Metadata:
    """The metadata in the HDF5 `file`, or `{}` if it has none. Errors call the file `path`."""
    with _h5py(path).File(file, "r") as opened:
        return metadata.parse(path, opened.attrs.get(metadata.KEY))


def _is_table(item: Any) -> bool:
    return bool(getattr(getattr(item, "dtype", None), "names", None)) and item.ndim == 1


def read(path: Path, file: Path, rows: int, wanted: Callable[[str], bool]) -> Iterator[Table]:
    """The `wanted` columns of the HDF5 `file`, at most `rows` rows at once. Errors call the file `path`."""
    with _h5py(path).File(file, "r") as opened:
        tables = [name for name in opened if _is_table(opened[name])]
        if TABLE not in tables and len(tables) != 1:
            raise InputError(f"{path}: it has no table named {TABLE}; store one as a compound dataset")
        dataset = opened[TABLE if TABLE in tables else tables[0]]
        for start in range(0, len(dataset) or 1, rows):
            piece = dataset[start : start + rows]
            yield {name: piece[name] for name in piece.dtype.names if wanted(name)}
