"""What `record` makes of a stream as it passes: resets, and clocks that disagree."""

import numpy as np
import pytest

from deepstamp.formats import arrivals
from deepstamp.formats.records import BAUD, COUNT_MAX
from deepstamp.formats.settings import COMMAND, DEFAULT_SETTINGS
from deepstamp.readout import control
from deepstamp.readout.clock_check import ClockCheck
from deepstamp.readout.resend import RECHECK_S, Keeper
from deepstamp.readout.tap import Tap
from deepstamp.tables import read_table

from ..fakes.mock_board import MockBoard
from ..helpers import SAMPLES, Run


def test_the_tap_sees_the_same_however_the_bytes_are_cut():
    data = (SAMPLES / "slave0.raw").read_bytes()
    whole, tap = Tap().feed(data), Tap()
    glimpses = [tap.feed(data[n : n + 1]) for n in range(len(data))]
    assert [closer for glimpse in glimpses for closer in glimpse.closers] == whole.closers
    assert len(whole.closers) == data.count(b"A")
    assert sum(closer.size for closer in whole.closers) == data.rindex(b"A") + 32
    assert sum(glimpse.saturated for glimpse in glimpses) == data.count(b"%d" % COUNT_MAX) > 0


def test_a_deaf_board_is_reported_and_tried_again_slowly():
    said, warned = [], []
    keeper = Keeper(DEFAULT_SETTINGS, said.append, warned.append)
    keeper.connected(0)
    sent = {now: data for now in np.arange(0, 20, 0.25) if (data := keeper.command(now))}
    quick = [n * control.REPLY_S for n in range(control.ATTEMPTS + 1)]
    assert list(sent) == [*quick, quick[-1] + RECHECK_S]
    assert (len(warned), said) == (1, [])
    with MockBoard() as board:
        keeper.see(Tap().feed(board.status(4, COMMAND.unframe(sent[0])["token"])), 20)
    assert said == ["settings applied on connecting"]
    for now in range(21, 60):
        keeper.see(Tap().feed((SAMPLES / "slave0.raw").read_bytes()[-68:]), now)
        assert keeper.command(now) == b""


@pytest.mark.parametrize(
    ("format", "name", "event_rate"),
    [("ascii", "slave0", 2000), ("paper", "slave0", 10), ("native", "slave0", 10), ("ascii", "master", 1)],
)
def test_clocks_whole_seconds_apart_are_noticed(tmp_path, format, name, event_rate):
    data = Run(tmp_path, seconds=20, format=format, event_rate=event_rate).stream(name)
    table = read_table(tmp_path / f"{name}.arrivals", arrivals.COLUMNS)
    counts = [0, *table["bytes"].tolist()]

    def warnings(host_error_s):
        warned, tap = [], Tap()
        check = ClockCheck(BAUD, warned.append, warned.append)
        for start, stop, time in zip(counts, counts[1:], table["unix_ns"].tolist(), strict=False):
            if name == "master":
                check.see_master(data[start:stop], time + host_error_s * 10**9)
            else:
                check.see_slave(tap.feed(data[start:stop]), time + host_error_s * 10**9)
        return [text.split(" this")[0] for text in warned]

    assert warnings(0) == []
    assert warnings(-1) == ["the board's time is 1 s ahead of"]
    assert warnings(18) == ["the board's time is 18 s behind"]
