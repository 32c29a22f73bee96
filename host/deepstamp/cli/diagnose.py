"""`deepstamp diagnose`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ._analysis import Json, print_json, warn
from ._decoding import Start, Stop, one_thread


def diagnose(
    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="DIR|RAW...",
            help="A folder from `record` or `simulate`, or raw files; - is standard input.",
        ),
    ],
    site: Annotated[
        Path | None,
        typer.Option(
            "--site",
            metavar="FILE",
            help="The site.toml that lists the boards. [default: the one in the folder]",
        ),
    ] = None,
    as_json: Json = False,
    start: Start = None,
    stop: Stop = None,
) -> None:
    """Find the faults in a recording, and say what to check.

    The exit status is 1 if there is a fault, or if events have no true time for another reason.
    """
    one_thread()
    from ..monitor import diagnose as diagnosis
    from ..monitor.findings import utc
    from ..monitor.printable import printable
    from ..site import Site
    from ..units import counted

    found = diagnosis.diagnose(paths, Site.load(site) if site else None, start=start, stop=stop)
    findings, observations, warnings, alarms = found
    for text in (*warnings, *alarms):
        warn(printable(text))
    if as_json:
        listed = [finding.to_json() for finding in findings]
        print_json({"healthy": found.healthy, **found._asdict(), "findings": listed})
    else:
        for cause, also, unit, began, end, advice in findings:
            print(f"{utc(began)} to {utc(end) if end else 'the end'}: {cause} at {printable(unit)}")
            if also:
                print(f"  or: {', '.join(also)}")
            print(f"  {advice}")
    count = counted(len(findings), "finding") if findings else "no findings"
    but = "; not healthy: events have no true time" if alarms else ""
    print(f"{count} in the streams of {printable(', '.join(observations))}{but}", file=sys.stderr)
    if not found.healthy:
        raise typer.Exit(1)
