"""Which events are wanted: by channel, and by time."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..events import NO_TIME, Events
from ..site.settings import parse_channels
from ..time.text import Moment, parse_option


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
        first = None if start is None else parse_option(start, "--from")
        last = None if stop is None else parse_option(stop, "--to")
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
