"""A robust rate of the Slave's clock, from its phase at the pulses."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

MARGIN_NS = 3.0  # for jitter and for the rounding of Clock Bias
_SMALLEST_PIECE = 3
_LEAST_ON_LINE = 5
_NARROWING = (16, 4, 2, 1)
MAD_TO_SIGMA = 1.4826


@dataclass(frozen=True)
class ClockFit:
    """Rates are in ns a second. The masks have one entry for each pulse."""

    rate: float
    sigma: float  # from the measurement alone
    excess_sigma: float  # from scatter that the measurement does not explain
    isolated: Mask  # cut off from its neighbours by jumps
    doubtful: Mask  # isolated, far from the line, or next to a lasting jump
    bent: bool  # no line describes these pulses: the rate changes more than the oscillator's should


def _median(values: Floats) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def _pieces(time: Floats, phase: Floats, bound: Floats, noisy: Mask, wander: float) -> NDArray[np.intp]:
    """Numbers the runs of pulses between jumps of the phase."""
    gaps, steps = time[1:] - time[:-1], phase[1:] - phase[:-1]
    errors = bound[:-1] + bound[1:] + MARGIN_NS
    order = np.argsort(steps / gaps)
    typical = int(order[np.searchsorted(np.cumsum(gaps[order]), gaps.sum() / 2)])  # median, weighted by time
    surprise = np.abs(steps - steps[typical] / gaps[typical] * gaps)
    limit = errors + (errors[typical] / gaps[typical] + 5 * wander) * gaps
    clear = ~(noisy[:-1] | noisy[1:])
    if np.count_nonzero(clear) >= 8:  # an oscillator may be noisier than it is said to be
        limit = np.maximum(limit, clear * (6 * MAD_TO_SIGMA * _median(surprise[clear])))
    return np.concatenate([[0], np.cumsum(surprise > limit)])


def fit_line(
    time: Floats, phase: Floats, weight: Floats, piece: NDArray[np.intp]
) -> tuple[float, Floats, Floats]:
    """One slope for all pieces, each with its own offset. Returns it, the residuals and the lever arms."""
    total = np.maximum(np.bincount(piece, weight), 1e-300)
    arm = time - (np.bincount(piece, weight * time) / total)[piece]
    rise = phase - (np.bincount(piece, weight * phase) / total)[piece]
    slope = float((weight * arm) @ rise) / max(float((weight * arm) @ arm), 1e-300)
    return slope, rise - slope * arm, arm


def _off_line(time: Floats, phase: Floats, bound: Floats, weight: Floats, rate: float) -> Mask | None:
    """The pulses that one line through most of them leaves out; None if there is no such line."""
    rest, piece = phase - rate * time, np.zeros(len(time), np.intp)
    off = np.abs(rest - _median(rest))
    for slack in _NARROWING:
        near = off <= slack * (bound + 2 * MARGIN_NS)
        if np.count_nonzero(near) < max(_LEAST_ON_LINE, len(time) / 3):
            return None
        _, residual, arm = fit_line(time, phase, weight * near, piece)
        pull = near * weight * (1 / (weight @ near) + arm**2 / ((weight * near) @ arm**2))
        off = np.abs(residual) / np.maximum(1 - pull, 1e-3)  # from the line through the others
    return np.asarray(off > bound + 2 * MARGIN_NS)


def fit_clock(
    time: Floats, phase: Floats, bound: Floats, sigma: Floats, noisy: Mask, wander: float
) -> ClockFit:
    """Fits two or more pulses.

    `time` is in seconds. `phase` is how far the clock is ahead, in ns; each is wrong by at most
    `bound`, and by `sigma` rms. `wander` is the oscillator's Allan deviation in ns a second. Where the link
    was `noisy` most edges may have been moved, so their scatter is never put down to the oscillator.
    """
    time, phase = time - time[0], phase - phase[0]
    piece = _pieces(time, phase, bound, noisy, wander)
    isolated = (np.bincount(piece)[piece] < _SMALLEST_PIECE) & (piece[-1] > 0)
    lasting = (np.diff(piece) > 0) & ~isolated[:-1] & ~isolated[1:]

    weight = sigma**-2
    rate, residual, arm = fit_line(time, phase, weight, piece)
    scatter = 0.0 if noisy.all() else MAD_TO_SIGMA * _median(np.abs(residual[~noisy]))
    far = np.abs(residual) > np.maximum(
        bound + bound.mean() + MARGIN_NS + wander * time[-1], 3.5 * scatter * ~noisy
    )
    if noisy.any():  # moved edges can pass for a piece of their own, so these must all be on one line
        off = _off_line(time, phase, bound, weight, rate)
        if off is None or (off & ~noisy & ~isolated & ~far).any():
            isolated |= noisy
        else:
            if np.bincount(piece, off).max() >= _LEAST_ON_LINE:  # the clock has left the line,
                off |= isolated  # and an edge may have been moved back onto it
            piece, isolated, far, lasting = piece * 0, off, off, lasting & False
    if far.any() or noisy.any():
        weight = weight * ~far
        rate, residual, arm = fit_line(time, phase, weight, piece)

    # Rounding errors are bounded but not independent: at a whole number of cycles a period they
    # form a slow ramp, which tilts the line by about their size over its length.
    leverage, noise = float((weight * arm) @ arm), float(sigma.mean())
    length = float(np.sqrt(12 * leverage / weight.sum()))
    excess = float(np.sqrt(max(weight @ residual**2 / weight.sum() - (1.5 * noise) ** 2, 0)))
    doubtful = isolated | far | np.append(lasting, False) | np.append(False, lasting)
    astray = doubtful & ~noisy
    bent = 2 * excess / length > wander or bool((astray[:-2] & astray[1:-1] & astray[2:]).any())
    error = float(np.hypot(leverage**-0.5, noise / length))
    return ClockFit(rate, error, 6 * excess / length, isolated, doubtful, bent)
