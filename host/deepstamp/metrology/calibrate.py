"""Delays and offsets from measured intervals. See docs/tasks/calibration/index.md."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..errors import InputError
from .readings import ZERO, Estimate, Measured, combine

_LONGEST_PATH_NS = 10**7  # 2000 km of fibre


@dataclass(frozen=True)
class Result:
    """`estimates` are by name, the main one first. `sign` says in words what that one is."""

    estimates: Mapping[str, Estimate]
    sign: str
    inputs: Mapping[str, Measured]
    remarks: tuple[str, ...] = ()

    @property
    def main(self) -> Estimate:
        return next(iter(self.estimates.values()))

    @property
    def warnings(self) -> list[str]:
        given = (text for part in self.inputs.values() for text in part.warnings)
        blind = ("no input has an uncertainty, so the result has none; write values as '5ns +- 0.1ns'",)
        return list(dict.fromkeys((*given, *self.remarks, *blind * (not self.main.sigma_ns))))

    def replacing(self, term: str) -> "Result":
        """This result as a new value of the delay `term`, whose old error then has no part in it."""
        budget_ns = {name: ns for name, ns in self.main.budget_ns.items() if name != term}
        if f"{term} 2" in budget_ns:  # two Slaves of one name: which of them is meant cannot be told
            return self
        main = {next(iter(self.estimates)): Estimate(self.main.ns, budget_ns)}
        return replace(self, estimates={**self.estimates, **main})

    def summary(self) -> dict[str, Any]:
        """As `--json` prints it."""
        summary: dict[str, Any] = {}
        for name, estimate in self.estimates.items():
            summary[f"{name}_ns"] = round(estimate.ns, 6)
            summary["sigma_ns" if estimate is self.main else f"{name}_sigma_ns"] = estimate.sigma_ns
        return summary | {
            "sign": self.sign,
            "budget_ns": dict(self.main.budget_ns),
            "inputs": {name: part.summary() for name, part in self.inputs.items()},
            "warnings": self.warnings,
        }


def _given(**parts: Measured | None) -> dict[str, Measured]:
    return {name: part for name, part in parts.items() if part is not None and part is not ZERO}


def check_path(name: str, ns: float, advice: str) -> None:
    """Refuses a time that no signal could have taken."""
    if not 0 <= ns < _LONGEST_PATH_NS:
        cause = advice if ns < 0 else "check the unit"
        raise InputError(
            f"{name} comes out as {ns:.3f} ns, which no path takes, since it is negative or too long; {cause}"
        )


def fiber_delay(
    total: Measured,
    difference: Measured,
    *,
    sum_cables: Measured = ZERO,
    difference_cables: Measured = ZERO,
    output_delay: Measured | None = None,
    loopback_cable: Measured = ZERO,
) -> Result:
    """A Slave's `fiber_delay`, from the sum of its path and a spare, and its path minus the spare.

    Each of the cables is what they add to that reading. `output_delay`, less `loopback_cable`, is from
    the Slave's link pin to the output at which the measured path ends.
    """
    halves = {"sum": (0.5, total), "sum_cables": (-0.5, sum_cables)}
    path = halves | {"difference": (0.5, difference), "difference_cables": (-0.5, difference_cables)}
    spare = combine(**halves, difference=(-0.5, difference), difference_cables=(0.5, difference_cables))
    inside = {"output_delay": (-1.0, output_delay or ZERO), "loopback_cable": (1.0, loopback_cable)}
    if combine(**inside).ns > 0:
        raise InputError("the Slave's output comes out earlier than its link; check the loop's cable")
    delay = combine(**path, **inside)
    for name, estimate in (("the fibre's delay", delay), ("the spare's delay", spare)):
        check_path(
            name,
            estimate.ns,
            "the sum must exceed the difference and the cables, so check that the readings are not swapped",
        )
    remarks = (
        "nothing was subtracted for the Slave itself; if the measured path ends at its output and not at "
        "its link pin, give --loopback or --output-delay",
    )
    return Result(
        {"delay": delay, "path": combine(**path), "spare": spare},
        "from the Master's pulse pin to the Slave's link pin; added to events' times",
        _given(**{name: part for name, (_, part) in (path | inside).items()}),
        remarks * (output_delay is None),
    )


def two_way(forward: Measured, back: Measured, asymmetry: Measured = ZERO) -> Result:
    """The offset of two clocks and the delay between them, from a pulse sent each way along one path.

    Each of `forward` (near to far) and `back` is the receiver's tag minus the sender's. `asymmetry` is
    the forward path's delay minus the return's.
    """
    offset = combine(**{"forward": (-0.5, forward), "return": (0.5, back), "asymmetry": (0.5, asymmetry)})
    path = combine(**{"forward": (0.5, forward), "return": (0.5, back)})
    check_path("the path's delay", path.ns, "each direction must be the tag on arrival minus that on leaving")
    return Result(
        {"offset": offset, "path": path},
        "the near clock's reading minus the far clock's; add it to the far end's tags",
        _given(**{"forward": forward, "return": back, "asymmetry": asymmetry}),
    )


def pulse_offset(
    reading: Measured,
    *,
    cables: Measured = ZERO,
    before: Measured | None = None,
    after: Measured | None = None,
    reflection: bool = False,
) -> Result:
    """How much later pulse B comes than pulse A, less what the `cables` add.

    `before` and `after` are the same measurement at home, around a carried clock's trip. Their mean is
    subtracted, and half their difference, the most that a steady drift can leave, is an uncertainty.
    With `reflection`, B is A's echo and the result is the cable's delay one way.
    """
    scale, home = 0.5 if reflection else 1.0, _given(before=before, after=after)
    zeros = {name: (-scale / len(home), part) for name, part in home.items()}
    offset = combine(reading=(scale, reading), cables=(-scale, cables), **zeros)
    estimates = {"delay" if reflection else "offset": offset}
    if before and after:
        closure = combine(after=(1, after), before=(-1, before))
        offset = Estimate(offset.ns, {**offset.budget_ns, "closure": scale * math.fabs(closure.ns) / 2})
        estimates = dict.fromkeys(estimates, offset) | {"closure": closure}
    sign = "the time of pulse B (stop) minus that of pulse A (start); positive when B comes later"
    if reflection:
        check_path("the cable's delay", offset.ns, "start on the pulse, and stop on its echo")
        sign = "the cable's delay one way: half the time from the pulse to its echo"
    return Result(estimates, sign, _given(reading=reading, cables=cables) | home)
