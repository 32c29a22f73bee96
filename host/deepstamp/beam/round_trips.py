"""What a network test found, and the limit on a message's delay that follows from it. It does no I/O."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..stats.arrays import Integers, Mask
from .gate import CLOCK_TOLERANCE_NS, LONGEST_MAX_DELAY_NS

LOST = -1
MS = 1_000_000
# A gate gives up its longest delay in every free cycle. Waiting for rare stalls would cost more than it won.
_STALL_NS = 250 * MS
_COVERED = 0.999
_ROUNDED_TO_NS = 10 * MS
_POOR_SHARE = 0.01


@dataclass(frozen=True, kw_only=True)
class RoundTrips:
    """The result of `probe_network`. Each array has one entry for each probe, in the order sent.

    `sent_unix_ns` is when the probe left, by the near clock, and `echo_unix_ns` when it was answered, by the
    far clock. `round_trip_ns` is -1 for a probe that was lost. `repeated` counts replies that came again.
    """

    sent_unix_ns: Integers
    round_trip_ns: Integers
    echo_unix_ns: Integers
    repeated: int = 0

    @property
    def answered(self) -> Mask:
        """True for each probe whose reply came, however late."""
        return np.not_equal(self.round_trip_ns, LOST)

    @property
    def late_after_ns(self) -> int:
        """A round trip longer than this is late: it is the median plus 250 ms."""
        return int(np.median(self.round_trip_ns[self.answered])) + _STALL_NS

    @property
    def late(self) -> Mask:
        """True for each probe whose round trip was longer than `late_after_ns`."""
        return self.round_trip_ns > self.late_after_ns

    @property
    def max_delay_ns(self) -> int:
        """The `max_delay_ns` to give a `Gate` on this network.

        It is the round trip that 99.9% of the replies that were not late kept to, plus the gate's default
        clock tolerance, rounded up to 10 ms. A gate's message goes one way only, but the test cannot tell
        how a round trip divides between the two ways, so all of it is allowed for.
        """
        usual_ns = self.round_trip_ns[self.answered & ~self.late]
        needed_ns = int(np.quantile(usual_ns, _COVERED, method="higher")) + CLOCK_TOLERANCE_NS
        return min(-(-needed_ns // _ROUNDED_TO_NS) * _ROUNDED_TO_NS, LONGEST_MAX_DELAY_NS)

    def clock_offset_ns(self) -> tuple[int, int]:
        """The far clock minus the near one during the fastest round trip, and the most that it is off by."""
        answered = np.flatnonzero(self.answered)
        fastest = answered[np.argmin(self.round_trip_ns[answered])]
        half_ns = int(self.round_trip_ns[fastest]) // 2
        return int(self.echo_unix_ns[fastest]) - int(self.sent_unix_ns[fastest]) - half_ns, half_ns

    def table(self) -> dict[str, NDArray[Any]]:
        """The columns `probe`, `unix_ns`, `round_trip_ms` (NaN if lost) and `status`: ok, late or lost."""
        status = np.full(len(self.round_trip_ns), "ok", object)
        status[self.late] = "late"
        status[~self.answered] = "lost"
        return {
            "probe": np.arange(len(status)),
            "unix_ns": self.sent_unix_ns,
            "round_trip_ms": np.where(self.answered, self.round_trip_ns / MS, np.nan).round(3),
            "status": status,
        }

    def summary(self) -> dict[str, Any]:
        """The counts and figures that `deepstamp beam probe --json` prints. Times are in ms."""
        times_ms = self.round_trip_ns[self.answered] / MS
        offset_ns, bound_ns = self.clock_offset_ns()
        return {
            "sent": len(self.round_trip_ns),
            "answered": len(times_ms),
            "lost": len(self.round_trip_ns) - len(times_ms),
            "late": int(np.count_nonzero(self.late)),
            "repeated": self.repeated,
            "min_ms": float(times_ms.min()),
            "median_ms": float(np.median(times_ms)),
            "p99_ms": float(np.quantile(times_ms, 0.99, method="inverted_cdf")),
            "max_ms": float(times_ms.max()),
            "late_after_ms": self.late_after_ns / MS,
            "clock_offset_ms": offset_ns / MS,
            "clock_offset_bound_ms": bound_ns / MS,
            "max_delay_ms": self.max_delay_ns // MS,
            "warnings": self._warnings(),
        }

    def _warnings(self) -> list[str]:
        warnings = []
        missed = np.mean(~self.answered | (self.round_trip_ns > self.max_delay_ns))
        if missed > _POOR_SHARE:
            warnings.append(
                f"{missed:.1%} of the probes were lost or took more than {self.max_delay_ns // MS} ms. "
                "A gate stays safe on this network, but may grant that much less of the free time"
            )
        offset_ns, bound_ns = self.clock_offset_ns()
        if abs(offset_ns) > max(bound_ns, CLOCK_TOLERANCE_NS):
            warnings.append(
                f"the echo's clock is about {abs(offset_ns) / MS:.0f} ms "
                f"{'ahead of' if offset_ns > 0 else 'behind'} this computer's. Synchronise both with NTP: "
                "a gate refuses messages while the two clocks disagree"
            )
        return warnings
