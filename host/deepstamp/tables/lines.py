"""A text file as blocks of whole lines, whatever its encoding and line ends."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

from ..errors import InputError
from ..files import peek, recoded, text_encoding

MAX_LINE_BYTES = 1 << 16
_BLOCK_BYTES = 1 << 20
_LINE_END = re.compile(rb"\r\r\n|\r\n?")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def _narrow(path: Path, chunks: Iterable[bytes]) -> Iterator[bytes]:
    head, chunks = peek(chunks, 16)
    if head.startswith(_WORKBOOKS):
        raise InputError(f"{path}: a workbook or a zip archive; save the table as CSV, with times as text")
    return recoded(chunks, text_encoding(head))


def _too_long(data: bytes) -> int | None:
    """Where the first line over the limit starts."""
    start = 0
    while len(data) - start > MAX_LINE_BYTES:
        if (end := data.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)) < 0:
            return start
        start = end + 1
    return None


def blocks(path: Path, chunks: Iterable[bytes], live: bool = False) -> Iterator[tuple[int, bytes]]:
    """Yields blocks of whole lines, each with its first line's number. Only the last line can lack its LF.

    A `live` reader gets each line as soon as it is whole.
    """
    number = 1
    held = bytearray()
    for chunk in chain(_narrow(path, chunks), [None]):
        held += chunk or b""
        if chunk is not None and not live and len(held) < _BLOCK_BYTES:
            continue
        data = bytes(held)
        undecided = b"" if chunk is None else data[-2:][len(data[-2:].rstrip(b"\r")) :]
        data = data[: len(data) - len(undecided)]
        if b"\r" in data:
            plain = data.replace(b"\r\n", b"\n")
            data = _LINE_END.sub(b"\n", data) if b"\r" in plain else plain
        if (start := _too_long(data)) is not None:
            number += data.count(b"\n", 0, start)
            raise InputError(f"{path}, line {number}: over {MAX_LINE_BYTES} bytes long; is it a text table?")
        end = len(data) if chunk is None else data.rfind(b"\n") + 1
        held = bytearray(data[end:] + undecided)
        if end:
            yield number, data[:end]
            number += data.count(b"\n")
