"""The Master at its pins. Every run is also compared with the model."""

import cocotb
import numpy as np

from deepstamp.formats import link, sbf, status
from deepstamp.formats.link import Setup, State
from deepstamp_sim.model.edges import CYCLE
from deepstamp_sim.model.master import run_master
from deepstamp_sim.signals import Serial, Trace

from ..short import (
    BIT,
    COARSE,
    FIRST,
    PERIOD,
    PORT_BAUD,
    RECEIVER_BAUD,
    TIMING,
    at,
    full_burst,
    line,
    packets_on,
    short_burst,
)
from .facility import Bench


def prompt(count, coarse=COARSE):
    """The offset of pulse n is n ns."""
    return {n: (at(n, 40), short_burst(coarse + 10 * n, offset_ns=n)) for n in range(count)}


async def run(dut, pulses, bursts, periods, baud=RECEIVER_BAUD, coarse=COARSE, errors=None):
    """Returns the packets by period, the last status frame and the light.

    No mark may have a wrong label, but for those that `errors` gives as that many periods ahead.
    """
    bench = await Bench(dut).start(master_period=CYCLE)
    serial, end = line(bursts, baud), at(periods - 1, 560)
    bench.drive("pulse", Trace.pulses(pulses, 5 * BIT))
    bench.drive("serial", serial.trace())
    fibers, port = bench.watch("fibers"), bench.watch("status")
    await bench.until(end)

    assert np.array_equal(fibers(0).times, fibers(1).times)
    sent, stream = packets_on(fibers(0)), Serial.read(port(), PORT_BAUD).data
    model = run_master(TIMING, np.sort(pulses), serial, end, status_baud=PORT_BAUD)
    assert [fields for _, fields in sent] == [link.PACKET.unpack(word) for word in model.packets]
    assert stream == model.status.data

    packets = {(start - FIRST + 30 * BIT) // PERIOD: fields | {"start": start} for start, fields in sent}
    for n, fields in packets.items():
        if fields["state"] == State.MARK:
            assert fields["coarse"] == coarse + 10 * (n + (errors or {}).get(n, 0))
            assert fields["start"] in pulses
    return packets, list(status.frames(stream))[-1], fibers(0)


def marks(packets):
    return [n for n, fields in packets.items() if fields["state"] == State.MARK]


def regular(count):
    return [at(n) for n in range(count)]


@cocotb.test()
async def start_bit_is_the_pulse_at_every_clock_phase(dut):
    pulses = [at(n) + n * 1250 for n in range(19)]  # sixteen marks, spread over the 20 ns cycle
    packets, _, light = await run(dut, pulses, prompt(19).values(), 19)
    assert marks(packets) == list(range(3, 19))
    assert {packets[n]["start"] - pulses[n] for n in marks(packets)} == {0}
    widths = [light.times[np.searchsorted(light.times, pulses[n]) + 1] - pulses[n] for n in marks(packets)]
    assert max(abs(width - BIT) for width in widths) <= CYCLE
    for n in range(3):
        assert packets[n]["state"] == State.LOCKING
        assert abs(packets[n]["start"] - pulses[n] - 300 * BIT) < BIT
    fields = {name: packets[7][name] for name in ("bias_age", "measured_ps", "predicted_ps", "leap", "setup")}
    assert fields == {"bias_age": 1, "measured_ps": -6000, "predicted_ps": 0, "leap": 18, "setup": Setup.GNSS}


@cocotb.test()
async def late_missing_and_repeated_messages(dut):
    bursts = prompt(11)
    bursts[4] = (at(5, 3), bursts[4][1])  # just after the next pulse
    del bursts[5], bursts[7]
    bursts["again"] = (at(9, 300), bursts[8][1])
    bursts["twice"] = (at(3, 300), bursts[3][1])
    packets, frame, _ = await run(dut, regular(11), bursts.values(), 11)
    assert marks(packets) == list(range(3, 11))
    measured = {n: (packets[n]["bias_age"], packets[n]["measured_ps"]) for n in (6, 7, 8, 9, 10)}
    assert measured == {6: (2, -4000), 7: (1, -6000), 8: (2, -6000), 9: (1, -8000), 10: (1, -9000)}
    assert (frame["late_messages"], frame["label_steps"]) == (4, 0)


@cocotb.test()
async def messages_that_stay_late_stop_the_marks_and_are_believed_after_six_seconds(dut):
    bursts = [(time + PERIOD * (n >= 4), data) for n, (time, data) in prompt(12).items()]
    packets, frame, _ = await run(dut, regular(12), bursts, 12, errors={11: -1})
    assert marks(packets) == [3, 4, 5, 6, 11]
    assert packets[10]["state"] == State.NO_MESSAGE
    assert frame["label_steps"] == 1


@cocotb.test()
async def labels_that_step_back_stop_the_marks_at_once_and_are_followed(dut):
    bursts = [(at(n, 40), short_burst(COARSE + 10 * (n - (n >= 4)), offset_ns=n)) for n in range(9)]
    packets, frame, _ = await run(dut, regular(9), bursts, 9, errors={7: -1, 8: -1})
    assert marks(packets) == [3, 4, 7, 8]
    assert [packets[n]["state"] for n in (5, 6)] == [State.LOCKING] * 2
    # The offset of pulse 5 came with the label of pulse 4, and must not be sent as that one's.
    measured = {n: (packets[n]["bias_age"], packets[n]["measured_ps"]) for n in (5, 6, 7)}
    assert measured == {5: (2, -3000), 6: (0, 0), 7: (1, -6000)}
    assert frame["label_steps"] == 1


@cocotb.test()
async def a_burst_that_straddles_the_next_pulse_never_locks(dut):
    bursts = [(at(n, 600), bytes(20) + data) for n, (_, data) in prompt(6).items()]
    packets, _, _ = await run(dut, regular(6), bursts, 6)
    assert len(packets) == 6
    assert marks(packets) == []


@cocotb.test()
async def a_missing_pulse_and_a_stray_one(dut):
    pulses = [at(n) for n in (0, 1, 2, 3, 5, 6, 7)] + [at(5, 192)]
    packets, frame, _ = await run(dut, pulses, prompt(8).values(), 8)
    assert marks(packets) == [3, 5, 6, 7]
    assert packets[4]["state"] == State.NO_PULSE
    assert abs(packets[4]["start"] - at(4, 300)) < BIT
    assert (frame["missed_pulses"], frame["stray_pulses"]) == (1, 1)


@cocotb.test()
async def the_window_is_2_ms_and_three_misses_unlock(dut):
    shifts = {4: 19, 5: 0, 6: 21, 7: 21, 8: 21, 9: 21, 10: 21, 11: 21}  # in bits of 0.1 ms
    pulses = [at(n, shifts.get(n, 0)) for n in range(12)]
    packets, _, _ = await run(dut, pulses, prompt(12).values(), 12)
    assert marks(packets) == [3, 4, 5, 11]


@cocotb.test()
async def the_end_of_a_week(dut):
    coarse = 6_048_000 * 400 - 50
    packets, _, _ = await run(dut, regular(8), prompt(8, coarse).values(), 8, coarse=coarse)
    assert marks(packets) == [3, 4, 5, 6, 7]


@cocotb.test()
async def a_bad_block_costs_only_its_bias_and_a_lost_fix_stops_the_marks(dut):
    bursts = prompt(7)
    bursts[3] = (bursts[3][0], bursts[3][1][:-1] + b"\x7f")
    bursts[5] = (bursts[5][0], short_burst(COARSE + 50, sync_age=1))
    packets, frame, _ = await run(dut, regular(7), bursts.values(), 7)
    assert marks(packets) == [3, 4, 5]
    assert (packets[4]["bias_age"], frame["bad_messages"]) == (2, 1)
    assert (packets[6]["state"], packets[6]["bias_age"]) == (State.NO_FIX, 0)


@cocotb.test()
@cocotb.parametrize(error=[0.98, 1.02])
async def a_pulse_on_the_receivers_clock_with_the_baud_rate_off(dut, error):
    bursts = [
        (at(n, 40), full_burst(COARSE + 10 * n, -372.4 + 300 * n, 0.3, 0, sbf.ON_RECEIVER)) for n in range(5)
    ]
    packets, frame, _ = await run(dut, regular(5), bursts, 5, baud=RECEIVER_BAUD * error)
    assert marks(packets) == [3, 4]
    assert (packets[4]["measured_ps"], packets[4]["predicted_ps"]) == (527_600, 827_600)
    assert (packets[4]["setup"], packets[4]["satellites"], frame["serial_errors"]) == (Setup.RECEIVER, 11, 0)
