"""The counters that can be driven, and the SCPI that each speaks. See docs/tasks/calibration/counter.md."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from ...errors import InputError

_SLOPES = {"rising": "POS", "falling": "NEG"}
_RESET = ("*RST", "*CLS", ":CONF:TINT (@1),(@2)")  # CONF resets the inputs, so it comes before them


@dataclass(frozen=True, kw_only=True)
class Setup:
    """How the counter is set up. Each pair is for input A, the start, and input B, the stop.

    `block` readings are fetched at a time. `timestamps` are asked only of a counter that has them.
    """

    levels_v: tuple[float, float] = (1.0, 1.0)
    edges: tuple[str, str] = ("rising", "rising")
    high_impedance: bool = False
    timeout_s: float = 2.0
    block: int = 1
    timestamps: bool = True

    def __post_init__(self) -> None:
        for wrong, message in (
            (not all(abs(v) <= 5 for v in self.levels_v), "--level must be from -5 to 5 volts"),
            (not set(self.edges) <= set(_SLOPES), "--edge must be rising or falling"),
            (not 0.01 <= self.timeout_s <= 1000, "--timeout must be from 10ms to 1000s"),
            (not 1 <= self.block <= 10_000, "--block must be from 1 to 10000"),
        ):
            if wrong:
                raise InputError(message)


@dataclass(frozen=True, kw_only=True)
class Model:
    """What sets one family of counters apart."""

    identity: re.Pattern[str]  # is found in its answer to *IDN?
    commands: Callable[[Setup], Iterator[str]]  # that reset it and set it up, in order
    block_size: str  # the command that sets how many readings it takes at once
    block_query: tuple[str, ...]  # the commands that take them; the last is answered
    questionable: Mapping[int, str]  # the meaning of each bit in its register of doubtful results
    timeout_bit: int
    lasting_bits: int = 0  # of faults that the register shows once, when they begin
    has_timestamps: bool = False
    has_languages: bool = False  # it can imitate another maker's counter

    def words(self, status: int) -> str:
        """The register of doubtful results, as text."""
        return (
            ", ".join(word for bit, word in self.questionable.items() if status & bit) or f"status {status}"
        )


def _inputs(setup: Setup) -> Iterator[str]:
    for n, (level, edge) in enumerate(zip(setup.levels_v, setup.edges, strict=True), 1):
        yield from (f":INP{n}:COUP DC", f":INP{n}:IMP {'1E6' if setup.high_impedance else 50}")
        yield from (f":INP{n}:LEV:AUTO OFF", f":INP{n}:LEV {level:g}", f":INP{n}:SLOP {_SLOPES[edge]}")


def _pendulum_commands(setup: Setup) -> Iterator[str]:
    yield from (*_RESET, ":SENS:TINT:AUTO OFF", *_inputs(setup))
    yield from (":FORM ASC", f":FORM:TINF {'ON' if setup.timestamps else 'OFF'}", ":INIT:CONT OFF")
    yield from (f":SYST:TOUT:TIME {setup.timeout_s:g}", ":SYST:TOUT ON")


def _keysight_commands(setup: Setup) -> Iterator[str]:
    yield from (*_RESET, *_inputs(setup), f":SYST:TIM {setup.timeout_s:g}")


PENDULUM = Model(
    identity=re.compile(r"CNT-?9[01]|FCA3[01]0[03]|MCA30", re.IGNORECASE),
    commands=_pendulum_commands,
    block_size=":ARM:COUN {count}",
    block_query=(":INIT", ":FETC:ARR? {count}"),
    questionable={256: "overflow", 1024: "timeout", 16384: "unexpected parameter"},
    timeout_bit=1024,
    has_timestamps=True,
    has_languages=True,
)
KEYSIGHT = Model(
    identity=re.compile(r"\b532[23]0A\b"),
    commands=_keysight_commands,
    block_size=":SAMP:COUN {count}",
    block_query=(":READ?",),
    questionable={
        1: "an overloaded input",
        4: "timeout",
        256: "a corrupt calibration",
        1024: "no signal from its external reference",
        16384: "a full memory",
    },
    timeout_bit=4,
    lasting_bits=1 | 256 | 1024,
)
MODELS = (PENDULUM, KEYSIGHT)
