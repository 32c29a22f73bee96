"""The board files, their pin tables and the Verilog export."""

import os
import re
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

from deepstamp_boards import BOARDS, pinout
from deepstamp_sim import tools

from ..helpers import cli

DOCS = Path(__file__).parents[2] / "docs"


def test_the_documented_pins_are_current():
    page = (DOCS / "reference/pins.md").read_text()
    for table in (pinout.pin_table(), pinout.led_table()):
        assert f"\n\n{table}\n" in page, "paste in what `python -m deepstamp_boards.pinout` prints"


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
    assert len(declared) == 20
    assert sorted(declared) == sorted(re.findall(r"^// (input|output) +(\[\d+:0\])? +(\w+) +\S", text, re.M))
    assert ".py" not in text
    assert "$signal" not in text
    assert '"receiver_baud": 115200' in text[:2000].replace("\n//", "")
    env = os.environ | {"PATH": tools.search_path("iverilog")}
    subprocess.run(["iverilog", "-g2005", "-tnull", source], env=env, check=True)  # no vendor cell
