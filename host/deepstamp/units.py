"""Durations with units, as exact integer picoseconds."""

import re
from decimal import Decimal

from .errors import InputError

_PS = {"ps": 1, "ns": 10**3, "us": 10**6, "μs": 10**6, "ms": 10**9, "s": 10**12}
_PS |= {"min": 60 * _PS["s"], "h": 3600 * _PS["s"], "d": 86400 * _PS["s"]}
# Not Unicode's own normalisation, which would turn ten cubed into 103.
_LOOKALIKES = str.maketrans("\N{MINUS SIGN}\N{MICRO SIGN}", "-\N{GREEK SMALL LETTER MU}")
_QUANTITY = re.compile(r"([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,2})?)\s*(\S*)")


def parse_duration(text: str, where: str, usual_unit: str | None = None) -> int:
    """Picoseconds from text such as `45977ns` or `45.977 µs`.

    An error names the source as `where`, and suggests `usual_unit` for a bare number.
    """
    return round(parse_exact_duration(text, where, usual_unit))


def parse_exact_duration(text: str, where: str, usual_unit: str | None = None) -> Decimal:
    """As `parse_duration`, but with any fraction of a picosecond, as the tick of a counter may have."""
    plain = text.translate(_LOOKALIKES).strip()
    match = _QUANTITY.fullmatch(plain)
    if "," in plain:
        raise InputError(f"{where}: {text!r} has a comma; write a decimal point, and no thousands separator")
    if not match:
        raise InputError(f"{where}: {text!r} is not a number with a unit, such as 45977ns")
    (number, unit), units = match.groups(), ", ".join(_PS)
    if not unit:
        example = f"{number}{usual_unit}" if usual_unit else f"{number}ns or {number}s"
        raise InputError(f"{where}: {text!r} has no unit; write it as in {example}; the units are {units}")
    if unit not in _PS:
        raise InputError(f"{where}: {text!r} has the unknown unit {unit!r}; use one of {units}")
    return Decimal(number) * _PS[unit]


def format_ns(ps: int) -> str:
    """The reverse of `parse_duration`, in nanoseconds."""
    return f"{(Decimal(ps) / 1000).normalize():f} ns"


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
