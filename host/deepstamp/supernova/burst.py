"""A burst, and all that is known about how far to trust it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..events import Flag
from ..tables.usable import HARMLESS, count_flags, flags_text
from ..time.scales import leap_table
from ..time.text import utc_text


@dataclass(frozen=True)
class Burst:
    """`gps_ns` and `flags` are those of its events, background included.

    `unusable` counts rows in it or next to it that have no usable time, `unusable_before` of them just
    before its first event. `around_gps_ns` has its surroundings too, for a picture.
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

    @property
    def first_unix_ns(self) -> int:
        return int(leap_table().to_unix(self.gps_ns[:1])[0][0])

    @property
    def first_utc(self) -> str:
        return str(utc_text(*leap_table().to_unix(self.gps_ns[:1]))[0].decode())

    @property
    def warnings(self) -> list[str]:
        first = Flag(int(self.flags[0]) & ~HARMLESS.value)
        doubtful = count_flags(self.flags & ~np.uint32(HARMLESS.value))
        notes = {
            f"the Slave lost events in it: {self.after_loss} are flagged after_loss": self.after_loss,
            f"{self.unusable} rows in it or next to it have no usable time": self.unusable,
            f"{self.unusable_before} of those come just before it, so it may have begun earlier": (
                self.unusable_before
            ),
            f"its first event is flagged {first.words}": first,
            f"it has flagged events ({flags_text(doubtful)})": doubtful,
            "it was still going on when the stream ended or the longest burst was reached": self.cut_short,
        }
        return [text for text, applies in notes.items() if applies]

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
            "cut_short": self.cut_short,
            "warnings": self.warnings,
        }
