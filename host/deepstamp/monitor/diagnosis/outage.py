"""Follows one stream through the stages of an outage of the marks."""

from enum import Enum, auto

from ...raw.folder import MASTER
from ..causes import Cause
from .symptom import (
    LABEL_STEP,
    MASTER_DOWN,
    RECEIVER,
    RELOCK,
    RESTARTS,
    SECOND,
    UNUSABLE,
    UPSTREAM,
    Suspects,
    Symptom,
    at,
    output_of,
)

LONGEST_RESET = 5 * SECOND // 2  # a unit that is silent for longer was off
_RECOVERY = 6 * SECOND  # for the Master to lock again
_LEAP = 12 * SECOND  # for it to lock again around a leap second
_LONGEST_START = 120 * SECOND  # of a receiver; after that its antenna is in doubt
_PULSE, _ANTENNA = at(RECEIVER, Cause.PULSE_CUT), at(RECEIVER, Cause.ANTENNA_CUT)
_SERIAL, _NOISE = at(RECEIVER, Cause.SERIAL_CUT), at(RECEIVER, Cause.SERIAL_NOISY)
_STOPS_PULSE = RESTARTS + _PULSE + _ANTENNA  # with no messages, each looks like a receiver that is off


class Sign(Enum):
    DARK = auto()  # no packets
    NO_PULSE = auto()  # but messages, with satellites in view
    NO_PULSE_OR_FIX = auto()  # messages that may or may not have those
    NO_RECEIVER = auto()
    NO_FIX = auto()
    NO_MESSAGE = auto()
    UNMARKED = auto()  # for no reason that is shown
    UPSET = auto()  # the same, with stray pulses
    RELABELLED = auto()  # the same, with messages that break the count of the pulses
    UNUSABLE = auto()  # the receiver is heard clearly, but names no pulse


def fiber_suspects(slave: str) -> Suspects:
    return at(slave, Cause.FIBER_CUT) + at(output_of(slave), Cause.OUTPUT_DEAD)


def _widen(silence: Symptom, beside: Sign | None) -> None:
    """Next to the sign of one cut cable, a silent receiver may be that cable and another fault."""
    more = _SERIAL if beside == Sign.NO_PULSE else _STOPS_PULSE if beside == Sign.NO_MESSAGE else ()
    silence.suspects += tuple(each for each in more if each not in silence.suspects)


class Outage:
    """The stages of one fault are one symptom: a receiver that restarts is silent, and then has no fix."""

    def __init__(self, log: list[Symptom], unit: str) -> None:
        self._log, self._unit = log, unit
        self.sign: Sign | None = Sign.UNMARKED  # None while marks come
        self._symptom: Symptom | None = None
        self._since: int | None = None  # of this sign
        self._shown = 0  # for how long the symptom's own sign has been seen
        self._after_marks = False
        self._blind = 0  # until when this stream last could not show the receiver
        self._hidden = False  # some of the symptom fell in such a time
        self._before: Sign | None = None  # the sign that this one followed
        self._silence: Symptom | None = None  # the receiver's latest, unless it was then heard to start

    def interrupt(self, since: int, time: int) -> None:
        """The stream showed nothing between these times."""
        self._blind, self._hidden = time, True
        if (symptom := self._symptom) and not symptom.cut:
            symptom.cut, symptom.shown = True, max(symptom.shown, since)

    def restart(self) -> None:
        """A board that has just started has no marks for a while."""
        if self._symptom is None:
            self.sign, self._since = Sign.UNMARKED, None

    def marks(self, time: int, sees_locking: bool, sound: bool = False) -> None:
        """`sees_locking` says that this stream would have shown a Master that started again, and `sound`
        that the receiver has just been heard with a fix."""
        if self.sign == Sign.DARK and self._symptom and sees_locking and not self._symptom.cut:
            self._symptom.suspects = fiber_suspects(self._unit)
        if self.sign == Sign.NO_PULSE and self._symptom and sound and not self._hidden:
            self._symptom.suspects = _PULSE
        self._close(time)
        self.sign = None

    def was_brief(self) -> None:
        """Before `marks`: so few were missed that a Master which had started again would not be back."""
        if self.sign == Sign.UNMARKED and self._symptom and self._after_marks:
            self._symptom.suspects = tuple(dict.fromkeys(LABEL_STEP + self._symptom.suspects))

    def see(self, sign: Sign, since: int, time: int, step: int, exact: bool = True) -> None:
        """`sign` was first due at `since`, and stands for `step` ns: roughly, unless `exact`."""
        before, symptom = self.sign, self._symptom
        if self._since is None:
            self._since, self._blind = since, time if before else self._blind
        if sign == Sign.DARK and before != Sign.DARK:
            self.interrupt(since, time)
        if sign == Sign.UNMARKED and before in (Sign.UPSET, Sign.RELABELLED):
            sign = before
        if sign == before:
            self._shown += step
        elif symptom and self._is_later_stage(sign, time):
            symptom.shown, symptom.cut, self._silence = time, False, None
            return
        elif sign == Sign.UNUSABLE and before in (Sign.NO_MESSAGE, Sign.UNMARKED) and self._is_new(step):
            self.sign = sign
        elif symptom and self._is_restart(sign, step):
            self.sign, self._shown, self._after_marks = sign, step, False
        else:
            self._close(since)
            if (silence := self._silence) and since - (silence.end or 0) < 5 * step // 2:
                _widen(silence, sign)
            self._hidden, self._before = since - self._blind < 3 * step // 2, before
            self.sign, self._since, self._shown, self._after_marks = sign, since, step, before is None
            self._after_marks &= not self._hidden
            if sign == Sign.UNMARKED and before not in (None, Sign.DARK):
                return
            self._open(since)
        if self._symptom is None:
            if time - self._since <= _RECOVERY and sign != Sign.UNUSABLE:
                return
            self._open(self._since)
        self._judge(sign, time, step, exact)

    def _is_later_stage(self, sign: Sign, time: int) -> bool:
        if self.sign == Sign.NO_RECEIVER and sign in (Sign.NO_FIX, Sign.NO_PULSE_OR_FIX):
            return time - (self._since or time) - self._shown < _LONGEST_START
        return self.sign == Sign.NO_FIX and sign == Sign.NO_PULSE_OR_FIX

    def _is_new(self, step: int) -> bool:
        """Whether the present sign has shown for too short a time to be told from unusable messages."""
        return self.sign == Sign.UNMARKED or self._shown <= 3 * step

    def _is_restart(self, sign: Sign, step: int) -> bool:
        """A receiver that stops between two pulses was still heard in that period."""
        just_begun = self.sign in (Sign.NO_PULSE, Sign.NO_PULSE_OR_FIX) and self._shown <= step
        if sign == Sign.NO_FIX:
            return just_begun or self.sign == Sign.NO_PULSE_OR_FIX
        return just_begun and sign == Sign.NO_RECEIVER

    def _open(self, start: int) -> None:
        self._symptom = Symptom(self._unit, (), start)
        self._log.append(self._symptom)

    def _close(self, time: int) -> None:
        if symptom := self._symptom:
            symptom.end = max(min(time, symptom.shown) if symptom.cut else time, symptom.start)
            if self.sign == Sign.NO_RECEIVER:
                if symptom.slight and not self._hidden:
                    symptom.suspects = RESTARTS[:1]
                    _widen(symptom, self._before)
                symptom.slight = False
        self._symptom = None

    def _judge(self, sign: Sign, time: int, step: int, exact: bool) -> None:
        symptom, unit = self._symptom, self._unit
        assert symptom
        length, few = time - symptom.start, self._shown <= 2 * step
        symptom.shown, symptom.cut = time, False
        if sign == Sign.DARK:
            self._blind = time
            down = MASTER_DOWN[::-1] if length <= LONGEST_RESET else at(MASTER, Cause.MASTER_OFF)
            symptom.suspects, symptom.excuses = fiber_suspects(unit) + down, at(unit, Cause.FIBER_NOISY)
            symptom.blinds, symptom.slight = True, length < 5 * step // 2
        elif sign == Sign.NO_PULSE:
            symptom.suspects = _PULSE + RESTARTS * (self._shown <= step)
        elif sign == Sign.NO_PULSE_OR_FIX:
            symptom.suspects = _PULSE + _ANTENNA + RESTARTS
        elif sign == Sign.NO_RECEIVER:
            brief = self._shown <= LONGEST_RESET
            symptom.suspects, symptom.slight = RESTARTS[::-1] if brief else RESTARTS[1:], brief and exact
            self._silence = symptom
            _widen(symptom, self._before)
        elif sign == Sign.NO_FIX:
            symptom.suspects = _ANTENNA + RESTARTS * (not self._after_marks)
        elif sign == Sign.NO_MESSAGE:
            symptom.suspects = _SERIAL if unit == MASTER else _SERIAL + _NOISE + UNUSABLE
            symptom.excuses = UPSTREAM[:-1] if few else LABEL_STEP
        elif sign == Sign.UNUSABLE:
            symptom.suspects = UNUSABLE
            symptom.excuses = ()
        elif sign == Sign.RELABELLED:
            symptom.suspects = LABEL_STEP
        elif unit != MASTER:
            symptom.suspects = UPSTREAM
        elif sign == Sign.UNMARKED and length <= _LEAP:
            symptom.suspects = RELOCK
        else:
            symptom.suspects = RESTARTS[:1] + _PULSE + _NOISE
