"""A clock's offset from a reference over time, whatever measured it, and its CSV form."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..events import NO_TIME
from ..stats.arrays import Floats, Integers
from ..tables import Kind, uncertainty, write_table
from ..tables.text import parse_table
from ..time.scales import GPS_ZERO_UNIX_S, NS, leap_table
from ..time.text import utc_text

GPS = "GPS time"
GAP_STEPS = 1.9  # of the usual step; the long step of the CGGTTS schedule is 1.75
_LATEST_GPS_NS = 120 * 365 * 86400 * NS
_OPTIONAL = {
    "gps_ns": Kind.INTEGER,
    "unix_ns": Kind.INTEGER,
    "known_gps_ns": Kind.INTEGER,
    "sigma_ns": Kind.FLOAT_OR_NAN,
    "reference": Kind.TEXT,
    "antenna_delay": Kind.TEXT,
    "common_ns": Kind.TEXT,
    "l1_code": Kind.TEXT,
    "cable_ns": Kind.TEXT,
    "calibration_ns": Kind.FLOAT_OR_NAN,
}
_APPLIED = {True: "removed", False: "included"}


def gps_from_unix_s(unix_s: ArrayLike) -> Integers:
    seconds = np.asarray(unix_s, np.int64)
    return leap_table().from_unix(seconds.ravel() * NS)[0].reshape(seconds.shape)


def utc_column(gps_ns: Integers) -> Any:
    return utc_text(*leap_table().to_unix(gps_ns)).astype(str)


def utc_of(gps_ns: int) -> str:
    """To the second, for messages."""
    return f"{utc_column(np.array([gps_ns]))[0][:19]}Z"


@dataclass(frozen=True)
class ClockSeries:
    """`offset_ns` is the clock minus `reference`, at epochs `gps_ns` that rise strictly.

    `sigma_ns` may be NaN. `known_gps_ns` is when each measurement ended, if later than its epoch.
    A `scheduled` series follows the CGGTTS schedule. `common` has the uncertainties that all epochs share,
    which are not in `sigma_ns`. `l1_code` is the GPS code that a receiver's series rests on, if known:
    P1 or C1, as CGGTTS names them. `cables_ns` has each CAB DLY that the clock's CGGTTS headers state, and
    `calibration_ns` what was subtracted from a link as its calibration.
    """

    gps_ns: Integers
    offset_ns: Floats
    sigma_ns: Floats
    name: str = "the clock series"
    reference: str = GPS
    known_gps_ns: Integers | None = None
    scheduled: bool = False
    antenna_delay_applied: bool = False
    warnings: tuple[str, ...] = ()
    common: uncertainty.Terms = ()
    l1_code: str = ""
    cables_ns: tuple[float, ...] = ()
    calibration_ns: float | None = None

    def __post_init__(self) -> None:
        if not len(self.gps_ns):
            raise InputError(f"{self.name} has no epochs")
        if (np.diff(self.gps_ns) <= 0).any() or not np.isfinite(self.offset_ns).all():
            raise InputError(f"{self.name}: its epochs must rise in time, and each must have a value")

    def __len__(self) -> int:
        return len(self.gps_ns)

    @property
    def seconds(self) -> Floats:
        """Since the first epoch."""
        return np.asarray((self.gps_ns - self.gps_ns[0]) / NS, np.float64)

    @property
    def step_s(self) -> float:
        """The usual time between epochs."""
        return float(np.quantile(np.diff(self.seconds), 0.5, method="lower")) if len(self) > 1 else 0.0

    @property
    def known(self) -> Integers:
        return self.gps_ns if self.known_gps_ns is None else self.known_gps_ns

    @property
    def is_calibrated(self) -> bool:
        """Whether this is a link whose calibration takes in both ends' antennas, cables and receivers."""
        stated = any(term.name == uncertainty.LINK and term.sigma_ns for term in self.common)
        return stated or self.calibration_ns is not None

    @property
    def span(self) -> str:
        return f"{utc_of(self.gps_ns[0])} to {utc_of(self.gps_ns[-1])}"

    def take(self, which: Any) -> Self:
        """The epochs that a mask, a slice or indices pick."""
        return replace(
            self,
            gps_ns=self.gps_ns[which],
            offset_ns=self.offset_ns[which],
            sigma_ns=self.sigma_ns[which],
            known_gps_ns=self.known[which],
        )

    def columns(self) -> dict[str, Any]:
        """The table that `write` stores."""
        columns = {
            "gps_ns": self.gps_ns,
            "offset_ns": np.round(self.offset_ns, 4),
            "sigma_ns": np.round(self.sigma_ns, 4),
            "utc": utc_column(self.gps_ns),
            "known_gps_ns": self.known,
            "reference": [self.reference] * len(self),
            "antenna_delay": [_APPLIED[self.antenna_delay_applied]] * len(self),
            "common_ns": [uncertainty.to_cell(self.common)] * len(self),
        }
        if self.l1_code:
            columns["l1_code"] = [self.l1_code] * len(self)
        if self.antenna_delay_applied and self.cables_ns:
            columns["cable_ns"] = ["|".join(map(str, self.cables_ns))] * len(self)
        if self.calibration_ns is not None:
            columns["calibration_ns"] = np.full(len(self), self.calibration_ns)
        return columns

    def write(self, path: Path | str) -> None:
        """As CSV that `correct`, `commonview` and `stability` read."""
        write_table(path, self.columns())


def assemble(name: str, gps_ns: Integers, offset_ns: Floats, sigma_ns: Floats, **fields: Any) -> ClockSeries:
    """A series from epochs in any order. One that comes twice must have one value."""
    _, firsts, which = np.unique(gps_ns, return_index=True, return_inverse=True)
    if (clash := offset_ns != offset_ns[firsts][which]).any():
        raise InputError(
            f"{name} has two values for {utc_of(gps_ns[clash][0])}; give the files of one clock only, with "
            "no overlap"
        )
    if "known_gps_ns" in fields:
        fields["known_gps_ns"] = fields["known_gps_ns"][firsts]
    return ClockSeries(gps_ns[firsts], offset_ns[firsts], sigma_ns[firsts], name, **fields)


def _one_code(codes: Iterable[str], name: str) -> str:
    """The code that the parts of a series state, if any does. A change of code would be a false step."""
    stated = sorted(set(codes) - {""})
    if len(stated) > 1:
        raise InputError(f"{name} mixes the codes {' and '.join(stated)}; make all of it with one ppp --code")
    return stated[0] if stated else ""


def join(parts: Sequence[ClockSeries], name: str) -> ClockSeries:
    first = parts[0]
    for part in parts:
        same_delays = part.antenna_delay_applied == first.antenna_delay_applied
        if not (
            same_delays and part.reference == first.reference and part.is_calibrated == first.is_calibrated
        ):
            raise InputError(f"{first.name} and {part.name} differ in reference or delays; give one kind")
    if len(parts) == 1:
        return first
    # Daily products can both hold their common midnight. The later day's value is used.
    parts = sorted(parts, key=lambda part: int(part.gps_ns[0]))
    for n, (part, later) in enumerate(pairwise(parts)):
        if len(part) > 1 and part.gps_ns[-1] == later.gps_ns[0]:
            parts[n] = part.take(slice(-1))
    return assemble(
        name,
        np.concatenate([part.gps_ns for part in parts]),
        np.concatenate([part.offset_ns for part in parts]),
        np.concatenate([part.sigma_ns for part in parts]),
        known_gps_ns=np.concatenate([part.known for part in parts]),
        reference=first.reference,
        antenna_delay_applied=first.antenna_delay_applied,
        warnings=tuple(text for part in parts for text in part.warnings),
        common=uncertainty.largest(part.common for part in parts),
        l1_code=_one_code((part.l1_code for part in parts), name),
        cables_ns=tuple(sorted({ns for part in parts for ns in part.cables_ns})),
        calibration_ns=parts[-1].calibration_ns,
    )


def parse_series(text: str, path: Path) -> ClockSeries:
    """From a table with `offset_ns`, and `gps_ns` or `unix_ns`. A row with no offset is a gap."""
    pieces = list(parse_table(path, [text.encode()], {"offset_ns": Kind.FLOAT_OR_NAN}, _OPTIONAL))
    table = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    table = {name: values[~np.isnan(table["offset_ns"])] for name, values in table.items()}
    if not (column := next((name for name in ("gps_ns", "unix_ns") if name in table), None)):
        raise InputError(f"{path}: a clock series needs a column gps_ns or unix_ns beside offset_ns")
    zero, times = GPS_ZERO_UNIX_S * NS * (column == "unix_ns"), table[column]
    known = table.get("known_gps_ns")
    for wrong, advice in (
        ((times < zero + 365 * 86400 * NS) | (times > _LATEST_GPS_NS), f"{column} is no date in nanoseconds"),
        (np.abs(table["offset_ns"]) > 1000 * NS, "offset_ns is over 1000 s; give the clock minus GPS time"),
    ):
        if wrong.any():
            raise InputError(f"{path}, line {table['line'][wrong][0]}: {advice}")
    gps_ns = leap_table().from_unix(times)[0] if zero else times
    references = {word or GPS for word in table.get("reference", ())} or {GPS}
    delays = {word.lower() or _APPLIED[False] for word in table.get("antenna_delay", ())}
    if len(references) > 1 or len(delays) > 1 or not delays <= set(_APPLIED.values()):
        raise InputError(f"{path}: all rows need one reference, and one antenna_delay: removed or included")
    cells = dict.fromkeys(table.get("common_ns", ()))
    try:
        cables_ns = {float(ns) for cell in set(table.get("cable_ns", ())) if cell for ns in cell.split("|")}
    except ValueError:
        raise InputError(f"{path}: cable_ns must be a number of nanoseconds, as in 505.0") from None
    calibrations_ns = table.get("calibration_ns", np.zeros(0))
    calibrations_ns = calibrations_ns[np.isfinite(calibrations_ns)]
    return assemble(
        str(path),
        gps_ns,
        table["offset_ns"],
        table.get("sigma_ns", np.full(len(times), np.nan)),
        known_gps_ns=np.clip(NO_TIME if known is None else known, gps_ns, _LATEST_GPS_NS),
        reference=references.pop(),
        antenna_delay_applied=_APPLIED[True] in delays,
        common=uncertainty.largest(uncertainty.from_cell(cell, f"{path}, common_ns") for cell in cells),
        l1_code=_one_code(table.get("l1_code", ()), str(path)),
        cables_ns=tuple(sorted(cables_ns)),
        calibration_ns=float(calibrations_ns[-1]) if len(calibrations_ns) else None,
    )
