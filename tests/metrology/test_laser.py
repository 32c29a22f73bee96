"""`calibrate laser`, against the truth of simulated hits."""

import json
from decimal import Decimal

import numpy as np
import pytest

from deepstamp import Site, read_events, read_metadata
from deepstamp.decode.archive.settings import delays_digest
from deepstamp.decode.choices import Choices
from deepstamp.metrology.inputs.laser_hits import Hits
from deepstamp.metrology.laser import calibrate_laser
from deepstamp.metrology.readings import Measured
from deepstamp.site.chain import Delays
from deepstamp.tables import uncertainty, write_table
from deepstamp_sim.world.laser import PERIOD_NS, Laser

from ..helpers import cli, refused, rows, write_events

ZERO_NS = 1_772_366_400 * 10**9
SITE = '[slaves.slave0]\nfiber_delay = "100 ns"\n'


def lags(laser, tick_ns=0, seed=0):
    """The tubes' hits against their shots' triggers, and the true offsets."""
    hits = laser.run(np.random.default_rng(seed))
    ns = np.floor(hits.time_ns / tick_ns) * tick_ns if tick_ns else hits.time_ns
    lag_ns = ns - ns[hits.channel == 0][(ns // PERIOD_NS).astype(int)]
    tubes = (hits.channel > 0) & (hits.channel <= laser.tubes)
    return Hits(
        name="run", channel=hits.channel[tubes], lag_ns=lag_ns[tubes], shots=laser.shots
    ), hits.offsets_ns


def result(*arguments):
    done = cli("calibrate", "laser", *arguments, "--trigger-channel", 0, "--json")
    assert done.exit_code == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def small():
    return Laser(tubes=200, shots=100, occupancy=0.4).run(np.random.default_rng(1))


@pytest.fixture
def table(small, tmp_path):
    write_table(tmp_path / "hits.csv", {"channel": small.channel, "time_ns": small.time_ns.round(3)})
    return tmp_path / "hits.csv"


@pytest.mark.parametrize("tail", [Laser().tail, lambda rng, count: 3 + rng.exponential(15, count)])
def test_borexinos_tubes_come_back_at_the_papers_width(tail):
    hits, true_ns = lags(Laser(tail=tail))
    run = calibrate_laser(hits, light_delay=Measured(250))
    offsets = run.offsets()
    assert run.summary()["channels"] == 2212
    assert run.prompt.width_ns == pytest.approx(1.63, abs=0.02)
    assert run.width_before_ns == pytest.approx(np.hypot(1.63, true_ns.std()), abs=0.05)
    assert np.std((offsets["offset_ns"] - true_ns) / offsets["sigma_ns"]) == pytest.approx(1, abs=0.1)
    # The plain mean of the hits is 2.7 ns late.
    assert abs(run.detector.delay.ns - 310) < 3 * run.detector.delay.sigma_ns < 0.1


def test_dark_counts_neither_hide_a_peak_nor_make_one():
    hits, true_ns = lags(Laser(tubes=20, dark_hz=20_000))
    blind = (hits.channel == 7) & (np.abs(hits.lag_ns - 600) < 100)
    run = calibrate_laser(Hits(name="", channel=hits.channel[~blind], lag_ns=hits.lag_ns[~blind], shots=1))
    assert run.summary()["channels_without_peak"] == [7]
    errors_ns = np.delete(run.offsets()["lag_ns"] - 560 - true_ns, 6)
    assert np.abs(errors_ns).max() < 0.7


@pytest.mark.parametrize(("tick_ns", "width_ns"), [(1, 1.63), (4, 1.63), (4, 0.1)])
def test_times_that_come_in_ticks_give_true_offsets(tick_ns, width_ns):
    hits, true_ns = lags(Laser(tubes=8, shots=2000, occupancy=1, width_ns=width_ns, reflected=0), tick_ns)
    run = calibrate_laser(hits)
    offsets = run.offsets()
    assert run.tick_ns == pytest.approx(tick_ns)
    assert (np.abs(offsets["offset_ns"] - true_ns) < 4 * offsets["sigma_ns"]).all()
    assert offsets["sigma_ns"].max() < 0.08


def test_a_detectors_own_trigger_gives_its_delay_and_jitter(small, table, tmp_path):
    true_ns = small.time_ns[small.channel == 201] - small.time_ns[small.channel == 0] - 250
    outputs = ("-o", tmp_path / "offsets.csv", "--plot", tmp_path / "laser.png")
    delays = ("--light-delay", "260ns +- 0.5ns", "--trigger-delay", "10ns")
    found = result(table, "--detector-channel", 201, *delays, *outputs)
    assert found["delay_ns"] == pytest.approx(true_ns.mean(), abs=0.01)
    assert found["jitter_ns"] == pytest.approx(true_ns.std(ddof=1), abs=0.01)
    assert found["budget_ns"]["light_delay"] == 0.5
    written = [float(row["offset_ns"]) for row in rows((tmp_path / "offsets.csv").read_text())]
    assert np.std(written - small.offsets_ns) < 0.4
    assert (tmp_path / "laser.png").stat().st_size


def test_every_form_of_table_gives_the_same_offsets(small, table, tmp_path):
    ps = np.rint(small.time_ns * 1000).astype(np.int64)
    shot = ps // (1000 * PERIOD_NS)
    forms = [
        {"channel": small.channel, "unix_ns": ZERO_NS + ps // 1000, "ps": ps % 1000},
        {"Event": shot, "Channel": small.channel, "Time (ps)": ps % (1000 * PERIOD_NS)},
        {"channel": small.channel, "time_s": [ZERO_NS // 10**9 + Decimal(n) / 10**12 for n in ps.tolist()]},
    ]
    expected = [row["offset_ns"] for row in result(table)["offsets"]]
    for columns in forms:
        write_table(tmp_path / "other.csv", columns)
        found = [row["offset_ns"] for row in result(tmp_path / "other.csv")["offsets"]]
        assert found == pytest.approx(expected, abs=0.002)


def test_decode_takes_the_written_delays_out_and_counts_the_jitter(tmp_path):
    rng = np.random.default_rng(2)
    flashes_ns = ZERO_NS + 11 * 10**9 + np.arange(400) * 10**7 + rng.integers(0, 1000, 400)
    late_ns = np.rint([np.zeros(400), rng.normal(400, 5, 400), rng.normal(470, 20, 400)]).astype(np.int64)
    order = np.argsort((flashes_ns + late_ns).ravel())
    pulses = {"channel": np.repeat([0, 1, 2], 400)[order], "unix_ns": (flashes_ns + late_ns).ravel()[order]}
    write_table(tmp_path / "pulses.csv", pulses)
    assert cli("simulate", "--events", tmp_path / "pulses.csv", "--out", tmp_path / "run").exit_code == 0
    site = tmp_path / "run" / "site.toml"
    events = tmp_path / "events.csv"
    decode = ("decode", tmp_path / "run" / "slave0.raw", "--site", site, "-o", events)
    write = (events, "--light-delay", "100ns +- 0.5ns", "--write", site)

    def check():
        assert cli(*decode).exit_code == 0
        decoded = read_events(events)
        for channel in (1, 2):
            own = decoded[decoded["channel"] == channel]
            errors_ns = own["unix_ns"] - flashes_ns - 100 + own["ps"] / 1000
            assert abs(errors_ns.mean()) < 2
            assert np.std(errors_ns / own["sigma_ns"]) == pytest.approx(1, abs=0.15)
        assert np.median(decoded["sigma_ns"][decoded["channel"] == 0]) < 3

    cli(*decode)
    result(*write)
    check()
    result(*write)
    result(*write, "--applied")
    check()
    (tmp_path / "events.csv.json").unlink()
    assert "--applied" in refused("calibrate", "laser", *write, "--trigger-channel", 0)
    result(*write, "--applied")
    check()
    budget = json.loads(cli("budget", site, "--channel", 2, "--json").stdout)
    (term,) = [term for term in budget["terms"] if term["name"] == "channels.2.chain.detector"]
    assert term["added_ns"] == pytest.approx(-370, abs=3)
    assert budget["jitters_ns"] == {"2": pytest.approx(20, abs=2.5)}
    decoded = read_events(events)
    jitter_ns = uncertainty.jitter_ns(read_metadata(events), decoded)
    assert set(jitter_ns[decoded["channel"] == 2]) == {budget["jitters_ns"]["2"]}


@pytest.fixture
def stamped(tmp_path):
    """Decodes, with the site's text, a run whose trigger is 30 ns late and whose tube is 400 ns late."""
    rng = np.random.default_rng(4)
    flashes_ns = ZERO_NS + 11 * 10**9 + np.arange(200) * 10**7 + rng.integers(0, 1000, 200)
    late_ns = np.rint([np.full(200, 30), rng.normal(400, 5, 200)]).astype(np.int64)
    pulses = write_events(tmp_path / "pulses.csv", np.tile([0, 1], 200), (flashes_ns + late_ns).T.ravel())
    assert cli("simulate", "--events", pulses, "--out", tmp_path / "run").exit_code == 0

    def decode(site_text):
        (tmp_path / "site.toml").write_text(site_text)
        options = ("--site", tmp_path / "site.toml", "--slave", "slave0", "-o", tmp_path / "events.csv")
        assert cli("decode", tmp_path / "run" / "slave0.raw", *options).exit_code == 0
        return tmp_path / "events.csv"

    return decode


def test_the_sites_other_delays_count_once(stamped, tmp_path):
    site = tmp_path / "site.toml"
    write = ("--light-delay", "100ns", "--write", site)
    cables = '[slaves.slave0.channels.0]\ndelay = "30 ns +- 2 ns"\n'
    cables += '[slaves.slave0.channels.1]\ndelay = "50 ns"\n'
    events = stamped(SITE + cables)
    assert result(events, "--light-delay", "100ns")["budget_ns"]["trigger_delay"] == 2
    for options in ([], ["--trigger-delay", "30ns"]):
        assert result(events, *write, *options)["written"]["value_ns"] == pytest.approx(250, abs=2)

    command = ("calibrate", "laser", stamped(SITE), "--trigger-channel", 0, *write)
    site.write_text(f'{SITE}{cables}[slaves.hall]\nfiber_delay = "1 ns"\n')
    assert "decode the run again" in refused(*command, "--slave", "slave0")
    assert "not of hall" in refused(*command, "--slave", "hall")
    assert cli(*command, "--slave", "hall", "--channel", 5).exit_code == 0


@pytest.mark.parametrize("fault", ["rings", "rings late", "restarts", "repeated"])
def test_triggers_that_cannot_be_told_apart_are_refused(small, tmp_path, fault):
    channel = small.channel
    time_ns = small.time_ns
    if fault == "restarts":
        time_ns = time_ns % PERIOD_NS
    else:
        again_ns = time_ns[channel == 0] + {"rings": 40, "rings late": 400, "repeated": 0}[fault]
        channel = np.append(channel, np.zeros(len(again_ns), int))
        time_ns = np.append(time_ns, again_ns)
    write_table(tmp_path / "hits.csv", {"channel": channel, "time_ns": time_ns})
    assert "follow another" in refused("calibrate", "laser", tmp_path / "hits.csv", "--trigger-channel", 0)


@pytest.mark.parametrize("detector_channel", [None, 1])
def test_a_delay_that_steps_during_the_run_gets_a_warning(detector_channel):
    steady_ns = np.random.default_rng(5).normal(400, 2, 1000)
    for step_ns in (0, 30):
        lag_ns = np.append(steady_ns + step_ns * (np.arange(1000) > 600), steady_ns)
        hits = Hits(name="", channel=np.repeat([1, 2], 1000), lag_ns=lag_ns, shots=1000)
        run = calibrate_laser(hits, light_delay=Measured(0), detector_channel=detector_channel)
        assert ["may be wrong: 1;" in text for text in run.warnings] == ([True] if step_ns else [])


def test_the_tail_of_a_detectors_trigger_counts():
    lag_ns = 400 + np.random.default_rng(6).exponential(20, 2000)
    hits = Hits(name="", channel=np.ones(2000, int), lag_ns=lag_ns, shots=2000)
    detector = calibrate_laser(hits, detector_channel=1).detector
    assert detector.delay.ns == pytest.approx(lag_ns.mean(), abs=0.6)
    assert detector.jitter_ns == pytest.approx(lag_ns.std(), rel=0.08)


def test_two_slaves_hits_are_not_pooled(tmp_path):
    columns = {"slave": ["a", "b"], "channel": [0, 1], "unix_ns": [ZERO_NS, ZERO_NS + 400]}
    write_table(tmp_path / "hits.csv", columns)
    assert "the Slaves a, b" in refused("calibrate", "laser", tmp_path / "hits.csv", "--trigger-channel", 0)


def test_a_dated_jitter_leaves_earlier_events_alone_and_renews_later_archives(table, tmp_path):
    site = tmp_path / "site.toml"
    site.write_text(SITE)
    result(table, "--light-delay", "250ns", "--write", site, "--channel", 3, "--from", "2026-03-01T12:00:00Z")
    delays = Delays.of(Site.load(site))
    jitter_ns = delays.jitter_ns(ZERO_NS + np.array([-1, 1, 1]), np.array([3, 3, 4], np.int8))
    assert jitter_ns == pytest.approx([0, 1.63, 0], abs=0.1)

    def digest(jitter):
        site.write_text(f'{SITE}[slaves.slave0.channels.3]\njitter = "{jitter}"\n')
        options = {"method": "fit", "bias": "none", "wrapped": False, "labels_right": None, "selection": None}
        return delays_digest(Choices.check(site, None, None, **options), ZERO_NS, ZERO_NS + 1, [3])

    assert digest("1 ns") != digest("2 ns")
    site.write_text(f'{SITE}[slaves.slave0.channels.3]\njitter = "-1 ns"\n')
    assert "jitter must be" in refused("budget", site)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--trigger-channel 900", "no hits on channel 900"),
        ("--trigger-channel 0 --detector-channel 900", "check --detector-channel"),
        ("--trigger-channel 0 --write site.toml --channel 1", "needs --light-delay"),
        ("--trigger-channel 0 --write site.toml --light-delay 0ns", "needs --channel"),
        ("--trigger-channel 0 -o hits.csv", "is an input"),
    ],
)
def test_wrong_options_are_refused_and_nothing_is_written(table, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "site.toml").write_text(SITE)
    assert message in refused("calibrate", "laser", table, *options.split())
    assert (tmp_path / "site.toml").read_text() == SITE


def test_a_run_without_light_or_without_a_unit_is_refused(tmp_path):
    hits = Laser(tubes=5, occupancy=0, dark_hz=5000).run(np.random.default_rng(3))
    for name, message in (("time_ns", "shows no peak"), ("time", "must give its unit")):
        write_table(tmp_path / "dark.csv", {"channel": hits.channel % 6, name: hits.time_ns})
        assert message in refused("calibrate", "laser", tmp_path / "dark.csv", "--trigger-channel", 0)
