"""What a build needs to know about an ECP5 board."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from deepstamp.errors import InputError

from .pins import LEDS, PINS

_BAUD_TOLERANCE = 0.01  # the core's own bit edges, on a 20 ns grid, take the rest of a UART's margin

# As in the constraint files of the ULX3S and the Icepi Zero.
BOOT_FROM_FLASH = (
    "CONFIG_IOVOLTAGE=3.3 COMPRESS_CONFIG=ON MCCLK_FREQ=62 "
    "MASTER_SPI_PORT=ENABLE SLAVE_SPI_PORT=DISABLE SLAVE_PARALLEL_PORT=DISABLE"
)


@dataclass(frozen=True, kw_only=True)
class LineSite:
    """Where a board's delay lines lie. Each takes two rows of logic tiles, and a tile for four cells."""

    cells_per_tap: int  # enough for a line to last 4 ns on the fastest chip
    column: int  # in which the chains begin
    row: int  # of the first line


@dataclass(frozen=True, kw_only=True)
class Board:
    """docs/tasks/porting.md shows how to add one."""

    name: str
    platform: str  # an Amaranth platform, as `module:class`
    pins: Mapping[str, str]  # for each of `PINS`, its pins as `connector_number:pin`
    leds: Mapping[str, str]  # for each of `LEDS`, `resource number [subsignal]`
    bridge_baud: int  # the FTDI bridge's top rate
    loader: str  # the board's name in openFPGALoader
    # By the USB identity of each bridge that it is sold with: openFPGALoader's options, if not `--board`.
    bridges: Mapping[str, str | None] = field(default_factory=dict)
    ethernet: str | None = None  # its RGMII resource
    pulled_up: tuple[str, ...] = ()  # pins that must not be left low, as `resource number subsignal`
    sysconfig: str = ""  # its maker's settings for booting from flash
    printed: Mapping[str, str] = field(default_factory=dict)  # what a pin or LED is called on the board
    data_sheet: Mapping[str, int] = field(default_factory=dict)  # where less than nextpnr offers
    lines: LineSite | None = None  # None if it has no room for `--fine`

    def __post_init__(self) -> None:
        used = " ".join(self.pins.values()).split()
        widths = {name: len(pins.split()) for name, pins in self.pins.items()}
        wanted = {name: pin.width for name, pin in PINS.items() if name in self.pins or not pin.optional}
        if widths != wanted or len(set(used)) < len(used):
            raise ValueError(f"{self.name}: each signal in `PINS` needs pins of its own, one for each bit")
        if self.lines and "line" not in self.pins:
            raise ValueError(f"{self.name}: with `lines`, it needs the pins `line`")
        if set(self.leds) != set(LEDS):
            raise ValueError(f"{self.name}: its LEDs must be {', '.join(LEDS)}")

    def check_baud(self, baud: int) -> None:
        """FTDI bridges divide their top rate by 1, by 1.5, or by 2 and more in eighths."""
        eighths = min(
            (8, 12, max(16, round(8 * self.bridge_baud / baud))), key=lambda n: self._error(n, baud)
        )
        if self._error(eighths, baud) > _BAUD_TOLERANCE:
            raise InputError(
                f"--baud: the USB bridge of {self.name} cannot make {baud} baud; "
                f"use the nearest that it can, {round(8 * self.bridge_baud / eighths)}"
            )

    def _error(self, eighths: int, baud: int) -> float:
        return abs(8 * self.bridge_baud / eighths / baud - 1)
