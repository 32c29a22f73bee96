"""The pulses around each stretch of time, as a few dozen measurements of the phase.

The nearest pulses are measurements of their own. Further away they are averaged in ever wider bins, so a
window reaches far at little cost. Windows whose bins lie alike are grouped, and then share their algebra.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..formats.link import COARSE_HZ
from ..stats.arrays import Floats, Integers, Rows
from ..time.scales import COARSE_NS
from .kriging import Geometry, geometry_of
from .track import BLOCK_PULSES

SINGLES = 32  # pulses on each side that are not averaged
_EDGES = np.array([*range(SINGLES + 1), 36, 40, 48, 64, 80, 112, 144, 192, 256, 352, 512, 768, 1280, 2304])
PAST_S = 512  # how far a window reaches back, at most
FUTURE = 40  # periods after a block's middle
MIDDLE = BLOCK_PULSES // 2 - 1  # periods after its start
_SHARES = 4  # steps in which the share of pulses with a sawtooth tells two groups apart
_MIXERS = np.random.default_rng(0).integers(1, 2**62, (3, 2 * len(_EDGES)))  # hash a window's bins


class Series:
    """Pulses that may enter a fit, in order, with the running sums from which any bin's mean follows.

    The sums are integers, and may wrap. So a mean is exact, and the same however the stream was cut.
    """

    def __init__(self, track: Rows, rows: Integers, whole_bias: bool = False) -> None:
        """Of these `rows` of the track. With `whole_bias`, that is taken off, whatever the track took off."""
        self.rows = rows
        self.place = track["place"][rows]
        self.segment = track["segment"][rows]
        self.edge_sigma_ps = track["edge_sigma_ps"][rows]
        self.phase_ps = track["phase_ps"][rows]
        self.taken_ps = track["taken_ps"][rows]
        sawtooth = track["sawtooth"][rows]
        if whole_bias:
            self.phase_ps += self.taken_ps - track["bias_ps"][rows]
            self.taken_ps[:] = track["bias_ps"][rows]
            sawtooth[:] = False
        columns = (self.place, self.place**2, self.phase_ps, self.taken_ps, sawtooth)
        self.sums = np.zeros((len(columns), len(rows) + 1), np.int64)
        for total, column in zip(self.sums, columns, strict=True):
            np.cumsum(column, out=total[1:])


class Windows(NamedTuple):
    """Each has the pulses of its segment up to the place `left`, and those from the place `right` on."""

    left: Integers
    right: Integers
    segment: Integers
    anchor: Integers  # the pulse, by its index in the series, from which the window's phases are counted
    period: int
    future: int  # periods, from `right`


class Group(NamedTuple):
    """Windows with one geometry. Times are in seconds from each window's `left`."""

    windows: Integers  # their indices
    geometry: Geometry
    edge_sigma_ps: int
    sawtooth_share: float
    single: Integers  # the measurements that are single pulses
    sawtooth: Floats  # for each window and single pulse, 1 if its phase has a sawtooth in it
    slope: Floats  # of a rough line through the anchor, in ns of phase for each ns of the counter
    phase: Floats  # for each window and measurement, in ns from that line


def around(series: Series, anchors: Integers, left: Integers, period: int, future: int) -> Windows:
    """Windows with no gap in their middle, in the segments of the `anchors`."""
    return Windows(left, left + 1, series.segment[anchors], anchors, period, future)


def blocks(
    series: Series, pulses: Integers, period: int, future: int = FUTURE
) -> tuple[Windows, Integers, Integers]:
    """One window for each block that has any of these pulses of the series, which are in order.

    Also gives each pulse's window, and how many periods after its block's start it comes.
    """
    place = series.place[pulses]
    slot = place // period % BLOCK_PULSES
    start = place - slot * period
    segment = series.segment[pulses]
    begins = np.append(True, (start[1:] != start[:-1]) | (segment[1:] != segment[:-1]))
    start = start[begins]
    anchors = np.maximum(
        np.searchsorted(series.place, start), np.searchsorted(series.segment, segment[begins])
    )
    return around(series, anchors, start + MIDDLE * period, period, future), np.cumsum(begins) - 1, slot


def grouped(series: Series, windows: Windows) -> Iterator[Group]:
    """All windows that have two measurements or more."""
    period = windows.period
    back = _EDGES[_EDGES <= PAST_S * COARSE_HZ // period][::-1]
    ahead = _EDGES[_EDGES <= windows.future]
    left = windows.left[:, None]
    edges = np.hstack([left + 1 - period * back, windows.right[:, None] + period * ahead])
    first = np.searchsorted(series.segment, windows.segment)
    stop = np.searchsorted(series.segment, windows.segment, "right")
    at = np.clip(np.searchsorted(series.place, edges), first[:, None], stop[:, None])

    count = np.diff(at)
    places, squares, phases, taken, sawteeth = (np.diff(total.take(at)) for total in series.sums)
    squares += left * (count * left - 2 * places)
    places -= count * left
    width = np.concatenate([-np.diff(back), [0], np.diff(ahead)])
    used = _used_bins(count, width)

    singles = width == 1
    share = np.rint(_SHARES * (sawteeth @ singles) / np.maximum(count @ singles, 1)).astype(np.int64)
    edge_sigma_ps = series.edge_sigma_ps[windows.anchor]
    mixers = _MIXERS[:, : len(width)]
    keys = ((count * mixers[0] + places * mixers[1] + squares * mixers[2]) * used).sum(axis=1)
    keys += share + (_SHARES + 1) * edge_sigma_ps
    order = np.argsort(keys, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        one = members[0]
        bins = np.flatnonzero(used[one])
        if len(bins) < 2:
            continue
        pulses = count[one, bins]
        place = places[one, bins] / pulses
        spread = np.sqrt(np.maximum(squares[one, bins] / pulses - place**2, 0))
        anchor = windows.anchor[members, None]
        phase = (phases[members][:, bins] - pulses * series.phase_ps[anchor]) / (1000 * pulses)
        bias = (taken[members][:, bins] - pulses * series.taken_ps[anchor]) / (1000 * pulses)
        counter = (place + (left[members] - series.place[anchor])) * COARSE_NS - bias - phase
        slope = (phase[:, -1] - phase[:, 0]) / (counter[:, -1] - counter[:, 0])
        single = np.flatnonzero(pulses == 1)
        yield Group(
            windows=members,
            geometry=geometry_of(place / COARSE_HZ, spread / COARSE_HZ, pulses.astype(np.float64)),
            edge_sigma_ps=int(edge_sigma_ps[one]),
            sawtooth_share=float(share[one]) / _SHARES,
            single=single,
            sawtooth=sawteeth[members][:, bins[single]].astype(np.float64),
            slope=slope,
            phase=phase - slope[:, None] * counter,
        )


def _used_bins(count: Integers, width: Integers) -> np.ndarray:
    """Where most wide bins are full, those that are not are left out, so that few geometries occur."""
    wide = width > 1
    full = count == width
    partial = wide & (count > 0) & ~full
    spare = np.count_nonzero(wide & full, axis=1) >= np.count_nonzero(partial, axis=1)
    return np.asarray((count > 0) & ~(partial & spare[:, None]))
