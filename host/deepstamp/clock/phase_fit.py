"""The estimator for frames: the phase of the Slave's counter at every instant, as straight lines."""

from functools import cache

import numpy as np

from ..formats.link import COARSE_HZ
from ..formats.native import CYCLE_BITS
from ..formats.records import CYCLE_NS
from ..stats.arrays import Floats, Integers, Mask, Rows, joined
from ..time.scales import COARSE_NS, NS
from .fit import Fit
from .flags import closing_confirmed
from .noise import PARTS, Noise
from .segments import LONGEST_BRIDGE_NS
from .tick_map import rounded, rounded_slope
from .track import BLOCK_PULSES, WINDOW_NS, distinct, last_where
from .windows import MIDDLE, Series, Windows, around, blocks

SHORT_GAP = 4  # periods between two fitted pulses, up to which their block's window serves
FUTURE_OF_GAP_S = 64
_NODE_GROWTH = 1 / 32  # in a gap, a line lasts this fraction of its distance from a pulse
LONGEST_RUN_NS = CYCLE_NS << CYCLE_BITS

# At `elapsed` ns after `start`, the instant plus `phase_ns + offset_ns + elapsed * slope` is the time on
# the scale of the track's places, with an error of `error_ns + elapsed * growth`.
LINE = np.dtype(
    [
        ("start", np.int64),
        ("phase_ns", np.int64),
        ("offset_ns", np.float64),
        ("slope", np.float64),
        ("error_ns", np.float64),
        ("growth", np.float64),
        ("beyond", np.int64),  # the row of the last pulse, if no later one checks this line; otherwise -1
    ]
)


@cache
def _distances(period: int) -> Integers:
    """From a pulse to the ends of the lines in a gap beside it, in ns."""
    distances = [0]
    while distances[-1] < LONGEST_RUN_NS:
        distances.append(distances[-1] + max(period * COARSE_NS // PARTS, int(distances[-1] * _NODE_GROWTH)))
    return np.array(distances)


def _covering(nodes: Integers, start: int, stop: int) -> slice:
    """The nodes of the lines that hold the instants from `start` up to `stop`."""
    first = max(int(np.searchsorted(nodes, start, "right")) - 1, 0)
    return slice(first, int(np.searchsorted(nodes, stop)) + 1)


class PhaseFit:
    """Gives the lines of a track's curve. They are the same whichever instants are asked for."""

    def __init__(self, track: Rows, noise: Noise) -> None:
        self._track = track
        self._noise = noise
        self._series = Series(track, np.flatnonzero(track["fitted"]))
        self._instant = track["instant"][self._series.rows]
        self._period = track["period"][self._series.rows]

    def gaps(self) -> Integers:
        """The rows of the fitted pulses that end a gap too long for a block's window."""
        return np.asarray(self._series.rows[np.append(True, ~self._short())[: len(self._instant)]])

    def _short(self) -> Mask:
        series = self._series
        return np.asarray(
            (np.diff(series.segment) == 0) & (np.diff(series.place) <= SHORT_GAP * self._period[1:])
        )

    def smoothed(self, start: int, stop: int) -> Rows:
        """Lines from the pulses on both sides, for at least the instants from `start` up to `stop`."""
        if not len(self._instant):
            return np.empty(0, LINE)
        first, end = np.searchsorted(self._instant, [start + 1, stop]) - [1, 0]
        pulses = np.arange(first, end)  # each stands for the time until the next; -1 for that before all
        short = np.append(self._short(), False)[pulses]
        parts = [self._bridged(int(pulse), start, stop) for pulse in pulses[~short]]
        for period in distinct(self._period[pulses[short]]):
            parts += self._in_blocks(pulses[short & (self._period[pulses] == period)], period)
        return _in_order(parts)

    def live(self, start: int, stop: int) -> Rows:
        """The same, with no pulse later than the one that ends each period."""
        track = self._track
        first, end = np.searchsorted(track["instant"], [start + 1, stop]) - [1, 0]
        marks = np.arange(max(first, 0), end)
        closed = closing_confirmed(track)[marks]
        parts = []
        for period in distinct(track["period"][marks[closed]]):
            parts += self._up_to_closing(marks[closed & (track["period"][marks] == period)], period)
        confirmed = last_where(track["confirmed"])
        for mark in marks[~closed & (confirmed[marks] >= 0)].tolist():
            parts.append(self._extrapolated(mark, int(confirmed[mark]), start, stop))
        return _in_order(parts)

    def _lines(self, anchor: Integers, slope: Floats, nodes: Integers, phase: Floats, sigma: Floats) -> Rows:
        """From the ends of each line, which are the two rows of the last three arguments."""
        whole_ns, rest_ps = np.divmod(self._series.phase_ps[anchor], 1000)
        length = nodes[1] - nodes[0]
        slope = rounded_slope(slope)
        lines = np.empty(len(length), LINE)
        lines["start"] = nodes[0]
        lines["phase_ns"] = whole_ns
        lines["offset_ns"] = rounded(rest_ps / 1000 + slope * (nodes[0] - self._instant[anchor]) + phase[0])
        lines["slope"] = slope + rounded(phase[1] - phase[0]) / length
        lines["error_ns"] = rounded(sigma[0])
        lines["growth"] = rounded(sigma[1] - sigma[0]) / length
        lines["beyond"] = -1
        return lines

    def _on_grid(
        self, windows: Windows, grid: range, window: Integers, slot: Integers, spans: Integers
    ) -> list[Rows]:
        """Lines for each column of `spans`: its first instant, its last, and the periods between them.

        It begins `slot` periods into `grid`, whose periods are counted from its `window`'s left.
        """
        fit = Fit(self._series, windows, self._noise)
        straight = fit.as_stated & self._noise.is_straight(windows.period)
        found = []
        for parts, wanted in ((1, straight), (PARTS, ~straight)):
            if not len(mine := np.flatnonzero(wanted[window])):
                continue
            seconds = np.arange(grid.start * parts, grid.stop * parts + 1, dtype=np.float64) * (
                windows.period / COARSE_HZ / parts
            )
            phase, variance, _ = fit.at(seconds, wanted)
            counts = spans[2, mine] * parts
            span = np.repeat(mine, counts)
            step = np.arange(len(span)) - np.repeat(np.cumsum(counts) - counts, counts) + [[0], [1]]
            first, last, periods = spans[:, span]
            nodes = first + (last - first) * step // (periods * parts)
            own = window[span]
            at = own * len(seconds) + slot[span] * parts + step
            sigma = np.sqrt(variance.take(at))
            found.append(self._lines(windows.anchor[own], fit.slope[own], nodes, phase.take(at), sigma))
        return found

    def _in_blocks(self, pulses: Integers, period: int) -> list[Rows]:
        windows, window, slot = blocks(self._series, pulses, period)
        periods = -((self._series.place[pulses] - self._series.place[pulses + 1]) // period)
        spans = np.stack([self._instant[pulses], self._instant[pulses + 1], periods])
        return self._on_grid(windows, range(-MIDDLE, BLOCK_PULSES + SHORT_GAP - MIDDLE), window, slot, spans)

    def _up_to_closing(self, marks: Integers, period: int) -> list[Rows]:
        closing = np.searchsorted(self._series.rows, marks + 1)
        windows = around(self._series, closing, self._series.place[closing], period, future=0)
        spans = np.stack([self._track["instant"][marks], self._instant[closing], np.ones_like(marks)])
        return self._on_grid(windows, range(-1, 0), np.arange(len(marks)), np.zeros_like(marks), spans)

    def _along(self, fit: Fit, anchor: int, nodes: Integers, seconds: Floats, doubt: Floats | float) -> Rows:
        """Lines between these instants, which are at those seconds in the fit's one window."""
        if len(nodes) < 2:
            return np.empty(0, LINE)
        phase, variance, _ = fit.at(seconds)
        ends = np.arange(len(nodes) - 1) + np.array([[0], [1]])
        sigma = np.sqrt(variance[0] + doubt**2)
        return self._lines(np.array([anchor]), fit.slope, nodes[ends], phase[0, ends], sigma[ends])

    def _one_sided(self, pulse: int, nodes: Integers, doubt_rate: float, future: int = 0) -> Rows:
        anchor = np.array([pulse])
        windows = around(self._series, anchor, self._series.place[anchor], int(self._period[pulse]), future)
        elapsed = nodes - self._instant[pulse]
        fit = Fit(self._series, windows._replace(every_pulse=True), self._noise)
        lines = self._along(fit, pulse, nodes, elapsed / NS, doubt_rate * np.abs(elapsed))
        if not future:
            lines["beyond"] = self._series.rows[pulse]
        return lines

    def _bridged(self, before: int, start: int, stop: int) -> Rows:
        """The lines from the fitted pulse `before` to the next. Either may be missing."""
        series = self._series
        after = before + 1
        if after == len(self._instant):
            nodes = self._instant[before] + _distances(int(self._period[before]))
            return self._one_sided(before, nodes[_covering(nodes, start, stop)], 0)
        period = int(self._period[after])
        future = FUTURE_OF_GAP_S * COARSE_HZ // period
        if before >= 0 and series.segment[before] == series.segment[after]:
            return self._joined(before, future, start, stop)

        # Each instant is timed from the nearer side. Whichever is wrong, the error can grow to the mismatch.
        switch = max(self._instant[after] - LONGEST_BRIDGE_NS, 0)
        doubt_rate = 0.0
        parts = []
        if before >= 0:
            length = self._instant[after] - self._instant[before]
            switch = max(switch, self._instant[after] - length // 2)
            doubt_rate = self._track["mismatch_ns"][series.rows[after]] / length
            nodes = self._instant[before] + _distances(int(self._period[before]))
            nodes = nodes[_covering(nodes, start, min(stop, switch))]
            lines = self._one_sided(before, nodes, doubt_rate)
            unaware = lines["start"] < self._instant[after] - LONGEST_BRIDGE_NS  # these could not wait
            lines[unaware] = self._one_sided(before, nodes, 0)[unaware]
            parts.append(lines[lines["start"] < switch])
        nodes = self._instant[after] - _distances(period)[::-1]
        nodes = np.append(switch, nodes[nodes > switch])
        parts.append(self._one_sided(after, nodes[_covering(nodes, start, stop)], doubt_rate, future))
        return joined(parts, LINE)

    def _joined(self, before: int, future: int, start: int, stop: int) -> Rows:
        series = self._series
        period = int(self._period[before])
        first, last = self._instant[before : before + 2]
        distances = _distances(period)
        distances = distances[2 * distances < last - first]
        nodes = np.append(first + distances, last - distances[::-1])
        nodes = nodes[_covering(nodes, start, stop)]
        left, right = series.place[[[before], [before + 1]]]
        anchor = np.array([before])
        windows = Windows(left, right, series.segment[anchor], anchor, period, future, every_pulse=True)
        fit = Fit(series, windows, self._noise)
        lines = self._along(
            fit, before, nodes, (nodes - first) / (last - first) * (right - left) / COARSE_HZ, 0
        )
        if not fit.as_stated[0]:
            lines["beyond"] = series.rows[before]
        return lines

    def _extrapolated(self, mark: int, last: int, start: int, stop: int) -> Rows:
        """The lines from a mark to the next, by the pulses up to the row `last`."""
        track = self._track
        pulse = int(np.searchsorted(self._series.rows, last))
        begins = track["instant"][mark]
        ends = track["instant"][mark + 1] if mark + 1 < len(track) else stop
        nodes = begins + _distances(int(track["period"][mark]))
        lines = self._one_sided(pulse, nodes[_covering(nodes, start, min(ends, stop))], 0)
        lines = lines[lines["start"] < ends]

        length = ends - begins
        is_closed = mark + 1 < len(track) and length <= track["period"][mark] * COARSE_NS + WINDOW_NS
        if is_closed and track["usable"][mark + 1]:
            # The closing pulse is out of line. It could have been the clock that moved.
            at_end = self._one_sided(pulse, np.array([ends, ends + 1]), 0)[0]
            miss = (track["phase_ps"][mark + 1] - 1000 * at_end["phase_ns"]) / 1000 - at_end["offset_ns"]
            doubt_rate = abs(miss) / 2 / length
            lines["error_ns"] += doubt_rate * (lines["start"] - begins)
            lines["growth"] += doubt_rate
        return lines


def _in_order(parts: list[Rows]) -> Rows:
    lines = joined(parts, LINE)
    return lines.take(np.argsort(lines["start"], kind="stable")) if len(parts) > 1 else lines
