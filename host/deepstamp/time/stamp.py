"""Each event's time, from its record and its interval's rate."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..events import EVENT, NO_TIME, Events, Flag
from ..formats.link import BAUD
from ..formats.records import CORE_HZ, COUNT_MAX, TICKS_PER_CYCLE
from ..formats.timing import WINDOW_BITS
from ..site.chain import Delays
from .interval import Integrity, Interval
from .scales import COARSE_NS, NS, LeapTable, Nanoseconds, label_gps_ns
from .segment import JITTER_NS

TICK_NS = NS // (CORE_HZ * TICKS_PER_CYCLE)
_WINDOW_NS = WINDOW_BITS * NS // BAUD
_SOUND = (Integrity.VERIFIED, Integrity.PAPER)
_WITHOUT_TIME = (
    Flag.NO_TIME | Flag.SATURATED | Flag.DAMAGED | Flag.UNVERIFIED | Flag.AFTER_LOSS | Flag.BEFORE_BUILD
)

# The event and the start edge are each rounded to a tick, and Clock Bias to a nanosecond.
_FLOOR_VARIANCE = 2 * TICK_NS**2 / 12 + 1 / 12 + JITTER_NS**2


def stamp(intervals: list[Interval], delays: Delays, leaps: LeapTable, use_bias: bool) -> Events:
    parts = [interval.events for interval in intervals if interval.events is not None]
    if not parts:
        return np.empty(0, EVENT)
    events = np.concatenate([part.view(np.uint8) for part in parts]).view(EVENT)
    lengths = np.array([len(part) for part in parts])
    shared = [(i.rate, i.rate_sigma, i.bias_sigma, i.period, i.flags, i.to_gps) for i in intervals]
    rate, rate_sigma, bias_sigma, period, inherited, to_gps = np.transpose(shared)

    def each(values: NDArray[Any]) -> Any:
        """An interval's value for each of its events."""
        return values[0] if (values == values[0]).all() else np.repeat(values, lengths)

    # Floats hold only the time since the mark: at most 17 s, so to a few femtoseconds.
    ticks = events["ticks"].astype(np.float64)
    elapsed_ns = ticks * TICK_NS
    elapsed_ns /= each(1 + rate / NS)
    ps = np.rint(elapsed_ns * 1000).astype(np.int64)
    if all(i.integrity in _SOUND for i in intervals):  # then an interval's events have one mark
        labels, bias_ns = np.array([(i.coarse, i.bias_ns) for i in intervals]).T
        gps_ns, bias_ps, unlabelled = (
            np.repeat(label_gps_ns(labels), lengths),
            each(bias_ns * 1000),
            each(labels == 0),
        )
    else:
        gps_ns = label_gps_ns(events["coarse"] + each(to_gps.astype(np.int64)))
        bias_ps, unlabelled = events["bias_ns"].astype(np.int64) * 1000, events["coarse"] == 0
    if use_bias:
        ps -= bias_ps
    variance = elapsed_ns * each(rate_sigma)
    variance /= NS
    variance *= variance
    variance += each(_FLOOR_VARIANCE + bias_sigma**2)
    overdue = elapsed_ns > each(period * COARSE_NS + _WINDOW_NS)
    if (runaway := np.array([i.runaway_sigma for i in intervals])).any():
        variance += (elapsed_ns * each(runaway / NS) * ~overdue) ** 2
    events["sigma_ns"] = np.sqrt(variance, out=variance)

    flags = np.repeat(inherited.astype(np.uint32), lengths)
    flags[overdue] |= Flag.HOLDOVER.value
    if unlabelled.any() or ticks.max() >= COUNT_MAX:
        flags[np.broadcast_to(unlabelled, len(flags))] |= Flag.NO_TIME.value
        flags[(ticks >= COUNT_MAX) & ~unlabelled] |= (Flag.NO_TIME | Flag.SATURATED).value
    complete(events, gps_ns, ps, flags, delays, leaps)
    return events


def complete(
    events: Events,
    gps_ns: Nanoseconds,
    ps: NDArray[np.int64],
    flags: NDArray[np.uint32],
    delays: Delays,
    leaps: LeapTable,
) -> None:
    """Fills in the times and flags, in any format. Before delays, an event is `ps` after `gps_ns`."""
    delay_ps, uncalibrated = delays.at(leaps.to_unix(gps_ns + ps // 1000)[0], events["channel"])
    ps = ps + delay_ps
    ns = ps // 1000
    events["ps"], gps_ns = ps - ns * 1000, gps_ns + ns
    events["gps_ns"] = gps_ns
    events["unix_ns"], in_leap = leaps.to_unix(gps_ns)

    flags[uncalibrated] |= Flag.UNCALIBRATED.value
    flags[in_leap] |= Flag.LEAP_SECOND.value
    timeless = flags & Flag.NO_TIME.value != 0
    if timeless.any():  # what is said of a time's quality does not apply
        flags[timeless] &= _WITHOUT_TIME.value
        for name, value in (("unix_ns", NO_TIME), ("gps_ns", NO_TIME), ("ps", 0), ("sigma_ns", np.nan)):
            events[name][timeless] = value
    events["flags"] = flags
