"""The delay chain at one moment, term by term, with its total uncertainty."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..formats.records import CHANNELS
from ..site import Site
from ..site.chain import Delays, table_of
from ..site.entries import ALWAYS, Term, Thermal
from ..time.text import format_time

SIGN = "added_ns is added to an event's time; uncertainties are standard ones, taken as independent"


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
    """`accuracy_ns` is the receiver's own, which is no delay but is as common to all events."""

    lines: tuple[Line, ...]
    slave: str | None
    channel: int | None
    unix_ns: int | None
    accuracy_ns: float | None
    time_scale: str
    warnings: tuple[str, ...]

    def total(self, channel: int | None) -> tuple[float, float]:
        """The nanoseconds added to a channel's events, and their uncertainty. None: the common terms."""
        return _total([line for line in self.lines if line.channel in (None, channel)])

    def summary(self) -> dict[str, Any]:
        """As `budget --json` prints it."""
        total, sigma = self.total(self.channel)
        channels = sorted({line.channel for line in self.lines if line.channel is not None})
        return {
            "total_ns": total,
            "sigma_ns": sigma,
            "sign": SIGN,
            "receiver_accuracy_ns": self.accuracy_ns,
            "absolute_sigma_ns": None if self.accuracy_ns is None else math.hypot(sigma, self.accuracy_ns),
            "time_scale": self.time_scale,
            "slave": self.slave,
            "channel": self.channel,
            "at": None if self.unix_ns is None else format_time(self.unix_ns),
            "terms": [asdict(line) for line in self.lines],
            "channels": {
                str(n): dict(zip(("total_ns", "sigma_ns"), self.total(n), strict=True)) for n in channels
            },
            "warnings": list(self.warnings),
        }


def _line(delays: Delays, term: Term, unix_ns: int | None) -> Line:
    if unix_ns is None:
        curve = delays.curves.get(newest := term.delay[-1])
        unix_ns = max(newest.from_unix_ns, int(curve.unix_ns[-1]) if curve else ALWAYS)
    (ps,), (sigma_ps,), (borrowed,) = delays.evaluate(term.delay, np.array([unix_ns], np.int64))
    entry = next((e for e in reversed(term.delay) if e.from_unix_ns <= unix_ns), term.delay[0])
    notes = [term.note]
    if entry.from_unix_ns != ALWAYS:
        notes.append(f"from {format_time(entry.from_unix_ns)}")
    if table := table_of(entry):
        notes.append(f"follows {table.path.name}")
    elif isinstance(fiber := entry.varying, Thermal):
        notes.append(
            f"temperature moves it by up to {abs(fiber.ps_per_kelvin) * fiber.swing_kelvin / 1000:.3g} ns"
        )
    note = "; ".join(filter(None, notes))
    return Line(
        term.name, term.sign * int(ps) / 1000, float(sigma_ps) / 1000, term.channel, not borrowed, note
    )


def delay_budget(
    site: Site, slave: str | None = None, channel: int | None = None, unix_ns: int | None = None
) -> Budget:
    """The terms that `decode` applies at `unix_ns`, or else each one's newest value."""
    if channel is not None and not 0 <= channel < CHANNELS:
        raise InputError(f"--channel is {channel}; it must be 0 to {CHANNELS - 1}")
    slave, delays = site.slave_name(slave), Delays.of(site, slave)
    terms = [term for term in delays.terms if channel is None or term.channel in (None, channel)]
    lines, warnings = tuple(_line(delays, term, unix_ns) for term in terms), []
    if slave and not delays.slave.fiber_delay:
        warnings.append(f"{slave} has no fiber_delay, so its times are early by that delay")
    if blind := [line.name for line in lines if line.added_ns and not line.sigma_ns]:
        warnings.append(f"no uncertainty is stated for {', '.join(blind)}, so the total's is too small")
    if borrowed := [line.name for line in lines if not line.calibrated]:
        warnings.append(
            f"nothing covers this time for {', '.join(borrowed)}; events are flagged uncalibrated"
        )
    if site.accuracy_ps is None:
        warnings.append("the receiver's own accuracy is not stated; set accuracy under [receiver]")
    accuracy_ns = None if site.accuracy_ps is None else site.accuracy_ps / 1000
    scale = site.utc_name or "the receiver's"
    return Budget(lines, slave, channel, unix_ns, accuracy_ns, scale, tuple(warnings))
