"""The report as one page that needs no script and no network."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from ...errors import InputError
from ...files import STDIO, refuse_overwrite, write_whole
from ...formats import arrivals
from ...raw.find import find_streams
from ...raw.folder import MASTER
from ...site import Site
from ...time.text import Moment
from ...units import counted
from ...version import __version__
from ..markup import Html, table, tag
from ..streams import site_beside
from ..words import date_and_time, duration
from .overview import availability, comparison
from .sections import missing, section
from .surveying import Progress, Survey, survey

MAX_FINDINGS = 200
_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>deepstamp report</title>
<style>
:root { color-scheme: light dark; --ink: #1c2330; --soft: #5b6575; --rule: #dfe3e9; --page: #fff;
  --data: #1f5fb0; --fit: #c2410c; --note: #fdf6e3 }
@media screen and (prefers-color-scheme: dark) { :root { --ink: #e4e8ee; --soft: #9aa5b5; --rule: #313946;
  --page: #14181f; --data: #6fb0ff; --fit: #ffa066; --note: #2b2718 } }
body { font: 15px/1.5 system-ui, sans-serif; color: var(--ink); background: var(--page); max-width: 66rem;
  margin: 2rem auto; padding: 0 1rem }
h2 { border-bottom: 2px solid var(--rule); margin-top: 2.2rem }
h2, p, li, figcaption { overflow-wrap: anywhere }
a { color: var(--data) }
.wide { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px }
th, td { padding: .25rem .6rem; border-bottom: 1px solid var(--rule); text-align: left; vertical-align: top }
.n { text-align: right }
time { white-space: nowrap }
figure { margin: 1rem 0; break-inside: avoid }
figcaption, .about { color: var(--soft) }
.missing, .alarm { background: var(--note); padding: .4rem .7rem; border-radius: 4px }
.alarm { border-left: 5px solid var(--fit) }
svg text { fill: var(--soft); font-size: 12px; text-anchor: middle }
svg .y { text-anchor: end; dominant-baseline: middle }
svg path { fill: none }
svg .grid { stroke: var(--rule) }
svg .axis { stroke: var(--soft) }
svg .data { stroke: var(--data); stroke-width: 2; stroke-linecap: round; stroke-linejoin: round }
svg .range { stroke: var(--data); stroke-width: 2; opacity: .25 }
svg .locked { fill: #2e9b57 }
svg .unlocked { fill: #d92b2b }
svg .unrecorded { fill: #a5adb8 }
svg .curve { stroke-width: 1.5; stroke-linecap: round; stroke-linejoin: round }
.legend span { display: inline-block; margin-right: 1rem; padding-left: .4rem; border-left: 1rem solid }
svg .bars { fill: var(--data) }
svg .fit { stroke: var(--fit); stroke-width: 1.5; stroke-dasharray: 7 5 }
</style></head>
"""


def _time(unix_ns: int) -> Html:
    return tag("time", date_and_time(unix_ns))


def verdict(found: Survey) -> str:
    """It says that all is well only of what was diagnosed."""
    wrong = []
    if found.findings:
        wrong.append(counted(len(found.findings), "finding"))
    if found.alarms:
        wrong.append("events with no true time")
    unknown = []
    if found.undiagnosed:
        unknown.append(f"could not diagnose {', '.join(found.undiagnosed)}: there are no monitoring records")
    if found.absent:
        unknown.append(f"no data of {', '.join(found.absent)}")
    if wrong:
        return "; ".join([f"Not healthy: {' and '.join(wrong)}", *unknown])
    if not unknown:
        return "Healthy: no findings"
    if others := [unit for unit in found.boards if unit not in found.undiagnosed]:
        unknown.append(f"no findings in {', '.join(others)}")
    return f"Health unknown: {'; '.join(unknown)}"


def _findings(found: Survey) -> Iterator[Html]:
    yield tag("h2", "Findings")
    undiagnosed = found.undiagnosed
    yield from (tag("p", tag("b", "No true time. "), f"{text}.", class_="alarm") for text in found.alarms)
    yield from (tag("p", tag("b", "Warning: "), f"{text}.", class_="missing") for text in found.warnings)
    if found.absent:
        yield missing(f"anything about {', '.join(found.absent)}, of which there is no data.")
    if undiagnosed:
        yield missing(f"faults of {', '.join(undiagnosed)}: diagnosis needs a monitoring record or a frame.")
    if not found.findings:
        if not found.alarms and len(undiagnosed) < len(found.boards):
            where = " in the other streams" if undiagnosed or found.absent else ""
            yield tag("p", f"No fault was found{where}.")
        return
    if len(found.findings) > MAX_FINDINGS:
        counts = Counter((each.unit, " or ".join(each.causes)) for each in found.findings)
        yield table(("Unit", "Cause", "Findings"), [(*key, f"{n:,}") for key, n in counts.most_common()], 2)
        yield tag("p", f"These are the last {MAX_FINDINGS}; deepstamp diagnose lists all.")
    rows = [
        (
            _time(each.start),
            tag("time", "not over")
            if each.end is None
            else tag("time", duration((each.end - each.start) / 1e9)),
            each.unit,
            " or ".join(each.causes),
            each.advice,
        )
        for each in found.findings[-MAX_FINDINGS:]
    ]
    yield table(("Began (UTC)", "Lasted", "Unit", "Cause", "What to check"), rows)
    if MASTER not in found.boards:
        yield tag("p", "The Master's stream would tell more causes apart.", class_="about")


def render(found: Survey) -> str:
    """The same survey gives the same page."""
    anchors = {unit: f"board{number}" for number, unit in enumerate(found.boards)}
    files = sum(len(board.files) for board in found.boards.values())
    site = found.site.path.name if found.site and found.site.path else "no site file"
    body = tag(
        "body",
        tag("h1", "deepstamp report"),
        tag(
            "p", f"{files:,} raw file{'s' * (files > 1)} and {site}; deepstamp {__version__}.", class_="about"
        ),
        tag("p", tag("b", f"{verdict(found)}."), class_="alarm" if found.findings or found.alarms else "t"),
        *availability(found, anchors),
        *_findings(found),
        *comparison(found, anchors),
        *(section(board, anchors[unit]) for unit, board in found.boards.items()),
    )
    return f"{_HEAD}{body}</html>\n"


def write_report(
    paths: Sequence[Path],
    output: Path,
    site: Site | None = None,
    progress: Progress = lambda task, done: None,
    *,
    start: Moment | None = None,
    stop: Moment | None = None,
) -> Survey:
    """Surveys `paths` and writes the page, whole or not at all. `-` is standard output."""
    if output != STDIO and (output.is_dir() or not output.parent.is_dir()):
        raise InputError(f"{output}: cannot write it; name a file in a folder that exists")
    site = site or site_beside(paths)
    if output.exists():
        raw = [file for files in find_streams(paths).values() for file in files]
        refuse_overwrite([output], [*raw, *map(arrivals.path_for, raw), site.path if site else None])
    found = survey(paths, site, progress, start=start, stop=stop)
    with write_whole(output) as file:
        file.write(render(found).encode())
    return found
