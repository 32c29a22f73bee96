"""`deepstamp decode`."""

import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import InputError
from . import _decoding as shared
from ._progress import progress

if TYPE_CHECKING:
    from ..decode.loading import Options


def decode(
    raw: Annotated[
        list[Path], typer.Argument(help="The files or folders that `record` wrote, or - for standard input.")
    ],
    site_file: shared.SiteFile = None,
    slave: shared.Slave = None,
    fiber_delay: shared.FiberDelay = None,
    method: shared.Method = "fit",
    bias: shared.Bias = "receiver",
    wrapped: shared.Wrapped = False,
    labels_right: shared.LabelsRight = None,
    strict: shared.Strict = False,
    raw_columns: shared.RawColumns = False,
    channels: shared.Channels = None,
    start: shared.Start = None,
    stop: shared.Stop = None,
    summary: shared.Summary = None,
    intervals: shared.Intervals = None,
    output: Annotated[
        str,
        typer.Option(
            "-o",
            "--output",
            metavar="FILE|DIR/",
            help="Where to write the events. The suffix picks the format: .csv, .parquet, .h5, .npy, .root "
            "or .jsonl. - is CSV on standard output. A folder gets Parquet files for each Slave and day.",
        ),
    ] = "-",
    jobs: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="With -o DIR/: use N processes. The default is one for each core."
        ),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="With -o DIR/: run on the Dask cluster at this address."),
    ] = None,
    redo: Annotated[
        bool,
        typer.Option(
            "--redo", help="With -o DIR/: decode everything again, and replace what is in the folder."
        ),
    ] = False,
    names: Annotated[
        bool,
        typer.Option("--names", help="Add the column `name`, with each channel's name from the site file."),
    ] = False,
) -> None:
    """Turn a Slave's recorded stream into a table of UTC times."""
    shared.one_thread()
    from ..decode.decoder import Decoder
    from ..decode.export import export
    from ..decode.from_files import decode_files
    from ..raw.find import select
    from ..site import Site

    options: Options = {
        "fiber_delay": fiber_delay,
        "method": method,
        "bias": bias,
        "wrapped": wrapped,
        "labels_right": labels_right,
        "channels": channels,
        "start": start,
        "stop": stop,
    }
    if output.endswith(("/", os.sep)) or (output != "-" and Path(output).is_dir()):
        from ..decode.archive import decode_archive

        if summary or intervals:
            raise InputError(
                f"each Slave's folder in {output} gets its _summary.json and _intervals.csv; leave out "
                "--summary and --intervals"
            )
        if names:
            raise InputError(
                "--names is for a single file, as in -o events.parquet; leave it out for a folder"
            )
        with progress() as show:
            summaries = decode_archive(
                raw,
                output,
                site_file,
                slave,
                raw_columns=raw_columns,
                jobs=jobs,
                scheduler=scheduler,
                redo=redo,
                progress=partial(show, "decoding"),
                **options,
            )
        return shared.conclude(summaries.values(), strict, headed=len(summaries) > 1)
    if jobs or scheduler or redo:
        raise InputError("--jobs, --scheduler and --redo are for archives; give a folder, as in -o events/")

    site = Site.load(site_file) if site_file else None
    files, owner = select(raw, site, slave)
    decoder = Decoder(site=site, slave=owner, **options)
    totals = export(
        decode_files(files, decoder),
        decoder,
        Path(output),
        summary=summary,
        intervals=intervals,
        raw_columns=raw_columns,
        names=names,
        site=site_file,
        inputs=files,
    )
    shared.conclude([totals], strict)
