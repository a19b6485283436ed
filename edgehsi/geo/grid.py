"""The mosaic's cells: their size, their coordinate system and their extent."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from rasterio import Affine

from edgehsi.errors import InputError
from edgehsi.geo.frames import Projection, metres_between, utm_zone
from edgehsi.geo.settings import GeorefSettings
from edgehsi.geo.swath import Piece, Swath

TILE = 2048

_MOST_CELLS, _MOST_COVERED = 2**35, 2**32
_MOST_CELLS_A_STEP = 4
_MOST_DISTORTION = 2


@dataclass(frozen=True)
class Tile:
    """A part of the grid, in cells."""

    left: int
    top: int
    width: int
    height: int


class Grid:
    """A north-up grid around the pieces of some swaths.

    Attributes:
        resolution: The side of a cell, in metres.
        cell_area: Square metres on the ground, whatever the projection's scale.
    """

    def __init__(self, swaths: Sequence[Swath], settings: GeorefSettings) -> None:
        main = max(swaths, key=lambda swath: swath.screening.kept.sum())
        positions = main.poses.position[main.screening.kept]
        centre = positions[len(positions) // 2]
        self.projection = Projection(settings.crs or utm_zone(*centre[:2]))
        own = max(main.pixel, main.step / _MOST_CELLS_A_STEP)
        self.resolution = settings.resolution or float(f"{own:.2g}")
        self._cell, self.cell_area = self._cell_at(centre)
        self._pieces = [piece for swath in swaths for piece in swath.pieces(self.projection)]
        boxes = np.array([piece.box for piece in self._pieces]) / self._cell
        first, last = np.floor(boxes.min(axis=(0, 1))), np.ceil(boxes.max(axis=(0, 1)))
        self.width, self.height = (int(cells) for cells in last - first)
        self._corner = first * self._cell
        covered = sum(swath.width * swath.step * swath.screening.kept.sum() for swath in swaths)
        if self.width * self.height > _MOST_CELLS or covered / self.cell_area > _MOST_COVERED:
            raise self._too_large(swaths, centre)

    def _cell_at(self, centre: np.ndarray) -> tuple[np.ndarray, float]:
        """What a column and a row add to x and y, and a cell's area."""
        crs, axes = self.projection.crs, self.projection.frames(centre[None])[1][0]
        a_metre = np.hypot(*axes)
        if crs.is_projected:
            a_metre = np.full(2, 1 / crs.axis_info[0].unit_conversion_factor)
        ratio = abs(np.linalg.det(np.nan_to_num(axes))) / a_metre.prod()
        mercator = "Mercator" in crs.name and ratio > 1
        if not (mercator or 1 / _MOST_DISTORTION < ratio < _MOST_DISTORTION):
            raise InputError(
                f"{crs.name} is not meant for {centre[0]:.3f}, {centre[1]:.3f}, where the flight "
                "is. Choose another --crs, or leave it out."
            )
        return self.resolution * a_metre * (1, -1), float(self.resolution**2 / ratio)

    def _too_large(self, swaths: Sequence[Swath], centre: np.ndarray) -> InputError:
        apart = [
            np.where(s.screening.kept, metres_between(s.poses.position, centre), 0) for s in swaths
        ]
        worst = int(np.argmax([each.max() for each in apart]))
        return InputError(
            f"{swaths[worst].map.path}: the mosaic would be {self.width:,} by {self.height:,} "
            f"cells of {self.resolution:g} m. Line {apart[worst].argmax()} lies "
            f"{apart[worst].max() / 1000:,.1f} km from the middle: if that position is wrong, "
            "blank it. Otherwise give a coarser --resolution, or make a mosaic of each site."
        )

    def transform(self, step: int = 1) -> Affine:
        """Of every `step`th cell."""
        (width, height), (left, top) = step * self._cell, self._corner
        return Affine(width, 0, left, 0, height, top)

    def cells(self, points: np.ndarray) -> np.ndarray:
        """(..., 2) x and y as columns and rows from the grid's corner."""
        return (points - self._corner) / self._cell

    def tiles(self) -> list[tuple[Tile, list[Piece]]]:
        """The tiles that hold any ground, each with the pieces that may touch it, as flown."""
        touching = defaultdict(list)
        last = math.ceil(self.width / TILE) - 1, math.ceil(self.height / TILE) - 1
        for piece in self._pieces:
            low, high = (np.sort(self.cells(piece.box), axis=0) // TILE).clip(0, last).astype(int)
            for row in range(low[1], high[1] + 1):
                for column in range(low[0], high[0] + 1):
                    touching[row * TILE, column * TILE].append(piece)
        return [
            (Tile(left, top, min(TILE, self.width - left), min(TILE, self.height - top)), pieces)
            for (top, left), pieces in sorted(touching.items())
        ]
