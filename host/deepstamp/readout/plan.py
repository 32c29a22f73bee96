"""Which board is on which port, from the command line and site.toml."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count

from ..errors import InputError
from ..formats import records
from ..formats.settings import Settings
from ..formats.udp import is_udp
from ..raw.folder import MASTER
from ..site import Site, SlaveSite, suggestion

_NAMED = re.compile(r"([^/:=]+)=(.*)", re.DOTALL)


@dataclass(frozen=True, kw_only=True)
class Board:
    """One board for `record` to listen to. `find_boards` makes these from ports or from a site.

    `name` is the Slave's name, or `master` for the Master, and names the folder of its recording. `port` is a
    serial device, a pyserial URL or udp://ADDRESS:PORT, and `baud` is its speed in bits a second. `settings`,
    if given, are sent to the Slave at the start and after each reset. They go to the serial port
    `control_port` if there is one, as a Slave on Ethernet needs. With `site`, the `board_id` that the Slave
    sends is checked against that site.
    """

    name: str
    port: str
    baud: int = records.BAUD
    control_port: str = ""
    settings: Settings | None = None
    site: Site | None = field(default=None, compare=False, repr=False)


def device(port: str) -> str:
    """The same for all names of one port."""
    return port if "://" in port else os.path.realpath(port)


def name_of(port: str, site: Site) -> str | None:
    """The board of `site` that is on this port."""
    known = [(name, p) for name, slave in site.slaves.items() for p in (slave.port, slave.control_port)]
    known.append((MASTER, site.master_port))
    return next((name for name, own in known if own and device(own) == device(port)), None)


def _board(name: str, port: str | None, site: Site, baud: int | None) -> Board:
    if name == MASTER:
        return Board(name=name, port=port or site.master_port, baud=baud or site.master_baud)
    if site.path and name not in site.slaves:
        raise InputError(f"{site.path} has no Slave named {name}; {suggestion(name, site.slaves)}")
    own = site.slaves.get(name, SlaveSite())
    return Board(
        name=name,
        port=port or own.port,
        baud=baud or own.baud,
        control_port=own.control_port if is_udp(port or own.port) else "",
        settings=own.settings,
        site=site,
    )


def _only_slave(port: str | None, site: Site, remedy: str) -> str:
    """A Slave that has a port of its own is never taken to be on another: its delays would be wrong."""
    if len(site.slaves) == 1:
        ((name, own),) = site.slaves.items()
        if not (port and own.port):
            return name
    what = f"which board is on {port}" if port else "which Slave is meant"
    raise InputError(f"{site.path} does not tell {what}; {remedy}")


def find_slave(port: str | None, site: Site | None, slave: str | None, baud: int | None = None) -> Board:
    """The one Slave that a port, a name or both stand for."""
    if site is None:
        if not port:
            raise InputError("give the Slave's port, or --site; `deepstamp ports` lists likely ones")
        return Board(name=port, port=port, baud=baud or records.BAUD)
    known = name_of(port, site) if port else None
    if slave and known not in (None, slave):
        raise InputError(
            f"{site.path} has {known} on {port}, not {slave}; correct one of them: the file, or the command"
        )
    name = slave or known or _only_slave(port, site, "name it with --slave")
    if name == MASTER:
        raise InputError("the Master takes no commands; name a Slave")
    board = _board(name, port, site, baud)
    if not board.port:
        raise InputError(f"{site.path} has no port for {name}; add it, or give the port")
    return board


def find_boards(ports: Sequence[str] = (), site: Site | None = None, baud: int | None = None) -> list[Board]:
    """Returns the list of `Board` objects that `record` takes. No port is opened.

    Write each of `ports` as PORT or NAME=PORT. If `ports` is empty, the result is every board that has a port
    in `site`. Without a site, ports that have no name become slave0, slave1 and so on. `baud`, in bits a
    second, replaces the site's or the default rate. Raises `InputError` if there is no board, or if a name
    contradicts the site.
    """
    site = site or Site()
    if MASTER in site.slaves:
        raise InputError(f"{site.path}: a Slave cannot be named {MASTER}; rename it")
    if not ports:
        boards = [b for name in (MASTER, *site.slaves) if (b := _board(name, None, site, baud)).port]
        if not boards:
            cause = f"{site.path} names no port" if site.path else "give a port, or --site"
            raise InputError(f"{cause}; `deepstamp ports` lists likely ones")
        return boards
    pairs = [(match[1], match[2]) if (match := _NAMED.fullmatch(port)) else ("", port) for port in ports]
    free = (name for n in count() if (name := f"slave{n}") not in dict(pairs))
    boards = []
    for name, port in pairs:
        if not port:
            raise InputError("a port's name is empty; `deepstamp ports` lists likely ones")
        known = name_of(port, site)
        if name and known not in (None, name):
            raise InputError(
                f"{site.path} has {known} on {port}, not {name}; correct one of them: the file, or the "
                "command"
            )
        if not (name or known):
            name = _only_slave(port, site, f"write NAME={port}") if site.path else next(free)
        boards.append(_board(known or name, port, site, baud))
    return boards
