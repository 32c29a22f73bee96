"""A receiver whose labels are a second off for a while, through the simulated Master and Slave."""

import numpy as np
import pytest

from deepstamp import NO_TIME, Decoder, Flag, decode_files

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


@pytest.mark.parametrize("format", ["ascii", "native"])
@pytest.mark.parametrize("fault", ["label-step", "label-step-back"])
def test_a_lasting_step_stays_in_doubt(tmp_path, fault, format):
    run = Run(tmp_path, [f"{fault}@{START_S}s"], seconds=200, format=format, event_rate=2)
    for way in ("recorded", "bytes", "live"):
        events = decoded(run, way)
        seconds = assert_none_a_second_wrong(run, events)
        assert set(events["flags"][seconds > START_S + 5].tolist()) == {Flag.TIME_STEP}


@pytest.mark.parametrize("format", ["ascii", "native"])
@pytest.mark.parametrize(
    "other", ["slave-reset@60s", "fiber-cut@50s+100s", "master-reset@60s", "usb-stall@60s+3s"]
)
def test_doubt_outlasts_another_fault(tmp_path, other, format):
    run = Run(tmp_path, [f"label-step@{START_S}s+140s", other], seconds=220, format=format, event_rate=2)
    for way in ("recorded", "bytes", "live"):
        events = decoded(run, way)
        trusted = events[events["flags"] & (DOUBTS | Flag.DAMAGED.value | Flag.UNVERIFIED.value) == 0]
        nearest = np.abs(trusted["unix_ns"][:, None] - run.truth["unix_ns"]).min(axis=1)
        assert nearest.max() < 100
        assert not events["flags"][-40:].any()


@pytest.mark.parametrize("format", ["ascii", "native"])
@pytest.mark.parametrize("fault", ["label-step", "label-step-back"])
def test_labels_that_are_wrong_from_the_start(tmp_path, fault, format):
    run = Run(tmp_path, [f"{fault}@0s+600s"], seconds=640, format=format, event_rate=2)
    events = decoded(run, "recorded")
    seconds = assert_none_a_second_wrong(run, events)
    assert not events["flags"][seconds > 620].any()

    (tmp_path / "slave0.arrivals").unlink()  # now nothing says which side is right
    assert (decoded(run, "recorded")["flags"] & DOUBTS).all()
