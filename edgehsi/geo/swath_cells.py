"""Maps of raw lines on a north-up grid: which cells lie under each line of their swaths.

Each cell takes the pixel that its centre lies in. Neighbouring lines share an edge, so no cell can
fall between them, and the ground of a lost line stays empty.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from rasterio.windows import Window

from edgehsi.errors import InputError
from edgehsi.geo.geometry.projection import MapProjection, metres_between, utm_zone
from edgehsi.geo.grid import MAX_COVERED_CELLS, MAX_EXTENT_CELLS, Grid, Placement, north_up
from edgehsi.geo.line_maps import LineMap
from edgehsi.geo.settings import GeorefSettings
from edgehsi.geo.swath import REASONS, Swath, SwathSegment, trace_swaths

_MAX_CELLS_PER_LINE = 4  # along the track, by default: finer cells would only repeat pixels


@dataclass(frozen=True, eq=False)
class _OnGrid:
    """A segment of a swath, as the mosaic's `Segment`."""

    segment: SwathSegment
    grid: Grid
    projection: MapProjection

    @property
    def map(self) -> LineMap:
        return self.segment.swath.map

    @property
    def lines(self) -> slice:
        return self.segment.lines

    @property
    def box(self) -> np.ndarray:
        return self.grid.cells(self.segment.box)

    def pixels_in(self, tile: Window) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        edges = self.grid.cells(self.segment.edges(self.projection)) - (tile.col_off, tile.row_off)
        return _scan(edges, self.segment.swath.knots, tile)

    def passes(self, lines: np.ndarray) -> np.ndarray:
        """Ground that is seen again after half a swath's width of flight is overlap."""
        swath = self.segment.swath
        return swath.flown[self.lines.start + lines] / (swath.width / 2)


def place_swaths(
    maps: Sequence[LineMap], settings: Sequence[GeorefSettings], stack: ExitStack
) -> Placement:
    """Place each map by its poses and its own settings. `stack` keeps the DEM open."""
    swaths = trace_swaths(maps, settings, stack)
    try:
        return _placement(swaths, settings[0])
    finally:
        for swath in swaths:
            swath.filter.report()


def _placement(swaths: Sequence[Swath], settings: GeorefSettings) -> Placement:
    main = max(swaths, key=lambda swath: swath.filter.kept.sum())
    positions = main.poses.position[main.filter.kept]
    centre = positions[len(positions) // 2]
    projection = MapProjection(settings.crs or utm_zone(*centre[:2]))
    own = max(main.pixel, main.step / _MAX_CELLS_PER_LINE)
    resolution = settings.resolution or float(f"{own:.2g}")
    lattice, cell_area = north_up(projection, centre, resolution)
    segments = [segment for swath in swaths for segment in swath.segments(projection)]
    boxes = lattice.cells(np.array([segment.box for segment in segments]))
    grid = Grid.around(lattice, boxes, resolution, cell_area)
    covered = sum(swath.width * swath.step * swath.filter.kept.sum() for swath in swaths)
    if grid.width * grid.height > MAX_EXTENT_CELLS or covered / cell_area > MAX_COVERED_CELLS:
        raise _too_large(grid, swaths, centre)
    return Placement(
        grid,
        [_OnGrid(segment, grid, projection) for segment in segments],
        sum(int(swath.filter.kept.sum()) for swath in swaths),
        {why: sum(len(swath.filter.left_out.get(why, ())) for swath in swaths) for why in REASONS},
    )


def _too_large(grid: Grid, swaths: Sequence[Swath], centre: np.ndarray) -> InputError:
    apart = [np.where(s.filter.kept, metres_between(s.poses.position, centre), 0) for s in swaths]
    worst = int(np.argmax([each.max() for each in apart]))
    return InputError(
        f"{swaths[worst].map.path}: the mosaic would be {grid.width:,} by {grid.height:,} "
        f"cells of {grid.resolution:g} m. Line {apart[worst].argmax()} lies "
        f"{apart[worst].max() / 1000:,.1f} km from the middle: if that position is wrong, "
        "blank it. Otherwise give a coarser --resolution, or make a mosaic of each site."
    )


def _scan(
    edges: np.ndarray, knots: np.ndarray, tile: Window
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The index of each cell whose centre lies between two edges, with its line and its sample.

    `u` is whichever axis of the grid runs most nearly across the track, and `v` the other. At each
    whole `u`, a line has the cells between the `v` of its two edges.
    """
    across = edges[0, -1] - edges[0, 0]
    samples = knots[-1]
    axis = int(abs(across).argmax())
    sizes = (tile.width, tile.height)
    strides = (1, tile.width)
    if across[axis] < 0:
        edges = edges[:, ::-1]
        knots = knots[::-1]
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
    ends = np.array([u.min() - 1, u.max() + 1])
    values = v + 1j * knots
    slope = (values[:, -1:] - values[:, :1]) / np.maximum(u[:, -1:] - u[:, :1], 1e-9)
    outer = values[:, [0, -1]] + slope * (ends - u[:, [0, -1]])
    values = np.hstack([outer[:, :1], values, outer[:, 1:]])
    shift = np.arange(len(u))[:, None] * (np.ptp(ends) + 1)
    u = np.hstack([ends[0] + shift, u + shift, ends[1] + shift])
    found = np.interp((wanted + shift).ravel(), u.ravel(), values.ravel())
    return found.real, found.imag
