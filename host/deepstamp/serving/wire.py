"""Blocks of events as the bytes of a response. docs/reference/event-stream.md defines both formats."""

import io
import json
import re
from collections.abc import Callable, Collection
from typing import Protocol

import numpy as np
import pyarrow as pa

from ..decode.live.blocks import Block, Notice
from ..events import COLUMNS
from ..files import STDIO
from ..tables.arrow import CsvSink, record_batch, schema_of

VERSION = 1
VERSION_KEY = "Deepstamp-Stream-Version"
SENT = np.dtype(COLUMNS)


class Encoder(Protocol):
    content_type: str

    def encode(self, block: Block) -> bytes:
        """The block's bytes. The first call's begin with the header."""


class CsvEncoder:
    """A block is its notices as comments, its rows, and then the comment `complete`."""

    content_type = "text/csv; charset=utf-8"

    def __init__(self, channels: Collection[int] | None) -> None:
        self._channels = channels
        self._buffer = io.BytesIO()
        self._sink = CsvSink(STDIO, self._buffer, SENT)
        self._sink.write(np.empty(0, SENT))

    def encode(self, block: Block) -> bytes:
        self._buffer.writelines(map(_comment, block.notices))
        self._sink.write(block.rows(self._channels))
        self._buffer.write(b"# complete %d\n" % block.complete)
        return _emptied(self._buffer)


class ArrowEncoder:
    """A block is one record batch of an IPC stream, with `complete` and `notices` in its own metadata."""

    content_type = "application/vnd.apache.arrow.stream"

    def __init__(self, channels: Collection[int] | None) -> None:
        self._channels = channels
        self._buffer = io.BytesIO()
        schema = schema_of(SENT)
        self._schema = schema.with_metadata(schema.metadata | {VERSION_KEY: str(VERSION)})
        self._writer = pa.ipc.new_stream(self._buffer, self._schema)

    def encode(self, block: Block) -> bytes:
        notices = [{"kind": notice.kind, **notice.facts} for notice in block.notices]
        metadata = {"complete": str(block.complete), "notices": json.dumps(notices)}
        self._writer.write_batch(record_batch(block.rows(self._channels), self._schema), metadata)
        return _emptied(self._buffer)


ENCODERS: dict[str, Callable[[Collection[int] | None], Encoder]] = {"csv": CsvEncoder, "arrow": ArrowEncoder}


def _comment(notice: Notice) -> bytes:
    if "text" in notice.facts:
        # A text may hold a user's names. None may end the line, or begin a cell that a spreadsheet runs.
        words = re.sub(r"([,;])(?! )", r"\1 ", str(notice.facts["text"])).split()
    else:
        words = [f"{name}={value}" for name, value in notice.facts.items()]
    return f"# {notice.kind} {' '.join(words)}\n".encode(errors="replace")


def _emptied(buffer: io.BytesIO) -> bytes:
    data = buffer.getvalue()
    buffer.seek(0)
    buffer.truncate()
    return data
