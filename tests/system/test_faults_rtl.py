"""The gateware against the model, with several faults to a run."""

import pytest

from deepstamp.formats import status
from deepstamp.monitor.observer import SlaveObserver

from ..helpers import Run, assert_honest

pytestmark = pytest.mark.soak


def both(tmp_path, faults, **options):
    options |= {"faults": faults, "pulse_rate": 10, "event_rate": 500}
    rtl, model = (Run(tmp_path / engine, engine=engine, **options) for engine in ("rtl", "model"))
    assert rtl.stream("master") == model.stream("master")
    return rtl, model


def test_noise_and_restarts_give_the_same_records(tmp_path):
    # The Master stops within a packet and starts within a burst; the Slave starts within a packet.
    faults = ["fiber-noisy@0.35s+0.6s", "serial-noisy@0.35s+0.6s", "master-off@0.91s+0.1s"]
    faults += ["slave-reset@1.56s", "oscillator-drift@0s", "reference-cut@0.5s", "rubidium-unlocked@0s"]
    rtl, model = both(tmp_path, faults, seconds=2)
    assert rtl.raw == model.raw
    frames = list(status.frames(rtl.stream("master")))
    assert min(max(frame[name] for frame in frames) for name in ("serial_errors", "bad_messages")) > 0
    assert [frame["sequence"] for frame in frames].count(0) == 2
    seen = SlaveObserver().feed(rtl.raw, 0)
    assert sum(each.reset for each in seen) == 2
    assert sum(each.link_errors for each in seen) > 3


def test_a_failing_receiver_gives_the_same_native_events(tmp_path):
    faults = ["slave-reset@0.46s", "antenna-cut@0.65s+0.1s", "receiver-reset@0.85s+0.25s"]
    faults += ["master-reset@1.12s", "fiber-noisy@0.5s+0.8s", "overflow@1.6s+0.02s"]
    rtl, model = both(tmp_path, faults, seconds=2.2, format="native", baud=3_000_000)
    events, errors, _ = rtl.decode()
    assert events.tobytes() == model.decode()[0].tobytes()
    assert (events["flags"] == 0).sum() > 1000
    assert_honest(events, errors)
    real, modelled = (SlaveObserver().feed(run.raw, 0) for run in (rtl, model))
    assert [each.state for each in real] == [each.state for each in modelled]
    assert sum(each.link_errors for each in real) == sum(each.link_errors for each in modelled) > 20
