"""A burst, and all that is known about how far to trust it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..events import Flag
from ..tables.usable import HARMLESS, count_flags, flags_text
from ..time.scales import leap_table
from ..time.text import utc_text
from ..units import counted
from .clusters import ADVICE


@dataclass(frozen=True)
class Burst:
    """A burst that was found. `gps_ns` and `flags` are those of its events, background included.

    `unusable` counts the rows in it or next to it that have no usable time, and `unusable_before` those of
    them just before its first event. `gaps` counts the places in it or next to it where the stream said that
    rows are missing. `around_gps_ns` has the surrounding events too, for a picture. `pulser_hz` is None,
    unless the burst is made by evenly spaced test pulses. `clustered` counts the events of the peak that
    closely follow another, if there would be no burst without them.
    """

    gps_ns: NDArray[np.int64]
    flags: NDArray[np.uint32]
    first_sigma_ns: float
    onset_range_ns: tuple[int, int]
    unusable: int
    unusable_before: int
    after_loss: int
    cut_short: bool
    background_hz: float
    window_s: float
    threshold: int
    peak: int
    p_value: float
    false_alarm_hz: float
    around_gps_ns: NDArray[np.int64]
    gaps: int = 0
    pulser_hz: float | None = None
    clustered: int = 0

    @property
    def first_unix_ns(self) -> int:
        return int(leap_table().to_unix(self.gps_ns[:1])[0][0])

    @property
    def first_utc(self) -> str:
        return str(utc_text(*leap_table().to_unix(self.gps_ns[:1]))[0].decode())

    @property
    def warnings(self) -> list[str]:
        """Sentences that say why the burst, or the time of its first event, may be wrong."""
        notes = []
        if self.pulser_hz is not None:
            notes.append(
                f"its events are evenly spaced, at {self.pulser_hz:.4g} Hz, so it comes from a pulser and is "
                "marked as a test"
            )
        elif self.clustered:
            notes.append(
                f"{self.clustered} of its {self.peak} events in one window follow another within 1 ms, and "
                f"without them it is no burst; {ADVICE}"
            )
        if self.after_loss:
            notes.append(f"the Slave lost events in it, at {counted(self.after_loss, 'place')}")
        if self.gaps:
            notes.append(
                "the stream says that rows are missing in it or next to it, so it may have begun earlier"
            )
        if self.unusable:
            notes.append(f"it has {counted(self.unusable, 'row')} with no usable time in it or next to it")
        if self.unusable_before:
            notes.append(
                f"it follows {counted(self.unusable_before, 'row')} with no usable time, so it may have "
                "begun earlier"
            )
        if first := Flag(int(self.flags[0]) & ~HARMLESS.value):
            notes.append(f"its first event is flagged {first.words}")
        if doubtful := count_flags(self.flags & ~np.uint32(HARMLESS.value)):
            notes.append(f"it has flagged events ({flags_text(doubtful)})")
        if self.cut_short:
            notes.append("it had not ended when the stream did, or 12 windows after its trigger")
        return notes

    def summary(self) -> dict[str, Any]:
        """An entry of `bursts` in `snews --json`."""
        duration_s = int(self.gps_ns[-1] - self.gps_ns[0]) / 1e9
        return {
            "first_unix_ns": self.first_unix_ns,
            "events": len(self.gps_ns),
            "first_utc": self.first_utc,
            "first_gps_ns": int(self.gps_ns[0]),
            "first_sigma_ns": None if np.isnan(self.first_sigma_ns) else self.first_sigma_ns,
            "first_flags": Flag(int(self.flags[0])).words,
            "onset_range_ns": list(self.onset_range_ns),
            "duration_s": duration_s,
            "background_hz": self.background_hz,
            "expected_background": self.background_hz * duration_s,
            "window_s": self.window_s,
            "threshold": self.threshold,
            "peak": self.peak,
            "p_value": self.p_value,
            "false_alarm_hz": self.false_alarm_hz,
            "flagged": int(np.count_nonzero(self.flags)),
            "flags": dict(count_flags(self.flags)),
            "after_loss": self.after_loss,
            "unusable": self.unusable,
            "gaps": self.gaps,
            "pulser_hz": self.pulser_hz,
            "clustered": self.clustered,
            "cut_short": self.cut_short,
            "warnings": self.warnings,
        }
