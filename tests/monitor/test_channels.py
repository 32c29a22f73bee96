"""Each channel's rate, losses and alarms, and the disk."""

import shutil
from itertools import groupby
from types import SimpleNamespace

import numpy as np
import pytest

from deepstamp import InputError
from deepstamp.monitor.live.channels import _ChannelHealth
from deepstamp.monitor.live.disks import Disks
from deepstamp.monitor.live.health import Snapshot
from deepstamp.monitor.live.rates import Count, Limit
from deepstamp.monitor.observer import Observer, Piece
from deepstamp.site import Channel

from ..fakes.recorded import bursts
from ..helpers import Run
from .watching import T0, S, run_with_rates, site_of, snapshots

FORMATS = ("ascii", "native", "paper")


def alarms(limit, counts, seconds=1.0):
    """Whether the alarm is on after each count."""
    found = []
    for events in counts:
        limit.add(Count(int(events), seconds))
        found.append(limit.breach is not None)
    return np.array(found)


@pytest.mark.sweep
@pytest.mark.parametrize("is_least", [True, False])
@pytest.mark.parametrize(("hertz", "step_s"), [(0.001, 600), (0.1, 5), (1, 1), (1000, 1)])
def test_a_poisson_source_at_exactly_the_limit_raises_no_alarm(hertz, step_s, is_least):
    counts = np.random.default_rng(0).poisson(hertz * step_s, 8000)
    assert not alarms(Limit(hertz, is_least), counts, step_s).any()


@pytest.mark.parametrize("share", [0, 0.3, 0.8, 1.2, 50])
@pytest.mark.parametrize("hertz", [1, 100])
def test_a_rate_beyond_the_limit_raises_one_alarm_which_ends_when_it_is_back(hertz, share):
    rng = np.random.default_rng(0)
    is_least = share < 1
    usual = hertz * 2 if is_least else hertz / 2
    counts = rng.poisson(np.repeat([usual, hertz * share, usual], [100, 3000, 500]))
    on = alarms(Limit(hertz, is_least), counts)
    assert [key for key, _ in groupby(on)] == [False, True, False]
    assert on[3099]


def test_a_dead_channel_takes_the_time_of_21_events_at_its_limit():
    assert alarms(Limit(1, True), [100] * 60 + [0] * 30).argmax() in (60 + 20, 60 + 21)


def test_a_periodic_signal_at_exactly_its_limit_comes_back():
    on = alarms(Limit(1, True), [1] * 50 + [0] * 50 + [1] * 50, seconds=1.000001)
    assert [key for key, _ in groupby(on)] == [False, True, False]


@pytest.mark.parametrize(
    ("dying", "state"),
    [([], "stopped"), ([30, 9, 2, 0, 1, 0, 0, 1], "stopped"), ([0, 0, 0, 0, 1] * 30, "ok")],
)
def test_a_channel_that_fades_out_has_stopped_but_one_that_has_become_quiet_has_not(dying, state):
    health = _ChannelHealth(0, Channel(), enabled=True)
    for events in [100] * 30 + dying + [0] * 21:
        health.add(Count(events, 1.0), complete=True)
    assert health.view(counting=True, shows_losses=False).state == state


def channel(snapshot, number):
    return next((each for each in snapshot.boards[1].channels if each.number == number), None)


def history(seen, number):
    """The states that a channel of slave0 goes through, each with the second at which it does."""
    states = [(channel(each, number), (each.time_ns - T0) / S) for each in seen]
    runs = groupby((pair for pair in states if pair[0]), key=lambda pair: pair[0].state)
    return [(state, next(pairs)[1]) for state, pairs in runs]


LIMITS = """
[slaves.slave0.channels]
0 = {min_rate = "10 Hz", max_rate = "0.5 kHz"}
1 = {min_rate = "50 mHz"}
2 = {max_rate = "20 Hz"}
4 = {min_rate = "0 Hz"}
"""


@pytest.mark.sweep
@pytest.mark.parametrize("form", FORMATS)
def test_rates_and_states_are_those_of_the_true_events(tmp_path, form):
    dies = [(number, 100, 5, 20) for number in (0, 3, 4)]
    spells = [*dies, (0, 100, 45, 60), (1, 0.1, 5, 60), (2, 5, 5, 60), (2, 200, 25, 30)]
    run = run_with_rates(tmp_path, spells, seconds=62, format=form)
    seen = list(snapshots(run, site_of(LIMITS)))
    assert channel(seen[36], 0).rate_hz == pytest.approx(100, rel=0.12)
    assert [each.events for each in seen[-1].boards[1].channels] == np.bincount(run.truth["channel"]).tolist()

    found = {number: history(seen, number) for number in range(5)}
    assert [state for state, _ in found[0]] == ["unknown", "ok", "low", "ok"]
    assert 28 < found[0][2][1] < 33
    assert 45 < found[0][3][1] < 49
    assert [state for state, _ in found[2]] == ["unknown", "ok", "high", "ok"]
    assert found[3][-1] == ("stopped", pytest.approx(41, abs=1.5))
    assert [state for state, _ in found[1]] == [state for state, _ in found[4]] == ["unknown", "ok"]
    assert not seen[2 * 44].healthy
    assert "no event in the last 10 s, and min_rate is 10 Hz" in channel(seen[2 * 44], 0).problem
    assert seen[-1].healthy  # a channel that has stopped is only a warning


@pytest.mark.sweep
@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("fault", ["usb-stall@20s+25s", "slave-reset@20s+25s", "fiber-cut@20s+25s", None])
def test_no_channel_is_blamed_for_its_slave(tmp_path, form, fault):
    spells = [(0, 100, 0, 61), (3, 100, 0, 61)]
    run = run_with_rates(tmp_path, spells, [fault] if fault else [], seconds=62, format=form)
    site = site_of('[slaves.slave0.channels.0]\nmin_rate = "90 Hz"\nmax_rate = "110 Hz"')
    seen = list(snapshots(run, site, S, silent=lambda unit, seconds: not fault and seconds > 20))
    assert {state for number in (0, 3) for state, _ in history(seen, number)} == {"unknown", "ok"}
    if fault != "fiber-cut@20s+25s":
        assert (channel(seen[40], 0).state, channel(seen[40], 0).rate_hz) == ("unknown", None)


def test_an_alarm_stands_while_the_slave_is_silent_and_a_disabled_channel_has_none(tmp_path):
    site = site_of(
        '[slaves.slave0.channels]\n0.min_rate = "10 Hz"\n1 = {min_rate = "10 Hz", enabled = false}'
    )
    run = Run(tmp_path, seconds=35, event_rate=0)
    *_, last = snapshots(run, site, S, silent=lambda unit, seconds: seconds > 22)
    assert [each.state for each in last.boards[1].channels] == ["low", "disabled"]
    assert last.boards[1].status == "silent"


@pytest.mark.parametrize("form", ["ascii", "native"])
def test_losses_are_put_to_their_channel_where_the_format_tells(tmp_path, form):
    run = Run(tmp_path, ["overflow@6s+1s"], seconds=14, format=form, event_rate=0)
    *_, last = snapshots(run)
    (noisy,) = last.boards[1].channels
    lost = len(run.truth["channel"]) - noisy.events
    assert lost > 1000
    assert noisy.lost == (lost if form == "native" else None)


@pytest.mark.parametrize("form", FORMATS)
def test_pieces_that_are_gathered_give_the_observations_of_one_at_a_time(tmp_path, form):
    run = Run(tmp_path, ["fiber-cut@6s+2s"], format=form, event_rate=50)
    pieces = [Piece(data, time) for time, data in bursts(run.folder, "slave0")]
    slow = Observer("slave0")
    assert Observer("slave0").feed_pieces(pieces) == [seen for piece in pieces for seen in slow.feed(*piece)]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("min_rate = 1", "a rate in quotes"),
        ('min_rate = "1"', "is not a rate"),
        ('min_rate = "-1 Hz"', "is not a rate"),
        ('min_rate = "1,5 Hz"', "is not a rate"),
        ('max_rate = "5 mhz"', "mHz, Hz, kHz, MHz"),
        ('max_rate = "500 MHz"', "more than a channel can count"),
        ('max_rate = "0 Hz"', "enabled = false"),
        ('min_rate = "2 kHz"\nmax_rate = "500 Hz"', "above max_rate"),
    ],
)
def test_a_wrong_rate_in_the_site_is_named(lines, message):
    with pytest.raises(InputError, match=rf"slaves\.a\.channels\.2\.m.._rate.*{message}"):
        site_of(f"[slaves.a.channels.2]\n{lines}")


def test_rates_alone_are_no_settings_for_the_board():
    slave = site_of('[slaves.a.channels.2]\nmin_rate = "1.5kHz"').slaves["a"]
    assert (slave.settings, slave.channels[2].min_rate_hz) == (None, 1500)


def test_a_disk_is_low_until_there_is_clearly_room(tmp_path, monkeypatch):
    (real,) = Disks([tmp_path, tmp_path / "gone"], 0).views()
    assert (real.size_bytes, real.low) == (shutil.disk_usage(tmp_path).total, False)
    free = iter([1001, 999, 1001, 2000])
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=next(free), total=5000))
    disks = Disks([tmp_path], 1000)
    views = [disks.views() for _ in range(4)]
    assert [view.low for (view,) in views] == [False, True, True, False]
    *_, healthy = snapshots(Run(tmp_path / "run"))
    assert [Snapshot(T0, healthy.boards, (), each).healthy for each in views[:2]] == [True, False]
