"""Which events are wanted: by channel, and by time."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..events import NO_TIME, Events
from ..site.settings import parse_channels
from ..time.scales import NS

Moment = int | str | datetime | np.datetime64
_UNIX_ZERO = datetime(1970, 1, 1, tzinfo=UTC)
_YEARS = range(1980, 2200)
_FRACTION = re.compile(r"(?<=\d\d:\d\d:\d\d)[.,](\d{1,9})(?!\d)")


def _unix_ns(moment: Moment, option: str) -> int:
    text = moment.isoformat() if isinstance(moment, datetime) else str(moment).strip()
    with suppress(ValueError):
        if re.fullmatch(r"[1-7]\d{18}", text):
            return int(text)
        fraction = _FRACTION.search(text)
        whole = datetime.fromisoformat(_FRACTION.sub("", text).upper())
        if whole.year in _YEARS and not whole.microsecond and not text.isdigit():
            seconds = (whole.replace(tzinfo=whole.tzinfo or UTC) - _UNIX_ZERO) // timedelta(seconds=1)
            return seconds * NS + (int(fraction[1].ljust(9, "0")) if fraction else 0)
    raise InputError(
        f"{option} is {text!r}; give a date or a time in UTC, as in 2027-03-01T12:00:00.5Z, or the 19 digits "
        "of a unix_ns"
    )


@dataclass(frozen=True)
class Selection:
    """`start` is included and `stop` is not; both are `unix_ns`. None selects all."""

    channels: tuple[int, ...] | None = None
    start: int | None = None
    stop: int | None = None

    @classmethod
    def parse(
        cls, channels: int | str | Iterable[int] | None, start: Moment | None, stop: Moment | None
    ) -> Self:
        listed = None
        if channels is not None:
            if isinstance(channels, Iterable) and not isinstance(channels, str):
                channels = ",".join(map(str, channels))
            listed = tuple(sorted(parse_channels(str(channels), "--channels")))
        first = None if start is None else _unix_ns(start, "--from")
        last = None if stop is None else _unix_ns(stop, "--to")
        if first is not None and last is not None and last <= first:
            raise InputError(f"--to is {stop}, which is not after --from, {start}")
        return cls(listed, first, last)

    @property
    def by_time(self) -> bool:
        return self.start is not None or self.stop is not None

    def wanted(self, events: Events) -> NDArray[np.bool_]:
        mask = self._on_channels(events)
        if self.by_time:
            mask &= events["unix_ns"] >= (NO_TIME + 1 if self.start is None else self.start)
        if self.stop is not None:
            mask &= events["unix_ns"] < self.stop
        return mask

    def apply(self, events: Events) -> tuple[Events, int]:
        """Those wanted, and how many more might be but have no time to tell by."""
        if self.channels is None and not self.by_time:
            return events, 0
        unplaced = self.by_time and np.count_nonzero(
            self._on_channels(events) & (events["unix_ns"] == NO_TIME)
        )
        return events[self.wanted(events)], int(unplaced)

    def _on_channels(self, events: Events) -> NDArray[np.bool_]:
        return (
            np.ones(len(events), bool) if self.channels is None else np.isin(events["channel"], self.channels)
        )

    def describe(self) -> dict[str, Any] | None:
        if self == Selection():
            return None
        channels = None if self.channels is None else list(self.channels)
        return {"channels": channels, "from_unix_ns": self.start, "to_unix_ns": self.stop}
