"""`match` on a DAQ's tables as they are: ticks, wraps, pauses, resets and brief jumps of the clock."""

import json
import re
from decimal import Decimal
from fractions import Fraction
from itertools import product

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from benchmarks import match as faults
from benchmarks.match import BITS, KINDS, T0, TICK_NS, TURN_NS, Run, S, rms
from deepstamp import InputError
from deepstamp.matching import DaqCounter, MatchFlag, match_clock

from ..helpers import cli, refused, rows, write_events
from .test_match import reading, sync_events, train, write_daq

COUNTER = DaqCounter(TICK_NS, BITS)


def judged(run):
    """The flags of the run's events, once it is checked that no unflagged time is wrong."""
    _, pulls, flags = run.judged()
    assert np.abs(pulls[flags == 0]).max(initial=0) < 5
    return flags


@pytest.mark.parametrize("kind", KINDS)
def test_a_31_bit_counter_of_16_ns_with_pulses_missing_maps_within_6_ns(kind):
    errors, pulls, flags = Run(0, kind, seconds=120).judged()
    assert np.mean(flags == 0) > 0.9
    assert rms(errors[flags & MatchFlag.NO_TIME == 0]) < 6
    assert 0.6 < rms(pulls) < 1.2


@pytest.mark.sweep
@pytest.mark.parametrize("pulses", [1, 2, 3, 5])
@pytest.mark.parametrize("size_ns", [500, -40_000, 3 * S // 10, -5 * S - 1234])
def test_a_brief_jump_of_the_clock_is_flagged(pulses, size_ns):
    true = train(np.random.default_rng(0), 60, "dithered")
    wanted = np.arange(2 * S, 59 * S, S // 7)

    def is_inside(times):
        return (times > 30.5 * S) & (times < (30.5 + pulses) * S)

    found = match_clock(sync_events(true), reading(true) + size_ns * is_inside(true), 0)
    mapped = found.apply(reading(wanted) + size_ns * is_inside(wanted))
    good = mapped.flags == 0
    assert np.abs(mapped.unix_ns - T0 - wanted)[good].max() < 5
    assert good[np.abs(wanted - 32 * S) > 7 * S + 2 * abs(size_ns)].all()


@pytest.mark.parametrize("seed", [132, 134, 143])
def test_a_small_jump_among_random_pulses_is_found(seed):
    run = Run(seed, "random", seconds=200)
    faults.excursion(run)
    assert np.mean(judged(run) == 0) > 0.8


def test_a_pulse_off_its_beat_is_flagged_though_its_event_is_missing():
    true = np.arange(1, 40) * S
    daq = reading(true) + 500 * (true == 20 * S)
    found = match_clock(sync_events(true[true != 20 * S]), daq, 0, [T0 - 5 * S])
    assert found.apply(reading(np.array([18, 20, 22]) * S + 9999)).flags.tolist() == [
        0,
        MatchFlag.EXCURSION,
        0,
    ]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("events_pause", [True, False])
def test_a_pause_of_over_two_turns_is_counted(kind, events_pause):
    run = Run(1, kind, seconds=200)
    run.pause(50 * S, 85 * S, events=events_pause)
    assert np.mean(judged(run)[run.events > 137 * S] == 0) > 0.85
    assert any("longer than a turn" in text for text in run.match().warnings)


def test_a_pause_that_is_too_long_to_follow_is_counted_between_stretches():
    run = Run(1, "dithered", seconds=700, event_hz=3)
    run.pause(50 * S, 600 * S)
    assert len(run.match().stretches) == 2
    assert np.mean(judged(run) == 0) > 0.9


@pytest.mark.parametrize("fault", [faults.pause_of_events, faults.sparse_events])
def test_turns_that_only_the_table_could_show_are_flagged(fault):
    run = Run(3, "dithered")
    fault(run)
    assert np.diff(run.events).max() > TURN_NS
    assert (judged(run) & MatchFlag.TURN_UNSURE).all()


@pytest.mark.sweep
@pytest.mark.parametrize("fault", [faults.reset, faults.reset_in_a_pause, faults.step])
@pytest.mark.parametrize("kind", KINDS)
def test_a_counter_that_jumps_gives_no_wrong_time(fault, kind):
    run = Run(4, kind, seconds=150)
    fault(run)
    assert np.count_nonzero(judged(run) == 0) > 100


def test_a_table_may_begin_across_a_wrap_from_the_pulses():
    run = Run(5, "dithered", seconds=100, missing=0)
    run.start_ns = TURN_NS - 3 * S // 2
    run.events = run.events[run.events > 1.6 * S]
    assert np.mean(judged(run) == 0) > 0.95


def test_a_part_of_a_run_needs_its_start():
    run = Run(6, "dithered", seconds=200, event_hz=100)
    part = run.events[(run.events > 80 * S) & (run.events < 130 * S)]
    found = run.match()
    assert (found.apply(run.counts(part)).flags & MatchFlag.TURN_UNSURE).all()
    mapped = found.apply(run.counts(part), first_unix_ns=T0 + 90 * S)
    assert not (mapped.flags & MatchFlag.TURN_UNSURE).any()
    assert np.abs(mapped.unix_ns - T0 - part).max() < 20


def test_rows_slightly_out_of_order_are_no_wraps_and_shuffled_rows_are_flagged():
    run = Run(7, "dithered", seconds=100, event_hz=100)
    run.events = run.events[np.argsort(run.events + run.rng.integers(0, S // 10, len(run.events)))]
    assert not (judged(run) & MatchFlag.TURN_UNSURE).any()
    run.events[3000:4000] = run.rng.permutation(run.events[3000:4000])
    assert not (judged(run)[:3000] & MatchFlag.TURN_UNSURE).any()


def test_a_garbled_pulse_adds_no_turn():
    run = Run(8, seconds=100, missing=0)
    counts = run.counts(run.at_daq)
    counts[40] ^= 1 << 30
    mapped = match_clock(run.sync(), counts, 0, [run.offset_ns()], COUNTER).apply(run.counts(run.events))
    assert np.abs(mapped.unix_ns - T0 - run.events).max() < 20
    assert np.mean(mapped.flags == 0) > 0.8
    counts[1] ^= 1 << 30
    with pytest.raises(InputError, match="not near sync events"):
        match_clock(run.sync(), counts, 0, [run.offset_ns() - S // 5], COUNTER)


def test_pulses_made_from_the_counter_cannot_show_a_lost_turn():
    period_ticks = 2**26
    beats = np.arange(200)
    seen = beats[(beats < 50) | (beats > 90)]
    sync = sync_events(beats * period_ticks * TICK_NS)
    found = match_clock(sync, seen * period_ticks % 2**BITS, 0, [T0], COUNTER)
    assert (found.pairs()["flags"] & MatchFlag.TURN_UNSURE != 0).tolist() == (seen > 90).tolist()


def test_a_rough_offset_does_not_reach_across_a_pause_before_the_first_event():
    run = Run(9, seconds=200, missing=0)
    run.pause(20 * S, 40 * S)
    run.at_slave = run.at_slave[run.at_slave > 80 * S]
    with pytest.raises(InputError, match="not near sync events"):
        run.match()


def test_a_tick_that_is_no_whole_number_of_picoseconds_is_exact():
    counts = np.array([-7, 0, 5, 10**17 + 1])
    expected = [round(count * Fraction(25, 1024)) for count in counts.tolist()]
    assert DaqCounter(Fraction(25, 1024)).nanoseconds(counts).tolist() == expected


@pytest.fixture
def files(tmp_path):
    """A run with a signed counter that read zero at noon, and the start of its command line."""
    run = Run(10, seconds=116, missing=0)
    run.start_ns = 0

    def signed(times):
        return (run.counts(times) + 2**30) % 2**31 - 2**30

    lines = [f"{number};{count}\n" for number, count in enumerate(signed(run.at_daq))]
    (tmp_path / "sync.csv").write_text("Event;Trigger Time\n" + "".join(lines))
    count = len(run.events)
    table = {"Trigger Time": signed(run.events).astype("i4"), "flags": [7] * count, "note": ["=1+1"] * count}
    pyarrow.parquet.write_table(pa.table(table), tmp_path / "hits.parquet")
    events = write_events(tmp_path / "events.csv", 0, T0 + run.at_slave)
    return run, ("match", events, tmp_path / "sync.csv", "--column", "Trigger Time", "--tick", "16ns")


def test_the_tables_as_they_are(files, tmp_path):
    run, command = files
    command += ("--bits", 31, "--offset", "2026-03-01T12:00:00Z")
    summary = json.loads(cli(*command, "--json").stdout)
    assert (summary["pairs"], summary["unpaired_daq"], len(summary["stretches"])) == (115, 0, 1)
    assert list(rows(cli(*command, "--keep-columns").stdout)[0])[:3] == ["Event", "Trigger Time", "unix_ns"]

    table = rows(cli(*command, "--apply", tmp_path / "hits.parquet", "--keep-columns").stdout)
    assert list(table[0]) == ["Trigger Time", "daq_flags", "note", "unix_ns", "sigma_ns", "flags"]
    assert {(row["daq_flags"], row["note"], row["flags"]) for row in table} == {("7", "'=1+1", "")}
    assert min(int(row["Trigger Time"]) for row in table) < 0
    assert np.abs([int(row["unix_ns"]) - T0 for row in table] - run.events).max() < 20


def test_a_counter_that_is_described_wrongly(files):
    _, command = files
    assert "give --bits 31" in refused(*command)
    assert "give --bits 31" in refused(*command, "--bits", 32)
    assert "takes 31 bits" in refused(*command, "--bits", 30)
    assert "1 to 64" in refused(*command, "--bits", 0)
    assert "turns cannot be counted" in refused(*command, "--bits", 31, "--tick", "100ps")
    assert "from 1 ps" in refused(*command, "--tick", "0ns")
    assert "give --apply and --bits" in refused(*command, "--apply-from", "2026-03-01")


def test_a_turn_that_is_lost_in_one_pause_is_not_made_up_in_another():
    run = Run(11, "dithered", missing=0)
    run.pause(36 * S, 65 * S, pulses=False)
    run.pause(103 * S, 64 * S, pulses=False)
    run.pause(85 * S, 82 * S, events=False)
    assert (judged(run)[run.events > 100 * S] & MatchFlag.TURN_UNSURE).all()


@pytest.fixture(scope="module")
def matched():
    run = Run(12, "dithered", seconds=200, missing=0)
    return run, run.match()


def rows_between(run, found, *spells_s, **options):
    """The flags of a table with ten rows a second in these spells, once no unflagged time is found wrong."""
    rng = np.random.default_rng(0)
    times = np.concatenate(
        [np.sort(rng.uniform(start, end, int(10 * (end - start)))) * S for start, end in spells_s]
    ).astype(np.int64)
    mapped = found.apply(run.counts(times), **options)
    assert np.abs(mapped.unix_ns - T0 - times)[mapped.flags == 0].max(initial=0) < 30
    return mapped.flags


@pytest.mark.parametrize(("start_s", "end_s"), [(-32, 199), *product(range(-24, 25, 8), [179, 199, 215])])
def test_a_table_that_begins_in_another_turn_is_flagged_until_its_start_is_given(matched, start_s, end_s):
    rows_between(*matched, (start_s, end_s))
    flags = rows_between(*matched, (start_s, end_s), first_unix_ns=T0 + start_s * S)
    assert np.mean(flags == 0) > 0.75


@pytest.mark.parametrize("end_s", [205, 225, 245])
def test_a_lost_turn_is_not_hidden_by_rows_after_the_last_pulse(matched, end_s):
    flags = rows_between(*matched, (1, 60), (97, end_s))
    assert not flags[10:590].any()


def test_a_turn_that_is_lost_in_a_pause_is_not_made_up_by_a_jump_back():
    run = Run(13, "dithered", seconds=200, missing=0)
    run.jumps += [(150 * S + S // 10, -8 * S), (150 * S + S // 2, 8 * S)]
    flags = rows_between(run, run.match(), (1, 60), (60.2 + TURN_NS / S, 199))
    assert (flags[590:] & MatchFlag.TURN_UNSURE).all()


def test_hits_in_groups_are_no_pauses():
    run = Run(14, "dithered", seconds=200, missing=0)
    run.pause(50 * S, 85 * S)
    run.events = np.repeat(run.events, 8)
    assert np.mean(judged(run) == 0) > 0.95


def evenly_spaced(tmp_path, counts, *options):
    """The command line for 40 pulses, a second apart from noon on."""
    events = write_events(tmp_path / "events.csv", 0, T0 + np.arange(40) * S)
    return "match", events, write_daq(tmp_path / "sync.csv", counts), *options


@pytest.mark.parametrize("tick", ["1ns", "8ns", "20ns", "32ns"])
def test_a_wrong_tick_that_still_pairs_evenly_spaced_pulses_is_refused(tmp_path, tick):
    counts = reading(np.arange(40) * S, zero=0) // 16
    command = evenly_spaced(tmp_path, counts, "--tick", tick, "--offset", "2026-03-01T12:00:00Z")
    assert "should be about 16ns" in refused(*command)


def test_the_right_tick_for_evenly_spaced_pulses_is_not_doubted(tmp_path):
    counts = reading(np.arange(40) * S, zero=0) // 16
    result = cli(*evenly_spaced(tmp_path, counts, "--tick", "16ns", "--offset", "2026-03-01T12:00:00Z"))
    assert result.exit_code == 0
    assert "--tick" not in result.stderr


@pytest.mark.filterwarnings("error")
def test_a_chance_fit_of_dithered_pulses_is_refused():
    run = Run(16, "dithered", seconds=110)
    run.start_ns = 0
    with pytest.raises(InputError, match="check --tick and --bits"):
        match_clock(run.sync(), run.counts(run.at_daq), 0, [T0 + S // 2], DaqCounter(8, BITS))


@pytest.mark.parametrize(("tick_ns", "seconds"), [(16, 40), (1, 20)])
def test_a_daq_may_record_every_second_pulse(tmp_path, tick_ns, seconds):
    true = np.arange(0, seconds, 2) * S
    counts = reading(true, zero=0) // tick_ns
    result = cli(*evenly_spaced(tmp_path, counts, "--tick", f"{tick_ns}ns", "--offset", "2026-03-01T12:00Z"))
    assert [int(row["unix_ns"]) - T0 for row in rows(result.stdout)] == true.tolist()
    assert "if both sides record every pulse" in result.stderr


def test_a_date_is_refused_if_the_clock_has_drifted_since(tmp_path):
    command = evenly_spaced(tmp_path, reading((36_000 + np.arange(40)) * S, zero=0), "--offset")
    error = refused(*command, "2026-03-01T02:00:00Z")
    assert "1.08 s since" in error
    suggestion = re.search(r"give --offset (\S+)", error)[1]
    assert int(rows(cli(*command, suggestion).stdout)[0]["unix_ns"]) == T0


def test_a_wrap_that_only_the_table_shows_is_warned_of(tmp_path):
    run = Run(15, "dithered", seconds=30)
    run.start_ns = 0
    events = write_events(tmp_path / "events.csv", 0, T0 + run.at_slave)
    command = ("match", events, write_daq(tmp_path / "sync.csv", run.counts(run.at_daq)), "--tick", "16ns")
    counts = run.counts(np.sort(run.rng.integers(0, 50 * S, 500)))
    assert "give --bits 31" in cli(*command, "--apply", write_daq(tmp_path / "hits.csv", counts)).stderr
    shuffled = write_daq(tmp_path / "any.csv", run.rng.permutation(counts))
    assert "--bits" not in cli(*command, "--apply", shuffled).stderr


def spreadsheet(number):
    return Decimal(f"{number:.15g}")


@pytest.mark.parametrize(("tick_ns", "saved_by"), [(16, float), (25, spreadsheet), (1000, spreadsheet)])
def test_counts_that_a_float_or_a_spreadsheet_has_rounded_are_refused(tick_ns, saved_by):
    rng = np.random.default_rng(0)
    true = train(rng, 40)
    found = match_clock(sync_events(true), (T0 + true) // tick_ns, 0, counter=DaqCounter(tick_ns))
    counts = (T0 + rng.integers(true[0], true[-1], 50)) // tick_ns
    assert np.mean(found.apply(counts).flags == 0) > 0.5
    saved = [int(saved_by(count)) for count in counts.tolist()]
    with pytest.raises(InputError, match="lost digits"):
        found.apply(saved)


@pytest.mark.parametrize(("daq_every", "slave_every", "first"), [(1, 3, 1), (1, 4, 3), (2, 3, 2)])
def test_a_slave_that_sees_every_nth_pulse_is_paired_with_the_right_ones(daq_every, slave_every, first):
    true = np.arange(first, 90, daq_every) * S
    offset_ns = T0 - int(reading(np.array(0))) + S // 4
    found = match_clock(sync_events(np.arange(0, 90, slave_every) * S), reading(true), 0, [offset_ns])
    assert found.stretches[0].period_ns == pytest.approx(S)
    assert np.abs(found.apply(reading(true)).unix_ns - T0 - true).max() < 5


@pytest.mark.parametrize(
    ("daq_seconds", "zero", "jitter_ns"), [(range(0, 40, 2), 5 * S, 50_000), (range(0, 160, 2), T0, 0)]
)
def test_a_daq_that_records_every_second_pulse_may_run_for_another_time(daq_seconds, zero, jitter_ns):
    true = np.array(daq_seconds) * S
    daq = reading(true, zero=zero) + np.random.default_rng(0).integers(0, jitter_ns + 1, len(true))
    paired = match_clock(sync_events(np.arange(80) * S), daq, 0, [T0 - zero]).pairs()["unix_ns"]
    assert (paired - T0 == true)[true < 80 * S].all()


def test_evenly_spaced_pulses_that_both_sides_often_miss_are_no_excursions():
    at_daq, at_slave = (np.flatnonzero(row) * S for row in np.random.default_rng(0).random((2, 80)) > 0.3)
    found = match_clock(sync_events(at_slave), reading(at_daq, zero=T0), 0, [0])
    assert found.summary()["pairs"] == len(np.intersect1d(at_daq, at_slave))
    assert not (found.apply(reading(np.arange(80) * S + S // 2, zero=T0)).flags & MatchFlag.EXCURSION).any()


@pytest.mark.parametrize("seed", [125, 165])
def test_dithered_pulses_of_another_run_do_not_pair_by_luck(seed):
    rng = np.random.default_rng(seed)
    daq, sync = np.arange(60) * S + rng.integers(0, S // 1000, (2, 60))
    with pytest.raises(InputError):
        match_clock(sync_events(sync[rng.random(60) < 0.4]), daq, 0)


@pytest.mark.parametrize("drift", [0, 5e-4])
def test_an_offset_for_a_pulse_long_before_the_sync_events_is_refused_if_the_clock_drifted(drift):
    true = np.append(np.arange(0, 4000, 20), np.arange(4000, 4040)) * S
    daq = reading(true, ppm=-200) + np.rint(drift * true * (true / true[-1]) / 2).astype(np.int64)
    arguments = (sync_events(true[-30:]), daq, 0, [T0 - int(daq[0])])
    if drift:
        with pytest.raises(InputError, match="before the sync events"):
            match_clock(*arguments)
    else:
        assert match_clock(*arguments).pairs()["unix_ns"][-1] == T0 + true[-1]
