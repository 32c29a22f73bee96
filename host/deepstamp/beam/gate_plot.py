"""The picture of `beam gate --plot`."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from ..plots import figure
from ..time.text import format_time
from .gate import Decision


def plot(decisions: Sequence[Decision], path: Path) -> None:
    """Each decision by its reason, over the times at which calibration was allowed."""
    zero = decisions[0].at
    spans = [
        ((this.at.monotonic_ns - zero.monotonic_ns) / 1e9, length / 1e9)
        for this, after in pairwise(decisions)
        if (length := min(this.valid_ns, after.at.monotonic_ns - this.at.monotonic_ns))
    ]
    labels = [": ".join(filter(None, (each.reason, each.destination))) for each in decisions]
    rows = sorted(set(labels))
    with figure(path, (8, 3.5)) as drawn:
        axes = drawn.subplots()
        axes.broken_barh(spans, (-0.5, len(rows)), color="C2", alpha=0.25, linewidth=0)
        seconds = [(each.at.monotonic_ns - zero.monotonic_ns) / 1e9 for each in decisions]
        axes.plot(seconds, [rows.index(label) for label in labels], "o", markersize=4)
        axes.set_yticks(range(len(rows)), rows)
        axes.set(
            title="the gate's decisions; calibration was allowed where shaded",
            xlabel=f"seconds since {format_time(zero.unix_ns, 3)}",
            ylim=(-0.5, len(rows) - 0.5),
        )
