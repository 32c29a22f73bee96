"""Writes the file of `deepstamp generate tracks`: one day of CGGTTS tracks of a steady clock.

Only the clock's offset and its noise are modelled. The same satellites stand still in the sky all day.
"""

from pathlib import Path

import numpy as np

from deepstamp.errors import InputError
from deepstamp.files import write_whole
from deepstamp.metrology.gnss.earth import Place
from deepstamp.metrology.gnss.fit import TRACK_S, Line, Track, schedule
from deepstamp.metrology.gnss.signals import GPS
from deepstamp.metrology.gnss.writer import Day, HeaderDelays, file_text
from deepstamp.metrology.inputs.cggtts import MJD_OF_1970
from deepstamp.site.cggtts import CggttsSite
from deepstamp.time.scales import NS

from .world.calendar import parse_start, unix_from_gps

_CLOCK_MINUS_GPS_NS = 120_000.0
_TRACK_NOISE_NS = 2.0
_SATELLITES = range(1, 10)
_POSITION_M = (4_582_000.0, 1_106_000.0, 4_284_000.0)
_NO_DELAY = Line(ns=0.0, ps_per_s=0.0, rms_ns=0.0)


def _track(start_unix_s: int, satellite: int, rng: np.random.Generator) -> Track:
    offset = Line(ns=rng.normal(_CLOCK_MINUS_GPS_NS, _TRACK_NOISE_NS), ps_per_s=0.0, rms_ns=_TRACK_NOISE_NS)
    return Track(
        system=GPS.letter,
        satellite=satellite,
        start_unix_s=start_unix_s,
        length_s=TRACK_S,
        elevation_deg=12.0 + 8 * satellite,
        azimuth_deg=40.0 * satellite,
        direction=np.zeros(3),  # is not written to the file
        issue=0,
        refsv=offset,
        refsys=offset,
        troposphere=_NO_DELAY,
        ionosphere=_NO_DELAY,
    )


def write_tracks(path: Path, start: str, seed: int) -> None:
    """Writes the GPS tracks of the UTC day in which `start` lies. An existing file is never replaced."""
    if path.exists():
        raise InputError(f"{path} exists; choose another name")
    unix_ns = int(unix_from_gps(np.array([parse_start(start)]))[0])
    mjd = unix_ns // (86400 * NS) + MJD_OF_1970
    # A stream of its own, or `generate laboratory` would add this very noise again with the same seed.
    (rng,) = np.random.default_rng(seed).spawn(1)
    tracks = [
        _track(start_unix_s, satellite, rng)
        for start_unix_s in schedule(mjd).tolist()
        for satellite in _SATELLITES
    ]
    delays = HeaderDelays(internal_ns={"P1": 0.0, "P2": 0.0}, cable_ns=0.0, reference_ns=0.0, sigmas_ns={})
    day = Day(constellation=GPS, mjd=mjd, codes=("C1W", "C2W"), delays=delays, tracks=tracks)
    place = Place.at(_POSITION_M, "the simulated antenna")
    text = file_text(day, CggttsSite(), place, station="SIMULATED", receiver="SIMULATED")
    with write_whole(path) as file:
        file.write(text.encode())
