"""What a decoder was told: the site, the Slave and the options, all checked."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from ..clock.labels import SIDES
from ..clock.noise import Noise
from ..errors import InputError
from ..site import Site, SlaveSite, parse_fiber_delay
from ..site.chain import Delays, table_of
from ..tables import uncertainty
from ..time.scales import LeapTable, leap_table
from .selection import Selection

_METHODS = ("fit", "paper")
_TIME_SCALES = {
    "receiver": "GPS time as the receiver realises it; UTC is that less the leap seconds",
    "none": "the receiver's pulses, with Clock Bias left in; UTC is that less the leap seconds",
}


@dataclass(frozen=True, kw_only=True)
class Choices:
    """All that a decoder's result depends on, apart from the stream. `Decoder` explains the options."""

    slave: str | None
    method: str
    bias: str
    wrapped: bool
    labels_right: str | None
    selection: Selection
    delays: Delays  # also has the site, and the Slave's part of it
    leaps: LeapTable
    lacks_tie: bool = False  # the site has Circular T, but nothing here leads to its laboratory

    @classmethod
    def check(
        cls,
        site: Site | str | os.PathLike[str] | None,
        slave: str | None,
        fiber_delay: str | None,
        **options: Any,
    ) -> Self:
        """Reads the site, and finds the Slave in it. `options` are the other fields that a user gives."""
        _check_choice("--method", options["method"], _METHODS)
        _check_choice("--bias", options["bias"], tuple(_TIME_SCALES))
        if options["labels_right"] is not None:
            _check_choice("--labels-right", options["labels_right"], SIDES)
        if not isinstance(site, Site):
            site = Site() if site is None else Site.load(Path(site))
        if site.path or slave is None:
            slave = site.slave_name(slave)
        own = site.slaves.get(slave or "", SlaveSite())
        if fiber_delay is not None:
            own = replace(own, fiber_delay=parse_fiber_delay(str(fiber_delay), "--fiber-delay"))
        # On the receiver's own clock, the tie is still to come: it is the link that `correct` applies.
        lacks_tie = bool(site.utc_circular_t) and not site.utc_offset and options["bias"] != "none"
        if lacks_tie:
            site = replace(site, utc_circular_t=())
        return cls(slave=slave, delays=Delays(site, own), leaps=leap_table(), lacks_tie=lacks_tie, **options)

    @property
    def noise(self) -> Noise:
        """What the site says of the Slave's oscillator and of the receiver's pulse."""
        return Noise(
            allan_deviation=self.delays.slave.allan_deviation,
            pulse_jitter_ns=self.delays.site.pulse_jitter_ps / 1000,
            receiver_drift_ppm=self.delays.site.clock_drift_ppm,
        )

    @cached_property
    def lacks_fiber_delay(self) -> bool:
        """Whether there is a site, and yet no fibre delay for this Slave. Then no time is calibrated."""
        return self.delays.site != Site() and not self.delays.slave.fiber_delay

    @property
    def delay_tables(self) -> list[Path]:
        """The files from which delays vary."""
        tables = (table_of(entry) for term in self.delays.terms for entry in term.delay)
        return [Path(table.path) for table in tables if table]

    def describe(self, span_ns: tuple[int, int] | None = None) -> dict[str, Any]:
        """The part of the summary that says what the times mean, for events in this span of Unix times."""
        site = self.delays.site
        time_scale = _TIME_SCALES[self.bias]
        if site.utc_offset:
            time_scale += f", moved to {site.utc_name}"
        if site.utc_circular_t and site.utc_offset:
            time_scale += ", and on to UTC by Circular T"
        elif site.utc_circular_t:
            time_scale += f"; Circular T is applied, so a link to {site.utc_name} corrects them to UTC"
        described: dict[str, Any] = {
            "slave": self.slave,
            "method": self.method,
            "bias": self.bias,
            "time_scale": time_scale,
            "labels_right": self.labels_right,
            "selection": self.selection.describe(),
            "delays": self.delays.describe(span_ns),
            "receiver_accuracy_ns": None if site.accuracy_ps is None else site.accuracy_ps / 1000,
        }
        if self.delays.jitters:
            described["jitters"] = self.delays.describe_jitters()
        if uncertainty.is_tied(uncertainty.of_table({"summary": described})):
            described["receiver_accuracy_ns"] = None
        return described


def _check_choice(option: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{option} is {value}; choose from {', '.join(choices)}")
