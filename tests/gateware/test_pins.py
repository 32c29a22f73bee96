"""Runs every module of the testbench's benches on both simulators.

`make test` runs each on one simulator, which is mostly Verilator, and `make soak` on the other.
"""

import random

import pytest

from deepstamp_sim.testbench import benches, run
from deepstamp_sim.testbench.runner import BenchModule
from deepstamp_sim.testbench.simulators import SIMULATORS

MODULES = [module for modules in benches.modules().values() for module in modules]
# `slave_inputs` takes longer to compile for Verilator than to run on Icarus. `slave_fine` is slow on both.
IN_MAKE_TEST = {"slave_inputs": "icarus", "slave_fine": None}


def cases():
    for module in MODULES:
        name = module.rpartition(".")[2]
        for simulator in SIMULATORS:
            marks = [pytest.mark.xdist_group(simulator)]
            if simulator != IN_MAKE_TEST.get(name, "verilator"):
                marks.append(pytest.mark.soak)
            yield pytest.param(simulator, module, id=f"{simulator}-{name}", marks=marks)


@pytest.mark.parametrize(("simulator", "module"), list(cases()))
def test_pins(simulator, module):
    assert run(module, simulator)


def test_a_sample_of_the_masters_bench_on_icarus():
    """Icarus runs the Slave's bench above, and the chain's in the test of `make waves`."""
    module = BenchModule.load(f"{benches.__name__}.master")
    test = random.Random(0).choice(module.tests)
    assert run(module.name, "icarus", test=test) == [test]


@pytest.mark.xdist_group("verilator")
def test_boards_of_the_first_release_work_with_todays():
    assert len(run("tests.gateware.released_link_bench", "verilator")) == 2
