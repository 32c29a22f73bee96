"""CGGTTS tracks from a receiver's observations and the broadcast ephemeris. See docs/tasks/cggtts.md."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..files import locked_folder, write_whole
from ..site import Site, SlaveSite
from ..site.cggtts import Position
from ..site.chain import Delays
from ..site.entries import Term
from ..time.scales import NS, leap_table
from .clocks import Paths, files_in, listed
from .gnss.earth import Place
from .gnss.fit import SAMPLE_S, TRACK_S, Track, fit_track, position_error_m, schedule
from .gnss.orbits import in_force
from .gnss.signals import CONSTELLATIONS, Constellation
from .gnss.writer import Day, HeaderDelays, file_name, file_text
from .inputs.cggtts import MJD_OF_1970, read_cggtts
from .inputs.navigation import Navigation, is_navigation, parse_navigation
from .inputs.observations import CODES, Observations, Samples, best_code, is_observations, parse_observations
from .inputs.rinex import read_rinex
from .series import gps_from_unix_s, utc_of

MIN_ELEVATION_DEG = 10.0
_MAX_DSG_NS = 100.0  # code noise is a few ns; more means a step of the clock
_MAX_REFSYS_NS = 0.49 * NS  # readers fold REFSYS into one second
_DOUBTFUL_POSITION_M = 3.0  # the broadcast orbits and the troposphere model alone give a metre or two
_WRONG_POSITION_M = 30.0
_NO_EPHEMERIS = "have no ephemeris in the navigation files"
_SCATTERED = (
    f"scatter by over {_MAX_DSG_NS:.0f} ns, as when the position is wrong or the receiver's clock steps"
)
_FAR = "are half a second or more from the satellites' time"


@dataclass(frozen=True)
class TrackFiles:
    """The days that were made, and the text of each, by the name of its file."""

    days: dict[str, Day]
    texts: dict[str, str]
    place: Place
    warnings: list[str]

    def write(self, folder: Path | str) -> None:
        """Writes each file whole. One that is there already is replaced only if no epoch is lost."""
        folder = Path(folder)
        with locked_folder(folder, ".lock", f"{folder}: another run is writing tracks there"):
            for name, day in self.days.items():
                if not (folder / name).exists():
                    continue
                before = set(read_cggtts(folder / name).tracks["start_unix_s"].tolist())
                if lost := before - {track.start_unix_s for track in day.tracks}:
                    raise InputError(
                        f"{folder / name} has {len(lost)} epochs that these observations lack; "
                        "give all of that day's observations, or remove the file"
                    )
            for name, text in self.texts.items():
                with write_whole(folder / name) as file:
                    file.write(text.encode())

    def summary(self) -> dict[str, Any]:
        """As `cggtts --json` prints it."""
        files = [
            {
                "name": name,
                "mjd": day.mjd,
                "code": day.constellation.code,
                "from": list(day.codes),
                "tracks": len(day.tracks),
                "epochs": len({track.start_unix_s for track in day.tracks}),
            }
            for name, day in self.days.items()
        ]
        return {"files": files, "position_m": self.place.xyz_m.tolist(), "warnings": self.warnings}


def _texts(paths: Paths, is_wanted: Callable[[str], bool], wanted: str) -> Iterator[tuple[str, Path]]:
    """The files of one kind. A folder may hold others too."""
    named = listed(paths)
    found = False
    for path in files_in(named):
        if is_wanted(text := read_rinex(path)):
            found = True
            yield text, path
        elif path in named:
            raise InputError(f"{path}: this file does not hold {wanted}")
    if not found:
        raise InputError(f"found no {wanted} in {', '.join(map(str, named))}")


def _read_navigation(paths: Paths) -> Navigation:
    navigation: Navigation = defaultdict(list)
    for text, path in _texts(paths, is_navigation, "RINEX navigation data"):
        for satellite, messages in parse_navigation(text, path).items():
            navigation[satellite] += messages
    return navigation


def _read_observations(paths: Paths) -> tuple[Observations, Samples]:
    """The first file, and all files' samples in time order, each once."""
    files: list[Observations] = []
    for text, path in _texts(paths, is_observations, "RINEX observations"):
        for file in parse_observations(text, path, SAMPLE_S):
            files.append(file)
            if (file.station, file.receiver) != (files[0].station, files[0].receiver):
                raise InputError(
                    f"{path} is from {file.station} ({file.receiver}), and others from "
                    f"{files[0].station} ({files[0].receiver}); give one receiver's"
                )
    samples = np.concatenate([file.samples for file in files])
    steps = (samples["gps_ns"] + SAMPLE_S * NS // 2) // (SAMPLE_S * NS)
    if not (np.diff(np.unique(steps)) == 1).any():
        raise InputError(
            f"tracks need GPS or Galileo observations at every multiple of {SAMPLE_S} s, and these have "
            f"none {SAMPLE_S} s apart; log at {SAMPLE_S} s, or at a step that divides it"
        )
    keys = (steps * 256 + samples["system"].astype("S1").view(np.uint8)) * 1000 + samples["satellite"]
    return files[0], samples[np.unique(keys, return_index=True)[1]]


def _antenna(position: Position | None, site: Site, file: Observations, warnings: list[str]) -> Place:
    if position is not None:
        return Place.at(position, "--position")
    if site.cggtts.position is not None:
        return Place.at(site.cggtts.position, f"{site.path}: cggtts.position")
    warnings.append(
        "the antenna's position is from the RINEX header, where it is only approximate; "
        "a metre of height is 2 ns, so give a surveyed one with --position"
    )
    return Place.at(file.marker_m, "with no --position, the header's position").moved(file.offset_m)


def _best_code(samples: Samples, letter: str, codes: list[str]) -> str | None:
    logged = np.isfinite(samples["ranges_m"]).sum(axis=0)
    return best_code({code: logged[CODES[letter].index(code)] for code in codes})


class _Tracker:
    """Makes days of tracks, and notes what it had to leave out or assume."""

    def __init__(self, navigation: Navigation, place: Place, site: Site, min_elevation_deg: float) -> None:
        self.navigation = navigation
        self.place = place
        self.min_elevation_deg = min_elevation_deg
        self.left_out: Counter[tuple[str, str]] = Counter()
        self.notes: list[str] = []
        self.site = site
        terms = [
            Term("antenna_delay", site.antenna_delay, 1),
            Term("compensated_delay", site.compensated_delay, -1),
            Term("reference_delay", site.cggtts.reference_delay, -1),
            *(Term(signal, delay, 1) for signal, delay in site.cggtts.internal_delays.items()),
        ]
        self.delays = Delays(Site(chain=tuple(terms)), SlaveSite())
        self.terms = {term.name: term.delay for term in terms if term.delay}

    def _delay(self, name: str, unix_s: int) -> tuple[float, float]:
        """One of the site's delays and its uncertainty, in ns. The header has room for one decimal."""
        if name not in self.terms:
            return 0.0, 0.0
        ps, sigma_ps, borrowed = self.delays.evaluate(self.terms[name], np.array([unix_s * NS]))
        if borrowed[0]:
            self.notes.append(
                f"the site has no measured {name} for some tracks, so the value nearest in date is used"
            )
        return round(int(ps[0]) / 1000, 1), float(sigma_ps[0]) / 1000

    def _header_delays(self, signals: list[str], unix_s: int) -> HeaderDelays:
        names = ("antenna_delay", "compensated_delay", "reference_delay")
        ns = {}
        sigmas_ns = {}
        for name in (*names, *signals):
            ns[name], sigmas_ns[name] = self._delay(name, unix_s)
        # The two signals are calibrated together, and each carries the uncertainty of their combination.
        sigmas_ns["internal_delay"] = max(sigmas_ns.pop(signal) for signal in signals)
        return HeaderDelays(
            internal_ns={signal: ns[signal] for signal in signals},
            cable_ns=ns["antenna_delay"] - ns["compensated_delay"],
            reference_ns=ns["reference_delay"],
            sigmas_ns={name: sigma for name, sigma in sigmas_ns.items() if sigma},
        )

    def _epoch(
        self, samples: Samples, columns: list[int], start_unix_s: int, delays: HeaderDelays
    ) -> Iterator[Track]:
        """The tracks that start at one time, from one constellation's samples."""
        start_ns = int(gps_from_unix_s(start_unix_s))
        # Half a second's grace keeps an epoch that strays from the whole second on its usual side.
        first, last = np.searchsorted(samples["gps_ns"] + NS // 2, [start_ns, start_ns + TRACK_S * NS])
        samples = samples[first:last]
        samples = samples[np.isfinite(samples["ranges_m"][:, columns]).all(axis=1)]
        totals_ns = np.array(delays.totals_ns)
        for satellite in np.unique(samples["satellite"]).tolist():
            own = samples[samples["satellite"] == satellite]
            system = str(own["system"][0])
            ephemeris = in_force(self.navigation.get((system, satellite), ()), start_ns)
            if ephemeris is None and len(own) * SAMPLE_S == TRACK_S:
                self.left_out[system, _NO_EPHEMERIS] += 1
            if ephemeris is None or not ephemeris.healthy:
                continue
            ranges_m = own["ranges_m"][:, columns]
            track = fit_track(
                start_unix_s, start_ns, own["gps_ns"], ranges_m, totals_ns, ephemeris, self.place
            )
            if track is None or track.elevation_deg < self.min_elevation_deg:
                continue
            if not track.refsys.rms_ns <= _MAX_DSG_NS:
                self.left_out[system, _SCATTERED] += 1
            elif abs(track.refsys.ns) > _MAX_REFSYS_NS:
                self.left_out[system, _FAR] += 1
            else:
                yield track

    def day(self, constellation: Constellation, mjd: int, samples: Samples) -> Day | None:
        """One file's tracks, or None if there are none. No file mixes codes."""
        starts = schedule(mjd)
        starts_ns = gps_from_unix_s(starts)
        # A track that began before the observations belongs to the run that has its beginning.
        starts = starts[starts_ns > samples["gps_ns"][0] - SAMPLE_S * NS]
        first, last = np.searchsorted(samples["gps_ns"], [starts_ns[0] - NS, starts_ns[-1] + TRACK_S * NS])
        letter = constellation.letter
        samples = samples[first:last][samples["system"][first:last] == letter]
        if not len(starts) or not len(samples):
            return None
        one = _best_code(samples, letter, list(constellation.first))
        two = _best_code(samples, letter, list(constellation.second))
        if one is None or two is None:
            needed = " or ".join(constellation.second if one else constellation.first)
            self.notes.append(f"{constellation.name} tracks need the code {needed}, which is not observed")
            return None
        columns = [CODES[letter].index(code) for code in (one, two)]
        signals = [constellation.first[one], constellation.second[two]]
        tracks: list[Track] = []
        applied = []
        for start in starts.tolist():
            delays = self._header_delays(signals, start + TRACK_S // 2)
            if found := list(self._epoch(samples, columns, start, delays)):
                tracks += found
                applied.append(delays)
        if not tracks:
            return None
        if any(delays.totals_ns != applied[0].totals_ns for delays in applied):
            self.notes.append(
                "the delays change within a day: each track is computed with its own, but the header states "
                "those of the first track"
            )
        if "C1" in signals:
            self.notes.append(
                "GPS has no C1W here, so C1C is used; the two codes differ by some ns for each satellite, "
                "so compare these tracks only with another C1C receiver's"
            )
        if self.site.cggtts.internal_delays and (missing := [s for s in signals if s not in self.terms]):
            self.notes.append(
                f"the site has no internal_delay for {' and '.join(missing)}; 0 ns is used. Measure it with "
                "`deepstamp calibrate receiver`"
            )
        return Day(constellation=constellation, mjd=mjd, codes=(one, two), delays=applied[0], tracks=tracks)

    def warnings(self) -> list[str]:
        dropped = [
            f"left out {count} {CONSTELLATIONS[system].name} tracks that {cause}"
            for (system, cause), count in self.left_out.items()
        ]
        return [*dict.fromkeys(self.notes), *dropped]


def _check_position(days: list[Day]) -> list[str]:
    """Refuses a position that the tracks contradict, and returns a warning for one that they doubt."""
    error_m, sigma_m = max(
        (position_error_m(list(day.tracks)) for day in days), key=lambda found: found[0] - 4 * found[1]
    )
    text = f"the satellites put the antenna {error_m:.0f} m from the position given; check --position"
    if error_m - 4 * sigma_m > _WRONG_POSITION_M:
        raise InputError(text)
    return [text] if error_m > max(_DOUBTFUL_POSITION_M, 4 * sigma_m) else []


def make_tracks(
    observations: Paths,
    navigation: Paths,
    *,
    position: Position | None = None,
    site: Site | None = None,
    min_elevation_deg: float = MIN_ELEVATION_DEG,
) -> TrackFiles:
    """GPS L3P and Galileo L3E tracks of one fixed receiver, for each UTC day that it observed.

    `position` is the antenna's Earth-centred X, Y, Z in metres; by default the site's, or else the
    RINEX header's. The site's antenna, internal and reference delays are taken out of the tracks.
    """
    if not 0 <= min_elevation_deg < 90:
        raise InputError(f"--min-elevation is {min_elevation_deg:g}; it must be 0 to 90 degrees")
    site = site or Site()
    ephemerides = _read_navigation(navigation)
    file, samples = _read_observations(observations)
    warnings: list[str] = []
    place = _antenna(position, site, file, warnings)
    tracker = _Tracker(ephemerides, place, site, min_elevation_deg)
    unix_ns = leap_table().to_unix(samples["gps_ns"])[0]
    mjds = np.unique(unix_ns // (86400 * NS) + MJD_OF_1970).tolist()
    made = (tracker.day(each, mjd, samples) for mjd in mjds for each in CONSTELLATIONS.values())
    days = [day for day in made if day]
    if not days:
        span = " to ".join(map(utc_of, samples["gps_ns"][[0, -1]]))
        causes = tracker.warnings() or ["each needs 390 s of a healthy satellite above --min-elevation"]
        raise InputError(f"the observations ({span}) give no track: {'; '.join(causes)}")
    warnings += [*tracker.warnings(), *_check_position(days)]
    if advice := leap_table().advice(int(unix_ns[-1])):
        warnings.append(advice)
    code = site.cggtts.file_code or re.sub(r"[^A-Za-z0-9]", "", file.station).upper()[:4].ljust(4, "_")
    named = {file_name(day, code): day for day in days}
    texts = {
        name: file_text(day, site.cggtts, place, file.station, file.receiver) for name, day in named.items()
    }
    return TrackFiles(named, texts, place, warnings)
