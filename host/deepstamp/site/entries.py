"""How site.toml states a delay: fixed, dated, from a series or with a temperature term."""

import re
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from ..time.text import Moment, parse_time
from ..units import parse_duration
from .section import Section

ALWAYS = -(2**63)
MAX_DELAY_PS = 10**12
FIBER_PS_PER_KM_KELVIN = 40
TERM_NAME = re.compile(r"[A-Za-z0-9_-]+")
SIGNS = {"add": 1, "subtract": -1}
_QUOTED = 'quoted and have a unit, as in "505 ns"'
_FIBER_KEYS = ("length_km", "per_km_kelvin")
# The key that makes an entry vary, and the keys that go with it.
_KINDS = {
    "series": ("max_gap", "max_step", "hold"),
    "temperature": (*_FIBER_KEYS, "reference_celsius", "max_gap"),
    "swing_kelvin": _FIBER_KEYS,
}
_PLAIN_KEYS = ("from", "value", "measured")
_ENTRY_KEYS = {*_PLAIN_KEYS, *_KINDS, *(key for keys in _KINDS.values() for key in keys)}


@dataclass(frozen=True)
class Series:
    """A table of delays through time. It is not trusted across a longer gap or a larger step.

    Its last row is trusted for `hold_ns` after that row's end, so that a growing table covers the present.
    """

    path: Path
    max_gap_ns: int | None = None
    max_step_ps: int | None = None
    hold_ns: int = 0


@dataclass(frozen=True)
class Thermal:
    """A fibre's change with temperature: from a log, or known only to be within `swing_kelvin`."""

    ps_per_kelvin: float
    sigma_ps_per_kelvin: float
    log: Series | None = None
    reference_celsius: float = 0.0
    swing_kelvin: float = 0.0


class Calibration(NamedTuple):
    """A delay from one date on: `ps`, plus what varies. If not `measured`, its events are flagged."""

    from_unix_ns: int
    ps: int
    sigma_ps: int
    varying: Series | Thermal | None = None
    measured: bool = True


# A delay's values through time, oldest first. It is empty if none was given.
Delay = tuple[Calibration, ...]


class Term(NamedTuple):
    """A link of the chain. `sign` is 1 if it is added to an event's time, and -1 if subtracted."""

    name: str
    delay: Delay
    sign: int
    channel: int | None = None  # None for all
    note: str = ""


def parse_delay(text: str, where: str, from_unix_ns: int = ALWAYS) -> Calibration:
    """A delay from text such as `505 ns` or `505 ns +- 2 ns`. `where` names the source in errors."""
    value, *rest = re.split(r"\+/?-|±", text, maxsplit=1)
    ps = parse_duration(value, where)
    sigma_ps = parse_duration(rest[0], where) if rest else 0
    if sigma_ps < 0:
        raise InputError(f"{where}: {text!r} has a negative uncertainty; leave its sign out")
    if max(abs(ps), sigma_ps) >= MAX_DELAY_PS:
        raise InputError(f"{where}: {text!r} is a second or more, which is no cable's delay; check the unit")
    return Calibration(from_unix_ns, ps, sigma_ps)


def parse_fiber_delay(text: str, where: str) -> Delay:
    """A delay that holds at all times and is not negative, from text such as `45977 ns`."""
    return forwards((parse_delay(text, where),), where)


def parse_positive(text: str, where: str) -> int:
    """A duration in picoseconds that is above zero."""
    if not 0 < (ps := parse_duration(text, where)) < 10**21:
        raise InputError(f"{where}: {text!r} must be above zero, and under 30 years")
    return ps


def forwards(delay: Delay, where: str) -> Delay:
    """Returns `delay`, after refusing it if any of its fixed values is negative."""
    if any(entry.ps < 0 and not isinstance(entry.varying, Series) for entry in delay):
        raise InputError(f"{where} is negative; give the time that the signal takes, which is added")
    return delay


def whole_microseconds(unix_ns: int) -> int:
    """A time rounded down as site.toml keeps it: TOML's dates end at the microsecond."""
    return unix_ns - unix_ns % 1000


def parse_start(moment: Moment, where: str) -> int:
    """The Unix nanoseconds of an entry's `from`."""
    return whole_microseconds(parse_time(moment, where))


def _series(entry: Section, key: str, folder: Path) -> Series:
    if not (name := entry.text(key)):
        raise InputError(f"{entry.prefix}{key} is empty; name a table's file")
    gap_ps = entry.parsed("max_gap", parse_positive, None)
    return Series(
        path=folder / name,
        max_gap_ns=None if gap_ps is None else gap_ps // 1000,
        max_step_ps=entry.parsed("max_step", parse_positive, None),
        hold_ns=entry.parsed("hold", parse_positive, 0) // 1000,
    )


def _thermal(entry: Section, folder: Path) -> Thermal:
    logged = "temperature" in entry.values
    for key in ("length_km", "reference_celsius") if logged else ("length_km",):
        entry.get(key, None, int | float, "a number, for the temperature term")
    km = entry.number("length_km", 0, 1000)
    each = entry.parsed("per_km_kelvin", parse_delay, Calibration(ALWAYS, FIBER_PS_PER_KM_KELVIN, 0))
    if max(abs(each.ps), each.sigma_ps) > 10_000:
        raise InputError(f"{entry.prefix}per_km_kelvin is over 10 ns; a fibre's is about 40 ps")
    return Thermal(
        ps_per_kelvin=each.ps * km,
        sigma_ps_per_kelvin=each.sigma_ps * km,
        log=_series(entry, "temperature", folder) if logged else None,
        reference_celsius=entry.number("reference_celsius", 0, most=100, least=-100),
        swing_kelvin=entry.number("swing_kelvin", 0, most=200),
    )


def _calibration(entry: Section, folder: Path) -> Calibration:
    kind = next((key for key in _KINDS if key in entry.values), "")
    for key in entry.values:
        if key not in (*_PLAIN_KEYS, kind, *_KINDS.get(kind, ())):
            partners = " or ".join(name for name, keys in _KINDS.items() if key in keys)
            cause = f"does not go with {kind}" if kind else f"needs {partners} beside it"
            raise InputError(f"{entry.prefix}{key} {cause}")
    text = entry.get("value", "0 ns" if kind == "series" else None, str, _QUOTED)
    start = ALWAYS
    if "from" in entry.values:
        moment = entry.get("from", None, date | str | int, "a date, as in 2027-03-01T00:00:00Z")
        start = parse_start(moment, f"{entry.prefix}from")
    varying: Series | Thermal | None = None
    if kind == "series":
        varying = _series(entry, kind, folder)
    elif kind:
        varying = _thermal(entry, folder)
    fixed = parse_delay(text, f"{entry.prefix}value", start)
    return fixed._replace(varying=varying, measured=entry.flag("measured", True))


def read_delay(section: Section, key: str, folder: Path) -> Delay:
    """The delay under `key`, which may be written as text, as one entry or as a list of entries.

    Tables are named from `folder`, and are not opened here.
    """
    value = section.get(key, [], str | list | dict, _QUOTED)
    where = section.prefix + key
    if isinstance(value, str):
        return (parse_delay(value, where),)
    if isinstance(value, dict):
        return (_calibration(section.table(key, sorted(_ENTRY_KEYS)), folder),)
    entries = Section({str(n + 1): entry for n, entry in enumerate(value)}, f"{where}, entry ", None)
    delay = [_calibration(entries.table(n, sorted(_ENTRY_KEYS)), folder) for n in entries.values]
    if len({calibration.from_unix_ns for calibration in delay}) < len(delay):
        raise InputError(f"{where} has two values from the same date; keep one")
    return tuple(sorted(delay, key=lambda calibration: calibration.from_unix_ns))


def read_chain(section: Section, folder: Path) -> tuple[Term, ...]:
    """The named terms in the table `chain` of `section`."""
    chain = section.table("chain", None)
    terms = []
    for name in chain.values:
        if not TERM_NAME.fullmatch(name):
            raise InputError(f"{chain.prefix}{name!r}: name a term with letters, digits, _ and - only")
        term = chain.table(name, (*SIGNS, "note"))
        words = [word for word in SIGNS if word in term.values]
        if len(words) != 1:
            raise InputError(f'{chain.prefix}{name} needs one of add and subtract, as in add = "12 ns"')
        terms.append(Term(name, read_delay(term, words[0], folder), SIGNS[words[0]], note=term.text("note")))
    return tuple(terms)
