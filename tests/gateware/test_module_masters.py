"""Masters built for UBX and for NMEA, with shortened seconds, against the truth and the model."""

from datetime import date, datetime, timedelta

import numpy as np
import pytest

from deepstamp.formats import link, status
from deepstamp.formats.link import Scale, Setup, State
from deepstamp.formats.timing import Timing
from deepstamp_sim import Scenario
from deepstamp_sim.engines import MASTER_HZ
from deepstamp_sim.model.master import run_master
from deepstamp_sim.rtl.boards import RtlMaster
from deepstamp_sim.signals import MS, Serial, Trace
from deepstamp_sim.testbench.monitors import packets_on
from deepstamp_sim.testbench.short_second import (
    BIT,
    FIRST,
    MASTER,
    PERIOD,
    PORT_BAUD,
    RECEIVER_BAUD,
    TIMING,
    at,
)
from deepstamp_sim.testbench.stimulus import serial_line
from deepstamp_sim.world.facility import World

from .decoders import TOW, WEEK, coarse, expected, rmc, rmc_at, sentence, timegps, timtp, week_coarse
from .test_random_faults import PERIODS, spells

BUILT = date(2019, 4, 7)
NOON, NEW_YEAR = datetime(2020, 9, 9, 12), datetime(2021, 1, 1)
pytestmark = pytest.mark.xdist_group("modules")


def runner(receiver):
    options = {"receiver": receiver, "earliest": BUILT}
    master = RtlMaster(TIMING, **MASTER, **options)

    def run(bursts, periods=None, pulses=None):
        """Bursts are timed, or one a period. Returns the marks and all packets, by period, and the status."""
        periods = periods or len(bursts)
        timed = [burst if isinstance(burst, tuple) else (at(n, 40), burst) for n, burst in enumerate(bursts)]
        pulses = sorted(pulses or map(at, range(periods)))
        serial, end = serial_line(timed, RECEIVER_BAUD), at(periods - 1, 560)
        pins = master.run(Trace.pulses(pulses, 5 * BIT), serial.trace(), end, lambda time: None)
        sent, stream = packets_on(pins["link0"]), Serial.read(pins["tx"], PORT_BAUD).data
        model = run_master(TIMING, np.array(pulses), serial, end, status_baud=PORT_BAUD, **options)
        assert [fields for _, fields in sent] == list(map(link.PACKET.unpack, model.packets))[: len(sent)]
        packets = {(start - FIRST + 30 * BIT) // PERIOD: fields for start, fields in sent}
        marks = {n: fields for n, fields in packets.items() if fields["state"] == State.MARK}
        assert {start for start, fields in sent if fields["state"] == State.MARK} == set(map(at, marks))
        return marks, packets, list(status.frames(stream))[-1]

    return run


@pytest.fixture(scope="module")
def ubx():
    return runner("ubx")


@pytest.fixture(scope="module")
def nmea():
    return runner("nmea")


def column(marks, name):
    return {n: fields[name] for n, fields in marks.items()}


def counted(first, periods):
    return {n: first + 10 * n for n in periods}


def after(start, seconds):
    return [rmc_at(start + timedelta(seconds=n)) for n in seconds]


def foretelling(n, **fields):
    """The TIM-TP that comes after pulse `n`. The qErr of pulse k is 100 + k."""
    return timtp(**{"tow": TOW + 1000 * (n + 1), "qerr": 101 + n} | fields)


def test_a_capture_with_a_missing_pulse_and_a_stray_one(ubx, gnss):
    data, rows = (gnss / "m8t_timtp.ubx").read_bytes(), expected(gnss / "m8t_timtp.ubx")
    frames = [data[int(row["offset"]) :][: int(row["length"])] for row in rows]
    starts = [n for n, row in enumerate(rows) if row["message"] == "UBX-TIM-TP"]
    bursts = [b"".join(frames[n : n + 4]) for n in starts]
    marks, _, frame = ubx(bursts, pulses=[at(n) for n in range(152) if n != 7] + [at(8, 192)])
    assert column(marks, "coarse") == counted(week_coarse(), set(range(3, 152)) - {7})
    assert column(marks, "predicted_ps") == {n: int(rows[starts[n - 1]]["qerr_ps"]) for n in marks}
    assert column(marks, "measured_ps") == {n: int(rows[starts[n - 2]]["qerr_ps"]) for n in marks}
    assert (frame["missed_pulses"], frame["stray_pulses"], frame["label_steps"]) == (1, 1, 0)


def test_a_ublox_that_may_have_restarted_gets_no_marks_until_it_speaks(ubx):
    """Pulse 6 is missed. The messages of pulses 6 and 7 are too, which alone would stop no mark."""
    bursts = [b"" if n in (6, 7) else foretelling(n) for n in range(13)]
    marks, _, _ = ubx(bursts, pulses=[at(n) for n in range(13) if n != 6])
    assert column(marks, "coarse") == counted(week_coarse(), (3, 4, 5, 11, 12))
    assert list(ubx(bursts)[0]) == list(range(3, 13))


def test_a_qerr_belongs_only_to_the_pulse_that_it_names(ubx):
    pulse = [foretelling(n) for n in range(14)]
    pulse[4] = b""
    pulse[6] = pulse[5]
    pulse[8] = foretelling(8, qerr=-999) + pulse[8]
    pulse[10] += foretelling(10, flags=0x10)
    marks, _, _ = ubx([timegps(TOW + 1000 * n) + pulse[n] for n in range(14)])
    bias = {n: 0 if n in (5, 7, 11) else 100 + n for n in range(2, 14)}
    assert column(marks, "predicted_ps") == {n: bias[n] for n in range(3, 14)}
    assert column(marks, "measured_ps") == {n: bias[n - 1] for n in marks}
    assert column(marks, "setup") == {n: Setup.GNSS if bias[n] else Setup.GNSS_UNCORRECTED for n in marks}


@pytest.mark.parametrize("burst", [foretelling, lambda n: timegps(TOW + 1000 * n)])
def test_either_message_alone_gives_the_labels(ubx, burst):
    assert column(ubx(list(map(burst, range(6))))[0], "coarse") == counted(week_coarse(), (3, 4, 5))


@pytest.mark.parametrize("told", [-1, 0, 1, 3])
def test_a_leap_second_under_ubx_whenever_the_count_changes(ubx, told):
    """Pulse 8 begins second 60."""
    bursts = [
        timegps(TOW + 1000 * n, leap=18 + (n >= 8 + told))
        + foretelling(n, tow=TOW + 1000 * (n + 1 - 18 - (n >= 8)), flags=3)
        for n in range(20)
    ]
    marks, _, _ = ubx(bursts)
    assert column(marks, "coarse") == counted(week_coarse(), marks)
    assert {7, 15, 19} <= set(marks)
    assert all(fields["predicted_ps"] in (0, 100 + n) for n, fields in marks.items())


def test_a_guessed_leap_count_is_withheld(ubx):
    marks, _, _ = ubx(
        [timegps(TOW + 1000 * n, leap=16 + 2 * (n > 3), valid=3 + 4 * (n > 3)) for n in range(6)]
    )
    assert column(marks, "coarse") == counted(week_coarse(), (3, 4, 5))
    assert [(m["leap_known"], m["leap"]) for m in marks.values()] == [(0, 0), (0, 0), (1, 18)]


@pytest.mark.parametrize("week", [WEEK - 1024, 2047])
def test_a_week_before_the_build_is_sent_as_false(ubx, week):
    marks, _, _ = ubx([timegps(TOW + 1000 * n, week if n < 5 else WEEK) for n in range(11)])
    assert {marks[n]["scale"] for n in (3, 4, 5)} == {Scale.BEFORE_BUILD}
    assert (marks[10]["scale"], marks[10]["coarse"]) == (Scale.GPS, week_coarse() + 100)


@pytest.mark.parametrize(
    ("start", "scale"),
    [(NOON - timedelta(weeks=1024), 4), (datetime(2019, 4, 6, 23, 59), 4), (datetime(2019, 4, 7), 3)],
)
def test_a_date_before_the_build_is_sent_as_false(nmea, start, scale):
    assert column(nmea(after(start, range(5)))[0], "scale") == {3: scale, 4: scale}


@pytest.mark.sweep
@pytest.mark.parametrize("lost", [(), range(6, 11), range(6, 14), range(7, 11), (9, 10, 11)])
@pytest.mark.parametrize("leap", [1, 0, -1])
def test_a_leap_second_under_nmea_mislabels_no_mark(nmea, leap, lost):
    before, since = range(-10, min(leap, 0)), range(12)
    bursts = after(NEW_YEAR, before) + [rmc("235960", "311220")] * (leap > 0) + after(NEW_YEAR, since)
    truth = [*before, *[None] * (leap > 0), *since]
    marks, packets, _ = nmea([b"" if n in lost else burst for n, burst in enumerate(bursts)])
    assert column(marks, "coarse") == {n: coarse(NEW_YEAR) + 10 * truth[n] for n in marks}
    assert {3, 6, 17, len(bursts) - 1} <= set(marks)
    if not lost:
        assert {packets[n]["state"] for n in packets.keys() - marks.keys()} == {State.LOCKING}


@pytest.mark.parametrize("step", [-18, -2, -1, 1])
def test_a_receiver_that_corrects_its_utc_is_reported_and_followed(nmea, step):
    marks, _, frame = nmea(after(NOON, [n + step * (n >= 5) for n in range(10)]))
    wanted = counted(coarse(NOON), (3, 4, 5)) | counted(coarse(NOON) + 10 * step, (8, 9))
    assert (column(marks, "coarse"), frame["label_steps"]) == (wanted, 1)


def test_sentences_that_turn_late_move_the_count_only_after_six_seconds(nmea):
    bursts = [(at(n + (n >= 4), 4), data) for n, data in enumerate(after(NOON, range(14)))]
    wanted = counted(coarse(NOON), (3, 4, 5, 6)) | counted(coarse(NOON) - 10, (11, 12, 13))
    assert column(nmea(bursts)[0], "coarse") == wanted


def test_a_sentence_that_ends_after_the_next_pulse_never_locks(nmea):
    satellites = sentence("GPGSV" + ",10" * 48)
    marks, _, frame = nmea([(at(n, 64), satellites + data) for n, data in enumerate(after(NOON, range(9)))])
    assert (marks, frame["messages"]) == ({}, 7)


def test_zda_needs_a_sentence_that_shows_a_fix(nmea):
    zda = [sentence(f"GNZDA,12000{n},09,09,2020,,") for n in range(7)]
    assert nmea(zda)[0] == {}
    marks, _, _ = nmea([sentence("GNGGA,,,,,,1,09,,,,,,,") + data for data in zda])
    assert column(marks, "coarse") == counted(coarse(NOON), range(3, 7))


def test_zda_with_gns_locks_and_a_lost_fix_stops_the_marks_at_once(nmea):
    def burst(n):
        modes = "NN" if n == 7 else "AN"
        time = f"1200{n:02}"
        return b"".join(
            map(sentence, (f"GNZDA,{time},09,09,2020,,", f"GNGNS,,,,,,{modes},09", "GLGNS,,,,,,N"))
        )

    marks, packets, _ = nmea(list(map(burst, range(9))))
    assert column(marks, "coarse") == counted(coarse(NOON), range(4, 8))  # the first ZDA has no fix before it
    assert (packets[8]["state"], marks[7]["satellites"]) == (State.NO_FIX, 9)


def test_sentences_that_are_never_on_a_whole_second_are_counted_and_name_no_pulse(nmea):
    _, packets, frame = nmea([rmc(f"12000{n}.50") for n in range(7)])
    assert {(packets[n]["state"], packets[n]["coarse"]) for n in range(1, 7)} == {(State.NO_MESSAGE, 0)}
    assert [frame[name] for name in ("messages", "bad_messages", "late_messages")] == [6, 0, 0]


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("receiver", ["ubx", "nmea"])
def test_random_faults_mislabel_no_mark(request, receiver, seed):
    rng = np.random.default_rng(seed)
    no_pulse, no_message, late, no_fix, strays, damaged = (spells(rng, 0.012) for _ in range(6))
    bursts = []
    for n in sorted(set(range(PERIODS)) - no_message):
        moment = NOON + timedelta(seconds=n)
        data = bytearray(
            timegps(TOW + 1000 * n, accuracy=20 + 999 * (n in no_fix)) + foretelling(n)
            if receiver == "ubx"
            else rmc(f"{moment:%H%M%S}", status="AV"[n in no_fix])
        )
        data[rng.integers(len(data))] ^= (n in damaged) << rng.integers(8)
        slips = n in late and not any(m in no_pulse for m in range(n - 14, n + 1))
        bursts.append((at(n + slips, 40), bytes(data)))
    pulses = [at(n) for n in range(PERIODS) if n not in no_pulse] + [at(n, 590) for n in strays]
    marks, _, _ = request.getfixturevalue(receiver)(bursts, PERIODS, pulses)
    assert len(marks) > PERIODS / 2
    assert column(marks, "coarse") == counted(week_coarse() if receiver == "ubx" else coarse(NOON), marks)
    assert all(m["predicted_ps"] == (100 + n) * (m["setup"] == Setup.GNSS) for n, m in marks.items())


@pytest.mark.soak
@pytest.mark.parametrize("name", ["m8t_timtp.ubx", "abhiyaan_004.nmea"])
def test_the_full_size_master_gives_the_models_bytes(gnss, name):
    world, timing = World(Scenario(gnss=gnss / name, seconds=6)), Timing(MASTER_HZ)
    options, end = world.scenario.master_options, world.last_pulse + 40 * MS
    serial = world.serial.where(world.serial.starts < end)
    pins = RtlMaster(timing, **options).run(
        Trace.pulses(world.pulses, MS), serial.trace(), end, lambda time: None
    )
    model = run_master(timing, world.pulses, serial, end, **options)
    assert link.PACKET.unpack(model.packets[-1])["state"] == State.MARK
    assert Serial.read(pins["link0"].inverted(), link.BAUD).data == b"".join(
        map(link.PACKET.frame, model.packets)
    )
    assert Serial.read(pins["tx"], status.BAUD).data == model.status.data
