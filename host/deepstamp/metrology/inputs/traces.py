"""Traces as oscilloscopes export them in text. docs/tasks/calibration/waveform.md lists the layouts."""

import csv
import re
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...files import decode_line, read_chunks
from ...stats.arrays import Floats, Integers
from ...tables.cells import Column, Kind
from ...tables.lines import blocks
from ...tables.rows import Layout, split
from ...tables.text import HEADER_LINES
from ...tables.timed import UNIT_NS

MIN_SAMPLES = 50
MAX_SAMPLES = 1 << 21
_STEPS_NS = (0.001, 1000.0)
_UNEVEN = 0.3  # of a step: times are printed with few digits, but a missing row moves some by half a step
_NUMBER = re.compile(r"'?[+\u2212-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")
_TIME_NAME = re.compile(r"[#\s]*(?:time|t\b|t_)", re.IGNORECASE)
_SIGNAL_UNIT = re.compile(r"[(\[]?(?:[mu\u00b5\u03bc]?[VA]|volts?|amperes?)[)\]]?", re.IGNORECASE)
_UNIT_WORDS = {"second": "s", "seconds": "s", "sec": "s", "nsec": "ns", "usec": "us", "msec": "ms"}
_EXPORT = "export the waveform from the oscilloscope as CSV, with a column of times"


@dataclass(frozen=True, kw_only=True)
class Trace:
    """Sample `n` was taken `first_ns + n * step_ns` after the oscilloscope's trigger."""

    name: str
    samples: Floats
    step_ns: float
    first_ns: float

    @property
    def times_ns(self) -> Floats:
        return self.first_ns + self.step_ns * np.arange(len(self.samples), dtype=np.float64)


@dataclass(frozen=True, kw_only=True)
class _Head:
    """`places` are the columns that hold numbers. `titles` are the last rows above the first sample."""

    separator: str
    width: int
    places: list[int]
    first_row: int
    titles: list[list[str]]

    def labels(self, place: int) -> list[str]:
        """What the title rows say of a column: its name and then, if it has a row of its own, its unit."""
        return [row[place] for row in self.titles]


def _cells(line: str, separator: str) -> list[str]:
    with suppress(csv.Error):
        return split(line, separator)
    return []


def _number_places(cells: list[str]) -> list[int]:
    return [place for place, cell in enumerate(cells) if _NUMBER.fullmatch(cell)]


def _head(path: Path, lines: list[str]) -> _Head:
    """The layout is taken from a row in the middle, since each maker puts something else above the first."""
    filled = [line for line in lines if re.search("[0-9]", line)]
    sample = filled[len(filled) * 3 // 4] if filled else ""
    for separator in ";\t|, ":
        cells = _cells(sample, separator)
        places = _number_places(cells)
        is_spaced = separator == "," and re.search("[0-9] +[+-]?[0-9]", sample)
        if len(places) >= 2 and not is_spaced:
            break
    else:
        raise InputError(f"{path}: found no rows with a time and a signal; {_EXPORT}")
    rows = [_cells(line.lstrip("# ") if line.startswith("#") else line, separator) for line in lines]
    first_row = next(
        number
        for number, row in enumerate(rows)
        if len(row) > places[-1]
        and places[0] in _number_places(row)
        and all(_NUMBER.fullmatch(row[place]) or not row[place] for place in places)
    )
    if separator == " ":  # a unit in brackets belongs to the name before it
        rows = [
            _cells(re.sub(r" +(?=[(\[])", "", line.lstrip("# ")), " ") or [] for line in lines[:first_row]
        ]
    above = (row for row in rows[:first_row] if len(row) > places[-1] and any(row))
    titles = [row for row in above if places[0] not in _number_places(row)][-2:]
    if titles and not all(_SIGNAL_UNIT.fullmatch(titles[-1][place]) for place in places[1:]):
        titles = titles[-1:]
    return _Head(separator=separator, width=len(cells), places=places, first_row=first_row, titles=titles)


def _signal_place(path: Path, head: _Head, places: list[int], wanted: str | None) -> int:
    names = {place: (head.labels(place) or [str(n)])[0] for n, place in enumerate(places, 1)}
    if wanted is None and len(places) == 1:
        return places[0]
    for pattern in (r"{}", r"(?:ch|c|channel)?[ _]*{}(?:[ _(\[].*)?"):
        matcher = re.compile(pattern.format(re.escape(wanted or "\0")), re.IGNORECASE)
        found = [place for place, name in names.items() if matcher.fullmatch(name)]
        if len(found) == 1:
            return found[0]
    raise InputError(
        f"{path} has the signals {', '.join(names.values())}; name one after the file, "
        f"as in '{path}:{names[places[0]]}'"
    )


def _unit_ns(path: Path, labels: list[str], unit: str | None) -> float:
    """The unit of the times: the one that the file names, or else `unit`, or else the second."""
    if unit is not None and unit not in UNIT_NS:
        raise InputError(f"--unit is {unit!r}; choose from s, ms, us, ns and ps")
    words = [_UNIT_WORDS.get(word, word) for word in re.findall(r"[^\W_]+", " ".join(labels).lower())]
    named = [word for word in words if word in UNIT_NS]
    if named and unit and UNIT_NS[named[-1]] != UNIT_NS[unit]:
        raise InputError(f"{path} says that its times are in {named[-1]}; leave out --unit {unit}")
    return float(UNIT_NS[named[-1] if named else unit or "s"])


def _numbered_times(path: Path, head: _Head, numbers: Floats) -> Floats | None:
    """Seconds, if the file numbers its samples and gives `Start` and `Increment`, as a Rigol does."""
    names = [cell.lower() for cell in head.titles[0]] if head.titles else []
    if "increment" not in names:
        return None
    with suppress(IndexError, ValueError):
        start, step = (head.titles[1][names.index(name)].replace(",", ".") for name in ("start", "increment"))
        return float(start) + numbers * float(step)
    raise InputError(f"{path}: the row under Start and Increment must give those two numbers")


def _evenly_spaced(name: str, times_ns: Floats, samples: Floats, lines: Integers) -> Trace:
    present = np.flatnonzero(~np.isnan(samples))
    if len(present) < MIN_SAMPLES:
        raise InputError(f"{name} has {len(present)} samples, and a trace needs {MIN_SAMPLES} or more")
    kept = slice(present[0], present[-1] + 1)  # some oscilloscopes leave the cells at the ends empty
    times_ns = times_ns[kept]
    samples = samples[kept]
    lines = lines[kept]
    if len(present) < len(samples):
        raise InputError(f"{name}, line {lines[np.isnan(samples).argmax()]}: the signal has no value")
    grid_ns, step_ns = np.linspace(times_ns[0], times_ns[-1], len(samples), retstep=True)
    if step_ns <= 0 or np.abs(times_ns - grid_ns).max() > _UNEVEN * step_ns:
        steps_ns = np.diff(times_ns)
        raise InputError(
            f"{name}, line {lines[np.abs(steps_ns - np.median(steps_ns)).argmax() + 1]}: the times must rise "
            "in even steps; export a single acquisition, without peak detection and with all its digits"
        )
    if not _STEPS_NS[0] <= step_ns <= _STEPS_NS[1]:
        raise InputError(
            f"{name}: its samples are {step_ns:g} ns apart, and must be from 1 ps to 1 us apart; "
            "if its times are not in seconds, give their unit with --unit"
        )
    if np.ptp(samples) == 0:
        raise InputError(f"{name} is flat; check that it is the right channel")
    return Trace(name=name, samples=samples, step_ns=float(step_ns), first_ns=float(times_ns[0]))


def split_signal(source: str) -> tuple[Path, str | None]:
    """`scope.csv:CH2` is the signal CH2 of that file."""
    file, colon, signal = source.rpartition(":")
    if colon and not Path(source).exists() and Path(file).exists():
        return Path(file), signal
    return Path(source), None


def read_trace(source: Path | str, unit: str | None = None) -> Trace:
    """Reads `FILE`, or `FILE:SIGNAL` if it has several. `unit` is that of times whose header names none."""
    path, wanted = split_signal(str(source))
    pieces = blocks(path, read_chunks(path))
    _, first_block = next(pieces, (1, b""))
    if b"\0" in first_block:
        raise InputError(f"{path} is a binary file; {_EXPORT}")
    lines = first_block.split(b"\n", HEADER_LINES)
    head = _head(path, [decode_line(line) for line in lines[:HEADER_LINES]])

    named_time = (place for place in head.places[:2] if any(map(_TIME_NAME.match, head.labels(place))))
    time_place = next(named_time, head.places[0])
    if time_place == head.places[-1]:
        raise InputError(f"{path}: the column of times must come before the signal's")
    signal_place = _signal_place(path, head, [place for place in head.places if place > time_place], wanted)
    columns = [
        Column(path, "time", Kind.FLOAT, time_place),
        Column(path, "signal", Kind.FLOAT_OR_NAN, signal_place),
    ]
    layout = Layout(path, head.separator, head.width, columns)
    tables = []
    for number, block in chain([(head.first_row + 1, b"\n".join(lines[head.first_row :]))], pieces):
        tables.append(layout.read(number, block))
        if sum(len(table["line"]) for table in tables) > MAX_SAMPLES:
            raise InputError(f"{path} has over {MAX_SAMPLES} samples; export only the part with the pulses")
    times, samples, numbers = (np.concatenate([table[key] for table in tables]) for key in tables[0])

    if (seconds := _numbered_times(path, head, times)) is not None:
        times_ns = seconds * 1e9
    else:
        times_ns = times * _unit_ns(path, head.labels(time_place), unit)
    return _evenly_spaced(str(source), times_ns, samples, numbers)
