"""The host's arrival times, kept beside a raw stream. See docs/reference/raw-files.md."""

from collections.abc import Iterable
from pathlib import Path

HEADER = "# deepstamp arrivals 1"
COLUMNS = ("bytes", "unix_ns")


def path_for(raw: Path) -> Path:
    """`slave0.arrivals` for `slave0.raw`, compressed or not."""
    return (raw.with_suffix("") if raw.suffix in (".gz", ".zst") else raw).with_suffix(".arrivals")


def head(comments: Iterable[str] = ()) -> bytes:
    """What comes before the rows."""
    return "\n".join([HEADER, *(f"# {text}" for text in comments), ",".join(COLUMNS), ""]).encode()


def lines(rows: Iterable[tuple[int, int]]) -> bytes:
    """Each row says how many bytes had come by a time on the host's clock."""
    return "".join(f"{count},{time}\n" for count, time in rows).encode()


def render(rows: Iterable[tuple[int, int]]) -> bytes:
    return head() + lines(rows)
