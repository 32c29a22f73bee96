"""Array operations that the readers of records and of frames share."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from zlib_ng.zlib_ng import crc32

from ..formats.layout import Layout
from ..stats.arrays import Integers, Mask

_KEPT_BYTES = 31 << 20  # just under the most that glibc will keep
_MANY = 128
_SHORT = 160  # bytes of a span, up to which many are summed column by column
_FEW_COLUMNS = 32  # in which those may differ; beyond it, one call for each span is faster
_LONG = 4096  # bytes of a span, above which a view of it is cheaper than a copy
_WORD_BYTES = 8
PADDING = bytes(2 * _WORD_BYTES)  # must follow the bytes that `Fields` reads, so that no word passes the end
CRC_RESIDUE = 0x2144DF1C  # the CRC-32 of any bytes followed by their own


class Fields:
    """Reads some fields of a layout, each of at most 56 bits, from many places in a buffer at once."""

    def __init__(self, layout: Layout, *names: str, at_byte: int = 0) -> None:
        self._names = names
        by_name = {field.name: field for field in layout.fields}
        places = np.array([[8 * at_byte + first_bit(layout, name)] for name in names])
        self._bytes, self._shifts = np.divmod(places, 8)
        self._masks = np.array([[(1 << by_name[name].bits) - 1] for name in names])
        self._signs = np.array([[by_name[name].signed << (by_name[name].bits - 1)] for name in names])
        self._any_signed = bool(self._signs.any())

    def matrix(self, data: bytes, starts: Integers) -> Integers:
        """A row for each field, and a column for each of `starts`."""
        words = np.ndarray(len(data) - _WORD_BYTES + 1, "<i8", data, 0, (1,))
        values: Integers = words[starts + self._bytes]
        values >>= self._shifts
        values &= self._masks
        if self._any_signed:
            values ^= self._signs
            values -= self._signs
        return values

    def read(self, data: bytes, starts: Integers) -> dict[str, Integers]:
        """Each field's values, by its name."""
        return dict(zip(self._names, self.matrix(data, starts), strict=True))


def first_bit(layout: Layout, name: str) -> int:
    """How many bits of the layout lie before this field."""
    place = [field.name for field in layout.fields].index(name)
    return sum(field.bits for field in layout.fields[:place])


def windows(data: bytes, size: int) -> NDArray[np.uint8]:
    """A view whose row n is the `size` bytes from byte n on."""
    return np.ndarray((max(len(data) - size + 1, 0), size), np.uint8, data, 0, (1, 1))


def spans(data: bytes, starts: Integers, size: int) -> NDArray[np.void]:
    """The `size` bytes from each of `starts` on, as one element each."""
    return np.ndarray(max(len(data) - size + 1, 0), f"V{size}", data, 0, (1,))[starts]


def gathered(data: bytes, starts: Integers, counts: Integers, dtype: str) -> NDArray[Any]:
    """The `counts` numbers that begin at each of the bytes `starts`, joined."""
    width = np.dtype(dtype).itemsize
    shifts = starts % width
    if (
        shifts.any()
    ):  # NumPy gathers aligned numbers much faster, so there is a copy for each alignment in use
        size = (len(data) // width - 1) * width
        in_use = np.bincount(shifts) > 0
        data = b"".join(data[shift : shift + size] for shift in in_use.nonzero()[0])
        starts = starts - shifts + size * (in_use.cumsum() - 1)[shifts]
    places = (starts // width - (counts.cumsum() - counts)).repeat(counts)
    places += np.arange(len(places))
    return np.asarray(np.frombuffer(data, dtype, len(data) // width).take(places))


def crcs(data: bytes, starts: Integers, ends: Integers) -> Integers:
    """The CRC-32 of the bytes between each start and its end."""
    sums = np.empty(len(starts), np.int64)
    others = np.ones(len(starts), bool)
    if len(starts) >= _MANY:  # spans of one size are cut out together, which takes half the time
        sizes = ends - starts
        for size in np.flatnonzero(np.bincount(sizes) >= _MANY).tolist():
            places = np.flatnonzero(sizes == size)
            alike = spans(data, starts[places], size)
            rows = alike.view(np.uint8).reshape(-1, size)
            if size <= _SHORT and np.count_nonzero(rows[0] != rows[-1]) <= _FEW_COLUMNS:
                sums[places] = _crcs_of_rows(rows)
            else:
                sums[places] = np.fromiter(map(crc32, alike.tolist()), np.int64, len(places))
            others[places] = False
    bounds = zip(starts[others].tolist(), ends[others].tolist(), strict=True)
    source = memoryview(data) if len(data) > _LONG * len(starts) else data
    sums[others] = [crc32(source[start:end]) for start, end in bounds]
    return sums


def _crcs_of_rows(rows: NDArray[np.uint8]) -> NDArray[np.uint32]:
    """The CRC-32 of each row. It is linear, so only bytes that differ from the first row's count."""
    differences = rows ^ rows[0]
    effects = _crc_effects()[-rows.shape[1] :]
    sums = np.full(len(rows), crc32(rows[0].tobytes()), np.uint32)
    for column in np.bitwise_or.reduce(differences).nonzero()[0]:
        sums ^= effects[column].take(differences[:, column])
    return sums


@cache
def _crc_effects() -> NDArray[np.uint32]:
    """How the CRC of `_SHORT` bytes changes when the byte at each place is XORed with each value."""
    effects = np.empty((_SHORT, 256), np.uint32)
    effects[-1] = [crc32(bytes([value])) ^ crc32(b"\0") for value in range(256)]
    for place in range(_SHORT - 1, 0, -1):
        effects[place - 1] = effects[-1][effects[place] & 0xFF] ^ (effects[place] >> 8)
    return effects


@cache
def keep_freed_memory() -> None:
    """Makes the C library reuse the memory of large temporary arrays, which halves a reader's time.

    Otherwise glibc gives it back to the system after each piece of the stream, and every page faults again.
    It stops doing so for sizes up to that of the largest block freed so far. The next two blocks
    then come from its heap, and NumPy asks for huge pages there. No block is ever touched.
    """
    np.empty(_KEPT_BYTES, np.uint8)
    _ = [np.empty(_KEPT_BYTES - (1 << 20), np.uint8) for _ in range(2)]


def previous(values: NDArray[Any], first: Any) -> NDArray[Any]:
    """For each of `values`, the one before it. `first` stands before them all."""
    shifted = np.empty_like(values)
    shifted[1:] = values[:-1]
    shifted[:1] = first
    return shifted


def latest(values: NDArray[Any], stated: Mask, first: Any) -> NDArray[Any]:
    """For each of `values`, the latest one up to it that is `stated`; `first` where there is none."""
    if stated.all():
        return values
    places = np.maximum.accumulate(np.where(stated, np.arange(len(values)), -1))
    return np.where(places < 0, first, values[places])


def spread(values: NDArray[Any], lengths: Integers) -> NDArray[Any]:
    """Each value `lengths` times, for arithmetic. A lone value is left to broadcast, which is faster."""
    return values if len(values) == 1 else values.repeat(lengths)


def highest(values: Integers, first: int) -> Integers:
    """For each of `values`, the highest up to it, and at least `first`."""
    return np.maximum.accumulate(np.maximum(values, first))
