"""Decides which marks may set a clock. docs/tasks/refclock.md has the rules."""

from collections import deque
from statistics import median

from ...clock.labels import TRIAL_NS
from ...formats.timing import MAX_RATE
from ...raw.host_clock import AGREEING_MARKS
from ...time.scales import NS

_PROMPT_NS = 20_000_000  # a mark may be held up for this much longer than the quickest of its neighbours
_AGREEING_NS = NS // 4
_OUTAGE_NS = 10 * NS  # with no mark. A receiver learns nothing then, so it is no part of a trial


class Judge:
    """Follows the labels against a *steady* clock: one that nothing sets or steers.

    Attributes:
        problem: why the labels are in doubt; empty if they are not
    """

    def __init__(self, trial_ns: int = TRIAL_NS) -> None:
        self.problem = ""
        self._trial_ns = trial_ns
        self._leads_ns = deque[int](maxlen=AGREEING_MARKS)  # the latest labels, less the steady clock
        self._lead_ns = 0  # of the last mark that was judged
        self._judged_ns: int | None = None  # its time on the steady clock
        self._error_ns = 0  # by which the labels are ahead of the trusted ones
        self._trial_ends_ns: int | None = None

    def admits(self, gps_ns: int, steady_ns: int, offset_ns: int, period_ns: int) -> bool:
        """Whether a mark came promptly and has a trusted label, which is `offset_ns` ahead of the host."""
        lead_ns = gps_ns - steady_ns
        self._leads_ns.append(lead_ns)
        held_up_ns = max(self._leads_ns) - min(lead_ns, median(self._leads_ns))
        if len(self._leads_ns) < AGREEING_MARKS or held_up_ns > _PROMPT_NS:
            return False
        self._follow(lead_ns, steady_ns, offset_ns, period_ns)
        if self._trial_ends_ns is not None and (
            steady_ns >= self._trial_ends_ns or abs(offset_ns) < _AGREEING_NS
        ):
            self._trial_ends_ns = None
            self.problem = ""
        return not self.problem

    def _follow(self, lead_ns: int, steady_ns: int, offset_ns: int, period_ns: int) -> None:
        pause_ns = 0 if self._judged_ns is None else abs(steady_ns - self._judged_ns)
        is_measured = self._judged_ns is not None and pause_ns * MAX_RATE < period_ns / 4
        if self._trial_ends_ns is not None and pause_ns > _OUTAGE_NS:
            self._trial_ends_ns += pause_ns
        step_ns = round((lead_ns - self._lead_ns) / period_ns) * period_ns
        self._lead_ns = lead_ns
        self._judged_ns = steady_ns
        if is_measured and not step_ns:
            return
        if abs(offset_ns) < period_ns / 4:  # such a sample cannot move the clock to another label
            self._error_ns = 0
        elif is_measured and self._trial_ends_ns is None:
            self._error_ns += step_ns
        elif not self._error_ns:
            self._begin_trial(steady_ns, offset_ns)
            return
        self._trial_ends_ns = None
        self.problem = ""
        if self._error_ns:
            self.problem = (
                f"the labels have stepped by {self._error_ns / NS:+g} s; check the receiver, and if the new "
                "ones are right, start refclock again"
            )

    def _begin_trial(self, steady_ns: int, offset_ns: int) -> None:
        self._trial_ends_ns = steady_ns + self._trial_ns
        self.problem = (
            f"the labels are {abs(offset_ns) / NS:.1f} s {'ahead of' if offset_ns > 0 else 'behind'} this "
            f"computer's clock, so they must first last for {self._trial_ns / NS:g} s"
        )
