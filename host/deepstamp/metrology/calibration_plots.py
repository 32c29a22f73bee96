"""The figures of `calibrate`, `counter` and `budget`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..plots import figure
from ..stats.robust import Mask
from ..time.scales import NS
from ..time.text import format_time
from .budget import Budget
from .readings import Readings
from .watch import Watch

_MOST_POINTS = 20_000


def _time_axis(seconds: np.ndarray) -> tuple[np.ndarray, str]:
    larger = ((86400, "days"), (3600, "hours"))
    size, unit = next((each for each in larger if np.ptp(seconds) > 3 * each[0]), (1, "s"))
    return seconds / size, unit


def _bars(axes: Any, sigmas_ns: Mapping[str, float]) -> None:
    axes.bar_label(axes.barh(list(sigmas_ns), list(sigmas_ns.values()), 0.6), fmt="%.3f", padding=3)
    axes.invert_yaxis()
    axes.margins(x=0.15)
    axes.set(xlabel="standard uncertainty (ns)", xlim=(0, None))


def plot_readings(
    path: Path, title: str, logs: Mapping[str, tuple[Readings, Mask]], budget_ns: Mapping[str, float]
) -> None:
    """Each log through time and as a histogram, then what makes up the uncertainty."""
    rows = len(logs) + bool(budget_ns or not logs)
    with figure(path, (8, 0.8 + 2.1 * rows)) as drawn:
        drawn.suptitle(title)
        grid = drawn.add_gridspec(rows, 2, width_ratios=(4, 1))
        for row, (name, (readings, kept)) in enumerate(logs.items()):
            seconds, mean = readings.seconds, readings.ns[kept].mean()
            x, unit = (np.arange(len(kept)), "") if seconds is None else _time_axis(seconds)
            y, thin = readings.ns[kept] - mean, slice(None, None, 1 + len(x) // _MOST_POINTS)
            axes = drawn.add_subplot(grid[row, 0])
            axes.plot(x[kept][thin], y[thin], ".", markersize=3)
            axes.plot(x[~kept], np.full((~kept).sum(), 0.96), "rx", transform=axes.get_xaxis_transform())
            left_out = f"; {(~kept).sum()} left out (x)" * (not kept.all())
            axes.set_title(f"{name}: {mean:.3f} ns{left_out}", loc="left", fontsize="medium")
            axes.set(xlabel=f"time ({unit})" if unit else "reading", ylabel="less the mean (ns)")
            side = drawn.add_subplot(grid[row, 1], sharey=axes)
            side.hist(y, 30, orientation="horizontal")
            side.tick_params(labelleft=False)
        if rows > len(logs):
            _bars(drawn.add_subplot(grid[-1, :]), budget_ns)


def plot_watch(path: Path, watch: Watch) -> None:
    x, unit = _time_axis((watch.unix_ns - watch.unix_ns[0]) / NS)
    with figure(path, (8, 6)) as drawn:
        top, bottom = drawn.subplots(2, sharex=True)
        mean = watch.delay_ns.mean()
        top.errorbar(x, watch.delay_ns - mean, watch.statistical_ns, fmt=".", markersize=3, elinewidth=0.5)
        top.set_ylabel(f"delay less {mean:.3f} ns (ns)")
        top.set_title(f"The watched path; all points share a further {watch.common.sigma_ns:.3f} ns")
        for name, ns in (("loop", watch.loop_ns), ("difference", watch.difference_ns)):
            bottom.plot(x, ns - ns.mean(), ".", markersize=3, label=f"{name}, {ns.mean():.3f} ns")
        since = format_time(int(watch.unix_ns[0]) // NS * NS)
        bottom.set(xlabel=f"time since {since} ({unit})", ylabel="less the mean (ns)")
        bottom.legend()


def plot_budget(path: Path, budget: Budget) -> None:
    total, sigma = budget.total(budget.channel)
    sigmas = {f"{line.name} ({line.added_ns:+.3f} ns)": line.sigma_ns for line in budget.lines}
    if budget.accuracy_ns is not None:
        sigmas["the receiver's own accuracy"] = budget.accuracy_ns
    with figure(path, (8, 1.6 + 0.35 * len(sigmas))) as drawn:
        whose = "Terms common to all channels" if budget.channel is None else f"Channel {budget.channel}"
        drawn.suptitle(f"{whose}: {total:+.3f} ± {sigma:.3f} ns")
        _bars(drawn.subplots(), sigmas)
