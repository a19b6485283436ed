"""The mosaic as a PNG, with a legend and a scale bar."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from edgehsi.formats.classes import ClassInfo, class_ids
from edgehsi.formats.outputs.map_picture import letter, page, save
from edgehsi.geo.cog import thinned
from edgehsi.geo.grid import Grid
from edgehsi.geo.maps import UNKNOWN
from edgehsi.geo.painting import Painted

_LONGEST, _SHORTEST, _LEAST_WIDTH = 1600, 800, 420
_MARGIN, _FOOT = 12, 64


class Picture:
    def __init__(self, grid: Grid) -> None:
        self._grid, side = grid, max(grid.width, grid.height)
        self._step, self._zoom = math.ceil(side / _LONGEST), max(1, _SHORTEST // side)
        shape = [math.ceil(cells / self._step) for cells in (grid.height, grid.width)]
        self._ids = np.zeros(shape, np.uint32)

    def add(self, painted: Painted) -> None:
        left, top, part = thinned(painted.tile, painted.ids, self._step)
        self._ids[top : top + len(part), left : left + part.shape[1]] = part

    def write(self, path: Path, classes: Sequence[ClassInfo], note: str) -> None:
        """Ground that was not mapped is white."""
        colours = np.full((UNKNOWN + 1, 3), 255, np.uint8)
        colours[class_ids(classes)], colours[UNKNOWN] = [c.colour[::-1] for c in classes], 0
        ground = colours[self._ids].repeat(self._zoom, 0).repeat(self._zoom, 1)
        height, width = ground.shape[:2]
        room = max(width, _LEAST_WIDTH)
        picture = page(height + _MARGIN + _FOOT, room + _MARGIN, classes, "Unknown")
        picture[_MARGIN : _MARGIN + height, _MARGIN : _MARGIN + width] = ground
        a_pixel, foot = (
            math.sqrt(self._grid.cell_area) * self._step / self._zoom,
            height + 2 * _MARGIN,
        )
        metres = _round_length(a_pixel * room / 3)
        bar = round(metres / a_pixel)
        picture[foot + 3 : foot + 9, _MARGIN : _MARGIN + bar] = 0
        length = f"{metres / 1000:g} km" if metres >= 1000 else f"{metres:g} m"
        letter(picture, length, bar + 2 * _MARGIN, foot + 11)
        letter(picture, f"Grid north is up. {self._grid.projection.crs.name}", _MARGIN, foot + 29)
        letter(picture, note, _MARGIN, foot + 46)
        save(path, picture)


def _round_length(most: float) -> float:
    power = 10.0 ** math.floor(math.log10(most))
    return power * max(digit for digit in (1, 2, 5) if digit * power <= most * (1 + 1e-9))
