"""Observations against the simulated run that they come from."""

import pytest

from deepstamp.formats import status
from deepstamp.formats.link import State
from deepstamp.monitor.observer import Observer

from ..helpers import Run


def observed(observer, data, piece):
    return [seen for n in range(0, len(data), piece) for seen in observer.feed(data[n : n + piece], 0)]


@pytest.mark.parametrize("format", ["ascii", "paper", "native"])
def test_a_slave_however_its_bytes_are_cut(tmp_path, format):
    run = Run(tmp_path, format=format, event_rate=30, drifts_ppm=(2,))
    whole = observed(Observer("slave0"), run.raw, len(run.raw))
    assert observed(Observer("slave0"), run.raw, 7) == whole
    assert sum(seen.events for seen in whole) == run.count
    assert not any(seen.damaged_bytes or seen.lost or seen.link_errors for seen in whole)
    marks = [seen for seen in whole if seen.state == State.MARK and seen.cycles]
    assert len(marks) >= 6
    assert all(abs(seen.cycles - 50_000_100) < 3 for seen in marks)
    frames = list(status.frames(run.stream("master")))
    biases = {frame["coarse"] - 10: frame["measured_ps"] for frame in frames}
    shown = [seen for seen in marks if seen.bias_coarse]
    assert len(shown) >= 5
    assert all(abs(seen.bias_ps - biases[seen.bias_coarse]) <= 500 for seen in shown)


def test_the_masters_counters_and_a_damaged_frame(tmp_path):
    data = bytearray(Run(tmp_path, faults=["pulse-cut@5.5s+1s"]).stream("master"))
    data[3 * status.FRAME.frame_bytes + 20] ^= 1
    seen = observed(Observer("master"), bytes(data), 11)
    assert [each.sequence for each in seen if each.missing_frames] == [4]
    assert sum(each.damaged_bytes for each in seen) == status.FRAME.frame_bytes
    assert [each.sequence for each in seen if each.counters.missed_pulses] == [6]
    assert [each.counters.messages for each in seen[2:5]] == [3, 6, 3]


def test_frames_that_a_stall_dropped_are_counted_with_their_events(tmp_path):
    run = Run(tmp_path, format="native", event_rate=100, faults=["usb-stall@5s+2s"])
    seen = observed(Observer("slave0"), run.raw, 1000)
    assert 150 < sum(each.lost_in_transit for each in seen) == run.count - sum(each.events for each in seen)


def test_a_repeated_datagram_is_no_reset(tmp_path):
    data, size = Run(tmp_path).stream("master"), status.FRAME.frame_bytes
    seen = observed(Observer("master"), data[: 4 * size] + data[3 * size :], 11)
    assert [each.sequence for each in seen if each.reset or each.damaged_bytes] == [0]
    assert [each.reset for each in observed(Observer("master"), data[:size] * 2, 11)] == [True, True]
