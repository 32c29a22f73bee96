"""Live time in ASCII records, where only an interval with an event shows the date.

Whole periods of the pulses are summed into a *tally* of nanoseconds. A *block* is a series of intervals
over which that sum is unbroken. Any event in a block dates all of it.
"""

import numpy as np

from ..events import NO_TIME
from ..formats.link import Scale
from ..formats.records import CORE_HZ, COUNT_MAX, CYCLE_NS, TICKS_PER_CYCLE
from ..state import Resumable
from ..stats.arrays import Integers, Mask, Rows, joined
from ..stream.labels import whole_periods
from ..stream.tables import NO_PULSE, Integrity, Position, Source, Tables
from ..time.scales import COARSE_NS

# In GPS time before any delay. If the date is not known, both ends are NO_TIME and `length` is in ns.
PERIOD = np.dtype([(name, np.int64) for name in ("run", "start", "stop", "length")])

_INTERVAL = np.dtype(
    [
        *((name, np.int64) for name in ("run", "pulse", "count")),
        ("mark_ns", np.int64),  # the GPS time of its start edge; NO_TIME if no event shows it
        ("period", np.int8),
        ("ends_on_mark", np.bool_),
        ("paper", np.bool_),
        ("whole", np.bool_),  # no record of it is missing or wrong
        ("lossless", np.bool_),  # and its events could be given a time
    ],
    align=True,
)
# A live span, on the tally. At each end, `shift` is what makes that GPS time; NO_TIME until it is known.
_SPAN = np.dtype(
    [(name, np.int64) for name in ("run", "block", "start", "stop", "start_shift", "stop_shift")]
)
_TIMED_NS = COUNT_MAX // TICKS_PER_CYCLE * CYCLE_NS  # after a mark, until events' counts saturate
_FIRST_HEARTBEAT = 2 * CORE_HZ  # a count below this has no monitoring record between it and its mark
_UNKNOWN = -1


class LiveRecords(Resumable):
    """An interval is live if it is whole and reports no loss, for as long as its events have a time."""

    STATE = ("_held", "_spans", "_tally_ns", "_block", "_shift", "_begins_ns", "_ns_per_cycle")

    def __init__(self) -> None:
        self._held = np.empty(0, _INTERVAL)  # until they are timed, and the next one's check covers them
        self._spans = np.empty(0, _SPAN)
        # All of the first held interval:
        self._tally_ns = 0  # at its mark
        self._block = 0
        self._shift = NO_TIME  # the latest in its block
        self._begins_ns = _UNKNOWN  # after its mark, as the interval before it shows
        self._ns_per_cycle = float(CYCLE_NS)

    def add(self, tables: Tables, pieces: Rows, timed: Position) -> None:
        """Takes what the reader gave, the new pieces of records, and how far the stream is timed."""
        if len(tables.pulses) and (tables.pulses["pulse"] != NO_PULSE).any():
            self._held = joined([self._held, _intervals(tables)], _INTERVAL)
        held = self._held
        if len(pieces) and len(held):
            first = np.flatnonzero(np.diff(pieces["pulse"], prepend=NO_PULSE))
            first = first[pieces["pulse"][first] >= held["pulse"][0]]
            rows = np.searchsorted(held["pulse"], pieces["pulse"][first])
            offset_ns = np.rint(pieces["offset_ns"][first]).astype(np.int64)
            held["mark_ns"][rows] = pieces["gps_ns"][first] + offset_ns
        ready = (held["run"] < timed.run) | (held["pulse"] < timed.pulse)
        self._close(min(int(ready.sum()), len(held) - 1))

    def interrupt(self) -> None:
        """No interval follows those that have come."""
        self._close(len(self._held))

    def periods(self) -> Rows:
        """The live periods so far."""
        spans = self._spans
        dated = spans["start_shift"] != NO_TIME
        periods = np.empty(len(spans), PERIOD)
        periods["run"] = spans["run"]
        periods["length"] = spans["stop"] - spans["start"]
        for end in ("start", "stop"):
            periods[end] = np.where(dated, spans[end] + spans[f"{end}_shift"], NO_TIME)
        return periods

    def _close(self, number: int) -> None:
        """Turns the first `number` held intervals into spans."""
        if number <= 0:
            return
        held = self._held
        rows, self._held = held[:number], held[number:]
        followed = np.append(held["whole"][1:] & (np.diff(held["run"]) == 0), False)[:number] & rows["whole"]
        confirmed = followed | rows["paper"]  # only the next interval's check covers a count
        counts = np.ascontiguousarray(rows["count"])
        on_mark = rows["ends_on_mark"] & rows["whole"]
        whole_ns = np.where(on_mark, whole_periods(counts) * COARSE_NS, 0)

        ends_ns = np.where(whole_ns > 0, whole_ns, self._counted_ns(counts, whole_ns * confirmed))
        stops_ns = np.minimum(ends_ns, _TIMED_NS)
        # Whatever an unconfirmed count was, a mark comes no sooner than a period after the last.
        stops_ns = np.where(confirmed, stops_ns, np.minimum(stops_ns, rows["period"] * np.int64(COARSE_NS)))
        next_begins_ns = np.where(followed, np.where(on_mark, 0, ends_ns), _UNKNOWN)
        begins_ns = np.append(self._begins_ns, next_begins_ns[:-1])
        begins_ns[(begins_ns == _UNKNOWN) & (rows["paper"] | (counts < _FIRST_HEARTBEAT))] = 0
        self._begins_ns = int(next_begins_ns[-1])

        tally_ns = self._tally_ns + np.cumsum(whole_ns) - whole_ns
        self._tally_ns = int(tally_ns[-1] + whole_ns[-1])
        ends_block = ~followed | ((whole_ns == 0) & (on_mark | (counts >= COUNT_MAX)))
        blocks, shifts = self._dated(rows, tally_ns, ends_block)

        live = rows["whole"] & rows["lossless"] & (counts < COUNT_MAX)
        live = np.flatnonzero(live & (begins_ns != _UNKNOWN) & (stops_ns > begins_ns))
        starts, stops = (tally_ns + begins_ns)[live], (tally_ns + stops_ns)[live]
        self._extend(rows["run"][live], blocks[live], starts, stops, shifts[live])
        self._date_earlier_spans(blocks, shifts)

    def _counted_ns(self, counts: Integers, whole_ns: Integers) -> Integers:
        """The length of each count, at the rate of the latest one that was `whole_ns` long."""
        rates = np.append(self._ns_per_cycle, whole_ns / np.maximum(counts, 1))
        rates = rates[_latest(whole_ns > 0) + 1]
        self._ns_per_cycle = float(rates[-1])
        lengths: Integers = np.rint(counts * rates).astype(np.int64)
        return lengths

    def _dated(self, rows: Rows, tally_ns: Integers, ends_block: Mask) -> tuple[Integers, Integers]:
        """Each interval's block, and the latest shift that an event has shown in that block."""
        shown = (rows["mark_ns"] != NO_TIME) & rows["whole"]
        begins_block = np.append(False, ends_block[:-1])
        own = np.append(self._shift, np.where(shown, rows["mark_ns"] - tally_ns, NO_TIME))
        shifts = own[_latest(shown | begins_block) + 1]
        before = np.append(self._shift, shifts[:-1])
        begins_block |= shown & (before != NO_TIME) & (np.abs(shifts - before) > COARSE_NS // 2)  # a step
        blocks = self._block + np.cumsum(begins_block)
        self._block = int(blocks[-1] + ends_block[-1])
        self._shift = NO_TIME if ends_block[-1] else int(shifts[-1])
        return blocks, shifts

    def _extend(
        self, runs: Integers, blocks: Integers, starts: Integers, stops: Integers, shifts: Integers
    ) -> None:
        """Adds a span for each live interval, and joins those that touch."""
        if not len(runs):
            return
        apart = (blocks[1:] != blocks[:-1]) | (starts[1:] != stops[:-1])
        first, last = np.append(True, apart), np.append(apart, True)
        spans = np.empty(np.count_nonzero(first), _SPAN)
        spans["run"] = runs[first]
        spans["block"] = blocks[first]
        spans["start"] = starts[first]
        spans["start_shift"] = shifts[first]
        spans["stop"] = stops[last]
        spans["stop_shift"] = shifts[last]
        earlier = self._spans[-1:]
        if len(earlier) and (earlier["block"][0], earlier["stop"][0]) == (blocks[0], starts[0]):
            earlier["stop"] = spans["stop"][0]
            earlier["stop_shift"] = spans["stop_shift"][0]
            spans = spans[1:]
        if len(spans):
            self._spans = joined([self._spans, spans], _SPAN)

    def _date_earlier_spans(self, blocks: Integers, shifts: Integers) -> None:
        """The spans before a block's first event take that event's shift."""
        spans = self._spans[np.searchsorted(self._spans["block"], blocks[0]) :]
        known = np.flatnonzero(shifts != NO_TIME)
        if not len(known):
            return
        first = known[np.minimum(np.searchsorted(blocks[known], spans["block"]), len(known) - 1)]
        for name in ("start_shift", "stop_shift"):
            lacking = (spans[name] == NO_TIME) & (blocks[first] == spans["block"])
            spans[name][lacking] = shifts[first[lacking]]


def _latest(mask: Mask) -> Integers:
    """For each row, the last one up to it that is in `mask`; -1 if there is none."""
    return np.maximum.accumulate(np.where(mask, np.arange(len(mask)), -1))


def _intervals(tables: Tables) -> Rows:
    """What live time needs of each `pulses` row of records, and of the monitoring record that closed it."""
    pulses, reports = tables.pulses, tables.reports
    if (pulses["pulse"] == NO_PULSE).any():
        pulses = pulses[pulses["pulse"] != NO_PULSE]
    rows = np.empty(len(pulses), _INTERVAL)
    for name in ("run", "pulse", "count", "period", "ends_on_mark"):
        rows[name] = pulses[name]
    rows["mark_ns"] = NO_TIME
    rows["paper"] = pulses["integrity"] == Integrity.PAPER
    rows["whole"] = (pulses["integrity"] <= Integrity.PAPER) & (rows["count"] > 0)
    rows["lossless"] = pulses["scale"] != Scale.BEFORE_BUILD
    closers = (reports["source"] <= Source.PAPER) & (reports["pulse"] != NO_PULSE)
    for name, spoilt in (("whole", reports["holed"]), ("lossless", reports["lost"] != 0)):
        rows[name][np.searchsorted(rows["pulse"], reports["pulse"][closers & spoilt])] = False
    return rows
