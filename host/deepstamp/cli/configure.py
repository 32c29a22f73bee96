"""`deepstamp configure`."""

import json
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import InputError
from ..formats.records import CHANNELS
from ..formats.settings import ALL_CHANNELS, DEFAULT_SETTINGS
from ..site.settings import describe, parse_settings
from ._ports import Baud, Json
from ._settings import Channels, Falling, FormatName, Holdoff, OrChannels, OrHoldoff


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{channel}={time}" for channel, time in value.items()) or "none"
    return ",".join(map(str, value)) or "none" if isinstance(value, list) else str(value)


def configure(
    port: Annotated[
        str | None, typer.Argument(help="The Slave's serial port. [default: the one in site.toml]")
    ] = None,
    site_file: Annotated[
        Path | None,
        typer.Option("--site", metavar="FILE", help="Send the settings that this site.toml gives."),
    ] = None,
    slave: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which Slave of site.toml to configure.")
    ] = None,
    format: FormatName = None,
    channels: Channels = None,
    falling: Falling = None,
    holdoff: Holdoff = None,
    or_channels: OrChannels = None,
    or_holdoff: OrHoldoff = None,
    baud: Baud = None,
    as_json: Json = False,
) -> None:
    """Show a Slave's settings, or change them until its next reset.

    With no options, it only shows them. To keep settings, put them in site.toml: `record` sends them again
    after each reset.
    """
    from ..readout.control import configure as send
    from ..readout.plan import find_slave
    from ..site import Site

    if slave and not site_file:
        raise InputError("--slave names a Slave in a site.toml; give that with --site")
    board = find_slave(port, Site.load(site_file) if site_file else None, slave, baud)
    changed = partial(
        parse_settings,
        format=format,
        channels=channels,
        falling=falling,
        holdoff=holdoff or None,
        or_channels=or_channels,
        or_holdoff=or_holdoff,
    )
    changed(replace(DEFAULT_SETTINGS, group=ALL_CHANNELS, group_holdoff=1))  # finds a slip without a board
    given = any(value is not None for value in changed.keywords.values())
    change = changed(board.settings) if board.settings else changed if given else None
    reply = send(board.control_port or board.port, change, baud=board.baud)

    identity = {"board": reply.board, "boot": reply.boot, "gateware": reply.gateware}
    shown = describe(reply.settings) | {"sending": str(reply.sending)} | identity | {"inputs": reply.inputs}
    if health := reply.health:
        shown |= {
            "link_ringing": f"{health.ringing_ns} ns",
            "link_errors": {cause.word: count for cause, count in health.refusals.items() if count},
            "link_gate": health.link_gate.name.lower(),
        }
    lines = (f"{name.replace('_', '-'):12} {_shown(value)}" for name, value in shown.items())
    print(json.dumps(shown) if as_json else "\n".join(lines))
    if change:
        print("acknowledged; these settings last until the board is reset", file=sys.stderr)
    if reply.inputs < CHANNELS:
        print(f"this board has no channel above {reply.inputs - 1}", file=sys.stderr)
    if reply.sending != reply.settings.format:
        print(f"format {reply.settings.format} begins at the next mark or heartbeat", file=sys.stderr)
    if board.settings and board.settings.kept_by(reply.inputs) != reply.settings:
        print(f"warning: `deepstamp record` will put back the settings in {site_file}", file=sys.stderr)
