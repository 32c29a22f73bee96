"""`calibrate receiver`."""

import numpy as np
import pytest

from deepstamp import Site
from deepstamp.metrology.cggtts import make_tracks
from tests.helpers import refused

from .clock_files import cggtts, result, saved, signed, track
from .rinex_files import Day, edited_ranges, nav_of

TABLE_1_NS = {"P1": 25.832, "P2": 22.871, "E1": 28.242, "E5a": 25.431}  # of the Hyper-Kamiokande paper
CODES = {("G", "C1W"): "P1", ("G", "C2W"): "P2", ("E", "C1C"): "E1", ("E", "C5Q"): "E5a"}


@pytest.fixture(scope="module")
def receivers(timetransfer, tmp_path_factory):
    """Two real hours; and the same with Table 1's delays, 505 ns of cable and 0.3 m of noise."""
    folder = tmp_path_factory.mktemp("receivers")
    text = Day.of(timetransfer).text(0, 240)
    noise = np.random.default_rng(1)

    def delayed_m(*signal):
        return (505 + TABLE_1_NS.get(CODES.get(signal), 0)) * 0.299792458 + noise.normal(0, 0.3)

    nav = saved(folder / "nav.rnx", nav_of(timetransfer, "2020 06 2(4|5 0[0-2])"))
    make_tracks(saved(folder / "reference.rnx", text), nav).write(folder / "reference")
    saved(folder / "test.rnx", edited_ranges(text, delayed_m))
    return folder


def delays(found, key="delay_ns"):
    return {name: signal[key] for name, signal in found["signals"].items()}


def test_the_papers_delays_come_back_and_once_written_leave_no_shift(receivers, tmp_path):
    site = saved(tmp_path / "site.toml", '[receiver]\nantenna_delay = "505 ns"  # by reflection\n')
    command = ("calibrate", "receiver", "--reference", receivers / "reference", "--test", tmp_path / "test")

    def calibrated(*options):
        make_tracks(receivers / "test.rnx", receivers / "nav.rnx", site=Site.load(site)).write(
            tmp_path / "test"
        )
        return result(*command, *options)

    first = calibrated("--reference-uncertainty", "4ns", "--write", site, "--plot", tmp_path / "plot.svg")
    assert delays(first) == pytest.approx(TABLE_1_NS, abs=0.1)
    written = Site.load(site).cggtts.internal_delays
    assert {name: delay[0].ps / 1000 for name, delay in written.items()} == pytest.approx(TABLE_1_NS, abs=0.1)
    assert (written["P1"][0].sigma_ps, "by reflection" in site.read_text()) == (4000, True)
    second = calibrated()
    assert delays(second) == pytest.approx(TABLE_1_NS, abs=0.1)
    assert list(delays(second, "shift_ns").values()) == pytest.approx([0] * 4, abs=0.1)
    assert "statistical only" in second["warnings"][0]


def test_a_receiver_with_a_track_for_each_code(timetransfer, tmp_path):
    shifts = {"L1P": 258, "L2P": -229, " E1": 282, "E5a": 254}

    def shifted(line):
        if len(line) != 127 or line.startswith("SAT"):
            return line
        return signed(f"{line[:53]}{int(line[53:64]) + shifts.get(line[121:124], 0):+11}{line[64:-2]}")

    command = ["calibrate", "receiver", "--test", tmp_path]
    for name in ("GZGTR560.258", "EZGTR60.258"):
        original = timetransfer / "cggtts" / name
        saved(tmp_path / name, "\n".join(map(shifted, original.read_text().splitlines())))
        command += ["--reference", original]
    found = result(*command)
    expected = {"C1": 32.9, "P1": 32.9 + 25.8, "P2": 25.8 - 22.9, "E1": 34.6 + 28.2, "E5a": 25.6 + 25.4}
    assert {name: delays(found)[name] for name in expected} == pytest.approx(expected, abs=0.001)
    assert any("states no delay for L5" in text for text in found["warnings"])


def test_a_real_pair_gives_the_difference_of_its_link(timetransfer):
    host, traveller = (timetransfer / "cggtts" / name for name in ("GMRX0257.607", "GMRX0157.607"))
    command = ("calibrate", "receiver", "--reference", host, "--test", traveller, "--min-elevation", 15)
    assert delays(result(*command)) == {"C1": pytest.approx(-17.106, abs=0.2)}


def test_receivers_that_cannot_be_compared_are_refused(timetransfer, tmp_path):
    def why(reference, test):
        return refused("calibrate", "receiver", "--reference", reference, "--test", test)

    def clock(name, rate):
        return saved(tmp_path / name, cggtts([track(960 * n, f"{rate * n:+}", code="L1P") for n in range(9)]))

    assert "must run from the same clock" in why(clock("steady", 0), clock("drifting", 500))
    assert "share no two epochs" in why(clock("steady", 0), timetransfer / "cggtts" / "GZGTR560.258")
    assert "is not CGGTTS" in why(
        saved(tmp_path / "s.csv", f"gps_ns,offset_ns\n{10**18},1\n"), tmp_path / "steady"
    )


def test_an_offset_that_no_receiver_has_is_pointed_out(tmp_path):
    for name, tenths in (("known", 0), ("other", 4_810_000)):
        saved(tmp_path / name, cggtts([track(120 + 960 * n, tenths + n % 3, code="L1C") for n in range(20)]))
    found = result("calibrate", "receiver", "--reference", tmp_path / "known", "--test", tmp_path / "other")
    assert any("too much for a delay" in text for text in found["warnings"])
