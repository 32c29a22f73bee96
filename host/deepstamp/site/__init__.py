"""site.toml: the delays and boards of one installation. See docs/reference/site.md."""

from .entries import ALWAYS, Calibration, Delay, parse_delay, parse_fiber_delay
from .model import Channel, Site, SlaveSite
from .section import suggestion

__all__ = [
    "ALWAYS",
    "Calibration",
    "Channel",
    "Delay",
    "Site",
    "SlaveSite",
    "parse_delay",
    "parse_fiber_delay",
    "suggestion",
]
