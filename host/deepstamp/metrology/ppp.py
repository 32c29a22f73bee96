"""A receiver's clock by precise point positioning, which RTKLIB computes. See docs/tasks/ppp.md."""

import math
import shutil
import subprocess
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..stats.arrays import Floats, Mask
from ..stats.robust import error_of_mean
from ..time.scales import NS
from .clocks import Paths, listed
from .gnss.earth import Place
from .gnss.orbits import WEEK_S
from .gnss.signals import GPS
from .inputs.products import (
    ANTENNAS,
    CLOCKS,
    LONGEST_STEP_NS,
    NAVIGATION,
    OBSERVATIONS,
    ORBITS,
    Inputs,
    gather,
)
from .inputs.rinex import PRODUCT_SCALE
from .series import ClockSeries, assemble, utc_of

PROGRAM = "rnx2rtkp"
SETTLE_S = 1800.0
_RESTART_S = 300  # after a longer gap, no carrier phase is still tied to the ones before it
_SURVEY_S = 12 * 3600
_PPP = "6"  # RTKLIB's status of a solution
_OPTIONS = {
    "pos1-posmode": "ppp-static",
    "pos1-frequency": "2",  # L1 and L2; releases spell its name differently
    "pos1-soltype": "forward",
    "pos1-tidecorr": "1",
    "pos1-ionoopt": "dual-freq",
    "pos1-tropopt": "est-ztd",
    "pos1-sateph": "precise",
    "pos1-navsys": "1",
    "pos1-posopt1": "on",
    "pos1-posopt2": "on",
    "pos1-posopt3": "on",
    "pos2-armode": "off",
    "out-solformat": "xyz",
    "out-timeform": "tow",
    "out-outstat": "state",
    "ant1-anttype": "*",
}


@dataclass(frozen=True, kw_only=True)
class Position:
    """Earth-centred X, Y, Z in metres, in the frame of the orbits. `sigma_m` is RTKLIB's formal error."""

    phase_centre_m: Floats
    marker_m: Floats
    sigma_m: Floats
    span_s: float

    def summary(self) -> dict[str, Any]:
        """What `ppp --position --json` adds."""
        return {
            "position_m": self.phase_centre_m,
            "marker_m": self.marker_m,
            "position_sigma_m": self.sigma_m,
        }

    @property
    def warnings(self) -> list[str]:
        if self.span_s >= _SURVEY_S:
            return []
        return [f"{self.span_s / 3600:.1f} h of data give the position to decimetres only; give a whole day"]


@dataclass(frozen=True)
class Solution:
    """`series` has the epochs that are fit to use; `solved` counts also those that were still settling."""

    series: ClockSeries
    station: str
    observed: int
    solved: int
    codes: tuple[str, str]
    position: Position

    def summary(self) -> dict[str, Any]:
        """As `ppp --json` prints it."""
        series, values = self.series, self.series.offset_ns
        return {
            "mean_ns": float(values.mean()),
            "std_ns": float(values.std(ddof=1)) if len(values) > 1 else math.nan,
            "epochs": len(values),
            "statistical_sigma_ns": error_of_mean(values),
            "formal_sigma_ns": float(np.median(series.sigma_ns)),
            "sign": f"the receiver's clock minus {series.reference}, with no delay removed",
            "station": self.station,
            "codes": list(self.codes),
            "first": utc_of(series.gps_ns[0]),
            "last": utc_of(series.gps_ns[-1]),
            "observed_epochs": self.observed,
            "solved_epochs": self.solved,
            "warnings": list(series.warnings),
        }


def solve_ppp(
    observations: Paths,
    products: Paths,
    *,
    min_elevation_deg: float = 10,
    settle_s: float = SETTLE_S,
    code: str | None = None,
) -> Solution:
    """The clock of one static, dual-frequency GPS receiver.

    `products` are navigation, SP3, RINEX clock and ANTEX files in any order. The first `settle_s` of
    the solution, and after each long gap, are left out. `code` is the pseudorange to use on L1; by
    default C1W if it is observed, since clock products are for that, and else C1C.
    """
    if not (0 <= min_elevation_deg < 90 and settle_s >= 0):
        raise InputError("--min-elevation must be 0 to 90 degrees, and --settle must not be negative")
    if code not in (None, *GPS.first):
        raise InputError(f"--code is {code}; choose from {', '.join(GPS.first)}")
    with tempfile.TemporaryDirectory(prefix="deepstamp-ppp-") as folder:
        inputs = gather(listed(observations), listed(products), Path(folder), code)
        states, positions = _run(inputs, Path(folder), min_elevation_deg)
    solved = parse_states(states, inputs.station or "the receiver")
    warnings, t = inputs.warnings, solved.seconds
    if len(solved) < inputs.epochs:
        warnings.append(f"only {len(solved)} of {inputs.epochs} epochs have a solution")

    covered = _covered(solved, inputs.spans[ORBITS]) & _covered(solved, inputs.spans[CLOCKS])
    if not covered.any():
        raise InputError(f"the orbits or the clocks in --products do not cover {solved.span}")
    if not covered.all():
        warnings.append(f"left out {(~covered).sum()} epochs outside the orbits or the clocks in --products")
    fresh = np.diff(t, prepend=-math.inf) > max(_RESTART_S, 2 * solved.step_s)
    usable = covered & (t - np.maximum.accumulate(np.where(fresh, t, 0)) >= settle_s - 0.01)
    if not usable.any():
        raise InputError(
            f"the solution ({solved.span}) is still settling at its end; give more observations, "
            "or a shorter --settle"
        )
    reference = next(iter(inputs.scales), PRODUCT_SCALE)
    series = replace(
        solved.take(usable),
        reference=reference,
        warnings=tuple(warnings),
        l1_code=GPS.first.get(inputs.codes[0], inputs.codes[0]),
    )
    position = _position(positions, series, inputs)
    return Solution(series, inputs.station, inputs.epochs, len(solved), inputs.codes, position)


def _position(text: str, series: ClockSeries, inputs: Inputs) -> Position:
    """From RTKLIB's lines `week second X Y Z status satellites sigmas...`, at the last usable epoch."""
    rows = np.array([line.split()[:10] for line in text.splitlines() if line[:1] != "%"], float)
    rows = rows[rows[:, 5] == int(_PPP)]
    last = rows[np.abs(rows[:, 0] * WEEK_S + rows[:, 1] - series.gps_ns[-1] / NS).argmin()]
    marker = Place.at(last[2:5], f"the position that {PROGRAM} found")
    return Position(
        phase_centre_m=marker.moved(inputs.offset_m.tolist()).xyz_m,
        marker_m=marker.xyz_m,
        sigma_m=last[7:10],
        span_s=inputs.epochs * series.step_s,
    )


def _covered(series: ClockSeries, spans: list[tuple[int, int]]) -> Mask:
    """A day's product stops one of its steps, 15 minutes at most, before the next day's begins."""
    inside, spans = np.full(len(series), not spans), sorted(spans)
    for (first, last), (following, _) in zip(spans, [*spans[1:], *spans[-1:]], strict=True):
        end = following if 0 < following - last <= LONGEST_STEP_NS else last
        inside |= (series.gps_ns >= first - NS) & (series.gps_ns <= end + NS)
    return inside


def _run(inputs: Inputs, folder: Path, min_elevation_deg: float) -> tuple[str, str]:
    """The text of RTKLIB's states, which have the clock, and that of its positions."""
    if not (program := shutil.which(PROGRAM)):
        raise InputError(
            f"ppp needs RTKLIB's {PROGRAM} on PATH; on Debian or Ubuntu: apt install rtklib; "
            "elsewhere, build it from RTKLIB's source"
        )
    options = _OPTIONS | {"pos1-elmask": f"{min_elevation_deg:g}"}
    for models in inputs.files[ANTENNAS]:
        options |= {"file-satantfile": models, "file-rcvantfile": models}
    (folder / "ppp.conf").write_text("".join(f"{key}={value}\n" for key, value in options.items()))
    # RTKLIB expands these itself. A second file of observations, named apart, would be a base station.
    patterns = [f"./*.{kind}" for kind in (OBSERVATIONS, NAVIGATION, ORBITS, CLOCKS) if inputs.files[kind]]
    command = [str(Path(program).absolute()), "-k", "ppp.conf", "-o", "out.pos", *patterns]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    said = [line.strip() for line in done.stderr.splitlines() if line.strip()]
    complaints = [line for line in said if "invalid option" in line]
    if done.returncode or complaints:
        cause = (complaints or said or ["no message"])[-1][:200]
        raise InputError(f"{PROGRAM} failed with status {done.returncode} ({cause}); RTKLIB 2.4.3 is needed")
    outputs = (folder / "out.pos.stat", folder / "out.pos")  # its exit status is 0 even if it solved nothing
    states, positions = (path.read_text(errors="replace") if path.exists() else "" for path in outputs)
    return states, positions


def parse_states(text: str, name: str) -> ClockSeries:
    """From RTKLIB's lines `$CLK,week,second,status,receiver,GPS clock,GLONASS clock,their sigmas`."""
    rows = [line.split(",") for line in text.splitlines() if line.startswith("$CLK,")]
    rows = [row for row in rows if row[3:4] == [_PPP]]
    if not rows:
        raise InputError(
            f"{PROGRAM} found no solution for {name}; check that the navigation file and the orbits cover "
            "the observations, and that these have GPS code and phase on L1 and L2"
        )
    try:
        gps_ns = np.array([int(row[1]) * WEEK_S * NS + round(float(row[2]) * 1000) * 10**6 for row in rows])
        offset_ns = np.array([float(row[5]) for row in rows])
        sigma_ns = np.array([float(row[7]) if len(row) == 9 else math.nan for row in rows])
    except (ValueError, IndexError, OverflowError):
        raise InputError(f"{PROGRAM} wrote clock lines of an unknown form; RTKLIB 2.4.3 is needed") from None
    return assemble(name, gps_ns, offset_ns, sigma_ns)
