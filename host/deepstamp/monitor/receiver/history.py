"""A receiver's epochs through time, as a table and as a plot."""

import math
from array import array
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.position import Position
from ...plots import figure
from .epochs import Epoch

_COUNTS = ("fix", "satellites")
_VALUES = ("elapsed_s", "clock_bias_ns", "clock_drift_ns_per_s", "pulse_offset_ns")
_AXES = ("east_m", "north_m", "up_m")


class History:
    """Positions are kept as offsets from `origin`, which is the first of them unless one is given."""

    def __init__(self, origin: Position | None = None) -> None:
        self._origin = origin
        self._unix_ns: list[int | None] = []
        self._numbers = {name: array("d") for name in (*_COUNTS, *_VALUES, *_AXES)}

    def add(self, epoch: Epoch) -> None:
        self._unix_ns.append(epoch.unix_ns)
        for name in (*_COUNTS, *_VALUES):
            value = getattr(epoch, name)
            self._numbers[name].append(math.nan if value is None else value)
        offsets_m = (math.nan,) * 3
        if epoch.location:
            self._origin = self._origin or epoch.location.position
            offsets_m = self._origin.east_north_up_m(epoch.location.position.xyz_m)
        for name, metres in zip(_AXES, offsets_m, strict=True):
            self._numbers[name].append(metres)

    def table(self) -> dict[str, NDArray[Any]]:
        """A row for each epoch. A value that the receiver did not give is None."""
        table = {"unix_ns": np.array(self._unix_ns, object)}
        for name, values in self._numbers.items():
            digits = None if name in _COUNTS else 3
            table[name] = np.array([None if math.isnan(v) else round(v, digits) for v in values], object)
        return table

    def plot(self, path: Path) -> None:
        seconds = self._numbers["elapsed_s"]
        with figure(path, (8, 7)) as drawn:
            bias, satellites, position = drawn.subplots(3, sharex=True)
            bias.plot(seconds, self._numbers["clock_bias_ns"], ".", ms=3)
            bias.set_ylabel("clock bias, ns")
            satellites.plot(seconds, self._numbers["satellites"], ".", ms=3)
            has_no_fix = np.array(self._numbers["fix"]) == 0
            satellites.fill_between(
                seconds, 0, 1, has_no_fix, color="r", alpha=0.2, transform=satellites.get_xaxis_transform()
            )
            satellites.set_ylabel("satellites (red: no fix)")
            for name in _AXES:
                position.plot(seconds, self._numbers[name], ".", ms=3, label=name.removesuffix("_m"))
            position.set(xlabel="seconds since the first epoch", ylabel="position, m")
            position.legend(fontsize="small")
