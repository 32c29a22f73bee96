"""The events' time base against a better clock, whose pulses one channel stamps.

See docs/tasks/reference-clock.md.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..events import NO_TIME, Flag
from ..files import is_pipe
from ..formats.records import TICK_NS
from ..stats.arrays import Floats, Integers, Mask
from ..tables import iter_events, uncertainty
from ..time.scales import NS
from .clock_model import DEFAULT_METHOD, ClockModel, Method
from .estimators.follower import WARM_UP, Followed, follow
from .series import GPS, ClockSeries

_REACH_NS = 2_000_000  # a pulse is this near a whole second of the time base
_ECHO_NS = 10_000  # an edge this soon after a pulse is its echo or its ringing
_MOST_SCATTER_NS = 100
_LONG_GAP_STEPS = 10
_BESIDE = 20  # pulses on each side, from which a step is measured
_SAME_SIGMAS = 4
_ANCHORS = 5  # the longest parts, each of which is tried as the true one
_LEAST_SCATTER = 0.8  # of the stamps' rounding; pulses that seem quieter are rounded in a pattern
_UNUSABLE = (
    Flag.NO_TIME
    | Flag.SATURATED
    | Flag.DAMAGED
    | Flag.BAD_PULSE
    | Flag.TIME_STEP
    | Flag.HOLDOVER
    | Flag.SETTLING
    | Flag.NOT_GPS
)


@dataclass(frozen=True)
class Pulses(ClockSeries):
    """`uncalibrated_ns` has the epochs whose pulses were decoded with a delay that was not measured."""

    uncalibrated_ns: Integers = field(default_factory=lambda: np.empty(0, np.int64))


def read_pulses(path: Path, channel: int, slave: str | None = None, on_gps: bool = False) -> Pulses:
    """The time base minus the clock on `channel`, at each second that has one pulse and no rival.

    `on_gps` vouches that this clock's pulses mark GPS time's seconds.
    """
    if is_pipe(path):
        raise InputError("--reference-channel reads the events twice; give a file, not a pipe")
    seen = 0
    tags = [np.empty((0, 3), np.int64)]
    sigmas_ns = [np.empty(0)]
    for events in iter_events(path, slave):
        own = events[events["channel"] == channel]
        seen += len(own)
        own = own[(own["flags"] & _UNUSABLE.value == 0) & (own["gps_ns"] != NO_TIME)]
        own = own[(own["gps_ns"] + _REACH_NS) % NS < 2 * _REACH_NS]
        tags.append(np.column_stack([own["gps_ns"], own["ps"], own["flags"] & Flag.UNCALIBRATED.value]))
        sigmas_ns.append(own["sigma_ns"])
    distinct, rows = np.unique(np.concatenate(tags), axis=0, return_index=True)
    gps_ns, ps, uncalibrated = distinct.T
    seconds, firsts, counts = np.unique((gps_ns + NS // 2) // NS, return_index=True, return_counts=True)
    alone = gps_ns[firsts + counts - 1] - gps_ns[firsts] <= _ECHO_NS
    firsts = firsts[alone]
    name = f"channel {channel} of {path}"
    if len(firsts) < WARM_UP:
        raise InputError(
            f"{name} has {seen} events, of which {len(firsts)} are lone, unflagged pulses within "
            f"{_REACH_NS / 1e6:g} ms of a whole second; --reference-channel needs {WARM_UP} or more"
        )
    warnings = []
    if unused := seen - len(firsts):
        warnings.append(
            f"{name}: {unused} of {seen} events are flagged, doubled or off the second, and unused"
        )
    epochs_ns = seconds[alone] * NS
    return Pulses(
        epochs_ns,
        gps_ns[firsts] - epochs_ns + ps[firsts] / 1000,
        np.concatenate(sigmas_ns)[rows[firsts]],
        name=name,
        reference=f"{GPS}, by the clock on channel {channel}"
        if on_gps
        else f"the clock on channel {channel}",
        warnings=tuple(warnings),
        uncalibrated_ns=epochs_ns[uncalibrated[firsts] != 0],
    )


@dataclass(frozen=True)
class _Parts:
    """The pulses, cut at steps and long gaps. Each part but the first begins with a jump, which may be 0."""

    sizes: Integers
    jumps_ns: Floats
    variances: Floats

    def take(self, which: Any) -> "_Parts":
        return _Parts(self.sizes[which], self.jumps_ns[which], self.variances[which])

    def usual(self) -> Mask:
        """Which parts are at the level that most pulses have."""
        levels = [self._level_with(anchor) for anchor in np.argsort(-self.sizes)[:_ANCHORS].tolist()]
        return max(levels, key=lambda level: int(self.sizes[level].sum()))

    def _level_with(self, anchor: int) -> Mask:
        """Which parts the jumps lead to from this one, and back to its level."""
        level: Mask = np.arange(len(self.sizes)) == anchor
        for parts, ahead in ((range(anchor + 1, len(level)), 0), (range(anchor - 1, -1, -1), 1)):
            away_ns = variance = 0.0
            for part in parts:
                away_ns += self.jumps_ns[part + ahead]
                variance += self.variances[part + ahead]
                if abs(away_ns) <= _SAME_SIGMAS * math.sqrt(variance):
                    level[part] = True
                    away_ns = variance = 0.0
        return level


class ReferenceModel(ClockModel):
    """The time base minus the better clock, from the series that `read_pulses` gives.

    When the pulses step, nothing shows whether the time base or the pulses went wrong. So only the level
    that most pulses have is trusted, and all others are flagged `time_step` for as long as they last.
    """

    def __init__(self, series: ClockSeries, channel: int, method: Method = DEFAULT_METHOD) -> None:
        self._pulse_sigma_ns = np.nan_to_num(series.sigma_ns)
        # The pulses' own errors are mostly the time base's, which an event's `sigma_ns` holds already.
        super().__init__(replace(series, sigma_ns=np.full(len(series), np.nan)), method)
        self.channel = channel
        self._prefix = f"channels.{channel}."  # of the names of its delays
        if self.noise.measurement_ns > _MOST_SCATTER_NS:
            raise InputError(
                f"{series.name} scatters by {self.noise.measurement_ns:.0f} ns about the whole seconds, so "
                "it has no clock's pulses; check --reference-channel"
            )
        if outliers := np.count_nonzero(~self.used):
            self.warnings.append(f"{series.name}: left out {outliers} pulses that disagree with the others")
        if doubted := self._doubt_other_levels():
            self.warnings.append(
                f"{series.name}: {doubted} pulses are at another offset than most, or are too few to check, "
                "so events there are flagged. If the time base really stepped, correct each side by itself"
            )

    def _follow(self, z: Floats) -> Followed:
        """As for any clock, but the pulses are never taken to scatter less than their stamps' rounding.

        The rounding of clean pulses is a sawtooth. Its ramps look free of noise, and its jumps like steps.
        """
        followed = super()._follow(z)
        rounding_ns = min(float(np.median(self._pulse_sigma_ns)), TICK_NS / math.sqrt(12))
        if self.method.noise or followed.noise.measurement_ns >= _LEAST_SCATTER * rounding_ns:
            return followed
        return follow(self._t[: len(z)], z, replace(followed.noise, measurement_ns=rounding_ns))

    def at(self, gps_ns: Integers) -> tuple[Floats, Floats, NDArray[np.uint32]]:
        """As for any clock. A time beside an `uncalibrated` pulse rests on its delay, and gets that flag."""
        offset_ns, sigma_ns, flags = super().at(gps_ns)
        if isinstance(pulses := self.series, Pulses) and len(pulses.uncalibrated_ns):
            after = np.searchsorted(pulses.gps_ns, gps_ns)
            beside_ns = pulses.gps_ns[np.clip([after - 1, after], 0, len(pulses) - 1)]
            flags[np.isin(beside_ns, pulses.uncalibrated_ns).any(axis=0)] |= Flag.UNCALIBRATED.value
        return offset_ns, sigma_ns, flags

    def least_sigma_ns(self, gps_ns: Integers) -> Floats:
        """That of the better of the two latest pulses, since neighbouring pulses can share all their error.

        They do so if they keep to one place in the Slave's sample, where nothing dithers their rounding.
        """
        latest = (self.series.gps_ns.searchsorted(gps_ns, "right") - 1).clip(1)
        return np.asarray(np.minimum(self._pulse_sigma_ns[latest], self._pulse_sigma_ns[latest - 1]))

    def _doubt_other_levels(self) -> int:
        """Adds the spans that cannot be trusted to `steps`, and returns how many pulses they have."""
        t = self.series.seconds[self.used]
        z = self.series.offset_ns[self.used]
        after_gap = np.append(True, np.diff(t) > _LONG_GAP_STEPS * self.series.step_s)
        after_step = np.zeros(len(t), bool)
        for start, stop in self.steps:
            first, last = np.searchsorted(t, [start, stop], "right").tolist()
            if 0 < first < last:
                after_step[self._sharpest(t, z, first, last)] = True
        firsts = np.flatnonzero(after_gap | after_step)
        stops = np.append(firsts[1:], len(t))
        jumps = np.zeros((len(firsts), 2))
        for n in np.flatnonzero(after_step[firsts]):
            near = slice(max(firsts[n - 1], firsts[n] - _BESIDE), min(stops[n], firsts[n] + _BESIDE))
            jumps[n] = self._jump(t[near] - t[firsts[n]], z[near])
        parts = _Parts(stops - firsts, *jumps.T)

        # After a long gap any offset looks plausible, so the pulses between two gaps also judge each other.
        trusted = parts.usual()
        for stretch in np.split(np.arange(len(firsts)), np.flatnonzero(after_gap[firsts])[1:]):
            trusted[stretch] &= parts.take(stretch).usual() & (parts.sizes[stretch].sum() >= WARM_UP)
        edges = np.concatenate([[-np.inf], t, [np.inf]])
        doubted = [(edges[firsts[n]], edges[stops[n] + 1]) for n in np.flatnonzero(~trusted)]
        self.steps = sorted([*self.steps, *doubted])
        return int(parts.sizes[~trusted].sum())

    def _sharpest(self, t: Floats, z: Floats, first: int, last: int) -> int:
        """The pulse, from `first` to before `last`, at which a step most likely begins."""

        def evidence(pulse: int) -> float:
            near = slice(max(pulse - _BESIDE, 0), pulse + _BESIDE)
            jump_ns, variance = self._jump(t[near] - t[pulse], z[near])
            return jump_ns**2 / variance if variance else 0.0

        return max(range(first, last), key=evidence)

    def _jump(self, t: Floats, z: Floats) -> tuple[float, float]:
        """The step of a line through these pulses at `t` = 0, in ns, and its variance."""
        design = np.column_stack([t >= 0, np.ones(len(t)), t / np.abs(t).max()])
        weights = np.linalg.pinv(design)[0]
        return float(weights @ (z - z[0])), float(weights @ weights) * self.noise.measurement_ns**2

    def rebased(self, metadata: Mapping[str, Any]) -> dict[str, Any]:
        """The events' metadata once they are on this clock. Delays that its pulses share have cancelled."""
        summary = metadata.get("summary") or {}
        delays = {
            name: entries
            for name, entries in (summary.get("delays") or {}).items()
            if name.startswith("channels.") and not name.startswith(self._prefix)
        }
        changed: dict[str, Any] = {"pulses_follow": ["receiver"], "receiver_accuracy_ns": None}
        if "delays" in summary:
            changed |= {"delays": delays}
        return {**metadata, "bias": "none", "summary": summary | changed}

    def has_cable(self, metadata: Mapping[str, Any]) -> bool:
        """Whether the events were decoded with a delay for the pulses' own channel."""
        delays = (metadata.get("summary") or {}).get("delays") or ()
        return any(name.startswith(self._prefix) for name in delays)

    def cable_terms(self, metadata: Mapping[str, Any]) -> uncertainty.Terms:
        """The uncertainty of the pulses' own delay, which every corrected event shares."""
        if not self.has_cable(metadata):
            return (uncertainty.CommonTerm(f"reference {self._prefix}delay", None),)
        terms = (term for term in uncertainty.of_table(metadata) if term.name.startswith(self._prefix))
        return tuple(term._replace(name=f"reference {term.name}") for term in terms)
