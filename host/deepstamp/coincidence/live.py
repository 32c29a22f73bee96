"""Coincidences in tables that are still arriving through pipes."""

import queue
import threading
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..events import Events, Flag
from ..files import is_pipe
from ..tables.events_in import events_and_notices
from ..tables.notices import Missing
from ..tables.text import MAX_ROWS
from ..tables.usable import Screen
from ..time.scales import NS
from . import folds, lags
from .groups import group_table
from .pairs import check_listed, pair_table
from .side import Side

_PART_ROWS = 1 << 20  # small parts are joined up to about this size
_GATHER_S = 0.3  # so that a short table from a pipe is paired at once, and listed in a file's order
_MAX_CABLE_NS = 100_000  # by which one channel's rows may lag another's in a stream
_DISORDER_NS = 60 * NS  # allowed in a stream that is too long to keep


class GrowingSide:
    """One list so far: the `new` events, which have not been paired yet, and the earlier ones.

    `forgotten` counts those that were dropped to bound the memory. `notices` counts the places where a
    stream said that rows are missing.
    """

    def __init__(
        self, path: Path, slave: str | None, channels: Collection[int] | None, accepted: Flag
    ) -> None:
        self.path = path
        self.slave = slave
        self.new: list[Side] = []
        self.forgotten = 0
        self.notices = 0
        self._channels = channels
        self._screen = Screen(accepted)
        self._parts: list[Side] = []  # none is empty

    def add(self, chunks: Iterable[Events | Missing]) -> None:
        self.new.append(Side.screened(self._without_notices(chunks), self._channels, self._screen))

    def _without_notices(self, chunks: Iterable[Events | Missing]) -> Iterator[Events]:
        for chunk in chunks:
            if isinstance(chunk, Missing):
                self.notices += 1
            else:
                yield chunk

    def whole(self) -> Side:
        return self._joined([*self._parts, *self.new])

    def unpaired(self) -> Side:
        """The new events. `keep` them once they have been paired."""
        return self._joined(self.new)

    def near(self, other: Side, reach_ns: int) -> Side:
        """The earlier events that are within `reach_ns` of the span of `other`."""
        if not len(other):
            return other
        first_ns = int(other.gps_ns[0]) - reach_ns
        last_ns = int(other.gps_ns[-1]) + reach_ns
        return self._joined([part.between(first_ns, last_ns) for part in self._parts])

    def keep(self, new: Side) -> None:
        """Makes the new events earlier ones."""
        parts = self._parts
        self.new = []
        if len(new):
            parts.append(new)
        while len(parts) > 1 and len(parts[-2]) <= min(2 * len(parts[-1]), _PART_ROWS):
            parts[-2:] = [self._joined(parts[-2:])]

    def forget_passed(self, other: "GrowingSide", reach_ns: int) -> None:
        """Beyond `MAX_ROWS`, drops the oldest events that no later one of the other list can pair with."""
        while is_pipe(self.path) and sum(map(len, self._parts)) > MAX_ROWS:
            if is_pipe(other.path) and self._parts[0].gps_ns[-1] + reach_ns + _DISORDER_NS >= other.latest_ns:
                return
            self.forgotten += len(self._parts.pop(0))

    @property
    def latest_ns(self) -> int:
        return int(self._parts[-1].gps_ns[-1]) if self._parts else 0

    def _joined(self, sides: list[Side]) -> Side:
        return sides[0] if len(sides) == 1 else Side.joined(sides, self._screen)


def new_pairs(a: GrowingSide, b: GrowingSide, window_ps: int, offset_ps: int) -> dict[str, NDArray[Any]]:
    """The pairs that have a new event, as in `Coincidences.table`. No event is new afterwards."""
    reach_ns = (abs(offset_ps) + window_ps) // 1000 + 2
    new_a = a.unpaired()
    new_b = b.unpaired()
    b.keep(new_b)
    tables = []
    for sides in ((a.near(new_b, reach_ns), new_b), (new_a, b.near(new_a, reach_ns))):
        check_listed(lags.count(*sides, offset_ps - window_ps, offset_ps + window_ps))
        tables.append(pair_table(*sides, window_ps, offset_ps))
    a.keep(new_a)
    a.forget_passed(b, reach_ns)
    b.forget_passed(a, reach_ns)
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


class LiveGroups:
    """Finds the coincidences of one fold in a table whose rows arrive in order of time.

    `late` counts the events that came after their time had been searched, and so are in no row.
    """

    def __init__(self, side: GrowingSide, window_ps: int, fold: int, channels: Collection[int]) -> None:
        self.late = 0
        self._side = side
        self._window_ps = window_ps
        self._fold = fold
        self._channels = channels
        self._waiting = side.unpaired()  # the events that may yet begin a coincidence, and all after them
        self._listed = 0  # how many of the first coincidences among them have been given already
        self._searched_ns = 0

    def new_rows(self, is_last: bool = False) -> dict[str, NDArray[Any]]:
        """The coincidences that no later event can change, as in `Groups.table`. Each is given once."""
        new = self._side.unpaired()
        self._side.keep(new)
        self._side.forget_passed(self._side, 0)
        late = int(np.searchsorted(new.gps_ns, self._searched_ns))
        self.late += late
        events = Side.joined([self._waiting, new.take(slice(late, None))], new.screen)
        found = folds.search(events, self._window_ps, self._fold)
        if is_last or not len(events):
            return group_table(events, found.take(slice(self._listed, None)), self._channels)

        passed_ns = int(events.gps_ns[-1]) - _MAX_CABLE_NS
        self._searched_ns = max(self._searched_ns, passed_ns)
        first_open = int(np.searchsorted(events.gps_ns, passed_ns - self._window_ps // 1000 - 1))
        closed = int(np.searchsorted(found.first, first_open))
        # A coincidence in which every channel has fired need not wait for its window to close.
        complete = np.flatnonzero(found.folds(events) == len(self._channels))
        certain = max(closed, self._listed, int(complete.max(initial=-1)) + 1)
        rows = group_table(events, found.take(slice(self._listed, certain)), self._channels)
        self._listed = certain - closed
        self._waiting = events.take(slice(int(found.end[:closed].max(initial=first_open)), None))
        return rows


def read_all(*tables: GrowingSide) -> Iterator[None]:
    """Reads files whole, and pipes as they come. It yields whenever it has added to any of the tables."""
    readers: dict[tuple[Path, str | None], list[GrowingSide]] = {}
    for side in tables:
        if is_pipe(side.path):
            readers.setdefault((side.path, side.slave), []).append(side)
        else:
            side.add(events_and_notices(side.path, side.slave, live=False))
    inbox: queue.Queue[tuple[list[GrowingSide], Events | Missing | Exception | None]] = queue.Queue(16)

    def read(sides: list[GrowingSide]) -> None:
        try:
            for events in events_and_notices(sides[0].path, sides[0].slave, live=True):
                inbox.put((sides, events))
            inbox.put((sides, None))
        except Exception as error:
            inbox.put((sides, error))

    for sides in readers.values():
        threading.Thread(target=read, args=(sides,), daemon=True).start()
    running = len(readers)
    while running:
        deadline = None
        with suppress(queue.Empty):
            while running and (deadline is None or time.monotonic() < deadline):
                sides, item = inbox.get(timeout=deadline and _GATHER_S)
                deadline = deadline or time.monotonic() + _GATHER_S
                if isinstance(item, Exception):
                    raise item
                if item is None:
                    running -= 1
                    continue
                for side in sides:
                    side.add([item])
        yield
