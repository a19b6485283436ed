"""From metres north and east of the aircraft to a coordinate system, through PROJ."""

from typing import Any

import numpy as np
import pyproj

from edgehsi.errors import InputError
from edgehsi.formats.earth import MEAN_METRES_A_DEGREE
from edgehsi.geo.navigation.poses import wrapped

ELLIPSOID = pyproj.Geod(ellps="WGS84")
_STEP_METRES = 10.0  # short enough for any projection to be linear over it


class MapProjection:
    """Converts positions, and metres north and east of them, to a map's coordinate system.

    A swath is narrow, so the projection is taken as linear around each line's position.
    """

    def __init__(self, crs: Any) -> None:
        try:
            self.crs = pyproj.CRS.from_user_input(crs).to_2d()
            if not (self.crs.is_projected or self.crs.is_geographic):
                raise pyproj.exceptions.CRSError(crs)
            self._from_degrees = pyproj.Transformer.from_crs(4326, self.crs, always_xy=True)
        except pyproj.exceptions.ProjError:
            raise InputError(
                f"'{str(crs)[:60]}' is not a map's coordinate system. Name one as in EPSG:32633."
            ) from None

    def frames(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each position's (x, y); and (2, 2), what a metre north and a metre east add to it."""
        latitude, longitude = (np.tile(position[:, n], 3) for n in (0, 1))
        bearings, metres = np.repeat(
            [[0, 0, 90], [0, _STEP_METRES, _STEP_METRES]], len(position), 1
        )
        around = ELLIPSOID.fwd(longitude, latitude, bearings, metres)[:2]
        points = np.stack(self._from_degrees.transform(*around), -1).reshape(3, -1, 2)
        points[~np.isfinite(points)] = np.nan
        steps = points[1:] - points[0]
        if self.crs.is_geographic:  # a step may cross the antimeridian
            steps[..., 0] = wrapped(steps[..., 0])
        return points[0], steps.transpose(1, 0, 2) / _STEP_METRES


def utm_zone(latitude: float, longitude: float) -> str:
    """As an EPSG code. Beyond UTM's reach it is the polar stereographic grid."""
    zone = int((longitude + 180) // 6) % 60 + 1 if -80 <= latitude <= 84 else 61
    return f"EPSG:{(32600 if latitude >= 0 else 32700) + zone}"


def metres_between(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The distance between positions, height included, to half a percent where they are near."""
    north, east, up = (one - other).T
    east = wrapped(east) * np.cos(np.radians(one[..., 0]))
    return np.hypot(MEAN_METRES_A_DEGREE * np.hypot(north, east), up)
