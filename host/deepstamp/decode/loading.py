"""Recorded files to arrays of events, in one call."""

import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypedDict, Unpack

import numpy as np
from numpy.typing import NDArray

from ..errors import DataWarning, InputError
from ..events import EVENT, Events
from ..raw.find import select
from ..site import Site
from ..time.text import Moment
from .decoder import Decoder
from .from_files import decode_files

MAX_EVENTS = 50_000_000
Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


class Options(TypedDict, total=False):
    """As for `Decoder`."""

    fiber_delay: str | None
    method: str
    bias: str
    wrapped: bool
    labels_right: str | None
    channels: int | str | Iterable[int] | None
    start: Moment | None
    stop: Moment | None


class Chunks:
    """An iterator over arrays of events. Once it has ended, `summary` and `intervals` cover them all."""

    def __init__(self, files: list[Path], decoder: Decoder) -> None:
        self.files = files
        self._decoder = decoder
        self._chunks = filter(len, decode_files(files, decoder))
        self._ended = False

    def __iter__(self) -> Iterator[Events]:
        return self

    def __next__(self) -> Events:
        events = next(self._chunks, None)
        if events is not None:
            return events
        if not self._ended:
            self._ended = True
            summary = self.summary()
            if summary["lost"]:
                warnings.warn(f"{summary['lost']} events were lost", DataWarning, stacklevel=2)
            for text in summary["warnings"]:
                warnings.warn(text, DataWarning, stacklevel=2)
        raise StopIteration

    def summary(self) -> dict[str, Any]:
        """As `decode --summary` writes it."""
        return self._decoder.summary()

    def intervals(self) -> NDArray[np.void]:
        """When the Slave was live, as `decode --intervals` writes it."""
        return self._decoder.intervals()


def as_paths(given: Paths) -> list[Path]:
    paths = [Path(given)] if isinstance(given, str | os.PathLike) else [Path(each) for each in given]
    if not paths:
        raise InputError("no files were given; name a Slave's raw file, or its folder")
    return paths


def load_chunks(
    path: Paths,
    site: Site | str | os.PathLike[str] | None = None,
    slave: str | None = None,
    **options: Unpack[Options],
) -> Chunks:
    """Decodes a recording that is too large for memory, and returns an iterator over arrays of events.

    `path`, `site`, `slave` and `options`, and the arrays' columns, are the same as for `load`. Once the
    iteration has ended, the iterator's `summary()` gives the totals and the warnings, and its `intervals()`
    gives the times when the Slave was live.
    """
    known = site if site is None or isinstance(site, Site) else Site.load(Path(site))
    files, owner = select(as_paths(path), known, slave)
    return Chunks(files, Decoder(site=known, slave=owner, **options))


def load(
    path: Paths,
    site: Site | str | os.PathLike[str] | None = None,
    slave: str | None = None,
    **options: Unpack[Options],
) -> Events:
    """Decodes one Slave's recording, and returns its events as a NumPy structured array.

    `path` is a raw file, a list of them, or a folder from `record`. `site` is a `Site` or the path of a
    site.toml, which gives the delays. `slave` names the Slave, if there are several. `options` are keyword
    arguments of `Decoder`, such as `channels`, `start` and `stop`. Losses and damage issue a `DataWarning`,
    and a file that cannot be read raises `InputError`.

    The array has a row for each event. `channel` is its input, from 0 to 9. `unix_ns` is its UTC time in
    whole nanoseconds since 1970, or `NO_TIME` if it has none, and `ps` is the picoseconds to add to that.
    `gps_ns` is the same instant on GPS time, which has no leap seconds. `sigma_ns` is its standard
    uncertainty in nanoseconds. `flags` holds the bits of `Flag`, and is 0 if all is well.

    Keep the times as integers, as `pandas.DataFrame(load(...))` does: a float rounds them to 256 ns.
    """
    whole = bytearray()
    for events in load_chunks(path, site, slave, **options):
        whole += events.view(np.uint8).data
        if len(whole) > MAX_EVENTS * EVENT.itemsize:
            raise InputError(f"over {MAX_EVENTS} events; select fewer, or use load_chunks")
    return np.frombuffer(whole, EVENT)
