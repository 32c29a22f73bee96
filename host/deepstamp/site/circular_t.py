"""UTC minus UTC(k) at any time, from the values that Circular T gives every five days.

See docs/tasks/utc.md.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from ..errors import InputError
from ..stats.arrays import Floats, Integers, Mask
from ..tables import Kind, read_table, write_table
from ..tables.timed import MJD_OF_1970
from ..time.scales import NS, Nanoseconds
from .entries import MAX_DELAY_PS
from .series import Curve

LONGEST_GAP_DAYS = 15  # bridges two missing values
PREDICTED_DAYS = 60  # a bulletin's last value is about 45 days old when the next bulletin comes
_RECENT = 7  # the values from which a laboratory's wander is judged: those of one bulletin
_ROWS_A_DAY = 4
_MJDS = range(44239, 88069)  # 1980 to 2100
_COLUMNS = {
    "laboratory": Kind.TEXT,
    "mjd": Kind.INTEGER,
    "offset_ns": Kind.FLOAT,
    "sigma_ns": Kind.FLOAT_OR_NAN,
    "bulletin": Kind.INTEGER,
}
_STEP = "step_after"  # a column that is 1 where a step comes before the next value


def mjd_unix_ns(mjd: Integers | Floats | int) -> Nanoseconds:
    """Modified Julian Dates as Unix times, to the second."""
    return np.asarray(np.rint((np.asarray(mjd) - MJD_OF_1970) * 86400), np.int64) * NS


@dataclass(frozen=True, kw_only=True)
class UtcOffsets:
    """What the BIPM has published of UTC minus one laboratory's UTC(k), at 0 h UTC of the days `mjd`.

    The days rise. `sigma_ns` is NaN where the laboratory's link is not calibrated. `bulletin` is the
    number of the Circular T that gave each value. `before_steps` has the days after which the
    laboratory's time stepped, before the next value.
    """

    laboratory: str
    mjd: Integers
    offset_ns: Floats
    sigma_ns: Floats
    bulletin: Integers
    before_steps: frozenset[int] = frozenset()

    @classmethod
    def read(cls, path: Path, laboratory: str) -> Self:
        """Reads the table that `write` made. One of another laboratory is refused."""
        table = read_table(path, _COLUMNS, {_STEP: Kind.INTEGER})
        mjd = table["mjd"]
        if not len(mjd):
            raise InputError(f"{path}: there are no values under the header")
        for wrong, cause in (
            (table["laboratory"] != laboratory, f"it is not for {laboratory}, which the site names"),
            ((mjd < _MJDS.start) | (mjd >= _MJDS.stop), "mjd is not from 1980 to 2100"),
            (np.diff(mjd, prepend=0) <= 0, "mjd must rise from row to row"),
            (~(np.abs(table["offset_ns"]) < MAX_DELAY_PS / 1000), "offset_ns must be under a second"),
            ((table["sigma_ns"] <= 0) | (table["sigma_ns"] > NS), "sigma_ns must be empty, or from 0 to 1 s"),
        ):
            if wrong.any():
                raise InputError(
                    f"{path}, line {table['line'][wrong][0]}: {cause}; "
                    "remove this table, and make it again with calibrate utc"
                )
        values = {name: table[name] for name in _COLUMNS if name != "laboratory"}
        before_steps = mjd[table[_STEP] != 0].tolist() if _STEP in table else ()
        return cls(laboratory=laboratory, before_steps=frozenset(before_steps), **values)

    def write(self, path: Path) -> None:
        """As the CSV table that `utc.circular_t` names in site.toml."""
        columns = {name: getattr(self, name) for name in _COLUMNS}
        columns[_STEP] = self._steps_after.astype(np.int64)
        write_table(path, columns | {"laboratory": [self.laboratory] * len(self.mjd)})

    @property
    def _steps_after(self) -> Mask:
        return np.isin(self.mjd, list(self.before_steps))

    @property
    def drift_ns_per_day(self) -> float:
        """The rms rate of the newest values: a prediction's uncertainty grows by this. NaN for one value."""
        if len(self.mjd) < 2:
            return float("nan")
        rates = np.diff(self.offset_ns[-_RECENT:]) / np.diff(self.mjd[-_RECENT:])
        return float(np.sqrt(np.mean(rates**2)))

    def _wander_ns2_per_day(self, row: int) -> float:
        """The variance that a day adds, as a random walk, judged from the values up to this row.

        Later values are not used, so that a new bulletin leaves older events as they are. An estimate from
        so few values is widened to the variance of Student's t.
        """
        rows = slice(max(row + 1 - _RECENT, 0), max(row + 1, _RECENT))
        days = np.diff(self.mjd[rows])
        rates = np.diff(self.offset_ns[rows]) / days
        if len(rates) < 2:
            return float(rates[0] ** 2 * days[0])
        estimates = np.diff(rates) ** 2 / (1 / days[:-1] + 1 / days[1:])
        degrees = max(len(estimates), 3)
        return float(estimates.mean() * degrees / (degrees - 2))

    def curve(self) -> Curve:
        """Lines between the values, and then the last one held, with the uncertainty that each adds.

        It covers no long gap, none with a step, and no time at which the laboratory is not calibrated.
        """
        last = len(self.mjd) - 1
        predicted_days = PREDICTED_DAYS if last else 0
        quarters = np.arange((self.mjd[last] + predicted_days - self.mjd[0]) * _ROWS_A_DAY + 1)
        mjd = self.mjd[0] + quarters / _ROWS_A_DAY
        before = np.searchsorted(self.mjd, mjd, "right") - 1
        since = mjd - self.mjd[before]
        gap = np.append(np.diff(self.mjd), 0)[before]

        wander = np.array([*map(self._wander_ns2_per_day, range(1, last + 1)), 0.0])[before]
        added_ns = np.sqrt(wander * since * np.maximum(gap - since, 0) / np.maximum(gap, 1))
        added_ns[mjd > self.mjd[last]] = self.drift_ns_per_day * since[mjd > self.mjd[last]]
        sigma_ns = np.hypot(np.interp(mjd, self.mjd, self.sigma_ns), added_ns)
        known = ~np.isnan(sigma_ns)
        bridged = (gap <= LONGEST_GAP_DAYS) & ~self._steps_after[before]

        unix_ns = mjd_unix_ns(mjd)
        return Curve(
            unix_ns=unix_ns,
            ps=np.interp(mjd, self.mjd, self.offset_ns) * 1000,
            sigma_ps=np.nan_to_num(sigma_ns) * 1000,
            starts_ns=unix_ns,
            ends_ns=unix_ns,
            joined=known & np.append(known[1:], False) & bridged,
            stepping=np.zeros(len(mjd), bool),
            predicted_after_ns=int(mjd_unix_ns(self.mjd[last])),
        )
