"""The trigger: the count in a sliding window, against the background measured before it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..events import Flag
from ..stats.arrays import Integers, Rows
from ..time.scales import NS
from .baseline import NEEDED_EVENTS, Baseline
from .burst import Burst
from .candidate import Candidate
from .chance import Background
from .clusters import close_span_ns, count_clustered
from .history import History
from .onset import find_extent
from .pulser import find_train

BLOCK = 1 << 13  # events that are looked at together
_DAY_NS = 86400 * NS
_LONGEST = 12  # windows from a trigger to the end of its burst
_EXACT_WINDOWS = 1e5  # a stated background counts as measured for this long
_INTERACTION_NS = 1000
_PULSER_SHARE = 0.25  # of a burst's excess, for evenly spaced events to be blamed for it


@dataclass(frozen=True, kw_only=True)
class Trigger:
    """What counts as a burst.

    Events are counted in `window_ns`, and the background is measured over `baseline_ns` of live time, unless
    `background_hz` states it. `false_alarm_ns` is the least mean time between false alarms.
    Events less than `merge_ns` apart count once; by default that is 1 us at most.
    """

    window_ns: int = 10 * NS
    baseline_ns: int = 3600 * NS
    false_alarm_ns: int = 365 * _DAY_NS
    background_hz: float | None = None
    merge_ns: int | None = None

    def __post_init__(self) -> None:
        if not 1000 <= self.window_ns <= 3600 * NS:
            raise InputError("--window must be from 1us to 1h")
        if not 2 * self.window_ns <= self.baseline_ns <= 30 * _DAY_NS:
            raise InputError("--baseline must be at least twice --window, and at most 30d")
        if not 100 * self.window_ns <= self.false_alarm_ns <= 10**9 * _DAY_NS:
            raise InputError("--false-alarm must be at least 100 times --window, and at most 1e9d")
        if self.background_hz is not None and not 0 < self.background_hz <= 1e8:
            raise InputError(f"--background-hz is {self.background_hz}; it must be above 0, and at most 1e8")
        if self.merge_ns is not None and not 1 <= self.merge_ns <= self.window_ns / 100:
            raise InputError("--merge must be at least 1ns, and at most a hundredth of --window")


class Rise(NamedTuple):
    """The count crossed the threshold at `gps_ns`, and the rate stayed up, so it was no burst."""

    gps_ns: int
    before_hz: float
    after_hz: float


@dataclass
class Account:
    """What has been searched so far. `background_hz` and `threshold` are the latest."""

    watched_ns: int = 0
    blind_ns: int = 0
    expected_false_alarms: float = 0.0
    unsearched: int = 0  # events before a background was measured
    unsearched_peak: int = 0
    interactions: int = 0  # in the time watched
    clustered: int = 0  # those of them that closely follow another
    background_hz: float | None = None
    threshold: int | None = None
    rises: list[Rise] = field(default_factory=list)


class Search:
    """Searches one stream of rows that are in time order, and adds what it does to `account`."""

    def __init__(self, trigger: Trigger, account: Account) -> None:
        # Few unrelated events may fall within the length of an interaction.
        mean_interval_ns = NS / trigger.background_hz if trigger.background_hz else trigger.window_ns
        merge_ns = min(_INTERACTION_NS, trigger.window_ns / 1000, mean_interval_ns / 1000)
        self._instant_ns = min(max(int(merge_ns), 1), trigger.merge_ns or _INTERACTION_NS)
        self.history = History(trigger.merge_ns or self._instant_ns)
        self.candidate: Candidate | None = None
        self._trigger = trigger
        self._account = account
        self._window_s = trigger.window_ns / NS
        self._baseline = Baseline(self.history, trigger.window_ns, trigger.baseline_ns)
        self._next = 0  # the first event not yet looked at
        self._floor = 0  # the first event after the last burst
        self._risen_until_ns = 0  # until then a stated background is known to be wrong

    def add(self, rows: Rows) -> list[Burst]:
        """Returns the bursts that these rows complete."""
        bursts = []
        for start in range(0, len(rows), BLOCK):
            self.history.append(rows[start : start + BLOCK])
            bursts += self.advance()
        return bursts

    def advance(self, quiet_ns: int = 0, ended: bool = False) -> list[Burst]:
        """Goes as far as it can, given that no row has come for `quiet_ns` or that the stream has `ended`."""
        bursts: list[Burst] = []
        while (candidate := self.candidate) or self._next < len(self.history):
            if not candidate:
                self._scan()
                continue
            verdict = candidate.judge(self.history, self._next - 1, self._floor, quiet_ns, ended)
            if verdict is None:
                return bursts
            if not verdict.is_burst:
                rise = Rise(candidate.gps_ns, candidate.background.rate_hz, verdict.background.rate_hz)
                self._account.rises.append(rise)
                self._baseline.restart(verdict.background, verdict.until_gps_ns)
                self._risen_until_ns = verdict.until_gps_ns
            elif burst := self._close(candidate, verdict.background, bool(quiet_ns), ended):
                bursts.append(burst)
            else:
                return bursts
            self.candidate = None
        self._forget()
        return bursts

    def _forget(self) -> None:
        times = self.history.times
        if len(times):
            needed = int(np.searchsorted(times, times[-1] - 4 * self._baseline.slot_ns))
            if dropped := self.history.forget(needed - NEEDED_EVENTS - 2):
                self._next -= dropped
                self._floor = max(self._floor - dropped, 0)
                self._baseline.forget()

    def _counts(self, start: int, stop: int) -> Integers:
        """The count of the window that ends with each of these events, or 0 if the event adds nothing."""
        counts = self.history.window_counts(start, stop, self._trigger.window_ns, self._floor)
        return counts * self.history.begins_interaction(start, stop)

    def _scan(self) -> None:
        """Looks at the next events, as far as the first at which the window reaches the threshold."""
        history = self.history
        account = self._account
        start = self._next
        backgrounds, slot, live = self._baseline.measure(start, min(start + BLOCK, len(history)))
        times = history.times[start : start + len(slot)]
        if (rate_hz := self._trigger.background_hz) is not None:
            seconds = _EXACT_WINDOWS * max(self._window_s, 1 / rate_hz)
            stated = len(backgrounds.events)  # its place, after the measured ones
            backgrounds = Background(
                np.append(backgrounds.events, rate_hz * seconds - 0.5),
                np.append(backgrounds.seconds, seconds),
            )
            slot = np.where(times > self._risen_until_ns, stated, slot)
        armed = self._baseline.is_enough(backgrounds)[slot]
        backgrounds = Background(backgrounds.events, np.maximum(backgrounds.seconds, self._window_s / 2))
        most_false_hz = NS / self._trigger.false_alarm_ns
        thresholds = backgrounds.threshold(self._window_s, most_false_hz)
        counts = self._counts(start, start + len(slot))
        over = np.flatnonzero(armed & (counts >= thresholds[slot]))
        count = int(over[0]) + 1 if len(over) else len(slot)
        self._next += count

        slot = slot[:count]
        armed = armed[:count]
        intervals_ns = history.intervals_ns(start, self._next)
        watched_ns = intervals_ns * (live[:count] & armed)
        false_hz = backgrounds.false_alarm_hz(thresholds, self._window_s)[slot]
        account.expected_false_alarms += float(watched_ns / NS @ false_hz)
        account.watched_ns += int(watched_ns.sum())
        account.blind_ns += int(intervals_ns.sum() - watched_ns.sum())
        counted = (watched_ns > 0) & history.begins_interaction(start, self._next)
        is_close = intervals_ns < close_span_ns(backgrounds.rate_hz)[slot]
        account.interactions += int(np.count_nonzero(counted))
        account.clustered += int(np.count_nonzero(counted & is_close))
        account.unsearched += int(np.count_nonzero(~armed))
        account.unsearched_peak = int(counts[:count][~armed].max(initial=account.unsearched_peak))
        background = Background(float(backgrounds.events[slot[-1]]), float(backgrounds.seconds[slot[-1]]))
        threshold = int(thresholds[slot[-1]])
        if armed[-1]:
            account.background_hz = background.rate_hz
            account.threshold = threshold
        if len(over):
            self.candidate = Candidate(
                gps_ns=int(times[count - 1]),
                threshold=threshold,
                background=background,
                window_ns=self._trigger.window_ns,
                most_false_hz=most_false_hz,
            )
            self.candidate.look_back(self._baseline, self._next - 1)
        self._baseline.accept(self._next)

    def _close(self, candidate: Candidate, background: Background, paused: bool, ended: bool) -> Burst | None:
        """The burst, once the window has stayed under the threshold for its own length."""
        history = self.history
        times = history.times
        window_ns = self._trigger.window_ns
        trigger = self._next - 1
        limit_ns = candidate.gps_ns + _LONGEST * window_ns
        counts = self._counts(trigger, int(np.searchsorted(times, limit_ns, "right")))
        over = trigger + np.flatnonzero(counts >= candidate.threshold)
        ends_excursion = np.diff(times[over], append=limit_ns + 2 * window_ns) > window_ns
        last_over = int(over[ends_excursion.argmax()])
        end_ns = min(int(times[last_over]) + window_ns, limit_ns)
        if times[-1] <= end_ns and not (paused or ended):
            return None
        stop = int(np.searchsorted(times, end_ns, "right"))
        peak_row = trigger + int(counts[: last_over + 1 - trigger].argmax())
        peak = int(counts[peak_row - trigger])
        start = max(int(np.searchsorted(times, candidate.gps_ns - 2 * window_ns)), self._floor)
        begins = history.begins_interaction(start, stop)
        interactions = start + np.flatnonzero(begins)
        peak_place = int(np.searchsorted(interactions, peak_row))
        # A long `merge_ns` would join the first seconds of a bright burst, and hide its onset.
        instants = start + np.flatnonzero(begins | (history.intervals_ns(start, stop) >= self._instant_ns))
        extent = find_extent(times[instants], int(np.searchsorted(instants, peak_row)), background.rate_hz)
        first = int(instants[extent.first])
        after_last = int(np.append(instants, stop)[extent.last + 1])
        in_peak = times[interactions[max(peak_place + 1 - peak, 0) : peak_place + 1]]

        mine = history.rows[first:after_last]
        beside = history.rows[first : after_last + 1]
        earliest_ns, latest_ns = (times[instants[[extent.earliest, extent.latest]]] - times[first]).tolist()
        burst = Burst(
            gps_ns=mine["gps_ns"].copy(),
            flags=mine["flags"].copy(),
            first_sigma_ns=float(mine["sigma_ns"][0]),
            onset_range_ns=(earliest_ns, latest_ns),
            unusable=int(beside["skipped"].sum()),
            unusable_before=int(mine["skipped"][0]),
            after_loss=int(np.count_nonzero(beside["flags"] & Flag.AFTER_LOSS.value)),
            cut_short=end_ns == limit_ns or (ended and bool(history.total[last_over] == history.total[-1])),
            background_hz=background.rate_hz,
            window_s=self._window_s,
            threshold=candidate.threshold,
            peak=peak,
            p_value=background.p_value(peak, self._window_s),
            false_alarm_hz=float(background.false_alarm_hz(peak, self._window_s)),
            around_gps_ns=times[np.searchsorted(times, candidate.gps_ns - 4 * window_ns) : stop].copy(),
            gaps=int(np.count_nonzero(beside["after_gap"])),
            pulser_hz=self._pulser_hz(times[interactions], peak_place, peak, candidate),
            clustered=count_clustered(in_peak, window_ns, candidate.threshold),
        )
        self._baseline.exclude(min(first, trigger), stop)
        self._next = stop
        self._floor = stop
        return burst

    def _pulser_hz(self, times: Integers, peak_place: int, peak: int, candidate: Candidate) -> float | None:
        """The rate of evenly spaced events, if there would be no burst without them."""
        train = find_train(times, peak_place)
        excess = peak - candidate.background.rate_hz * self._window_s
        if np.count_nonzero(train.pulses) < _PULSER_SHARE * excess:
            return None
        if 2 * np.gcd.reduce(self.history.times[:NEEDED_EVENTS]) > train.period_ns:
            return None  # these are the ticks of a coarse clock
        others = times[~train.pulses]
        counts = np.arange(1, len(others) + 1) - np.searchsorted(
            others, others - candidate.window_ns, "right"
        )
        return NS / train.period_ns if counts.max(initial=0) < candidate.threshold else None
