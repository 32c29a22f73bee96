"""The figures of `calibrate laser` and `calibrate waveform`."""

from pathlib import Path

import numpy as np

from ..plots import figure
from .echo import Echo
from .laser import LaserRun
from .waveform import TraceDelay


def plot_laser(path: Path, run: LaserRun) -> None:
    """The hits' times before and after equalisation, and each channel's offset."""
    width_ns = max(np.hypot(run.prompt.width_ns, run.tick_ns / np.sqrt(12)), 0.005)
    reach_ns = max(8 * width_ns, 4 * run.width_before_ns)
    edges_ns, bin_ns = np.linspace(-reach_ns, 3 * reach_ns, 241, retstep=True)
    gaussian = np.exp(-0.5 * (edges_ns / width_ns) ** 2) / (width_ns * np.sqrt(2 * np.pi))
    offsets = run.offsets()
    with figure(path, (8, 7)) as drawn:
        times, channels = drawn.subplots(2)
        times.stairs(np.histogram(run.lag_ns - run.mean_lag_ns, edges_ns)[0], edges_ns, label="before")
        times.stairs(np.histogram(run.residual_ns, edges_ns)[0], edges_ns, label="after equalisation")
        times.plot(edges_ns, run.prompt.hits * bin_ns * gaussian, "k:", label="fitted Gaussian")
        times.set(xlabel="time from the prompt peak, ns", ylabel="hits", yscale="log")
        times.set_ylim(0.5, max(2 * run.prompt.hits * bin_ns * gaussian.max(), 2))
        times.set_title(f"width {run.prompt.width_ns:.3f} ± {run.prompt.width_error_ns:.3f} ns")
        times.legend(fontsize="small")
        channels.errorbar(
            offsets["channel"], offsets["offset_ns"], offsets["sigma_ns"], fmt=".", ms=3, lw=0.5
        )
        channels.set(xlabel="channel", ylabel="offset, ns")


def plot_traces(path: Path, found: TraceDelay) -> None:
    """The start of the beam in both traces once aligned, and their correlation around the best delay."""
    alignment = found.alignment
    delay = found.delay
    sign = np.sign(alignment.best.correlation)
    lags = np.arange(len(alignment.correlation)) + 1 - len(alignment.first)
    delays_ns = delay.ns + (lags - alignment.best.lag) * found.step_ns
    reach_ns = max(150 * found.step_ns, 150, 1.3 * delay.sigma_ns)
    first = alignment.first / np.abs(alignment.first).max()
    second = sign * alignment.second / np.abs(alignment.second).max()
    first_ns = found.a.first_ns + found.step_ns * np.arange(len(first))
    second_ns = found.b.first_ns + found.step_ns * np.arange(len(second)) - delay.ns
    begin_ns = first_ns[np.argmax(np.abs(first) > 0.4)]
    with figure(path, (8, 7)) as drawn:
        traces, peaks = drawn.subplots(2)
        traces.plot(first_ns, first, label="A")
        traces.plot(second_ns, second, label="B, moved back by the delay")
        traces.set(xlim=(begin_ns - reach_ns / 2, begin_ns + 1.5 * reach_ns), xlabel="time in trace A, ns")
        traces.set(
            ylabel="signal, filtered and scaled", title=f"delay {delay.ns:.2f} ± {delay.sigma_ns:.2f} ns"
        )
        traces.legend(fontsize="small")
        near = np.abs(delays_ns - delay.ns) <= reach_ns
        peaks.plot(delays_ns[near], sign * alignment.correlation[near], lw=0.8)
        peaks.plot(delay.ns, abs(alignment.best.correlation), "go", label="best")
        if found.rivals_ns:
            peaks.plot(
                found.rivals_ns, [sign * peak.correlation for peak in alignment.rivals], "rx", label="rivals"
            )
        peaks.set(xlabel="delay, ns", ylabel="correlation")
        peaks.legend(fontsize="small")


def plot_echo(path: Path, found: Echo) -> None:
    """The whole trace, and the two edges that were timed."""
    trace = found.trace
    with figure(path, (8, 7)) as drawn:
        panels = drawn.subplot_mosaic([["whole", "whole"], ["pulse", "echo"]])
        panels["whole"].plot(trace.times_ns, trace.samples, lw=0.8)
        panels["whole"].set_title(f"delay {found.delay.ns:.2f} ± {found.delay.sigma_ns:.2f} ns one way")
        for edge in found.rivals:
            panels["whole"].axvline(found.time_ns(edge), color="r", ls=":")
        for name, edge in (("pulse", found.pulse), ("echo", found.echo)):
            near = np.abs(np.arange(len(trace.samples)) - edge.place) <= 6 * found.echo.width
            panels[name].plot(trace.times_ns[near], trace.samples[near], ".-")
            panels[name].set_title(name)
            for panel in (panels["whole"], panels[name]):
                panel.axvline(found.time_ns(edge), color="g", ls="--", lw=0.8)
                panel.set_xlabel("time, ns")
