"""The symptoms in a Slave's stream, in any format."""

import numpy as np

from ...formats import records
from ...formats.link import Scale, State
from ...formats.records import CORE_HZ, SAMPLES_PER_CYCLE
from ...formats.timing import AGREEMENTS_TO_LOCK
from ...site import Site, SlaveSite
from ...stats.arrays import Integers, Rows
from ..causes import Cause
from ..columns import leading
from ..observation import Observation, Source
from .oscillator import OscillatorWatch
from .outage import LONGEST_RESET, Sign, fiber_suspects
from .reference import ReferenceWatch
from .symptom import MASTER_DOWN, SECOND, UPSTREAM, Recurring, Suspects, Symptom, at, stalled
from .watch import Watch

_CYCLE = SECOND // CORE_HZ
_SIGNS = {
    State.NO_LINK: Sign.DARK,
    State.NO_PULSE: Sign.NO_PULSE_OR_FIX,
    State.NO_MESSAGE: Sign.NO_MESSAGE,
    State.NO_FIX: Sign.NO_FIX,
    State.LOCKING: Sign.UNMARKED,
    State.NO_RECEIVER: Sign.NO_RECEIVER,
}
_RECORD_BITS = records.SIZE * 10
_BACKLOG = 30 * SECOND  # by which a full queue can delay records, on the slowest port
_SPELL = 5 * SECOND  # losses that are reported closer than this are one overflow
_BUSY = 0.8  # of the port's capacity
_FULL = 0.9  # of the queue's
_RELABELLING = AGREEMENTS_TO_LOCK + 0.5  # periods from mark to mark, when only the labels have stepped
_SLOWER = 1.001  # than the host's clock, a Slave's never is


class SlaveWatch(Watch):
    def __init__(self, log: list[Symptom], unit: str, facility: Site, reference: ReferenceWatch) -> None:
        super().__init__(log, unit)
        site = facility.slaves.get(unit, SlaveSite())
        self._reset = at(unit, Cause.SLAVE_RESET)
        self._noise = Recurring(
            log, unit, at(unit, Cause.FIBER_NOISY), fiber_suspects(unit) + MASTER_DOWN + self._reset
        )
        self._oscillator = OscillatorWatch(
            log, unit, site.allan_deviation, facility.pulse_jitter_ps / 1000, reference
        )
        self._record_time = _RECORD_BITS * SECOND / site.baud
        self._overflow: Symptom | None = None
        self._source: Source | None = None
        self._counts_satellites = False
        self._packet: tuple[int, int] | None = None  # the tick and the arrival of the latest
        self._marked = 0  # the arrival of the latest mark
        self._new = False  # it has had no mark since its reset, and so cannot know their rate
        self._has_receiver = False  # its marks come from one, and not from a built-in source
        self._handed_over = False
        self._made = 0  # when the latest record would have come with no backlog
        self._made_mark = 0  # and the latest that a mark ended
        self._events = 0  # since the latest observation
        self._first_event = 0  # the arrival of the stream's first
        self._last_event = 0
        self._paper_stated = site.settings is not None and site.settings.format == records.Format.PAPER

    @property
    def _needs_marks(self) -> bool:
        """In format `paper` there is no monitoring record without one."""
        if self._source is None:
            return self._paper_stated or self._events > 0
        return self._source == Source.PAPER

    def _silent_suspects(self) -> Suspects:
        own = stalled(self.unit) + self._reset
        return fiber_suspects(self.unit) + UPSTREAM + own if self._needs_marks else own

    def hear(self, time: int, events: int) -> None:
        if events <= self._events:
            return
        self._events = events
        self._first_event = self._first_event or time
        self._last_event = time
        waited = time - (self.heard or self._first_event)
        busy = self._source == Source.ASCII or self._fills_port(events, waited)
        if busy and waited < _BACKLOG:
            self._busy = time

    def _fills_port(self, events: int, waited: int) -> bool:
        """The port may have been idle for a period, while they waited for their Clock Bias."""
        return events * self._record_time > _BUSY * max(waited - self._period, self._period)

    def unmarked(self) -> bool:
        return self._needs_marks and self._last_event > max(self.heard, self._busy) + LONGEST_RESET

    def see(self, seen: Observation) -> None:
        time = seen.host_ns
        began = self._date(seen)
        if seen.fast is not None and (seen.state == State.MARK or seen.source == Source.PACKET):
            self._period = SECOND // 10 if seen.fast else SECOND
        if self.first is None:
            self.first = self.heard = time
        elif seen.reset or seen.damaged_bytes or seen.missing_frames or seen.after_gap:
            self._see_break(seen)
        elif seen.source == Source.PAPER:
            self._see_paper(seen, began)
        if seen.lost:
            self._note_overflow(began, time, seen.source == Source.ASCII)
        if seen.link_errors:
            few = 3 if seen.source == Source.STATUS else 2
            self._noise.note(time, few, fiber_suspects(self.unit) if self._may_miss_a_cut(seen) else ())
        if seen.state == State.MARK and 0 < (seen.cycles or 0) * _CYCLE < _RELABELLING * self._period:
            self._outage.was_brief()
        if self._hands_over(seen):
            self._packet = None
            self._marked = time
            self._outage.restart()
        elif seen.source == Source.PACKET:
            self._see_packet(seen)
        elif seen.state == State.MARK:
            self._see_mark(seen)
        elif seen.state:
            since = self._marked + self._period if self._outage.sign is None else time
            self._outage.see(_SIGNS[seen.state], min(since, time), time, SECOND, exact=False)
        self._oscillator.see(seen, self._period)
        self._labels.see(seen, self._period)
        self.heard = time
        self._source = seen.source
        self._events = 0

    def quiet(self, rows: Rows) -> int:
        if self._source is None or self._outage.sign:
            return 0
        plain = self._unbroken(rows) & (rows["lost"] == 0) & (rows["link_errors"] == 0)
        is_mark = rows["state"] == State.MARK
        fast = self._period < SECOND
        if self._source in (Source.PACKET, Source.STATUS):
            sound_packet = (rows["source"] == Source.PACKET) & is_mark & (rows["fast"] == fast)
            plain &= sound_packet | ((rows["source"] == Source.STATUS) & (rows["state"] == 0))
        else:
            plain &= (rows["source"] == self._source) & is_mark
            if self._source == Source.ASCII:
                plain &= rows["fast"] == fast
            full_queue = _FULL * records.FIFO_EVENTS * self._record_time
            plain &= rows["host_ns"] - self._made_times(rows) < min(LONGEST_RESET, full_queue)
            waits = np.diff(rows["host_ns"], prepend=self.heard)
            plain &= waits - rows["cycles"] * _CYCLE <= LONGEST_RESET
        count = leading(plain)
        marks = np.flatnonzero(is_mark[:count])
        return int(np.append(marks, count)[self._oscillator.quiet(rows.take(marks), self._period)])

    def skim(self, rows: Rows) -> None:
        marks = rows.take(np.flatnonzero(rows["state"] == State.MARK))
        self._oscillator.skim(marks, self._period)
        self._labels.skim(marks)
        self.heard = int(rows["host_ns"][-1])
        self._source = Source(rows["source"][-1])
        self._events = 0
        if not len(marks):
            return
        self._marked = int(marks["host_ns"][-1])
        self._has_receiver = marks["scale"][-1] != Scale.BUILT_IN
        if self._source in (Source.PACKET, Source.STATUS):
            self._packet = (int(marks["tick"][-1]), self._marked)
            self._counts_satellites |= bool(marks["satellites"].any())
        else:
            self._made = self._made_mark = int(self._made_times(marks)[-1])
            self._new = False

    def _made_times(self, marks: Rows) -> Integers:
        """What `_date` would make `_made` for each of these records, if marks end them all."""
        counted = np.cumsum(np.rint(np.nan_to_num(marks["cycles"]) * _CYCLE * _SLOWER).astype(np.int64))
        starts = np.minimum(np.minimum.accumulate(marks["host_ns"] - counted), self._made_mark)
        return np.asarray(starts + counted)

    def _hands_over(self, seen: Observation) -> bool:
        """Whether this may be a solo board that has just heard its receiver, and leaves its built-in source.

        Its Master starts afresh, and so says once that it has no pulse. A cut cable makes it say so again.
        """
        if seen.reset:
            self._has_receiver = False
            self._handed_over = False
        if seen.scale == Scale.BUILT_IN:
            self._has_receiver = False
        elif seen.state == State.MARK:
            self._has_receiver = True
        if seen.state != State.NO_PULSE or self._has_receiver or self._handed_over:
            return False
        self._handed_over = True
        return True

    def _may_miss_a_cut(self, seen: Observation) -> bool:
        """Records show a brief one only by its missing marks, and lost bytes show nothing."""
        if self._loss and seen.host_ns - (self._loss.end or 0) < LONGEST_RESET:
            return True
        return seen.source == Source.ASCII and self._outage.sign not in (None, Sign.DARK)

    def _date(self, seen: Observation) -> int:
        """When the interval began that a record ends. A backlog delays its arrival, but not its count."""
        time, began = seen.host_ns, self._made
        if seen.source not in (Source.ASCII, Source.PAPER):
            return time
        due = self._made_mark + round(seen.cycles * _CYCLE * _SLOWER) if seen.cycles else time
        self._made = due if time - _BACKLOG < due < time and not seen.after_gap else time
        if seen.state in (State.MARK, None):
            self._made_mark = self._made
        return began if time - 2 * _BACKLOG < began < time and not seen.after_gap else time

    def _see_break(self, seen: Observation) -> None:
        self._packet, self._marked = None, seen.host_ns
        if seen.reset:
            self._note_since_heard(self._reset, seen.host_ns)
            self._outage.restart()
            self._new = True
        elif seen.after_stop:
            self._note_stop(seen.host_ns)
        else:
            self._note_loss(seen.host_ns)

    def _note_overflow(self, began: int, time: int, delays: bool) -> None:
        if not self._overflow or began - (self._overflow.end or 0) > _SPELL:
            self._overflow = Symptom(self.unit, at(self.unit, Cause.OVERFLOW), began, linger=LONGEST_RESET)
            self._log.append(self._overflow)
        self._overflow.end, self._overflow.blinds = time, delays

    def _see_packet(self, seen: Observation) -> None:
        assert seen.state
        assert seen.tick is not None
        time, period = seen.host_ns, self._period
        if self._packet and (seen.tick - self._packet[0]) * _CYCLE / SAMPLES_PER_CYCLE > 1.5 * period:
            self._outage.see(Sign.DARK, min(self._packet[1] + period, time), time, period)
        self._packet, self._marked = (seen.tick, time), time
        self._counts_satellites |= bool(seen.satellites)
        if seen.state == State.MARK:
            if self._outage.sign:
                self._outage.marks(time, sees_locking=True)
        elif seen.state == State.NO_PULSE and self._counts_satellites:
            self._outage.see(Sign.NO_PULSE if seen.satellites else Sign.NO_FIX, time, time, period)
        else:
            self._outage.see(_SIGNS[seen.state], time, time, period)

    def _see_mark(self, seen: Observation) -> None:
        time, self._marked = seen.host_ns, seen.host_ns
        new, self._new = self._new, False
        if self._outage.sign:
            self._outage.marks(time, sees_locking=self._period == SECOND and not new)
        elif seen.cycles and (missed := round(seen.cycles * _CYCLE) - self._period) > self._period / 2:
            self._note_missed(time - missed, time)

    def _note_missed(self, start: int, end: int, others: Suspects = ()) -> None:
        """Marks that did not come, with no record to say why."""
        suspects, noise = fiber_suspects(self.unit) + UPSTREAM + others, at(self.unit, Cause.FIBER_NOISY)
        if self._source == Source.PAPER:  # which does not count refused packets
            suspects, noise = suspects + noise, ()
        slight = end - start < 2.5 * self._period
        self._log.append(Symptom(self.unit, suspects, start, end, noise, blinds=True, slight=slight))

    def _see_paper(self, seen: Observation, began: int) -> None:
        time, waited = seen.host_ns, seen.host_ns - self.heard
        if seen.cycles is None:
            self._note_missed(min(self.heard + self._period, time), time, self._reset)
            return
        if seen.cycles < 0.15 * CORE_HZ:
            self._period = SECOND // 10
        late = waited - seen.cycles * _CYCLE > LONGEST_RESET
        if self._fills_port(seen.events, waited) or (late and seen.events > _FULL * records.FIFO_EVENTS):
            if late or time - self._made > _FULL * records.FIFO_EVENTS * self._record_time:
                self._note_overflow(began, time, delays=True)
        elif late:
            self._note_loss(time)
            self._made = self._made_mark = time
