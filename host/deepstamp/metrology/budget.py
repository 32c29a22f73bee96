"""The delay chain term by term, with its total uncertainty: of a site, of a table, or of a difference."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..formats.records import CHANNELS
from ..site import Site
from ..site.chain import Delays, table_of
from ..site.entries import ALWAYS, Term, Thermal
from ..tables import uncertainty
from ..tables.uncertainty import CommonTerm, Terms
from ..tables.usable import decoding_warnings
from ..time.text import format_time

SIGN = "added_ns is added to an event's time; uncertainties are standard ones, taken as independent"
_ANTENNA = "antenna_delay"
_PULSE_CABLE = "pulse_cable_delay"
_SETTING = "compensated_delay"  # is read off the receiver, and so is exact


@dataclass(frozen=True)
class Line:
    """One term. It is not `calibrated` if an event at that moment would be flagged for it."""

    name: str
    added_ns: float
    sigma_ns: float
    channel: int | None
    calibrated: bool
    note: str


def _total(lines: Sequence[Line]) -> tuple[float, float]:
    return round(sum(line.added_ns for line in lines), 3), math.hypot(*(line.sigma_ns for line in lines))


@dataclass(frozen=True)
class Budget:
    """`accuracy_ns` is the receiver's own, which is no delay but is as common to all events.

    If the budget `is_whole`, its lines need no such accuracy beside them, as when a tie replaces it.
    `jitters_ns` has the detectors' jitters by channel. They differ from event to event, and are in no total.
    """

    lines: tuple[Line, ...]
    slave: str | None
    channel: int | None
    unix_ns: int | None
    accuracy_ns: float | None
    time_scale: str
    warnings: tuple[str, ...]
    is_whole: bool = False
    jitters_ns: Mapping[int, float] = field(default_factory=dict)

    def total(self, channel: int | None) -> tuple[float, float]:
        """The nanoseconds added to a channel's events, and their uncertainty. None: the common terms."""
        return _total([line for line in self.lines if line.channel in (None, channel)])

    def summary(self) -> dict[str, Any]:
        """As `budget --json` prints it."""
        total, sigma = self.total(self.channel)
        absolute = sigma if self.is_whole else None
        if self.accuracy_ns is not None:
            absolute = math.hypot(sigma, self.accuracy_ns)
        channels = sorted({line.channel for line in self.lines if line.channel is not None})
        return {
            "total_ns": total,
            "sigma_ns": sigma,
            "sign": SIGN,
            "receiver_accuracy_ns": self.accuracy_ns,
            "absolute_sigma_ns": absolute,
            "time_scale": self.time_scale,
            "slave": self.slave,
            "channel": self.channel,
            "at": None if self.unix_ns is None else format_time(self.unix_ns),
            "terms": [asdict(line) for line in self.lines],
            "channels": {
                str(n): dict(zip(("total_ns", "sigma_ns"), self.total(n), strict=True)) for n in channels
            },
            "jitters_ns": {str(n): ns for n, ns in self.jitters_ns.items()},
            "warnings": list(self.warnings),
        }


def _line(delays: Delays, term: Term, unix_ns: int | None) -> Line:
    if unix_ns is None:
        newest = term.delay[-1]
        unix_ns = newest.from_unix_ns
        if curve := delays.curves.get(newest):
            unix_ns = max(unix_ns, min(int(curve.unix_ns[-1]), curve.predicted_after_ns))
    (ps,), (sigma_ps,), (borrowed,) = delays.evaluate(term.delay, np.array([unix_ns], np.int64))
    entry = next((e for e in reversed(term.delay) if e.from_unix_ns <= unix_ns), term.delay[0])
    notes = [term.note]
    if entry.from_unix_ns != ALWAYS:
        notes.append(f"from {format_time(entry.from_unix_ns)}")
    if table := table_of(entry):
        notes.append(f"follows {table.path.name}")
        if unix_ns > delays.curves[entry].predicted_after_ns:
            notes.append("provisional")
    elif isinstance(fiber := entry.varying, Thermal):
        notes.append(
            f"temperature moves it by up to {abs(fiber.ps_per_kelvin) * fiber.swing_kelvin / 1000:.3g} ns"
        )
    return Line(
        name=term.name,
        added_ns=term.sign * int(ps) / 1000,
        sigma_ns=float(sigma_ps) / 1000,
        channel=term.channel,
        calibrated=not borrowed,
        note="; ".join(filter(None, notes)),
    )


def _warnings(lines: Sequence[Line]) -> list[str]:
    """About the terms that make the total look better than it is."""
    warnings = []
    if blind := [
        line.name for line in lines if line.added_ns and not line.sigma_ns and line.name != _SETTING
    ]:
        warnings.append(
            f"no uncertainty is stated for {', '.join(blind)}, so the total's uncertainty is too small; "
            "write each delay as in '505 ns +- 1 ns'"
        )
    if borrowed := [line.name for line in lines if not line.calibrated]:
        warnings.append(
            f"nothing covers this time for {', '.join(borrowed)}, so events are flagged uncalibrated; add a "
            "value for this date to site.toml"
        )
    return warnings


def _never_measured(lines: Sequence[Line], needed: Sequence[str] = ()) -> list[str]:
    """A warning for each delay that is 0 with no uncertainty, or that is `needed` and not there at all."""
    names = [line.name for line in lines]
    blank = [name for name in needed if name not in names]
    blank += [line.name for line in lines if not (line.added_ns or line.sigma_ns) and line.name != _SETTING]
    return [f"{name} was never measured, and counts as 0; give its value and uncertainty" for name in blank]


def _check_channel(channel: int | None) -> None:
    if channel is not None and not 0 <= channel < CHANNELS:
        raise InputError(f"--channel is {channel}; it must be 0 to {CHANNELS - 1}")


def delay_budget(
    site: Site, slave: str | None = None, channel: int | None = None, unix_ns: int | None = None
) -> Budget:
    """The terms that `decode` applies at `unix_ns`, or else each one's newest value."""
    _check_channel(channel)
    slave = site.slave_name(slave)
    delays = Delays.of(site, slave)
    terms = [term for term in delays.terms if channel is None or term.channel in (None, channel)]
    lines = tuple(_line(delays, term, unix_ns) for term in terms)
    is_tied = uncertainty.is_tied(CommonTerm(line.name, line.sigma_ns) for line in lines)

    warnings = []
    if slave and not delays.slave.fiber_delay:
        warnings.append(
            f"{slave} has no fiber_delay, so its times are early by that delay; set it in site.toml"
        )
    warnings += _warnings(lines)
    scale = site.utc_name if site.utc_offset else "the receiver's"
    if site.utc_circular_t and not site.utc_offset:
        scale = f"UTC, once correct has applied a link to {site.utc_name}"
        warnings += _never_measured(lines, [_PULSE_CABLE])
        warnings.append("the link's uncertainty is not in the site; give the corrected table to --events")
        accuracy_ns = None
    else:
        scale = "UTC" if site.utc_circular_t else scale
        warnings += _never_measured(lines, [_ANTENNA, _PULSE_CABLE])
        accuracy_ns = None if is_tied or site.accuracy_ps is None else site.accuracy_ps / 1000
        if accuracy_ns is None and not is_tied:
            warnings.append("the receiver's own accuracy is not stated; set accuracy under [receiver]")
    jitters_ns = {
        number: _line(delays, Term("jitter", jitter, sign=1), unix_ns).added_ns
        for number, jitter in delays.jitters.items()
        if channel in (None, number)
    }
    return Budget(
        lines, slave, channel, unix_ns, accuracy_ns, scale, tuple(warnings), is_tied, jitters_ns=jitters_ns
    )


def _line_of_table(term: CommonTerm, entries: Sequence[Mapping[str, Any]]) -> Line:
    used = [entry for entry in entries if entry.get("used", True)]
    notes = []
    if len(used) > 1:
        notes.append(f"the last of {len(used)} values, and the largest uncertainty")
    elif used and "series" in used[0]:
        notes.append("varies with time: the mean value, and the largest uncertainty")
    if term.sigma_ns is None:
        notes.append("no uncertainty is stated")
    return Line(
        name=term.name,
        added_ns=used[-1]["added_ns"] if used else 0.0,
        sigma_ns=term.sigma_ns or 0.0,
        channel=uncertainty.channel_of(term.name),
        calibrated=all(entry.get("measured", True) for entry in used),
        note="; ".join(notes),
    )


def _unstated(terms: Terms) -> list[str]:
    names = [term.name for term in terms if term.sigma_ns is None]
    return (
        [
            f"no uncertainty is stated for {', '.join(names)}, so the total's uncertainty is too small; "
            "write each delay as in '505 ns +- 1 ns'"
        ]
        if names
        else []
    )


def _missing_delays(metadata: Mapping[str, Any], terms: Terms) -> list[str]:
    """A warning for each delay that every installation has, and that these events were decoded without."""
    needed = [_PULSE_CABLE, "fiber_delay"]
    correction = metadata.get("correction") or {}
    if not correction.get("holds_antenna_delay"):
        needed.insert(0, _ANTENNA)
    names = {term.name for term in terms}
    if uncertainty.UNKNOWN_DELAYS in names or "reference_channel" in correction:  # there they cancel
        return []
    return _never_measured([], [name for name in needed if name not in names])


def table_budget(metadata: Mapping[str, Any], channel: int | None = None) -> Budget:
    """All that is common to the times of an event table, from its metadata."""
    _check_channel(channel)
    terms = uncertainty.of_table(metadata)
    if channel is not None:
        terms = uncertainty.of_one_channel(terms, [channel])
    summary = metadata.get("summary") or {}
    delays = summary.get("delays") or {}
    warnings = _unstated(terms) + _missing_delays(metadata, terms)
    flags = (metadata.get("correction") or summary).get("flags") or {}
    for word in ("uncalibrated", "other_scale", "provisional"):
        if flags.get(word):
            warnings.append(f"{flags[word]} of the events are flagged {word}")
    if metadata.get("bias") == "none":
        warnings.append("these times are on the receiver's own clock, whose offset is not in this budget")
    return Budget(
        lines=tuple(_line_of_table(term, delays.get(term.name, ())) for term in terms),
        slave=metadata.get("slave"),
        channel=channel,
        unix_ns=None,
        accuracy_ns=None,
        time_scale=metadata.get("time_scale") or "not stated",
        warnings=tuple(warnings),
        is_whole=not _unstated(terms),
    )


def _label(budget: Budget) -> str:
    return budget.slave or "the site"


def _difference(a: Budget, b: Budget, terms: tuple[Terms, Terms]) -> Budget:
    """A minus B. `terms` tell which of their lines are one and the same error."""
    labels = (_label(a), _label(b)) if a.slave != b.slave else ("A", "B")
    lines = {}
    kept = []
    for budget, label, sign, own in zip((a, b), labels, (1, -1), terms, strict=True):
        for line in budget.lines:
            name = f"{label} {line.name}"
            lines[name] = replace(line, name=name, added_ns=sign * line.added_ns + 0.0, channel=None)
        kept.append(tuple(t for t in own if uncertainty.channel_of(t.name) in (None, budget.channel)))
    left = uncertainty.difference(kept[0], kept[1], labels)
    ends = [_label(end) if end.channel is None else f"{_label(end)}:{end.channel}" for end in (a, b)]
    return Budget(
        lines=tuple(replace(lines[term.name], sigma_ns=term.sigma_ns or 0.0) for term in left),
        slave=" - ".join(ends),
        channel=None,
        unix_ns=a.unix_ns,
        accuracy_ns=None,
        time_scale="none: this is a difference, and what both ends share has cancelled",
        warnings=tuple(_unstated(left)),
        is_whole=True,
    )


def difference_of_slaves(a: Budget, b: Budget) -> Budget:
    """The budget of a time on one Slave or channel minus a time on another, from two of one site."""

    def terms(budget: Budget) -> Terms:
        return tuple(
            CommonTerm(line.name, line.sigma_ns, f"of {budget.slave}")
            for line in budget.lines
            if uncertainty.is_of_a_slave(line.name)
        )

    found = _difference(a, b, (terms(a), terms(b)))
    warnings = _warnings(found.lines) + _never_measured(found.lines)
    if a.slave != b.slave:
        bare = [end.slave for end in (a, b) if "fiber_delay" not in (line.name for line in end.lines)]
        warnings += [
            f"{slave} has no fiber_delay, so its times are early by that delay; set it in site.toml"
            for slave in bare
        ]
    return replace(found, warnings=tuple(warnings))


def difference_of_tables(
    a: Mapping[str, Any], b: Mapping[str, Any], channels: tuple[int | None, int | None] = (None, None)
) -> Budget:
    """The budget of a time in the table with metadata `a` minus a time in that with `b`."""
    ends = (table_budget(a, channels[0]), table_budget(b, channels[1]))
    found = _difference(*ends, uncertainty.of_two_tables(a, b))
    warnings = [
        f"{label}: {text}"
        for label, metadata in zip("AB", (a, b), strict=True)
        for text in decoding_warnings("the table", metadata)
    ]
    if ends[0].time_scale != ends[1].time_scale:
        warnings.append("the two tables state different time scales; their difference is not in this budget")
    return replace(found, warnings=(*found.warnings, *warnings))
