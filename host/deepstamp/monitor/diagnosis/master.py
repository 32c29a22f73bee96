"""The symptoms in the Master's status stream."""

from ...formats.link import State
from ...raw.folder import MASTER
from ...stats.arrays import Rows
from ..causes import Cause
from ..columns import leading
from ..observation import Counters, Observation, counter
from .outage import Sign
from .symptom import MASTER_DOWN, RECEIVER, RESTARTS, SECOND, Recurring, Suspects, Symptom, at, stalled
from .watch import Watch

_RESTART = SECOND // 2  # beyond the two periods in which a reset can fall
_CUT_MESSAGE = (*at(RECEIVER, Cause.SERIAL_CUT, Cause.ANTENNA_CUT), *RESTARTS, *MASTER_DOWN)
_FEWEST_BYTES = 8  # in a period, that are a receiver's words and no glitch on an open line
_USELESS_PERIODS = 3  # in a row; a cable that is cut or mended within a burst gives one or two


class MasterWatch(Watch):
    def __init__(self, log: list[Symptom]) -> None:
        super().__init__(log, MASTER)
        self._noise = Recurring(log, MASTER, at(RECEIVER, Cause.SERIAL_NOISY), _CUT_MESSAGE)
        self._counts_satellites = False
        self._missed = False  # the latest pulse
        self._useless = 0  # periods in a row with sound bytes that named no pulse

    def _silent_suspects(self) -> Suspects:
        return at(MASTER, Cause.MASTER_OFF) + stalled(MASTER)

    def see(self, seen: Observation) -> None:
        time = seen.host_ns
        joined = self.first is not None
        self._period = SECOND // 10 if seen.fast else SECOND
        if joined:
            self._see_break(seen)
        else:
            self.first = time
        self.heard = time
        self._counts_satellites |= bool(seen.satellites)
        self._labels.see(seen, self._period)
        counters = seen.counters
        if not counters or not joined or seen.reset or seen.after_gap:
            return  # its counters cover no whole period

        if counters.bad_messages or counters.serial_errors:
            self._noise.note(time, few=2)
        if sign := self._sign(seen, counters):
            self._outage.see(sign, time, time, self._period)
        elif self._outage.sign:
            sound = bool(counters.messages and seen.satellites)
            self._outage.marks(time, sees_locking=False, sound=sound)

    def quiet(self, rows: Rows) -> int:
        if self.first is None or self._outage.sign:
            return 0
        plain = self._unbroken(rows) & (rows["state"] == State.MARK)
        plain &= rows["fast"] == (self._period < SECOND)
        plain &= (counter(rows, "bad_messages") == 0) & (counter(rows, "serial_errors") == 0)
        return leading(plain & (counter(rows, "messages") != 0))

    def skim(self, rows: Rows) -> None:
        self.heard = int(rows["host_ns"][-1])
        self._counts_satellites |= bool(rows["satellites"].any())
        self._labels.skim(rows)

    def _see_break(self, seen: Observation) -> None:
        """Notes a reset, or bytes that are missing, before this observation."""
        time = seen.host_ns
        if seen.reset:
            if seen.after_stop:
                suspects = MASTER_DOWN
            elif time - self.heard <= 2 * self._period + _RESTART:
                suspects = at(MASTER, Cause.MASTER_RESET)
            else:
                suspects = at(MASTER, Cause.MASTER_OFF)
            self._note_since_heard(suspects, time)
            self._outage.restart()
        elif seen.after_stop:
            self._note_stop(time)
        elif seen.missing_frames or seen.damaged_bytes or seen.after_gap:
            self._note_loss(time)

    def _sign(self, seen: Observation, counters: Counters) -> Sign | None:
        """What is wrong in this period, or None if it ended with a sound mark."""
        heard = counters.messages or counters.bad_messages
        after_miss = self._missed
        self._missed = seen.state in (State.NO_PULSE, State.NO_RECEIVER)
        is_noisy = self._noise.recurs(seen.host_ns)  # noise on a cut cable makes bytes too
        self._useless = self._useless + 1 if _is_useless(seen, counters) and not is_noisy else 0
        if self._missed:
            if not heard:
                return Sign.NO_RECEIVER
            stale = not counters.messages and self._outage.sign == Sign.NO_RECEIVER  # its satellites
            if stale or not self._counts_satellites:
                return Sign.NO_PULSE_OR_FIX
            return Sign.NO_PULSE if seen.satellites else Sign.NO_FIX
        if self._useless >= _USELESS_PERIODS:
            return Sign.UNUSABLE
        if not heard and not after_miss:  # the first pulse to come back may cut a period short
            return Sign.NO_MESSAGE
        if seen.state == State.MARK:
            return None
        if seen.state == State.NO_FIX:
            return Sign.NO_FIX
        if self._outage.sign is None and counters.stray_pulses:
            return Sign.UPSET
        if self._outage.sign is None and (counters.label_steps or counters.late_messages):
            return Sign.RELABELLED
        return Sign.UNMARKED


def _is_useless(seen: Observation, counters: Counters) -> bool:
    """Whether the pulse came and the receiver spoke, and yet no message named that pulse."""
    spoke = counters.serial_bytes >= _FEWEST_BYTES
    labels_differ = counters.late_messages or counters.label_steps
    unnamed = seen.state == State.NO_MESSAGE or not counters.messages
    return bool(spoke and unnamed and not counters.missed_pulses and not labels_differ)
