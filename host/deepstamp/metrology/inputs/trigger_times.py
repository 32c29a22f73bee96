"""Events from a counter that a trigger starts and the next second's pulse stops."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...events import EVENT, NO_TIME, Events, Flag
from ...formats.records import CHANNELS
from ...site.chain import Delays
from ...stats.arrays import Floats, Integers, Mask
from ...tables import EventWriter, describe
from ...time.scales import NS, leap_table
from ..readings import USUAL_COUNTER, CounterSetup, Readings

TIME_SCALE = "the clock whose pulses stopped the counter"
HOST_CLOCK_NS = NS // 4  # how far from the pulse the host may date a reading
_MOST_SLIPPED = 0.1


def _slipped(stops_s: Floats, seconds: Integers) -> Mask:
    """Where the host's seconds and the counter's own disagree. If that is common, neither is believed."""
    counted = np.diff(stops_s)
    slips = np.cumsum(np.append(0, np.where(counted < 0, 0, np.rint(counted - np.diff(seconds)))))
    odd = slips != np.quantile(slips, 0.5, method="lower")
    return np.asarray(odd | (odd.mean() > _MOST_SLIPPED))


def trigger_events(
    readings: Readings, delays: Delays, channel: int = 0, setup: CounterSetup = USUAL_COUNTER
) -> Events:
    """Each trigger's time: the whole second nearest its reading's date, less the interval, plus `delays`.

    A reading that is dated far from any second, or is longer than one, gives an event without a time.
    """
    if not 0 <= channel < CHANNELS:
        raise InputError(f"--channel is {channel}; it must be 0 to {CHANNELS - 1}")
    if readings.unix_ns is None or readings.one_input:
        raise InputError(
            f"{readings.name} has no dated intervals; it needs a column unix_ns, with the date of each "
            "reading's stop pulse"
        )
    whole_ns = (readings.unix_ns + NS // 2) // NS * NS
    timed = (np.abs(readings.unix_ns - whole_ns) <= HOST_CLOCK_NS) & (readings.ns >= 0)
    timed &= readings.ns <= NS + 1000
    pulse_ns, near_leap = leap_table().from_unix(whole_ns)
    doubtful = near_leap | leap_table().from_unix(whole_ns + NS)[1]  # hosts step or smear a leap second
    if readings.counter_s is not None and timed.any():
        doubtful[timed] |= _slipped((readings.counter_s + readings.ns / NS)[timed], pulse_ns[timed] // NS)

    events = np.zeros(len(timed), EVENT)
    leaps = leap_table()
    events["channel"] = channel
    ps = -np.rint(np.where(timed, readings.ns, 0) * 1000).astype(np.int64)
    added_ps, uncalibrated = delays.at(leaps.to_unix(pulse_ns + ps // 1000)[0], events["channel"])
    ns, events["ps"] = np.divmod(ps + added_ps, 1000)
    events["gps_ns"] = pulse_ns + ns
    events["unix_ns"], in_leap = leaps.to_unix(events["gps_ns"])
    events["sigma_ns"] = np.hypot(setup.sigma_ns, setup.timebase * readings.ns)
    for which, flag in (
        (doubtful, Flag.TIME_STEP),
        (uncalibrated, Flag.UNCALIBRATED),
        (events["unix_ns"] > delays.provisional_after_ns, Flag.PROVISIONAL),
        (in_leap, Flag.LEAP_SECOND),
    ):
        events["flags"][which] |= flag.value
    blank = {"unix_ns": NO_TIME, "gps_ns": NO_TIME, "ps": 0, "sigma_ns": np.nan, "flags": Flag.NO_TIME.value}
    for name, value in blank.items():
        events[name][~timed] = value
    return events


def write_triggers(
    writer: EventWriter,
    readings: Readings,
    delays: Delays,
    channel: int,
    setup: CounterSetup,
    inputs: Sequence[Path] = (),
) -> dict[str, Any]:
    """Writes the events with their metadata, and returns the totals."""
    events = trigger_events(readings, delays, channel, setup)
    counts = {flag.words: int(np.count_nonzero(events["flags"] & flag.value)) for flag in Flag}
    flags = {word: count for word, count in counts.items() if count}
    warnings = ["triggers that came while the counter was busy are missing, and are not counted"]
    if "no_time" in flags or "time_step" in flags:
        warnings.append("some readings cannot be given their second; the host's clock must be within 0.25 s")
    if not delays.terms:
        warnings.append(
            "no delay was applied: these are the times at the counter's input; give --site to apply the "
            "delays"
        )
    totals = {"events": len(events), "flagged": int(np.count_nonzero(events["flags"])), "flags": flags}
    about = {"method": "counter", "bias": "none", "time_scale": TIME_SCALE, "counter": readings.name}
    writer.write(events)
    times = events["unix_ns"][events["unix_ns"] != NO_TIME]
    span_ns = (int(times.min()), int(times.max())) if len(times) else None
    summary = totals | about | {"delays": delays.describe(span_ns), "warnings": warnings}
    writer.close(describe(summary, delays.site.path, inputs))
    return totals | {"event_warnings": warnings}
