"""Where a board's datagrams go. It never receives, so it cannot ask: all is fixed when it is built."""

import re
from dataclasses import dataclass
from ipaddress import AddressValueError, IPv4Address

from ..errors import InputError

MAX_DATAGRAM_BYTES = 1472  # what an Ethernet packet holds after the IPv4 and UDP headers
PORT = 17740
UDP_SCHEME = "udp://"


def is_udp(port: str) -> bool:
    """Whether a port's name, as in site.toml, is an address for datagrams and not a serial port."""
    return port.lower().startswith(UDP_SCHEME)


def mac_bytes(text: str, what: str = "MAC address") -> bytes:
    if not re.fullmatch(r"[0-9a-fA-F]{2}([:-][0-9a-fA-F]{2}){5}", text):
        raise InputError(f"the {what} is {text!r}; write six pairs of hex digits, as in 02:d5:00:00:00:01")
    return bytes.fromhex(re.sub("[:-]", "", text))


def _ip(text: str, what: str) -> IPv4Address:
    try:
        address = IPv4Address(text)
    except AddressValueError:
        raise InputError(f"the {what} is {text!r}; write four numbers, as in 192.168.77.2") from None
    if address.is_unspecified or address.is_loopback:
        raise InputError(f"the {what} is {text}, which no host accepts from a cable; give a real address")
    return address


@dataclass(frozen=True, kw_only=True)
class Addresses:
    """By default a broadcast, from a locally administered MAC address."""

    source_mac: str = "02:d5:00:00:00:01"
    destination_mac: str = "ff:ff:ff:ff:ff:ff"
    source_ip: str = "192.168.77.2"
    destination_ip: str = "255.255.255.255"
    source_port: int = PORT
    destination_port: int = PORT

    def __post_init__(self) -> None:
        source = mac_bytes(self.source_mac, "source MAC address")
        if source[0] & 1 or not any(source):
            raise InputError(
                f"the source MAC address {self.source_mac} is not one station's address, but a group's or "
                "none; begin it with 02"
            )
        if not any(mac_bytes(self.destination_mac, "destination MAC address")):
            raise InputError("the destination MAC address is all zeros; give the host's, or leave it out")
        sender = _ip(self.source_ip, "source IP address")
        if sender.is_multicast or sender.is_reserved:
            raise InputError(
                f"the source IP address {sender} is not one host's address; give one that is free on the "
                "computer's subnet"
            )
        if _ip(self.destination_ip, "destination IP address") == sender:
            raise InputError(f"source and destination are both {sender}; give the board a free address")
        for what, port in (("source", self.source_port), ("destination", self.destination_port)):
            if not 0 < port < 1 << 16:
                raise InputError(f"the {what} port is {port}; it must be 1 to 65535")
