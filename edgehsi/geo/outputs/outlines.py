"""The outlines of connected cells: numbering them, counting their corners, tracing and joining.

`numbers` is (height, width) int32: each cell's patch, counted from 1, or 0 for none.
"""

from array import array
from collections.abc import Iterator
from itertools import chain

import cv2
import numpy as np
import shapely
from rasterio import Affine, features
from rasterio.windows import Window

CORNERS_AT_ONCE = 200_000  # GDAL, GEOS and GeoJSON's writer take hundreds of bytes for each
LEAST_CORNERS_WITH_A_HOLE = 8
_ROWS_AT_ONCE = 128


def totals(numbers: np.ndarray, count: int, weights: np.ndarray | None = None) -> np.ndarray:
    """(count,) the cells with each number, or their weights. `bincount` would copy all as int64."""
    sums = np.zeros(count, np.int32 if weights is None else np.float64)
    for start in range(0, len(numbers), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        added = sums.dtype.type(1) if weights is None else weights[rows].ravel().astype(float)
        np.add.at(sums, numbers[rows].ravel(), added)
    return sums


def numbered(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the cells of one id that share sides; and each number's id."""
    numbers = np.zeros(ids.shape, np.int32)
    present = np.flatnonzero(totals(ids, int(ids.max()) + 1)[1:]) + 1
    counts = [1]
    for each in present:
        own = ids == each
        count, found = cv2.connectedComponents(own.view(np.uint8), connectivity=4)
        np.add(found, sum(counts) - 1, out=numbers, where=own)
        counts.append(count - 1)
    return numbers, np.repeat(np.array([0, *present], np.int32), counts)


def on_the_edge(numbers: np.ndarray, count: int) -> np.ndarray:
    """(count,) whether each number reaches the edge of the array."""
    reaches = np.zeros(count, bool)
    reaches[numbers[[0, -1]]] = True
    reaches[numbers[:, [0, -1]]] = True
    return reaches


def close_holes(numbers: np.ndarray, least_cells: float) -> None:
    """Give each smaller stretch of 0 to the patch around it, if that is all that is around it."""
    count, gaps = cv2.connectedComponents((numbers == 0).view(np.uint8), connectivity=4)
    is_hole = (totals(gaps, count) < least_cells) & ~on_the_edge(gaps, count)
    is_hole[0] = False
    cells = np.flatnonzero(is_hole[gaps]).astype(np.int32)
    gap = gaps.take(cells)
    del gaps
    around = np.zeros(count, np.int32)
    for step in (-1, 1, -numbers.shape[1], numbers.shape[1]):
        beside = numbers.take(cells + step)
        if step == -1:  # every hole has a patch to its left
            around[gap[beside > 0]] = beside[beside > 0]
        is_hole[gap[(beside > 0) & (beside != around[gap])]] = False
    numbers.put(cells, (around * is_hole)[gap])


def count_corners(numbers: np.ndarray, count: int) -> np.ndarray:
    """(count,) how many corners each patch's outline has, with those of its holes."""
    padded = np.pad(numbers, 1)
    across = padded[:, 1:] != padded[:, :-1]
    down = padded[1:] != padded[:-1]
    corners = np.zeros(count, np.int64)
    sides = slice(None, -1), slice(1, None)
    # Of the four cells that meet at a point, each in turn: is the point a corner of its patch?
    for rows, other_rows in (sides, sides[::-1]):
        for columns in sides:
            beside = across[rows]
            below = down[:, columns]
            turns = (beside == below) & (beside | across[other_rows])
            corners += np.bincount(padded[rows, columns][turns], minlength=count)
    corners[0] = 0
    return corners


def batches(corners: np.ndarray) -> Iterator[slice]:
    """Runs of outlines that can be handled at once, given the corners of each."""
    batch = np.cumsum(corners, dtype=np.int64) // CORNERS_AT_ONCE
    starts = np.flatnonzero(np.diff(batch, prepend=-1)).tolist()
    return map(slice, starts, [*starts[1:], len(corners)])


def trace(numbers: np.ndarray, corners: np.ndarray, tile: Window) -> np.ndarray:
    """Each number's outline as WKB, in the cells of the grid that the tile is part of."""
    traced = np.full(len(corners), None, object)
    place = Affine.translation(tile.col_off, tile.row_off)
    for batch in batches(corners):
        wanted = (numbers >= max(batch.start, 1)) & (numbers < batch.stop)
        points = array("d")
        ring_ends = [0]
        outline_ends = [0]
        owners = []
        for outline, number in features.shapes(numbers, wanted, transform=place):
            for ring in outline["coordinates"]:  # as flat arrays, which shapely takes all at once
                points.extend(chain.from_iterable(ring))
                ring_ends.append(len(points) // 2)
            outline_ends.append(len(ring_ends) - 1)
            owners.append(int(number))
        if owners:
            offsets = np.array(ring_ends), np.array(outline_ends)
            kind = shapely.GeometryType.POLYGON
            shapes = shapely.from_ragged_array(kind, np.reshape(points, (-1, 2)), offsets)
            traced[owners] = shapely.to_wkb(shapes)
    return traced


def without_holes(shapes: np.ndarray, least_cells: float) -> np.ndarray:
    """Polygons with their smaller holes closed."""
    rings, owners = shapely.get_rings(shapes, return_index=True)
    is_outer = np.diff(owners, prepend=-1) > 0
    kept = is_outer | (shapely.area(shapely.polygons(rings)) >= least_cells)
    return shapely.polygons(rings[kept], indices=owners[kept])


def joined(parts: np.ndarray) -> np.ndarray:
    """(1,) the polygon that the parts of one patch make up.

    A part's holes lie within its tile. So they are set aside, which makes the union far quicker.
    """
    rings, owners = shapely.get_rings(parts, return_index=True)
    is_outer = np.diff(owners, prepend=-1) > 0
    whole = shapely.union_all(shapely.polygons(rings[is_outer]))
    rings = np.append(shapely.get_rings(whole), rings[~is_outer])
    return shapely.polygons(rings, indices=np.zeros(len(rings), int))
