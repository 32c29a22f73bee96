"""Digests of the settings that an event's time depends on, which show when it must be decoded again."""

from collections.abc import Iterator
from dataclasses import astuple

import numpy as np

from ...site.chain import Delays, fixed_sigma_ps
from ...site.entries import Calibration, Term
from ...site.series import Curve
from ...time.scales import GPS_ZERO_UNIX_S, NEVER, NS
from ..choices import Choices
from ..decoder import DECODING_VERSION
from .job import digest

_LEAP_REACH_NS = 2 * NS


def clock_digest(choices: Choices) -> str:
    """Of the code and the settings that bear on every event."""
    return digest(DECODING_VERSION, choices.labels_right, bool(choices.wrapped), astuple(choices.noise))


def delays_digest(choices: Choices, first_ns: int, last_ns: int, channels: list[int]) -> str:
    """Of the delays and leap seconds of these channels' events, between two Unix times before any delay.

    Names do not count. The delays' uncertainties do, since later commands take them from the Parquet files.
    """
    delays = choices.delays
    jitters = [Term("jitter", jitter, sign=0, channel=number) for number, jitter in delays.jitters.items()]
    terms = [
        (term.sign, term.channel, list(_in_effect(delays, term, first_ns, last_ns)))
        for term in (*delays.terms, *jitters)
        if term.channel is None or term.channel in channels
    ]
    leaps = choices.leaps
    midnights_ns = leaps.changes_gps_ns + (GPS_ZERO_UNIX_S - leaps.offsets_s[1:]) * NS
    passed = leaps.changes_gps_ns[midnights_ns - _LEAP_REACH_NS <= last_ns].tolist()
    return digest(sorted(map(repr, terms)), passed, choices.lacks_fiber_delay)


def delay_bounds_ns(delays: Delays) -> tuple[int, int]:
    """The least and the most that the delays add to any event's time."""
    least_ps = most_ps = 0.0
    for term in delays.terms:
        added_ps = [term.sign * ps for entry in term.delay for ps in _extremes_ps(delays, entry)]
        if term.channel is not None:
            added_ps.append(0)
        least_ps += min(added_ps)
        most_ps += max(added_ps)
    return int(least_ps // 1000) - 1, int(most_ps // 1000) + 2


def _extremes_ps(delays: Delays, entry: Calibration) -> list[float]:
    curve = delays.curves.get(entry)
    return [entry.ps + curve.ps.min(), entry.ps + curve.ps.max()] if curve else [entry.ps]


def _in_effect(delays: Delays, term: Term, first_ns: int, last_ns: int) -> Iterator[object]:
    """The term's entries that apply between the two times. The first also applies before its date."""
    ends_ns = [*(entry.from_unix_ns for entry in term.delay[1:]), NEVER]
    for number, (entry, end_ns) in enumerate(zip(term.delay, ends_ns, strict=True)):
        if end_ns <= first_ns or (number and entry.from_unix_ns > last_ns):
            continue
        begins_ns = min(max(entry.from_unix_ns, first_ns), last_ns + 1)
        yield begins_ns, entry.ps, fixed_sigma_ps(entry), entry.measured
        if curve := delays.curves.get(entry):
            yield _rows_around(curve, begins_ns if number else first_ns, min(end_ns, last_ns))
            if curve.predicted_after_ns < last_ns:
                yield curve.predicted_after_ns


def _rows_around(curve: Curve, first_ns: int, last_ns: int) -> str:
    """A digest of the table's rows that give its values between the two times."""
    start, stop = np.searchsorted(curve.unix_ns, [first_ns, last_ns], "right").tolist()
    rows = slice(max(start - 1, 0), stop + 1)
    steps = slice(max(start - 1, 0), stop)
    columns = (curve.unix_ns, curve.ps, curve.sigma_ps, curve.starts_ns, curve.ends_ns)
    values = [column[rows] for column in columns] + [curve.joined[steps], curve.stepping[steps]]
    return digest([column.tobytes() for column in values])
