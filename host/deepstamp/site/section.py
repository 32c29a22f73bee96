"""One table of site.toml, with the type of each value checked."""

import difflib
from collections.abc import Callable, Collection
from typing import Any, TypeVar

from ..errors import InputError
from ..formats import records
from .settings import parse_channels

_MAX_BAUD = 50_000_000
_T = TypeVar("_T")


def suggestion(word: str, known: Collection[str]) -> str:
    """The end of a message about an unknown name: the nearest known name, or else all of them."""
    nearest = difflib.get_close_matches(word.lower(), known, n=1)
    return f"did you mean {nearest[0]}?" if nearest else f"known here: {', '.join(known) or 'none'}"


class Section:
    """One table of site.toml. `prefix` says where it is, and begins each error about it."""

    def __init__(self, values: dict[str, Any], prefix: str, keys: Collection[str] | None) -> None:
        self.values = values
        self.prefix = prefix
        for key in values:
            if keys is not None and key not in keys:
                raise InputError(f"{prefix}{key} is an unknown key; {suggestion(key, keys)}")

    def get(self, key: str, default: Any, kind: Any, wanted: str) -> Any:
        """The value of `key`, which must be of the type `kind`. `wanted` describes that type in the error."""
        value = self.values.get(key, default)
        if isinstance(value, bool) != (kind is bool) or not isinstance(value, kind):
            shown = "missing" if value is None else repr(value)
            raise InputError(f"{self.prefix}{key} is {shown}; it must be {wanted}")
        return value

    def table(self, key: str, keys: Collection[str] | None) -> "Section":
        """The table under `key`, or an empty one. It may have only these `keys`, or any if that is None."""
        return Section(self.get(key, {}, dict, "a [table]"), f"{self.prefix}{key}.", keys)

    def text(self, key: str) -> str:
        value = str(self.get(key, "", str, "text in quotes"))
        if "\0" in value:
            raise InputError(f"{self.prefix}{key} has a NUL character in it; remove that")
        return value

    def number(self, key: str, default: float, most: float, least: float = 0) -> float:
        value = self.get(key, default, int | float, "a number")
        if not least <= value <= most:
            raise InputError(f"{self.prefix}{key} is {value}; it must be from {least} to {most}")
        return float(value)

    def flag(self, key: str, default: bool) -> bool:
        return bool(self.get(key, default, bool, "true or false, without quotes"))

    def parsed(self, key: str, parse: Callable[[str, str], _T], default: _T) -> _T:
        """The text under `key` as `parse` reads it, or `default` if the key is absent."""
        return parse(self.text(key), self.prefix + key) if key in self.values else default

    def baud(self, default: int) -> int:
        value = int(self.get("baud", default, int, f"a whole number, as in {default}"))
        if not records.MIN_BAUD <= value <= _MAX_BAUD:
            raise InputError(f"{self.prefix}baud is {value}; it must be {records.MIN_BAUD} to {_MAX_BAUD}")
        return value

    def channels(self, key: str) -> frozenset[int]:
        """A set of channels, which is written as `[0, 1]` or as `"0,2,5-7"`."""
        value = self.get(key, [], str | list, "a list of channels, as in [0, 1]")
        text = value if isinstance(value, str) else ",".join(map(str, value)) or "none"
        return parse_channels(text, self.prefix + key)
