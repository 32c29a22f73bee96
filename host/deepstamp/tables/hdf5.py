"""Events in HDF5: one compound dataset, with the metadata as attributes."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import InputError, missing_extra
from ..events import Events
from . import metadata
from .npy import narrowed
from .rows import Table

MAGIC = b"\x89HDF\r\n\x1a\n"
_DATASET = "events"


def _h5py(path: Path) -> Any:
    try:
        import h5py
    except ImportError:
        raise missing_extra(f"{path}: HDF5", "hdf5") from None
    return h5py


class Sink:
    """Appends events to an HDF5 file."""

    def __init__(self, path: Path, file: IO[bytes], dtype: np.dtype[np.void]) -> None:
        self._file = _h5py(path).File(file.name, "w")
        self._dtype = dtype
        self._rows = self._file.create_dataset(
            _DATASET, (0,), dtype, maxshape=(None,), chunks=(1024,), fletcher32=True
        )

    def write(self, events: Events) -> None:
        if len(events):
            self._rows.resize((len(self._rows) + len(events),))
            self._rows[-len(events) :] = narrowed(events, self._dtype)

    def finish(self, described: metadata.Metadata) -> None:
        self._file.attrs[metadata.KEY] = json.dumps(described)
        self._rows.attrs.update({f"{name}_unit": unit for name, unit in described["units"].items()})

    def release(self) -> None:
        self._file.close()


def read_metadata(path: Path, file: Path) -> metadata.Metadata:
    """The metadata in the HDF5 `file`, or `{}` if it has none. Errors call the file `path`."""
    with _h5py(path).File(file, "r") as opened:
        return metadata.parse(path, opened.attrs.get(metadata.KEY))


def read(path: Path, file: Path, rows: int) -> Iterator[Table]:
    """The events in the HDF5 `file`, as tables of at most `rows` rows. Errors call the file `path`."""
    with _h5py(path).File(file, "r") as opened:
        dataset = opened.get(_DATASET)
        if not getattr(getattr(dataset, "dtype", None), "names", None) or dataset.ndim != 1:
            raise InputError(f"{path}: it has no table named {_DATASET}")
        for start in range(0, len(dataset) or 1, rows):
            piece = dataset[start : start + rows]
            yield {name: piece[name] for name in piece.dtype.names}
