"""What a diagnosis says of one fault."""

from typing import Any, NamedTuple

from ..time.text import format_time
from .causes import Cause


class Finding(NamedTuple):
    """`cause` and `also` are together what the evidence allows; with `also` empty, `cause` is certain.

    `unit` is the part to look at: a Slave's name, `master`, `receiver` or `host`. `start` and `end` are
    those of the symptoms, in Unix nanoseconds on the host's clock; `end` is None while they last.
    """

    cause: Cause
    also: tuple[Cause, ...]
    unit: str
    start: int
    end: int | None
    advice: str

    @property
    def causes(self) -> tuple[Cause, ...]:
        return (self.cause, *self.also)

    def to_json(self) -> dict[str, Any]:
        """With the times in UTC, to the millisecond."""
        times = {"start": utc(self.start), "end": None if self.end is None else utc(self.end)}
        return self._asdict() | {"cause": self.cause.value, "also": [c.value for c in self.also]} | times


def utc(unix_ns: int) -> str:
    """The time as findings give it, to the millisecond."""
    return format_time(unix_ns, decimals=3)
