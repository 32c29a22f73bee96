"""Each event's time, from its edge, the piece of the tick map that holds it, and the delays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..clock.tick_map import PIECE
from ..events import EVENT, NO_TIME, Events, Flag
from ..formats.records import CORE_HZ
from ..site.chain import Delays
from ..stats.arrays import Integers, Rows, joined
from ..time.scales import NS, LeapTable

CYCLE_NS = NS // CORE_HZ
_PS_PER_NS = 1000
# Other flags say how good a time is, and so do not apply to an event that has none.
_WITHOUT_TIME = (
    Flag.NO_TIME | Flag.SATURATED | Flag.DAMAGED | Flag.UNVERIFIED | Flag.AFTER_LOSS | Flag.BEFORE_BUILD
)
_NO_PIECE = np.zeros(1, PIECE)
_NO_PIECE["flags"] = Flag.NO_TIME.value


def stamp(edges: Rows, pieces: Rows, delays: Delays, leaps: LeapTable, flags: int = 0) -> Events:
    """One event for each edge, in any format. An edge that no piece holds gets no time.

    `pieces` are in the stream's order. Every event that has a time also gets `flags`.
    """
    events = np.empty(len(edges), EVENT)
    if not len(edges):
        return events
    which, counts = _holders(edges, pieces)
    if which.min() < 0:
        pieces = joined([pieces, _NO_PIECE], PIECE)

    def each(name: str) -> NDArray[Any]:
        """A column of the pieces, for each edge; or its one value, if they all have the same."""
        values = pieces[name][which]
        return values[:1] if (values == values[0]).all() else np.repeat(values, counts)

    # Floats hold only the time since the piece began, times a slope of some parts in a million.
    whole_ns = (edges["cycle"] - each("cycle")) * CYCLE_NS
    fine_ps = edges["fine_ps"] - each("fine_ps")
    elapsed_ns = whole_ns + fine_ps / _PS_PER_NS
    ps = np.rint((each("offset_ns") + elapsed_ns * each("slope")) * _PS_PER_NS).astype(np.int64)
    ps += fine_ps
    gps_ns = each("gps_ns") + whole_ns

    variance = np.square(each("error_ns") + elapsed_ns * each("growth"))
    variance += each("variance")
    variance += np.square(edges["sigma_ps"] / _PS_PER_NS)

    channels = np.ascontiguousarray(edges["channel"])
    delay_ps, uncalibrated = delays.at(leaps.to_unix(gps_ns + ps // _PS_PER_NS)[0], channels)
    ps += delay_ps
    carry_ns = ps // _PS_PER_NS
    gps_ns += carry_ns
    unix_ns, in_leap = leaps.to_unix(gps_ns)

    all_flags = edges["flags"] | (each("flags") | np.uint32(flags))
    all_flags[uncalibrated] |= Flag.UNCALIBRATED.value
    all_flags[in_leap] |= Flag.LEAP_SECOND.value

    events["channel"] = channels
    events["unix_ns"] = unix_ns
    events["ps"] = ps - carry_ns * _PS_PER_NS
    events["gps_ns"] = gps_ns
    events["sigma_ns"] = np.sqrt(variance, out=variance)
    events["flags"] = all_flags
    events["coarse"] = each("label")
    events["bias_ns"] = each("bias_ns")
    events["ticks"] = edges["ticks"]
    _blank(events, np.flatnonzero(all_flags & Flag.NO_TIME.value))
    return events


def _blank(events: Events, rows: Integers) -> None:
    """Takes the time from these events."""
    if len(rows):
        events["flags"][rows] &= _WITHOUT_TIME.value
        events["unix_ns"][rows] = NO_TIME
        events["gps_ns"][rows] = NO_TIME
        events["ps"][rows] = 0
        events["sigma_ns"][rows] = np.nan


def _holders(edges: Rows, pieces: Rows) -> tuple[Integers, Integers]:
    """The first `counts[0]` edges are in the piece `which[0]`, and so on. -1 is no piece.

    A *group* is the edges, or the pieces, of one run and pulse. An edge out of order begins another.
    At a high rate there are far fewer
    groups and pieces than edges, so only edges that begin a group or a piece are looked up.
    """
    runs = edges["run"]
    pulses = edges["pulse"]
    cycles = np.ascontiguousarray(edges["cycle"])
    begins = np.ones(len(edges), bool)
    begins[1:] = (runs[1:] != runs[:-1]) | (pulses[1:] != pulses[:-1]) | (cycles[1:] < cycles[:-1])
    ties = np.flatnonzero(cycles[1:] == cycles[:-1])
    begins[ties + 1] |= edges["fine_ps"][ties + 1] < edges["fine_ps"][ties]
    starts = np.flatnonzero(begins)
    stops = np.append(starts[1:], len(edges))

    # Complex numbers compare by their real parts first.
    piece_groups = pieces["run"] + 1j * pieces["pulse"]
    groups = runs[starts] + 1j * pulses[starts]
    low = np.searchsorted(piece_groups, groups)
    high = np.searchsorted(piece_groups, groups, "right")
    first = _bisect(pieces, low, high, cycles[starts], edges["fine_ps"][starts], "right") - 1
    last = _bisect(pieces, first + 1, high, cycles[stops - 1], edges["fine_ps"][stops - 1], "right") - 1

    # Each group has the pieces from its `first` to its `last`. One below `low` stands for none.
    spans = last - first + 1
    group = np.repeat(np.arange(len(starts)), spans)
    which = np.arange(len(group)) + np.repeat(first - (np.cumsum(spans) - spans), spans)
    from_edge = starts[group]
    later = np.flatnonzero(which > first[group])
    from_edge[later] = _bisect(
        edges,
        from_edge[later],
        stops[group[later]],
        pieces["cycle"][which[later]],
        pieces["fine_ps"][which[later]],
        "left",
    )
    which[which < low[group]] = -1
    counts = np.diff(from_edge, append=len(edges))
    return which[counts > 0], counts[counts > 0]


def _bisect(
    rows: Rows, low: Integers, high: Integers, cycles: Integers, fine_ps: NDArray[Any], side: str
) -> Integers:
    """As `np.searchsorted` for instants, each among its own rows from `low` to `high`."""
    if not len(low) or not len(rows):
        return low.copy()
    row_cycles, row_fine_ps = rows["cycle"], rows["fine_ps"]
    before = np.less_equal if side == "right" else np.less
    if (low == low[0]).all() and (high == high[0]).all():  # one group: NumPy can narrow it to a cycle
        among = np.ascontiguousarray(row_cycles[low[0] : high[0]])
        low, high = low + np.searchsorted(among, cycles), low + np.searchsorted(among, cycles, "right")
    low, high = low.copy(), high.copy()
    open_ = np.flatnonzero(low < high)
    while len(open_):
        middle = (low[open_] + high[open_]) // 2
        ahead = cycles[open_] - row_cycles[middle]
        passed = (ahead > 0) | ((ahead == 0) & before(row_fine_ps[middle], fine_ps[open_]))
        low[open_[passed]] = middle[passed] + 1
        high[open_[~passed]] = middle[~passed]
        open_ = open_[low[open_] < high[open_]]
    return low
