"""`deepstamp build --fine`, with stand-ins for the tools."""

import json
import os
import re
import subprocess

import pytest

from deepstamp.formats.records import Format
from deepstamp.formats.taps import read_taps
from deepstamp_sim import tools as programs

from ..helpers import cli, refused
from .stand_ins import SDF, line_sdf, slave


def fine(out, *options):
    return *slave(out, "ulx3s-85f"), "--fine", "--inputs", 1, *options


@pytest.fixture
def tools(tools):
    tools["sdf"] = SDF + line_sdf(0, offset=(3000, 4000, 5000)) + line_sdf(10)
    return tools


def test_the_taps_are_written_at_the_typical_corner_and_the_report_has_the_extremes(tools, tmp_path):
    said = cli(*fine(tmp_path, "--seed", 3)).stderr
    taps = read_taps(tmp_path / "taps.json")
    assert (taps.board, taps.seed) == ("ulx3s-85f", 3)
    assert [(lane.lane, lane.offset_ps) for lane in taps.lanes] == [(0, 4000), (10, 7000)]
    assert {lane.taps_ps for lane in taps.lanes} == {tuple(range(0, 63 * 130, 130))}
    assert json.loads((tmp_path / "report.json").read_text())["lines"] == {
        "offset": {"allowed_ns": [2.5, 13.5], "achieved_ns": [3, 8]},
        "length": {"allowed_ns": [4, 12], "achieved_ns": [7.44, 8.68]},
    }
    assert "delay lines' offset: 3.0 to 8.0 ns, 2.5 to 13.5 allowed" in said
    assert json.loads((tmp_path / "build.json").read_text())["design"]["fine"] is True


def test_a_plain_build_leaves_no_taps_of_an_earlier_one(tools, tmp_path):
    assert cli(*fine(tmp_path)).exit_code == 0
    assert cli(*slave(tmp_path)).exit_code == 0
    assert not (tmp_path / "taps.json").exists()


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ({"offset": (2400, 4000, 5000)}, "offset is 2.4 ns, under the 2.5 needed"),
        ({"offset": (9000, 12_000, 13_600)}, "offset is 13.6 ns, over the 13.5 allowed"),
        ({"tap": (64, 130, 140)}, "length is 3.968 ns, under the 4 needed"),
        ({"tap": (120, 130, 194)}, "length is 12.028 ns, over the 12 allowed"),
        ({"taps": 1}, "lane 10 reaches 1 taps"),
    ],
)
def test_a_line_that_could_not_pair_leaves_no_bitstream(line, said, tools, tmp_path):
    assert cli(*fine(tmp_path)).exit_code == 0
    tools["sdf"] = SDF + line_sdf(0) + line_sdf(10, **line)
    assert said in refused(*fine(tmp_path))
    assert not [*tmp_path.rglob("*.bit"), *tmp_path.glob("taps.json")]


@pytest.mark.parametrize(("options", "format"), [((), Format.NATIVE), (("--format", "ascii"), Format.ASCII)])
def test_the_format_is_native_unless_another_is_given(options, format, tools, tmp_path):
    said = cli(*fine(tmp_path, *options)).stderr
    assert tools["design"].settings.format == format
    assert ("has no fine times" in said) == (format != Format.NATIVE)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (
            "slave --board ulx3s-12f",
            "no room for delay lines; choose one of these boards: ecpix5-45f, ecpix5-85f, ulx3s-85f",
        ),
        ("solo --board icepi-zero", "icepi-zero has no room"),
        ("master --board ulx3s-85f", "--fine means nothing to a master"),
    ],
)
def test_it_is_refused_where_it_cannot_work(arguments, said, tools, tmp_path):
    assert said in refused("build", *arguments.split(), "--fine", "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_verilog_leaves_the_chains_to_its_user_and_says_so(tmp_path):
    result = cli("build", "slave", "--board", "verilog", "--fine", "--inputs", 1, "--out", tmp_path)
    assert "has no delay cells" in result.stderr
    source = tmp_path / "deepstamp_slave.v"
    text = source.read_text()
    documented = re.findall(r"^// (input|output) +(\[\d+:0\])? +(line|launch|taps) ", text, re.M)
    assert documented == [("input", "", "line"), ("output", "[1:0]", "launch"), ("input", "[125:0]", "taps")]
    assert "2.5 to 13.5 ns" in text[:6000].replace("\n//", "")
    assert "$signal" not in text
    env = os.environ | {"PATH": programs.search_path("iverilog")}
    subprocess.run(["iverilog", "-g2005", "-tnull", source], env=env, check=True)  # no vendor cell
