"""The uncertainties that do not average out, from what the tables say of their own delays."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..events import Events
from ..time.text import parse_time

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


def _term_sigma(name: str, entries: list[dict[str, Any]], events: Events) -> float | None:
    """What a delay's error does to the events' mean time. None if it applies, but has no uncertainty."""
    channel = re.match(r"channels\.([0-9]+)\.", name)
    unix_ns = events["unix_ns"][events["channel"] == int(channel[1])] if channel else events["unix_ns"]
    starts = [parse_time(entry["from"], name) if entry["from"] else 0 for entry in entries]
    uses = np.bincount((np.searchsorted(starts, unix_ns, "right") - 1).clip(0), minlength=len(entries))
    used = [
        (entry, count / len(events)) for entry, count in zip(entries, uses.tolist(), strict=True) if count
    ]
    if any(entry["added_ns"] and not entry["sigma_ns"] for entry, _ in used):
        return None
    return float(sum(entry["sigma_ns"] * share for entry, share in used))


def station_terms(
    site: str, metadata: Mapping[str, Any], events: Events, linked: bool
) -> dict[str, float | None]:
    """Each uncertainty in ns, or None where it is not stated. No delay is applied: `decode` did that.

    A calibrated link measures the two receivers against each other, so their own accuracies drop out.
    """
    summary = metadata.get("summary") or {}
    if "delays" not in summary:
        return dict.fromkeys([f"{site} delays"] if linked else [f"{site} delays", f"{site} receiver"])
    terms = {
        f"{site} {name}": _term_sigma(name, entries, events) for name, entries in summary["delays"].items()
    }
    if correction := metadata.get("correction"):
        terms[f"{site} clock correction"] = correction.get("rms_sigma_ns")
    if not linked:
        terms[f"{site} receiver"] = summary.get("receiver_accuracy_ns")
    return {name: sigma for name, sigma in terms.items() if sigma != 0}


def total(terms: Mapping[str, float | None]) -> float:
    """The stated ones, as independent."""
    return math.hypot(*(sigma for sigma in terms.values() if sigma))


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

    def laboratory(metadata: Mapping[str, Any]) -> str | None:
        offset = ((metadata.get("summary") or {}).get("delays") or {}).get("utc.offset")
        return str(offset[0].get("time_scale")) if offset else None

    if (ours := laboratory(near)) != (theirs := laboratory(far)):
        return [
            f"the extractions are on {ours or 'satellite time'} and the events on "
            f"{theirs or 'satellite time'}; their difference is in the result, unless --link holds it"
        ]
    if near.get("bias") != far.get("bias"):
        return ["only one site's times went through correct; make sure that both are on one time scale"]
    return []
