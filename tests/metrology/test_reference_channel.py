"""`correct --reference-channel`: a time base that is 100 ns off and wanders by 20 ns, and a better clock."""

import numpy as np
import pytest

from deepstamp import Flag
from deepstamp.events import EVENT
from deepstamp.tables import open_writer, read_events, read_metadata
from deepstamp_sim.truth import errors_ns
from tests.helpers import Run, assert_honest, cli, refused

from .clock_files import GPS_S, NS, UNIX_S, clock_csv, result
from .test_calibrate import START

SECONDS = 1200
PULSES = np.arange(SECONDS, dtype=float)
TRUE_S = np.sort(np.random.default_rng(0).uniform(0, SECONDS - 1, 3000))
OPTIONS = ("--reference-channel", 9, "--reference-on-gps")


def stamped(folder, pulses_s, late_ns=0.0, jitter_ns=0.6, metadata=None):
    """Events on channel 0 and pulses on channel 9, which come `late_ns` after the times `pulses_s`."""
    true_s = np.concatenate([TRUE_S, pulses_s])
    ns = (
        100
        + 20 * np.sin(2 * np.pi * true_s / 900)
        + np.random.default_rng(1).normal(0, jitter_ns, len(true_s))
    )
    ns[len(TRUE_S) :] += late_ns
    whole_ns, ps = np.divmod(np.rint(ns * 1000).astype(np.int64), 1000)
    events = np.zeros(len(true_s), EVENT)
    events["channel"][len(TRUE_S) :] = 9
    events["unix_ns"] = UNIX_S * NS + np.rint(true_s * NS).astype(np.int64) + whole_ns
    events["gps_ns"] = events["unix_ns"] + (GPS_S - UNIX_S) * NS
    events["ps"] = ps
    events["sigma_ns"] = jitter_ns
    with open_writer(folder / "in.csv") as writer:
        writer.write(events[np.argsort(events["unix_ns"], kind="stable")])
        writer.close(metadata or {"bias": "receiver"})
    return folder / "in.csv"


def corrected(path, *options):
    """The summary; and channel 0's errors in ns, their sigmas and their flags."""
    summary = result("correct", path, *options, "-o", path.with_name("out.csv"))
    events = read_events(path.with_name("out.csv"))
    events = events[events["channel"] == 0]
    errors = events["unix_ns"] - UNIX_S * NS - np.rint(TRUE_S * NS).astype(np.int64) + events["ps"] / 1000
    return summary, errors, events["sigma_ns"], events["flags"]


@pytest.mark.parametrize("jitter_ns", [0.6, 1.6])
def test_the_time_base_is_brought_to_2_ns(tmp_path, jitter_ns):
    _, errors, sigmas, flags = corrected(stamped(tmp_path, PULSES, jitter_ns=jitter_ns), *OPTIONS)
    print(f"reference channel: {np.sqrt(np.mean(errors**2)):.2f} ns rms, with tags of {jitter_ns} ns")
    assert np.sqrt(np.mean(errors**2)) < min(2, 1.15 * jitter_ns)
    assert np.std(errors / sigmas) == pytest.approx(1, abs=0.1)
    assert not flags.any()


def during(start, stop):
    return (start <= PULSES) & (stop > PULSES)


def kept(mask, late_ns=0.0):
    return PULSES[mask], np.broadcast_to(late_ns, SECONDS)[mask]


ALL = during(0, SECONDS)
CHANCE = np.random.default_rng(2).random((2, SECONDS))
FAULTS = {
    "a tenth are missing": (*kept(CHANCE[0] > 0.1), 0.75),
    "five minutes are missing": (*kept(~during(400, 700)), 0.7),
    "they begin late and end early": (*kept(during(200, 1000)), 0.6),
    "each has an echo": (np.tile(PULSES, 2), np.repeat([0, 40], SECONDS), 0.99),
    "each has its falling edge": (np.append(PULSES, PULSES + 0.1), 0, 0.99),
    "some come twice, the first too early": (np.append(PULSES, PULSES[CHANCE[0] < 0.02] - 3e-8), 0, 0.9),
    "the channel has noise": (np.append(PULSES, np.random.default_rng(3).uniform(0, SECONDS, 9000)), 0, 0.9),
    "some are wild": (*kept(ALL, (CHANCE[0] < 0.03) * 10 ** (1 + 5 * CHANCE[1])), 0.9),
    "the first are wild": (*kept(ALL, 40 * during(0, 4)), 0.9),
    "the first minute is wild": (*kept(ALL, 40 * during(0, 60)), 0.9),
    "ten have only their echo": (*kept(ALL, 40 * during(500, 510)), 0.95),
    "minutes have only their echo": (*kept(ALL, 40 * during(400, 700)), 0.7),
    "minutes are a little late": (*kept(ALL, 4 * during(400, 700)), 0.6),
    "two spells differ": (*kept(ALL, 40 * during(300, 400) - 900 * during(400, 450)), 0.8),
    "the last minutes are wild": (*kept(ALL, 40 * during(900, SECONDS)), 0.7),
    "one is wild after a gap": (*kept(~during(700, 1000), 30 * during(1000, 1001)), 0.5),
    "many are wild after a gap": (*kept(~during(600, 900), 15 * during(900, 930)), 0.45),
    "many are wild before a gap": (*kept(~during(300, 600), 15 * during(270, 300)), 0.45),
    "a few are alone in a gap": (*kept(~during(300, 900) | during(600, 604), 15 * during(600, 604)), 0.2),
}


@pytest.mark.sweep
@pytest.mark.parametrize("fault", FAULTS)
def test_no_fault_of_the_pulses_gives_a_wrong_time_that_looks_right(tmp_path, fault):
    pulses_s, late_ns, least_unflagged = FAULTS[fault]
    _, errors, sigmas, flags = corrected(stamped(tmp_path, pulses_s, late_ns), *OPTIONS)
    assert (np.abs(errors) < 5 * sigmas)[flags == 0].all()
    assert sigmas[flags == 0].max() < 1.5
    assert np.mean(flags == 0) > least_unflagged


@pytest.mark.parametrize(
    ("pulses_s", "cause"),
    [
        (PULSES[:0], "has 0 events"),
        (PULSES + 0.3, "of which 0"),
        (np.arange(0, 30, 0.001), "of which 0"),
        (PULSES + 1e-4 * CHANCE[0], "scatters by"),
    ],
)
def test_a_channel_with_no_clock_is_refused(tmp_path, pulses_s, cause):
    assert cause in refused("correct", stamped(tmp_path, pulses_s), *OPTIONS)


def test_the_times_are_on_that_clock_until_its_own_offsets_are_given(tmp_path):
    delays = {
        name: [{"from": None, "added_ns": 50.0, "sigma_ns": sigma_ns}]
        for name, sigma_ns in (("antenna_delay", 7), ("fiber_delay", 3), ("channels.9.delay", 0.4))
    }
    metadata = {"bias": "receiver", "summary": {"pulses_follow": ["satellites"], "delays": delays}}
    path = stamped(tmp_path, PULSES, -500 - 0.01 * PULSES, metadata=metadata)  # the clock is ahead
    summary, errors, _, flags = corrected(path, "--reference-channel", 9)
    assert (np.mean(errors - 0.01 * TRUE_S), set(flags)) == (pytest.approx(500, abs=0.1), {Flag.OTHER_SCALE})
    assert summary["common_sigma_ns"] == 0.4
    assert "corrected already" in refused("correct", tmp_path / "out.csv", *OPTIONS)

    seconds = np.arange(-600, 1800, 100)
    clock = clock_csv(tmp_path / "clock.csv", seconds, 500 + 0.01 * seconds)
    _, errors, _, flags = corrected(path, "--reference-channel", 9, "--clock", clock)
    assert (np.sqrt(np.mean(errors**2)) < 0.7, flags.any()) == (True, False)
    assert read_metadata(tmp_path / "out.csv")["time_scale"].startswith("GPS time")


def test_events_are_uncalibrated_while_the_pulses_cable_is(tmp_path):
    path = stamped(tmp_path, PULSES)
    events = read_events(path)
    early = events["unix_ns"] < (UNIX_S + 300.5) * NS
    events["flags"][early & (events["channel"] == 9)] = Flag.UNCALIBRATED
    with open_writer(path) as writer:
        writer.write(events)
        writer.close({"bias": "receiver"})
    flags = corrected(path, *OPTIONS)[3]
    assert (flags == np.where(TRUE_S < 301, Flag.UNCALIBRATED, 0)).all()


@pytest.mark.parametrize("step_ns", [0, 8])
def test_the_rounding_of_clean_pulses_is_no_step_and_a_real_one_is(tmp_path, step_ns):
    """At 0.2137 ppm the pulses move through the Slave's 2 ns sample by 0.3 ns each second."""
    rows = [f"9,{START + second * NS + step_ns * (second >= 100)}\n" for second in range(8, 130)]
    rows += [f"0,{START + second * NS + NS // 2}\n" for second in range(8, 129)]
    (tmp_path / "in.csv").write_text("channel,unix_ns\n" + "".join(rows))
    run = Run(tmp_path / "run", format="native", events=tmp_path / "in.csv", drifts_ppm=(0.2137,))
    decoded = tmp_path / "decoded.parquet"
    cli("decode", run.folder / "slave0.raw", "--site", run.folder / "site.toml", "-o", decoded)
    cli("correct", decoded, *OPTIONS, "-o", tmp_path / "out.parquet")
    events = read_events(tmp_path / "out.parquet")
    events = events[events["channel"] == 0]
    is_late = events["unix_ns"] > START + 100 * NS
    assert (events["flags"][~is_late] == 0).mean() > 0.9
    assert (events["flags"][is_late] != 0).mean() == pytest.approx(1 if step_ns else 0, abs=0.1)
    assert np.abs(errors_ns(events, run.truth)[events["flags"] == 0]).max() < 2


@pytest.mark.parametrize(("drift_ppm", "most_sigma_ns"), [(0.2, 0.7), (0.2137, 0.15)], ids=["locked", "free"])
def test_fine_times_are_no_better_than_the_pulses_that_correct_them(tmp_path, drift_ppm, most_sigma_ns):
    """At 0.2 ppm the Slave's clock gains just 100 samples a second, so the pulses share their rounding."""
    rows = [f"9,{START + second * NS}\n" for second in range(8, 145)]
    rows += [f"0,{START + ns}\n" for ns in np.random.default_rng(0).integers(8 * NS, 144 * NS, 1000).tolist()]
    (tmp_path / "in.csv").write_text("channel,unix_ns\n" + "".join(rows))
    world = {"drifts_ppm": (drift_ppm,), "allan_deviation": 1e-12, "seed": 5}
    run = Run(tmp_path / "run", fine=True, seconds=150, events=tmp_path / "in.csv", **world)
    decoded = tmp_path / "decoded.parquet"
    cli("decode", run.folder / "slave0.raw", "--site", run.folder / "site.toml", "-o", decoded)
    cli("correct", decoded, *OPTIONS, "-o", tmp_path / "out.parquet")
    events = read_events(tmp_path / "out.parquet")
    assert_honest(events, errors_ns(events, run.truth), unflagged=0.5)
    assert np.median(events["sigma_ns"]) < most_sigma_ns
