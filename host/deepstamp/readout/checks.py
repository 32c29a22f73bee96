"""One result of `selftest`, and the checks that not every board or wiring allows.

See docs/tasks/selftest.md.
"""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from ..formats.health import Gate
from ..formats.records import TICK_NS, Format
from .evidence import Evidence
from .phases import LEAST_EDGES, measure_spacing

MAX_SPACING_ERROR_NS = 0.5  # a time's true rounding error is then at most 9% above the stated one
_SIGMAS = 3
LONGER = "listen for longer with --seconds"
_GATE_JUMPER = "the jumper from the link output to link_gate"
_FREE_SOURCE = "a 3.3 V signal of 1 to 10 kHz from a generator with a clock of its own"


@dataclass(frozen=True)
class Check:
    """`text` is what was seen and, unless the result is `ok`, what to do.

    A check is `untested` if this run left it open, and `unavailable` if the board or its wiring rules it out.
    """

    name: str
    result: Literal["ok", "failed", "untested", "unavailable"]
    text: str
    values: dict[str, Any] = field(default_factory=dict)

    @property
    def passes(self) -> bool:
        """Whether it lets the board pass."""
        return self.result in ("ok", "unavailable")


def check_link_gate(seen: Evidence) -> Check:
    """Whether the pin that clocks the reference outputs shows the same light as the link."""
    name = "link_gate"
    if not len(seen.health):
        cause = "its gateware is version 1, this is a recording, or commands do not reach it"
        if seen.format == Format.NATIVE:
            cause = "its gateware is version 1"
        return Check(name, "unavailable", f"the board does not report on this pin; {cause}")
    latest = seen.health["gate"][-1]
    faults = int(seen.health["gate_faults"].sum())
    values = {"faults": faults}
    if latest == Gate.STILL:
        return Check(name, "failed", f"the pin never changes; check {_GATE_JUMPER}", values)
    if latest == Gate.OTHER:
        text = f"the pin has another signal than the link; check both ends of {_GATE_JUMPER}"
        return Check(name, "failed", text, values)
    if faults:
        return Check(name, "failed", f"the pin missed {faults} packets; reseat {_GATE_JUMPER}", values)
    if latest != Gate.FOLLOWS:
        return Check(
            name, "unavailable", "no packet has come to compare it with; mend the link first", values
        )
    return Check(name, "ok", "the pin follows the link", values)


def check_phases(seen: Evidence, channel: int | None) -> Check:
    """Whether the two samples of each 4 ns tick are 2 ns apart, going by the free edges on `channel`."""
    name = "phases"
    if channel is None:
        text = (
            f"the test pulse is locked to the samples; put {_FREE_SOURCE} on input N, and give --free-input N"
        )
        return Check(name, "unavailable", text)
    if seen.format != Format.NATIVE:
        text = "only format native shows each sample; use `deepstamp configure PORT --format native`"
        return Check(name, "untested", text)
    parts = [each.times_ns[each.channels == channel] for each in seen.series if each.times_ns is not None]
    samples = np.concatenate([np.empty(0, np.int64), *parts]) // seen.tick_ns
    values: dict[str, Any] = {"channel": channel, "edges": len(samples)}
    if len(samples) < LEAST_EDGES:
        text = f"input {channel} had only {len(samples)} edges; it needs {_FREE_SOURCE}"
        return Check(name, "untested", text, values)
    found = measure_spacing(samples)
    if found is None:
        text = f"the edges on input {channel} keep step with the board's clock; it needs {_FREE_SOURCE}"
        return Check(name, "untested", text, values)

    values |= found._asdict() | {"limit_ns": MAX_SPACING_ERROR_NS}
    text = (
        f"an odd sample follows an even one by {found.spacing_ns:.3f} +- {found.sigma_ns:.3f} ns, from "
        f"{len(samples)} edges; the limit is {TICK_NS / 2:g} +- {MAX_SPACING_ERROR_NS} ns"
    )
    excess_ns = abs(found.spacing_ns - TICK_NS / 2) - MAX_SPACING_ERROR_NS
    if abs(excess_ns) < _SIGMAS * found.sigma_ns:
        return Check(name, "untested", f"{text}, which is too near to tell; {LONGER}", values)
    if excess_ns > 0:
        remedy = "try another frequency, and if this stays, times are coarser than their sigma_ns says"
        return Check(name, "failed", f"{text}; {remedy}", values)
    return Check(name, "ok", text, values)
