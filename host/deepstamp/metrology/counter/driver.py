"""Time intervals from a counter, through VISA. See docs/tasks/calibration/counter.md."""

import math
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from decimal import Decimal, InvalidOperation
from typing import Any, NamedTuple

from ...errors import InputError, missing_extra
from ...time.scales import NS
from .models import MODELS, Setup

_STATUS = re.compile(r"\+?([0-9]{1,5}) *;(?: *\+?([0-9]{1,5}) *;)? *\+?1")
_MOST_STRAY_LINES = 20
_MARGIN_S = 3  # the host must outwait the counter, or the link can hang
_NO_RESULT = 10**30


class Reading(NamedTuple):
    """One interval. `unix_ns` is its stop by the host's clock, and `counter_s` its start by the counter's."""

    unix_ns: int | None
    interval_ns: Decimal
    counter_s: Decimal | None


class Counter:
    """A counter that is set up and ready. `open_counter` gives one."""

    def __init__(self, link: Any, name: str, setup: Setup, warn: Callable[[str], None]) -> None:
        self.timeouts = 0
        self.discarded = 0
        self._link = link
        self._name = name
        self._setup = setup
        self._warn = warn
        self._armed = 1
        self.identity = "".join(filter(str.isprintable, self._ask("*IDN?")))[:200]
        known = [model for model in MODELS if model.identity.search(self.identity)]
        if not known:
            raise InputError(
                f"{name} is {self.identity!r}, not a CNT-90, CNT-91, 53220A or 53230A; "
                "nothing was changed in it"
            )
        self._model = model = known[0]
        if model.has_languages:
            language = self._ask(":SYST:LANG?")
            if not language.strip('"').upper().startswith("NAT"):
                raise InputError(
                    f"{name} is in command mode {language[:20]!r}; set it to native on its panel"
                )
        for command in model.commands(setup):
            self._tell(command)
            if not re.match(r"\+?0\b", error := self._ask(":SYST:ERR?")):
                raise InputError(f"{name} refused {command}: {error[:80]}")
        if status := self._status():
            raise InputError(f"{name} did not take its set-up as given: {model.words(status)}")

    def _talk(self, message: str | None, answered: bool) -> str:
        import pyvisa

        try:
            if message:
                self._link.write(message)
            return str(self._link.read()).strip() if answered else ""
        except (pyvisa.Error, OSError) as error:
            raise InputError(f"{self._name} does not answer: {error}") from None

    def _ask(self, query: str | None) -> str:
        return self._talk(query, True)

    def _tell(self, command: str) -> None:
        self._talk(command, False)

    def _status(self) -> int:
        """Reads and clears the register of questionable results.

        No measurement looks like its answer, so stray lines before that can be skipped.
        """
        lasting = self._model.lasting_bits
        answer = self._ask(":STAT:QUES?;:STAT:QUES:COND?;*OPC?" if lasting else ":STAT:QUES?;*OPC?")
        for _ in range(_MOST_STRAY_LINES):
            if match := _STATUS.fullmatch(answer):
                return int(match[1]) | int(match[2] or 0) & lasting
            self._warn(f"{self._name} sent {answer[:40]!r} unasked; it is ignored")
            answer = self._ask(None)
        raise InputError(f"{self._name} keeps sending data unasked; switch it off and on")

    def read(self, count: int = 1) -> list[Reading]:
        """Takes `count` readings. It returns none if the counter timed out or doubts any of them."""
        self._link.timeout = 1000 * (count * self._setup.timeout_s + _MARGIN_S)
        if count != self._armed:
            self._tell(self._model.block_size.format(count=count))
            self._armed = count
        *commands, query = self._model.block_query if count > 1 else (":READ?",)
        for command in commands:
            self._tell(command)
        answer = self._ask(query.format(count=count))
        arrival_ns = time.time_ns()
        if (status := self._status()) & self._model.timeout_bit:
            self.timeouts += 1
            return []
        try:
            if status:
                raise ValueError(f"it reports {self._model.words(status)}")
            return self._parse(answer, count, arrival_ns)
        except ValueError as error:
            self.discarded += count
            self._warn(f"{self._name}: discarded {count} readings: {error}")
            return []

    def _parse(self, answer: str, count: int, arrival_ns: int) -> list[Reading]:
        cells = answer.split(",")
        width = 2 if self._setup.timestamps and self._model.has_timestamps else 1
        if len(cells) < count * width:
            raise ValueError(f"it sent {len(cells)} numbers, not {count * width}")
        if len(cells) > count * width:
            self._warn(f"{self._name} sent {len(cells)} numbers, not {count * width}; the rest are ignored")
        try:
            numbers = [Decimal(cell) for cell in cells[: count * width]]
        except InvalidOperation:
            raise ValueError(f"{answer[:40]!r} is not a list of numbers") from None
        if not all(math.fabs(number) < _NO_RESULT and number.adjusted() > -99 for number in numbers):
            raise ValueError("it marks a result as missing")
        values = numbers[::width]
        if width == 1:
            return [
                Reading(arrival_ns if self._setup.block == 1 else None, value * NS, None) for value in values
            ]
        starts = numbers[1::2]
        if starts != sorted(set(starts)):
            raise ValueError("its timestamps do not rise")
        last_stop = starts[-1] + values[-1]
        return [
            Reading(arrival_ns - round((last_stop - start - value) * NS), value * NS, start)
            for value, start in zip(values, starts, strict=True)
        ]

    def readings(
        self, count: int | None = None, max_failures: int = 30, over: Callable[[], bool] = bool
    ) -> Iterator[Reading]:
        """Yields readings until there have been `count`, or until `over()` is true.

        `max_failures` empty reads in a row are an error, unless it is 0.
        """
        done = 0
        failures = 0
        while (count is None or done < count) and not over():
            block = self.read(min(self._setup.block, count - done) if count else self._setup.block)
            yield from block
            done += len(block)
            failures = 0 if block else failures + 1
            if failures and failures == max_failures:
                raise InputError(
                    f"{self._name} gave no result {failures} times in a row; check the cables, --level and "
                    "--timeout, or for rare triggers give --max-failures 0"
                )


@contextmanager
def open_counter(
    resource: str, setup: Setup, warn: Callable[[str], None], library: str = ""
) -> Iterator[Counter]:
    """Resets the counter at a VISA resource and sets it up. A fault of the link raises `InputError`."""
    try:
        import pyvisa
    except ImportError:
        raise missing_extra("counter", "counter") from None
    try:
        link: Any = pyvisa.ResourceManager(library).open_resource(resource)
        link.read_termination = "\n"
        link.write_termination = "\n"
        link.encoding = "latin-1"
        link.timeout = 1000 * _MARGIN_S
    except Exception as error:  # each VISA library has errors of its own, plain Exception among them
        raise InputError(
            f"{resource}: cannot open it: {' '.join(str(error).split())[:200]}; give a log's file, or a "
            "VISA name as in USB0::0x14EB::0x0091::SERIAL::INSTR"
        ) from None
    try:
        yield Counter(link, resource, setup, warn)
    finally:
        with suppress(pyvisa.Error, OSError):
            link.close()
