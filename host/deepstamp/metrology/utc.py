"""From a laboratory's UTC(k) to UTC, with the BIPM's Circular T. See docs/tasks/utc.md."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..files import rewrite_text
from ..site import Site
from ..site.chain import table_of
from ..site.circular_t import LONGEST_GAP_DAYS, PREDICTED_DAYS, UtcOffsets, mjd_unix_ns
from ..site.edit import with_texts
from ..time.scales import laboratory_of
from ..time.text import format_time
from .clocks import Paths, files_in
from .inputs.circular_t import read_bulletin

SIGN = "UTC minus UTC(k); it is added to a time on UTC(k), and is positive when UTC(k)'s pulse comes late"


class _Value(NamedTuple):
    bulletin: int
    mjd: int
    offset_ns: float
    sigma_ns: float


def _date(mjd: int) -> str:
    return format_time(int(mjd_unix_ns(mjd)))[:10]


@dataclass(frozen=True)
class UtcLink:
    """A laboratory's published values. `missing_mjd` has the days for which the bulletins give none."""

    offsets: UtcOffsets
    missing_mjd: tuple[int, ...]
    remarks: tuple[str, ...]

    @property
    def name(self) -> str:
        return f"UTC({self.offsets.laboratory})"

    @property
    def warnings(self) -> list[str]:
        offsets = self.offsets
        warnings = list(self.remarks)
        if self.missing_mjd:
            warnings.append(f"{self.name} has no value at MJD {', '.join(map(str, self.missing_mjd))}")
        for row in np.flatnonzero(np.diff(offsets.mjd) > LONGEST_GAP_DAYS).tolist():
            warnings.append(
                f"there is no value between {_date(offsets.mjd[row])} and {_date(offsets.mjd[row + 1])}, "
                "so events there are flagged uncalibrated; give the bulletins between, if there are any"
            )
        if offsets.before_steps:
            dates = ", ".join(map(_date, sorted(offsets.before_steps)))
            warnings.append(
                f"{self.name} has a step, so events are flagged uncalibrated from {dates} to the next value"
            )
        if np.isnan(offsets.sigma_ns).any():
            warnings.append(
                f"the BIPM's link to {self.name} is not calibrated (NC), so its values have no uncertainty, "
                "and events that use them are flagged uncalibrated; choose another laboratory"
            )
        if len(offsets.mjd) == 1:
            warnings.append("one value gives no prediction; give the bulletin before this one too")
        return warnings

    def summary(self) -> dict[str, Any]:
        """As `calibrate utc --json` prints it."""
        offsets = self.offsets
        columns = (offsets.mjd, offsets.offset_ns, offsets.sigma_ns, offsets.bulletin)
        rows = [
            {
                "mjd": mjd,
                "offset_ns": ns,
                "sigma_ns": None if math.isnan(sigma) else sigma,
                "bulletin": number,
            }
            for mjd, ns, sigma, number in zip(*(column.tolist() for column in columns), strict=True)
        ]
        prediction = {
            "after": _date(offsets.mjd[-1]),
            "until": _date(offsets.mjd[-1] + PREDICTED_DAYS),
            "offset_ns": rows[-1]["offset_ns"],
            "sigma_ns": rows[-1]["sigma_ns"],
            "sigma_ns_per_day": offsets.drift_ns_per_day,
        }
        return {
            "laboratory": offsets.laboratory,
            "rows": rows,
            "missing_mjd": list(self.missing_mjd),
            "prediction": prediction if len(rows) > 1 else None,
            "sign": SIGN,
            "warnings": self.warnings,
        }


def parse_laboratory(text: str) -> str:
    """The `IT` of `IT`, `it` or `UTC(IT)`."""
    if not (laboratory := laboratory_of(text) or laboratory_of(f"UTC({text})")):
        raise InputError(f"the laboratory is {text!r}; give its letters in Circular T, as in IT or PTB")
    return laboratory


def _merged(laboratory: str, values: Iterable[_Value]) -> tuple[UtcOffsets, list[str]]:
    """One value for each day, from the latest bulletin that has one, and remarks on those that differ."""
    by_day: dict[int, _Value] = {}
    remarks = []
    for value in sorted(values, key=lambda value: value.bulletin):
        old = by_day.get(value.mjd, value)
        if old.offset_ns != value.offset_ns:
            remarks.append(
                f"Circular T {value.bulletin} changes the value of MJD {value.mjd} "
                f"from {old.offset_ns} to {value.offset_ns} ns"
            )
        by_day[value.mjd] = value
    if not by_day:
        raise InputError(f"these bulletins give no value for UTC({laboratory}); choose another laboratory")
    bulletin, mjd, ns, sigma_ns = map(np.array, zip(*(by_day[day] for day in sorted(by_day)), strict=True))
    offsets = UtcOffsets(laboratory=laboratory, mjd=mjd, offset_ns=ns, sigma_ns=sigma_ns, bulletin=bulletin)
    return offsets, remarks


def _with_steps(offsets: UtcOffsets, steps_mjd: list[float]) -> UtcOffsets:
    """Marks the value before each step. One on a value's own day may be on either side of it."""
    rows = np.concatenate([np.searchsorted(offsets.mjd, steps_mjd, side) - 1 for side in ("left", "right")])
    return replace(offsets, before_steps=frozenset(offsets.mjd[rows[rows >= 0]].tolist()))


def utc_link(bulletins: Paths, laboratory: str, known: UtcOffsets | None = None) -> UtcLink:
    """UTC minus a laboratory's UTC(k), from files or folders of Circular T, added to the values `known`."""
    laboratory = parse_laboratory(laboratory)
    values = []
    steps_mjd = []
    if known:
        steps_mjd = [mjd + 0.5 for mjd in known.before_steps]
        columns = (getattr(known, name).tolist() for name in _Value._fields)
        values = [_Value(*row) for row in zip(*columns, strict=True)]
    days: set[int] = set()
    notes = []
    for bulletin in map(read_bulletin, files_in(bulletins)):
        row = bulletin.row(laboratory)
        days.update(bulletin.mjds)
        steps_mjd += bulletin.steps_mjd(laboratory)
        notes += [f"Circular T {bulletin.number} has a note on {laboratory}: {text}" for text in row.notes]
        values += [
            _Value(bulletin.number, mjd, offset_ns, row.sigma_ns or math.nan)
            for mjd, offset_ns in zip(bulletin.mjds, row.offsets_ns, strict=True)
            if offset_ns is not None
        ]
    offsets, remarks = _merged(laboratory, values)
    offsets = _with_steps(offsets, steps_mjd)
    return UtcLink(offsets, tuple(sorted(days - set(offsets.mjd.tolist()))), (*notes, *remarks))


def table_path(site: Site, laboratory: str) -> Path:
    """The table in which a site keeps a laboratory's values, or is to keep them."""
    if site.utc_name and laboratory_of(site.utc_name) != laboratory:
        raise InputError(
            f"{site.path} is tied to {site.utc_name}, and not to UTC({laboratory}); "
            "name that laboratory, or change name under [utc]"
        )
    if site.utc_circular_t and (table := table_of(site.utc_circular_t[0])):
        return table.path
    return (site.path or Path()).with_name(f"circular-t-{laboratory}.csv")


def install(path: Path, bulletins: Paths, laboratory: str) -> UtcLink:
    """Adds the bulletins' values to those that the site.toml at `path` has, and makes it apply them."""
    laboratory = parse_laboratory(laboratory)
    site = Site.load(path)
    table = table_path(site, laboratory)
    link = utc_link(bulletins, laboratory, UtcOffsets.read(table, laboratory) if table.exists() else None)
    if site.utc_circular_t:
        link.offsets.write(table)
        return link
    text = with_texts(path, "utc", {"name": site.utc_name or link.name, "circular_t": table.name})
    link.offsets.write(table)
    rewrite_text(path, text)
    return link
