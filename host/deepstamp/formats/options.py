"""What a board can be built for. `build`, `simulate` and `receiver setup` refuse the rest alike."""

from collections.abc import Iterable

from ..errors import InputError
from . import link, records
from .receivers import RECEIVER_BAUDS, Protocol

_BAUD_FOR_EACH_PULSE = 1600  # an epoch's timing messages are about 140 bytes, and a gap must follow them


def choose(option: str, value: object, choices: Iterable[object]) -> None:
    """Refuses a value that is not one of the choices."""
    choices = tuple(choices)
    if value not in choices:
        raise InputError(f"{option} is {value}; choose from {', '.join(map(str, choices))}")


def within(option: str, value: float, least: float, most: float) -> None:
    """Refuses a number outside these limits, and NaN."""
    if not least <= value <= most:
        raise InputError(f"{option} is {value}; it must be from {least} to {most}")


def check_receiver(protocol: str, *, pulse_rate: int, baud: int, pulse_on: str | None = None) -> None:
    """Refuses a receiver that no Master can follow. `baud` is the speed of the receiver's line."""
    choose("--receiver", protocol, Protocol)
    choose("--pulse-rate", pulse_rate, link.PULSE_RATES)
    within("--receiver-baud", baud, *RECEIVER_BAUDS)
    if pulse_on is not None:
        choose("--pulse-on", pulse_on, filter(None, link.PULSE_SETUPS))
    Protocol(protocol).setup(link.PULSE_SETUPS[pulse_on])
    if pulse_rate != 1 and protocol != Protocol.SBF:
        raise InputError(
            f"{protocol.upper()} messages can lag by over 0.1 s, so at 10 pulses a second they could date "
            "the wrong pulse with no sign of it; use --pulse-rate 1"
        )
    if baud < _BAUD_FOR_EACH_PULSE * pulse_rate:
        raise InputError(
            f"{pulse_rate} epochs a second do not fit the line: the receiver's messages are too fast for "
            f"{baud} baud; raise --receiver-baud"
        )


def check_port(baud: int, ethernet_format: str | None = None) -> None:
    """Refuses a way to the host that no board has. `ethernet_format` is a Slave's format, if on Ethernet."""
    within("--baud", baud, records.MIN_BAUD, records.MAX_BAUD)
    if ethernet_format not in (None, records.Format.NATIVE):
        raise InputError(
            f"--link ethernet carries only native frames, but --format is {ethernet_format}; "
            "give --format native, or --link uart"
        )
