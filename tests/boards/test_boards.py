"""The board files, their pin tables and the Verilog export."""

import os
import re
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

from deepstamp_boards import BOARDS, Design, pinout, toolchain
from deepstamp_sim import tools

from ..helpers import cli

DOCS = Path(__file__).parents[2] / "docs"


def test_the_documented_pins_are_current():
    page = (DOCS / "bring-up.md").read_text()
    for table in (pinout.pin_table(), pinout.led_table()):
        assert f"\n\n{table}\n" in page, "paste in what `python -m deepstamp_boards.pinout` prints"


@pytest.mark.parametrize("board", ["ulx3s-85f", "ecpix5-85f"])
def test_a_solo_board_is_constrained_to_the_documented_pins(board, tmp_path):
    toolchain.elaborate(Design(role="solo", clock="10MHz"), BOARDS[board], tmp_path)
    constraints = (tmp_path / toolchain.CONSTRAINTS).read_text()
    located = re.findall(r'COMP "deepstamp_(\w+)_0__io(?:\[(\d)\])?" SITE "(\w+)"', constraints)
    head, _, *rows = (line.split(" | ") for line in pinout.pin_table().splitlines())
    (column,) = (n for n, names in enumerate(head) if board in names)
    documented = {row[0].strip("|` "): re.search(r"\((\w+)\)", row[column])[1] for row in rows}
    assert {name + bit: ball for name, bit, ball in located} == documented
    assert re.findall(r'FREQUENCY PORT "(\w+)" (\d+)', constraints) == [("deepstamp_clock_0__io", "10000000")]


@pytest.mark.parametrize("change", [{"link": "gpio_0:7-"}, {"reference": "gpio_0:22+"}])
def test_a_board_with_a_shared_or_missing_pin_is_refused(change):
    board = BOARDS["ulx3s-12f"]
    with pytest.raises(ValueError, match="pins of its own"):
        replace(board, pins=board.pins | change)


def test_the_verilog_stands_alone_and_documents_every_port(tmp_path):
    assert cli("build", "solo", "--board", "verilog", "--link", "ethernet", "--out", tmp_path).exit_code == 0
    source = tmp_path / "deepstamp_solo.v"
    text = source.read_text()
    top = re.search(r"^module deepstamp_solo\(.*?^endmodule", text, re.S | re.M)[0]
    declared = re.findall(r"^  (input|output) (\[\d+:0\])? ?(\w+);", top, re.M)
    assert len(declared) == 19
    assert sorted(declared) == sorted(re.findall(r"^// (input|output) +(\[\d+:0\])? +(\w+) +\S", text, re.M))
    assert ".py" not in text
    assert '"receiver_baud": 115200' in text[:2000].replace("\n//", "")
    env = os.environ | {"PATH": tools.search_path("iverilog")}
    subprocess.run(["iverilog", "-g2005", "-tnull", source], env=env, check=True)  # no vendor cell
