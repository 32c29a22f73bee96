import gzip
import re

import hatanaka
import numpy as np
import pytest

from deepstamp import InputError
from deepstamp.metrology.clocks import read_clock
from deepstamp.metrology.inputs.products import gather
from tests.helpers import cli, refused

from .clock_files import result, saved

NAV, ORBITS, CLOCKS = ["nav.rnx"], ["grg176.sp3", "grg177.sp3"], ["grg177.clk"]
ANTENNAS = ["receiver.atx", "satellites.atx"]
ALL = NAV + ORBITS + CLOCKS + ANTENNAS


@pytest.fixture
def data(timetransfer):
    return timetransfer / "ppp"


def command(data, products, observations=None):
    return (
        "ppp",
        observations or data / "wtzr.rnx.gz",
        "--products",
        *(data / f"{name}.gz" for name in products),
    )


def observed(data):
    return gzip.decompress((data / "wtzr.rnx.gz").read_bytes()).decode()


@pytest.mark.slow
@pytest.mark.usefixtures("rtklib")
def test_two_real_receivers_and_the_link_between_them(data, tmp_path):
    found = result(*command(data, ALL), "-o", tmp_path / "r.csv", "--plot", tmp_path / "r.svg")
    assert (found["mean_ns"], found["std_ns"]) == pytest.approx((-19.593, 0.043), abs=0.002)
    assert (found["epochs"], found["solved_epochs"], found["warnings"]) == (60, 120, [])
    assert read_clock(tmp_path / "r.csv").gps_ns[0] == (2111 * 604800 + 345600 + 1800) * 10**9
    result(*command(data, ALL, data / "wtzz.rnx.gz"), "--code", "C1C", "-o", tmp_path / "z.csv")
    link = result("commonview", tmp_path / "z.csv", tmp_path / "r.csv", "--filter", "none")
    assert (link["mean_ns"], link["std_ns"]) == pytest.approx((168792.258, 0.052), abs=0.002)


@pytest.mark.slow
@pytest.mark.usefixtures("rtklib")
def test_observations_in_two_files_are_one_run(data, tmp_path):
    text = observed(data)
    first, middle = text.index("\n> ") + 1, text.index("> 2020 06 25 00 40")
    saved(tmp_path / "a.rnx", text[:middle])
    saved(tmp_path / "b.rnx", text[:first] + text[middle:])
    found = result(*command(data, ALL, tmp_path))
    assert (found["epochs"], found["mean_ns"]) == pytest.approx((60, -19.593), abs=0.002)


@pytest.mark.slow
@pytest.mark.usefixtures("rtklib")
def test_inputs_whose_absence_shifts_the_clock_are_named(data):
    found = result(*command(data, NAV + ORBITS + CLOCKS))
    assert found["mean_ns"] == pytest.approx(-22.895, abs=0.002)
    assert "no antenna model for the GPS satellites or the antenna LEIAR25.R3" in found["warnings"][0]


@pytest.mark.slow
@pytest.mark.usefixtures("rtklib")
def test_products_of_another_day_are_refused(data):
    assert "cover" in refused(*command(data, NAV + ORBITS), data / "COD20352.CLK")


def test_a_missing_clock_file_is_named(data, tmp_path):
    products = [data / f"{name}.gz" for name in NAV + ORBITS + ANTENNAS]
    (warning,) = gather([data / "wtzr.rnx.gz"], products, tmp_path).warnings
    assert "no RINEX clock file" in warning


def test_inputs_are_checked_before_the_run(data, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "no navigation file" in refused(*command(data, ORBITS + CLOCKS))
    assert "no precise orbits" in refused(*command(data, NAV + CLOCKS))
    assert "does not hold RINEX observations" in refused(*command(data, NAV, data / "nav.rnx.gz"))
    steered = observed(data).replace(f"{'     0':60}RCV CLOCK", f"{'     1':60}RCV CLOCK")
    assert "has been taken out" in refused(*command(data, NAV, saved(tmp_path / "s.rnx", steered)))
    compact = saved(
        tmp_path / "s.crx", f"{'3.0                 COMPACT RINEX FORMAT':60}CRINEX VERS   / TYPE\n"
    )
    assert "Hatanaka or .Z compression is cut" in refused(*command(data, NAV, compact))
    assert "apt install rtklib" in refused(*command(data, NAV + ORBITS))


def unpacked(data, name):
    return gzip.decompress((data / f"{name}.gz").read_bytes()).decode()


@pytest.mark.slow
@pytest.mark.usefixtures("rtklib")
def test_a_clock_file_of_version_3_04_is_used(data, tmp_path):
    lines = []
    for line in unpacked(data, "grg177.clk").splitlines():
        if line.startswith("AS "):
            lines.append(f"{line[:7]}     {line[7:40]}{float(line[40:59]) + 100e-9:19.12E}{line[59:]}")
        else:
            lines.append(f"{line[:60]:65}{line[60:]}".replace("     3.00 ", "3.04      "))
    clocks = saved(tmp_path / "new.clk", "\n".join(lines))
    found = result(*command(data, NAV + ORBITS + ANTENNAS), clocks)
    assert (found["mean_ns"], found["warnings"]) == (pytest.approx(80.407, abs=0.002), [])


@pytest.mark.slow
@pytest.mark.usefixtures("rtklib")
def test_c1w_is_preferred_and_named(data, tmp_path):
    def with_c1w(match):
        c1c = match[0][3:17].strip()
        return match[0][:3] + (f"{float(c1c) - 0.6:14.3f}  " if c1c else " " * 16) + match[0][3:]

    header, end, body = observed(data).partition("END OF HEADER")
    header = header.replace("G   16 C1C C2S C2W C5Q D1C D2S D2W D5Q L1C L2S L2W L5Q S1C", "@")
    header = header.replace("@", "G   17 C1W C1C C2S C2W C5Q D1C D2S D2W D5Q L1C L2S L2W L5Q")
    header = header.replace("       S2S S2W S5Q    ", "       S1C S2S S2W S5Q")
    text = header + end + re.sub(r"(?m)^G.*", with_c1w, body)
    both = saved(tmp_path / "both" / "a.crx", hatanaka.rnx2crx(text))
    found = result(*command(data, ALL, both), "-o", tmp_path / "p1.csv")
    assert (found["mean_ns"], found["codes"]) == (pytest.approx(-24.688, abs=0.002), ["C1W", "C2W"])
    result(*command(data, ALL, both), "--code", "C1C", "-o", tmp_path / "c1.csv")
    (warning,) = result("commonview", tmp_path / "p1.csv", tmp_path / "c1.csv")["warnings"]
    assert "from the code P1 and B from C1" in warning
    with pytest.raises(InputError, match="mixes the codes C1 and P1"):
        read_clock([tmp_path / "p1.csv", tmp_path / "c1.csv"])
    saved(tmp_path / "both" / "b.rnx", observed(data))
    assert "has the codes C1C and C2W, and others C1W" in refused(*command(data, ALL, both.parent))


def test_every_input_that_goes_unused_is_named(data, tmp_path):
    folder = tmp_path / "products"
    saved(folder / "clocks", re.sub(r"(?m)^AS G05.*\n", "", unpacked(data, "grg177.clk")))
    saved(folder / "old", unpacked(data, "grg177.clk").replace("  2020  6 25", "  2020  6 20"))
    saved(folder / "biases.dcb", "CODE'S MONTHLY GPS P1-C1 DCB SOLUTION\n")
    saved(folder / "models", unpacked(data, "satellites.atx").replace(" G07     ", " R07     "))
    products = [folder, *(data / f"{name}.gz" for name in [*NAV, *ORBITS, "receiver.atx"])]
    assert gather([data / "wtzr.rnx.gz"], products, tmp_path).warnings == [
        "not used, having no precise clock: G05",
        "no antenna model for G07: the clock can be several ns off; add an ANTEX file",
        f"not used: 1 files of no kind that is read, such as {folder / 'biases.dcb'}",
        f"not used: 1 files with nothing for GPS at the time of the observations, such as {folder / 'old'}",
    ]


@pytest.mark.slow
@pytest.mark.usefixtures("rtklib")
def test_epochs_in_a_hole_of_the_clock_file_are_left_out(data, tmp_path):
    holed = re.sub(r"(?m)^AS G..  2020  6 25  0 [34].*\n", "", unpacked(data, "grg177.clk"))
    found = result(*command(data, NAV + ORBITS + ANTENNAS), saved(tmp_path / "holed.clk", holed))
    assert found["epochs"] == 20
    assert "left out 40 epochs" in found["warnings"][0]


@pytest.mark.slow
@pytest.mark.usefixtures("rtklib")
def test_the_position_is_the_analysis_centres(data):
    """CODE's clock file gives the marker in mm, 1.5 years earlier: the plate has moved 4 cm since."""
    (line,) = re.findall(r"(?m)^WTZR .*(?=SOLN STA)", (data / "COD20352.CLK").read_text())
    found = result(*command(data, ALL), "--position")
    marker_m = np.array(found["marker_m"])
    assert np.linalg.norm(marker_m - np.array(line.split()[2:], float) / 1000) < 0.15
    assert "decimetres" in found["warnings"][0]
    # Without a model of the antenna, RTKLIB itself finds the phase centre.
    printed = cli(*command(data, [*NAV, *ORBITS, *CLOCKS, "satellites.atx"]), "--position").stdout
    assert np.array(printed.split(","), float) == pytest.approx(found["position_m"], abs=0.03)
    assert np.linalg.norm(found["position_m"] - marker_m) > 0.2
