"""Turns the running counters in statuses into the edges that were lost and held off in this stream."""

from ..formats import native
from ..formats.records import CHANNELS, CORE_HZ, Format
from ..formats.settings import FORMATS
from .frame_order import COUNTER
from .frame_scan import Frame

NATIVE = FORMATS.index(Format.NATIVE)
_ZEROS = dict.fromkeys((*native.LOST, *native.HELD), 0)


def at_power_up(frame: Frame) -> bool:
    return frame.header["sequence"] == 0 and frame.header["cycle"] < CORE_HZ // 10


class Losses:
    """`total` leaves out what monitoring records report, so that the two add up."""

    def __init__(self) -> None:
        self.total = 0
        self.lost, self.held = [0] * CHANNELS, [0] * CHANNELS
        self._last: dict[str, int] | None = None
        self._joining, self._counting = True, False
        self._replied: tuple[int, dict[str, int]] | None = None

    def interrupt(self, reset: bool) -> None:
        """After ASCII records or a reset, the next status is a first one even if that was lost."""
        self._joining = self._counting = False
        if reset:
            self._last = _ZEROS

    def rejoin(self) -> None:
        """The stream went back within a boot, so the next status is a new baseline."""
        self._last, self._joining, self._counting = None, True, False

    def add_reply(self, frame: Frame) -> None:
        self._replied = frame.header["boot"], frame.status()

    def add_status(self, frame: Frame, status: dict[str, int]) -> None:
        is_native = status["format"] == NATIVE
        unaccounted = (sum(status[name] for name in native.LOST) - status["accounted"]) % COUNTER
        if is_native and (status["first"] or not (self._counting or self._joining)):
            self.total += unaccounted
            if not status["accounted"]:  # otherwise, which channels the records reported is not known
                self._add(self.lost, native.LOST, status, self._last or _ZEROS)
            self._add(self.held, native.HELD, status, self._last or self._before(frame) or status)
        elif self._counting and self._last:
            self.total += self._add(self.lost, native.LOST, status, self._last)
            self._add(self.held, native.HELD, status, self._last)
            if not is_native:
                self.total -= unaccounted  # the next monitoring record has them
        self._last, self._joining, self._counting = status, False, is_native

    def _before(self, frame: Frame) -> dict[str, int] | None:
        if at_power_up(frame):
            return _ZEROS
        return self._replied[1] if self._replied and self._replied[0] == frame.header["boot"] else None

    @staticmethod
    def _add(totals: list[int], names: tuple[str, ...], now: dict[str, int], before: dict[str, int]) -> int:
        increments = [(now[name] - before[name]) % COUNTER for name in names]
        totals[:] = map(sum, zip(totals, increments, strict=True))
        return sum(increments)
