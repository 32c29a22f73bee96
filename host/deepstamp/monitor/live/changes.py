"""What differs between two snapshots, in words and as JSON."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..findings import Finding, utc
from ..printable import printable
from ..status import Status
from .channels import ChannelState
from .health import Snapshot

VERSION = 1


@dataclass(frozen=True)
class Change:
    """docs/reference/monitoring.md lists the kinds and states. `healthy` is the facility's state after it."""

    time_ns: int
    kind: str
    unit: str | None
    state: str
    healthy: bool
    text: str
    details: Mapping[str, Any] = field(default_factory=dict)

    def line(self) -> str:
        return f"{utc(self.time_ns)} {printable(self.text)}"

    def to_json(self) -> dict[str, Any]:
        fields = {"kind": self.kind, "unit": self.unit, "state": self.state, "healthy": self.healthy}
        text = f"deepstamp: {printable(self.text)}"
        return {"version": VERSION, "time": utc(self.time_ns), **fields, "text": text, **self.details}


def causes_in_words(finding: Finding) -> str:
    return " or ".join(finding.causes)


def _findings(before: Snapshot, after: Snapshot) -> Iterator[tuple[Finding, str]]:
    same = set(before.findings) & set(after.findings)
    gone = [finding for finding in before.findings if finding not in same]
    for finding in after.findings:
        if finding in same:
            continue
        # A diagnosis may revise a finding's start, its causes or its unit.
        kin = [old for old in gone if old.start == finding.start or old.end is None]
        kin = [old for old in kin if set(old.causes) & set(finding.causes)]
        old = next((each for each in kin if each.unit == finding.unit), None)
        if old:
            gone.remove(old)
        if old and (old.causes, old.end is None) == (finding.causes, finding.end is None):
            continue
        yield finding, "ended" if finding.end is not None else "revised" if old else "began"
    yield from ((finding, "withdrawn") for finding in gone if finding.end is None)


def _channels(before: Snapshot, after: Snapshot) -> Iterator[Change]:
    """A channel that has no problem, before or after, has not changed: its Slave's state says the rest."""
    previous = {
        (board.unit, channel.number): channel.state
        for board in before.boards
        for channel in board.channels
        if channel.problem
    }
    for board in after.boards:
        for channel in board.channels:
            was = previous.get((board.unit, channel.number), ChannelState.OK)
            state = channel.state if channel.problem else ChannelState.OK
            if state != was:
                text = f"{board.unit} {channel.title}: {state}, was {was}"
                if channel.problem:
                    text += f" ({channel.problem})"
                details = {"channel": channel.number, "previous": was.value}
                yield Change(after.time_ns, "channel", board.unit, state.value, after.healthy, text, details)


def _disks(before: Snapshot, after: Snapshot) -> Iterator[Change]:
    were_low = {disk.folder for disk in before.disks if disk.low}
    for disk in after.disks:
        if disk.low != (disk.folder in were_low):
            state = "low" if disk.low else "ok"
            text = f"disk of {disk.folder}: {state} ({disk.space})"
            yield Change(after.time_ns, "disk", None, state, after.healthy, text, {"folder": disk.folder})


def _series(before: Snapshot, after: Snapshot) -> Iterator[Change]:
    were_stale = {(each.unit, each.term) for each in before.series if each.problem}
    for each in after.series:
        if bool(each.problem) != ((each.unit, each.term) in were_stale):
            state = "stale" if each.problem else "ok"
            text = each.text if each.problem else f"{each.unit} {each.term} is up to date"
            yield Change(after.time_ns, "series", each.unit, state, after.healthy, text, {"term": each.term})


def changes(before: Snapshot, after: Snapshot) -> Iterator[Change]:
    """Every change of a board, a finding, a channel, a disk, a delay's series or the facility as a whole."""
    now, healthy = after.time_ns, after.healthy
    previous = {board.unit: board.status for board in before.boards}
    for board in after.boards:
        was = previous.get(board.unit, Status.WAITING)
        if board.status != was:
            text = f"{board.unit}: {board.status}, was {was}" + f" ({board.problem})" * bool(board.problem)
            yield Change(now, "board", board.unit, board.status.value, healthy, text, {"previous": was.value})
    for finding, state in _findings(before, after):
        text = f"{finding.unit}: {causes_in_words(finding)} {state}"
        text += f". {finding.advice}" * (state != "withdrawn")
        yield Change(now, "finding", finding.unit, state, healthy, text, {"finding": finding.to_json()})
    yield from _channels(before, after)
    yield from _disks(before, after)
    yield from _series(before, after)
    if healthy != before.healthy:
        state = "healthy" if healthy else "alarm"
        yield Change(now, "facility", None, state, healthy, f"facility: {state}")
