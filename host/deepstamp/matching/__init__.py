"""Mapping an experiment's own clock to UTC through a shared sync pulse. See docs/tasks/match.md."""

from .counter import DaqCounter
from .flags import MatchFlag
from .mapping import ClockMap, Mapped, match_clock

__all__ = ["ClockMap", "DaqCounter", "Mapped", "MatchFlag", "match_clock"]
