"""`deepstamp build`."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import InputError
from ..formats.oscillators import allan_deviation_of
from ..formats.receivers import Protocol
from ..formats.records import Format
from ..formats.udp import PORT
from ..site.settings import parse_settings
from ._settings import Channels, Falling, FormatName, Holdoff, OrChannels, OrHoldoff


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _summarise(built: Any) -> None:
    """Prints a build's clocks, how full its chip is, and the delays of its lines and gates."""
    for name, mhz in built.report.get("clocks", {}).items():
        _say(f"{name}: {mhz['achieved_mhz']:.1f} MHz reached, {mhz['required_mhz']:.1f} needed")
    for name, use in built.report.get("resources", {}).items():
        line = f"{name}: {use['used']} of {use['available']}"
        if use["used"] > use["available"]:
            line += (
                "; warning: that is beyond the data sheet's limit for this chip. Build with fewer --inputs"
            )
        _say(line)
    for name, ranges in built.report.get("lines", {}).items():
        reached, allowed = ("{:.1f} to {:.1f}".format(*ranges[key]) for key in ("achieved_ns", "allowed_ns"))
        _say(f"delay lines' {name}: {reached} ns, {allowed} allowed")
    for name, ns in built.delays_ns.items():
        _say(f"gate delay, {name}: {ns:.1f} ns")


def build(
    role: Annotated[
        str,
        typer.Argument(
            metavar="master|slave|solo",
            help="What the board will be. A Master sends the receiver's time down the fibres, a Slave times "
            "the events, and a solo board does both.",
        ),
    ],
    board: Annotated[
        str,
        _option(
            "NAME",
            "The board: ulx3s-12f, ulx3s-85f, ecpix5-45f, ecpix5-85f or icepi-zero. Give verilog for any "
            "other FPGA.",
        ),
    ],
    out: Annotated[Path, _option("DIR", "The folder for the bitstream and its reports.")],
    flash: Annotated[
        bool,
        typer.Option(
            "--flash",
            help="Also write the bitstream to the board's flash, where it stays. Needs openFPGALoader.",
        ),
    ] = False,
    load: Annotated[
        bool,
        typer.Option(
            "--load",
            help="Also load the bitstream into the FPGA, where it lasts until the power goes. Needs "
            "openFPGALoader.",
        ),
    ] = False,
    port: Annotated[
        str | None,
        typer.Option(
            "--port", metavar="PORT", help="The board to flash or load, as `deepstamp ports` names it."
        ),
    ] = None,
    loader_board: Annotated[
        str | None, _option("NAME", "openFPGALoader's name for the board, if the usual one does not work.")
    ] = None,
    inputs: Annotated[
        int | None, _option("N", "How many inputs to build: 4 gives the channels 0 to 3. [default: 10]")
    ] = None,
    fine: Annotated[
        bool,
        typer.Option(
            "--fine",
            help="Give each input a delay line, for fine time. Each signal must then go to a second pin "
            "too. Implies --format native.",
        ),
    ] = False,
    invert: Annotated[
        list[str] | None,
        _option(
            "link|link_out|pulse|serial",
            "Invert this signal, for an optical module or a buffer that inverts it. May be repeated.",
        ),
    ] = None,
    clock: Annotated[
        str | None,
        _option(
            "onboard|10MHz|50MHz|100MHz",
            "The board's own crystal, or the frequency of a better oscillator on the pin `clock`. [default: "
            "onboard]",
        ),
    ] = None,
    seed: Annotated[
        int | None,
        _option(
            "N", "The random seed for placing the logic. Try another if a build misses timing. [default: 1]"
        ),
    ] = None,
    baud: Annotated[
        int | None, _option("N", "The baud rate of the USB port to the computer. [default: 1000000]")
    ] = None,
    receiver: Annotated[
        str | None,
        _option(
            "sbf|ubx|nmea",
            "The GNSS receiver's protocol: sbf for Septentrio, ubx for u-blox, or nmea. [default: sbf]",
        ),
    ] = None,
    earliest: Annotated[
        str | None,
        typer.Option(
            "--built",
            metavar="DATE",
            help="The Master takes any date before this one as a fault of the receiver. [default: today]",
        ),
    ] = None,
    pulse_rate: Annotated[
        int | None, _option("1|10", "How many pulses the receiver sends each second. [default: 1]")
    ] = None,
    pulse_on: Annotated[
        str | None,
        _option(
            "gps|receiver",
            "Whether the receiver's pulse follows GPS time or the receiver's own clock. Give it if the "
            "receiver's messages do not say.",
        ),
    ] = None,
    receiver_baud: Annotated[
        int | None, _option("N", "The baud rate of the receiver's serial line. [default: 115200]")
    ] = None,
    board_id: Annotated[
        int | None,
        _option(
            "N", "A number that identifies this Slave in format native. Give each Slave its own. [default: 0]"
        ),
    ] = None,
    link: Annotated[
        str, _option("uart|ethernet", "How the board sends its data to the computer: uart is its USB port.")
    ] = "uart",
    source_mac: Annotated[
        str | None, _option("MAC", "With Ethernet: the board's MAC address. [default: made from --board-id]")
    ] = None,
    source_ip: Annotated[
        str | None,
        _option(
            "IP",
            "With Ethernet: the board's IP address, a free one on the computer's subnet. [default: "
            "192.168.77.2]",
        ),
    ] = None,
    source_port: Annotated[
        int | None, _option("N", f"With Ethernet: the UDP port that the board sends from. [default: {PORT}]")
    ] = None,
    destination_mac: Annotated[
        str | None, _option("MAC", "With Ethernet: the computer's MAC address. [default: broadcast]")
    ] = None,
    destination_ip: Annotated[
        str | None, _option("IP", "With Ethernet: the computer's IP address. [default: broadcast]")
    ] = None,
    destination_port: Annotated[
        int | None,
        _option(
            "N",
            f"With Ethernet: the computer's UDP port. Give each board its own. [default: {PORT}; for a "
            f"Master, {PORT - 1}]",
        ),
    ] = None,
    format: FormatName = None,
    channels: Channels = None,
    falling: Falling = None,
    holdoff: Holdoff = None,
    or_channels: OrChannels = None,
    or_holdoff: OrHoldoff = None,
) -> None:
    """Build the FPGA's bitstream for a board, or Verilog for another FPGA.

    A bitstream takes some minutes to build. Add --load to try it on a board, or --flash to keep it there.
    """
    from ..backends import backend

    boards = backend("boards")
    addresses = _given(
        source_mac=source_mac,
        source_ip=source_ip,
        source_port=source_port,
        destination_mac=destination_mac,
        destination_ip=destination_ip,
        destination_port=destination_port,
    )
    if link not in ("uart", "ethernet"):
        raise InputError(f"--link is {link}; choose from uart, ethernet")
    if addresses and link != "ethernet":
        raise InputError(f"--{next(iter(addresses)).replace('_', '-')} needs --link ethernet")
    settings = parse_settings(
        format=format or ("native" if (fine or link == "ethernet") and role != "master" else None),
        channels=channels,
        falling=falling,
        holdoff=holdoff,
        or_channels=or_channels,
        or_holdoff=or_holdoff,
    )
    master = _given(pulse_rate=pulse_rate, pulse_on=pulse_on, receiver_baud=receiver_baud)
    master |= _given(receiver=receiver, built=earliest)
    design = boards.Design(
        role=role,
        settings=settings,
        fine=fine,
        invert=tuple(invert or ()),
        **master,
        **_given(clock=clock, baud=baud, board_id=board_id, inputs=inputs),
    )
    if link == "ethernet":
        design = replace(
            design, addresses=replace(boards.default_addresses(role, design.board_id), **addresses)
        )

    if design.receiver == Protocol.NMEA and receiver_baud is None:
        _say(
            f"note: this Master listens at {design.receiver_baud} baud, but NMEA modules ship at 9600 "
            "or 38400; set the module to that rate, or give its own with --receiver-baud"
        )
    if fine and settings.format != Format.NATIVE:
        _say(
            f"note: format {settings.format} has no fine times; to get them, run `deepstamp configure PORT "
            "--format native`"
        )
    if fine and board == "verilog":
        _say("note: the Verilog has no delay cells, and no taps.json; its first lines say what you must add")
    built = boards.build(
        design,
        board,
        out,
        flash=flash,
        load=load,
        port=port,
        loader_board=loader_board,
        progress=lambda step: _say(f"{step}..."),
        **_given(seed=seed),
    )
    _summarise(built)
    if role != "master":
        allan_deviation = allan_deviation_of(design.clock)
        _say(
            f"for this Slave in site.toml: board_id = {design.board_id}, allan_deviation = {allan_deviation}"
        )
    if flash:
        _say(f"wrote {built.path}, and the board's flash")
    elif load:
        _say(f"wrote {built.path}, and loaded it into the FPGA, where it lasts until the power goes")
    else:
        _say(f"wrote {built.path}")
