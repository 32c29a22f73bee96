"""Events from a port, as they come."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing

from ..errors import InputError
from ..events import Events
from ..formats import records
from ..raw.read import describe_other
from ..readout.ports import Disconnected, open_source
from ..stream.frame_scan import LARGEST_FRAME
from .decoder import Decoder

_PATIENCE_S = 3.0  # a Slave in format `ascii` or `native` sends something at least every 2 s


def read_port(
    port: str,
    decoder: Decoder,
    *,
    baud: int = records.BAUD,
    count: int | None = None,
    stop: Callable[[], bool] = lambda: False,
    notify: Callable[[str], None] = lambda text: None,
) -> Iterator[Events]:
    """Chunks of events from a device, a pyserial URL or udp://ADDRESS:PORT, as they come.

    It ends after `count` events, when `stop()` is true, or when the port goes away. The first chunk
    is empty, and says that the port is open. Unless `decoder` is causal, events come about a minute late.
    `notify` is told when the port falls silent.
    """
    decoder._limit = count
    with closing(open_source(port, baud)) as line:
        yield decoder.feed(b"")
        heard = released = time.monotonic()
        head, silent = b"", False
        while not stop():
            try:
                data = line.read()
            except Disconnected as error:
                decoder._warn(str(error))
                break
            events, now = decoder.feed(data), time.monotonic()
            if not decoder._records:
                head = (head + data)[: 2 * LARGEST_FRAME]
                if decoder._stray_bytes > LARGEST_FRAME:
                    raise InputError(f"{port}: {describe_other(head)}")
            if data:
                heard, silent = now, False
            elif now - heard > _PATIENCE_S and not silent:
                notify(f"nothing has come from {port} for {_PATIENCE_S:g} s; still listening")
                silent = True
            if len(events) or not decoder._holding:
                released = now
            elif now - released > _PATIENCE_S and (silent or not decoder._expects_closers):
                # A backlog can take longer than this to print, and its check is still to come.
                events, released = decoder._flush(), now
            if len(events):
                yield events
            if decoder._limit == 0:
                decoder._abandon()
                return
    yield decoder.finish()
