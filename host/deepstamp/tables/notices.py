"""The comment lines with which a live CSV stream says that events are missing."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_LINE = re.compile(rb"^# (gap|lost|untimed)((?: \w+=[\w-]+)+)\n", re.MULTILINE)


class Missing(NamedTuple):
    """A stream's notice that rows are missing at this place.

    `lost` is their number, or 0 if the stream only knows of a gap. The gap's ends are Unix times, or None
    where they are not known.
    """

    lost: int = 0
    from_unix_ns: int | None = None
    until_unix_ns: int | None = None


def _missing(words: bytes) -> Missing:
    numbers = {name: int(value) for name, value in re.findall(r"(\w+)=([0-9]{1,19})\b", words.decode())}
    return Missing(numbers.get("events", 0), numbers.get("from"), numbers.get("until"))


def split_at_notices(number: int, block: bytes) -> Iterator[tuple[int, bytes] | Missing]:
    """Cuts a block of lines, of which the first has this `number`, into smaller blocks and notices."""
    start = 0
    if b"#" in block:
        for match in _LINE.finditer(block):
            yield number, block[start : match.start()]
            yield _missing(match[2])
            number += block.count(b"\n", start, match.end())
            start = match.end()
    yield number, block[start:]
