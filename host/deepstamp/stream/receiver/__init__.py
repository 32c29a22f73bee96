"""What a GNSS receiver says of itself, from its own bytes."""

from .message import Location, Message
from .scanner import Scanner

__all__ = ["Location", "Message", "Scanner"]
