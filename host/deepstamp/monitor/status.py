"""What state a board is in, and whether its marks give true times."""

from enum import StrEnum

from ..decode.summary import BEFORE_BUILD
from ..formats.link import Scale, Setup, State
from .observation import Observation, Source, counted_periods


class Status(StrEnum):
    """Only `locked` is good. docs/reference/monitoring.md explains each."""

    LOCKED = "locked"
    WAITING = "waiting"
    MISSING = "missing"
    SILENT = "silent"
    UNREADABLE = "unreadable"
    OVERLOADED = "overloaded"
    NO_MARKS = "no-marks"
    NO_LINK = "no-link"
    NO_PULSE = "no-pulse"
    NO_MESSAGE = "no-message"
    NO_FIX = "no-fix"
    LOCKING = "locking"
    NO_RECEIVER = "no-receiver"
    PULSE_UNKNOWN = "pulse-unknown"
    OTHER_SCALE = "other-scale"
    NOT_GPS = "not-gps"
    BEFORE_BUILD = "before-build"
    WRONG_BOARD = "wrong-board"


# Nothing is broken in these states, so no finding shows them; but every event is flagged.
FALSE_TIME = {
    Status.BEFORE_BUILD: BEFORE_BUILD,
    Status.NOT_GPS: "a solo board counts from power-up until it hears a receiver; those times are not UTC",
    Status.OTHER_SCALE: "the receiver's time scale is not GPS, so times are off by the difference; "
    "run `deepstamp receiver setup`",
    Status.PULSE_UNKNOWN: (
        "the receiver does not say what its pulse follows, so times may be 0.5 ms off; run `deepstamp "
        "receiver setup`, or build the Master with --pulse-on"
    ),
}
PAPER_REFUSES = (
    "format `paper` takes no marks whose labels are UTC (NMEA), false, or of an unknown pulse, so events "
    "have no time; use `ascii` or `native`"
)
_SCALES: dict[int | None, Status] = {
    Scale.GPS: Status.LOCKED,
    Scale.UTC: Status.LOCKED,
    Scale.BUILT_IN: Status.NOT_GPS,
    Scale.BEFORE_BUILD: Status.BEFORE_BUILD,
}


def status_of(seen: Observation, state: State) -> Status:
    """The status of a board whose latest word is this observation, which shows this state."""
    if state != State.MARK:
        return Status[state.name]
    if seen.source == Source.PAPER:
        seconds, _ = counted_periods(seen.cycles or 0)
        return Status.LOCKED if seconds else Status.LOCKING
    if seen.source == Source.ASCII and seen.cycles is None:
        return Status.LOCKING  # its set-up and scale are those of a mark that never was, or is long past
    scale = _SCALES.get(seen.scale, Status.OTHER_SCALE)
    return Status.PULSE_UNKNOWN if scale == Status.LOCKED and seen.setup == Setup.UNKNOWN else scale


def paper_refuses(mark: Observation) -> bool:
    """Whether a Slave in that format passes over this mark of the Master's."""
    return mark.setup == Setup.UNKNOWN or (mark.scale or 0) >= Scale.BUILT_IN
