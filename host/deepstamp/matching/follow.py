"""From one pair to all that the same clock gives, less the outliers, and cut where the clock steps."""

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..stats.arrays import Floats, Mask
from .counter import DaqCounter
from .search import MIN_PAIRS, Seed, Times, spacing

WANDER = 5e-6  # how far the rate may move between two pairs
_WANDER_IN_PAUSE = 1e-6  # the same, where that must prove a number of unseen turns
_FALSE_FIT = 1e-3  # the chance that a counter's reset passes for a pause among periodic pulses
_MOST_TURNS = 50  # in one pause
_LOST = 16  # pulses in a row, on both sides, that found no partner
_RATE_PAIRS = 32  # from which the rate is taken
_STEP_SIGMAS = 7
_NEIGHBOURS = 3  # long intervals on each side, for the rate at a jump


class _Pair(NamedTuple):
    """`turns` are those of the counter since the first pair that its readings do not show."""

    row: int
    event: int
    turns: int


class _Walk:
    """Pairs two lists, one pulse after another. Their first items are a pair."""

    def __init__(
        self, daq: Times, sync: Times, *, rate: float, slack_ns: float, apart_ns: float, turn_ns: int
    ) -> None:
        self._daq: list[int] = daq.tolist()
        self._sync: list[int] = sync.tolist()
        self._rate = rate
        self._slack_ns = slack_ns
        self._apart_ns = apart_ns
        self._turn_ns = turn_ns
        self._most_wander_ns = math.inf
        self._unseen_turns: list[int] = []
        if turn_ns:
            self._most_wander_ns = _FALSE_FIT * apart_ns / 2
            most = min(int(math.sqrt(_FALSE_FIT * apart_ns / (_WANDER_IN_PAUSE * turn_ns))), _MOST_TURNS)
            self._unseen_turns = [-1, *range(1, most + 1)]  # a garbled reading passes for one wrap too many

    def pairs(self) -> list[_Pair]:
        """The pairs after the first."""
        pairs = [_Pair(0, 0, 0)]
        for row in range(1, len(self._daq)):
            last = pairs[-1]
            elapsed = self._daq[row] - self._daq[last.row]
            if WANDER * elapsed > self._apart_ns / 4:  # the count of pulses across the gap is no longer sure
                break
            if pair := self._next_pair(row, last):
                pairs.append(pair)
                earlier = pairs[max(len(pairs) - _RATE_PAIRS, 0)]
                span = self._elapsed(earlier, row, pair.turns)
                if span > 4 * self._apart_ns:
                    self._rate = (self._sync[pair.event] - self._sync[earlier.event] - span) / span
            elif row - last.row > _LOST:
                if bisect_left(self._sync, self._sync[last.event] + elapsed) - last.event > _LOST:
                    break
        return pairs[1:]

    def _next_pair(self, row: int, last: _Pair) -> _Pair | None:
        is_close = row - last.row <= 3
        pair = self._partner(last, row, last.turns, WANDER)
        if pair and (is_close or self._is_confirmed(pair)):
            return pair
        fitting = [
            pair
            for turns in self._unseen_turns
            if (pair := self._partner(last, row, last.turns + turns, _WANDER_IN_PAUSE))
            and ((is_close and turns < 0) or self._is_confirmed(pair))
        ]
        return fitting[0] if len(fitting) == 1 else None

    def _elapsed(self, since: _Pair, row: int, turns: int) -> int:
        return self._daq[row] - self._daq[since.row] + (turns - since.turns) * self._turn_ns

    def _partner(self, since: _Pair, row: int, turns: int, wander: float) -> _Pair | None:
        """The row with the later event that is where the pair `since` and the rate put it, if one is."""
        sync = self._sync
        elapsed = self._elapsed(since, row, turns)
        wanted = sync[since.event] + elapsed + round(self._rate * elapsed)
        event = bisect_left(sync, wanted, since.event + 1)
        if event == len(sync) or wanted - sync[event - 1] < sync[event] - wanted:
            event -= 1
        allowed = self._slack_ns + min(wander * elapsed, self._most_wander_ns)
        if event > since.event and abs(sync[event] - wanted) <= allowed:
            return _Pair(row, event, turns)
        return None

    def _is_confirmed(self, pair: _Pair) -> bool:
        """Whether two of the next eight pulses agree with this pair."""
        ahead = range(pair.row + 1, min(pair.row + 9, len(self._daq)))
        return sum(self._partner(pair, row, pair.turns, WANDER) is not None for row in ahead) >= 2


def grow(daq: Times, sync: Times, seed: Seed, counter: DaqCounter) -> tuple[Times, Times, Times]:
    """The rows of `daq` and of `sync` that pair up, both ways from the seed, and each pair's unseen turns."""
    slack_ns = 30 * seed.noise_ns + 2 * resolution_ns(daq, float(counter.tick_ns)) + 50
    apart_ns = spacing(sync)

    def walk(way: int) -> Times:
        pairs = _Walk(
            way * daq[seed.row :: way],
            way * sync[seed.event :: way],
            rate=seed.rate,
            slack_ns=slack_ns,
            apart_ns=apart_ns,
            turn_ns=counter.turn_ns,
        ).pairs()
        return way * np.array(pairs, np.int64).reshape(-1, 3)[::way]

    rows, events, turns = np.concatenate([walk(-1), np.zeros((1, 3), np.int64), walk(1)]).T
    return seed.row + rows, seed.event + events, turns


def resolution_ns(daq: Times, tick_ns: float = 1) -> float:
    """The step of the DAQ's clock: its `tick_ns`, or a larger one if the readings show that."""
    step = int(np.gcd.reduce(np.diff(daq)))
    varied = len(np.unique(np.diff(daq) % int(np.diff(daq).min()))) > 1
    return max(step if varied and step < 1e-3 * spacing(daq) else 1, tick_ns)


def _of_three_before(values: Floats) -> Floats:
    """The median of up to three earlier values. The first has none, and gets NaN."""
    padded = np.concatenate([[np.nan, np.nan, np.nan], values[:-1]])
    medians: Floats = np.median(sliding_window_view(padded, 3), axis=1)
    medians[1:3] = [values[:count].mean() for count in range(1, min(3, len(values)))]
    return medians


def _jumps(daq: Times, sync: Times, sigma_ns: Floats, tick_ns: float) -> Times:
    """The pairs at which the offset has moved by more than the rate on either side explains."""
    spans = np.diff(daq).astype(float)
    moves = (np.diff(sync) - np.diff(daq)).astype(float)
    misses = []
    for way in (1, -1):
        rate, base = (_of_three_before(each[::way])[::way] for each in (moves / spans, spans))
        allowance = np.sqrt(1 + (spans / base) ** 2 + (spans / np.median(spans)) ** 3)
        misses.append(np.abs(moves - rate * spans) / allowance)
    miss = np.fmin(*misses)
    scatter = float(np.nanquantile(misses, 0.6, method="lower")) / 0.84
    floor = np.maximum(np.maximum(sigma_ns[1:], sigma_ns[:-1]), max(1.5, resolution_ns(daq, tick_ns) / 3))
    is_jump = miss > _STEP_SIGMAS * np.maximum(scatter, floor)
    return np.flatnonzero(is_jump | _jumps_from_long_rates(spans, moves, floor)) + 1


def _jumps_from_long_rates(spans: Floats, moves: Floats, floor: Floats) -> Mask:
    """The intervals that disagree with the rate over the longer intervals around them.

    Among pulses at random times, the three intervals next to a jump may be too short to give a rate.
    """
    lengths = spans / np.median(spans)
    long = np.flatnonzero(lengths >= 1)
    if len(long) < 4 * _NEIGHBOURS:
        return np.zeros(len(spans), bool)
    own = np.arange(len(spans))
    before = np.searchsorted(long, own, "left")[:, None] - np.arange(1, _NEIGHBOURS + 1)
    after = np.searchsorted(long, own, "right")[:, None] + np.arange(_NEIGHBOURS)
    rates = np.pad((moves / spans)[long], _NEIGHBOURS, constant_values=np.nan)
    miss = np.abs(moves - np.nanmedian(rates[np.hstack([before, after]) + _NEIGHBOURS], axis=1) * spans)
    # The miss has three parts: the two readings' noise, the rate's error, and the oscillator's wander.
    usual_miss = np.quantile(miss[lengths <= 1], 0.8)  # which is 1.28 standard deviations
    of_readings = np.maximum(usual_miss / 1.28, floor)
    of_rate = 0.2 * of_readings * lengths
    growth = np.maximum(lengths, lengths**1.5)
    beyond_usual = np.sqrt(np.maximum(miss**2 - usual_miss**2, 0))
    of_wander = np.quantile((beyond_usual / growth)[long], 0.8) / 1.28 * growth
    return np.asarray(miss > _STEP_SIGMAS * np.sqrt(of_readings**2 + of_rate**2 + of_wander**2))


def steady_pieces(daq: Times, sync: Times, sigma_ns: Floats, tick_ns: float) -> list[Times]:
    """Indices of the pairs, in pieces with no step inside. A pair in no piece is an outlier."""
    kept = np.arange(len(daq))
    while len(kept) >= MIN_PAIRS:
        pieces = np.split(kept, _jumps(daq[kept], sync[kept], sigma_ns[kept], tick_ns))
        shortest = min(map(len, pieces))
        if shortest >= MIN_PAIRS:
            return pieces
        kept = np.concatenate([kept[:0], *(piece for piece in pieces if len(piece) > shortest)])
    return []
