"""Moves event times from a local clock to its reference. See docs/tasks/correct.md."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..events import NO_TIME, Events, Flag
from ..site import Site
from ..tables import iter_events, open_writer, read_metadata, uncertainty
from ..tables.metadata import channel_names
from ..time.scales import leap_table
from .antenna_cable import ANTENNA_TERMS, AntennaCable
from .clock_model import ClockModel
from .reference_channel import ReferenceModel
from .series import ClockSeries, utc_of
from .traceability import (
    check_reference,
    corrected_metadata,
    holds_antenna_delay,
    is_satellite_time,
    reaches_utc,
)

SIGN = "corrected time = local time - offset, where offset = the local clock minus the reference"


def correct_events(events: Events, model: ClockModel, on_utc: bool = False) -> Events:
    """A copy of events timed on the model's clock, moved to its reference.

    This cannot tell whether their Clock Bias was already removed; `correct_file` checks that.
    `on_utc` says that they hold Circular T's step from the model's reference to UTC: see `reaches_utc`.
    """
    result = events.copy()
    timed = np.flatnonzero(events["gps_ns"] != NO_TIME)
    offset_ns, sigma_ns, flags = model.at_reading(events["gps_ns"][timed])
    lost = ~(np.abs(offset_ns) < 1e15)
    carry, ps = np.divmod(
        events["ps"][timed] - np.round(np.where(lost, 0, offset_ns) * 1000).astype(np.int64), 1000
    )
    gps_ns = events["gps_ns"][timed] + carry
    unix_ns, in_leap = leap_table().to_unix(gps_ns)
    flags |= events["flags"][timed] & ~np.uint32(Flag.LEAP_SECOND.value)
    flags[in_leap & ~lost] |= Flag.LEAP_SECOND.value
    flags[lost] |= Flag.NO_TIME.value
    if not (on_utc or is_satellite_time(model.series)):
        flags |= Flag.OTHER_SCALE.value
    result["gps_ns"][timed] = np.where(lost, NO_TIME, gps_ns)
    result["unix_ns"][timed] = np.where(lost, NO_TIME, unix_ns)
    result["ps"][timed] = np.where(lost, 0, ps)
    sigma_ns = np.hypot(np.nan_to_num(events["sigma_ns"][timed]), sigma_ns)
    result["sigma_ns"][timed] = np.maximum(sigma_ns, model.least_sigma_ns(gps_ns))
    result["flags"][timed] = flags
    return result


def _refuse_corrected(path: Path, metadata: dict[str, Any]) -> None:
    if metadata.get("correction"):
        raise InputError(f"{path} has been corrected already; start again from the output of decode")


def check_bias(path: Path, metadata: dict[str, Any], assume_local: bool) -> None:
    """Refuses events that are not known to be on the local clock."""
    _refuse_corrected(path, metadata)
    if (bias := metadata.get("bias")) not in (None, "none"):
        raise InputError(
            f"{path}: decode has already removed the Clock Bias, and correcting would count it twice; "
            "decode again with --bias none"
        )
    if bias is None and not assume_local:
        raise InputError(
            f"{path} does not show whether its Clock Bias was removed; write it with decode --bias none "
            "-o FILE and keep FILE.json beside it, or give --assume-local if the times are the clock's own"
        )


def check_source(path: Path, metadata: dict[str, Any], series: ClockSeries, assume_local: bool) -> list[str]:
    """Refuses events from which something would be subtracted twice. Returns warnings."""
    check_bias(path, metadata, assume_local)
    bias = metadata.get("bias")
    summary = metadata.get("summary") or {}
    follows = summary.get("pulses_follow")
    if "satellites" in (follows or ()):
        raise InputError(
            f"{path}: its pulses follow satellite time, so the local clock's offset is not in these times; "
            "decode them without --bias none and do not correct them"
        )
    delays = summary.get("delays") or {}
    added = [name for name in ANTENNA_TERMS if any(value["added_ns"] for value in delays.get(name, ()))]
    notes = {
        "neither the events nor the clock series allow for the antenna's delay, so times are early by it; "
        "set antenna_delay in site.toml, and decode again": (
            bias and not added and not holds_antenna_delay(series)
        ),
        "these events do not show what the pulses follow; check that it is the receiver's clock, since "
        "pulses on satellite time must not be corrected": bool(summary) and follows != ["receiver"],
    }
    return [text for text, applies in notes.items() if applies] + check_reference(path, metadata, series)


def check_events(path: Path, events: Events) -> None:
    """Refuses events that no clock's series can be applied to."""
    if (events["flags"] & Flag.NOT_GPS.value).any():
        raise InputError(
            f"{path}: these events count from a board's power-up, and have no date; record with a receiver "
            "connected"
        )


class Totals:
    """Counts what a correction has done to the events."""

    def __init__(self) -> None:
        self.timed = 0  # before the correction
        self.corrected = 0
        self.first_gps_ns = NO_TIME
        self._flags: Counter[int] = Counter()
        self._moved_ns = 0.0
        self._variance = 0.0
        self._own_variance = 0.0  # the part that the events had before
        self._without_sigma = 0
        self._latest_unix_ns = NO_TIME

    def add(self, events: Events, result: Events) -> None:
        had = events["gps_ns"] != NO_TIME
        has = result["gps_ns"] != NO_TIME
        if not self.timed and had.any():
            self.first_gps_ns = int(events["gps_ns"][had][0])
        self.timed += int(had.sum())
        self.corrected += int(has.sum())
        moved_ns = (events["gps_ns"] - result["gps_ns"]) + (events["ps"] - result["ps"]) / 1000
        self._moved_ns += moved_ns[has].sum()
        self._variance += (result["sigma_ns"][has] ** 2).sum()
        self._own_variance += np.nansum(events["sigma_ns"][has] ** 2)
        self._latest_unix_ns = int(result["unix_ns"].max(initial=self._latest_unix_ns))
        self._without_sigma += int(np.isnan(events["sigma_ns"][had]).sum())
        combinations, numbers = np.unique(result["flags"], return_counts=True)
        self._flags.update(dict(zip(combinations.tolist(), numbers.tolist(), strict=True)))

    def summary(self, model: ClockModel, warnings: list[str]) -> dict[str, Any]:
        """As `correct --json` prints it, with the warnings so far and its own."""
        warnings = list(warnings)
        if advice := leap_table().advice(self._latest_unix_ns):
            warnings.append(advice)
        if lost := self.timed - self.corrected:
            warnings.append(
                f"{lost} events are out of the clock series' reach, and have no time; give clock files that "
                "cover them, or raise --max-holdover"
            )
        if model.steps:
            warnings.append(
                f"the clock steps, or may, at {len(model.steps)} places; events there are flagged"
            )
        if unknown := self._without_sigma:
            warnings.append(
                f"{unknown} of {self.timed} events have no sigma_ns, and get only the correction's "
                "uncertainty"
            )
        flags: Counter[str] = Counter()
        for combination, count in sorted(self._flags.items()):
            flags.update({flag.words: count for flag in Flag(combination)})
        added_variance = max(self._variance - self._own_variance, 0.0)
        return {
            "events": self._flags.total(),
            "corrected": self.corrected,
            "flagged": self._flags.total() - self._flags[0],
            "flags": dict(flags),
            "mean_offset_ns": self._moved_ns / self.corrected if self.corrected else None,
            "rms_sigma_ns": (self._variance / self.corrected) ** 0.5 if self.corrected else None,
            "rms_correction_ns": (added_variance / self.corrected) ** 0.5 if self.corrected else None,
            "sign": SIGN,
            **model.summary(),
            "warnings": warnings,
        }


def _reference_warnings(path: Path, metadata: dict[str, Any], reference: ReferenceModel) -> list[str]:
    _refuse_corrected(path, metadata)
    delays = (metadata.get("summary") or {}).get("delays") or {}
    warnings = list(reference.warnings)
    if not reference.has_cable(metadata):
        warnings.append(
            f"channel {reference.channel} was decoded with no delay, so all times are early by its pulses' "
            f"cable; give that as channels.{reference.channel}.delay in site.toml"
        )
    if any(name.startswith("utc.") for name in delays):
        warnings.append("the site's [utc] moves the reference pulses too, so it cancels from these times")
    return warnings


def correct_file(
    path: Path | str,
    model: ClockModel,
    output: Path | str,
    *,
    assume_local: bool = False,
    slave: str | None = None,
    raw_columns: bool = False,
    reference: ReferenceModel | None = None,
    site: Site | None = None,
) -> dict[str, Any]:
    """Corrects a table of any size, and returns the summary that `correct --json` prints.

    `assume_local` vouches for a table that has no metadata, and `site` is what that was decoded with; neither
    overrides metadata. With a `reference`, events are first moved to the clock on its channel, and `model` is
    of that clock. To stop on that clock, give the `ReferenceModel` as `model`.
    """
    path = Path(path)
    metadata = read_metadata(path, slave)
    series = model.series
    warnings = []
    pulses = model if isinstance(model, ReferenceModel) else reference
    if pulses:
        warnings += _reference_warnings(path, metadata, pulses)
        series = replace(series, common=uncertainty.combined(series.common, pulses.cable_terms(metadata)))
        metadata = pulses.rebased(metadata)
    if model is not pulses:
        warnings += model.warnings + check_source(path, metadata, series, assume_local)
    elif not is_satellite_time(series):
        warnings.append(
            f"these times are on {series.reference}, and are flagged other_scale; give its offsets with "
            "--clock, or --reference-on-gps if its pulses mark GPS time"
        )
    # The pulses of a reference channel have the same antenna_delay as the events, so it has cancelled.
    cable = AntennaCable(path, metadata, series, Site() if pulses else site)
    warnings += cable.warnings
    on_utc = reaches_utc(metadata, series)
    totals = Totals()
    raw_columns = raw_columns or "coarse" in metadata.get("units", ())
    with open_writer(output, raw_columns, names=channel_names(metadata)) as writer:
        held: list[Events] = []  # nothing is written until the series is seen to fit these events
        for events in map(cable.taken_out, iter_events(path, slave)):
            check_events(path, events)
            local = correct_events(events, pulses) if pulses and model is not pulses else events
            if pulses:  # only the last step decides the time scale
                local = local.copy()
                local["flags"] &= ~np.uint32(Flag.OTHER_SCALE.value)
            held.append(correct_events(local, model, on_utc))
            totals.add(events, held[-1])
            while totals.corrected and held:
                writer.write(held.pop(0))
        if totals.timed and not totals.corrected:
            raise InputError(
                f"{series.name} ({series.span}) gives a time to none of the events in {path}, "
                f"which begin at {utc_of(totals.first_gps_ns)}; give the clock's files for those days"
            )
        for result in held:
            writer.write(result)
        summary = totals.summary(model, warnings)
        if pulses:
            summary["reference_channel"] = {"channel": pulses.channel, **pulses.summary()}
        writer.close(corrected_metadata(*cable.moved_to_series(), summary))
    return summary
