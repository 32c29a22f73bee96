"""Writes the files of `deepstamp generate` that stand in for a laser run, an oscilloscope and a receiver."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from deepstamp.errors import InputError
from deepstamp.files import read_head, write_whole

from .world import antenna
from .world.calendar import parse_start
from .world.laser import Laser
from .world.scope import Cable, Floats, Scope, Train, monitor_signal, pickup_signal

_MARK = b"# Simulated by deepstamp generate\n"
_LIGHT_M_PER_NS = 0.299792458
MONITOR_DELAY_NS = 580.0
PICKUP_CABLE_NS = 403.0
PICKUP_UPSTREAM_M = 70.0


def _write(out: Path, files: Mapping[str, bytes]) -> None:
    """Each file begins with a mark, and only files that have it are replaced."""
    for name in files:
        if (out / name).exists() and read_head(out / name, len(_MARK)) != _MARK:
            raise InputError(f"{out / name} exists and is not from a simulation; choose another --out")
    out.mkdir(parents=True, exist_ok=True)
    for name, data in files.items():
        with write_whole(out / name) as file:
            file.write(_MARK + data)


def write_laser(out: Path, seed: int, tubes: int, shots: int) -> None:
    """Writes hits.csv, and each tube's true offset to truth.csv."""
    hits = Laser(tubes=tubes, shots=shots).run(np.random.default_rng(seed))
    rows = map("{},{:.3f}\n".format, hits.channel.tolist(), hits.time_ns.tolist())
    truth = (f"{channel},{ns:.4f}\n" for channel, ns in enumerate(hits.offsets_ns, 1))
    texts = {"hits.csv": ["channel,time_ns\n", *rows], "truth.csv": ["channel,offset_ns\n", *truth]}
    _write(out, {name: "".join(lines).encode() for name, lines in texts.items()})


def _exported(scope: Scope, *signals: Floats) -> bytes:
    names = ",".join(f"CH{number + 1}" for number in range(len(signals)))
    rows = (
        ",".join(f"{value:.7g}" for value in row) for row in zip(scope.times_ns / 1e9, *signals, strict=True)
    )
    return "\n".join([f"TIME,{names}", *rows, ""]).encode()


def write_traces(out: Path, seed: int) -> None:
    """Writes echo.csv for the pick-up's cable, and the monitor and the pick-up for two bunch spacings."""
    rng = np.random.default_rng(seed)
    scope = Scope()
    files = {
        "echo.csv": _exported(scope, scope.record(rng, Cable(delay_ns=PICKUP_CABLE_NS).signal(scope.fine_ns)))
    }
    for train in (Train(), Train(spacing_ns=5, bunches=400, ramp=100)):
        charges = train.charges(rng)
        at_monitor = train.current(charges, scope.fine_ns - MONITOR_DELAY_NS)
        at_pickup = train.current(
            charges, scope.fine_ns - PICKUP_CABLE_NS + PICKUP_UPSTREAM_M / _LIGHT_M_PER_NS
        )
        signals = (scope.record(rng, monitor_signal(at_monitor)), scope.record(rng, pickup_signal(at_pickup)))
        files[f"beam-{train.spacing_ns:g}ns.csv"] = _exported(scope, *signals)
    _write(out, files)


def write_receiver(out: Path, start: str, seed: int, seconds: int, moved_east_m: float) -> None:
    """Writes receiver.sbf."""
    first_gps_ms = parse_start(start) // 10**6
    _write(
        out,
        {"receiver.sbf": antenna.capture(np.random.default_rng(seed), first_gps_ms, seconds, moved_east_m)},
    )
