"""The pulses on a Slave's inputs."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from deepstamp.errors import InputError
from deepstamp.formats.records import CHANNELS
from deepstamp.tables import read_table

from ..signals import SECOND, Times, Trace
from .calendar import gps_from_unix

SPACING = 40_000  # the least between two random pulses on one channel
WIDTH = 20_000
MIN_GAP_NS = 10  # pulses in a file that are closer than this would be one pulse on a wire
MAX_EVENTS = 50_000_000


@dataclass(frozen=True)
class Events:
    """Rising edges in time order."""

    channels: NDArray[np.int64]
    times: Times

    def where(self, keep: NDArray[np.bool_]) -> "Events":
        return Events(self.channels[keep], self.times[keep])

    def followed_by(self, later: "Events") -> "Events":
        return Events(np.append(self.channels, later.channels), np.append(self.times, later.times))

    def trace(self, channel: int) -> Trace:
        rises = self.times[self.channels == channel]
        return Trace.pulses(rises, np.minimum(WIDTH, np.diff(rises, append=rises[-1:] + 2 * WIDTH) // 2))


def poisson(rng: np.random.Generator, rate: float, start: int, stop: int, inputs: int = CHANNELS) -> Events:
    """Random pulses at `rate` in all, on the channels 0 to `inputs` - 1."""
    expected = rate * max(stop - start, 0) / SECOND
    if expected > MAX_EVENTS:
        raise InputError(
            f"that is {expected:.3g} events; the most for one Slave is {MAX_EVENTS}. Lower --event-rate or "
            "--seconds"
        )
    times = np.sort(rng.integers(start, max(stop, start + 1), rng.poisson(expected)))
    channels = rng.integers(0, inputs, len(times))
    for channel in range(CHANNELS):  # a pulse that comes too soon waits
        mine = channels == channel
        ramp = np.arange(mine.sum()) * SPACING
        times[mine] = np.maximum.accumulate(times[mine] - ramp) + ramp
    order = np.argsort(times, kind="stable")
    return Events(channels[order], times[order])


def with_chatter(
    events: Events, rng: np.random.Generator, channel: int, rate: float, spans: Sequence[tuple[int, int]]
) -> Events:
    """With more random pulses on one channel, as from a discriminator that is set into the noise."""
    own = events.times[events.channels == channel]
    extra = np.concatenate([own[:0], *(poisson(rng, rate, *span).times for span in spans)])
    extra = extra[np.diff(extra, prepend=-SPACING) >= SPACING]
    extra = extra[np.searchsorted(own, extra - SPACING) == np.searchsorted(own, extra + SPACING)]
    times = np.concatenate([events.times, extra])
    order = np.argsort(times, kind="stable")
    return Events(np.append(events.channels, np.full(len(extra), channel))[order], times[order])


@dataclass(frozen=True)
class EventFile:
    """The rows of `--events`, in time order."""

    path: Path
    channels: NDArray[np.int64]
    gps_ns: NDArray[np.int64]
    ps: NDArray[np.int64]
    lines: NDArray[np.int64]

    def place(self, zero_gps_ns: int, stop: int) -> Events:
        since_ns = self.gps_ns - zero_gps_ns
        outside = (since_ns < 10**6) | (since_ns > stop // 1000)
        if outside.any():
            raise InputError(
                f"{self.path}, line {self.lines[outside][0]}: the event is "
                f"{since_ns[outside][0] / 1e9:.3f} s from the start of a run of {stop / SECOND:.3f} s; "
                "change --start or --seconds"
            )
        return Events(self.channels, since_ns * 1000 + self.ps)


def read_events(path: Path, inputs: int = CHANNELS) -> EventFile:
    """The events for a Slave with the channels 0 to `inputs` - 1."""
    table = read_table(path, ("channel", "unix_ns"), ("ps",))
    table.setdefault("ps", np.zeros_like(table["line"]))
    if not len(table["line"]):
        raise InputError(f"{path}: there are no events under the header")
    for name, least, most, advice in (
        ("channel", 0, inputs - 1, f"it must be 0 to {inputs - 1}"),
        ("ps", 0, 999, "it must be 0 to 999"),
        ("unix_ns", 10**18, 3 * 10**18, "it must be nanoseconds since 1970, 19 digits"),
    ):
        wrong = (table[name] < least) | (table[name] > most)
        if wrong.any():
            raise InputError(
                f"{path}, line {table['line'][wrong][0]}: {name} is {table[name][wrong][0]}; {advice}"
            )
    order = np.lexsort((table["ps"], table["unix_ns"]))
    channels, unix_ns, ps, lines = (table[name][order] for name in ("channel", "unix_ns", "ps", "line"))
    for channel in range(CHANNELS):
        close = np.diff(unix_ns[channels == channel]) < MIN_GAP_NS
        if close.any():
            raise InputError(
                f"{path}, line {lines[channels == channel][1:][close][0]}: channel {channel} has another "
                f"event less than {MIN_GAP_NS} ns before this one; on a wire they would be one pulse"
            )
    return EventFile(path, channels, gps_from_unix(unix_ns), ps, lines)
