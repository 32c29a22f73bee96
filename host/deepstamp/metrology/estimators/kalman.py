"""The two-state clock model, phase and frequency: its Kalman filter and its smoother."""

from typing import Any, NamedTuple

import numpy as np

from ...stats.robust import Floats
from .curve import VALUE_TERMS, VARIANCE_TERMS, ClockNoise, Pieces, product, terms


class State(NamedTuple):
    """Phase (ns), frequency (ns/s) and their covariance. Each is a number, or an array of them."""

    x: Any
    y: Any
    xx: Any
    xy: Any
    yy: Any

    @classmethod
    def through(cls, first: float, second: float, step: float, r: Any, q1: Any, q2: Any) -> "State":
        """All that two measurements say, at the second."""
        yy = 2 * r / step**2 + q1 / step + q2 * step / 3
        return cls(second, (second - first) / step, r, r / step, yy)

    def after(self, t: Any, q1: Any, q2: Any) -> "State":
        x, y, xx, xy, yy = self
        grown = xx + t * (2 * xy + q1 + t * (yy + q2 * (t / 3)))
        return State(x + y * t, y, grown, xy + t * (yy + q2 * (t / 2)), yy + q2 * t)

    def given(self, z: float, r: Any) -> "State":
        x, y, xx, xy, yy = self
        gain_x, gain_y, surprise = xx / (xx + r), xy / (xx + r), z - x
        return State(x + gain_x * surprise, y + gain_y * surprise, gain_x * r, gain_y * r, yy - gain_y * xy)

    def onwards(self, start: Floats, origin: Floats, q1: Any, q2: Any) -> Pieces:
        """The prediction from each of an array of states."""
        variance = terms(VARIANCE_TERMS, self.xx, 2 * self.xy + q1, self.yy, q2 / 3)
        return Pieces(start, origin, terms(VALUE_TERMS, self.x, self.y), variance)


def _filtered(t: Floats, z: Floats, noise: ClockNoise) -> State:
    r, q1, q2 = noise.variances
    second = State.through(z[0], z[1], t[1] - t[0], r, q1, q2)
    # A wide prior about the first slope: a flat one would cost the smoother its digits.
    states = [State(z[0], second.y, r, 0.0, 1e4 * second.yy)]
    for step, value in zip(np.diff(t).tolist(), z[1:].tolist(), strict=True):
        states.append(states[-1].after(step, q1, q2).given(value, r))
    return State(*np.array(states).T)


def smooth(t: Floats, z: Floats, noise: ClockNoise) -> tuple[Pieces, Floats]:
    """The Rauch-Tung-Striebel estimate at any time from two or more points.

    Also, for each interval, the evidence in sigmas that the phase stepped in it.
    """
    _, q1, q2 = noise.variances
    filtered, steps = _filtered(t, z, noise), np.diff(t)
    before = State(*(column[:-1] for column in filtered))
    predicted = before.after(steps, q1, q2)

    # Backwards, in the form that inverts no matrix: what later points add to each predicted state.
    spread = predicted.xx + noise.variances[0]
    columns = (
        steps,
        (z[1:] - predicted.x) / spread,
        1 / spread,
        predicted.xx / spread,
        predicted.xy / spread,
    )
    a = b = aa = ab = bb = 0.0
    rows = []
    for step, pull, weight, gain_x, gain_y in np.array(columns).T[::-1].tolist():
        rest = 1 - gain_x
        a = pull + rest * a - gain_y * b
        aa, ab = (
            weight + rest * rest * aa - 2 * rest * gain_y * ab + gain_y * gain_y * bb,
            rest * ab - gain_y * bb,
        )
        rows.append((a, b, aa, ab, bb))
        b, ab, bb = b + step * a, ab + step * aa, bb + step * (2 * ab + step * aa)
    later = State(*np.array(rows[::-1]).T[:, :, None])

    # The covariance of the phase at any time in an interval with the state at its end.
    with_y = terms(VALUE_TERMS, before.xy, before.yy, q2 / 2)
    with_x = terms(VALUE_TERMS, before.xx, before.xy + q1, 0.0, -q2 / 6) + steps[:, None] * with_y
    ahead = filtered.onwards(t, t, q1, q2)
    ahead.value[:-1] += later.x * with_x + later.y * with_y
    ahead.variance[:-1] -= product(with_x, later.xx * with_x + 2 * later.xy * with_y)
    ahead.variance[:-1] -= later.yy * product(with_y, with_y)

    # Before the first point, the filter is run the other way.
    last = State(*(column[-1:] for column in _filtered(-t[::-1], z[::-1], noise)))
    behind = last._replace(y=-last.y, xy=-last.xy).onwards(np.array([-np.inf]), t[:1], -q1, -q2)
    return Pieces.join([behind, ahead]), (later.x / np.sqrt(later.xx))[:, 0]
