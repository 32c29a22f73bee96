"""Finding one DAQ pulse's partner among the sync events, from the intervals alone."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..stats.arrays import Floats, Mask

Times = NDArray[np.int64]

MAX_RATE = 500e-6  # between the two clocks
MIN_PAIRS = 3
ON_BEAT = 0.01  # of a period
_WINDOW = 32  # DAQ pulses that are compared with each candidate
_BATCH = 1 << 15
_SLACK = 2e-3  # of the pulses' spacing
_NOISE_FLOOR_NS = 2.0
_RIVAL = 5  # a candidate that scatters less than this many times the best is as good
_MOST_SKIPPED = 8  # the largest n for which the Slave may see only every nth pulse
_CHANCE = 1e-9  # that unrelated pulses fit so well
_LUCK = 1e-3  # the same, anywhere in two lists that keep one beat, by their small delays alone


@dataclass(frozen=True)
class Seed:
    """`daq[row]` is `sync[event]`. The offset between them grows by `rate`, and scatters by `noise_ns`."""

    row: int
    event: int
    rate: float
    noise_ns: float


@dataclass(frozen=True)
class Candidates:
    """The `events` that fit as one pulse's partner, and a pair of the best fit.

    `period_ns` is 0 only if that fit is beyond doubt.
    """

    events: Times
    best: Seed
    period_ns: float


def spacing(times: Times) -> float:
    """The usual interval between these times: the median."""
    return float(np.median(np.diff(times)))


def nearest(sync: Times, wanted: Times) -> Times:
    """For each wanted time, the index of the closest sync event."""
    after = np.searchsorted(sync, wanted).clip(1, len(sync) - 1)
    return np.where(wanted - sync[after - 1] < sync[after] - wanted, after - 1, after)


def _try(window: Times, sync: Times, starts: Times, slack: float) -> tuple[Times, Times, Floats]:
    """The starts that find partners for the window, the partners (or -1), and how much those scatter."""
    partners = np.full((len(window), len(starts)), -1)
    bends = np.full(partners.shape, np.inf)
    partners[0] = starts
    last = starts  # for each start, the event of its latest pair
    step = np.zeros(len(starts), np.int64)  # that pair's place in the window
    span = np.zeros(len(starts))  # the time from the pair before to that one
    slip = np.zeros(len(starts))  # how far the offset moved in that time
    for k in range(1, len(window)):
        elapsed = window[k] - window[step]
        found = nearest(sync, sync[last] + elapsed)
        moved = sync[found] - sync[last] - elapsed
        hit = (np.abs(moved) <= slack + MAX_RATE * elapsed) & (found > last)
        # How far the pair before is from the line through its neighbours: the rate drops out.
        bends[k] = np.where(
            hit & (span > 0), np.abs(slip * elapsed - moved * span) / (span + elapsed), np.inf
        )
        partners[k] = np.where(hit, found, -1)
        last = np.where(hit, found, last)
        step = np.where(hit, k, step)
        span = np.where(hit, elapsed, span)
        slip = np.where(hit, moved, slip)
        if k in (5, 10, len(window) - 1):
            alive = (partners >= 0).sum(0) >= (2 if k == 5 and len(window) > 6 else MIN_PAIRS)
            partners, bends = partners[:, alive], bends[:, alive]
            last, step, span, slip = last[alive], step[alive], span[alive], slip[alive]
    counts = (partners >= 0).sum(0)
    middle = np.sort(bends, 0)[(counts - 2) // 2, np.arange(len(counts))]
    return partners, counts, np.maximum(middle, _NOISE_FLOOR_NS)


def is_on_beat(periods: Floats) -> Mask:
    """Whether each of these intervals, given in periods, is a whole number of them to within `ON_BEAT`."""
    return np.asarray(np.abs(periods - np.rint(periods)) <= ON_BEAT)


def _lattice_period(times: Times, noise_ns: float) -> float:
    """The period, if most of the times are whole periods apart; else 0. Holes in a lattice prove nothing."""
    intervals = np.diff(times)
    tolerance = 8 * noise_ns
    typical = float(np.quantile(intervals, 0.5, method="lower"))
    for period in (typical / parts for parts in (1, 2, 3, 4)):
        periods = np.rint(intervals / period)
        off = intervals - periods * period
        phases = np.cumsum([0, *np.where(np.abs(off) > tolerance * np.maximum(periods, 1), off, 0)])
        apart = np.abs((phases[:, None] - phases + period / 2) % period - period / 2)
        if (apart <= 2 * tolerance).sum(0).max() >= 0.7 * len(times):
            return period
    return 0.0


def _repeat(rivals: Times) -> float:
    """How far apart the rivals are, overlooking a few stray events next to real ones."""
    return float(np.quantile(np.diff(rivals), 0.2, method="lower"))


def _pulses_in_period(since_pair_ns: Floats, period_ns: float, slack_ns: float) -> int:
    """How many evenly spaced pulses the DAQ has in each period of the pairs, from its times since a pair.

    If the Slave sees only every nth pulse, any of the n could be the one that it sees.
    """
    for parts in range(_MOST_SKIPPED, 1, -1):
        beats = np.rint(since_pair_ns * parts / period_ns)
        places = beats[np.abs(since_pair_ns - beats * period_ns / parts) <= slack_ns] % parts
        if len(np.unique(places)) > 0.7 * parts and np.count_nonzero(places) >= MIN_PAIRS:
            return parts
    return 1


def _one_late_pulse(times: Times) -> bool:
    """Whether one interval alone is off the beat. Seen on both sides, that is a mark, as a hole is not."""
    periods = np.diff(times) / np.median(np.diff(times))
    return bool(np.count_nonzero(~is_on_beat(periods)) == 1)


def _bends(times: Times, partners: Times) -> Floats:
    """How far each pair but the first and the last is from the line through its neighbours, in ns."""
    spans = np.diff(times)
    slopes = (np.diff(partners) - spans) / spans
    return np.asarray(np.abs(np.diff(slopes)) * spans[1:] * (spans[:-1] / (spans[1:] + spans[:-1])))


def _surest_pair(times: Times, partners: Times, noise_ns: float) -> int:
    """The pair in the middle of the longest series that lies on a line. Others may be beyond a step."""
    bends = _bends(times, partners)
    corners = np.concatenate([[0], np.flatnonzero(bends > _RIVAL * noise_ns) + 1, [len(times) - 1]])
    longest = int(np.diff(corners).argmax())
    return int(corners[longest] + corners[longest + 1]) // 2


def _may_be_luck(partners: Times, noise_ns: float, slack_ns: float, tries: int) -> bool:
    """Whether pulses that stray a little from a beat could fit this well, in one of so many wrong pairings.

    All such pulses find partners, however the lists are laid together. Only their delays tell them apart.
    """
    period_ns = _lattice_period(partners, slack_ns / 4)
    if not period_ns:
        return False
    beats = np.maximum(np.rint(np.diff(partners) / period_ns), 1)
    on_beat = np.rint(np.cumsum([0, *beats]) * period_ns).astype(np.int64)
    strays_ns = _bends(on_beat, partners)
    # The chance that one pair of unrelated pulses is within `noise_ns`, if their delays are Gaussian.
    chance_of_one = 0.38 * noise_ns / max(float(np.median(strays_ns)), noise_ns)
    close = len(strays_ns) // 2 + 1  # `noise_ns` is a median
    return tries * math.comb(len(strays_ns), close) * chance_of_one**close > _LUCK


def candidates(daq: Times, sync: Times, row: int, starts: range) -> Candidates | None:
    """Which of the events `starts` could be the partner of `daq[row]`."""
    window = daq[row : row + _WINDOW]
    if len(window) < MIN_PAIRS or not len(starts):
        return None
    apart = spacing(sync[starts.start : starts.stop + _WINDOW][:10_000] if len(starts) > 8 else sync)
    slack = max(_SLACK * min(apart, spacing(window)), 20.0)
    found = []
    for first in starts[::_BATCH]:
        partners, counts, noise = _try(
            window, sync, np.arange(first, min(first + _BATCH, starts.stop)), slack
        )
        found.append((partners[0].copy(), counts, noise))
    events, counts, noise = (np.concatenate(each) for each in zip(*found, strict=True))
    if not len(events):
        return None
    ways = np.array([math.log(math.comb(len(window), n)) for n in range(len(window) + 1)])
    # `noise` is a median, so it vouches for half of the pairs; the others only passed the gate.
    close = (counts - 1) // 2
    gate = min(2 * (slack + MAX_RATE * spacing(window)) / apart, 1)
    chance = ways[counts] + close * np.log(4 * noise / apart) + (counts - 1 - close) * math.log(gate)
    top = int(chance.argmin())
    (paired,) = _try(window, sync, events[top : top + 1], slack)[0].T
    times = window[paired >= 0]
    partners = sync[paired[paired >= 0]]
    long = np.diff(times) >= np.median(np.diff(times))
    rate = float(np.median(((np.diff(partners) - np.diff(times)) / np.diff(times))[long]))
    as_good = events[(3 * counts >= counts[top]) & (noise <= _RIVAL * noise[top])]
    period = _lattice_period(partners, float(noise[top]))
    unlikely = chance[top] + math.log(len(starts)) < math.log(_CHANCE)
    surest = _surest_pair(times, partners, float(noise[top]))
    if period and (unlikely or noise[top] < 1e-5 * apart):
        period = min(period, _repeat(sync[as_good]) if len(as_good) > 1 else period)
        around = daq[max(row - _WINDOW, 0) : row + _WINDOW]
        period /= _pulses_in_period((around - times[surest]) * (1 + rate), period, slack)
    elif not unlikely or counts[top] <= MIN_PAIRS:
        return None
    elif len(as_good) > 1 and not (len(daq) == len(sync) == len(times) and _one_late_pulse(partners)):
        period = _repeat(sync[as_good])
    elif len(times) < min(len(daq), len(sync)):  # these pairs are the best of many choices
        if _may_be_luck(partners, float(noise[top]), slack, tries=len(daq) * len(starts)):
            return None
    place = int(np.flatnonzero(paired >= 0)[surest])
    best = Seed(row=row + place, event=int(paired[place]), rate=rate, noise_ns=float(noise[top]))
    return Candidates(events=as_good, best=best, period_ns=period)


def by_pattern(daq: Times, sync: Times) -> tuple[Seed | None, float]:
    """A pair that the pattern of intervals proves; or else the period with which it repeats, if it does."""
    stride = max(min(len(daq), len(sync)) // 8, len(daq) // 1000, 1)
    periods = []
    effort = 0
    for row in dict.fromkeys([0, 1, 2, *range(0, len(daq), stride)]):
        if found := candidates(daq, sync, row, range(len(sync))):
            if not found.period_ns:
                return found.best, 0.0
            if len(found.events) > 1 or row < 3 or len(daq) - row > _WINDOW // 2:
                periods.append(found.period_ns)
            if (effort := effort + len(found.events)) > 200_000:
                break
    return None, sorted(periods)[len(periods) // 2] if periods else 0.0


def by_offset(daq: Times, sync: Times, first_gps_ns: int, period_ns: float) -> Seed | None:
    """The pair that puts `daq[0]` nearest to `first_gps_ns`, if that is clearly nearest."""
    expected = daq - daq[0] + first_gps_ns
    covered = int(np.searchsorted(expected, sync[0] - int(period_ns / 2)))
    for row in range(covered, min(covered + 12, len(daq))):
        elapsed = int(daq[row] - daq[0])
        reach = int(period_ns + MAX_RATE * elapsed)
        first, last = np.searchsorted(sync, [expected[row] - reach, expected[row] + reach]).tolist()
        if found := candidates(daq, sync, row, range(first, last)):
            errors = np.abs(sync[found.events] - expected[row] - found.best.rate * elapsed)
            if errors.min() <= 0.4 * period_ns:
                return Seed(row, int(found.events[errors.argmin()]), found.best.rate, found.best.noise_ns)
    return None
