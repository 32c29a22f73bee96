"""What to build, on whichever board."""

import os
from dataclasses import asdict, dataclass, field, fields
from datetime import UTC, date, datetime, timedelta
from typing import Any

from deepstamp.errors import InputError
from deepstamp.formats import records, sbf, udp
from deepstamp.formats.fine import LINK_LANE
from deepstamp.formats.options import check_port, check_receiver, choose, within
from deepstamp.formats.oscillators import CLOCKS, DEFAULT_CLOCK
from deepstamp.formats.receivers import Protocol
from deepstamp.formats.settings import DEFAULT_SETTINGS, Settings
from deepstamp.formats.timing import Timing
from deepstamp.site.settings import describe
from deepstamp.time.text import parse_day

from .pins import INVERTIBLE, MASTERS, PINS, ROLES, SLAVES

# The fields that only some roles have, with their options.
_ROLE_FIELDS = {
    "receiver": ("--receiver", MASTERS),
    "built": ("--built", MASTERS),
    "pulse_rate": ("--pulse-rate", MASTERS),
    "pulse_on": ("--pulse-on", MASTERS),
    "receiver_baud": ("--receiver-baud", MASTERS),
    "board_id": ("--board-id", SLAVES),
    "inputs": ("--inputs", SLAVES),
    "fine": ("--fine", SLAVES),
    "settings": ("a format, channel or hold-off option", SLAVES),
}


def build_date() -> date:
    """Today in UTC, or the day of SOURCE_DATE_EPOCH, which makes a build repeatable."""
    text = os.environ.get("SOURCE_DATE_EPOCH")
    try:
        return (datetime.fromtimestamp(int(text), UTC) if text else datetime.now(UTC)).date()
    except (ValueError, OverflowError, OSError):
        raise InputError(f"SOURCE_DATE_EPOCH is {text!r}; it must be whole seconds since 1970") from None


def default_addresses(role: str, board_id: int = 0) -> udp.Addresses:
    """The Master has its own, and each `board_id` its own MAC address."""
    if role == "master":
        return udp.Addresses(source_mac="02:d6:00:00:00:00", destination_port=udp.PORT - 1)
    return udp.Addresses(source_mac="02:d5:" + board_id.to_bytes(4, "big").hex(":"))


@dataclass(frozen=True, kw_only=True)
class Design:
    """The options of `deepstamp build`; docs/reference/build-options.md describes each.

    With `addresses`, frames leave over Ethernet. `timing` differs from its default only in tests.
    """

    role: str
    clock: str = DEFAULT_CLOCK
    baud: int = records.BAUD
    addresses: udp.Addresses | None = None
    receiver: str = Protocol.SBF
    built: str | None = None  # a Master takes an earlier date as false; by default `build_date()`
    pulse_rate: int = 1
    pulse_on: str | None = None
    receiver_baud: int = sbf.BAUD
    board_id: int = 0
    inputs: int = records.CHANNELS  # only the channels 0 to `inputs` - 1 are built
    fine: bool = False  # each lane has a delay line
    invert: tuple[str, ...] = ()  # words of `INVERTIBLE`
    settings: Settings = DEFAULT_SETTINGS
    timing: Timing = field(default=Timing(records.CORE_HZ))

    def described(self) -> dict[str, Any]:
        """Every option, as `build.json` has them. `fine` is there only if it is set."""
        options = asdict(self) | {"settings": describe(self.settings)}
        if not self.fine:
            del options["fine"]
        return options

    @property
    def lines(self) -> list[int]:
        """The lanes that have a delay line."""
        return [*range(self.inputs), LINK_LANE] if self.fine else []

    def inverts(self, pin: str) -> bool:
        """Whether the header pin of this name has its high and low swapped."""
        return PINS[pin].inverted_by in self.invert

    def __post_init__(self) -> None:
        choose("the role", self.role, ROLES)
        choose("--clock", self.clock, tuple(CLOCKS))
        within("--board-id", self.board_id, 0, 2**32 - 1)
        defaults = {f.name: f.default for f in fields(self)}
        for name, (option, roles) in _ROLE_FIELDS.items():
            if self.role not in roles and getattr(self, name) != defaults[name]:
                raise InputError(
                    f"{option} means nothing to a {self.role}; it is for {' and '.join(roles)}, so leave it "
                    "out"
                )
        check_receiver(
            self.receiver, pulse_rate=self.pulse_rate, baud=self.receiver_baud, pulse_on=self.pulse_on
        )
        check_port(self.baud, self.settings.format if self.addresses and self.role in SLAVES else None)
        within("--inputs", self.inputs, 1, records.CHANNELS)
        self.settings.for_inputs(self.inputs)  # refuses a setting for a channel that is not built
        self._check_invert()
        if self.role in MASTERS:
            day = build_date() if self.built is None else parse_day(self.built, "--built")
            if self.built and day > datetime.now(UTC).date() + timedelta(days=1):
                raise InputError(
                    f"--built is {day}, in the future, and until then no event would have a time; give "
                    "today's date or an earlier one"
                )
            object.__setattr__(self, "built", day.isoformat())

    def _check_invert(self) -> None:
        for word in self.invert:
            choose("--invert", word, INVERTIBLE)
            roles = PINS[word].roles
            if self.role not in roles:
                raise InputError(
                    f"--invert {word} means nothing to a {self.role}; it is for {' and '.join(roles)}, so "
                    "leave it out"
                )
        object.__setattr__(self, "invert", tuple(sorted(set(self.invert))))
