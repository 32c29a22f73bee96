"""Events as a NumPy structured array. The metadata follows the array, where NumPy does not look."""

import json
import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from ..errors import InputError
from ..events import Events
from . import metadata
from .rows import Table
from .sinks import ChannelNames, Records

MAGIC = b"\x93NUMPY"
_TRAILER = b"\ndeepstamp "


class Sink:
    """Appends events to a .npy file, and puts their number in its header at the end."""

    def __init__(
        self, path: Path, file: IO[bytes], dtype: np.dtype[np.void], names: ChannelNames | None = None
    ) -> None:
        self._file = file
        self._records = Records(dtype, names, np.array)
        file.write(self._header(0))

    def _header(self, rows: int) -> bytes:
        """The file's header. Its length is the same for any number of rows, so it can be written again."""
        text = f"{{'descr': {self._records.dtype.descr}, 'fortran_order': False, 'shape': ({rows:20},), }}"
        text += " " * (-(len(text) + 11) % 64) + "\n"
        return MAGIC + struct.pack("<BBH", 1, 0, len(text)) + text.encode()

    def write(self, events: Events) -> None:
        self._file.write(self._records.of(events).view(np.uint8).data)

    def finish(self, described: metadata.Metadata) -> None:
        self._file.write(_TRAILER + json.dumps(described).encode() + b"\n")
        self._file.seek(0)
        self._file.write(self._header(described["rows"]))

    def release(self) -> None:
        pass


def _open(path: Path, file: IO[bytes]) -> tuple[int, np.dtype[np.void]]:
    first = npy_format.read_magic(file) == (1, 0)
    shape, _, dtype = (npy_format.read_array_header_1_0 if first else npy_format.read_array_header_2_0)(file)
    if len(shape) != 1 or shape[0] < 0 or not dtype.names or dtype.hasobject:
        raise InputError(f"{path}: it must be a one-dimensional array with named columns of numbers")
    if Path(file.name).stat().st_size < file.tell() + shape[0] * dtype.itemsize:
        raise InputError(f"{path}: it is cut short; copy or decode it again")
    return shape[0], dtype


def read_metadata(path: Path, file: Path) -> metadata.Metadata:
    """The metadata in the .npy `file`, or `{}` if it has none. Errors call the file `path`."""
    with open(file, "rb") as opened:
        count, dtype = _open(path, opened)
        opened.seek(count * dtype.itemsize, 1)
        ours = opened.read(len(_TRAILER)) == _TRAILER
        return metadata.parse(path, opened.read(metadata.MAX_BYTES) if ours else None)


def read(path: Path, file: Path, rows: int, wanted: Callable[[str], bool]) -> Iterator[Table]:
    """The `wanted` columns of the .npy `file`, at most `rows` rows at once. Errors call the file `path`."""
    with open(file, "rb") as opened:
        count, dtype = _open(path, opened)
        for start in range(0, count or 1, rows):
            piece = np.frombuffer(opened.read(min(rows, count - start) * dtype.itemsize), dtype)
            yield {name: piece[name] for name in dtype.names or () if wanted(name)}
