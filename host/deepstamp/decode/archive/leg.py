"""A *leg*: consecutive tasks of one Slave, which one worker decodes.

See docs/how-it-works/parallel-decoding.md.
"""

from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path

from ...errors import InputError
from ...events import Events
from ...files import sync
from ...raw.folder import as_stored
from ...raw.order import Part
from ...raw.read import plain_size
from ...tables import describe
from ...time.scales import NEVER
from ..choices import Choices
from ..decoder import DECODING_VERSION
from . import checkpoint
from .account import Account
from .cursor import Cursor
from .days import DayFiles
from .job import STATE, Job, digest
from .ledger import Result, staged
from .pace import pace_of
from .pieces import Piece, size_of
from .settings import clock_digest, delays_digest

Task = tuple[Part, ...]  # with no parts, it ends the stream

_PROBE = 1 / 8  # of a lead-in: what is read before a jump, to learn how the labels stand
_FIRST_LOOK_BYTES = 64 << 10  # past a leg's end. At low rates that is enough


def settings_digest(choices: Choices) -> str:
    """Of all that a worker and the command must agree on."""
    return digest(clock_digest(choices), delays_digest(choices, 0, NEVER - 1, list(range(128))))


@dataclass(frozen=True, kw_only=True)
class Leg:
    """`before` are the tasks from the nearest place at which the decoder's state is known."""

    job: Job
    settings: str
    stage: str
    first: int  # the number of the first task in `own`
    checkpoint: Path | None  # of that place; None if the decoder is new there
    in_doubt: int  # of a new decoder: by how much Coarse Time the labels were last known to be ahead
    before: Sequence[Task]
    own: Sequence[Task]
    after: Sequence[Task]  # which are read until the own tasks' events have their times
    follows: str | None  # the outlook that the task before left; None if that is not done, so a guess will do

    def run(self) -> list[Result]:
        return list(self.results())

    def results(self) -> Iterator[Result]:
        """One for each own task, as soon as its files are in the stage."""
        choices = self._checked_choices()
        (self.job.folder / STATE / self.stage).mkdir()
        sync(self.job.folder / STATE)
        cursor = self._arrive()
        with ExitStack() as stack:
            output = _Output(self, choices, stack)
            outlook = cursor.outlook() if self.follows is None else self.follows
            cursor.is_timing = True
            for number, task in enumerate(self.own, self.first):
                outlook = yield from output.decode(cursor, number, task, outlook)
            cursor.is_timing = False
            for number, task in enumerate([*self.after, ()], self.first + len(self.own)):
                if not output.is_waiting:
                    return
                for events in _look_ahead(cursor, task):
                    yield from output.add(events, number)
                    if not output.is_waiting:
                        return

    def _checked_choices(self) -> Choices:
        if not self.job.folder.is_dir():
            raise InputError(
                f"a worker cannot see {self.job.folder}; mount the folders at the same paths on every worker"
            )
        choices = self.job.choices()
        if settings_digest(choices) != self.settings:
            raise InputError(
                "a worker has another deepstamp, leap-second table or delay table; install the same "
                "versions and files on every worker"
            )
        return choices

    def _arrive(self) -> Cursor:
        """A cursor at the first own task: by reading all that is before it, or else only a lead-in."""
        cursor = Cursor(self.job)
        if self.checkpoint:
            checkpoint.load(self.checkpoint, cursor)
        elif self.first == len(self.before):
            cursor.skip = self.job.skip
        if self.in_doubt:
            cursor.decoder.stages.follower.doubt_labels(self.in_doubt)
        parts = [part for task in self.before for part in task]
        if parts and self.follows is None:
            lead_in_bytes = pace_of(self.before[-1]).lead_in_bytes
            if _last_bytes(parts, lead_in_bytes * (1 + 2 * _PROBE)) != parts:
                cursor.pass_over(_first_bytes(parts, lead_in_bytes * _PROBE))
                cursor = cursor.jump()
                parts = _last_bytes(parts, lead_in_bytes)
        if parts:
            cursor.pass_over(parts)
        return cursor


@dataclass(kw_only=True)
class _Unfinished:
    """A task whose events have not all been timed. The last two are known once it has been read."""

    files: DayFiles
    result: Result | None = None
    stop: int = NEVER  # the leg's count of events at its end


class _Output:
    """Hands the decoder's events, which come in order but late, to the tasks that they belong to."""

    def __init__(self, leg: Leg, choices: Choices, stack: ExitStack) -> None:
        self._leg = leg
        self._choices = choices
        self._stack = stack
        self._tasks: deque[_Unfinished] = deque()
        self._written = 0

    @property
    def is_waiting(self) -> bool:
        return bool(self._tasks)

    def decode(self, cursor: Cursor, number: int, task: Task, enters: str) -> Generator[Result, None, str]:
        """Reads one task. Gives the results that this completes, and returns the outlook after it."""
        leg = self._leg
        pieces = [Piece.of(part) for part in task]
        site = leg.job.site
        inputs = dict.fromkeys(as_stored(part.path) for part in task)
        described = describe(self._choices.describe(), site.path if site else None, inputs)
        unfinished = _Unfinished(
            files=DayFiles(leg.job, self._choices, number, leg.stage, described, self._stack)
        )
        self._tasks.append(unfinished)
        notes = cursor.begin_account()
        before = cursor.standing()
        for events in cursor.read(task) if task else cursor.finish():
            yield from self.add(events, number)

        leaves = cursor.outlook()
        saved = f"{STATE}/{number:07}-{leg.stage}{checkpoint.SUFFIX}" if task else None
        if saved:
            checkpoint.save(staged(leg.job.folder, leg.stage, saved), cursor)
        following = [*leg.own[number - leg.first + 1 :][:1], *leg.after[:1]]
        unfinished.stop = cursor.admitted
        unfinished.result = Result(
            number=number,
            pieces=pieces,
            decoding=DECODING_VERSION,
            clock=clock_digest(self._choices),
            enters=enters,
            leaves=leaves,
            reach=number,
            is_last=following[:1] == [()],
            account=Account.between(before, cursor.standing(), deepcopy(notes)),
            days={},
            files=unfinished.files.files,
            checkpoint=saved,
            stage=leg.stage,
        )
        yield from self._finished(number)
        return leaves

    def add(self, events: Events, reading: int) -> Iterator[Result]:
        """Takes the events that came while the task of this number was read."""
        while len(events):
            task = self._tasks[0]
            count = min(len(events), task.stop - self._written)
            task.files.write(events[:count])
            self._written += count
            events = events[count:]
            yield from self._finished(reading)

    def _finished(self, reading: int) -> Iterator[Result]:
        while self._tasks and self._tasks[0].stop == self._written:
            task = self._tasks.popleft()
            assert task.result
            task.result.days = task.files.close()
            task.result.account.tally = task.files.tally
            task.result.reach = reading
            sync(self._leg.job.folder / STATE / self._leg.stage)
            yield task.result


def _look_ahead(cursor: Cursor, task: Task) -> Iterator[Events]:
    if not task:
        yield from cursor.finish()
    for part in task:
        middle = part.start + _FIRST_LOOK_BYTES
        if part.stop is not None and middle < part.stop and plain_size(part.path) is not None:
            yield from cursor.read([part._replace(stop=middle)])
            yield from cursor.read([Part(part.path, middle, part.stop)])
        else:
            yield from cursor.read([part])


def _stop(part: Part) -> int:
    return size_of(part.path) if part.stop is None else part.stop


def _first_bytes(parts: list[Part], count: float) -> list[Part]:
    """The parts that hold the first `count` bytes of these, or all."""
    for place, part in enumerate(parts):
        size = _stop(part) - part.start
        if size > count:
            return [*parts[:place], part._replace(stop=part.start + int(count))]
        count -= size
    return parts


def _last_bytes(parts: list[Part], count: float) -> list[Part]:
    """Likewise for the last."""
    for place, part in reversed(list(enumerate(parts))):
        stop = _stop(part)
        if stop - part.start > count:
            return [Part(part.path, stop - int(count) - 1, part.stop), *parts[place + 1 :]]
        count -= stop - part.start
    return parts
