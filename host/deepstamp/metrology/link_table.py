"""A link's table that grows from day to day. See docs/tasks/commonview.md."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..files import is_pipe, locked_folder, read_text, sync
from ..stats.arrays import Integers
from ..tables import uncertainty
from ..time.scales import NS
from .clocks import MAX_BYTES
from .commonview import Link
from .estimators.vondrak import lasting_steps
from .gnss.fit import TRACK_S
from .series import ClockSeries, assemble, parse_series, utc_of

_SAME_NS = 0.001  # the table has four decimals
_AT_TIMES = ("cable_ns", "calibration_ns")  # columns that only some links have
_ENOUGH_TO_COMPARE = 5  # epochs; the last of a day may change once its tracks are complete


class Appended(NamedTuple):
    """Counts of rows: `added` are new, `revised` were changed or removed, and `rows` are in the table now."""

    added: int
    revised: int
    rows: int
    warnings: list[str]


def _read(path: Path, new: ClockSeries) -> ClockSeries | None:
    """The table as it stands, or None if there is none yet. One that `new` cannot continue is refused."""
    text = read_text(path, MAX_BYTES) if path.exists() else ""
    if not text.strip():
        return None
    if not {name.strip('" ') for name in text.partition("\n")[0].split(",")} <= {*new.columns(), *_AT_TIMES}:
        raise InputError(
            f"{path} is not a table as commonview writes it, and would be lost; name another file"
        )
    old = parse_series(text, path)
    if (old.reference, old.antenna_delay_applied) != (new.reference, new.antenna_delay_applied):
        raise InputError(f"{path} has another reference or other delays than this link; start a new table")
    return old


def _matches(old_ns: Integers, link: ClockSeries) -> Integers:
    """For each old epoch, the link's that replaces it, or -1. A track's middle moves as it is completed."""
    slack_ns = TRACK_S * NS // 2 if link.scheduled else 0
    nearest = np.searchsorted(link.gps_ns, old_ns - slack_ns).clip(max=len(link) - 1)
    return np.where(np.abs(link.gps_ns[nearest] - old_ns) <= slack_ns, nearest, -1)


def _check_calibration(old: ClockSeries, new: ClockSeries) -> None:
    """Refuses a link that would make the table step by a change of its calibration."""
    if old.calibration_ns is None and (old.is_calibrated or not old.common):  # it does not say which it has
        return
    was_ns = old.calibration_ns or 0.0
    now_ns = new.calibration_ns or 0.0
    if abs(was_ns - now_ns) > _SAME_NS:
        raise InputError(
            f"{old.name} was made with a calibration of {was_ns} ns, and this link has {now_ns} ns; "
            "give the same --calibration, or start a new table"
        )


def _merged(old: ClockSeries, link: Link) -> tuple[ClockSeries, int, int]:
    """The whole table, and how many rows were added and revised."""
    matches = _matches(old.gps_ns, link.epochs)
    stays = matches < 0
    again = matches[~stays]
    change_ns = np.abs(link.epochs.offset_ns[again] - old.offset_ns[~stays])
    if len(again) >= _ENOUGH_TO_COMPARE and np.median(change_ns) > _SAME_NS:
        raise InputError(
            f"{old.name} differs from this link by {np.median(change_ns):.3f} ns at their {len(again)} "
            "common epochs; give the files, options and calibration that made it, or start a new table"
        )
    new = link.series
    terms = new.common
    if stays.any():
        _check_calibration(old, new)
        terms = uncertainty.largest([old.common, new.common])
        if not old.common:  # as in a table of the first release
            terms = tuple(term._replace(sigma_ns=None) for term in terms)
    whole = assemble(
        old.name,
        np.concatenate([old.gps_ns[stays], new.gps_ns]),
        np.concatenate([old.offset_ns[stays], new.offset_ns]),
        np.concatenate([old.sigma_ns[stays], new.sigma_ns]),
        known_gps_ns=np.concatenate([old.known[stays], new.known]),
    )
    table = replace(
        new,
        gps_ns=whole.gps_ns,
        offset_ns=whole.offset_ns,
        sigma_ns=whole.sigma_ns,
        known_gps_ns=whole.known,
        common=terms,
        cables_ns=tuple(sorted({*old.cables_ns, *new.cables_ns})),
    )
    revised = (change_ns > _SAME_NS) | ~link.kept[again]
    return table, len(new) - int(link.kept[np.unique(again)].sum()), int(revised.sum())


def append_link(link: Link, path: Path | str) -> Appended:
    """Adds a link's epochs to a table, which is replaced whole or not at all.

    An epoch that the table has already takes the link's value, or goes if the link's filter rejects it.
    """
    path = Path(path)
    if is_pipe(path) or path.is_dir():
        raise InputError(f"--append is {path}; name a file, since the table is read and written again")
    with locked_folder(path.parent, f".{path.name}.lock", f"{path}: another run is appending to it"):
        old = _read(path, link.series)
        table, added, revised = _merged(old, link) if old else (link.series, len(link.series), 0)
        table.write(path)
        sync(path)
        sync(path.parent)
    warnings = []
    if not added:
        warnings.append(f"{path} has no new epoch; its last is at {utc_of(table.gps_ns[-1])}")
    elif old:
        steps_ns = table.gps_ns[lasting_steps(table.seconds, table.offset_ns)]
        fresh = [utc_of(time) for time in steps_ns[steps_ns > old.gps_ns[-1]]]
        if unreported := [time for time in fresh if time not in link.details["steps"]]:
            warnings.append(f"{path} steps before {unreported[0]}; check the options and the calibration")
    return Appended(added, revised, len(table), warnings)
