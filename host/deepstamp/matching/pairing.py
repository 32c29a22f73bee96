"""Dividing the DAQ's pulses into stretches of one unbroken clock, and pairing each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..errors import InputError
from ..stats.arrays import Floats
from ..time.scales import NS, leap_table
from .counter import DISORDER, DaqPulses
from .follow import WANDER, grow, steady_pieces
from .search import MIN_PAIRS, ON_BEAT, Seed, Times, by_offset, by_pattern, is_on_beat

_MAX_RESETS = 1000
_MOST_DRIFT = 0.1  # of a period: what the clock may have gained since the date at which it read zero
_LONG_LEAD = 1000  # periods before the first pair; over fewer, no drift can reach a period
_RATE_PAIRS = 1000  # from which the rate at the first pair is taken
_NONE = np.empty(0, np.int64)

Offset = int | np.datetime64


@dataclass(frozen=True)
class Pairing:
    """Rows of the DAQ table and their sync events. With no `events`, the rows could not be paired.

    `period_ns` is not 0 where the pulses repeat, so that only a rough offset can pair them.
    """

    rows: Times
    events: Times
    period_ns: float = 0.0


@dataclass(frozen=True)
class _Task:
    """Rows that are still to be paired, with events from the index `first` up to `end`."""

    rows: Times
    first: int
    end: int
    may_use_offset: bool = True
    is_whole_run: bool = False


def _runs(daq: Times) -> list[Times]:
    """Rows between resets, without repeated rows and single rows that are out of order."""
    rows = np.flatnonzero(np.concatenate([[True], np.diff(daq) != 0]))
    falls = np.count_nonzero(np.diff(daq[rows]) < 0)
    if falls > min(_MAX_RESETS, max(len(rows) // 4, 2)):
        raise InputError(
            f"the DAQ's readings fall {falls} times; list the pulses in the order in which they came, "
            "and if the counter wraps, give its number of bits with --bits"
        )
    before = daq[rows[:-2]]
    value = daq[rows[1:-1]]
    after = daq[rows[2:]]
    rows = np.delete(rows, np.flatnonzero((before < after) & ((value <= before) | (value >= after))) + 1)
    return np.split(rows, np.flatnonzero(np.diff(daq[rows]) <= 0) + 1)


def _keeps_the_beat(daq: Times, seed: Seed, period_ns: float) -> bool:
    """Whether the seed is whole periods from a pulse of the first period, with no jump of the clock."""
    periods = (daq[seed.row] - daq[daq < daq[0] + period_ns]) * (1 + seed.rate) / period_ns
    return bool((np.abs(periods - np.rint(periods)) < ON_BEAT + WANDER * abs(periods)).any())


def _check_drift(zero_unix_ns: int, reading_ns: int, seed: Seed, period_ns: float) -> None:
    """Refuses the date of a clock's zero if it matters whether the clock has kept its present rate since."""
    lost_ns = round(reading_ns * seed.rate)
    if abs(lost_ns) > _MOST_DRIFT * period_ns:
        raise InputError(
            f"the DAQ's clock is {-seed.rate * 1e6:+.3g} ppm off, which makes {abs(lost_ns) / NS:.3g} s "
            f"since the date of --offset, so that date cannot tell the pulses apart; give --offset "
            f"{(zero_unix_ns + lost_ns) / NS:.6f}s if the clock has run at this rate since then, or --offset "
            f"{zero_unix_ns / NS:.6f}s if it is kept on time"
        )


def _check_lead(lead: Times, paired: Times, sync: Times, first_gps_ns: int, period_ns: float) -> None:
    """Refuses an offset for a pulse so long before the first pair that the periods between are not sure.

    `lead` has the readings from that pulse to the pair. The way back to it is measured twice: by the DAQ's
    clock, and by counting the pulses' periods. Either may have drifted, so both must agree with the offset.
    """
    lead_ns = int(lead[-1] - lead[0])
    if lead_ns < _LONG_LEAD * period_ns or len(paired) < MIN_PAIRS:
        return
    true_per_shown = [float(np.ptp(sync) / np.ptp(paired))]
    true_period_ns = _mean_period_ns(sync, period_ns)
    shown_period_ns = _mean_period_ns(lead, period_ns)
    if true_period_ns and shown_period_ns:
        true_per_shown.append(true_period_ns / shown_period_ns)
    if any(abs(int(sync[0]) - first_gps_ns - lead_ns * ratio) > period_ns / 2 for ratio in true_per_shown):
        raise InputError(
            f"the DAQ's pulses begin {lead_ns / NS:.3g} s before the sync events, and the clocks may have "
            "drifted by a period in that time; leave out the earlier rows, and give the offset for the "
            "first pulse that remains"
        )


def _mean_period_ns(times: Times, rough_ns: float) -> float:
    """The period, from those intervals that are whole periods long; 0 if there are none."""
    intervals = np.diff(times)
    periods = np.rint(intervals / rough_ns)
    is_whole = (periods > 0) & is_on_beat(intervals / rough_ns)
    return float(intervals[is_whole].sum() / periods[is_whole].sum()) if is_whole.any() else 0.0


class Pairer:
    """Pairs the pulses with the sync events. It adds to `pulses` the turns that their readings do not show.

    Each stretch that needs a rough offset takes the next one. `spare_offsets_ns` are those that are left.
    """

    def __init__(
        self, pulses: DaqPulses, sync: Times, sigma_ns: Floats, offsets_ns: Sequence[Offset]
    ) -> None:
        self.spare_offsets_ns = list(offsets_ns)
        self._pulses = pulses
        self._sync = sync
        self._sigma_ns = sigma_ns

    def pair(self) -> list[Pairing]:
        """The stretches, in the table's order."""
        runs = _runs(self._pulses.ns)
        work: list[Pairing | _Task] = [
            _Task(run, 0, len(self._sync), is_whole_run=True) for run in runs[::-1]
        ]
        done = []
        while work:
            item = work.pop()
            if isinstance(item, Pairing):
                done.append(item)
            else:
                work += reversed(self._divide(item))
        if self._pulses.counter.turn_ns:
            self._count_turns_between([each for each in done if len(each.events)])
        return done

    def _divide(self, task: _Task) -> list[Pairing | _Task]:
        """The stretches that one pair leads to, between the tasks for the rows before and after them."""
        sync = self._sync[task.first : task.end]
        if min(len(task.rows), len(sync)) < MIN_PAIRS:
            return [Pairing(task.rows, _NONE)] if task.is_whole_run else []
        counter = self._pulses.counter
        daq = self._pulses.ns[task.rows]
        seed, period_ns = by_pattern(daq, sync)
        if seed:
            places, events, turns = grow(daq, sync, seed, counter)
        elif period_ns and task.may_use_offset and self.spare_offsets_ns:
            places, events, turns = self._grow_from_offset(task.rows, sync, period_ns)
        else:
            return [Pairing(task.rows, _NONE, period_ns)]
        rows = task.rows[places]
        events = task.first + events
        self._pulses.add_turns(rows[1:], np.diff(turns))
        pieces = steady_pieces(
            self._pulses.ns[rows], self._sync[events], self._sigma_ns[events], float(counter.tick_ns)
        )
        if not pieces:
            return [Pairing(task.rows, _NONE, period_ns)]
        head = pieces[0][0]
        tail = pieces[-1][-1]
        return [
            _Task(task.rows[: places[head]], task.first, int(events[head]), may_use_offset=not period_ns),
            *(Pairing(rows[piece], events[piece], period_ns) for piece in pieces),
            _Task(task.rows[places[tail] + 1 :], int(events[tail]) + 1, task.end),
        ]

    def _grow_from_offset(self, rows: Times, sync: Times, period_ns: float) -> tuple[Times, Times, Times]:
        """As `grow`, from the pair that the next rough offset points to."""
        daq = self._pulses.ns[rows]
        offset = self.spare_offsets_ns.pop(0)
        is_date = isinstance(offset, np.datetime64)
        offset_ns = int(np.array(offset, "datetime64[ns]").astype(np.int64) if is_date else offset)
        reading_ns = self._pulses.shown_ns(rows[0])
        first_unix_ns = reading_ns + offset_ns
        seed: Seed | None = None
        if 0 < first_unix_ns < 2**62:
            first_gps_ns = int(leap_table().from_unix(np.array([first_unix_ns]))[0][0])
            seed = by_offset(daq, sync, first_gps_ns, period_ns)
        if seed and is_date:
            _check_drift(offset_ns, reading_ns, seed, period_ns)
        if seed and _keeps_the_beat(daq, seed, period_ns):
            places, events, turns = grow(daq, sync, seed, self._pulses.counter)
            paired = daq[places] + turns * self._pulses.counter.turn_ns
            _check_lead(
                daq[: places[0] + 1],
                paired[:_RATE_PAIRS],
                sync[events[:_RATE_PAIRS]],
                first_gps_ns,
                period_ns,
            )
            kept = np.ones(len(places), bool)
            # A clock on UTC repeats the leap second, which pulses a whole fraction of a second apart hide.
            if abs(NS / period_ns - round(NS / period_ns)) < 1e-3 * NS / period_ns:
                leaps = np.searchsorted(leap_table().changes_gps_ns - NS - int(period_ns / 2), sync[events])
                kept = leaps == leaps[0]
            skipped = events[0] - np.searchsorted(sync, first_gps_ns - int(period_ns / 2))
            if min(places[0], skipped) < 2:  # else the clock stepped after the pulse that the offset is for
                return places[kept], events[kept], turns[kept]
        raise InputError(
            f"with the rough offset, the DAQ's pulse in row {rows[0] + 1} and those after it are not near "
            f"sync events; the offset must be that pulse's Unix time minus its reading, to within "
            f"{0.4 * period_ns / NS:.3g} s"
        )

    def _count_turns_between(self, paired: list[Pairing]) -> None:
        """Adds turns between each two stretches, until their readings are as far apart as their events.

        Those are the true turns if the counter ran through a pause. After a reset they keep the stretches'
        readings from overlapping.
        """
        daq = self._pulses.ns
        turn_ns = self._pulses.counter.turn_ns
        rows = []
        added = []
        for early, late in pairwise(paired):
            rate = np.ptp(daq[early.rows]) / np.ptp(self._sync[early.events])
            elapsed_ns = rate * (self._sync[late.events[0]] - self._sync[early.events[-1]])
            unseen_ns = elapsed_ns - (daq[late.rows[0]] - daq[early.rows[-1]])
            rows.append(late.rows[0])
            added.append(math.ceil(unseen_ns / turn_ns - DISORDER))
        self._pulses.add_turns(np.array(rows, np.int64), np.array(added, np.int64))
