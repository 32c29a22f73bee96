"""A clock's offset at any time: predicted by its Kalman filter, or smoothed from all points."""

from typing import Any

import numpy as np

from ...stats.arrays import Floats
from ...stats.kalman import State
from .curve import VALUE_TERMS, VARIANCE_TERMS, ClockNoise, Pieces, product, terms


def predictions(states: State, start: Floats, origin: Floats, q1: Any, q2: Any) -> Pieces:
    """What each of an array of states, at the times `origin`, predicts from its `start` on.

    `q1` and `q2` are the last two of `ClockNoise.variances`.
    """
    variance = terms(VARIANCE_TERMS, states.xx, 2 * states.xy + q1, states.yy, q2 / 3)
    return Pieces(start, origin, terms(VALUE_TERMS, states.x, states.y), variance)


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
    filtered = _filtered(t, z, noise)
    steps = np.diff(t)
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
        aa = weight + rest * rest * aa - 2 * rest * gain_y * ab + gain_y * gain_y * bb
        ab = rest * ab - gain_y * bb
        rows.append((a, b, aa, ab, bb))
        bb += step * (2 * ab + step * aa)
        ab += step * aa
        b += step * a
    later = State(*np.array(rows[::-1]).T[:, :, None])

    # The covariance of the phase at any time in an interval with the state at its end.
    with_y = terms(VALUE_TERMS, before.xy, before.yy, q2 / 2)
    with_x = terms(VALUE_TERMS, before.xx, before.xy + q1, 0.0, -q2 / 6) + steps[:, None] * with_y
    ahead = predictions(filtered, t, t, q1, q2)
    ahead.value[:-1] += later.x * with_x + later.y * with_y
    ahead.variance[:-1] -= product(with_x, later.xx * with_x + 2 * later.xy * with_y)
    ahead.variance[:-1] -= later.yy * product(with_y, with_y)

    # Before the first point, the filter is run the other way.
    last = State(*(column[-1:] for column in _filtered(-t[::-1], z[::-1], noise)))
    behind = predictions(last._replace(y=-last.y, xy=-last.xy), np.array([-np.inf]), t[:1], -q1, -q2)
    return Pieces.join([behind, ahead]), (later.x / np.sqrt(later.xx))[:, 0]
