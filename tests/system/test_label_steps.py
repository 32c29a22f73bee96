"""A receiver whose labels are a second off for a while, through the simulated Master and Slave."""

import numpy as np
import pytest

from deepstamp import NO_TIME, Decoder, Flag, decode_files
from deepstamp.formats import arrivals
from deepstamp.raw.folder import read_arrivals

from ..helpers import Run

START_S = 40
ZERO_UNIX_NS = 1_772_366_400 * 10**9  # of the first pulse
DOUBTS = (Flag.TIME_STEP | Flag.NO_TIME).value


def decoded(run, way):
    """`recorded` has the host's arrival times beside it. The others have only the bytes."""
    if way == "recorded":
        return np.concatenate(list(decode_files([run.folder / "slave0.raw"], Decoder(site=run.site))))
    return run.decode(causal=way == "live")[0]


def assert_none_a_second_wrong(run, events):
    """Returns each event's true time in seconds. They are in the order of the truth, and none is lost."""
    assert np.array_equal(events["channel"], run.truth["channel"])
    trusted = events["flags"] & DOUBTS == 0
    assert (events["unix_ns"][trusted] != NO_TIME).all()
    assert np.abs(events["unix_ns"][trusted] - run.truth["unix_ns"][trusted]).max(initial=0) < 100
    return (run.truth["unix_ns"] - ZERO_UNIX_NS) / 1e9


@pytest.mark.sweep
@pytest.mark.parametrize("format", ["ascii", "native"])
@pytest.mark.parametrize("receiver", ["sbf", "ubx", "nmea"])
@pytest.mark.parametrize("length_s", [3, 10, 600])
@pytest.mark.parametrize("fault", ["label-step", "label-step-back"])
def test_good_times_return_with_the_labels(tmp_path, fault, length_s, receiver, format):
    options = {"receiver": receiver, "format": format, "event_rate": 2}
    run = Run(tmp_path, [f"{fault}@{START_S}s+{length_s}s"], seconds=START_S + length_s + 25, **options)
    for way in ("recorded", "bytes", "live"):
        events = decoded(run, way)
        seconds = assert_none_a_second_wrong(run, events)
        assert (events["flags"] & Flag.TIME_STEP.value).any()
        assert not events["flags"][seconds > START_S + length_s + 10].any()
        assert not events["flags"][(10 < seconds) & (seconds < START_S - 20)].any()


@pytest.mark.sweep
@pytest.mark.parametrize("format", ["ascii", "native"])
@pytest.mark.parametrize("fault", ["label-step", "label-step-back"])
def test_a_lasting_step_stays_in_doubt(tmp_path, fault, format):
    run = Run(tmp_path, [f"{fault}@{START_S}s"], seconds=200, format=format, event_rate=2)
    for way in ("recorded", "bytes", "live"):
        events = decoded(run, way)
        seconds = assert_none_a_second_wrong(run, events)
        assert set(events["flags"][seconds > START_S + 5].tolist()) == {Flag.TIME_STEP}


@pytest.mark.sweep
@pytest.mark.parametrize("format", ["ascii", "native"])
@pytest.mark.parametrize(
    "other", ["slave-reset@60s", "fiber-cut@50s+100s", "master-reset@60s", "usb-stall@60s+3s"]
)
def test_doubt_outlasts_another_fault(tmp_path, other, format):
    run = Run(tmp_path, [f"label-step@{START_S}s+140s", other], seconds=220, format=format, event_rate=2)
    for way in ("recorded", "bytes", "live"):
        events = decoded(run, way)
        assert trusted_errors_ns(run, events).max() < 100
        if way == "recorded":  # where no count runs through, only the host's clock can show the return
            assert not events["flags"][-40:].any()


@pytest.mark.sweep
@pytest.mark.parametrize("format", ["ascii", "native"])
@pytest.mark.parametrize("fault", ["label-step", "label-step-back"])
def test_labels_that_are_wrong_from_the_start(tmp_path, fault, format):
    run = Run(tmp_path, [f"{fault}@0s+600s"], seconds=640, format=format, event_rate=2)
    events = decoded(run, "recorded")
    seconds = assert_none_a_second_wrong(run, events)
    assert not events["flags"][seconds > 620].any()

    (tmp_path / "slave0.arrivals").unlink()  # now nothing says which side is right
    assert (decoded(run, "recorded")["flags"] & DOUBTS).all()


def trusted_errors_ns(run, events):
    """From the nearest true time, for events that no flag says may be whole seconds wrong."""
    trusted = events[events["flags"] & (DOUBTS | Flag.DAMAGED.value | Flag.UNVERIFIED.value) == 0]
    return np.abs(trusted["unix_ns"][:, None] - run.truth["unix_ns"]).min(axis=1)


@pytest.mark.sweep
@pytest.mark.parametrize("format", ["ascii", "native"])
@pytest.mark.parametrize(("fault", "fast_s"), [("label-step", 0.7), ("label-step-back", -0.4)])
def test_a_host_that_is_a_part_of_a_second_off_decides_nothing(tmp_path, fault, fast_s, format):
    run = Run(tmp_path, [f"{fault}@{START_S}s+30s"], seconds=100, format=format, event_rate=2)
    counts, times = read_arrivals(tmp_path / "slave0.arrivals")
    shifted = zip(counts.tolist(), (times + round(fast_s * 1e9)).tolist(), strict=True)
    (tmp_path / "slave0.arrivals").write_bytes(arrivals.render(shifted))
    events = decoded(run, "recorded")
    seconds = assert_none_a_second_wrong(run, events)
    assert not events["flags"][(seconds < START_S - 2) | (seconds > START_S + 35)].any()


@pytest.mark.parametrize("format", ["ascii", "native"])
def test_the_hosts_clock_shows_a_step_that_a_reset_hides(tmp_path, format):
    run = Run(
        tmp_path, ["label-step@60s+40s", "slave-reset@59s+3s"], seconds=130, format=format, event_rate=2
    )
    events = decoded(run, "recorded")
    assert trusted_errors_ns(run, events).max() < 100
    assert not events["flags"][-30:].any()


@pytest.mark.parametrize("format", ["ascii", "native"])
def test_a_return_that_a_reset_hides_does_not_excuse_the_opposite_step(tmp_path, format):
    faults = ["label-step@30s+30s", "slave-reset@58s+8s", "label-step-back@100s"]
    run = Run(tmp_path, faults, seconds=140, format=format, event_rate=2)
    assert trusted_errors_ns(run, decoded(run, "bytes")).max() < 100
