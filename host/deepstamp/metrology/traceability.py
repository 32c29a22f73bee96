"""Which time scale events are on after `correct`, and with which common terms. See docs/tasks/utc.md."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..tables import uncertainty
from ..time.scales import laboratory_of
from .inputs.rinex import PRODUCT_SCALE
from .series import GPS, ClockSeries


def _applied(metadata: Mapping[str, Any], term: str) -> dict[str, Any] | None:
    """The first entry of a delay that `decode` applied, or None if it applied no such delay."""
    entries = ((metadata.get("summary") or {}).get("delays") or {}).get(term)
    return entries[0] if entries else None


def is_satellite_time(series: ClockSeries) -> bool:
    """Whether the series is against GPS time or a clock product's scale, and so is no link."""
    return series.reference.startswith((GPS, PRODUCT_SCALE))


def holds_antenna_delay(series: ClockSeries) -> bool:
    """Whether the series allows for the antenna's delay: in its tracks, or in its link's calibration."""
    return series.antenna_delay_applied or series.is_calibrated


def reaches_utc(metadata: Mapping[str, Any], series: ClockSeries) -> bool:
    """Whether events with this metadata are on UTC itself, once the series has corrected them."""
    if not (bulletin := _applied(metadata, uncertainty.BULLETIN)):
        return False
    if _applied(metadata, uncertainty.TIE):
        return is_satellite_time(series)
    return laboratory_of(series.reference) == str(bulletin["laboratory"])


def check_reference(path: Path, metadata: Mapping[str, Any], series: ClockSeries) -> list[str]:
    """Refuses a series whose reference does not fit the site's `[utc]`. Returns warnings."""
    laboratory = laboratory_of(series.reference)
    bulletin = _applied(metadata, uncertainty.BULLETIN)
    if (tie := _applied(metadata, uncertainty.TIE)) and laboratory:
        raise InputError(
            f"{path} was moved to {tie['time_scale']} by the site's utc.offset, and {series.name} leads to "
            f"{series.reference} as well, which would count that step twice; decode without utc.offset"
        )
    if bulletin and not tie and not reaches_utc(metadata, series):
        wanted = f"UTC({bulletin['laboratory']})"
        raise InputError(
            f"{path} was decoded with Circular T's values for {wanted}, but {series.name} is against "
            f"{series.reference}; give a link to {wanted} (if this is one, make it with commonview "
            f"--reference '{wanted}'), or decode without utc.circular_t"
        )
    if laboratory and not bulletin:
        return [
            f"these times are on {series.reference}, and are flagged other_scale; to reach UTC, run "
            f"calibrate utc --lab {laboratory} --write site.toml, and decode again"
        ]
    return []


def corrected_metadata(
    metadata: Mapping[str, Any], series: ClockSeries, summary: dict[str, Any]
) -> dict[str, Any]:
    """The metadata of a corrected table. `summary` is the correction's, which gains the common terms."""
    scale = f"{series.reference}, through the clock series; UTC is that less the leap seconds"
    if reaches_utc(metadata, series):
        scale = f"UTC, through the clock series to {series.reference}, and Circular T"
    summary["clock_terms"] = uncertainty.to_json(series.common)
    summary["holds_antenna_delay"] = holds_antenna_delay(series)
    corrected = {**metadata, "bias": "corrected", "time_scale": scale, "correction": summary}
    summary.update(uncertainty.summarised(uncertainty.of_table(corrected)), time_scale=scale)
    return corrected
