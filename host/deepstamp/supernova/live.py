"""Watches a live stream, in which a burst may be followed by no event for hours."""

import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby

import numpy as np

from ..events import Events
from ..tables.notices import Missing
from .burst import Burst
from .candidate import LEAST_STEP_NS
from .finder import BurstFinder, rise_text

LATENCY_S = 5.0  # `read` prints an event within about two pulses
_MOST_CHUNKS = 256


def _joined(chunks: list[Events | Missing]) -> Iterator[Events | Missing]:
    """Neighbouring chunks as one, since a live stream has many small ones."""
    for is_missing, group in groupby(chunks, lambda chunk: isinstance(chunk, Missing)):
        if is_missing:
            yield from group
        else:
            yield np.concatenate(list(group))


def watch(
    chunks: Iterable[Events | Missing],
    finder: BurstFinder,
    notify: Callable[[str], None] = lambda text: None,
    quiet_s: float | None = None,
) -> Iterator[Burst]:
    """Yields each burst once it has ended. `notify` is told of what else happens, as it happens.

    Each `quiet_s` with no row is a `pause` for the finder. By default that is `LATENCY_S` more than a window
    or 10 s, whichever is longer. Ctrl-C ends the stream. If the stream fails, a burst in progress is yielded
    before the error is raised.
    """
    if quiet_s is None:
        quiet_s = max(finder.trigger.window_ns, LEAST_STEP_NS) / 1e9 + LATENCY_S
    inbox: queue.Queue[Events | Missing | Exception | None] = queue.Queue(_MOST_CHUNKS)

    def read() -> None:
        try:
            for chunk in chunks:
                inbox.put(chunk)
            inbox.put(None)
        except Exception as error:
            inbox.put(error)

    threading.Thread(target=read, daemon=True).start()
    while True:
        triggered = finder.triggered
        restarts = finder.restarts
        rises = len(finder.rises)
        try:
            items = [inbox.get(timeout=quiet_s)]
        except queue.Empty:
            items = []
        except KeyboardInterrupt:
            items = [None]
        while items and not inbox.empty() and len(items) < _MOST_CHUNKS and items[-1] is not None:
            items.append(inbox.get())
        if not items:
            yield from finder.pause()
        for chunk in _joined([item for item in items if isinstance(item, np.ndarray | Missing)]):
            yield from finder.feed(chunk)
        for rise in finder.rises[rises:]:
            notify(rise_text(rise))
        if finder.triggered and not triggered:
            notify("the count is over the threshold; waiting to see whether it is a burst")
        if finder.restarts > restarts:
            notify("the stream went back in time; the background is being measured again")
        if items and not isinstance(items[-1], np.ndarray | Missing):
            yield from finder.finish()
            if items[-1] is not None:
                raise items[-1]
            return
