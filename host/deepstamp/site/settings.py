"""A Slave's settings as people write them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..errors import InputError
from ..formats.records import CHANNELS, CORE_HZ, Format
from ..formats.settings import ALL_CHANNELS, DEFAULT_SETTINGS, HOLDOFF_BITS, Settings
from ..units import format_ns, parse_duration

CYCLE_PS = 10**12 // CORE_HZ


def parse_format(text: str, where: str) -> Format:
    """A stream's format from its name. `where` names the source in errors."""
    if text not in tuple(Format):
        raise InputError(f"{where} is {text}; choose from {', '.join(Format)}")
    return Format(text)


def parse_channels(text: str, where: str) -> frozenset[int]:
    """A set of channels from text such as `0,2,5-7`, `all` or `none`."""
    words = {"all": ALL_CHANNELS, "none": frozenset[int]()}
    if text.strip().lower() in words:
        return words[text.strip().lower()]
    chosen: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"\s*([0-9])(?:\s*-\s*([0-9]))?\s*", part)
        if not match or match[1] > (match[2] or match[1]):
            raise InputError(
                f"{where}: {text!r} is not a list of channels 0 to {CHANNELS - 1}, as in 0,2,5-7"
            )
        chosen.update(range(int(match[1]), int(match[2] or match[1]) + 1))
    return frozenset(chosen)


def parse_holdoff(text: str, where: str) -> int:
    """A hold-off in cycles of the core, rounded up, from text such as `1 us`."""
    ps = parse_duration(text, where)
    if not 0 <= ps <= ((1 << HOLDOFF_BITS) - 1) * CYCLE_PS:
        raise InputError(f"{where}: {text!r} is outside 0 to {(CYCLE_PS << HOLDOFF_BITS) // 10**9} ms")
    return -(-ps // CYCLE_PS)


def parse_settings(
    base: Settings = DEFAULT_SETTINGS,
    *,
    format: str | None = None,
    channels: str | None = None,
    falling: str | None = None,
    holdoff: Sequence[str] | None = None,
    or_channels: str | None = None,
    or_holdoff: str | None = None,
) -> Settings:
    """`base`, changed by the command-line options of these names that are given."""
    changes: dict[str, Any] = {}
    if format is not None:
        changes["format"] = parse_format(format, "--format")
    for name, option, text in (
        ("enabled", "--channels", channels),
        ("falling", "--falling", falling),
        ("group", "--or-channels", or_channels),
    ):
        if text is not None:
            changes[name] = parse_channels(text, option)
    holdoffs = list(base.holdoffs)
    for entry in holdoff or ():
        which, _, duration = entry.rpartition("=")
        cycles = parse_holdoff(duration, "--holdoff")
        for channel in parse_channels(which or "all", "--holdoff"):
            holdoffs[channel] = cycles
    if or_holdoff is not None:
        changes["group_holdoff"] = parse_holdoff(or_holdoff, "--or-holdoff")
    settings = replace(base, holdoffs=tuple(holdoffs), **changes)
    if or_channels and settings.group and not settings.group_holdoff:
        raise InputError("--or-channels needs the hold-off that they share; give it, as in --or-holdoff 10us")
    if or_holdoff and settings.group_holdoff and not settings.group:
        raise InputError("--or-holdoff needs the channels that share it; give them, as in --or-channels 0,1")
    return settings


def describe(settings: Settings) -> dict[str, Any]:
    """The settings as plain values for printing or JSON, under the names of the command-line options."""
    return {
        "format": str(settings.format),
        "channels": sorted(settings.enabled),
        "falling": sorted(settings.falling),
        "holdoff": {str(n): format_ns(c * CYCLE_PS) for n, c in enumerate(settings.holdoffs) if c},
        "or_channels": sorted(settings.group),
        "or_holdoff": format_ns(settings.group_holdoff * CYCLE_PS),
    }
