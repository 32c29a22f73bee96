"""Draws docs/pictures/testbench.png from the trace of `make waves BENCH=chain`.

It makes that trace unless it is given one.
"""

import sys
from pathlib import Path

import numpy as np
import pywellen

from deepstamp.plots import figure
from deepstamp_sim.testbench.__main__ import trace
from deepstamp_sim.testbench.facility import RECORD_CHARACTERS, TOP

PICTURE = Path(__file__).parents[1] / "docs/pictures/testbench.png"
US = 1e6  # ps
HEIGHT = 0.6  # of a high level, in rows
MARK = 3  # the first pulse that the Master sends as a mark
ARROW = {"arrowstyle": "<->", "color": "C3", "shrinkA": 0, "shrinkB": 0}


def read(path):
    """For each pin, the times of its changes in microseconds, and its values."""
    waveform = pywellen.Waveform(str(path))
    pins = {}
    for variable in waveform.all_vars():
        scope, _, name = variable.full_name.partition(".")
        if scope == TOP and name.isidentifier() and not name.endswith("clk"):
            pins[name] = [(time / US, value) for time, value in variable.signal if isinstance(value, int)]
    return pins


def rises(changes):
    return [time for time, value in changes if value == 1]


def draw_rows(axes, pins, names, start, stop, origin=0):
    """Row n has its low level at a height of -n."""
    for row, name in enumerate(names):
        times, values = np.array([*pins[name], (stop, pins[name][-1][1])]).T
        order = np.argsort(times, kind="stable")
        axes.step(
            times[order] - origin, HEIGHT * values[order] - row, where="post", color="C0", linewidth=0.7
        )
    axes.set_xlim(start - origin, stop - origin)
    axes.set_yticks(HEIGHT / 2 - np.arange(len(names)), names, family="monospace")
    axes.tick_params(axis="y", length=0)
    axes.spines[["left", "top", "right"]].set_visible(False)


def note(axes, text, x, y, align="center"):
    axes.text(x, y, text, color="C3", fontsize=9, ha=align, va="center")


def draw_whole_run(axes, pins):
    pulses = rises(pins["pulse"])
    (edge,) = rises(pins["channel3"])
    arrival = min(time for time in rises(pins["light"]) if time > pulses[MARK])
    records = {value.to_bytes(RECORD_CHARACTERS, "big").decode(): time for time, value in pins["record"]}
    (record,) = [text for text in records if text.startswith("#@3")]

    draw_rows(axes, pins, ["pulse", "serial", "link_out0", "light", "channel3", "tx"], -10, pulses[-1] + 178)
    note(axes, "while the Master locks, its packets come late", pulses[1] + 165, -1.2)
    note(axes, "marks: each starts with its pulse", pulses[MARK] + 175, -1.2)
    axes.annotate("", (arrival, -3.7), (edge, -3.7), arrowprops=ARROW)
    note(axes, f"{edge - arrival:.3f} µs from the start bit to the edge", arrival - 8, -3.7, "right")
    axes.annotate(
        f"its record:  {record}",
        (records[record] - 14, -5.03),
        (records[record] - 50, -5.55),
        arrowprops=ARROW | {"arrowstyle": "->", "relpos": (1, 0.5)},
        color="C3",
        fontsize=9,
        ha="right",
        va="center",
    )
    axes.set(ylim=(-5.9, 0.8), xlabel="µs; a second lasts 256 µs here")
    axes.set_title("The whole run", loc="left")


def draw_mark(axes, pins):
    pulse = rises(pins["pulse"])[MARK]
    arrival = min(time for time in rises(pins["light"]) if time > pulse) - pulse
    draw_rows(axes, pins, ["pulse", "link_out0", "light"], pulse - 1, pulse + 11, origin=pulse)
    note(axes, "the start bit rises with the pulse; the packet follows", 0, -0.2, "left")
    axes.annotate("", (0, -1.55), (arrival, -1.55), arrowprops=ARROW)
    note(axes, f"the fibre: {arrival:.3f} µs", arrival / 2, -1.33)
    axes.set(ylim=(-2.2, 0.8), xlabel="µs from the pulse")
    axes.set_title("The first mark", loc="left")


def main(arguments):
    path = Path(arguments[0] if arguments else "build/waves/chain.fst")
    if not arguments:
        trace("chain", None, "icarus", path.parent)
    pins = read(path)
    with figure(PICTURE, (9, 6.2)) as drawn:
        whole, close = drawn.subplots(2, height_ratios=[2, 1])
        draw_whole_run(whole, pins)
        draw_mark(close, pins)
    print(f"Drew {PICTURE}")


if __name__ == "__main__":
    main(sys.argv[1:])
