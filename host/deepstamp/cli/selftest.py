"""`deepstamp selftest`."""

import json
import sys
from dataclasses import asdict
from typing import Annotated

import typer

from ..formats.records import BAUD
from ._ports import Baud, Json

_SHOWN = {"ok": "ok", "unavailable": "n/a"}


def selftest(
    port: Annotated[
        str, typer.Argument(help="The solo board's serial device, pyserial URL or udp://ADDRESS:PORT.")
    ],
    seconds: Annotated[
        float | None, typer.Option(metavar="N", help="How many seconds to listen for. [default: 10]")
    ] = None,
    free_input: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="Also check that the board's samples are evenly spaced. For this, give input N a "
            "generator's signal of 1 to 10 kHz instead of the test pulse.",
        ),
    ] = None,
    inputs: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="How many inputs the board has. Needed only for a recording that is replayed."
        ),
    ] = None,
    baud: Baud = None,
    as_json: Json = False,
) -> None:
    """Check a solo board's inputs, link and readout.

    First wire the board's test pulse to every input, and its link output to its link input. No receiver is
    needed.
    """
    from ..readout import selftest as test

    report = test.selftest(
        port,
        baud=baud or BAUD,
        seconds=test.SECONDS if seconds is None else seconds,
        inputs=inputs,
        free_input=free_input,
    )
    checks = [*report.checks, *report.optional]
    if as_json:
        print(json.dumps({"passed": report.passed, **asdict(report)}))
    else:
        for check in checks:
            result = _SHOWN.get(check.result, check.result.upper())
            print(f"{check.name:10} {result:8} {check.text}")
    wrong = ", ".join(check.name for check in checks if not check.passes)
    print(f"did not pass: {wrong}" if wrong else "passed", file=sys.stderr)
    if wrong:
        raise typer.Exit(1)
