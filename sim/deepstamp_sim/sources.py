"""Writes the files of `deepstamp generate`, which `simulate --events` reads."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deepstamp.errors import InputError
from deepstamp.files import write_whole
from deepstamp.tables import write_table

from .world import daq, particles
from .world.beam import Beam
from .world.calendar import parse_start, unix_from_gps
from .world.pulses import Pulses

_HEADER = b"channel,unix_ns,ps,simulated\n"


def _prepare(out: Path, *names: str) -> None:
    """Only files of an earlier `generate` are replaced."""
    try:
        ours = False
        if (detector := out / "detector.csv").is_file():
            with open(detector, "rb") as file:
                ours = file.readline() == _HEADER
        if not ours and (present := [out / name for name in names if (out / name).exists()]):
            raise InputError(f"{present[0]} exists and is not from a simulation; choose another --out")
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{out}: cannot use it as a folder: {error.strerror}") from None


def _unix_ns(zero_gps_ns: int, ps: NDArray[np.int64]) -> NDArray[np.int64]:
    return unix_from_gps(zero_gps_ns + ps // 1000)


def _write(path: Path, zero_gps_ns: int, pulses: Pulses) -> None:
    columns = {"channel": pulses.channel, "unix_ns": _unix_ns(zero_gps_ns, pulses.ps), "ps": pulses.ps % 1000}
    write_table(path, columns | {"simulated": np.where(pulses.signal, "signal", "background")})


def write_beam(out: Path, start: str, seed: int, **options: Any) -> None:
    """`options` are the fields of `Beam`."""
    zero, beam = parse_start(start), Beam(**options)
    if abs(beam.delay_ns) > 1e8:
        raise InputError("--delay must be within 100ms of 0")
    _prepare(out, "detector.csv", "kicker.csv", "waveforms.npz")
    run = beam.run(np.random.default_rng(seed))
    _write(out / "detector.csv", zero, run.detector)
    _write(out / "kicker.csv", zero, run.kicker)
    with write_whole(out / "waveforms.npz") as file:
        np.savez(file, samples=run.samples, unix_ns=_unix_ns(zero, run.dated_ps), step_ns=1.0, first_ns=0.0)


def write_burst(
    out: Path, start: str, seed: int, seconds: float, events: int, background_hz: float
) -> int | None:
    """Returns the `unix_ns` of the burst's first event."""
    zero = parse_start(start)
    _prepare(out, "detector.csv")
    pulses = particles.burst(np.random.default_rng(seed), seconds, events, background_hz)
    _write(out / "detector.csv", zero, pulses)
    return next(iter(_unix_ns(zero, pulses.ps[pulses.signal][:1]).tolist()), None)


def write_muons(out: Path, start: str, seed: int, seconds: float, *rates_hz: float) -> None:
    """The rates are on the surface, underground, and through both."""
    zero = parse_start(start)
    _prepare(out, "detector.csv")
    _write(out / "detector.csv", zero, particles.muons(np.random.default_rng(seed), seconds, *rates_hz))


def write_telescope(out: Path, start: str, seed: int, **options: Any) -> None:
    """`options` are the arguments of `particles.telescope`."""
    zero = parse_start(start)
    _prepare(out, "detector.csv")
    _write(out / "detector.csv", zero, particles.telescope(np.random.default_rng(seed), **options))


def write_daq(out: Path, start: str, seed: int, seconds: float) -> None:
    """Writes the sync pulses for a Slave's channel 0, and the DAQ's tables of them and of its hits."""
    zero = parse_start(start)
    _prepare(out, "detector.csv", "sync.csv", "hits.csv")
    run = daq.run(np.random.default_rng(seed), seconds)
    _write(out / "detector.csv", zero, Pulses.mixed(run.sync_ps, [], [0]))
    write_table(out / "sync.csv", {"clock": daq.counts(run.seen_ps)})
    write_table(out / "hits.csv", {"clock": daq.counts(run.hits_ps), "true_ns": _unix_ns(zero, run.hits_ps)})
