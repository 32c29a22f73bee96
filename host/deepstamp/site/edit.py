"""Putting a calibration into site.toml, with its comments kept."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..files import read_text, rewrite_text
from ..formats.records import CHANNELS
from ..time.text import format_time
from ..units import format_ns
from .chain import table_of
from .entries import ALWAYS, TERM_NAME, Delay, parse_start, whole_microseconds
from .model import MAX_BYTES, Channel, Site, SlaveSite
from .section import suggestion

_RECEIVER = {"antenna_delay": 1, "pulse_cable_delay": 1, "compensated_delay": -1}
_SIGNS = _RECEIVER | {"utc_offset": 1, "fiber_delay": 1, "delay": -1}
_WORDS = {1: "add", -1: "subtract"}
_COMMENTED_HEADER = re.compile(r"\s*#\s*\[")

Keys = tuple[str, ...]


@dataclass(frozen=True)
class Target:
    """A delay in a site's file, and the date from which it is to change (None: for all events)."""

    path: Path
    keys: Keys
    present: Delay
    from_unix_ns: int | None = None

    @property
    def name(self) -> str:
        return ".".join(self.keys)

    @property
    def term(self) -> str:
        """Its name in a budget, with its Slave's before it if it has one: `slave0 fiber_delay`."""
        keys = self.keys[:-1] if self.keys[-1] in _WORDS.values() else self.keys
        if keys[0] != "slaves":
            return ".".join(keys).removeprefix("receiver.")
        return f"{keys[1]} {'slave.' if keys[2] == 'chain' else ''}{'.'.join(keys[2:])}"


def find_target(
    path: Path,
    term: str,
    sign: int,
    slave: str | None = None,
    channel: int | None = None,
    from_unix_ns: int | None = None,
) -> Target:
    """Finds the delay that `term` names: a key of site.toml, or else a term of a chain.

    `sign` is what the caller means to do to events' times, and must agree with what the file does.
    """
    if not path.is_file():
        raise InputError(f"{path}: there is no such file to update; `deepstamp init` writes one")
    site = Site.load(path)
    if from_unix_ns is not None:
        from_unix_ns = whole_microseconds(from_unix_ns)
    if channel is not None and not 0 <= channel < CHANNELS:
        raise InputError(f"--channel is {channel}; it must be 0 to {CHANNELS - 1}")
    if term in _SIGNS and (term == "delay") != (channel is not None):
        raise InputError(
            "--channel goes with the term `delay`, which needs it, or with a term that you have named "
            "yourself"
        )
    if term in _SIGNS and sign != _SIGNS[term]:
        raise InputError(f"{term} has a fixed sign; use --{_WORDS[-sign]} {term}")
    if term in _RECEIVER:
        return Target(path, ("receiver", term), getattr(site, term), from_unix_ns)
    if term == "utc_offset":
        if not site.utc_name:
            raise InputError(f'{path} names no UTC; add [utc] with name = "UTC(k)" and offset = "0 ns"')
        return Target(path, ("utc", "offset"), site.utc_offset, from_unix_ns)
    keys: Keys = ()
    owner: Site | SlaveSite | Channel = site
    if slave is not None or channel is not None or term in _SIGNS:
        if (slave := site.slave_name(slave)) is None:
            raise InputError(f"{path} has no Slaves; add a table such as [slaves.slave0]")
        keys = ("slaves", slave)
        owner = site.slaves[slave]
        if channel is not None:
            keys = (*keys, "channels", str(channel))
            owner = site.slaves[slave].channels.get(channel, Channel())
    if term in _SIGNS:
        return Target(path, (*keys, term), getattr(owner, term), from_unix_ns)
    if not TERM_NAME.fullmatch(term):
        raise InputError(f"{term!r}: name a term with letters, digits, _ and - only")
    known = {each.name: each for each in owner.chain}
    if term in known and known[term].sign != sign:
        raise InputError(f"{path}: the term {term} has `{_WORDS[-sign]}`; use --{_WORDS[-sign]} {term}")
    if term not in known and term.lower().replace("-", "_").replace("fibre", "fiber") in _SIGNS:
        raise InputError(
            f"{term} is nearly the name of a built-in delay, and would be counted beside it; "
            f"{suggestion(term, _SIGNS)}"
        )
    present = known[term].delay if term in known else ()
    return Target(path, (*keys, "chain", term, _WORDS[sign]), present, from_unix_ns)


def write_value(target: Target, ps: int, sigma_ps: int) -> list[str]:
    """Sets a fixed value, and returns warnings. Events before `target.from_unix_ns` keep their times."""
    return write_values([(target, ps, sigma_ps)])


def write_values(values: Sequence[tuple[Target, int, int]]) -> list[str]:
    """As `write_value` for several targets in one file, of which all are written or none."""
    text = ""
    warnings = []
    for target, ps, sigma_ps in values:
        value = format_ns(ps)
        if sigma_ps:
            value += f" +- {format_ns(sigma_ps)}"
        text, own_warnings = edited(target, {"value": value}, text)
        warnings += own_warnings
    rewrite_text(values[0][0].path, text)
    return warnings


def jitter_target(delay: Target) -> Target:
    """The jitter of the channel to which this delay belongs, from the same date."""
    _, slave, _, channel = keys = delay.keys[:4]
    present = Site.load(delay.path).slaves[slave].channels.get(int(channel), Channel()).jitter
    return Target(delay.path, (*keys, "jitter"), present, delay.from_unix_ns)


def series_entry(target: Target, series: Path, max_gap_s: int, max_step_ps: int) -> dict[str, str]:
    """The keys with which site.toml would follow the table `series`, which is about to be written."""
    for entry in target.present:
        table = table_of(entry)
        if table and table.path.resolve() == series.resolve() and entry.from_unix_ns != target.from_unix_ns:
            raise InputError(
                f"{series} already gives {target.name} from another date, and writing it again would move "
                "those events; name a new file, or give that entry's date with --from"
            )
    name = Path(os.path.relpath(series.resolve(), target.path.parent.resolve())).as_posix()
    return {"series": name, "max_gap": f"{max_gap_s} s", "max_step": format_ns(max_step_ps)}


def _inline(fields: Mapping[str, Any], start: int = ALWAYS) -> Any:
    import tomlkit

    cells = [] if start == ALWAYS else [f"from = {format_time(start)}"]
    for key, value in fields.items():
        text = value.isoformat() if isinstance(value, date) else tomlkit.item(value).as_string()
        cells.append(f"{key} = {text}")
    return tomlkit.value("{" + ", ".join(cells) + "}")


def _start(entry: Mapping[str, Any]) -> int:
    return parse_start(entry["from"], "from") if "from" in entry else ALWAYS


def _set_dated(table: Any, key: str, start: int, fields: Mapping[str, str], old: Any) -> None:
    import tomlkit
    from tomlkit.items import AoT, InlineTable, Table

    if isinstance(old, list):
        entries: Any = old
    elif isinstance(old, Table) and not old.is_super_table():  # written under a [header] of its own
        entries = tomlkit.aot()
        entries.append(old)
    else:
        entries = tomlkit.array().multiline(not isinstance(table, InlineTable))
        if old is not None:
            entries.append(_inline({"value": str(old)} if isinstance(old, str) else old.unwrap()))

    def make(values: Mapping[str, Any], begin: int) -> Any:
        entry = _inline(values, begin)
        return tomlkit.item(entry.unwrap()) if isinstance(entries, AoT) else entry

    starts = [_start(entry) for entry in entries]
    if start <= min(starts, default=start):
        # Earlier events borrow the first entry, which is about to change: hold them where they are.
        borrowed = entries[starts.index(min(starts))].unwrap() if starts else {"value": "0 ns"}
        borrowed.pop("from", None)
        entries.insert(0, make(borrowed | {"measured": False}, ALWAYS))
        starts.insert(0, ALWAYS)
    if start in starts:
        entries[starts.index(start)] = make(fields, start)
    else:
        entries.append(make(fields, start))
    if entries is not old:
        table[key] = entries


def edited(target: Target, fields: Mapping[str, str], before: str | None = None) -> tuple[str, list[str]]:
    """The site's text with the target's entry set to `fields`, and warnings. The text is known to load.

    `before` is the text to edit, if an earlier edit has not been written yet.
    """
    path = target.path
    start = target.from_unix_ns
    warnings = []
    if start is None and any(entry.from_unix_ns != ALWAYS for entry in target.present):
        raise InputError(f"{path}: {target.name} has dated values; give the new one's date with --from")
    if start is None and any(entry.ps or entry.varying for entry in target.present):
        warnings.append(
            f"{target.name} is replaced for all events, old ones too; to keep the old value for old events, "
            "give the new one's date with --from"
        )
    if start in [entry.from_unix_ns for entry in target.present]:
        warnings.append(f"{target.name} had a value from that very date, which is replaced")
    if start is not None and not target.present and target.keys[-1] != "jitter":
        warnings.append(
            f"events before {format_time(start)} stay without {target.name}, flagged uncalibrated"
        )
    if start is not None and (later := [e.from_unix_ns for e in target.present if e.from_unix_ns > start]):
        warnings.append(f"the new value holds only until the next one, from {format_time(later[0])}")
    earlier = [entry for entry in target.present if start is None or entry.from_unix_ns <= start]
    if earlier and earlier[-1].varying and "value" in fields:
        warnings.append(f"the new value is fixed: it ends the series or temperature term of {target.name}")

    def put(table: Any, key: str, is_new: bool) -> None:
        if start is not None:
            _set_dated(table, key, start, fields, None if is_new else table.get(key))
        else:
            table[key] = fields["value"] if list(fields) == ["value"] else _inline(fields)

    text = _changed(before or read_text(path, MAX_BYTES), target.keys, put)
    if text is None:
        raise InputError(
            f"{path}: cannot edit {target.name} as it is laid out; put in by hand: {dict(fields)}"
        )
    Site.parse(text, path)
    return text, warnings


def with_texts(path: Path, table_name: str, texts: Mapping[str, str]) -> str:
    """The site's text with these keys of one table set to these texts. It is known to load."""

    def put(table: Any, key: str, is_new: bool) -> None:
        table[key] = texts[key]

    text = read_text(path, MAX_BYTES)
    for key in texts:
        if (changed := _changed(text, (table_name, key), put)) is None:
            raise InputError(f"{path}: cannot edit [{table_name}] as it is laid out; put in by hand: {texts}")
        text = changed
    Site.parse(text, path)
    return text


def _changed(before: str, keys: Keys, put: Callable[[Any, str, bool], None]) -> str | None:
    """The text after `put(table, key, is_new)`, or None if that cannot be done without other changes."""
    import tomlkit
    from tomlkit.exceptions import TOMLKitError
    from tomlkit.items import InlineTable

    placed = _with_place_for(before, keys)
    try:
        document = tomlkit.parse(placed)
        table: Any = document
        *parents, key = keys
        for depth, name in enumerate(parents, 1):
            if name not in table:
                inline = isinstance(table, InlineTable)
                table[name] = tomlkit.inline_table() if inline else tomlkit.table(depth < len(parents))
            table = table[name]
        put(table, key, placed != before)
        text = tomlkit.dumps(document)
    except (TOMLKitError, ValueError, TypeError, KeyError):
        return None
    return text if _only_change(before, text, keys) else None


def _with_place_for(text: str, keys: Keys) -> str:
    """The text with an empty value where a new key belongs, if that is not at the end of its table.

    The key replaces a comment that shows it. It never goes below a commented header, since to uncomment
    that would move the key to another table.
    """
    key = keys[-1]
    placeholder = re.compile(rf"""\s*#\s*{key}\s*=(?:"[^"]*"|'[^']*'|[^#])*?(\s*#.*)?""")
    lines = text.split("\n")
    for number, line in enumerate(lines):
        if found := placeholder.fullmatch(line):
            tried = [*lines[:number], f'{key} = ""{found[1] or ""}', *lines[number + 1 :]]
        elif _COMMENTED_HEADER.match(line):
            above = len("\n".join(lines[:number]).rstrip().split("\n"))
            tried = [*lines[:above], f'{key} = ""', *lines[above:]]
        else:
            continue
        if _only_change(text, "\n".join(tried), keys):
            return "\n".join(tried)
    return text


def _only_change(before: str, after: str, keys: Keys) -> bool:
    """Whether the key is set, and every other value of the file is as it was."""
    import tomllib

    try:
        old = tomllib.loads(before)
        new = tomllib.loads(after)
    except tomllib.TOMLDecodeError:
        return False
    there = old
    here = new
    for name in keys[:-1]:
        there = there.setdefault(name, {})
        here = here.get(name, {})
    there.pop(keys[-1], None)
    return here.pop(keys[-1], None) is not None and old == new
