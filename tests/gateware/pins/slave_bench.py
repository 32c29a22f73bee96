"""The Slave at its pins, sampler included."""

import cocotb
import numpy as np

from deepstamp.formats import link
from deepstamp.formats.link import Setup, State
from deepstamp.formats.native import Kind
from deepstamp.formats.records import Format
from deepstamp.formats.settings import Settings, command
from deepstamp_sim.model.edges import CYCLE
from deepstamp_sim.rtl.sampler import sample_lanes
from deepstamp_sim.signals import Trace

from ..frames import events_in, split
from ..short import (
    BIT,
    COARSE,
    PERIOD,
    PORT_BAUD,
    SLAVE,
    TICK,
    TIMING,
    Event,
    at,
    channel_traces,
    light_of,
    line,
    model_bytes,
    packet,
    parse,
    received,
    sample,
    ticks,
)
from .facility import Bench, merged


def regular(count, **fields):
    return [(at(n), packet(n, **fields)) for n in range(count)]


def expected(events, marks=None):
    """The records of (channel, time) pairs, from the times alone."""
    rows = []
    for channel, time in sorted(events, key=lambda event: (-(-event[1] // 2000), event[0])):
        n = max(n for n in marks or range(20) if -(-at(n) // 2000) <= -(-time // 2000))
        rows.append(Event(channel, n, COARSE + 10 * n, ticks(at(n), time)))
    return rows


async def run(dut, packets, events, end, light=None):
    """Returns the events, the monitoring records and the reference outputs.

    Unless `light` stands in for the packets' own, the bytes must be the model's.
    """
    bench = await Bench(dut).start(slave=True)
    bench.drive("light", light or light_of(packets))
    bench.drive("channels", merged(channel_traces(events)))
    tx, references = bench.watch("tx"), bench.watch("references")
    await bench.until(end)
    data = received(tx(), end)
    if light is None:
        assert data == model_bytes(packets, events, end + PERIOD)[: len(data)]
    return *parse(data), references


@cocotb.test()
async def the_sampler_matches_its_model(dut):
    rng = np.random.default_rng(1)
    lanes = [
        Trace.pulses(200_001 + 2 * rng.integers(0, 10**6, 60), 2 * rng.integers(300, 9000, 60))
        for _ in range(11)
    ]
    bench = await Bench(dut).start(slave=True)
    bench.drive("channels", merged(lanes[:10]))
    bench.drive("light", lanes[10])
    model = sample_lanes(lanes)
    for cycle in range(5, 120):
        await bench.until(cycle * CYCLE - 1)  # the model has the same word one cycle sooner
        assert int(dut.samples.value) == sum(
            int(t.at((cycle - 1) * CYCLE)) << 11 * n for n, t in enumerate(model)
        )


@cocotb.test()
async def an_event_at_each_tick_around_a_start_edge(dut):
    # Ten ticks at each of three edges, since this queue is small.
    events = [(n % 10, at(1 + n // 10) + (n - 15) * TICK + 1000 * (n % 3)) for n in range(30)]
    got, monitors, _ = await run(dut, regular(6), events, at(5, 600))
    assert got == expected(events)
    assert [event.ticks for event in got[14:17]] == [64_000, 0, 2]  # the first is one sample early
    assert [monitor.cycles for monitor in monitors[:3]] == [SLAVE["count_max"], 12_800, 12_800]


@cocotb.test()
async def a_receivers_clock_that_drifts_is_reported(dut):
    own = {"setup": Setup.RECEIVER, "measured_ps": -372_000}
    moves = [own | {"predicted_ps": -372_000 + ps} for ps in (2047, 2048, -2048, -2049, 300_000)]
    moves += [moves[-1] | {"bias_age": 0}, moves[-1] | {"setup": Setup.GNSS}, {}]
    _, monitors, _ = await run(dut, [(at(n), packet(n, **own)) for n, own in enumerate(moves)], [], at(9))
    assert [monitor.status["drifting"] for monitor in monitors[1:8]] == [0, 1, 0, 1, 1, 0, 0]


@cocotb.test()
async def an_event_at_each_tick_during_a_packet(dut):
    # Across the start bit's end, and across the instant of the verdict.
    events = [(n, at(1, 1) + (n - 5) * TICK) for n in range(10)]
    events += [(n % 10, at(1, 239.5) + n * TICK) for n in range(20)]
    got, _, _ = await run(dut, regular(7), events, at(6, 100))
    assert got == expected(events)


@cocotb.test()
async def ten_channels_at_once_and_again_40_ns_later(dut):
    events = [(n, at(0, 300) + delay) for delay in (0, 40_000) for n in range(10)]
    got, monitors, _ = await run(dut, regular(5), events, at(4, 0))
    assert got == expected(events)
    assert [event.ticks for event in got] == [30_000] * 10 + [30_010] * 10
    assert monitors[1].lost == 0


@cocotb.test()
async def a_bad_crc_gives_no_mark(dut):
    packets = regular(4)
    frame = bytearray(link.PACKET.frame(packets[2][1]))
    frame[4] ^= 0x10  # in Coarse Time
    packets[2] = (at(2), bytes(frame))
    got, monitors, _ = await run(dut, packets, [(3, at(2, 100))], at(3, 600))
    assert got == [Event(3, -77, COARSE + 10, 74_000)]  # from pulse 1, whose measured bias was in that packet
    assert [(m.status["state"], m.cycles) for m in monitors[2:]] == [
        (State.NO_LINK, 19_200),
        (State.MARK, 25_600),
    ]
    assert (monitors[2].status["link_errors"], monitors[2].status["predicted"]) == (1, 1)


@cocotb.test()
async def a_glitch_on_the_fibre_is_not_a_start_edge(dut):
    clean = light_of(regular(4))
    # Narrow, a bit wide (as a start bit is), wider, and close before a true edge.
    glitches = Trace.pulses([at(0, 300), at(0, 400), at(1, 300), at(2, -0.5)], [3000, BIT, 4 * BIT, 30_000])
    times = np.union1d(clean.times, glitches.times)
    events = [(0, at(0, 350)), (1, at(0, 450)), (2, at(1, 600)), (3, at(2, 1))]
    light = Trace.of(times, clean.at(times) | glitches.at(times))
    got, monitors, _ = await run(dut, None, events, at(3, 500), light)
    assert got == expected(events)
    assert [(m.cycles, m.status["link_errors"]) for m in monitors[1:]] == [
        (12_800, 1),
        (12_800, 1),
        (12_800, 0),
    ]


@cocotb.test()
async def a_flicker_in_the_start_bit_cannot_move_the_mark(dut):
    clean = light_of(regular(4))
    dark = Trace.pulses([at(2) + 10_000], [12_000])
    times = np.union1d(clean.times, dark.times)
    light = Trace.of(times, clean.at(times) & (1 - dark.at(times)))
    got, _, _ = await run(dut, None, [(5, at(2, 100))], at(3, 500), light)
    assert [(event.coarse, event.ticks) for event in got] == [(COARSE + 10, 74_000)]


@cocotb.test()
async def a_measured_bias_may_come_two_periods_late(dut):
    packets = regular(4)
    packets[1] = (at(1), packet(1, bias_age=0))
    packets[2] = (at(2), packet(2, bias_age=2, measured_ps=-123_456_500))
    got, monitors, _ = await run(dut, packets, [(0, at(0, 50)), (1, at(1, 50))], at(3, 500))
    assert [event.bias for event in got] == [-123_457, -77]
    assert [monitor.status["predicted"] for monitor in monitors[1:3]] == [0, 1]


@cocotb.test()
async def counts_saturate_and_heartbeats_give_the_reason(dut):
    packets = [*regular(1), (at(1, 300), packet(1, state=State.NO_PULSE))]
    last = at(0) + SLAVE["count_max"] * TICK
    events = [(n, last + (n - 3) * TICK) for n in range(6)]
    got, monitors, references = await run(dut, packets, [(9, at(0) - 50_000), *events], at(4, 500))
    assert got[0] == Event(9, 0, 0, 200_000)  # before any mark
    assert [event.ticks for event in got[1:]] == [199_997, 199_998, 199_999, 200_000, 200_000, 200_000]
    assert {event.coarse for event in got[1:]} == {COARSE}
    beats = [(m.status["state"], m.cycles) for m in monitors[1:]]
    assert beats == [(State.NO_PULSE, 19_200), (State.NO_LINK, 32_000), (State.NO_LINK, 44_800)]
    assert len(references(0).rises) == 0


@cocotb.test()
async def a_full_fifo_counts_what_it_loses_and_recovers(dut):
    events = [(3, at(0, 100) + n * 200_000) for n in range(SLAVE["depth"] + 10)]
    late = [(4, at(4, 100))]
    got, monitors, _ = await run(dut, None, events + late, at(6, 200), light_of(regular(8)))
    assert got == expected(events[:33] + late)  # one more waits at the queue's head
    assert [monitor.lost for monitor in monitors[:6]] == [0, 9, 0, 0, 0, 0]
    assert {monitor.cycles for monitor in monitors[1:]} == {12_800}


@cocotb.test()
async def a_second_edge_in_one_cycle_is_counted_as_lost(dut):
    first = at(0, 100) // CYCLE * CYCLE + 501
    got, monitors, _ = await run(dut, regular(2), [(7, first), (7, first + 10_000)], at(1, 450))
    assert (got, monitors[1].lost) == (expected([(7, first)]), 1)


@cocotb.test()
@cocotb.parametrize(error=[0.98, 1.02])
async def the_links_baud_rate_may_be_2_percent_off(dut, error):
    events = [(2, at(0, 400))]
    light = light_of(regular(2), TIMING.link_baud * error)
    got, monitors, _ = await run(dut, None, events, at(1, 450), light)
    assert (got, monitors[1].cycles) == (expected(events), 12_800)


@cocotb.test()
async def a_command_switches_to_native_frames(dut):
    wanted = Settings(format=Format.NATIVE, falling=frozenset({1}))
    events = [(0, at(0, 300)), (1, at(0, 300) + 2000)]
    bench = await Bench(dut).start(slave=True)
    bench.drive("rx", line([(at(0, 0), command(77, wanted))], PORT_BAUD).trace())
    bench.drive("light", light_of(regular(3)))
    bench.drive("channels", merged(channel_traces(events)))
    tx = bench.watch("tx")
    await bench.until(at(3, 0))

    text, found = split(received(tx(), at(3, 0)))
    assert [frame.kind for frame in found[:2]] == [Kind.REPLY, Kind.STATUS]
    assert (found[0].status["token"], found[0].status["settings"]) == (77, wanted.pack())
    assert len(text) == 34
    start = next(frame.tick for frame in found if frame.kind == Kind.PACKET)
    got = [(channel, tick - start) for channel, tick, _ in events_in(found)]
    # Channel 1 is stamped as its 5 ns pulse ends.
    assert got == [
        (0, sample(events[0][1]) - sample(at(1))),
        (1, sample(events[1][1] + 5000) - sample(at(1))),
    ]


@cocotb.test()
async def a_reset_leaves_nothing_stale_and_shows_in_the_stream(dut):
    bench = await Bench(dut).start(slave=True)
    high_throughout = Trace.pulses([at(0, 100)], 9 * PERIOD)
    bench.drive("channels", merged([high_throughout, *channel_traces([(1, at(1, 100))])[1:]]))
    bench.drive("light", light_of([(at(0), packet(0)), (at(1), packet(1)), (at(2), packet(2))]))
    await bench.until(at(0, 400))
    dut.rst.value = 1  # with one event waiting
    await bench.until(at(0, 401))
    dut.rst.value = 0
    tx = bench.watch("tx")
    await bench.until(at(2, 450))

    got, monitors = parse(received(tx(), at(2, 450)))
    assert got == expected([(1, at(1, 100))])
    assert [(m.status["boot"], m.cycles) for m in monitors] == [(1, SLAVE["count_max"]), (0, 12_800)]


@cocotb.test()
async def reference_outputs_are_the_start_edges_on_their_multiples(dut):
    # Each packet names the next pulse, so one run can visit several multiples.
    coming = [5_000_010, 5_000_100, 5_001_000, 5_000_990, 5_002_000]
    starts = [at(n) + 3700 * n for n in range(5)]
    packets = [(start, packet(0, coarse - 10)) for start, coarse in zip(starts, coming, strict=True)]
    packets += [(at(5, 300), packet(5, state=State.NO_PULSE)), (at(6), packet(6))]
    _, _, references = await run(dut, packets, [], at(6, 150))
    assert references(0).rises.tolist() == starts[1:]
    assert references(1).rises.tolist() == starts[2:4]
    assert references(2).rises.tolist() == starts[3:4]
    assert abs(np.diff(references(2).times)[0] - 100 * BIT) < 5 * CYCLE
