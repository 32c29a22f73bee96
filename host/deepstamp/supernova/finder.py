"""The trigger: the count in a sliding window, against the background measured before it."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..events import Events, Flag
from ..stats.arrays import Rows
from ..tables.usable import HARMLESS, Screen, on_channels
from ..time.scales import NS
from .burst import Burst
from .chance import Background
from .history import ROW, History
from .onset import find_extent

# Better an alert that says its time is doubtful than none. With these flags a time is right to about 1 ms.
COUNTED = (
    HARMLESS
    | Flag.UNVERIFIED
    | Flag.BAD_PULSE
    | Flag.HOLDOVER
    | Flag.SETTLING
    | Flag.BIAS_PREDICTED
    | Flag.PULSE_UNKNOWN
    | Flag.OTHER_SCALE
    | Flag.UNCALIBRATED
)
DISORDER_NS = NS  # rows may be this far out of order
_DAY_NS = 86400 * NS
_LONGEST = 12  # windows from a trigger to the end of its burst
_BLOCK = 1 << 13
_EXACT_S = 1e5  # windows: a stated background counts as measured for this long


@dataclass(frozen=True, kw_only=True)
class Trigger:
    """`false_alarm_ns` is the least mean time between false alarms. `background_hz` replaces measuring."""

    window_ns: int = 10 * NS
    baseline_ns: int = 3600 * NS
    false_alarm_ns: int = 365 * _DAY_NS
    background_hz: float | None = None

    def __post_init__(self) -> None:
        if not 1000 <= self.window_ns <= 3600 * NS:
            raise InputError("--window must be from 1us to 1h")
        if not 2 * self.window_ns <= self.baseline_ns <= 30 * _DAY_NS:
            raise InputError("--baseline must be from two windows to 30d")
        if not 100 * self.window_ns <= self.false_alarm_ns <= 10**9 * _DAY_NS:
            raise InputError("--false-alarm must be from 100 windows to 1e9d, for its rate to be known")
        if self.background_hz is not None and not 0 < self.background_hz <= 1e8:
            raise InputError(f"--background-hz is {self.background_hz}; it must be above 0, and up to 1e8")


class _Alarm(NamedTuple):
    gps_ns: int
    threshold: int
    background: Background


class BurstFinder:
    """Give it one stream, with `feed` and then `finish`, or a whole table with `search`.

    The sizes of the pieces never change the result.
    """

    def __init__(
        self,
        trigger: Trigger | None = None,
        channels: Collection[int] | None = None,
        accepted: Flag = COUNTED,
    ) -> None:
        self.trigger, self.screen = trigger or Trigger(), Screen(accepted)
        self.restarts = self._unsearched = self._unsearched_peak = 0
        self._channels, self._window_s = channels, self.trigger.window_ns / NS
        self._watched_s = self._blind_s = self._expected = 0.0
        self._latest: tuple[float, int] | None = None
        self._begin()

    def _begin(self) -> None:
        self._history, self._held = History(), np.empty(0, ROW)
        self._newest = self._skipped = 0
        self._next = self._floor = 0  # the first event not yet looked at, and the first after the last burst
        self._alarm: _Alarm | None = None

    @property
    def triggered(self) -> bool:
        """Whether a burst has begun that is not yet reported."""
        return self._alarm is not None

    def feed(self, events: Events) -> list[Burst]:
        """Returns the bursts that have ended. A step back in time begins a new stream."""
        rows, bursts = self._rows(events), []
        while len(rows):
            newest = np.maximum(np.maximum.accumulate(rows["gps_ns"][:_BLOCK]), self._newest)
            back = np.flatnonzero(rows["gps_ns"][:_BLOCK] < newest - DISORDER_NS)
            count = int(back[0]) if len(back) else len(newest)
            if count:
                self._newest = int(newest[count - 1])
                bursts += self._take(rows[:count], self._newest - DISORDER_NS)
            if len(back):
                bursts += self._restart()
            rows = rows[count:]
        return bursts

    def pause(self) -> list[Burst]:
        """Says that a window or more has passed with no event, which ends a burst."""
        return self._take(self._held[:0], self._newest + 1) + self._drain(cut=False)

    def finish(self) -> list[Burst]:
        return self._take(self._held[:0], self._newest + 1) + self._drain(cut=True)

    def search(self, events: Events) -> list[Burst]:
        """All the bursts of a table, whose rows may be in any order."""
        rows = self._rows(events)
        rows = rows[np.argsort(rows["gps_ns"], kind="stable")]
        bursts = []
        for start in range(0, len(rows), _BLOCK):
            self._history.append(rows[start : start + _BLOCK])
            bursts += self._advance()
        return bursts + self.finish()

    def summary(self) -> dict[str, Any]:
        """`false_alarm_hz` is the mean over the time watched, at the thresholds that were in force."""
        warnings = self.screen.warnings("the stream")
        if not self.screen.used:
            warnings.append(
                "nothing was searched: there is no usable event, on the channels that were chosen"
            )
        elif not self._watched_s:
            warnings.append(
                "nothing was searched: the stream is too short to measure a background; give --background-hz"
            )
        if self.restarts:
            warnings.append(f"time went back {self.restarts} times; the background was measured anew")
        background_hz, threshold = self._latest or (None, None)
        # A burst at the very start joins the background, and then shows only by its share of the events.
        crowded = self._unsearched_peak >= (threshold or 0) or 2 * self._unsearched > self.screen.used
        if self._watched_s and self._unsearched > 1 and crowded:
            warnings.append(
                f"{self._unsearched} events came before a background was measured, up to "
                f"{self._unsearched_peak} in a window; to search those too, give --background-hz"
            )
        return {
            "window_s": self._window_s,
            "background_hz": background_hz,
            "threshold": threshold,
            "false_alarm_hz": self._expected / self._watched_s if self._watched_s else None,
            "expected_false_alarms": self._expected,
            "watched_s": self._watched_s,
            "blind_s": self._blind_s,
            "unsearched": self._unsearched,
            "restarts": self.restarts,
            **self.screen.summary(),
            "warnings": warnings,
        }

    def _rows(self, events: Events) -> Rows:
        events = on_channels(events, self._channels)
        used = np.flatnonzero(self.screen.passes(events))
        rows = np.empty(len(used), ROW)
        for name in ("gps_ns", "sigma_ns", "flags"):
            rows[name] = events[name][used]
        skipped = np.diff(used, prepend=-1 - self._skipped, append=len(events)) - 1
        rows["skipped"], self._skipped = skipped[:-1], int(skipped[-1])
        return rows

    def _restart(self) -> list[Burst]:
        self.restarts += 1
        if self.restarts > 100 + self.screen.used // 1000:
            raise InputError("the stream is not in time order; give it as a file, which is sorted first")
        bursts, skipped = self.finish(), self._skipped
        self._begin()
        self._skipped = skipped
        return bursts

    def _take(self, rows: Rows, before_gps_ns: int) -> list[Burst]:
        held = np.concatenate([self._held, rows])
        held = held[np.argsort(held["gps_ns"], kind="stable")]
        if len(self._history) and len(held) and held["gps_ns"][0] < self._history.times[-1]:
            late = held["gps_ns"] < self._history.times[-1]  # only after a pause, which was then no silence
            self._skipped += int(late.sum())
            self.screen.used -= int(late.sum())
            held = held[~late]
        ready = int(np.searchsorted(held["gps_ns"], before_gps_ns))
        self._held = held[ready:]
        if not ready:
            return []
        self._history.append(held[:ready])
        return self._advance()

    def _drain(self, cut: bool) -> list[Burst]:
        bursts = []
        while self._alarm and (burst := self._close(self._alarm, ended=True, cut=cut)):
            bursts += [burst, *self._advance()]
        return bursts

    def _advance(self) -> list[Burst]:
        bursts = []
        while self._alarm or self._next < len(self._history):
            if not self._alarm:
                self._scan()
            elif burst := self._close(self._alarm):
                bursts.append(burst)
            else:
                return bursts
        if len(self._history):
            needed = int(self._history.times[-1]) - 4 * max(self.trigger.window_ns, NS)
            dropped = self._history.forget(needed, self.trigger.baseline_ns)
            self._next, self._floor = self._next - dropped, max(self._floor - dropped, 0)
        return bursts

    def _counts(self, rows: NDArray[np.int64]) -> NDArray[np.int64]:
        """The events in the window that ends with each of these."""
        times = self._history.times
        begin = np.searchsorted(times, times[rows] - self.trigger.window_ns, "right")
        return np.asarray(rows + 1 - np.maximum(begin, self._floor))

    def _backgrounds(self, times: NDArray[np.int64]) -> tuple[Background, NDArray[np.int64]]:
        """One for each slot of time, ending before any window of that slot begins; and each event's slot."""
        slot = max(self.trigger.window_ns, NS)
        slots, which = np.unique(times // slot, return_inverse=True)
        if (rate := self.trigger.background_hz) is None:
            return self._history.background(
                slots * slot - self.trigger.window_ns, self.trigger.baseline_ns
            ), which
        seconds = np.full(len(slots), _EXACT_S * max(self._window_s, 1 / rate))
        return Background(rate * seconds - 0.5, seconds), which

    def _scan(self) -> None:
        history, window_s = self._history, self._window_s
        rows = np.arange(self._next, min(self._next + _BLOCK, len(history)))
        times = history.times[rows]
        measured, which = self._backgrounds(times)
        armed = (measured.seconds >= window_s / 2)[which]
        background = Background(measured.events, np.maximum(measured.seconds, window_s / 2))
        thresholds = background.threshold(window_s, NS / self.trigger.false_alarm_ns)
        counts = self._counts(rows)
        over = np.flatnonzero(armed & (counts >= thresholds[which]))
        count = int(over[0]) + 1 if len(over) else len(rows)
        rows, which, armed = rows[:count], which[:count], armed[:count]

        watched_s = history.live_gaps_ns(rows) * armed / NS
        self._expected += float(watched_s @ background.false_alarm_hz(thresholds, window_s)[which])
        self._watched_s += float(watched_s.sum())
        self._blind_s += int(times[count - 1] - history.times[max(rows[0] - 1, 0)]) / NS - float(
            watched_s.sum()
        )
        self._unsearched += int(np.count_nonzero(~armed))
        self._unsearched_peak = int(counts[:count][~armed].max(initial=self._unsearched_peak))
        self._next += count
        here = Background(float(background.events[which[-1]]), float(background.seconds[which[-1]]))
        if armed[-1]:
            self._latest = here.rate_hz, int(thresholds[which[-1]])
        if len(over):
            self._alarm = _Alarm(int(times[count - 1]), int(thresholds[which[-1]]), here)

    def _close(self, alarm: _Alarm, ended: bool = False, cut: bool = False) -> Burst | None:
        """The burst, once the window has stayed under the threshold for its own length."""
        times, window = self._history.times, self.trigger.window_ns
        limit = alarm.gps_ns + _LONGEST * window
        rows = np.arange(self._next - 1, np.searchsorted(times, limit, "right"))
        counts = self._counts(rows)
        over = rows[counts >= alarm.threshold]
        top = int(over[(np.diff(times[over], append=limit + 2 * window) > window).argmax()])
        end = min(int(times[top]) + window, limit)
        if times[-1] <= end and not ended:
            return None
        stop = int(np.searchsorted(times, end, "right"))
        peak = int(counts[: top + 1 - rows[0]].argmax())
        start = max(int(np.searchsorted(times, alarm.gps_ns - 2 * window)), self._floor)
        rate_hz = alarm.background.rate_hz
        extent = find_extent(times[start:stop], int(rows[peak]) - start, rate_hz)
        first, last, earliest, latest = (start + place for place in extent)

        mine, beside = self._history.rows[first : last + 1], self._history.rows[first : last + 2]
        trailing = self._skipped if last + 1 == len(times) else 0
        burst = Burst(
            gps_ns=mine["gps_ns"].copy(),
            flags=mine["flags"].copy(),
            first_sigma_ns=float(mine["sigma_ns"][0]),
            onset_range_ns=(int(times[earliest] - times[first]), int(times[latest] - times[first])),
            unusable=int(beside["skipped"].sum()) + trailing,
            unusable_before=int(mine["skipped"][0]),
            after_loss=int(np.count_nonzero(beside["flags"] & Flag.AFTER_LOSS.value)),
            cut_short=end == limit or (cut and top + 1 == len(times)),
            background_hz=rate_hz,
            window_s=self._window_s,
            threshold=alarm.threshold,
            peak=int(counts[peak]),
            p_value=alarm.background.p_value(int(counts[peak]), self._window_s),
            false_alarm_hz=float(alarm.background.false_alarm_hz(counts[peak], self._window_s)),
            around_gps_ns=times[np.searchsorted(times, alarm.gps_ns - 4 * window) : stop].copy(),
        )
        if end < limit:  # a rate that stays up becomes the new background, and so stops alarming
            self._history.exclude(first, last)
        self._alarm, self._next, self._floor = None, stop, stop
        return burst
