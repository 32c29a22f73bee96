"""A laser run's hits, as times since the laser's trigger. See docs/tasks/calibration/laser.md."""

from dataclasses import dataclass, field, replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...events import NO_TIME
from ...files import is_pipe, read_chunks, temporary_copy
from ...formats.records import CHANNELS
from ...stats.arrays import Floats, Integers, Mask
from ...tables import Kind, Table, read_columns, read_events, read_metadata, rounding_step
from ...tables.metadata import Metadata
from ...tables.timed import UNIT_NS, with_unit
from ..estimators.pairing import nearest
from ..intervals import HARMLESS

_OPTIONAL = {"unix_ns": Kind.INTEGER_OR_NAT, "flags": Kind.TEXT, "slave": Kind.TEXT}
_OPTIONAL |= dict.fromkeys(("ps", "shot", "event"), Kind.INTEGER)
_OPTIONAL |= {f"time_{unit}": Kind.FLOAT for unit in UNIT_NS}
_COARSEST_FLOAT_NS = 0.005


@dataclass(frozen=True, kw_only=True)
class Hits:
    """Each hit's channel, and its *lag*: its time minus that of its shot's trigger.

    `span_unix_ns` is the first and last trigger's time if the table could be a Slave's, and else None.
    `intervals_ns` are the times between triggers, unless the table numbers its shots.
    `metadata` is that of a table from `decode`.
    """

    name: str
    channel: Integers
    lag_ns: Floats
    shots: int
    span_unix_ns: tuple[int, int] | None = None
    intervals_ns: Integers | None = None
    metadata: Metadata = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class _Rows:
    """A row's time is `whole_ns + rest_ns`. `shot` is None unless the table numbers the laser's shots."""

    channel: Integers
    whole_ns: Integers
    rest_ns: Floats
    shot: Integers | None = None
    is_dated: bool = False
    left_out: int = 0
    metadata: Metadata = field(default_factory=dict)


def _decoded_rows(path: Path, slave: str | None) -> _Rows:
    metadata = read_metadata(path, slave)
    # A file of one Slave is read whoever owns it, since a detector may move to another Slave.
    events = read_events(path, metadata.get("slave") or slave)
    good = events[events["flags"] | HARMLESS.value == HARMLESS.value]
    return _Rows(
        channel=good["channel"].astype(np.int64),
        whole_ns=good["unix_ns"],
        rest_ns=good["ps"] / 1000,
        is_dated=True,
        left_out=len(events) - len(good),
        metadata=metadata,
    )


def _dated_rows(path: Path, table: Table, shot: Integers | None) -> _Rows:
    if step := rounding_step(table["unix_ns"]):
        raise InputError(
            f"{path}: every unix_ns is a multiple of {step}, so a spreadsheet has rounded the times; "
            "export the table again from its source"
        )
    timed = table["unix_ns"] != NO_TIME
    return _Rows(
        channel=table["channel"][timed],
        whole_ns=table["unix_ns"][timed],
        rest_ns=table.get("ps", np.zeros(len(timed)))[timed] / 1000,
        shot=None if shot is None else shot[timed],
        is_dated=True,
        left_out=int(np.count_nonzero(~timed)),
    )


def _daq_rows(path: Path, table: Table, column: str, unit_ns: Decimal, shot: Integers | None) -> _Rows:
    ns: NDArray[Any] = table[column] * float(unit_ns)
    largest_ns = np.abs(ns).max(initial=0)
    if largest_ns > 2**62:
        raise InputError(f"{path}: {column} reaches {largest_ns / 1e9:.3g} s; check the unit in its name")
    if np.spacing(largest_ns) > _COARSEST_FLOAT_NS:
        ns = read_columns(path, {column: Kind.DECIMAL}).named[column] * unit_ns
    whole_ns = ns.astype(np.int64)
    rest_ns = (ns - whole_ns.astype(ns.dtype)).astype(np.float64)
    return _Rows(channel=table["channel"], whole_ns=whole_ns, rest_ns=rest_ns, shot=shot)


def _rows(path: Path, slave: str | None) -> _Rows:
    if path.is_dir():
        return _decoded_rows(path, slave)
    table = read_columns(path, ["channel"], _OPTIONAL).named
    shot = table.get("shot", table.get("event"))
    if found := with_unit(path, table, "time"):
        return _daq_rows(path, table, *found, shot)
    if "unix_ns" not in table:
        raise InputError(
            f"{path} has no column time_ns; the time may also be time_ps, time_us, time_s or unix_ns, "
            "but its name must give its unit"
        )
    if "flags" in table or "slave" in table:
        return _decoded_rows(path, slave)
    return _dated_rows(path, table, shot)


def _triggers_of(rows: _Rows, is_trigger: Mask) -> tuple[Integers, Mask]:
    """The row of each row's trigger, and whether it has one: that of its shot, or else the nearest."""
    triggers = np.flatnonzero(is_trigger)
    if rows.shot is None:
        triggers = triggers[np.argsort(rows.whole_ns[triggers], kind="stable")]
        return triggers[nearest(rows.whole_ns[triggers], rows.whole_ns)], np.ones(len(is_trigger), bool)
    shots, first, counts = np.unique(rows.shot[triggers], return_index=True, return_counts=True)
    which = nearest(shots, rows.shot)
    return triggers[first[which]], (shots[which] == rows.shot) & (counts[which] == 1)


def read_hits(path: Path | str, trigger_channel: int, slave: str | None = None) -> Hits:
    """Reads a table of events from `decode`, or a DAQ's table with `channel` and `time_ns`.

    `slave` picks one Slave from a table that has several.
    """
    path = Path(path)
    if is_pipe(path):
        with temporary_copy(read_chunks(path), str(path)) as copy:
            return replace(read_hits(copy, trigger_channel, slave), name=str(path))
    rows = _rows(path, slave)
    if not len(rows.channel):
        cause = f"all its {rows.left_out} hits are flagged" if rows.left_out else "it has no rows"
        raise InputError(f"{path}: there is nothing to calibrate, since {cause}")
    is_trigger = rows.channel == trigger_channel
    if not is_trigger.any():
        raise InputError(
            f"{path} has no hits on channel {trigger_channel}; its channels are from {rows.channel.min()} "
            f"to {rows.channel.max()}. Give --trigger-channel the one that has the laser's trigger"
        )
    trigger, has_trigger = _triggers_of(rows, is_trigger)
    used = has_trigger & ~is_trigger
    if not used.any():
        advice = "; the column shot or event must number the laser's shots" if rows.shot is not None else ""
        raise InputError(f"{path}: no hit on another channel belongs to a shot with one trigger{advice}")
    lag_ns = (rows.whole_ns - rows.whole_ns[trigger]) + (rows.rest_ns - rows.rest_ns[trigger])

    warnings = []
    if rows.left_out:
        warnings.append(f"left out {rows.left_out} hits whose times are missing or flagged")
    if orphans := np.count_nonzero(~has_trigger & ~is_trigger):
        warnings.append(f"left out {orphans} hits whose shot has no trigger, or more than one")
    span_unix_ns = None
    if rows.is_dated and rows.channel.min() >= 0 and rows.channel.max() < CHANNELS:
        span_unix_ns = (int(rows.whole_ns[is_trigger].min()), int(rows.whole_ns[is_trigger].max()))
    return Hits(
        name=str(path),
        channel=rows.channel[used],
        lag_ns=lag_ns[used],
        shots=int(np.count_nonzero(is_trigger)),
        span_unix_ns=span_unix_ns,
        intervals_ns=np.diff(np.sort(rows.whole_ns[is_trigger])) if rows.shot is None else None,
        metadata=rows.metadata if span_unix_ns else {},
        warnings=tuple(warnings),
    )
