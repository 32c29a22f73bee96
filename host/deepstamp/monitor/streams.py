"""Finds each board's files, and reads their observations in the order in which they arrived."""

import heapq
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import repeat
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..files import STDIO, CutArchiveError, read_chunks
from ..formats import arrivals, status
from ..raw.folder import MASTER, Cause, follows_gap, read_arrivals, read_note
from ..raw.order import natural
from ..raw.read import slave_chunks
from ..site import Site
from ..time.scales import Nanoseconds
from .observation import Observation
from .observer import observer_for

_RAW = re.compile(r"[^.].*\.raw(\.gz|\.zst)?", re.IGNORECASE)
_PIECE_BYTES = 1 << 16


class Ending(NamedTuple):
    """When a stream's last byte came, and how many events followed its last observation."""

    host_ns: int
    events: int


def find_streams(paths: Sequence[Path], site: Site | None = None) -> dict[str, list[Path]]:
    """Each unit's raw files, in order, from files and from folders that `record` or `simulate` wrote."""
    streams: dict[str, list[Path]] = {}
    for path in paths:
        files = [path]
        if path.is_dir():
            files = [p for p in path.rglob("*") if _RAW.fullmatch(p.name) and p.is_file()]
            if not files:
                raise InputError(f"{path}: this folder has no .raw file; give one that `record` wrote")
        for file in files:
            streams.setdefault(_unit(file, site), []).append(file)
    return {unit: sorted(set(streams[unit]), key=natural) for unit in sorted(streams, key=_unit_order)}


def site_beside(paths: Sequence[Path]) -> Site | None:
    """The site.toml in the first folder, if there is one."""
    return Site.load(paths[0] / "site.toml") if paths and (paths[0] / "site.toml").is_file() else None


def unequal_copies(streams: Mapping[str, Sequence[Path]]) -> Iterator[str]:
    """A warning for each raw file whose arrival times cover a tenth more or less than it holds."""
    for file in (file for files in streams.values() for file in files if file.suffix == ".raw"):
        size, listed = file.stat().st_size, int(_arrivals(file)[0].max(initial=0))
        if abs(size - listed) > max(size, listed) / 10:
            yield f"{file} has {size} bytes, and its arrivals list {listed}; a cut copy looks like a fault"


def _unit_order(unit: str) -> tuple[bool, int, str]:
    return unit != MASTER, len(unit), unit


def _unit(file: Path, site: Site | None) -> str:
    if owner := site and site.owner(file):
        return owner
    if file.name.startswith(f"{file.parent.name}."):
        return file.parent.name
    with suppress(CutArchiveError):
        if next(status.frames(next(read_chunks(file), b"")[:4096]), None):
            return MASTER
    return file.name.split(".")[0]


def _arrivals(file: Path) -> tuple[Nanoseconds, Nanoseconds]:
    if file == STDIO:
        raise InputError("standard input has no arrival times; give the files that `deepstamp record` wrote")
    beside = arrivals.path_for(file) if file.name else file
    if not beside.is_file():
        raise InputError(
            f"{file}: there is no {beside.name} beside it to say when its bytes came; "
            "`deepstamp record` writes both"
        )
    return read_arrivals(beside)


def _after_stop(file: Path) -> bool:
    gap = (read_note(file) or {}).get("gap")
    return not isinstance(gap, dict) or gap.get("cause") == Cause.START


def observe_files(unit: str, files: Sequence[Path]) -> Iterator[Observation | Ending]:
    """One board's observations, each with the time that the `.arrivals` file beside its bytes gives."""
    observer, fed, stopped = observer_for(unit), 0, False
    before: tuple[Path, int, int] | None = None
    last = None
    for file in files:
        counts, times = _arrivals(file)
        if len(times):
            if before and before[0].parent != file.parent and times[0] < before[2] and times[-1] > before[1]:
                raise InputError(f"{before[0]} and {file} cover the same time; give one run at a time")
            before = file, int(times[0]), int(times[-1])
        if follows_gap(file):
            observer.gap()
            stopped |= _after_stop(file)
        origin = fed
        with suppress(CutArchiveError):
            for chunk in read_chunks(file) if unit == MASTER else slave_chunks(file, alone=False):
                for start in range(0, len(chunk), _PIECE_BYTES):
                    found = observer.feed(chunk[start : start + _PIECE_BYTES], 0)
                    if len(times):
                        rows = np.searchsorted(counts, [seen.offset - origin for seen in found])
                        for seen, time in zip(found, times.take(rows, mode="clip").tolist(), strict=True):
                            seen.host_ns = time
                        if found and stopped:
                            found[0].after_stop, stopped = True, False
                        yield from found
                fed += len(chunk)
        if len(times) and fed > origin:
            last = int(times.take(np.searchsorted(counts, fed - origin), mode="clip"))
    if last is not None:
        yield Ending(last, observer.events)


def observe_all(streams: Mapping[str, Sequence[Path]]) -> Iterator[tuple[str, Observation | Ending]]:
    """Every unit's observations, merged by arrival."""
    each = [zip(repeat(unit), observe_files(unit, files)) for unit, files in streams.items()]
    return heapq.merge(*each, key=lambda pair: pair[1].host_ns)
