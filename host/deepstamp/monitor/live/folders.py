"""Follows every board in the folders that `record` writes, and finds new ones."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from ...errors import InputError
from ...raw.folder import RAW, board_name
from .feed import Batch
from .tail import Tail, is_file_of

MAX_BOARDS = 64
LAG_NS = 10**9  # allowed for `record` to write what has arrived
_SEARCH_NS = 2 * 10**9


def _boards(folder: Path, known: Mapping[str, Tail]) -> Iterator[tuple[str, Path]]:
    """A board has a folder of its name here, or has its files here."""
    with os.scandir(folder) as entries:
        for entry in entries:
            path = Path(entry.path)
            if entry.name.startswith(".") or (entry.name in known and known[entry.name].folder == path):
                continue
            if entry.is_dir():
                with suppress(OSError):
                    if any(is_file_of(entry.name, name) for name in os.listdir(path)):
                        yield entry.name, path
            elif entry.name.endswith(RAW):
                yield board_name(path) or path.stem, folder


class FolderFeed:
    def __init__(self, folders: Sequence[Path]) -> None:
        self._folders = list(dict.fromkeys(folder.resolve() for folder in folders))
        self._tails: dict[str, Tail] = {}
        self._searched_ns = 0
        for folder in self._folders:
            try:
                self._search(folder, strict=True)
            except OSError as error:
                raise InputError(f"{folder}: cannot read it: {error.strerror or error}") from None

    def poll(self, now_ns: int) -> Batch:
        if abs(now_ns - self._searched_ns) >= _SEARCH_NS:
            self._searched_ns = now_ns
            for folder in self._folders:
                with suppress(OSError):  # its boards say so, and fall silent
                    self._search(folder, strict=False)
        arrivals = [each for tail in self._tails.values() for each in tail.poll(now_ns)]
        behind = [tail.behind_ns for tail in self._tails.values() if tail.behind_ns is not None]
        return Batch(arrivals, min([now_ns - LAG_NS, *behind]))

    def units(self) -> dict[str, str]:
        return {unit: tail.problem for unit, tail in self._tails.items()}

    def close(self) -> None:
        for tail in self._tails.values():
            tail.close()

    def _search(self, folder: Path, strict: bool) -> None:
        for unit, home in _boards(folder, self._tails):
            if unit not in self._tails and len(self._tails) < MAX_BOARDS:
                self._tails[unit] = Tail(unit, home)
            elif strict and unit not in self._tails:
                raise InputError(f"{folder} has over {MAX_BOARDS} boards; give a folder that `record` writes")
            elif strict and self._tails[unit].folder != home:
                raise InputError(f"{unit} is in {self._tails[unit].folder} and in {home}; give one of them")
