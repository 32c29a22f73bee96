"""Decides what time the next pulse is, and whether that can be trusted."""

from typing import Any

from amaranth import Module, Mux, ResetInserter, Signal, signed
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Out

from deepstamp.formats import link
from deepstamp.formats.link import Scale, Setup, State
from deepstamp.formats.message import MESSAGE
from deepstamp.formats.timing import AGREEMENTS_TO_LOCK, MISSES_TO_UNLOCK, STALE_COARSE

from ..lib.shapes import strobed, struct
from .lag import LagWatch
from .pulses import TICK

_BIAS = signed(link.BIAS_BITS)

# What the messages with one label have said. They come in any order.
_EPOCH = data.StructLayout(
    {
        "prompt": 1,
        "fix": 1,
        "spoilt": 1,
        "foretold": 1,  # `pulse_bias_ps` came before the pulse
        "has_clock": 1,
        "clock_bias_ps": _BIAS,
        "has_pulse_bias": 1,
        "pulse_bias_ps": _BIAS,
    }
)


class Labeller(wiring.Component):
    """Counts pulses, and checks the count against every message.

    Labels before `earliest` are sent on the scale `BEFORE_BUILD`. With a `forgetful` receiver, the
    pulse after a missed one is a mark only if messages came between them. docs/how-it-works/architecture.md
    has the rules.

    Ports:
        tick: one for each period, from the pulse tracker.
        message: the receiver's decoded messages.
        fresh: the present burst of bytes began after the last tick. Only its messages confirm the count.
        trusted: the coming pulse would be a mark.
        packet: that of the last tick. It is ready one cycle after it, and stays until the next.
        late: strobes for a message that names an earlier pulse.
        stepped: strobes when the count restarts from a message's label.
        clock_bias_ps: the receiver's clock bias, as last reported.
        clock_drift: its drift, in ps per 0.1 s.
    """

    def __init__(self, fast: int, assumed: Setup, earliest: int = 0, *, forgetful: bool = False) -> None:
        self._fast = fast
        self._assumed = assumed
        self._earliest = earliest
        self._forgetful = forgetful
        super().__init__(
            {
                "tick": In(strobed(TICK)),
                "message": In(strobed(struct(MESSAGE))),
                "fresh": In(1),
                "trusted": Out(1),
                "packet": Out(struct(link.PACKET)),
                "late": Out(1),
                "stepped": Out(1),
                "clock_bias_ps": Out(_BIAS),
                "clock_drift": Out(_BIAS),
            }
        )

    def elaborate(self, platform: Any) -> Any:
        m = Module()
        step = link.coarse_step(self._fast)
        tick = self.tick.p
        message = self.message.p
        packet = self.packet

        label = Signal(link.COARSE_BITS)  # of the last tick
        has_label = Signal()
        proven = Signal()  # the count has been trusted since it was last set
        streak = Signal(range(AGREEMENTS_TO_LOCK + 1))  # epochs that agreed
        silence = Signal(range(MISSES_TO_UNLOCK + 1))  # epochs since the last that did
        now = Signal(_EPOCH)
        before = Signal(_EPOCH)
        heard = Signal()
        foretold = Signal()
        coming_ps = Signal(_BIAS)  # the bias of the next pulse
        half_year = Signal()
        too_old = Signal()
        early = Signal()
        relocking = Signal()
        m.d.sync += early.eq(too_old | (label < self._earliest))
        setup = Signal(link.SETUP.bits, init=self._assumed)
        pulse_scale = Signal(link.SCALE.bits)
        clock_scale = Signal(link.SCALE.bits)
        leap = Signal(signed(8))
        leap_known = Signal()
        satellites = Signal(8)
        on_receiver = setup == Setup.RECEIVER
        corrected = setup == Setup.GNSS
        recounting = Signal()
        m.submodules.lag = lag = ResetInserter(recounting)(LagWatch(self._fast))

        def usable(epoch: Any) -> Any:
            complete = Mux(on_receiver, epoch.has_clock, epoch.has_pulse_bias | ~corrected)
            return epoch.fix & ~epoch.spoilt & complete

        def bias(epoch: Any) -> Any:
            return Mux(
                on_receiver, epoch.clock_bias_ps, Mux(corrected | epoch.foretold, epoch.pulse_bias_ps, 0)
            )

        agreed = now.prompt & usable(now)
        locked = streak == AGREEMENTS_TO_LOCK
        coasting = locked & ~now.spoilt & (silence < MISSES_TO_UNLOCK - 1)
        if self._forgetful:  # it may have started afresh, with the factory's cable delay in its pulse
            after_miss = Signal()
            with m.If(self.tick.valid):
                m.d.sync += after_miss.eq(tick.missed)
            coasting &= ~after_miss
        m.d.comb += self.trusted.eq(Mux(agreed, streak >= AGREEMENTS_TO_LOCK - 1, coasting & ~lag.disputed))

        # A message's label is compared over two cycles. A tick takes precedence and starts that again.
        waiting = Signal()
        compared = Signal()
        prompt = Signal()
        behind = Signal(link.COARSE_BITS)
        on_pulse = message.has_label & _divisible(m, message.label, step)
        m.d.sync += [behind.eq(label - message.label), compared.eq(waiting & ~self.tick.valid)]

        def merge(epoch: Any) -> None:
            m.d.sync += epoch.fix.eq(epoch.fix | message.fix)
            with m.If(message.has_clock):
                m.d.sync += [epoch.has_clock.eq(1), epoch.clock_bias_ps.eq(message.clock_bias_ps)]
            with m.If(message.has_pulse_bias & ~message.ahead):
                m.d.sync += [epoch.has_pulse_bias.eq(1), epoch.pulse_bias_ps.eq(message.pulse_bias_ps)]

        m.d.comb += [
            lag.tick.eq(self.tick.valid),
            lag.late.eq(self.late & prompt),
            lag.behind.eq(behind),
            lag.named.eq(now.prompt),
            lag.spoilt.eq(now.spoilt),
            lag.after_agreement.eq(silence == 0),
        ]
        is_behind = has_label & (behind < STALE_COARSE) & (message.half_year == half_year)
        stepped_back = is_behind & prompt & lag.lasting

        with m.If(self.tick.valid):
            with m.If(tick.marked & self.trusted):
                m.d.sync += packet.state.eq(State.MARK)
            with m.Elif(tick.missed):
                m.d.sync += packet.state.eq(Mux(heard, State.NO_PULSE, State.NO_RECEIVER))
            with m.Elif(now.spoilt):
                m.d.sync += packet.state.eq(State.NO_FIX)
            with m.Else():
                locking = agreed | tick.restart | relocking | lag.disputed
                m.d.sync += packet.state.eq(Mux(locking, State.LOCKING, State.NO_MESSAGE))

            counted = has_label & ~tick.restart
            latest = Mux(now.has_clock, now.clock_bias_ps, packet.predicted_ps)
            m.d.sync += [
                packet.sync.eq(link.SYNC),
                packet.version.eq(link.VERSION),
                packet.fast.eq(self._fast),
                packet.setup.eq(setup),
                packet.scale.eq(Mux(on_receiver, clock_scale, pulse_scale)),
                packet.coarse.eq(Mux(counted, label + step, 0)),
                # The sawtooth of a pulse on satellite time has the mean 0.
                packet.predicted_ps.eq(Mux(on_receiver, latest + self.clock_drift * step, 0)),
                packet.leap_known.eq(leap_known),
                packet.leap.eq(leap),
                packet.satellites.eq(satellites),
            ]
            with m.If(counted & foretold):
                m.d.sync += [packet.setup.eq(Setup.GNSS), packet.predicted_ps.eq(coming_ps)]
            with m.If(counted & early & (pulse_scale != Scale.BUILT_IN)):
                m.d.sync += packet.scale.eq(Scale.BEFORE_BUILD)
            with m.If(counted & usable(now)):
                m.d.sync += [packet.bias_age.eq(1), packet.measured_ps.eq(bias(now))]
            with m.Elif(counted & usable(before)):
                m.d.sync += [packet.bias_age.eq(2), packet.measured_ps.eq(bias(before))]
            with m.Else():
                m.d.sync += [packet.bias_age.eq(0), packet.measured_ps.eq(0)]

            m.d.sync += [label.eq(label + step), before.eq(now), now.eq(0), heard.eq(0), prompt.eq(0)]
            m.d.sync += [foretold.eq(0), relocking.eq(0)]
            with m.If(counted & foretold):
                m.d.sync += [now.foretold.eq(1), now.pulse_bias_ps.eq(coming_ps)]
            with m.If(agreed):
                m.d.sync += [streak.eq(streak + ~locked), silence.eq(0), proven.eq(proven | self.trusted)]
            with m.Else():
                m.d.sync += [
                    streak.eq(Mux(coasting, streak, 0)),
                    silence.eq(silence + (silence != MISSES_TO_UNLOCK)),
                ]
            with m.If(tick.restart | (~agreed & ~proven & (silence == MISSES_TO_UNLOCK))):
                m.d.sync += [has_label.eq(0), proven.eq(0), streak.eq(0), before.eq(0)]

        with m.Elif(waiting & compared):
            m.d.sync += heard.eq(1)
            with m.If(message.has_setup):
                m.d.sync += [setup.eq(message.setup), pulse_scale.eq(message.scale)]
            with m.If(message.has_leap):
                m.d.sync += [leap.eq(message.leap), leap_known.eq(1)]
            with m.If(message.has_satellites):
                m.d.sync += satellites.eq(message.satellites)
            with m.If(message.has_clock):
                m.d.sync += [
                    self.clock_bias_ps.eq(message.clock_bias_ps),
                    self.clock_drift.eq(message.clock_drift),
                    clock_scale.eq(message.scale),
                ]

            with m.If(message.time_unset | message.no_fix):
                m.d.sync += [now.spoilt.eq(1), before.spoilt.eq(1)]
                with m.If(message.time_unset):
                    m.d.sync += [has_label.eq(0), proven.eq(0)]
                m.d.sync += waiting.eq(0)
            with m.Elif(message.relock):
                m.d.sync += [has_label.eq(0), proven.eq(0), streak.eq(0), relocking.eq(1), waiting.eq(0)]
            with m.Elif(~on_pulse):
                m.d.sync += waiting.eq(0)
            with m.Elif(has_label & (behind == 0)):
                merge(now)
                m.d.sync += [now.prompt.eq(now.prompt | prompt), waiting.eq(0)]
                m.d.sync += [half_year.eq(message.half_year), too_old.eq(message.too_old)]
                with m.If(message.ahead):
                    m.d.sync += [foretold.eq(message.has_pulse_bias), coming_ps.eq(message.pulse_bias_ps)]
            with m.Elif(is_behind & ~stepped_back):
                with m.If((behind == step) & ~lag.gapless):  # after a step, its bias is another pulse's
                    merge(before)
                m.d.comb += self.late.eq(1)
                m.d.sync += waiting.eq(0)
            with m.Else():  # a new time: count from it, and compare the same message again
                m.d.comb += [self.stepped.eq(has_label), recounting.eq(1)]
                m.d.sync += [
                    label.eq(message.label),
                    has_label.eq(1),
                    proven.eq(0),
                    # The epochs that lagged have already agreed with this label.
                    streak.eq(Mux(stepped_back, AGREEMENTS_TO_LOCK - 1, 0)),
                    silence.eq(0),
                    compared.eq(0),
                    foretold.eq(0),
                    before.eq(0),
                    now.eq(0),
                    *(now[name].eq(now[name]) for name in ("spoilt", "foretold", "pulse_bias_ps")),
                ]

        with m.If(self.message.valid):
            m.d.sync += [waiting.eq(1), compared.eq(0), prompt.eq(self.fresh & ~self.tick.valid)]
        return m


def _divisible(m: Any, value: Any, step: int) -> Any:
    """Whether `value` is a multiple of `step`, which is 1 or 10, one cycle late."""
    if step == 1:
        return 1
    # Sixteen leaves 1 when divided by five, so the sum of the hex digits leaves what the value does.
    total = Signal(range(15 * len(value) // 4 + 1))
    m.d.sync += total.eq(sum(value[i : i + 4] for i in range(0, len(value), 4)))
    return ~value[0] & total.matches(*range(0, 1 << len(total), 5))
