"""Finds the serial ports that may be boards, without opening any."""

import os
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from serial.tools import list_ports

from ..site import Site
from .plan import name_of

LINKS = Path("/dev/serial")
# By USB identity: the boards that have this bridge, and which of the bridge's ports is its UART.
_BRIDGES = {
    "0403:6015": ("ULX3S or Icepi Zero", 0),
    "0403:6010": ("ECPIX-5", 1),
    "0403:6011": ("ECPIX-5 r03", 2),
}


@dataclass(frozen=True, kw_only=True)
class Port:
    """`port` is the steadiest name. It `follows` the `board`, its USB `socket`, or `nothing`."""

    port: str
    follows: str
    device: str
    usb: str | None
    serial_number: str | None
    likely: str | None  # the board that has such a bridge; many other devices do too
    name: str | None  # in the site


def _link(kind: str, device: str) -> str | None:
    links = sorted((LINKS / kind).glob("*"))
    return next((str(link) for link in links if os.path.realpath(link) == os.path.realpath(device)), None)


def find_ports(site: Site | None = None, *, everything: bool = False) -> list[Port]:
    """Returns the serial ports that may be boards, as `deepstamp ports` lists them. No port is opened.

    These are the ports that have a supported board's USB chip, and those that `site` names. With
    `everything`, all serial ports are returned. In each result, `port` is the name that best survives
    replugging, `device` is the present device, `likely` names the boards that have such a chip, and `name` is
    the board's name in `site`, or None.
    """
    found = list_ports.comports()

    def interface(location: str | None) -> int | None:
        match = re.search(r":\d+\.(\d+)$", location or "")
        return int(match[1]) if match else None

    twins = Counter((info.vid, info.pid, info.serial_number, interface(info.location)) for info in found)
    ports = []
    for info in found:
        usb = None if info.vid is None else f"{info.vid:04x}:{info.pid:04x}"
        board, uart = _BRIDGES.get(usb or "", (None, None))
        number = interface(info.location)
        unique = info.serial_number and twins[info.vid, info.pid, info.serial_number, number] == 1
        by_id, by_path = _link("by-id", info.device) if unique else None, _link("by-path", info.device)
        port = Port(
            port=by_id or by_path or info.device,
            follows="board" if by_id else "socket" if by_path else "nothing",
            device=info.device,
            usb=usb,
            serial_number=info.serial_number,
            likely=board if number in (None, uart) else None,
            name=name_of(info.device, site) if site else None,
        )
        if everything or port.likely or port.name:
            ports.append(port)
    return sorted(ports, key=lambda port: port.port)
