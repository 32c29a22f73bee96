"""The chain of delays between an event and the time scale. See docs/reference/site.md."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..files import revision
from ..tables.uncertainty import BULLETIN, TIE
from ..time.scales import NEVER, Nanoseconds, laboratory_of
from ..time.text import format_time
from .entries import ALWAYS, Calibration, Delay, Series, Term, Thermal
from .model import Site, SlaveSite

if TYPE_CHECKING:
    from .series import Curve


def fixed_sigma_ps(entry: Calibration) -> float:
    """An entry's uncertainty apart from its table's. A swing is the limit of a flat distribution."""
    if not isinstance(fiber := entry.varying, Thermal):
        return float(entry.sigma_ps)
    return math.hypot(entry.sigma_ps, fiber.ps_per_kelvin * fiber.swing_kelvin / math.sqrt(3))


def table_of(entry: Calibration) -> Series | None:
    """The table of delays or temperatures that an entry follows, or None if the entry is fixed."""
    return entry.varying.log if isinstance(entry.varying, Thermal) else entry.varying


def terms_of(site: Site, slave: SlaveSite) -> Iterator[Term]:
    """The terms of one Slave's chain that have a value, in order from the time scale to the detector."""
    terms = [
        Term(BULLETIN, site.utc_circular_t, 1, note=f"UTC minus {site.utc_name}"),
        Term(TIE, site.utc_offset, 1, note=f"{site.utc_name} minus the receiver's time scale"),
        Term("antenna_delay", site.antenna_delay, 1),
        Term("pulse_cable_delay", site.pulse_cable_delay, 1),
        Term("compensated_delay", site.compensated_delay, -1),
        *(term._replace(name=f"chain.{term.name}") for term in site.chain),
        Term("fiber_delay", slave.fiber_delay, 1),
        *(term._replace(name=f"slave.chain.{term.name}") for term in slave.chain),
    ]
    for n, channel in slave.channels.items():
        terms.append(Term(f"channels.{n}.delay", channel.delay, -1, channel=n, note=channel.name))
        terms += (term._replace(name=f"channels.{n}.chain.{term.name}", channel=n) for term in channel.chain)
    return (term for term in terms if term.delay)


def _load(site: Site, term: Term, entry: Calibration, table: Series) -> "Curve":
    from .circular_t import UtcOffsets
    from .series import Curve

    if term.name == BULLETIN:
        return UtcOffsets.read(table.path, laboratory_of(site.utc_name) or "").curve()
    if isinstance(entry.varying, Thermal):
        return Curve.of_temperatures(table, entry.varying)
    curve = Curve.of_delays(table)
    if term.name == "fiber_delay" and entry.ps + curve.ps.min() < 0:
        raise InputError(
            f"{table.path} makes fiber_delay negative; it must be the time that the signal takes"
        )
    return curve


def _start_text(entry: Calibration) -> str | None:
    return None if entry.from_unix_ns == ALWAYS else format_time(entry.from_unix_ns, 6)


@dataclass(frozen=True)
class Delays:
    """The delays of one Slave, summed for any time. The tables that they name are read when it is made."""

    site: Site
    slave: SlaveSite
    terms: tuple[Term, ...] = field(init=False, compare=False)
    curves: dict[Calibration, "Curve"] = field(init=False, compare=False, repr=False)
    _revisions: dict[Calibration, tuple[int, ...]] = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        terms = tuple(terms_of(self.site, self.slave))
        tables = [(term, e, table) for term in terms for e in term.delay if (table := table_of(e))]
        object.__setattr__(self, "_revisions", {entry: revision(table.path) for _, entry, table in tables})
        curves = {entry: _load(self.site, term, entry, table) for term, entry, table in tables}
        object.__setattr__(self, "terms", terms)
        object.__setattr__(self, "curves", curves)

    @classmethod
    def of(cls, site: Site, slave: str | None = None) -> Self:
        """The delays of the Slave with this name, or of the only Slave.

        A site without Slaves gives the terms that are common to all.
        """
        name = site.slave_name(slave)
        return cls(site, SlaveSite() if name is None else site.slaves[name])

    def reload(self) -> list[str]:
        """Reads again each table that has changed. One that is now faulty keeps its rows, with a warning."""
        warnings = []
        for term in self.terms:
            for entry in term.delay:
                if (table := table_of(entry)) and (latest := revision(table.path)) != self._revisions[entry]:
                    self._revisions[entry] = latest
                    try:
                        self.curves[entry] = _load(self.site, term, entry, table)
                    except InputError as error:
                        warnings.append(f"{error}; {term.name} keeps the rows that were read before")
        return warnings

    def evaluate(
        self, delay: Delay, unix_ns: Nanoseconds
    ) -> tuple[NDArray[np.int64], NDArray[np.float64], NDArray[np.bool_]]:
        """One term's picoseconds without its sign, their uncertainty, and where they are only borrowed."""
        place = np.searchsorted([entry.from_unix_ns for entry in delay], unix_ns, "right") - 1
        which = np.maximum(place, 0)
        ps = np.array([entry.ps for entry in delay], np.int64)[which]
        sigma_ps = np.array([fixed_sigma_ps(entry) for entry in delay])[which]
        borrowed = (place < 0) | np.array([not entry.measured for entry in delay])[which]
        for n, entry in enumerate(delay):
            if (curve := self.curves.get(entry)) and (mine := which == n).any():
                change_ps, spread_ps, covered = curve.at(unix_ns[mine])
                ps[mine] += np.rint(change_ps).astype(np.int64)
                sigma_ps[mine] = np.hypot(sigma_ps[mine], spread_ps)
                borrowed[mine] |= ~covered
        return ps, sigma_ps, borrowed

    def at(
        self, unix_ns: Nanoseconds, channels: NDArray[np.int8]
    ) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
        """Picoseconds to add, and which events borrow a value because no date or table covers them."""
        total = np.zeros(len(unix_ns), np.int64)
        uncalibrated = np.zeros(len(unix_ns), bool)
        if not len(unix_ns):
            return total, uncalibrated
        common = 0
        by_channel = np.zeros(256, np.int64)
        dated = any(term.delay[-1].from_unix_ns != ALWAYS for term in self.terms)
        earliest = int(unix_ns.min()) if dated else ALWAYS
        for _, delay, sign, channel, _ in self.terms:
            newest = delay[-1]
            if newest.from_unix_ns > earliest or newest in self.curves or not newest.measured:
                mine = slice(None) if channel is None else channels == channel
                ps, _, borrowed = self.evaluate(delay, unix_ns[mine])
                total[mine] += sign * ps
                uncalibrated[mine] |= borrowed
            elif channel is None:
                common += sign * newest.ps
            else:
                by_channel[channel] += sign * newest.ps
        total += (by_channel + common)[channels] if by_channel.any() else common
        return total, uncalibrated

    @cached_property
    def fixed_ps(self) -> NDArray[np.int64] | None:
        """What `at` gives for each channel, if that is measured and the same at all times; else None."""
        for term in self.terms:
            newest = term.delay[-1]
            if newest.from_unix_ns != ALWAYS or newest in self.curves or not newest.measured:
                return None
        channels = np.arange(256).astype(np.int8)  # a damaged event may show any
        return self.at(np.zeros(len(channels), np.int64), channels)[0]

    @property
    def provisional_after_ns(self) -> int:
        """The Unix time after which the delays hold a prediction of Circular T; else `NEVER`."""
        return min((curve.predicted_after_ns for curve in self.curves.values()), default=NEVER)

    def sigma_ps(self, unix_ns: Nanoseconds, channels: NDArray[np.int8]) -> NDArray[np.float64]:
        """The uncertainty of what `at` gives, if the terms are independent. It is shared between events."""
        variance = np.zeros(len(unix_ns))
        for term in self.terms:
            mine = slice(None) if term.channel is None else channels == term.channel
            variance[mine] += self.evaluate(term.delay, unix_ns[mine])[1] ** 2
        return np.sqrt(variance)

    @cached_property
    def jitters(self) -> dict[int, Delay]:
        """The detector's jitter, for each channel whose site states one."""
        return {number: channel.jitter for number, channel in self.slave.channels.items() if channel.jitter}

    def jitter_ns(self, unix_ns: Nanoseconds, channels: NDArray[np.int8]) -> NDArray[np.float64]:
        """The rms scatter that its detector adds to each event's time. It is 0 where none is stated."""
        jitter_ns = np.zeros(len(unix_ns))
        for number, jitter in self.jitters.items():
            mine = channels == number
            jitter_ns[mine] = self.evaluate(jitter, unix_ns[mine])[0] / 1000
        return jitter_ns

    def describe_jitters(self) -> dict[str, list[dict[str, Any]]]:
        """The entries of each channel's jitter, for the summary."""
        return {
            str(number): [{"from": _start_text(entry), "rms_ns": entry.ps / 1000} for entry in jitter]
            for number, jitter in self.jitters.items()
        }

    def describe(self, span_ns: tuple[int, int] | None = None) -> dict[str, list[dict[str, Any]]]:
        """Each term's entries, for the summary. `added_ns` has the sign with which it enters a time.

        `span_ns` is the first and last Unix time of the events. For an entry that varies, `added_ns` is
        the mean over that span, and `sigma_ns` the largest there; without a span, over its whole table.
        An entry that holds at no time in the span has `used` false.
        """
        described: dict[str, list[dict[str, Any]]] = {}
        for term in self.terms:
            changes_ns = [entry.from_unix_ns for entry in term.delay[1:]]
            described[term.name] = []
            for entry, start, end in zip(
                term.delay, [ALWAYS, *changes_ns], [*changes_ns, NEVER], strict=True
            ):
                if span_ns is None:
                    about = self._described(term, entry, None)
                elif start <= span_ns[1] and span_ns[0] < end:
                    about = self._described(term, entry, (max(start, span_ns[0]), min(end, span_ns[1])))
                else:
                    about = self._described(term, entry, None) | {"used": False}
                described[term.name].append(about)
        return described

    def _described(self, term: Term, entry: Calibration, span_ns: tuple[int, int] | None) -> dict[str, Any]:
        described: dict[str, Any] = {
            "from": _start_text(entry),
            "added_ns": term.sign * entry.ps / 1000,
            "sigma_ns": round(fixed_sigma_ps(entry)) / 1000,
        }
        if table := table_of(entry):
            curve = self.curves[entry]
            times = curve.unix_ns
            if span_ns:
                times = np.append(times[(span_ns[0] < times) & (times < span_ns[1])], span_ns)
            change_ps, spread_ps, _ = curve.at(times)
            range_ps = term.sign * (entry.ps + curve.ps)
            described |= {
                "added_ns": term.sign * round(entry.ps + change_ps.mean()) / 1000,
                "sigma_ns": round(math.hypot(entry.sigma_ps, spread_ps.max())) / 1000,
                "series": str(table.path),
                "range_ns": [round(range_ps.min()) / 1000, round(range_ps.max()) / 1000],
                "covers": [format_time(curve.starts_ns[0], 6), format_time(curve.ends_ns[-1], 6)],
            }
        if term.name == TIE:
            described["time_scale"] = self.site.utc_name
        if term.name == BULLETIN:
            described["laboratory"] = laboratory_of(self.site.utc_name)
            described["provisional_after"] = format_time(self.provisional_after_ns)
        return described if entry.measured else described | {"measured": False}
