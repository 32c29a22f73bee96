"""The Kalman filter of a clock with two states, its phase and its frequency."""

from typing import Any, NamedTuple

_new = tuple.__new__  # half the cost of calling `State`, in loops that run once for each point


class State(NamedTuple):
    """A clock's phase `x` and frequency `y`, with their variances `xx` and `yy` and covariance `xy`.

    Each is a number, or an array of them for many filters at once. Any units will do, if `y` is in those
    of `x` for each unit of time. Three noise levels recur: `reading` is the variance of one measurement
    of the phase; `white` and `walk` are the variances that white and random-walk frequency noise add to
    the phase and to the frequency in one unit of time.
    """

    x: Any
    y: Any
    xx: Any
    xy: Any
    yy: Any

    @classmethod
    def through(
        cls, first: float, second: float, step: float, reading: Any, white: Any, walk: Any
    ) -> "State":
        """The state at the second of two measured phases, `step` apart, if nothing else is known."""
        yy = 2 * reading / step**2 + white / step + walk * step / 3
        return cls(x=second, y=(second - first) / step, xx=reading, xy=reading / step, yy=yy)

    def after(self, step: Any, white: Any, walk: Any) -> "State":
        """The state that this one predicts for a time `step` later."""
        x, y, xx, xy, yy = self
        x = x + y * step
        xx = xx + step * (2 * xy + white + step * (yy + walk * (step / 3)))
        xy = xy + step * (yy + walk * (step / 2))
        yy = yy + walk * step
        return _new(State, (x, y, xx, xy, yy))

    def given(self, phase: float, reading: Any) -> "State":
        """This state, corrected by a measurement of the phase at the same time."""
        x, y, xx, xy, yy = self
        gain_x = xx / (xx + reading)
        gain_y = xy / (xx + reading)
        surprise = phase - x
        x = x + gain_x * surprise
        y = y + gain_y * surprise
        yy = yy - gain_y * xy
        xx = gain_x * reading
        xy = gain_y * reading
        return _new(State, (x, y, xx, xy, yy))
