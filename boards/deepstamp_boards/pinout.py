"""`python -m deepstamp_boards.pinout` prints the pin tables of docs/reference/pins.md."""

from .board import Board
from .catalog import BOARDS
from .pins import LEDS, PINS, ROLES
from .top import balls_of


def _families() -> dict[str, Board]:
    """One board for each column, by its heading. Boards that differ only in size share a column."""
    groups: dict[str, list[Board]] = {}
    for board in BOARDS.values():
        groups.setdefault(repr((board.pins, board.leds)), []).append(board)
    return {", ".join(board.name for board in boards): boards[0] for boards in groups.values()}


def _pin_place(board: Board, signal: str, bit: int) -> str:
    """The connector and its pin, what the board calls that, and the FPGA's ball."""
    if signal not in board.pins:
        return "none"
    place = board.pins[signal].split()[bit].replace(":", " ")
    if place in board.printed:
        place = f"{board.printed[place]}, {place}"
    return f"{place} ({balls_of(board, signal)[bit]})"


def _led_place(board: Board, led: str) -> str:
    """What the board calls the LED, and its name in the platform."""
    place = board.leds[led]
    printed = board.printed.get(" ".join(place.split()[:2]))
    return f"{printed} ({place})" if printed else place


def _table(heads: list[str], rows: list[list[str]]) -> str:
    lines = [f"| {' | '.join(row)} |\n" for row in (heads, *rows)]
    return "".join([lines[0], "|---" * len(heads) + "|\n", *lines[1:]])


def pin_table() -> str:
    families = _families()
    rows = [
        [
            f"`{name}{n if pin.width > 1 else ''}`",
            {"i": "in", "o": "out"}[pin.direction],
            "all" if pin.roles == ROLES else ", ".join(pin.roles),
            *(_pin_place(board, name, n) for board in families.values()),
            "" if n else pin.purpose,
        ]
        for name, pin in PINS.items()
        for n in range(pin.width)
    ]
    return _table(["Signal", "Way", "Roles", *families, "Purpose"], rows)


def led_table() -> str:
    families = _families()
    rows = [[f"`{led}`", *(_led_place(board, led) for board in families.values())] for led in LEDS]
    return _table(["LED", *families], rows)


if __name__ == "__main__":
    print(pin_table(), led_table(), sep="\n", end="")
