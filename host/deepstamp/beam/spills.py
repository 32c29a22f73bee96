"""Which extractions can be used, and which one each event is nearest to."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..events import NO_TIME, Events, Flag
from ..stats.arrays import Integers
from ..tables.usable import HARMLESS, Screen, flags_text, on_channels
from .waveforms import Waveforms


@dataclass(frozen=True)
class Station:
    """One site's events as `decode` or `correct` gave them, with that table's metadata."""

    events: Events
    good: NDArray[np.bool_]
    screen: Screen
    metadata: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        events: Events,
        metadata: Mapping[str, Any] | None = None,
        channels: Collection[int] | None = None,
        accepted: Flag = HARMLESS,
    ) -> Self:
        events, screen = on_channels(events, channels), Screen(accepted)
        return cls(events, screen.passes(events), screen, metadata or {})

    def usable(self, name: str) -> Events:
        """The good events. Refuses a table that has none."""
        if not self.good.any():
            flags = flags_text(self.screen.left_out_flags)
            advice = f"they are flagged ({flags}); see --accept" if flags else "check the table and channels"
            raise InputError(f"none of the {len(self.events)} {name} has a usable time: {advice}")
        return self.events[self.good]


def nearest(ordered: Integers, times: Integers) -> Integers:
    """The place in `ordered`, which is not empty, of the nearest to each time."""
    return np.searchsorted(ordered[:-1] + np.diff(ordered) // 2, times)


@dataclass(frozen=True)
class Spills:
    """The extractions with a sound time, in order. `waveform` is -1 for those that the fit cannot use."""

    triggers: Events
    waveform: Integers
    crowded: int
    spare_waveforms_unix_ns: Integers

    @classmethod
    def of(cls, near: Station, waveforms: Waveforms, within_ns: int, apart_ns: float) -> Self:
        """A waveform belongs to the extraction `within_ns` of it, if neither has another so near."""
        triggers = near.usable("extractions")
        if len(channels := np.unique(triggers["channel"])) > 1:
            raise InputError(
                f"the extractions are on the channels {', '.join(map(str, channels))}; "
                "name the kicker's with --extraction-channel"
            )
        triggers = triggers[np.argsort(triggers["gps_ns"], kind="stable")]
        close = np.diff(triggers["gps_ns"]) < apart_ns
        crowded = np.append(close, False) | np.append(False, close)
        if waveforms.unix_ns is None:
            waveform, spare = np.zeros(len(triggers), np.int64), np.empty(0, np.int64)
        else:
            order = np.argsort(waveforms.unix_ns, kind="stable")
            dates, unix_ns = waveforms.unix_ns[order].astype(np.int64), triggers["unix_ns"]
            first = np.searchsorted(dates, unix_ns - within_ns)
            count = np.searchsorted(dates, unix_ns + within_ns, "right") - first
            claims = np.bincount(first[count > 0], minlength=len(dates) + 1)
            sure = (count == 1) & (claims[first] == 1)
            waveform = np.where(sure, order[np.minimum(first, len(dates) - 1)], -1)
            spare = np.delete(dates, first[sure])
        waveform[crowded] = -1
        if (waveform < 0).all():
            raise InputError(
                f"no extraction can be used: {crowded.sum()} of {len(triggers)} are under {apart_ns:.0f} ns "
                f"from another, and the rest have no single waveform within {within_ns / 1e6:g} ms; "
                "check the waveforms' unix_ns, or change --match-within"
            )
        return cls(triggers, waveform, int(crowded.sum()), spare)

    def since(self, events: Events, about_ns: float) -> tuple[Integers, NDArray[np.float64]]:
        """For events with a time: the extraction that is most nearly `about_ns` earlier, and the ns since."""
        which = nearest(self.triggers["gps_ns"], events["gps_ns"] - round(about_ns))
        own = self.triggers[which]
        return which, (events["gps_ns"] - own["gps_ns"]) + (events["ps"] - own["ps"]) / 1000

    def unwatched(self, near: Station, events: Events, about_ns: float, within_ns: int) -> NDArray[np.bool_]:
        """Events that could belong to an extraction whose time is doubtful, lost, or not in the table."""
        times, known = events["gps_ns"] - round(about_ns), self.triggers["gps_ns"]
        doubt: NDArray[np.bool_] = (times < known[0]) | (times > known[-1])
        # Between two sound extractions, any other row or any loss may be one more.
        places = np.flatnonzero(near.good)
        sound = near.events["gps_ns"][places]
        lossy = near.events["flags"][places] & Flag.AFTER_LOSS.value != 0
        holes = (np.diff(places) > 1) | lossy[1:] | lossy[:-1]
        doubt |= np.isin(np.searchsorted(known, times), np.searchsorted(known, sound[1:][holes]))
        if len(spare := self.spare_waveforms_unix_ns):
            unix_ns = np.where(events["unix_ns"] == NO_TIME, 0, events["unix_ns"] - round(about_ns))
            doubt |= np.abs(spare[nearest(spare, unix_ns)] - unix_ns) <= within_ns
        return doubt
