"""An antenna's position on the WGS 84 ellipsoid, as people write it and as receivers take it."""

import math
import re
from dataclasses import dataclass
from typing import Self

from ..errors import InputError

HEIGHTS_M = (-600, 9000)  # from below the Dead Sea's shore to above any summit

_RADIUS_M = 6_378_137.0
_FLATTENING = 1 / 298.257223563
_ECCENTRICITY_SQUARED = _FLATTENING * (2 - _FLATTENING)
_NUMBER = re.compile(r"(?P<number>[+-]?[0-9]+\.?[0-9]*)\s*(?P<unit>[^0-9.\s]*(?:\s+[NSEWnsew])?)")
_FORMS = (
    "write LATITUDE,LONGITUDE,HEIGHT in degrees and metres above the WGS 84 ellipsoid, as in "
    "42.419831,13.517228,1033.5m, or Earth-centred X,Y,Z in metres"
)


def _normal_radius_m(latitude_rad: float) -> float:
    """The distance from the ellipsoid to the Earth's axis, along the vertical at this latitude."""
    return _RADIUS_M / math.sqrt(1 - _ECCENTRICITY_SQUARED * math.sin(latitude_rad) ** 2)


@dataclass(frozen=True, kw_only=True)
class Position:
    """Degrees north and east, and metres above the ellipsoid. That is not the height above sea level."""

    latitude: float
    longitude: float
    height_m: float

    @classmethod
    def from_xyz(cls, x_m: float, y_m: float, z_m: float) -> Self:
        """From Earth-centred, Earth-fixed coordinates."""
        from_axis_m = math.hypot(x_m, y_m)
        latitude = math.atan2(z_m, from_axis_m)
        for _ in range(6):  # near the surface, each round gains two digits
            shift_m = _ECCENTRICITY_SQUARED * _normal_radius_m(latitude) * math.sin(latitude)
            latitude = math.atan2(z_m + shift_m, from_axis_m)
        return cls(
            latitude=math.degrees(latitude),
            longitude=math.degrees(math.atan2(y_m, x_m)),
            height_m=math.hypot(from_axis_m, z_m + shift_m) - _normal_radius_m(latitude),
        )

    @property
    def xyz_m(self) -> tuple[float, float, float]:
        """Its Earth-centred, Earth-fixed coordinates."""
        latitude = math.radians(self.latitude)
        longitude = math.radians(self.longitude)
        normal_m = _normal_radius_m(latitude)
        from_axis_m = (normal_m + self.height_m) * math.cos(latitude)
        return (
            from_axis_m * math.cos(longitude),
            from_axis_m * math.sin(longitude),
            (normal_m * (1 - _ECCENTRICITY_SQUARED) + self.height_m) * math.sin(latitude),
        )

    def distance_m(self, other: "Position") -> float:
        """The length of the straight line to another position."""
        return math.dist(self.xyz_m, other.xyz_m)

    def east_north_up_m(self, xyz_m: tuple[float, float, float]) -> tuple[float, float, float]:
        """Where a point with these Earth-centred coordinates lies, as seen from this position."""
        x, y, z = (theirs - mine for theirs, mine in zip(xyz_m, self.xyz_m, strict=True))
        latitude = math.radians(self.latitude)
        longitude = math.radians(self.longitude)
        outwards = x * math.cos(longitude) + y * math.sin(longitude)
        return (
            y * math.cos(longitude) - x * math.sin(longitude),
            z * math.cos(latitude) - outwards * math.sin(latitude),
            z * math.sin(latitude) + outwards * math.cos(latitude),
        )

    def __str__(self) -> str:
        return f"{self.latitude:.7f},{self.longitude:.7f},{self.height_m:.2f}m"


def _split(text: str, where: str, advice: str) -> tuple[float, str]:
    """A number, and the unit or the point of the compass that follows it."""
    match = _NUMBER.fullmatch(text.replace("\N{MINUS SIGN}", "-").strip())
    if not match:
        raise InputError(f"{where}: {text.strip()!r} is not a decimal number; {advice}")
    return float(match["number"]), match["unit"]


def parse_metres(text: str, where: str) -> float:
    """From text such as `2.5m` or `2.5`. `where` names the source in an error."""
    number, unit = _split(text, where, "write metres, as in 2.5m")
    if unit not in ("", "m"):
        raise InputError(f"{where}: {text.strip()!r} is not in metres; write it as in 2.5m")
    return number


def _degrees(text: str, where: str, name: str, signs: dict[str, int], most: int) -> float:
    """`signs` has the sign of each point of the compass that may follow the number."""
    number, unit = _split(text, where, _FORMS)
    point = unit.removeprefix("\N{DEGREE SIGN}").strip().upper()
    if point and point not in signs:
        raise InputError(f"{where}: {text.strip()!r} is not a {name}; {_FORMS}")
    if point and number < 0:
        raise InputError(f"{where}: {text.strip()!r} has both a minus sign and {point}; give one of them")
    if abs(number) > most:
        raise InputError(f"{where}: the {name} {text.strip()} is beyond {most} degrees; {_FORMS}")
    return number * signs.get(point, 1)


def parse_position(text: str, where: str) -> Position:
    """From `LATITUDE,LONGITUDE,HEIGHT` or `X,Y,Z`. It must be near the Earth's surface.

    The two forms cannot be confused: on Earth, X, Y and Z are never all under 100 km.
    """
    parts = text.split(",")
    if len(parts) != 3:
        raise InputError(f"{where}: {text!r} is not three numbers with commas between them; {_FORMS}")
    if max(abs(_split(part, where, _FORMS)[0]) for part in parts) >= 100_000:
        position = Position.from_xyz(*(parse_metres(part, where) for part in parts))
        form = "as X,Y,Z in metres"
    else:
        position = Position(
            latitude=_degrees(parts[0], where, "latitude", {"N": 1, "S": -1}, most=90),
            longitude=_degrees(parts[1], where, "longitude", {"E": 1, "W": -1}, most=180),
            height_m=parse_metres(parts[2], where),
        )
        form = "with its height in metres"
    lowest, highest = HEIGHTS_M
    if not lowest <= position.height_m <= highest:
        raise InputError(
            f"{where}: {form}, {text!r} is not on the Earth's surface: its height is "
            f"{position.height_m:.0f} m, and must be from {lowest} to {highest}; {_FORMS}"
        )
    return position
