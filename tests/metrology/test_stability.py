import itertools
import math
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from deepstamp import InputError
from deepstamp.metrology.allan import KINDS, Samples, deviation
from deepstamp.metrology.estimators.confidence import degrees_of_freedom, noise_type
from deepstamp.metrology.inputs.samples import Layout, read_samples
from deepstamp.metrology.stability import stability
from deepstamp_sim.world.rubidium import Rubidium
from tests.helpers import Run, cli, process, refused, rows

from .clock_files import cggtts, result, saved, track

NBS = [892, 809, 823, 798, 671, 644, 883, 903, 677]
NBS_PHASE = [0, *itertools.accumulate(NBS)]


@pytest.fixture
def column(tmp_path):
    return lambda values: saved(tmp_path / "readings.txt", "".join(f"{value}\n" for value in values))


@pytest.mark.parametrize(
    ("name", "layout"),
    [
        ("tic_53230a", Layout(data="phase")),
        ("gps_maser", Layout(data="phase")),
        ("ocxo", Layout(data="frequency", nominal_hz=1e7)),
    ],
)
def test_stable32_tables(timetransfer, name, layout):
    (data,) = (timetransfer / "stability" / name).glob("*.gz")
    samples, tables = read_samples(data, layout), list(data.parent.glob("*.txt"))
    assert len(tables) == 4
    for path in tables:
        kind = next(kind for kind in KINDS if f"_{kind}" in path.name.lower())
        m, _, terms, _, _, expected, _ = np.loadtxt(path).T
        found = np.array([deviation(samples, int(factor), kind) for factor in m])
        assert found[:, 0] == pytest.approx(expected, rel=1e-4, abs=0)
        assert found[:, 1].tolist() == terms.tolist()


def test_intervals_agree_with_stable32(timetransfer):
    folder = timetransfer / "stability/tic_53230a"
    samples = read_samples(folder / "tic_phase.txt.gz", Layout(data="phase"))
    for kind in ("oadev", "tdev"):
        _, taus, _, alpha, low, value, high = np.loadtxt(folder / f"tic_{kind}.txt")[:7].T
        found = stability(samples, kind, taus.tolist())
        assert found.alpha.tolist() == alpha.tolist()
        assert (found.high - found.low) / found.deviation == pytest.approx((high - low) / value, rel=0.03)


@pytest.mark.parametrize(("alpha", "kind"), list(itertools.product((2, 0, -2), ("adev", "oadev", "mdev"))))
def test_degrees_of_freedom_match_the_scatter_of_many_runs(alpha, kind):
    phases = np.random.default_rng(0).normal(size=(600, 400))
    for _ in range(1 - alpha // 2):
        phases = phases.cumsum(axis=1)
    values, terms = np.array([deviation(Samples(phase), 16, kind) for phase in phases]).T
    scatter = 2 * np.mean(values**2) ** 2 / np.var(values**2)
    assert degrees_of_freedom(alpha, 16, int(terms[0]), kind) == pytest.approx(scatter, rel=0.2)
    assert noise_type(Samples(phases[0]), 1) == alpha


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("adev", (91.22945, 115.8082)),
        ("oadev", (91.22945, 85.95287)),
        ("mdev", (91.22945, 74.78849)),
        ("tdev", (52.67135, 86.35831)),
    ],
)
def test_nbs_series(column, kind, expected):
    table = rows(cli("stability", column(NBS), "--data", "frequency", "--kind", kind).stdout)
    assert list(table[0]) == ["tau", "deviation", "n"]
    assert [float(row["deviation"]) for row in table] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize(
    ("data", "values", "hole", "expected"),
    [("frequency", NBS, 3, (98.49323, 6)), ("phase", NBS_PHASE, 4, (107.55557, 5))],
)
def test_a_hole_is_never_closed(column, data, values, hole, expected, timed):
    lines = ["nan" if n == hole else value for n, value in enumerate(values)]
    if timed:
        lines = [f"{n} {value}" for n, value in enumerate(values) if n != hole]
    found = result("stability", column(lines), "--data", data, "--taus", 1)
    assert (*found["deviation"], *found["n"]) == pytest.approx(expected, rel=1e-6)


@given(st.lists(st.integers(-99, 99) | st.none(), min_size=3, max_size=40).filter(any), st.integers(1, 6))
def test_frequency_with_any_holes_follows_the_definition(readings, m):
    y = np.array(readings, float)
    steps = [y[n + m : n + 2 * m].mean() - y[n : n + m].mean() for n in range(len(y) - 2 * m + 1)]
    modified = [np.mean(steps[n : n + m]) for n in range(len(steps) - m + 1)]
    for kind, terms in (("oadev", steps), ("adev", steps[::m]), ("mdev", modified)):
        terms = [term for term in terms if not math.isnan(term)]
        expected = math.sqrt(np.mean(np.square(terms)) / 2) if terms else math.nan
        assert deviation(Samples.of_frequency(y), m, kind) == pytest.approx(
            (expected, len(terms)), nan_ok=True, abs=1e-9
        )


@given(
    st.lists(st.text("0123456789.,-e \tn", max_size=7), max_size=12), st.sampled_from(["phase", "frequency"])
)
def test_any_text_gives_a_result_or_a_message(tmp_path_factory, lines, data):
    path = saved(tmp_path_factory.getbasetemp() / "any.txt", "\n".join(["1", "3", "2", "5", *lines]))
    with suppress(InputError):
        assert np.isfinite(stability(read_samples(path, Layout(data=data))).deviation).all()


@pytest.mark.parametrize(
    ("pair", "count", "expected"),
    [
        (("10000000.0001", "9999999.9999"), 50_000, 1e-4),
        (("10000000.000000001", "9999999.999999999"), 50, 1e-9),
    ],
)
def test_small_noise_on_a_large_frequency(column, pair, count, expected):
    command = "stability", column(pair * count), "--data", "frequency", "--taus", 1
    found = result(*command)
    assert (found["unit"], *found["deviation"]) == (
        "the input's unit",
        pytest.approx(2**0.5 * expected, rel=5e-6, abs=0),
    )
    assert result(*command, "--nominal-hz", 1e7)["deviation"][0] == pytest.approx(
        2**0.5 * expected / 1e7, rel=5e-6, abs=0
    )


def test_the_kind_of_data_is_stated_and_taus_are_seconds(column):
    assert "--data phase or --data frequency" in refused("stability", column(NBS))
    assert "check --data" in result("stability", column(NBS), "--data", "phase")["warnings"][0]
    command = "stability", column(NBS_PHASE), "--data", "phase", "--unit", "ns", "--tau0", "16min"
    found = result(*command)
    assert (found["data"], found["tau"]) == ("phase", [960, 1920])
    assert found["deviation"] == pytest.approx([9.503068e-11, 8.953424e-11], rel=1e-6, abs=0)
    found = result(*command, "--kind", "tdev", "--taus", "960,32min")
    assert found["deviation"] == pytest.approx([52.67135e-9, 86.35831e-9], rel=1e-6, abs=0)
    assert "not a multiple of the step, 960 s" in refused(*command, "--taus", "1,2")


def test_taus_too_long_for_the_record_are_left_out(column):
    found = result("stability", column(NBS), "--data", "frequency", "--kind", "adev", "--taus", "1,2,3,4,5")
    assert found["deviation"] == pytest.approx([91.22945, 115.8082, 89.97237], rel=1e-6)
    assert found["n"] == [8, 3, 2]
    assert "left out tau = 4, 5 s" in found["warnings"][-1]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ([1, 2], "too few"),
        (["0 1 20", "1 2 20", "2 4 20"], "--column"),
        ([1, 2, 9.91e37, 3], "line 3: this is a counter's mark"),
        (["0 1", "1 2", "2 3", "3 3", "3.5 1", "5 2"], "line 5: it comes 0.5 s after"),
        ([f"{61100 + n / 1440:.6f} {n}" for n in range(5)], "--time-unit"),
    ],
)
def test_doubtful_readings_are_refused(column, lines, cause):
    assert cause in refused("stability", column(lines), "--data", "phase")


def test_named_columns_mjd_and_a_pipe():
    lines = [f"21.5,{value},{61100 + n / 1440:.8f}\n" for n, value in enumerate(NBS)]
    options = "--data", "frequency", "--column", "Beat (Hz)", "--time-column", "MJD", "--time-unit", "d"
    done = process("stability", "-", *options, input="".join(["temp,Beat (Hz),MJD\n", *lines]).encode())
    first = rows(done.stdout.decode())[0]
    assert (float(first["tau"]), float(first["deviation"])) == pytest.approx((60, 91.22945))


def test_drift_and_noise_levels_of_a_rubidium(tmp_path):
    phase = Rubidium(drift=3e-16, random_walk=1e-14).run(np.random.default_rng(0), 100_000) / 1e9
    found = stability(Samples(phase), remove_drift=True, fit=True)
    assert abs(found.drift[0] - 3e-16) < 3 * found.drift[1] < 3e-16
    # White phase noise of rms x has an OADEV of sqrt(3) x / tau.
    for name, level in (("white_phase", 3**0.5 * 5e-11), ("white_frequency", 7e-12), ("random_walk", 1e-14)):
        assert abs(found.fit.levels[name] - level) < 3 * found.fit.sigmas[name] < level / 2


def test_the_long_step_of_the_cggtts_schedule_adds_no_noise(tmp_path):
    starts = [120 + 960 * n + 720 * (n > 20) for n in range(40)]
    path = saved(tmp_path / "a", cggtts([track(start, start * 10) for start in starts]))
    found = result("stability", path, "--plot", tmp_path / "a.svg")
    assert (found["tau"][0], found["n"][0], found["holes"]) == (960, 36, 1)
    assert max(found["deviation"]) < 1e-18
    assert "1680 s" in found["warnings"][0]


@pytest.mark.parametrize(("form", "rounding_ns"), [("ascii", 20), ("paper", 20), ("native", 2)])
def test_a_slaves_oscillator_from_its_raw_stream(tmp_path, form, rounding_ns):
    """The receiver's free clock wanders by 0.4 ns a second, which Clock Bias must take out."""
    options = {"format": form, "pulse_on": "receiver", "event_rate": 8, "drifts_ppm": (0.2137,)}
    Run(tmp_path, ["fiber-cut@100s+25s"], seconds=300, allan_deviation=2e-9, **options)
    found = result("stability", tmp_path / "slave0.raw", "--taus", "1,16")
    assert found["sign"] == "the Slave's clock minus GPS time"
    assert 255 < found["n"][0] < 275
    expected = np.hypot(2e-9, rounding_ns * 1e-9 / 2 / np.array([1, 16]))
    assert found["deviation"] == pytest.approx(expected, rel=0.3, abs=0)


@pytest.mark.parametrize("form", ["ascii", "paper", "native"])
def test_files_that_overlap_or_are_out_of_order_give_what_the_whole_stream_does(tmp_path, form):
    raw = Run(tmp_path / "run", seconds=400, format=form, event_rate=15).raw
    whole = result("stability", tmp_path / "run" / "slave0.raw")
    (tmp_path / "b.raw").write_bytes(raw[: len(raw) * 5 // 8])
    (tmp_path / "a.raw").write_bytes(raw[len(raw) * 3 // 8 :])
    parts = result("stability", tmp_path / "a.raw", tmp_path / "b.raw")
    assert 390 < whole["n"][0] < 401
    assert (parts["n"], parts["deviation"]) == (whole["n"], whole["deviation"])
    assert any("the files overlap" in text for text in parts["warnings"])


def test_without_events_ascii_shows_no_bias_and_damage_is_skipped(tmp_path):
    raw = bytearray(Run(tmp_path, seconds=100, event_rate=0).raw)
    raw[50 * 34 + 30] ^= 1  # a digit of a count, worth 2 µs
    (tmp_path / "slave0.raw").write_bytes(raw)
    found = result("stability", tmp_path, "--taus", 1)
    assert (found["sign"], found["breaks"]) == ("the Slave's clock minus the pulses", 1)
    assert 5e-9 < found["deviation"][0] < 3e-8
    assert "sawtooth" in found["warnings"][0]
