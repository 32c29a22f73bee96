"""Logs of the TAPR TICC, in its timestamp, interval, TimeLab and debug modes."""

import re
from collections.abc import Iterable
from decimal import Decimal
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...stats.arrays import Floats, Integers
from ...tables import Kind
from ...tables.cells import Column
from ...time.scales import NS
from ..estimators.pairing import pair_nearest
from ..readings import Readings

# Debug mode puts seven raw fields before the timestamp, and TimeLab mode a formula after `chC`. Some
# firmware leaves out the blank before `chC`, and names a channel by its letter alone. A letter counts
# only after six decimals, and S never: it could be a unit.
LINE = re.compile(
    r"""[ \t"]*(?:(?:[0-9.]{1,20} +){7})?([+\u2212-]?[0-9][0-9.,eE+-]{0,39}?)"""
    r"""(?:"?[ \t;,]*"?(ch[A-Za-z0-9]|TI ?\(A->B\))|(?<=[0-9]{6})"?[ \t;,]+"?([A-RT-Z]))"""
    r"""(?: *\(.*\))?[ \t;,"]*"""
)
_OFF_RATE = 1e-4  # the most that a train's rate departs from a whole number, as a fraction
_HAS_FRACTION = re.compile("[.,]")


def _ns_and_ps(seconds: Iterable[Decimal]) -> tuple[Integers, Integers]:
    parts = np.array([divmod(round(value * NS * 1000), 1000) for value in seconds], np.int64)
    return parts[:, 0], parts[:, 1]


def _runs(ns: Integers, is_stop: Iterable[bool]) -> Integers:
    """The number of each pulse's run, counted from 0.

    A new run begins where an input's time goes back: the TICC was reset, or its seconds wrapped.
    """
    runs = []
    run = 0
    latest = dict[bool, int]()
    for time, side in zip(ns.tolist(), is_stop, strict=True):
        if time < latest.get(side, time):
            run += 1
            latest = {}
        latest[side] = time
        runs.append(run)
    return np.array(runs, np.int64)


def read_ticc(path: Path, lines: Iterable[tuple[int, str]]) -> Readings:
    """The intervals in a TICC's log, as input B minus input A.

    Timestamps are paired by label and nearest time, never by their order in the file.
    """
    rows = []
    garbled = []
    for number, line in lines:
        if match := LINE.fullmatch(line):
            rows.append((match[1], match[2] or f"ch{match[3]}", number))
        elif rows and line.strip(' \t,;"\x1a') and not line.lstrip(' "').startswith("#"):
            garbled.append(number)
    if len(rows) > 1 and not _HAS_FRACTION.search(rows[0][0]) and _HAS_FRACTION.search(rows[1][0]):
        garbled.insert(0, rows.pop(0)[2])  # the capture began inside this line
    if len(garbled) > max(2, len(rows) // 10):
        raise InputError(f"{path}, line {garbled[0]}: this and {len(garbled) - 1} more are no TICC readings")
    warnings = [f"{path}: skipped {len(garbled)} damaged lines, the first {garbled[0]}"] if garbled else []
    labels = sorted({label for _, label, _ in rows})
    if len(labels) == 3 and "chC" in labels:
        rows = [row for row in rows if row[1] != "chC"]
        labels.remove("chC")
    if len(labels) > 2 or (len(labels) == 2 and labels[0].startswith("TI")):
        raise InputError(f"{path} mixes {', '.join(labels)}; give the log of one mode and one TICC")
    numbers = [number for _, _, number in rows]
    seconds = Column(path, "the time", Kind.DECIMAL, 0).read([text for text, _, _ in rows], numbers)
    if (huge := np.abs(seconds) > 4 * 10**9).any():
        raise InputError(
            f"{path}, line {numbers[huge.argmax()]}: that is no time in seconds; remove the line"
        )
    ns, ps = _ns_and_ps(seconds)
    if labels[0].startswith("TI"):
        return Readings(str(path), ns + ps / 1000, warnings=tuple(warnings))

    is_stop = np.array([label == labels[-1] for _, label, _ in rows])
    runs = _runs(ns, is_stop.tolist())
    if runs[-1] > max(2, len(runs) // 8):
        raise InputError(f"{path}: its times do not rise; use timestamp or interval mode, not period mode")
    if runs[-1]:
        warnings.append(f"{path}: its seconds start again {runs[-1]} times, so its readings have no times")
    if len(labels) == 1:
        starts = np.arange(len(ns))
        values = _phases_ns(path, ns) + ps / 1000
        if lost := _missing(ns[runs == 0]):
            warnings.append(f"{path}: {lost} pulses are missing")
    else:
        starts, stops = _pairs(ns, is_stop, runs)
        if not len(starts):
            raise InputError(
                f"{path}: no pulse of {labels[0]} has one of {labels[1]} within half a second; check that "
                "both inputs get their pulses"
            )
        if alone := len(ns) - 2 * len(starts):
            warnings.append(f"{path}: left out {alone} pulses that have no partner")
        if labels != ["chA", "chB"]:
            warnings.append(f"{path}: took {labels[0]} as the start and {labels[1]} as the stop")
        values = ns[stops] - ns[starts] + (ps[stops] - ps[starts]) / 1000
    counter_s: Floats | None = None if runs[-1] else ns[starts] / NS
    return Readings(
        str(path), values, counter_s=counter_s, one_input=len(labels) == 1, warnings=tuple(warnings)
    )


def _phases_ns(path: Path, ns: Integers) -> Floats:
    """How long each pulse of one input comes after the TICC's own second, or its like part of a second."""
    steps = np.diff(ns)
    usual_s = float(np.quantile(steps[steps > 0], 0.25, method="lower")) / NS if (steps > 0).any() else 1.0
    count = max(usual_s, 1 / usual_s)
    if abs(count / round(count) - 1) > _OFF_RATE:
        raise InputError(
            f"{path} has the pulses of one input, about {usual_s:g} s apart; their phase needs a steady "
            "period of whole seconds, or a whole number of pulses a second"
        )
    rate = max(round(1 / usual_s), 1)
    return np.unwrap(ns % NS * rate % NS, period=NS) / rate


def _missing(ns: Integers) -> int:
    """How many pulses are missing from these times of a steady train."""
    steps = np.diff(ns)
    usual = np.median(steps) if len(steps) else 0
    return int(np.maximum(np.rint(steps / usual) - 1, 0).sum()) if usual else 0


def _pairs(ns: Integers, is_stop: np.ndarray, runs: Integers) -> tuple[Integers, Integers]:
    starts = []
    stops = []
    for run in np.split(np.arange(len(ns)), np.flatnonzero(np.diff(runs)) + 1):
        a = run[~is_stop[run]]
        b = run[is_stop[run]]
        in_a, in_b = pair_nearest(ns[a], ns[b])
        starts.append(a[in_a])
        stops.append(b[in_b])
    return np.concatenate(starts), np.concatenate(stops)
