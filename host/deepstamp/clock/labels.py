"""Decides which labels to trust. See "Whole seconds" in docs/how-it-works/time.md.

The Slave's counter runs through a step of the labels, so it shows that one side is wrong, but not which.
The labels before the step stay the trusted ones. Those after it are doubted until they return, until the
host's clock sides with them, or unless the user says otherwise.

A run's first labels have nothing behind them, so they may be put *on trial*: their events wait until the
labels have lasted, or the host's clock agrees with them, or a step has cast doubt on them too.
"""

import json

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..events import NO_TIME
from ..formats.link import COARSE_HZ, Scale
from ..state import Resumable, State
from ..stats.arrays import Integers, Mask, Rows
from ..stream.tables import NO_PULSE
from ..time.scales import NS, label_gps_ns
from .outlook import BLOCK, move_places

SIDES = ("before", "after", "both")  # of a step, that the user may call right
DOUBT_BEFORE_NS = 20 * NS  # how far a step's doubt reaches back, when no labels are on trial
# A receiver may give UTC with a stale leap count until it hears the true one, which is sent every 750 s.
TRIAL_NS = 780 * NS
_LONGEST_TRIAL_NS = 3600 * NS  # for an event to show a label after that, or for the labels to return
_STEADY = 5  # marks in a row, on which the host's clock must say the same
_EARLIEST_NS, _LATEST_NS = -150 * 10**6, 350 * 10**6  # from a mark to its arrival, by a clock that agrees
_BACKLOG = 120 * COARSE_HZ  # by which packets can run ahead of the records that follow them
_RECENT_NS = 500 * NS  # of a run's end, which its track still holds whole
# Labels on these scales claim to be no true time, so neither they nor the next ones can step.
_UNJUDGED_SCALES = (Scale.BUILT_IN, Scale.BEFORE_BUILD)
_ENOUGH_LABELS = 3  # in a run, before later runs are held to them


def _shows_label(rows: Rows) -> Mask:
    """Which rows have a label that is to be judged."""
    return np.asarray((rows["coarse"] != 0) & rows["sound"] & ~np.isin(rows["scale"], _UNJUDGED_SCALES))


class _HostView(Resumable):
    """What the host's clock has said of the latest labels, and of those before them."""

    STATE = ("has_spoken", "has_agreed", "agreed_before")

    def __init__(self) -> None:
        self.has_spoken = False
        self.has_agreed = False
        self.agreed_before = False

    def on_new_labels(self, may_be_the_same: bool) -> None:
        """After a step, or after a break across which trusted labels `may_be_the_same`."""
        if self.has_spoken or not may_be_the_same:
            self.agreed_before = self.has_agreed
        self.has_spoken = False
        self.has_agreed = False


def _host_offsets(host_ns: Integers, origin: int) -> tuple[Integers, Integers]:
    """The rows at which the host's clock has steadily been whole seconds ahead, and those seconds."""
    known = host_ns != NO_TIME
    if np.count_nonzero(known) < _STEADY:
        return np.empty(0, np.int64), np.empty(0, np.int64)
    seconds, rest_ns = np.divmod(host_ns - (label_gps_ns(origin) + _EARLIEST_NS), NS)
    whole = known & (rest_ns <= _LATEST_NS - _EARLIEST_NS)
    same = whole[1:] & whole[:-1] & (seconds[1:] == seconds[:-1])
    steady = np.flatnonzero(sliding_window_view(same, _STEADY - 1).all(axis=1)) + _STEADY - 1
    return steady, seconds[steady]


class _Past(Resumable):
    """From one run to the next, time neither runs backwards nor stands still."""

    STATE = ("_least", "_least_of_frames", "_labelled", "_was_behind")

    def __init__(self) -> None:
        self._least = 0  # the lowest label that does not go back to the time of an earlier run
        self._least_of_frames = False
        self._labelled = 0  # rows of this run
        self._was_behind = False

    def outlook(self) -> list[int]:
        return [self._least, self._least_of_frames, min(self._labelled, _ENOUGH_LABELS), self._was_behind]

    def doubt_repeats(self, new: Rows, shown: Mask) -> bool:
        """Doubts the labels that an earlier run has used. Returns whether they begin to do so here."""
        at = np.flatnonzero(shown)
        if not len(at):
            return False
        in_frames = bool(new["pulse"][0] == NO_PULSE)
        least = self._least - (_BACKLOG if self._least_of_frames and not in_frames else 0)
        labels = new["origin"][at] + new["place"][at]
        behind = labels < least
        went_back = bool(behind[0] and not self._was_behind and not self._labelled)
        self._was_behind = bool(behind[-1])
        self._labelled += len(at)
        new["doubted"][at[behind]] = True
        return went_back

    def end_run(self, track: Rows) -> None:
        recent = track[track["instant"] > track["instant"][-1] - _RECENT_NS]
        trusted = recent[recent["dated"] & ~recent["doubted"] & (recent["scale"] != Scale.BEFORE_BUILD)]
        if self._labelled >= _ENOUGH_LABELS and len(trusted):
            last = trusted[-1]
            in_frames = bool(last["pulse"] == NO_PULSE)
            least = int(last["origin"] + last["place"]) + (1 if in_frames or last["ends_on_mark"] else 0)
            if least > self._least:
                self._least = least
                self._least_of_frames = in_frames
        self._labelled = 0


class LabelJudge(Resumable):
    """Sets `origin` and `doubted` in a track. `right` is one of `SIDES`, or None.

    `error` is the Coarse Time by which the latest labels were last known to be ahead of the trusted ones.
    """

    STATE = (
        "steps", "first_step", "error", "on_trial", "_unmeasured", "_by_host",
        "_origin", "_since", "_run_began", "_host", "_past",
    )  # fmt: skip

    def __init__(self, right: str | None, causal: bool) -> None:
        self._right = right
        self._causal = causal
        self.steps = 0
        self.first_step = 0  # its size
        self.error = 0
        self.on_trial = False
        self._unmeasured = False  # the labels are in doubt, and no count ties them to the trusted ones
        self._by_host = False  # and only the host's clock has cast that doubt
        self._origin: int | None = None  # of the latest labels in this run
        self._since = 0  # the instant of the first of them
        self._run_began = 0
        self._host = _HostView()
        self._past = _Past()

    @property
    def _in_doubt(self) -> bool:
        return self._unmeasured or (self.error != 0 and self._right != "before")

    def judge(self, track: Rows, first: int, patient: bool) -> None:
        """Judges the rows from `first` on. It may also cast doubt on earlier ones."""
        new = track[first:]
        new["origin"] = new["coarse"] - new["place"]
        shown = _shows_label(new)
        at = np.flatnonzero(shown)
        origins = new["origin"][at]
        earlier = origins[:1] - 1 if self._origin is None else self._origin
        changes = at[np.diff(origins, prepend=earlier) != 0].tolist()
        for start, stop in zip([0, *changes], [*changes, len(new)], strict=True):
            if start == stop:
                continue
            if shown[start] and self._origin is None:
                self._begin(new[start], patient)
            elif shown[start] and new["origin"][start] != self._origin:
                self._step(track, first + start)
            self._follow(track, first + start, first + stop, shown[start:stop])
        if self._past.doubt_repeats(new, shown):
            self.steps += 1

    def advance(self, track: Rows, horizon: int) -> None:
        """All marks before this instant have been judged."""
        if horizon > self._run_began + _LONGEST_TRIAL_NS:
            self._end_trial(track, doubted=self.error != 0)

    def end_run(self, track: Rows) -> None:
        """Doubt outlasts the run, but the count that measured it does not."""
        self._end_trial(track, doubted=self.error != 0)
        self._past.end_run(track)
        self._unmeasured = self._unmeasured or self.error != 0
        self._origin = None

    def doubt(self, error: int) -> None:
        """Says that the labels were this far ahead of the trusted ones before the stream's first byte."""
        self.error = error
        self._unmeasured = True

    def carry_on(self, earlier: State, track: Rows) -> bool:
        """Takes up the state of a judge of earlier pulses, as if the labels had run on steadily since.

        It does so, and returns True, once the track shows a label. Its blocks then lie as that judge's did.
        """
        shown = np.flatnonzero(_shows_label(track))
        if not len(shown):
            return False
        self.restore(earlier)
        if self._origin is not None:
            row = track[shown[0]]
            move_places(track, int(row["coarse"] - row["place"] - self._origin) % BLOCK)
            has_stepped = self._since != self._run_began
            self._origin = int(row["coarse"] - row["place"])
            self._since = int(row["instant"]) - _LONGEST_TRIAL_NS
            self._run_began = self._since - has_stepped
            self.on_trial = False
        return True

    def outlook(self, track: Rows) -> str:
        """All that bears on how later labels are judged, counted from the track's last row."""
        host = self._host
        known: list[object] = [self.error, self.first_step, self.on_trial, self._unmeasured, self._by_host]
        known += [host.has_spoken, host.has_agreed, host.agreed_before, *self._past.outlook()]
        if self._origin is not None:
            instant = int(track["instant"][-1])
            known += [self._origin + int(track["place"][-1]), self._since == self._run_began]
            known.append(min(instant - self._since, DOUBT_BEFORE_NS))
            if self.on_trial:
                known += [instant - self._since, instant - self._run_began]
        return json.dumps(known, default=int)

    def _begin(self, row: np.void, patient: bool) -> None:
        self._origin = int(row["origin"])
        self._since = int(row["instant"])
        self._run_began = self._since
        self._host.on_new_labels(may_be_the_same=not self._in_doubt)
        may_wait = not self._causal and bool(patient or row["scale"] == Scale.UTC)
        self.on_trial = may_wait and not self._in_doubt and self._right is None

    def _step(self, track: Rows, row: int) -> None:
        assert self._origin is not None
        self.advance(track, int(track["instant"][row]))
        size = int(track["origin"][row]) - self._origin
        was_trusted = not self._in_doubt
        is_first = not self.first_step
        self._origin += size
        self._since = int(track["instant"][row])
        self._host.on_new_labels(may_be_the_same=False)
        self._by_host = False
        self.steps += 1
        self.first_step = self.first_step or size
        self.error += size

        if self._right == "both" or (self._right == "after" and is_first):
            self._trust()
        elif self.error == 0:
            self._end_trial(track, doubted=False)
        elif was_trusted and self._right is None and not (self.on_trial or self._host.agreed_before):
            self._doubt_before(track[:row], self._since)

    def _follow(self, track: Rows, start: int, stop: int, shown: Mask) -> None:
        """Judges rows whose labels, if they show any, all have the latest origin."""
        rows = track[start:stop]
        rows["doubted"] = self._in_doubt or (self._right == "after" and not self.first_step)
        if self._origin is None:
            return
        rows["dated"] = True
        rows["origin"][shown | (rows["coarse"] == 0)] = self._origin
        if self._right == "before" and not self._unmeasured:
            rows["origin"] -= self.error
            if self.error:
                return

        self._hear_host(track, start, stop)
        if not self.error and (rows["instant"][shown] >= self._run_began + TRIAL_NS).any():
            self._end_trial(track, doubted=False)

    def _hear_host(self, track: Rows, start: int, stop: int) -> None:
        """Takes what the host's clock says at these rows of the latest labels."""
        assert self._origin is not None
        first = max(start - _STEADY + 1, int(np.searchsorted(track["instant"][:stop], self._since)))
        at, seconds = _host_offsets(track["host_ns"][first:stop], self._origin)
        if not len(at):
            return
        at += first
        host = self._host
        if not host.has_spoken and seconds[0] == 0 and self._in_doubt:
            # A host that agreed before the step too has followed it, and proves nothing. But in a format
            # with no check, records that were lost look just so.
            if not host.agreed_before or track["unchecked"][at[0]]:
                self._end_trial(track, doubted=True)
                self._trust()
                track["doubted"][at[0] : stop] = False
        elif not host.has_spoken and seconds[0] != 0 and host.agreed_before and self._is_unchallenged():
            self._step_in_break(track[:stop], int(at[0]), int(seconds[0]))
        host.has_spoken = True

        if len(agreeing := at[seconds == 0]):
            host.has_agreed = True
            if self._by_host:
                self._trust()
                track["doubted"][agreeing[0] : stop] = False
            if not self._in_doubt:
                self._end_trial(track, doubted=False)

    def _is_unchallenged(self) -> bool:
        """Whether the latest labels are the run's first, and neither a step nor the user has judged them."""
        return self._since == self._run_began and not self._in_doubt and self._right is None

    def _step_in_break(self, track: Rows, row: int, host_ahead_s: int) -> None:
        """The host's clock agreed with the labels before a break, and at this row after it does not."""
        if self.on_trial and track["instant"][row] < self._run_began + TRIAL_NS:
            track["doubted"] = True
        self._doubt_before(track, int(track["instant"][row]))
        track["doubted"][row:] = True
        self.on_trial = False
        self.steps += 1
        self.error = -host_ahead_s * COARSE_HZ
        self.first_step = self.first_step or self.error
        self._unmeasured = True
        self._by_host = True

    def _doubt_before(self, track: Rows, instant: int) -> None:
        if not self._causal:
            track["doubted"] |= track["instant"] > instant - DOUBT_BEFORE_NS

    def _trust(self) -> None:
        """The latest labels become the trusted ones."""
        self.error = 0
        self._unmeasured = False
        self._by_host = False

    def _end_trial(self, track: Rows, doubted: bool) -> None:
        if self.on_trial and doubted:
            track["doubted"] |= track["instant"] <= self._since
        self.on_trial = False
