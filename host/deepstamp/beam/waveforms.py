"""The proton current of each extraction, as a digitiser recorded it."""

import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..tables import Kind, read_table

MIN_SAMPLES = 50
MAX_BYTES = 4 << 30
_KEYS = ("samples", "unix_ns", "step_ns", "first_ns")


@dataclass(frozen=True)
class Waveforms:
    """Sample `n` of each row is the current at `first_ns + n * step_ns` after the digitiser's trigger.

    `unix_ns` dates each row roughly, to find its extraction. Without it, one row stands for them all.
    """

    samples: NDArray[Any]
    step_ns: float
    first_ns: float = 0.0
    unix_ns: NDArray[np.int64] | None = None

    def __post_init__(self) -> None:
        samples, dates = self.samples, self.unix_ns
        if samples.ndim != 2 or samples.dtype.kind not in "iuf" or not len(samples):
            raise InputError("samples must be numbers, with a row for each waveform")
        if samples.shape[1] < MIN_SAMPLES:
            raise InputError(f"a waveform has {samples.shape[1]} samples; it needs {MIN_SAMPLES} or more")
        if samples.dtype.kind == "f" and not np.isfinite(samples).all():
            raise InputError("some samples are NaN or infinite; leave those waveforms out")
        if not (0.01 <= self.step_ns <= 1e4 and abs(self.first_ns) < 1e9):
            raise InputError(
                f"samples are {self.step_ns:g} ns apart, from {self.first_ns:g} ns; "
                "times must be in ns from the trigger, in steps of 0.01 to 10000"
            )
        if dates is None:
            if len(samples) > 1:
                raise InputError("several waveforms need unix_ns, to find each one's extraction")
        elif dates.shape != (len(samples),) or dates.dtype.kind not in "iu" or dates.min() < 10**17:
            raise InputError("unix_ns must have one integer for each waveform, in nanoseconds since 1970")


def _read_archive(path: Path) -> Waveforms:
    try:
        with zipfile.ZipFile(path) as listed:
            if sum(entry.file_size for entry in listed.infolist()) > MAX_BYTES:
                raise InputError(f"over the {MAX_BYTES >> 30} GiB allowed; keep the samples as 8 or 16 bits")
        with np.load(path, allow_pickle=False) as archive:
            if missing := [key for key in _KEYS if key not in archive and key != "unix_ns"]:
                raise InputError(f"it has no array {missing[0]}; it needs {', '.join(_KEYS)}")
            step, first = (float(archive[key].item()) for key in ("step_ns", "first_ns"))
            return Waveforms(np.atleast_2d(archive["samples"]), step, first, archive.get("unix_ns"))
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror or error}") from None
    except (zipfile.BadZipFile, zlib.error, ValueError, TypeError, EOFError, MemoryError) as error:
        raise InputError(f"it is damaged, or not as numpy.savez writes it ({error})") from None


def _from_table(table: dict[str, NDArray[Any]]) -> Waveforms:
    if not len(table["line"]):
        raise InputError("there are no samples under the header")
    dated = table.get("unix_ns", np.zeros_like(table["line"]))
    dates, sizes = np.unique(dated, return_counts=True)
    if (sizes != sizes[0]).any():
        raise InputError(
            f"its waveforms have {sizes.min()} to {sizes.max()} samples; they must be alike in length"
        )
    order = np.lexsort((table["time_ns"], dated)).reshape(len(dates), -1)
    times = table["time_ns"][order]
    grid = np.linspace(times[0, 0], times[0, -1], times.shape[1])
    step = float(grid[1] - grid[0]) if len(grid) > 1 else 1.0
    if (np.abs(times - grid) > 0.05 * step).any():
        uneven = np.abs(np.diff(times, prepend=np.full((len(dates), 1), grid[0] - step)) - step)
        raise InputError(
            f"line {table['line'][order].flat[uneven.argmax()]}: time_ns must be evenly spaced, and the "
            "same for every waveform; look for a missing or repeated row"
        )
    return Waveforms(table["current"][order], step, float(grid[0]), dates if "unix_ns" in table else None)


def read_waveforms(path: Path | str) -> Waveforms:
    """From a `.npz` file with the fields of `Waveforms`, or a table `time_ns,current`, and `unix_ns`."""
    path, table = Path(path), None
    if path.suffix.lower() != ".npz":
        table = read_table(path, {"time_ns": Kind.FLOAT, "current": Kind.FLOAT}, ["unix_ns"])
    try:
        return _read_archive(path) if table is None else _from_table(table)
    except InputError as error:
        raise InputError(f"{path}{',' if str(error).startswith('line ') else ':'} {error}") from None
