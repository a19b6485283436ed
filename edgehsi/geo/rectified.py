"""Maps that are on a grid already, as a vendor's software leaves a cube. They need no poses."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pyproj
from rasterio.windows import Window

from edgehsi.errors import InputError, listing
from edgehsi.geo.geometry.map_grid import MapGrid
from edgehsi.geo.geometry.projection import MapProjection
from edgehsi.geo.grid import MAX_COVERED_CELLS, MAX_EXTENT_CELLS, Grid, Placement, north_up
from edgehsi.geo.line_maps import LineMap
from edgehsi.geo.settings import GivenSettings
from edgehsi.geo.swath import REASONS

log = logging.getLogger(__name__)

_STRIP_PIXELS = 2**20  # bounds the memory for one strip
_BLOCK_CELLS = 256  # on a side: cells are looked up a block at a time, so most can be passed over
_OUTLINE_POINTS = 9  # along each side of a strip, which another projection may bend
_ROUNDING_DECIMALS = 4  # of a cell: two grids that differ by less are the same grid
_OF_THE_MOSAIC = {"resolution", "crs", "min_area"}


def refuse_navigation(path: Path, remedy: str) -> InputError:
    return InputError(
        f"{path}: is on a map grid already, and poses would misplace it. {remedy} If its lines are "
        "raw after all, delete 'map info' from its header."
    )


@cache
def _transformer(source: pyproj.CRS, destination: pyproj.CRS) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(source, destination, always_xy=True)


def _converted(cells: np.ndarray, source: MapGrid, destination: MapGrid) -> np.ndarray:
    """(n, 2) columns and rows of one grid, as those of another."""
    points = source.points(cells)
    if source.crs is not destination.crs:
        points = np.column_stack(_transformer(source.crs, destination.crs).transform(*points.T))
    return destination.cells(points)


def _lattice(columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(rows * columns, 2), a row at a time."""
    return np.stack(np.meshgrid(columns, rows), axis=-1).reshape(-1, 2)


def _box(own: MapGrid, samples: int, lines: slice, grid: MapGrid) -> np.ndarray:
    """The lowest and the highest column and row of `grid` that some lines of a map reach."""
    outline = _lattice(
        np.linspace(0, samples, _OUTLINE_POINTS),
        np.linspace(lines.start, lines.stop, _OUTLINE_POINTS),
    )
    cells = _converted(outline, own, grid).round(_ROUNDING_DECIMALS)
    return np.array([cells.min(axis=0), cells.max(axis=0)])


@dataclass(frozen=True, eq=False)
class _Strip:
    """Some whole lines of a map, as a `Segment`. Each cell takes the pixel at its centre."""

    map: LineMap
    own: MapGrid
    lines: slice
    grid: Grid
    box: np.ndarray

    def passes(self, lines: np.ndarray) -> np.ndarray:
        return np.zeros(len(lines), np.float32)

    def pixels_in(self, tile: Window) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        found = [np.zeros((3, 0), np.intp)]
        for centres in self._blocks(tile):
            samples, lines = np.floor(_converted(centres, self.grid, self.own)).T
            inside = (samples >= 0) & (samples < self.map.samples)
            inside &= (lines >= self.lines.start) & (lines < self.lines.stop)
            columns, rows = centres[inside].astype(np.intp).T
            cells = (rows - tile.row_off) * tile.width + columns - tile.col_off
            pixels = lines[inside] - self.lines.start, samples[inside]
            found.append(np.array([cells, *pixels], np.intp))
        cells, lines, samples = np.concatenate(found, axis=1)
        return cells, lines, samples

    def _blocks(self, tile: Window) -> Iterator[np.ndarray]:
        """The (n, 2) centres of each block of the tile's cells that these lines may reach."""
        corner = np.array([tile.col_off, tile.row_off])
        left, top = np.maximum(np.floor(self.box[0]) - 1, corner).astype(int)
        ends = corner + np.array([tile.width, tile.height])
        right, bottom = np.minimum(np.ceil(self.box[1]) + 1, ends).astype(int)
        for row, column in product(
            range(top, bottom, _BLOCK_CELLS), range(left, right, _BLOCK_CELLS)
        ):
            columns = np.arange(column, min(column + _BLOCK_CELLS, right)) + 0.5
            rows = np.arange(row, min(row + _BLOCK_CELLS, bottom)) + 0.5
            corners = _lattice(columns[[0, -1]], rows[[0, -1]])
            lines = _converted(corners, self.grid, self.own)[:, 1]
            if lines.max() >= self.lines.start - 1 and lines.min() <= self.lines.stop + 1:
                yield _lattice(columns, rows)


def place_rectified(maps: Sequence[LineMap], given: GivenSettings) -> Placement:
    """On the first map's own grid, grown to hold the others; or north-up, if asked for another."""
    settings = given.settings
    grids = {each: each.grid for each in maps if each.grid}
    first = next(iter(grids))
    if raw := [each for each in maps if not each.grid]:
        raise InputError(
            f"{first.path}: is on a map grid already, and {raw[0].path} is raw lines. Make a "
            "mosaic of each kind."
        )
    if settings.nav:
        raise refuse_navigation(first.path, "Leave out --nav.")
    of_poses = given.keys - _OF_THE_MOSAIC
    if unused := [key for key, value in vars(settings).items() if key in of_poses and value]:
        log.warning(f"{first.path}: is on a map grid already. Not using {listing(unused)}.")
    own = grids[first]
    # One object for one system, so that no strip need compare them.
    grids = {m: MapGrid(g.transform, own.crs) if g.crs == own.crs else g for m, g in grids.items()}
    lattice, resolution, cell_area = _lattice_for(first, own, given)
    whole = [_box(g, m.samples, slice(0, m.lines), lattice) for m, g in grids.items()]
    if not np.isfinite(whole).all():
        raise InputError(
            f"{first.path}: the maps do not all fit its coordinate system. Give --crs."
        )
    grid = Grid.around(lattice, np.array(whole), resolution, cell_area)
    covered = sum(np.ptp(box, axis=0).prod() for box in whole)
    if grid.width * grid.height > MAX_EXTENT_CELLS or covered > MAX_COVERED_CELLS:
        raise InputError(
            f"{first.path}: the mosaic would be {grid.width:,} by {grid.height:,} cells of "
            f"{resolution:g} m. Give a coarser --resolution, or make a mosaic of each site."
        )
    strips = []
    for each, its_grid in grids.items():
        step = max(1, _STRIP_PIXELS // each.samples)
        for start in range(0, each.lines, step):
            lines = slice(start, min(start + step, each.lines))
            strips.append(
                _Strip(each, its_grid, lines, grid, _box(its_grid, each.samples, lines, grid))
            )
    return Placement(grid, strips, sum(each.lines for each in maps), dict.fromkeys(REASONS, 0))


def _lattice_for(
    first: LineMap, own: MapGrid, given: GivenSettings
) -> tuple[MapGrid, float, float]:
    """The mosaic's cells, with the side of one in metres, and its area."""
    middle = np.array([first.samples, first.lines]) // 2
    area = own.area_at(middle)
    if not 0 < area < math.inf:
        raise InputError(f"{first.path}: its grid lies off the Earth. Correct its 'map info'.")
    side = math.sqrt(area)
    if own.crs.is_projected:
        a, b, _, d, e, _ = own.transform
        side = math.sqrt(abs(a * e - b * d)) * own.crs.axis_info[0].unit_conversion_factor
    settings = given.settings
    if not (settings.resolution or settings.crs):
        return own, float(f"{side:.6g}"), area
    longitude, latitude = own.degrees(middle[None])[0]
    resolution = settings.resolution or float(f"{math.sqrt(area):.2g}")
    projection = MapProjection(settings.crs or own.crs)
    lattice, area = north_up(projection, np.array([latitude, longitude]), resolution)
    return lattice, resolution, area
