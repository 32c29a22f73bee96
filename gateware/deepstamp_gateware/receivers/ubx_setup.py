"""Sets a u-blox up while it sends no timing messages.

docs/how-it-works/architecture.md has the reasons for each step.
"""

from collections.abc import Iterator
from enum import IntEnum
from typing import Any

from amaranth import Array, Cat, Const, EnableInserter, Module, Signal
from amaranth.lib import data, memory, wiring
from amaranth.lib.wiring import In, Out

from deepstamp.formats import ubx, ubx_setup
from deepstamp.formats.timing import Timing

from ..lib.shapes import strobed
from ..lib.uart import MIN_CYCLES_PER_BIT, UartTx, cycles_per_bit

# A u-blox answers within a second. After frames at a wrong speed it may also be deaf for that long.
PAUSE_S = 1.25
_QUIET_PAUSES = 2  # without a timing message, before anything is sent
_GRACE_PAUSES = 3  # for a receiver that has only just started to send its first timing message
_SCRIPT_WORDS = 512  # for each generation; the two fill one block RAM
_PHASE_BITS = 18
_ACK_HEADER = ubx.header(ubx_setup.ACK, 2)


class Action(IntEnum):
    """What a word of the script does."""

    RESTART = 0
    SEND = 1
    PAUSE = 2
    AWAIT_ACK = 3  # for one pause at most; without it, go on to the other generation's script


_WORD = data.StructLayout({"byte": 8, "speed": range(len(ubx_setup.FACTORY_BAUDS) + 1), "action": Action})
_OWN_SPEED = 0  # the factory's speeds follow

Word = dict[str, Any]


def _step(frames: bytes, then: Action, speed: int = _OWN_SPEED) -> Iterator[Word]:
    for byte in frames:
        yield {"action": Action.SEND, "speed": speed, "byte": byte}
    yield {"action": then, "speed": speed}


def _script(frames: ubx_setup.SetupFrames, baud: int) -> Iterator[Word]:
    """The timing messages come last, so that they begin only once the pulse is right."""
    for speed, factory_baud in enumerate(ubx_setup.FACTORY_BAUDS, start=_OWN_SPEED + 1):
        if factory_baud != baud:
            yield from _step(frames.line, Action.PAUSE, speed)
    yield from _step(frames.poll, Action.AWAIT_ACK)
    for _ in range(_GRACE_PAUSES):
        yield {"action": Action.PAUSE}
    yield from _step(frames.line, Action.PAUSE)
    yield from _step(frames.epochs, Action.AWAIT_ACK)
    yield from _step(frames.pulse, Action.AWAIT_ACK)
    yield from _step(b"".join(frames.outputs.values()), Action.PAUSE)


def _rom(baud: int) -> list[Word]:
    """The two generations' scripts, each filled up with restarts."""
    quiet = [{"action": Action.PAUSE}] * _QUIET_PAUSES
    scripts = (
        [*quiet, *_script(ubx_setup.generation_9(baud), baud)],
        list(_script(ubx_setup.generation_8(baud), baud)),
    )
    words = []
    for script in scripts:
        assert len(script) < _SCRIPT_WORDS
        words += script + [{"action": Action.RESTART}] * (_SCRIPT_WORDS - len(script))
    return words


class UbxSetup(wiring.Component):
    """Plays a script from a ROM, over and over, to bring the receiver to `baud` and turn its timing on.

    A timing message takes the script back to its start, as soon as no frame is under way.

    Ports:
        i: the receiver's bytes, as read at `baud`.
        heard: strobes for each timing message, sound or damaged, with a fix or without.
        tx: to the receiver's serial input.
    """

    def __init__(self, timing: Timing, baud: int) -> None:
        self._timing = timing
        self._baud = baud
        super().__init__({"i": In(strobed(8)), "heard": In(1), "tx": Out(1, init=1)})

    def elaborate(self, platform: Any) -> Any:
        m = Module()
        words = _rom(self._baud)
        m.submodules.rom = rom = memory.Memory(shape=_WORD, depth=len(words), init=words)
        port = rom.read_port()
        word = port.data
        address = Signal(range(len(words)))
        fetched = Signal()  # `word` is that of `address`
        m.d.comb += port.addr.eq(address)
        m.d.sync += fetched.eq(1)

        beat = self._beat(m, word.speed)
        m.submodules.uart = uart = EnableInserter(beat)(UartTx(clk_hz=MIN_CYCLES_PER_BIT, baud=1))
        m.d.comb += [uart.i.p.data.eq(word.byte), self.tx.eq(uart.tx)]

        pause = round(PAUSE_S * self._timing.second)
        waited = Signal(range(pause + 1))
        m.d.sync += waited.eq(waited + uart.i.ready)
        with m.If(~fetched):
            m.d.sync += waited.eq(0)

        def go_to(target: Any) -> None:
            m.d.sync += [address.eq(target), fetched.eq(0)]

        was_heard = Signal()
        acknowledged = self._acknowledged(m)
        with m.If(fetched):
            with m.If(word.action == Action.SEND):
                m.d.comb += uart.i.valid.eq(1)
                with m.If(uart.i.ready & beat):
                    go_to(address + 1)
            with m.Elif((word.action == Action.RESTART) | (was_heard & uart.i.ready)):
                m.d.sync += was_heard.eq(0)
                go_to(0)
            with m.Elif(word.action == Action.PAUSE):
                with m.If(waited == pause):
                    go_to(address + 1)
            with m.Elif(acknowledged):
                go_to(address + 1)
            with m.Elif(waited == pause):
                go_to(Cat(Const(0, len(address) - 1), ~address[-1]))
        with m.If(self.heard):
            m.d.sync += was_heard.eq(1)
        return m

    def _beat(self, m: Any, speed: Any) -> Any:
        """A strobe that comes `MIN_CYCLES_PER_BIT` times in each bit, at the chosen speed."""
        steps = []
        for baud in (self._baud, *ubx_setup.FACTORY_BAUDS):
            share = MIN_CYCLES_PER_BIT / cycles_per_bit(self._timing.clk_hz, baud)
            steps.append(Const(round(share * 2**_PHASE_BITS), _PHASE_BITS + 1))
        phase = Signal(_PHASE_BITS)
        beat = Signal()
        m.d.sync += Cat(phase, beat).eq(phase + Array(steps)[speed])
        return beat

    def _acknowledged(self, m: Any) -> Any:
        """A strobe for the header of each ACK-ACK."""
        matched = Signal(range(len(_ACK_HEADER) + 1))
        complete = matched == len(_ACK_HEADER)
        with m.If(self.i.valid):
            with m.If(self.i.p == Array(_ACK_HEADER)[matched]):
                m.d.sync += matched.eq(matched + 1)
            with m.Else():
                m.d.sync += matched.eq(self.i.p == _ACK_HEADER[0])
        with m.Elif(complete):
            m.d.sync += matched.eq(0)
        return complete
