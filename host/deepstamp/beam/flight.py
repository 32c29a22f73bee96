"""The time of flight from an accelerator to a detector, and each event's place in its spill."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..events import NO_TIME, Events
from ..stats.arrays import Floats
from ..tables import flag_words, uncertainty
from ..tables.usable import decoding_warnings, lost_events
from ..time.scales import NS
from . import systematics
from .likelihood import Fit, fit_shift, window_ns
from .shapes import Shapes
from .spills import Spills, Station
from .systematics import Measured
from .waveforms import Waveforms

LIGHT_M_PER_NS = 0.299792458
TEMPLATES = ("sum", "own")
SIGN = "delay_ns = tof_ns - light_ns: it is positive if the events come later than light would"
_EARTH_M_PER_S = 465.1  # at the equator


@dataclass(frozen=True, kw_only=True)
class Link:
    """All that is not in the two sites' own delay chains. Lengths are in m, and times in ns.

    `trigger_delay` is from the stamped extraction to the digitiser's trigger, and `monitor_delay` from
    the protons to its input. `clocks` is the far clock minus the near one. `sagnac` is what the Earth's
    turning adds to light's time. `others` are further uncertainties, by name.
    """

    baseline: Measured
    trigger_delay: Measured | None = None
    monitor_delay: Measured | None = None
    clocks: Measured | None = None
    sagnac: Measured | None = None
    others: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not 0 < self.baseline.value <= 1.3e7:
            raise InputError(
                f"--baseline is {self.baseline.value:g} m; it must be above 0, and no longer than the "
                "Earth's diameter"
            )
        if self.sagnac and abs(self.sagnac.value) > 1.01 * self.most_sagnac_ns:
            raise InputError(
                f"--sagnac can be {self.most_sagnac_ns:.3g} ns at most, over this baseline; check its unit"
            )

    @property
    def most_sagnac_ns(self) -> float:
        return self.baseline.value / LIGHT_M_PER_NS * _EARTH_M_PER_S / (LIGHT_M_PER_NS * 1e9)

    @property
    def light_ns(self) -> float:
        return self.baseline.value / LIGHT_M_PER_NS + (self.sagnac.value if self.sagnac else 0)

    @property
    def expected_ns(self) -> float:
        """From a feature of a waveform, as timed from its extraction, to an event that flew as light does."""
        signed = ((self.trigger_delay, 1), (self.monitor_delay, -1), (self.clocks, 1))
        return self.light_ns + sum(sign * term.value for term, sign in signed if term)

    def terms(self) -> dict[str, float | None]:
        stated = {"trigger delay": self.trigger_delay, "monitor delay": self.monitor_delay}
        terms = {"baseline": self.baseline.sigma / LIGHT_M_PER_NS or None}
        terms |= {name: (term.sigma or None) if term else None for name, term in stated.items()}
        if self.clocks:
            terms["link"] = self.clocks.sigma or None
        if self.sagnac and self.sagnac.sigma:
            terms["sagnac"] = self.sagnac.sigma
        return terms | {f"other: {name}": sigma for name, sigma in self.others.items()}


@dataclass(frozen=True)
class Flight:
    """`x_ns` has the fitted events' times on the waveforms' axis, had they flown as light does."""

    near: Station
    far: Station
    link: Link
    spills: Spills
    shape: Shapes
    search_ns: float
    match_within_ns: int
    template: str
    x_ns: Floats
    fit: Fit | None
    terms: dict[str, float | None]
    warnings: list[str]

    def tags(self) -> dict[str, NDArray[Any]]:
        """A row for each event, in order. `spill` is `on`, `off`, or `unknown` if it could be either."""
        events, good, (start, end) = self.far.events, self.far.good, self.shape.spill_ns
        arrival = self.link.expected_ns + (self.fit.shift_ns if self.fit else 0)
        middle = arrival + (start + end) / 2
        which, since = self.spills.since(events[good], middle)
        margin = 3 * self.fit.sigma_ns if self.fit else 0
        on = np.abs(since - middle) <= (end - start) / 2 + margin
        doubt = self.spills.unwatched(self.near, events[good], middle, self.match_within_ns)
        spill = np.full(len(events), "unknown", object)
        spill[good] = np.where(on, "on", np.where(doubt, "unknown", "off"))
        extraction, place = np.full(len(events), NO_TIME), np.full(len(events), np.nan)
        extraction[good], place[good] = self.spills.triggers["unix_ns"][which], since - arrival - start
        return {name: events[name] for name in ("channel", "unix_ns", "ps")} | {
            "flags": flag_words(events["flags"]),
            "spill": spill,
            "extraction_unix_ns": extraction,
            "in_spill_ns": place.round(3),
        }

    def summary(self) -> dict[str, Any]:
        """As `tof --json` prints it."""
        spill, waveform = self.tags()["spill"], self.spills.waveform
        return self._result() | {
            "baseline_m": self.link.baseline.value,
            "light_ns": self.link.light_ns,
            "spill_ns": self.shape.spill_ns[1] - self.shape.spill_ns[0],
            "tags": {word: int(np.count_nonzero(spill == word)) for word in ("on", "off", "unknown")},
            "events": self.far.screen.summary() | {"lost": lost_events(self.far.metadata)},
            "extractions": self.near.screen.summary()
            | {
                "lost": lost_events(self.near.metadata),
                "fitted": int(np.count_nonzero(waveform >= 0)),
                "crowded": self.spills.crowded,
                "spare_waveforms": len(self.spills.spare_waveforms_unix_ns),
            },
            "warnings": self.warnings,
        }

    def _result(self) -> dict[str, Any]:
        if not (fit := self.fit):
            return {}
        tof, systematic = self.link.light_ns + fit.shift_ns, systematics.total(self.terms)
        slope = self.link.light_ns / tof**2
        return {
            "tof_ns": tof,
            "delay_ns": fit.shift_ns,
            "stat_ns": fit.sigma_ns,
            "syst_ns": systematic,
            "sign": SIGN,
            "v_minus_c_over_c": -fit.shift_ns / tof,
            "v_stat": fit.sigma_ns * slope,
            "v_syst": systematic * slope,
            "systematics_ns": {name: sigma for name, sigma in self.terms.items() if sigma is not None},
            "unstated": [name for name, sigma in self.terms.items() if sigma is None],
            "peak_ns": fit.peak_ns,
            "rivals_ns": fit.rivals_ns,
            "template": self.template,
            "resolution_ns": self.shape.blur_ns,
            "fitted_events": len(self.x_ns),
            "background_events": fit.background * len(self.x_ns),
            "agreement": fit.agreement and fit.agreement._asdict(),
        }


def _typical_variance(sigma_ns: Floats) -> float:
    known = sigma_ns[np.isfinite(sigma_ns)]
    return float(np.median(known)) ** 2 if len(known) else 0.0


def _covariance(groups: NDArray[np.int64], shared_ns: Floats) -> float:
    """The sum of the covariances of all pairs, if the stamps of a group share errors of these sizes."""
    sums = np.bincount(np.unique(groups, return_inverse=True)[1], shared_ns)
    return float(sums @ sums - shared_ns @ shared_ns)


def _mark_error_ns(station: Station, stamps: Events) -> Floats:
    """Each stamp's error from its time mark. That is half of its variance, without its detector's jitter."""
    variance = np.nan_to_num(stamps["sigma_ns"]) ** 2 - uncertainty.jitter_ns(station.metadata, stamps) ** 2
    return np.asarray(np.sqrt(variance.clip(0) / 2))


def _shared_variance(
    near: Station, far: Station, extractions: Events, which: NDArray[np.int64], events: Events
) -> float:
    """What the mean's variance gains because the stamps are not independent, as the fit takes them.

    Each event has a row in `extractions`, and its spill's number in `which`. The events of a spill share all
    of their extraction's error. At each site, the stamps of one second share their time mark's.
    """
    near_mark_ns = _mark_error_ns(near, extractions)
    rest_ns = np.sqrt(np.nan_to_num(extractions["sigma_ns"]) ** 2 - near_mark_ns**2)
    covariance = _covariance(which, rest_ns)
    covariance += _covariance(extractions["gps_ns"] // NS, near_mark_ns)
    covariance += _covariance(events["gps_ns"] // NS, _mark_error_ns(far, events))
    return covariance / len(events) ** 2


def _input_warnings(near: Station, far: Station, spills: Spills) -> list[str]:
    bare = np.count_nonzero(spills.waveform < 0) - spills.crowded
    spare = len(spills.spare_waveforms_unix_ns)
    notes = {
        f"{spills.crowded} extractions are too near another, and are not fitted": spills.crowded,
        f"{bare} extractions have no single waveform, and are not fitted; each needs exactly one whose "
        "unix_ns is within --match-within": bare,
        f"{spare} waveforms have no single usable extraction, and are left out; check their unix_ns": spare,
    }
    warnings = []
    for name, station in (("the table of extractions", near), ("the table of events", far)):
        warnings += station.screen.warnings(name) + decoding_warnings(name, station.metadata)
    return warnings + [text for text, applies in notes.items() if applies]


def _fit_warnings(fit: Fit, link: Link, terms: Mapping[str, float | None]) -> list[str]:
    unstated = [name for name, sigma in terms.items() if sigma is None]
    rivals = " and ".join(f"{ns:.1f}" for ns in [fit.peak_ns, *fit.rivals_ns])
    notes = {
        f"the likelihood has peaks at {rivals} ns; delay_ns is their mean, and stat_ns spans them": (
            fit.rivals_ns
        ),
        "the events do not follow the waveforms (see agreement), so the delay may be wrong by more than its "
        "uncertainty; check --resolution and the plot": fit.agreement and fit.agreement.p_value < 1e-3,
        f"noise in the waveforms gives {fit.noise_share:.0%} of the likelihood's curvature, so stat_ns is "
        "too small; use --template sum, more waveforms or a larger --resolution": fit.noise_share > 0.2,
        f"no uncertainty is stated for {', '.join(unstated)}, so syst_ns is too small; write each value as "
        "in '30ns +- 1ns', in its option or in site.toml": unstated,
        f"the Earth's turning changes light's time by up to {link.most_sagnac_ns:.2g} ns; give --sagnac": (
            link.sagnac is None and link.most_sagnac_ns > 0.05
        ),
    }
    return [text for text, applies in notes.items() if applies]


def time_of_flight(
    near: Station,
    far: Station,
    waveforms: Waveforms,
    link: Link,
    *,
    template: str = "sum",
    resolution_ns: float = 0.0,
    search_ns: float = 5000.0,
    match_within_ns: int = 10**7,
    same_clock: bool = False,
    fit: bool = True,
) -> Flight:
    """Fits the events at the `far` site to the protons of the extractions at the `near` one.

    `resolution_ns` is the detector's own jitter; the tables' `sigma_ns` is added to it. Without `fit`,
    events are only tagged, as if they flew as light does.
    """
    if template not in TEMPLATES:
        raise InputError(f"--template is {template}; choose from {', '.join(TEMPLATES)}")
    if template == "own" and waveforms.unix_ns is None:
        raise InputError("--template own needs a waveform for each extraction, dated with unix_ns")
    if not 10 * waveforms.step_ns <= search_ns <= 2e6 * waveforms.step_ns:
        raise InputError("--search must span from ten to two million of the waveforms' samples")
    if resolution_ns < 0 or not 0 < match_within_ns <= 10**12:
        raise InputError(
            "--resolution cannot be negative, and --match-within must be above 0 and up to 1000s"
        )
    warnings = systematics.check_scales(near.metadata, far.metadata, same_clock)
    apart_ns = waveforms.samples.shape[1] * waveforms.step_ns + 2 * search_ns
    spills, events = Spills.of(near, waveforms, match_within_ns, apart_ns), far.usable("events")
    usable = spills.waveform >= 0
    stamps = _typical_variance(events["sigma_ns"]) + _typical_variance(spills.triggers["sigma_ns"][usable])
    shape = Shapes.summed(waveforms, np.unique(spills.waveform[usable]), math.sqrt(resolution_ns**2 + stamps))
    warnings += _input_warnings(near, far, spills)

    low, high = window_ns(shape, search_ns)
    which, since = spills.since(events, link.expected_ns + (low + high) / 2)
    x = since - link.expected_ns
    inside = usable[which] & (x >= low) & (x <= high)
    x, which, found = x[inside], which[inside], None
    terms: dict[str, float | None] = {}
    if fit:
        chosen, row = np.unique(spills.waveform[which], return_inverse=True)
        if template == "own" and len(x):
            found = fit_shift(x, shape, search_ns, shape.separate(waveforms, chosen), row)
        else:
            found = fit_shift(x, shape, search_ns)
        linked = same_clock or link.clocks is not None
        fitted = (spills.triggers[which], events[inside])
        terms |= systematics.table_terms(near.metadata, far.metadata, fitted, linked)
        terms |= link.terms() | {"waveform noise": found.noise_sigma_ns}
        shared = _shared_variance(near, far, spills.triggers[which], which, events[inside])
        found = replace(found, sigma_ns=math.sqrt(found.sigma_ns**2 + shared))
        warnings += _fit_warnings(found, link, terms)
    return Flight(
        near, far, link, spills, shape, search_ns, match_within_ns, template, x, found, terms, warnings
    )
