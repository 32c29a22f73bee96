"""Events from a port, as they come."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing

from ..errors import InputError
from ..events import Events
from ..formats import records
from ..raw.read import describe_other
from ..readout.ports import OR_FOLDER, Disconnected, open_source
from ..stream.frame_scan import LARGEST_FRAME
from .decoder import Decoder

_WITH_HEARTBEAT = (records.Format.ASCII, records.Format.NATIVE)  # these send something at least every 2 s
_PATIENCE_S = 3.0


def read_port(
    port: str,
    decoder: Decoder,
    *,
    baud: int = records.BAUD,
    count: int | None = None,
    stop: Callable[[], bool] = lambda: False,
    notify: Callable[[str], None] = lambda text: None,
) -> Iterator[Events]:
    """Gives what a Slave sends on `port` to `decoder`, and yields the events in arrays as they come.

    `port` is a serial device, a pyserial URL or udp://ADDRESS:PORT, and `baud` is its speed in bits a second.
    The arrays have the columns that `load` describes. The first is empty, and shows that the port is open.
    Events come about a minute late unless `decoder` was made with `causal=True`.

    The iteration ends after `count` events, when `stop()` returns true, or when the port goes away. `notify`
    is called with a line of text when the port falls silent.
    """
    decoder.limit = count
    try:
        line = open_source(port, baud)
    except InputError as error:
        raise InputError(f"{error}; {OR_FOLDER}") from None
    with closing(line):
        yield decoder.feed(b"")
        heard = released = time.monotonic()
        head = b""
        silent = False
        while not stop():
            try:
                data = line.read()
            except Disconnected as error:
                decoder.notes.warn(str(error))
                break
            now = time.monotonic()
            if data:
                decoder.note_arrival(len(data), time.time_ns(), baud)
                heard = now
                silent = False
            elif now - heard > _PATIENCE_S and not silent:
                notify(f"nothing has come from {port} for {_PATIENCE_S:g} s; still listening")
                silent = True
            events = decoder.feed(data)
            if not (decoder.totals.records or decoder.totals.frames):
                head = (head + data)[: 2 * LARGEST_FRAME]
                if decoder.totals.stray_bytes > LARGEST_FRAME:
                    raise InputError(f"{port}: {describe_other(head)}")
            if len(events) or not decoder.holding:
                released = now
            elif now - released > _PATIENCE_S and (silent or decoder.format not in _WITH_HEARTBEAT):
                # A backlog can take longer than this to print, and its check is still to come.
                events = decoder.flush()
                released = now
            if len(events):
                yield events
            if decoder.limit == 0:
                return
    yield decoder.finish()
