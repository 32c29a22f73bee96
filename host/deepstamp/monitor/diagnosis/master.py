"""The symptoms in the Master's status stream."""

from ...formats.link import State
from ...raw.folder import MASTER
from ..causes import Cause
from ..observation import Counters, Observation
from .outage import Sign
from .symptom import MASTER_DOWN, RECEIVER, RESTARTS, SECOND, Recurring, Suspects, Symptom, at, stalled
from .watch import Watch

_RESTART = SECOND // 2  # beyond the two periods in which a reset can fall
_CUT_MESSAGE = (*at(RECEIVER, Cause.SERIAL_CUT, Cause.ANTENNA_CUT), *RESTARTS, *MASTER_DOWN)


class MasterWatch(Watch):
    def __init__(self, log: list[Symptom]) -> None:
        super().__init__(log, MASTER)
        self._noise = Recurring(log, MASTER, at(RECEIVER, Cause.SERIAL_NOISY), _CUT_MESSAGE)
        self._counts_satellites = self._missed = False

    def _silent_suspects(self) -> Suspects:
        return at(MASTER, Cause.MASTER_OFF) + stalled(MASTER)

    def see(self, seen: Observation) -> None:
        time, counters, joined = seen.host_ns, seen.counters, self.first is not None
        self._period = SECOND // 10 if seen.fast else SECOND
        if not joined:
            self.first = time
        elif seen.reset:
            brief = time - self.heard <= 2 * self._period + _RESTART
            self._note_since_heard(MASTER_DOWN if seen.after_stop else MASTER_DOWN[not brief :][:1], time)
            self._outage.restart()
        elif seen.after_stop:
            self._note_stop(time)
        elif seen.missing_frames or seen.damaged_bytes or seen.after_gap:
            self._note_loss(time)
        self.heard = time
        self._counts_satellites |= bool(seen.satellites)
        if not counters or not joined or seen.reset or seen.after_gap:
            return  # its counters cover no whole period

        if counters.bad_messages or counters.serial_errors:
            self._noise.note(time, few=2)
        if sign := self._sign(seen, counters):
            self._outage.see(sign, time, time, self._period)
        elif self._outage.sign:
            sound = bool(counters.messages and seen.satellites)
            self._outage.marks(time, sees_locking=False, sound=sound)

    def _sign(self, seen: Observation, counters: Counters) -> Sign | None:
        heard = counters.messages or counters.bad_messages
        after_miss, self._missed = self._missed, seen.state in (State.NO_PULSE, State.NO_RECEIVER)
        if self._missed:
            if not heard:
                return Sign.NO_RECEIVER
            stale = not counters.messages and self._outage.sign == Sign.NO_RECEIVER  # its satellites
            if stale or not self._counts_satellites:
                return Sign.NO_PULSE_OR_FIX
            return Sign.NO_PULSE if seen.satellites else Sign.NO_FIX
        if not heard and not after_miss:  # the first pulse to come back may cut a period short
            return Sign.NO_MESSAGE
        if seen.state == State.MARK:
            return None
        if seen.state == State.NO_FIX:
            return Sign.NO_FIX
        upset = (counters.stray_pulses or counters.label_steps) and self._outage.sign is None
        return Sign.UPSET if upset else Sign.UNMARKED
