"""The tick on which time differences lie, and histogram bins that suit it.

One Slave samples all its inputs together, so differences between its channels are whole ticks apart.
Bins that hold unequal numbers of ticks would show peaks that are not there.
"""

import math
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..stats.arrays import Integers
from . import lags
from .side import Side

USUAL_BINS = 50
MAX_BINS = 10_000
_SAMPLE = 20_000  # events from which the tick is found
_NEAR_PS = 10**6  # over longer lags, the oscillator's rate error hides the tick
_LEAST_LAGS = 20
_ROUNDING_PS = 3
_RATE_ERROR = 1e-4


class Grid(NamedTuple):
    """Differences are `phase_ps` plus whole ticks. A tick of 1 ps means that they can take any value."""

    tick_ps: int = 1
    phase_ps: int = 0

    def covered_ps(self, edges_ps: Integers) -> Integers:
        """For each bin, the number of differences that it can hold, times the tick."""
        ticks_below = -((self.phase_ps - edges_ps) // self.tick_ps)
        return np.diff(ticks_below) * self.tick_ps


def find_grid(a: Side, b: Side, offset_ps: int = 0) -> Grid:
    """The grid of the differences A - B near `offset_ps`, as far as the events show one."""
    if not len(a) or not len(b):
        return Grid()
    if not (a.ps.any() or b.ps.any()):
        times = np.concatenate([a.gps_ns[:_SAMPLE], b.gps_ns[:_SAMPLE]])
        return Grid(1000 * _step_ns(times))
    return _grid_of_near_lags(a.take(slice(None, None, len(a) // (50 * _SAMPLE) + 1)), b, offset_ps)


def _step_ns(times_ns: Integers) -> int:
    """The step in which these times go. It is 1 if they are so regular that a period could pass for it."""
    intervals = np.diff(times_ns)
    return int(np.gcd.reduce(intervals)) if len(np.unique(intervals)) >= _LEAST_LAGS else 1


def coarse_warnings(window_ps: int, *sides: Side) -> list[str]:
    """A warning if all channels' times go in one step that is longer than the window, but not together.

    Whether the window then holds a difference that can occur depends on the channels' delays.
    """
    samples = [side.take(slice(_SAMPLE)) for side in sides]
    channels = [each.gps_ns[each.channel == channel] for each in samples for channel in each.channels]
    step_ns = math.gcd(*map(_step_ns, channels))
    if step_ns <= max(window_ps / 1000, 1) or len({int(times[0]) % step_ns for times in channels}) < 2:
        return []
    return [
        f"the times go in steps of {step_ns} ns, and the channels' steps are shifted against each other, so "
        "the count and its accidentals may be far off; give a --window of several steps"
    ]


def _grid_of_near_lags(a: Side, b: Side, offset_ps: int) -> Grid:
    """Decoded times carry the clock's correction in `ps`, so only short differences show the tick."""
    in_a, in_b = lags.first_partners(a, b, offset_ps - _NEAR_PS, offset_ps + _NEAR_PS)
    is_across = a.channel[in_a] != b.channel[in_b]
    in_a = in_a[is_across]
    in_b = in_b[is_across]
    if len(in_a) < _LEAST_LAGS:
        return Grid()
    differences_ps = lags.differences_ps(a, in_a, b, in_b)
    # Each two channels have their own phase, from their cables.
    channel_pairs = a.channel[in_a].astype(np.int64) * 256 + b.channel[in_b]
    _, firsts, which, counts = np.unique(
        channel_pairs, return_index=True, return_inverse=True, return_counts=True
    )
    apart_ps = differences_ps - differences_ps[firsts][which]
    whole_ns = np.rint(apart_ps / 1000).astype(np.int64)
    on_grid = np.abs(apart_ps - 1000 * whole_ns) <= _ROUNDING_PS + _RATE_ERROR * np.abs(apart_ps)
    tick_ps = 1000 * int(np.gcd.reduce(whole_ns[on_grid]))
    if not tick_ps or on_grid.mean() < 0.95:
        return Grid()
    of_commonest = differences_ps[which == counts.argmax()]
    phase_ps = int(of_commonest[np.abs(of_commonest).argmin()]) % tick_ps
    return Grid(tick_ps, 0 if min(phase_ps, tick_ps - phase_ps) <= _ROUNDING_PS else phase_ps)


def check_bins(bins: int | None) -> None:
    if bins is not None and not 1 <= bins <= MAX_BINS:
        raise InputError(f"--bins is {bins}; it must be 1 to {MAX_BINS}")


def bin_edges(least_ps: int, most_ps: int, grid: Grid, bins: int | None) -> Integers:
    """The edges of a histogram from `least_ps` to `most_ps`, both included.

    Given `bins`, there are so many of equal width. Otherwise there are up to about `USUAL_BINS`, each a
    whole number of ticks wide, and the window may cut the first and the last short.
    """
    span_ps = most_ps - least_ps
    if bins is not None or grid.tick_ps == 1:
        count = bins or USUAL_BINS
        starts = {least_ps + span_ps * number // count for number in range(count)}
    else:
        width_ps = max(-(-span_ps // (USUAL_BINS * grid.tick_ps)), 1) * grid.tick_ps
        first_tick_ps = least_ps + (grid.phase_ps - least_ps) % grid.tick_ps
        second_edge_ps = first_tick_ps - grid.tick_ps // 2 + width_ps
        starts = {least_ps, *range(second_edge_ps, most_ps - grid.tick_ps // 2 + 1, width_ps)}
    return np.array([*sorted(starts), most_ps + 1])
