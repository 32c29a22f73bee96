"""Forwards the published name of `deepstamp.site.chain`."""

from ..site.chain import Delays

__all__ = ["Delays"]
