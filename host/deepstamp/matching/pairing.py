"""Dividing the DAQ's pulses into stretches of one unbroken clock, and pairing each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..stats.arrays import Floats
from ..time.scales import NS, leap_table
from .follow import grow, steady_pieces
from .search import MIN_PAIRS, Times, by_offset, by_pattern

_MAX_RESETS = 1000
_NONE = np.empty(0, np.int64)


@dataclass(frozen=True)
class Pairing:
    """Rows of the DAQ table and their sync events. With no `events`, the rows could not be paired.

    `period_ns` is not 0 where the pulses repeat, so that only a rough offset can pair them.
    """

    rows: Times
    events: Times
    period_ns: float = 0.0


def _runs(daq: Times) -> list[Times]:
    """Rows between resets, without repeated rows and single rows that are out of order."""
    rows = np.flatnonzero(np.concatenate([[True], np.diff(daq) != 0]))
    falls = np.count_nonzero(np.diff(daq[rows]) < 0)
    if falls > min(_MAX_RESETS, max(len(rows) // 4, 2)):
        raise InputError(f"daq_ns falls {falls} times; the pulses must be in the order in which they came")
    before, value, after = daq[rows[:-2]], daq[rows[1:-1]], daq[rows[2:]]
    rows = np.delete(rows, np.flatnonzero((before < after) & ((value <= before) | (value >= after))) + 1)
    return np.split(rows, np.flatnonzero(np.diff(daq[rows]) <= 0) + 1)


def _by_offset(daq: Times, sync: Times, offset_ns: int, period_ns: float) -> tuple[Times, Times]:
    first_unix = int(daq[0]) + offset_ns
    seed = None
    if 0 < first_unix < 2**62:
        first = int(leap_table().from_unix(np.array([first_unix]))[0][0])
        seed = by_offset(daq, sync, first, period_ns)
    if seed:
        rows, events = grow(daq, sync, seed)
        # A clock on UTC repeats the leap second, which pulses a whole fraction of a second apart hide.
        if abs(NS / period_ns - round(NS / period_ns)) < 1e-3 * NS / period_ns:
            leaps = np.searchsorted(leap_table().changes_gps_ns - NS - int(period_ns / 2), sync[events])
            rows, events = rows[leaps == leaps[0]], events[leaps == leaps[0]]
        skipped = events[0] - np.searchsorted(sync, first - int(period_ns / 2))
        if min(rows[0], skipped) < 2:  # else the clock stepped after the pulse that the offset is for
            return rows, events
    raise InputError(
        f"with the rough offset, the pulse at daq_ns {daq[0]} and those after it are not near sync events; "
        f"it must be unix_ns minus daq_ns there, to within {0.4 * period_ns / NS:.3g} s"
    )


def pair(daq: Times, sync: Times, sigma_ns: Floats, offsets_ns: list[int]) -> Iterator[Pairing]:
    """The stretches in the table's order. Each that needs a rough offset takes one out of `offsets_ns`."""
    for run in _runs(daq):
        # What is left to do, last first: rows, their possible events, and whether they may take an offset.
        work: list[Pairing | tuple[Times, int, int, bool]] = [(run, 0, len(sync), True)]
        while work:
            if isinstance(task := work.pop(), Pairing):
                yield task
                continue
            rows, first, end, may_ask = task
            times, events = daq[rows], sync[first:end]
            pieces: Sequence[Times] = ()
            mine, theirs, period = _NONE, _NONE, 0.0
            if min(len(times), len(events)) >= MIN_PAIRS:
                seed, period = by_pattern(times, events)
                if seed:
                    mine, theirs = grow(times, events, seed)
                elif period and may_ask and offsets_ns:
                    mine, theirs = _by_offset(times, events, offsets_ns.pop(0), period)
                pieces = steady_pieces(times[mine], events[theirs], sigma_ns[first:end][theirs])
            if not pieces:
                if len(rows) == len(run) or min(len(times), len(events)) >= MIN_PAIRS:
                    yield Pairing(rows, _NONE, period)
                continue
            head, tail = pieces[0][0], pieces[-1][-1]
            work.append((rows[mine[tail] + 1 :], first + int(theirs[tail]) + 1, end, True))
            work.extend(Pairing(rows[mine[piece]], first + theirs[piece], period) for piece in pieces[::-1])
            work.append((rows[: mine[head]], first, first + int(theirs[head]), not period))
