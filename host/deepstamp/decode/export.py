"""Writes what a decoder gives: the events, the summary and the live intervals."""

import json
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..events import COLUMNS, Events
from ..files import STDIO, refuse_overwrite, write_whole
from ..tables import describe, open_writer, output_paths
from ..tables.columns import NOT_CSV, warn_if_misnamed
from .decoder import Decoder
from .threads import map_in_thread


def intervals_csv(table: NDArray[np.void]) -> bytes:
    """The table of live intervals as CSV, with a header."""
    rows = [table.dtype.names or (), *table.tolist()]
    return "".join(",".join(map(str, row)) + "\n" for row in rows).encode()


def summary_json(summary: dict[str, Any]) -> bytes:
    """A decoder's summary as the text of a JSON file."""
    return json.dumps(summary, indent=2).encode() + b"\n"


def _channel_names(decoder: Decoder) -> dict[int, str]:
    channels = decoder.choices.delays.slave.channels
    names = {number: channel.name for number, channel in channels.items() if channel.name}
    if not names:
        raise InputError(
            "--names: no channel of this Slave has a name; give --site, with a line such as "
            f'name = "veto" under [slaves.{decoder.choices.slave or "NAME"}.channels.0]'
        )
    return names


def export(
    chunks: Iterable[Events],
    decoder: Decoder,
    output: Path,
    *,
    summary: Path | None = None,
    intervals: Path | None = None,
    raw_columns: bool = False,
    names: bool = False,
    site: Path | None = None,
    inputs: Sequence[Path] = (),
    live: bool = False,
) -> dict[str, Any]:
    """Writes the events in `chunks`, which come from `decoder`, and returns the decoder's summary.

    `site` and `inputs` are named in the metadata. `names` adds the column of the channels' names.
    If `live`, each chunk is written before the next is waited for.
    """
    refuse_overwrite(
        (*output_paths(output), summary, intervals), (*inputs, site, *decoder.choices.delay_tables)
    )
    if [output, summary, intervals].count(STDIO) > 1:
        raise InputError(
            "two outputs cannot both go to standard output; give all but one of them a file's name"
        )
    if intervals and intervals.suffix.lower() in NOT_CSV:
        raise InputError(f"{intervals}: --intervals writes CSV; name a .csv file")
    if intervals:
        warn_if_misnamed(intervals)
    if not raw_columns:
        decoder.columns = np.dtype(COLUMNS)
    with ExitStack() as files:  # all are opened first, so that a wrong path costs no work
        summary_file = files.enter_context(write_whole(summary)) if summary else None
        intervals_file = files.enter_context(write_whole(intervals)) if intervals else None
        writer = files.enter_context(
            open_writer(output, raw_columns, names=_channel_names(decoder) if names else None)
        )
        if live:
            for events in chunks:
                writer.write(events)
        else:
            for _ in map_in_thread(writer.write, chunks):
                pass
        totals = decoder.summary()
        if summary_file:
            summary_file.write(summary_json(totals))
        if intervals_file:
            intervals_file.write(intervals_csv(decoder.intervals()))
        writer.close(describe(totals, site, inputs))
    return totals
