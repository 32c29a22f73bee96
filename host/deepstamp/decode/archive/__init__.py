"""Whole archives to partitioned Parquet, in parallel and resumably. See docs/tasks/archives.md."""

from .driver import decode_archive

__all__ = ["decode_archive"]
