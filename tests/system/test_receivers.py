"""UBX and NMEA from the receiver to the decoded events, with the model."""

import struct
from datetime import date

import numpy as np
import pytest

from deepstamp import Flag, InputError
from deepstamp.events import NO_TIME
from deepstamp.formats import nmea, status, ubx
from deepstamp.formats.link import Scale, State
from deepstamp_boards import Design
from deepstamp_sim.world.modules import nmea_burst

from ..helpers import SAMPLES, Run, assert_honest, assert_none_wrong, cli, refused, rows, words

FORMATS = pytest.mark.parametrize("format", ["ascii", "native"])
START_MS = 1_772_366_400_000


def rms(values):
    return np.sqrt(np.mean(values**2))


def marks(run):
    return [frame for frame in status.frames(run.stream("master")) if frame["state"] == State.MARK]


@FORMATS
def test_qerr_lowers_the_scatter_of_a_real_m8t(tmp_path, gnss, format):
    run = Run(tmp_path, gnss=gnss / "m8t_timtp.ubx", format=format)
    (events, errors, _), plain = run.decode(), run.decode(bias="none")[1]
    assert set(words(events)) == {""}
    assert_honest(events, errors)
    assert rms(errors) < 0.6 * rms(plain)


@pytest.mark.parametrize(
    ("name", "options", "count", "scale"),
    [
        ("ublox_coldstart.ubx", {}, 47, Scale.GPS),
        ("ublox7_fix_loss.ubx", {}, 47, Scale.GPS),
        ("m8n_5hz.ubx", {}, 2, Scale.GPS),
        ("f9t_mixed.ubx", {}, 6, Scale.GPS),
        ("f9t_mixed.ubx", {"receiver": "nmea"}, 6, Scale.UTC),
        ("abhiyaan_004.nmea", {}, 25, Scale.UTC),
        ("trimble_10hz.nmea", {"seconds": 14}, 10, Scale.UTC),
        ("lea4h_gaps.nmea", {}, 2, Scale.BEFORE_BUILD),
        ("gp320_rollover.nmea", {}, 0, None),
        ("ublox_no_leap.ubx", {"seconds": 30}, 0, None),
    ],
)
def test_captures_give_right_times_or_none(tmp_path, gnss, name, options, count, scale):
    run = Run(tmp_path, gnss=gnss / name, **options)
    assert [frame["scale"] for frame in marks(run)] == [scale] * count
    events, errors, _ = run.decode()
    assert_none_wrong(events, errors)
    assert (events["flags"] == 0).any() == (count > 2)


@pytest.mark.sweep
@FORMATS
@pytest.mark.parametrize("method", ["fit", "paper"])
@pytest.mark.parametrize("receiver", ["ubx", "nmea"])
def test_a_leap_second_and_the_end_of_a_week(tmp_path, receiver, method, format):
    """GPS week 1930 began 17 s before this leap second."""
    run = Run(tmp_path, receiver=receiver, format=format, start="2016-12-31T23:59:30Z", seconds=50)
    events, errors, _ = run.decode(method=method)
    assert len(events) == run.count
    assert (np.abs(errors) <= 5 * events["sigma_ns"]).all()
    second = events["gps_ns"] // 10**9 - 1930 * 604_800 - 17
    assert set(second[events["flags"] & Flag.LEAP_SECOND != 0]) == {0}
    least, most = ({0}, {0, 1}) if receiver == "ubx" else (set(range(-3, 4)), set(range(-4, 4)))
    assert least <= set(second[events["flags"] != 0]) <= most


@FORMATS
def test_sigma_allows_for_a_pulse_with_no_correction(tmp_path, format):
    run = Run(tmp_path, receiver="nmea", format=format, seconds=120)
    events, errors, _ = run.decode()
    assert set(words(events)) == {""}
    assert 0.1 < rms(errors / events["sigma_ns"]) < 1.1
    assert set(events["coarse"]) <= {frame["coarse"] for frame in marks(run)}


def test_records_that_no_status_closes_keep_their_scale(tmp_path):
    run = Run(tmp_path, receiver="nmea", event_rate=50)
    events, errors, _ = run.decode(run.raw[: run.raw.rindex(b"#@0")])
    assert words(events)[-1] == "unverified"
    assert np.abs(errors).max() < 100


@pytest.mark.sweep
@FORMATS
@pytest.mark.parametrize("receiver", ["sbf", "ubx", "nmea"])
def test_a_date_before_the_build_is_no_time(tmp_path, receiver, format):
    cli("simulate", "--out", tmp_path, "--receiver", receiver, "--format", format, "--built", "2026-03-02")
    result = cli("decode", tmp_path / "slave0.raw", "--site", tmp_path / "site.toml")
    found = {(row["flags"], int(row["unix_ns"])) for row in rows(result.stdout)}
    assert found == {("no_time|before_build", NO_TIME)}
    assert "rollover" in result.stderr


def test_format_paper_takes_no_utc_label_for_gps_time(tmp_path):
    events, _, _ = Run(tmp_path, receiver="nmea", format="paper").decode()
    assert set(events["unix_ns"]) == {NO_TIME}


@pytest.mark.sweep
@pytest.mark.parametrize("talker", [b"GN", b"GP", b"BD"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_receiver_that_sends_zda_and_gns_gives_times(tmp_path, talker, order):
    lines = [line for line in (SAMPLES / "zda_gns.nmea").read_bytes().split() if b"GGA" not in line]
    epochs = [lines[n : n + 2][::order] for n in range(0, len(lines), 2)]
    capture = tmp_path / "log"
    capture.write_bytes(b"".join(nmea.sentence(talker + line[3:-3]) for epoch in epochs for line in epoch))
    run = Run(tmp_path, gnss=capture)
    events, errors, _ = run.decode()
    assert len(events) == run.count > 200
    assert set(words(events)) == {""}
    assert np.abs(errors).max() < 20
    # The last sentences are for 12:00:29, and the truth is placed by the capture reader's own dates.
    assert marks(run)[-1]["coarse"] == (date(2026, 3, 1) - date(2014, 1, 5)).days * 864_000 + 432_290


def test_the_sample_with_zda_and_gns_gives_times_as_it_is(tmp_path):
    run = Run(tmp_path, gnss=SAMPLES / "zda_gns.nmea")
    assert [frame["satellites"] for frame in marks(run)] == [12] * 26
    assert set(words(run.decode()[0])) == {""}


def test_a_loggers_header_is_not_replayed(tmp_path):
    capture = tmp_path / "log"
    capture.write_bytes(b"# a remark\n" * 900 + b"".join(nmea_burst(START_MS + 1000 * n) for n in range(8)))
    assert marks(Run(tmp_path, gnss=capture))[0]["serial_bytes"] == 3 * len(nmea_burst(START_MS))


@pytest.mark.parametrize(
    ("seconds", "options", "cause"),
    [
        ((0, 1, 2), "--receiver ubx", "no UBX NAV-TIMEGPS"),
        ((0, 1, 2), "--receiver rtcm", "sbf, ubx, nmea"),
        ((0, 1, 2), "--pulse-rate 10", "NMEA messages can lag"),
        ((0, 1, 2), "--pulse-on receiver", "speaks NMEA"),
        ((0, 1, 2), "--built yesterday", "write it as in 2027-03-01"),
        ((60, 61, 0), "", "goes back by 61 s"),
        ((0, 1, 10**6), "", "cut it at the gap"),
        ((), "", "nothing in it gives a valid time"),
    ],
)
def test_captures_that_cannot_be_replayed(tmp_path, seconds, options, cause):
    void = nmea.sentence(b"GPRMC,,V") + ubx.frame(ubx.NAV_TIMEGPS, struct.pack("<I12x", 5000))
    (tmp_path / "log").write_bytes(void + b"".join(nmea_burst(START_MS + 1000 * n) for n in seconds))
    assert cause in refused("simulate", "--out", tmp_path, "--gnss", tmp_path / "log", *options.split())


def test_the_build_date_can_be_fixed(monkeypatch):
    monkeypatch.setenv("SOURCE_DATE_EPOCH", str(START_MS // 1000))
    assert (Design(role="master").built, Design(role="solo", built="2020-01-01").built) == (
        "2026-03-01",
        "2020-01-01",
    )
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "soon")
    with pytest.raises(InputError, match="SOURCE_DATE_EPOCH"):
        Design(role="master")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("slave --receiver ubx", "means nothing to a slave"),
        ("master --receiver rtcm", "sbf, ubx, nmea"),
        ("master --receiver nmea --pulse-rate 10", "--pulse-rate 1"),
        ("master --receiver ubx --pulse-on receiver", "speaks UBX"),
        ("master --built 1.3.2026", "write it as in 2027-03-01"),
    ],
)
def test_builds_that_are_refused(tmp_path, options, cause):
    assert cause in refused("build", *options.split(), "--board", "verilog", "--out", tmp_path)
