"""The mosaic's grid, and resampling the maps onto it a tile at a time.

Each cell takes the pixel that its centre lies in. Neighbouring lines share an edge, so no cell can
fall between them, and the ground of a lost line stays empty.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from rasterio import Affine
from rasterio.windows import Window

from edgehsi.errors import InputError
from edgehsi.geo.geometry.projection import MapProjection, metres_between, utm_zone
from edgehsi.geo.line_maps import UNKNOWN
from edgehsi.geo.settings import GeorefSettings
from edgehsi.geo.swath import Swath, SwathSegment

TILE = 2048  # cells on a side of the part that is in memory at once
_MAX_EXTENT_CELLS = 2**35  # a larger extent points to a wrong position
_MAX_COVERED_CELLS = 2**32  # more mapped cells point to a resolution that is too fine
_MAX_CELLS_PER_LINE = 4  # along the track, by default: finer cells would only repeat pixels
_MAX_AREA_DISTORTION = 2  # beyond this ratio, the coordinate system is meant for another region

# A pixel's rank is one number: its confidence, then its nearness to the line's middle, then its id.
_ID_MASK = 2**17 - 1  # 17 bits hold every class id, and UNKNOWN
_NEARNESS_SHIFT = 17
_NEARNESS_STEPS = 30  # fits the next 5 bits
_CONFIDENCE_SHIFT = 22
_CONFIDENCE_STEPS = 1000  # fits the top 10 bits


class Grid:
    """The mosaic's north-up grid: its coordinate system, cell size and extent.

    Attributes:
        resolution: The side of a cell, in metres.
        cell_area: Square metres on the ground, whatever the projection's scale.
    """

    def __init__(self, swaths: Sequence[Swath], settings: GeorefSettings) -> None:
        main = max(swaths, key=lambda swath: swath.filter.kept.sum())
        positions = main.poses.position[main.filter.kept]
        centre = positions[len(positions) // 2]
        self.projection = MapProjection(settings.crs or utm_zone(*centre[:2]))
        own = max(main.pixel, main.step / _MAX_CELLS_PER_LINE)
        self.resolution = settings.resolution or float(f"{own:.2g}")
        self._cell, self.cell_area = self._cell_at(centre)
        self._pieces = [segment for swath in swaths for segment in swath.segments(self.projection)]
        boxes = np.array([segment.box for segment in self._pieces]) / self._cell
        first, last = np.floor(boxes.min(axis=(0, 1))), np.ceil(boxes.max(axis=(0, 1)))
        self.width, self.height = (int(cells) for cells in last - first)
        self._corner = first * self._cell
        covered = sum(swath.width * swath.step * swath.filter.kept.sum() for swath in swaths)
        if (
            self.width * self.height > _MAX_EXTENT_CELLS
            or covered / self.cell_area > _MAX_COVERED_CELLS
        ):
            raise self._too_large(swaths, centre)

    def _cell_at(self, centre: np.ndarray) -> tuple[np.ndarray, float]:
        """What a column and a row add to x and y, and a cell's area."""
        crs, axes = self.projection.crs, self.projection.frames(centre[None])[1][0]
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
        return self.resolution * a_metre * (1, -1), float(self.resolution**2 / ratio)

    def _too_large(self, swaths: Sequence[Swath], centre: np.ndarray) -> InputError:
        apart = [
            np.where(s.filter.kept, metres_between(s.poses.position, centre), 0) for s in swaths
        ]
        worst = int(np.argmax([each.max() for each in apart]))
        return InputError(
            f"{swaths[worst].map.path}: the mosaic would be {self.width:,} by {self.height:,} "
            f"cells of {self.resolution:g} m. Line {apart[worst].argmax()} lies "
            f"{apart[worst].max() / 1000:,.1f} km from the middle: if that position is wrong, "
            "blank it. Otherwise give a coarser --resolution, or make a mosaic of each site."
        )

    def transform(self, step: int = 1) -> Affine:
        """The affine transform of the grid, thinned to every `step`th cell."""
        (width, height), (left, top) = step * self._cell, self._corner
        return Affine(width, 0, left, 0, height, top)

    def cells(self, points: np.ndarray) -> np.ndarray:
        """(..., 2) x and y as columns and rows from the grid's corner."""
        return (points - self._corner) / self._cell

    def tiles(self) -> list[tuple[Window, list[SwathSegment]]]:
        """The tiles that hold any ground, each with the segments that may touch it, as flown."""
        touching = defaultdict(list)
        last = math.ceil(self.width / TILE) - 1, math.ceil(self.height / TILE) - 1
        for segment in self._pieces:
            low, high = (np.sort(self.cells(segment.box), axis=0) // TILE).clip(0, last).astype(int)
            for row in range(low[1], high[1] + 1):
                for column in range(low[0], high[0] + 1):
                    touching[row * TILE, column * TILE].append(segment)
        return [
            (Window(left, top, min(TILE, self.width - left), min(TILE, self.height - top)), parts)
            for (top, left), parts in sorted(touching.items())
        ]


@dataclass(frozen=True, eq=False)
class MosaicTile:
    """One tile of the mosaic, with the class and the confidence of each cell.

    Attributes:
        ids: (height, width) class ids or UNKNOWN, and 0 for nothing.
        confidence: To a thousandth, and 0 where there is none.
        compared, agreed: How many cells another leg had classified already, and how many alike.
    """

    tile: Window
    ids: np.ndarray
    confidence: np.ndarray
    compared: int
    agreed: int


def resample_tile(grid: Grid, tile: Window, segments: Sequence[SwathSegment]) -> MosaicTile:
    """Fill one tile. A cell seen again after half a swath's width of flight counts as overlap."""
    ranks = np.zeros(tile.height * tile.width, np.uint32)
    seen_at, compared, agreed = np.zeros(len(ranks), np.float32), 0, 0
    swath: Swath | None = None
    for segment in segments:
        if segment.swath is not swath:
            swath, seen_at[:] = segment.swath, -np.inf
        cells, lines, samples = cells_of(grid, tile, segment)
        if not len(cells):
            continue
        start = segment.lines.start
        ids, confidence = swath.map.read(start, start + lines.max() + 1)
        pixels = lines * swath.map.samples + samples
        new = _ranks(ids.take(pixels), confidence.take(pixels), samples / swath.map.samples)
        old, flown = ranks[cells], swath.flown[start + lines]
        again = (old > UNKNOWN) & (new > UNKNOWN) & (flown - seen_at[cells] > swath.width / 2)
        compared += int(np.count_nonzero(again))
        agreed += int(np.count_nonzero((old[again] ^ new[again]) & _ID_MASK == 0))
        np.maximum.at(ranks, cells, new)
        seen_at[cells] = flown
    best = ranks.reshape(tile.height, tile.width)
    confidence = (best >> _CONFIDENCE_SHIFT).astype(np.float32) / _CONFIDENCE_STEPS
    return MosaicTile(tile, best & _ID_MASK, confidence, compared, agreed)


def cells_of(
    grid: Grid, tile: Window, segment: SwathSegment
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tile's cells under a segment, each with its line, from the first, and its sample."""
    edges = grid.cells(segment.edges(grid.projection)) - (tile.col_off, tile.row_off)
    return _scan(edges, segment.swath.knots, tile)


def _ranks(ids: np.ndarray, confidence: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Any class outranks unknown ground, which outranks nothing."""
    sure = (np.fmin(np.fmax(confidence, 0), 1) * _CONFIDENCE_STEPS + 0.5).astype(np.uint32)
    near = (1 + _NEARNESS_STEPS * (1 - abs(2 * across - 1))).astype(np.uint32)
    return ids | (sure << _CONFIDENCE_SHIFT | near << _NEARNESS_SHIFT) * (ids % UNKNOWN > 0)


def _scan(
    edges: np.ndarray, knots: np.ndarray, tile: Window
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The index of each cell whose centre lies between two edges, with its line and its sample.

    `u` is whichever axis of the grid runs most nearly across the track, and `v` the other. At each
    whole `u`, a line has the cells between the `v` of its two edges.
    """
    across, samples = edges[0, -1] - edges[0, 0], knots[-1]
    axis = int(abs(across).argmax())
    sizes, strides = (tile.width, tile.height), (1, tile.width)
    if across[axis] < 0:
        edges, knots = edges[:, ::-1], knots[::-1]
    u = np.maximum.accumulate(edges[..., axis], axis=1)
    first, last = max(0, int(u.min())), min(sizes[axis], int(u.max()) + 1)
    v, place = _along_edges(u, edges[..., 1 - axis], knots, np.arange(first, last) + 0.5)
    rows = np.ceil(v - 0.5).clip(0, sizes[1 - axis]).astype(np.intp)
    count = last - first
    crossed = np.flatnonzero(rows[count:] != rows[: len(rows) - count]) if count > 0 else rows
    low, high = rows[crossed], rows[crossed + count]
    spans = abs(high - low)
    at = np.repeat(crossed, spans)
    row = np.arange(len(at)) + np.repeat(np.minimum(low, high) - np.cumsum(spans) + spans, spans)
    share = (row + 0.5 - v[at]) / (v[at + count] - v[at])
    sample = place[at] + share * (place[at + count] - place[at])
    inside = (sample >= 0) & (sample < samples)
    line, column = np.divmod(at[inside], max(count, 1))
    cells = (first + column) * strides[axis] + row[inside] * strides[1 - axis]
    return cells, line, sample[inside].astype(np.intp)


def _along_edges(
    u: np.ndarray, v: np.ndarray, knots: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`v`, and the place across the line, of each edge at each wanted `u`: flat, edge by edge.

    Every edge is carried on straight past its ends. Then they are laid end to end, so that one
    interpolation serves them all, with the two results as the parts of a complex number.
    """
    ends, values = np.array([u.min() - 1, u.max() + 1]), v + 1j * knots
    slope = (values[:, -1:] - values[:, :1]) / np.maximum(u[:, -1:] - u[:, :1], 1e-9)
    outer = values[:, [0, -1]] + slope * (ends - u[:, [0, -1]])
    values = np.hstack([outer[:, :1], values, outer[:, 1:]])
    shift = np.arange(len(u))[:, None] * (np.ptp(ends) + 1)
    u = np.hstack([ends[0] + shift, u + shift, ends[1] + shift])
    found = np.interp((wanted + shift).ravel(), u.ravel(), values.ravel())
    return found.real, found.imag
