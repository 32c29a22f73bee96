"""Every figure in docs/how-it-works/byte-to-row.md."""

import re
import shutil
import zlib

import numpy as np
import pytest

from deepstamp.clock.follower import Follower
from deepstamp.clock.noise import Noise
from deepstamp.raw.arrivals import arrivals_of
from deepstamp.stream.reader import Reader
from deepstamp.time.text import format_time

from ..helpers import SAMPLES, rows
from .pages import DOCS

NAME = "how-it-works/byte-to-row.md"
PAGE = (DOCS / NAME).read_text(encoding="utf-8")
RAW = (SAMPLES / "slave0.raw").read_bytes()
EVENT = 10  # ours, among the stream's
PULSE = 3


def stated(pattern):
    (text,) = re.findall(pattern.replace(" ", r"\s"), PAGE)
    return text


def cell(title):
    """The number beside this title in a table."""
    return float(stated(rf"\| {title} \| ([-\d,.]+)").replace(",", ""))


def test_the_bytes_and_their_check():
    quoted = "".join(f"{line}\n" for line in re.findall("^#@.{31}", PAGE, re.MULTILINE)).encode()
    byte = int(stated(r"number (\d+) of the file"))
    end = int(stated(r"the first (\d+) bytes"))
    assert RAW[:end].endswith(quoted)
    assert RAW[byte - 2 : byte + 32] == quoted[34:68]
    (arrived,) = arrivals_of(SAMPLES / "slave0.raw").at(np.array([end]))
    assert stated(r"were there at (\S+)") in format_time(arrived, 3)
    events = int(stated(r"the (\d) events of this"))
    assert zlib.crc32(RAW[end - 17 - 34 * (events + 1) : end - 17]) & 0xFFFF == int(
        stated(r"checksum, (\d+),")
    )


def test_the_tables_and_the_piece():
    reader = Reader()
    tables = reader.feed(RAW)
    ours = {
        "pulses": tables.pulses[PULSE],
        "edges": np.asarray(tables.edges)[EVENT],
        "reports": tables.reports[6],
    }
    for table, row in ours.items():
        columns = re.findall(r"`(\w+)` (-?\d+)", stated(rf"\| `{table}` \|.*\|(.*)\|"))
        assert len(columns) >= 4
        assert columns == [(name, str(row[name])) for name, _ in columns]
    cycles = ours["edges"]["cycle"] - ours["pulses"]["cycle"]
    assert f"{ours['edges']['ticks']:,} ticks after its start edge, which is {cycles:,} cycles" in PAGE
    counts = tables.pulses["count"] - 50_000_000
    assert f"{counts.min()} to {counts.max()} cycles too many" in PAGE

    follower = Follower(Noise(), paper_method=False, use_bias=True, causal=False)
    pieces = np.concatenate([follower.add(part.pulses, part.complete) for part in (tables, reader.finish())])
    piece = pieces[pieces["pulse"] == PULSE][0]
    assert (piece["gps_ns"], piece["flags"]) == (int(stated(r"\| `gps_ns` \| (\d+)")), 0)
    assert piece["offset_ns"] == pytest.approx(cell("`offset_ns`"), abs=0.1)
    assert piece["slope"] * 1e9 == pytest.approx(cell("`slope`"), abs=0.6)


def test_the_sum_and_the_row(reader):
    edge, slope, offset, fibre, total = map(
        cell,
        (
            "The edge, by the Slave's clock",
            "The slope, over that time",
            "The offset",
            "The fibre's delay",
            "Sum",
        ),
    )
    assert (edge, offset) == (4 * 134_539_346, cell("`offset_ns`"))
    assert slope == pytest.approx(edge * cell("`slope`") * 1e-9, abs=0.3)
    assert total == pytest.approx(edge + slope + offset + fibre, abs=0.01)

    for name in ("slave0.raw", "slave0.arrivals", "site.toml"):
        shutil.copy(SAMPLES / name, name)
    reader.follow(NAME, changes=[(stated(r"\n(8,1.*)"), "...")])  # the row is compared below, to 0.1 ns
    found = rows("\n".join(re.findall(r"^(?:channel|\d),.*", reader.printed[-1], re.MULTILINE)))[EVENT]
    (printed,) = rows(stated(r"\n(channel,.*\n)") + stated(r"\n(8,1.*)"))
    assert int(found["gps_ns"]) % 10**9 + int(found["ps"]) / 1000 == pytest.approx(total, abs=0.1)
    assert int(printed.pop("ps")) == pytest.approx(int(found.pop("ps")), abs=100)
    sigma_ns = float(found.pop("sigma_ns"))
    assert float(printed.pop("sigma_ns")) == pytest.approx(sigma_ns, rel=0.1)
    assert printed == found
    true_ns = int(rows((SAMPLES / "truth.csv").read_text())[EVENT]["unix_ns"])
    assert stated(r"made this edge at (\S+),") in format_time(true_ns, 9)
    assert abs(true_ns - int(found["unix_ns"])) < sigma_ns
