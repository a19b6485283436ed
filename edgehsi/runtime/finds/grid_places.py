"""Where an object lies, in a cube that is on a map grid already."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import EdgeHSIError
from edgehsi.extras import explaining_missing_extras
from edgehsi.formats.cubes.cube import Georeference
from edgehsi.runtime.finds.objects import MapObject
from edgehsi.runtime.finds.places import Place

if TYPE_CHECKING:
    from edgehsi.geo.geometry.map_grid import MapGrid


def grid_for_finds(source: str, georeference: Georeference) -> "MapGrid | None":
    """The source's grid. Without the libraries that read it, the flight goes on, and says so."""
    if not georeference.has_grid:
        return None
    try:
        with explaining_missing_extras():
            from edgehsi.geo.geometry.map_grid import grid_of

            return grid_of(georeference)
    except EdgeHSIError as error:
        AlarmKind.FIND_NOT_PLACED.report(
            f"{source}: is on a map grid, but finds will have no place, since {error}"
        )
        return None


class GridPlacer:
    """Places objects whose centres are in lines and samples. A grid has its ground only once."""

    sees_ground_again = False

    def __init__(self, grid: "MapGrid", ground: float | None) -> None:
        self._grid = grid
        self._ground = ground or 0.0

    def places(self, objects: Sequence[MapObject]) -> list[Place | str]:
        cells = np.reshape([found.centre[::-1] for found in objects], (-1, 2))
        return [self._place(*degrees) for degrees in self._grid.degrees(cells).tolist()]

    def _place(self, longitude: float, latitude: float) -> Place | str:
        if not (math.isfinite(longitude) and abs(latitude) <= 90):
            return "its grid lies off the Earth. Check the cube's coordinate system."
        return Place((latitude, math.remainder(longitude, 360)), self._ground)
