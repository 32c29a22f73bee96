"""Decides which labels to trust. See "Whole seconds" in docs/time.md.

The Slave's counter runs through a step of the labels, so it shows that one side is wrong, but not which.
The labels before the step stay the trusted ones. Those after it are doubted until they return, until the
host's clock sides with them, or unless the user says otherwise.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..events import NO_TIME
from ..formats.link import COARSE_HZ, Scale
from ..state import Resumable
from ..stats.arrays import Rows
from ..stream.tables import NO_PULSE
from ..time.scales import NS, label_gps_ns
from .track import last_where

SIDES = ("before", "after", "both")  # of a step, that the user may call right
DOUBT_BEFORE_NS = 20 * NS  # how far a step's doubt reaches back, once the first labels are past their trial
# A receiver may give UTC with a stale leap count until it hears the true one, which is sent every 750 s.
_TRIAL_NS = 780 * NS
_LONGEST_TRIAL_NS = 3600 * NS  # for an event to show a label after that, or for the labels to return
_STEADY = 5  # marks in a row, on which the host's clock must say the same
_EARLIEST_ARRIVAL_NS = -350 * 10**6  # from a mark, on a host's clock that agrees; the latest is a second more
_BACKLOG = 120 * COARSE_HZ  # by which packets can run ahead of the records that follow them
_ENOUGH_LABELS = 3  # in a run, before later runs are held to them


class LabelJudge(Resumable):
    """Sets `origin` and `doubted` in a track.

    `error` is the Coarse Time by which the latest labels are ahead of the trusted ones.
    """

    STATE = (
        "steps", "first_step", "error", "_origin", "_since", "_verdict", "_may_convince", "_correcting",
        "_trial", "_run_began", "_labelled", "_least", "_least_of_frames", "_next_least", "_was_behind",
    )  # fmt: skip

    def __init__(self, right: str | None) -> None:
        self._right = right
        self.steps = 0
        self.first_step = 0  # its size
        self.error = 0
        self._origin: int | None = None  # of the latest labels in this run
        self._since = 0  # the instant of the first of them
        self._verdict: int | None = None  # whole seconds by which the host's clock was last ahead of labels
        self._may_convince = False  # the host has said nothing yet of the latest labels
        self._correcting = False
        self._trial = False
        self._run_began = 0
        self._labelled = 0
        self._least = 0  # the lowest label that does not go back to the time of an earlier run
        self._least_of_frames = False
        self._next_least = 0
        self._was_behind = False

    @property
    def on_trial(self) -> bool:
        """Whether the run's first labels may still be found wrong, so that its events must wait."""
        return self._trial

    def judge(self, track: Rows, first: int, *, may_wait: bool, patient: bool, causal: bool) -> None:
        """Judges the rows from `first` on. It may also cast doubt on earlier ones."""
        new = track[first:]
        new["origin"] = new["coarse"] - new["place"]
        shown = (new["coarse"] != 0) & new["sound"] & (new["scale"] != Scale.BEFORE_BUILD)
        at = np.flatnonzero(shown)
        origins = new["origin"][at]
        changes = at[np.diff(origins, prepend=origins[:1] - 1 if self._origin is None else self._origin) != 0]
        for start, stop in zip([0, *changes], [*changes, len(new)], strict=True):
            if start == stop:
                continue
            if shown[start] and new["origin"][start] != self._origin:
                self._expire_trial(track, int(new["instant"][start]))
                if self._origin is None:
                    on_utc = new["scale"][start] == Scale.UTC
                    self._begin(new[start], trial=may_wait and bool(patient or on_utc))
                else:
                    self._step(track, first + start, causal)
            self._follow(track, first + start, first + stop, shown[start:stop])
        self._refuse_the_past(new, shown)

    def advance(self, track: Rows, horizon: int) -> None:
        """All marks before this instant have been judged."""
        self._expire_trial(track, horizon)

    def end_run(self, track: Rows) -> None:
        """Doubt outlasts the run, but the count that measured it does not."""
        self._end_trial(track, acquitted=not self.error)
        if self._labelled >= _ENOUGH_LABELS and self._next_least > self._least:
            self._least = self._next_least
            self._least_of_frames = bool(track["pulse"][-1] == NO_PULSE)
        self._origin = None
        self._correcting = False
        self._labelled = 0

    def _begin(self, row: np.void, trial: bool) -> None:
        self._origin = int(row["origin"])
        self._since = self._run_began = int(row["instant"])
        self._may_convince = True
        self._trial = trial and not (self.error or self._right)

    def _step(self, track: Rows, row: int, causal: bool) -> None:
        assert self._origin is not None
        size = int(track["origin"][row]) - self._origin
        was_trusted = not self.error
        self._origin += size
        self._since = int(track["instant"][row])
        self._may_convince = True
        self.error += size
        if self._right == "both" or (self._right == "after" and not self.first_step):
            self.error = 0
        self._correcting = self._right == "before" and (was_trusted or self._correcting)
        self.first_step = self.first_step or size
        self.steps += 1
        if not self.error:
            self._end_trial(track, acquitted=True)
        elif was_trusted and self._verdict != 0 and not (causal or self._right or self._trial):
            track["doubted"][:row] |= track["instant"][:row] > self._since - DOUBT_BEFORE_NS

    def _follow(self, track: Rows, start: int, stop: int, shown: np.ndarray) -> None:
        """Judges rows whose labels, if they show any, all have the latest origin."""
        rows = track[start:stop]
        undecided = self._right == "after" and not self.first_step
        rows["doubted"] = undecided or (self.error != 0 and not self._correcting)
        if self._origin is None:
            return
        rows["origin"][shown | (rows["coarse"] == 0)] = self._origin
        if self._correcting:
            rows["origin"] -= self.error

        if self._trial and not self.error:
            if (rows["instant"][shown] >= self._run_began + _TRIAL_NS).any():
                self._end_trial(track, acquitted=True)
        at, verdicts = self._host_verdicts(track, start, stop)
        if not len(at):
            return
        # A host whose clock agreed both before and after a step has followed it, and proves nothing.
        is_news = self._verdict != 0 or bool(track["unchecked"][at[0]])
        if self._may_convince and verdicts[0] == 0 and self.error and is_news and not self._correcting:
            self._end_trial(track[: at[0]], acquitted=False)
            track["doubted"][at[0] : stop] = False
            self.error = 0
        if not self.error and (verdicts == 0).any():
            self._end_trial(track, acquitted=True)
        self._may_convince = False
        self._verdict = int(verdicts[-1])

    def _host_verdicts(self, track: Rows, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows at which the host's clock has steadily been whole seconds ahead, and those seconds."""
        assert self._origin is not None
        first = max(start - _STEADY + 1, int(np.searchsorted(track["instant"][:stop], self._since)))
        host_ns = track["host_ns"][first:stop]
        known = host_ns != NO_TIME
        if np.count_nonzero(known) < _STEADY:
            return np.empty(0, np.int64), np.empty(0, np.int64)
        seconds = (host_ns - (label_gps_ns(self._origin) + _EARLIEST_ARRIVAL_NS)) // NS
        same = known[1:] & known[:-1] & (seconds[1:] == seconds[:-1])
        steady = np.flatnonzero(sliding_window_view(same, _STEADY - 1).all(axis=1)) + _STEADY - 1
        return first + steady, seconds[steady]

    def _expire_trial(self, track: Rows, instant: int) -> None:
        if self._trial and instant > self._run_began + _LONGEST_TRIAL_NS:
            self._end_trial(track, acquitted=not self.error)

    def _end_trial(self, track: Rows, acquitted: bool) -> None:
        if self._trial and not acquitted:
            track["doubted"] |= track["instant"] <= self._since
        self._trial = False

    def _refuse_the_past(self, new: Rows, shown: np.ndarray) -> None:
        """From one run to the next, time neither runs backwards nor stands still."""
        at = np.flatnonzero(shown)
        if not len(at):
            return
        in_frames = bool(new["pulse"][0] == NO_PULSE)
        least = self._least - (_BACKLOG if self._least_of_frames and not in_frames else 0)
        labels = new["origin"][at] + new["place"][at]
        behind = labels < least
        self.steps += bool(behind[0] and not self._was_behind and not self._labelled)
        self._was_behind = bool(behind[-1])
        self._labelled += len(at)
        if (last := last_where(~new["doubted"][at])[-1]) >= 0:
            self._next_least = int(labels[last]) + int(in_frames or new["ends_on_mark"][at[last]])
        new["doubted"][at[behind]] = True
