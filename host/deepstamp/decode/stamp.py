"""Each event's time, from its edge, the piece of the tick map that holds it, and the delays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..clock.tick_map import PIECE
from ..events import EVENT, NO_TIME, Events, Flag
from ..site.chain import Delays
from ..stats.arrays import Floats, Integers, Rows, joined
from ..stream.edges import Edges
from ..stream.tables import CYCLE_PS
from ..time.scales import LeapTable

_PS_PER_NS = 1000
# Other flags say how good a time is, and so do not apply to an event that has none.
_WITHOUT_TIME = (
    Flag.NO_TIME | Flag.SATURATED | Flag.DAMAGED | Flag.UNVERIFIED | Flag.AFTER_LOSS | Flag.BEFORE_BUILD
)
_PULSES_IN_RUN = 1 << 36  # more than any stream has, so that one number orders runs and pulses
_NO_PIECE = np.zeros(1, PIECE)
_NO_PIECE["flags"] = Flag.NO_TIME.value


def stamp(
    edges: Edges,
    pieces: Rows,
    delays: Delays,
    leaps: LeapTable,
    flags: int = 0,
    columns: np.dtype[np.void] = EVENT,
) -> Events:
    """One event for each edge, in any format. An edge that no piece holds gets no time.

    `pieces` are in the stream's order. Every event that has a time also gets `flags`. `columns` may leave
    out the raw ones.
    """
    events = np.empty(len(edges), columns)
    if not len(edges):
        return events
    channels = edges["channel"]
    which, counts = _holders(edges, pieces)
    if which.min() < 0:
        pieces = joined([pieces, _NO_PIECE], PIECE)
    held = pieces.take(which)

    def each(values: NDArray[Any]) -> NDArray[Any]:
        """A value of each holding piece, for each of its edges."""
        return values.repeat(counts)

    # An instant's picoseconds may overflow, but they then wrap, and the difference is right.
    ps = edges["cycle"] * CYCLE_PS
    ps += edges["fine_ps"]
    ps -= each(held["cycle"] * CYCLE_PS + held["fine_ps"])
    elapsed_ps = ps.astype(np.float64)
    events["sigma_ns"] = _sigmas_ns(edges, held, counts, elapsed_ps)
    ps += _corrections_ps(held, counts, elapsed_ps)
    del elapsed_ps  # its memory is in the processor's cache, and is used next

    gps_ns = each(held["gps_ns"])
    all_flags = each(held["flags"] | np.uint32(flags))
    all_flags |= edges["flags"]
    if delays.jitters:
        jitter_ns = delays.jitter_ns(leaps.to_unix(gps_ns + ps // _PS_PER_NS)[0], channels)
        events["sigma_ns"] = np.hypot(events["sigma_ns"], jitter_ns)
    ps += _delays_ps(delays, leaps, gps_ns, ps, channels, all_flags)
    whole_ns = ps // _PS_PER_NS
    gps_ns += whole_ns
    rest_ps = ps.astype(np.int16)  # these wrap too
    rest_ps -= whole_ns.astype(np.int16) * _PS_PER_NS
    del ps, whole_ns
    unix_ns, in_leap = leaps.to_unix(gps_ns)
    all_flags[in_leap] |= Flag.LEAP_SECOND.value

    events["channel"] = channels
    events["unix_ns"] = unix_ns
    events["ps"] = rest_ps
    events["gps_ns"] = gps_ns
    events["flags"] = all_flags
    if columns == EVENT:
        events["coarse"] = each(held["label"])
        events["bias_ns"] = each(held["bias_ns"])
        events["ticks"] = edges["ticks"]
    if np.bitwise_or.reduce(all_flags) & Flag.NO_TIME.value:
        _blank(events, np.flatnonzero(all_flags & Flag.NO_TIME.value))
    return events


def _corrections_ps(held: Rows, counts: Integers, elapsed_ps: Floats) -> Integers:
    """What to add to the nominal time since each edge's piece began. Each piece holds `counts` edges."""
    correction_ps: Floats = held["slope"].repeat(counts)
    correction_ps *= elapsed_ps
    correction_ps += (held["offset_ns"] * _PS_PER_NS).repeat(counts)
    return np.rint(correction_ps, out=correction_ps).astype(np.int64)


def _sigmas_ns(edges: Edges, held: Rows, counts: Integers, elapsed_ps: Floats) -> Floats:
    """Each edge's uncertainty: its piece's, and its own."""
    variance: Floats = (held["growth"] / _PS_PER_NS).repeat(counts)
    variance *= elapsed_ps
    variance += held["error_ns"].repeat(counts)
    variance *= variance
    own_ps = edges["sigma_ps"]
    if own_ps.strides == (0,):  # one value stands for all
        variance += (held["variance"] + np.square(own_ps[0] / _PS_PER_NS)).repeat(counts)
    else:
        own = own_ps / _PS_PER_NS
        own *= own
        own += held["variance"].repeat(counts)
        variance += own
    return np.sqrt(variance, out=variance)


def _delays_ps(
    delays: Delays,
    leaps: LeapTable,
    gps_ns: Integers,
    ps: Integers,
    channels: NDArray[np.int8],
    flags: NDArray[np.uint32],
) -> Integers:
    """What to add to times that are `ps` after `gps_ns`. It flags those that borrow or predict one."""
    if (fixed_ps := delays.fixed_ps) is not None:
        return fixed_ps.take(channels) if fixed_ps.min() < fixed_ps.max() else fixed_ps[:1]
    unix_ns, _ = leaps.to_unix(gps_ns + ps // _PS_PER_NS)
    delay_ps, uncalibrated = delays.at(unix_ns, channels)
    flags[uncalibrated] |= Flag.UNCALIBRATED.value
    flags[unix_ns > delays.provisional_after_ns] |= Flag.PROVISIONAL.value
    return delay_ps


def _blank(events: Events, rows: Integers) -> None:
    """Takes the time from these events."""
    events["flags"][rows] &= _WITHOUT_TIME.value
    events["unix_ns"][rows] = NO_TIME
    events["gps_ns"][rows] = NO_TIME
    events["ps"][rows] = 0
    events["sigma_ns"][rows] = np.nan


def _holders(edges: Edges, pieces: Rows) -> tuple[Integers, Integers]:
    """The first `counts[0]` edges are in the piece `which[0]`, and so on. -1 is no piece.

    A *group* is the edges, or the pieces, of one run and pulse. An edge out of order begins another.
    At a high rate there are far fewer groups and pieces than edges, so only their first edges are looked up.
    """
    runs = edges["run"]
    pulses = edges["pulse"]
    cycles = edges["cycle"]
    begins = np.zeros(len(edges), bool)
    begins[0] = True
    for column in (runs, pulses):
        if column[0] != column[-1] or runs[0] != runs[-1]:
            begins[1:] |= column[1:] != column[:-1]
    doubtful = (cycles[1:] <= cycles[:-1]).nonzero()[0] + 1
    earlier_in_cycle = edges["fine_ps"][doubtful] < edges["fine_ps"][doubtful - 1]
    begins[doubtful] |= (cycles[doubtful] < cycles[doubtful - 1]) | earlier_in_cycle
    starts = begins.nonzero()[0]
    stops = np.append(starts[1:], len(edges))

    piece_groups = (pieces["run"] - runs[0]) * _PULSES_IN_RUN + pieces["pulse"]
    groups = (runs[starts] - runs[0]) * _PULSES_IN_RUN + pulses[starts]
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
    rows: Rows | Edges, low: Integers, high: Integers, cycles: Integers, fine_ps: NDArray[Any], side: str
) -> Integers:
    """As `np.searchsorted` for instants, each among its own rows from `low` to `high`."""
    if not len(low) or not len(rows):
        return low.copy()
    row_cycles = rows["cycle"]
    row_fine_ps = rows["fine_ps"]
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
