"""The usable events of one table: only what the search needs of each, in order of time."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..events import EVENT, Events, Flag
from ..stats.arrays import Integers
from ..tables.usable import HARMLESS, Screen, on_channels

_KEPT = ("gps_ns", "ps", "channel", "flags")


@dataclass(frozen=True)
class Side:
    """The usable events. `screen` has counted the others."""

    gps_ns: NDArray[np.int64]
    ps: NDArray[np.int16]
    channel: NDArray[np.int8]
    flags: NDArray[np.uint32]
    screen: Screen

    @classmethod
    def of(
        cls,
        events: Events | Iterable[Events],
        channels: Collection[int] | None = None,
        accepted: Flag = HARMLESS,
    ) -> Self:
        """Takes the usable events from an array, or from chunks of them, in any order."""
        return cls.screened(
            [events] if isinstance(events, np.ndarray) else events, channels, Screen(accepted)
        )

    @classmethod
    def screened(cls, chunks: Iterable[Events], channels: Collection[int] | None, screen: Screen) -> Self:
        """As `of`, with a screen that may have counted earlier events."""
        parts = {name: [np.empty(0, EVENT[name])] for name in _KEPT}
        for chunk in chunks:
            chosen = on_channels(chunk, channels)
            good = screen.passes(chosen)
            for name, pieces in parts.items():
                pieces.append(chosen[name][good])
        return cls._in_order(parts, screen)

    @classmethod
    def joined(cls, sides: Sequence[Self], screen: Screen) -> Self:
        """The events of all these sides, in order of time."""
        parts = {name: [np.empty(0, EVENT[name]), *(getattr(side, name) for side in sides)] for name in _KEPT}
        return cls._in_order(parts, screen)

    @classmethod
    def _in_order(cls, parts: dict[str, list[NDArray[Any]]], screen: Screen) -> Self:
        ns, ps, channel, flags = (np.concatenate(parts.pop(name)) for name in _KEPT)
        if ((ns[1:] < ns[:-1]) | ((ns[1:] == ns[:-1]) & (ps[1:] < ps[:-1]))).any():
            if int(ns.max()) - int(ns.min()) < 2**62 // 1000:
                order = np.argsort((ns - ns.min()) * 1000 + ps, kind="stable")  # fast when nearly in order
            else:
                order = np.lexsort((ps, ns))
            ns, ps, channel, flags = ns[order], ps[order], channel[order], flags[order]
        return cls(ns, ps, channel, flags, screen)

    def __len__(self) -> int:
        return len(self.gps_ns)

    def between(self, first_ns: int, last_ns: int) -> Self:
        """The events with a `gps_ns` from the first to the last."""
        return self.take(slice(*np.searchsorted(self.gps_ns, [first_ns, last_ns + 1])))

    def take(self, rows: slice | Integers) -> Self:
        """The events in these rows, which must be in rising order."""
        return replace(self, **{name: getattr(self, name)[rows] for name in _KEPT})

    @cached_property
    def channels(self) -> list[int]:
        """The channels that have events, in rising order."""
        return np.flatnonzero(np.bincount(self.channel.view(np.uint8))).tolist()

    def ps_since(self, zero_ns: int, rows: slice) -> NDArray[np.int64]:
        """The times of these rows, in picoseconds after `zero_ns`. They must be within 106 days of it."""
        return (self.gps_ns[rows] - zero_ns) * 1000 + self.ps[rows]
