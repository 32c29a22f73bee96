"""Mapping an experiment's own clock to UTC through a shared sync pulse. See docs/tasks/match.md."""

from .mapping import ClockMap, Mapped, MatchFlag, match_clock

__all__ = ["ClockMap", "Mapped", "MatchFlag", "match_clock"]
