"""All pairs within a window, and what they amount to."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..tables import flag_words
from ..time.scales import leap_table
from . import lags
from .accidentals import Chance, chance
from .grid import bin_edges, check_bins, coarse_warnings, find_grid
from .side import Side

MAX_LISTED = 20_000_000
_DAY_PS = 86400 * 10**12


@dataclass(frozen=True)
class Coincidences:
    """`counts` is the histogram of A - B, and `expected` what chance puts into each of its bins."""

    a: Side
    b: Side
    window_ps: int
    offset_ps: int
    edges_ps: NDArray[np.int64]
    counts: NDArray[np.int64]
    expected: NDArray[np.float64]
    chance: Chance

    @property
    def pairs(self) -> int:
        return int(self.counts.sum())

    @property
    def accidentals(self) -> float:
        """The number of `pairs` that chance is expected to give."""
        return float(self.expected.sum())

    def table(self) -> dict[str, NDArray[Any]]:
        """A row for each pair, in the order of A's times and then B's."""
        check_listed(self.pairs)
        return pair_table(self.a, self.b, self.window_ps, self.offset_ps)

    def summary(self) -> dict[str, Any]:
        """As `coincide --json` prints it."""
        density, sigma, overlap_s, bands_ps = self.chance
        warnings = self.a.screen.warnings("A") + self.b.screen.warnings("B")
        warnings += coarse_warnings(self.window_ps, self.a, self.b)
        if empty := [name for name, side in (("A", self.a), ("B", self.b)) if not len(side)]:
            warnings.append(f"there is no usable event in {' or '.join(empty)}")
        elif not overlap_s:
            warnings.append("A and B do not overlap in time, so there is no estimate of accidentals")
        elif not bands_ps:
            warnings.append("the run is too short to measure the accidentals, so they assume steady rates")
        return {
            "pairs": self.pairs,
            "accidentals": self.accidentals,
            "accidentals_sigma": self.accidentals * sigma / density if density else None,
            "accidental_rate_hz": self.accidentals / overlap_s if overlap_s else None,
            "excess": self.pairs - self.accidentals,
            "overlap_s": overlap_s,
            "window_ns": self.window_ps / 1000,
            "offset_ns": self.offset_ps / 1000,
            "side_bands_ns": bands_ps and [ps / 1000 for ps in bands_ps],
            "histogram": {"edges_ns": (self.edges_ps / 1000).tolist(), "counts": self.counts.tolist()},
            "a": self.a.screen.summary(),
            "b": self.b.screen.summary(),
            "warnings": warnings,
        }


def check_listed(pairs: int) -> None:
    if pairs > MAX_LISTED:
        raise InputError(
            f"there are {pairs} pairs, and at most {MAX_LISTED} can be listed; "
            "narrow --window, or give --json without -o to count them"
        )


def pair_table(a: Side, b: Side, window_ps: int, offset_ps: int) -> dict[str, NDArray[Any]]:
    """The columns of `Coincidences.table`."""
    i, j = lags.indices(a, b, offset_ps - window_ps, offset_ps + window_ps)
    table: dict[str, NDArray[Any]] = {}
    for name, side, rows in (("a", a, i), ("b", b, j)):
        table[f"{name}_channel"] = side.channel[rows]
        table[f"{name}_unix_ns"] = leap_table().to_unix(side.gps_ns[rows])[0]
    table["difference_ns"] = lags.differences_ps(a, i, b, j) / 1000
    return table | {"flags": flag_words(a.flags[i] | b.flags[j])}


def check_window(window_ps: int, offset_ps: int = 0) -> None:
    if not 0 <= window_ps <= _DAY_PS:
        raise InputError("--window must be from 0 to a day")
    if abs(offset_ps) > _DAY_PS:
        raise InputError("--offset must be within a day of 0")


def find_coincidences(
    a: Side, b: Side, window_ps: int, offset_ps: int = 0, bins: int | None = None
) -> Coincidences:
    """Finds every pair with `|A - B - offset| <= window`, to the picosecond. An event may be in several.

    The histogram has `bins` equal bins, or by default about 50 that are each a whole number of ticks wide.
    """
    check_window(window_ps, offset_ps)
    check_bins(bins)
    grid = find_grid(a, b, offset_ps)
    edges_ps = bin_edges(offset_ps - window_ps, offset_ps + window_ps, grid, bins)
    by_chance = chance(a, b, window_ps, offset_ps, grid.tick_ps)
    return Coincidences(
        a=a,
        b=b,
        window_ps=window_ps,
        offset_ps=offset_ps,
        edges_ps=edges_ps,
        counts=lags.histogram(a, b, edges_ps),
        expected=by_chance.density * grid.covered_ps(edges_ps).astype(np.float64),
        chance=by_chance,
    )
