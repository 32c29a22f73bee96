"""The uncertainties that do not average out, from what the tables say of their own delays."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from ..errors import InputError
from ..events import Events
from ..tables import uncertainty
from ..time.scales import laboratory_of

_LENGTH = re.compile(r"\s*([0-9]+\.?[0-9]*(?:[eE][+-]?[0-9]{1,2})?)\s*(km|m|cm|mm)\s*")
_METRES = {"km": 1e3, "m": 1.0, "cm": 1e-2, "mm": 1e-3}


class Measured(NamedTuple):
    """A value and its standard uncertainty, which is 0 if none is stated."""

    value: float
    sigma: float = 0.0


def parse_length(text: str, where: str) -> Measured:
    """Metres from text such as `730.085 km +- 20 cm`."""
    parts = [_LENGTH.fullmatch(part) for part in re.split(r"\+/?-|±", text, maxsplit=1)]
    if not all(parts):
        raise InputError(f"{where}: {text!r} is not a length with a unit, such as '730085.0m +- 0.2m'")
    return Measured(*(float(part[1]) * _METRES[part[2]] for part in parts if part))


def table_terms(
    near: Mapping[str, Any], far: Mapping[str, Any], events: tuple[Events, Events], linked: bool
) -> dict[str, float | None]:
    """What the two tables' metadata give to the difference of these events, in ns; None if not stated.

    No delay is applied: `decode` did that. A calibrated link measures the two receivers against each
    other, so their own accuracies drop out.
    """
    sides = []
    for metadata, terms in zip((near, far), uncertainty.of_two_tables(near, far, events), strict=True):
        own = [term for term in terms if not (linked and term.name == uncertainty.ACCURACY)]
        if correction := metadata.get("correction"):  # its error lasts for hours, and may not average down
            sigma_ns = correction.get("rms_correction_ns", correction.get("rms_sigma_ns"))
            own.append(uncertainty.CommonTerm("clock correction", sigma_ns))
        sides.append(tuple(own))
    return {term.name: term.sigma_ns for term in uncertainty.difference(sides[0], sides[1], ("near", "far"))}


def total(terms: Mapping[str, float | None]) -> float:
    """The stated ones, as independent."""
    return math.hypot(*(sigma for sigma in terms.values() if sigma))


def _scale(metadata: Mapping[str, Any]) -> str:
    delays = (metadata.get("summary") or {}).get("delays") or {}
    reference = (metadata.get("correction") or {}).get("reference", "")
    if uncertainty.BULLETIN in delays:
        return "UTC"
    if tie := delays.get(uncertainty.TIE):
        return str(tie[0].get("time_scale"))
    return str(reference) if laboratory_of(reference) else "satellite time"


def check_scales(near: Mapping[str, Any], far: Mapping[str, Any], same_clock: bool) -> list[str]:
    """Refuses two tables whose times cannot be subtracted, unless vouched for. Returns warnings."""
    if same_clock:
        return []
    for name, metadata in (("extractions", near), ("events", far)):
        if metadata.get("bias") == "none":
            raise InputError(
                f"the {name} were decoded with --bias none, and are on their receiver's own clock; "
                "run correct on them, or give --same-clock if the other site's times are on that clock too"
            )
    if not (near and far):
        return []

    if (ours := _scale(near)) != (theirs := _scale(far)):
        return [
            f"the extractions are on {ours} and the events on {theirs}; give the difference between the two "
            "with --link, or it will be part of the result"
        ]
    if near.get("bias") != far.get("bias"):
        return ["only one site's times went through correct; make sure that both are on one time scale"]
    return []
