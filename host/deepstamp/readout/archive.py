"""Forwards the published name of `deepstamp.decode.archive`."""

from ..decode.archive import decode_archive

__all__ = ["decode_archive"]
