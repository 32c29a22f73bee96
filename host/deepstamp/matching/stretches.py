"""A stretch: the pulses of one unbroken DAQ clock, and the clock that is fitted to them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..events import Events
from ..stats.arrays import Floats
from ..time.scales import leap_table
from .clock import Clock
from .counter import DaqPulses
from .flags import MatchFlag
from .pairing import Pairing
from .search import ON_BEAT, Times, is_on_beat


def beat_ns(times: Times) -> int:
    """The interval of these times if most are about evenly spaced, as dithered ones are too; otherwise 0."""
    intervals = np.diff(times)
    usual = int(np.quantile(intervals, 0.5, method="lower"))
    return usual if usual > 0 and np.mean(np.abs(intervals / usual - 1) <= ON_BEAT) > 0.6 else 0


@dataclass(frozen=True)
class Stretch:
    """These `rows` of the DAQ's pulses, which read `daq`. With no `clock`, they could not be paired.

    `period_ns` is not 0 if the pulses repeat, so that their pairing needs a rough offset.
    """

    rows: Times
    daq: Times
    period_ns: float
    clock: Clock | None
    gps_ns: Times
    residual_ns: Floats

    @classmethod
    def fitted(cls, pairing: Pairing, pulses: DaqPulses, sync: Events, sigma_ns: Floats) -> "Stretch":
        daq = pulses.ns[pairing.rows]
        gps_ns = sync["gps_ns"][pairing.events]
        ps = sync["ps"][pairing.events]
        clock = None
        residual_ns = np.empty(0)
        if len(gps_ns):
            clock = Clock(daq, gps_ns, ps, sigma_ns[pairing.events], float(pulses.counter.tick_ns))
            whole_ns, rest_ns, _ = clock.at(daq)
            residual_ns = gps_ns - whole_ns + ps / 1000 - rest_ns
        return cls(
            rows=pairing.rows,
            daq=daq,
            period_ns=pairing.period_ns,
            clock=clock,
            gps_ns=gps_ns,
            residual_ns=residual_ns,
        )

    @property
    def gap_ns(self) -> int:
        """Pairs farther apart than this have a gap between them."""
        intervals = np.diff(self.daq)
        return int(3.5 * np.quantile(intervals, 0.85, method="lower")) if len(intervals) else 0

    @property
    def beat_ns(self) -> int:
        """The pulses' interval if most are about evenly spaced; otherwise 0."""
        return beat_ns(self.daq)

    def interval_flags(self) -> NDArray[np.uint32]:
        """The flags of the times before the first pair, between each two, and after the last."""
        intervals = np.diff(self.daq)
        flags = np.zeros(len(intervals), np.uint32)
        flags[intervals > self.gap_ns] |= MatchFlag.GAP.value
        if beat_ns := self.beat_ns:
            flags[~is_on_beat(intervals / beat_ns)] |= MatchFlag.IRREGULAR.value
        return np.pad(flags, 1, constant_values=MatchFlag.EXTRAPOLATED.value)

    def summary(self) -> dict[str, Any]:
        """Rows are counted from 1."""
        ends = {
            "first_row": int(self.rows[0]) + 1,
            "last_row": int(self.rows[-1]) + 1,
            "first_daq_ns": int(self.daq[0]),
            "last_daq_ns": int(self.daq[-1]),
        }
        if not self.clock:
            return {"paired_by": None, "pairs": 0, **ends}
        first, last = leap_table().to_unix(self.gps_ns[[0, -1]])[0].tolist()
        flags = self.interval_flags()
        return {
            "paired_by": "offset" if self.period_ns else "pattern",
            "pairs": len(self.daq),
            **ends,
            "first_unix_ns": first,
            "last_unix_ns": last,
            "rate_ppm": self.clock.rate_ppm,
            "residual_rms_ns": float(np.sqrt(np.mean(self.residual_ns**2))),
            "reading_sigma_ns": self.clock.reading_ns,
            "gaps": int(np.count_nonzero(flags & MatchFlag.GAP.value)),
            "irregular_intervals": int(np.count_nonzero(flags & MatchFlag.IRREGULAR.value)),
        }
