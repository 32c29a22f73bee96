"""`match` against DAQ clocks whose true times are known."""

import json

import numpy as np
import pytest

from deepstamp import NO_TIME, Flag, InputError
from deepstamp.events import EVENT
from deepstamp.matching import MatchFlag, match_clock

from ..helpers import cli, refused, rows, write_events

S = 10**9
T0 = 1_772_366_400 * S
TO_GPS = (18 - 315_964_800) * S
AMBIGUOUS = MatchFlag.NO_TIME | MatchFlag.AMBIGUOUS


def sync_events(since_t0, rng=None, zero=T0 + TO_GPS):
    events = np.zeros(len(since_t0), EVENT)
    ns, events["ps"] = np.divmod(np.rint(rng.normal(0, 1700, len(events)) if rng else 0).astype(int), 1000)
    events["gps_ns"], events["sigma_ns"] = zero + since_t0 + ns, 1.7
    return events


def reading(since_t0, ppm=30, zero=5 * S):
    return zero + since_t0 + np.rint(since_t0 * ppm * 1e-6).astype(np.int64)


def train(rng, count, kind="random"):
    beats = np.arange(1, count + 1) * S
    if kind == "random":
        return np.cumsum(rng.exponential(S, count).astype(np.int64) + 1000)
    return beats + rng.integers(0, 1000, count) * (kind == "dithered")


def some(rng, times, missing=0.05, extra=0.03):
    stray = rng.integers(times[0], times[-1], int(extra * len(times)))
    return np.sort(np.concatenate([times[rng.random(len(times)) >= missing], stray]))


def write_daq(path, values):
    path.write_text("daq_ns\n" + "".join(f"{value}\n" for value in values))
    return path


def test_30_ppm_with_pulses_missing_through_simulate_and_decode(tmp_path):
    rng = np.random.default_rng(1)
    true = 10 * S + np.arange(200) * S + rng.integers(0, S // 2, 200)
    wanted = rng.integers(true[3], true[-4], 500)
    write_events(tmp_path / "pulses.csv", 0, T0 + some(rng, true, extra=0))
    start = ("--start", "2026-03-01T12:00:00Z", "--seconds", 215)
    assert (
        cli("simulate", "--out", tmp_path / "run", "--events", tmp_path / "pulses.csv", *start).exit_code == 0
    )
    events = tmp_path / "events.csv"
    cli("decode", tmp_path / "run/slave0.raw", "--site", tmp_path / "run/site.toml", "-o", events)
    daq = write_daq(tmp_path / "daq.csv", reading(some(rng, true)))
    times = write_daq(tmp_path / "$t^.csv", reading(wanted))
    options = ("--apply", times, "-o", tmp_path / "out.csv", "--json", "--plot", tmp_path / "fit.png")
    summary = json.loads(cli("match", events, daq, "--sync-channel", 0, *options).stdout)

    table = rows((tmp_path / "out.csv").read_text())
    assert list(table[0]) == ["daq_ns", "unix_ns", "sigma_ns", "flags"]
    errors = np.array([int(row["unix_ns"]) for row in table]) - T0 - wanted
    assert np.sqrt(np.mean(errors**2)) < 3
    assert 0.25 < np.sqrt(np.mean((errors / [float(row["sigma_ns"]) for row in table]) ** 2)) < 1.3
    assert [each["rate_ppm"] for each in summary["stretches"]] == [pytest.approx(30, abs=1e-3)]
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("kind", "walk", "tick"), [("random", 0, 10), ("dithered", 3, 1), ("random", 30, 4)])
def test_the_uncertainty_of_a_wandering_clock_is_honest(kind, walk, tick):
    rng = np.random.default_rng(2)
    true = train(rng, 600, kind)
    grid = np.arange(0, true[-1] + S, S // 20)
    phase = np.cumsum(np.cumsum(rng.normal(0, walk * 0.05**0.5, len(grid)))) * 0.05

    def clock(times):
        return (reading(times, -80) + np.rint(np.interp(times, grid, phase)).astype(int)) // tick * tick

    found = match_clock(sync_events(some(rng, true), rng), clock(some(rng, true)), 0)
    wanted = rng.integers(true[5], true[-5], 3000)
    mapped = found.apply(clock(wanted))
    pulls = (mapped.unix_ns - T0 - wanted) / mapped.sigma_ns
    assert len(found.stretches) == 1
    assert 0.65 < np.sqrt(np.mean(pulls**2)) < 1.2
    assert np.abs(pulls).max() < 5


@pytest.mark.parametrize("count", [6, 12, 40, 300])
@pytest.mark.parametrize("beat", [[0], [0, 123_456_789, 400_000_000]])
def test_periodic_pulses_are_ambiguous_even_with_the_same_holes(count, beat):
    rng = np.random.default_rng(count)
    true = some(rng, (np.arange(count)[:, None] * S + beat).ravel(), 0.15, 0)
    with pytest.raises(InputError, match="ambiguous; give a rough offset"):
        match_clock(sync_events(true, rng), reading(true), 0)


def test_a_rough_offset_pairs_periodic_pulses(tmp_path):
    rng = np.random.default_rng(3)
    true = 10 * train(rng, 100, "periodic")
    events = write_events(tmp_path / "events.csv", 0, T0 + some(rng, true[7:]))
    daq = write_daq(tmp_path / "daq.csv", reading(true, zero=T0 + 2 * S))
    assert "repeat every 10 s" in refused("match", events, daq)
    assert "not near sync events" in refused("match", events, daq, "--offset", "3s")
    result = cli("match", events, daq, "--offset", "0s")
    times = np.array([int(row["unix_ns"]) for row in rows(result.stdout)])
    assert 80 < np.count_nonzero(times == T0 + true) == np.count_nonzero(times != NO_TIME)
    assert "rests on the rough offset" in result.stderr


@pytest.mark.parametrize("seed", range(3))
def test_unrelated_pulses_are_not_paired(seed):
    rng = np.random.default_rng(seed)
    with pytest.raises(InputError, match="fit none"):
        match_clock(sync_events(train(rng, 2000)), train(rng, 2000), 0)


def test_after_a_reset_readings_shown_twice_get_no_time():
    true = train(np.random.default_rng(4), 150, "dithered")
    daq = np.concatenate([reading(true[:100], zero=0), reading(true[100:] - 100 * S, zero=0)])
    found = match_clock(sync_events(true), daq, 0)
    mapped = found.apply(reading(np.array([20 * S, 80 * S]), zero=0))
    assert mapped.flags.tolist() == [AMBIGUOUS, 0]
    assert mapped.unix_ns[0] == NO_TIME
    assert abs(mapped.unix_ns[1] - T0 - 80 * S) <= 2
    told = found.apply(reading(np.array([20 * S, 20 * S]), zero=0), stretch=[0, 1])
    assert np.abs(told.unix_ns - T0 - [20 * S, 120 * S]).max() <= 2


@pytest.mark.parametrize("step", [100, -3000, 10**6, -S // 3, 7 * S, 10**15])
def test_a_step_is_not_smoothed_over(step):
    rng = np.random.default_rng(5)
    true, wanted = train(rng, 120, "dithered"), np.arange(2 * S, 119 * S, S // 7)

    def clock(times):
        return reading(times) + step * (times > 60.5 * S)

    mapped = match_clock(sync_events(true, rng), clock(true), 0).apply(clock(wanted))
    good = mapped.flags == 0
    assert good[np.abs(wanted - 60.5 * S) > 2 * S].all()
    assert np.abs(mapped.unix_ns - T0 - wanted)[good].max() < 5


def test_a_periodic_stretch_after_a_reset_needs_its_own_offset():
    true = np.arange(60) * S
    daq = np.concatenate([true[:20], true[:40]])
    mapped = match_clock(sync_events(true), daq, 0, [T0]).apply([10 * S, 30 * S])
    assert mapped.flags.tolist() == [AMBIGUOUS, MatchFlag.NO_TIME | MatchFlag.UNPAIRED]
    mapped = match_clock(sync_events(true), daq, 0, [T0, T0 + 20 * S]).apply([30 * S])
    assert mapped.unix_ns.tolist() == [T0 + 50 * S]


def test_one_late_pulse_flags_only_its_interval():
    true = np.array([0, 10, 21, 31, 41]) * S
    found = match_clock(sync_events(true), reading(true), 0)
    wanted = np.array([5, 15, 25, 35]) * S
    mapped = found.apply(reading(wanted))
    assert mapped.flags.tolist() == [0, MatchFlag.IRREGULAR, 0, 0]
    assert mapped.unix_ns.tolist() == (T0 + wanted).tolist()


def test_gaps_extrapolation_and_bad_pulses():
    rng = np.random.default_rng(6)
    true = train(rng, 200, "dithered")
    events, daq = sync_events(true, rng), reading(true)
    events["gps_ns"][50:90] += 8
    events["flags"][50:90] = Flag.BAD_PULSE
    events["gps_ns"][120], events["flags"][120] = NO_TIME, Flag.NO_TIME
    daq[[0, 150, 199]] += 300
    daq[170] = 0
    found = match_clock(events, daq, 0)
    assert (found.summary()["untrusted_sync"], found.summary()["unpaired_daq"]) == (41, 45)
    wanted = np.array([-50, 20, 70, 151, 260]) * S + 5000
    mapped = found.apply(reading(wanted))
    outside = MatchFlag.EXTRAPOLATED
    assert mapped.flags.tolist() == [outside, 0, MatchFlag.GAP, MatchFlag.EXCURSION, outside]
    assert (np.abs(mapped.unix_ns - T0 - wanted) < 3 * mapped.sigma_ns).all()
    assert mapped.sigma_ns[0] > mapped.sigma_ns[1]
    assert found.apply([T0]).unix_ns.tolist() == [NO_TIME]


def test_across_the_leap_second_of_2016():
    midnight, true = 1_483_228_800 * S, train(np.random.default_rng(7), 60, "dithered") - 30 * S
    events = sync_events(true, zero=midnight + TO_GPS - S)  # zero is 23:59:60
    mapped = match_clock(events, reading(true), 0).apply(reading(np.array([-S, S, 3 * S]) // 2))
    assert np.abs(mapped.unix_ns - midnight - np.array([-S, S, S]) // 2).max() <= 1
    assert mapped.flags.tolist() == [0, MatchFlag.LEAP_SECOND, 0]

    beats = np.arange(-30, 30) * S + S // 4
    on_utc = midnight + beats - S * (beats > 0)
    found = match_clock(sync_events(beats, zero=midnight + TO_GPS - S), on_utc, 0, [0])
    assert found.apply([midnight - 9 * S, midnight + 9 * S]).unix_ns.tolist() == [midnight - 9 * S, NO_TIME]


def test_refusals(tmp_path):
    rng = np.random.default_rng(8)
    true = train(rng, 40)
    events = write_events(tmp_path / "events.csv", 0, T0 + true)
    daq = write_daq(tmp_path / "daq.csv", T0 + true)
    rounded = write_daq(tmp_path / "times.csv", (T0 + true) // 10**4 * 10**4)
    assert "times.csv: every reading is a multiple of 10000" in refused(
        "match", events, daq, "--apply", rounded
    )
    assert "check --sync-channel" in refused("match", events, daq, "--sync-channel", 3)
    assert "overwritten" in refused("match", events, daq, "-o", daq)
    assert "no unit" in refused("match", events, daq, "--offset", 3)
    assert ".png" in refused("match", events, daq, "--plot", tmp_path / "fit.doc")
    assert "order" in refused("match", events, write_daq(daq, true[::-1]))
    assert "in nanoseconds" in refused("match", events, write_daq(daq, true // 1000))


def test_a_tick_that_periodic_pulses_hide_is_in_the_uncertainty():
    true, wanted = np.arange(30) * S + 90, np.random.default_rng(9).integers(S, 28 * S, 200)
    mapped = match_clock(sync_events(true), true // 100 * 100, 0, [T0]).apply(wanted // 100 * 100)
    assert 0.5 < np.sqrt(np.mean(((mapped.unix_ns - T0 - wanted) / mapped.sigma_ns) ** 2)) < 1.2
