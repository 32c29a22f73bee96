"""Turns the files and folders that a user names into one Slave's stream."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..events import EVENT, Events
from ..files import CutArchiveError
from ..formats import records
from ..raw.order import Part, arrange
from ..raw.read import read_range
from .decoder import Decoder

_UNENDED = re.compile(rb"#@[\dA][ +\-\d]{%d}" % (records.SIZE - 4))  # a record but for its line end
_REUSED_BYTES = 16 << 20


class Stream:
    """Takes the parts of one stream, in order, to a decoder."""

    def __init__(self, decoder: Decoder) -> None:
        self.decoder = decoder
        self._last = b""
        self._first = ""

    def feed(self, part: Part, alone: bool) -> Iterator[Events]:
        """`alone` says that the stream has no other file."""
        decoder, begun = self.decoder, False
        # Once it has freed a block this large, glibc reuses memory instead of mapping it anew for each chunk.
        np.empty(_REUSED_BYTES, np.uint8)
        self._first = self._first or str(part.path)
        if part.after_gap:
            yield from decoder.skip_gap()
            self._last = b""
        try:
            for chunk in read_range(part.path, part.start, part.stop, alone):
                opens = not (begun or part.start) and chunk.startswith(records.TEMPLATE[:1])
                if opens and _UNENDED.fullmatch(self._last):
                    chunk = b"\n" + chunk  # the file before was saved without its last line end
                begun, self._last = True, (self._last + chunk[-records.SIZE :])[1 - records.SIZE :]
                yield from decoder.feed_chunks(chunk)
        except CutArchiveError as error:
            if not begun:
                raise
            decoder._warn(f"{error}; what came before that was decoded", cut_file=True)
            decoder._break()  # its last bytes are not to be joined to the next file's first
            self._last = b""
        decoder._arrivals.see(part, decoder._reader.unwrapper.wrapped)

    def finish(self, notes: list[str]) -> Iterator[Events]:
        rest = self.decoder.finish_chunks()
        if not self.decoder._records:
            raise InputError(f"{self._first} and the other files hold no Slave's records")
        for note in notes:
            self.decoder._warn(note)
        yield from rest


def decode_files(files: Sequence[Path | str], decoder: Decoder) -> Iterator[Events]:
    """Chunks of events from the files, as one stream. `-` is standard input.

    Files that are out of order are put in order, and what they repeat is read once.
    """
    (parts, notes), stream = arrange([Path(file) for file in files]), Stream(decoder)
    decoder._check_owner(map(Path, files))
    for part in parts:
        yield from stream.feed(part, alone=len(parts) == 1)
    yield from stream.finish(notes)
    yield np.empty(0, EVENT)  # so that there is always a chunk
