"""Collecting a mosaic's patches a tile at a time, within a fixed budget of memory.

A patch is cells of one class that share sides. When there are too many, the least area is raised,
and holes smaller than it are closed: in a speckled map, every speck is also a hole.
"""

import math

import numpy as np
import shapely
from rasterio.windows import Window

from edgehsi.geo.components import components
from edgehsi.geo.grid import MosaicTile
from edgehsi.geo.outputs import outlines

# All are held until they are written, at about 100 bytes a patch and 16 a corner.
MAX_PATCHES = 500_000
MAX_CORNERS = 4_000_000

# `outline` is WKB in the grid's cells, and `confidence` is summed over the `scored` cells. Parts
# that tiles have cut apart share a `group`.
PATCH = np.dtype(
    [
        ("outline", object),
        ("id", "i4"),
        ("corners", "i4"),
        ("group", "i4"),
        ("cells", "f8"),
        ("scored", "f8"),
        ("confidence", "f8"),
    ]
)
_SUMS = ("cells", "scored", "confidence")
_LEFT, _TOP = range(2)


class Patches:
    """The patches of a mosaic whose tiles come a row at a time, from the left.

    Attributes:
        min_area: In square metres: that which was asked for, or else the least that fits.
        closes_holes: Whether it had to, in those smaller than that.
        left_in_parts: How many patches were too intricate to be joined across tiles.
    """

    def __init__(self, min_area: float, cell_area: float) -> None:
        self.min_area = min_area
        self.closes_holes = False
        self.left_in_parts = 0
        self._cell_area = cell_area
        self._cells_seen = 0
        self._whole = [np.zeros(0, PATCH)]
        self._open = np.zeros(0, PATCH)  # parts of patches that a later tile may add to
        # By the top, left and side of the tile that will meet it: each edge cell's open part or -1.
        self._edges: dict[tuple[int, int, int], np.ndarray] = {}

    @property
    def _least_cells(self) -> float:
        return self.min_area / self._cell_area * (1 - 1e-9)

    def add(self, filled: MosaicTile) -> None:
        self._cells_seen += int(np.count_nonzero(filled.ids))
        while not (traced := self._traced(filled)):
            self._coarsen()
        numbers, parts = traced
        cut = outlines.on_the_edge(numbers, len(parts))
        cut[0] = False
        self._whole.append(parts[1:][~cut[1:]])
        index = np.where(cut, len(self._open) + np.cumsum(cut) - 1, -1)
        parts["group"] = index
        self._open = np.concatenate([self._open, parts[cut]])
        self._meet_neighbours(filled.tile, index[numbers[:, [0, -1]]].T, index[numbers[[0, -1]]])
        self._close_finished()

    def finish(self) -> np.ndarray:
        """Every patch, the largest first."""
        self._edges.clear()
        self._close_finished()
        while not self._fits(0, 0):
            self._coarsen()
        found = np.concatenate(self._whole)
        self._whole.clear()
        return found[(-found["cells"]).argsort(kind="stable")]

    def _traced(self, filled: MosaicTile) -> tuple[np.ndarray, np.ndarray] | None:
        """Each cell's part, or 0, and those parts after a blank one. None if they would not fit."""
        numbers, ids = outlines.numbered(filled.ids)
        cells = outlines.totals(numbers, len(ids))
        cut = outlines.on_the_edge(numbers, len(ids))
        wanted = (cut | (cells >= self._least_cells)) & (ids > 0)
        patches = int(np.count_nonzero(wanted & ~cut))
        if not self._fits(patches, 0):
            return None
        numbers = (np.cumsum(wanted, dtype=np.int32) * wanted)[numbers]
        parts = np.zeros(1 + np.count_nonzero(wanted), PATCH)
        parts["id"][1:] = ids[wanted]
        parts["cells"][1:] = cells[wanted]
        parts["scored"] = outlines.totals(numbers, len(parts), filled.confidence > 0)
        parts["confidence"] = outlines.totals(numbers, len(parts), filled.confidence)
        if self.closes_holes:
            outlines.close_holes(numbers, self._least_cells)
        corners = outlines.count_corners(numbers, len(parts))
        if not self._fits(patches, int(corners.sum()), int(corners.max())):
            return None
        parts["corners"] = corners
        parts["outline"] = outlines.trace(numbers, corners, filled.tile)
        return numbers, parts

    def _fits(self, patches: int, corners: int, most_in_one: int = 0) -> bool:
        """Whether so many more would. Once no patch is large enough, nothing else can give way."""
        patches += sum(map(len, self._whole))
        corners += sum(int(each["corners"].sum()) for each in (*self._whole, self._open))
        within = patches <= MAX_PATCHES and corners <= MAX_CORNERS
        is_simple = most_in_one <= outlines.CORNERS_AT_ONCE
        return (within and is_simple) or self._least_cells > self._cells_seen

    def _coarsen(self) -> None:
        """Close small holes first. Then go up through 1, 2, 5, 10 and so on, in square metres."""
        if self.closes_holes or self._least_cells <= 1:
            above = max(self.min_area, self._cell_area) * (1 + 1e-6)
            power = 10.0 ** math.floor(math.log10(above))
            self.min_area = float(
                f"{power * next(n for n in (1, 2, 5, 10) if n * power > above):.1g}"
            )
        self.closes_holes = True
        self._whole = [each[each["cells"] >= self._least_cells] for each in self._whole]
        for patches in (*self._whole, self._open):
            with_holes = np.flatnonzero(patches["corners"] >= outlines.LEAST_CORNERS_WITH_A_HOLE)
            for batch in outlines.batches(patches["corners"][with_holes]):
                rows = with_holes[batch]
                self._store(patches, rows, shapely.from_wkb(patches["outline"][rows]))

    def _store(self, patches: np.ndarray, rows: np.ndarray, shapes: np.ndarray) -> None:
        if self.closes_holes:
            shapes = outlines.without_holes(shapes, self._least_cells)
        rings = 1 + shapely.get_num_interior_rings(shapes)
        patches["corners"][rows] = shapely.get_num_coordinates(shapes) - rings
        patches["outline"][rows] = shapely.to_wkb(shapes)

    def _meet_neighbours(self, tile: Window, columns: np.ndarray, rows: np.ndarray) -> None:
        """Group parts across the tile's left and top, given those of its outer columns and rows."""
        top, left = tile.row_off, tile.col_off
        pairs = [np.array([np.arange(len(self._open)), self._open["group"]])]
        for side, ours in ((_LEFT, columns[0]), (_TOP, rows[0])):
            if (theirs := self._edges.get((top, left, side))) is not None:
                facing = np.array([ours, theirs])[:, (ours >= 0) & (theirs >= 0)]
                one, other = self._open["id"][facing]
                pairs.append(facing[:, one == other])
        self._open["group"] = components(len(self._open), *np.concatenate(pairs, axis=1))
        self._edges = {key: edge for key, edge in self._edges.items() if key[:2] > (top, left)}
        self._edges[top, left + tile.width, _LEFT] = columns[1]
        self._edges[top + tile.height, left, _TOP] = rows[1]

    def _close_finished(self) -> None:
        """Join the parts of each patch that no later tile can reach."""
        groups = self._open["group"]
        reached = [groups[edge[edge >= 0]] for edge in self._edges.values()]
        going_on = np.isin(groups, np.concatenate([groups[:0], *reached]))
        large = np.bincount(groups, self._open["cells"])[groups] >= self._least_cells
        self._join(self._open[~going_on & large])
        index = np.append(np.cumsum(going_on) - 1, -1)  # so that -1 stays -1
        self._edges = {key: index[edge] for key, edge in self._edges.items()}
        self._open = self._open[going_on]
        # From here, a group is known by the index of its first part.
        _, first, inverse = np.unique(groups[going_on], return_index=True, return_inverse=True)
        self._open["group"] = first[inverse]

    def _join(self, parts: np.ndarray) -> None:
        parts = parts[parts["group"].argsort(kind="stable")]
        _, starts, counts = np.unique(parts["group"], return_index=True, return_counts=True)
        self._whole.append(parts[starts[counts == 1]])
        for start, count in zip(starts[counts > 1], counts[counts > 1], strict=True):
            own = parts[start : start + count]
            if own["corners"].sum() > outlines.CORNERS_AT_ONCE:
                self.left_in_parts += 1
                self._whole.append(own.copy())
                continue
            patch = own[:1].copy()
            for name in _SUMS:
                patch[name] = own[name].sum()
            self._store(patch, np.arange(1), outlines.joined(shapely.from_wkb(own["outline"])))
            self._whole.append(patch)
        self._whole = [np.concatenate(self._whole)]
