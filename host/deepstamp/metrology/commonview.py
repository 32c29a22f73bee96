"""The difference between two laboratories' clocks. See docs/tasks/commonview.md."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..stats.arrays import Floats, Integers, Mask
from ..stats.robust import MAD_LIMIT, agreeing, error_of_mean, group_means
from ..tables import uncertainty
from ..time.scales import NS, laboratory_of
from .clocks import Paths, as_series, open_clock
from .estimators.vondrak import lasting_steps, reject_outliers
from .inputs.cggtts import COMBINED, Tracks
from .inputs.tracks import ANY_TRACK, Selection, Station, describe
from .series import GAP_STEPS, ClockSeries, gps_from_unix_s, utc_of

SIGN = "clock A minus clock B, less the calibration; positive when A's pulse comes first"
FILTERS = ("robust", "none")
VONDRAK_PERIOD_S = 43200.0


@dataclass(frozen=True)
class Link:
    """`epochs` is A minus B at every epoch; `kept` marks those that passed, and `smooth` is their curve."""

    epochs: ClockSeries
    kept: Mask
    smooth: Floats
    calibration_sigma_ns: float
    details: dict[str, Any]

    @property
    def series(self) -> ClockSeries:
        return self.epochs.take(self.kept)

    def summary(self) -> dict[str, Any]:
        """As `commonview --json` prints it."""
        series = self.series
        values, error = series.offset_ns, error_of_mean(series.offset_ns)
        return {
            "mean_ns": float(values.mean()),
            "std_ns": float(values.std(ddof=1)) if len(values) > 1 else math.nan,
            "epochs": len(values),
            "sigma_ns": math.hypot(error, uncertainty.total_ns(series.common)),
            "statistical_sigma_ns": error,
            "calibration_sigma_ns": self.calibration_sigma_ns,
            **uncertainty.summarised(series.common),
            "reference": series.reference,
            "sign": SIGN,
            "rate_ns_per_day": np.polyfit(series.seconds / 86400, values, 1)[0] if len(values) > 1 else None,
            "first": utc_of(series.gps_ns[0]),
            "last": utc_of(series.gps_ns[-1]),
            "rejected_epochs": int((~self.kept).sum()),
            **self.details,
            "warnings": list(series.warnings),
        }


def common_view(
    a: Paths,
    b: Paths,
    selection: Selection = ANY_TRACK,
    *,
    filter: str = "robust",
    all_in_view: bool = False,
    code_b: str | None = None,
    stations: tuple[str | None, str | None] = (None, None),
    calibration_ns: float = 0.0,
    calibration_sigma_ns: float = 0.0,
    mad_limit: float = MAD_LIMIT,
    vondrak_period_s: float = VONDRAK_PERIOD_S,
    reference: str | None = None,
) -> Link:
    """Clock A minus clock B, less `calibration_ns`, which is what the link reads on one common clock.

    Each side is files or folders of CGGTTS, RINEX clock files (with its name in `stations`) or CSV
    series. `code_b` is B's signal, where that is to differ from A's. `reference` names clock B; by
    default it is the UTC(k) that B's CGGTTS headers state, if they do.
    """
    if filter not in FILTERS:
        raise InputError(f"--filter is {filter}; choose from {', '.join(FILTERS)}")
    if not (mad_limit >= 1 and vondrak_period_s >= 1):
        raise InputError("--mad-limit must be at least 1, and --vondrak-period at least 1s")
    limit = mad_limit if filter == "robust" else None
    one, two = open_clock(a, stations[0]), open_clock(b, stations[1])
    selection_b = replace(selection, code=code_b or selection.code)
    if isinstance(one, Station) and isinstance(two, Station):
        epochs, details = _from_tracks(one, two, selection, selection_b, limit, all_in_view)
        if not (calibration_ns or calibration_sigma_ns):  # else it has absorbed the errors of their delays
            epochs = replace(epochs, common=_of_receivers(one, two))
    else:
        epochs, details = _from_series(as_series(one, selection, limit), as_series(two, selection_b, limit))

    t, values = epochs.seconds, epochs.offset_ns - calibration_ns
    kept, smooth = np.ones(len(t), bool), np.full(len(t), np.nan)
    if limit:
        kept, smooth = reject_outliers(t, values, vondrak_period_s)
    warnings = list(dict.fromkeys(epochs.warnings))
    if steps := [utc_of(time) for time in epochs.gps_ns[lasting_steps(t, values)]]:
        warnings.append(
            f"the link steps {len(steps)} times, first before {steps[0]}; the mean spans that, so look at "
            "the link with --plot"
        )
    clock_b = _name_of_b(two, reference)
    warnings += _check_name_of_b(one, two, clock_b)
    details |= {
        "steps": steps,
        "filter": filter,
        "mad_limit": limit,
        "vondrak_period_s": vondrak_period_s if limit else None,
        "min_elevation_deg": selection.min_elevation_deg,
        "min_track_s": selection.min_length_s,
        "max_dsg_ns": selection.max_dsg_ns,
        "calibration_ns": calibration_ns,
    }
    epochs = replace(
        epochs,
        offset_ns=values,
        reference=clock_b,
        warnings=tuple(warnings),
        common=_with_calibration(epochs, calibration_ns, calibration_sigma_ns),
    )
    if calibration_ns or calibration_sigma_ns:
        epochs = replace(epochs, calibration_ns=calibration_ns)
    return Link(epochs, kept, smooth, calibration_sigma_ns, details)


def _name_of_b(b: Station | ClockSeries, given: str | None) -> str:
    stated = b.reference_clock if isinstance(b, Station) else ""
    if laboratory := laboratory_of(given or stated):
        return f"UTC({laboratory})"
    if given:
        raise InputError(f"--reference is {given!r}; name a laboratory's UTC, as in 'UTC(IT)'")
    return "clock B"


def _check_name_of_b(a: Station | ClockSeries, b: Station | ClockSeries, name: str) -> list[str]:
    """Refuses a name that the headers give to clock A alone. Returns a warning if B's have another."""
    of_a, of_b = (
        {laboratory_of(file.header.get("REF", "")) for file in side.files} - {None}
        if isinstance(side, Station)
        else set()
        for side in (a, b)
    )
    if not (laboratory := laboratory_of(name)):
        return []
    if laboratory in of_a - of_b:
        raise InputError(
            f"--reference names clock B, but {name} is the clock of A, {a.name}; give the laboratory second"
        )
    return [
        f"{b.name} is taken for {name}, though its headers say UTC({other}); check --reference"
        for other in sorted(map(str, of_b - {laboratory}))
    ]


def _compare_codes(a: str, b: str) -> list[str]:
    """A warning if the two sides are known to have used different codes on L1."""
    if not (a and b) or a == b:
        return []
    return [
        f"A was made from the code {a} and B from {b}, which can differ by several ns; "
        "use one code at both ends, or calibrate the link with these same two"
    ]


def _of_receivers(a: Station, b: Station) -> uncertainty.Terms:
    """The calibration of a link that rests on its headers' delays, if either side states how well."""
    if not (a.common or b.common):
        return ()
    unstated = (uncertainty.CommonTerm("tracks' delays", None),)
    terms = uncertainty.difference(a.common or unstated, b.common or unstated)
    return tuple(term._replace(name=f"{uncertainty.LINK} by {term.name}") for term in terms)


def _with_calibration(link: ClockSeries, calibration_ns: float, sigma_ns: float) -> uncertainty.Terms:
    """The common terms of a link: those that its two sides brought, and its own calibration's."""
    if link.common and not (calibration_ns or sigma_ns):
        return link.common
    source = uncertainty.source_of(calibration_ns, int(link.gps_ns[0]), link.offset_ns[:16].tolist())
    own = uncertainty.CommonTerm(uncertainty.LINK, sigma_ns or None, source)
    return uncertainty.combined(link.common, [own])


def _keys(tracks: Tracks) -> Integers:
    return np.asarray(tracks["start_unix_s"] * 1000 + tracks["satellite"], np.int64)


def _from_tracks(
    a: Station, b: Station, for_a: Selection, for_b: Selection, limit: float | None, all_in_view: bool
) -> tuple[ClockSeries, dict[str, Any]]:
    in_a, in_b = a.signals(for_a), b.signals(for_b)
    pairs = [(x, y) for x in in_a for y in in_b if x[0] == y[0] and (x[1] == y[1] or for_b.code)]
    if not pairs:
        raise InputError(
            f"{a.name} has {describe(in_a)} and {b.name} has {describe(in_b)}: no signal is common; "
            "to compare two codes of one constellation, name both, as in --code L3P,L1C"
        )
    one, two = a.select(pairs[0][0], for_a), b.select(pairs[0][1], for_b)
    warnings, signals = [*a.warnings, *b.warnings], [describe([signal]) for signal in pairs[0]]
    warnings += _compare_codes(a.l1_code(pairs[0][0]), b.l1_code(pairs[0][1]))
    if len(pairs) > 1:
        others = describe([x for x, _ in pairs[1:]])
        warnings.append(f"used {signals[0]}; --constellation and --code also offer {others}")
    if not all_in_view and any((tracks["satellite"] == COMBINED).all() for tracks in (one, two)):
        all_in_view = True
        warnings.append(
            "a receiver gives one combined track an epoch, so this is all in view: each side's satellites "
            "are averaged, whether or not they are common"
        )

    starts, means, errors, used, offered = (_all_in_view if all_in_view else _matched)(one, two, limit)
    if not len(starts):
        first, second = (
            " to ".join(map(utc_of, gps_from_unix_s(t["start_unix_s"][[0, -1]]))) for t in (one, two)
        )
        raise InputError(
            f"no track is common to {a.name} ({first}) and {b.name} ({second}); give the same days, "
            "or --all-in-view for sites that share no satellite"
        )
    half_ns = int(max(one["length_s"].max(), two["length_s"].max())) * NS // 2
    middles = gps_from_unix_s(starts) + half_ns
    series = ClockSeries(
        middles,
        means,
        errors,
        f"{a.name} - {b.name}",
        known_gps_ns=middles + half_ns,
        scheduled=True,
        cables_ns=a.cables_ns,
        antenna_delay_applied=a.antenna_delay_applied,
        warnings=tuple(warnings),
    )
    mode = "all in view" if all_in_view else "common view"
    return series, {"mode": mode, "signals": signals, "tracks": used, "rejected_tracks": offered - used}


_Epochs = tuple[Integers, Floats, Floats, int, int]  # starts, means, their errors, tracks used and offered


def _averaged(starts: Integers, values: Floats, limit: float | None) -> _Epochs:
    keep = agreeing(starts, values, limit) if limit else np.ones(len(values), bool)
    epochs, means, errors, _ = group_means(starts[keep], values[keep])
    return epochs, means, errors, int(keep.sum()), len(keep)


def _matched(a: Tracks, b: Tracks, limit: float | None) -> _Epochs:
    _, in_a, in_b = np.intersect1d(_keys(a), _keys(b), return_indices=True)
    return _averaged(a["start_unix_s"][in_a], a["refsys_ns"][in_a] - b["refsys_ns"][in_b], limit)


def _all_in_view(a: Tracks, b: Tracks, limit: float | None) -> _Epochs:
    a, b = (x[np.isin(x["start_unix_s"], y["start_unix_s"])] for x, y in ((a, b), (b, a)))
    one, two = (_averaged(tracks["start_unix_s"], tracks["refsys_ns"], limit) for tracks in (a, b))
    starts, i, j = np.intersect1d(one[0], two[0], return_indices=True)
    return starts, one[1][i] - two[1][j], np.hypot(one[2][i], two[2][j]), one[3] + two[3], one[4] + two[4]


def _from_series(a: ClockSeries, b: ClockSeries) -> tuple[ClockSeries, dict[str, Any]]:
    """At the epochs of the sparser series. The other is interpolated, but never across a gap."""
    sparse, dense, sign = (a, b, 1) if a.step_s >= b.step_s else (b, a, -1)
    before = np.searchsorted(dense.gps_ns, sparse.gps_ns, "right") - 1
    after = np.searchsorted(dense.gps_ns, sparse.gps_ns)
    inside = (before >= 0) & (after < len(dense))
    inside[inside] = dense.seconds[after[inside]] - dense.seconds[before[inside]] <= GAP_STEPS * dense.step_s
    if not inside.any():
        raise InputError(
            f"{a.name} ({a.span}) and {b.name} ({b.span}) have no epoch in common; give files for the same "
            "days"
        )
    sparse, known = sparse.take(inside), dense.known[after[inside]]
    t = (sparse.gps_ns - dense.gps_ns[0]) / NS
    warnings = [*a.warnings, *b.warnings, *_compare_codes(a.l1_code, b.l1_code)]
    if a.reference != b.reference:
        warnings.append(
            f"A is against {a.reference} and B against {b.reference}, so the result includes the difference "
            "between those two references"
        )
    if a.antenna_delay_applied != b.antenna_delay_applied:
        warnings.append("only one side has its antenna delay removed; the calibration must allow for that")
    series = replace(
        sparse,
        offset_ns=sign * (sparse.offset_ns - np.interp(t, dense.seconds, dense.offset_ns)),
        sigma_ns=np.hypot(sparse.sigma_ns, np.interp(t, dense.seconds, dense.sigma_ns)),
        name=f"{a.name} - {b.name}",
        known_gps_ns=np.maximum(sparse.known, known),
        antenna_delay_applied=a.antenna_delay_applied,
        warnings=tuple(warnings),
        common=uncertainty.difference(a.common, b.common),
        l1_code="",
        cables_ns=a.cables_ns,
        calibration_ns=a.calibration_ns,
    )
    return series, {"mode": "series", "signals": None, "tracks": None, "rejected_tracks": None}
