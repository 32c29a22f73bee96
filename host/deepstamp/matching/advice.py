"""What to tell the user about a match: why it cannot be made, or where it needs care."""

import math
from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..tables import rounding_step
from ..time.scales import NS, leap_table
from ..units import counted
from .counter import DaqCounter, DaqPulses
from .search import MIN_PAIRS, ON_BEAT, Times, spacing
from .stretches import Stretch, beat_ns

_ALIKE = 0.2  # two spans whose ratio has a smaller logarithm count as the same
_CHANCE_RESIDUAL = 1e-5  # of a period: pairs that scatter by more may be different pulses


def check_pulses(pulses: DaqPulses, sync: Times) -> None:
    """Refuses pulses that cannot be paired with these sync events, whatever their pattern."""
    turn_ns = pulses.counter.turn_ns
    if turn_ns and spacing(sync) >= turn_ns:
        raise InputError(
            f"the counter wraps every {turn_ns / NS:.3g} s, but the sync events are "
            f"{spacing(sync) / NS:.3g} s apart, so its turns cannot be counted; check --tick and --bits, "
            "or send pulses more often"
        )
    if (count := len(np.unique(pulses.ns))) < MIN_PAIRS:
        raise InputError(f"there are {count} DAQ pulses, but {MIN_PAIRS} are needed")


def check_beats(paired: Sequence[Stretch], pulses: DaqPulses, sync: Times) -> None:
    """Refuses a fit of evenly spaced pulses that only a wrong tick has brought about.

    The two sides may rightly keep different beats, if one of them records only every nth pulse.
    """
    by_offset = [stretch for stretch in paired if stretch.period_ns]
    if not (by_offset and (hint := _about_tick(pulses, sync))):
        return
    beat_ratio = beat_ns(pulses.ns) / beat_ns(sync)
    span_ratio = np.ptp(pulses.ns) / np.ptp(sync)
    # Of one run, both tables span the same time. A wrong tick stretches the span as much as the beat.
    from_same_time = abs(math.log(span_ratio))
    from_same_beats = abs(math.log(span_ratio / beat_ratio))
    if from_same_time < min(_ALIKE, from_same_beats) or _keeps_unix_time(by_offset[0]):
        return
    every = max(beat_ratio, 1 / beat_ratio)
    is_every_nth = abs(every / round(every) - 1) <= ON_BEAT
    is_chance_fit = any(_may_be_different_pulses(stretch, sync) for stretch in by_offset)
    if pulses.counter.tick_ns == 1 and is_every_nth and from_same_beats > _ALIKE and not is_chance_fit:
        return
    raise InputError(
        f"{hint[0]}; check --tick and --bits, or if one side records only every nth pulse, cut both tables "
        "to the same span of time"
    )


def _keeps_unix_time(stretch: Stretch) -> bool:
    """Whether the readings are within a day of Unix time, which no wrong tick would make them."""
    unix_ns, _ = leap_table().to_unix(stretch.gps_ns[:1])
    return abs(int(stretch.daq[0]) - int(unix_ns[0])) < 86400 * NS


def _may_be_different_pulses(stretch: Stretch, sync: Times) -> bool:
    """Whether the pulses stray from their beat, and the pairs scatter too, as unrelated pulses would."""
    stray_ns = np.median(np.abs(np.diff(sync) - beat_ns(sync)))
    return bool(min(stray_ns, stretch.residual_ns.std()) >= _CHANCE_RESIDUAL * stretch.period_ns)


def why_unpaired(stretches: Sequence[Stretch], pulses: DaqPulses, sync: Times, channel: int) -> str:
    """The message for a match in which no pulse found its event."""
    bits_hint = _about_bits(pulses.counts, pulses.counter)
    if periods_ns := [stretch.period_ns for stretch in stretches if stretch.period_ns]:
        return "; ".join([_ambiguity(periods_ns[0]), *_about_tick(pulses, sync), *bits_hint])
    usual_ns = np.median(np.abs(np.diff(pulses.ns)))
    mismatch = (
        f"the {len(pulses.ns)} DAQ pulses, {usual_ns / NS:.3g} s apart, fit none of the {len(sync)} "
        f"events of channel {channel}, {spacing(sync) / NS:.3g} s apart; check that they are from the same "
        "run and channel, and that the readings are in nanoseconds or --tick gives their unit"
    )
    return "; ".join([mismatch, *_about_tick(pulses, sync), *bits_hint])


def warnings(
    stretches: Sequence[Stretch],
    pulses: DaqPulses,
    sync: Times,
    *,
    spare_offsets: int,
    excursions: int,
    may_hide_turns: bool,
) -> list[str]:
    """The warnings about a match that was made."""
    notes = []
    if any(stretch.period_ns for stretch in stretches):
        notes += _about_tick(pulses, sync)
    for number, stretch in enumerate(stretches):
        name = f"stretch {number} (rows {stretch.rows[0] + 1} to {stretch.rows[-1] + 1})"
        if stretch.clock and stretch.period_ns:
            notes.append(
                f"{name} rests on the rough offset: if that is wrong by "
                f"{stretch.period_ns / 2 / NS:.3g} s or more, every time is wrong by whole periods"
            )
        elif stretch.period_ns:
            notes.append(f"{name} has no times: {_ambiguity(stretch.period_ns)}, once for each such stretch")
        elif not stretch.clock:
            notes.append(f"{name} has no times: its pulses fit no sync events")
    notes += _about_bits(pulses.counts, pulses.counter)
    unseen = np.diff(pulses.turns - pulses.counter.turns(pulses.counts))
    if len(pauses := np.flatnonzero(unseen > 0)):
        notes.append(
            f"in {counted(len(pauses), 'place')}, first before row {pauses[0] + 2}, the DAQ's pulses paused "
            "for longer than a turn of the counter, or it jumped; the turns were counted from the sync events"
        )
    if may_hide_turns:
        notes.append(
            "a turn of the counter is a whole number of the pulses' periods, so missing pulses could hide a "
            "turn; times after the first missing pulse are flagged turn_unsure"
        )
    if excursions:
        notes.append(
            f"in {counted(excursions, 'place')} a DAQ pulse disagrees with its neighbours, so the DAQ's "
            "clock may have jumped and come back; times there are flagged excursion"
        )
    if spare_offsets:
        notes.append(f"{spare_offsets} of the rough offsets were not needed, and were not used")
    if step := rounding_step(pulses.counts):
        notes.append(f"every reading is a multiple of {step}; a spreadsheet or a float may have rounded them")
    return notes


def table_warnings(counts: Times, counter: DaqCounter) -> list[str]:
    """The warnings about the readings of a table that is to be given UTC."""
    is_in_order = np.count_nonzero(np.diff(counts) < 0) < len(counts) / 10
    return _about_bits(counts, counter) if is_in_order else []


def _ambiguity(period_ns: float) -> str:
    return (
        f"the pulses repeat every {period_ns / NS:.6g} s, so their pairing is ambiguous; give a rough "
        f"offset: the time at which the DAQ's clock last read zero, to within {0.4 * period_ns / NS:.3g} s, "
        "as in --offset 2026-03-01T12:00:00Z, or --offset 0s for a clock on Unix time. "
        "First check --tick, since a wrong one can have the same effect"
    )


def _about_tick(pulses: DaqPulses, sync: Times) -> list[str]:
    """A hint, if the two sides keep different beats. With a wrong tick, every nth pulse still pairs well."""
    daq_beat_ns = beat_ns(pulses.ns)
    sync_beat_ns = beat_ns(sync)
    if not (daq_beat_ns and sync_beat_ns) or abs(daq_beat_ns / sync_beat_ns - 1) <= ON_BEAT:
        return []
    tick_ns = float(pulses.counter.tick_ns) * sync_beat_ns / daq_beat_ns
    return [
        f"the DAQ's pulses are {daq_beat_ns / NS:.4g} s apart, but the sync events "
        f"{sync_beat_ns / NS:.4g} s; if both sides record every pulse, --tick is wrong, and "
        f"should be about {tick_ns:.4g}ns"
    ]


def _about_bits(counts: Times, counter: DaqCounter) -> list[str]:
    """A hint, if the readings look like those of a counter that wraps after fewer bits than were given."""
    bits = int(np.ptp(counts)).bit_length()
    steps = np.diff(counts)
    steps = steps[steps != 0]
    wrapped_steps = steps[steps < -(2 ** (bits - 1))].astype(float) + 2**bits
    if not len(wrapped_steps) or bits >= (counter.bits or 64):
        return []
    if np.median(wrapped_steps) > 8 * np.median(np.abs(steps)):  # it falls from well below the top
        return []
    return [f"the readings fall as if the counter wrapped after {bits} bits; if it does, give --bits {bits}"]
