"""Each row of a growing recording is given once, wherever a reader stops and takes it up again."""

from contextlib import closing
from functools import partial

import numpy as np
import pytest

from deepstamp import NO_TIME, DataWarning, Decoder, Flag, InputError, Site, follow
from deepstamp.decode.live import feed, sequencer, start
from deepstamp.decode.live.blocks import BEGINNING, FIRST_TIME_NS
from deepstamp.decode.live.feed import Source
from deepstamp.decode.live.following import Following
from deepstamp.decode.live.start import find_start
from deepstamp_sim.truth import errors_ns

from ..fakes.growing import T0, Recording, S
from ..helpers import Run, assert_none_wrong

EXEMPT = (Flag.NO_TIME | Flag.DAMAGED | Flag.TIME_STEP | Flag.LEAP_SECOND).value


def following(recording, place, site=None):
    new_decoder = partial(Decoder, site=site or recording.run.site, slave="slave0", causal=True)
    source = Source("slave0", recording.home, new_decoder)
    return closing(Following(source, new_decoder(), find_start(source, place), place))


def caught_up(reader):
    blocks = reader.poll()
    while reader.is_behind:
        blocks += reader.poll()
    return blocks


def whole(recording, place, site=None):
    with following(recording, place, site) as reader:
        return caught_up(reader) + reader.finish()


def as_it_grows(recording, seconds, step_s=0.5):
    """The blocks of a reader that is there all along, and the time of the run at which each came."""
    blocks = []
    times_s = []
    with following(recording, BEGINNING) as reader:
        for now_s in np.arange(0, seconds + 1, step_s):
            if recording.until(now_s):
                blocks += caught_up(reader)
                times_s += [now_s] * (len(blocks) - len(times_s))
        return blocks + reader.finish(), times_s


def events_of(blocks):
    return np.concatenate([block.events for block in blocks])


def identities(events):
    """What the board itself sent of each event."""
    return sorted(zip(events["ticks"].tolist(), events["channel"].tolist(), strict=True))


def notices_of(blocks, *kinds):
    return [notice for block in blocks for notice in block.notices if notice.kind in kinds]


def assert_promises_kept(blocks):
    for block in blocks:
        times = block.events["unix_ns"][block.events["flags"] & EXEMPT == 0]
        assert ((block.start <= times) & (times < block.complete)).all()
        assert (np.diff(times) >= 0).all()
    assert [block.start for block in blocks[1:]] == [block.complete for block in blocks[:-1]]


def assert_resumes(recording, blocks, count=5):
    """From some of the blocks' ends, and from all that lie among rows with no trusted time."""
    among = [n for n, block in enumerate(blocks[:-1]) if (block.events["flags"] & EXEMPT).any()]
    for number in {*np.linspace(0, len(blocks) - 2, count).astype(int), *among[:: len(among) // count + 1]}:
        again = whole(recording, blocks[number].complete)
        rest = blocks[number + 1 :]
        assert events_of(again).tobytes() == events_of(rest).tobytes()
        assert notices_of(again, "lost", "gap") == notices_of(rest, "lost", "gap")


@pytest.mark.sweep
@pytest.mark.parametrize("form", ["native", "ascii"])
@pytest.mark.parametrize(
    ("faults", "down", "seen"),
    [
        ([], (0, 0), 0),
        ([], (11.3, 15.6), 0),
        (["label-step@9s+8s"], (0, 0), Flag.TIME_STEP),
        (["label-step-back@9s"], (0, 0), Flag.TIME_STEP),
        (["antenna-cut@7s+21s"], (0, 0), Flag.HOLDOVER),
        (["slave-reset@12.4s"], (0, 0), 0),
    ],
)
def test_every_row_comes_once_in_order_and_again_from_any_complete(tmp_path, form, faults, down, seen):
    run = Run(tmp_path / "run", faults, seconds=36, event_rate=20, format=form)
    recording = Recording(run, tmp_path / "data", down=down)
    blocks, _ = as_it_grows(recording, 36)
    events = events_of(blocks)
    assert identities(events) == identities(recording.decoded()[0])
    assert_none_wrong(events, errors_ns(events, run.truth))
    assert np.bitwise_or.reduce(events["flags"]) & seen == seen
    assert_promises_kept(blocks)
    assert_resumes(recording, blocks, 3)
    causes = [notice.facts["cause"] for notice in notices_of(blocks, "gap")]
    assert causes == ["start"] * (down[1] > 0) + ["reset"] * ("slave-reset@12.4s" in faults)
    assert not notices_of(blocks, "warning")
    untimed = np.flatnonzero(events["flags"] & EXEMPT != 0)
    returns = np.count_nonzero(np.diff(untimed, append=len(events)) > 1)  # of trusted time
    assert returns <= len(notices_of(blocks, "untimed")) <= 2


@pytest.mark.parametrize(("form", "rate"), [("native", 0), ("native", 0.7), ("native", 200), ("ascii", 0.7)])
def test_complete_keeps_within_two_pulses_and_a_bit_however_rare_the_events(tmp_path, form, rate):
    run = Run(tmp_path / "run", seconds=20, event_rate=rate, format=form)
    blocks, times_s = as_it_grows(Recording(run, tmp_path / "data"), 20, step_s=0.1)
    late_s = [
        now_s - (block.start - T0) / S
        for block, now_s in zip(blocks, times_s, strict=False)
        if 10 < now_s < 19
    ]
    assert len(late_s) >= 8
    assert max(late_s) < 2.2


def test_what_the_recorder_missed_is_a_gap_and_frames_count_it(tmp_path):
    run = Run(tmp_path / "run", seconds=24, event_rate=50, format="native")
    recording = Recording(run, tmp_path / "data", down=(10, 14))
    recording.until()
    blocks = whole(recording, T0 + 8 * S)
    (gap,) = notices_of(blocks, "gap")
    assert (gap.facts["from"] - T0) / S == pytest.approx(10, abs=0.2)
    assert (gap.facts["until"] - T0) / S == pytest.approx(14, abs=0.2)
    lost = sum(notice.facts["events"] for notice in notices_of(blocks, "lost"))
    assert len(events_of(blocks)) + lost == np.count_nonzero(run.truth["unix_ns"] >= T0 + 8 * S)
    from_inside = whole(recording, T0 + 12 * S)
    assert [notice.kind for notice in notices_of(from_inside, "gap", "untimed")] == ["gap", "untimed"]


@pytest.mark.parametrize("form", ["native", "ascii"])
def test_rows_and_losses_add_up_in_an_overflow(tmp_path, form, monkeypatch):
    monkeypatch.setattr(sequencer, "BLOCK_ROWS", 1000)
    run = Run(tmp_path / "run", ["overflow@8.2s+2s"], seconds=16, event_rate=20, format=form)
    recording = Recording(run, tmp_path / "data")
    blocks, _ = as_it_grows(recording, 24)
    lost = sum(notice.facts["events"] for notice in notices_of(blocks, "lost"))
    assert 0 < lost == len(run.truth["channel"]) - len(events_of(blocks))
    assert max(len(block.events) for block in blocks) < 1600
    assert_promises_kept(blocks)
    assert_resumes(recording, blocks)


def test_a_cut_holds_though_every_time_has_moved(tmp_path):
    """With a million events a second, and channels whose delays put them out of the order sent."""
    times = T0 + 8 * S - 5 * 10**6 + np.cumsum(np.random.default_rng(0).integers(30, 2000, 10_000))
    lines = "".join(f"{n % 4},{time}\n" for n, time in enumerate(times))
    (tmp_path / "events.csv").write_text(f"channel,unix_ns\n{lines}")
    run = Run(
        tmp_path / "run",
        seconds=11,
        start="2026-03-01T12:00:00Z",
        events=tmp_path / "events.csv",
        format="native",
        link="ethernet",
    )
    recording = Recording(run, tmp_path / "data")
    recording.until()
    sites = []
    for delay_ns in (5000, 5300):
        path = tmp_path / f"{delay_ns}.toml"
        path.write_text(f'[slaves.slave0]\nfiber_delay = "{delay_ns} ns"\nchannels.1.delay = "7 us"\n')
        sites.append(Site.load(path))
    with following(recording, BEGINNING, sites[0]) as reader:
        blocks = []
        while len(blocks) < 1 or not len(blocks[-1].events):
            blocks += reader._feed.read(reader._feed.next_ns())
    before = events_of(blocks)
    after = events_of(whole(recording, blocks[-1].complete, sites[1]))
    assert min(len(before), len(after)) > 1000
    assert identities(np.concatenate([before, after])) == identities(recording.decoded()[0])
    assert (np.diff(after["unix_ns"]) >= 0).all()


@pytest.fixture(scope="module")
def long_run(tmp_path_factory):
    return Run(tmp_path_factory.mktemp("run"), seconds=1000, event_rate=1, format="native", oscillator="tcxo")


@pytest.mark.sweep(sample=1)
@pytest.mark.parametrize("ahead_s", [0, 300 * 86400, -3600])
def test_a_reader_that_begins_late_gives_the_same_times_whatever_the_hosts_clock(long_run, tmp_path, ahead_s):
    recording = Recording(long_run, tmp_path, rotate_s=100, ahead_s=ahead_s)
    recording.until()
    events = events_of(whole(recording, BEGINNING))
    for path in recording.files[:2]:
        path.write_bytes(b"")  # it must not need them
    later = events_of(whole(recording, int(events["unix_ns"][-50]) + 1))
    assert (
        later[["channel", "unix_ns", "flags"]].tolist()
        == events[["channel", "unix_ns", "flags"]][-49:].tolist()
    )


def test_rows_are_counted_from_where_decoding_began_if_there_is_no_time_to_be_found(tmp_path, monkeypatch):
    monkeypatch.setattr(start, "_SEARCH_NS", 100 * S)
    run = Run(tmp_path / "run", ["fiber-cut@0s"], seconds=1300, event_rate=0.5, format="native")
    recording = Recording(run, tmp_path / "data", rotate_s=100)
    recording.until(1250)
    with following(recording, None) as reader:
        blocks = caught_up(reader)
        for now_s in (1270, 1300):
            recording.until(now_s)
            blocks += caught_up(reader)
        blocks += reader.finish()
    assert BEGINNING < blocks[0].start < blocks[-1].complete < FIRST_TIME_NS
    assert (events_of(blocks)["unix_ns"] == NO_TIME).all()
    assert_resumes(recording, blocks, 2)


@pytest.fixture
def short_warm_up(monkeypatch):
    """Makes outages of a minute or two long ones."""
    monkeypatch.setattr(start, "_WARM_UP_NS", 40 * S)
    monkeypatch.setattr(start, "_SEARCH_NS", 100 * S)
    monkeypatch.setattr(start, "_LONGEST_STRIDE_NS", 20 * S)


def test_a_reader_deep_in_holdover_has_the_fit_from_before_it(tmp_path, short_warm_up, monkeypatch):
    run = Run(tmp_path / "run", ["fiber-cut@40s"], seconds=250, event_rate=2, format="native")
    recording = Recording(run, tmp_path / "data", rotate_s=50)
    recording.until()
    blocks = whole(recording, BEGINNING)
    for place in (T0 + 80 * S, T0 + 220 * S):
        expected = events_of([block.since(place) for block in blocks])
        assert events_of(whole(recording, place)).tobytes() == expected.tobytes() != b""
    monkeypatch.setattr(start, "_LONG_SEARCH_NS", 100 * S)
    monkeypatch.setattr(start, "_ORIGIN_STEP_NS", 10 * S)
    monkeypatch.setattr(start, "_PLACES_PER_ORIGIN", 10**9)
    with following(recording, T0 + 220 * S) as reader:
        assert not caught_up(reader)
        assert "events are left out" in reader.warnings[0]


def test_a_step_of_the_labels_inside_a_long_gap_is_seen_by_every_reader(tmp_path, short_warm_up):
    run = Run(tmp_path / "run", ["label-step@100s"], seconds=290, event_rate=2, format="native")
    recording = Recording(run, tmp_path / "data", rotate_s=50, down=(60, 200))
    blocks, _ = as_it_grows(recording, 280, step_s=20)
    doubted = next(n for n, block in enumerate(blocks) if (block.events["flags"] & Flag.TIME_STEP).any())
    again = whole(recording, blocks[doubted].complete)
    assert events_of(again).tobytes() == events_of(blocks[doubted + 1 :]).tobytes()
    assert len(notices_of(whole(recording, T0 + 190 * S), "gap")) == 1
    with following(recording, None) as reader:
        caught_up(reader)
        recording.until()
        flags = events_of(caught_up(reader))["flags"]
    assert set(flags.tolist()) == {Flag.TIME_STEP.value}


def test_the_old_label_that_records_repeat_through_an_outage_is_no_trusted_time(tmp_path, short_warm_up):
    run = Run(tmp_path / "run", ["fiber-cut@30s+200s", "label-step@99s"], seconds=260, event_rate=1)
    recording = Recording(run, tmp_path / "data", rotate_s=50)
    blocks, _ = as_it_grows(recording, 260, step_s=20)
    assert len(notices_of(blocks, "untimed")) <= 2
    source = Source("slave0", recording.home, partial(Decoder, site=run.site, causal=True))
    assert find_start(source, T0 + 200 * S).since_ns < T0 + 30 * S


def test_follow_carries_on_from_wherever_until_ended_it(tmp_path):
    """The bytes may end between the two records of a coincidence."""
    run = Run(tmp_path / "run", seconds=10, event_rate=2000, event_pattern="shared")
    recording = Recording(run, tmp_path / "data")
    count = 0
    place = 0
    for now_s in np.arange(5, 8, 0.37):
        recording.until(now_s)
        once = iter([False, True]).__next__
        live = follow(recording.folder, site=run.site, start=place, until=once, notify=lambda notice: None)
        count += sum(map(len, live))
        place = live.complete
    recording.until()
    assert count + len(events_of(whole(recording, place))) == len(run.truth["channel"])


@pytest.mark.parametrize("form", ["native", "ascii"])
def test_a_leap_second_is_neither_missed_nor_repeated(tmp_path, form, monkeypatch):
    run = Run(tmp_path / "run", seconds=16, event_rate=20, format=form, start="2016-12-31T23:59:50Z")
    monkeypatch.setattr("tests.fakes.growing.T0", 1_483_228_790 * S)
    recording = Recording(run, tmp_path / "data")
    blocks, _ = as_it_grows(recording, 17)
    events = events_of(blocks)
    assert (events["flags"] & Flag.LEAP_SECOND.value).any()
    assert len(events) == len(run.truth["channel"])
    assert (np.diff(events["gps_ns"]) > 0).all()
    assert_promises_kept(blocks)
    assert_resumes(recording, blocks, 2)


@pytest.mark.parametrize("form", ["native", "ascii"])
def test_a_silent_recording_gives_its_last_rows_and_complete_then_stands_still(tmp_path, form, monkeypatch):
    run = Run(tmp_path / "run", seconds=24, event_rate=20, format=form)
    recording = Recording(run, tmp_path / "data", down=(10.5, 12))
    recording.until(11)
    with following(recording, BEGINNING) as reader:
        blocks = caught_up(reader)
        with monkeypatch.context() as patch:
            patch.setattr(feed, "SILENT_NS", 2 * S)
            patch.setattr(reader._feed, "_heard_ns", -10 * S)
            blocks += reader.poll()
            assert reader.poll() == []
        assert identities(events_of(blocks)) == identities(recording.decoded()[0])
        assert reader.complete < T0 + 10.5 * S
        assert "has been recorded for" in reader.warnings[-1]
        given = len(blocks)
        recording.until()
        blocks += caught_up(reader) + reader.finish()
        assert reader.warnings == ()
    assert_promises_kept(blocks)
    again = whole(recording, blocks[given - 1].complete)
    assert events_of(again).tobytes() == events_of(blocks[given:]).tobytes()
    assert len(notices_of(again, "gap")) == 1


def test_follow_selects_warns_and_ends(tmp_path):
    run = Run(tmp_path / "run", seconds=24, event_rate=50, format="native")
    recording = Recording(run, tmp_path / "data", down=(18, 19))
    recording.until()
    options = {"site": run.folder / "site.toml", "start": "2026-03-01T12:00:10Z"}
    live = follow(recording.folder, **options, stop=T0 + 15 * S, channels=[0, 2])
    events = np.concatenate(list(live))
    truth = run.truth
    wanted = np.isin(truth["channel"], [0, 2]) & ((truth["unix_ns"] - T0) // (5 * S) == 2)
    assert events["channel"].tolist() == truth["channel"][wanted].tolist()
    assert np.abs(events["unix_ns"] - truth["unix_ns"][wanted]).max() < 10
    assert (live.complete, live.decoder.summary()["events"]) == (T0 + 15 * S, len(events))
    with pytest.warns(DataWarning) as caught:
        assert sum(map(len, follow(recording.home, **options, count=500))) == 500
    assert any("record was not running" in str(each.message) for each in caught)
    with pytest.raises(InputError, match="no Slave named slave7; it has slave0"):
        follow(recording.folder, slave="slave7")
    with pytest.raises(InputError, match="cannot read it"):
        follow(tmp_path / "nowhere")


def spoil(run):
    """Changes one byte in the middle of the stream, and one digit of a label after that."""
    data = bytearray(run.raw)
    data[len(data) // 2] ^= 1
    if (record := data.find(b"#@3", len(data) * 2 // 3)) > 0:
        data[record + 12] = ord("9")
    (run.folder / "slave0.raw").write_bytes(data)


@pytest.mark.parametrize("form", ["native", "ascii"])
def test_damage_is_told_and_a_date_in_the_far_future_holds_nothing_up(tmp_path, form):
    run = Run(tmp_path / "run", seconds=20, event_rate=50, format=form)
    spoil(run)
    recording = Recording(run, tmp_path / "data")
    blocks, _ = as_it_grows(recording, 20)
    assert identities(events_of(blocks)) == identities(recording.decoded()[0])
    assert notices_of(blocks, "lost" if form == "native" else "gap")
    assert T0 + 18 * S < blocks[-1].complete < T0 + 21 * S
    assert_promises_kept(blocks)
    assert_resumes(recording, blocks, 2)


@pytest.mark.soak
@pytest.mark.parametrize(
    "options",
    [{"format": "native"}, {"format": "ascii", "pulse_rate": 10}, {"format": "paper"}, {"fine": True}],
    ids=str,
)
@pytest.mark.parametrize(
    "fault",
    ["fiber-cut", "fiber-noisy", "master-reset", "receiver-reset", "usb-stall", "pulse-step", "label-step"],
)
def test_the_same_through_other_faults(tmp_path, options, fault):
    run = Run(tmp_path / "run", [f"{fault}@9.3s+5s"], seconds=24, event_rate=30, **options)
    recording = Recording(run, tmp_path / "data")
    blocks, _ = as_it_grows(recording, 24)
    assert identities(events_of(blocks)) == identities(recording.decoded()[0])
    assert_promises_kept(blocks)
    assert_resumes(recording, blocks, 2)
