"""The cocotb testbench: both cores, driven and watched at their pins. See docs/tasks/testbench.md.

Times are whole picoseconds from the end of reset.
"""

from .bench import ChainBench, MasterBench, SlaveBench
from .facility import Facility
from .runner import BenchFailed, run
from .short_second import BIT, PERIOD, TICK, at
from .stimulus import packet, short_burst

__all__ = [
    "BIT",
    "PERIOD",
    "TICK",
    "BenchFailed",
    "ChainBench",
    "Facility",
    "MasterBench",
    "SlaveBench",
    "at",
    "packet",
    "run",
    "short_burst",
]
