"""A receiver's internal delays, from a calibrated one on the same clock.

See docs/tasks/calibration/receiver.md.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..files import rewrite_text
from ..site import Site
from ..site.cggtts import SIGNALS
from ..site.edit import Target, edited
from ..site.entries import whole_microseconds
from ..stats.robust import MAD_LIMIT, agreeing, error_of_mean, group_means
from ..time.scales import NS
from ..units import format_ns
from .clocks import Paths, open_clock
from .gnss.signals import CONSTELLATIONS, GPS
from .inputs.cggtts import COMBINED, Tracks
from .inputs.tracks import Selection, Station
from .readings import Readings
from .travelling import check_one_clock

SIGN = "what the antenna and the receiver delay each signal by; it is subtracted from the tracks"
_LARGEST_NS = 10_000  # two kilometres of cable; real receivers have tens of ns, and a few some thousands
# How headers name the delay of each GPS code. Galileo's codes are their own names.
_GPS_SIGNALS = {"L1C": "C1", "L1P": "P1", "L2C": "C2", "L2P": "P2", "L5C": "L5", "L1X": "L1C"}


@dataclass(frozen=True, kw_only=True)
class SignalDelay:
    """One signal. `stated_ns` is in the test receiver's headers, and `shift_ns` is what that lacks."""

    system: str
    stated_ns: float
    shift_ns: float
    statistical_ns: float
    reference_sigma_ns: float
    tracks: int
    epochs: Readings

    @property
    def delay_ns(self) -> float:
        return self.stated_ns + self.shift_ns

    @property
    def sigma_ns(self) -> float:
        return math.hypot(self.statistical_ns, self.reference_sigma_ns)


@dataclass(frozen=True)
class ReceiverDelays:
    """`signals` are by name, such as P1. `key` is the header's line that they belong in, such as INT DLY."""

    signals: dict[str, SignalDelay]
    key: str
    warnings: list[str]

    def summary(self) -> dict[str, Any]:
        """As `calibrate receiver --json` prints it."""
        signals = {
            name: {
                "constellation": each.system,
                "delay_ns": each.delay_ns,
                "sigma_ns": each.sigma_ns,
                "stated_ns": each.stated_ns,
                "shift_ns": each.shift_ns,
                "statistical_sigma_ns": each.statistical_ns,
                "tracks": each.tracks,
                "epochs": len(each.epochs.ns),
            }
            for name, each in self.signals.items()
        }
        return {"signals": signals, "key": self.key, "sign": SIGN, "warnings": list(self.warnings)}

    def write(self, path: Path, from_unix_ns: int | None = None) -> list[str]:
        """Puts the delays that `cggtts` uses into a site file, all or none. Returns warnings."""
        if self.key != "INT DLY":
            raise InputError(f"the test receiver's {self.key} includes cables, and is no internal_delay")
        if not (names := [name for name in self.signals if name in SIGNALS]):
            raise InputError(f"site.toml has delays for {', '.join(SIGNALS)}, and none of those was measured")
        present = Site.load(path).cggtts.internal_delays
        start = None if from_unix_ns is None else whole_microseconds(from_unix_ns)
        text = None
        warnings = []
        for name in names:
            delay = self.signals[name]
            value = " +- ".join(format_ns(round(ns * 1000)) for ns in (delay.delay_ns, delay.sigma_ns))
            target = Target(path, ("cggtts", "internal_delay", name), present.get(name, ()), start)
            text, notes = edited(target, {"value": value}, text)
            warnings += notes
        assert text is not None
        rewrite_text(path, text)
        return warnings


def _station(paths: Paths, option: str) -> Station:
    station = open_clock(paths)
    if not isinstance(station, Station):
        raise InputError(f"{option}: {station.name} is not CGGTTS, and has no signals to calibrate")
    return station


def _stated_ns(station: Station, system: str, signal: str) -> float | None:
    """The delay that the station's headers give a signal, or None if they give none."""
    label = CONSTELLATIONS[system].label
    values = {
        file.signal_delay_ns(label, signal) for file in station.files if system in file.tracks["system"]
    }
    if len(values) > 1:
        raise InputError(
            f"{station.name}: the delay of {signal} changes; give only days whose headers state the same "
            "delays"
        )
    return values.pop()


def _with_ionosphere(tracks: Tracks, ionosphere_ns: Any) -> Tracks:
    tracks = tracks.copy()
    tracks["refsys_ns"] += ionosphere_ns
    return np.asarray(tracks[np.isfinite(tracks["refsys_ns"]) & (tracks["satellite"] != COMBINED)])


def _by_signal(station: Station, selection: Selection) -> dict[tuple[str, str], Tracks]:
    """Each signal's tracks, with the ionosphere's delay put back, since both antennas see the same one.

    An ionosphere-free track gives both of its signals, by its measured ionosphere.
    """
    found = {}
    for system, code in reversed(station.signals(selection)):  # the best come last, and so prevail
        if not (constellation := CONSTELLATIONS.get(system)):
            continue
        tracks = station.select((system, code), selection)
        if code != constellation.code:
            signal = _GPS_SIGNALS.get(code, code) if constellation is GPS else code
            found[system, signal] = _with_ionosphere(tracks, tracks["mdio_ns"])
            continue
        firsts = list(constellation.first.values())
        first = next((name for name in firsts if _stated_ns(station, system, name) is not None), firsts[0])
        second = next(iter(constellation.second.values()))
        found[system, first] = _with_ionosphere(tracks, tracks["msio_ns"])
        found[system, second] = _with_ionosphere(tracks, constellation.gamma * tracks["msio_ns"])
    return found


def _differences(test: Tracks, reference: Tracks, name: str) -> tuple[Readings, int]:
    """Test minus reference at each epoch, and how many tracks that used."""
    keys = (tracks["start_unix_s"] * 1000 + tracks["satellite"] for tracks in (test, reference))
    _, in_test, in_reference = np.intersect1d(*keys, return_indices=True)
    test = test[in_test]
    reference = reference[in_reference]
    other_ephemeris = np.abs(test["ioe"] - reference["ioe"]) > 0  # not so where an IOE is missing
    alike = ~other_ephemeris & (test["length_s"] == reference["length_s"])
    starts = test["start_unix_s"][alike]
    values = (test["refsys_ns"] - reference["refsys_ns"])[alike]
    kept = agreeing(starts, values, MAD_LIMIT) if len(values) else np.zeros(0, bool)
    epochs, means, _, _ = group_means(starts[kept], values[kept])
    return Readings(name, means, epochs * NS), int(kept.sum())


def receiver_delays(
    reference: Paths,
    test: Paths,
    *,
    min_elevation_deg: float | None = None,
    reference_sigma_ns: float | None = None,
) -> ReceiverDelays:
    """The delay of each signal that both receivers' CGGTTS files have. Both must run from one clock.

    `reference_sigma_ns` is the uncertainty of the reference's calibration and of both receivers' cables.
    By default it is what the reference's headers state.
    """
    known = _station(reference, "--reference")
    unknown = _station(test, "--test")
    selection = Selection(min_elevation_deg=min_elevation_deg)
    theirs = _by_signal(known, selection)
    ours = _by_signal(unknown, selection)
    warnings = [*known.warnings, *unknown.warnings]
    if reference_sigma_ns is None:
        reference_sigma_ns = math.hypot(*known.sigmas_ns.values())
    if not reference_sigma_ns:
        warnings.append("the uncertainties are statistical only; add the rest with --reference-uncertainty")
    signals = {}
    for system, signal in sorted(ours.keys() & theirs.keys(), key=lambda key: (key[0] != GPS.letter, key[1])):
        name = f"{unknown.name} - {known.name}"
        epochs, tracks = _differences(ours[system, signal], theirs[system, signal], name)
        if len(epochs.ns) < 2:
            continue
        assert epochs.unix_ns is not None
        warnings += check_one_clock(name, float(epochs.ns.std(ddof=1)), float(np.ptp(epochs.unix_ns)) / NS)
        if not _stated_ns(known, system, signal):
            warnings.append(f"{known.name} states no delay for {signal}, so it may not be calibrated there")
        signals[signal] = SignalDelay(
            system=system,
            stated_ns=_stated_ns(unknown, system, signal) or 0.0,
            shift_ns=float(epochs.ns.mean()),
            statistical_ns=error_of_mean(epochs.ns),
            reference_sigma_ns=reference_sigma_ns,
            tracks=tracks,
            epochs=epochs,
        )
    if any(abs(found.shift_ns) > _LARGEST_NS for found in signals.values()):
        warnings.append(
            f"the receivers differ by over {_LARGEST_NS} ns, which is too much for a delay; "
            "check that one clock gives both their frequency and their pulse"
        )
    if not signals:
        have = [", ".join(signal for _, signal in each) or "none" for each in (ours, theirs)]
        raise InputError(
            f"{unknown.name} ({have[0]}) and {known.name} ({have[1]}) share no two epochs of a GPS or "
            "Galileo signal with the same satellites and ephemerides; give the same days and signals"
        )
    if missing := [signal for _, signal in ours if signal not in signals]:
        warnings.append(f"{', '.join(missing)} cannot be calibrated: the reference has no such tracks then")
    return ReceiverDelays(signals, unknown.files[0].delay_key, list(dict.fromkeys(warnings)))
