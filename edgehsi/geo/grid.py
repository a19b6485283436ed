"""The mosaic's grid, and resampling the maps onto it a tile at a time."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from rasterio import Affine
from rasterio.windows import Window

from edgehsi.errors import InputError
from edgehsi.geo.geometry.map_grid import MapGrid
from edgehsi.geo.geometry.projection import MapProjection
from edgehsi.geo.line_maps import UNKNOWN, LineMap

TILE = 2048  # cells on a side of the part that is in memory at once
MAX_EXTENT_CELLS = 2**35  # a larger extent points to a wrong position
MAX_COVERED_CELLS = 2**32  # more mapped cells point to a resolution that is too fine
_MAX_AREA_DISTORTION = 2  # beyond this ratio, the coordinate system is meant for another region

# A pixel's rank is one number: its confidence, then its nearness to the line's middle, then its id.
_ID_MASK = 2**17 - 1  # 17 bits hold every class id, and UNKNOWN
_NEARNESS_SHIFT = 17
_NEARNESS_STEPS = 30  # fits the next 5 bits
_CONFIDENCE_SHIFT = 22
_CONFIDENCE_STEPS = 1000  # fits the top 10 bits


@dataclass(frozen=True, eq=False)
class Grid(MapGrid):
    """The mosaic's grid, with its extent in cells.

    Attributes:
        resolution: The side of a cell, in metres.
        cell_area: Square metres on the ground, whatever the projection's scale.
    """

    width: int
    height: int
    resolution: float
    cell_area: float

    @classmethod
    def around(
        cls, lattice: MapGrid, boxes: np.ndarray, resolution: float, cell_area: float
    ) -> "Grid":
        """The cells of a lattice that hold some (boxes, 2, 2) columns and rows of it."""
        first = np.floor(boxes.min(axis=(0, 1)))
        width, height = (int(cells) for cells in np.ceil(boxes.max(axis=(0, 1))) - first)
        a, b, _, d, e, _ = lattice.transform
        x, y = lattice.points(first).tolist()
        return cls((a, b, x, d, e, y), lattice.crs, width, height, resolution, cell_area)

    def affine(self, step: int = 1) -> Affine:
        """The transform of the grid, thinned to every `step`th cell."""
        a, b, x, d, e, y = self.transform
        return Affine(a * step, b * step, x, d * step, e * step, y)


def north_up(
    projection: MapProjection, centre: np.ndarray, resolution: float
) -> tuple[MapGrid, float]:
    """A lattice of cells so many metres on a side at a latitude and longitude; and their area."""
    crs = projection.crs
    axes = projection.frames(centre[None])[1][0]
    a_metre = np.hypot(*axes)
    if crs.is_projected:
        a_metre = np.full(2, 1 / crs.axis_info[0].unit_conversion_factor)
    ratio = abs(np.linalg.det(np.nan_to_num(axes))) / a_metre.prod()
    mercator = "Mercator" in crs.name and ratio > 1
    if not (mercator or 1 / _MAX_AREA_DISTORTION < ratio < _MAX_AREA_DISTORTION):
        raise InputError(
            f"{crs.name} is not meant for {centre[0]:.3f}, {centre[1]:.3f}, where the flight "
            "is. Choose another --crs, or leave it out."
        )
    width, height = (resolution * a_metre).tolist()
    return MapGrid((width, 0, 0, 0, -height, 0), crs), float(resolution**2 / ratio)


class Segment(Protocol):
    """Some consecutive lines of a map, which are resampled in one go."""

    @property
    def map(self) -> LineMap: ...

    @property
    def lines(self) -> slice: ...

    @property
    def box(self) -> np.ndarray:
        """(2, 2): opposite corners of the grid's columns and rows that it may reach."""

    def pixels_in(self, tile: Window) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The tile's cells under it, each with its line, from the first, and its sample."""

    def passes(self, lines: np.ndarray) -> np.ndarray:
        """How far each of those lines is along its map. Ground seen over 1 later is overlap."""


@dataclass(frozen=True, eq=False)
class Placement:
    """Where the lines of some maps lie on a mosaic's grid, and how many have no place, and why."""

    grid: Grid
    segments: Sequence[Segment]
    lines_placed: int
    lines_left_out: dict[str, int]

    def tiles(self) -> list[tuple[Window, list[Segment]]]:
        """The tiles that hold any ground, a row at a time, each with its segments as flown."""
        width, height = self.grid.width, self.grid.height
        touching = defaultdict(list)
        last = math.ceil(width / TILE) - 1, math.ceil(height / TILE) - 1
        for segment in self.segments:
            low, high = (np.sort(segment.box, axis=0) // TILE).clip(0, last).astype(int)
            for row in range(low[1], high[1] + 1):
                for column in range(low[0], high[0] + 1):
                    touching[row * TILE, column * TILE].append(segment)
        return [
            (Window(left, top, min(TILE, width - left), min(TILE, height - top)), parts)
            for (top, left), parts in sorted(touching.items())
        ]


@dataclass(frozen=True, eq=False)
class MosaicTile:
    """One tile of the mosaic, with the class and the confidence of each cell.

    Attributes:
        ids: (height, width) class ids or UNKNOWN, and 0 for nothing.
        confidence: To a thousandth, and 0 where there is none.
        compared, agreed: How many cells another pass had classified already, and how many alike.
    """

    tile: Window
    ids: np.ndarray
    confidence: np.ndarray
    compared: int
    agreed: int


def resample_tile(tile: Window, segments: Sequence[Segment]) -> MosaicTile:
    """Fill one tile, and compare the passes that overlap in it."""
    ranks = np.zeros(tile.height * tile.width, np.uint32)
    seen_at = np.zeros(len(ranks), np.float32)
    compared = agreed = 0
    line_map = None
    for segment in segments:
        if segment.map is not line_map:
            line_map = segment.map
            seen_at[:] = -np.inf
        cells, lines, samples = segment.pixels_in(tile)
        if not len(cells):
            continue
        start = segment.lines.start
        ids, confidence = line_map.read(start, start + lines.max() + 1)
        pixels = lines * line_map.samples + samples
        new = _ranks(ids.take(pixels), confidence.take(pixels), samples / line_map.samples)
        old = ranks[cells]
        passes = segment.passes(lines)
        again = (old > UNKNOWN) & (new > UNKNOWN) & (passes - seen_at[cells] > 1)
        compared += int(np.count_nonzero(again))
        agreed += int(np.count_nonzero((old[again] ^ new[again]) & _ID_MASK == 0))
        np.maximum.at(ranks, cells, new)
        seen_at[cells] = passes
    best = ranks.reshape(tile.height, tile.width)
    confidence = (best >> _CONFIDENCE_SHIFT).astype(np.float32) / _CONFIDENCE_STEPS
    return MosaicTile(tile, best & _ID_MASK, confidence, compared, agreed)


def _ranks(ids: np.ndarray, confidence: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Any class outranks unknown ground, which outranks nothing."""
    sure = (np.fmin(np.fmax(confidence, 0), 1) * _CONFIDENCE_STEPS + 0.5).astype(np.uint32)
    near = (1 + _NEARNESS_STEPS * (1 - abs(2 * across - 1))).astype(np.uint32)
    return ids | (sure << _CONFIDENCE_SHIFT | near << _NEARNESS_SHIFT) * (ids % UNKNOWN > 0)
