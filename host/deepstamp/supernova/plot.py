"""The picture of `snews --plot`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..plots import figure
from .burst import Burst

_SHOWN = 20  # events at the onset


def strength(burst: Burst) -> float:
    """The burst's peak, as a multiple of the threshold."""
    return burst.peak / burst.threshold


def plot(bursts: Sequence[Burst], path: Path, title: str = "") -> None:
    """The strongest burst: the count in the sliding window, and the events at its onset."""
    with figure(path, (8, 6)) as drawn:
        drawn.suptitle(title)
        if not bursts:
            drawn.text(0.5, 0.5, "no burst was found", horizontalalignment="center")
            return
        burst = max(bursts, key=strength)
        whole, onset = drawn.subplots(2)
        t = (burst.around_gps_ns - burst.gps_ns[0]) / 1e9
        own = (burst.gps_ns - burst.gps_ns[0]) / 1e9
        grid = np.linspace(-2 * burst.window_s, max(t[-1], own[-1] + burst.window_s), 2000)
        counts = np.searchsorted(t, grid, "right") - np.searchsorted(t, grid - burst.window_s, "right")
        whole.plot(grid, counts, label=f"events in the last {burst.window_s:g} s")
        whole.axhline(burst.threshold, color="C3", label=f"threshold, {burst.threshold}")
        whole.axhline(burst.background_hz * burst.window_s, color="C2", linestyle=":", label="background")
        whole.axvspan(0, own[-1], color="C1", alpha=0.15, label=f"the burst, {len(own)} events")
        whole.set(xlabel=f"seconds since {burst.first_utc}", ylabel="events")
        whole.legend(loc="upper left")

        reach = max(own[:_SHOWN][-1], 1e-8)
        near = t[np.abs(t) <= reach]
        number = np.arange(len(near)) - np.searchsorted(near, 0) + 1
        onset.plot(near * 1e3, number, "o", markersize=4, label="events")
        earliest, latest = (ns / 1e6 for ns in burst.onset_range_ns)
        onset.axvspan(earliest, latest, color="C1", alpha=0.3, label="where the first event is, at 95%")
        onset.set(
            xlabel="ms since the first event", ylabel="event number", xlim=(-1.1e3 * reach, 1.1e3 * reach)
        )
        onset.locator_params(axis="y", integer=True)
        onset.legend(loc="upper left")
