"""A design on a board's pins."""

import pkgutil
from typing import Any

from amaranth import Cat, ClockDomain, Elaboratable, Module
from amaranth.build import Attrs, Clock, Pins, Resource
from amaranth.lib import io

from deepstamp.formats.oscillators import CLOCKS

from .board import Board
from .design import Design
from .ecp5 import Noise, Pll, Rgmii
from .pins import LEDS, PINS, SLAVES
from .unit import SAMPLED, Unit, header_pins


def platform_for(board: Board, clock_hz: int | None = None) -> Any:
    """The board's platform, with a resource `deepstamp_NAME` for each of `PINS`."""
    platform = pkgutil.resolve_name(board.platform)()
    for name, pin in PINS.items():
        pull = "NONE" if pin.direction == "o" else "UP" if pin.idle else "DOWN"
        parts = [Pins(board.pins[name], dir=pin.direction), Attrs(IO_TYPE="LVCMOS33", PULLMODE=pull)]
        parts += [Clock(clock_hz)] if name == "clock" and clock_hz else []
        platform.add_resources([Resource(f"deepstamp_{name}", 0, *parts)])
    return platform


class Top(Elaboratable):
    def __init__(self, design: Design, board: Board) -> None:
        self._design, self._board = design, board

    def elaborate(self, platform: Any) -> Any:
        m = Module()
        design, board = self._design, self._board
        m.domains += [ClockDomain("sync"), *(ClockDomain(name, reset_less=True) for name in ("fast", "eth"))]

        def header(name: str) -> Any:
            return platform.request(f"deepstamp_{name}", dir="-")

        def wire(name: str, port: Any, signal: Any) -> None:
            m.submodules[f"{name}_pin"] = buffer = io.Buffer(port.direction, port)
            m.d.comb += signal.eq(buffer.i) if port.direction == io.Direction.Input else buffer.o.eq(signal)

        external_hz = CLOCKS[design.clock]
        input_hz = external_hz or round(platform.default_clk_frequency)
        m.submodules.pll = pll = Pll(input_hz, ethernet=design.addresses is not None)
        wire(
            "clock",
            header("clock") if external_hz else platform.request(platform.default_clk, dir="-"),
            pll.clock,
        )

        m.submodules.unit = unit = Unit(design)
        for name in header_pins(design.role):
            wire(name, header(name), getattr(unit, name))
        uart = platform.request("uart", dir="-")
        wire("tx", uart.tx, unit.tx)

        resources: dict[tuple[str, int], Any] = {}
        for name, lit in zip(LEDS, Cat(pll.locked, unit.leds), strict=True):
            resource, number, *colour = board.leds[name].split()
            if (key := (resource, int(number))) not in resources:
                resources[key] = platform.request(*key, dir="-")
            wire(name, getattr(resources[key], colour[0]) if colour else resources[key], lit & pll.locked)

        if design.role in SLAVES:
            channels, link = map(header, SAMPLED)
            m.submodules.lanes = lanes = io.DDRBuffer("i", channels + link, i_domain="fast")
            m.submodules.noise = noise = Noise()
            wire("rx", uart.rx, unit.rx)
            m.d.comb += [unit.early.eq(lanes.i[0]), unit.late.eq(lanes.i[1]), unit.noise.eq(noise.o)]
        if design.addresses:
            m.submodules.rgmii = rgmii = Rgmii(
                platform.request(board.ethernet, dir="-"), design.timing.second
            )
            m.d.comb += [rgmii.tx_en.eq(unit.tx_en), rgmii.txd.eq(unit.txd)]
        return m
