"""The time of every tick of the free-running counter, as straight pieces."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..events import EVENT, Events, Flag
from ..formats.link import COARSE_HZ, Setup
from ..site.chain import Delays
from .chain import ROUNDING_NS, Curve, bounded_error
from .marks import SAMPLE_NS, SECOND, Mark
from .scales import NS, LeapTable, label_gps_ns, mark_flags
from .segment import JITTER_NS, MAX_RATE, SAWTOOTH_NS, UNKNOWN_SIGMA, Noise
from .stamp import complete

# `ticks` after `start`, the time is `gps_ns` + `offset` + `ticks` * (2 + `slope`) ns, and its
# variance is `variance` + (`error` + `ticks` * `growth`)².
PIECE = np.dtype(
    [(name, np.int64) for name in ("start", "gps_ns", "coarse")]
    + [(name, np.float64) for name in ("offset", "slope", "variance", "error", "growth")]
    + [("bias_ns", np.int32), ("flags", np.uint32)]
)
Pieces = NDArray[np.void]
_STRAIGHT_NS = 0.2  # the Allan deviation times a span's length, below which the span is one piece
_PARTS = 8


class Span(NamedTuple):
    """Ticks that share their flags and their latest mark."""

    start: int
    stop: int
    flags: int
    mark: Mark | None
    count_rate: float | None  # the paper's D, in ns a second
    doubt: tuple[float, float]  # ns to add to the error at each end


def _parts(span: Span, wander: float) -> Iterator[Span]:
    """Between two marks a restless clock leaves the straight line, and its error is largest there."""
    length, (first, last) = span.stop - span.start, span.doubt
    if wander * min(length / SECOND, 1) < _STRAIGHT_NS:
        yield span
        return
    for n in range(_PARTS):
        start, stop = (span.start + length * end // _PARTS for end in (n, n + 1))
        doubt = first + (last - first) * n / _PARTS, first + (last - first) * (n + 1) / _PARTS
        yield span._replace(start=start, stop=stop, doubt=doubt)


def make_pieces(spans: Sequence[Span], curve: Curve | None, noise: Noise, paper_method: bool) -> Pieces:
    """From `curve`; without one, or in the paper's method, from each span's own mark."""
    if curve is None:
        return np.array([_from_mark(span, noise) for span in spans], PIECE)
    spans = [part for span in spans for part in _parts(span, curve.wander)]
    offsets, sigmas = curve.at(np.array([span.start for span in spans] + [spans[-1].stop]))
    offset, sigma, chain = offsets.tolist(), sigmas.tolist(), curve.chain
    floor = ROUNDING_NS**2 + (chain.setup == Setup.UNKNOWN) * UNKNOWN_SIGMA**2
    pieces = []
    for n, span in enumerate(spans):
        mark, length = span.mark, span.stop - span.start
        gps_ns = label_gps_ns(curve.coarse) + (span.start - curve.tick) * SAMPLE_NS
        slope = (offset[n + 1] - offset[n]) / length
        first, last = (math.hypot(sigma[n + end], span.doubt[end]) for end in (0, 1))
        if not paper_method:
            coarse, bias_ns = _raw(mark)
            errors = floor, first, (last - first) / length
            flags = span.flags | mark_flags(chain.setup, chain.scale)
            pieces.append(_Piece(span.start, gps_ns, coarse, offset[n], slope, *errors, bias_ns, flags))
        elif mark is None:
            pieces.append(_from_mark(span, noise))
        else:  # the fit says how far the paper's arithmetic is off
            rate = -slope / (SAMPLE_NS + slope) * NS if span.count_rate is None else span.count_rate
            piece = _counted(span, mark, rate)
            error = piece.gps_ns - gps_ns + piece.offset - offset[n]
            variance = floor + (first**2 + last**2) / 2
            pieces.append(piece._replace(variance=variance, error=error, growth=piece.slope - slope))
    return np.array(pieces, PIECE)


class _Piece(NamedTuple):
    start: int
    gps_ns: int = 0
    coarse: int = 0
    offset: float = 0
    slope: float = 0
    variance: float = 0
    error: float = 0
    growth: float = 0
    bias_ns: int = 0
    flags: int = Flag.NO_TIME.value


def _raw(mark: Mark | None) -> tuple[int, int]:
    if mark is None:
        return 0, 0
    return mark.label, int(math.copysign((abs(mark.shown_ps) + 500) // 1000, mark.shown_ps))


def _counted(span: Span, mark: Mark, rate: float) -> _Piece:
    """The paper's formula. It does not repair a start edge."""
    ticks, slope = span.start - mark.tick, -SAMPLE_NS * rate / (NS + rate)
    flags = span.flags | mark_flags(mark.setup, mark.scale)
    flags |= Flag.BIAS_PREDICTED * (mark.measured_ps is None)
    coarse, bias_ns = _raw(mark)
    gps_ns, offset = label_gps_ns(mark.coarse) + ticks * SAMPLE_NS, ticks * slope - mark.bias_ps / 1000
    return _Piece(span.start, gps_ns, coarse, offset, slope, bias_ns=bias_ns, flags=int(flags))


def _from_mark(span: Span, noise: Noise) -> _Piece:
    mark = span.mark
    if mark is None:
        return _Piece(span.start)
    rate_sigma = math.hypot(noise.receiver, SAWTOOTH_NS * COARSE_HZ / mark.period)
    growth = (MAX_RATE * NS / 3**0.5 if span.count_rate is None else rate_sigma) / SECOND
    edge = bounded_error(mark.setup, mark.uses_bias and mark.measured_ps is not None)
    variance = ROUNDING_NS**2 + JITTER_NS**2 + edge**2 + (mark.setup == Setup.UNKNOWN) * UNKNOWN_SIGMA**2
    piece = _counted(span._replace(flags=span.flags | Flag.SETTLING), mark, span.count_rate or 0)
    return piece._replace(variance=variance, error=(span.start - mark.tick) * growth, growth=growth)


def stamp_ticks(
    ticks: NDArray[np.int64],
    channels: NDArray[np.int8],
    flags: NDArray[np.uint32],
    pieces: Pieces,
    delays: Delays,
    leaps: LeapTable,
) -> Events:
    """`ticks` must not decrease, nor begin before the first piece."""
    counts = np.diff(np.searchsorted(ticks, pieces["start"]), append=len(ticks))

    def each(name: str) -> np.ndarray:
        return np.repeat(pieces[name], counts)

    events = np.empty(len(ticks), EVENT)
    events["channel"], events["ticks"] = channels, ticks
    events["coarse"], events["bias_ns"] = each("coarse"), each("bias_ns")
    elapsed = ticks - each("start")
    events["sigma_ns"] = np.sqrt(each("variance") + (each("error") + elapsed * each("growth")) ** 2)
    ps = np.rint((each("offset") + elapsed * each("slope")) * 1000).astype(np.int64)
    complete(events, each("gps_ns") + elapsed * SAMPLE_NS, ps, flags | each("flags"), delays, leaps)
    return events
