"""The Master sets up a u-blox that needs it, and leaves any other alone."""

import pytest

from deepstamp_sim.testbench import run
from deepstamp_sim.testbench.runner import BenchModule

from . import ublox_bench


@pytest.mark.sweep(sample=2)
@pytest.mark.parametrize("test", BenchModule.load(ublox_bench.__name__).tests)
def test_the_master_sets_up_only_a_module_that_needs_it(test):
    assert run(ublox_bench.__name__, "verilator", test=test) == [test]
