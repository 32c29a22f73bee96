"""What a reader of live events is given: blocks of rows and notices, each complete up to a place."""

import re
from collections.abc import Collection
from typing import NamedTuple, Self

import numpy as np

from ...events import Events
from ...stats.arrays import Integers
from ...tables.usable import on_channels
from ...time.text import Moment, format_time, parse_option
from ...units import counted

FIRST_TIME_NS = 10**18  # in 2001. A lower place is a count of rows from before any trusted time
BEGINNING = 10**17  # the first place of a recording
_COUNT = re.compile(r"[1-9][0-9]{17}")
_CAUSES = {
    "start": "record was not running",
    "disconnected": "the port was disconnected",
    "overrun": "the disk was too slow",
    "files": "files are missing or damaged",
    "damage": "records were damaged on the way",
    "reset": "the Slave restarted",
}


def parse_place(moment: Moment, option: str) -> int:
    """A time in any of its usual forms, a count that was given as `complete`, or 0 for the beginning."""
    text = str(moment).strip()
    if text == "0":
        return BEGINNING
    if _COUNT.fullmatch(text):
        return int(text)
    unix_ns = parse_option(moment, option)
    return unix_ns if unix_ns >= FIRST_TIME_NS else BEGINNING


class Notice(NamedTuple):
    """A `lost`, a `gap`, an `untimed` or a `warning`, with the facts in docs/reference/event-stream.md."""

    kind: str
    facts: dict[str, int | str]
    place: int = 0

    def sentence(self) -> str:
        """The same for a person."""
        facts = self.facts
        if self.kind == "lost":
            where = "in the Slave" if facts["where"] == "slave" else "on the way to the recording"
            return f"{counted(int(facts['events']), 'event')} lost {where}"
        times = "".join(
            f" {end} {format_time(int(facts[end]), 3)}" for end in ("from", "until") if end in facts
        )
        if self.kind == "gap":
            return f"a gap{times}: {_CAUSES[str(facts['cause'])]}"
        if self.kind == "untimed":
            return f"the stream had no trusted time{times}"
        return str(facts["text"])

    def lasts_past(self, place: int) -> bool:
        """Whether it is a gap that has this place well inside it."""
        if self.kind != "gap" or "from" not in self.facts:
            return False
        length_ns = int(self.facts["until"]) - int(self.facts["from"])
        return self.place + 10**8 < place < self.place + length_ns


def warning(text: str) -> Notice:
    """A warning has no place: it is given when it arises."""
    return Notice("warning", {"text": text})


class Told:
    """The warnings that one reader has been given, and that still hold."""

    def __init__(self) -> None:
        self._texts: tuple[str, ...] = ()

    def news(self, holding: tuple[str, ...]) -> tuple[Notice, ...]:
        """Those that are new among the ones that hold now."""
        new = tuple(warning(text) for text in holding if text not in self._texts)
        self._texts = holding
        return new


class Block(NamedTuple):
    """The rows and notices with places from `start` up to, but not including, `complete`, in that order."""

    start: int
    complete: int
    events: Events
    places: Integers
    notices: tuple[Notice, ...] = ()

    @classmethod
    def empty(cls, place: int, columns: np.dtype[np.void]) -> Self:
        """One that says only where the stream stands."""
        return cls(place, place, np.empty(0, columns), np.empty(0, np.int64))

    def preceded_by(self, notices: tuple[Notice, ...]) -> "Block":
        return self._replace(notices=notices + self.notices)

    def since(self, place: int) -> "Block":
        """What a reader still needs that has had everything before `place`."""
        if place <= self.start:
            return self
        first = int(np.searchsorted(self.places, place))
        notices = tuple(
            notice
            for notice in self.notices
            if notice.place >= place or notice.kind == "warning" or notice.lasts_past(place)
        )
        return Block(place, max(self.complete, place), self.events[first:], self.places[first:], notices)

    def rows(self, channels: Collection[int] | None, stop: int | None = None) -> Events:
        """The events on these channels, or on all, with places before `stop`."""
        end = None if stop is None else np.searchsorted(self.places, stop)
        return on_channels(self.events[:end], channels)
