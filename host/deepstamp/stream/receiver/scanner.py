"""Finds a receiver's messages in its bytes, whichever protocols they mix."""

import re
from collections.abc import Callable

from . import nmea_sentences, sbf_blocks, ubx_frames
from .message import Message

_START = re.compile(
    b"(?P<sbf>%s)|(?P<ubx>%s)|%s" % (sbf_blocks.HEADER, ubx_frames.HEADER, nmea_sentences.SENTENCE), re.DOTALL
)
_UNDECIDED_BYTES = nmea_sentences.LONGEST + 16  # the last bytes may be the start of a message


class Scanner:
    """It looks only for the headers of the messages that it reads, so a false length can hide nothing.

    `damaged` counts those that failed their checksum.
    """

    def __init__(self) -> None:
        self.damaged = 0
        self._held = b""

    def feed(self, data: bytes, is_last: bool = False) -> list[Message]:
        """The messages that these bytes complete. With `is_last`, a message that is cut short is dropped."""
        data = self._held + data
        messages = []
        read: Callable[[bytes], Message | None]
        start = 0
        while found := _START.search(data, start):
            start = found.start()
            if found["sbf"]:
                length, read = sbf_blocks.length(found[0]), sbf_blocks.read
            elif found["ubx"]:
                length, read = ubx_frames.length(found[0]), ubx_frames.read
            else:
                length, read = len(found[0]), nmea_sentences.read
            if length and start + length <= len(data):
                if message := read(data[start : start + length]):
                    messages.append(message)
                    start += length - 1
                else:
                    self.damaged += 1
            elif length and not is_last:
                self._held = data[start:]
                return messages
            start += 1
        self._held = data[max(start, len(data) - _UNDECIDED_BYTES) :]
        return messages
