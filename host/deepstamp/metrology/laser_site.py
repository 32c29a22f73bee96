"""What a laser run's events were decoded with, so that the site counts each delay once."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..site import Site
from ..site.chain import Delays
from ..site.edit import Target
from ..tables import uncertainty
from .inputs.laser_hits import Hits
from .laser import TERM
from .readings import ZERO, Measured

_SAME_NS = 0.01


def decoded_delays(hits: Hits) -> Mapping[str, Any] | None:
    """The `delays` of the summary with which the hits were decoded, or None if their table does not say."""
    delays: Mapping[str, Any] | None = (hits.metadata.get("summary") or {}).get("delays")
    return delays


def _subtracted(hits: Hits, delays: Mapping[str, Any], channel: int) -> dict[str, Measured]:
    """What each of a channel's own terms in `delays` takes from its times during the run."""
    terms = {}
    for name, entries in delays.items():
        if uncertainty.channel_of(name) != channel:
            continue
        first, last = uncertainty.entries_at(entries, np.array(hits.span_unix_ns)).tolist()
        if first != last:
            raise InputError(f"{name} changes during {hits.name}; decode only the part before or after that")
        terms[name] = Measured(-entries[first]["added_ns"], entries[first]["sigma_ns"])
    return terms


def _own_name(channel: int) -> str:
    return f"channels.{channel}.chain.{TERM}"


def _others_ns(hits: Hits, delays: Mapping[str, Any], channel: int) -> float:
    terms = _subtracted(hits, delays, channel)
    return sum(term.ns for name, term in terms.items() if name != _own_name(channel))


def remaining_trigger_delay(hits: Hits, channel: int, whole: Measured | None) -> Measured:
    """The trigger's delay that is still in its times. `whole` is from the flash to the input, if known.

    Without `whole`, the delays that `decode` took from the trigger's channel stand for it.
    """
    terms = _subtracted(hits, decoded_delays(hits) or {}, channel).values()
    if whole is None:
        return Measured(0.0, math.hypot(*(term.own_ns for term in terms)))
    return Measured(whole.ns - sum(term.ns for term in terms), whole.own_ns)


def decoded_detector_ns(hits: Hits, channels: list[int]) -> float:
    """The mean, over these channels, of the detector's delay that `decode` has already taken out."""
    delays = decoded_delays(hits) or {}
    return float(np.mean([_subtracted(hits, delays, n).get(_own_name(n), ZERO).ns for n in channels]))


def check_same_input(hits: Hits, place: Target, channel: int) -> None:
    """Refuses to write a channel's result into a site that differs from the one it was decoded with."""
    if (delays := decoded_delays(hits)) is None:
        return
    slave = place.keys[1]
    if (owner := hits.metadata.get("slave")) not in (None, slave):
        raise InputError(
            f"{hits.name} holds the events of {owner}, not of {slave}; give --slave {owner}, or --channel if "
            f"the detector is now on an input of {slave}"
        )
    then_ns = _others_ns(hits, delays, channel)
    now_ns = _others_ns(hits, Delays.of(Site.load(place.path), slave).describe(hits.span_unix_ns), channel)
    if abs(now_ns - then_ns) > _SAME_NS:
        raise InputError(
            f"{place.path} takes {now_ns:g} ns of other delays from channel {channel}, but {hits.name} was "
            f"decoded with {then_ns:g} ns; decode the run again with this site"
        )
