"""The uncertainties that all rows of a table share, and how they combine.

See docs/how-it-works/uncertainty.md.

Such a *common term* is not in a row's `sigma_ns`, and does not average down.
"""

import hashlib
import math
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..events import Events
from ..stats.arrays import Floats, Integers
from ..time.text import parse_time

ACCURACY = "receiver"  # its pulse against UTC, from its data sheet
TIE = "utc.offset"  # UTC(k) minus the receiver's time scale
BULLETIN = "utc.circular_t"  # UTC minus UTC(k)
LINK = "link calibration"
UNKNOWN_DELAYS = "delays"  # of a table that does not say which were applied
_OF_A_SLAVE = ("fiber_delay", "slave.", "channels.")
_OF_A_CHANNEL = re.compile(r"channels\.([0-9]+)\.")
_SITE = "site "
_CELL = re.compile(r"([^=|]+)=\s*(\?|[0-9]{1,9}\.?[0-9]*)\s*(?:from ([^|]+))?")


class CommonTerm(NamedTuple):
    """One standard uncertainty. `sigma_ns` is None if the term applies, but nobody stated its size.

    Two terms with the same name and `source` are one and the same error. An empty `source` matches none.
    """

    name: str
    sigma_ns: float | None
    source: str = ""

    def is_same_error(self, other: "CommonTerm") -> bool:
        return bool(self.source) and (self.name, self.source) == (other.name, other.source)


Terms = tuple[CommonTerm, ...]


def source_of(*facts: object) -> str:
    """A short name for whatever these facts identify."""
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:12]


def total_ns(terms: Iterable[CommonTerm]) -> float:
    """The stated terms, added in quadrature."""
    return math.hypot(*(term.sigma_ns or 0.0 for term in terms))


def combined(*groups: Iterable[CommonTerm]) -> Terms:
    """The terms of several steps of one chain. An error that is already there is not counted again.

    Different errors of one name are numbered, so that the names are unique.
    """
    seen: list[CommonTerm] = []
    result: dict[str, CommonTerm] = {}
    for term in (term for group in groups for term in group):
        if any(map(term.is_same_error, seen)):
            continue
        seen.append(term)
        name = term.name
        number = 1
        while name in result:
            number += 1
            name = f"{term.name} {number}"
        result[name] = term._replace(name=name)
    return tuple(result.values())


def largest(groups: Iterable[Iterable[CommonTerm]]) -> Terms:
    """The terms of a table whose parts follow each other in time: each name once, at its largest."""
    result: dict[str, CommonTerm] = {}
    for term in (term for group in groups for term in group):
        known = result.setdefault(term.name, term)
        if term.sigma_ns is None or known.sigma_ns is None:
            result[term.name] = known._replace(sigma_ns=None)
        elif term.sigma_ns > known.sigma_ns:
            result[term.name] = term
    return tuple(result.values())


def difference(a: Terms, b: Terms, labels: tuple[str, str] = ("A", "B")) -> Terms:
    """The terms of A minus B, named with their side's label. An error that both have cancels."""
    result = []
    for label, ours, theirs in ((labels[0], a, b), (labels[1], b, a)):
        for term in ours:
            twin = next(filter(term.is_same_error, theirs), None)
            if twin is None:
                result.append(term._replace(name=f"{label} {term.name}"))
            elif (excess_ns := (term.sigma_ns or 0.0) - (twin.sigma_ns or 0.0)) > 0:
                result.append(CommonTerm(f"{label} {term.name}", excess_ns, term.source))
    return tuple(result)


def entries_at(entries: list[dict[str, Any]], unix_ns: Integers) -> Integers:
    """For each time, which of a summary's dated entries holds. Times before them all borrow the first."""
    starts = [parse_time(entry["from"], "a table's metadata") if entry["from"] else 0 for entry in entries]
    return np.asarray((np.searchsorted(starts, unix_ns, "right") - 1).clip(0))


def jitter_ns(metadata: Mapping[str, Any], events: Events) -> Floats:
    """The part of each event's `sigma_ns` that is its detector's jitter, and that no other event shares."""
    rms_ns = np.zeros(len(events))
    for channel, entries in (metadata.get("summary") or {}).get("jitters", {}).items():
        mine = events["channel"] == int(channel)
        values_ns = np.array([entry["rms_ns"] for entry in entries])
        rms_ns[mine] = values_ns[entries_at(entries, events["unix_ns"][mine])]
    return rms_ns


def _delay_sigma_ns(name: str, entries: list[dict[str, Any]], events: Events | None) -> float | None:
    """What a delay's error does to the events' mean time; without events, the most that it does to any."""
    shares = [float(entry.get("used", True)) for entry in entries]
    if events is not None:
        channel = channel_of(name)
        unix_ns = events["unix_ns"] if channel is None else events["unix_ns"][events["channel"] == channel]
        which = entries_at(entries, unix_ns)
        shares = (np.bincount(which, minlength=len(entries)) / max(len(events), 1)).tolist()
    used = [(entry, share) for entry, share in zip(entries, shares, strict=True) if share]
    if any(entry["added_ns"] and not entry["sigma_ns"] for entry, _ in used):
        return None
    parts_ns = [entry["sigma_ns"] * share for entry, share in used]
    return float(max(parts_ns, default=0) if events is None else sum(parts_ns))


def is_tied(terms: Iterable[CommonTerm]) -> bool:
    """Whether a tie or a link, with a stated uncertainty, replaces the receiver's accuracy."""
    return any(term.sigma_ns for term in terms if term.name == TIE or LINK in term.name)


def is_of_a_slave(name: str) -> bool:
    """Whether each Slave has its own term of this name."""
    return name.startswith(_OF_A_SLAVE)


def channel_of(name: str) -> int | None:
    """The channel to which the term of this name belongs, or None if it holds for all channels."""
    found = _OF_A_CHANNEL.match(name)
    return int(found[1]) if found else None


def of_one_channel(terms: Terms, channels: Collection[int] | None = None) -> Terms:
    """The terms of an event on the least certain of these channels; by default, of all channels."""
    if channels is None:
        channels = {number for term in terms if (number := channel_of(term.name)) is not None}
    choices = (
        tuple(term for term in terms if channel_of(term.name) in (None, channel))
        for channel in (*sorted(channels), None)
    )
    return max(choices, key=total_ns)


def of_table(metadata: Mapping[str, Any], events: Events | None = None) -> Terms:
    """The common terms of an event table, from its metadata. Given `events`, those of their mean time.

    The receiver's accuracy counts only until a tie or a link with a stated uncertainty takes its place.
    """
    summary = metadata.get("summary") or {}
    site_text = (metadata.get("site") or {}).get("text")
    origin = site_text or metadata.get("inputs")
    site = _SITE + source_of(origin) if origin else ""
    terms = [] if "delays" in summary else [CommonTerm(UNKNOWN_DELAYS, None)]
    for name, entries in summary.get("delays", {}).items():
        source = site
        if name == BULLETIN:
            source = f"Circular T, {entries[0]['laboratory']}"
        elif site and is_of_a_slave(name):
            source = f"{site}, {summary.get('slave')}"
        terms.append(CommonTerm(name, _delay_sigma_ns(name, entries, events), source))
    of_clock = from_json((metadata.get("correction") or {}).get("clock_terms", ()))
    if not is_tied([*terms, *of_clock]):
        terms.append(CommonTerm(ACCURACY, summary.get("receiver_accuracy_ns"), site))
    return combined((term for term in terms if term.sigma_ns != 0), of_clock)


def of_two_tables(
    a: Mapping[str, Any], b: Mapping[str, Any], events: tuple[Events | None, Events | None] = (None, None)
) -> tuple[Terms, Terms]:
    """As `of_table` for each of two tables, ready for their `difference`.

    Two recordings under one Slave's name may be from two installations that have copies of one site.toml.
    None of their sites' terms is then taken as shared.
    """
    are_apart = a.get("slave") == b.get("slave") and a.get("inputs") != b.get("inputs")

    def terms(metadata: Mapping[str, Any], own: Events | None) -> Terms:
        recording = source_of(metadata.get("inputs"))
        return tuple(
            term._replace(source=f"{term.source}, recording {recording}")
            if are_apart and term.source.startswith(_SITE)
            else term
            for term in of_table(metadata, own)
        )

    return terms(a, events[0]), terms(b, events[1])


def to_json(terms: Iterable[CommonTerm]) -> list[dict[str, Any]]:
    return [term._asdict() for term in terms]


def from_json(rows: Iterable[Mapping[str, Any]]) -> Terms:
    return tuple(CommonTerm(row["name"], row["sigma_ns"], row["source"]) for row in rows)


def summarised(terms: Terms) -> dict[str, Any]:
    """The keys with which a summary gives these terms, and their total on the least certain channel."""
    return {"common_sigma_ns": total_ns(of_one_channel(terms)), "common_terms": to_json(terms)}


def in_words(terms: Terms) -> str:
    """The total and its terms, as in `1.487 ns (fiber_delay 1.000, link calibration 1.100)`."""
    terms = of_one_channel(terms)
    parts = [
        f"{term.name} {'not stated' if term.sigma_ns is None else format(term.sigma_ns, '.3f')}"
        for term in terms
    ]
    return f"{total_ns(terms):.3f} ns ({', '.join(parts) or 'no terms'})"


def to_cell(terms: Iterable[CommonTerm]) -> str:
    """Terms as one cell of a text table, as in `link calibration=1.1 from 5d41402abc4b|cable=?`."""
    cells = []
    for name, sigma_ns, source in terms:
        size = "?" if sigma_ns is None else np.format_float_positional(sigma_ns, 6, trim="-")
        cells.append(f"{name}={size} from {source}" if source else f"{name}={size}")
    return "|".join(cells)


def from_cell(text: str, where: str) -> Terms:
    """The terms that `to_cell` wrote, or a user in the same way. `where` names the cell in errors."""
    terms = []
    for cell in filter(str.strip, text.split("|")):
        if not (found := _CELL.fullmatch(cell.strip())):
            raise InputError(f"{where}: {cell[:60]!r} is not a name and its nanoseconds, as in cable=0.5")
        name, size, source = found.groups(default="")
        terms.append(CommonTerm(name.strip(), None if size == "?" else float(size), source))
    return combined(terms)
