"""One thing that one stream shows to be wrong, with every fault that could make it so."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from ...raw.folder import MASTER
from ..causes import Cause

SECOND = 10**9
RECEIVER = "receiver"
HOST = "host"
OUTPUTS = ("first output", "second output")
SOME_OUTPUT = "output"
_RECURRING = 10 * SECOND  # errors closer than this are one spell


class Suspect(NamedTuple):
    """A cause of None is no fault: the Master locks afresh by design, as at a leap second."""

    cause: Cause | None
    where: str


Suspects = tuple[Suspect, ...]


def at(where: str, *causes: Cause | None) -> Suspects:
    return tuple(Suspect(cause, where) for cause in causes)


RELOCK = at(RECEIVER, None)
RESTARTS = at(RECEIVER, Cause.RECEIVER_RESET, Cause.RECEIVER_OFF)
LABEL_STEP = at(RECEIVER, Cause.LABEL_STEP)
UNUSABLE = at(RECEIVER, Cause.MESSAGES_UNUSABLE)
MASTER_DOWN = at(MASTER, Cause.MASTER_RESET, Cause.MASTER_OFF)
UPSTREAM = (
    *MASTER_DOWN,
    *at(RECEIVER, Cause.PULSE_CUT, Cause.SERIAL_CUT, Cause.SERIAL_NOISY, Cause.ANTENNA_CUT),
    *RESTARTS,
    *LABEL_STEP,
    *UNUSABLE,
    *RELOCK,
)


def output_of(slave: str) -> str:
    """Which of the Master's outputs feeds it, where its name tells."""
    match = re.fullmatch(r"slave\d*(\d)", slave)
    return OUTPUTS[int(match[1]) % 2] if match else SOME_OUTPUT


def stalled(unit: str) -> Suspects:
    return Suspect(Cause.USB_STALL, unit), Suspect(Cause.USB_STALL, HOST)


@dataclass(slots=True, eq=False)
class Symptom:
    """`suspects` have the likeliest first. `excuses` would explain it too, but only other evidence can
    show them. It lasts while `end` is None, and for `linger` after that, since it may recur."""

    unit: str
    suspects: Suspects
    start: int
    end: int | None = None
    excuses: Suspects = ()
    otherwise: Suspects = ()  # what is left if other streams deny all of `suspects`
    proven: bool = False  # other streams may not show it, or only later, so they cannot deny it
    detail: str = ""  # a sentence for the finding, on how large it is
    blinds: bool = False  # meanwhile this stream cannot show other faults
    slight: bool = False  # so little that it may be the edge of another fault
    shown: int = 0  # when its stream last showed it, if it is an outage of the marks
    cut: bool = False  # its stream went blind at `end`, so it may have lasted longer
    linger: int = 0
    reopens: int = 0  # for so long after its end, it may turn out to have lasted
    reach: int = 0  # the end of its latest repeat that is no longer kept
    spent: bool = False  # it is explained for good, and only bears witness to others


class Recurring:
    """Errors that come and go. Up to `few` of them are slight, and have `excuses`."""

    def __init__(self, log: list[Symptom], unit: str, suspects: Suspects, excuses: Suspects) -> None:
        self._log = log
        self._unit = unit
        self._suspects = suspects
        self._excuses = excuses
        self._spell: Symptom | None = None
        self._count = 0

    def recurs(self, time: int) -> bool:
        """Whether an error at this time would belong to the latest spell."""
        return self._spell is not None and time - (self._spell.end or 0) <= _RECURRING

    def note(self, time: int, few: int, unseen: Suspects = ()) -> None:
        """`unseen` would give a few errors too, and this stream could not now show more of them."""
        spell = self._spell
        if spell is None or not self.recurs(time):
            self._spell = spell = Symptom(self._unit, self._suspects, time, linger=_RECURRING // 2)
            self._log.append(spell)
            self._count = 0
        self._count += 1
        spell.end, spell.slight = time, self._count <= few
        spell.suspects = self._suspects + unseen * spell.slight
        spell.excuses = self._excuses if spell.slight else ()
