"""Compares what a stream says of its board with what the site says of the Slave."""

from collections.abc import Iterator

import numpy as np

from ..errors import InputError
from ..formats.records import CHANNELS
from ..formats.settings import Settings
from ..site.settings import CYCLE_PS
from ..stats.arrays import Rows
from ..stream.tables import Source, settings_of
from ..units import format_ns
from .choices import Choices


def refuse_other_board(board: int | None, choices: Choices) -> None:
    """Raises `InputError` if the site shows that the board with this identity is not the chosen Slave."""
    if board is None or choices.slave is None:
        return
    if cause := choices.delays.site.wrong_board(choices.slave, board):
        raise InputError(f"{choices.slave}: {cause}")


def other_settings(reports: Rows, choices: Choices) -> Iterator[str]:
    """A warning for each way in which the settings in these reports are not the site's."""
    stated = choices.delays.slave.settings
    if stated is None:
        return
    rows = np.flatnonzero((reports["source"] == Source.STATUS) | (reports["source"] == Source.REPLY))
    packed = reports["settings"][rows]
    changed = np.ones(len(rows), bool)
    changed[1:] = (packed[1:] != packed[:-1]).any(axis=1)
    for row in rows[changed]:
        if shown := settings_of(reports[row]):
            health = reports["health"][row]
            inputs = int(health["inputs"]) if health["version"] else CHANNELS
            for difference in _differences(stated.kept_by(inputs), shown):
                yield (
                    f"{difference}; send the site's settings with `deepstamp configure`, or correct site.toml"
                )


def _differences(stated: Settings, shown: Settings) -> Iterator[str]:
    for channel in range(CHANNELS):
        for in_site, on_board in zip(_in_words(stated, channel), _in_words(shown, channel), strict=True):
            if in_site != on_board:
                yield (
                    f"the site says that channel {channel} {in_site}, but the stream says that it {on_board}"
                )
                if not (channel in stated.enabled and channel in shown.enabled):
                    break
            elif channel not in stated.enabled:
                break


def _in_words(settings: Settings, channel: int) -> list[str]:
    """A channel's settings, each to follow "it". The rest matter only if the first says it is enabled."""
    shared = settings.group_holdoff if channel in settings.group else 0
    return [
        "is enabled" if channel in settings.enabled else "is disabled",
        "stamps falling edges" if channel in settings.falling else "stamps rising edges",
        f"has a hold-off of {format_ns(settings.holdoffs[channel] * CYCLE_PS)}",
        f"shares a hold-off of {format_ns(shared * CYCLE_PS)}" if shared else "shares no hold-off",
    ]
