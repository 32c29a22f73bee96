"""How many coincidences of one fold chance gives, from the channels' rates close to each event.

1. For an event, each other channel's chance to fire within a window is measured in a *side band*: a
   stretch of time just before or after the event. It sees the same outages and changes of rate.
2. These give the chance that the event's window is full. The sum over all events counts full windows.
3. Full windows that overlap are one coincidence. The share that remains is measured by searching again,
   with the channels shifted against each other so that no true coincidence is left.

No step assumes that rate times window is small, or that the rates are equal.
"""

from dataclasses import replace

import numpy as np

from ..stats.arrays import Floats, Integers
from . import folds
from .grid import Grid
from .side import Side
from .spells import usual_spell_ns

_GUARD = 3  # windows between a side band and the event or the next band, for the tails of true peaks
_SAMPLE = 40_000  # events of each channel whose side bands are looked at
_ENOUGH_FILLED = 4000  # of those, with enough channels in their bands; until then the bands are widened
_WIDEST = 0.05  # of a spell of unbroken running, for all side bands together
_ENOUGH_SHIFTED = 20_000  # full windows, for the share that remains
_BLOCK_ROWS = 1 << 15


class Chance:
    """The accidental coincidences among these events, within this window.

    `is_measurable` says whether the run is long enough to hold the side bands.
    """

    def __init__(self, events: Side, window_ps: int, grid: Grid) -> None:
        self._events = events
        self._window_ps = window_ps
        self._open_ns = window_ps / 1000
        if grid.tick_ps > 1 and not grid.phase_ps:  # of two events on one tick, only one comes first
            self._open_ns = (window_ps // grid.tick_ps + 0.5) * grid.tick_ps / 1000
        tick_ns = max(grid.tick_ps // 1000, 1)
        self._guard_ns = (_GUARD * window_ps // (1000 * tick_ns) + 1) * tick_ns
        self._times = {channel: events.gps_ns[events.channel == channel] for channel in events.channels}
        # For each channel, the running total of the time in which a window would catch one of its events.
        self._caught_ns = {
            channel: np.cumsum(
                np.concatenate([[0, self._open_ns], np.minimum(np.diff(times), self._open_ns)])
            )
            for channel, times in self._times.items()
        }
        run_ns = int(events.gps_ns[-1] - events.gps_ns[0]) if len(events) else 0
        share = _WIDEST / max(len(self._times) - 1, 1)
        self.is_measurable = share * run_ns >= self._guard_ns
        self._widest_ns = share * usual_spell_ns(events.gps_ns, self._guard_ns)

    def of_unrelated(self, fold: int) -> float:
        """The number of coincidences to expect if the channels had nothing to do with each other."""
        if len(self._times) < fold:
            return 0.0
        full = sum(self._full_windows(channel, fold) for channel in self._times)
        return full * self._remaining_share(fold, full)

    def of_completing(self, windows: folds.Windows) -> float:
        """The mean chance that an unrelated event adds one more channel to such a coincidence."""
        sample = windows.take(slice(None, None, len(windows.first) // _SAMPLE + 1))
        times_ns = self._events.gps_ns[sample.first]
        # The further event may also come first, as long as the last is still within its window.
        reach = 2 - folds.spreads_ps(self._events, sample) / 1000 / self._open_ns
        total = 0.0
        for channel in self._times:
            is_absent = sample.first_hits(self._events, channel) < 0
            chances = self._chances_to_fill(times_ns[is_absent], [channel], 1)
            total += float(chances @ reach[is_absent])
        return total / len(times_ns)

    def _full_windows(self, opener: int, fold: int) -> float:
        """How many of one channel's events open a full window by chance."""
        times_ns = self._times[opener]
        others = [channel for channel in self._times if channel != opener]
        chances = self._chances_to_fill(times_ns[:: len(times_ns) // _SAMPLE + 1], others, fold - 1)
        return max(float(chances.mean()), 0.0) * len(times_ns)

    def _chances_to_fill(self, times_ns: Integers, channels: list[int], needed: int) -> Floats:
        """For a window at each time, the chance that at least `needed` of the channels fire in it.

        It uses the narrowest side bands that hold enough events, since those follow the rates best.
        """
        enough = min(_ENOUGH_FILLED, len(times_ns) / 2)
        band_ns = self._guard_ns
        while True:
            chances = np.array(
                [self._in_band(times_ns, channel, place, band_ns) for place, channel in enumerate(channels)]
            )
            filled = np.count_nonzero(np.count_nonzero(chances, axis=0) >= needed)
            if filled >= enough or 2 * band_ns > self._widest_ns:
                return _at_least(needed, chances)
            # `filled` grows as the width to the power `needed`, so a far larger step cannot overshoot much.
            growth = min((enough / (filled + 4)) ** (1 / needed), self._widest_ns / band_ns)
            band_ns *= max(int(growth), 2)

    def _in_band(self, times_ns: Integers, channel: int, place: int, band_ns: int) -> Floats:
        """One channel's chance to fire in a window, from the side band with this `place`.

        Each channel has its own band, so that a true coincidence elsewhere cannot be in two of them.
        They lie after and before the event in turn.
        """
        distance_ns = self._guard_ns + place // 2 * (self._guard_ns + band_ns)
        starts_ns = times_ns + (-distance_ns - band_ns if place % 2 else distance_ns)
        first = np.searchsorted(self._times[channel], starts_ns)
        end = np.searchsorted(self._times[channel], starts_ns + band_ns)
        caught_ns: Floats = self._caught_ns[channel][end] - self._caught_ns[channel][first]
        return caught_ns / band_ns

    def _remaining_share(self, fold: int, expected_full: float) -> float:
        """The share of accidental full windows that do not begin inside an earlier coincidence."""
        if expected_full < 1:
            return 1.0
        every = int(expected_full // _ENOUGH_SHIFTED) + 1
        sample = self._events.take(np.flatnonzero(np.arange(len(self._events)) // _BLOCK_ROWS % every == 0))
        shifts_ns = np.searchsorted(list(self._times), sample.channel) * self._guard_ns
        shifted = Side.joined([replace(sample, gps_ns=sample.gps_ns + shifts_ns)], sample.screen)
        full = folds.full_windows(shifted, self._window_ps, fold)
        return (len(folds.without_overlaps(full).first) + 1) / (len(full.first) + 1)


def _at_least(needed: int, chances: Floats) -> Floats:
    """The chance of at least `needed` successes, where each row of `chances` is an independent trial."""
    reached = np.zeros((needed + 1, chances.shape[1]))  # row n: the chance of at least n so far
    reached[0] = 1
    for chance in chances:
        reached[1:] += (reached[:-1] - reached[1:]) * chance
    return np.asarray(reached[needed])
