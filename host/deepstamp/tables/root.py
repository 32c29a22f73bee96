"""Events in ROOT: the TTree `events`, with the metadata as a TObjString. uproot does the work."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import InputError, missing_extra
from ..events import Events
from . import metadata
from .rows import Table
from .sinks import NAME, TABLE, ChannelNames, Groups

MAGIC = b"root\0"
_BASKET_ROWS = 1 << 17
_TABLE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")


def _uproot(path: Path) -> Any:
    try:
        import uproot
    except ImportError:
        raise missing_extra(f"{path}: ROOT", "root") from None
    return uproot


class Sink:
    """Writes events to a TTree, holding at most one basket of rows in memory."""

    def __init__(
        self, path: Path, file: IO[bytes], dtype: np.dtype[np.void], names: ChannelNames | None = None
    ) -> None:
        uproot = _uproot(path)
        self._names = names
        self._groups = Groups(dtype, _BASKET_ROWS)
        self._types = {name: dtype[name] for name in dtype.names or ()}
        self._types["channel"] = np.dtype(np.int16)  # ROOT would take 8 bits for a character
        self._stack = ExitStack()
        rewritable = self._stack.enter_context(open(file.name, "r+b"))
        self._file = self._stack.enter_context(uproot.recreate(rewritable))
        # Assigning a table to a key would make an RNTuple, which ROOT reads only from version 6.34 on.
        branches = self._types | ({} if names is None else {NAME: "string"})
        self._tree = self._file.mktree(TABLE, branches, title="deepstamp events")

    def write(self, events: Events) -> None:
        for group in self._groups.add(events):
            self._write_basket(group)

    def _write_basket(self, events: Events) -> None:
        columns = {name: events[name].astype(dtype) for name, dtype in self._types.items()}
        if self._names is not None:
            columns[NAME] = self._names.of(events)
        self._tree.extend(columns)

    def finish(self, described: metadata.Metadata) -> None:
        if len(rest := self._groups.take()):
            self._write_basket(rest)
        self._file[metadata.KEY] = json.dumps(described)

    def release(self) -> None:
        self._stack.close()


@contextmanager
def _opened(path: Path, file: Path) -> Iterator[tuple[Any, Any]]:
    """The ROOT file, and its table."""
    uproot = _uproot(path)
    try:
        with open(file, "rb") as stored, uproot.open(stored, array_cache=None) as opened:
            classes = opened.classnames(cycle=False)
            tables = [name for name, kind in classes.items() if kind in _TABLE_CLASSES]
            if TABLE not in tables and len(tables) != 1:
                found = f"the trees {', '.join(tables)}" if tables else "no tree"
                raise InputError(f"{path}: it has {found}; give a file with one tree, or one named {TABLE}")
            yield opened, opened[TABLE if TABLE in tables else tables[0]]
    except InputError:
        raise
    except Exception as error:  # uproot has no one class of error for a damaged file
        raise ValueError(str(error) or type(error).__name__) from None


def read_metadata(path: Path, file: Path) -> metadata.Metadata:
    """The metadata in the ROOT `file`, or `{}` if it has none of its own. Errors call the file `path`."""
    with _opened(path, file) as (opened, tree):
        described = metadata.parse(path, str(opened[metadata.KEY]) if metadata.KEY in opened else None)
        # ROOT's hadd joins the trees, and keeps metadata that is true of only one of them.
        return described if described.get("rows") == tree.num_entries else {}


def read(path: Path, file: Path, rows: int, wanted: Callable[[str], bool]) -> Iterator[Table]:
    """The `wanted` columns of the ROOT `file`, at most `rows` rows at once. Errors call the file `path`."""
    with _opened(path, file) as (_, tree):
        branches = {name: tree[name] for name in tree.keys(recursive=False) if wanted(name)}
        step = max(rows, _BASKET_ROWS)  # so that a basket is not unpacked several times
        for start in range(0, tree.num_entries or 1, step):
            stop = min(start + step, tree.num_entries)
            table = {
                name: np.asarray(branch.array(entry_start=start, entry_stop=stop, library="np"))
                for name, branch in branches.items()
            }
            for first in range(0, stop - start or 1, rows):
                yield {name: values[first : first + rows] for name, values in table.items()}
