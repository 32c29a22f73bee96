"""Follows the facility's streams, and names the faults that they show. See docs/troubleshooting.md."""

from collections.abc import Iterable

from ..formats.link import Setup, State
from ..raw.folder import MASTER
from ..site import Site, SlaveSite
from .diagnosis.explain import faults_in, findings_of
from .diagnosis.master import MasterWatch
from .diagnosis.reference import STEERED_PPM, ReferenceWatch
from .diagnosis.settle import SETTLED, settle
from .diagnosis.slave import SlaveWatch
from .diagnosis.symptom import Symptom
from .diagnosis.watch import Watch
from .findings import Finding
from .observation import Observation
from .observer import Observer, observer_for
from .status import Status, paper_refuses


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
        self._observers: dict[str, Observer] = {}
        self._began: int | None = None
        self._now = self._tidied = 0
        self._clock_bias_ps: int | None = None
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

    def gap(self, unit: str) -> None:
        """The host was not listening to this unit before the bytes that come next."""
        self._observer(unit).gap()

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
        return sorted(self._settled + found, key=lambda finding: (finding.start, finding.unit, finding.cause))

    def forget(self, before_ns: int) -> None:
        """Drops the findings that ended before then and can no longer change. Nothing else grows."""
        self._settled = [each for each in self._settled if (each.end or 0) >= before_ns]

    def _silences(self) -> list[Symptom]:
        refusing = self.refusing()
        watches = (watch for unit, watch in self._watches.items() if unit not in refusing)
        return list(filter(None, (watch.silence(self._now, self._began or 0) for watch in watches)))

    def _watch(self, unit: str) -> Watch:
        if (watch := self._watches.get(unit)) is None:
            site = self._site.slaves.get(unit, SlaveSite())
            watch = (
                MasterWatch(self._log)
                if unit == MASTER
                else SlaveWatch(self._log, unit, site, self._reference)
            )
            self._watches[unit], watch.added = watch, self._now
        return watch

    def _observer(self, unit: str) -> Observer:
        if unit not in self._observers:
            self._observers[unit] = observer_for(unit)
        return self._observers[unit]
