"""Live events over HTTP, for many clients. See docs/tasks/live-events.md."""

from .server import serve

__all__ = ["serve"]
