"""From a Slave's bytes, in any format, to the three tables of `tables`."""

from itertools import pairwise

import numpy as np

from ..errors import InputError
from ..events import Flag
from ..formats import native
from ..formats.records import Format
from ..state import Resumable
from ..stats.arrays import Rows
from .columns import keep_freed_memory, previous
from .frame_order import FrameOrder, Patience
from .frame_rows import FrameRows
from .frame_scan import Found, FrameFinder, Headers
from .output import Output
from .record_rows import RecordRows
from .record_scan import Records, RecordScanner
from .tables import NO_PULSE, Position, Tables
from .totals import Totals

__all__ = ["Patience", "Reader"]

LISTED_BOOTS = 1000


class Reader(Resumable):
    """Reads one Slave's stream. Give it the bytes in pieces of any size; the rows are the same.

    The format is found from the bytes, and may change among them. `wrapped` says that the stream is from
    a board with 32 bits of Coarse Time, and begins after they wrapped.

    Frames of two boards, or of a later version, raise InputError. With `Patience.NONE`, which is for those
    who must go on watching, nothing does: another board counts as a reset, and another version as damage.

    A fine build's instants are refined with its delay lines. One who needs no times can save that work by
    turning `fine_time` off.
    """

    STATE = (
        "_output", "_finder", "_order", "_frames", "_scanner", "_records",
        "_in_records", "_in_frames", "_scanning", "_restarts", "_stray_counted", "_stray_first",
    )  # fmt: skip

    def __init__(
        self, wrapped: bool = False, patience: Patience = Patience.FILE, fine_time: bool = True
    ) -> None:
        keep_freed_memory()
        self._patience = patience
        self._output = Output()
        self._finder = FrameFinder()
        self._order = FrameOrder(self.totals, patience)
        self._frames = FrameRows(self._output, patient=patience is Patience.FILE, fine_time=fine_time)
        self._scanner = RecordScanner()
        self._records = RecordRows(self._output, wrapped)
        self._in_records = False  # records came last, and have not been ended since
        self._in_frames = False  # frames came last
        self._scanning = False  # bytes that are no frame have come since the last frame
        self._restarts = 0  # that had been counted when the current format took over
        self._stray_counted = 0  # at the last frame
        self._stray_first: int | None = None  # before the first record or frame

    @property
    def totals(self) -> Totals:
        """The counts so far. It is always the same object."""
        return self._output.totals

    @property
    def format(self) -> Format | None:
        """That of the latest frame or monitoring record; None before the first."""
        if self._in_frames:
            return Format.NATIVE
        return Format(self.totals.record_format) if self.totals.record_format else None

    @property
    def lines(self) -> Rows:
        """A row of `lines` for each delay line, as things stand. There are none unless the stream is fine."""
        return self._frames.lines

    @property
    def offset(self) -> int:
        """How many bytes have been fed."""
        return self._finder.offset

    @property
    def wrapped(self) -> bool:
        """Whether the stream has passed the wrap of a 32-bit Coarse Time."""
        return self._records.unwrapper.wrapped

    @property
    def held_events(self) -> int:
        """How many event records wait for the monitoring record after them."""
        return self._records.held_events

    @property
    def holds_saturated(self) -> bool:
        """Whether the latest of those has a saturated count: the Slave has had no mark for 17 s, or none."""
        return self._records.holds_saturated

    @property
    def holding(self) -> bool:
        """Whether `flush` could give more rows."""
        return bool(self.held_events or self._finder.held or self._order.held or self._frames.held)

    def feed(self, data: bytes) -> Tables:
        """The rows that these bytes complete."""
        self._take(self._finder.feed(data))
        return self._tables()

    def finish(self) -> Tables:
        """The rows still held, at the end of the stream. It ends the run."""
        self._take(self._finder.finish())
        self._end_text(among_frames=self._in_frames)
        self._end_records()
        self._end_frames()
        return self._tables()

    def skip_gap(self) -> Tables:
        """Says that bytes may be missing here, and returns the rows held. It ends the run."""
        self._take(self._finder.finish())
        self._scanner.drop()
        self._end_text(among_frames=self._in_frames)
        self._records.flush(Flag.UNVERIFIED.value)
        self._end_records()
        self._records.checker.after_gap()
        self._end_frames()
        self._output.after_gap = True
        return self._tables()

    def flush(self) -> Tables:
        """Stops waiting, when a port has gone silent, and returns the rows held. A run of frames goes on."""
        self._take(self._finder.finish())
        self._records.flush()
        self._frames.add(self._order.flush())
        if self._in_frames and self._output.in_run:
            self._frames.flush()
        return self._tables()

    def _tables(self) -> Tables:
        self.totals.stray_bytes = self._scanner.stray_bytes
        self.totals.nul_bytes = self._scanner.nul_bytes
        if not self._output.in_run:
            complete = Position(self._output.run, NO_PULSE, 0)
        else:
            complete = self._frames.complete if self._in_frames else self._records.complete
        return self._output.take(complete)

    def _take(self, found: Found) -> None:
        """Passes on the frames, as many together as can be, and the bytes between them."""
        given = 0
        if len(found.starts):
            headers = Headers.read(found.data, found.starts, found.ends)
            self._identify(headers)
            readable = headers.readable()
            apart = ~readable | (headers.kind == native.Kind.REPLY.value)
            breaks = apart | previous(apart, True) | (found.starts != previous(found.ends, 0))
            for first, stop in pairwise([*breaks.nonzero()[0].tolist(), len(breaks)]):
                self._take_text(found, given, int(found.starts[first]))
                given = int(found.ends[stop - 1])
                part = headers.part(slice(first, stop))
                if not readable[first]:
                    self.totals.damaged_frames += 1
                elif apart[first]:
                    in_sequence = self._order.held > 0 or (self._in_frames and self._output.in_run)
                    self._frames.add_reply(part, found.offset + given, in_sequence)
                else:
                    self._take_frames(part, found.offset)
        self._take_text(found, given, found.used)

    def _identify(self, headers: Headers) -> None:
        """Notes which board sent these frames, and refuses what cannot be one stream."""
        totals = self.totals
        totals.frames += len(headers.start)
        identities = np.stack([headers.version, headers.board, headers.boot, headers.gateware])
        changes = (identities[:, 1:] != identities[:, :-1]).any(axis=0).nonzero()[0] + 1
        for version, board, boot, gateware in identities[:, [0, *changes.tolist()]].T.tolist():
            if self._patience is not Patience.NONE:
                _check_identity(version, board, totals.board)
            if version == native.VERSION:
                totals.board = board
                totals.gateware = gateware
                if boot not in totals.boots and len(totals.boots) < LISTED_BOOTS:
                    totals.boots.append(boot)

    def _take_frames(self, headers: Headers, offset: int) -> None:
        if self._scanning:
            self._end_text(among_frames=True)
        if self._in_records:
            self._end_records()
            self._frames.after_records(restarted=self.totals.restarts > self._restarts)
        if not self._in_frames:
            self._in_frames = True
            self._restarts = self.totals.restarts
        self._note_stray(self._scanner.stray_bytes, self._scanner.stray_bytes)
        self._frames.add(self._order.add(headers, offset, self._scanner.stray_bytes))

    def _take_text(self, found: Found, start: int, stop: int) -> None:
        if stop > start:
            self._scanning = True
            self._take_records(self._scanner.feed(found.data[start:stop], found.offset + stop))

    def _take_records(self, records: Records) -> None:
        if not len(records.lines):
            return
        if self._in_frames:
            self._end_frames()
            self._records.checker.after_frames(restarted=self.totals.restarts > self._restarts)
            self._in_frames = False
            self._restarts = self.totals.restarts
        self._in_records = True
        self.totals.records += len(records.lines)
        self._note_stray(int(records.stray_bytes[0]), int(records.stray_bytes[-1]))
        self._records.add(records)

    def _note_stray(self, before_first: int, before_last: int) -> None:
        """Takes the stream's total of stray bytes before the first and the last of some records or frames."""
        if self._stray_first is None:
            self._stray_first = before_first
        self.totals.inner_stray_bytes = before_last - self._stray_first

    def _end_text(self, among_frames: bool) -> None:
        """Bytes from the two sides of a frame are never joined into a record."""
        self._take_records(self._scanner.finish())
        if among_frames and not self._in_records and self._scanner.stray_bytes > self._stray_counted:
            self.totals.damaged_frames += 1
        self._scanning = False
        self._stray_counted = self._scanner.stray_bytes

    def _end_records(self) -> None:
        if self._in_records:
            self._records.end_run()
        self._in_records = False

    def _end_frames(self) -> None:
        if self._in_frames:
            self._frames.add(self._order.flush())
            self._frames.end_run()


def _check_identity(version: int, board: int, earlier_board: int | None) -> None:
    if version != native.VERSION:
        raise InputError(
            f"the stream has native frames of version {version}, and this deepstamp reads version "
            f"{native.VERSION}; upgrade deepstamp"
        )
    if earlier_board not in (None, board):
        raise InputError(
            f"the stream has frames from two boards, {earlier_board:08x} and {board:08x}; "
            "decode each board's files apart, and give each board its own UDP port"
        )
