"""Coincidences of any fold among the channels of one table, and what they amount to."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..stats.arrays import Integers
from ..tables import flag_words
from ..time.scales import NS, leap_table
from . import folds
from .fold_accidentals import Chance
from .grid import Grid, bin_edges, check_bins, coarse_warnings, find_grid
from .pairs import check_window
from .side import Side


@dataclass(frozen=True)
class Groups:
    """What `find_groups` found.

    `accidentals` is the number to expect from unrelated channels. `mixed_accidentals` is the number to
    expect from a true coincidence of one channel fewer, and one unrelated event. Both are None if the run
    is too short to tell. `counts` is the histogram of the coincidences' spreads, between `edges_ps`.
    """

    events: Side
    window_ps: int
    fold: int
    windows: folds.Windows
    accidentals: float | None
    mixed_accidentals: float | None
    tick_ps: int
    edges_ps: Integers
    counts: Integers

    @property
    def coincidences(self) -> int:
        return len(self.windows.first)

    def table(self, channels: Collection[int] = ()) -> dict[str, NDArray[Any]]:
        """A row for each coincidence, in order of time. Each of `channels` gets a column of its delays."""
        return group_table(self.events, self.windows, channels)

    def summary(self, name: str = "the table") -> dict[str, Any]:
        """As `coincide --json` prints it. Warnings call the events' table `name`."""
        events = self.events
        span_s = int(events.gps_ns[-1] - events.gps_ns[0]) / NS if len(events) else 0.0
        warnings = events.screen.warnings(name) + coarse_warnings(self.window_ps, events)
        if self.accidentals is None:
            warnings.append("the run is too short, beside the window, for an estimate of accidentals")
        folds_found, numbers = np.unique(self.windows.folds(events), return_counts=True)
        return {
            "coincidences": self.coincidences,
            "accidentals": self.accidentals,
            "mixed_accidentals": self.mixed_accidentals,
            "span_s": span_s,
            "fold": self.fold,
            "window_ns": self.window_ps / 1000,
            "by_fold": dict(zip(map(str, folds_found.tolist()), numbers.tolist(), strict=True)),
            "channels": {str(channel): self._of_channel(channel) for channel in events.channels},
            "tick_ns": self.tick_ps / 1000,
            "histogram": {"edges_ns": (self.edges_ps / 1000).tolist(), "counts": self.counts.tolist()},
            "events": events.screen.summary(),
            "warnings": warnings,
        }

    def _of_channel(self, channel: int) -> dict[str, Any]:
        hits = self.windows.first_hits(self.events, channel)
        delays_ps = folds.delays_ps(self.events, self.windows, hits)[hits >= 0]
        return {
            "events": int(np.count_nonzero(self.events.channel == channel)),
            "coincidences": len(delays_ps),
            "mean_delay_ns": float(delays_ps.mean()) / 1000 if len(delays_ps) else None,
        }


def group_table(events: Side, windows: folds.Windows, channels: Collection[int]) -> dict[str, NDArray[Any]]:
    """The columns of `Groups.table`. Only each channel's first event in a coincidence counts for them."""
    hits = {channel: windows.first_hits(events, channel) for channel in sorted({*events.channels, *channels})}
    flags = np.zeros(len(windows.first), np.uint32)
    names = np.full(len(windows.first), "", object)
    for channel, rows in hits.items():
        fired = rows >= 0
        flags[fired] |= events.flags[rows[fired]]
        names[fired & (names != "")] += "|"
        names[fired] += str(channel)
    table: dict[str, NDArray[Any]] = {
        "channel": events.channel[windows.first],
        "unix_ns": leap_table().to_unix(events.gps_ns[windows.first])[0],
        "ps": events.ps[windows.first],
        "fold": windows.folds(events),
        "channels": names,
        "spread_ns": folds.spreads_ps(events, windows) / 1000,
    }
    for channel in sorted(channels):
        delays_ps = folds.delays_ps(events, windows, hits[channel])
        table[f"delay{channel}_ns"] = np.where(delays_ps >= 0, delays_ps / 1000, np.nan)
    return table | {"flags": flag_words(flags)}


def check_fold(fold: int, channels: Collection[int] | None = None) -> None:
    if fold < 2:
        raise InputError(f"--fold is {fold}; a coincidence needs at least 2 channels")
    if channels is not None and fold > len(channels):
        raise InputError(
            f"--fold {fold} needs at least {fold} channels, but --channels names {len(channels)}"
        )


def _mixed_accidentals(events: Side, window_ps: int, fold: int, chance: Chance, excess: float) -> float:
    """How many true coincidences of one channel fewer chance completes, to first order in rate times window.

    `excess` is the number of coincidences of this fold beyond the accidentals.
    """
    if fold == 2:
        return 0.0
    lower = folds.search(events, window_ps, fold - 1)
    by_chance = chance.of_unrelated(fold - 1)
    true_but_short = len(lower.first) - by_chance - excess
    is_short = lower.folds(events) < fold
    if not is_short.any() or true_but_short <= 3 * by_chance**0.5 + 0.1 * by_chance:  # within its error
        return 0.0
    return true_but_short * chance.of_completing(lower.take(is_short))


def find_groups(events: Side, window_ps: int, fold: int = 2, bins: int | None = None) -> Groups:
    """Finds each group of `fold` or more different channels within `window_ps` of its first event.

    The window's end is included, to the picosecond. An event belongs to one coincidence at most.
    """
    check_window(window_ps)
    check_fold(fold)
    check_bins(bins)
    windows = folds.search(events, window_ps, fold)
    grid = find_grid(events, events)
    chance = Chance(events, window_ps, grid)
    accidentals = None
    mixed = None
    if chance.is_measurable:
        accidentals = chance.of_unrelated(fold)
        mixed = _mixed_accidentals(events, window_ps, fold, chance, len(windows.first) - accidentals)
    edges_ps = bin_edges(0, window_ps, Grid(grid.tick_ps), bins)
    return Groups(
        events=events,
        window_ps=window_ps,
        fold=fold,
        windows=windows,
        accidentals=accidentals,
        mixed_accidentals=mixed,
        tick_ps=grid.tick_ps,
        edges_ps=edges_ps,
        counts=np.histogram(folds.spreads_ps(events, windows), edges_ps)[0],
    )
