"""Which cycles a run of native frames vouches for: those whose edges all have a row.

See docs/reference/events.md.
"""

from typing import NamedTuple

import numpy as np

from ..formats.records import CORE_HZ
from ..state import Resumable
from ..stats.arrays import Integers, Mask, Rows
from .columns import highest, latest, previous

_IN_FLIGHT = CORE_HZ // 10  # cycles from an edge until an idle Slave has sent it, at most
_COUNTED = CORE_HZ // 10**5  # cycles from a lost edge until a status shows it, at most


class Sent(NamedTuple):
    """For each of some frames, what is known once it has come. All are cycles."""

    before: Integers  # no later frame has an event before this
    hole_from: Integers  # if frames with events are missing just before it, theirs lie between these two
    hole_until: Integers


class Coverage(Resumable):
    """A cycle is vouched for if statuses on both sides of it show no loss, and no frame of it is missing."""

    STATE = ("_sent_before", "_quiet_since", "_status_cycle", "_lost")

    def __init__(self) -> None:
        self.begin_run()

    def begin_run(self) -> None:
        """Forgets the previous run."""
        self._sent_before = 0
        self._quiet_since = -1  # the cycle of the first frame since the last with events; -1 if none
        self._status_cycle = 0
        self._lost = -1  # edges since the reset, in the latest status; -1 if there is none

    @property
    def settled(self) -> int:
        """The cycle before which all that is missing or lost has been reported."""
        return min(self._sent_before, self._status_cycle - _COUNTED)

    def add_frames(self, cycles: Integers, last_events: Integers, after_hole: Mask) -> Sent:
        """`last_events` has the cycle of each frame's last event, or -1 if it has none."""
        quiet = last_events < 0
        begins_quiet = after_hole | ~previous(quiet, self._quiet_since >= 0)
        quiet_since = latest(cycles, begins_quiet, self._quiet_since)
        idle = quiet & (cycles - quiet_since > 2 * _IN_FLIGHT)  # a backlog would have sent events meanwhile
        before = highest(np.where(idle, cycles - _IN_FLIGHT, last_events), self._sent_before)
        sent = Sent(
            before=before,
            hole_from=previous(before, self._sent_before),
            hole_until=cycles + np.where(quiet, _IN_FLIGHT, 1),
        )
        self._sent_before = int(before[-1])
        self._quiet_since = int(quiet_since[-1]) if quiet[-1] else -1
        return sent

    def add_reports(self, reports: Rows, sent_before: Integers, is_status: Mask, lost: Integers) -> None:
        """Fills in `settled`, `dead_from` and `dead_until`. `lost` is each status's count since the reset."""
        status_cycles = latest(reports["cycle"], is_status, self._status_cycle)
        reports["settled"] = np.minimum(sent_before, status_cycles - _COUNTED)
        losing = is_status.nonzero()[0][lost != previous(lost, self._lost)]
        if len(losing):
            reports["dead_from"][losing] = previous(status_cycles, self._status_cycle)[losing] - _COUNTED
            reports["dead_until"][losing] = status_cycles[losing]
            self._lost = int(lost[-1])
        self._status_cycle = int(status_cycles[-1])
