"""Tracks from a real day of observations, against those that OpenTTP's rnx2cggtts made of it."""

import gzip
import re
import shutil
import subprocess

import hatanaka
import numpy as np
import pytest

from deepstamp.metrology.cggtts import make_tracks
from deepstamp.metrology.clocks import open_clock, read_clock
from deepstamp.metrology.gnss.earth import Place
from deepstamp.metrology.gnss.fit import schedule
from deepstamp.metrology.inputs.cggtts import MJD_OF_1970, read_cggtts
from deepstamp.metrology.series import gps_from_unix_s
from deepstamp.tables.uncertainty import total_ns
from tests.helpers import refused

from .clock_files import result, saved
from .rinex_files import ESBC, POSITION, Day, edited_ranges, nav_of

LIGHT_M_PER_NS = 0.299792458
GPS_FILE = "GZESBC59.025"
GALILEO_FILE = "EZESBC59.025"


@pytest.fixture(scope="module")
def day(timetransfer):
    return Day.of(timetransfer)


@pytest.fixture(scope="module")
def nav(timetransfer, tmp_path_factory):
    """The GPS and Galileo ephemerides of the first hours."""
    return saved(tmp_path_factory.mktemp("nav") / "nav.rnx", nav_of(timetransfer, "2020 06 2(4|5 0[0-2])"))


@pytest.fixture(scope="module")
def reference(timetransfer):
    return read_cggtts(timetransfer / "p3" / "ESBC-59025-reference.cctf")


@pytest.fixture(scope="module")
def whole_day(timetransfer, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tracks")
    nav = timetransfer / "ppp" / "nav.rnx.gz"
    return folder, result("cggtts", timetransfer / ESBC, "--nav", nav, "--position", POSITION, "-o", folder)


@pytest.fixture
def make(nav, tmp_path):
    """Runs the command on the text of an observation file, and gives its summary and a reader."""

    def run(text, *options, nav=nav):
        folder = tmp_path / f"run{len(list(tmp_path.iterdir()))}"
        path = saved(folder / "obs.rnx", text)
        summary = result("cggtts", path, "--nav", nav, "--position", POSITION, "-o", folder, *options)
        return summary, lambda name=GPS_FILE: read_cggtts(folder / name)

    return run


def paired(ours, theirs):
    keys = [file.tracks["start_unix_s"] * 100 + file.tracks["satellite"] for file in (ours, theirs)]
    _, i, j = np.intersect1d(*keys, return_indices=True)
    return ours.tracks[i], theirs.tracks[j]


def differences(ours, theirs, field="refsys_ns"):
    one, two = paired(ours, theirs)
    return (one[field] - two[field])[one["ioe"] == two["ioe"]]


def epoch_means(file):
    starts = file.tracks["start_unix_s"]
    return np.array([file.tracks["refsys_ns"][starts == start].mean() for start in np.unique(starts)])


@pytest.mark.slow
def test_a_real_day_has_the_references_tracks_and_epoch_means(whole_day, reference):
    folder, summary = whole_day
    ours = read_cggtts(folder / GPS_FILE)
    assert summary["warnings"] == []
    assert [(file["name"], file["from"]) for file in summary["files"]] == [
        (GPS_FILE, ["C1W", "C2W"]),
        (GALILEO_FILE, ["C1C", "C5Q"]),
    ]
    assert len(differences(ours, reference)) >= 0.99 * len(reference.tracks)
    assert np.abs(epoch_means(ours) - epoch_means(reference)).max() < 1
    assert np.abs(differences(ours, reference, "elevation_deg")).max() < 1
    assert differences(ours, reference, "msio_ns").std() < 0.1
    link = result("commonview", folder / GPS_FILE, reference.path)
    assert (link["warnings"], link["mean_ns"]) == ([], pytest.approx(0, abs=0.1))
    assert {len(line) for line in (folder / GPS_FILE).read_text().splitlines()[19:]} == {127}


def test_tracks_equal_the_references_once_its_epochs_are_given_to_both(day, make, reference):
    """The reference takes each epoch for true GPS time, though this receiver's clock is 481 us ahead.

    Its satellites are then misplaced by up to 0.4 m along the line of sight. Ranges that are shorter
    by the clock's offset make its assumption true, and the two programs must agree.
    """
    ahead_ns = 480_922
    _, tracks = make(edited_ranges(day.text(0, 240), lambda *_: -ahead_ns * LIGHT_M_PER_NS))
    found = differences(tracks(), reference) + ahead_ns
    assert len(found) > 55
    assert np.sqrt(np.mean(found**2)) < 0.1


def rtklib_clocks(observations, nav, place):
    """Rows of satellite, second of the week, and the clock in ns that its range gives at `place`."""
    options = "pos1-frequency=2 pos1-ionoopt=dual-freq pos1-tropopt=off pos1-navsys=1 out-outstat=residual"
    settings = saved(observations.with_name("conf"), options.replace(" ", "\n"))
    out = observations.with_name("out")
    command = [shutil.which("rnx2rtkp"), "-k", settings, "-p", "0", "-m", "9", "-o", out, observations, nav]
    subprocess.run(command, check=True, capture_output=True)
    for line in out.with_suffix(".stat").read_text().splitlines():
        kind, _, second, *cells = line.split(",")
        if kind == "$POS":
            moved_m = place.axes @ (np.array(cells[1:4], float) - place.xyz_m)
        elif kind == "$CLK":
            clock_ns = float(cells[2])
        elif kind == "$SAT":
            azimuth, elevation = np.radians(np.array(cells[2:4], float))
            towards = np.array([np.sin(azimuth), np.cos(azimuth), np.tan(elevation)]) * np.cos(elevation)
            left_m = float(cells[4]) - towards @ moved_m
            yield int(cells[0][1:]), float(second), clock_ns + left_m / LIGHT_M_PER_NS


@pytest.mark.slow
@pytest.mark.usefixtures("rtklib")
def test_tracks_equal_what_rtklib_makes_of_the_same_ranges(day, nav, tmp_path):
    """From 01:00 to 02:00 both programs choose the same ephemerides. RTKLIB takes C1C, so C1W is removed."""
    text = edited_ranges(day.text(121, 240), lambda system, code: None if code in ("C1W", "C2L") else 0)
    path = saved(tmp_path / "a.obs", text)
    made = make_tracks(path, nav, position=tuple(map(float, POSITION.split(","))), min_elevation_deg=20)
    satellites, seconds, clocks_ns = np.array(list(rtklib_clocks(path, nav, made.place))).T
    errors_ns = []
    for track in made.days[GPS_FILE].tracks:
        t = seconds - int(gps_from_unix_s(track.start_unix_s)) // 10**9 % 604800 - track.length_s / 2
        own = (satellites == track.satellite) & (np.abs(t) < track.length_s / 2)
        errors_ns.append(track.refsys.ns + track.troposphere.ns - np.polyfit(t[own], clocks_ns[own], 1)[1])
    assert len(errors_ns) > 12
    assert np.sqrt(np.mean(np.square(errors_ns))) < 0.1


def test_a_clock_that_is_further_ahead_moves_every_track_alike(day, make):
    text = day.text(0, 80)
    later = edited_ranges(text.replace("0.0000000  0", "0.0020000  0"), lambda *_: 2e6 * LIGHT_M_PER_NS)
    assert differences(make(later)[1](), make(text)[1]()) == pytest.approx(2e6, abs=0.11)


def test_galileo_follows_the_same_clock_as_gps(whole_day):
    gps, galileo = (read_cggtts(whole_day[0] / name) for name in (GPS_FILE, GALILEO_FILE))
    assert set(galileo.tracks["code"]) == {"L3E"}
    assert galileo.tracks["refsys_ns"].std() < gps.tracks["refsys_ns"].std() < 3
    assert (epoch_means(galileo) - epoch_means(gps)).std() < 1.5


def test_galileo_clocks_for_e5b_are_brought_to_e5a(day, make, nav, tmp_path):
    records = re.split(r"(?m)^(?=E[0-9]{2} 2020)", nav.read_text())
    only_inav = "".join(record for record in records if " 2.580000000000e+02 " not in record)
    text = day.text(0, 120)
    _, from_fnav = make(text)
    errors = []
    for messages in (only_inav, only_inav.replace(" 5.170000000000e+02 ", " 2.580000000000e+02 ")):
        _, tracks = make(text, nav=saved(tmp_path / "inav.rnx", messages))
        errors.append(differences(tracks(GALILEO_FILE), from_fnav(GALILEO_FILE)))
    converted, as_broadcast = errors
    assert np.abs(converted).max() < 0.6
    assert converted.std() < as_broadcast.std() / 1.5


@pytest.mark.parametrize("name", ["javad/57490.cctf", "GMRX0157.607", "GZGTR560.258"])
def test_the_schedule_is_that_of_real_receivers(timetransfer, name):
    starts = np.unique(read_cggtts(timetransfer / "cggtts" / name).tracks["start_unix_s"])
    planned = schedule(int(starts[0]) // 86400 + MJD_OF_1970)
    assert set(starts) <= set(planned)
    assert len(planned) - len(starts) <= 1


@pytest.mark.parametrize("km", [1.0001, 1.05, 2.0, 4.5])
def test_the_troposphere_over_a_mountain_is_the_integral_of_its_refractivity(km):
    """In the NATO model it is 280.01 at 1 km and falls exponentially to 105 at 9 km; the rest is 732 mm."""
    heights = km + (9 - km) * (np.arange(1000) + 0.5) / 1000
    refractivity = 280.01 * (105 / 280.01) ** ((heights - 1) / 8)
    found_m = Place.at([6_378_137 + km * 1000, 0, 0]).troposphere_m(np.array([np.pi / 2]))
    assert found_m * 1000 == pytest.approx(732 + refractivity.mean() * (9 - km), abs=0.1)


def test_the_troposphere_has_no_step_at_one_kilometre():
    below, above = (Place.at([6_378_137 + height, 0, 0]) for height in (999.9, 1000.1))
    zenith = np.array([np.pi / 2])
    assert below.troposphere_m(zenith) == pytest.approx(above.troposphere_m(zenith), abs=0.05)


SITE = """
[receiver]
antenna_delay = "505 ns +- 2 ns"
compensated_delay = "5 ns"
pulse_cable_delay = "77 ns"
[cggtts]
lab = "LNGS"
clock = "RB1"
file_code = "GS01"
reference_delay = "30 ns +- 0.2 ns"
internal_delay = {P1 = "25.8 ns +- 4 ns", P2 = "22.9 ns +- 4 ns", E1 = "28.2 ns", E5a = "25.4 ns"}
"""


def test_the_sites_delays_leave_the_tracks_and_stand_in_the_header(day, make, tmp_path):
    _, bare = make(day.text(0, 80))
    summary, tracks = make(day.text(0, 80), "--site", saved(tmp_path / "site.toml", SITE))
    gps = tracks("GZGS0159.025")
    assert (summary["warnings"], gps.warnings) == ([], ())
    assert differences(gps, bare()) == pytest.approx(-(470 + 2.5457 * 25.8 - 1.5457 * 22.9), abs=0.11)
    found = differences(tracks("EZGS0159.025"), bare(GALILEO_FILE))
    assert found == pytest.approx(-(470 + 2.2606 * 28.2 - 1.2606 * 25.4), abs=0.11)
    assert gps.delays == {
        "INT DLY": "25.8 ns (GPS P1), 22.9 ns (GPS P2) CAL_ID = NA",
        "CAB DLY": "500.0 ns",
        "REF DLY": "30.0 ns",
    }
    assert (gps.header["LAB"], gps.header["REF"]) == ("LNGS", "RB1")
    sigmas_ns = {"antenna_delay": 2, "reference_delay": 0.2, "internal_delay": 4}
    assert open_clock(gps.path).sigmas_ns == sigmas_ns
    assert total_ns(read_clock(gps.path).common) == pytest.approx(20.04**0.5)
    link = ("commonview", gps.path, bare().path)
    assert result(*link)["common_sigma_ns"] == pytest.approx(20.04**0.5)
    assert result(*link)["common_terms"][-1]["sigma_ns"] is None  # the other side's
    assert result(*link, "--calibration", "-500ns +- 1.1ns")["common_sigma_ns"] == pytest.approx(1.1)
    assert result("calibrate", "travelling", "--side-by-side", *link[1:])["sigma_ns"] < 0.1


def test_a_delay_with_no_uncertainty_does_not_pass_for_exact(day, make, tmp_path):
    site = '[receiver]\nantenna_delay = "505 ns +- 2 ns"\n[cggtts]\nreference_delay = "30 ns"'
    _, tracks = make(day.text(0, 80), "--site", saved(tmp_path / "site.toml", site))
    assert {term.name: term.sigma_ns for term in read_clock(tracks().path).common} == {
        "tracks' antenna_delay": 2,
        "tracks' internal_delay": None,
        "tracks' reference_delay": None,
    }


def test_a_delay_that_changes_applies_from_its_date(day, make, tmp_path):
    site = '[receiver]\nantenna_delay = [{value = "0 ns"}, {from = 2020-06-25T00:25:00Z, value = "9 ns"}]'
    summary, tracks = make(day.text(0, 80), "--site", saved(tmp_path / "site.toml", site))
    found = epoch_means(tracks()) - epoch_means(make(day.text(0, 80))[1]())
    assert found == pytest.approx([0, -9], abs=0.05)
    assert "the delays change within a day" in summary["warnings"][0]


def test_c1c_stands_in_for_a_c1w_that_is_never_logged(day, make):
    text = edited_ranges(day.text(0, 80), lambda system, code: None if code == "C1W" else 0)
    summary, tracks = make(text)
    assert summary["files"][0]["from"] == ["C1C", "C2W"]
    assert "no C1W" in summary["warnings"][0]
    assert "(GPS C1)" in tracks().delays["INT DLY"]
    (warning,) = result("commonview", tracks().path, make(day.text(0, 80))[1]().path)["warnings"]
    assert "from the code C1 and B from P1" in warning


def test_a_track_crosses_midnight_from_one_file_into_the_next(day, timetransfer, tmp_path):
    """The day is relabelled 8 minutes later, and its orbits with it, so that 23:50 becomes 23:58."""
    late = day.later(2840, 2880, 480)
    midnight = late.index("> 2020 06 26 00 00 00")
    before = saved(tmp_path / "a.rnx", late[:midnight])
    after = saved(tmp_path / "b.rnx", day.header + late[midnight:])
    nav = saved(tmp_path / "nav.rnx", nav_of(timetransfer, "2020 06 2(5 2|6)", later_s=480))
    options = ("--nav", nav, "--position", POSITION, "-o", tmp_path / "out")
    result("cggtts", before, *options)
    assert set(read_cggtts(tmp_path / "out" / GPS_FILE).tracks["length_s"]) == {570}
    (summary, _) = result("cggtts", after, before, before, *options)["files"]
    tracks = read_cggtts(tmp_path / "out" / GPS_FILE).tracks
    assert (summary["mjd"], summary["epochs"], tracks["length_s"].max()) == (59025, 1, 780)
    assert tracks["refsys_ns"].mean() == pytest.approx(480_922.5, abs=3)


def test_a_run_on_part_of_a_day_does_not_replace_more_of_it(day, nav, tmp_path):
    options = ("--nav", nav, "--position", POSITION, "-o", tmp_path / "out")
    result("cggtts", saved(tmp_path / "a.rnx", day.text(0, 80)), *options)
    before = (tmp_path / "out" / GPS_FILE).read_bytes()
    assert "1 epochs that these" in refused("cggtts", saved(tmp_path / "b.rnx", day.text(0, 50)), *options)
    assert (tmp_path / "out" / GPS_FILE).read_bytes() == before


def test_every_form_of_a_file_gives_the_same_tracks(day, make, nav, tmp_path):
    text = day.text(0, 50)
    expected = make(text)[1]().path.read_bytes()
    note = f">{'4  1':>34}\n{'a remark':60}COMMENT\n"
    forms = {
        "crlf": gzip.compress(text.replace("\n", "\r\n").encode()),
        "z": hatanaka.compress(text.encode(), compression="Z"),
        "joined": (day.text(0, 30) + day.text(30, 50) + note).encode(),
    }
    empty = saved(tmp_path / "empty.nav", nav.read_text().partition("END OF HEADER")[0] + "END OF HEADER\n")
    for name, data in forms.items():
        (path := tmp_path / name).write_bytes(data)
        result("cggtts", path, "--nav", empty, nav, "--position", POSITION, "-o", tmp_path / f"{name}.out")
        assert (tmp_path / f"{name}.out" / GPS_FILE).read_bytes() == expected


@pytest.mark.slow
@pytest.mark.usefixtures("rtklib")
def test_version_2_as_rtklib_writes_it_gives_the_same_tracks(day, make, nav, tmp_path):
    text = day.text(0, 50)
    convert = [shutil.which("convbin"), "-r", "rinex", "-v", "2.11", "-hm", "ESBC"]
    for source, option, name in (
        (saved(tmp_path / "new.rnx", text), "-o", "old.obs"),
        (nav, "-n", "old.nav"),
    ):
        subprocess.run([*convert, option, tmp_path / name, source], check=True, capture_output=True)
    old = make((tmp_path / "old.obs").read_text(), nav=tmp_path / "old.nav")[1]()
    assert differences(old, make(text)[1]()) == pytest.approx([0] * 9, abs=0.11)


def test_version_4_navigation_gives_the_same_tracks(day, make, nav, tmp_path):
    text = re.sub(r"(?m)^([GE][0-9]{2}) (?=2020)", r"> EPH \1 LNAV\n\1 ", nav.read_text())
    other = "> EPH G05 CNAV\nG05 2020 06 25 00 30 00 1.000000000000e-03\n     0.000000000000e+00\n"
    newer = saved(tmp_path / "4.rnx", text.replace("3.05", "4.00", 1) + other)
    assert not differences(make(day.text(0, 50), nav=newer)[1](), make(day.text(0, 50))[1]()).any()


def test_an_unhealthy_satellite_and_one_without_an_ephemeris_have_no_tracks(day, make, nav, tmp_path):
    text = nav.read_text().replace(
        " 0.000000000000e+00-1.117587089539e-08", " 6.300000000000e+01-1.117587089539e-08"
    )
    text = re.sub(r"(?m)^G13 2020.*\n(?: .*\n){7}", "", text)
    summary, tracks = make(day.text(0, 50), nav=saved(tmp_path / "n.rnx", text))
    assert not {5, 13} & set(tracks().tracks["satellite"])
    assert summary["warnings"] == ["left out 1 GPS tracks that have no ephemeris in the navigation files"]


def test_tracks_across_a_step_of_the_clock_are_left_out(day, make):
    stepped = edited_ranges(day.text(30, 80), lambda *_: 1000 * LIGHT_M_PER_NS)
    summary, _ = make(day.text(0, 30) + stepped)
    assert summary["files"][0]["epochs"] == 1
    assert "left out 9 GPS tracks that scatter" in summary["warnings"][0]


def test_a_doubtful_position_is_named(day, nav, tmp_path):
    command = ("cggtts", saved(tmp_path / "a.rnx", day.text(0, 120)), "--nav", nav, "-o", tmp_path / "out")
    summary = result(*command)
    assert "only approximate" in summary["warnings"][0]
    marker = np.array(POSITION.split(","), float)
    assert np.linalg.norm(summary["position_m"]) - np.linalg.norm(marker) == pytest.approx(0.216, abs=0.001)
    (warning,) = result(*command, "--position", POSITION.replace("532589", "532609"))["warnings"]
    assert re.search("put the antenna (19|20|21) m from", warning)
    assert "m from the position given" in refused(*command, "--position", POSITION.replace("5325", "5326"))
    assert "not on the Earth's surface" in refused(*command, "--position", "55.49,8.46,59")
    assert "three numbers" in refused(*command, "--position", "1,2")


def test_wrong_inputs_are_refused_with_their_cause(day, nav, timetransfer, tmp_path):
    def why(text, nav=nav):
        return refused("cggtts", saved(tmp_path / "a.rnx", text), "--nav", nav, "-o", tmp_path / "out")

    text = day.text(0, 50)
    assert "this epoch is cut" in why(text[:-2000])
    assert "this observation is cut" in why(re.sub(r"\nG05  ", "\nG05 ", text, count=1))
    assert "compression is cut" in why(hatanaka.rnx2crx(text)[:-2000])
    assert "the antenna moves" in why(f"{text}>{'2  0':>34}\n")
    assert "time system GLO" in why(text.replace("GPS         TIME OF FIRST", "GLO         TIME OF FIRST"))
    assert "none 30 s apart" in why(day.header + "".join(day.epochs[0:50:2]))
    assert "each needs 390 s" in why(day.text(0, 25))
    assert "one receiver's" in why(text + text.replace("ESBC00DNK", "WTZR00DEU"))
    assert "have no ephemeris" in why(day.text(2000, 2080))
    assert "ephemeris is cut" in why(text, saved(tmp_path / "cut.nav", nav.read_text()[:-200]))
    assert "does not hold RINEX navigation" in why(text, timetransfer / "ppp" / "grg177.sp3.gz")
    assert "is a navigation file" in why(nav.read_text())
    assert not (tmp_path / "out").exists()
