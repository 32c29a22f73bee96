"""One HTML page about a recording. See docs/tasks/report.md."""

from .page import render, write_report
from .surveying import Survey, survey

__all__ = ["Survey", "render", "survey", "write_report"]
