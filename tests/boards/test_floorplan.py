"""Tying cells to tiles. test_bitstreams.py does it to real netlists."""

import pytest

from deepstamp.errors import InputError
from deepstamp_boards.floorplan import nearest_tiles, tie_flip_flop, tie_gearbox
from deepstamp_boards.reset_tree import branch_reset


def netlist(**cells):
    """Each cell is a type and its ports' nets."""
    return {
        "cells": {
            name: {"type": kind, "attributes": {}, "connections": {port: [net] for port, net in nets.items()}}
            for name, (kind, nets) in cells.items()
        },
        "netnames": {"all": {"bits": [2, 3, "0", 4]}},
    }


def places(netlist):
    return {name: cell["attributes"].get("BEL") for name, cell in netlist["cells"].items()}


def test_the_nearest_tile_is_beside_the_pins():
    """nextpnr puts these balls at X0/Y38, X0/Y41 and X0/Y38. Logic starts in column 2."""
    assert nearest_tiles("LFE5U-25F", "CABGA256", ["N4", "R3", "P3"])[0] == "X2/Y38"


def test_a_flip_flop_is_tied_with_its_own_lut():
    design = netlist(lut=("LUT4", {"Z": 2}), flop=("TRELLIS_FF", {"DI": 2, "Q": 3}))
    assert tie_flip_flop(design, "flop", "X2/Y3") == "lut"
    assert places(design) == {"lut": "X2/Y3/SLICEA.K0", "flop": "X2/Y3/SLICEA.FF0"}


@pytest.mark.parametrize("data", ["1", 2, 4], ids=["constant", "shared LUT", "flip-flop"])
def test_any_other_data_passes_unchanged_through_a_new_lut(data):
    design = netlist(
        lut=("LUT4", {"Z": 2}),
        flop=("TRELLIS_FF", {"DI": data, "Q": 3}),
        other=("TRELLIS_FF", {"DI": 2, "Q": 4}),
    )
    feeder = design["cells"][tie_flip_flop(design, "flop", "X2/Y3")]
    assert feeder["connections"] == {"A": [data], "B": ["0"], "C": ["0"], "D": ["0"], "Z": [5]}
    assert int(feeder["parameters"]["INIT"], 2) == 0xAAAA  # the truth table of input A
    assert design["cells"]["flop"]["connections"]["DI"] == [5]
    assert places(design)["lut"] is None


def test_a_gearbox_that_is_not_found_is_an_error():
    with pytest.raises(InputError, match="no register turn"):
        tie_gearbox(netlist(), ["X2/Y2"])


def test_a_branched_reset_reaches_the_same_flip_flops_through_small_nets():
    core = {f"core{n:03}": ("TRELLIS_FF", {"LSR": 2}) for n in range(600)}
    never_reset = {f"fast{n:03}": ("TRELLIS_FF", {"LSR": "0"}) for n in range(700)}
    design = netlist(cleared=("TRELLIS_FF", {"LSR": 3}), **core, **never_reset)
    branch_reset(design)

    cells = design["cells"]
    buffers = {cell["connections"]["Z"][0]: cell for cell in cells.values() if cell["type"] == "LUT4"}
    assert [cell["connections"]["A"] for cell in buffers.values()] == [[2]] * 3
    assert {int(cell["parameters"]["INIT"], 2) for cell in buffers.values()} == {0xAAAA}
    branches = [cells[name]["connections"]["LSR"][0] for name in core]
    assert [branches.count(net) for net in buffers] == [256, 256, 88]
    assert cells["cleared"]["connections"]["LSR"] == [3]
    assert all(cells[name]["connections"]["LSR"] == ["0"] for name in never_reset)
