"""A receiver's summary as Prometheus metrics. A value that is unknown or stale has no series."""

from collections.abc import Callable, Iterator
from typing import Any

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from .state import PROBLEMS

_PREFIX = "deepstamp_receiver_"
# By the summary's key: the metric's name, its factor to base units, and its help.
_GAUGES = {
    "satellites": ("satellites", 1, "Satellites in the solution."),
    "clock_bias_ns": ("clock_bias_seconds", 1e-9, "How far the receiver's clock is ahead of satellite time."),
    "clock_drift_ns_per_s": ("clock_drift_ratio", 1e-9, "How fast the clock bias grows."),
    "pulse_offset_ns": (
        "pulse_offset_seconds",
        1e-9,
        "How late the pulse is, by the receiver's own account.",
    ),
    "leap_s": ("leap_seconds", 1, "GPS time minus UTC."),
    "latitude": ("latitude_degrees", 1, "The mean latitude."),
    "longitude": ("longitude_degrees", 1, "The mean longitude."),
    "height_m": ("height_meters", 1, "The mean height above the WGS 84 ellipsoid."),
    "from_stated_m": ("position_error_meters", 1, "The distance from the mean position to the stated one."),
    "noticeable_sideways_m": ("noticeable_sideways_meters", 1, "The smallest sideways move that would show."),
    "noticeable_up_m": ("noticeable_up_meters", 1, "The smallest move up or down that would show."),
    "distance_m": ("moved_meters", 1, "The length of the antenna's latest move."),
}
_COUNTERS = {
    "epochs": "Solutions that the receiver has reported, with or without a fix.",
    "fix_losses": "Times that the receiver has lost its fix.",
    "damaged_messages": "Messages that failed their checksum.",
}


class ReceiverMetrics(Collector):
    """`summary` gives the latest result of `ReceiverState.summary`."""

    def __init__(self, summary: Callable[[], dict[str, Any]]) -> None:
        self._summary = summary

    def collect(self) -> Iterator[Metric]:
        summary = self._summary()
        is_heard = "silent" not in summary["problems"]
        has_fix = is_heard and bool(summary["fix"])
        yield GaugeMetricFamily(f"{_PREFIX}fix", "1 while the receiver reports a fix.", has_fix)
        problem = GaugeMetricFamily(f"{_PREFIX}problem", "1 while there is this problem.", labels=["problem"])
        for name in PROBLEMS:
            problem.add_metric([name], name in summary["problems"])
        yield problem
        for name, text in _COUNTERS.items():
            yield CounterMetricFamily(_PREFIX + name, text, summary[name])
        values = summary | (summary["position"] or {}) | (summary["move"] or {})
        for key, (name, factor, text) in _GAUGES.items():
            if is_heard and values.get(key) is not None:
                yield GaugeMetricFamily(_PREFIX + name, text, values[key] * factor)

    def text(self) -> str:
        """As a scrape gives them."""
        registry = CollectorRegistry()
        registry.register(self)
        return generate_latest(registry).decode()
