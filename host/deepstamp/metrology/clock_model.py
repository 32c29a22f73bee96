"""From a clock series to its offset, uncertainty and flags at any time. See docs/tasks/correct.md."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..events import Flag
from ..stats.arrays import Floats, Integers
from ..stats.kalman import State
from ..tables import flag_words
from ..time.scales import NS
from .estimators import polynomials, smoother
from .estimators.curve import NO_PIECES, VALUE_TERMS, ClockNoise, Pieces, horner
from .estimators.drift import Drift
from .estimators.follower import LIMIT_SIGMAS, WARM_UP, Followed, follow
from .series import GAP_STEPS, ClockSeries, utc_column, utc_of

METHODS = ("smoother", "kalman", "offline", "online", "interpolate")
CAUSAL = ("kalman", "online")
DEGREES = {"offline": 2, "online": 1}
WINDOW_S = 10800.0
_FAINT_SIGMAS = 2.0  # the flag for a small step reaches as far as this much evidence of it

_Span = tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class Method:
    """How to estimate the clock.

    docs/tasks/correct.md describes each option. `noise` is learnt if not given.
    """

    name: str = "smoother"
    window_s: float | None = None
    degree: int | None = None
    prefit_s: float | None = None
    latency_s: float = 0.0
    max_holdover_s: float = 86400.0
    noise: ClockNoise | None = None
    refit_s: float | None = None

    def __post_init__(self) -> None:
        if self.name not in METHODS:
            raise InputError(f"--method is {self.name}; choose from {', '.join(METHODS)}")
        if self.name not in DEGREES and (self.window_s, self.degree) != (None, None):
            raise InputError(f"--window and --degree are for --method offline or online, not {self.name}")
        if self.degree not in (None, 1, 2, 3):
            raise InputError(f"--degree is {self.degree}; choose from 1, 2, 3")
        if self.latency_s < 0 or (self.latency_s and not self.causal):
            raise InputError("--latency must not be negative, and is for --method kalman or online")
        lengths = {
            "--window": self.window_s,
            "--prefit": self.prefit_s,
            "--refit": self.refit_s,
            "--max-holdover": self.max_holdover_s,
        }
        for option, seconds in lengths.items():
            if seconds is not None and not seconds >= 1:
                raise InputError(f"{option} must be at least 1s")

    @property
    def causal(self) -> bool:
        return self.name in CAUSAL

    @property
    def polynomial(self) -> tuple[float, int]:
        """The window and the degree."""
        return self.window_s or WINDOW_S, self.degree or DEGREES[self.name]


DEFAULT_METHOD = Method()


class ClockModel:
    """The clock minus its reference, as `method` estimates it from `series`.

    A causal method's offsets and sigmas use only points that had arrived. Flags use the whole series.
    """

    def __init__(self, series: ClockSeries, method: Method = DEFAULT_METHOD) -> None:
        if len(series) < 2:
            raise InputError(
                f"{series.name} has one epoch; a clock's rate needs at least two, so give a longer series"
            )
        self.series, self.method, self.warnings = series, method, list(series.warnings)
        self._t, self._zero = series.seconds, int(series.gps_ns[0])
        self._known = np.maximum.accumulate((series.known - self._zero) / NS) + method.latency_s
        self.drift: float | None = None  # of the fractional frequency, per second, by the latest fit
        self._fits: Drift | None = None

        self._followed = self._follow(series.offset_ns)
        self.pieces = self._estimate(self._followed, series.offset_ns)
        if method.causal and len(series) >= WARM_UP:
            early = series.offset_ns[: WARM_UP - 1]
            self._splice(self._estimate(self._follow(early), early), self.pieces, WARM_UP - 1)
        if length_s := method.prefit_s or method.refit_s:
            self._prefit(length_s)

        self.noise, self.used = self._followed.noise, self._followed.segment >= 0
        self.steps, self.gaps = self._find_steps(), self._find_gaps()
        self._unsettled = -math.inf
        if len(series) < WARM_UP and not method.noise:
            self._unsettled = math.inf
            self.warnings.append(
                f"{len(series)} epochs are too few to learn the clock's noise, so sigma_ns assumes a "
                "rubidium and events are flagged settling; give a longer series, or --measurement-noise"
            )
        elif method.causal and not method.noise:
            self._unsettled = self._known[WARM_UP - 1]

    def _follow(self, z: Floats) -> Followed:
        noise = self.method.noise or (ClockNoise() if len(z) < WARM_UP else None)
        return follow(self._t[: len(z)], z, noise)

    def _splice(self, early: Pieces, late: Pieces, point: int) -> None:
        moment = self._known[point]
        self.pieces = Pieces.join([early.take(early.start < moment), late.take(late.start >= moment)])

    def _estimate(self, followed: Followed, z: Floats) -> Pieces:
        """What a series states of its error, beyond the scatter that it shows, does not average away."""
        pieces, stated = self._fit(followed, z), self.series.sigma_ns[: len(z)] ** 2
        counted = np.isfinite(stated) & (followed.segment >= 0)
        so_far = np.cumsum(np.where(counted, stated, 0)) / np.maximum(np.cumsum(counted), 1)
        if self.method.causal:
            hidden = (so_far - followed.variances[:, 0])[followed.ready]
        else:
            hidden = so_far[-1] - followed.noise.variances[0]
        pieces.variance[:, 0] += np.maximum(hidden, 0)
        return pieces

    def _fit(self, followed: Followed, z: Floats) -> Pieces:
        t, name, parts = self._t[: len(z)], self.method.name, [NO_PIECES]
        if name == "kalman":
            ready = np.flatnonzero(followed.ready)
            _, q1, q2 = followed.variances[ready].T
            return smoother.predictions(
                State(*followed.states[ready].T), self._known[ready], t[ready], q1, q2
            )
        segments = self._segments(followed)
        for n, points in enumerate(segments):
            times, values = t[points], z[points]
            if name == "online":
                for last in np.flatnonzero(followed.ready[points]):
                    so_far, point = slice(last + 1), points[last]
                    noise = followed.variances[point]
                    piece = polynomials.trailing(
                        times[so_far], values[so_far], noise, *self.method.polynomial
                    )
                    parts.append(replace(piece, start=self._known[[point]]))
                continue
            if name == "smoother":
                pieces, _ = smoother.smooth(times, values, followed.noise)
            elif name == "offline":
                pieces = polynomials.blockwise(times, values, followed.noise, *self.method.polynomial)
            else:
                pieces = polynomials.interpolate(times, values, followed.noise)
            if n:  # the step could be anywhere between the segments
                pieces.start[0] = (t[segments[n - 1][-1]] + times[0]) / 2
            parts.append(pieces)
        return Pieces.join(parts)

    @staticmethod
    def _segments(followed: Followed) -> list[NDArray[np.intp]]:
        used = np.flatnonzero(followed.segment >= 0)
        return np.split(used, np.flatnonzero(np.diff(followed.segment[used])) + 1)

    def _prefit(self, length_s: float) -> None:
        """Takes out the drift of the first days, and of later ones too, and puts it back into the pieces."""
        t = self._t
        z = self.series.offset_ns
        count = int(np.searchsorted(t, length_s))
        option = "--prefit" if self.method.prefit_s else "--refit"
        if count == len(t) and self.method.causal:
            self.warnings.append(
                f"the series ends within {option}, so no drift was removed; give a longer series, or "
                "shorten that option"
            )
            return
        if count < WARM_UP:
            raise InputError(
                f"{option} covers {count} epochs; a drift needs at least {WARM_UP}, so lengthen it"
            )
        points = max(self._segments(self._follow(z[:count])), key=len)
        fits = Drift.first(min(count, len(t) - 1), np.polyfit(t[points], z[points], 2)[0])
        if self.method.refit_s:
            fits = fits.refitted(t, z, self._followed, length_s, self.method.refit_s)
        self._fits = fits
        self.drift = 2 * float(fits.quadratics[-1, 2]) / NS
        rest = z - fits.at_points(t)
        self._followed = self._follow(rest)
        pieces = fits.added_to(self._estimate(self._followed, rest), self._known if self.method.causal else t)
        if self.method.causal:
            self._splice(self.pieces, pieces, count)
        else:
            self.pieces = pieces

    def _find_steps(self) -> list[_Span]:
        """Where the clock stepped, or may have; for a causal method, until it had caught up."""
        t, followed, segments = self._t, self._followed, self._segments(self._followed)
        z = self.series.offset_ns - (self._fits.at_points(t) if self._fits else 0)
        ends = self._known if self.method.causal else t
        spans = []
        if segments[0][0] > 0:
            spans.append((-math.inf, ends[max(segments[0][0], (WARM_UP - 1) * self.method.causal)]))
        for n, points in enumerate(segments):
            if n:
                caught_up = points[followed.ready[points]][0] if self.method.causal else points[0]
                spans.append((t[segments[n - 1][-1]], ends[caught_up]))
            # A step too small to surprise the filter at one point still shows in all the points after it.
            evidence = np.abs(smoother.smooth(t[points], z[points], self.noise)[1])
            edges = np.flatnonzero(np.diff(evidence > _FAINT_SIGMAS, prepend=False, append=False))
            for first, last in edges.reshape(-1, 2):
                if evidence[first:last].max() > LIMIT_SIGMAS:
                    spans.append(self._reach(t[points[first]], ends[points[last]]))
            # Two points off in a row may be a step there and back.
            spans += [(t[points[i]], t[points[i + 1]]) for i in np.flatnonzero(np.diff(points) > 2)]
        if segments[-1][-1] < len(t) - 1:  # nothing yet tells whether the last points are outliers
            spans.append((t[segments[-1][-1]], math.inf))
        return sorted(spans)

    def _reach(self, start: float, stop: float) -> _Span:
        """A polynomial spreads a step that it does not know of over its window."""
        window = self.method.polynomial[0] if self.method.name in DEGREES else 0
        return start - window * (not self.method.causal), stop + window

    def _find_gaps(self) -> list[_Span]:
        t, known, usual = self._t[self.used], self._known[self.used], GAP_STEPS * self.series.step_s
        long = np.flatnonzero(np.diff(t) > usual)
        return list(zip(t[long], (known if self.method.causal else t)[long + 1], strict=True))

    def at(self, gps_ns: Integers) -> tuple[Floats, Floats, NDArray[np.uint32]]:
        """The offset in ns, its sigma and the flags. Where there is none, NaN and `no_time`."""
        t, method = (gps_ns - self._zero) / NS, self.method
        offset, sigma = self.pieces.at(t)
        used = self._t[self.used]
        if method.causal:
            age = t - used[np.maximum(np.searchsorted(self._known[self.used], t, "right") - 1, 0)]
            beyond = t > self._known[self.used][-1] + GAP_STEPS * self.series.step_s
        else:
            after = np.clip(np.searchsorted(used, t), 1, len(used) - 1)
            age = np.minimum(np.abs(t - used[after - 1]), np.abs(t - used[after]))
            beyond = (t < used[0] - self.series.step_s) | (t > used[-1] + self.series.step_s)
        timeless = np.isnan(offset) | (age > method.max_holdover_s)
        flags = (
            Flag.HOLDOVER.value * (beyond | _within(t, self.gaps))
            | Flag.TIME_STEP.value * _within(t, self.steps)
            | Flag.SETTLING.value * (t < self._unsettled)
        )
        offset[timeless] = sigma[timeless] = np.nan
        return offset, sigma, np.where(timeless, Flag.NO_TIME.value, flags).astype(np.uint32)

    def at_reading(self, local_ns: Integers) -> tuple[Floats, Floats, NDArray[np.uint32]]:
        """As `at`, for the moments at which the clock itself read `local_ns`."""
        offset, _ = self.pieces.at((local_ns - self._zero) / NS)
        for _ in range(2 if np.abs(self.series.offset_ns).max() > 1e6 else 1):
            result = self.at(local_ns - np.round(np.nan_to_num(offset).clip(-1e15, 1e15)).astype(np.int64))
            offset = result[0]
        return result

    def least_sigma_ns(self, gps_ns: Integers) -> Floats:
        """The least uncertainty that a corrected event can have at each of these times."""
        return np.zeros(len(gps_ns))

    def coefficients(self) -> dict[str, Any]:
        """Columns for a DAQ, on the clock's own readings.

        From `from_ns` on, subtract `c0 + c1 t + c2 t² + c3 t³` ns, with `t = (reading - origin_ns) / 1e9`.
        """
        pieces = self.pieces
        whole = np.column_stack([pieces.origin, pieces.value])
        pieces = pieces.take(np.append(True, (whole[1:] != whole[:-1]).any(axis=1)))
        start = np.where(np.isfinite(pieces.start), pieces.start, -self.series.step_s)
        start_ns, origin_ns = (self._zero + np.round(s * NS).astype(np.int64) for s in (start, pieces.origin))
        ahead_ns = horner(pieces.value, np.arange(len(start)), start - pieces.origin)
        values = pieces.value / (1 + pieces.value[:, 1:2] / NS) ** np.arange(VALUE_TERMS)
        _, sigma, flags = self.at(start_ns + 1000)
        from_ns = start_ns + np.round(ahead_ns).astype(np.int64)
        columns = {
            "from_ns": from_ns,
            "origin_ns": origin_ns + np.round(values[:, 0]).astype(np.int64),
            **{f"c{power}": values[:, power] for power in range(VALUE_TERMS)},
            "sigma_ns": np.round(sigma, 3),
            "flags": flag_words(flags),
            "utc": utc_column(start_ns),
        }
        if self.method.causal:  # so that a DAQ sees for itself when new rows have stopped coming
            columns["holdover_ns"] = from_ns + round(GAP_STEPS * self.series.step_s * NS)
        return columns

    def _drift_fits(self) -> list[dict[str, Any]]:
        """When each fit of the drift was made, and what it found."""
        if not self._fits:
            return []
        dates_ns = self.series.gps_ns[self._fits.points].tolist()
        drifts = (2 * self._fits.quadratics[:, 2] / NS).tolist()
        return [{"at": utc_of(ns), "drift_per_s": drift} for ns, drift in zip(dates_ns, drifts, strict=True)]

    def summary(self) -> dict[str, Any]:
        def dated(spans: list[_Span]) -> list[dict[str, str | None]]:
            ends = [
                [utc_of(self._zero + int(s * NS)) if math.isfinite(s) else None for s in p] for p in spans
            ]
            return [{"from": start, "to": stop} for start, stop in ends]

        method = self.method
        window_s, degree = method.polynomial if method.name in DEGREES else (None, None)
        return {
            "method": method.name,
            "window_s": window_s,
            "degree": degree,
            "latency_s": method.latency_s,
            "clock": self.series.name,
            "reference": self.series.reference,
            "epochs": len(self.series),
            "outliers": int((~self.used).sum()),
            "steps": dated(self.steps),
            "gaps": dated(self.gaps),
            "noise": asdict(self.noise) | {"learnt": not method.noise and len(self.series) >= WARM_UP},
            "drift_per_s": self.drift,
            "drift_fits": self._drift_fits(),
        }


def _within(t: Floats, spans: list[_Span]) -> NDArray[np.bool_]:
    starts, stops = np.sort(np.array(spans).reshape(-1, 2), axis=0).T
    return np.asarray(np.searchsorted(starts, t) > np.searchsorted(stops, t, "right"))
