"""Forwards the published names of `deepstamp.raw.folder`."""

from ..raw.folder import follows_gap, read_note

__all__ = ["follows_gap", "read_note"]
