"""Streams written by hand or simulated once, and a way to decode them from files."""

import tempfile
import zlib
from functools import cache
from pathlib import Path

import numpy as np

from deepstamp import Decoder, decode_files

from ..helpers import Run, record

LABEL = 3_835_000_000
ZERO_GPS_NS = 1774 * 604_800 * 10**9 + LABEL * 10**8
ZERO_UNIX_NS = ZERO_GPS_NS + (315_964_800 - 18) * 10**9
FORMATS = ("ascii", "paper", "native")
MARK, NO_LINK, BOOT = 17, 18, 2048  # statuses, with pulses on satellite time


def checked(intervals):
    """Format `ascii` from power-up. An interval is its records, count, status and losses."""
    data = tail = b""
    for records, cycles, status, lost in [(b"", 2**32 - 1, MARK + BOOT, 0), *intervals]:
        body = records + b"#@A %07d 3%04d" % (lost, status)
        tail = b"%05d %010d\n" % (zlib.crc32(tail + body) & 0xFFFF, cycles)
        data += body + tail
    return data


def seconds(numbers, every=1, label=LABEL, modulus=2**40):
    """Intervals of a perfect clock, with an event in the middle of some."""
    events = (record(n % 10, (label + 10 * n) % modulus, 125_000_000) * (n % every == 0) for n in numbers)
    return [(event, 50_000_000, MARK, 0) for event in events]


@cache
def simulated(form, faults=(), length=40):
    with tempfile.TemporaryDirectory() as folder:
        start = "2026-03-01T23:59:40Z"
        return Run(Path(folder), faults, format=form, seconds=length, event_rate=5, start=start, seed=3)


def saved(folder, parts, names=None):
    paths = [folder / name for name in names or (f"{n}.raw" for n in range(len(parts)))]
    for path, part in zip(paths, parts, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(part)
    return paths


def from_files(paths, **options):
    """The events, the summary and the live intervals."""
    decoder = Decoder(fiber_delay="0 ns", **options)
    return np.concatenate(list(decode_files(paths, decoder))), decoder.summary(), decoder.intervals()
