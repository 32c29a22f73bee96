"""`calibrate offset` between two channels that have fine times, against the delay that was put in."""

import numpy as np
import pytest

from deepstamp import Site
from deepstamp.site.chain import Delays
from deepstamp.time.text import format_time
from deepstamp_sim.signals import SECOND

from ..helpers import Run, cli, refused
from .test_calibrate import NS, START, calibrate

LATE_PS = [0, 37, 250, 1234, 480, 999, 61, 1500, 777, 3020]  # each channel's copy of the pulse
SECONDS = 70


def fanned_out(folder, pulses_ps, faults=(), **options):
    """A decoded table of one signal on all ten channels."""
    rows = [
        f"{channel},{START + (ps + late_ps) // 1000},{(ps + late_ps) % 1000}\n"
        for ps in pulses_ps.tolist()
        for channel, late_ps in enumerate(LATE_PS)
    ]
    (folder / "in.csv").write_text("channel,unix_ns,ps\n" + "".join(rows))
    run = Run(folder / "run", faults, fine=True, seconds=SECONDS, events=folder / "in.csv", **options)
    table = folder / "events.csv"
    assert (
        cli("decode", run.folder / "slave0.raw", "--site", run.folder / "site.toml", "-o", table).exit_code
        == 0
    )
    return table


def offsets(table, channels=range(1, 10)):
    """The error of each channel's offset from channel 0, and its stated uncertainty, in ps."""
    found = [calibrate("offset", f"{table}:0", f"{table}:{channel}") for channel in channels]
    errors_ps = [1000 * each["offset_ns"] - LATE_PS[n] for n, each in zip(channels, found, strict=True)]
    return np.array(errors_ps), np.array([1000 * each["sigma_ns"] for each in found])


def regular_pulses(rate_hz):
    """In ps. The Slave's clock gains a whole number of ns from each to the next, so few phases occur."""
    return 1000 * np.arange(8 * NS, (SECONDS - 3) * NS, NS // rate_hz)


def free_pulses(rate_hz):
    regular = regular_pulses(rate_hz)
    return regular + np.random.default_rng(0).integers(0, 10**6, len(regular))


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return fanned_out(tmp_path_factory.mktemp("offset"), free_pulses(100), ["line-unplugged:9@0s"])


def test_it_resolves_tens_of_picoseconds(table):
    errors_ps, sigmas_ps = offsets(table, range(1, 9))
    assert np.abs(errors_ps).max() < 40
    assert sigmas_ps.max() < 50
    assert np.abs(errors_ps / sigmas_ps).max() < 3


def test_the_uncertainty_has_what_does_not_average(table):
    found = calibrate("offset", f"{table}:0", f"{table}:1")
    reading = found["inputs"]["reading"]
    assert found["warnings"] == []
    assert found["sigma_ns"] > reading["lines_sigma_ns"] > 3 * reading["std_ns"] / reading["readings"] ** 0.5


def test_a_channel_without_its_line_is_compared_at_its_own_scatter(table):
    errors_ps, sigmas_ps = offsets(table, [9])
    assert abs(errors_ps[0]) < 3 * sigmas_ps[0] < 150


def test_the_picoseconds_reach_the_site(table, tmp_path):
    site = tmp_path / "site.toml"
    site.write_text('version = 1\n[slaves.hall]\nfiber_delay = "0 ns"\n')
    calibrate("offset", f"{table}:0", f"{table}:3", "--write", site, "--channel", 3)
    written = Site.load(site)
    delays_ps = Delays(written, written.slaves["hall"]).fixed_ps
    assert delays_ps[0] - delays_ps[3] == pytest.approx(LATE_PS[3], abs=40)


def test_a_table_without_its_metadata_gets_the_uncertainty_of_a_tick(table, tmp_path):
    bare = tmp_path / "bare.csv"
    bare.write_bytes(table.read_bytes())
    found = calibrate("offset", f"{bare}:0", f"{bare}:1")
    assert found["sigma_ns"] > 1
    assert ".json" in found["warnings"][0]


@pytest.mark.sweep
@pytest.mark.parametrize("pulses_ps", [free_pulses(2), regular_pulses(100)], ids=["few", "in step"])
def test_pulses_that_show_the_lines_badly_give_a_larger_uncertainty_that_holds(tmp_path, pulses_ps):
    errors_ps, sigmas_ps = offsets(fanned_out(tmp_path, pulses_ps))
    assert sigmas_ps.min() > 50
    assert np.abs(errors_ps / sigmas_ps).max() < 3


@pytest.mark.parametrize("counts", [(300, 300), (30, 3000), (3000, 30)])
def test_channels_with_unrelated_events_are_refused_and_nothing_is_written(tmp_path, counts):
    random = np.random.default_rng(0)
    rows = [
        f"{channel},{START + ns}\n"
        for channel, count in enumerate(counts)
        for ns in np.sort(random.integers(0, 30 * NS, count)).tolist()
    ]
    table = tmp_path / "events.csv"
    table.write_text("channel,unix_ns\n" + "".join(rows))
    site = tmp_path / "site.toml"
    text = 'version = 1\n[slaves.hall]\nfiber_delay = "0 ns"\n'
    site.write_text(text)
    message = refused("calibrate", "offset", f"{table}:0", f"{table}:1", "--write", site, "--channel", 1)
    assert "not the same pulses" in message
    assert site.read_text() == text


def test_a_raw_stream_in_place_of_its_table_is_sent_to_decode(table):
    raw = table.parent / "run" / "slave0.raw"
    assert "decode it first" in refused("calibrate", "offset", f"{raw}:0", f"{raw}:1")


def test_decode_says_what_share_of_the_events_have_a_fine_time(table):
    """One of the ten channels has its line unplugged."""
    result = cli("decode", table.parent / "run" / "slave0.raw", "-o", table.with_name("again.parquet"))
    assert "about 90% of the events have a fine time" in result.stderr


@pytest.mark.sweep
@pytest.mark.parametrize("fault", ["slave-reset@30s", "line-unplugged:1@30s"])
def test_chosen_pulses_do_not_get_the_uncertainty_of_the_better_events_before_them(tmp_path, fault):
    """Many free pulses show the lines well. Those after the fault are in step with the Slave's clock."""
    free = free_pulses(200)
    regular = regular_pulses(2)
    pulses_ps = np.append(free[free < 25 * SECOND], regular[regular > 45 * SECOND])
    whole = fanned_out(tmp_path, pulses_ps, [fault], allan_deviation=0, seed=1)
    chosen = whole.with_name("chosen.csv")
    run = tmp_path / "run"
    since = format_time(START + 45 * NS)
    decoded = cli("decode", run / "slave0.raw", "--site", run / "site.toml", "--from", since, "-o", chosen)
    assert decoded.exit_code == 0
    errors_ps, sigmas_ps = offsets(chosen, [1, 2, 3, 4])
    assert np.abs(errors_ps).max() > 200
    assert np.abs(errors_ps / sigmas_ps).max() < 3
