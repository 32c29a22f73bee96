"""Counts of the events that a decoder has given. Those of a stream's parts add up to the whole's."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ..events import NO_TIME, Events, Flag

_ANY_DATE = (Flag.DAMAGED | Flag.TIME_STEP).value


@dataclass
class Tally:
    combinations: Counter[int] = field(default_factory=Counter)  # of flags
    latest_unix_ns: int = NO_TIME
    selected: int = 0
    unplaced: int = 0  # left out by a selection of times, for having none

    def count(self, events: Events) -> None:
        flags, times = np.ascontiguousarray(events["flags"]), events["unix_ns"]
        combinations, counts = np.unique(flags[flags != 0], return_counts=True)
        self.combinations.update(dict(zip(combinations.tolist(), counts.tolist(), strict=True)))
        self.combinations[0] += len(flags) - int(counts.sum())
        dated = times[flags & _ANY_DATE == 0] if len(counts) else times
        self.latest_unix_ns = int(dated.max(initial=self.latest_unix_ns))

    def merge(self, other: Self) -> None:
        self.combinations.update(other.combinations)
        self.latest_unix_ns = max(self.latest_unix_ns, other.latest_unix_ns)
        self.selected += other.selected
        self.unplaced += other.unplaced

    def to_json(self) -> list[Any]:
        return [list(self.combinations.items()), self.latest_unix_ns, self.selected, self.unplaced]

    @classmethod
    def from_json(cls, values: list[Any]) -> Self:
        return cls(Counter(dict(values[0])), *values[1:])
