"""From one pair to all that the same clock gives, less the outliers, and cut where the clock steps."""

from bisect import bisect_left
from collections import deque

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..stats.arrays import Floats
from .search import MIN_PAIRS, Seed, Times, spacing

_WANDER = 5e-6  # how far the rate may move between two pairs
_LOST = 16  # pulses in a row, on both sides, that found no partner
_STEP_SIGMAS = 7


def _walk(daq: list[int], sync: list[int], seed: Seed, slack: float, apart: float) -> list[tuple[int, int]]:
    """The pairs after the first items of the two lists, which are a pair."""

    def partner(row: int, since: tuple[int, int]) -> int:
        elapsed = daq[row] - daq[since[0]]
        wanted = sync[since[1]] + elapsed + round(rate * elapsed)
        event = bisect_left(sync, wanted, since[1] + 1)
        if event == len(sync) or wanted - sync[event - 1] < sync[event] - wanted:
            event -= 1
        return event if event > since[1] and abs(sync[event] - wanted) <= slack + _WANDER * elapsed else 0

    pairs, rate = [(0, 0)], seed.rate
    recent = deque(pairs, 32)
    for row in range(1, len(daq)):
        last = pairs[-1]
        elapsed = daq[row] - daq[last[0]]
        if _WANDER * elapsed > apart / 4:  # the count of pulses across the gap is no longer sure
            break
        event = partner(row, last)
        if event and row - last[0] > 3:
            ahead = range(row + 1, min(row + 9, len(daq)))
            event *= sum(partner(later, (row, event)) > 0 for later in ahead) >= 2
        if event:
            pairs.append((row, event))
            recent.append((row, event))
            if (span := daq[row] - daq[recent[0][0]]) > 4 * apart:
                rate = (sync[event] - sync[recent[0][1]] - span) / span
        elif row - last[0] > _LOST and bisect_left(sync, sync[last[1]] + elapsed) - last[1] > _LOST:
            break
    return pairs[1:]


def grow(daq: Times, sync: Times, seed: Seed) -> tuple[Times, Times]:
    """Rows of `daq` and of `sync` that pair up, both ways from the seed."""
    row, event = seed.row, seed.event
    slack, apart = 30 * seed.noise_ns + 2 * resolution_ns(daq) + 50, spacing(sync)
    after = _walk(daq[row:].tolist(), sync[event:].tolist(), seed, slack, apart)
    before = _walk((-daq[row::-1]).tolist(), (-sync[event::-1]).tolist(), seed, slack, apart)
    steps = np.array([*((-a, -b) for a, b in reversed(before)), (0, 0), *after])
    return row + steps[:, 0], event + steps[:, 1]


def resolution_ns(daq: Times) -> int:
    """The DAQ clock's tick, as far as its readings show it."""
    tick = int(np.gcd.reduce(np.diff(daq)))
    varied = len(np.unique(np.diff(daq) % int(np.diff(daq).min()))) > 1
    return tick if varied and tick < 1e-3 * spacing(daq) else 1


def _of_three_before(values: Floats) -> Floats:
    """The median of up to three earlier values. The first has none, and gets NaN."""
    padded = np.concatenate([[np.nan, np.nan, np.nan], values[:-1]])
    medians: Floats = np.median(sliding_window_view(padded, 3), axis=1)
    medians[1:3] = [values[:count].mean() for count in range(1, min(3, len(values)))]
    return medians


def _jumps(daq: Times, sync: Times, sigma_ns: Floats) -> Times:
    """The pairs at which the offset has moved by more than the rate on either side explains."""
    spans, moves = np.diff(daq).astype(float), (np.diff(sync) - np.diff(daq)).astype(float)
    misses = []
    for way in (1, -1):
        rate, base = (_of_three_before(each[::way])[::way] for each in (moves / spans, spans))
        allowance = np.sqrt(1 + (spans / base) ** 2 + (spans / np.median(spans)) ** 3)
        misses.append(np.abs(moves - rate * spans) / allowance)
    miss = np.fmin(*misses)
    scatter = float(np.nanquantile(misses, 0.6, method="lower")) / 0.84
    floor = np.maximum(np.maximum(sigma_ns[1:], sigma_ns[:-1]), max(1.5, resolution_ns(daq) / 3))
    return np.flatnonzero(miss > _STEP_SIGMAS * np.maximum(scatter, floor)) + 1


def steady_pieces(daq: Times, sync: Times, sigma_ns: Floats) -> list[Times]:
    """Indices of the pairs, in pieces with no step inside. A pair in no piece is an outlier."""
    kept = np.arange(len(daq))
    while len(kept) >= MIN_PAIRS:
        pieces = np.split(kept, _jumps(daq[kept], sync[kept], sigma_ns[kept]))
        shortest = min(map(len, pieces))
        if shortest >= MIN_PAIRS:
            return pieces
        kept = np.concatenate([kept[:0], *(piece for piece in pieces if len(piece) > shortest)])
    return []
