"""When the Slave was live: when every edge is known to have a row, with a time.

See docs/reference/events.md.
"""

import numpy as np

from ..clock.tick_map import PIECE
from ..events import NO_TIME, Flag
from ..formats.records import CYCLE_NS
from ..site.chain import Delays
from ..state import Resumable
from ..stats.arrays import Integers, Rows, joined
from ..stream.tables import NO_PULSE, Position, Source, Tables
from ..time.scales import LeapTable
from .live_records import PERIOD, LiveRecords
from .selection import Selection

LIVE = np.dtype(
    [(name, np.int64) for name in ("start_unix_ns", "stop_unix_ns", "start_gps_ns", "stop_gps_ns", "live_ns")]
)
_DEAD = np.dtype([("run", np.int64), ("start", np.int64), ("stop", np.int64)])  # in cycles
_JUMP_NS = 1000  # between two pieces, beyond which they are in two periods
_NO_CHANNEL = -1


class LiveTime(Resumable):
    """The live periods of a stream in any format."""

    STATE = ("_records", "_frames")

    def __init__(self) -> None:
        self._records = LiveRecords()
        self._frames = LiveFrames()

    def add(self, tables: Tables, pieces: Rows, timed: Position) -> None:
        """Takes what the reader gave, the pieces that came of it, and how far the stream is timed."""
        of_frames = pieces["pulse"] == NO_PULSE
        self._records.add(tables, _where(pieces, ~of_frames), timed)
        self._frames.add(tables.reports, _where(pieces, of_frames), timed)

    def interrupt(self) -> None:
        """The stream ends here, or has a gap."""
        self._records.interrupt()

    def periods(self) -> Rows:
        """The rows of `PERIOD` so far, in the stream's order."""
        periods = joined([self._records.periods(), self._frames.periods], PERIOD)
        return periods[np.argsort(periods["run"], kind="stable")]


def live_table(
    periods: Rows, delays: Delays, leaps: LeapTable, selection: Selection, until_gps_ns: int | None = None
) -> Rows:
    """The periods with the delays, and cut to the selection and to `until_gps_ns`."""
    dated = periods["start"] != NO_TIME
    table = np.full(len(periods), NO_TIME, LIVE)
    table["live_ns"] = 0 if selection.by_time else periods["length"]
    for end in ("start", "stop"):
        gps_ns = periods[end][dated]
        channels = np.full(len(gps_ns), _NO_CHANNEL, np.int8)
        gps_ns += delays.at(leaps.to_unix(gps_ns)[0], channels)[0] // 1000
        if selection.start is not None:
            gps_ns = np.maximum(gps_ns, leaps.from_unix(np.array([selection.start]))[0])
        if selection.stop is not None:
            gps_ns = np.minimum(gps_ns, leaps.from_unix(np.array([selection.stop]))[0])
        if until_gps_ns is not None:
            gps_ns = np.minimum(gps_ns, until_gps_ns)
        table[f"{end}_gps_ns"][dated] = gps_ns
        table[f"{end}_unix_ns"][dated] = leaps.to_unix(gps_ns)[0]
    table["live_ns"][dated] = table["stop_gps_ns"][dated] - table["start_gps_ns"][dated]
    return table[table["live_ns"] > 0]


class LiveFrames(Resumable):
    """In frames, a cycle is live if it has a time, is settled, and is in no dead window of the reports."""

    STATE = ("periods", "_pieces", "_dead", "_settled", "_done", "_open_until")

    def __init__(self) -> None:
        self.periods = np.empty(0, PERIOD)
        self._pieces = np.empty(0, PIECE)  # that may hold cycles after `_done`
        self._dead = np.empty(0, _DEAD)
        self._settled: list[list[int]] = []  # each unfinished run, with its highest `settled`
        self._done = 0  # the cycle of the first of those runs up to which `periods` goes
        self._open_until: list[int] = []  # the run and the cycle at which the last period stops

    def add(self, reports: Rows, pieces: Rows, timed: Position) -> None:
        source = reports["source"]
        self._note(reports, np.flatnonzero((source > Source.PAPER) & (source != Source.REPLY)))
        if len(pieces):
            self._pieces = joined([self._pieces, pieces], PIECE)
        while self._settled:
            run, settled = self._settled[0]
            if run >= timed.run:
                if run == timed.run:
                    self._extend(run, min(settled, timed.cycle))
                return
            self._extend(run, settled)
            self._pieces = self._pieces[np.searchsorted(self._pieces["run"], run, "right") :]
            self._dead = self._dead[self._dead["run"] > run]
            self._done = 0
            del self._settled[0]

    def _note(self, reports: Rows, rows: Integers) -> None:
        if not len(rows):
            return
        runs = reports["run"][rows]
        starts = np.flatnonzero(np.diff(runs, prepend=-1))
        highest = np.maximum.reduceat(reports["settled"][rows], starts)
        for run, settled in zip(runs[starts].tolist(), highest.tolist(), strict=True):
            if self._settled and self._settled[-1][0] == run:
                self._settled[-1][1] = max(self._settled[-1][1], settled)
            else:
                self._settled.append([run, settled])
        rows = rows[reports["dead_until"][rows] > reports["dead_from"][rows]]
        dead = np.empty(len(rows), _DEAD)
        dead["run"] = reports["run"][rows]
        dead["start"] = reports["dead_from"][rows]
        dead["stop"] = reports["dead_until"][rows]
        self._dead = joined([self._dead, dead], _DEAD)

    def _extend(self, run: int, limit: int) -> None:
        """Adds the run's live cycles from `_done` to `limit`."""
        low, high = np.searchsorted(self._pieces["run"], [run, run + 1])
        if limit <= self._done or low == high:
            return
        pieces = self._pieces[low:high]
        piece_starts = pieces["cycle"] + (pieces["fine_ps"] > 0)
        dead = self._dead[self._dead["run"] == run]
        cuts = np.concatenate([[self._done], piece_starts, [limit], dead["start"], dead["stop"]])
        cuts = np.sort(np.clip(cuts, self._done, limit), kind="stable")
        starts, stops = cuts[:-1], cuts[1:]
        which = np.searchsorted(piece_starts, starts, "right") - 1
        begun, ended = (np.searchsorted(np.sort(dead[end]), starts, "right") for end in ("start", "stop"))
        live = (stops > starts) & (begun == ended) & (which >= 0)
        live &= pieces["flags"][which] & Flag.NO_TIME.value == 0
        if live.any():
            self._append(run, starts[live], stops[live], pieces, which[live])
        self._done = limit
        self._pieces = self._pieces[low + max(which[-1], 0) :]
        self._dead = self._dead[(self._dead["run"] > run) | (self._dead["stop"] > limit)]

    def _append(self, run: int, starts: Integers, stops: Integers, pieces: Rows, which: Integers) -> None:
        """Adds these spans of cycles, each within one piece. Those that follow without a jump are joined."""
        start_ns, stop_ns = (_gps_ns(cycles, pieces, which) for cycles in (starts, stops))
        apart = (starts[1:] != stops[:-1]) | (np.abs(start_ns[1:] - stop_ns[:-1]) >= _JUMP_NS)
        periods = np.zeros(1 + np.count_nonzero(apart), PERIOD)
        periods["run"] = run
        periods["start"] = start_ns[np.append(True, apart)]
        periods["stop"] = stop_ns[np.append(apart, True)]
        if self._open_until == [run, starts[0]] and abs(start_ns[0] - self.periods["stop"][-1]) < _JUMP_NS:
            self.periods["stop"][-1] = periods["stop"][0]
            periods = periods[1:]
        if len(periods):
            self.periods = joined([self.periods, periods], PERIOD)
        self._open_until = [run, int(stops[-1])]


def _gps_ns(cycles: Integers, pieces: Rows, which: Integers) -> Integers:
    """The times of whole cycles, each by the piece that `which` names."""
    whole_ns = (cycles - pieces["cycle"][which]) * CYCLE_NS
    fine_ns = pieces["fine_ps"][which] / 1000
    rest_ns = pieces["offset_ns"][which] - fine_ns + (whole_ns - fine_ns) * pieces["slope"][which]
    gps_ns: Integers = pieces["gps_ns"][which] + whole_ns + np.rint(rest_ns).astype(np.int64)
    return gps_ns


def _where(rows: Rows, mask: np.ndarray) -> Rows:
    """The rows of `mask`, without a copy if that is all of them."""
    return rows if mask.all() else rows[mask]
