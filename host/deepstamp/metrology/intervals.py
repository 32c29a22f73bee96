"""One measured interval from whatever gives it: a value, a log, two tables of events, a looped output."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..events import FINE_SIGMA_NS, Events, Flag
from ..formats.fine import LINK_LANE
from ..formats.records import TICK_NS
from ..stats.arrays import Floats
from ..stats.robust import mad_sigma
from ..tables import read_events, read_metadata, uncertainty
from ..time.scales import COARSE_NS
from .estimators.pairing import pair_nearest
from .inputs.counter_logs import read_log
from .line_errors import line_error
from .readings import USUAL_COUNTER, CounterSetup, DelayError, Measured, Readings, average

# These say nothing against the difference of two nearby times.
HARMLESS = Flag.UNVERIFIED | Flag.AFTER_LOSS | Flag.LEAP_SECOND | Flag.PULSE_UNKNOWN | Flag.NOT_GPS
HARMLESS |= Flag.OTHER_SCALE | Flag.PROVISIONAL
_LOOKS_LIKE_A_VALUE = re.compile(r"\s*[+\u2212-]?[0-9.,]+([eE][+-]?[0-9]+)?\s*([^\W\d_]{1,3}|$)\s*($|[+±])")
_LONGEST_LOOP_NS = 1000
# Unrelated events, each paired with its nearest, scatter by 0.3 or more of the busier channel's spacing.
_MOST_SCATTER_PER_SPACING = 0.05


def is_value(text: str) -> bool:
    return bool(_LOOKS_LIKE_A_VALUE.match(text)) and not Path(text).is_file()


def split_channel(text: str) -> tuple[Path, int | None]:
    """`events.csv:3` is channel 3 of that file."""
    match = re.fullmatch(r"(.+):([0-9]{1,2})", text)
    return (Path(match[1]), int(match[2])) if match and not Path(text).exists() else (Path(text), None)


def _good(name: str, events: Events, channel: int | None, harmless: Flag) -> tuple[Events, tuple[str, ...]]:
    present = np.unique(events["channel"]).tolist()
    if not present or (len(present) > 1 if channel is None else channel not in present):
        listed = ", ".join(map(str, present)) or "none"
        raise InputError(f"{name}: name one of its channels, as in FILE:0; those with events: {listed}")
    mine = events if channel is None else events[events["channel"] == channel]
    good = mine[mine["flags"] | harmless.value == harmless.value]
    if not len(good):
        raise InputError(f"{name}: all its events are flagged, the first {Flag(int(mine['flags'][0])).words}")
    warnings = (f"{name}: left out {len(mine) - len(good)} flagged events",) * (len(good) < len(mine))
    return good[np.argsort(good["gps_ns"], kind="stable")], warnings


def _errors_of_delays(metadata: list[dict[str, Any]], start: Events, stop: Events) -> dict[DelayError, float]:
    """How much each error of the delays that `decode` applied moves the stops minus the starts."""
    errors_ns: dict[DelayError, float] = defaultdict(float)
    both = uncertainty.of_two_tables(metadata[0], metadata[1], (start, stop))
    for sign, described, terms in zip((-1, 1), metadata, both, strict=True):
        for name, sigma_ns, source in terms:
            if uncertainty.is_of_a_slave(name) and described.get("slave"):
                name = f"{described['slave']} {name}"
            errors_ns[DelayError(name, source or f"side {sign}")] += sign * (sigma_ns or 0.0)
    return dict(errors_ns)


def _check_same_pulses(name: str, differences_ns: Floats, a: Events, b: Events) -> None:
    """Refuses pairs that are only neighbours by chance. `a` and `b` are all the events, paired or not."""
    if len(differences_ns) < 2:
        return
    spacing_ns = min(np.ptp(side["gps_ns"]) / (len(side) - 1) for side in (a, b))
    scatter_ns = mad_sigma(differences_ns)
    if scatter_ns > _MOST_SCATTER_PER_SPACING * spacing_ns:
        raise InputError(
            f"{name}: these are not the same pulses, since their differences scatter by {scatter_ns:.0f} ns "
            f"and events come every {spacing_ns:.0f} ns; split one signal between the two channels, and "
            "check their numbers"
        )


def between_events(start: str, stop: str) -> Readings:
    """The tags of `stop` minus those of `start`, each a table of events as `FILE` or `FILE:CHANNEL`."""
    sides = [split_channel(text) for text in (start, stop)]
    tables = {path: read_events(path) for path in dict(sides)}
    (a, about_a), (b, about_b) = (
        _good(text, tables[path], channel, HARMLESS)
        for text, (path, channel) in zip((start, stop), sides, strict=True)
    )
    if np.array_equal(a[["channel", "gps_ns", "ps"]], b[["channel", "gps_ns", "ps"]]):
        raise InputError(f"{start} and {stop} are the same events; give two channels or two Slaves")
    in_a, in_b = pair_nearest(a["gps_ns"], b["gps_ns"])
    name, warnings = f"{stop} - {start}", about_a + about_b
    if not len(in_a):
        raise InputError(f"{name}: no two events are within half a second; give tables of the same pulses")
    if alone := len(a) + len(b) - 2 * len(in_a):
        warnings += (f"{name}: left out {alone} events that have no partner",)
    ns = (b["gps_ns"][in_b] - a["gps_ns"][in_a]) + (b["ps"][in_b] - a["ps"][in_a]) / 1000
    _check_same_pulses(name, ns, a, b)
    a, b = a[in_a], b[in_b]

    metadata = [read_metadata(path) for path, _ in sides]
    summaries = [each.get("summary") for each in metadata]
    ends = [
        line_error(summary, int(own["channel"][0])).of_events(own)
        for summary, own in zip(summaries, (a, b), strict=True)
    ]
    shared_ns = [end.offset_sigma_ns for end in ends]
    if len(tables) > 1:  # two Slaves: their links' errors do not cancel
        shared_ns += [line_error(summary, LINK_LANE).offset_sigma_ns for summary in summaries]
    for text, own, end in zip((start, stop), (a, b), ends, strict=True):
        if (
            not end.offset_sigma_ns
            and np.median(own["sigma_ns"]) < FINE_SIGMA_NS
            and np.std(ns) < TICK_NS / 10
        ):
            warnings += (
                f"{text}: its metadata does not give the errors of fine times, so the uncertainty is that "
                "of a tick; give the table as decode wrote it, and keep a CSV's .json file beside it",
            )
    return Readings(
        name,
        ns,
        a["unix_ns"],
        tick_ns=TICK_NS,
        is_fine=all(end.is_fine for end in ends),
        lines_ns=math.hypot(*shared_ns),
        warnings=warnings,
        delays_ns=_errors_of_delays(metadata, a, b),
    )


def measure(source: str | Sequence[str], where: str, setup: CounterSetup = USUAL_COUNTER) -> Measured:
    """Stop minus start, from a value, a counter's log, or two tables of events, the start's first.

    `where` names the source in an error.
    """
    texts = [source] if isinstance(source, str) else list(source)
    if len(texts) == 1 and is_value(texts[0]):
        return Measured.parse(texts[0], where)
    if len(texts) == 1:
        return average(read_log(Path(texts[0]), setup.unit), setup)
    if len(texts) != 2 or any(map(is_value, texts)):
        raise InputError(f"{where}: give one value, one log, or two tables of events")
    return average(between_events(*texts))


def looped_output(source: str) -> Measured:
    """From a start edge at the link pin to the edge of `reference0` at an input, from `RAW:CHANNEL`.

    The stream is decoded with no delay and no Clock Bias, which puts start edges on whole tenths of a
    second.
    """
    from ..decode.decoder import Decoder
    from ..decode.from_files import decode_files
    from ..raw.find import select

    path, channel = split_channel(source)
    decoder = Decoder(bias="none")
    events = np.concatenate(list(decode_files(select([path], None, None)[0], decoder)))
    good, warnings = _good(source, events, channel, HARMLESS | Flag.BIAS_PREDICTED)
    ns = (good["gps_ns"] + COARSE_NS // 2) % COARSE_NS - COARSE_NS // 2 + good["ps"] / 1000
    if not 0 <= np.median(ns) < _LONGEST_LOOP_NS or np.median(np.abs(ns)) >= _LONGEST_LOOP_NS:
        raise InputError(
            f"{source}: its events do not come just after the start edges; wire reference0 to that "
            "channel, and stamp its rising edge"
        )
    ends = [line_error(decoder.summary(), lane) for lane in (LINK_LANE, int(good["channel"][0]))]
    readings = Readings(
        source,
        ns,
        good["unix_ns"],
        tick_ns=TICK_NS,
        is_fine=all(end.is_fine for end in ends),
        lines_ns=math.hypot(*(end.offset_sigma_ns for end in ends)),
        warnings=warnings,
    )
    return average(readings)
