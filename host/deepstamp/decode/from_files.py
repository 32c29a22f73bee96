"""Takes a Slave's recorded files, with their arrival times, to a decoder."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..events import Events
from ..files import CutArchiveError
from ..formats import records
from ..raw.arrivals import Arrivals, arrivals_of
from ..raw.folder import read_note
from ..raw.order import Part, arrange
from ..raw.read import in_large_chunks, read_range
from ..state import Resumable
from ..stream.sniff import lacks_line_end
from .chunks import Chunk
from .decoder import Decoder


class Stream(Resumable):
    """Takes the parts of one stream, in order, to a decoder. Its state leaves out the decoder's."""

    STATE = ("_last", "_first")

    def __init__(self, decoder: Decoder) -> None:
        self.decoder = decoder
        self._last = b""  # the latest bytes, one short of a record
        self._first = ""  # the name of the first file

    def feed(self, part: Part, alone: bool) -> Iterator[Events]:
        """The events that this part releases. `alone` says that the stream has no other file."""
        self._first = self._first or str(part.path)
        if part.after_gap:
            yield from self.decoder.skip_gap()
            self._last = b""
        arrivals = self._arrivals(part.path)
        baud = recorded_baud(part.path) if arrivals else None
        before = self.decoder.offset
        try:
            yield from self.decoder.feed_file(self._chunks(part, alone, arrivals), part.path.name, baud)
        except CutArchiveError as error:
            if self.decoder.offset == before:
                raise
            yield from self.decoder.skip_cut(str(error))
            self._last = b""

    def finish(self, notes: list[str]) -> Iterator[Events]:
        """The events still held. `notes` become warnings in the summary."""
        rest = self.decoder.finish_chunks()
        if not (self.decoder.totals.records or self.decoder.totals.frames):
            raise InputError(
                f"{self._first} and the other files hold no Slave's records; give a Slave's .raw files, "
                "from `record` or `simulate`"
            )
        for note in notes:
            self.decoder.notes.warn(note)
        yield from rest

    def _chunks(self, part: Part, alone: bool, arrivals: Arrivals | None) -> Iterator[Chunk]:
        offset = part.start
        for data in in_large_chunks(read_range(part.path, part.start, part.stop, alone)):
            if not offset and lacks_line_end(self._last, data):
                yield Chunk(b"\n")
            self._last = (self._last + data[-records.SIZE :])[1 - records.SIZE :]
            yield Chunk(data, arrivals.between(offset, offset + len(data)) if arrivals else None)
            offset += len(data)

    def _arrivals(self, path: Path) -> Arrivals | None:
        try:
            return arrivals_of(path)
        except InputError as error:
            self.decoder.notes.warn(f"{error}; the host's clock was not compared there")
            return None


def recorded_baud(path: Path) -> int | None:
    baud = (read_note(path) or {}).get("baud")
    return baud if isinstance(baud, int) and baud > 0 else None


def _warn_of_other_owner(files: Sequence[Path], decoder: Decoder) -> None:
    slave = decoder.choices.slave
    for path in files:
        if (owner := decoder.choices.delays.site.owner(path)) not in (None, slave):
            decoder.notes.warn(
                f"by its name {path} is {owner}'s, but it was given the delays of {slave}; check --slave"
            )
            return


def decode_files(files: Sequence[Path | str], decoder: Decoder) -> Iterator[Events]:
    """Gives one Slave's raw `files` to `decoder` as one stream, and yields the events in arrays.

    The arrays have the columns that `load` describes. Files that are out of order are put in order, and bytes
    that two files share are read once. The name `-` is standard input. When the iteration has ended,
    `decoder.summary()` has the totals and the warnings.
    """
    paths = [Path(file) for file in files]
    parts, notes = arrange(paths)
    _warn_of_other_owner(paths, decoder)
    stream = Stream(decoder)
    for part in parts:
        yield from stream.feed(part, alone=len(parts) == 1)
    yield from stream.finish(notes)
    yield np.empty(0, decoder.columns)  # so that there is always a chunk
