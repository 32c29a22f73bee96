"""The rate, the losses and the state of each of a Slave's channels."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from ...formats.records import CHANNELS
from ...site import Channel, SlaveSite
from .. import words
from ..observation import Observation
from .rates import SHORTEST_WINDOW_S, Count, Limit, Tally

_STEADY = Count(100, 10.0)  # at least so many events, for so long, make a channel one that can stop
_LONGEST_PAUSE_S = 0.9  # among those
_FADING_S = 60.0  # for so long after those, stray events may still come, as while a high voltage falls
_STOPPED_S = 20.0


class ChannelState(StrEnum):
    """docs/tasks/monitor.md explains each."""

    OK = "ok"
    LOW = "low"
    HIGH = "high"
    STOPPED = "stopped"
    UNKNOWN = "unknown"
    DISABLED = "disabled"


@dataclass(frozen=True)
class ChannelView:
    """None is what is not known, or not stated. `events` and `lost` run from the monitor's start."""

    number: int
    name: str
    state: ChannelState
    problem: str  # why it is `low`, `high` or `stopped`
    rate_hz: float | None
    events: int
    lost: int | None
    min_rate_hz: float | None
    max_rate_hz: float | None

    @property
    def alarmed(self) -> bool:
        """Whether it is outside the rates that the site states."""
        return self.state in (ChannelState.LOW, ChannelState.HIGH)

    @property
    def title(self) -> str:
        """As in `channel 2 (muon veto)`."""
        return f"channel {self.number} ({self.name})" if self.name else f"channel {self.number}"


class _ChannelHealth:
    def __init__(self, number: int, stated: Channel, enabled: bool) -> None:
        self.events = 0
        self.lost = 0
        self._number = number
        self._stated = stated
        self._enabled = enabled
        self._recent = Tally(step_s=0.5, reach_s=SHORTEST_WINDOW_S)
        self._least = Limit(stated.min_rate_hz, is_least=True) if stated.min_rate_hz else None
        self._most = Limit(stated.max_rate_hz, is_least=False) if stated.max_rate_hz else None
        self._spell = Count(0, 0.0)  # the latest events that had no pause among them
        self._pause_s = 0.0  # since the latest event
        self._steady: Count | None = None  # the latest spell that was steady
        self._fading_s = 0.0  # from its end to the latest event

    def add(self, count: Count, complete: bool) -> None:
        """If the count is not `complete`, it can show that the rate is too high, but not too low."""
        self._recent.add(count)
        if self._most:
            self._most.add(count)
        if self._least and complete:
            self._least.add(count)
        if count.events:
            if self._pause_s > _LONGEST_PAUSE_S:
                self._spell = Count(0, 0.0)
            seconds = count.seconds + min(self._pause_s, _LONGEST_PAUSE_S)
            self._spell = Count(self._spell.events + count.events, self._spell.seconds + seconds)
            self._fading_s += self._pause_s + count.seconds
            self._pause_s = 0.0
            if self._spell.events >= _STEADY.events and self._spell.seconds >= _STEADY.seconds:
                self._steady = self._spell
                self._fading_s = 0.0
        elif complete:
            self._pause_s += count.seconds

    def view(self, counting: bool, shows_losses: bool) -> ChannelView:
        recent = self._recent.latest(SHORTEST_WINDOW_S)
        known = counting and recent.seconds > 0
        state, problem = self._judge(known)
        return ChannelView(
            number=self._number,
            name=self._stated.name,
            state=state,
            problem=problem,
            rate_hz=recent.events / recent.seconds if known else None,
            events=self.events,
            lost=self.lost if shows_losses else None,
            min_rate_hz=self._stated.min_rate_hz,
            max_rate_hz=self._stated.max_rate_hz,
        )

    def _judge(self, known: bool) -> tuple[ChannelState, str]:
        """An alarm that has begun stands while nothing is `known`, since nothing shows it to be over."""
        stated = self._stated
        if not self._enabled:
            return ChannelState.DISABLED, ""
        if self._most and (count := self._most.breach):
            return ChannelState.HIGH, _breach_in_words(count, "max_rate", stated.max_rate_hz)
        if self._least and (count := self._least.breach):
            return ChannelState.LOW, _breach_in_words(count, "min_rate", stated.min_rate_hz)
        steady = self._steady if self._fading_s <= _FADING_S else None
        if stated.min_rate_hz is None and steady and self._pause_s >= _STOPPED_S:
            before = words.rate(steady.events / steady.seconds)
            return ChannelState.STOPPED, f"no event for {words.duration(self._pause_s)}, after {before} Hz"
        return ChannelState.OK if known else ChannelState.UNKNOWN, ""


def _breach_in_words(count: Count, key: str, limit_hz: float | None) -> str:
    found = f"{words.rate(count.events / count.seconds)} Hz over" if count.events else "no event in"
    return f"{found} the last {words.duration(count.seconds)}, and {key} is {words.rate(limit_hz or 0)} Hz"


class Channels:
    """One Slave's channels.

    Rates are per second of the Slave's own count. So a stream that is silent, late or broken adds no time
    in which a channel could seem to have had no events.
    """

    def __init__(self, site: SlaveSite) -> None:
        self._listed = set(site.channels)
        self._shows_losses = False
        self._channels = [
            _ChannelHealth(
                number,
                site.channels.get(number, Channel()),
                enabled=site.settings is None or number in site.settings.enabled,
            )
            for number in range(CHANNELS)
        ]

    def see(self, seen: Observation) -> None:
        """Takes the Slave's next observation. A channel's known losses count in its rate."""
        if seen.events_by_channel is None:
            return
        self._shows_losses |= seen.lost_by_channel is not None
        losses: Sequence[int] = seen.lost_by_channel or (0,) * CHANNELS
        complete = seen.lost <= sum(losses)  # records do not say which channel lost an edge
        for channel, events, lost in zip(self._channels, seen.events_by_channel, losses, strict=True):
            channel.events += events
            channel.lost += lost
            if seen.counted_s is not None:
                channel.add(Count(events + lost, seen.counted_s), complete)

    def views(self, counting: bool) -> tuple[ChannelView, ...]:
        """Those that the site lists, or that have had an edge. `counting` says that counts still come."""
        return tuple(
            channel.view(counting, self._shows_losses)
            for number, channel in enumerate(self._channels)
            if number in self._listed or channel.events or channel.lost
        )
