"""Whether the marks in whole streams gave true times."""

from collections import defaultdict
from collections.abc import Iterator

from ..formats.link import State
from .observation import Observation
from .status import FALSE_TIME, Status, status_of


class MarkSurvey:
    def __init__(self) -> None:
        self._shown = defaultdict[str, set[Status]](set)

    def expect(self, unit: str) -> None:
        """For a stream that may have events and no observation."""
        self._shown.setdefault(unit, set())

    def see(self, unit: str, seen: Observation) -> None:
        shown = self._shown[unit]
        if seen.state == State.MARK:
            shown.add(status_of(seen, State.MARK))

    def alarms(self) -> Iterator[str]:
        """Each reason for which events lack a true time although no fault may be found."""
        for status, text in FALSE_TIME.items():
            if units := [unit for unit, shown in self._shown.items() if status in shown]:
                yield f"{', '.join(units)}: {text}"
        if units := [unit for unit, shown in self._shown.items() if shown <= {Status.LOCKING}]:
            yield f"{', '.join(units)}: the stream has no usable time mark, from start to end"
