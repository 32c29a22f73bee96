"""Runs the HTTP server."""

import asyncio
import ipaddress
import logging
import os
import socket
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path

from ..decode.live.following import slaves_in
from ..errors import InputError, missing_extra
from ..listen import listen_error, parse_listen, url_of
from ..site import Site
from ..time.scales import NS
from .request import check_token

try:
    from aiohttp import web
    from aiohttp.http import HttpProcessingError
except ImportError:
    raise missing_extra("serve", "serve") from None

from .service import Service, Terms

LISTEN = "127.0.0.1:9465"
_STOP_S = 0.1  # between two looks at `stop`
# Bytes that are not HTTP get a 400 from the library. Its traceback for each would only fill the journal.
_LOGGER = logging.getLogger(__name__)
_LOGGER.addFilter(lambda entry: not (entry.exc_info and isinstance(entry.exc_info[1], HttpProcessingError)))


def serve(
    folder: str | os.PathLike[str],
    site: Site | str | os.PathLike[str] | None = None,
    *,
    listen: str = LISTEN,
    token: str | None = None,
    max_clients: int = 64,
    history_s: float = 86400,
    stop: Callable[[], bool] = lambda: False,
    announce: Callable[[str], None] = lambda url: None,
    notify: Callable[[str], None] = lambda text: None,
) -> None:
    """Serves the events of the folder that `record` writes, until `stop()` is true.

    `announce` is given the URL once it listens; port 0 takes a free one. `notify` is given warnings. With a
    `token`, clients must send it. They may ask for the last `history_s` seconds of the recording.
    """
    if site is not None and not isinstance(site, Site):
        site = Site.load(Path(site))
    if token is not None:
        check_token(token)
    if max_clients < 1 or history_s < 0:
        raise InputError("--max-clients must be 1 or more, and --history 0s or more")
    recorded = slaves_in(Path(folder), None)  # refuses a folder that cannot be read
    host, port = parse_listen(listen, LISTEN)
    terms = Terms(token=token, max_clients=max_clients, history_ns=round(history_s * NS))

    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        raise listen_error(listen, error, "server") from None
    with listener:
        bound_host, bound_port = listener.getsockname()[:2]
        announce(f"{url_of(host, bound_port)}/events")
        if not recorded:
            notify(f"{folder} has no recording of a Slave yet; is it the folder that `record` writes?")
        if token is None and not ipaddress.ip_address(bound_host).is_loopback:
            notify(
                "anyone who can reach this address can read the events; to prevent that, give --token-file"
            )
        asyncio.run(_run(listener, partial(Service, Path(folder), site, terms, notify), stop))


async def _run(
    listener: socket.socket, new_service: Callable[[asyncio.TaskGroup], Service], stop: Callable[[], bool]
) -> None:
    async with asyncio.TaskGroup() as tasks:
        with closing(new_service(tasks)) as service:
            service.find_slaves()
            server = web.Server(service.answer, handler_cancellation=True, access_log=None, logger=_LOGGER)
            runner = web.ServerRunner(server, shutdown_timeout=_STOP_S)
            await runner.setup()
            try:
                await web.SockSite(runner, listener).start()
                while not stop():
                    await asyncio.sleep(_STOP_S)
            finally:
                await runner.cleanup()
