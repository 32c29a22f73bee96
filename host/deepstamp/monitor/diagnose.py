"""Names the faults in recorded streams."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from ..files import is_pipe, read_chunks, temporary_copy
from ..site import Site
from ..stats.arrays import Rows
from ..time.text import Moment
from .dating import Axis
from .diagnoser import Diagnoser
from .diagnosis.outage import LONGEST_RESET
from .findings import Finding, utc
from .interleaving import interleave
from .links import LinkSurvey
from .marks import MarkSurvey
from .period import WHOLE, Period, streams_for
from .status import PAPER_REFUSES
from .streams import PartReader, Recorded, site_beside

_LATE_NS = 10 * 10**9
_DATING = {
    Axis.LABELS: (
        "has no arrival times, so it is dated by its own labels; without the .arrivals file, diagnosis "
        "cannot see a stall that lost nothing, a stream that stopped, or a wrong clock in the computer"
    ),
    Axis.COUNTS: "has no arrival times and no label, so it is diagnosed alone, "
    "and its times count from 1970-01-01 at its start",
}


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


def diagnose(
    paths: Sequence[Path | str],
    site: Site | None = None,
    *,
    start: Moment | None = None,
    stop: Moment | None = None,
) -> Diagnosis:
    """Diagnoses raw files, or folders from `record` or `simulate`. `-` is standard input.

    Without a `site`, a site.toml in the first folder is used if there is one. With `start` or `stop`, the
    findings are those that lasted into that period, and little else is read.
    """
    period = Period.parse(start, stop)
    with ExitStack() as stack:
        files = [Path(path) for path in paths]
        site = site or site_beside(files)
        for number, file in enumerate(files):
            if is_pipe(file):  # dating reads a stream's beginning twice
                files[number] = stack.enter_context(temporary_copy(read_chunks(file), str(file)))
        streams = [
            Recorded(unit, own, site, period) for unit, own in streams_for(files, site, period).items()
        ]
        found = diagnose_streams(streams, site, period=period)
    refuse_empty(found, paths[0], period)
    if not (found.findings or any(found.observations.values())):
        raise InputError(
            f"{paths[0]}: there is no monitoring record or frame in it; record for a few seconds"
        )
    if absent := [name for name in (site.slaves if site else ()) if name not in found.observations]:
        found.warnings.insert(0, f"there is no stream of {', '.join(absent)}, so nothing is known of that")
    return found


def refuse_empty(found: Diagnosis, path: Path | str, period: Period) -> None:
    """Raises `InputError` if a period was asked about, and nothing is known of it."""
    if not (period.is_whole or found.findings or any(found.observations.values())):
        raise InputError(f"{path}: nothing was recorded {period}; check --from and --to, which are in UTC")


def diagnose_streams(
    streams: Sequence[Recorded],
    site: Site | None,
    show: Callable[[str, Rows], None] = lambda unit, rows: None,
    readers: Mapping[str, PartReader] | None = None,
    period: Period = WHOLE,
) -> Diagnosis:
    """Diagnoses some boards' streams. `show` is given all observations read, and `readers` the bytes."""
    counts = {stream.unit: 0 for stream in streams}
    found = Diagnosis([], counts, [], [])
    marks = MarkSurvey(site)
    links = LinkSurvey()

    def take(unit: str, rows: Rows) -> None:
        show(unit, rows)
        if not len(rows := period.select(rows)):
            return
        counts[unit] += len(rows)
        marks.see(unit, rows)
        links.see(unit, rows)

    dated = [stream for stream in streams if stream.axis != Axis.COUNTS]
    for together in (dated, *([stream] for stream in streams if stream.axis == Axis.COUNTS)):
        _diagnose_together(together, site, take, readers or {}, period, found)
    for stream in streams:
        ended_before = stream.last_ns is not None and stream.last_ns < (period.start or 0)
        if stream.trailing_events and not ended_before:
            marks.expect(stream.unit)
        found.warnings.extend(stream.warnings)
        if stream.axis in _DATING:
            found.warnings.append(f"{stream.unit} {_DATING[stream.axis]}")
    if not period.is_whole and (unseen := [unit for unit, count in counts.items() if not count]):
        found.warnings.append(f"{', '.join(unseen)} shows nothing {period}")
    found.warnings.extend(links.warnings())
    found.alarms[:0] = marks.alarms()
    return found


def _diagnose_together(
    streams: Sequence[Recorded],
    site: Site | None,
    take: Callable[[str, Rows], None],
    readers: Mapping[str, PartReader],
    period: Period,
    found: Diagnosis,
) -> None:
    """Adds to `found` what some streams show whose times can be compared."""
    diagnoser = Diagnoser([stream.unit for stream in streams], site)
    firsts: dict[str, int] = {}
    for batch in interleave({each.unit: each.observations(readers.get(each.unit)) for each in streams}):
        diagnoser.observe_all(batch)
        for unit, rows in batch.rows.items():
            firsts.setdefault(unit, int(rows["host_ns"][0]))
            take(unit, rows)
            if rows["host_ns"][-1] >= period.read_until_ns:
                diagnoser.end(unit)
    _end(streams, diagnoser, period)
    found.findings.extend(filter(period.meets, diagnoser.findings()))

    for unit, first in firsts.items():
        if first - max(min(firsts.values()), period.start or 0) > _LATE_NS:
            found.warnings.append(f"{unit} shows nothing before {utc(first)}, though another stream does")
    if refusing := diagnoser.refusing():
        found.alarms.append(f"{', '.join(refusing)}: {PAPER_REFUSES}")
    mute = [each.unit for each in streams if each.unit not in firsts and each.unit not in refusing]
    if mute and diagnoser.refused:
        found.warnings.append(f"{', '.join(mute)} may only be set to the wrong format: {PAPER_REFUSES}")


def _end(streams: Sequence[Recorded], diagnoser: Diagnoser, period: Period) -> None:
    """Tells it of each stream's last bytes. A stream is silent only while the recorder heard another."""
    lasts = {each.unit: each.last_ns for each in streams if each.last_ns is not None}
    for stream in sorted(streams, key=lambda each: each.last_ns or 0):
        if stream.last_ns is not None:
            diagnoser.hear(stream.unit, min(stream.last_ns, period.read_until_ns), stream.trailing_events)
    if all(stream.axis == Axis.HOST for stream in streams):
        return
    for stream in streams:
        last_heard = stream.last_ns is not None and max(lasts.values()) - stream.last_ns <= LONGEST_RESET
        if stream.axis != Axis.HOST or last_heard:
            diagnoser.end(stream.unit)
