"""Counts the antenna's cable once, when both the events and the clock series allow for it.

A cable of delay D makes a receiver find its clock D further ahead than it is, so `decode` adds D to events.
Tracks with D removed, or a calibrated link, give the clock's true offset, and then the events need no D.
See docs/tasks/correct.md.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..events import NO_TIME, Events
from ..site import Site, SlaveSite
from ..site.chain import Delays
from ..stats.arrays import Integers
from ..tables import uncertainty
from ..time.text import parse_time
from .series import ClockSeries

ANTENNA_TERMS = ("antenna_delay", "compensated_delay")
_ROUNDING_PS = 101  # a CGGTTS header rounds each of the two terms to 0.1 ns


class AntennaCable:
    """The part of `decode`'s delays that a clock series holds as well. It is empty if there is none.

    `site` says what events without metadata were decoded with.
    """

    def __init__(
        self, path: Path, metadata: Mapping[str, Any], series: ClockSeries, site: Site | None = None
    ) -> None:
        self._path = path
        self._metadata = metadata
        self._series = series
        self._entries: dict[str, list[dict[str, Any]]] = {}
        self._shared_ns = 0  # the sum of the delays that all channels have
        self.warnings: list[str] = []
        if not (series.antenna_delay_applied or series.is_calibrated):
            return
        delays = (metadata.get("summary") or {}).get("delays")
        if delays is None and site:
            delays = Delays(site, SlaveSite()).describe()
        if delays is None:
            self.warnings.append(
                f"{series.name} allows for the antenna's delay; if these events were decoded with an "
                "antenna_delay, give their site.toml with --site, or that delay counts twice"
            )
            return
        shared = (entries for name, entries in delays.items() if uncertainty.channel_of(name) is None)
        self._shared_ns = round(sum(entries[-1]["added_ns"] for entries in shared))
        for name in ANTENNA_TERMS:
            used = [entry for entry in delays.get(name, ()) if entry.get("used", True)]
            if any("series" in entry for entry in used):
                raise InputError(
                    f"{path} was decoded with a value of {name} that follows a table, and {series.name} "
                    f"allows for the antenna's delay too; decode with a fixed {name}, or with none"
                )
            if any(entry["added_ns"] for entry in used):
                self._entries[name] = used
        if self._entries and not (series.cables_ns and series.antenna_delay_applied):
            self.warnings.append(
                f"{series.name} is taken to allow for the antenna's cable, in its calibration or its delays, "
                f"so the events' own {' and '.join(self._entries)} was taken back out"
            )

    def _added_ps(self, unix_ns: Integers) -> Integers:
        """What `decode` added to the events that now have these times."""
        before_delays_ns = unix_ns - self._shared_ns  # the time to which an entry's date applies
        added_ps = np.zeros(len(unix_ns), np.int64)
        for name, entries in self._entries.items():
            changes_ns = np.array([parse_time(entry["from"], name) for entry in entries[1:]], np.int64)
            values_ps = np.array([round(entry["added_ns"] * 1000) for entry in entries], np.int64)
            added_ps += values_ps[np.searchsorted(changes_ns, before_delays_ns, "right")]
        return added_ps

    def _check(self, added_ps: Integers) -> None:
        """Refuses tracks that were made with another cable: nothing shows which value is right."""
        cables_ns = self._series.cables_ns
        if self._series.is_calibrated or not cables_ns:
            return
        for ps in np.unique(added_ps).tolist():
            if ps and not any(abs(ps - ns * 1000) <= _ROUNDING_PS for ns in cables_ns):
                raise InputError(
                    f"{self._path} was decoded with {ps / 1000} ns for the antenna's cable (antenna_delay "
                    f"less compensated_delay), but {self._series.name} has CAB DLY = "
                    f"{' and '.join(map(str, cables_ns))} ns; give cggtts and decode the same --site, or, "
                    "if the tracks' delays are right, decode without those two keys"
                )

    def taken_out(self, events: Events) -> Events:
        """The events as `decode` would have given them without the antenna's cable."""
        if not self._entries:
            return events
        timed = np.flatnonzero(events["gps_ns"] != NO_TIME)
        added_ps = self._added_ps(events["unix_ns"][timed])
        self._check(added_ps)
        carry_ns, ps = np.divmod(events["ps"][timed] - added_ps, 1000)
        result = events.copy()
        result["gps_ns"][timed] += carry_ns
        result["unix_ns"][timed] += carry_ns
        result["ps"][timed] = ps
        return result

    def moved_to_series(self) -> tuple[Mapping[str, Any], ClockSeries]:
        """The events' metadata without the cable, and the series with the cable's uncertainty once.

        A link's calibration has absorbed that error. Tracks that do not state it get the site's figure.
        """
        summary = self._metadata.get("summary") or {}
        if not (self._entries and "delays" in summary):
            return self._metadata, self._series
        stated = {term.name.removeprefix(f"{uncertainty.LINK} by A ") for term in self._series.common}
        lacking = [
            term._replace(name=f"tracks' {term.name}")
            for term in uncertainty.of_table(self._metadata)
            if term.name in ANTENNA_TERMS
            and f"tracks' {term.name}" not in stated
            and not self._series.is_calibrated
        ]
        delays = {name: entries for name, entries in summary["delays"].items() if name not in ANTENNA_TERMS}
        return (
            {**self._metadata, "summary": summary | {"delays": delays}},
            replace(self._series, common=uncertainty.combined(self._series.common, lacking)),
        )
