"""GPS and Galileo pseudoranges from RINEX observation files, versions 2, 3 and 4."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...time.scales import NS
from ..gnss.signals import CONSTELLATIONS, GALILEO, GPS
from . import rinex

# The codes of each constellation that are read, in the order of the columns of `ranges_m`.
CODES = {letter: (*each.first, *each.second) for letter, each in CONSTELLATIONS.items()}
_COLUMNS = max(map(len, CODES.values()))
SAMPLE = np.dtype(
    [("gps_ns", np.int64), ("system", "U1"), ("satellite", np.int16), ("ranges_m", np.float64, _COLUMNS)]
)
Samples = NDArray[np.void]

FIELD = 16  # characters for one observation: a value of 14, and two flags
_VALUE = 14
_OLD_NAMES = {GPS.letter: {"P1": "C1W", "C1": "C1C", "P2": "C2W"}, GALILEO.letter: {"C1": "C1X", "C5": "C5X"}}
_TYPES = "SYS / # / OBS TYPES"
_OLD_TYPES = "# / TYPES OF OBSERV"
_MOVING = (2, 3)  # epoch flags: the antenna starts to move, or is at a new site
_NOTES = (4, 5)  # header lines follow
_SLIPS = 6
_ON_THE_STEP_NS = 20_000_000  # an unsteered receiver's epochs stray by milliseconds

_Lines = Iterator[tuple[int, str]]
_Record = tuple[int, str, str]  # line number, satellite, and its observations on one line


@dataclass(frozen=True, kw_only=True)
class Observations:
    """One file. `samples` has NaN for a range that is missing.

    `marker_m` is the header's X, Y, Z, and `offset_m` the antenna's east, north and up from that.
    """

    station: str
    receiver: str
    marker_m: list[float]
    offset_m: list[float]
    samples: Samples


def is_observations(text: str) -> bool:
    """Whether a file that begins with this text is RINEX observation data."""
    return re.match(r" *[0-9.]+ +O.*RINEX VERSION / TYPE", rinex.first_line(text)) is not None


def check_header(header: str, path: Path) -> None:
    """Refuses observations from which the receiver's clock cannot be had as they stand."""
    if rinex.header_field(header, "RCV CLOCK OFFS APPL").strip() == "1":
        raise InputError(
            f"{path}: the receiver's clock offset, which is what is to be measured, has been taken out (RCV "
            "CLOCK OFFS APPL); convert the observations to RINEX again without that correction"
        )
    system = rinex.header_field(header, "TIME OF FIRST OBS")[48:51].strip()
    if system not in ("", "GPS", "GAL", "QZS"):
        raise InputError(f"{path}: its epochs are in the time system {system}; give a file in GPS time")
    for line in rinex.header_fields(header, "SYS / SCALE FACTOR"):
        if line[0] in CONSTELLATIONS and line[1:6].strip() != "1":
            raise InputError(
                f"{path}: its observations are scaled (SYS / SCALE FACTOR); convert it to RINEX again "
                "without scaling"
            )


def observation_types(header: str) -> dict[str, list[str]]:
    """Each constellation's columns. Version 2's pseudoranges get the names that later versions use."""
    if old := [name for line in rinex.header_fields(header, _OLD_TYPES) for name in line[6:].split()]:
        return {system: [names.get(name, name) for name in old] for system, names in _OLD_NAMES.items()}
    types: dict[str, list[str]] = {}
    system = ""
    for line in rinex.header_fields(header, _TYPES):
        system = line[0].strip() or system
        types.setdefault(system, []).extend(line[6:].split())
    return types


def best_code(counts: Mapping[str, int]) -> str | None:
    """The first code that the receiver really logs, by its count of values. A column may stay empty."""
    return next((code for code, count in counts.items() if 2 * count > max(counts.values())), None)


def _taken(lines: _Lines, count: int) -> list[tuple[int, str]]:
    taken = list(islice(lines, count))
    if len(taken) < count:
        raise ValueError
    return taken


def _old_records(first: str, count: int, lines: _Lines, columns: int) -> list[_Record]:
    """Version 2 lists an epoch's satellites, twelve a line, and then their observations, five a line."""
    listed = first[32:68] + "".join(line[32:68] for _, line in _taken(lines, max(count - 1, 0) // 12))
    records = []
    for place in range(0, 3 * count, 3):
        rows = _taken(lines, math.ceil(columns / 5))
        satellite = (listed[place].strip() or GPS.letter) + listed[place + 1 : place + 3]
        records.append(
            (rows[0][0], satellite, "".join(line.ljust(5 * FIELD)[: 5 * FIELD] for _, line in rows))
        )
    return records


def epochs(part: rinex.Part, path: Path) -> Iterator[tuple[int, list[_Record]]]:
    """Each epoch's GPS time by the receiver's clock, and its satellites' observations as text."""
    old = part.version < 3
    columns = len(observation_types(part.header).get(GPS.letter, ()))
    flag_at = 28 if old else 31
    lines = enumerate((match[1] for match in re.finditer(r"(?!\Z)(.*)\n?", part.body)), part.body_line)
    for number, line in lines:
        if not line.strip("\x1a \t"):
            continue
        try:
            flag = int(line[flag_at])
            count = int(line[flag_at + 1 : flag_at + 4].strip() or 0)
            if flag in _MOVING:
                raise InputError(f"{path}, line {number}: the antenna moves; give a fixed antenna's data")
            if flag in _NOTES:
                if any(_TYPES in note or _OLD_TYPES in note for _, note in _taken(lines, count)):
                    raise InputError(f"{path}, line {number}: the columns change here; split the file")
                continue
            if old:
                records = _old_records(line, count, lines, columns)
            else:
                records = [(n, text[:3], text[3:]) for n, text in _taken(lines, count)]
                if line[0] != ">" or not all(name[:1].isalpha() for _, name, _ in records):
                    raise ValueError
            gps_ns = rinex.epoch_ns(line[1 : flag_at - 2].split())
        except (ValueError, IndexError):
            raise InputError(f"{path}, line {number}: this epoch is cut or damaged") from None
        if flag != _SLIPS:
            yield gps_ns, records


def value_at(text: str, column: int) -> float:
    """One observation of a satellite, or NaN. A value that is cut or out of its place raises `ValueError`."""
    cell = text[column * FIELD : column * FIELD + _VALUE]
    if not cell.strip():
        return math.nan
    if cell[_VALUE - 4 : _VALUE - 3] != "." or not cell[_VALUE - 1 :].isdigit():
        raise ValueError
    return float(cell) or math.nan


def _samples(part: rinex.Part, path: Path, step_s: int) -> Samples:
    check_header(part.header, path)
    places = {
        system: [(n, names.index(code)) for n, code in enumerate(CODES[system]) if code in names]
        for system, names in observation_types(part.header).items()
        if system in CODES
    }
    rows = []
    for gps_ns, records in epochs(part, path):
        if (gps_ns + _ON_THE_STEP_NS) % (step_s * NS) >= 2 * _ON_THE_STEP_NS:
            continue
        for number, satellite, text in records:
            if satellite[0] not in places:
                continue
            ranges_m = [math.nan] * _COLUMNS
            try:
                for slot, column in places[satellite[0]]:
                    ranges_m[slot] = value_at(text, column)
                rows.append((gps_ns, satellite[0], int(satellite[1:]), ranges_m))
            except ValueError:
                raise InputError(f"{path}, line {number}: this observation is cut or damaged") from None
    return np.array(rows, SAMPLE)


def _three_numbers(header: str, label: str, path: Path) -> list[float]:
    field = rinex.header_field(header, label)
    try:
        return [float(field[start : start + 14].strip() or 0) for start in (0, 14, 28)]
    except ValueError:
        raise InputError(f"{path}: the header's line {label} does not hold three numbers") from None


def antenna_offset_m(header: str, path: Path) -> list[float]:
    """East, north and up from the marker to the antenna's base."""
    up, east, north = _three_numbers(header, "ANTENNA: DELTA H/E/N", path)
    return [east, north, up]


def parse_observations(text: str, path: Path, step_s: int) -> Iterator[Observations]:
    """The epochs at multiples of `step_s`. Files that were joined come one by one."""
    for part in rinex.parts(text, path):
        receiver = rinex.header_field(part.header, "REC # / TYPE / VERS")
        yield Observations(
            station=rinex.header_field(part.header, "MARKER NAME").strip(),
            receiver=" ".join(f"{receiver[20:40]} {receiver[:20]}".split()),
            marker_m=_three_numbers(part.header, "APPROX POSITION XYZ", path),
            offset_m=antenna_offset_m(part.header, path),
            samples=_samples(part, path, step_s),
        )
