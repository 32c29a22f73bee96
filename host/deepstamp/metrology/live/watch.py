"""Keeps a fibre's series up to date while its counters run. See docs/tasks/calibration/watch.md."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...files import read_text, rewrite_text, temporary_copy
from ...site.edit import Target
from ...site.model import MAX_BYTES
from ...stats.robust import mad_sigma
from ...tables import Kind, Table, read_table, write_table
from ...time.scales import NS
from ...time.text import format_time
from ..inputs.counter_logs import read_log
from ..readings import OUTLIER_SIGMAS, USUAL_COUNTER, CounterSetup, Measured, Readings, folded
from ..watch import LEAST_READINGS, MAX_STEP_NS, Watch, dated, watch_fiber
from .growing import GrowingFiles, Messages, Notify, refuse_among

HOLD_S = 120.0
_COLUMNS = {
    "unix_ns": Kind.INTEGER,
    **dict.fromkeys(("delay_ns", "sigma_ns", "statistical_ns"), Kind.FLOAT),
    **dict.fromkeys(("start_unix_ns", "end_unix_ns"), Kind.INTEGER),
}
_CONTEXT = 3  # finished stretches that are read again, since they show the usual scatter
_ONE_STRETCH_S = 1 << 32  # so long that it holds every reading
_LONGEST_POLL_S = 5.0


def _take(rows: Table, which: Any) -> Table:
    return {name: rows[name][which] for name in _COLUMNS}


def _joined(first: Table, second: Table) -> Table:
    return {name: np.concatenate([first[name], second[name]]) for name in _COLUMNS}


def _times(readings: Readings) -> Any:
    assert readings.unix_ns is not None
    return readings.unix_ns


class LiveWatch:
    """Extends the table `output` from growing logs: files, or folders of them.

    A finished stretch has the row that `watch_fiber` gives it, and keeps that row even when its logs are
    removed. The last row is of the `every_s` seconds up to the latest reading, and is replaced each time.
    `target` is the site's delay that is to follow the table. `options` are those of `watch_fiber`.
    """

    def __init__(
        self,
        loops: Sequence[Path],
        differences: Sequence[Path] | Measured,
        output: Path,
        notify: Notify,
        *,
        every_s: int = 600,
        hold_s: float = HOLD_S,
        target: Target | None = None,
        start_unix_ns: int | None = None,
        setup: CounterSetup = USUAL_COUNTER,
        **options: Any,
    ) -> None:
        if every_s < 1 or hold_s < 1:
            raise InputError("--every and --hold must each be at least 1s")
        self.messages = Messages(notify)
        self._notify = notify
        self._output = output
        self._every_s = every_s
        self._hold_s = hold_s
        self._target = target
        self._start_unix_ns = start_unix_ns
        self._setup = setup
        self._options = options
        self._constant = differences if isinstance(differences, Measured) else None
        sources = [loops] if isinstance(differences, Measured) else [loops, differences]
        refuse_among([output], [path for paths in sources for path in paths])
        self._names = [str(paths[0]) for paths in sources]
        self._logs = [GrowingFiles(paths, self._parse, self.messages.warn) for paths in sources]
        self._latest_ns: list[int | None] = [None] * len(sources)  # each counter's last reading
        self._rows: Table = {name: np.empty(0, np.int64) for name in _COLUMNS}
        if output.exists():
            self._rows = read_table(output, _COLUMNS)
        self._open_ns = 0  # stretches from here on are still to be finished
        if len(self._rows["unix_ns"]) > 1:
            self._open_ns = self._stretch_of(int(self._rows["unix_ns"][-2])) + every_s * NS
        self._has_run = False
        self._finished = 0  # once it has run: how many of the rows are final

    def run(self, stop: Callable[[], bool]) -> None:
        """Updates the table until `stop()` is true."""
        poll_s = min(self._hold_s / 10, self._every_s / 10, _LONGEST_POLL_S)
        due = 0.0
        while not stop():
            if time.monotonic() >= due:
                self.update(time.time_ns())
                due = time.monotonic() + poll_s
            time.sleep(0.1)

    def update(self, now_ns: int) -> None:
        """Takes in what the logs have gained, and raises or ends the alarm."""
        changed = [log.poll() for log in self._logs]
        if any(changed) and all(log.parts for log in self._logs) and (watch := self._extend(now_ns)):
            write_table(self._output, self._rows)
            self._install(watch)
        self.messages.judge(self._problem(now_ns), f"{self._output} is up to date again")

    def _stretch_of(self, unix_ns: int) -> int:
        """The start of the stretch that holds this time."""
        return unix_ns - unix_ns % (self._every_s * NS)

    def _recent(self, readings: Readings) -> Readings:
        """The readings that can still matter. The last always stays, to show when the counter stopped."""
        if readings.unix_ns is None:
            return readings
        since_ns = self._open_ns - _CONTEXT * self._every_s * NS
        return readings.take(readings.unix_ns >= min(since_ns, readings.unix_ns.max()))

    def _parse(self, path: Path, lines: str, rest: str) -> Readings:
        with temporary_copy([lines.encode()], str(path)) as copy:
            return self._recent(replace(read_log(copy, self._setup.unit), name=str(path), warnings=()))

    def _watch(self, readings: Sequence[Readings], every_s: int) -> Watch:
        difference = self._constant or readings[1]
        return watch_fiber(readings[0], difference, every_s=every_s, setup=self._setup, **self._options)

    def _until(self, readings: Readings, now_ns: int) -> Readings:
        """Without readings that are dated in the future, since the table could not grow until then."""
        past = _times(readings) <= now_ns + round(self._hold_s * NS)
        if not past.all():
            problem = f"{readings.name} has readings dated in the future; check the clock that dates them"
            if not past.any():
                raise InputError(problem)
            self.messages.warn(problem)
        return readings.take(past)

    def _extend(self, now_ns: int) -> Watch | None:
        """Adds the new rows. It returns the latest stretches, or None if the logs give none."""
        try:
            readings = [dated(list(log.parts.values()), self._start_unix_ns) for log in self._logs]
            readings = [self._until(each, now_ns) for each in readings]
        except InputError as error:
            self.messages.warn(str(error))
            return None
        self._latest_ns = [int(_times(each)[-1]) for each in readings]
        latest_ns = min(int(_times(each)[-1]) for each in readings)
        open_ns = max(self._stretch_of(latest_ns), self._open_ns)
        try:
            watch = self._watch(readings, self._every_s)
        except InputError as error:
            self.messages.warn(str(error))
            if self._has_run:  # one stretch of nonsense must not stop all later ones
                self._open_ns = open_ns
            return None
        new = watch.columns()
        new = _take(new, (new["unix_ns"] >= self._open_ns) & (new["unix_ns"] < open_ns))
        rows = self._rows
        first_ns = max(int(_times(each)[0]) for each in readings)
        if len(rows["unix_ns"]) and not self._last_is_final(first_ns):
            rows = _take(rows, slice(-1))
        rows = _joined(rows, _take(new, new["unix_ns"] > rows["unix_ns"].max(initial=0)))
        finished = len(rows["unix_ns"])
        if present := self._present(readings, latest_ns):
            rows = _joined(rows, _take(present, present["unix_ns"] > rows["unix_ns"].max(initial=0)))
        if not len(rows["unix_ns"]):
            return None
        self._rows = rows
        self._finished = finished
        self._open_ns = open_ns
        self._has_run = True
        for log in self._logs:
            log.parts = {path: self._recent(part) for path, part in log.parts.items()}
        return watch

    def _last_is_final(self, first_reading_ns: int) -> bool:
        """Whether the table's last row stays. An earlier run's does only if its readings are gone."""
        if self._has_run:
            return self._finished == len(self._rows["unix_ns"])
        return bool(self._rows["end_unix_ns"][-1] < first_reading_ns)

    def _present(self, readings: Sequence[Readings], latest_ns: int) -> Table | None:
        """The row of the stretch that ends at `latest_ns`, or of its part since the delay last stepped."""
        recent = []
        try:
            for each in readings:
                window = each.take(
                    (_times(each) > latest_ns - self._every_s * NS) & (_times(each) <= latest_ns)
                )
                if len(window.ns) < LEAST_READINGS:
                    return None
                ns = folded(window, self._setup)[0].ns
                reach_ns = max(OUTLIER_SIGMAS * mad_sigma(np.diff(ns)), MAX_STEP_NS)
                recent.append(window.take(np.abs(ns - np.median(ns[-LEAST_READINGS:])) <= reach_ns))
            row = self._watch(recent, _ONE_STRETCH_S).columns()
        except InputError:  # too few readings agree with the last ones
            return None
        row["end_unix_ns"][0] = max(min(_times(each)[-1] for each in recent), row["unix_ns"][0])
        return row

    def _install(self, watch: Watch) -> None:
        if target := self._target:
            first_ns = int(self._rows["start_unix_ns"][0])
            text, warnings = watch.site_text(self._output, target, first_ns, self._hold_s)
            if text != read_text(target.path, MAX_BYTES):
                rewrite_text(target.path, text)
                self._notify(
                    f"{target.name} in {target.path} now follows {self._output}; restart its readers"
                )
                for warning in warnings:
                    self.messages.warn(warning)
            self._target = None

    def _problem(self, now_ns: int) -> str | None:
        """Why the table does not cover the present, if it does not."""
        since_ns = now_ns - round(self._hold_s * NS)
        if self._rows["end_unix_ns"].max(initial=0) >= since_ns:
            return None
        causes = [
            f"{name} has no reading" + (f" since {format_time(last_ns, 0)}" if last_ns else "")
            for name, last_ns in zip(self._names, self._latest_ns, strict=True)
            if last_ns is None or last_ns < since_ns
        ]
        cause = " and ".join(causes) or "the latest readings give no delay"
        return f"{cause}, so events are flagged uncalibrated; check the counters and their pulses"
