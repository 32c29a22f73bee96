"""The picture of `beam probe --plot`."""

from pathlib import Path

import numpy as np

from ..plots import figure
from ..time.text import format_time
from .round_trips import MS, RoundTrips


def plot(trips: RoundTrips, path: Path) -> None:
    """A histogram of the usual round trips, as in the CNGS paper's Figure 2, over every probe in time."""
    times_ms = trips.round_trip_ns / MS
    seconds = (trips.sent_unix_ns - trips.sent_unix_ns[0]) / 1e9
    usual = trips.answered & ~trips.late
    lost = ~trips.answered
    limit_ms = trips.max_delay_ns // MS
    with figure(path, (8, 6)) as drawn:
        histogram, series = drawn.subplots(2)
        histogram.hist(times_ms[usual], bins=60)
        histogram.set(
            title=f"{len(times_ms)} probes: {lost.sum()} lost, {trips.late.sum()} late",
            xlabel="round trip, ms (without the late ones)",
            ylabel="probes",
        )
        series.semilogy(seconds[usual], times_ms[usual], ".", markersize=2, rasterized=True)
        series.plot(seconds[trips.late], times_ms[trips.late], "o", color="C1", label="late")
        top_edge = series.get_xaxis_transform()
        series.plot(
            seconds[lost], np.ones(lost.sum()), "xC3", transform=top_edge, clip_on=False, label="lost"
        )
        series.axhline(limit_ms, color="C2", linestyle="--", label=f"suggested limit, {limit_ms} ms")
        series.set(
            xlabel=f"seconds since {format_time(int(trips.sent_unix_ns[0]), 3)}", ylabel="round trip, ms"
        )
        drawn.legend(loc="outside lower center", ncols=3)
