"""The core of a fine Slave, with ten shortened pulses a second: codes, histograms and their frames."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
from amaranth.lib import data
from amaranth.sim import Simulator

from deepstamp.formats.native import Kind
from deepstamp.formats.records import Format
from deepstamp.formats.settings import Settings, command
from deepstamp_gateware.slave import calibration
from deepstamp_sim.model.slave import run_slave
from deepstamp_sim.rtl.boards import RtlSlave
from deepstamp_sim.rtl.lines import hits_port
from deepstamp_sim.signals import Serial, Trace
from deepstamp_sim.testbench.frames import codes_in, events_in, split
from deepstamp_sim.testbench.scoreboard import first_sample
from deepstamp_sim.testbench.short_second import BIT, PERIOD, PORT_BAUD, at
from deepstamp_sim.testbench.stimulus import channel_traces, light_of, serial_line, with_ringing
from deepstamp_sim.world.lines import Hits, Lines
from deepstamp_sim.world.placements import read_placement

from .test_native import DELAY, FAST, NATIVE, OPTIONS, last_status, marks, random_events, stamped, ticks_of

pytestmark = pytest.mark.xdist_group("native")

LINK = 10
BEAT = 4000  # ps
CYCLE = 20_000
CALIBRATED = 14  # pulses, by which every lane has had its first strike
STEP = 100 * PERIOD / 11  # from one later strike to the next


class Result(NamedTuple):
    text: bytes
    frames: list
    strike: Trace
    falling: Trace

    @property
    def strikes(self):
        """Each whole strike's lane, start and stop."""
        times, values = self.strike.times.tolist(), self.strike.values.tolist()
        return [(values[n].bit_length() - 1, *times[n : n + 2]) for n in range(0, len(times) - 1, 2)]

    @property
    def codes(self):
        """By channel and tick."""
        return dict(zip(ticks_of(self.frames), codes_in(self.frames), strict=True))

    def of_kind(self, kind):
        return [frame for frame in self.frames if frame.kind == kind]

    def is_struck(self, lane, time):
        """Generously: a lane's codes stop a little before a strike, and resume a little after it."""
        return any(
            lane == struck and start - 8 * CYCLE < time < stop + 20 * CYCLE
            for struck, start, stop in self.strikes
        )


@pytest.fixture(scope="module")
def run():
    slave = RtlSlave(FAST, fine=True, **OPTIONS)

    def run(periods, events=(), hits=None, commands=(), light=None, traces=None, lines=None):
        """`hits` has each lane's list of (beat, count, direction)."""
        end = at(periods)
        others = {
            f"hits{lane}": hits_port(Hits(*np.array(sorted(each), np.int64).reshape(-1, 3).T))
            for lane, each in (hits or {}).items()
        }
        if commands:
            others["rx"] = serial_line(commands, PORT_BAUD).trace()
        light = light or light_of(marks(periods))
        pins = slave.run(traces or channel_traces(events), light, end, lambda time: None, others, lines)
        return Result(*split(Serial.read(pins["tx"], PORT_BAUD, end).data), pins["strike"], pins["falling"])

    return run


def beat_of(time):
    return first_sample(time) // 2


def code(count, direction, lag):
    """From the table in docs/reference/native.md."""
    return count + 64 * direction + 128 * (lag - 1) + 512


def by_the_rule(beat, edge_beats, hits):
    """The code of an edge, word for word as docs/reference/native.md has the rule."""
    near = [hit for hit in hits if beat - 1 <= hit[0] <= beat + 4]
    if len(near) != 1 or near[0][0] <= beat:
        return 0
    hit_beat, count, direction = near[0]
    if sum(other // 5 == hit_beat // 5 for other, *_ in hits) > 1:
        return 0
    if sum(abs(other - beat) <= 4 for other in edge_beats) > 1:
        return 0
    return code(count, direction, hit_beat - beat)


def own_hits(events):
    """A hit for each edge, and the code that it makes. Neighbouring edges get different ones."""
    hits, codes = {}, {}
    for n, (channel, time) in enumerate(sorted(events, key=lambda event: event[1])):
        count, direction, lag = 1 + n % 63, n % 2, 1 + n // 2 % 4
        hits.setdefault(channel, []).append((beat_of(time) + lag, count, direction))
        codes[channel, first_sample(time) + DELAY] = code(count, direction, lag)
    return hits, codes


def test_codes_follow_the_rule_in_any_crowd_of_edges_and_hits(run):
    rng = np.random.default_rng(1)
    events, hits, expected = [], {lane: [] for lane in range(10)}, {}
    for start in range(
        at(CALIBRATED), at(CALIBRATED + 1, 200), 1_604_000
    ):  # at each place in a cycle in turn
        for channel in range(10):
            times = (start + np.cumsum(rng.integers(7500, 30_000, rng.choice([1, 1, 2, 3])))).tolist()
            beats = beat_of(times[0]) - 3 + rng.choice(12, rng.integers(1, 4), replace=False)
            crowd = [(int(beat), int(rng.integers(1, 64)), int(rng.integers(2))) for beat in beats]
            events += [(channel, time) for time in times]
            hits[channel] += crowd
            for time in times:
                wanted = by_the_rule(beat_of(time), list(map(beat_of, times)), crowd)
                expected[channel, first_sample(time) + DELAY] = wanted
    got = run(CALIBRATED + 100, events, hits)

    assert len(got.codes) + sum(last_status(got.frames)["lost"]) == len(events)
    assert got.codes == {event: expected[event] for event in got.codes}
    places = {(tick % 10, each >> 7 & 3) for (_, tick), each in got.codes.items() if each}
    assert len(places) == 10 * 4  # each sample of a cycle, with each lag
    assert Counter(map(bool, got.codes.values()))[False] > 1000


@pytest.mark.soak
def test_under_overload_and_hold_off_each_event_keeps_its_own_code(run):
    wanted = replace(NATIVE, holdoffs=(0, 9, *[0] * 8), group=frozenset({4, 5}), group_holdoff=3)
    rng = np.random.default_rng(2)
    times = range(at(CALIBRATED), at(CALIBRATED) + 2000 * 60_000, 60_000)
    events = [(channel, time + int(rng.integers(10_000))) for time in times for channel in range(10)]
    hits, codes = own_hits(events)
    got = run(CALIBRATED + 260, events, hits, [(at(0), command(1, wanted))])

    status = last_status(got.frames)
    assert min(sum(status["lost"]), sum(status["held"])) > 1000
    assert len(got.codes) + sum(status["lost"]) + sum(status["held"]) == len(events)
    assert got.codes == {event: codes[event] for event in got.codes}
    counted = [frame for frame in got.frames if frame.kind != Kind.REPLY]
    assert [frame.sequence for frame in counted] == list(range(len(counted)))


def test_a_packet_has_its_start_edges_code_unless_that_rang(run):
    light = light_of(marks(24)[CALIBRATED:])
    hits, codes = own_hits([(LINK, time) for time in light.rises.tolist()])
    packets = run(25, hits=hits, light=light).of_kind(Kind.PACKET)
    assert [frame.tick for frame in packets] == [first_sample(at(n)) + DELAY for n in range(CALIBRATED, 24)]
    assert [frame.start_code for frame in packets] == [codes[LINK, frame.tick] for frame in packets]

    packets = run(25, hits=hits, light=with_ringing(light, [4000, 10_000])).of_kind(Kind.PACKET)
    assert [frame.start_code for frame in packets] == [0] * 10


@pytest.mark.soak
def test_each_lane_is_struck_at_once_and_then_every_ten_seconds(run):
    got = run(205)
    lanes, starts, _ = np.array(got.strikes).T
    assert lanes.tolist() == [*range(11)] * 3
    assert starts[10] < at(CALIBRATED - 1)
    # This port is slow for so short a second, so the first of the later strikes have to wait.
    assert np.abs(starts[13:] - STEP * np.arange(3, 23)).max() < PERIOD / 2
    assert [frame.histogram for frame in got.of_kind(Kind.HISTOGRAM)] == [
        (lane, [[0] * 64] * 2) for lane in lanes.tolist()
    ]


@pytest.mark.soak
def test_the_links_strike_waits_for_a_mark_that_is_near(run):
    """Its second strike is due after 100 periods, and would last from 10 bits before a mark to 10 after."""
    light = light_of([(time + 7 * BIT, word) for time, word in marks(102)[95:]])
    lane, start, _ = run(102, light=light).strikes[21]
    assert lane == LINK
    assert at(100, 7 + 31) < start < at(100, 7 + 34)


def test_a_histogram_counts_each_hit_of_its_own_lane_and_time(run):
    rng = np.random.default_rng(3)
    strikes = run(21).strikes
    hits = {}
    for lane in range(11):  # every lane has hits around every strike: often in a row, and in one bin
        cycles = np.concatenate(
            [np.arange(start // CYCLE - 9, stop // CYCLE + 9) for _, start, stop in strikes]
        )
        cycles = np.unique(cycles[(rng.random(len(cycles)) < 0.7) & (cycles >= 0)])
        counts = np.where(rng.random(len(cycles)) < 0.5, 6 + cycles % 2, rng.integers(1, 64, len(cycles)))
        beats = 5 * cycles + rng.integers(0, 5, len(cycles))
        hits[lane] = list(
            zip(beats.tolist(), counts.tolist(), rng.integers(0, 2, len(cycles)).tolist(), strict=True)
        )
    got = run(21, hits=hits)

    assert len(got.of_kind(Kind.HISTOGRAM)) == len(strikes) == 13
    for frame, (lane, _, stop) in zip(got.of_kind(Kind.HISTOGRAM), strikes, strict=True):
        last = stop // CYCLE - 5  # a cycle's hits take 5 more to reach the bins
        bins = np.zeros((2, 64), int)
        for beat, count, direction in hits[lane]:
            bins[direction, count] += last - 17 * FAST.bit < beat // 5 <= last
        assert frame.histogram == (lane, bins.tolist())


def test_a_full_bin_stays_full(monkeypatch):
    monkeypatch.setattr(calibration, "_BIN_PAIR", data.ArrayLayout(3, 2))
    bins = calibration.Bins()

    async def bench(ctx):
        ctx.set(bins.counting, 1)
        for count in [4] * 9 + [5] * 6:
            ctx.set(bins.hits, {"beats": 1, "count": count, "direction": 0})
            await ctx.tick()
        ctx.set(bins.counting, 0)
        ctx.set(bins.address, 2)
        await ctx.tick().repeat(2)
        assert list(ctx.get(bins.word)) == [7, 6]

    simulator = Simulator(bins)
    simulator.add_clock(2e-8)
    simulator.add_testbench(bench)
    simulator.run()


def test_a_struck_lane_keeps_its_events_but_has_no_codes(run):
    lane, start, stop = run(21).strikes[-1]
    events = [
        (c, time)
        for time in range(start - 30 * CYCLE + 1000, stop + 40 * CYCLE, 3 * CYCLE)
        for c in (lane, 7)
    ]
    hits, codes = own_hits(events)
    got = run(27, events, hits)
    assert ticks_of(got.frames) == stamped(events)
    for channel, time in events:
        event = (channel, first_sample(time) + DELAY)
        if channel == lane and start - 3 * CYCLE < time < stop + 8 * CYCLE:
            assert got.codes[event] == 0
        elif not got.is_struck(channel, time):
            assert got.codes[event] == codes[event]


def test_a_new_polarity_reaches_the_line_blinds_it_briefly_and_is_reported(run):
    commands = [(at(CALIBRATED + 1), command(1, replace(NATIVE, falling=frozenset({3}))))]
    falling = run(CALIBRATED + 2, commands=commands).falling
    assert falling.values.tolist() == [1 << 3]

    change = int(falling.times[0])
    rises = range(change - 30 * CYCLE + 1000, change + 40 * CYCLE, 5 * CYCLE)
    traces = [Trace.pulses(rises, 40_000) if channel in (2, 3) else Trace.steady(0) for channel in range(10)]
    hits, codes = own_hits([(c, time + width) for time in rises for width in (0, 40_000) for c in (2, 3)])
    got = run(CALIBRATED + 4, hits=hits, commands=commands, traces=traces)
    for (channel, tick), each in got.codes.items():
        cycles = ((tick - DELAY) * 2000 - change) / CYCLE
        blind = channel == 3 and -4 < cycles < 11
        assert each == (0 if blind else codes[channel, tick])
    assert len(got.codes) >= 2 * len(rises)  # the pulse during the change may count twice
    (status,) = [frame for frame in got.of_kind(Kind.STATUS) if frame.status["token"] == 1]
    assert got.frames.index(status) < got.frames.index(got.of_kind(Kind.EVENTS)[0])


@pytest.mark.soak
@pytest.mark.parametrize("format", [Format.ASCII, Format.PAPER])
def test_records_are_those_of_a_plain_build(run, format):
    commands = [(at(0), command(1, Settings(format=format)))]
    events = random_events(4, 150, at(4), at(30))
    got = run(40, events, own_hits(events)[0], commands)
    others = {"rx": serial_line(commands, PORT_BAUD).trace()}
    light = light_of(marks(40))
    pins = RtlSlave(FAST, **OPTIONS).run(channel_traces(events), light, at(40), lambda time: None, others)
    assert got.text == split(Serial.read(pins["tx"], PORT_BAUD, at(40)).data)[0]
    assert len(got.text) > 34 * 180
    assert got.strike.times[-1] < at(3)


def test_calibration_starts_afresh_when_the_format_becomes_native(run):
    commands = [(at(3), command(1, Settings())), (at(20), command(2, NATIVE))]
    got = run(40, commands=commands)
    lanes = [frame.histogram[0] for frame in got.of_kind(Kind.HISTOGRAM)]
    before = lanes.index(0, 1)
    assert 0 < before < 11
    assert lanes[: before + 11] == [*range(before), *range(11)]


def test_with_lines_the_gateware_agrees_with_the_model(run):
    """A line's direction depends on how often the RC oscillator flipped it, which the model ignores."""
    lines = Lines.drawn(np.random.default_rng(5), read_placement())
    events = random_events(5, 700, at(CALIBRATED), at(CALIBRATED + 3))
    got = run(36, events, lines=lines)
    starts, words = zip(*marks(36), strict=True)
    serial = run_slave(
        FAST, np.array(starts), words, *np.array(events).T, at(36), lines=lines, **OPTIONS
    ).serial
    model = split(serial.data)[1]

    assert events_in(got.frames) == events_in(model)
    pairs = list(zip(codes_in(got.frames), codes_in(model), strict=True))
    alike = [(ours, theirs) for ours, theirs in pairs if not (ours ^ theirs) & 64]
    assert len(alike) > 100
    assert sum(ours != theirs for ours, theirs in alike) == 0
    assert sum(ours != 0 for ours, _ in pairs) > 690
    totals = [np.sum(frame.histogram[1]) for frame in got.of_kind(Kind.HISTOGRAM)]
    assert np.abs(np.array(totals) - lines.rc_hz * 17 * FAST.bit / 50e6).max() < 2
