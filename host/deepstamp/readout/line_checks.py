"""The checks of a fine build's delay lines, and of the second pins that feed them.

See docs/tasks/selftest.md.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..formats.fine import HISTOGRAM_PERIOD_S, LINK_LANE
from ..stats.arrays import Rows
from ..stream.lines.health import LineState, faults_seen, lane_name
from .checks import LONGER, Check

_LEAST_EDGES = 4
_MOST_UNCODED = 0.05  # of the edges, and one more: an edge has no code while its line makes a histogram
_REBUILD = "build with another --seed, and load that"
_FAULTS = {
    LineState.STUCK: f"is stuck: the board's own test edges do not pass through it; {_REBUILD}",
    LineState.SHORT: (
        "is too short: edges run off its end within 4 ns; check the board's core voltage, and that "
        "the bitstream was built for this board"
    ),
    LineState.UNEVEN: f"has a bin that is far too wide, so some taps are dead; {_REBUILD}",
}


def check_lines(lines: Rows, inputs: int, free_input: int | None) -> list[Check]:
    """One check for each of the board's `inputs` and one for its link, or none if it has no `lines`."""
    if not len(lines):
        return []
    by_lane = {int(line["lane"]): line for line in lines}
    checks = []
    for lane in (*range(inputs), LINK_LANE):
        check = _check_line(lane, by_lane.get(lane))
        if check.result == "ok" and lane not in (LINK_LANE, free_input) and inputs > 1:
            blind = f"; to rule out a swap with another input's, use --free-input {lane}"
            check = replace(check, text=check.text + blind)
        checks.append(check)
    return checks


def _check_line(lane: int, line: np.void | None) -> Check:
    name = "line link" if lane == LINK_LANE else f"line {lane}"
    pin = "link_gate" if lane == LINK_LANE else f"channel {lane}'s second pin"
    unmeasured = f"no histogram came, and each line sends one in {HISTOGRAM_PERIOD_S} s; {LONGER}"
    if line is None:
        return Check(name, "untested", unmeasured)

    state = LineState(int(line["state"]))
    edges = int(line["edges"])
    coded = int(line["coded"])
    refused = int(line["refused"])
    values: dict[str, Any] = {
        "state": state.word,
        "edges": edges,
        "coded": coded,
        "refused": refused,
        "tap_ps": round(float(line["tap_ps"]), 1) if np.isfinite(line["tap_ps"]) else None,
    }
    faults = faults_seen(line)
    allowed = 1 + _MOST_UNCODED * edges
    if own_faults := [fault for fault in faults if fault in _FAULTS]:
        return Check(name, "failed", f"the line of {lane_name(lane)} {_FAULTS[own_faults[0]]}", values)
    if edges < _LEAST_EDGES:
        return Check(name, "untested", f"only {edges} edges came; mend any other fault, or {LONGER}", values)
    if edges - coded > allowed:
        text = (
            f"{edges - coded} of {edges} edges had no code: {pin} is unplugged or loose, or is wired to "
            "the wrong signal; check both ends of its jumper"
        )
        return Check(name, "failed", text, values)
    if LineState.DISAGREES in faults or refused > allowed:
        text = (
            f"{refused} of {coded} codes disagree with their 2 ns samples: {pin} is wired to the wrong "
            "signal, or picks up noise; check both ends of its jumper, and keep it short"
        )
        return Check(name, "failed", text, values)
    if state == LineState.UNMEASURED:
        return Check(name, "untested", unmeasured, values)
    return Check(name, "ok", f"{line['tap_ps']:.0f} ps a tap; {pin} saw {coded} of {edges} edges", values)
