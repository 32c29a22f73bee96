"""What a decoder's summary says of a fine build's delay lines.

docs/reference/line-health.md explains each key.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..formats.fine import LINK_LANE
from ..stats.arrays import Rows
from ..stream.lines.health import CAUSES, COUNTS, LINK_FAULT_EFFECT, LineState, faults_seen, lane_name

_FEW_REFUSED = 1e-3  # of a line's codes; more are worth a warning, even if they never came close together


def summarise_lines(lines: Rows) -> list[dict[str, Any]] | None:
    """An entry for each row of `lines`; None if the stream is not fine."""
    return [_entry(line) for line in lines] or None


def line_warnings(lines: Rows) -> Iterator[str]:
    """One for each line that has had a fault."""
    for line in lines:
        faults = faults_seen(line)
        if not faults and line["refused"] > _FEW_REFUSED * line["coded"]:
            faults = [LineState.DISAGREES]
        if faults:
            state = LineState(int(line["state"]))
            text = (
                f"the delay line of {lane_name(int(line['lane']))} {'has' if state.is_fault else 'had'} a "
                f"fault, so at least {line['edges'] - line['accepted']} of its {line['edges']} edges keep "
                f"their 2 ns time, as sigma_ns shows; {CAUSES[state if state.is_fault else faults[0]]}"
            )
            if line["lane"] == LINK_LANE:
                text += f". Meanwhile {LINK_FAULT_EFFECT}"
            yield text


def _entry(line: np.void) -> dict[str, Any]:
    return {
        "lane": int(line["lane"]),
        "state": LineState(int(line["state"])).word,
        "faults": [fault.word for fault in faults_seen(line)],
        **{name: int(line[name]) for name in COUNTS},
        "offset_ps": [_rounded(value) for value in line["offset_ps"]],
        "offset_sigma_ps": [_rounded(value) for value in line["offset_sigma_ps"]],
        "mean_offset_sigma_ps": _rounded(line["mean_offset_sigma_ps"]),
        "tap_ps": _rounded(line["tap_ps"]),
    }


def _rounded(ps: float) -> float | None:
    return None if np.isnan(ps) else round(float(ps), 1)
