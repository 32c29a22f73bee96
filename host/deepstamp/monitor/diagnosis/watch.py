"""What the watches of the Master's stream and of a Slave's share: noticing that nothing comes.

A watch takes observations one by one with `see`. While all is well that would be slow, so `quiet` says how
many of the coming rows can add no symptom and end none, and `skim` takes those all at once. It must
leave the watch as `see` would have.
"""

from ...stats.arrays import Mask, Rows
from ..observation import Observation
from .labels import LabelWatch
from .outage import LONGEST_RESET, Outage
from .symptom import SECOND, Suspects, Symptom, stalled

_FIRST_WORD = 5 * SECOND  # a Slave in format `paper` says nothing until the Master has locked


class Watch:
    """Adds the symptoms of one unit's stream to `log`."""

    def __init__(self, log: list[Symptom], unit: str) -> None:
        self.unit = unit
        self.first: int | None = None  # the time of its first observation
        self.heard = 0  # and of its latest
        self.added = 0  # when it first spoke, if it was not expected
        self.ended = False  # nobody listens to it any more, so its silence means nothing
        self._log = log
        self._busy = 0  # when events last came that may be holding an observation up
        self._period = SECOND
        self._outage = Outage(log, unit)
        self._labels = LabelWatch(log, unit)
        self._loss: Symptom | None = None

    def see(self, seen: Observation) -> None:
        """Takes the next observation."""
        raise NotImplementedError

    def quiet(self, rows: Rows) -> int:
        """How many of the next rows, from the first, show nothing new."""
        raise NotImplementedError

    def skim(self, rows: Rows) -> None:
        """Takes one or more rows that are `quiet`."""
        raise NotImplementedError

    def hear(self, time: int, events: int) -> None:
        """Some bytes came, with so many events since the latest observation."""

    def backlogged(self, now: int) -> bool:
        """Whether events are still coming that hold up an observation."""
        return self.heard < self._busy > now - LONGEST_RESET

    def unmarked(self) -> bool:
        """Whether events have come since an observation was due, in a format that needs marks for one."""
        return False

    def silence(self, now: int, began: int) -> Symptom | None:
        """The symptom, if it has been silent for too long. The diagnosis `began` to listen at that time."""
        since = max(began, self.added, self.heard, self._busy)
        if self.ended or now - since <= (_FIRST_WORD if self.first is None else LONGEST_RESET):
            return None
        return Symptom(self.unit, self._silent_suspects(), since + self._period, blinds=True)

    def _silent_suspects(self) -> Suspects:
        raise NotImplementedError

    def _unbroken(self, rows: Rows) -> Mask:
        """The rows before which no bytes are missing, and whose labels show nothing new."""
        broken = rows["reset"] | rows["after_gap"] | rows["after_stop"]
        broken |= (rows["damaged_bytes"] != 0) | (rows["missing_frames"] != 0)
        unbroken: Mask = ~broken & self._labels.quiet(rows)
        return unbroken

    def _note_since_heard(self, suspects: Suspects, time: int, excuses: Suspects = ()) -> Symptom:
        start = min(self.heard + self._period, time)
        self._outage.interrupt(start, time)
        self._log.append(Symptom(self.unit, suspects, start, time, excuses, blinds=True))
        return self._log[-1]

    def _note_loss(self, time: int) -> None:
        """Bytes that went missing. A silence after which none are is only a delay, and no symptom."""
        if self._loss and self.heard - (self._loss.end or 0) <= LONGEST_RESET:
            self._loss.end = time
            self._outage.interrupt(self.heard, time)
        else:
            self._loss = self._note_since_heard(stalled(self.unit), time)

    def _note_stop(self, time: int) -> None:
        """The recorder was not running, which is no fault; but nothing was seen meanwhile."""
        self._note_since_heard((), time)
