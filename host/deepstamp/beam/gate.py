"""Decides from the accelerator's messages until when a detector may calibrate. It does no I/O."""

import time
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from ..errors import InputError
from .message import Period, RejectedError, check_key

MAX_DELAY_NS = 100_000_000
LONGEST_MAX_DELAY_NS = 10_000_000_000
CLOCK_TOLERANCE_NS = 20_000_000
# The clocks are taken to disagree while this many of the latest signed messages came from the future.
_FROM_FUTURE = 2
_LATEST = 10


class Now(NamedTuple):
    """A reading of both of a computer's clocks."""

    unix_ns: int
    monotonic_ns: int

    @classmethod
    def read(cls) -> Self:
        return cls(time.time_ns(), time.monotonic_ns())


@dataclass(frozen=True)
class Decision:
    """What the gate said `at` a moment. Calibration is allowed for `valid_ns` from then, and no longer.

    `free_until_unix_ns` is how far the permission will be renewed if messages keep coming.
    """

    at: Now
    reason: str
    valid_ns: int = 0
    free_until_unix_ns: int | None = None
    destination: str | None = None

    @property
    def until_unix_ns(self) -> int | None:
        """When calibration must have stopped, or None if it is not allowed."""
        return self.at.unix_ns + self.valid_ns if self.valid_ns else None

    def remaining_ns(self, now: Now | None = None) -> int:
        """How much longer calibration is allowed, by the wall or the monotonic clock, whichever is less."""
        now = now or Now.read()
        passed = max(now.unix_ns - self.at.unix_ns, now.monotonic_ns - self.at.monotonic_ns)
        return max(self.valid_ns - passed, 0)

    def line(self) -> dict[str, Any]:
        """The decision as the JSON object that `deepstamp beam gate` prints."""
        return {
            "state": "calibrate" if self.valid_ns else "take_data",
            "reason": self.reason,
            "unix_ns": self.at.unix_ns,
            "until_unix_ns": self.until_unix_ns,
            "free_until_unix_ns": self.free_until_unix_ns,
            "destination": self.destination,
        }


class Gate:
    """Allows calibration only in cycles for the destinations named `free`, on messages signed with `key`.

    A message must arrive within `max_delay_ns` of its period's start, and a permission ends that long
    before its cycle does. So it is over in time if *either* the two clocks agree to `max_delay_ns` *or*
    the message took no longer than that. A message may be dated up to `clock_tolerance_ns` in the future.

    By default a permission also ends when the next message is overdue. With `whole_cycle`, one message
    grants the rest of its cycle. With `interruptible`, for a machine that may cut a cycle short, it grants
    only its own period. `cycles_cut_short` counts the announced cycles that a later message contradicted;
    after the first, a `whole_cycle` gate acts as an `interruptible` one.
    """

    def __init__(
        self,
        key: bytes,
        free: Iterable[str],
        *,
        max_delay_ns: int = MAX_DELAY_NS,
        clock_tolerance_ns: int = CLOCK_TOLERANCE_NS,
        interruptible: bool = False,
        whole_cycle: bool = False,
    ) -> None:
        self._key = check_key(key)
        self._free = frozenset([free] if isinstance(free, str) else free)
        if not self._free:
            raise InputError(
                "--free names no destination, so the gate would never open; write it as in NORTH,LHC"
            )
        if not 0 < max_delay_ns <= LONGEST_MAX_DELAY_NS:
            raise InputError("--max-delay must be more than 0 and at most 10s")
        if not 0 <= clock_tolerance_ns <= max_delay_ns:
            raise InputError(
                f"--clock-tolerance is {clock_tolerance_ns / 1e6:g}ms; it must be from 0 to --max-delay, "
                f"which is {max_delay_ns / 1e6:g}ms"
            )
        if interruptible and whole_cycle:
            raise InputError(
                "give --whole-cycle or --interruptible, not both: "
                "a whole cycle can be granted only if the accelerator never cuts one short"
            )
        self._max_delay = max_delay_ns
        self._tolerance = clock_tolerance_ns
        self._interruptible = interruptible
        self._whole_cycle = whole_cycle
        self._newest: Period | None = None
        self._from_future: deque[bool] = deque(maxlen=_LATEST)
        self._decision = Decision(Now(0, 0), "silence")
        self._heard_ns = 0  # for how long after the decision the next message is not yet overdue
        self.reasons: Counter[str] = Counter()
        self.cycles_cut_short = 0

    def receive(self, datagram: bytes, now: Now | None = None) -> Decision:
        """Judges a datagram. Anything but a fresh, signed message of a free cycle shuts the gate."""
        now = now or Now.read()
        try:
            period, sent = Period.unpack(datagram, self._key)
            self._check(period, sent, now)
        except RejectedError as error:
            decision, self._heard_ns = Decision(now, str(error)), 0
        else:
            period_end = period.start_unix_ns + period.length_ns
            self._heard_ns = period_end + self._max_delay - now.unix_ns
            end = period_end if self._interruptible else period.cycle_end_unix_ns
            free_until = end - self._max_delay - max(sent - now.unix_ns, 0)
            if self._whole_cycle and period.destination in self._free:
                self._heard_ns = max(self._heard_ns, free_until - now.unix_ns)
            valid = min(free_until - now.unix_ns, self._heard_ns)
            if period.destination not in self._free:
                decision = Decision(now, "beam", destination=period.destination)
            elif valid <= 0:
                decision = Decision(now, "expired", destination=period.destination)
            else:
                decision = Decision(now, "free", valid, free_until, period.destination)
        self._decision = decision
        self.reasons[decision.reason] += 1
        return decision

    def decide(self, now: Now | None = None) -> Decision:
        """The last decision while it holds, and then one to take data."""
        now, last = now or Now.read(), self._decision
        passed = now.monotonic_ns - last.at.monotonic_ns
        if last.valid_ns and abs(now.unix_ns - last.at.unix_ns - passed) > self._max_delay:
            reason = "clocks"  # this computer's was stepped, or it slept
        elif self._heard_ns and passed >= self._heard_ns:
            reason = "silence"
        elif last.valid_ns and not last.remaining_ns(now):
            reason = "expired"
        else:
            return last
        self._heard_ns = self._heard_ns - passed if reason == "expired" else 0
        self._decision = Decision(now, reason)
        return self._decision

    def _check(self, period: Period, sent: int, now: Now) -> None:
        from_future = sent > now.unix_ns + self._tolerance
        if from_future:
            self._from_future.append(True)
        if from_future or sent < period.start_unix_ns - self._tolerance:
            raise RejectedError("clocks")  # and not remembered: a date far ahead would shut out all others
        if self._newest:
            if period.start_unix_ns == self._newest.start_unix_ns:
                raise RejectedError("repeated")
            if period.start_unix_ns < self._newest.start_unix_ns:
                raise RejectedError("reordered")
            if _cuts_short(period, self._newest):
                self.cycles_cut_short += 1
                if self._whole_cycle:
                    self._whole_cycle = False
                    self._interruptible = True
        self._newest = period
        self._from_future.append(False)
        if now.unix_ns - period.start_unix_ns > self._max_delay:
            raise RejectedError("late")
        if sum(self._from_future) >= _FROM_FUTURE:
            raise RejectedError("clocks")  # to a clock that is behind, a stalled message looks fresh


def _cuts_short(period: Period, earlier: Period) -> bool:
    """Whether `period` contradicts the rest of the cycle that the `earlier` one announced."""
    announced_end = earlier.cycle_end_unix_ns - earlier.length_ns // 2  # a control system's dates may jitter
    if period.start_unix_ns >= announced_end:
        return False
    return period.destination != earlier.destination or period.cycle_end_unix_ns < announced_end
