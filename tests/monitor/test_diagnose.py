"""Each fault is named, once, in time; and nothing is named that the streams do not show."""

import json

import pytest

from deepstamp.formats import arrivals
from deepstamp.formats.faults import FaultName
from deepstamp.monitor.causes import ADVICE, Cause
from deepstamp.monitor.diagnose import diagnose
from deepstamp.monitor.diagnoser import Diagnoser
from deepstamp.raw import folder as recording
from deepstamp_sim import simulate
from deepstamp_sim.trials import SWEPT_FAULTS, fault_span_ns, judge_naming, naming_scenario, replay

from ..helpers import Run, cli, refused

START = 1_772_366_400 * 10**9
AT_SLAVE = ("fiber-cut", "fiber-noisy", "slave-reset", "usb-stall", "overflow", "oscillator-drift")
AT_MASTER = ("master-off", "master-reset", "output-dead")


def named(*paths):
    return [(finding.unit, *finding.causes) for finding in diagnose(paths).findings]


@pytest.mark.sweep
@pytest.mark.parametrize("format", ["ascii", "native"])
@pytest.mark.parametrize("cause", [cause for cause in SWEPT_FAULTS if cause != Cause.RUBIDIUM_UNLOCKED])
def test_a_fault_is_named_within_5_s_and_alone_afterwards(tmp_path, cause, format):
    simulate(scenario := naming_scenario(cause, format, 1, seed=5), tmp_path)
    delay_s, (finding,) = judge_naming(scenario, tmp_path)
    assert -0.1 < delay_s <= 5
    unit = "slave0" if cause in AT_SLAVE else "master" if cause in AT_MASTER else "receiver"
    assert (finding.causes, finding.unit) == ((cause,), unit)
    assert ADVICE[cause] in finding.advice
    start, end = fault_span_ns(scenario)
    assert -1.1e9 < finding.start - start < 5e9
    assert finding.end is None if cause == Cause.OSCILLATOR_DRIFT else abs(finding.end - end) < 5e9


@pytest.mark.slow
def test_an_unlocked_rubidium_is_named_within_the_hour_with_or_without_a_site(tmp_path):
    Run(tmp_path, seconds=9000, event_rate=0, faults=["rubidium-unlocked@20min+50min"])
    (finding,) = diagnose([tmp_path / "master.raw"]).findings
    assert finding.causes == ("rubidium-unlocked",)
    assert abs(finding.start - START - 1200e9) < 300e9
    assert finding.end > START + 4200e9
    diagnoser = Diagnoser()
    for (time, data), unit in replay(tmp_path, ["master"]):
        if time < START + 4800e9:
            diagnoser.feed(unit, data, time)
    assert [each.cause for each in diagnoser.findings()] == ["rubidium-unlocked"]


@pytest.mark.sweep
@pytest.mark.parametrize(
    "options",
    [
        {"seconds": 3000, "rubidium": True, "event_rate": 0.05},
        {"pulse_on": "receiver", "receiver_drift_ppm": 20, "format": "native"},  # its clock steps
        {"allan_deviation": 1e-8, "format": "native", "pulse_rate": 10, "seconds": 30},
        {"receiver": "nmea", "start": "2016-12-31T23:59:30Z"},  # the Master locks afresh
        {"receiver": "ubx", "format": "paper"},
        {"event_rate": 2500, "seconds": 12},
        {"link": "ethernet", "seconds": 12},
    ],
)
def test_a_healthy_facility_gives_no_finding(tmp_path, options):
    Run(tmp_path, **{"seconds": 70, "slaves": 2} | options)
    result = cli("diagnose", tmp_path)
    assert (result.exit_code, result.stdout, result.stderr) == (
        0,
        "",
        "no findings in the streams of master, slave0, slave1\n",
    )


def test_fewer_streams_leave_more_causes(tmp_path):
    Run(tmp_path, seconds=20, slaves=3, faults=["fiber-cut@8.3s"])
    master, first, second, third = (tmp_path / f"{n}.raw" for n in ("master", "slave0", "slave1", "slave2"))
    assert named(first) == [("slave0", "fiber-cut", "output-dead", "master-off")]
    assert named(master, first) == named(first, second) == [("slave0", "fiber-cut", "output-dead")]
    assert named(first, third) == [("slave0", "fiber-cut")]
    assert named(master, second) == []


@pytest.mark.sweep
@pytest.mark.parametrize(("format", "pulse_rate"), [("ascii", 10), ("native", 1), ("paper", 1)])
@pytest.mark.parametrize("cause", ["master-reset", "serial-cut", "antenna-cut", "usb-stall"])
def test_one_slave_alone_never_rules_out_the_true_cause(tmp_path, cause, format, pulse_rate):
    options = {"format": format, "pulse_rate": pulse_rate, "pulse_on": "receiver"}
    Run(tmp_path, seconds=24, faults=[f"{cause}@9.37s+6s"], **options)
    (finding,) = named(tmp_path / "slave0.raw")
    assert cause in finding


@pytest.mark.parametrize("cause", ["reference-cut", "oscillator-drift"])
def test_one_slave_with_no_events_tells_which_clock_has_changed(tmp_path, cause):
    options = {"rubidium": True, "pulse_on": "receiver", "event_rate": 0}
    run = Run(tmp_path, seconds=60, faults=[f"{cause}@20s+20s"], **options)
    (finding,) = diagnose([tmp_path / "slave0.raw"], run.site).findings
    assert finding.causes == (cause,)
    assert abs(finding.end - START - 40e9) < 4e9 if cause == "reference-cut" else finding.end is None


@pytest.mark.parametrize(
    ("format", "pulse_rate", "baud"),
    [("ascii", 1, 10**6), ("ascii", 1, 115_200), ("paper", 1, 10**6), ("paper", 10, 10**6)],
)
def test_an_overflow_begins_when_it_did_and_its_backlog_is_no_silence(tmp_path, format, pulse_rate, baud):
    options = {"format": format, "pulse_rate": pulse_rate, "baud": baud, "event_rate": 0}
    Run(tmp_path, seconds=10, faults=["overflow@6.1s+1s" if baud < 10**6 else "overflow@6.1s+2s"], **options)
    (finding,) = diagnose([tmp_path]).findings
    assert finding.causes == ("overflow",)
    assert abs(finding.start - START - 6.3e9) < 0.5e9
    stopped = as_recorded(tmp_path, tmp_path / "data", dict.fromkeys(("master", "slave0"), (9.5, 99, None)))
    assert set(named(stopped)) <= {("slave0", "overflow")}
    assert "usb-stall" not in cli("report", stopped, "-o", "-").stdout


def test_events_in_format_paper_show_that_its_marks_have_stopped(tmp_path):
    Run(tmp_path / "late", seconds=20, format="paper", faults=["fiber-cut@10s"])
    (finding,) = named(tmp_path / "late/slave0.raw")
    assert "fiber-cut" in finding
    Run(tmp_path / "early", format="paper", faults=["fiber-cut@0s"])
    (finding,) = named(tmp_path / "early")
    assert "fiber-cut" in finding


@pytest.mark.parametrize("format", ["ascii", "native"])
@pytest.mark.parametrize("faults", [[], ["serial-cut@0s+9s"]], ids=["at once", "late"])
def test_a_solo_board_that_finds_its_receiver_has_no_fault_until_the_pulse_is_cut(tmp_path, format, faults):
    options = {"solo": True, "receiver": "ubx", "format": format, "seconds": 30}
    Run(tmp_path / "sound", faults, **options)
    assert not named(tmp_path / "sound")
    Run(tmp_path / "cut", [*faults, "pulse-cut@20s+1s"], **options)
    (finding,) = named(tmp_path / "cut")
    assert "pulse-cut" in finding
    Run(tmp_path / "never", [*faults, "pulse-cut@0s"], **options)
    (finding,) = named(tmp_path / "never")
    assert "pulse-cut" in finding


@pytest.mark.parametrize(
    ("options", "alarm"),
    [
        (("--receiver", "nmea", "--built", "2030-01-01"), "week rollover"),
        (("--receiver", "ubx", "--built", "2030-01-01", "--format", "native"), "week rollover"),
        (("--receiver", "nmea", "--built", "2030-01-01", "--format", "paper"), "week rollover"),
        (("--receiver", "nmea", "--format", "paper"), "takes no marks"),
        (("--solo",), "not UTC"),
    ],
)
def test_events_with_no_true_time_are_not_healthy(tmp_path, options, alarm):
    made = cli("simulate", "--out", tmp_path, *options)
    assert ("takes no marks" in made.stderr) == ("paper" in options)
    paths = [tmp_path / "slave0.raw" if "--solo" in options else tmp_path]
    result = cli("diagnose", *paths, "--json")
    found = json.loads(result.stdout)
    assert (result.exit_code, found["healthy"], found["findings"]) == (1, False, [])
    assert alarm in "".join(found["alarms"])
    page = cli("report", *paths, "-o", "-")
    for text in (page.stdout, page.stderr):
        assert "Not healthy" in text
        assert alarm in text
    assert "No fault was found" not in page.stdout


def test_a_stream_that_begins_late_is_a_warning(tmp_path):
    Run(tmp_path, seconds=20, faults=["usb-stall@0s+14s"])
    (warning,) = json.loads(cli("diagnose", tmp_path, "--json").stdout)["warnings"]
    assert "slave0 shows nothing before 2026-03-01T12:00:14" in warning


def test_the_help_of_simulate_lists_the_faults():
    text = cli("simulate", "--help").stdout
    assert [name for name in FaultName if name not in text] == []


def test_faults_that_overlap_are_each_named(tmp_path):
    faults = ["fiber-cut@8s+30s", "antenna-cut@15s+8s", "usb-stall@25s+4s", "serial-cut@45s+5s"]
    Run(tmp_path, seconds=60, slaves=3, faults=faults)
    units = ["slave0", "receiver", "slave0", "receiver"]
    assert named(tmp_path) == [(unit, fault.split("@")[0]) for unit, fault in zip(units, faults, strict=True)]


@pytest.mark.parametrize("receiver", ["ubx", "nmea"])
def test_a_modules_faults(tmp_path, receiver):
    causes = ["antenna-cut", "pulse-cut", "receiver-reset", "receiver-off", "serial-noisy"]
    faults = [f"{cause}@{8.4 + 20 * n}s+6s" for n, cause in enumerate(causes)]
    Run(tmp_path, seconds=105, receiver=receiver, faults=faults, event_rate=1)
    assert named(tmp_path) == [("receiver", cause) for cause in causes]


def test_a_pulse_that_outlasts_the_antenna_by_a_minute_is_still_one_fault(tmp_path):
    Run(tmp_path, seconds=100, faults=["antenna-cut@10s+80s"], event_rate=1)
    assert named(tmp_path) == named(tmp_path / "slave0.raw") == [("receiver", "antenna-cut")]


def test_silence_is_noticed_as_the_clock_advances(tmp_path):
    Run(tmp_path)
    diagnoser = Diagnoser(["master", "slave0"])
    for (time, data), unit in replay(tmp_path, ["master", "slave0"]):
        diagnoser.feed(unit, data, time)
    assert diagnoser.findings() == []
    diagnoser.advance(time + 4 * 10**9)
    assert [(each.unit, each.causes, each.end) for each in diagnoser.findings()] == [
        ("host", ("usb-stall",), None)
    ]


def as_recorded(run, out, holes):
    """`holes` has each unit's time of not being heard, in seconds, and the recorder's cause for that."""
    for unit in ("master", "slave0"):
        (start, stop, cause), pieces = holes.get(unit, (99, 99, None)), list(replay(run, [unit]))
        (out / unit).mkdir(parents=True)
        for low, high, gap in ((-1, start, recording.Cause.START), (stop, 99, cause)):
            kept = [piece for piece, _ in pieces if low <= (piece[0] - START) / 1e9 < high]
            if kept:
                raw = out / unit / recording.file_name(unit, kept[0][0] // 10**6, after_gap=True)
                raw.write_bytes(b"".join(data for _, data in kept))
                ends = [sum(len(data) for _, data in kept[: n + 1]) for n in range(len(kept))]
                rows = arrivals.lines(zip(ends, (time for time, _ in kept), strict=True))
                note = recording.note("port", 1_000_000, recording.Gap(gap))
                arrivals.path_for(raw).write_bytes(arrivals.head([note]) + rows)
    return out


@pytest.mark.parametrize("format", ["ascii", "native"])
def test_gaps_in_a_recorded_folder(tmp_path, format):
    run = Run(tmp_path / "run", seconds=30, format=format, event_rate=3).folder
    stopped = dict.fromkeys(("master", "slave0"), (8.5, 20.5, recording.Cause.START))
    assert named(as_recorded(run, tmp_path / "stopped", stopped)) == []
    for unit in ("master", "slave0"):
        unplugged = {unit: (8.5, 20.5, recording.Cause.DISCONNECTED)}
        assert named(as_recorded(run, tmp_path / unit, unplugged)) == [(unit, "usb-stall")]


def test_a_master_whose_port_comes_back_late_was_off(tmp_path):
    run = Run(tmp_path / "run", seconds=30, faults=["master-off@9.5s+8s"]).folder
    holes = {"master": (9.5, 19.5, recording.Cause.DISCONNECTED)}
    assert named(as_recorded(run, tmp_path / "data", holes)) == [("master", "master-off")]


def test_the_command(tmp_path):
    Run(tmp_path, seconds=20, faults=["output-dead@7.5s+4s"])
    result = cli("diagnose", tmp_path, "--site", tmp_path / "site.toml", "--json")
    (finding,) = json.loads(result.stdout)["findings"]
    assert result.exit_code == 1
    assert list(finding) == ["cause", "also", "unit", "start", "end", "advice"]
    assert (finding["cause"], finding["also"], finding["unit"]) == ("fiber-cut", ["output-dead"], "slave0")
    assert (finding["start"][:19], finding["end"][:19]) == ("2026-03-01T12:00:08", "2026-03-01T12:00:12")
    assert "fiber-cut at slave0\n  or: output-dead\n" in cli("diagnose", tmp_path).stdout
    assert (
        "no stream of slave0"
        in cli("diagnose", tmp_path / "master.raw", "--site", tmp_path / "site.toml").stderr
    )


def test_refusals(tmp_path):
    assert "no .raw file" in refused("diagnose", tmp_path)
    assert "gone.raw: cannot read it" in refused("diagnose", tmp_path / "gone.raw")
    (tmp_path / "a.raw").write_text("some notes\n" * 30)
    (tmp_path / "a.arrivals").write_bytes(arrivals.render([(330, START)]))
    assert "no Slave's records" in refused("diagnose", tmp_path)
