"""Puts several boards' observations in the order of their arrival, many at a time."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..stats.arrays import Integers, Rows
from .observation import Observation, as_objects

_EARLIEST = np.iinfo(np.int64).min


class Interleaved(NamedTuple):
    """The observations whose turns run from `start` to before `stop`.

    `rows` has those of each unit that has any, and `turns` the turn of each row.
    """

    rows: dict[str, Rows]
    turns: dict[str, Integers]
    start: int
    stop: int

    def between(self, start: int, stop: int) -> "Interleaved":
        """Those whose turns run from `start` to before `stop`."""
        part = Interleaved({}, {}, start, stop)
        for unit, turns in self.turns.items():
            first, last = np.searchsorted(turns, [start, stop])
            if last > first:
                part.rows[unit] = self.rows[unit][first:last]
                part.turns[unit] = turns[first:last]
        return part

    def one_by_one(self) -> Iterator[tuple[str, Observation]]:
        """Each observation in its turn, with its unit."""
        by_turn = {}
        for unit, rows in self.rows.items():
            for turn, seen in zip(self.turns[unit].tolist(), as_objects(rows), strict=True):
                by_turn[turn] = unit, seen
        return (by_turn[turn] for turn in range(self.start, self.stop))


class _Queue:
    """One stream's rows that have been read and not yet given.

    `keys` are their arrival times, made never to fall: a board's rows keep their order whatever the
    host's clock does.
    """

    def __init__(self, stream: Iterator[Rows]) -> None:
        self._stream = stream
        self._latest = _EARLIEST
        self.rows: Rows = np.empty(0, [])
        self.keys = np.empty(0, np.int64)

    def fill(self) -> bool:
        """Reads more if it is empty. Returns whether it now has rows."""
        while not len(self.rows):
            if (rows := next(self._stream, None)) is None:
                return False
            self.rows = rows
            self.keys = np.maximum(np.maximum.accumulate(rows["host_ns"]), self._latest)
            self._latest = int(self.keys.max(initial=self._latest))
        return True

    def take(self, count: int) -> tuple[Rows, Integers]:
        """Removes the first rows, and returns them with their keys."""
        taken = self.rows[:count], self.keys[:count]
        self.rows = self.rows[count:]
        self.keys = self.keys[count:]
        return taken


def interleave(streams: Mapping[str, Iterator[Rows]]) -> Iterator[Interleaved]:
    """All rows of all streams. Of rows that arrived together, those of an earlier stream come first."""
    queues = {unit: _Queue(stream) for unit, stream in streams.items()}
    while queues := {unit: queue for unit, queue in queues.items() if queue.fill()}:
        # No stream may be given beyond the place at which another has yet to be read.
        limit, limiting = min((queue.keys[-1], number) for number, queue in enumerate(queues.values()))
        rows = {}
        keys = []
        for number, (unit, queue) in enumerate(queues.items()):
            if count := int(np.searchsorted(queue.keys, limit, "right" if number <= limiting else "left")):
                rows[unit], own_keys = queue.take(count)
                keys.append(own_keys)
        order = np.argsort(np.concatenate(keys), kind="stable")
        turns = np.empty(len(order), np.int64)
        turns[order] = np.arange(len(order))
        each = np.split(turns, np.cumsum([len(part) for part in keys])[:-1])
        yield Interleaved(rows, dict(zip(rows, each, strict=True)), 0, len(turns))
