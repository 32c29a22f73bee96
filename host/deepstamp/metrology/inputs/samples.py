"""Opens whatever `stability` is given: columns of readings, a clock series, or a Slave's raw stream."""

import csv
import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal, InvalidOperation
from itertools import islice
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...files import decode_text, is_pipe, peek, read_chunks, temporary_copy
from ...raw.find import select
from ...stats.arrays import Floats, Integers
from ...stream.sniff import has_frame, has_record
from ...tables import Kind, Table, read_headerless, read_table
from ...tables.rows import names_in
from ...tables.text import HEADER_LINES
from ...tables.timed import numbered_lines
from ...time.scales import NS
from ..allan import Samples, on_grid
from ..clocks import HEAD, Paths, files_in, is_clock, listed, read_clock
from ..readings import unwrapped
from ..series import ClockSeries
from .counter_logs import is_counter_log, read_log
from .slave_phase import slave_samples
from .tracks import ANY_TRACK, Selection

DATA = ("phase", "frequency")
UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
TIME_UNITS = {"d": 86400.0, **UNITS}
_OFF_GRID = 0.25  # of a step
_SCHEDULE_S = 960.0
_LONG_STEP_S = 1680.0


@dataclass(frozen=True, kw_only=True)
class Layout:
    """What a file of bare readings holds; docs/tasks/stability.md describes each option."""

    data: str | None = None
    tau0_s: float | None = None
    unit: str | None = None
    nominal_hz: float | None = None
    column: str | None = None
    time_column: str | None = None
    time_unit: str | None = None

    def __post_init__(self) -> None:
        for option, value, choices in (
            ("--data", self.data, DATA),
            ("--unit", self.unit, UNITS),
            ("--time-unit", self.time_unit, TIME_UNITS),
        ):
            if value not in (None, *choices):
                raise InputError(f"{option} is {value}; choose from {', '.join(choices)}")
        for option, number in (("--tau0", self.tau0_s), ("--nominal-hz", self.nominal_hz)):
            if number is not None and not 0 < number < 1e18:
                raise InputError(f"{option} is {number:g}; it must be above 0")
        if (self.unit and self.data == "frequency") or (self.nominal_hz and self.data != "frequency"):
            raise InputError("--unit is for --data phase, and --nominal-hz for --data frequency")
        if self.time_column and not self.column:
            raise InputError("--time-column needs --column, the name of the readings")


def read_samples(
    paths: Paths,
    layout: Layout,
    *,
    selection: Selection = ANY_TRACK,
    station: str | None = None,
    slave: str | None = None,
    use_bias: bool = True,
) -> Samples:
    """Reads a clock's phase from files of any kind, which is known by their content.

    Only bare readings need `layout.data`.
    """
    named = listed(paths)
    if len(named) == 1 and is_pipe(named[0]):  # it is read more than once
        with temporary_copy(read_chunks(named[0]), "the piped input") as copy:
            return read_samples(copy, layout, selection=selection, station=station, use_bias=use_bias)
    files = files_in(named)
    kinds = {"raw"} if any(".raw" in path.suffixes for path in files) else set(map(_kind, files))
    if "raw" in kinds:
        samples = slave_samples(select(named, None, slave)[0], use_bias)
    elif "clock" in kinds and not layout.column:
        samples = from_series(read_clock(named, selection, station=station))
    elif len(files) == 1 and not layout.column and is_counter_log(files[0]):
        return _from_log(files[0], layout)
    elif len(files) == 1:
        return _from_readings(files[0], layout)
    else:
        raise InputError(f"{named[0]}: give one file of readings, or a Slave's or a receiver's files")
    other_step = not math.isclose(layout.tau0_s or samples.tau0_s, samples.tau0_s)
    if layout.data == "frequency" or layout.unit or other_step:
        raise InputError(
            f"{named[0]} holds phase in its own unit, {samples.tau0_s:g} s apart; "
            "leave out --data, --unit and --tau0"
        )
    return samples


def _kind(path: Path) -> str:
    head = peek(read_chunks(path), HEAD)[0][:HEAD]
    text = decode_text(head)
    if has_record(text.encode()) or has_frame(head):
        return "raw"
    return "clock" if is_clock(text) else "readings"


def from_series(series: ClockSeries) -> Samples:
    """A clock series on the grid of its usual step.

    The CGGTTS schedule's long step counts as two steps, with a hole between.
    """
    if len(series) < 4:
        raise InputError(f"{series.name} has {len(series)} epochs; that is too few for a deviation")
    t = series.seconds
    notes = list(series.warnings)
    if series.scheduled or (series.step_s == _SCHEDULE_S and (np.diff(t) % _SCHEDULE_S).any()):
        tau0_s = _SCHEDULE_S
        places = np.append(0, np.cumsum(np.maximum(np.round(np.diff(t) / tau0_s), 1))).astype(np.int64)
        notes.append(
            f"the schedule's daily step of {_LONG_STEP_S:g} s is taken as two steps, with a hole between"
        )
    else:
        tau0_s = round(series.step_s, 2) or series.step_s
        places = _places(t, tau0_s, series.name, None)
    # With the mean frequency gone, an epoch that is moved to the grid brings no phase error with it.
    phase_ns = series.offset_ns - np.polynomial.Polynomial.fit(t, series.offset_ns, 1)(t)
    phase_s = on_grid(places, phase_ns / NS, series.name)
    return Samples(phase_s, tau0_s, sign=f"the clock minus {series.reference}", notes=tuple(notes))


def _places(t: Floats, tau0_s: float, name: str, lines: Integers | None) -> Integers:
    steps = np.diff(t) / tau0_s
    if (wrong := (np.abs(steps - np.round(steps)) > _OFF_GRID) | (steps < 0.5) | (steps > 1e12)).any():
        row = int(wrong.argmax())
        place = f"reading {row + 2}" if lines is None else f"line {lines[row + 1]}"
        message = (
            f"{name}, {place}: it comes {t[row + 1] - t[row]:g} s after the one before; "
            f"times must rise by whole steps of {tau0_s:g} s"
        )
        if lines is not None:
            message += "; if these are not the times, give --column and --time-column"
        raise InputError(message)
    return np.append(0, np.cumsum(np.round(steps))).astype(np.int64)


def _table(path: Path, layout: Layout, kind: Kind) -> Table:
    """The columns `value`, `line` and perhaps `time` of a file of readings."""
    if layout.column:
        given = {"value": layout.column, "time": layout.time_column}
        roles = {role: names_in(name.replace('"', ""), "\x1f")[0] for role, name in given.items() if name}
        table = read_table(path, dict.fromkeys(roles.values(), kind))
    else:
        first = "a time or a reading"
        second = "a reading"
        try:
            table = read_headerless(path, {first: kind, second: kind})
        except InputError as error:
            hint = "; name the readings with --column" if "columns; expected" in str(error) else ""
            raise InputError(f"{error}{hint}") from None
        roles = {"time": first, "value": second} if second in table else {"value": first}
    return {role: table[name] for role, name in roles.items()} | {"line": table["line"]}


def _centred(path: Path, layout: Layout, values: Floats) -> Floats:
    """The readings less the first one.

    Where a float cannot hold the noise beside the value, they are subtracted as decimal text.
    """
    known = ~np.isnan(values)
    first = values[known][0]
    if np.diff(values[known]).std() > 1e5 * np.spacing(abs(first)):
        return np.asarray(values - first)
    try:
        exact = [Decimal(cell.replace(",", ".")) for cell in _table(path, layout, Kind.TEXT)["value"][known]]
    except (InvalidOperation, IndexError):
        raise InputError(
            f"{path}: these readings need all their digits; save them as plain decimals"
        ) from None
    centred = values.copy()
    centred[known] = [float(each - exact[0]) for each in exact]
    return centred


def _timed(path: Path, layout: Layout, table: Table) -> tuple[Integers, float]:
    """Each reading's place on the grid, and the step."""
    t = table["time"]
    if not (np.abs(t) < 1e30).all() or (step := float(np.quantile(np.diff(t), 0.5, method="lower"))) <= 0:
        raise InputError(
            f"{path}: of two columns the first must be a rising time; "
            "or name them with --column and --time-column"
        )
    if not layout.time_unit and ((40_000 < t[0] < 100_000 and step <= 5) or t[0] > 1e11):
        raise InputError(
            f"{path}: its times, such as {t[0]:.0f}, may not be seconds; give --time-unit (d for MJD)"
        )
    unit = TIME_UNITS[layout.time_unit or "s"]
    steps = np.diff(t)
    single = float(steps[np.abs(steps - step) < step / 2].mean()) * unit
    tau0_s = layout.tau0_s or float(f"{single:.5g}")
    return _places((t - t[0]) * unit, tau0_s, str(path), table["line"]), tau0_s


def _without_wraps(phase_s: Floats, tau0_s: float, notes: list[str]) -> Floats:
    """The phase without a counter's jumps by the pulses' period, which is a second or the readings' step."""
    for period_s in (1.0, tau0_s):
        if (steady := unwrapped(phase_s, period_s)) is not phase_s:
            notes.append(f"the readings jump by {period_s:g} s, the pulses' period; the jumps were taken out")
            return steady
    return phase_s


def _from_log(path: Path, layout: Layout) -> Samples:
    readings = read_log(path, keep_holes=True)
    if layout.data == "frequency":
        raise InputError(f"{path} is a counter's log of time intervals, which are phase; leave out --data")
    if (count := np.count_nonzero(~np.isnan(readings.ns))) < 3:
        raise InputError(f"{path} has {count} readings; that is too few for a deviation")
    notes = list(readings.warnings)
    if layout.unit:
        notes.append(f"{path} states its own unit, so --unit was not used")
    phase_s = readings.ns / NS
    tau0_s = layout.tau0_s or 1.0
    own = readings.counter_s
    t = own if own is not None and (np.diff(own) > 0).all() else readings.seconds
    if t is None:
        notes.append(f"the log has no times, so its readings are taken as {tau0_s:g} s apart, with none lost")
    else:
        steps = np.diff(t)
        usual = float(np.quantile(steps, 0.5, method="lower"))
        if usual <= 0:
            raise InputError(
                f"{path}: the times of its readings must rise; sort them, and remove any repeats"
            )
        mean = float(steps[np.abs(steps - usual) < usual / 2].mean())
        tau0_s = layout.tau0_s or float(f"{mean:.3g}")  # a host's dates scatter by milliseconds
        phase_s = on_grid(_places(t, tau0_s, str(path), None), phase_s, str(path))
    phase_s = _without_wraps(phase_s, tau0_s, notes)
    sign = "the pulse minus the counter's clock" if readings.one_input else "stop minus start"
    return Samples(phase_s, tau0_s, sign=sign, notes=tuple(notes))


def _unit_of(name: str) -> str | None:
    """The unit with which a column's name ends, if it has one."""
    stem, _, unit = re.sub("[\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]", "u", name).rpartition("_")
    if name == "mjd":
        return "d"
    return unit if stem and unit in UNITS else None


def _titles(path: Path, width: int) -> list[str]:
    """Each column's name with its unit, from the rows above the first number. It is empty if none has one."""
    titles = [""] * width
    for _, line in islice(numbered_lines(path), HEADER_LINES):
        if line.lstrip(' \t"+-.')[:1].isdigit():
            break
        separator = next((each for each in ";\t|," if each in line), " " if width > 1 else ",")
        with suppress(csv.Error):
            names = names_in(line.rstrip(" " + separator), separator)
            if len(names) == width:  # of names, or of their units alone
                names = [
                    f"column_{name.lstrip('_')}" if name.lstrip("_") in UNITS else name for name in names
                ]
                titles = [
                    old or (new if _unit_of(new) else "") for old, new in zip(titles, names, strict=True)
                ]
    return titles


def _unit_in(name: str, given: str | None, option: str, path: Path) -> str | None:
    """The unit that a column's name states, or else the one that was `given`."""
    if (unit := _unit_of(name)) and given not in (None, unit):
        raise InputError(f"{path}: its column {name} is not in {given}; leave out {option}")
    return unit or given


def _as_named(path: Path, layout: Layout, timed: bool) -> Layout:
    """The layout, with what the names of the columns say."""
    if layout.column:
        given = (layout.time_column or "_", layout.column)
        time, value = (names_in(name.replace('"', ""), "\x1f")[0] for name in given)
    else:
        time, value = ["", *_titles(path, 2 if timed else 1)][-2:]
    layout = replace(layout, time_unit=_unit_in(time, layout.time_unit, "--time-unit", path))
    if layout.data == "frequency":
        return layout
    unit = _unit_in(value, layout.unit, "--unit", path)
    is_phase = unit and value.startswith(("interval_", "phase_"))
    return replace(layout, unit=unit, data="phase" if is_phase else layout.data)


def _from_readings(path: Path, layout: Layout) -> Samples:
    table = _table(path, layout, Kind.FLOAT_OR_NAN)
    layout = _as_named(path, layout, "time" in table)
    if not layout.data:
        raise InputError(f"{path} does not say what it holds; give --data phase or --data frequency")
    notes = []
    readings = table["value"][~np.isnan(table["value"])]
    if len(readings) < 3:
        raise InputError(f"{path} has {len(readings)} readings; that is too few for a deviation")
    if (huge := np.abs(table["value"]) > 1e30).any():
        raise InputError(
            f"{path}, line {table['line'][huge][0]}: this is a counter's mark for no result; write nan there"
        )
    values = _centred(path, layout, table["value"])
    tau0_s = layout.tau0_s or 1.0
    if "time" in table:
        places, tau0_s = _timed(path, layout, table)
        values = on_grid(places, values, str(path))
    elif len(skips := np.flatnonzero(np.diff(table["line"]) > 1)):
        notes.append(
            f"line {table['line'][skips[0]] + 1} has no reading, and such lines are passed over; "
            "if one is a missing reading, write nan there"
        )
    if layout.data == "phase":
        phase_s = _without_wraps(values * UNITS[layout.unit or "s"], tau0_s, notes)
        if np.median(np.abs(np.diff(phase_s[~np.isnan(phase_s)]))) > 0.01 * tau0_s:
            notes.append("no clock's phase moves this fast; check --data, --unit and the column")
        return Samples(phase_s, tau0_s, notes=tuple(notes))
    # Readings are the frequency itself, or a beat: its small difference from the nominal one.
    ratio = abs(float(np.median(readings))) / (layout.nominal_hz or math.inf)
    if ratio > 0.01 and abs(ratio - 1) > 0.01:
        raise InputError(
            f"{path}: its readings, such as {readings[0]:g}, are not near --nominal-hz; check that option, "
            "and that the readings are in hertz"
        )
    fractional = bool(layout.nominal_hz or np.abs(readings).max() < 0.01)
    if not fractional:
        notes.append(
            "these are no fractions of a nominal frequency, so the deviation is in the readings' own unit; "
            "give --nominal-hz to make it fractional"
        )
    samples = Samples.of_frequency(values / (layout.nominal_hz or 1), tau0_s)
    return replace(samples, fractional=fractional, notes=tuple(notes))
