"""Wrong times that break no cable: steps of the labels and of the pulse, and a wrong clock at the host."""

import json

import pytest

from deepstamp import Site
from deepstamp.formats import arrivals
from deepstamp.monitor.causes import ADVICE, Cause
from deepstamp.monitor.diagnose import diagnose
from deepstamp.raw.folder import read_arrivals
from deepstamp_sim import Wander, simulate
from deepstamp_sim.trials import STEPS, judge_naming, naming_scenario
from deepstamp_sim.world import steps
from deepstamp_sim.world.modules import nmea_burst

from ..helpers import SAMPLES, Run, cli

S = 10**9
START = 1_772_366_400 * S
FORMATS = ["ascii", "paper", "native"]


def findings(*paths):
    return diagnose(paths).findings


def seconds(finding):
    """Its start and its end, from the start of the run."""
    return (finding.start - START) / S, finding.end and (finding.end - START) / S


def move_arrivals(folder, shift_s):
    """`shift_s` gives the seconds to add to an arrival, from its own second of the run."""
    for path in folder.glob("*.arrivals"):
        rows = zip(*(column.tolist() for column in read_arrivals(path)), strict=True)
        moved = [(count, time + round(shift_s((time - START) / S) * S)) for count, time in rows]
        path.write_bytes(arrivals.render(moved))


@pytest.mark.sweep
@pytest.mark.parametrize(("receiver", "format"), [("sbf", "paper"), ("ubx", "ascii"), ("nmea", "native")])
@pytest.mark.parametrize("length_s", [3, 10, 600, None])
@pytest.mark.parametrize(("fault", "way"), [("label-step", "forward"), ("label-step-back", "back")])
def test_a_step_of_the_labels_is_one_finding_at_the_receiver(
    tmp_path, fault, way, length_s, receiver, format
):
    span = "" if length_s is None else f"+{length_s}s"
    options = {"receiver": receiver, "format": format, "slaves": 2, "event_rate": 5}
    Run(tmp_path, [f"{fault}@15.3s{span}"], seconds=35 + (length_s or 0), **options)
    for streams in ([tmp_path], [tmp_path / "slave0.raw"], [tmp_path / "master.raw"]):
        (finding,) = findings(*streams)
        assert (finding.causes, finding.unit) == (("label-step",), "receiver")
        assert finding.advice == f"The labels stepped {way} by 1 s. {ADVICE[Cause.LABEL_STEP]}"
        start, end = seconds(finding)
        assert 15.3 < start < 18
        assert end is None if length_s is None else 0 < end - 15.3 - length_s < 5


@pytest.mark.parametrize("fault", ["label-step", "label-step-back"])
def test_a_step_too_short_for_a_wrong_mark_is_certain_only_with_the_master(tmp_path, fault):
    Run(tmp_path, [f"{fault}@15.3s+1s"], seconds=30)
    assert [finding.causes for finding in findings(tmp_path)] == [("label-step",)]
    (finding,) = findings(tmp_path / "slave0.raw")
    assert {"label-step", "master-reset"} <= set(finding.causes)


@pytest.mark.parametrize(
    ("fault", "cause"), [("label-step@15.3s+10s", "label-step"), ("master-reset@15.3s", "master-reset")]
)
def test_with_no_label_to_go_by_the_length_of_the_outage_ranks_the_causes(tmp_path, fault, cause):
    Run(tmp_path, [fault], seconds=40, event_rate=0)
    assert {finding.cause for finding in findings(tmp_path / "slave0.raw")} == {cause}


def test_rare_events_show_one_step_of_the_labels_once(tmp_path):
    Run(tmp_path, ["label-step@40.3s+60s"], seconds=200, slaves=4, event_rate=0.05)
    (finding,) = findings(*tmp_path.glob("slave*.raw"))
    assert finding.causes == ("label-step",)
    assert seconds(finding) == pytest.approx((42, 104), abs=1)


def test_a_step_that_mends_the_labels_ends_the_fault(tmp_path):
    Run(tmp_path, ["label-step@0s+30s"], seconds=60)
    (finding,) = findings(tmp_path)
    assert finding.causes == ("label-step",)
    assert seconds(finding) == pytest.approx((3, 33), abs=1.5)


def test_a_lasting_step_hides_no_later_fault(tmp_path):
    Run(tmp_path, ["label-step@10s", "serial-cut@30s+6s", "slave-reset@50s"], seconds=80)
    for streams in ([tmp_path], [tmp_path / "slave0.raw"]):
        assert [each.cause for each in findings(*streams)] == ["label-step", "serial-cut", "slave-reset"]


def test_records_that_format_paper_loses_unseen_are_no_step(tmp_path):
    Run(tmp_path, ["usb-stall@15.5s+2s"], seconds=40, format="paper")
    assert "label-step" not in [finding.cause for finding in findings(tmp_path)]


@pytest.mark.parametrize("fault", STEPS)
def test_a_step_is_named_within_5_s(tmp_path, fault):
    simulate(scenario := naming_scenario(fault, "ascii", 1, seed=5), tmp_path)
    delay_s, (finding,) = judge_naming(scenario, tmp_path)
    assert -0.1 < delay_s <= 5
    assert finding.causes == (fault.removesuffix("-back"),)


@pytest.mark.sweep
@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("options", [{}, {"pulse_on": "receiver"}, {"pulse_rate": 10}])
def test_a_step_of_the_pulse_is_one_finding_at_the_receiver(tmp_path, format, options):
    Run(tmp_path, ["pulse-step@30s"], seconds=100, format=format, slaves=4, event_rate=0.2, **options)
    for streams in ([tmp_path], [tmp_path / "slave0.raw"]):
        (finding,) = findings(*streams)
        assert (finding.causes, finding.unit) == (("pulse-step",), "receiver")
        assert "about 1,000 ns later" in finding.advice
        assert seconds(finding) == pytest.approx((30, 30), abs=1)
    assert cli("diagnose", tmp_path).exit_code == 1


@pytest.mark.parametrize(
    ("format", "step_ns"), [("native", 25), ("ascii", 100), ("ascii", -400), ("native", -1_500_000)]
)
def test_steps_of_other_sizes_blame_no_oven(tmp_path, monkeypatch, format, step_ns):
    monkeypatch.setattr(steps, "PULSE_STEP", 1000 * step_ns)
    Run(tmp_path, ["pulse-step@30s+50s"], seconds=160, format=format, slaves=3, event_rate=0.2)
    (finding,) = findings(tmp_path)
    assert (finding.causes, finding.unit) == (("pulse-step",), "receiver")
    assert seconds(finding) == pytest.approx((30, 80), abs=2)


def test_a_step_that_another_slave_does_not_see_is_not_the_receivers(tmp_path):
    stepped = Run(tmp_path / "stepped", ["pulse-step@30s"], seconds=50, slaves=2).folder
    sound = Run(tmp_path / "sound", seconds=50, slaves=2).folder
    (finding,) = findings(stepped / "slave0.raw", sound / "slave1.raw")
    assert (finding.causes, finding.unit) == (("oscillator-drift", "fiber-noisy"), "slave0")


def test_a_fan_beside_the_oscillator_is_no_step(tmp_path):
    Run(tmp_path, seconds=200, format="native", wanders=(Wander(20, 8.3),), rough_from_ps=60 * 10**12)
    assert [finding.causes for finding in findings(tmp_path)] == [("oscillator-drift",)]


@pytest.mark.sweep
@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("jitter_ns", [3, 10, 30])
def test_jitter_that_the_site_does_not_state_is_no_finding(tmp_path, format, jitter_ns):
    Run(tmp_path, seconds=3000, format=format, event_rate=1, pulse_jitter_ps=1000 * jitter_ns, seed=jitter_ns)
    assert findings(tmp_path) == []


def test_jitter_that_the_site_states_is_allowed_from_the_start(tmp_path, monkeypatch):
    monkeypatch.setattr(steps, "PULSE_STEP", 60_000)
    Run(tmp_path, ["pulse-step@15s"], seconds=40, format="native")
    assert not diagnose([tmp_path]).healthy
    assert diagnose([tmp_path], Site(pulse_jitter_ps=30_000)).healthy


@pytest.mark.parametrize("format", ["ascii", "native"])
def test_jitter_does_not_hide_a_failing_oven(tmp_path, format):
    Run(tmp_path, ["oscillator-drift@60s"], seconds=90, format=format, pulse_jitter_ps=10_000)
    (finding,) = findings(tmp_path)
    assert finding.causes == ("oscillator-drift",)
    assert 60 < seconds(finding)[0] < 75


@pytest.mark.sweep
@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize(("shift_s", "words"), [(25_848_773, "25,848,773 s behind"), (-1, "1 s ahead of")])
def test_a_host_whose_clock_disagrees_is_not_healthy(tmp_path, format, shift_s, words):
    Run(tmp_path, seconds=20, format=format, slaves=2)
    move_arrivals(tmp_path, lambda _: shift_s)
    for streams in ([tmp_path], [tmp_path / "slave0.raw"]):
        result = cli("diagnose", *streams, "--json")
        found = json.loads(result.stdout)
        (finding,) = found["findings"]
        assert (result.exit_code, found["healthy"]) == (1, False)
        assert [finding[key] for key in ("cause", "also", "unit", "end")] == ["host-clock", [], "host", None]
        assert words in finding["advice"]
    page = cli("report", tmp_path, "-o", "-").stdout
    assert "Not healthy: 1 finding" in page
    assert words in page


def test_a_host_clock_that_is_wrong_for_a_while(tmp_path):
    Run(tmp_path, seconds=90, format="native")
    move_arrivals(tmp_path, lambda second: 2 if 20 < second < 60 else 0)
    (finding,) = findings(tmp_path)
    assert finding.causes == ("host-clock",)
    assert seconds(finding) == pytest.approx((24, 64), abs=3)


def test_bytes_that_were_only_held_up_are_no_wrong_clock(tmp_path):
    Run(tmp_path, seconds=30, format="native", pulse_rate=10)
    move_arrivals(tmp_path, lambda second: 16 - second if 12 < second < 16 else 0)
    assert findings(tmp_path) == []


def burst(second, late_ms=0):
    return nmea_burst(START // 10**6 + 1000 * second + late_ms)


@pytest.mark.sweep
@pytest.mark.parametrize("format", ["ascii", "native"])
@pytest.mark.parametrize(
    ("bursts", "span"),
    [
        ([burst(n, 500) for n in range(30)], (1, None)),
        ([burst(n, 500 if 12 <= n < 22 else 0) for n in range(30)], (15, 23)),
        ([burst(n).splitlines(keepends=True)[n >= 12] for n in range(30)], (15, None)),
    ],
    ids=["never on a whole second", "not for a while", "no date any more"],
)
def test_sentences_that_cannot_be_used_blame_no_cable_or_reset(tmp_path, format, bursts, span):
    (capture := tmp_path / "receiver.nmea").write_bytes(b"".join(bursts))
    run = Run(tmp_path / "run", gnss=capture, format=format, slaves=2)
    (finding,) = findings(run.folder)
    assert (finding.causes, finding.unit) == (("messages-unusable",), "receiver")
    assert finding.advice == ADVICE[Cause.MESSAGES_UNUSABLE]
    assert seconds(finding) == pytest.approx(span, abs=1.5)
    (finding,) = findings(run.folder / "slave0.raw")
    assert "messages-unusable" in finding.causes


def test_a_telecom_receiver_is_healthy(tmp_path):
    Run(tmp_path, gnss=SAMPLES / "zda_gns.nmea")
    assert diagnose([tmp_path]).healthy
