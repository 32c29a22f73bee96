"""A solo board with a receiver, from `simulate --solo` and `init --solo` to the decoded events."""

import json
import tomllib

import numpy as np
import pytest

from deepstamp import Flag, Site
from deepstamp.readout.selftest import judge

from ..helpers import Run, assert_honest, assert_none_wrong, cli, decode, refused, rows, words, write_events

FORMATS = pytest.mark.parametrize("format", ["ascii", "native"])
RECEIVERS = pytest.mark.parametrize("receiver", ["sbf", "ubx", "nmea"])
START_NS = 1_772_366_400 * 10**9
NOT_UTC = Flag.NOT_GPS | Flag.NO_TIME


def assert_utc_or_flagged(events, errors):
    """An event that is not flagged as having no UTC has the right one, whatever its other flags."""
    timed = events["flags"] & NOT_UTC == 0
    assert (np.abs(errors[timed]) <= 5 * events["sigma_ns"][timed]).all()


@FORMATS
@RECEIVERS
def test_times_agree_with_the_truth_on_the_boards_own_crystal(tmp_path, receiver, format):
    options = {"oscillator": "crystal", "drifts_ppm": (12,), "seconds": 30}
    run = Run(tmp_path, solo=True, receiver=receiver, format=format, **options)
    events, errors, _ = run.decode()
    assert len(events) == run.count > 200
    assert_honest(events, errors)
    assert np.sqrt(np.mean((errors / events["sigma_ns"]) ** 2)) < 1.1


@pytest.mark.parametrize("name", ["abhiyaan_001.sbf", "m8t_timtp.ubx", "abhiyaan_004.nmea"])
def test_a_real_capture_is_its_receiver(tmp_path, gnss, name):
    run = Run(tmp_path, solo=True, gnss=gnss / name, seconds=25, format="native")
    events, errors, _ = run.decode()
    assert len(events) == run.count > 150
    assert_honest(events, errors, unflagged=1)


def test_the_events_of_a_file_come_back_through_the_site_from_init(tmp_path):
    times = START_NS + np.array([123, 3_000_000_000, 7_999_999_950])
    file = write_events(tmp_path / "events.csv", [0, 4, 9], times)
    result = cli("simulate", "--solo", "--events", file, "--format", "native", "--out", tmp_path / "run")
    assert "3 events at a solo board" in result.stderr
    assert [path.name for path in (tmp_path / "run").glob("*.raw")] == ["slave0.raw"]
    cli("init", "--solo", "--fiber-delay", "7.8ns", "-o", tmp_path / "site.toml")
    table = rows(cli("decode", tmp_path / "run/slave0.raw", "--site", tmp_path / "site.toml").stdout)
    assert [(row["channel"], row["flags"]) for row in table] == [("0", ""), ("4", ""), ("9", "")]
    assert np.abs([int(row["unix_ns"]) for row in table] - times).max() <= 2


@FORMATS
@RECEIVERS
@pytest.mark.parametrize("causal", [False, True])
def test_events_before_the_receiver_is_heard_never_look_like_utc(tmp_path, receiver, format, causal):
    run = Run(
        tmp_path, ["serial-cut@0s+9s"], solo=True, receiver=receiver, format=format, seconds=25, event_rate=20
    )
    events, errors, _ = run.decode(causal=causal)
    assert len(events) == run.count
    # Events leave the board in their true order. The receiver's first message follows its pulse at 9 s.
    second = (run.truth["unix_ns"] - START_NS) / 1e9
    early = events[second < 9]
    assert len(early) > 80
    assert (early["flags"] & Flag.NOT_GPS != 0).all()
    assert set(words(events[second > 18])) == {""}
    assert_utc_or_flagged(events, errors)


@FORMATS
@pytest.mark.parametrize("step", range(40, 46))
def test_the_receiver_may_be_heard_at_any_moment(tmp_path, format, step):
    """At ten pulses a second, the built-in source pulses within microseconds of the receiver."""
    fault = f"serial-cut@0s+{step * 0.0209:.4f}s"
    run = Run(tmp_path, [fault], solo=True, pulse_rate=10, format=format, seconds=3, event_rate=200)
    events, errors, _ = run.decode()
    assert {"not_gps", ""} <= set(words(events))
    assert_utc_or_flagged(events, errors)


@FORMATS
@pytest.mark.parametrize("causal", [False, True])
def test_the_fit_learns_nothing_from_the_built_in_source(tmp_path, format, causal):
    """Its pulses show no error of the crystal's rate, and no sawtooth."""
    options = {"oscillator": "crystal", "drifts_ppm": (25,), "unreported_sawtooth": True}
    run = Run(tmp_path, ["receiver-off@0s+12.3s"], solo=True, format=format, seconds=30, **options)
    events, errors, _ = run.decode(causal=causal)
    assert {"not_gps", ""} <= set(words(events))
    assert_utc_or_flagged(events, errors)
    in_pieces, _ = decode(run.raw, piece=97, site=run.site, slave="slave0", causal=causal)
    assert in_pieces.tolist() == events.tolist()


@FORMATS
def test_the_change_to_the_receiver_is_no_fault_of_the_link(tmp_path, format):
    Run(tmp_path, ["receiver-off@0s+9s"], solo=True, format=format, seconds=20)
    found = json.loads(cli("diagnose", tmp_path / "slave0.raw", "--json").stdout)
    assert found["findings"] == []
    (alarm,) = found["alarms"]
    assert "until it hears a receiver" in alarm


def test_the_built_in_source_runs_on_the_slaves_oscillator(tmp_path):
    run = Run(tmp_path, ["serial-cut@0s"], solo=True, drifts_ppm=(40,), seconds=12, event_rate=20)
    events, _, _ = run.decode()
    assert set(words(events)) <= {"not_gps", "not_gps|settling"}
    own_ns, true_ns = (times[-1] - times[0] for times in (events["unix_ns"], run.truth["unix_ns"]))
    assert (own_ns / true_ns - 1) * 1e6 == pytest.approx(40, abs=0.01)


@FORMATS
def test_a_reset_takes_the_master_back_to_its_built_in_source(tmp_path, format):
    faults = ["serial-cut@8s+12s", "slave-reset@9.2s"]
    run = Run(tmp_path, faults, solo=True, format=format, seconds=32, event_rate=20)
    events, errors, _ = run.decode()
    found = words(events)
    assert (found[0], found[-1]) == ("", "")
    assert found.count("not_gps") > 80
    assert_none_wrong(events, errors)
    assert_utc_or_flagged(events, errors)


def test_a_board_with_four_inputs_has_events_on_those(tmp_path):
    run = Run(tmp_path, solo=True, inputs=4, event_rate=30, format="native")
    events, errors, _ = run.decode()
    assert (len(events), set(events["channel"])) == (run.count, {0, 1, 2, 3})
    assert_honest(events, errors)


@pytest.mark.parametrize(("unplugged", "failed"), [((), []), (("link_gate",), ["link_gate"])])
def test_selftest_finds_only_the_missing_jumper_of_such_a_board(tmp_path, unplugged, failed):
    run = Run(tmp_path, solo=True, inputs=4, unplugged=unplugged, format="native")
    report = judge(run.raw)
    assert [check.name for check in (*report.checks, *report.optional) if check.result == "failed"] == failed


@pytest.mark.soak
def test_the_gateware_changes_to_the_receiver_as_the_model_does(tmp_path):
    options = {"solo": True, "pulse_rate": 10, "seconds": 1.2, "event_rate": 300}
    rtl, model = (Run(tmp_path / e, ["serial-cut@0s+0.5s"], engine=e, **options) for e in ("rtl", "model"))
    assert rtl.raw == model.raw
    events, errors, _ = rtl.decode()
    assert events["flags"][0] & Flag.NOT_GPS
    assert not events["flags"][-1] & NOT_UTC
    assert_utc_or_flagged(events, errors)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--slaves 2", "one Slave"),
        ("--fault master-reset@3s", "slave-reset stops the whole board"),
        ("--fault master-off@3s+1s", "slave-reset stops the whole board"),
        ("--receiver ubx --unplug 3", "wired for `selftest`"),
        ("--inputs 4 --unplug 4", "0, 1, 2, 3, link, link_gate"),
        ("--unreported-sawtooth", "give --receiver too"),
        ("--receiver ubx --pulse-rate 10", "use --pulse-rate 1"),
    ],
)
def test_what_one_board_cannot_do_is_refused(tmp_path, options, cause):
    assert cause in refused("simulate", "--solo", "--out", tmp_path, *options.split())
    assert not list(tmp_path.iterdir())


def test_init_writes_a_site_that_decodes_as_it_is_and_invents_no_delay(tmp_path):
    run = Run(tmp_path / "run", solo=True, receiver="ubx", oscillator="crystal", format="native", seconds=30)
    site = tmp_path / "site.toml"
    assert cli("init", "--solo", "-o", site).exit_code == 0
    written = tomllib.loads(site.read_text())
    assert (written["slaves"], "master" in written) == ({"slave0": {"allan_deviation": 1e-8}}, False)
    assert "plus 1 ns for each 20 cm" in site.read_text()
    assert "early by that delay" in cli("decode", run.folder / "slave0.raw", "--site", site).stderr
    run.site = Site.load(site)
    assert np.mean(run.decode()[1]) == pytest.approx(-7.8, abs=1)
    assert "one Slave" in refused("init", "--solo", "--slaves", 2, "-o", "-")
