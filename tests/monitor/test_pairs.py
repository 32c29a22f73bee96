"""With two faults at once, evidence that was cut short or hidden leaves the causes open."""

import pytest

from deepstamp.monitor.diagnose import diagnose
from deepstamp.monitor.diagnoser import Diagnoser
from deepstamp_sim.trials import replay

from ..helpers import Run

START = 1_772_366_400 * 10**9
NATIVE, FAST = {"format": "native"}, {"pulse_rate": 10}
DEAD_AND_STALLED = ["output-dead@8.58s+4.84s", "usb-stall@11.74s+9.13s"]


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("faults", "options"),
    [
        (["receiver-off@6.91s+5.89s", "master-off@7.78s+6.55s"], NATIVE),
        (["receiver-off@8.54s+7.83s", "master-off@11.04s+3.63s"], NATIVE),
        (["receiver-reset@8.95s+4.12s", "master-reset@9.58s"], NATIVE),
        (DEAD_AND_STALLED, {"receiver": "nmea"}),
        (["output-dead@8.58s+10s", "usb-stall@10.74s+3s"], NATIVE),
        (["usb-stall@7.5s+9s", "output-dead@15.3s+5s"], {}),
        (["master-off@7.22s+8s", "usb-stall@12.63s+9s"], {}),
        (["master-off@7.91s+12s", "slave-reset@11.81s+5.3s"], FAST),
        (["antenna-cut@7.65s+7.5s", "master-reset@10.05s"], FAST),
        (["serial-cut@7.62s+7s", "output-dead@10.1s+0.34s"], FAST),
        (["serial-cut@7.35s+12s", "receiver-reset@11.8s+9s"], {}),
    ],
)
def test_each_fault_has_its_finding(tmp_path, faults, options):
    Run(tmp_path, seconds=26, slaves=3, event_rate=1, faults=faults, **options)
    findings = diagnose([tmp_path]).findings
    assert len(findings) == 2
    for fault, finding in zip(faults, findings, strict=True):
        assert fault.split("@")[0] in finding.causes


def test_a_silent_slave_is_not_taken_to_be_still_dark(tmp_path):
    Run(tmp_path, seconds=26, slaves=3, event_rate=1, faults=DEAD_AND_STALLED)
    diagnoser = Diagnoser()
    for (time, data), unit in replay(tmp_path, ["master", "slave0", "slave1", "slave2"]):
        if time < START + 20.5e9:
            diagnoser.feed(unit, data, time)
    dead, stalled = diagnoser.findings()
    assert (dead.causes, stalled.cause, stalled.end) == (("output-dead",), "usb-stall", None)
    assert abs(dead.end - START - 14e9) < 1e9


def test_rare_events_show_one_cut_reference_once(tmp_path):
    options = {"rubidium": True, "pulse_on": "receiver", "event_rate": 0.3, "seed": 3}
    run = Run(tmp_path, seconds=80, faults=["reference-cut@25s+20s"], **options)
    (finding,) = diagnose([tmp_path / "slave0.raw"], run.site).findings
    assert finding.causes == ("reference-cut",)
    assert abs(finding.start - START - 25e9) < 2e9
