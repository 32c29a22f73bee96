"""The receivers' protocols, and the earliest date that a Master believes. See docs/tasks/receivers.md."""

from datetime import date, timedelta
from enum import StrEnum

from ..errors import InputError
from . import link

COARSE_ZERO = date(1980, 1, 6) + timedelta(weeks=link.EPOCH_WEEK)
ROLLOVER_COARSE = 1024 * link.WEEK_MS // link.MS_PER_COARSE

RECEIVER_BAUDS = (4800, 2_000_000)  # the least and the most


class Protocol(StrEnum):
    SBF = "sbf"
    UBX = "ubx"
    NMEA = "nmea"

    @property
    def forgetful(self) -> bool:
        """Whether a power cut can undo the pulse's set-up: the Master sets a u-blox up only in its RAM."""
        return self == Protocol.UBX

    def setup(self, assumed: link.Setup) -> link.Setup:
        """The pulse set-up to go by at first. Only a Septentrio can pulse on its own clock."""
        if self == Protocol.SBF:
            return assumed
        if assumed == link.Setup.RECEIVER:
            raise InputError(
                f"--pulse-on receiver needs the clock bias of SBF, but the receiver speaks {self.upper()}; "
                "put its pulse on satellite time"
            )
        return link.Setup.GNSS_UNCORRECTED


def first_label(day: date) -> int:
    """Coarse Time as a day begins; negative before 2014-01-05."""
    return (day - COARSE_ZERO) // timedelta(milliseconds=link.MS_PER_COARSE)
