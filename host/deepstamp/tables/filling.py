"""From the columns that a file has to whole events, checked."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..events import EVENT, NO_TIME, Events, Flag
from ..time.scales import GPS_ZERO_UNIX_S, NS, leap_table
from .cells import ABSENT, rounding_step
from .rows import Table

_EARLIEST = GPS_ZERO_UNIX_S * NS
_LATEST = 4_102_444_800 * NS  # 2100


def _flag_value(text: str | bytes) -> int:
    """The flags that a cell stands for, as a number or as words. It is -1 if a word is no flag."""
    text = (text.decode(errors="replace") if isinstance(text, bytes) else str(text)).strip()
    if text.lower() in ABSENT:
        return 0
    if re.fullmatch("[0-9]{1,9}", text):
        return int(text)
    words = {word.strip().upper() for word in text.split("|")}
    return sum(Flag[word].value for word in words) if words <= set(Flag.__members__) else -1


def _flag_values(column: NDArray[Any]) -> NDArray[np.int64]:
    texts = column.tolist()
    values = {text: _flag_value(text) for text in set(texts)}
    if len(values) == 1:
        return np.full(len(texts), values[texts[0]], np.int64)
    return np.fromiter(map(values.__getitem__, texts), np.int64, len(texts))


def to_events(path: Path, table: Table) -> Events:
    """Events from a table's columns, checked, with the absent columns filled in.

    Errors count by the table's column `line` if it is from text, or else by `row`.
    """
    if missing := [name for name in ("channel", "unix_ns") if name not in table]:
        raise InputError(f"{path}: it has no column {missing[0]}")
    counter = "line" if "line" in table else "row"
    events = np.zeros(len(table[counter]), EVENT)
    if not len(events):
        return events

    def refuse(wrong: NDArray[np.bool_], name: str, advice: str) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            shown = str(table[name][row])[:40]
            raise InputError(f"{path}, {counter} {table[counter][row]}: {name} is {shown}; {advice}")

    given = {name: np.ascontiguousarray(table[name]) for name in EVENT.names or () if name in table}
    if "flags" in given and given["flags"].dtype.kind not in "iu":
        given["flags"] = _flag_values(given["flags"])
        refuse(given["flags"] < 0, "flags", "this version of deepstamp knows no such flag")
    for name, values in given.items():
        if values.dtype == object:
            refuse(np.equal(values, np.array(None)), name, "the cell must not be empty")
        if values.ndim != 1 or values.dtype.kind not in ("iuf" if EVENT[name].kind == "f" else "iu"):
            lost = ", which has lost digits" if values.dtype.kind == "f" and name.endswith("_ns") else ""
            raise InputError(f"{path}: {name} is stored as {values.dtype}{lost}; it must be {EVENT[name]}")
        if EVENT[name].kind != "f":
            least = 0 if name in ("channel", "ps") else np.iinfo(EVENT[name]).min
            most = 999 if name == "ps" else np.iinfo(EVENT[name]).max
            if int(values.min()) < least or int(values.max()) > most:
                refuse((values < least) | (values > most), name, f"it must be {least} to {most}")
        events[name] = values

    unix = given["unix_ns"].astype(np.int64, copy=False)
    flags = events["flags"].copy()
    timeless = (unix == NO_TIME) | (flags & Flag.NO_TIME.value != 0)
    sound = ~timeless & (flags & (Flag.DAMAGED | Flag.TIME_STEP).value == 0)
    refuse(sound & ((unix < _EARLIEST) | (unix > _LATEST)), "unix_ns", "it must be nanoseconds since 1970")
    if step := rounding_step(unix):
        raise InputError(
            f"{path}: every unix_ns is a multiple of {step}: a spreadsheet or a floating-point number has "
            "lost digits; export it again from the source with this column as text"
        )
    gps, repeated = leap_table().from_unix(unix)
    gps[repeated & (flags & Flag.LEAP_SECOND.value != 0)] -= NS
    if "gps_ns" in given:
        in_leap = repeated & (given["gps_ns"] == gps - NS)
        flags[in_leap] |= Flag.LEAP_SECOND.value
        refuse(
            sound & ~in_leap & (given["gps_ns"] != gps),
            "gps_ns",
            "that is not the time in unix_ns: one was changed or rounded, or the leap-second tables differ",
        )
    else:
        events["gps_ns"] = gps
        if "flags" not in given:  # nothing tells which of the two seconds it was
            flags[repeated] |= Flag.TIME_STEP.value
    if "sigma_ns" not in given:
        events["sigma_ns"] = np.nan
    flags[timeless] |= Flag.NO_TIME.value
    events["flags"] = flags
    events["unix_ns"][timeless] = NO_TIME
    events["gps_ns"][timeless] = NO_TIME
    return events
