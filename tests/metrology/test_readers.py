"""CGGTTS, RINEX clock files and clock series."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from deepstamp import InputError
from deepstamp.metrology.clocks import read_clock
from deepstamp.metrology.inputs.cggtts import parse_cggtts, read_cggtts
from deepstamp.metrology.inputs.rinex import parse_clock
from deepstamp.metrology.inputs.tracks import Selection
from deepstamp.metrology.series import parse_series

from .clock_files import GPS_S, NS, UNIX_S, cggtts, saved, signed, track

HERE = Path("here")
TRACKS = {
    "javad/57490.cctf": 746,
    "javad/57491.cctf": 758,
    "trimble/57490.cctf": 718,
    "trimble/57491.cctf": 731,
    "GMRX0157.607": 768,
    "GMRX0257.607": 753,
    "GZGTR560.258": 2097,
    "EZGTR60.258": 2236,
}
COMBINED = {506: (81, -1093.416), 507: (86, -1112.302), 508: (79, -1050.809), 509: (78, -1023.326)}
COMBINED |= {
    554: (88, 153.265),
    565: (88, 152.733),
    566: (88, 151.625),
    567: (88, 150.249),
    568: (32, 154.131),
}
RINEX = "\n".join(
    [
        f"{'     3.04           C                   G':65}RINEX VERSION / TYPE",
        f"{'   GPS':65}TIME SYSTEM ID",
        f"{'':65}END OF HEADER",
        "AR DEEP00ITA 2026 03 01 00 00  0.000000  2    0.125000000000D-07  0.200000000000D-10",
        "AR DEEP00ITA 2026 03 01 00 05  0.000000  1   -0.135000000000E-07",
        "",
    ]
)


@pytest.mark.parametrize("name", TRACKS)
def test_real_files_open_whole(timetransfer, name):
    file = read_cggtts(timetransfer / "cggtts" / name)
    assert (len(file.tracks), file.damaged) == (TRACKS[name], 0)


@pytest.mark.parametrize("day", COMBINED)
def test_combined_tracks_modulo_a_second_with_overflowed_lines(timetransfer, day):
    file = read_cggtts(timetransfer / "cggtts" / f"GZSY8259.{day}")
    assert (len(file.tracks), file.tracks["refsys_ns"].mean()) == pytest.approx(COMBINED[day], abs=1e-3)
    assert file.damaged == (day in (506, 507, 509))


@pytest.mark.parametrize(
    ("name", "mean", "sd"), [("GZGTR560.258", -34.117, 4.643), ("EZGTR60.258", -24.708, 3.739)]
)
def test_codes_are_never_mixed(timetransfer, name, mean, sd):
    clock = read_clock(timetransfer / "cggtts" / name, mad_limit=None)
    assert (len(clock), clock.offset_ns.mean(), clock.offset_ns.std(ddof=1)) == pytest.approx(
        (89, mean, sd), abs=1e-3
    )
    assert "also offer" in clock.warnings[-1]


def test_a_wrong_header_checksum_only_warns(timetransfer):
    text = (timetransfer / "cggtts/GMRX0157.607").read_text()
    assert parse_cggtts(text, HERE).warnings == ()
    file = parse_cggtts(text.replace("CKSUM = 16", "CKSUM = F6"), HERE)
    assert len(file.tracks) == 768
    assert file.warnings == ("here: the header's checksum is F6, but its text gives 16",)


def test_a_checksum_with_a_leading_zero_and_a_missing_ionosphere(timetransfer):
    tracks = read_cggtts(timetransfer / "cggtts/javad/57490.cctf").tracks
    (found,) = tracks[(tracks["satellite"] == 20) & (tracks["start_unix_s"] % 86400 == 26 * 60)]
    assert found["refsys_ns"] == -247.4
    assert np.isnan(tracks["msio_ns"]).sum() == 27


def test_versions_01_and_02():
    old = parse_cggtts(cggtts([track(120, -15, "7", None)], "01"), HERE).tracks
    assert old[["system", "satellite", "code", "refsys_ns"]].tolist() == [("G", 7, "L1C", -1.5)]
    lines = [track(120, 20, "7") + " 123", track(120, 30, "107")[:-2] + track(120, 30, "107")[-2:].lower()]
    assert parse_cggtts(cggtts(lines, "02"), HERE).tracks[["system", "satellite"]].tolist() == [
        ("G", 7),
        ("R", 7),
    ]


@pytest.mark.parametrize(
    ("field", "values"),
    [
        ("999", [99.9]),
        ("-0", [0]),
        ("+9999989141", [-1085.9]),
        ("+9999999999", []),
        ("*" * 11, []),
        ("9" * 11, []),
    ],
)
def test_only_nines_that_fill_the_field_are_missing(field, values):
    assert parse_cggtts(cggtts([track(120, field)]), HERE).tracks["refsys_ns"].tolist() == values


def test_an_epoch_is_the_middle_of_its_tracks_in_gps_time(tmp_path):
    lines = [track(86160, 100), track(86160, 120, "G06", length=580), track(87120, 130)]
    clock = read_clock(saved(tmp_path / "a", cggtts(lines)))
    assert (clock.gps_ns // NS - GPS_S).tolist() == [86160 + 340, 87120 + 390]
    assert (clock.known // NS - GPS_S).tolist() == [86160 + 780, 87120 + 780]
    assert (clock.offset_ns[0], clock.sigma_ns[0]) == pytest.approx((11, 1))


def test_days_may_overlap_but_receivers_may_not_mix(tmp_path):
    saved(tmp_path / "1", cggtts([track(120, 10), track(1080, 20)]))
    saved(tmp_path / "2", cggtts([track(1080, 20)]) + cggtts([track(2040, 30)]))
    saved(tmp_path / "README", "notes")
    assert read_clock(tmp_path).offset_ns.tolist() == [1, 2, 3]
    saved(tmp_path / "3", cggtts([track(3000, 40)], cable_ns=5))
    assert "the delays or the reference clock change" in read_clock(tmp_path).warnings[0]
    for text, cause in (
        (cggtts([track(120, 11)]), "two different tracks"),
        (cggtts([], lab="X"), "laboratories"),
    ):
        saved(tmp_path / "3", text)
        with pytest.raises(InputError, match=cause):
            read_clock(tmp_path)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not CGGTTS"),
        (cggtts([]), "no tracks"),
        (cggtts([track(120, 1)])[:100], "no line of titles"),
        (cggtts([track(120, 1)]).replace("= 2E", "= 07"), "version 07"),
        (cggtts([track(120, 1).replace("FF", "FE")]), "line 10: no track passes"),
        (cggtts([track(120, 1, code="L1C")]), "it has G L1C"),
        (RINEX[:-8], "line 5: this clock record is cut"),
        (RINEX.replace("   GPS", "   GLO"), "time system GLO"),
        ("gps_ns,offset_ns\n1456358418,1\n", "line 2: gps_ns is no date"),
        ("second,offset_ns\n1,1\n", "gps_ns or unix_ns"),
        (f"gps_ns,offset_ns\n{GPS_S * NS},1\n{GPS_S * NS},2\n", "two values"),
    ],
)
def test_wrong_files_are_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_clock(saved(tmp_path / "a", text), Selection(code="L3P"))


def test_real_rinex_clocks(timetransfer):
    path = timetransfer / "ppp/COD20352.CLK"
    assert read_clock(path, station="pie1").offset_ns[0] == pytest.approx(-434274.916279, abs=1e-6)
    with pytest.raises(InputError, match="name one with --station"):
        read_clock(path)


def test_rinex_time_systems_and_long_names():
    clock = parse_clock(RINEX, HERE, "DEEP")
    assert (clock.gps_ns // NS - GPS_S).tolist() == [-18, 282]
    assert clock.offset_ns == pytest.approx([12.5, -13.5])
    assert (parse_clock(RINEX.replace("   GPS", "   UTC"), HERE, None).gps_ns // NS - GPS_S).tolist() == [
        0,
        300,
    ]


def test_a_series_in_utc_keeps_its_meaning_through_csv(tmp_path):
    text = f"Unix ns;Offset (ns);reference\n{(UNIX_S + 30) * NS};2,5;clock B\n{UNIX_S * NS};1,5;clock B\n"
    read_clock(saved(tmp_path / "a.csv", text)).write(tmp_path / "b.csv")
    clock = read_clock(tmp_path / "b.csv")
    assert (clock.gps_ns // NS - GPS_S).tolist() == [0, 30]
    assert (clock.offset_ns.tolist(), clock.reference) == ([1.5, 2.5], "clock B")


@given(st.integers(0, 10**6), st.integers(-(5 * 10**9), 5 * 10**9 - 1))
def test_any_track_is_read_back(second, refsys):
    (found,) = parse_cggtts(cggtts([track(second, refsys)]), HERE).tracks
    assert (found["start_unix_s"], found["refsys_ns"]) == (UNIX_S + second, refsys / 10)


@given(st.integers(0, 112), st.sampled_from("0189 -+*G"))
def test_a_changed_character_never_changes_a_value(place, letter):
    line = track(1080, -7093)
    file = parse_cggtts(cggtts([track(120, 5), line[:place] + letter + line[place + 1 :]]), HERE)
    assert file.tracks["refsys_ns"].tolist() == ([0.5] if file.damaged else [0.5, -709.3])


@given(st.integers(0, 400), st.integers(0, 12), st.text("0179 -+.*eE,\nG\xb2", max_size=22))
def test_any_damage_gives_a_result_or_a_message(place, length, junk):
    def hurt(text):
        start = len(text) - 1 - place % len(text)
        return text[:start] + junk + text[start + length :]

    table = f"gps_ns,offset_ns,known_gps_ns\n{GPS_S * NS},1.5,0\n{GPS_S * NS + NS},2.5,0\n"
    with suppress(InputError):
        tracks = parse_cggtts(cggtts([signed(hurt(track(120, 5)[:-2]))]), HERE).tracks
        assert (np.abs(tracks["refsys_ns"]) <= 5e8).all()
    with suppress(InputError):
        assert np.isfinite(parse_clock(hurt(RINEX), HERE, None).offset_ns).all()
    with suppress(InputError):
        assert (np.diff(parse_series(hurt(table), HERE).gps_ns) > 0).all()
