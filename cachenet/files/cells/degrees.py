"""Latitudes and longitudes: their spellings, and a plane to put them on."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cachenet.base.arrays import Floats

EARTH_RADIUS_KM = 6371.0088

_PART = r"\d+(?:[.,]\d*)?"
_ANGLE = re.compile(
    rf"(?P<before>[NSEW])?\s*(?P<sign>[+-])?\s*(?P<degrees>{_PART}(?:e[+-]?\d+)?)"
    rf"(?:(?:\s*(?:[°º˚d:]|deg)\s*|\s+|-(?=\d))(?:(?P<minutes>{_PART})"
    rf"(?:(?:\s*['′’´m:]\s*|\s+|-(?=\d))(?:(?P<seconds>{_PART})\s*(?:[\"″”]|['′’´]{{2}})?)?)?)?)?"
    r"\s*(?P<after>[NSEW])?",
    re.IGNORECASE,
)


def parse_degrees(cell: str, hemispheres: str, default: str) -> float | None:
    """Decimal degrees, or None. `hemispheres` is "NS" or "EW"; `default` is one of the two."""
    # In 48d51m18s, the s stands for seconds.
    match = _ANGLE.fullmatch(re.sub(r"(m\s*[\d.,]+)s", r"\1", cell.strip().replace("−", "-")))
    if not match or (match["before"] and match["after"]):
        return None
    given = [part for part in match.group("degrees", "minutes", "seconds") if part]
    parts = [float(part.replace(",", ".")) for part in given]
    letter = (match["before"] or match["after"] or default).upper()
    if (
        letter not in hemispheres
        or any(p > 60 for p in parts[1:])
        or any(p % 1 for p in parts[:-1])
    ):
        return None
    negative = match["sign"] == "-"
    if negative and (match["before"] or match["after"]) and letter == hemispheres[0]:
        return None
    size = sum(part / 60**place for place, part in enumerate(parts))
    return -size if negative or letter == hemispheres[1] else size


@dataclass(frozen=True)
class Projection:
    """The azimuthal equidistant projection about a centre, which is given in radians.

    A point at the angle c from the centre lands R·c from the origin, in its true direction.
    """

    latitude: float
    longitude: float

    @classmethod
    def about(cls, latitudes: Floats, longitudes: Floats) -> "Projection":
        """Centre it on some points, in three dimensions: the date line is nothing special."""
        x, y, z = _unit_vectors(np.radians(latitudes), np.radians(longitudes)).mean(axis=0)
        return cls(np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x))

    def __call__(self, latitudes: ArrayLike, longitudes: ArrayLike) -> Floats:
        """Give the (N, 2) kilometres east and north of points that are given in degrees."""
        points = _unit_vectors(np.radians(latitudes), np.radians(longitudes))
        centre, east, north = self._axes()
        across, up = points @ east, points @ north
        distance = EARTH_RADIUS_KM * np.arctan2(np.hypot(across, up), points @ centre)
        bearing = np.arctan2(across, up)
        plane: Floats = np.column_stack([np.sin(bearing), np.cos(bearing)]) * distance[:, None]
        # To the millimetre, so that rounding errors cannot part sensors that are in line.
        return plane.round(6)

    def degrees(self, plane: Floats) -> Floats:
        """Give the (N, 2) latitudes and longitudes of points of the plane."""
        angle = np.hypot(*plane.T) / EARTH_RADIUS_KM
        aside = plane / EARTH_RADIUS_KM * np.sinc(angle / np.pi)[:, None]
        x, y, z = (np.column_stack([np.cos(angle), aside]) @ self._axes()).T
        latitudes, longitudes = np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)
        return np.column_stack([np.degrees(latitudes), np.degrees(longitudes)])

    def _axes(self) -> Floats:
        """Give the unit vectors to the centre, and to its east and its north."""
        return _unit_vectors(
            np.array([self.latitude, 0, self.latitude + np.pi / 2]),
            np.array([self.longitude, self.longitude + np.pi / 2, self.longitude]),
        )


def _unit_vectors(lat: Floats, lon: Floats) -> Floats:
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
