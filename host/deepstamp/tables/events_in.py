"""Reading events from any output of `decode`, or from any table with `channel,unix_ns`."""

import json
import re
import warnings
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from ..errors import DataWarning, InputError
from ..events import EVENT, Events
from ..files import STDIO, is_pipe, peek, read_chunks, read_text
from ..stats.arrays import joined
from . import jsonl, metadata, uncertainty
from .cells import Kind
from .filling import to_events
from .formats import CHUNK_ROWS, binary_format, by_name, numbered, seekable, text_layout, typed
from .notices import Missing, split_at_notices
from .repeats import Repeats
from .rows import Table, column_name
from .text import MAX_ROWS

_LIVE_ROWS = 1 << 18  # how far back a live stream is checked for repeats
_SHUFFLED_ROWS = 1 << 19
_REQUIRED = {"channel": Kind.INTEGER, "unix_ns": Kind.INTEGER_OR_NAT}
_OPTIONAL = {
    name: Kind.FLOAT_OR_NAN if EVENT[name].kind == "f" else Kind.INTEGER
    for name in EVENT.names or ()
    if name not in _REQUIRED
} | {"gps_ns": Kind.INTEGER_OR_NAT, "flags": Kind.TEXT, "slave": Kind.TEXT}


def _file_metadata(path: Path) -> metadata.Metadata:
    head, chunks = peek(read_chunks(path), 8)
    if not (module := binary_format(head)):
        return metadata.read_sidecar(path)
    with seekable(path, head, chunks) as file:
        found: metadata.Metadata = module.read_metadata(path, file)
        return found


def _parts(folder: Path, slave: str | None) -> dict[Path, metadata.Metadata]:
    """The Parquet files of one Slave, in order."""
    files = [
        file
        for file in folder.rglob("*.parquet")
        if file.is_file() and not any(part[0] in "._" for part in file.relative_to(folder).parts)
    ]
    files.sort(key=lambda file: re.sub("[0-9]+", lambda digits: digits[0].zfill(20), str(file)))
    if not files:
        raise InputError(f"{folder}: there are no .parquet files in it; name a table, or decode it first")
    owned: dict[str, dict[Path, metadata.Metadata]] = {}
    for file in files:
        described = _file_metadata(file)
        named = [part[6:] for part in file.parts if part.startswith("slave=")]
        owned.setdefault(described.get("slave") or "".join(named[-1:]), {})[file] = described
    if slave is None and len(owned) == 1:
        (slave,) = owned
    if slave is None or slave not in owned:
        raise InputError(f"{folder} holds the Slaves {', '.join(owned)}; name the folder of one")
    if len({described.get("bias") for described in owned[slave].values()}) > 1:
        raise InputError(f"{folder}: its files were decoded with different --bias; decode them alike")
    return owned[slave]


def read_metadata(path: Path | str, slave: str | None = None) -> metadata.Metadata:
    """Returns a dictionary that says how the table at `path` was made.

    It is `{}` where that is not known, as for a pipe or an edited CSV. For a folder it has what the files
    agree on, with all their `inputs` and `rows`. `slave` picks one Slave from a folder that has several.
    """
    path = Path(path)
    if is_pipe(path):
        return {}
    if not path.is_dir():
        return _file_metadata(path)
    files = _parts(path, slave)
    parts = list(files.values())
    if not all(parts):
        return {}
    common = {key: value for key, value in parts[0].items() if all(p.get(key) == value for p in parts)}
    if "summary" not in common:  # as when two versions wrote the files
        first, *others = (part.get("summary") or {} for part in parts)
        common["summary"] = {
            key: first[key] for key in first if all(o.get(key) == first[key] for o in others)
        }
        # An archive's files state the site as it was when each was written. Its summary has the latest.
        with suppress(InputError, ValueError):
            whole = next(iter(files)).parent.parent / metadata.ARCHIVE_SUMMARY
            latest = json.loads(read_text(whole, metadata.MAX_BYTES))
            common["summary"] = {key: latest[key] for key in first if key in latest} | common["summary"]
    inputs = {repr(each): each for part in parts for each in part.get("inputs", ())}
    common |= {"inputs": list(inputs.values()), "rows": sum(part.get("rows", 0) for part in parts)}
    return common | uncertainty.summarised(uncertainty.of_table(common))


def _check_owner(path: Path, described: metadata.Metadata, slave: str | None) -> None:
    if slave and (owner := described.get("slave")) and slave != owner:
        raise InputError(f"{path} holds the events of {owner}, not of {slave}")


def _tables(path: Path, slave: str | None, live: bool) -> Iterator[Table | Missing]:
    head, chunks = peek(read_chunks(path), 8)
    if slave and not binary_format(head):
        _check_owner(path, metadata.read_sidecar(path), slave)
    if module := binary_format(head):
        names = _REQUIRED | _OPTIONAL
        with seekable(path, head, chunks) as file:
            _check_owner(path, module.read_metadata(path, file), slave)
            tables = module.read(path, file, CHUNK_ROWS, lambda title: column_name(title) in names)
            for table, rows in numbered(tables):
                yield by_name(path, table, names) | {"row": rows}
    elif jsonl.begins(head):
        for table, lines in jsonl.read(path, chunks, live):
            yield typed(path, table, lines, "line", _REQUIRED, _OPTIONAL) | {"line": lines}
    elif head or not metadata.read_sidecar(path):  # JSON Lines with no events is an empty file
        layout, blocks = text_layout(path, head, chunks, _REQUIRED, _OPTIONAL, live)
        for block in blocks:
            for piece in split_at_notices(*block):
                yield piece if isinstance(piece, Missing) else layout.read(*piece)


def _every_row(path: Path, slave: str | None, live: bool) -> Iterator[Events | Missing]:
    seen: set[str] = set()
    for file in _parts(path, slave) if path != STDIO and path.is_dir() else [path]:
        for table in _tables(file, slave, live):
            if isinstance(table, Missing):
                yield table
                continue
            if "slave" in table:
                owners = table["slave"].astype(str)
                seen.update(np.unique(owners).tolist())
                if slave is not None:
                    table = {name: values[owners == slave] for name, values in table.items()}
                elif len(seen) > 1:
                    raise InputError(f"{path} holds the Slaves {', '.join(sorted(seen))}; give one's events")
            if len(events := to_events(file, table)):
                yield events
    if slave is not None and seen and slave not in seen:
        raise InputError(f"{path} holds the Slaves {', '.join(sorted(seen))}, not {slave}")


def _gathered(items: Iterator[Events | Missing], repeats: Repeats) -> Iterator[Events | Missing]:
    """Larger chunks while the table is shuffled, since each is then compared with all the rows before it."""
    held: list[Events] = []
    for item in items:
        if isinstance(item, Missing) or not (held or repeats.is_shuffled):
            yield item
            continue
        held.append(item)
        if sum(map(len, held)) >= _SHUFFLED_ROWS:
            yield joined(held, EVENT)
            held = []
    if held:
        yield joined(held, EVENT)


def _warn(path: Path, text: str) -> None:
    name = "standard input" if path == STDIO else path
    warnings.warn(f"{name}: {text}", DataWarning, stacklevel=1)


def events_and_notices(path: Path, slave: str | None, live: bool) -> Iterator[Events | Missing]:
    """Chunks of events with no repeats, and between them a stream's notices of what is missing."""
    items = _every_row(path, slave, live)
    with closing(Repeats(_LIVE_ROWS if live else MAX_ROWS)) as repeats:
        for item in items if live else _gathered(items, repeats):
            if isinstance(item, Missing):
                yield item
                continue
            had_repeats = repeats.count > 0
            repeated = repeats.find(item)
            if live and repeats.count and not had_repeats:  # the stream's end may be months away
                _warn(path, "some rows repeat earlier rows; each event is counted once")
            if not repeated.all():
                yield item.compress(~repeated) if repeated.any() else item
        for text in repeats.warnings():
            _warn(path, text)


def _events(path: Path, slave: str | None, live: bool, keep_repeats: bool) -> Iterator[Events]:
    items = _every_row(path, slave, live) if keep_repeats else events_and_notices(path, slave, live)
    return (item for item in items if not isinstance(item, Missing))


def iter_events(
    path: Path | str, slave: str | None = None, *, keep_repeats: bool = False
) -> Iterator[Events]:
    """The events that `read_events` would give, in chunks and with no limit on size. No chunk is empty."""
    return _events(Path(path), slave, live=False, keep_repeats=keep_repeats)


def follow_events(
    path: Path | str = STDIO, slave: str | None = None, *, keep_repeats: bool = False
) -> Iterator[Events]:
    """Chunks of events, in which each row of text in a pipe is given as soon as its line is whole."""
    return _events(Path(path), slave, live=True, keep_repeats=keep_repeats)


def read_events(path: Path | str, slave: str | None = None, *, keep_repeats: bool = False) -> Events:
    """Returns the events of a table as one structured array, in the table's order.

    `path` is a file in any format that `decode` writes, a folder of Parquet files, or `-` for standard
    input. `slave` picks one Slave from a table or a folder that has several. Rows that repeat an earlier
    event are left out, with a `DataWarning`, unless `keep_repeats` is true.

    The array has the columns of `decode --raw-columns`, with times in ns. Where the table lacks a column,
    `gps_ns` comes from `unix_ns`, `sigma_ns` is NaN, and the others are 0.
    """
    whole = bytearray()
    for events in iter_events(path, slave, keep_repeats=keep_repeats):
        whole += events.view(np.uint8).data
        if len(whole) > MAX_ROWS * EVENT.itemsize:
            raise InputError(f"{path}: over the {MAX_ROWS} events that are loaded at once; select fewer")
    return np.frombuffer(whole, EVENT)
