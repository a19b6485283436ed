"""A grid of cells that lies on the ground: north-up, south-up or rotated, in any unit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyproj

from edgehsi.formats.cubes.cube import Georeference
from edgehsi.formats.cubes.geotiff import place_of
from edgehsi.geo.geometry.projection import ELLIPSOID


@dataclass(frozen=True, eq=False)
class MapGrid:
    """A position on it is a column and a row, where the first cell spans 0 to 1 of each.

    Attributes:
        transform: The affine transform to x and y, in rasterio's order.
    """

    transform: tuple[float, ...]
    crs: pyproj.CRS

    @cached_property
    def _matrix(self) -> np.ndarray:
        return np.reshape(self.transform, (2, 3))

    @cached_property
    def _to_degrees(self) -> pyproj.Transformer:
        return pyproj.Transformer.from_crs(self.crs, 4326, always_xy=True)

    def points(self, cells: np.ndarray) -> np.ndarray:
        """(..., 2) columns and rows as x and y."""
        return cells @ self._matrix[:, :2].T + self._matrix[:, 2]

    def cells(self, points: np.ndarray) -> np.ndarray:
        """The inverse of `points`."""
        return (points - self._matrix[:, 2]) @ np.linalg.inv(self._matrix[:, :2]).T

    def degrees(self, cells: np.ndarray) -> np.ndarray:
        """(n, 2) columns and rows as longitude and latitude on WGS 84."""
        return np.column_stack(self._to_degrees.transform(*self.points(cells).T))

    def steps(self, cell: np.ndarray) -> np.ndarray:
        """(2, 2): the metres east and north that a column adds there, and that a row adds."""
        around = self.degrees(cell + np.array([[0, 0], [1, 0], [0, 1]]))
        bearings, _, metres = ELLIPSOID.inv(*around[[0, 0]].T, *around[1:].T)
        bearings = np.radians(bearings)
        return metres[:, None] * np.column_stack([np.sin(bearings), np.cos(bearings)])

    def area_at(self, cell: np.ndarray) -> float:
        """A cell's square metres on the ground there, whatever the projection's scale."""
        return float(abs(np.linalg.det(self.steps(cell))))


def grid_of(georeference: Georeference) -> MapGrid | None:
    """The grid of a raster, if it says where on the Earth it lies."""
    if not georeference.envi_fields or not (place := place_of(georeference)):
        return None
    transform, crs = place
    if not (crs and (crs.is_projected or crs.is_geographic)) or transform.is_degenerate:
        return None
    system = pyproj.CRS.from_user_input(crs).to_2d()
    if system.name == "unnamed" and (code := system.to_epsg()):  # as GDAL reads a `map info`
        system = pyproj.CRS.from_epsg(code)
    return MapGrid(tuple(transform[:6]), system)
