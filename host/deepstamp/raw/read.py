"""One file of a Slave's stream, however it was saved, as the bytes that the Slave sent."""

import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..errors import InputError
from ..files import (
    STDIO,
    CutArchiveError,
    is_compressed,
    peek,
    read_chunks,
    read_head,
    read_stored,
    recoded,
    text_encoding,
)
from ..formats import records, sbf
from ..stream.frame_scan import LARGEST_FRAME
from ..stream.sniff import has_frame, has_record, has_rewritten_record, has_wide_record, is_masters, is_slaves
from .folder import as_stored

HEAD_BYTES = 4 << 20  # a file with no record this far in is of another kind
_CHUNK_BYTES = records.SIZE << 17  # whole records, so that a reader need not join any
_LONGEST_S = 1.0  # that bytes from a slow pipe wait to be joined
_TABLES = (b"PAR1", b"\x93NUMPY", b"\x89HDF", b"root\0")
_PACKED = {b"PK\3\4": "a zip file or a workbook", b"BZh": "bzip2", b"\xfd7zXZ": "xz", b"7z\xbc\xaf": "7z"}


def describe_other(head: bytes) -> str:
    """Why bytes with no record in them are not a Slave's stream."""
    if not head.strip():
        return "it is empty"
    if not head.strip(b"\0"):
        return "it has only NUL bytes, as a power cut can leave"
    if is_masters(head):
        return "it is the Master's status stream, which has no events; give a Slave's stream"
    for magic, name in _PACKED.items():
        if head.startswith(magic):
            return f"it is {name}; unpack it, since only gzip and Zstandard open as they are"
    if head.startswith(b"# deepstamp arrivals"):
        return "it holds arrival times; give the .raw file beside it"
    if head.startswith(_TABLES) or b"unix_ns" in head[:200]:
        return "it is a table of times, which `read_events` reads; give the raw stream from a Slave"
    if head.count(sbf.SYNC) > len(head) // 8192 and b"\0" in head:
        return "it looks like a receiver's SBF capture; that is an input of `deepstamp simulate --gnss`"
    if has_rewritten_record(head):
        return (
            "its records have lost their fixed widths or their single spaces, as in a spreadsheet or an "
            "editor; give the file as it was recorded"
        )
    return (
        "it has no Slave's records, which are lines such as `#@2 -000372 0921479180 0013277504`, "
        "and no native frames; if it came from a port, check the baud rate"
    )


def _encoding(first: bytes, alone: bool) -> str | None:
    """The codec of a file that is not simply the Slave's bytes."""
    found = text_encoding(first)
    if found != "utf-8-sig" and not alone and not has_wide_record(first):
        return None  # one of several files may begin in the middle of a frame
    return None if not found or has_frame(first) else found  # frames may begin with any bytes


def _narrowed(chunks: Iterator[bytes], alone: bool) -> Iterator[bytes]:
    first, chunks = peek(chunks, 1)
    yield from recoded(chunks, _encoding(first, alone), "ascii")


def _too_short_to_tell(data: bytes) -> bool:
    """Whether these bytes could be the end of one record or frame, and the beginning of the next."""
    is_text = data.isascii() and b"\0" not in data
    return len(data.translate(None, b" \t\r\n\0")) < 2 * (records.SIZE if is_text else LARGEST_FRAME)


def slave_chunks(path: Path, alone: bool = True) -> Iterator[bytes]:
    """A file's bytes, once it has shown a record or a frame. One of several may be too short for that."""
    chunks = _narrowed(read_chunks(as_stored(path), _CHUNK_BYTES), alone)
    head = b""
    for chunk in chunks:
        searched = max(len(head) - LARGEST_FRAME, 0)
        head += chunk
        known = is_slaves(head[searched:], ended=False)
        if known or len(head) > HEAD_BYTES:
            break
    else:
        known = has_record(head)
    if not known and (alone or not _too_short_to_tell(head)):
        raise InputError(f"{'standard input' if path == STDIO else path}: {describe_other(head)}")
    yield head
    yield from chunks


def plain_size(path: Path) -> int | None:
    """The size of a file that can be read from any offset; None if it is compressed, encoded or a pipe."""
    if path == STDIO or not path.is_file():
        return None
    try:
        first = read_head(path, 4 * LARGEST_FRAME)
    except InputError:
        return None  # reading it will name the cause
    return None if is_compressed(first) or _encoding(first, True) else path.stat().st_size


def read_range(path: Path, start: int = 0, stop: int | None = None, alone: bool = False) -> Iterator[bytes]:
    """A part of what `slave_chunks` gives, with no empty chunk."""
    at = start if start and plain_size(path) is not None else 0
    for chunk in read_stored(path, at, _CHUNK_BYTES) if at else slave_chunks(path, alone):
        if part := chunk[max(start - at, 0) : None if stop is None else max(stop - at, 0)]:
            yield part
        at += len(chunk)
        if stop is not None and at >= stop:
            return


def in_large_chunks(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """The same bytes, with the small chunks of a compressed file or a pipe joined, for speed."""
    parts: list[bytes] = []
    size = 0
    given = time.monotonic()
    try:
        for chunk in chunks:
            parts.append(chunk)
            size += len(chunk)
            if size >= _CHUNK_BYTES // 2 or time.monotonic() > given + _LONGEST_S:
                yield b"".join(parts)
                parts = []
                size = 0
                given = time.monotonic()
    except CutArchiveError:
        if parts:
            yield b"".join(parts)
        raise
    if parts:
        yield b"".join(parts)
