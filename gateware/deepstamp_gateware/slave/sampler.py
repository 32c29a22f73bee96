"""The thin fast front: the only logic in the 250 MHz domain, `fast`."""

from typing import Any

from amaranth import Cat, ClockDomain, ClockSignal, Module, Signal
from amaranth.lib import cdc, wiring
from amaranth.lib.wiring import In, Out

from deepstamp.formats.records import TICKS_PER_CYCLE

from .shapes import LANES, SAMPLES


class FabricDdr(wiring.Component):
    """Samples on both clock edges with plain flip-flops. Boards use their I/O cells instead."""

    def __init__(self) -> None:
        super().__init__({"pins": In(LANES), "early": Out(LANES), "late": Out(LANES)})

    def elaborate(self, platform: Any) -> Any:
        m = Module()
        m.domains.falling = falling = ClockDomain(clk_edge="neg", reset_less=True, local=True)
        m.d.comb += falling.clk.eq(ClockSignal("fast"))
        on_rise, on_fall = Signal(LANES), Signal(LANES)
        m.d.falling += on_fall.eq(self.pins)
        m.d.fast += [on_rise.eq(self.pins), self.early.eq(on_rise), self.late.eq(on_fall)]
        return m


class Gearbox(wiring.Component):
    """Two samples a tick in, ten a core cycle out. All lanes have the same delay, so it cancels.

    `fast` and `sync` must come from one PLL. The word is loaded two ticks after a core edge and
    held for a whole cycle, which leaves the crossing 12 ns to settle and 8 ns of hold time.
    """

    CROSSING_NS = 12

    def __init__(self) -> None:
        super().__init__({"early": In(LANES), "late": In(LANES), "samples": Out(SAMPLES)})

    def elaborate(self, platform: Any) -> Any:
        m = Module()
        started, running = Signal(), Signal()
        m.d.sync += started.eq(1)
        m.submodules.running = cdc.FFSynchronizer(started, running, o_domain="fast")

        turn = Signal(TICKS_PER_CYCLE, reset_less=True)  # one-hot; phased once, as reset ends
        shifting = Signal(SAMPLES.size, reset_less=True)
        held = Signal(SAMPLES.size, reset_less=True)
        m.d.fast += [
            turn.eq(Cat(turn[-1] | ~running, turn[:-1] & running.replicate(TICKS_PER_CYCLE - 1))),
            shifting.eq(Cat(shifting[2 * LANES :], self.early, self.late)),
        ]
        # A board's pins can be further apart than a signal goes in a tick, so each lane has the turn brought
        # to it in two steps. `~soon` changes nothing, but keeps synthesis from merging the copies.
        soon, load = Signal(LANES, reset_less=True), Signal(LANES, reset_less=True)
        m.d.fast += [soon.eq(turn[-3].replicate(LANES) & ~soon), load.eq(soon)]
        for lane in range(LANES):
            with m.If(load[lane]):
                m.d.fast += held[lane::LANES].eq(shifting[lane::LANES])
        m.d.comb += self.samples.eq(held)
        return m
