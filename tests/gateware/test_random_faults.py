"""Hundreds of shortened periods of random faults: the gateware against the truth and the model."""

import numpy as np
import pytest

from deepstamp.formats import link, sbf
from deepstamp.formats.link import State
from deepstamp_sim.model.master import light, run_master
from deepstamp_sim.rtl.boards import RtlMaster, RtlSlave
from deepstamp_sim.signals import Serial, Trace
from deepstamp_sim.testbench.monitors import packets_on
from deepstamp_sim.testbench.records import parse_records
from deepstamp_sim.testbench.scoreboard import model_bytes, ticks_between
from deepstamp_sim.testbench.short_second import (
    BIT,
    COARSE,
    MASTER,
    PORT_BAUD,
    RECEIVER_BAUD,
    SLAVE,
    TIMING,
    at,
)
from deepstamp_sim.testbench.stimulus import channel_traces, light_of, packet, serial_line, short_burst

PERIODS = 400
pytestmark = pytest.mark.xdist_group("random")


@pytest.fixture(scope="module")
def master():
    return RtlMaster(TIMING, **MASTER)


@pytest.fixture(scope="module")
def slave():
    return RtlSlave(TIMING, **SLAVE)


def spells(rng, chance):
    """Periods in trouble, which comes in spells of one to five."""
    starts = np.flatnonzero(rng.random(PERIODS) < chance)
    return {int(n) for start in starts if start > 4 for n in range(start, start + rng.integers(1, 6))}


@pytest.mark.sweep(sample=1)
@pytest.mark.parametrize("seed", range(3))
def test_no_mark_is_ever_mislabelled(master, seed):
    rng = np.random.default_rng(seed)
    no_pulse, no_message, late, no_fix, unset, strays, repeats = (spells(rng, 0.012) for _ in range(7))
    pulses = [at(n) for n in range(PERIODS) if n not in no_pulse] + [at(n, 590) for n in strays]
    bursts = []
    for n in sorted(set(range(PERIODS)) - no_message):
        state = {"sync_age": int(n in no_fix), "sync_level": 3 if n in unset else 7}
        data = short_burst(COARSE + 10 * n, n / 100, scale=sbf.ON_GPS, **state)
        # Lateness that begins before the Master has locked cannot be told from promptness.
        slips = n in late and not any(m in no_pulse | unset for m in range(n - 14, n + 1))
        bursts.append((at(n + 1, 40) if slips else at(n, 40), data))
        if n in repeats:
            bursts.append((at(n, 370), data))
    serial, end = serial_line(bursts, RECEIVER_BAUD), at(PERIODS - 1, 560)

    pins = master.run(Trace.pulses(pulses, 5 * BIT), serial.trace(), end, lambda time: None)
    sent = packets_on(pins["link0"])
    marks = [(start, fields) for start, fields in sent if fields["state"] == State.MARK]
    assert len(marks) > PERIODS / 2
    for start, fields in marks:
        n = (fields["coarse"] - COARSE) // 10
        assert start == at(n)
        assert fields["bias_age"] == 0 or fields["measured_ps"] == -10 * (n - fields["bias_age"])
    model = run_master(TIMING, np.sort(pulses), serial, end, status_baud=PORT_BAUD)
    assert [fields for _, fields in sent] == [link.PACKET.unpack(word) for word in model.packets][: len(sent)]
    # On a noisy fibre, a few nanoseconds decide whether a glitch meets the middle of a bit.
    assert pins["link0"].times.tolist() == light(model.sent, TIMING.link_baud).between(0, end).times.tolist()


@pytest.mark.sweep(sample=1)
@pytest.mark.parametrize("seed", range(3))
def test_every_record_is_true_whatever_packets_come(slave, seed):
    rng = np.random.default_rng(seed)
    gone, damaged, notices, late, unmeasured = (spells(rng, 0.03) for _ in range(5))
    packets = []
    for n in sorted(set(range(PERIODS)) - gone):
        age = 0 if n in unmeasured else 2 if n in late else 1
        state = rng.integers(3, 8) if n in notices else State.MARK
        word = packet(
            n, state=int(state), bias_age=age, measured_ps=1000 * (n - age), spare=int(rng.integers(65536))
        )
        cut = link.PACKET.frame(word)[:-1] + bytes([link.PACKET.frame(word)[-1] ^ 1])
        packets.append((at(n, 330 * (n in notices)), cut if n in damaged else word))
    times = np.sort(rng.integers(at(0), at(PERIODS - 8), 2 * PERIODS))
    events = list(zip(rng.integers(0, 10, len(times)).tolist(), times.tolist(), strict=True))

    end = at(PERIODS - 1, 600)
    tx = slave.run(channel_traces(events), light_of(packets), end, lambda time: None)["tx"]
    data = Serial.read(tx, PORT_BAUD, end).data
    got, _ = parse_records(data)
    assert len(got) == len(events)
    for event, (channel, time) in zip(got, events, strict=True):
        n = (event.coarse - COARSE) // 10
        assert (event.channel, event.ticks) == (channel, min(ticks_between(at(n), time), SLAVE["count_max"]))
        assert event.bias in (n, -77)
    assert data == model_bytes(packets, events, at(PERIODS + 3))[: len(data)]


def test_all_channels_at_their_top_rate_are_stored_or_counted(slave):
    events = [
        (channel, at(0, 300) + 40_000 * n + 1700 * channel) for n in range(3000) for channel in range(10)
    ]
    light = light_of([(at(n), packet(n)) for n in range(9)])
    tx = slave.run(channel_traces(events), light, at(8, 600), lambda time: None)["tx"]
    got, monitors = parse_records(Serial.read(tx, PORT_BAUD).data)
    assert len(got) + sum(monitor.lost for monitor in monitors) == len(events)
    assert len(got) >= SLAVE["depth"] - 5
    assert {(event.channel, event.ticks) for event in got} <= {
        (c, ticks_between(at(0), time)) for c, time in events
    }
