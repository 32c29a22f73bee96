"""Coincidences between two tables of events, or among the channels of one.

See docs/tutorials/coincidences.md.
"""

from .groups import Groups, find_groups
from .pairs import Coincidences, find_coincidences
from .side import Side

__all__ = ["Coincidences", "Groups", "Side", "find_coincidences", "find_groups"]
