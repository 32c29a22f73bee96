import numpy as np
import pytest

from deepstamp.metrology.commonview import common_view
from deepstamp.metrology.estimators.vondrak import reject_outliers, vondrak
from deepstamp.metrology.inputs.tracks import Selection
from deepstamp.stats.robust import error_of_mean
from tests.helpers import cli, refused, rows

from .clock_files import cggtts, clock_csv, result, saved, signed, track

PAIRS = {1: ("javad", "trimble"), 2: ("GMRX0157.607", "GMRX0257.607")}
MASK, QUALITY = ("--min-elevation", 15), ("--min-track", "750s", "--max-dsg", "20ns")


@pytest.fixture
def pairs(timetransfer):
    return {number: [timetransfer / "cggtts" / name for name in names] for number, names in PAIRS.items()}


@pytest.mark.parametrize(
    ("pair", "options", "tracks", "epochs", "common", "all_in_view"),
    [
        (1, (), 1436, 177, (-2447.352, 2.162), (-2447.506, 2.214)),
        (1, MASK, 1320, 177, (-2447.325, 2.143), (-2447.447, 2.172)),
        (1, QUALITY, 1303, 175, (-2447.009, 2.125), (-2447.232, 2.152)),
        (2, (), 717, 89, (-16.972, 0.830), (-16.640, 1.104)),
        (2, MASK, 665, 89, (-17.106, 0.778), (-16.813, 0.969)),
        (2, QUALITY, 699, 89, (-17.038, 0.785), (-16.718, 1.072)),
    ],
)
def test_reference_results(pairs, pair, options, tracks, epochs, common, all_in_view):
    found = result("commonview", *pairs[pair], "--filter", "none", *options)
    assert (found["tracks"], found["epochs"]) == (tracks, epochs)
    assert (found["mean_ns"], found["std_ns"]) == pytest.approx(common, abs=0.001)
    found = result("commonview", *pairs[pair], "--filter", "none", "--all-in-view", *options)
    assert (found["mean_ns"], found["std_ns"]) == pytest.approx(all_in_view, abs=0.001)


def test_two_codes_of_one_receiver(timetransfer):
    path = timetransfer / "cggtts/GZGTR560.258"
    found = result("commonview", path, path, "--code", "L1C,L1P", "--filter", "none")
    assert (found["mean_ns"], found["std_ns"], found["tracks"]) == pytest.approx(
        (-0.408, 0.345, 468), abs=0.001
    )
    assert "no signal is common" in refused("commonview", path, path.with_name("EZGTR60.258"))


def test_two_stations_of_a_rinex_clock_file(timetransfer):
    path = timetransfer / "ppp/igs15904.clk"
    found = result("commonview", path, path, "--station", "IENG,USN3")
    assert (found["mean_ns"], found["std_ns"], found["epochs"]) == pytest.approx(
        (12.798, 0.025, 12), abs=0.001
    )


def spoiled(source, folder, rng, low_ns, high_ns):
    """With 5% of the tracks moved one way, and their checksums made good."""
    for path in sorted(source.iterdir()) if source.is_dir() else [source]:
        lines = path.read_text().splitlines()
        for n in 19 + rng.choice(len(lines) - 19, len(lines) // 20, replace=False):
            moved = int(lines[n][53:64]) + int(10 * rng.uniform(low_ns, high_ns))
            lines[n] = signed(f"{lines[n][:53]}{moved:11}{lines[n][64:-2]}")
        saved(folder / path.name, "\n".join(lines))
    return folder


@pytest.mark.sweep
@pytest.mark.parametrize("pair", PAIRS)
@pytest.mark.parametrize("mask", [None, 15])
def test_the_robust_filter_removes_outliers_and_spares_clean_data(pairs, tmp_path, pair, mask):
    (a, b), selection = pairs[pair], Selection(min_elevation_deg=mask)
    clean = common_view(a, b, selection).summary()
    assert clean["std_ns"] < 1.05 * common_view(a, b, selection, filter="none").summary()["std_ns"]
    bad = spoiled(a, tmp_path, np.random.default_rng(pair), 25, 100)
    assert common_view(bad, b, selection, filter="none").summary()["mean_ns"] > clean["mean_ns"] + 2
    assert common_view(bad, b, selection).summary()["mean_ns"] == pytest.approx(clean["mean_ns"], abs=0.2)


def test_vondrak_on_a_real_link(pairs):
    link = common_view(*pairs[2], Selection(min_elevation_deg=15), filter="none").series
    days, values = link.seconds / 86400, link.offset_ns
    assert vondrak(days, values, 0.5)[[0, 44, 88]] == pytest.approx([-17.090, -17.243, -16.895], abs=0.001)
    values[40] += 20
    assert np.flatnonzero(~reject_outliers(days, values, 0.5)[0]).tolist() == [40]


@pytest.mark.parametrize(("period", "gain"), [(0.5, 1 / 65), (1, 0.5), (2, 64 / 65)])
def test_vondrak_gain_on_dense_epochs(period, gain):
    t = np.arange(0, 6 * 86400, 30.0)
    smooth = vondrak(t, 1e5 + np.sin(2 * np.pi * t / (period * 43200)), 43200) - 1e5
    assert np.abs(smooth[7000:10000]).max() == pytest.approx(gain, rel=0.01)


def test_the_error_of_the_mean_allows_for_correlation():
    values = np.repeat(np.random.default_rng(0).normal(size=400), 16)
    assert error_of_mean(values) == pytest.approx(400**-0.5, rel=0.25)


def test_sign_calibration_series_and_plot(tmp_path):
    a, b = (
        saved(
            tmp_path / name,
            cggtts([track(120 + 960 * n, ns * 10 + n + s, f"G0{s}") for n in range(9) for s in (1, 2)]),
        )
        for name, ns in (("a", 130), ("b", 10))
    )
    outputs = ("-o", tmp_path / "link.csv", "--plot", tmp_path / "link.svg")
    found = result("commonview", a, b, "--calibration", "20ns +- 1.1ns", *outputs)
    assert (found["mean_ns"], found["sigma_ns"]) == pytest.approx((100, 1.1))
    first = rows((tmp_path / "link.csv").read_text())[0]
    assert (first["utc"], first["offset_ns"]) == ("2026-03-01T00:08:30.000000000Z", "100.0")
    assert "100.00 ± 1.10 ns" in (tmp_path / "link.svg").read_text()
    assert "A - B = -120.000 ns" in cli("commonview", b, a).stdout
    assert "would be overwritten" in refused("commonview", a, b, "-o", b)
    assert "no track is common" in refused(
        "commonview", a, saved(tmp_path / "c", cggtts([track(120, 1, "G09")]))
    )


def test_a_series_is_interpolated_to_the_tracks_but_not_across_a_gap(tmp_path):
    a = saved(
        tmp_path / "a", cggtts([track(120 + 960 * n, 5100 + 9600 * n) for n in range(5)])
    )  # 1 ns a second
    seconds = [s for s in range(7, 5000, 30) if not 1400 < s < 1600]
    b = clock_csv(tmp_path / "b.csv", seconds, np.array(seconds) - 3.0)
    for sides, mean in (((a, b), 3), ((b, a), -3)):
        found = result("commonview", *sides)
        assert (found["epochs"], found["mean_ns"], found["std_ns"]) == pytest.approx((4, mean, 0), abs=1e-6)


def test_a_step_in_the_link_is_reported_and_costs_no_epochs(tmp_path):
    seconds = np.arange(120) * 960
    values = np.random.default_rng(1).uniform(-1, 1, 120) + 1000 * (seconds >= 60 * 960)
    found = result(
        "commonview",
        clock_csv(tmp_path / "a", seconds, values),
        clock_csv(tmp_path / "b", seconds, 0 * values),
    )
    assert (found["steps"], found["epochs"]) == (["2026-03-01T16:00:00Z"], 120)
