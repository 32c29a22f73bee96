"""Turns the files and folders that a user names into one Slave's stream."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..events import EVENT, Events
from ..files import CutArchiveError
from ..formats import records
from ..raw.folder import board_name
from ..raw.order import Part, arrange, natural
from ..raw.read import read_range, slave_chunks
from ..site import Site, SlaveSite
from .decoder import Decoder

__all__ = ["Stream", "by_slave", "decode_files", "select", "slave_chunks"]

_UNENDED = re.compile(rb"#@[\dA][ +\-\d]{%d}" % (records.SIZE - 4))  # a record but for its line end
_REUSED_BYTES = 16 << 20
_RAW = re.compile(r".*\.raw(\.gz|\.zst)?", re.IGNORECASE)


def _with_default_names(site: Site | None, files: Iterable[Path]) -> Site:
    """The site's Slaves, and any others that the files are plainly named for."""
    slaves = dict(site.slaves) if site else {}
    families = "|".join(
        {"slave", *(re.escape(name.rstrip("0123456789")) for name in slaves if name[:1].isalpha())}
    )
    for path in files:
        if match := re.match(rf"({families})\d+(?=\.|$)", path.name):
            slaves.setdefault(match[0], SlaveSite())
        elif name := board_name(path):
            slaves.setdefault(name, SlaveSite())
    return Site(slaves=slaves)


def _files(paths: Sequence[Path], site: Site | None, slave: str | None) -> list[Path]:
    files: list[Path] = []
    for path in paths:
        if not path.is_dir():
            files.append(path)
            continue
        inside = [p for p in path.rglob("*") if _RAW.fullmatch(p.name) and p.name[0] != "." and p.is_file()]
        inside = [p for p in inside if "master" not in (p.name.split(".")[0], p.parent.name)]
        if slave:
            names = Site(slaves={slave: SlaveSite(), **_with_default_names(site, inside).slaves})
            owners = {p: names.owner(p) for p in inside}
            inside = [p for p in inside if owners[p] == (slave if any(owners.values()) else None)]
        if not inside:
            raise InputError(f"{path}: this folder has no .raw file of {slave or 'a Slave'}")
        files += sorted(inside, key=natural)
    return files


def by_slave(paths: Sequence[Path], site: Site | None, slave: str | None) -> dict[str | None, list[Path]]:
    """As `select`, for the files of any number of Slaves."""
    files = _files(paths, site, slave)
    names, owned = _with_default_names(site, files), dict[str | None, list[Path]]()
    for path in files:
        owned.setdefault(slave or names.owner(path), []).append(path)
    if None in owned and len(owned) > 1:
        raise InputError(
            f"{owned[None][0]}: its name does not tell which Slave it is from; move it to that Slave's folder"
        )
    return owned


def select(paths: Sequence[Path], site: Site | None, slave: str | None) -> tuple[list[Path], str | None]:
    """The files to read, and the Slave that they are from if that can be told."""
    files = _files(paths, site, slave)
    if slave:
        return files, slave
    if files[0].name.split(".")[0] == "master":
        next(slave_chunks(files[0]), None)  # says so, if that is what it is
    names = _with_default_names(site, files)
    found = sorted({owner for path in files if (owner := names.owner(path))})
    if len(found) > 1:
        raise InputError(
            f"these files are from several Slaves ({', '.join(found)}); decode one at a time, by naming "
            "its files, or a folder and --slave; or all, with -o FOLDER/"
        )
    return files, found[0] if found else None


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
