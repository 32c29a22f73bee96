"""Splits the core's reset into branches, each with a buffer of its own.

A solo board resets thousands of flip-flops. As one net, that can stall nextpnr's router, which searches
across the chip for each of them again and again. A clock network could carry the reset, but nextpnr would
then not time it.
"""

from collections import defaultdict

from .floorplan import Netlist, add_buffer

BRANCH_SIZE = 256  # flip-flops


def branch_reset(netlist: Netlist) -> None:
    """Branches the net that resets the most flip-flops. No flip-flop's behaviour changes."""
    cells = netlist["cells"]
    reset_by = defaultdict(list)
    # In the order of their names, so that a branch serves one part of the design, and stays short.
    for name in sorted(cells):
        if cells[name]["type"] == "TRELLIS_FF":
            connections = cells[name]["connections"]
            (net,) = connections["LSR"]
            if isinstance(net, int):  # not a constant
                reset_by[net].append(connections)

    reset = max(reset_by, key=lambda net: len(reset_by[net]))
    flip_flops = reset_by[reset]
    for number, first in enumerate(range(0, len(flip_flops), BRANCH_SIZE)):
        branch = add_buffer(netlist, f"reset_branch{number}", reset)
        for connections in flip_flops[first : first + BRANCH_SIZE]:
            connections["LSR"] = [branch]
