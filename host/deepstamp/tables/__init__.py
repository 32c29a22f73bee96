"""Tables in and out. See docs/reference/tables.md."""

from .cells import Kind, rounding_step
from .columns import check_table, flag_words, write_table
from .events_in import follow_events, iter_events, read_events, read_metadata
from .events_out import EventWriter, open_writer, output_paths
from .formats import read_columns
from .metadata import describe
from .rows import column_name
from .text import Table, iter_table, read_headerless, read_table

__all__ = [
    "EventWriter",
    "Kind",
    "Table",
    "check_table",
    "column_name",
    "describe",
    "flag_words",
    "follow_events",
    "iter_events",
    "iter_table",
    "open_writer",
    "output_paths",
    "read_columns",
    "read_events",
    "read_headerless",
    "read_metadata",
    "read_table",
    "rounding_step",
    "write_table",
]
