"""Coarse Time from boards that keep only 32 bits of it, which wrap on 2027-08-16."""

from ..formats.link import COARSE_HZ

WRAP = 1 << 32
NEAR_WRAP = 90 * 86400 * COARSE_HZ  # a fall from this close below the wrap to this close above 0 is one


class Unwrapper:
    """`wrapped` says that the stream has passed the wrap."""

    def __init__(self, wrapped: bool) -> None:
        self.wrapped, self._last = wrapped, 0

    def shift(self, coarse: int, counting: bool, sound: bool) -> int:
        """What to add to a label. 0 is no label, unless ticks are `counting` from it."""
        if not (coarse or counting):
            return 0
        wraps = coarse < NEAR_WRAP and WRAP - NEAR_WRAP < self._last < WRAP
        shift = WRAP * (coarse < WRAP // 2 and (self.wrapped or wraps))
        if sound:
            self.wrapped, self._last = self.wrapped or wraps, coarse
        return shift
