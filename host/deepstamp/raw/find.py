"""Finds the raw files among those that a user names, and tells which board each is from."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from ..files import CutArchiveError, read_chunks
from ..site import Site, SlaveSite
from ..stream.sniff import is_masters
from .folder import MASTER, as_stored, board_name
from .order import natural
from .read import slave_chunks

_RAW = re.compile(r"[^.].*\.raw(\.gz|\.zst)?", re.IGNORECASE)


def find_streams(paths: Sequence[Path], site: Site | None = None) -> dict[str, list[Path]]:
    """Every board's raw files, in order of their names. The Master comes first, under the name `master`."""
    files: list[Path] = []
    for path in paths:
        inside = _inside(path) if path.is_dir() else [path]
        if not inside:
            raise InputError(f"{path}: this folder has no .raw file; give one that `record` wrote")
        files += inside
    names = _with_default_names(site, files)
    streams: dict[str, list[Path]] = {}
    for file in sorted(set(files), key=natural):
        streams.setdefault(_board_of(file, site, names), []).append(file)
    return {name: streams[name] for name in sorted(streams, key=lambda n: (n != MASTER, len(n), n))}


def select(paths: Sequence[Path], site: Site | None, slave: str | None) -> tuple[list[Path], str | None]:
    """One Slave's files, and its name if that can be told. The files of several Slaves are refused."""
    files = _slaves_files(paths, site, slave)
    if slave:
        return files, slave
    if _stem(files[0]) == MASTER:
        next(slave_chunks(files[0]), None)  # raises, if it is the Master's stream indeed
    names = _with_default_names(site, files)
    found = sorted({owner for path in files if (owner := names.owner(path))})
    if len(found) > 1:
        raise InputError(
            f"these files are from several Slaves ({', '.join(found)}); decode one at a time, by naming its "
            "files or by giving a folder and --slave. To decode them all, give -o FOLDER/"
        )
    return files, found[0] if found else None


def by_slave(paths: Sequence[Path], site: Site | None, slave: str | None) -> dict[str | None, list[Path]]:
    """The files of any number of Slaves, by name. The name is None if no file shows one."""
    files = _slaves_files(paths, site, slave)
    names = _with_default_names(site, files)
    owned: dict[str | None, list[Path]] = {}
    for path in files:
        owned.setdefault(slave or names.owner(path), []).append(path)
    if None in owned and len(owned) > 1:
        raise InputError(
            f"{owned[None][0]}: its name does not tell which Slave it is from; move it to that Slave's folder"
        )
    return owned


def _inside(folder: Path) -> list[Path]:
    """The raw files at any depth of a folder, with the numbers in their names in numeric order."""
    named = {as_stored(path) for path in folder.rglob("*") if _RAW.fullmatch(path.name)}
    return sorted((path for path in named if as_stored(path).is_file()), key=lambda p: (natural(p), p))


def _stem(path: Path) -> str:
    return path.name.split(".")[0]


def _slaves_files(paths: Sequence[Path], site: Site | None, slave: str | None) -> list[Path]:
    """Each file that is named, and from each folder the files of `slave`, or else of every Slave."""
    files: list[Path] = []
    for path in paths:
        if not path.is_dir():
            files.append(path)
            continue
        inside = [file for file in _inside(path) if MASTER not in (_stem(file), file.parent.name)]
        if slave:
            names = Site(slaves={slave: SlaveSite(), **_with_default_names(site, inside).slaves})
            owners = {file: names.owner(file) for file in inside}
            wanted = slave if any(owners.values()) else None
            inside = [file for file in inside if owners[file] == wanted]
        if not inside:
            raise InputError(f"{path}: this folder has no .raw file of {slave or 'a Slave'}")
        files += inside
    return files


def _with_default_names(site: Site | None, files: Iterable[Path]) -> Site:
    """A site with the Slaves of `site`, and any others that the files are plainly named for."""
    slaves = dict(site.slaves) if site else {}
    families = {"slave", *(re.escape(name.rstrip("0123456789")) for name in slaves if name[:1].isalpha())}
    numbered = re.compile(rf"({'|'.join(families)})\d+(?=\.|$)")
    for path in files:
        if match := numbered.match(path.name):
            slaves.setdefault(match[0], SlaveSite())
        elif name := board_name(path):
            slaves.setdefault(name, SlaveSite())
    return Site(slaves=slaves)


def _board_of(file: Path, site: Site | None, names: Site) -> str:
    """The board that the site, the folder, the content or the name shows, in that order."""
    if site and (owner := site.owner(file)):
        return owner
    if file.name.startswith(f"{file.parent.name}."):
        return file.parent.name
    if file.is_file():  # a pipe can be read only once
        with suppress(CutArchiveError):
            if is_masters(next(read_chunks(file), b"")):
                return MASTER
    return names.owner(file) or _stem(file)
