"""Follows the facility's streams, and names the faults that they show. See docs/tasks/troubleshooting.md."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..formats.link import Setup, State
from ..raw.folder import MASTER
from ..site import Site
from ..stats.arrays import Floats, Integers, Rows
from ..stream.columns import previous
from .diagnosis.explain import faults_in, findings_of
from .diagnosis.lines import LineWatch
from .diagnosis.master import MasterWatch
from .diagnosis.reference import STEERED_PPM, ReferenceWatch
from .diagnosis.settle import SETTLED, settle
from .diagnosis.slave import SlaveWatch
from .diagnosis.symptom import Symptom
from .diagnosis.watch import Watch
from .findings import Finding
from .interleaving import Interleaved
from .observation import Observation, as_objects
from .observer import Observer, Piece, baud_of
from .status import Status, paper_refuses

_FEWEST_ROWS = 64  # that are worth a search for quiet ones, and that are taken one by one after a failed one
_MOST_ROWS = 1024  # that are taken one by one before the next search


class _ClockSamples(NamedTuple):
    """The bias of the receiver's own clock, with each sample's turn among the observations."""

    turns: Integers
    labels: Integers
    biases_ns: Floats
    times: Integers


class Diagnoser:
    """Give it bytes or observations in the order of their arrival, and ask for findings at any moment.

    `units` are the streams to expect: `master`, and the Slaves' names. One that stays silent is a finding.
    Others are added when they first speak. Times are Unix nanoseconds on the host's clock.
    """

    def __init__(self, units: Iterable[str] = (), site: Site | None = None) -> None:
        self._site = site or Site()
        self._log: list[Symptom] = []
        self._settled: list[Finding] = []
        self._reference = ReferenceWatch(self._log, self._site.clock_drift_ppm < STEERED_PPM)
        self._watches: dict[str, Watch] = {}
        self._line_watches: dict[str, LineWatch] = {}
        self._observers: dict[str, Observer] = {}
        self._began: int | None = None
        self._now = 0
        self._tidied = 0  # when old symptoms were last let go
        self._clock_bias_ps: int | None = None
        self._reach = _FEWEST_ROWS  # how far the next search for quiet rows looks
        self.refused = False  # the Master's latest mark is one that format `paper` passes over
        for unit in units:
            self._watch(unit)

    def feed(self, unit: str, data: bytes, host_ns: int) -> list[Observation]:
        """Takes bytes that had arrived by `host_ns`, and returns the observations that they complete."""
        found = self._observer(unit).feed(data, host_ns)
        for seen in found:
            self.observe(unit, seen)
        if data:
            self.hear(unit, host_ns, self._observer(unit).events)
        self.advance(host_ns)
        return found

    def feed_pieces(self, pieces: Mapping[str, Sequence[Piece]]) -> list[tuple[str, Observation]]:
        """As `feed` for the pieces of several units, in order of arrival, but it reads each unit's at once.

        Returns the observations with their units.
        """
        found: list[tuple[str, Observation]] = []
        turns: list[tuple[int, str, Observation | None]] = []  # None stands for a unit's last bytes
        for unit, own in pieces.items():
            turns += [(seen.host_ns, unit, seen) for seen in self._observer(unit).feed_pieces(own)]
            turns.append((own[-1].host_ns, unit, None))
        for host_ns, unit, seen in sorted(turns, key=lambda turn: turn[0]):
            if seen is None:
                self.hear(unit, host_ns, self._observer(unit).events)
            else:
                self.observe(unit, seen)
                found.append((unit, seen))
        return found

    def gap(self, unit: str) -> None:
        """The host was not listening to this unit before the bytes that come next."""
        self._observer(unit).gap()

    def host_offsets_s(self) -> dict[str, int]:
        """The whole seconds by which each unit that was fed is behind the host's clock, where known."""
        offsets = {unit: observer.host_offset_s for unit, observer in self._observers.items()}
        return {unit: offset_s for unit, offset_s in offsets.items() if offset_s is not None}

    def lines(self, unit: str) -> Rows:
        """A row of the table `lines` for each delay line of a unit that is fed, as it stands now."""
        return self._observer(unit).lines

    def observe(self, unit: str, seen: Observation) -> None:
        """In place of `feed`, for a caller that reads the bytes itself."""
        self.advance(seen.host_ns)
        if seen.clock_bias_ps is not None:
            if seen.clock_bias_ps != self._clock_bias_ps and seen.coarse:  # the Master repeats a stale one
                self._reference.see(seen.coarse, seen.clock_bias_ps / 1000, seen.host_ns)
            self._clock_bias_ps = seen.clock_bias_ps
        elif seen.setup == Setup.RECEIVER and seen.bias_coarse and self._clock_bias_ps is None:
            self._reference.see(seen.bias_coarse, (seen.bias_ps or 0) / 1000, seen.host_ns)
        if unit == MASTER and seen.state == State.MARK:
            self.refused = paper_refuses(seen)
        self._watch(unit).see(seen)
        self._line_watches[unit].see(seen.line_faults, seen.host_ns)

    def observe_all(self, observations: Interleaved) -> None:
        """The same as `observe` for each in its turn, but fast wherever all is well."""
        turn = observations.start
        one_by_one = _FEWEST_ROWS
        while turn < observations.stop:
            stop = min(turn + self._reach, observations.stop)
            quiet_stop = self._quiet_until(observations.between(turn, stop))
            self._skim(observations.between(turn, quiet_stop))
            if quiet_stop == stop:
                self._reach = min(8 * self._reach, 1 << 20)
                one_by_one = _FEWEST_ROWS
            else:
                self._reach = max(2 * (quiet_stop - turn), _FEWEST_ROWS)
                stop = min(quiet_stop + one_by_one, observations.stop)
                for unit, seen in observations.between(quiet_stop, stop).one_by_one():
                    self.observe(unit, seen)
                one_by_one = min(2 * one_by_one, _MOST_ROWS) if quiet_stop == turn else _FEWEST_ROWS
            turn = stop

    def end(self, unit: str) -> None:
        """Nobody listened to this unit after its latest observation, so its silence is no symptom."""
        self._watch(unit).ended = True

    def hear(self, unit: str, host_ns: int, events: int) -> None:
        """Beside `observe`: more bytes have come, with so many events since the latest observation."""
        self.advance(host_ns)
        self._watch(unit).hear(host_ns, events)

    def overdue(self) -> dict[str, Status]:
        """For each Slave whose events have come since its latest observation, why the next may be late."""
        return {
            unit: Status.NO_MARKS if watch.unmarked() else Status.OVERLOADED
            for unit, watch in self._watches.items()
            if watch.unmarked() or watch.backlogged(self._now)
        }

    def refusing(self) -> list[str]:
        """The Slaves in format `paper` that have no marks because it takes none of this Master's."""
        return [unit for unit, watch in self._watches.items() if self.refused and watch.unmarked()]

    def advance(self, host_ns: int) -> None:
        """Every byte that had arrived by this time has been given. This is how silence is noticed."""
        if host_ns > self._now:
            self._now = host_ns
            if self._began is None:
                self._began = host_ns
            if self._log and host_ns - self._tidied > SETTLED // 2:
                self._tidied = host_ns
                self._settled += settle(self._log, self._silences(), self._watches, host_ns)

    def findings(self) -> list[Finding]:
        """All so far, by their start. A recent one may yet change, or merge with another."""
        symptoms = [*self._log, *self._silences()]
        found = findings_of(faults_in(symptoms, self._watches, self._now)) if symptoms else []
        for watch in self._line_watches.values():
            found += watch.findings()
        return sorted(self._settled + found, key=lambda finding: (finding.start, finding.unit, finding.cause))

    def forget(self, before_ns: int) -> None:
        """Drops the findings that ended before then and can no longer change. Nothing else grows."""
        self._settled = [each for each in self._settled if (each.end or 0) >= before_ns]
        for watch in self._line_watches.values():
            watch.forget(before_ns)

    def _silences(self) -> list[Symptom]:
        refusing = self.refusing()
        watches = (watch for unit, watch in self._watches.items() if unit not in refusing)
        return list(filter(None, (watch.silence(self._now, self._began or 0) for watch in watches)))

    def _quiet_until(self, observations: Interleaved) -> int:
        """The turn of the first observation that may add a symptom, or end one."""
        stop = observations.stop
        for unit, rows in observations.rows.items():
            if (count := self._watch(unit).quiet(rows)) < len(rows):
                stop = min(stop, int(observations.turns[unit][count]))
        samples = self._clock_samples(observations.between(observations.start, stop))
        count = self._reference.quiet(samples.labels, samples.biases_ns)
        return int(np.append(samples.turns, stop)[count])

    def _skim(self, observations: Interleaved) -> None:
        """Takes observations that are all quiet."""
        if not observations.rows:
            return
        samples = self._clock_samples(observations)
        self._reference.skim(samples.labels, samples.biases_ns, samples.times)
        for unit, rows in observations.rows.items():
            self._watch(unit).skim(rows)
            self._line_watches[unit].skim(rows)
            if unit == MASTER:
                (last,) = as_objects(rows[-1:])
                self._clock_bias_ps = last.clock_bias_ps
                self.refused = paper_refuses(last)
        self.advance(max(int(rows["host_ns"].max()) for rows in observations.rows.values()))

    def _clock_samples(self, observations: Interleaved) -> _ClockSamples:
        """What `observe` would give the watch of the receiver's clock."""
        parts = [(np.empty(0, np.int64),) * len(_ClockSamples._fields)]
        for unit, rows in observations.rows.items():
            if unit == MASTER:
                labels = rows["coarse"]
                biases_ps = rows["clock_bias_ps"]
                shown = biases_ps != previous(biases_ps, self._clock_bias_ps or 0)
            elif self._clock_bias_ps is None:
                labels = rows["bias_coarse"]
                biases_ps = rows["bias_ps"]
                shown = rows["setup"] == Setup.RECEIVER
            else:
                continue
            columns = (observations.turns[unit], labels, biases_ps, rows["host_ns"])
            parts.append(tuple(column[shown & (labels != 0)] for column in columns))
        turns, labels, biases_ps, times = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(turns, kind="stable")
        return _ClockSamples(turns[order], labels[order], biases_ps[order] / 1000, times[order])

    def _watch(self, unit: str) -> Watch:
        if unit not in self._watches:
            if unit == MASTER:
                self._watches[unit] = MasterWatch(self._log)
            else:
                self._watches[unit] = SlaveWatch(self._log, unit, self._site, self._reference)
            self._watches[unit].added = self._now
            self._line_watches[unit] = LineWatch(unit)
        return self._watches[unit]

    def _observer(self, unit: str) -> Observer:
        if unit not in self._observers:
            self._observers[unit] = Observer(unit, baud_of(unit, self._site))
        return self._observers[unit]
