"""Sorts and checks the inputs of a PPP run, which RTKLIB would pass over in silence."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...stats.arrays import Floats, Integers
from ...time.scales import NS
from ..clocks import files_in
from ..gnss.signals import GPS
from . import antex, rinex
from .navigation import is_navigation, parse_navigation
from .observations import antenna_offset_m, is_observations
from .plain_rinex import plain_clocks, plain_observations

# The kinds of input, each named by the extension that RTKLIB expects.
OBSERVATIONS = "obs"
NAVIGATION = "nav"
ORBITS = "sp3"
CLOCKS = "clk"
ANTENNAS = "atx"
_KINDS: dict[str, Callable[[str], object]] = {
    OBSERVATIONS: is_observations,
    NAVIGATION: is_navigation,
    CLOCKS: rinex.is_clock_file,
    ORBITS: re.compile(r"#[a-d][PV] ?[0-9]{4}").match,
    ANTENNAS: re.compile(r".*ANTEX VERSION / SYST").match,
}
_PRODUCTS = {NAVIGATION: "broadcast ephemeris", ORBITS: "precise orbit", CLOCKS: "precise clock"}
LONGEST_STEP_NS = 900 * NS  # of a product
_REACH_NS = 3 * 3600 * NS  # how far from the observations a product can still serve


@dataclass
class Inputs:
    """The inputs as plain files in one folder, under names that RTKLIB knows.

    `spans` has the first and last GPS time of each unbroken stretch of orbits and of clocks.
    `offset_m` leads east, north and up from the marker to the antenna's phase centre.
    """

    files: dict[str, list[str]] = field(default_factory=lambda: {kind: [] for kind in _KINDS})
    spans: dict[str, list[tuple[int, int]]] = field(default_factory=lambda: {CLOCKS: [], ORBITS: []})
    satellites: dict[str, set[str]] = field(default_factory=lambda: {kind: set() for kind in _KINDS})
    station: str = ""
    antenna: str = ""
    offset_m: Floats = field(default_factory=lambda: np.zeros(3))
    codes: tuple[str, str] = ("", "")
    observed_ns: set[int] = field(default_factory=set)
    scales: set[str] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)

    @property
    def epochs(self) -> int:
        return len(self.observed_ns)

    def save(self, kind: str, text: str, folder: Path) -> None:
        name = f"{len(self.files[kind]):05}.{kind}"
        self.files[kind].append(name)
        (folder / name).write_text(text, "ascii", "replace")


def _add_observations(inputs: Inputs, path: Path, text: str, folder: Path, code: str | None) -> None:
    for part in rinex.parts(text, path):
        station = rinex.header_field(part.header, "MARKER NAME").strip()
        plain = plain_observations(part, path, code)
        if inputs.files[OBSERVATIONS] and station != inputs.station:
            raise InputError(
                f"{path} is from {station}, and others from {inputs.station}; give one receiver's"
            )
        if inputs.files[OBSERVATIONS] and plain.codes != inputs.codes:
            raise InputError(
                f"{path} has the codes {' and '.join(plain.codes)}, and others {' and '.join(inputs.codes)}, "
                "whose delays differ; solve them apart, or name one with --code"
            )
        inputs.station = station
        inputs.antenna = rinex.header_field(part.header, "ANT # / TYPE")[20:40].strip()
        inputs.offset_m = np.array(antenna_offset_m(part.header, path))
        inputs.codes = plain.codes
        inputs.observed_ns.update(plain.gps_ns)
        inputs.satellites[OBSERVATIONS] |= plain.satellites
        inputs.save(OBSERVATIONS, plain.text, folder)


def _orbits(text: str, path: Path) -> tuple[Integers, set[str]]:
    """The epochs of an SP3 file, and its GPS satellites."""
    try:
        gps_ns = np.array(
            [rinex.epoch_ns(date.split()) for date in re.findall(r"(?m)^\* (.*)", text)], np.int64
        )
    except (IndexError, ValueError, OverflowError):
        raise InputError(f"{path}: the date of an epoch is cut or damaged") from None
    system = re.search(r"(?m)^%c.{7}(\w{3})", text)
    if system and system[1] not in ("GPS", "GAL", "UTC", "ccc"):
        raise InputError(f"{path}: its epochs are in the time system {system[1]}; give a file in GPS time")
    numbers = set(re.findall(r"(?m)^P[G ]([ 0-9][0-9])(?! +0\.0+ +0\.0+ )", text))  # zeros mean no orbit
    if not numbers or not len(gps_ns):
        raise InputError(f"{path}: it has no records of GPS satellites, or they are damaged")
    return gps_ns, {f"G{int(number):02}" for number in numbers}


def _add_product(inputs: Inputs, kind: str, path: Path, text: str, folder: Path) -> bool:
    """Returns whether the file has anything for the observations."""
    if kind == CLOCKS:
        inputs.scales.add(rinex.product_scale(text))
        text, gps_ns, satellites = plain_clocks(text, path)
    elif kind == ORBITS:
        gps_ns, satellites = _orbits(text, path)
    else:
        found = {key: each for key, each in parse_navigation(text, path).items() if key[0] == GPS.letter}
        gps_ns = np.array([message.toe_ns for messages in found.values() for message in messages], np.int64)
        satellites = {f"G{number:02}" for _, number in found}
    inputs.save(kind, text, folder)
    gps_ns = np.unique(gps_ns)
    if kind in inputs.spans:
        stretches = np.split(gps_ns, np.flatnonzero(np.diff(gps_ns) > LONGEST_STEP_NS) + 1)
        inputs.spans[kind] += [(int(each[0]), int(each[-1])) for each in stretches]
    near = (gps_ns > min(inputs.observed_ns) - _REACH_NS) & (gps_ns < max(inputs.observed_ns) + _REACH_NS)
    if near.any():
        inputs.satellites[kind] |= satellites
    return bool(near.any())


def _add_antennas(inputs: Inputs, models: str, folder: Path) -> None:
    modelled = antex.modelled_satellites(models, min(inputs.observed_ns))
    absent = []
    if not modelled:
        absent.append("the GPS satellites")
    elif lacking := (inputs.satellites[OBSERVATIONS] & inputs.satellites[ORBITS]) - modelled:
        absent.append(", ".join(sorted(lacking)))
    if (phase_centre_m := antex.phase_centre_m(models, inputs.antenna)) is None:
        absent.append(f"the antenna {inputs.antenna or '(unnamed)'}")
    else:
        inputs.offset_m += phase_centre_m
    if absent:
        inputs.warnings.append(
            f"no antenna model for {' or '.join(absent)}: the clock can be several ns off; add an ANTEX file"
        )
    if models:
        inputs.save(ANTENNAS, models, folder)


def _check_products(inputs: Inputs) -> None:
    for kind, missing in (
        (NAVIGATION, "--products has no navigation file; add the day's broadcast ephemeris (RINEX NAV)"),
        (ORBITS, "--products has no precise orbits; add the SP3 files of that day and the days beside it"),
    ):
        if not inputs.files[kind]:
            raise InputError(missing)
    if len(inputs.scales) > 1:
        raise InputError("--products has clock files of several analysis centres; give one centre's")
    if not inputs.files[CLOCKS]:
        inputs.warnings.append(
            "no RINEX clock file: the orbit files' sparser clocks are used, which are good to about 0.2 ns; "
            "add one to --products to do better"
        )
    usable = set(inputs.satellites[OBSERVATIONS])
    for kind, product in _PRODUCTS.items():
        if inputs.satellites[kind] and (lacking := usable - inputs.satellites[kind]):
            inputs.warnings.append(f"not used, having no {product}: {', '.join(sorted(lacking))}")
            usable -= lacking


def gather(
    observations: Sequence[Path], products: Sequence[Path], folder: Path, code: str | None = None
) -> Inputs:
    """Unpacks the inputs into `folder`. Each is known by its content, and may be compressed."""
    inputs = Inputs()
    antennas = []
    unused = {}
    for named, observed in ((observations, True), (products, False)):
        for path in files_in(named):
            text = rinex.read_rinex(path)
            kind = next((kind for kind, is_one in _KINDS.items() if is_one(text)), None)
            if kind is None or observed != (kind == OBSERVATIONS):
                if path in named:
                    wanted = (
                        "RINEX observations" if observed else "navigation, SP3, RINEX clock or ANTEX data"
                    )
                    raise InputError(f"{path}: this file does not hold {wanted}")
                if kind is None:
                    unused[path] = "of no kind that is read"
            elif kind == ANTENNAS:
                antennas.append(text)
            elif kind == OBSERVATIONS:
                _add_observations(inputs, path, text, folder, code)
            elif not _add_product(inputs, kind, path, text, folder):
                unused[path] = "with nothing for GPS at the time of the observations"
        if not inputs.observed_ns:
            raise InputError("found no RINEX observation file")
    _check_products(inputs)
    _add_antennas(inputs, "\n".join(antennas), folder)
    for cause in dict.fromkeys(unused.values()):
        paths = [path for path in unused if unused[path] == cause]
        inputs.warnings.append(f"not used: {len(paths)} files {cause}, such as {paths[0]}")
    return inputs
