"""Measures the background from the live time before each event, in flat memory."""

from typing import NamedTuple

import numpy as np

from ..stats.arrays import Integers, Mask
from ..time.scales import NS
from .chance import Background
from .history import History

NEEDED_EVENTS = 256  # of the history, before those that are still to be measured
_SILENCE_CHANCE = 1e-5
_MOST_SILENCES = 32  # among the last NEEDED_EVENTS. With more, the rate has truly fallen
_CELLS = 1024


class Measured(NamedTuple):
    """For a run of events: `backgrounds` of the slots of time, and each event's `slot` among them.

    `live` says which events follow an interval in which the detector was taking data.
    """

    backgrounds: Background
    slot: Integers
    live: Mask


class Baseline:
    """The last `length_ns` of live time, and the interactions in it.

    The interval before an event is live unless the stream was interrupted in it, or it is a *silence*: so
    long that the background would not leave it empty. A stop that counted as live time would lower the
    background, and the run after it would look like a burst.

    The history has running sums of live time and of interactions. For older events, the sums are kept only
    on both sides of each of `_CELLS` boundaries in the baseline's length.
    """

    def __init__(self, history: History, window_ns: int, length_ns: int) -> None:
        self.slot_ns = max(window_ns, NS)  # all windows that end in one slot share a background
        self._history = history
        self._window_ns = window_ns
        self._length_ns = length_ns
        self._cell_ns = max(length_ns // _CELLS, 1)
        self._kept = np.zeros((2, 2), np.int64)  # pairs of rows of (live_ns, counted)
        self._sampled_until_ns = 0

    def measure(self, start: int, stop: int) -> Measured:
        """Adds these events of the history, in place of any that were added from `start` on before.

        The result ends early at an event that shows the rate to have fallen. Call `accept` afterwards.
        """
        history = self._history
        intervals_s = history.intervals_ns(start, stop) / NS
        whole = ~history.is_interrupted(start, stop)
        times = history.times[max(start - 1, 0) : stop]
        slots, slot = np.unique(times // self.slot_ns, return_inverse=True)
        previous_slot = slot[:-1] if start else np.concatenate([[0], slot[:-1]])
        slot = slot[-len(whole) :]
        # Whether an interval is a silence depends on the background before it, and so on earlier silences.
        silent = np.zeros(len(whole), bool)
        while True:
            self._add(start, whole & ~silent, silent)
            backgrounds = self._sample(self._slot_ends(slots), self._length_ns, start + len(whole))
            before = Background(*(values[previous_slot] for values in backgrounds))
            found = whole & self.is_enough(before)
            found[found] = (
                Background(before.events[found], before.seconds[found]).chance_of_none(intervals_s[found])
                < _SILENCE_CHANCE
            )
            if (found == silent).all():
                break
            silent = found
        fallen = np.flatnonzero(self._has_fallen(np.arange(start, stop)))
        count = int(fallen[0]) + 1 if len(fallen) else len(whole)
        return Measured(backgrounds, slot[:count], (whole & ~silent)[:count])

    def accept(self, stop: int) -> None:
        """Says that the events before `stop` stay as they were measured."""
        if self._has_fallen(np.array([stop - 1]))[0]:
            first = max(stop - 1 - _MOST_SILENCES, 0)
            until_ns = int(self._history.times[stop - 1])
            self.restart(self._history.sample(int(self._history.times[first]), until_ns), until_ns)

    def is_enough(self, background: Background) -> Mask:
        """Whether a background has been measured for long enough to be used."""
        return np.asarray(background.seconds >= self._window_ns / NS / 2)

    def recent(self, row: int, length_ns: int) -> Background:
        """The background that was used for this event, but measured over the last `length_ns` only."""
        ends_ns = self._slot_ends(self._history.times[row : row + 1] // self.slot_ns)
        events, seconds = self._sample(ends_ns, min(length_ns, self._length_ns), row + 1)
        return Background(int(events[0]), float(seconds[0]))

    def restart(self, sample: Background, until_gps_ns: int) -> None:
        """Replaces all that was measured by one sample. Only events after `until_gps_ns` will add to it."""
        history = self._history
        live_ns = round(sample.seconds * NS)
        history.live_ns[:] = live_ns
        history.counted[:] = sample.events
        history.silences[:] = 0
        self._kept = np.array([[0, 0], [live_ns, sample.events]], np.int64)
        self._sampled_until_ns = until_gps_ns

    def exclude(self, first: int, stop: int) -> None:
        """Takes the events after `first` and before `stop` out of the background, with their intervals."""
        for column in (self._history.live_ns, self._history.counted, self._history.silences):
            column[first:stop] = column[first]

    def forget(self) -> None:
        """Drops the sums that no event of the history needs."""
        oldest_ns = self._history.live_ns[0] - self._length_ns
        pairs = int(np.searchsorted(self._kept[::2, 0], oldest_ns)) - 1
        self._kept = self._kept[2 * max(pairs, 0) :]

    def _slot_ends(self, slots: Integers) -> Integers:
        """Where each slot's background ends: before any window of that slot begins."""
        return slots * self.slot_ns - self._window_ns

    def _has_fallen(self, rows: Integers) -> Mask:
        silences = self._history.silences
        return np.asarray(silences[rows] - silences[(rows - NEEDED_EVENTS).clip(0)] >= _MOST_SILENCES)

    def _kept_until(self, live_ns: int) -> Integers:
        return self._kept[: 2 * int(np.searchsorted(self._kept[1::2, 0], live_ns, "right"))]

    def _add(self, start: int, live: Mask, silent: Mask) -> None:
        history = self._history
        stop = start + len(live)
        is_new = history.times[start:stop] > self._sampled_until_ns
        if not start:
            is_new[0] = False  # the stream's first event ends no interval
        for column, steps in (
            (history.live_ns, history.intervals_ns(start, stop) * (live & is_new)),
            (history.counted, history.begins_interaction(start, stop) & live & is_new),
            (history.silences, silent & is_new),
        ):
            column[start:stop] = np.cumsum(steps) + (column[start - 1] if start else 0)
        first = max(start - 1, 0)
        crossings = first + np.flatnonzero(np.diff(history.live_ns[first:stop] // self._cell_ns))
        rows = np.stack([crossings, crossings + 1], axis=1).ravel()
        new = np.stack([history.live_ns[rows], history.counted[rows]], axis=1)
        self._kept = np.concatenate([self._kept_until(history.live_ns[first]), new])

    def _sample(self, ends_gps_ns: Integers, length_ns: int, stop: int) -> Background:
        """Over the last `length_ns` of live time before each end. Every end is before event `stop - 1`."""
        history = self._history
        after = np.searchsorted(history.times[:stop], ends_gps_ns)
        last = np.maximum(after - 1, 0)
        live_interval_ns = history.live_ns[after] - history.live_ns[last]
        end_ns = history.live_ns[last] + np.clip(ends_gps_ns - history.times[last], 0, live_interval_ns)
        start_ns = np.maximum(end_ns - length_ns, 0)
        newest = [[history.live_ns[stop - 1], history.counted[stop - 1]]]
        kept = np.concatenate([self._kept_until(history.live_ns[stop - 1]), newest])
        counted_before = np.floor(np.interp(start_ns, kept[:, 0], kept[:, 1]))
        return Background(np.maximum(history.counted[last] - counted_before, 0), (end_ns - start_ns) / NS)
