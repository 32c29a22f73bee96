"""Sorts and checks the inputs of a PPP run, which RTKLIB would pass over in silence."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ...errors import InputError
from ...files import read_text
from ..clocks import MAX_BYTES, files_in
from . import rinex

# The kinds of input, each named by the extension that RTKLIB expects.
OBSERVATIONS = "obs"
NAVIGATION = "nav"
ORBITS = "sp3"
CLOCKS = "clk"
ANTENNAS = "atx"
_KINDS = {
    OBSERVATIONS: r" *[0-9.]+ +O.*RINEX VERSION / TYPE",
    NAVIGATION: r" *[0-9.]+ +[NG].*RINEX VERSION / TYPE",
    CLOCKS: r" *[0-9.]+ +C.*RINEX VERSION / TYPE",
    ORBITS: r"#[a-d][PV] ?[0-9]{4}",
    ANTENNAS: r".*ANTEX VERSION / SYST",
}
_DATE = r" +([0-9]{4}(?: +[0-9]+){4} +[0-9.]+)"
_EPOCHS = {CLOCKS: rf"^AS G[0-9]{{2}}{_DATE}", ORBITS: rf"^\*{_DATE}"}


@dataclass
class Inputs:
    """The inputs as plain files in one folder, under names that RTKLIB knows.

    `spans` has the first and last GPS time of each file of orbits and of clocks.
    """

    files: dict[str, list[str]] = field(default_factory=lambda: {kind: [] for kind in _KINDS})
    spans: dict[str, list[tuple[int, int]]] = field(default_factory=lambda: {CLOCKS: [], ORBITS: []})
    station: str = ""
    antenna: str = ""
    epochs: int = 0
    scales: set[str] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)


def _kind(path: Path, text: str) -> str | None:
    line = rinex.first_line(text)
    if "CRINEX" in line:
        raise InputError(f"{path}: it is Hatanaka-compressed; expand it first with crx2rnx")
    if text.startswith("\x1f"):
        raise InputError(f"{path}: it is packed with compress (.Z); expand it first with gunzip")
    return next((kind for kind, pattern in _KINDS.items() if re.match(pattern, line)), None)


def _span(path: Path, text: str, kind: str) -> tuple[int, int]:
    dates = re.findall(_EPOCHS[kind], text, re.MULTILINE)
    try:
        return rinex.epoch_ns(dates[0].split()), rinex.epoch_ns(dates[-1].split())
    except (IndexError, ValueError, OverflowError):
        raise InputError(f"{path}: it has no records of GPS satellites, or they are damaged") from None


def _note_observations(inputs: Inputs, path: Path, text: str) -> None:
    station = rinex.header_field(text, "MARKER NAME").strip()
    if inputs.files[OBSERVATIONS] and station != inputs.station:
        raise InputError(f"{path} is from {station}, and others from {inputs.station}; give one receiver's")
    if rinex.header_field(text, "RCV CLOCK OFFS APPL").strip() == "1":
        raise InputError(
            f"{path}: the receiver's clock offset has been taken out (RCV CLOCK OFFS APPL), and that is "
            "what PPP measures; convert the observations again without that"
        )
    inputs.station = station
    inputs.antenna = rinex.header_field(text, "ANT # / TYPE")[20:40].strip()
    inputs.epochs += len(
        re.findall(r"^(?:> | )[0-9 ]{2,4}(?: [ 0-9]{2}){5}\.[0-9]{7}  [01]", text, re.MULTILINE)
    )


def gather(observations: Sequence[Path], products: Sequence[Path], folder: Path) -> Inputs:
    """Unpacks the inputs into `folder`. Each is known by its content, and may be compressed."""
    inputs = Inputs()
    antennas = []
    for named, observed in ((observations, True), (products, False)):
        for path in files_in(named):
            text = read_text(path, MAX_BYTES).lstrip("\n")
            kind = _kind(path, text)
            if kind is None or observed != (kind == OBSERVATIONS):
                if path not in named:
                    continue
                wanted = "RINEX observations" if observed else "navigation, SP3, RINEX clock or ANTEX data"
                raise InputError(f"{path}: this file does not hold {wanted}")
            if kind == ANTENNAS:
                antennas.append(text)
                continue
            if kind == OBSERVATIONS:
                _note_observations(inputs, path, text)
            if kind in _EPOCHS:
                inputs.spans[kind].append(_span(path, text, kind))
            if kind == CLOCKS:
                inputs.scales.add(rinex.product_scale(text))
            name = f"{len(inputs.files[kind]):05}.{kind}"
            inputs.files[kind].append(name)
            (folder / name).write_text(text, "ascii", "replace")

    for kind, missing in (
        (OBSERVATIONS, "found no RINEX observation file"),
        (NAVIGATION, "--products has no navigation file; add the day's broadcast ephemeris (RINEX NAV)"),
        (ORBITS, "--products has no precise orbits; add the SP3 files of that day and the days beside it"),
    ):
        if not inputs.files[kind]:
            raise InputError(missing)
    if len(inputs.scales) > 1:
        raise InputError("--products has clock files of several analysis centres; give one centre's")
    if not inputs.files[CLOCKS]:
        inputs.warnings.append(
            "no RINEX clock file: the orbit files' sparser clocks are used, at some 0.2 ns"
        )
    models = "\n".join(antennas)
    types = re.findall(r"^(.{20})(.{20}).{20}TYPE / SERIAL NO", models, re.MULTILINE)
    absent = []
    if not any(re.fullmatch(r"G[0-9]{2} *", serial) for _, serial in types):
        absent.append("the GPS satellites")
    with_radome = inputs.antenna.split()
    without_radome = [*with_radome[:1], "NONE"]
    if not any(name.split() in (with_radome, without_radome) for name, _ in types):
        absent.append(f"the antenna {inputs.antenna or '(unnamed)'}")
    if absent:
        inputs.warnings.append(
            f"no antenna model for {' or '.join(absent)}: the clock can be several ns off; add an ANTEX file"
        )
    if antennas:
        name = f"models.{ANTENNAS}"
        inputs.files[ANTENNAS].append(name)
        (folder / name).write_text(models, "ascii", "replace")
    return inputs
