"""Forwards published names from `deepstamp.decode` and `deepstamp.raw`."""

from ..decode.from_files import Stream, decode_files
from ..raw.find import by_slave, select
from ..raw.read import slave_chunks

__all__ = ["Stream", "by_slave", "decode_files", "select", "slave_chunks"]
