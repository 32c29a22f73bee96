"""Takes a stream or a table as it comes, and gives its usable events to the search in time order."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..events import Events, Flag
from ..stats.arrays import Rows, joined
from ..tables.notices import Missing
from ..tables.usable import HARMLESS, Screen, on_channels
from ..time.scales import NS, leap_table
from ..time.text import format_time
from ..units import counted
from .burst import Burst
from .candidate import LEAST_STEP_NS
from .clusters import ADVICE, is_clustered
from .history import ROW
from .search import BLOCK, Account, Rise, Search, Trigger
from .sorting import in_time_order

__all__ = ["COUNTED", "BurstFinder", "Trigger", "rise_text"]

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
DISORDER_NS = NS  # rows of a live stream may be this far out of order
_LATEST_NS = 2**62
_STATED_TOLERANCE = 0.1  # of a stated background, beyond five standard deviations of the count
_TICK_EVENTS = 100


def _unix_ns(gps_ns: int) -> int:
    return int(leap_table().to_unix(np.array([gps_ns]))[0][0])


def rise_text(rise: Rise) -> str:
    """A sentence for the user about one rise."""
    return (
        f"at {format_time(_unix_ns(rise.gps_ns), 0)} the rate rose from {rise.before_hz:.2g} Hz to "
        f"{rise.after_hz:.2g} Hz and stayed up, as when a run starts, so that is no burst"
    )


class BurstFinder:
    """Finds bursts among the events on `channels` that have only `accepted` flags.

    Give it one stream, with `feed` and then `finish`, or one table, with `search` or `search_chunks`.
    The sizes of the pieces never change the result.
    """

    def __init__(
        self,
        trigger: Trigger | None = None,
        channels: Collection[int] | None = None,
        accepted: Flag = COUNTED,
    ) -> None:
        self.trigger = trigger or Trigger()
        self.screen = Screen(accepted)
        self.restarts = 0
        self.lost = 0  # events that the stream's notices say were lost
        self._channels = channels
        self._account = Account()
        self._gaps = 0
        self._gap_spans: list[tuple[int, int]] = []  # in GPS ns
        self._after_gap = False  # since the last usable event, and likewise:
        self._skipped = 0
        self._begin()

    def _begin(self) -> None:
        self._search = Search(self.trigger, self._account)
        self._held = np.empty(0, ROW)
        self._newest_ns = 0
        self._quiet_ns = 0

    @property
    def triggered(self) -> bool:
        """Whether the count has crossed the threshold, and the outcome is not yet reported."""
        return self._search.candidate is not None

    @property
    def rises(self) -> list[Rise]:
        """The times so far at which the count crossed the threshold and the rate then stayed up."""
        return self._account.rises

    def feed(self, events: Events | Missing) -> list[Burst]:
        """Returns the bursts that have ended. A step back in time begins a new stream.

        A `Missing` says that the stream lacks rows at this place.
        """
        rows = self._rows(events)
        bursts = []
        while len(rows):
            self._quiet_ns = 0
            times = rows["gps_ns"][:BLOCK]
            newest_ns = np.maximum(np.maximum.accumulate(times), self._newest_ns)
            back = np.flatnonzero(times < newest_ns - DISORDER_NS)
            count = int(back[0]) if len(back) else len(times)
            if count:
                self._newest_ns = int(newest_ns[count - 1])
                bursts += self._take(rows[:count], self._newest_ns - DISORDER_NS)
            if len(back):
                bursts += self._restart()
            rows = rows[count:]
        return bursts

    def pause(self) -> list[Burst]:
        """Says that a window, and at least 10 s, has passed with no event. Returns the bursts that this ends.

        Call it again for as long as the silence lasts: a faint burst needs more than one pause.
        """
        self._quiet_ns += max(self.trigger.window_ns, LEAST_STEP_NS)
        bursts = self._take(self._held[:0], _LATEST_NS)
        return bursts + self._with_trailing(self._search.advance(quiet_ns=self._quiet_ns))

    def finish(self) -> list[Burst]:
        """Says that the stream has ended. Returns the bursts that were not yet reported."""
        bursts = self._take(self._held[:0], _LATEST_NS)
        return bursts + self._with_trailing(self._search.advance(ended=True))

    def search(self, events: Events) -> list[Burst]:
        """All the bursts of a table, whose rows may be in any order."""
        rows = self._rows(events)
        return self._add(rows.take(np.argsort(rows["gps_ns"], kind="stable"))) + self.finish()

    def search_chunks(self, chunks: Iterable[Events | Missing]) -> Iterator[Burst]:
        """As `search`, for a table of any size in chunks. It is sorted through a temporary file."""
        for rows in in_time_order(map(self._rows, chunks)):
            yield from self._add(rows)
        yield from self.finish()

    def summary(self) -> dict[str, Any]:
        """What was searched. `false_alarm_hz` is the mean over the time watched, at the thresholds then."""
        account = self._account
        watched_s = account.watched_ns / NS
        return {
            "window_s": self.trigger.window_ns / NS,
            "background_hz": account.background_hz,
            "threshold": account.threshold,
            "false_alarm_hz": account.expected_false_alarms / watched_s if watched_s else None,
            "expected_false_alarms": account.expected_false_alarms,
            "watched_s": watched_s,
            "blind_s": account.blind_ns / NS,
            "unsearched": account.unsearched,
            "restarts": self.restarts,
            "gaps": self._gaps,
            "rises": [
                {"unix_ns": _unix_ns(rise.gps_ns), "before_hz": rise.before_hz, "after_hz": rise.after_hz}
                for rise in account.rises
            ],
            **self.screen.summary(),
            "warnings": self._warnings(),
        }

    def _warnings(self) -> list[str]:
        account = self._account
        warnings = self.screen.warnings("the stream")
        if not self.screen.used:
            warnings.append("nothing was searched: the chosen channels have no event with a usable time")
        elif not account.watched_ns:
            warnings.append(
                "nothing was searched: the stream is too short to measure a background; give --background-hz"
            )
        if self.restarts:
            warnings.append(
                f"the stream went back in time {counted(self.restarts, 'time')}, and the background was "
                "measured again from there"
            )
        # A burst at the very start joins the background, and then shows only by its share of the events.
        crowded = (
            account.unsearched_peak >= (account.threshold or 0) or 2 * account.unsearched > self.screen.used
        )
        if account.watched_ns and account.unsearched > 1 and crowded:
            warnings.append(
                f"{account.unsearched} events came before a background was measured, up to "
                f"{account.unsearched_peak} in a window; to search those too, give --background-hz"
            )
        warnings += self._threshold_warnings()
        if account.rises:
            more = len(account.rises) - 1
            others = f"; --json lists {counted(more, 'more such rise')}" if more else ""
            warnings.append(rise_text(account.rises[0]) + others)
        if self._gaps:
            warnings.append(
                f"the stream reported {counted(self._gaps, 'gap')}, in which nothing was searched"
            )
        if self.lost:
            warnings.append(f"the stream reported {counted(self.lost, 'lost event')}")
        return warnings

    def _threshold_warnings(self) -> list[str]:
        """What the events show against the threshold, and against its stated rate of false alarms."""
        account = self._account
        warnings = []
        if is_clustered(account.clustered, account.interactions):
            warnings.append(
                f"{account.clustered / account.interactions:.0%} of the events follow another within 1 ms, "
                f"so false alarms can come far more often than stated; {ADVICE}"
            )
        if (stated_hz := self.trigger.background_hz) and account.watched_ns:
            watched_s = account.watched_ns / NS
            expected = stated_hz * watched_s
            if (
                abs(account.interactions - expected)
                > 5 * (expected + 1) ** 0.5 + _STATED_TOLERANCE * expected
            ):
                warnings.append(
                    f"the events came at {account.interactions / watched_s:.3g} Hz, so the threshold for "
                    f"--background-hz {stated_hz:g} does not suit them; correct it, or leave it out"
                )
        times = self._search.history.times[:_TICK_EVENTS]
        tick_ns = int(np.gcd.reduce(times)) if len(times) == _TICK_EVENTS else 0
        if tick_ns * (account.threshold or 0) > self.trigger.window_ns:
            warnings.append(
                f"no burst can be found, since all times are multiples of {tick_ns / NS:g} s and events with "
                "one time count once; give times with more digits"
            )
        return warnings

    def _rows(self, events: Events | Missing) -> Rows:
        """The events that are counted, each with what is missing before it."""
        if isinstance(events, Missing):
            self._note(events)
            return np.empty(0, ROW)
        events = on_channels(events, self._channels)
        used = np.flatnonzero(self.screen.passes(events))
        rows = np.zeros(len(used), ROW)
        for name in ("gps_ns", "sigma_ns", "flags"):
            rows[name] = events[name][used]
        skipped = np.diff(used, prepend=-1 - self._skipped, append=len(events)) - 1
        rows["skipped"] = skipped[:-1]
        self._skipped = int(skipped[-1])
        if len(rows):
            rows["after_gap"][0] = self._after_gap
            self._after_gap = False
        return rows

    def _note(self, missing: Missing) -> None:
        self._after_gap = True
        self.lost += missing.lost
        if not missing.lost:
            self._gaps += 1
        # A notice stands at the head of its block, which can be many rows before the gap itself.
        until_ns = missing.until_unix_ns
        if until_ns is not None and until_ns < _LATEST_NS:
            from_ns = min(missing.from_unix_ns or until_ns - 1, until_ns)
            first_ns, last_ns = leap_table().from_unix(np.array([from_ns, until_ns]))[0].tolist()
            self._gap_spans.append((first_ns, last_ns))

    def _add(self, rows: Rows) -> list[Burst]:
        """Searches rows that are in order, and are not before those searched so far."""
        if not len(rows):
            return []
        times = rows["gps_ns"]
        for first_ns, last_ns in self._gap_spans:
            start = np.searchsorted(times, first_ns, "right")
            rows["after_gap"][start : np.searchsorted(times, last_ns) + 1] = True
        self._gap_spans = [span for span in self._gap_spans if span[1] > times[-1]]
        return self._search.add(rows)

    def _with_trailing(self, bursts: list[Burst]) -> list[Burst]:
        """A burst that ends with the last event is also next to whatever is missing since."""
        if bursts and bursts[-1].gps_ns[-1] == self._search.history.times[-1]:
            last = bursts[-1]
            bursts[-1] = replace(
                last, unusable=last.unusable + self._skipped, gaps=last.gaps + self._after_gap
            )
        return bursts

    def _restart(self) -> list[Burst]:
        self.restarts += 1
        if self.restarts > 100 + self.screen.used // 1000:
            raise InputError("the stream is not in time order; give it as a file, which is sorted first")
        bursts = self.finish()
        self._begin()
        return bursts

    def _take(self, rows: Rows, before_gps_ns: int) -> list[Burst]:
        """Holds these rows, and searches all that are held and are before a time."""
        held = joined([self._held, rows], ROW)
        held = held.take(np.argsort(held["gps_ns"], kind="stable"))
        searched_ns = self._search.history.times
        if len(searched_ns):  # a row can be older than these only after a pause, which was then no silence
            late = int(np.searchsorted(held["gps_ns"], searched_ns[-1]))
            self._skipped += late
            self.screen.used -= late
            held = held[late:]
        ready = int(np.searchsorted(held["gps_ns"], before_gps_ns))
        self._held = held[ready:]
        return self._add(held[:ready])
