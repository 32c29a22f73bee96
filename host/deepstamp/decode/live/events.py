"""`follow`: a growing recording as an iterator over arrays of events."""

import os
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from ...errors import DataWarning, InputError
from ...events import Events
from ...site import Site
from ...time.scales import NS
from ...time.text import Moment, format_time
from ..decoder import Decoder
from ..selection import Selection
from ..summary import Tally
from .blocks import FIRST_TIME_NS, Block, Notice, Told, parse_place
from .feed import Source
from .following import POLL_S, Following, find_slave
from .start import find_start

_SOON_NS = 60 * NS  # a start that is further ahead is likely to be a local time


class LiveEvents:
    """An iterator over arrays of events, which `follow` makes.

    `complete` is the `start` with which another would carry on after the latest array, or None before the
    first. `decoder` is the `Decoder` at work.
    """

    def __init__(
        self,
        source: Source,
        selection: Selection,
        count: int | None,
        until: Callable[[], bool],
        notify: Callable[[Notice], None],
        flush: bool,
    ) -> None:
        self.complete: int | None = None
        self.decoder = source.new_decoder()
        self._selection = selection
        self._count = count
        self._notify = notify
        self._flush = flush
        self._tally = Tally()
        self._lost = 0
        self._gaps = 0
        start = find_start(source, selection.start)
        self._warnings = []
        if selection.start and selection.start > max(start.settled_ns, time.time_ns()) + _SOON_NS:
            self._warnings.append(
                f"waiting until {format_time(selection.start, 0)}, which is in the future; times are in UTC"
            )
        self._chunks = self._read(Following(source, self.decoder, start, selection.start), until)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Events:
        return next(self._chunks)

    def close(self) -> None:
        """Closes the files. The iteration ends."""
        self._chunks.close()

    def _read(self, following: Following, until: Callable[[], bool]) -> Generator[Events, None, None]:
        with closing(following):
            for block in self._blocks(following, until):
                yield self._take(block)
                stop = self._selection.stop
                if self._tally.events == self._count or (stop is not None and block.complete >= stop):
                    break
        # The decoder's summary is to count what was given, and not the minutes before that.
        self.decoder.tally = self._tally
        self.decoder.totals.lost = self._lost
        self.decoder.notes.gaps = self._gaps

    def _blocks(self, following: Following, until: Callable[[], bool]) -> Iterator[Block]:
        told = Told()
        while not until():
            blocks = following.poll()
            if following.complete is not None:
                first, *others = blocks or [Block.empty(following.complete, self.decoder.columns)]
                yield first.preceded_by(told.news((*self._warnings, *following.warnings)))
                yield from others
            if not following.is_behind:
                time.sleep(POLL_S)
        if self._flush:
            yield from following.finish()

    def _take(self, block: Block) -> Events:
        stop = self._selection.stop
        for notice in block.notices:
            if stop is not None and notice.place >= stop:
                continue
            if notice.kind == "lost":
                self._lost += int(notice.facts["events"])
            if notice.kind == "gap":
                self._gaps += 1
            self._notify(notice)
        events = block.rows(self._selection.channels, stop)
        if self._count is not None:
            events = events[: self._count - self._tally.events]
        self._tally.merge(Tally.of(events))
        self._tally.selected = self._tally.events
        self.complete = block.complete if stop is None else min(block.complete, stop)
        return events


def _warn(notice: Notice) -> None:
    warnings.warn(notice.sentence(), DataWarning, stacklevel=5)


def follow(
    folder: str | os.PathLike[str],
    *,
    site: Site | str | os.PathLike[str] | None = None,
    slave: str | None = None,
    start: Moment | None = None,
    stop: Moment | None = None,
    channels: int | str | Iterable[int] | None = None,
    count: int | None = None,
    until: Callable[[], bool] = lambda: False,
    flush: bool = False,
    notify: Callable[[Notice], None] = _warn,
    **options: Any,
) -> LiveEvents:
    """Follows the `folder` that `record` is writing, and returns an iterator over arrays of new events.

    The arrays have the columns that `load` describes. One comes several times a second, and is empty if there
    were no events. `site` is a `Site` or the path of a site.toml, `slave` names the Slave if there are
    several, and `channels` selects channels, as in `[0, 2]`. Other `options` are keyword arguments of
    `Decoder`; `causal` is true unless you give it.

    The events begin at the time `start`, or else at the present. They end at the time `stop`, after `count`
    events, or when `until()` returns true. Times are nanoseconds since 1970, or dates in UTC. To resume later
    with no event missed or repeated, pass the iterator's `complete` as the next `start`. With `flush`, an end
    by `until` also gives the events that still wait for a pulse, and `complete` is then not valid.

    `notify` is called for each loss or gap. By default these are issued as a `DataWarning`.
    """
    if site is not None and not isinstance(site, Site):
        site = Site.load(Path(site))
    if count is not None and count < 1:
        raise InputError(f"--count is {count}; it must be 1 or more")
    name, home = find_slave(Path(folder), site, slave)
    options.setdefault("causal", True)
    source = Source(name, home, partial(Decoder, site=site, slave=name, **options))
    place = None if start is None else parse_place(start, "--from")
    selection = Selection.parse(channels, start if place and place >= FIRST_TIME_NS else None, stop)
    return LiveEvents(source, replace(selection, start=place), count, until, notify, flush)
