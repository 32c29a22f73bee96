"""The symptoms in the labels of the marks: they step against the count, or differ from the host's clock."""

from ...formats.link import COARSE_HZ, State
from ...formats.records import CORE_HZ
from ...raw.host_clock import AGREEING_MARKS
from ...stats.arrays import Mask, Rows
from ..causes import Cause
from ..observation import Observation, Source
from .symptom import HOST, LABEL_STEP, SECOND, Symptom, at

_HOST_CLOCK = at(HOST, Cause.HOST_CLOCK)
_RECENT_LABELS = AGREEING_MARKS + 1  # that an offset from the host's clock is found from
_BURST = 2 * SECOND  # bytes that were held up seem late too, but they arrive all at once


class LabelWatch:
    """A step of the labels lasts until they step back, or until they come to agree with the host's clock."""

    def __init__(self, log: list[Symptom], unit: str) -> None:
        self._log = log
        self._unit = unit
        self._marked = 0  # the arrival of the latest mark
        self._missed = False  # a mark has been missed since
        self._break_start = 0  # of the latest break in the marks, in which the Master may have locked afresh
        self._break_end = 0
        self._labelled = 0  # the arrival of the latest mark whose label was shown
        self._step: Symptom | None = None
        self._slip = 0  # Coarse Time by which the labels are ahead of those before that step
        self._host: Symptom | None = None
        self._offset_s = 0  # by which the labels are behind the host's clock
        self._offset_found = 0  # when that last changed
        self._first_label = 0  # its arrival
        self._labels = 0  # how many have been shown
        self._untied = 0  # how many had been, when no count last tied one to the one before

    def see(self, seen: Observation, period: int) -> None:
        """Takes the next observation. `period` is the pulses', in ns."""
        if seen.state != State.MARK:
            self._missed |= seen.state is not None
            return
        time = seen.host_ns
        of_earlier_mark = seen.source in (Source.ASCII, Source.PAPER)  # as the events of an interval show it
        if of_earlier_mark:
            self._see_label(seen, self._marked or time)
        if self._marked and (self._missed or (seen.cycles or 0) / CORE_HZ > 1.5 * period / SECOND):
            self._break_start = min(self._marked + period, time)
            self._break_end = time
        if not of_earlier_mark:
            self._see_label(seen, time)
        self._marked = time
        self._missed = False
        if seen.host_offset_s != self._offset_s:
            self._see_offset(seen.host_offset_s, time)

    def quiet(self, rows: Rows) -> Mask:
        """The rows that show nothing new, provided that no mark is missed."""
        plain: Mask = (rows["label_step"] == 0) & ~rows["label_uncounted"] & (not self._missed)
        plain &= rows["host_offset_s"] == self._offset_s
        return plain

    def skim(self, marks: Rows) -> None:
        """Takes marks that are `quiet`, as `see` would one by one."""
        if not len(marks):
            return
        (labelled,) = marks["coarse"].nonzero()
        if len(labelled):
            last = labelled[-1]
            if marks["source"][last] in (Source.ASCII, Source.PAPER):
                last -= 1
            self._labelled = int(marks["host_ns"][last]) if last >= 0 else self._marked
            self._labels += len(labelled)
        self._marked = int(marks["host_ns"][-1])

    def _see_label(self, seen: Observation, time: int) -> None:
        if not seen.coarse:
            return
        relocked = self._break_end > self._labelled
        # Format `paper` has no check, so a damaged digit or lost records look like a step too.
        doubtful = seen.source == Source.PAPER and not relocked and self._slip + seen.label_step != 0
        if seen.label_uncounted or (seen.label_step and doubtful):
            self._untied = self._labels
        elif seen.label_step:
            start, end = (self._break_start, self._break_end) if relocked else (time, time)
            self._see_step(seen.label_step, start, end)
        self._first_label = self._first_label or time
        self._labelled = time
        self._labels += 1

    def _see_step(self, step: int, start: int, end: int) -> None:
        """The labels stepped between these times."""
        self._slip += step
        if self._step is None:
            way = "forward" if step > 0 else "back"
            detail = f"The labels stepped {way} by {_seconds(abs(step) / COARSE_HZ)}."
            self._step = Symptom(self._unit, LABEL_STEP, start, detail=detail, proven=True)
            self._log.append(self._step)
        elif not self._slip:
            self._end_step(end)

    def _end_step(self, time: int) -> None:
        assert self._step
        self._step.end = max(time, self._step.start)
        self._step = None
        self._slip = 0

    def _see_offset(self, offset_s: int, time: int) -> None:
        """The host's clock and the labels have come to differ by so much."""
        since = self._offset_found
        self._offset_s = offset_s
        self._offset_found = time
        if self._step:
            if not offset_s:
                self._see_labels_mended(time)
            return
        if self._host:
            self._host.end = time
            if time - since < _BURST:
                self._host.suspects = ()
            self._host = None
        if not offset_s:
            return
        way = "behind" if offset_s > 0 else "ahead of"
        detail = f"The receiver's time is {_seconds(abs(offset_s))} {way} the computer's clock."
        # Unless the count shows that the labels have not stepped lately, another stream may show that.
        self._host = Symptom(self._unit, _HOST_CLOCK, time, excuses=LABEL_STEP, detail=detail, proven=True)
        if self._labels <= _RECENT_LABELS:
            self._host.start = self._first_label or time
        elif self._labels - self._untied <= _RECENT_LABELS:
            self._host.suspects += LABEL_STEP
        self._log.append(self._host)

    def _see_labels_mended(self, time: int) -> None:
        """After a step, the labels agree with the host's clock. So it was they that were wrong before."""
        assert self._step
        end = self._break_end if self._break_end >= self._step.start else time
        if self._host:
            self._host.suspects = LABEL_STEP
            self._host.excuses = ()
            self._host.end = end
            self._host = None
        self._end_step(end)


def _seconds(seconds: float) -> str:
    return f"{seconds:,.1f}".removesuffix(".0") + " s"
