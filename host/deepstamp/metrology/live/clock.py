"""A clock's model that is renewed with each epoch, and events corrected by it.

See docs/tasks/correct-live.md.
"""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...events import NO_TIME, Events, Flag
from ...site import Site
from ...stats.robust import MAD_LIMIT
from ...tables import follow_events, open_writer, read_metadata
from ...tables.metadata import channel_names
from ...time.scales import NS, leap_table
from ..antenna_cable import AntennaCable
from ..clock_model import ClockModel, Method
from ..clocks import HEAD, ClockFile, as_series, join_files, name_of, parse_clock_file
from ..correct import Totals, check_bias, check_events, check_source, correct_events
from ..inputs.cggtts import is_cggtts
from ..inputs.tracks import ANY_TRACK, Selection
from ..series import utc_of
from ..traceability import corrected_metadata, reaches_utc
from .growing import GrowingFiles, Messages, Notify

POLL_S = 0.5
_EPOCH_WORDS = slice(2, 4)  # of a CGGTTS track: MJD and STTIME


def _whole_epochs(lines: str, rest: str) -> str:
    """CGGTTS without the epoch of a half-written last line, since more of its tracks are to come."""
    rows = lines.split("\n")[:-1]
    if len(rest) >= len(rows[-1]):  # tracks are of one length, so this lacks only its line end
        return lines + rest
    words = rest.split()
    if len(words) > _EPOCH_WORDS.stop:
        while rows and rows[-1].split()[_EPOCH_WORDS] == words[_EPOCH_WORDS]:
            rows.pop()
    return "\n".join(rows)


class LiveClock:
    """Follows a clock's growing files, or folders of them, with a causal `method`.

    `model` is what a batch run makes of the files as they stand, or None before they have two epochs.
    `on_model` is called with each new one.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        method: Method,
        notify: Notify,
        *,
        selection: Selection = ANY_TRACK,
        station: str | None = None,
        on_model: Callable[[ClockModel], None] = lambda model: None,
    ) -> None:
        if not method.causal:
            raise InputError(
                f"--method {method.name} uses later data; with --follow, choose online or kalman"
            )
        self.model: ClockModel | None = None
        self.messages = Messages(notify)
        self._name = name_of(paths)
        self._method = method
        self._selection = selection
        self._station = station
        self._on_model = on_model
        self._files = GrowingFiles(paths, self._parse, self.messages.warn)
        self._named = set(paths)
        self._lock = threading.Lock()
        self._fault: BaseException | None = None  # that ended the thread of `watching`
        self._event: tuple[int, int] | None = None  # a recent event's GPS time, and the monotonic time then

    def _parse(self, path: Path, lines: str, rest: str) -> ClockFile | None:
        text = _whole_epochs(lines, rest) if is_cggtts(lines[:HEAD]) else lines
        return parse_clock_file(text, path, self._station, path in self._named)

    def update(self) -> None:
        """Takes in what the files have gained. If they have become faulty, the model stays as it was."""
        with self._lock:
            if self._fault:
                raise self._fault
            if not (self._files.poll() and self._files.parts):
                return
            try:
                clock = join_files(list(self._files.parts.values()), self._name)
                model = ClockModel(as_series(clock, self._selection, MAD_LIMIT), self._method)
            except InputError as error:
                self.messages.warn(str(error))
                return
            for text in model.series.warnings:
                self.messages.warn(text)
            self._on_model(model)
            self.model = model

    def saw(self, events: Events) -> None:
        """Takes the present from corrected events, so that a replay is judged by its own time."""
        sound = events["gps_ns"][events["flags"] & (Flag.DAMAGED | Flag.NO_TIME).value == 0]
        if len(sound):
            self._event = int(sound[-1]), time.monotonic_ns()

    def judge(self) -> None:
        """Raises the alarm while a time corrected now would be flagged, and ends it when it would not."""
        with self._lock:
            if self._event:
                now_ns = self._event[0] + time.monotonic_ns() - self._event[1]
            else:
                now_ns = int(leap_table().from_unix(np.array([time.time_ns()]))[0][0])
            self.messages.judge(self._problem(now_ns), f"{self._name} has usable epochs again")

    def _problem(self, gps_ns: int) -> str | None:
        if not (model := self.model):
            return f"{self._name} has under two usable epochs, so events get no time"
        last_ns = int(model.series.gps_ns[model.used][-1])
        if not model.used[-1]:
            return f"the epochs after {utc_of(last_ns)} disagree with the clock; events are flagged time_step"
        flags = int(model.at(np.array([gps_ns]))[2][0])
        if gps_ns > last_ns and flags & (Flag.HOLDOVER | Flag.NO_TIME).value:
            return (
                f"{self._name} has no epoch since {utc_of(last_ns)}; the correction holds over, flagged, and "
                f"gives no time after {utc_of(last_ns + round(model.method.max_holdover_s * NS))}"
            )
        return None

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Keeps the model and the alarm up to date from a thread, while the block waits for events."""
        done = threading.Event()

        def watch() -> None:
            try:
                while not done.wait(POLL_S):
                    self.update()
                    self.judge()
            except Exception as error:  # the next `update` raises it in the block
                self._fault = error

        self.update()
        thread = threading.Thread(target=watch, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    def run(self, stop: Callable[[], bool]) -> None:
        """Follows the files, with no events, until `stop()` is true."""
        while not stop():
            self.update()
            self.judge()
            time.sleep(POLL_S)


def _without_time(events: Events) -> Events:
    result = events.copy()
    result["gps_ns"] = NO_TIME
    result["unix_ns"] = NO_TIME
    result["ps"] = 0
    result["sigma_ns"] = np.nan
    result["flags"] |= Flag.NO_TIME.value
    return result


def correct_live(
    path: Path,
    clock: LiveClock,
    output: Path,
    *,
    assume_local: bool = False,
    slave: str | None = None,
    raw_columns: bool = False,
    site: Site | None = None,
) -> dict[str, Any]:
    """Corrects each event as it comes, until the events end or Ctrl-C. The rest is as for `correct_file`."""
    metadata = read_metadata(path, slave)
    check_bias(path, metadata, assume_local)
    totals = Totals()
    checked = None
    raw_columns = raw_columns or "coarse" in metadata.get("units", ())
    with open_writer(output, raw_columns, names=channel_names(metadata)) as writer:
        with suppress(KeyboardInterrupt), clock.watching():
            for events in follow_events(path, slave):
                check_events(path, events)
                clock.update()
                if model := clock.model:
                    if model is not checked:
                        cable = AntennaCable(path, metadata, model.series, site)
                        for text in check_source(path, metadata, model.series, assume_local) + cable.warnings:
                            clock.messages.warn(text)
                        checked = model
                    events = cable.taken_out(events)
                    result = correct_events(events, model, reaches_utc(metadata, model.series))
                else:
                    result = _without_time(events)
                writer.write(result)
                totals.add(events, result)
                clock.saw(np.where(result["gps_ns"] == NO_TIME, events, result))
                clock.judge()
        if not (model := clock.model):
            raise InputError("the clock's files never had two usable epochs, so no event was corrected")
        summary = totals.summary(model, model.warnings[len(model.series.warnings) :])
        summary["alarms"] = clock.messages.alarms
        cable = AntennaCable(path, metadata, model.series, site)
        writer.close(corrected_metadata(*cable.moved_to_series(), summary))
    return summary
