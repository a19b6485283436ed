"""A DEM's heights in metres, a window at a time, with fill values out and small voids filled."""

import logging
import math
from pathlib import Path

import numpy as np
from rasterio.windows import Window

from edgehsi.formats.cubes.cube import reporting_damage
from edgehsi.formats.earth import MEAN_RADIUS_METRES
from edgehsi.geo.geometry.dem_formats import (
    coordinate_system,
    metres_per_unit,
    open_dem,
    scale_and_offset,
)

log = logging.getLogger(__name__)

_MAX_CELLS_A_SIDE = 2048  # a larger window of the DEM is read coarser, to bound memory
_SEARCH_CELLS = 1024  # a fill value is looked for this far around the flight
_LOWEST_LAND = -500  # metres: below the Dead Sea's shore
_HIGHEST_LAND = 9000  # metres: above Everest
_SMALL_VOID_METRES = 10.0  # about a tree's crown: the ground beside it still tells of its height
_SMALL_VOID_CELLS = 3  # or this many cells of a coarse DEM
_CLIFF_METRES = 3.0  # a fill value lies at least this far, and a cell's width, from its neighbours
_HIGH_FILLS = (255, 999, 9999, 32_767, 65_535, 99_999)  # any other highest value may be a roof
_DECLARE = "Declare it with: gdal_edit -a_nodata"


class DemHeights:
    """Reads heights from a DEM's file. Places in it are (column, row), from its top left corner.

    Attributes:
        size: Its columns and rows.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._raster = open_dem(path)
        try:
            self.crs = coordinate_system(path, self._raster)
            unit = metres_per_unit(path, self._raster, self.crs)
            scale, offset = scale_and_offset(path, self._raster)
        except BaseException:
            self.close()
            raise
        self._scale = scale * unit
        self._offset = offset * unit
        self.transform = self._raster.transform
        self.size = np.array(self._raster.shape[::-1])
        cell = min(self._raster.res) * self.crs.axis_info[0].unit_conversion_factor
        self._cell_metres = cell * MEAN_RADIUS_METRES if self.crs.is_geographic else cell
        self._void_cells = max(math.ceil(_SMALL_VOID_METRES / self._cell_metres), _SMALL_VOID_CELLS)
        self._fills: set[float] = set()
        self._searched = np.zeros((2, 2), int)
        self._warned: set[str] = set()

    def close(self) -> None:
        self._raster.close()

    def around(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The grid of heights around (..., 2) places, its corner, and the size of its cells.

        It is NaN in voids that are too large to fill.
        """
        box = self._box(cells, 2)
        grid, step = self._read(box)
        if np.isnan(grid).any():  # a void's far side may lie beyond the window
            wide = self._box(box, self._void_cells + 1)
            holed, step = self._read(wide)
            first = ((box[0] - wide[0]) / step).astype(int)
            last = np.ceil((box[1] - wide[0]) / step).astype(int)
            within = np.s_[first[1] : last[1], first[0] : last[0]]
            grid = _bridged(holed, np.ceil(self._void_cells / step))[within]
            if np.isnan(grid).sum() < np.isnan(holed[within]).sum():
                self._warn("small", "has small voids, which are filled from the heights around.")
            return grid, wide[0] + first * step, step
        return grid, box[0], step

    def look_for_fill(self, cells: np.ndarray) -> None:
        """Find the value that marks no data near those places, if the file does not declare it."""
        near = self._box(cells, 0)
        if (near[0] >= self._searched[0]).all() and (near[1] <= self._searched[1]).all():
            return
        self._searched = self._box(cells, _SEARCH_CELLS)
        stored, step = self._stored(self._searched)
        known = stored[~np.isnan(stored)]
        if not known.size:
            return
        cliff = max(_CLIFF_METRES, self._cell_metres * step.min()) / abs(self._scale)
        lowest, highest = float(known.min()), float(known.max())
        suspects = {lowest} if lowest <= 0 and lowest.is_integer() else set()
        if lowest < 0 < highest:  # a coast has true heights below its fill of 0
            suspects.add(0.0)
        for value in suspects | {highest}.intersection(_HIGH_FILLS):
            if lowest < highest and _step_beside(stored, value) <= cliff:
                continue
            if value == 0 and np.mean(known == 0) > 0.5:  # as the sea is, or a model of buildings
                self._warn(
                    "zero",
                    "is mostly 0 near the flight, which is taken as the ground's height. Is it a "
                    f"fill value? {_DECLARE} 0 FILE",
                )
            else:
                self._fills.add(value)
                self._warn_of_fill(value)

    def warn_of_large_void(self) -> None:
        widest = self._void_cells * self._cell_metres
        self._warn(
            "large",
            f"has voids under the flight that are over {widest:.0f} m wide, or at its edge, and "
            "are not filled. Fill them with gdal_fillnodata.",
        )

    def _box(self, cells: np.ndarray, margin: int) -> np.ndarray:
        """The first column and row, and those after the last, that lie within `margin` cells."""
        known = cells[np.isfinite(cells).all(axis=-1)]
        known = known if len(known) else np.zeros((1, 2))
        first = (known.min(axis=0) - margin).clip(0, self.size - 1).astype(int)
        return np.array([first, (known.max(axis=0) + margin + 1).clip(first + 1, self.size)], int)

    def _read(self, box: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        stored, step = self._stored(box)
        return stored * self._scale + self._offset, step

    def _stored(self, box: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The file's values, with NaN for any that is no height; and the size of their cells."""
        size = box[1] - box[0]
        shape = np.minimum(size, _MAX_CELLS_A_SIDE)
        with reporting_damage(self.path):
            part = {"window": Window(*box[0], *size), "out_shape": tuple(shape[::-1])}
            stored = self._raster.read(1, **part, masked=True).astype(float).filled(np.nan)
            if self._raster.colorinterp[-1].name == "alpha":  # GDAL heeds only a whole-number one
                stored[self._raster.read(self._raster.count, **part) == 0] = np.nan
        low, high = sorted((h - self._offset) / self._scale for h in (_LOWEST_LAND, _HIGHEST_LAND))
        if (impossible := (stored < low) | (stored > high)).any():
            self._warn_of_fill(stored[impossible][0])
        stored[impossible | np.isin(stored, list(self._fills))] = np.nan
        return stored, size / shape

    def _warn_of_fill(self, value: float) -> None:
        self._warn(
            "fill",
            f"holds {value:g}, which is no height of this ground, and is taken as a fill value. "
            f"{_DECLARE} {value:g} FILE",
        )

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            log.warning("%s: %s", self.path, message)


def _step_beside(grid: np.ndarray, value: float) -> float:
    """The usual difference between the cells that hold a value and their other neighbours."""
    steps = []
    for one, other in ((grid[1:], grid[:-1]), (grid[:, 1:], grid[:, :-1])):
        edge = (one == value) != (other == value)
        steps.append(abs(one[edge] - other[edge]))
    known = (found := np.concatenate(steps))[~np.isnan(found)]
    return float(np.median(known)) if known.size else 0.0


def _bridged(grid: np.ndarray, widest: np.ndarray) -> np.ndarray:
    """Fill each void from its two sides, where it is at most `widest` (columns, rows) across.

    Unlike GDAL's filling, this keeps a slope, and adds no ground beyond the surveyed outline.
    """
    total, weights = np.zeros((2, *grid.shape), np.float32)
    turned = (grid, total, weights), (grid.T, total.T, weights.T)
    for (rows, sums, shares), most in zip(turned, widest, strict=True):
        void = np.isnan(rows)
        for row in np.flatnonzero(void.any(axis=1) & ~void.all(axis=1)):
            known = np.flatnonzero(~void[row])
            missing = np.flatnonzero(void[row])
            spans = np.diff(known, prepend=-np.inf, append=np.inf)[np.searchsorted(known, missing)]
            share = np.where(spans <= most + 1, 1 / spans, 0)  # the shorter bridge counts for more
            sums[row, missing] += share * np.interp(missing, known, rows[row, known])
            shares[row, missing] += share
    return np.divide(total, weights, out=grid.copy(), where=weights > 0)
