"""From a Slave's bytes to timed events. docs/how-it-works/byte-to-row.md follows one byte through it."""

import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..clock.follower import Follower
from ..clock.tick_map import PIECE
from ..events import EVENT, NO_TIME, Events, Flag
from ..formats.records import CORE_HZ, Format
from ..raw.arrivals import Arrivals, RecentArrivals
from ..raw.host_clock import HostClock, lags_s
from ..site import Site
from ..state import Resumable
from ..stats.arrays import Integers, Rows, joined
from ..stream.edges import Edges
from ..stream.lines.doubts import Doubts
from ..stream.reader import Patience, Reader
from ..stream.tables import NO_PULSE, Position, Tables
from ..stream.totals import Totals
from ..time.text import Moment
from .batch import Batch
from .choices import Choices
from .chunks import Chunk, read_in_pieces
from .live_time import LiveTime, live_table
from .selection import Selection
from .site_check import other_settings, refuse_other_board
from .stamp import stamp
from .summary import Findings, Notes, Tally, summarise
from .threads import map_in_thread
from .waiting import Waiting

# Raise it with any change that can move an event's time, sigma or flags, or alters what `state` holds.
# Archives of another version are then decoded again.
DECODING_VERSION = 5

_LONGEST_QUEUE = 120 * CORE_HZ  # cycles; no event waits this long in a Slave
_FEED_BYTES = 1 << 20  # are read at a time, however many a caller gives


class _Ready(NamedTuple):
    """Edges that can be timed, and the pieces of the tick map that hold them."""

    edges: Edges
    pieces: Rows


class Stages(NamedTuple):
    """The parts of a decoder that remember the stream."""

    reader: Reader
    follower: Follower
    live_time: LiveTime
    host_clock: HostClock


class Decoder(Resumable):
    """Turns the bytes from one Slave into events with UTC times. For whole files, `load` is simpler.

    Give the bytes to `feed` in pieces of any size, and call `finish` at the end. Both return NumPy
    structured arrays, with the columns that `load` describes. The stream's format is found from its bytes.

    `site` is a `Site` or the path of a site.toml, which gives the delays. `slave` names the Slave in it,
    if it has several. `fiber_delay`, such as `"45977 ns"`, replaces the site's value.

    `channels`, such as `[0, 2]` or `"0,5-7"`, selects channels. `start` and `stop` select the events from
    one time to just before another. They are nanoseconds since 1970, or dates and times, which are in UTC
    unless they name a zone.

    `method` is how the rate of the Slave's clock is found: `"fit"` uses many pulses, and `"paper"` one
    count between two. `bias` is `"receiver"` to remove Clock Bias, the error that the receiver reports for
    each pulse, or `"none"` to leave it in. A `causal` decoder returns each event within two pulses, and so
    has fewer pulses to check it against. It also reads a table of delays again whenever that changes.

    `wrapped` is for a stream that begins after 2027-08-16, from a board with only 32 bits of Coarse Time.
    `labels_right` is for a stream in which the receiver's time jumps. It says which side of the first jump
    is right: `"before"`, `"after"`, or `"both"` for format `paper`, where lost records look like a jump.

    For readers of files and ports, it has these attributes::

        choices    the options, checked, with the delays that they give
        notes      warnings and counts that a reader adds to the summary
        tally      the counts of the events given so far
        columns    the events' dtype; a caller that needs no raw columns saves time by leaving them out
        limit      how many more selected events are wanted; None for all
        admit      if set, it picks the edges to be timed from what the `Reader` returns; others are dropped
        threaded   whether a second thread stamps the events of files
        on_tables  if set, it is called with all that the stream's `Reader` returns
        on_pieces  if set, it is called with the tick map's new pieces, and how far the stream is now timed

    Its `state` leaves out the events that wait: a decoder restored from it gives those that it reads itself.
    """

    STATE = (
        "notes",
        "tally",
        "_reader",
        "_follower",
        "_pieces",
        "_doubts",
        "_live_time",
        "_arrivals",
        "_host_clock",
        "_file",
    )

    def __init__(
        self,
        *,
        site: Site | str | os.PathLike[str] | None = None,
        slave: str | None = None,
        fiber_delay: str | None = None,
        method: str = "fit",
        bias: str = "receiver",
        causal: bool = False,
        wrapped: bool = False,
        labels_right: str | None = None,
        channels: int | str | Iterable[int] | None = None,
        start: Moment | None = None,
        stop: Moment | None = None,
    ) -> None:
        self.choices = Choices.check(
            site,
            slave,
            fiber_delay,
            method=method,
            bias=bias,
            wrapped=wrapped,
            labels_right=labels_right,
            selection=Selection.parse(channels, start, stop),
        )
        self.notes = Notes()
        self.tally = Tally()
        self.columns = EVENT
        self.limit: int | None = None
        self.admit: Callable[[Tables], Edges] | None = None
        self.threaded = True
        self.on_tables: Callable[[Tables], None] | None = None
        self.on_pieces: Callable[[Rows, Position], None] | None = None
        self._reader = Reader(wrapped, Patience.LIVE if causal else Patience.FILE)
        self._follower = Follower(
            self.choices.noise,
            paper_method=method == "paper",
            use_bias=bias != "none",
            causal=causal,
            labels_right=labels_right,
        )
        self._is_live = causal  # so its tables of delays may grow
        self._batch = Batch()
        self._waiting = Waiting()
        self._doubts = Doubts()
        self._pieces = np.empty(0, PIECE)  # that an edge may still need
        self._live_time = LiveTime()
        self._arrivals = RecentArrivals()
        self._host_clock = HostClock()
        self._file: str | None = None  # the name of the latest file
        self._until_gps_ns: int | None = None  # the time of the last event, if `limit` was reached

    def feed(self, data: bytes) -> Events:
        """Takes the next bytes, and returns the events that now have a time. Others wait for pulses."""
        return self._whole(self.feed_chunks(data))

    def finish(self) -> Events:
        """Ends the stream, and returns the events that were still waiting for a pulse."""
        return self._whole(self.finish_chunks())

    def feed_chunks(self, data: bytes) -> Iterator[Events]:
        """As `feed`, in arrays of bounded size: the end of an outage can release any number of events."""
        for start in range(0, len(data), _FEED_BYTES):
            self._take(self._reader.feed(data[start : start + _FEED_BYTES]))
            self._follow()
        return self._release()

    def finish_chunks(self) -> Iterator[Events]:
        """As `finish`, in arrays of bounded size."""
        self._take(self._reader.finish())
        self._follow()
        self._live_time.interrupt()
        return self._release()

    def skip_gap(self) -> Iterator[Events]:
        """Says that bytes may be missing here. Nothing is joined or fitted across; gives the events held."""
        self.notes.gaps += 1
        return self._break()

    def intervals(self) -> NDArray[np.void]:
        """When the Slave was live, as `decode --intervals` writes it. It is complete after `finish`."""
        choices = self.choices
        return live_table(
            self._live_time.periods(), choices.delays, choices.leaps, choices.selection, self._until_gps_ns
        )

    def summary(self) -> dict[str, Any]:
        """Returns the totals, warnings and delays so far, as `deepstamp decode --summary` writes them."""
        return summarise(self.choices, Findings.of(self._reader, self._follower), self.tally, self.notes)

    # For readers of files and ports.

    @property
    def offset(self) -> int:
        """The bytes fed so far."""
        return self._reader.offset

    @property
    def totals(self) -> Totals:
        """What the bytes have shown so far."""
        return self._reader.totals

    @property
    def format(self) -> Format | None:
        """The stream's latest format; None until it has shown one."""
        return self._reader.format

    @property
    def stages(self) -> Stages:
        """For one who decodes a stream in parts, and must join them."""
        return Stages(self._reader, self._follower, self._live_time, self._host_clock)

    @property
    def holding(self) -> bool:
        """Whether there are events that `flush` might release."""
        return self._reader.holding or (bool(self._waiting) and self.format == Format.NATIVE)

    def feed_file(self, chunks: Iterable[Chunk], name: str, baud: int | None = None) -> Iterator[Events]:
        """As `feed_chunks`, for the file of this name, recorded at `baud`.

        Since nobody waits for them, events leave in batches, and a run's first ones only when its labels
        prove true. The summary says where the board's time and the arrival times differ.
        """
        self._follower.patient = True
        self._file = name
        self._host_clock.baud = baud or self.choices.delays.slave.baud
        mapping = map_in_thread if self.threaded else map
        for events, tally in mapping(self._stamp, self._ready_in_file(chunks)):
            yield self._selected(events, tally)

    def note_arrival(self, size: int, unix_ns: int, baud: int) -> None:
        """Says that the next `size` bytes to be fed have just come from a port, at this time of the host."""
        self._arrivals.add(self.offset, Arrivals(np.array([size]), np.array([unix_ns])))
        self._host_clock.baud = baud
        self._is_live = True

    def note_arrivals(self, arrivals: Arrivals, name: str, baud: int | None) -> None:
        """As `note_arrival`, for the next bytes of the file of this name, which is still being recorded."""
        self._arrivals.add(self.offset, arrivals)
        self._is_live = True
        self._file = name
        self._host_clock.baud = baud or self.choices.delays.slave.baud

    def skip_cut(self, reason: str) -> Iterator[Events]:
        """As `skip_gap`, after a file whose end cannot be read."""
        self.notes.cut_files += 1
        self.notes.warn(f"{reason}; what came before that was decoded")
        return self._break()

    def flush(self) -> Events:
        """For a silent port: stops waiting for what would close the latest events, and returns them."""
        self._take(self._reader.flush())
        self._follow(silent=True)
        return self._whole(self._release())

    def settle(self) -> Iterator[Events]:
        """Gives every event that can be timed by now. Its state then no longer depends on timing."""
        self._take(self._reader.feed(b""))
        self._follower.catch_up()
        self._follow()
        return self._release()

    def _break(self) -> Iterator[Events]:
        self._take(self._reader.skip_gap())
        self._follow()
        self._live_time.interrupt()
        return self._release()

    def _take(self, tables: Tables) -> None:
        """Sends each of the reader's tables on its way."""
        refuse_other_board(self.totals.board, self.choices)
        if self.on_tables:
            self.on_tables(tables)
        for text in other_settings(tables.reports, self.choices):
            self.notes.warn(text)
        self._waiting.add(self.admit(tables) if self.admit else tables.edges)
        self._doubts.add(tables.doubts)
        self._batch.add(tables, self._arrivals_of_pulses(tables))

    def _follow(self, silent: bool = False) -> None:
        """Gives the follower the pulses that have been read since it last had any."""
        if not self._batch:
            return
        tables, arrivals_ns = self._batch.take()
        known_ns = arrivals_ns if self._arrivals else None
        pieces = self._follower.add(tables.pulses, tables.complete, known_ns, silent=silent)
        if len(pieces):
            self._pieces = joined([self._pieces, pieces], PIECE)
        self._live_time.add(tables, pieces, self._follower.timed)
        if self.on_pieces:
            self.on_pieces(pieces, self._follower.timed)

    def _arrivals_of_pulses(self, tables: Tables) -> Integers:
        """When each pulse would have reached the host by an idle line. Also compares the host's clock."""
        pulses, reports = tables.pulses, tables.reports
        if not self._arrivals:
            return np.full(len(pulses), NO_TIME)
        prompt_ns = self._host_clock.prompt_arrivals(reports, self._arrivals.of("reports", reports["offset"]))
        if self._file and len(reports):
            for change in self._host_clock.judge(lags_s(reports, prompt_ns)):
                self.notes.clock_differs(change.offset_s, self._file)
        arrivals_ns = self._arrivals.of("pulses", pulses["offset"])
        in_records = np.flatnonzero(pulses["pulse"] != NO_PULSE)
        closers = np.flatnonzero(reports["pulse"] != NO_PULSE)
        closed = in_records[np.searchsorted(pulses["pulse"][in_records], reports["pulse"][closers])]
        arrivals_ns[in_records] = NO_TIME
        arrivals_ns[closed] = prompt_ns[closers]
        return arrivals_ns

    def _ready_in_file(self, chunks: Iterable[Chunk]) -> Iterator[_Ready]:
        """Reads the chunks, and gives the edges as they can be timed."""
        for read in read_in_pieces(self._reader, chunks):
            if read.arrivals:
                self._arrivals.add(read.offset, read.arrivals)
            self._take(read.tables)
            if self._batch.is_full:
                self._follow()
                yield from self._ready()
                # A user of `on_tables` has its turn, with no events too.
                yield _Ready(Edges(), self._pieces)
        self._follow()
        yield from self._ready()

    def _ready(self) -> Iterator[_Ready]:
        """Takes the edges that can now be timed from among those that wait."""
        timed = self._follower.timed
        for edges in self._waiting.take_before(timed):
            self._doubts.withdraw_edges(edges)
            yield _Ready(edges, self._pieces)
        self._doubts.forget_before(timed)
        self._forget_before(timed)

    def _stamp(self, ready: _Ready) -> tuple[Events, Tally]:
        """The events of these edges, and their counts. It changes nothing, so any thread may call it."""
        choices = self.choices
        flags = Flag.UNCALIBRATED.value if choices.lacks_fiber_delay else 0
        events = stamp(ready.edges, ready.pieces, choices.delays, choices.leaps, flags, self.columns)
        return events, Tally.of(events)

    def _release(self) -> Iterator[Events]:
        for ready in self._ready():
            if self._is_live:
                for text in self.choices.delays.reload():
                    self.notes.warn(text)
            yield self._selected(*self._stamp(ready))

    def _forget_before(self, timed: Position) -> None:
        """Drops the pieces that no edge can need, when all that were before `timed` have left."""
        pieces = self._pieces
        if not len(pieces):
            return
        earlier = (pieces["run"] < timed.run) | (pieces["pulse"] < timed.pulse)
        if timed.pulse == NO_PULSE:  # the frames' packets overtake events that queue in the Slave
            earlier[:-1] |= (pieces["run"][1:] == timed.run) & (
                pieces["cycle"][1:] < timed.cycle - _LONGEST_QUEUE
            )
        self._pieces = pieces[np.count_nonzero(earlier) :]

    def _selected(self, events: Events, tally: Tally) -> Events:
        """Counts the events as far as `limit` allows, and returns those that are selected."""
        selection = self.choices.selection
        if self.limit == 0:
            return events[:0]
        if self.limit is not None:
            wanted = np.flatnonzero(selection.wanted(events))
            if len(wanted) >= self.limit:
                events = events[: wanted[self.limit - 1] + 1]
                tally = Tally.of(events)
                self._until_gps_ns = max(int(events["gps_ns"][-1]), 0)
                self._live_time.interrupt()
            self.limit -= min(len(wanted), self.limit)
        self.tally.merge(tally)
        events, unplaced = selection.apply(events)
        self.tally.selected += len(events)
        self.tally.unplaced += unplaced
        return events

    def _whole(self, chunks: Iterator[Events]) -> Events:
        parts = list(chunks)
        return parts[0] if len(parts) == 1 else joined(parts, self.columns)
