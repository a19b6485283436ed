"""Which pixels of a flight's raw lines lie under shapes on the ground."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from edgehsi.geo.geometry.projection import MapProjection
from edgehsi.geo.swath import Swath, SwathSegment

# A shape's index, with the lines and the samples of some pixels.
PixelsUnder = tuple[int, np.ndarray, np.ndarray]


class Footprints:
    """Where the pixels of one segment of a swath lie, just as `georef` has them."""

    def __init__(self, segment: SwathSegment, projection: MapProjection) -> None:
        self._segment = segment
        self._projection = projection
        self._swath = segment.swath
        on_knots = self._swath.points(segment.lines, projection)
        centres = self._across(on_knots, np.arange(self._swath.camera.samples) + 0.5)
        self._x = centres[..., 0]
        self._y = centres[..., 1]

    def _across(self, on_knots: np.ndarray, places: np.ndarray) -> np.ndarray:
        """(lines, knots, 2) interpolated to (lines, places, 2)."""
        knots = self._swath.knots
        before = (np.searchsorted(knots, places, "right") - 1).clip(0, len(knots) - 2)
        share = ((places - knots[before]) / np.diff(knots)[before])[:, None]
        return on_knots[:, before] * (1 - share) + on_knots[:, before + 1] * share

    @cached_property
    def _corners(self) -> np.ndarray:
        """(4, lines, samples, 2), in order around each pixel."""
        edges = self._segment.edges(self._projection)[: len(self._x) + 1]
        grid = self._across(edges, np.arange(self._swath.camera.samples + 1.0))
        return np.array([grid[:-1, :-1], grid[:-1, 1:], grid[1:, 1:], grid[1:, :-1]])

    @cached_property
    def _reach(self) -> float:
        """The furthest that any pixel's corner is from its centre."""
        x, y = self._corners[..., 0] - self._x, self._corners[..., 1] - self._y
        return float(np.hypot(x, y).max())

    def inside(self, area: Any) -> tuple[np.ndarray, np.ndarray]:
        """The lines, from the segment's first, and the samples of pixels with centres in it."""
        left, bottom, right, top = area.bounds
        x, y = self._x, self._y
        lines, samples = np.nonzero((left <= x) & (x <= right) & (bottom <= y) & (y <= top))
        shapely.prepare(area)
        held = shapely.contains_xy(area, x[lines, samples], y[lines, samples])
        return lines[held], samples[held]

    def touching(self, shape: Any) -> tuple[np.ndarray, np.ndarray]:
        """Likewise, of the pixels that a point or a line lies on."""
        lines, samples = self.inside(shape.buffer(2 * self._reach))
        pixels = shapely.polygons(self._corners[:, lines, samples].transpose(1, 0, 2))
        touched = shapely.intersects(shape, pixels)
        return lines[touched], samples[touched]

    def under(self, shapes: np.ndarray, indices: list[int]) -> Iterator[PixelsUnder]:
        """A polygon has the pixels whose centres it holds, and a point or a line those under it."""
        for index in indices:
            is_area = shapely.get_dimensions(shapes[index]) == 2
            lines, samples = (self.inside if is_area else self.touching)(shapes[index])
            if len(lines):
                yield index, lines, samples


def pixels_under(
    swath: Swath, projection: MapProjection, shapes: np.ndarray
) -> Iterator[tuple[slice, Iterator[PixelsUnder]]]:
    """The lines of each segment that is near any shape, as flown, and its pixels under each."""
    tree = shapely.STRtree(shapes)
    for segment in swath.segments(projection):
        if len(near := tree.query(shapely.box(*segment.box.ravel()))):
            yield segment.lines, Footprints(segment, projection).under(shapes, sorted(near))
