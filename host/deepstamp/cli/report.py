"""`deepstamp report`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ._analysis import warn
from ._decoding import Start, Stop, one_thread
from ._progress import progress


def report(
    raw: Annotated[
        list[Path],
        typer.Argument(
            metavar="RAW...|DIR", help="A folder from `record` or `simulate`, or raw files of any boards."
        ),
    ],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="FILE", help="The HTML file to write; - is standard output."),
    ],
    site_file: Annotated[
        Path | None,
        typer.Option(
            "--site",
            metavar="FILE",
            help="The site.toml that describes the boards. [default: the one in the folder]",
        ),
    ] = None,
    start: Start = None,
    stop: Stop = None,
) -> None:
    """Write a report on a recording, as one HTML page.

    The page shows availability, faults, scatter, the receiver's Clock Bias, the oscillators' drift, rates and
    losses.
    """
    one_thread()
    from ..monitor.printable import printable
    from ..monitor.report import write_report
    from ..monitor.report.page import verdict
    from ..monitor.report.sections import ageing_in_words
    from ..site import Site

    site = Site.load(site_file) if site_file else None
    with progress() as advance:
        # The progress bars read markup, and a task has a board's name in it.
        found = write_report(
            raw,
            output,
            site,
            lambda task, done: advance(task.replace("[", "("), done),
            start=start,
            stop=stop,
        )
    for unit, board in found.boards.items():
        if ageing := board.ageing:
            print(f"{printable(unit)}: ageing {ageing_in_words(ageing)} ppm a month", file=sys.stderr)
    for text in (*found.warnings, *found.alarms):
        warn(printable(text))
    print(f"wrote {output}. {printable(verdict(found))}", file=sys.stderr)
