"""What site.toml says of the installation, of each Slave and of each channel."""

import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from ..errors import InputError
from ..files import read_text
from ..formats import records, status
from ..formats.oscillators import OCXO_ALLAN_DEVIATION, RECEIVER_DRIFT_PPM
from ..formats.records import CHANNELS, Format
from ..formats.settings import DEFAULT_SETTINGS, Settings
from ..formats.udp import UDP_SCHEME, is_udp
from ..time.scales import laboratory_of
from ..units import parse_duration
from .cggtts import CggttsSite, read_cggtts_site
from .entries import (
    ALWAYS,
    MAX_DELAY_PS,
    Calibration,
    Delay,
    Series,
    Term,
    forwards,
    read_chain,
    read_delay,
)
from .rates import RATE_KEYS, read_rates
from .section import Section, suggestion
from .settings import parse_format, parse_holdoff

VERSION = 1
DEFAULT_ALLAN_DEVIATION = OCXO_ALLAN_DEVIATION
DEFAULT_CLOCK_DRIFT_PPM = RECEIVER_DRIFT_PPM
MAX_BYTES = 1 << 20
MAX_BOARD_ID = 2**32 - 1  # the `board` field of a native frame
_EDGES = ("rising", "falling")
_SLAVE_SETTINGS = ("format", "or_channels", "or_holdoff")
_CHANNEL_SETTINGS = ("enabled", "edge", "holdoff")


def _toml_advice(text: str, error: Exception) -> str:
    """What to mend in text that is not TOML. Text pasted from a document can look right and not be."""
    if place := re.search(r"at line ([0-9]+)", str(error)):
        line = text.split("\n")[int(place[1]) - 1].partition("#")[0]
        if "\N{NO-BREAK SPACE}" in line:
            return "that line has a no-break space; type its spaces again"
        if re.search("[\u2018\u2019\u201c\u201d]", line):
            return 'that line has curly quotation marks; use straight ones, as in "505 ns"'
    return 'delays are quoted, as in "505 ns", and `deepstamp init` writes an example'


def _parse_uncertainty(text: str, where: str) -> int:
    """Picoseconds, from text such as `5 ns`."""
    ps = parse_duration(text, where)
    if not 0 <= ps < MAX_DELAY_PS:
        raise InputError(f"{where}: {text!r} is negative, or a second or more; check the sign and the unit")
    return ps


def _parse_falling(text: str, where: str) -> bool:
    if text not in _EDGES:
        raise InputError(f"{where} is {text!r}; choose from {', '.join(_EDGES)}")
    return text == "falling"


@dataclass(frozen=True, kw_only=True)
class Channel:
    """What the site says of one input of a Slave: its label, and the delays before its pin.

    `min_rate_hz` and `max_rate_hz` are the rates outside which `monitor` raises an alarm, if stated.
    `jitter` is the rms scatter of the detector's delay from one event to the next.
    """

    name: str = ""
    delay: Delay = ()
    chain: tuple[Term, ...] = ()
    min_rate_hz: float | None = None
    max_rate_hz: float | None = None
    jitter: Delay = ()


@dataclass(frozen=True, kw_only=True)
class SlaveSite:
    """What the site says of one Slave.

    `settings` is None if the site states none; otherwise those that it leaves out are the defaults.
    `board_id` is the identity in the Slave's native frames, or None if the site does not state it.
    """

    port: str = ""
    control_port: str = ""
    baud: int = records.BAUD
    board_id: int | None = None
    settings: Settings | None = None
    fiber_delay: Delay = ()
    chain: tuple[Term, ...] = ()
    allan_deviation: float = DEFAULT_ALLAN_DEVIATION
    channels: Mapping[int, Channel] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Site:
    """An installation as its site.toml describes it: the boards, their ports and all the delays.

    Make one with `Site.load("site.toml")`, and pass it as `site` to `load`, `Decoder` or `find_boards`.
    `slaves` maps each Slave's name to its part of the file, and `path` is the file's path. Fields whose names
    end in `_ps` are in picoseconds. Each delay is a tuple of values, one for each date from which it holds.

    `pulse_jitter_ps` is the rms scatter of the receiver's pulse that its messages do not describe. It is 0 if
    the site does not state it.
    """

    path: Path | None = None
    antenna_delay: Delay = ()
    pulse_cable_delay: Delay = ()
    compensated_delay: Delay = ()
    chain: tuple[Term, ...] = ()
    utc_name: str = ""
    utc_offset: Delay = ()
    utc_circular_t: Delay = ()
    clock_drift_ppm: float = DEFAULT_CLOCK_DRIFT_PPM
    accuracy_ps: int | None = None
    pulse_jitter_ps: int = 0
    master_port: str = ""
    master_baud: int = status.BAUD
    slaves: Mapping[str, SlaveSite] = field(default_factory=dict)
    cggtts: CggttsSite = field(default_factory=CggttsSite)

    @classmethod
    def load(cls, path: Path | str) -> Self:
        """Reads a site.toml. Anything wrong in it raises `InputError`."""
        return cls.parse(read_text(Path(path), MAX_BYTES), Path(path))

    @classmethod
    def parse(cls, text: str, path: Path) -> Self:
        """A site from the text that `path` has, or is about to have. Anything wrong raises `InputError`."""
        try:
            document = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path} is not valid TOML: {error}; {_toml_advice(text, error)}") from None
        if not document:
            raise InputError(f"{path} has no settings; `deepstamp init` writes an example")
        if isinstance(document.get("version"), str):
            raise InputError(f"{path}: version is in quotes; write version = {VERSION}")
        if document.get("version", VERSION) != VERSION:
            raise InputError(f"{path}: version is {document['version']!r}; this deepstamp reads {VERSION}")
        tables = ("receiver", "master", "slaves", "chain", "utc", "cggtts")
        top = Section(document, f"{path}: ", ("version", *tables))
        delays = ("antenna_delay", "pulse_cable_delay", "compensated_delay")
        receiver = top.table("receiver", (*delays, "clock_drift_ppm", "accuracy", "pulse_jitter"))
        master = top.table("master", ("port", "baud"))
        slaves = top.table("slaves", None)
        antenna, pulse_cable, compensated = (read_delay(receiver, key, path.parent) for key in delays)
        utc = top.table("utc", ("name", "offset", "circular_t"))
        utc_offset = read_delay(utc, "offset", path.parent)
        circular_t = _circular_t(utc, path.parent)
        if bool(utc_offset or circular_t) != bool(utc.text("name")):
            raise InputError(
                f'{utc.prefix}name and offset work only together, as in name = "UTC(IT)", with offset = '
                '"0 ns"'
            )
        return cls(
            path=path,
            antenna_delay=antenna,
            pulse_cable_delay=pulse_cable,
            compensated_delay=compensated,
            chain=read_chain(top, path.parent),
            utc_name=utc.text("name"),
            utc_offset=utc_offset,
            utc_circular_t=circular_t,
            clock_drift_ppm=receiver.number("clock_drift_ppm", DEFAULT_CLOCK_DRIFT_PPM, 100),
            accuracy_ps=receiver.parsed("accuracy", _parse_uncertainty, None),
            pulse_jitter_ps=receiver.parsed("pulse_jitter", _parse_uncertainty, 0),
            master_port=master.text("port"),
            master_baud=master.baud(status.BAUD),
            slaves=_slaves(slaves, path.parent),
            cggtts=read_cggtts_site(top, path.parent),
        )

    def slave_name(self, name: str | None) -> str | None:
        """Checks a Slave's name. With none given it is the only Slave's, or None if the site has none."""
        if name is None and len(self.slaves) > 1:
            raise InputError(
                f"{self.path} has several Slaves; name one with --slave: {', '.join(self.slaves)}"
            )
        if name is not None and name not in self.slaves:
            raise InputError(f"{self.path} has no Slave named {name}; {suggestion(name, self.slaves)}")
        return name or next(iter(self.slaves), None)

    def wrong_board(self, name: str, board_id: int) -> str:
        """What to tell the user if frames with this `board_id` are not the named Slave's; else empty."""
        if name not in self.slaves:
            return ""
        owner, expected = self.owner_of_board(board_id), self.slaves[name].board_id
        if owner not in (None, name):
            whose = f"which is {owner}'s"
        elif expected not in (None, board_id):
            whose = f"but the site says board_id = {expected}"
        else:
            return ""
        return (
            f"this stream is from board {board_id}, {whose}, so its events would get the wrong delays; "
            "check the ports and each board_id in site.toml"
        )

    def owner_of_board(self, board_id: int) -> str | None:
        """The name of the Slave that has this `board_id`, or None if the site gives it to no Slave."""
        return next((name for name, slave in self.slaves.items() if slave.board_id == board_id), None)

    def owner(self, source: Path | str) -> str | None:
        """The name of the Slave that has this port, or that this file or its folder is named after."""
        path = Path(source)
        for name, slave in self.slaves.items():
            for port in filter(None, (slave.port, slave.control_port)):
                if port == str(source) or Path(port).resolve() == path.resolve():
                    return name
        by_file = [name for name in self.slaves if f"{path.name}.".startswith(f"{name}.")]
        if by_file:
            return max(by_file, key=len)
        return next((part for part in reversed(path.absolute().parent.parts) if part in self.slaves), None)


def _circular_t(utc: Section, folder: Path) -> Delay:
    if not (table := utc.text("circular_t")):
        return ()
    if not laboratory_of(utc.text("name")):
        raise InputError(f'{utc.prefix}circular_t needs its laboratory beside it, as in name = "UTC(IT)"')
    return (Calibration(ALWAYS, ps=0, sigma_ps=0, varying=Series(folder / table)),)


def _settings(table: Section, channels: Mapping[int, Section]) -> Settings | None:
    stated = [key for key in _SLAVE_SETTINGS if key in table.values]
    stated += [key for channel in channels.values() for key in _CHANNEL_SETTINGS if key in channel.values]
    if not stated:
        return None
    every = {n: channels.get(n) or Section({}, "", ()) for n in range(CHANNELS)}
    on_ethernet = is_udp(table.text("port"))
    usual = Format.NATIVE if on_ethernet else DEFAULT_SETTINGS.format
    settings = Settings(
        format=table.parsed("format", parse_format, usual),
        enabled=frozenset(n for n, channel in every.items() if channel.flag("enabled", True)),
        falling=frozenset(n for n, channel in every.items() if channel.parsed("edge", _parse_falling, False)),
        holdoffs=tuple(channel.parsed("holdoff", parse_holdoff, 0) for channel in every.values()),
        group=table.channels("or_channels"),
        group_holdoff=table.parsed("or_holdoff", parse_holdoff, 0),
    )
    if bool(settings.group) != bool(settings.group_holdoff):
        raise InputError(
            f"{table.prefix}or_channels and or_holdoff work only together; give both, as in "
            'or_channels = [0, 1] and or_holdoff = "10 us"'
        )
    if on_ethernet and settings.format is not Format.NATIVE:
        raise InputError(f"{table.prefix}format is {settings.format}; over Ethernet it must be native")
    return settings


def _board_id(table: Section) -> int | None:
    if "board_id" not in table.values:
        return None
    board_id = int(table.get("board_id", None, int, "a whole number without quotes, as in 7"))
    if not 0 <= board_id <= MAX_BOARD_ID:
        raise InputError(f"{table.prefix}board_id is {board_id}; it must be from 0 to {MAX_BOARD_ID}")
    return board_id


def _slaves(section: Section, folder: Path) -> dict[str, SlaveSite]:
    slaves = {name: _slave(section, name, folder) for name in section.values}
    owners: dict[int, str] = {}
    for name, slave in slaves.items():
        if slave.board_id is None:
            continue
        if slave.board_id in owners:
            raise InputError(
                f"{section.prefix}{name}.board_id is {slave.board_id}, and so is that of "
                f"{owners[slave.board_id]}; build each Slave with its own --board-id"
            )
        owners[slave.board_id] = name
    return slaves


def _slave(slaves: Section, name: str, folder: Path) -> SlaveSite:
    keys = ("port", "control_port", "baud", "fiber_delay", "allan_deviation", "channels", *_SLAVE_SETTINGS)
    table = slaves.table(name, (*keys, "board_id", "chain"))
    listed = table.table("channels", [str(n) for n in range(CHANNELS)])
    channel_keys = ("name", "delay", "jitter", "chain", *RATE_KEYS, *_CHANNEL_SETTINGS)
    channels = {int(key): listed.table(key, channel_keys) for key in listed.values}
    port = table.text("port")
    control_port = table.text("control_port")
    if control_port and (is_udp(control_port) or not is_udp(port)):
        raise InputError(
            f"{table.prefix}control_port is the serial port of a Slave whose port is {UDP_SCHEME}...; "
            "any other Slave takes commands on its port"
        )
    return SlaveSite(
        port=port,
        control_port=control_port,
        baud=table.baud(records.BAUD),
        board_id=_board_id(table),
        settings=_settings(table, channels),
        fiber_delay=forwards(read_delay(table, "fiber_delay", folder), f"{table.prefix}fiber_delay"),
        chain=read_chain(table, folder),
        allan_deviation=table.number("allan_deviation", DEFAULT_ALLAN_DEVIATION, 1e-6),
        channels={number: _channel(channel, folder) for number, channel in channels.items()},
    )


def _jitter(table: Section, folder: Path) -> Delay:
    jitter = read_delay(table, "jitter", folder)
    if any(entry.ps < 0 or entry.varying for entry in jitter):
        raise InputError(f'{table.prefix}jitter must be a fixed rms that is not negative, as in "1.6 ns"')
    return jitter


def _channel(table: Section, folder: Path) -> Channel:
    min_rate_hz, max_rate_hz = read_rates(table)
    return Channel(
        name=table.text("name"),
        delay=read_delay(table, "delay", folder),
        chain=read_chain(table, folder),
        min_rate_hz=min_rate_hz,
        max_rate_hz=max_rate_hz,
        jitter=_jitter(table, folder),
    )
