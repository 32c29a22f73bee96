"""The pictures of `coincide --plot`."""

from pathlib import Path

import numpy as np

from ..plots import figure
from . import lags
from .grid import Grid, bin_edges
from .groups import Groups
from .pairs import Coincidences


def plot_pairs(found: Coincidences, path: Path, title: str = "") -> None:
    """Draws the histogram of differences, over what chance gives."""
    edges = found.edges_ps / 1000
    with figure(path) as drawn:
        axes = drawn.subplots()
        axes.stairs(found.counts, edges, fill=True, alpha=0.6, label=f"{found.pairs} pairs")
        label = f"{found.accidentals:.4g} expected by chance"
        axes.stairs(found.expected, edges, baseline=None, color="C3", linewidth=1.5, label=label)
        axes.set(title=title, xlabel="A - B (ns)", ylabel="pairs in a bin")
        axes.legend()


def plot_groups(found: Groups, path: Path, title: str = "") -> None:
    """Draws the histogram of spreads, and that of each channel's time less the lowest channel's."""
    events = found.events
    with figure(path, (10, 4.5)) as drawn:
        spreads, differences = drawn.subplots(1, 2)
        drawn.suptitle(f"{title}: {found.coincidences} coincidences of {found.fold} or more channels")
        spreads.stairs(found.counts, found.edges_ps / 1000, fill=True, alpha=0.6)
        spreads.set(xlabel="from the first channel to the last (ns)", ylabel="coincidences in a bin")
        reference, *others = events.channels or [0]
        reference_hits = found.windows.first_hits(events, reference)
        edges_ps = bin_edges(-found.window_ps, found.window_ps, Grid(found.tick_ps), None)
        for channel in others:
            hits = found.windows.first_hits(events, channel)
            both = (hits >= 0) & (reference_hits >= 0)
            counts, _ = np.histogram(
                lags.differences_ps(events, hits[both], events, reference_hits[both]), edges_ps
            )
            differences.stairs(counts, edges_ps / 1000, label=f"channel {channel}")
        differences.set(xlabel=f"time after channel {reference} (ns)")
        if others:
            differences.legend()
