"""Readings that the DAQ's clock may have shown while it was briefly wrong.

The fit leaves out a pulse that disagrees with its neighbours. That may be a bad pulse, but the clock itself
may have jumped and come back. Every reading that it could have shown in the meantime is then in doubt.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..stats.arrays import Floats, Mask
from .counter import DaqCounter, DaqPulses
from .search import ON_BEAT, Times, is_on_beat, nearest, spacing
from .stretches import Stretch

Range = tuple[int, int]  # of readings; neither end is included


def find_excursions(pulses: DaqPulses, sync: Times, stretches: Sequence[Stretch]) -> list[Range]:
    """The ranges of readings that are in doubt, in rising order and with no overlaps."""
    daq = pulses.ns
    is_left_out = np.diff(daq, prepend=daq[0] - 1) != 0  # a repeated row says nothing new
    for stretch in stretches:
        is_left_out[stretch.rows] = False
    ranges: list[Range] = []
    for stretch in stretches:
        if stretch.clock:
            ranges += _between_pairs(stretch, daq, sync, is_left_out, pulses.counter)
            ranges += _beside_ends(stretch, daq, sync, is_left_out)
    merged: list[Range] = []
    for low, high in sorted(ranges):
        if merged and low < merged[-1][1]:
            merged[-1] = (merged[-1][0], max(merged[-1][1], high))
        else:
            merged.append((low, high))
    return merged


def within(ranges: Sequence[Range], daq: Times) -> Mask:
    """Which of the readings are inside one of the ranges that `find_excursions` gave."""
    if not ranges:
        return np.zeros(len(daq), bool)
    lows, highs = np.array(ranges).T
    place = np.searchsorted(lows, daq) - 1
    return np.asarray((place >= 0) & (daq < highs[place]))


def _between_pairs(
    stretch: Stretch, daq: Times, sync: Times, is_left_out: Mask, counter: DaqCounter
) -> Iterator[Range]:
    """The ranges for the pulses that were left out between two pairs, unless a lost event explains them."""
    rows = stretch.rows[0] + np.flatnonzero(is_left_out[stretch.rows[0] : stretch.rows[-1]])
    after = np.searchsorted(stretch.rows, rows)
    start = stretch.daq[after - 1]
    length = stretch.daq[after] - start
    shown = daq[rows] - start
    if turn_ns := counter.turn_ns:  # a jump back passes for a wrap
        shown -= np.where(shown > length, (shown - length + turn_ns // 2) // turn_ns * turn_ns, 0)

    # Where the interval's spare sync events are, as the DAQ should have read them after `start`.
    start_gps = stretch.gps_ns[after - 1]
    scale = length / (stretch.gps_ns[after] - start_gps)
    first_spare = np.searchsorted(sync, start_gps) + 1
    last_spare = np.searchsorted(sync, stretch.gps_ns[after]) - 1
    has_spare = first_spare <= last_spare
    closest = nearest(sync, start_gps + (shown.clip(0, length) / scale).astype(np.int64))
    closest_due = (sync[closest.clip(first_spare, last_spare)] - start_gps) * scale
    earliest_due = np.where(has_spare, (sync[first_spare] - start_gps) * scale, 0)
    latest_due = np.where(has_spare, (sync[last_spare] - start_gps) * scale, length)

    if beat_ns := _source_beat_ns(stretch):
        beats = np.maximum(np.rint(length / beat_ns), 1)
        on_beat_due = np.rint(shown / length * beats).clip(1, beats - 1) * length / beats
        is_off_beat = np.abs(shown - on_beat_due) > _beat_tolerance_ns(
            stretch, beat_ns, float(counter.tick_ns)
        )
        is_by_spare = has_spare & (np.abs(shown - closest_due) < beat_ns / 2)
        is_suspect = (beats > 1) & (is_off_beat | is_by_spare)
        closest_due = np.where(has_spare, closest_due, on_beat_due)
        has_due = has_spare | (beats > 1)
    else:
        is_suspect = has_spare
        has_due = has_spare
    is_suspect = is_suspect | (shown < 0) | (shown > length)

    # A pulse very close to where one was due is that one. Any other may be any of the spare events.
    is_known = has_due & (np.abs(shown - closest_due) < ON_BEAT * spacing(stretch.daq))
    before = np.minimum(np.where(is_known, closest_due, latest_due), stretch.gap_ns)
    beyond = np.minimum(length - np.where(is_known, closest_due, earliest_due), stretch.gap_ns)
    for lows, highs in (
        (start, start + length),
        (start + shown - _whole(before), start + shown + _whole(beyond)),
    ):
        yield from zip(lows[is_suspect].tolist(), highs[is_suspect].tolist(), strict=True)


def _whole(ns: Floats) -> Times:
    return np.rint(ns).astype(np.int64)


def _source_beat_ns(stretch: Stretch) -> float:
    """The interval at which the pulses are sent, however few of them are paired; 0 if they keep no beat."""
    if stretch.period_ns and is_on_beat(np.diff(stretch.gps_ns) / stretch.period_ns).mean() > 0.9:
        return stretch.period_ns
    return stretch.beat_ns


def _beat_tolerance_ns(stretch: Stretch, beat_ns: float, tick_ns: float) -> float:
    """How far from its beat a pulse of this evenly spaced train may be, to judge by the paired ones."""
    intervals = np.diff(stretch.daq)
    periods = intervals / np.maximum(np.rint(intervals / beat_ns), 1)
    return 2 * float(np.quantile(np.abs(np.diff(periods)), 0.9)) + 2 * tick_ns


def _beside_ends(stretch: Stretch, daq: Times, sync: Times, is_left_out: Mask) -> Iterator[Range]:
    """The ranges for a pulse that was left out just before the stretch's first pair, or after its last."""
    for end, outwards in ((0, -1), (-1, 1)):
        row = int(stretch.rows[end]) + outwards
        if not (0 <= row < len(daq) and is_left_out[row]):
            continue
        event = int(np.searchsorted(sync, stretch.gps_ns[end])) + outwards
        to_pair_ns = abs(int(sync[event] - stretch.gps_ns[end])) if 0 <= event < len(sync) else 0
        inner = int(daq[row]) - outwards * (to_pair_ns if to_pair_ns <= stretch.gap_ns else 0)
        outer = int(daq[row]) + outwards * stretch.gap_ns
        yield min(inner, outer), max(inner, outer)
