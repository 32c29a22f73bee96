"""A receiver's state so far, and what is wrong with it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ...formats.position import Position
from ...formats.receivers import Protocol
from ...stream.receiver import Scanner
from ...time.scales import NS
from ...time.text import format_time
from .antenna import MOVE_LIMIT_M, Antenna, Move
from .epochs import Epoch, Epochs

FEWEST_SATELLITES = 4
PROBLEMS = ("silent", "no_fix", "fix_lost", "no_time", "few_satellites", "antenna_moved", "wrong_position")
_RANGES = ("satellites", "clock_bias_ns", "clock_drift_ns_per_s", "pulse_offset_ns")


@dataclass
class Range:
    """The latest value of a quantity, which is None while it is unknown, and its extremes so far."""

    latest: float | None = None
    least: float | None = None
    most: float | None = None

    def add(self, value: float | None, is_due: bool) -> None:
        """If a value `is_due`, its absence means that the receiver no longer knows it."""
        if value is not None:
            self.least = value if self.least is None else min(self.least, value)
            self.most = value if self.most is None else max(self.most, value)
        if value is not None or is_due:
            self.latest = value


class ReceiverState:
    """Feed it a receiver's bytes. Its memory does not grow. `on_epoch` is called for each epoch."""

    def __init__(
        self,
        stated: Position | None = None,
        move_limit_m: float = MOVE_LIMIT_M,
        on_epoch: Callable[[Epoch], None] | None = None,
    ) -> None:
        self.antenna = Antenna(stated, move_limit_m)
        self.protocols: set[Protocol] = set()
        self.is_silent = False  # whoever reads a port sets this
        self.epochs = 0
        self.epochs_with_fix = 0
        self.fix_losses = 0
        self.elapsed_s = 0.0
        self.fix: bool | None = None
        self.time_valid: bool | None = None
        self.first_unix_ns: int | None = None
        self.unix_ns: int | None = None
        self.leap_s: int | None = None
        self.pulse_scale: str | None = None
        self.position_sigma_m: float | None = None
        self.satellites = Range()
        self.clock_bias_ns = Range()
        self.clock_drift_ns_per_s = Range()
        self.pulse_offset_ns = Range()
        self._dated_s = 0.0
        self._on_epoch = on_epoch
        self._scanner = Scanner()
        self._joiner = Epochs()

    @property
    def damaged_messages(self) -> int:
        return self._scanner.damaged

    def feed(self, data: bytes, is_last: bool = False) -> None:
        for message in self._scanner.feed(data, is_last):
            self.protocols.add(message.protocol)
            if epoch := self._joiner.add(message):
                self._add(epoch)
        if is_last and (epoch := self._joiner.close()):
            self._add(epoch)

    def _add(self, epoch: Epoch) -> None:
        self.epochs += 1
        self.elapsed_s = epoch.elapsed_s
        if epoch.fix is not None:
            if epoch.fix:
                self.epochs_with_fix += 1
            elif self.fix:
                self.fix_losses += 1
            self.fix = epoch.fix
        if epoch.time_valid is not None:
            self.time_valid = epoch.time_valid
        if epoch.unix_ns is not None:
            self.first_unix_ns = self.first_unix_ns or epoch.unix_ns
            self.unix_ns = epoch.unix_ns
            self._dated_s = epoch.elapsed_s
        if epoch.leap_s is not None:
            self.leap_s = epoch.leap_s
        self.pulse_scale = epoch.pulse_scale or self.pulse_scale
        for name in _RANGES:
            getattr(self, name).add(getattr(epoch, name), is_due=epoch.fix is False)
        if epoch.location:
            self.position_sigma_m = epoch.location.sigma_m
        self.antenna.add(epoch)
        if self._on_epoch:
            self._on_epoch(epoch)

    def _when(self, move: Move) -> str:
        elapsed_s = (move.after_s + move.before_s) / 2
        if self.unix_ns is None:
            return f"{elapsed_s:.0f} s after the start"
        return format_time(self.unix_ns + round((elapsed_s - self._dated_s) * NS), 0)

    def problems(self) -> dict[str, str]:
        """A sentence for each problem, by its name in `PROBLEMS`."""
        antenna = self.antenna
        found = {}
        if self.is_silent:
            found["silent"] = "the receiver has stopped sending; check its power and its cable"
        if self.fix is False:
            found["no_fix"] = "the receiver has no fix; check the antenna, its cable and its view of the sky"
        elif self.fix_losses:
            times = "once" if self.fix_losses == 1 else f"{self.fix_losses} times"
            found["fix_lost"] = f"the receiver lost its fix {times}, and has it again"
        if self.time_valid is False and self.fix is not False:
            found["no_time"] = "the receiver does not know the time yet"
        satellites = self.satellites.latest
        if self.fix and satellites is not None and satellites < FEWEST_SATELLITES and not antenna.is_held:
            found["few_satellites"] = (
                f"the fix uses only {satellites} satellites, and position and time need {FEWEST_SATELLITES}"
            )
        if move := antenna.move:
            east, north, up = move.east_north_up_m
            found["antenna_moved"] = (
                f"the antenna moved by {move.distance_m:.1f} m at about {self._when(move)} "
                f"({east:+.1f} m east, {north:+.1f} m north, {up:+.1f} m up); check its mount"
            )
        if antenna.is_misplaced:
            verb = "holds a position" if antenna.is_held else "finds the antenna"
            found["wrong_position"] = (
                f"the receiver {verb} {antenna.from_stated_m:.1f} m from the stated one; either the antenna "
                "has moved or a position is wrong, and each metre can move the times by 3 ns"
            )
        return found

    def _position_summary(self) -> dict[str, Any] | None:
        antenna = self.antenna
        if (position := antenna.position) is None:
            return None
        sideways_m, up_m = antenna.noticeable_m or (None, None)
        return {
            "latitude": position.latitude,
            "longitude": position.longitude,
            "height_m": position.height_m,
            "xyz_m": position.xyz_m,
            "sigma_m": self.position_sigma_m,
            "held": antenna.is_held,
            "noticeable_sideways_m": sideways_m,
            "noticeable_up_m": up_m,
            "gaps": antenna.gaps,
            "from_stated_m": antenna.from_stated_m,
            "tolerance_m": antenna.tolerance_m if antenna.stated else None,
        }

    def summary(self) -> dict[str, Any]:
        """As `--json` prints it."""
        problems = self.problems()
        summary: dict[str, Any] = {
            "protocols": sorted(map(str, self.protocols)),
            "epochs": self.epochs,
            "damaged_messages": self.damaged_messages,
            "first_utc": self.first_unix_ns and format_time(self.first_unix_ns),
            "utc": self.unix_ns and format_time(self.unix_ns),
            "time_valid": self.time_valid,
            "leap_s": self.leap_s,
            "fix": self.fix,
            "epochs_with_fix": self.epochs_with_fix,
            "fix_losses": self.fix_losses,
            "pulse_scale": self.pulse_scale,
        }
        for name in _RANGES:
            values: Range = getattr(self, name)
            summary[name] = values.latest
            summary[f"range_of_{name}"] = None if values.least is None else [values.least, values.most]
        move = self.antenna.move
        return summary | {
            "position": self._position_summary(),
            "move": move
            and {
                "distance_m": move.distance_m,
                "east_north_up_m": move.east_north_up_m,
                "at": self._when(move),
            },
            "problems": list(problems),
            "warnings": list(problems.values()),
        }
