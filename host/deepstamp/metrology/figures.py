"""The plots of the time-transfer commands."""

from pathlib import Path
from typing import Any

import numpy as np

from ..plots import figure
from ..stats.robust import Floats
from ..time.scales import NS
from .clock_model import ClockModel
from .commonview import Link
from .series import ClockSeries, utc_of
from .stability import Stability


def _hours(axes: Any, series: ClockSeries) -> Floats:
    axes.set_xlabel(f"hours since {utc_of(series.gps_ns[0])}")
    return series.seconds / 3600


def _finish(axes: Any, label: str) -> None:
    axes.set_ylabel(label)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
    if axes.get_yscale() == "linear":
        axes.ticklabel_format(axis="y", useOffset=False)


def plot_link(link: Link, path: Path) -> None:
    with figure(path) as drawn:
        axes, values, summary = drawn.subplots(), link.epochs.offset_ns, link.summary()
        t, kept = _hours(axes, link.epochs), link.kept
        axes.errorbar(t[kept], values[kept], link.epochs.sigma_ns[kept], fmt=".", lw=0.5, label="epochs")
        if np.isfinite(link.smooth).any():
            axes.plot(t, link.smooth, zorder=3, label="Vondrak curve")
        if not kept.all():
            axes.plot(
                t[~kept],
                np.clip(values[~kept], *axes.get_ylim()),
                "rx",
                label="rejected (at the edge if beyond)",
            )
        axes.set_title(f"{summary['mode']}: {summary['mean_ns']:.2f} ± {summary['sigma_ns']:.2f} ns")
        _finish(axes, "clock A - clock B, ns")


def plot_series(series: ClockSeries, path: Path) -> None:
    with figure(path) as drawn:
        axes = drawn.subplots()
        t, values = _hours(axes, series), series.offset_ns
        axes.fill_between(
            t, values - series.sigma_ns, values + series.sigma_ns, alpha=0.2, label="formal sigma"
        )
        axes.plot(t, values, ".", label="epochs")
        axes.set_title(f"{series.name} minus {series.reference}")
        _finish(axes, "offset, ns")


def plot_stability(result: Stability, path: Path) -> None:
    with figure(path) as drawn:
        axes, tau = drawn.subplots(), result.tau_s
        axes.plot(tau, result.deviation, "o", ms=4, label=f"from {result.samples.data}")
        axes.vlines(tau, result.low, result.high, label=f"{result.confidence:.0%} interval")
        if result.fit and result.kind in ("oadev", "adev"):
            fine = np.geomspace(tau[0], tau[-1], 100)
            axes.plot(fine, result.fit.oadev(fine), label="three noise terms")
        axes.set(xscale="log", yscale="log" if result.deviation.all() else "linear", xlabel="tau, s")
        _finish(axes, f"{result.kind.upper()}, {result.unit}")


def plot_model(model: ClockModel, path: Path, scan: dict[str, Floats] | None = None) -> None:
    series, used = model.series, model.used
    fine_s = np.linspace(0, series.seconds[-1], 4000)
    offset, sigma, flags = model.at(series.gps_ns[0] + (fine_s * NS).astype(np.int64))
    misses = series.offset_ns - model.at(series.gps_ns - 1000)[0]
    with figure(path, (8, 9 if scan else 6.5)) as drawn:
        top, middle, *rest = drawn.subplots(3 if scan else 2)
        t, fine = _hours(middle, series), fine_s / 3600
        top.sharex(middle)
        top.plot(t[used], series.offset_ns[used], ".", ms=3, label="measured")
        top.plot(fine, np.where(flags == 0, offset, np.nan), label=model.method.name)
        top.set_title(f"the clock minus {series.reference}")
        _finish(top, "offset, ns")
        middle.plot(t[used], misses[used], ".", ms=3, label="measured - estimate")
        if len(usual := np.abs(misses[used & np.isfinite(misses)])):
            reach = max(2 * float(np.quantile(usual, 0.95)), 2 * float(np.nanmedian(sigma)), 1e-3)
            middle.set_ylim(-reach, reach)
        middle.fill_between(fine, -sigma, sigma, color="C1", alpha=0.4, label="the estimate's sigma")
        if not used.all():
            middle.plot(
                t[~used], np.clip(misses[~used], *middle.get_ylim()), "rx", clip_on=False, label="outliers"
            )
        if flags.any():
            across = middle.get_xaxis_transform()
            middle.fill_between(
                fine, 0, 1, flags != 0, color="0.85", zorder=0, transform=across, label="flagged"
            )
        _finish(middle, "ns")
        if scan:
            rest[0].plot(scan["window_s"], scan["prediction_ns"], "o-", label="miss at unseen points")
            rest[0].plot(scan["window_s"], scan["expected_ns"], "s-", label="the estimate's sigma")
            rest[0].set(xscale="log", yscale="log", xlabel="window, s")
            _finish(rest[0], "rms, ns")
