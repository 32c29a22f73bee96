"""Logs of time intervals, from any counter. See docs/reference/counter-logs.md."""

import re
from dataclasses import replace
from decimal import Decimal
from itertools import islice
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...files import is_pipe, read_chunks, temporary_copy
from ...tables import Kind, Table, read_headerless, read_table, rounding_step, write_table
from ...tables.text import HEADER_LINES
from ...tables.timed import UNIT_NS, header_names, numbered_lines, time_column, unix_times, with_unit
from ...time.scales import NS
from ..readings import Readings
from . import ticc

_TAGS = (("sent", "received"), ("start", "stop"))
_NOT_SECONDS = re.compile(r"\w+_[mu\u00b5\u03bcnp]s")
_NO_RESULT = 1e30  # SCPI instruments give 9.91E37 for a measurement that failed

_Named = tuple[str, Decimal]  # a column, and its unit in ns


def _is_ticc(path: Path, names: set[str]) -> bool:
    lines = islice(numbered_lines(path), HEADER_LINES)
    return not with_unit(path, names, "interval") and any(ticc.LINE.fullmatch(line) for _, line in lines)


def _tag_columns(path: Path, names: set[str]) -> list[tuple[_Named, _Named]]:
    tags = [(with_unit(path, names, one), with_unit(path, names, two)) for one, two in _TAGS]
    return [(start, stop) for start, stop in tags if start and stop]


def is_counter_log(path: Path) -> bool:
    """Whether a file is a TICC's log, a table of tags, or a table of intervals with `read_log`'s times."""
    names = header_names(path)
    if with_unit(path, names, "interval") or "phase_ns" in names:
        return bool(time_column(names)) or "counter_s" in names
    return _is_ticc(path, names) or bool(_tag_columns(path, names))


def read_log(path: Path, unit: str | None = None, keep_holes: bool = False) -> Readings:
    """Reads a log of time intervals.

    It is a TICC's log, a table with `interval_ns` or with two columns of tags, or bare numbers in `unit`.
    A row that has no result is left out, or with `keep_holes` is NaN.
    """
    if unit is not None and unit not in UNIT_NS:
        raise InputError(f"--unit is {unit}; choose from s, ms, us, ns, ps")
    if not is_pipe(path):
        return _read(path, unit, keep_holes)
    with temporary_copy(read_chunks(path), str(path)) as copy:
        readings = _read(copy, unit, keep_holes)
        warnings = tuple(text.replace(str(copy), str(path)) for text in readings.warnings)
        return replace(readings, name=str(path), warnings=warnings)


def _read(path: Path, unit: str | None, keep_holes: bool) -> Readings:
    names = header_names(path)
    if _is_ticc(path, names):
        return ticc.read_ticc(path, numbered_lines(path))
    if interval := with_unit(path, names, "interval"):
        readings = _intervals(path, names, *interval)
    elif both := _tag_columns(path, names):
        readings = _tags(path, *both[0])
    elif "phase_ns" in names:
        readings = replace(_intervals(path, names, "phase_ns", UNIT_NS["ns"]), one_input=True)
    elif {"channel", "unix_ns"} <= names:
        raise InputError(f"{path} is a table of events; give two of them, each as FILE:CHANNEL")
    elif unit is None and (named := sorted(filter(_NOT_SECONDS.fullmatch, names - {"unix_ns"}), key=len)):
        raise InputError(
            f"{path} has {named[0]}, but no column such as interval_ns; give the intervals' column such a "
            "name, or give --unit"
        )
    else:
        readings = _bare(path, unit)
    good = np.abs(readings.ns) < _NO_RESULT
    if not good.any():
        raise InputError(f"{path} has no readings")
    if not good.all() and not keep_holes:
        skipped = f"{path}: left out {np.count_nonzero(~good)} rows that have no result"
        readings = replace(readings.take(good), warnings=(*readings.warnings, skipped))
    return readings


def _scaled(table: Table, column: str, unit_ns: Decimal) -> np.ndarray:
    values = table[column]
    return np.where(np.abs(values) < _NO_RESULT, values, np.nan) * float(unit_ns)


def _intervals(path: Path, names: set[str], column: str, unit_ns: Decimal) -> Readings:
    time = time_column(names)
    table = read_table(path, {column: Kind.FLOAT_OR_NAN}, time | {"counter_s": Kind.FLOAT_OR_NAN})
    times = [unix_times(path, table, name) for name in time if name in table]
    counter_s = table["counter_s"] if np.isfinite(table.get("counter_s", np.nan)).all() else None
    return Readings(str(path), _scaled(table, column, unit_ns), times[0] if times else None, counter_s)


def _tags(path: Path, start: _Named, stop: _Named) -> Readings:
    """Intervals from columns of start and stop times, which become floats only once they are subtracted."""
    table = read_table(path, dict.fromkeys((start[0], stop[0]), Kind.DECIMAL))
    starts, stops = (table[column] * unit_ns for column, unit_ns in (start, stop))
    for (column, unit_ns), tags in ((start, starts), (stop, stops)):
        if len(tags) and np.abs(tags).max() >= 2**63:
            raise InputError(f"{path}: {column} is too large for a time; check its unit")
        last_digit = min(
            (10 ** cell.as_tuple().exponent * float(unit_ns) for cell in table[column]), default=1
        )
        if last_digit > 100 or rounding_step(tags.astype(np.int64)):
            raise InputError(
                f"{path}: {column} has lost its nanoseconds, as in a spreadsheet or a floating-point "
                "number; export it again from the source with this column as text"
            )
    elapsed_s = ((starts - starts[:1]) / NS).astype(float)
    return Readings(str(path), (stops - starts).astype(float), counter_s=elapsed_s)


def _bare(path: Path, unit: str | None) -> Readings:
    """Intervals from a log with no header.

    It has one column, or two of which one is the time: a CNT-9x puts that last, and most loggers first.
    """
    table = read_headerless(path, {"the first column": Kind.FLOAT_OR_NAN, "the second": Kind.FLOAT_OR_NAN})
    columns = [name for name in table if name != "line"]
    if len(columns) == 2:
        rising = [name for name in columns if (np.diff(table[name]) > 0).all()]
        if len(rising) != 1:
            raise InputError(
                f"{path}: cannot tell which column is the interval; add a header such as counter_s,interval_s"
            )
        columns.remove(rising[0])
    ns = _scaled(table, columns[0], UNIT_NS[unit or "s"])
    slow = unit is None and np.isfinite(ns).any() and np.nanmedian(np.abs(ns)) > 10**6
    if slow:
        warning = f"{path} names no unit, and was read as seconds; if that is wrong, give --unit"
        return Readings(str(path), ns, warnings=(warning,))
    return Readings(str(path), ns)


def write_log(path: Path, readings: Readings) -> None:
    """Writes readings as CSV, in the form that `deepstamp counter` writes."""
    name = "phase_ns" if readings.one_input else "interval_ns"  # so that no calibration takes it for one
    columns = {"unix_ns": readings.unix_ns, name: readings.ns.round(4), "counter_s": readings.counter_s}
    write_table(path, {name: values for name, values in columns.items() if values is not None})
