"""Whether the marks in whole streams gave true times."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ..formats.link import State
from ..site import Site
from ..stats.arrays import Rows
from ..stream.columns import previous
from .observation import Source, as_objects, counted_periods
from .status import FALSE_TIME, Status, status_of


class MarkSurvey:
    """Collects the kinds of mark that each stream shows, and the boards that it came from."""

    def __init__(self, site: Site | None) -> None:
        self._site = site or Site()
        self._shown = defaultdict[str, set[Status]](set)
        self._boards = defaultdict[str, set[int]](set)

    def expect(self, unit: str) -> None:
        """Includes a stream that may have events and no observation."""
        self._shown.setdefault(unit, set())

    def see(self, unit: str, rows: Rows) -> None:
        """Takes some observations of one stream."""
        self.expect(unit)
        boards = rows["board"][(rows["source"] == Source.PACKET) | (rows["source"] == Source.STATUS)]
        self._boards[unit].update(boards[boards != previous(boards.astype(np.int64), -1)].tolist())

        # A mark's status can differ from that of the mark before only if one of these does.
        marks = np.flatnonzero(rows["state"] == State.MARK)
        cycles = rows["cycles"][marks]
        deciding = [np.isnan(cycles), counted_periods(cycles)[0] > 0]
        deciding += [rows[name][marks] for name in ("source", "setup", "scale")]
        changed = np.any([column != previous(column, 0) for column in deciding], axis=0)
        changed[:1] = True
        self._shown[unit].update(status_of(seen, State.MARK) for seen in as_objects(rows[marks[changed]]))

    def alarms(self) -> Iterator[str]:
        """Each reason for which events lack a true time although no fault may be found."""
        for unit, boards in self._boards.items():
            for board in sorted(boards):
                if text := self._site.wrong_board(unit, board):
                    yield f"{unit}: {text}"
        for status, text in FALSE_TIME.items():
            if units := [unit for unit, shown in self._shown.items() if status in shown]:
                yield f"{', '.join(units)}: {text}"
        if units := [unit for unit, shown in self._shown.items() if shown <= {Status.LOCKING}]:
            yield f"{', '.join(units)}: the stream has no usable time mark, from start to end"
