"""From sync events and the DAQ's readings of the same pulses to a map of the DAQ clock."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ..events import NO_TIME, Events, Flag
from ..stats.arrays import Floats, Mask
from ..tables import rounding_step
from ..tables.usable import HARMLESS
from ..time.scales import NEVER, NS, leap_table
from . import advice
from .counter import DaqCounter, DaqPulses
from .excursions import Range, find_excursions, within
from .flags import MatchFlag
from .follow import resolution_ns
from .pairing import Offset, Pairer
from .search import MAX_RATE, MIN_PAIRS, Times, spacing
from .stretches import Stretch
from .turns import Turns, first_unseen_turn

_FARTHEST_NS = 86400 * NS  # of extrapolation
_SPREADSHEET_LIMIT = 10**15  # a spreadsheet rounds larger numbers
_IN_NANOSECONDS = DaqCounter()


class Mapped(NamedTuple):
    """One item for each DAQ time. `flags` are `MatchFlag` values."""

    unix_ns: Times
    gps_ns: Times
    sigma_ns: Floats
    flags: NDArray[np.uint32]


@dataclass(frozen=True)
class ClockMap:
    """What `match_clock` found. Stretches are numbered from 0, in the order of the DAQ's pulses.

    `daq` has the pulses' readings in nanoseconds, unwrapped. `excursions` are ranges of such readings.
    """

    daq: Times
    stretches: list[Stretch]
    sync_events: int
    untrusted: int
    warnings: list[str]
    provisional_after_gps_ns: int = NEVER  # later times rest on a sync event with that flag
    counter: DaqCounter = _IN_NANOSECONDS
    excursions: list[Range] = field(default_factory=list)
    turn_unsure_after_ns: int = NEVER  # later pulses may be paired whole turns too early
    pulse_step: int = 1  # each of the pulses' readings is a multiple of this many counts

    def apply(
        self, daq_ns: ArrayLike, stretch: ArrayLike | None = None, first_unix_ns: int | None = None
    ) -> Mapped:
        """UTC for readings of the DAQ clock, which are in the same unit as those of the pulses.

        A reading that the clock may have shown in two stretches gets no time, unless `stretch` gives
        each reading's. Readings of a counter that wraps must be in the order in which they were made. They
        begin in the same turn as the pulses, or at about the time `first_unix_ns`.
        """
        daq, first_unsure = self._unwrapped(daq_ns, first_unix_ns)
        gps_ns = np.full(len(daq), NO_TIME)
        sigma_ns = np.full(len(daq), np.nan)
        flags = np.zeros(len(daq), np.uint32)
        claims = np.zeros(len(daq), np.int32)
        for own, rows in zip(self.stretches, self._claimed_rows(daq, stretch), strict=True):
            claims[rows] += 1
            if own.clock:
                gps_ns[rows], _, sigma_ns[rows] = own.clock.at(daq[rows])
                # Periodic pulses can hide the clock's tick, which then costs them and these readings alike.
                tick = resolution_ns(np.union1d(own.daq[:1000], daq[rows[:1000]])) if len(rows) >= 8 else 1
                if tick > own.clock.tick_ns:
                    sigma_ns[rows] = np.sqrt(sigma_ns[rows] ** 2 + tick**2 / 3)
                place = np.searchsorted(own.daq, daq[rows])
                on_pair = own.daq[np.minimum(place, len(own.daq) - 1)] == daq[rows]
                flags[rows] = np.where(on_pair, 0, own.interval_flags()[place])

        unix_ns, in_leap = leap_table().to_unix(gps_ns)
        is_between_pairs = flags & MatchFlag.EXTRAPOLATED.value == 0
        flags[is_between_pairs & within(self.excursions, daq)] |= MatchFlag.EXCURSION.value
        flags[first_unsure:] |= MatchFlag.TURN_UNSURE.value
        flags[daq > self.turn_unsure_after_ns] |= MatchFlag.TURN_UNSURE.value
        flags[in_leap] |= MatchFlag.LEAP_SECOND.value
        flags[gps_ns > self.provisional_after_gps_ns] |= MatchFlag.PROVISIONAL.value
        flags[gps_ns == NO_TIME] = (MatchFlag.NO_TIME | MatchFlag.UNPAIRED).value
        flags[claims > 1] = (MatchFlag.NO_TIME | MatchFlag.AMBIGUOUS).value
        timeless = flags & MatchFlag.NO_TIME.value != 0
        unix_ns[timeless] = NO_TIME
        gps_ns[timeless] = NO_TIME
        sigma_ns[timeless] = np.nan
        return Mapped(unix_ns=unix_ns, gps_ns=gps_ns, sigma_ns=sigma_ns, flags=flags)

    def _unwrapped(self, readings: ArrayLike, first_unix_ns: int | None) -> tuple[Times, int]:
        """The readings on the scale of `daq`, and the first row whose turn is not sure."""
        counts = self.counter.checked(readings)
        if (step := rounding_step(counts, _SPREADSHEET_LIMIT)) and self.pulse_step % step:
            raise InputError(
                f"every reading is a multiple of {step}, unlike the pulses': a spreadsheet or a float "
                "has lost digits; export it again from the source with this column as text"
            )
        if not (self.counter.turn_ns and len(counts)):
            return self.counter.nanoseconds(counts), len(counts)
        first_gps_ns = None
        if first_unix_ns is not None:
            first_gps_ns = int(leap_table().from_unix(np.array([first_unix_ns]))[0][0])
        return Turns(self.counter, self.daq, self.stretches).unwrap(counts, first_gps_ns)

    def _claimed_rows(self, daq: Times, stretch: ArrayLike | None) -> list[Times]:
        """For each stretch, the rows whose readings its clock may have shown."""
        numbers = range(len(self.stretches))
        told = None if stretch is None else np.broadcast_to(stretch, daq.shape)
        if told is not None and len(wrong := told[~np.isin(told, numbers)]):
            raise InputError(f"stretch is {wrong[0]}; it must be 0 to {numbers[-1]}")
        usual_ns = max(each.gap_ns for each in self.stretches)
        reaches = [self._reach(number, usual_ns) for number in numbers]
        is_unclaimed = np.ones(len(daq), bool)
        for low, high in reaches:
            is_unclaimed &= (daq < low) | (daq > high)
        claimed = []
        for number, (low, high) in enumerate(reaches):
            mine: Mask = (daq >= low) & (daq <= high) if told is None else told == number
            if told is None and number == 0:
                mine |= is_unclaimed & (daq < low)
            if told is None and number == numbers[-1]:
                mine |= is_unclaimed & (daq > high)
            claimed.append(np.flatnonzero(mine & (daq > low - _FARTHEST_NS) & (daq < high + _FARTHEST_NS)))
        return claimed

    def _reach(self, number: int, usual_ns: int) -> tuple[int, int]:
        """The readings that a stretch's clock may have shown: the break is anywhere between two pairs."""
        own = self.stretches[number]
        margins = []
        for way, others in ((-1, self.stretches[:number][::-1]), (1, self.stretches[number + 1 :])):
            paired = next((each for each in others if each.clock), None)
            between = 0
            if own.clock and paired:
                between = max(int(own.gps_ns[0] - paired.gps_ns[-1]), int(paired.gps_ns[0] - own.gps_ns[-1]))
            elif paired and paired is others[0]:  # with no reset between them, only a short step can overlap
                apart = int(paired.daq[0] - own.daq[-1] if way > 0 else own.daq[0] - paired.daq[-1])
                between = apart + int(spacing(paired.daq)) if apart > 0 else 0
            margins.append(int(between * (1 + MAX_RATE)) if between > 0 else usual_ns)
        return int(own.daq[0]) - margins[0], int(own.daq[-1]) + margins[1]

    def pairs(self) -> dict[str, NDArray[Any]]:
        """For each DAQ pulse: its sync event's time, that less the map's time, its stretch and flags."""
        count = len(self.daq)
        unix_ns = np.full(count, NO_TIME)
        residual_ns = np.full(count, np.nan)
        numbers = np.full(count, -1)
        flags = np.full(count, (MatchFlag.NO_TIME | MatchFlag.UNPAIRED).value)
        for number, own in enumerate(self.stretches):
            numbers[own.rows] = number
            if own.clock:
                unix_ns[own.rows], in_leap = leap_table().to_unix(own.gps_ns)
                residual_ns[own.rows] = own.residual_ns
                flags[own.rows] = own.interval_flags()[:-1] & (MatchFlag.GAP | MatchFlag.IRREGULAR).value
                flags[own.rows[in_leap]] |= MatchFlag.LEAP_SECOND.value
                flags[own.rows[own.daq > self.turn_unsure_after_ns]] |= MatchFlag.TURN_UNSURE.value
        return {
            "daq_ns": self.daq,
            "unix_ns": unix_ns,
            "residual_ns": residual_ns,
            "stretch": numbers,
            "flags": flags,
        }

    def summary(self) -> dict[str, Any]:
        """As `match --json` prints it."""
        residuals = np.concatenate([each.residual_ns for each in self.stretches])
        events = len(np.unique(np.concatenate([each.gps_ns for each in self.stretches])))
        return {
            "pairs": len(residuals),
            "unpaired_daq": len(self.daq) - len(residuals),
            "unpaired_sync": self.sync_events - self.untrusted - events,
            "untrusted_sync": self.untrusted,
            "residual_rms_ns": float(np.sqrt(np.mean(residuals**2))),
            "stretches": [each.summary() for each in self.stretches],
            "excursions": [{"first_daq_ns": low, "last_daq_ns": high} for low, high in self.excursions],
            "warnings": self.warnings,
        }


def _usable_sync(events: Events, channel: int) -> tuple[Events, int]:
    """The channel's trusted events in order of time, and the number of its other events."""
    on_channel = events[events["channel"] == channel]
    is_trusted = (on_channel["flags"] | HARMLESS.value == HARMLESS.value) & (on_channel["gps_ns"] != NO_TIME)
    sync = on_channel[is_trusted]
    untrusted = len(on_channel) - len(sync)
    sync = sync[np.unique(sync["gps_ns"], return_index=True)[1]]
    if len(sync) < MIN_PAIRS:
        raise InputError(
            f"channel {channel} has {len(sync)} usable events and {untrusted} flagged ones, but "
            f"{MIN_PAIRS} usable ones are needed; check --sync-channel"
        )
    return sync, untrusted


def match_clock(
    events: Events,
    daq_ns: ArrayLike,
    sync_channel: int,
    offsets_ns: Sequence[Offset] = (),
    counter: DaqCounter = _IN_NANOSECONDS,
) -> ClockMap:
    """Pairs the events of `sync_channel` with the DAQ's readings of the same pulses, and fits the clock.

    `events` are a Slave's, as `read_events` gives them. `daq_ns` has the DAQ's readings in the order in which
    the pulses came: in nanoseconds, or in the ticks of `counter`, which may wrap. The result's `apply` gives
    UTC for other readings.

    Each stretch whose pulses are periodic needs one of `offsets_ns`: roughly, its first pulse's `unix_ns`
    minus that pulse's reading in nanoseconds. A `numpy.datetime64` in its place is when the clock read zero;
    that is refused if the clock may have drifted too far since. Raises `InputError` if nothing pairs.
    """
    pulses = DaqPulses(counter, daq_ns)
    sync, untrusted = _usable_sync(events, sync_channel)
    gps_ns = np.ascontiguousarray(sync["gps_ns"])
    advice.check_pulses(pulses, gps_ns)
    sigma_ns = np.where(np.isfinite(sync["sigma_ns"]), sync["sigma_ns"], 0.0)
    pairer = Pairer(pulses, gps_ns, sigma_ns, offsets_ns)
    stretches = [Stretch.fitted(pairing, pulses, sync, sigma_ns) for pairing in pairer.pair()]

    paired = sorted((each for each in stretches if each.clock), key=lambda each: int(each.gps_ns[0]))
    if not paired:
        raise InputError(advice.why_unpaired(stretches, pulses, gps_ns, sync_channel))
    advice.check_beats(paired, pulses, gps_ns)
    for early, late in pairwise(paired):
        if late.gps_ns[0] <= early.gps_ns[-1]:
            raise InputError(
                f"the DAQ's pulses from row {early.rows[0] + 1} and those from row {late.rows[0] + 1} pair "
                "with the same events; remove repeated rows, or correct the rough offsets"
            )
    excursions = find_excursions(pulses, gps_ns, stretches)
    unseen = (first_unseen_turn(stretch, gps_ns, counter.turn_ns) for stretch in paired)
    turn_unsure_after_ns = min((ns for ns in unseen if ns is not None), default=NEVER)
    provisional = sync["flags"] & Flag.PROVISIONAL.value != 0
    return ClockMap(
        daq=pulses.ns,
        stretches=stretches,
        sync_events=len(sync) + untrusted,
        untrusted=untrusted,
        warnings=advice.warnings(
            stretches,
            pulses,
            gps_ns,
            spare_offsets=len(pairer.spare_offsets_ns),
            excursions=len(excursions),
            may_hide_turns=turn_unsure_after_ns != NEVER,
        ),
        provisional_after_gps_ns=int(gps_ns[~provisional].max(initial=0)) if provisional.any() else NEVER,
        counter=counter,
        excursions=excursions,
        turn_unsure_after_ns=turn_unsure_after_ns,
        pulse_step=int(np.gcd.reduce(pulses.counts)),
    )
