"""Names the faults in recorded streams."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from ..site import Site
from .diagnoser import Diagnoser
from .findings import Finding, utc
from .marks import MarkSurvey
from .observation import Observation
from .status import PAPER_REFUSES
from .streams import Ending, find_streams, observe_all, site_beside, unequal_copies

_LATE_NS = 10 * 10**9


class Diagnosis(NamedTuple):
    """`observations` counts, for each stream, the pulses and heartbeats that it showed.

    `alarms` say why events lack a true time, where that need be no fault. `warnings` are about the data.
    """

    findings: list[Finding]
    observations: dict[str, int]
    warnings: list[str]
    alarms: list[str]

    @property
    def healthy(self) -> bool:
        return not (self.findings or self.alarms)


def diagnose(paths: Sequence[Path | str], site: Site | None = None) -> Diagnosis:
    """`paths` are raw files, or folders from `record` or `simulate`.

    Without a `site`, a site.toml in the first folder is used if there is one.
    """
    files = [Path(path) for path in paths]
    site = site or site_beside(files)
    streams = find_streams(files, site)
    found = diagnose_streams(streams, site)
    if not (found.findings or any(found.observations.values())):
        raise InputError(
            f"{paths[0]}: there is no monitoring record or frame in it; record for a few seconds"
        )
    if absent := [name for name in (site.slaves if site else ()) if name not in streams]:
        found.warnings.insert(0, f"there is no stream of {', '.join(absent)}, so nothing is known of that")
    return found


def diagnose_streams(
    streams: Mapping[str, Sequence[Path]],
    site: Site | None,
    show: Callable[[str, Observation], None] = lambda unit, seen: None,
) -> Diagnosis:
    """`streams` has each unit's files, and `show` is given every observation."""
    diagnoser, marks = Diagnoser(streams, site), MarkSurvey()
    counts, firsts = dict.fromkeys(streams, 0), dict[str, int]()
    for unit, seen in observe_all(streams):
        if isinstance(seen, Ending):
            diagnoser.hear(unit, seen.host_ns, seen.events)
            if seen.events:
                marks.expect(unit)
            continue
        diagnoser.observe(unit, seen)
        marks.see(unit, seen)
        show(unit, seen)
        firsts.setdefault(unit, seen.host_ns)
        counts[unit] += 1
    late = (
        f"{unit} shows nothing before {utc(first)}, though another stream does"
        for unit, first in firsts.items()
        if first - min(firsts.values()) > _LATE_NS
    )
    warnings, alarms = [*unequal_copies(streams), *late], list(marks.alarms())
    if refusing := diagnoser.refusing():
        alarms.append(f"{', '.join(refusing)}: {PAPER_REFUSES}")
    if mute := [unit for unit in streams if diagnoser.refused and not counts[unit] and unit not in refusing]:
        warnings.append(f"{', '.join(mute)} may only be set to the wrong format: {PAPER_REFUSES}")
    return Diagnosis(diagnoser.findings(), counts, warnings, alarms)
