"""`deepstamp monitor`."""

import os
import signal
import sys
import threading
from collections import deque
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import InputError
from ._ports import Baud

if TYPE_CHECKING:
    from rich.live import Live

    from ..monitor.live.changes import Change
    from ..monitor.live.health import Snapshot

_HISTORY = 12
_MOST_GB = 10**9


class _Output:
    """A live view on a terminal; otherwise a line for each change."""

    def __init__(self, stack: ExitStack, plain: bool) -> None:
        self._stack = stack
        self._plain = plain or not sys.stdout.isatty() or os.environ.get("TERM") == "dumb"
        self._live: Live | None = None
        self._lines: deque[str] = deque(maxlen=_HISTORY)

    def notify(self, text: str) -> None:
        from ..monitor.printable import printable

        self._lines.append(text)
        if not self._live:
            with suppress(OSError):
                print(printable(text), file=sys.stderr, flush=True)

    def show(self, snapshot: "Snapshot", changed: list["Change"]) -> None:
        if self._plain:
            for change in changed:
                print(change.line(), flush=True)
            return
        from rich.live import Live

        from ..monitor.live.view import render

        # On a screen of its own, so that no "healthy" is left on show once the monitor has ended.
        self._live = self._live or self._stack.enter_context(Live(screen=True, auto_refresh=False))
        self._lines.extend(change.line() for change in changed)
        self._live.update(render(snapshot, self._lines.copy()), refresh=True)


def monitor(
    sources: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="DIR|[NAME=]PORT...", help="The folder that `record` is writing, or the boards' ports."
        ),
    ] = None,
    site_file: Annotated[
        Path | None,
        typer.Option("--site", metavar="FILE", help="The site.toml that lists the boards to expect."),
    ] = None,
    listen: Annotated[
        str,
        typer.Option(
            metavar="ADDRESS:PORT",
            help="Where to serve the pages /status and /metrics. Give `none` to serve nothing.",
        ),
    ] = "127.0.0.1:9464",
    webhook: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            envvar="DEEPSTAMP_WEBHOOK",
            help="Post a message to this URL when a fault begins or ends.",
        ),
    ] = None,
    webhook_all: Annotated[
        bool,
        typer.Option(
            "--webhook-all", help="With --webhook: post every line that the monitor prints, not only faults."
        ),
    ] = False,
    min_free_gb: Annotated[
        float,
        typer.Option(
            metavar="GB", help="Raise an alarm if the recording's disk has fewer gigabytes free than this."
        ),
    ] = 1.0,
    baud: Baud = None,
    plain: Annotated[
        bool,
        typer.Option("--plain", help="Print a line for each change, instead of a table that is redrawn."),
    ] = False,
) -> None:
    """Watch the boards' health live, with a status page and alarms.

    It also serves metrics for Prometheus. It runs until Ctrl-C or SIGTERM.
    """
    if not 0 <= min_free_gb < _MOST_GB:
        raise InputError(f"--min-free-gb is {min_free_gb:g}; give gigabytes, or 0 for no alarm")
    if webhook_all and webhook is None:
        raise InputError("--webhook-all needs --webhook URL")
    stopping = threading.Event()
    with ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM):
            stack.callback(signal.signal, number, signal.signal(number, lambda *_: stopping.set()))
        from ..monitor.live import runner
        from ..site import Site

        output = _Output(stack, plain)
        runner.monitor(
            sources or (),
            Site.load(site_file) if site_file else None,
            listen=None if listen == "none" else listen,
            webhook=webhook,
            baud=baud,
            stop=stopping.is_set,
            show=output.show,
            notify=output.notify,
            webhook_all=webhook_all,
            min_free_bytes=round(min_free_gb * 1e9),
        )
