"""A Slave's settings, and the command that changes them. See docs/reference/native.md."""

from dataclasses import dataclass
from typing import Self

from ..errors import InputError
from .layout import Field, Layout
from .records import CHANNELS, Format

FORMATS = (Format.ASCII, Format.PAPER, Format.NATIVE)  # by their number on the wire
ALL_CHANNELS = frozenset(range(CHANNELS))
HOLDOFF_BITS = 24  # of core cycles: up to 335 ms

FORMAT = Field("format", 2)
HOLDOFFS = tuple(f"holdoff{n}" for n in range(CHANNELS))

SETTINGS = Layout(
    FORMAT,
    Field("enabled", CHANNELS),
    Field("falling", CHANNELS),
    Field("group", CHANNELS),
    *(Field(name, HOLDOFF_BITS) for name in (*HOLDOFFS, "group_holdoff")),
    Field("spare", 24),
)

COMMAND_VERSION = 1
COMMAND_SYNC = b"\xd5C"

COMMAND = Layout(
    Field("sync", 16),
    Field("version", 8),
    Field("apply", 8),  # 1 sets the settings; 0 only asks for a reply
    Field("token", 32),  # chosen by the host, and returned in the reply
    Field("settings", SETTINGS.bits),
)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of a Slave, which `configure` reads and changes.

    `format` is how the Slave sends its events: ascii, paper or native. `enabled` is the set of channels that
    are switched on, and `falling` the set that time falling edges instead of rising ones. `holdoffs` has one
    number for each of the ten channels: how long it is ignored after an event, in cycles of 20 ns. The
    channels in `group` form an OR: after an event on any of them, all are ignored for `group_holdoff` cycles.
    """

    format: Format = Format.ASCII
    enabled: frozenset[int] = ALL_CHANNELS
    falling: frozenset[int] = frozenset()
    holdoffs: tuple[int, ...] = (0,) * CHANNELS
    group: frozenset[int] = frozenset()
    group_holdoff: int = 0

    def __post_init__(self) -> None:
        if not self.enabled | self.falling | self.group <= ALL_CHANNELS or len(self.holdoffs) != CHANNELS:
            raise ValueError(f"a Slave has the channels 0 to {CHANNELS - 1}")
        if not all(0 <= cycles < 1 << HOLDOFF_BITS for cycles in (*self.holdoffs, self.group_holdoff)):
            raise ValueError(f"a hold-off must be 0 to {(1 << HOLDOFF_BITS) - 1} cycles")

    def kept_by(self, inputs: int) -> Self:
        """What a Slave with only the channels 0 to `inputs` - 1 keeps of these settings."""
        return self.unpack(self.pack() & bits_in_use(inputs))

    def for_inputs(self, inputs: int) -> Self:
        """As `kept_by`, but raises InputError if they single out a channel that such a Slave lacks.

        What is set for all ten channels is taken to mean all that it has.
        """
        lacking = ALL_CHANNELS - frozenset(range(inputs))
        named: set[int] = set()
        for channels in (self.enabled, self.falling, self.group):
            if channels != ALL_CHANNELS:
                named |= channels & lacking
        theirs = set(self.holdoffs[inputs:])
        if len(theirs) > 1 or not theirs <= set(self.holdoffs[:inputs]):
            named |= {channel for channel in lacking if self.holdoffs[channel]}
        if named:
            raise InputError(
                f"the board has no channel {min(named)}: it is built with --inputs {inputs}, so its last is "
                f"channel {inputs - 1}"
            )
        return self.kept_by(inputs)

    def pack(self) -> int:
        """Returns the settings as the integer that commands and frames carry."""
        masks = {name: sum(1 << n for n in getattr(self, name)) for name in ("enabled", "falling", "group")}
        holdoffs = dict(zip(HOLDOFFS, self.holdoffs, strict=True), group_holdoff=self.group_holdoff)
        return int(SETTINGS.pack(format=FORMATS.index(self.format), **masks, **holdoffs))

    @classmethod
    def unpack(cls, word: int) -> Self:
        """Returns the settings that `pack` turned into `word`."""
        fields = SETTINGS.unpack(word)

        def channels(name: str) -> frozenset[int]:
            return frozenset(n for n in ALL_CHANNELS if fields[name] >> n & 1)

        return cls(
            format=FORMATS[fields["format"]],
            enabled=channels("enabled"),
            falling=channels("falling"),
            holdoffs=tuple(fields[name] for name in HOLDOFFS),
            group=channels("group"),
            group_holdoff=fields["group_holdoff"],
        )


DEFAULT_SETTINGS = Settings()


def bits_in_use(inputs: int) -> int:
    """The bits of SETTINGS that a Slave with this many inputs keeps. It holds the others at 0."""
    channels = (1 << inputs) - 1
    holdoffs = dict.fromkeys((*HOLDOFFS[:inputs], "group_holdoff"), -1)
    return int(SETTINGS.pack(format=-1, enabled=channels, falling=channels, group=channels, **holdoffs))


def command(token: int, settings: Settings | None = None) -> bytes:
    """The bytes that set `settings`, or without them only ask what they are."""
    word = COMMAND.pack(
        sync=int.from_bytes(COMMAND_SYNC, "little"),
        version=COMMAND_VERSION,
        apply=settings is not None,
        token=token,
        settings=settings.pack() if settings else 0,
    )
    return COMMAND.frame(word)
