"""Events in CSV and Parquet, which Arrow writes."""

import base64
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..events import COLUMNS, EVENT, FINE_SIGMA_NS, NO_TIME, Events, Flag
from ..time.text import utc_text
from . import metadata
from .columns import name_cell
from .rows import Table, column_name, numbers_of
from .sinks import NAME, ChannelNames, Groups

_TIMES = ("unix_ns", "gps_ns")
_GROUP_ROWS = 1 << 18

# Arrays are made from buffers, since `pa.array` would load pandas where that is installed.


def _numbers(values: NDArray[Any], valid: NDArray[np.bool_] | None = None) -> Any:
    mask = None if valid is None or valid.all() else pa.py_buffer(np.packbits(valid, bitorder="little"))
    data = pa.py_buffer(np.ascontiguousarray(values))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [mask, data])


def _strings(text: NDArray[np.bytes_]) -> Any:
    letters = np.ascontiguousarray(text).view(np.uint8)
    ends = np.cumsum(np.concatenate([[0], np.char.str_len(text)]), dtype=np.int32)
    data = letters if ends[-1] == len(letters) else letters[letters != 0]
    return pa.Array.from_buffers(pa.string(), len(text), [None, pa.py_buffer(ends), pa.py_buffer(data)])


def _words(flags: NDArray[np.uint32]) -> Any:
    combinations = np.unique(flags)
    words = _strings(np.array([Flag(value).words for value in combinations.tolist()], "S"))
    return words.take(_numbers(np.searchsorted(combinations, flags)))


def _rounded_sigmas(sigma_ns: NDArray[np.float64]) -> NDArray[np.float64]:
    """To 0.01 ns, and those of fine times to 1 ps."""
    rounded = np.round(sigma_ns, 2)
    if (is_fine := sigma_ns < FINE_SIGMA_NS).any():
        rounded[is_fine] = np.round(sigma_ns[is_fine], 3)
    return rounded


def schema_of(dtype: np.dtype[np.void]) -> Any:
    """The Arrow schema of events with these columns."""
    names = dtype.names or ()
    fields = [
        pa.field(
            name,
            pa.string() if name == "flags" else pa.from_numpy_dtype(dtype[name]),
            metadata={"unit": metadata.UNITS[name]} if name in metadata.UNITS else None,
        )
        for name in names
    ]
    # Without this note, pandas would turn a column of integers with one null into floats.
    nullable = [
        {
            "name": name,
            "field_name": name,
            "pandas_type": "int64",
            "numpy_type": "Int64",
            "metadata": None,
        }
        for name in _TIMES
    ]
    note = json.dumps({"index_columns": [], "column_indexes": [], "columns": nullable})
    return pa.schema(fields, {"pandas": note})


def record_batch(events: Events, schema: Any) -> Any:
    """Events with their flags as words, and a null where there is no time."""
    special = {name: _numbers(events[name], events[name] != NO_TIME) for name in _TIMES}
    special["flags"] = _words(events["flags"])
    arrays = [special[name] if name in special else _numbers(events[name]) for name in schema.names]
    return pa.RecordBatch.from_arrays(arrays, schema=schema)


class CsvSink:
    """Writes events as CSV. The header waits for the first call, so a refused input leaves no output."""

    def __init__(
        self, path: Path, file: IO[bytes], dtype: np.dtype[np.void], names: ChannelNames | None = None
    ) -> None:
        self._file = file
        self._started = False
        self._names = names
        self._columns = list(dtype.names or ())
        self._columns.insert(len(COLUMNS), "utc")

    def write(self, events: Events) -> None:
        import pyarrow.csv

        if not self._started:
            header = self._columns if self._names is None else [*self._columns, NAME]
            self._file.write(",".join(header).encode() + b"\n")
            self._started = True
        options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
        for start in range(0, len(events), _GROUP_ROWS):
            piece = events[start : start + _GROUP_ROWS]
            special = {
                "sigma_ns": _numbers(_rounded_sigmas(piece["sigma_ns"])),
                "flags": _words(piece["flags"]),
                "utc": _strings(utc_text(piece["unix_ns"], piece["flags"] & Flag.LEAP_SECOND.value != 0)),
            }
            arrays = [special[name] if name in special else _numbers(piece[name]) for name in self._columns]
            sink = pa.BufferOutputStream()
            pyarrow.csv.write_csv(pa.Table.from_arrays(arrays, self._columns), sink, options)
            self._file.write(self._with_names(sink.getvalue(), piece))
        self._file.flush()

    def _with_names(self, text: Any, events: Events) -> Any:
        """Arrow quotes every text cell or none, so the names are added to its lines afterwards."""
        if self._names is None:
            return text
        ends = self._names.of(events, lambda name: f",{name_cell(name)}\n".encode(errors="replace"))
        return b"".join(map(bytes.__add__, text.to_pybytes().splitlines(), ends))

    def finish(self, described: metadata.Metadata) -> None:
        self.write(np.empty(0, EVENT))

    def release(self) -> None:
        pass


class ParquetSink:
    """Writes events as Parquet, holding at most one group of rows in memory."""

    def __init__(
        self, path: Path, file: IO[bytes], dtype: np.dtype[np.void], names: ChannelNames | None = None
    ) -> None:
        import pyarrow.parquet

        self._plain_schema = schema_of(dtype)
        self._schema = self._plain_schema
        self._names = None
        if names is not None:
            self._schema = self._schema.append(pa.field(NAME, pa.string()))
            self._names = _strings(np.char.encode(names.texts, "utf-8"))
        self._groups = Groups(dtype, _GROUP_ROWS)
        self._writer = pyarrow.parquet.ParquetWriter(
            file,
            self._schema,
            compression="zstd",
            use_dictionary=["channel", "flags", NAME],
            column_encoding=dict.fromkeys(_TIMES, "DELTA_BINARY_PACKED"),
            write_page_checksum=True,
            store_schema=False,  # `finish` stores it, once the metadata is known
        )

    def write(self, events: Events) -> None:
        for group in self._groups.add(events):
            self._write_group(group)

    def _write_group(self, events: Events) -> None:
        arrays = record_batch(events, self._plain_schema).columns
        if self._names is not None:
            arrays.append(self._names.take(_numbers(events["channel"])))
        self._writer.write_batch(pa.RecordBatch.from_arrays(arrays, schema=self._schema))

    def finish(self, described: metadata.Metadata) -> None:
        if len(rest := self._groups.take()):
            self._write_group(rest)
        # Arrow takes a table's metadata from the stored schema alone. Other readers look at the file's keys.
        keys = self._schema.metadata | {metadata.KEY.encode(): json.dumps(described).encode()}
        stored_schema = base64.b64encode(self._schema.with_metadata(keys).serialize())
        self._writer.add_key_value_metadata(keys | {b"ARROW:schema": stored_schema})

    def release(self) -> None:
        self._writer.close()


def read_metadata(path: Path, file: Path) -> metadata.Metadata:
    """The metadata in the Parquet `file`, or `{}` if it has none of its own. Errors call the file `path`."""
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(file) as opened:
        described = metadata.parse(path, (opened.metadata.metadata or {}).get(metadata.KEY.encode()))
        rows = opened.metadata.num_rows
        names_slaves = "slave" in opened.schema_arrow.names
    written_rows = described.get("rows")
    if not isinstance(written_rows, int) or rows == written_rows:
        return described
    if rows > written_rows or names_slaves:
        return {}  # Arrow gives tables that it joins the metadata of the first, which is not true of the rest
    return described | {"rows": rows}


def _values(name: str, array: Any) -> NDArray[Any]:
    """A column as numbers or as text. Integers with empty cells are objects, unless they are event times."""
    if pa.types.is_nested(array.type) or pa.types.is_binary(array.type):
        return np.fromiter(array.to_pylist(), object, len(array))
    if not (pa.types.is_integer(array.type) or pa.types.is_floating(array.type)):
        encoded = array.cast(pa.string()).dictionary_encode(null_encoding="encode")
        words = np.array([word or "" for word in encoded.dictionary.to_pylist()], object)
        return np.asarray(words[numbers_of(encoded.indices, np.dtype(np.int32))])
    kind = "f" if pa.types.is_floating(array.type) else "i" if pa.types.is_signed_integer(array.type) else "u"
    values = numbers_of(array, np.dtype(f"{kind}{array.type.bit_width // 8}"))
    if not array.null_count:
        return values
    if kind != "f" and column_name(name) not in _TIMES:
        return np.array(array.to_pylist(), object)
    valid = numbers_of(array.is_valid().cast(pa.uint8()), np.dtype(bool))
    return np.where(valid, values, np.nan) if kind == "f" else np.where(valid, values.astype("i8"), NO_TIME)


def read(path: Path, file: Path, rows: int, wanted: Callable[[str], bool]) -> Iterator[Table]:
    """The `wanted` columns of the Parquet `file`, at most `rows` rows at once."""
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(file, page_checksum_verification=True) as opened:
        names = [name for name in opened.schema_arrow.names if wanted(name)]
        yield {name: np.empty(0, np.int64) for name in names}
        for batch in opened.iter_batches(rows, columns=names):
            yield {name: _values(name, batch[name]) for name in names}
