"""Has a receiver hold its antenna's position, so that it solves for time alone.

See docs/tasks/receivers.md.
"""

import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum

from ..errors import InputError
from ..formats import ubx, ubx_setup
from ..formats.options import within
from ..formats.position import Position
from .own_position import compare, septentrio_fix, ublox_fix
from .receiver import Command, send

DEFAULT_SURVEY_S = 86_400  # the satellites' geometry and the ionosphere repeat each day
DEFAULT_ACCURACY_M = 2.0
_SURVEY_LIMITS_S = (60, 7 * 86_400)
# A u-blox adds this to its time's stated error, and a Master takes no time that is rated worse than 100 ns.
_ACCURACY_LIMITS_M = (0.01, 10)

_TMODE2 = 0x063D  # generation 8
# The CFG-TMODE keys of generation 9. Its accuracies are in 0.1 mm.
_MODE = 0x20030001
_POSITION_TYPE = 0x20030002  # 0 for X, Y and Z
_XYZ_CM = (0x40030003, 0x40030004, 0x40030005)
_XYZ_REST = (0x20030006, 0x20030007, 0x20030008)  # what lies under a centimetre
_FIXED_ACCURACY = 0x4003000F
_SURVEY_S = 0x40030010
_SURVEY_ACCURACY = 0x40030011

_NO_TIME_MODE = (
    "this module cannot survey or hold a position, as a timing module such as the M8T or F9T can; "
    "leave out --survey and --position"
)


class _Mode(IntEnum):
    """u-blox's codes, in both generations."""

    FREE = 0
    SURVEY = 1
    FIXED = 2


@dataclass(frozen=True, kw_only=True)
class TimeMode:
    """How a receiver gets its position: from a `survey`, as a given `position`, or else anew each second.

    A u-blox surveys for at least `survey_s`, and until it knows its position to `accuracy_m`. With a
    `position`, `accuracy_m` says how well that is known. None stands for the default of either.
    """

    survey: bool = False
    position: Position | None = None
    survey_s: int | None = None
    accuracy_m: float | None = None

    def __post_init__(self) -> None:
        if self.survey and self.position:
            raise InputError("--survey and --position exclude each other; give one")
        if self.survey_s is not None:
            if not self.survey:
                raise InputError("--survey-time is for a survey; give --survey too")
            within("--survey-time, in s,", self.survey_s, *_SURVEY_LIMITS_S)
        if self.accuracy_m is not None:
            if not (self.survey or self.position):
                raise InputError("--accuracy is that of a survey or a position; give --survey or --position")
            within("--accuracy, in m,", self.accuracy_m, *_ACCURACY_LIMITS_M)

    @property
    def purpose(self) -> str:
        """What it asks of the receiver, in words."""
        if self.position:
            return f"hold the position {self.position}, with the height above the WGS 84 ellipsoid"
        return (
            "survey the position, and then hold it" if self.survey else "find the position anew each second"
        )


def _septentrio(mode: TimeMode) -> list[Command]:
    if mode.survey_s is not None or mode.accuracy_m is not None:
        raise InputError("a Septentrio takes neither --survey-time nor --accuracy; leave them out")
    if mode.position is None:
        return [Command.of_text(mode.purpose, f"setPVTMode, {'Static' if mode.survey else 'Rover'}, , auto")]
    xyz = ", ".join(f"{metres:.3f}" for metres in mode.position.xyz_m)
    return [
        Command.of_text("store the position", f"setStaticPosCartesian, Cartesian1, {xyz}, WGS84"),
        Command.of_text(mode.purpose, "setPVTMode, Static, , Cartesian1"),
    ]


def _centimetres(position: Position) -> list[int]:
    return [round(100 * metres) for metres in position.xyz_m]


def _ublox8(mode: TimeMode) -> bytes:
    def frame(
        code: _Mode,
        xyz_cm: Sequence[int] = (0, 0, 0),
        fixed_mm: int = 0,
        seconds: int = 0,
        survey_mm: int = 0,
    ) -> bytes:
        return ubx.frame(_TMODE2, struct.pack("<B3x3i3I", code, *xyz_cm, fixed_mm, seconds, survey_mm))

    accuracy_mm = round(1000 * (mode.accuracy_m or DEFAULT_ACCURACY_M))
    if mode.position:
        return frame(_Mode.FIXED, xyz_cm=_centimetres(mode.position), fixed_mm=accuracy_mm)
    if mode.survey:
        return frame(_Mode.SURVEY, seconds=mode.survey_s or DEFAULT_SURVEY_S, survey_mm=accuracy_mm)
    return frame(_Mode.FREE)


def _ublox9(mode: TimeMode) -> bytes:
    accuracy = round(10_000 * (mode.accuracy_m or DEFAULT_ACCURACY_M))
    values: dict[int, int] = {_MODE: _Mode.FREE}
    if mode.position:
        values = {_MODE: _Mode.FIXED, _POSITION_TYPE: 0, _FIXED_ACCURACY: accuracy}
        values |= zip(_XYZ_CM, _centimetres(mode.position), strict=True)
        values |= dict.fromkeys(_XYZ_REST, 0)
    elif mode.survey:
        values = {
            _MODE: _Mode.SURVEY,
            _SURVEY_S: mode.survey_s or DEFAULT_SURVEY_S,
            _SURVEY_ACCURACY: accuracy,
        }
    return ubx_setup.set_values(values)


def _commands(model: str, mode: TimeMode) -> list[Command]:
    if model == "septentrio":
        return _septentrio(mode)
    frame = _ublox8(mode) if model == "ublox8" else _ublox9(mode)
    return [Command(mode.purpose, frame, refusal=_NO_TIME_MODE)]


def _stages(model: str, wanted: Sequence[Command], mode: TimeMode) -> tuple[list[Command], list[Command]]:
    """The commands that leave the receiver finding its own position, and those that follow them.

    A receiver that holds a position would only repeat it if asked, and would not begin a new survey.
    """
    *settings, save = wanted
    hold = _commands(model, mode) if mode.survey or mode.position else []
    return [*settings, *_commands(model, TimeMode())], [*hold, save]


def with_time_mode(model: str, wanted: Sequence[Command], mode: TimeMode) -> list[Command]:
    """A model's set-up, `wanted`, with the commands for this mode before the last, which saves all."""
    before, after = _stages(model, wanted, mode)
    return before + after


def send_checked(
    port: str,
    baud: int,
    model: str,
    wanted: Sequence[Command],
    mode: TimeMode,
    done: Callable[[Command], None],
) -> str:
    """Sends those commands, but holds and saves `mode.position` only if the receiver finds itself near it.

    Returns a line that says how near.
    """
    assert mode.position is not None
    before, after = _stages(model, wanted, mode)
    baud = send(port, baud, before, done)
    if model == "septentrio":
        fix = septentrio_fix(port, baud)
        send(port, baud, [command for command in wanted if command.name == b"setSBFOutput"])
    else:
        fix = ublox_fix(port, baud)
    agreement = compare(mode.position, fix)
    send(port, baud, after, done)
    return agreement
