"""The ground that rays meet: flat, or a DEM. Heights are in the datum of the altitude."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from edgehsi.geo.geometry.camera import Rays
from edgehsi.geo.geometry.dem_heights import DemHeights
from edgehsi.geo.geometry.projection import MapProjection

_MAX_STRIDES = 64  # steps down a ray in search of the ground, to bound time
_REFINEMENTS = 3  # secant steps after that, over ground that is nearly linear
_WIDENINGS = 4  # times that the window may grow, as the rays reach lower ground


class Ground(Protocol):
    """The surface that rays meet. Each method gives NaN where its height is not known."""

    def under(self, position: np.ndarray) -> np.ndarray:
        """The height below each position."""

    def depths(self, rays: Rays) -> np.ndarray:
        """(lines, rays) metres below the lens at which each ray first meets it."""

    def detail(self, position: np.ndarray) -> float:
        """The size in metres of the smallest feature that it can have, about there."""


@dataclass(frozen=True)
class FlatGround:
    """Level ground at one height, in metres."""

    height: float

    def __str__(self) -> str:
        return f"the ground at {self.height:,.1f} m"

    def under(self, position: np.ndarray) -> np.ndarray:
        return np.full(len(position), self.height)

    def depths(self, rays: Rays) -> np.ndarray:
        return np.broadcast_to(rays.altitude - self.height, rays.slopes.shape[:2])

    def detail(self, position: np.ndarray) -> float:
        return math.inf


class Dem:
    """Ground from a digital elevation model. Only the part under the current lines is read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._heights = DemHeights(path)
        self._projection = MapProjection(self._heights.crs)
        self._to_cells = np.reshape(~self._heights.transform, (3, 3))[:2].T
        self._size = self._heights.size

    def __str__(self) -> str:
        return f"the ground of {self.path}"

    def close(self) -> None:
        self._heights.close()

    def under(self, position: np.ndarray) -> np.ndarray:
        cells = self._frames(position)[0]
        self._heights.look_for_fill(cells)
        parts = np.array_split(cells, math.ceil(len(position) / 1024))
        return self._where_covered(np.concatenate([self._part(at)[0](at) for at in parts]), cells)

    def detail(self, position: np.ndarray) -> float:
        return 1 / float(np.nanmax(abs(self._frames(position)[1]), initial=1e-9))

    def depths(self, rays: Rays) -> np.ndarray:
        frames = self._frames(rays.position)
        every = np.ones(rays.slopes.shape[:2])
        lens = rays.points(0 * every, frames)
        a_metre = rays.points(every, frames) - lens
        seen = lens[:, :1]
        lowest = math.inf
        self._heights.look_for_fill(seen)
        for _ in range(_WIDENINGS):  # lower ground lets the rays reach further, to lower ground yet
            heights, low, high = self._part(seen)
            if not low < lowest:
                break
            lowest = low - 0.1 * (high - low) - 1
            reached = lens + a_metre * (rays.altitude - lowest)[..., None]
            seen = np.concatenate([lens[:, :1], reached], axis=1)

        def above(depths: np.ndarray) -> np.ndarray:
            return rays.altitude - depths - heights(lens + a_metre * depths[..., None])

        top = (rays.altitude - high - 0.01).clip(0) * every
        bottom = (rays.altitude - low + 0.01) * every
        cells = np.nanmax(abs(a_metre), initial=0) * np.nan_to_num(high - low)
        depths = _first_crossing(above, top, bottom, min(math.ceil(cells) + 1, _MAX_STRIDES))
        ends = lens + a_metre * np.where(np.isnan(depths), bottom, depths)[..., None]
        return self._where_covered(depths, ends)

    def _frames(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As a projection's, in columns and rows."""
        origin, axes = self._projection.frames(position)
        if (crs := self._heights.crs).is_geographic:  # it may run from 0 to 360, or across 180
            turn = math.tau / crs.axis_info[0].unit_conversion_factor
            middle = np.dot(self._heights.transform[:3], [*self._size / 2, 1])
            origin[:, 0] -= turn * np.round((origin[:, 0] - middle) / turn)
        return origin @ self._to_cells[:2] + self._to_cells[2], axes @ self._to_cells[:2]

    def _where_covered(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The values found at those places, with NaN for each that lies off the DEM."""
        inside = ((cells >= 0) & (cells <= self._size)).all(axis=-1)
        if np.isnan(values[inside]).any():
            self._heights.warn_of_large_void()
        return np.where(inside, values, np.nan)

    def _part(self, cells: np.ndarray) -> tuple[Callable[[np.ndarray], np.ndarray], float, float]:
        """The heights around some places as a function, with the lowest and the highest of them."""
        grid, corner, step = self._heights.around(cells)
        low, high = (float(bound.reduce(grid, axis=None)) for bound in (np.fmin, np.fmax))
        padded = np.pad(grid, 1, "edge")
        return lambda at: _bilinear(padded, (at - corner) / step + 0.5), low, high


def _bilinear(grid: np.ndarray, at: np.ndarray) -> np.ndarray:
    """At (..., 2) columns and rows. Beyond the grid, its edge goes on."""
    height, width = grid.shape
    x = np.fmin(np.fmax(at[..., 0], 0), width - 1.5)
    y = np.fmin(np.fmax(at[..., 1], 0), height - 1.5)
    column, row = x.astype(np.intp), y.astype(np.intp)
    a, b, c, d = (grid.take(row * width + column + step) for step in (0, 1, width, width + 1))
    upper = a + (b - a) * (x - column)
    lower = c + (d - c) * (x - column)
    return upper + (lower - upper) * (y - row)


def _first_crossing(
    above: Callable[[np.ndarray], np.ndarray], top: np.ndarray, bottom: np.ndarray, strides: int
) -> np.ndarray:
    """Stride down each ray until it is underground, so that a ridge hides what is behind it."""
    near = top
    near_gap = above(top)
    far, far_gap = np.full((2, *top.shape), np.nan)
    for stride in range(1, strides + 1):
        depth = top + (bottom - top) * stride / strides
        gap = above(depth)
        open_ = np.isnan(far)
        hit = open_ & (gap <= 0)
        far, far_gap = np.where(hit, (depth, gap), (far, far_gap))
        near, near_gap = np.where(open_ & ~hit, (depth, gap), (near, near_gap))
        if not np.isnan(far).any():
            break
    for _ in range(_REFINEMENTS):
        gap = above(depth := near + (far - near) * near_gap / np.maximum(near_gap - far_gap, 1e-12))
        far, far_gap = np.where(gap <= 0, (depth, gap), (far, far_gap))
        near, near_gap = np.where(gap > 0, (depth, gap), (near, near_gap))
    return np.where(np.isnan(gap), np.nan, depth)
